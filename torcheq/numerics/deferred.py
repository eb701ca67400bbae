"""SciPy's packages, each imported on first use.

A plain assignment needs none, and importing them takes longer than solving a small city.
"""

import functools
import threading
from importlib import import_module
from types import ModuleType
from typing import Any

from .threads import aside

_importing = threading.RLock()  # two threads whose imports cross could see half a module


class _Deferred:
    """Stands for a module, which is imported when a name in it is first asked for."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # the probes of `inspect`, `copy` and the like
            raise AttributeError(name)
        return getattr(_imported(self._module), name)


@functools.cache
def _imported(module: str) -> ModuleType:
    def load() -> ModuleType:
        with _importing:
            return import_module(module)

    return aside(load)  # Ctrl-C would leave it half imported


csgraph: Any = _Deferred("scipy.sparse.csgraph")
dense_linalg: Any = _Deferred("scipy.linalg")
lapack: Any = _Deferred("scipy.linalg.lapack")
optimize: Any = _Deferred("scipy.optimize")
sparse: Any = _Deferred("scipy.sparse")
sparse_linalg: Any = _Deferred("scipy.sparse.linalg")
spatial: Any = _Deferred("scipy.spatial")
special: Any = _Deferred("scipy.special")
