"""A user's delay function as it is now, safe from later training.

A result keeps the network that it was solved on. Its delay may be a module, or a function that
closes over parameters, and an optimizer will change those in place. ``copy.deepcopy`` will not do:
it shares whatever a function closes over, and it cuts the gradients.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any, TypeVar

from torch import Tensor
from torch.nn import Module

from ..numerics.torch_private import tree_leaves
from .delay import Delay

T = TypeVar("T")


class Snapshot:
    """Copies delay functions, with ``copy`` of each tensor that they hold or name.

    All else is shared. What it meets twice, it copies once.
    """

    def __init__(self, copy: Callable[[Tensor], Tensor] = Tensor.clone) -> None:
        self._copy = copy
        self._seen: dict[int, tuple[object, Any]] = {}  # by id: the original, and its copy

    def __call__(self, value: T) -> T:
        if id(value) not in self._seen:
            self._seen[id(value)] = value, value  # in case it refers to itself
            self._seen[id(value)] = value, self._copied(value)
        return self._seen[id(value)][1]

    def _copied(self, value: Any) -> object:
        if isinstance(value, Tensor):
            return self._copy(value)
        if type(value) in (list, tuple):
            return type(value)(map(self, value))
        if isinstance(value, dict):
            entries = value.copy()
            entries.update({key: self(item) for key, item in value.items()})
            return entries
        if isinstance(value, MethodType):
            return MethodType(value.__func__, self(value.__self__))
        if isinstance(value, _Function | FunctionType):
            return self._function(value)
        if isinstance(value, functools.partial):
            return functools.partial(self(value.func), *self(value.args), **self(value.keywords))
        if isinstance(value, Module | Delay):
            twin = object.__new__(type(value))
            self._seen[id(value)] = value, twin
            twin.__dict__.update(self(vars(value)))
            return twin
        return value

    def _function(self, given: _Function | FunctionType) -> _Function | FunctionType:
        """A function with its own copy of the globals, cells and defaults that it reads."""
        old: Any = getattr(given, "func", given)
        names = _names_in(old.__code__) & old.__globals__.keys()
        named = {name: old.__globals__[name] for name in names}
        try:
            cells = [cell.cell_contents for cell in old.__closure__ or ()]
        except ValueError:  # a variable that is not yet set
            return given
        defaults = old.__defaults__ or ()
        keywords = old.__kwdefaults__ or {}
        read = tree_leaves((named, cells, defaults, keywords))
        if not any(isinstance(item, Tensor | Module) for item in read):
            return given
        closure = tuple(CellType(self(cell)) for cell in cells)
        function = FunctionType(old.__code__, self(named), None, self(defaults), closure)
        function.__kwdefaults__ = self(keywords)
        new = _Function(function)
        new.original = getattr(given, "original", given)  # type: ignore[assignment, arg-type]
        return new


class _Function(functools.partial[Any]):
    """The copy of a function. Pickle finds a function by its name, so it takes the original."""

    original: FunctionType

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial, (self.original,)

    def __repr__(self) -> str:
        return repr(self.original)


def _names_in(code: CodeType) -> set[str]:
    """The global names that some code may read, in its inner functions too."""
    inner = (_names_in(constant) for constant in code.co_consts if type(constant) is CodeType)
    return set(code.co_names).union(*inner)
