"""Objects that hold tensors: as torch pytrees, and as copies that share none of them."""

import functools
from collections.abc import Callable, Iterable
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn import Module
from torch.utils import _pytree

from .delays import Delay

T = TypeVar("T")

NO_FLOAT64 = ("mps",)


class _Rest(dict[str, Any]):
    """The fields that are no children. Tables and tensors among them are compared by identity."""

    def __eq__(self, other: Any) -> bool:
        def same(a: Any, b: Any) -> bool:
            return a is b or (type(a) is type(b) and not hasattr(a, "shape") and a == b)

        return self.keys() == other.keys() and all(same(x, other[k]) for k, x in self.items())

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self))


def pytree(*nested: str, fixed: Iterable[str] = ()) -> Callable[[type[T]], type[T]]:
    """Register a dataclass, whose children are its ``nested`` fields and tensors not ``fixed``."""

    def register(cls: type[T]) -> type[T]:
        def flatten(node: Any) -> tuple[list[Any], Any]:
            rest = _Rest(sorted(node.__getstate__().items()))
            names = [k for k, x in rest.items() if k in nested or isinstance(x, Tensor)]
            names = rest.pop("_children", [name for name in names if name not in fixed])
            return [*map(rest.pop, names)], (tuple(names), rest)

        def with_keys(node: T) -> tuple[list[Any], Any]:
            children, context = flatten(node)
            return [*zip(map(_pytree.GetAttrKey, context[0]), children, strict=True)], context

        def unflatten(children: Iterable[Any], context: Any) -> T:
            # A transform may put anything in the leaves, and expects the same structure back.
            node, (names, rest) = object.__new__(cls), context
            vars(node).update(rest, _children=names, **dict(zip(names, children, strict=True)))
            return node

        _pytree.register_pytree_node(cls, flatten, unflatten, flatten_with_keys_fn=with_keys)
        return cls

    return register


def held_by(device: torch.device, tensor: Tensor) -> Tensor:
    """The tensor on a device, in float32 if it is in float64 and the device has none."""
    if device.type in NO_FLOAT64 and tensor.dtype == torch.float64:
        tensor = tensor.float()  # apart from the move, so that gradients widen on the host
    return tensor.to(device)


def recallable(moved: Tensor, original: Tensor) -> Tensor:
    """``moved``, which on the meta device keeps the original's values for :func:`recalled`.

    No state dict holds a network, so nothing else could give them back after ``to_empty``.
    """
    if moved.is_meta and moved is not original:
        vars(moved)["_recalled"] = recalled(original) if original.is_meta else original.detach()
    return moved


def recalled(tensor: Tensor) -> Tensor | None:
    """The values that a tensor had before it went to the meta device, if it ever had any."""
    return vars(tensor).get("_recalled")


def snapshot(
    value: Any, seen: dict[int, Any], copy: Callable[[Tensor], Tensor] = Tensor.clone
) -> Any:
    """A delay function as it is now, with a copy of each tensor that it holds or names.

    Unlike ``deepcopy`` it passes gradients on, looks into functions, and shares all else.
    """
    again = functools.partial(snapshot, seen=seen, copy=copy)
    if id(value) in seen:
        return seen[id(value)]
    new = seen[id(value)] = value
    if isinstance(value, Tensor):
        new = copy(value)
    elif type(value) in (list, tuple):
        new = type(value)(map(again, value))
    elif isinstance(value, dict):
        new = value.copy()
        new.update({key: again(x) for key, x in value.items()})
    elif isinstance(value, MethodType):
        new = MethodType(value.__func__, again(value.__self__))
    elif isinstance(value, _Function | FunctionType):
        new = _Function.of(value, again)
    elif isinstance(value, functools.partial):
        new = functools.partial(again(value.func), *again(value.args), **again(value.keywords))
    elif isinstance(value, Module | Delay):
        new = seen[id(value)] = object.__new__(type(value))
        vars(new).update(again(vars(value)))
    seen[id(value)] = new
    return new


class _Function(functools.partial[Any]):
    """A function with its own copy of the variables that it reads. It is pickled by its name."""

    original: FunctionType

    @classmethod
    def of(cls, given: Any, copy: Callable[[Any], Any]) -> Any:
        old = getattr(given, "func", given)
        named = {k: old.__globals__[k] for k in _names(old.__code__) if k in old.__globals__}
        try:
            cells = [cell.cell_contents for cell in old.__closure__ or ()]
        except ValueError:  # a variable that is not yet set
            return given
        defaults, keywords = old.__defaults__ or (), old.__kwdefaults__ or {}
        read = _pytree.tree_leaves((named, cells, defaults, keywords))
        if not any(isinstance(x, Tensor | Module) for x in read):
            return given
        closure = tuple(CellType(copy(x)) for x in cells)
        named = {key: copy(x) for key, x in named.items()}
        function = FunctionType(old.__code__, named, None, copy(defaults), closure)
        function.__kwdefaults__ = {key: copy(x) for key, x in keywords.items()}
        new = cls(function)
        new.original = getattr(given, "original", given)
        return new

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial, (self.original,)

    def __repr__(self) -> str:
        return repr(self.original)


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(x) for x in code.co_consts if type(x) is CodeType))
