"""How kernels are compiled and cached, and the array types that they take."""

from __future__ import annotations

import contextlib
import functools
import logging
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

import numba
import numpy as np
from numba.core import caching, event, runtime
from numba.extending import register_jitable
from numpy.typing import NDArray

from ..numerics.threads import aside

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Indices = NDArray[np.uint32]  # unsigned, so that indexing with them needs no test for negatives
Flags = NDArray[np.bool_]

# Casts that fix the machine type of a variable. In a kernel the result is a whole number like any.
if TYPE_CHECKING:
    int64 = uint64 = uint32 = int
else:
    int64, uint64, uint32 = np.int64, np.uint64, np.uint32

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a function that Python calls, on first use, and cache it on disk.

    It must return no array and no named tuple, but fill those it is given. To build one, Numba runs
    Python code and ignores its errors, so a Ctrl-C pressed during the kernel would be a segfault.
    """
    # Numba checks a cached kernel against its own file only. Naming it after every file that it
    # draws on keeps an upgrade from running stale code.
    function.__qualname__ += f"_{_fingerprint(function.__module__):08x}"
    compiled = numba.njit(function, **_OPTIONS)
    with contextlib.suppress(RuntimeError):  # no folder to cache in can be written
        compiled._cache = _Cache(function)
    # Interrupted, the compiler keeps its locks, or loses the interrupt in a callback from LLVM.
    compiled._compile_for_args = lambda *x: aside(type(compiled)._compile_for_args, compiled, *x)
    return compiled


def inner(function: F) -> F:
    """Compile a function that only kernels call."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def either(function: F) -> F:
    """Let kernels call a function that stays plain Python for everyone else."""
    return register_jitable(no_cpython_wrapper=True, **_OPTIONS)(function)


def hot(function: F) -> F:
    """As :func:`inner`, for a function that allocates nothing and runs in a tight loop.

    It is compiled without reference counting, which costs more than a small function's own work.
    """
    return numba.njit(function, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)


def inline(function: F) -> F:
    """As :func:`hot`, for a function so small that passing it its arguments would dominate."""
    return numba.njit(function, no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)


@functools.cache
def _fingerprint(name: str) -> int:
    module = sys.modules[name]
    used = {
        value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
        for value in vars(module).values()
    }
    total = zlib.crc32(Path(str(module.__file__)).read_bytes())
    for other in sorted(filter(None, used - {name})):
        if other.startswith((f"{__package__}.", "torcheq.delays.formulas")):
            total = zlib.crc32(_fingerprint(other).to_bytes(4), total)
    return total


class _Cache(caching.FunctionCache):
    """A cache whose failures cost time only."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import all that it can compile, and SciPy's BLAS. Compiled code needs
        # only its runtime, unless it hashes text, which no kernel does.
        with contextlib.suppress(Exception):
            runtime.rtsys.initialize(context)
            if (compiled := self._load_overload(signature, context)) is not None:
                return compiled
        with contextlib.suppress(Exception):  # a damaged pickle can raise anything
            return super().load_overload(signature, context)
        return self._forget()

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:
            self._forget()  # the index is written first, and may now name another signature's data
            _say(f"cannot cache kernels in {self.cache_path}. Free space, or set NUMBA_CACHE_DIR.")

    def _forget(self) -> None:
        with contextlib.suppress(OSError):
            Path(self._cache_file._index_path).unlink()


@functools.cache
def _say(message: str) -> None:
    """Log a message, once."""
    logging.getLogger("torcheq").warning("torcheq: %s", message)


class _Announcer(event.Listener):
    """Says why the first run is slow. Loading from the cache raises no event."""

    def on_start(self, compilation: Any) -> None:
        if (compilation.data["dispatcher"].py_func.__module__ or "").startswith(f"{__package__}."):
            _say(
                "compiling kernels for this machine. This can take a minute, once; "
                "they are then cached on disk."
            )

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
