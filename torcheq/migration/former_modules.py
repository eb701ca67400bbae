"""Stand-ins for the classes that the pickles of 0.1.0 and 0.2.0 name.

A public class that has moved is found under its public name. A private one becomes a
:class:`Record`, which only keeps what the pickle gives it, for ``pickles`` to read.
"""

from __future__ import annotations

import functools
import sys
from importlib import import_module
from importlib.abc import Loader
from types import ModuleType
from typing import Any, Self

_PUBLIC = {
    "torcheq.models.duals": "torcheq",
    "torcheq.demand.descriptions": "torcheq.demand",
    "torcheq.nn.any_demand": "torcheq.nn",
}

# Modules that still exist, but may have lost the private classes that an old pickle names.
_SURVIVORS = (
    "delays.custom",
    "demand.elastic",
    "demand.fixed",
    "demand.modes",
    "kernels.walks",
    "network.expanded",
    "network.graph",
    "network.turns",
    "problem",
    "routing.router",
    "samples",
    "solvers.loop",
)


class Record:
    """Takes the place of a private object or function.

    Attributes:
        values: the fields of a named tuple, or the arguments that were to make the object. Any
            other attributes are the object's own.
    """

    values: tuple[Any, ...]

    def __new__(cls, *values: Any) -> Self:
        record = super().__new__(cls)
        record.values = values
        return record

    @classmethod
    def from_arrays(cls, *values: Any) -> Self:
        """What the stored routes were made by."""
        return cls(*values)


@functools.cache
def _record(name: str) -> type[Record]:
    return type(name, (Record,), {})


def _stand_in(module: str, name: str) -> object:
    if name.startswith("__"):
        raise AttributeError(name)
    if module in _PUBLIC:
        home = import_module(_PUBLIC[module])
        if name in home.__all__:
            return getattr(home, name)
    return _record(name)


class StandIns(Loader):
    """Makes a former module, in which every name is found."""

    def exec_module(self, module: ModuleType) -> None:
        module.__getattr__ = functools.partial(_stand_in, module.__name__)  # type: ignore[method-assign]
        prepare_survivors()


@functools.cache
def prepare_survivors() -> None:
    """Let the modules that are left answer for the private classes that they have lost.

    An old pickle names a former module, or holds a whole network, before it names any of those.
    """
    for name in _SURVIVORS:
        module = import_module(f"torcheq.{name}")
        module.__getattr__ = _lost_class  # type: ignore[method-assign]
    # These lay in a package that is now a module, so Python would not look for them.
    for name in ("doubly", "singly"):
        former = ModuleType(f"torcheq.demand.gravity.{name}")
        former.__getattr__ = _lost_class  # type: ignore[method-assign]
        sys.modules[former.__name__] = former


def _lost_class(name: str) -> type[Record]:
    if not name.removeprefix("_")[:1].isupper():
        raise AttributeError(name)
    return _record(name)
