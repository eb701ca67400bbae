"""Which tensors an object holds, and the batch that they broadcast to.

A dataclass declares its tensors once, each with the number of dimensions that are its own:

    _dims: ClassVar = {"capacity": 1, "toll_factor": 0, "model": 0}

Any dimensions in front of those are the batch's. A declared field may also hold a number or None,
a mapping or a tuple of tensors, or other such dataclasses, which have their own declarations.
Everything else follows from it: :func:`inputs_of` lists the tensors, :func:`mapped` replaces them
to index, cast, move or detach the object, and :func:`pytree` lets ``torch.func`` see them.

The rest of the module turns a user's arrays and tables into tensors, and puts them on devices.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, some
from .torch_private import GetAttrKey, register_pytree_node

T = TypeVar("T")
Index = tuple[int, ...]


class Input(NamedTuple):
    """A tensor whose last ``dims`` dimensions are its own. Any before them are the batch's."""

    name: str
    tensor: Tensor
    dims: int

    @property
    def batch(self) -> Index:
        return tuple(self.tensor.shape[: self.tensor.dim() - self.dims])

    def in_float64(self, batch: Index) -> Tensor:
        """With the dimensions of a batch, and in float64 unless it is a mask."""
        tensor = self.tensor.double() if self.tensor.is_floating_point() else self.tensor
        if self.batch == batch:
            return tensor
        return tensor.expand(*batch, *tensor.shape[len(self.batch) :])


def inputs_of(holder: Any, owner: str = "") -> list[Input]:
    """The tensors that an object declares, in order. ``owner`` follows each one's name."""
    found: list[Input] = []
    owner = getattr(holder, "owner", owner)
    fields = vars(holder)
    for name, dims in holder._dims.items():
        value = fields.get(name)
        if isinstance(value, Tensor):
            found.append(Input(name + owner, value, dims))
        elif value is not None:
            for item in _items(value):
                if isinstance(item, Tensor):
                    found.append(Input(name + owner, item, dims))
                elif getattr(item, "_dims", None):
                    found += inputs_of(item, owner)
    return found


def _items(value: object) -> Iterable[object]:
    if type(value) is tuple:
        return value
    return value.values() if isinstance(value, dict) else (value,)


def mapped(holder: T, new: Callable[[Input], Tensor], owner: str = "") -> T:
    """A copy of an object, with ``new(input)`` in place of each of its :func:`inputs_of`."""
    owner = getattr(holder, "owner", owner)
    copy = with_fields(holder)
    fields = vars(copy)
    for name, dims in holder._dims.items():  # type: ignore[attr-defined]
        value = fields.get(name)
        if isinstance(value, Tensor):
            fields[name] = new(Input(name + owner, value, dims))
        elif value is not None:
            fields[name] = _mapped_items(value, new, Input(name + owner, value, dims), owner)
    return copy


def _mapped_items(value: Any, new: Callable[[Input], Tensor], field: Input, owner: str) -> object:
    if isinstance(value, Tensor):
        return new(field._replace(tensor=value))
    if type(value) is tuple:
        return tuple(_mapped_items(item, new, field, owner) for item in value)
    if isinstance(value, dict):
        return {key: _mapped_items(item, new, field, owner) for key, item in value.items()}
    return mapped(value, new, owner) if getattr(value, "_dims", None) else value


def with_fields(holder: T, **fields: object) -> T:
    """``dataclasses.replace`` without the constructor, whose checks would show in a small solve."""
    copy = object.__new__(type(holder))
    copy.__dict__.update(vars(holder), **fields)
    copy.__dict__.pop("_children", None)  # which of its fields are tensors may have changed
    return copy


def pytree(cls: type[T], prepare: Callable[[Any], Any] = lambda node: node) -> type[T]:
    """Register a dataclass with torch, so that ``tree_map`` and ``torch.func`` take it whole.

    ``prepare`` gives an object as it is to be taken apart.
    """

    def flatten(node: T) -> tuple[list[Any], Any]:
        rest = _Context(sorted(vars(prepare(node)).items()))
        names = rest.pop("_children", None)
        if names is None:
            declared = sorted(node._dims)  # type: ignore[attr-defined]
            names = tuple(name for name in declared if _may_hold_tensors(rest.get(name)))
        children = [rest.pop(name) for name in names]
        return children, (names, rest)

    def flatten_with_keys(node: T) -> tuple[list[Any], Any]:
        children, context = flatten(node)
        keys = map(GetAttrKey, context[0])
        return list(zip(keys, children, strict=True)), context

    def unflatten(children: Iterable[Any], context: Any) -> T:
        # A transform may put anything in the leaves, and expects the same structure back.
        names, rest = context
        node = object.__new__(cls)
        node.__dict__.update(rest, _children=names, **dict(zip(names, children, strict=True)))
        return node

    register_pytree_node(cls, flatten, unflatten, flatten_with_keys_fn=flatten_with_keys)
    return cls


def _may_hold_tensors(value: object) -> bool:
    if isinstance(value, list | tuple):  # such as a class's purposes
        return any(hasattr(item, "_dims") for item in value)
    is_array = getattr(value, "ndim", 0) > 0
    return is_array or isinstance(value, Tensor | Mapping) or bool(getattr(value, "_dims", None))


class _Context(dict[str, Any]):
    """The fields that are no children. Tables and tensors among them are compared by identity."""

    def __eq__(self, other: Any) -> bool:
        def same(a: object, b: object) -> bool:
            return a is b or (type(a) is type(b) and not hasattr(a, "shape") and a == b)

        return self.keys() == other.keys() and all(same(self[name], other[name]) for name in self)

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self))


def broadcast(*shapes: Sequence[int]) -> Index:
    """The shape that these broadcast to. Torch's function is slow, but can be compiled."""
    if torch.compiler.is_compiling():
        return tuple(torch.broadcast_shapes(*shapes))
    return np.broadcast_shapes(*shapes)


def shape_of(inputs: Sequence[Input], empty: bool = False) -> Index:
    """The batch that the inputs broadcast to. It may have no samples only if ``empty``."""
    batched = [(found.name, found.batch) for found in inputs if found.batch]
    if not batched:
        return ()
    try:
        batch = broadcast(*(shape for _, shape in batched))
    except ValueError:
        listed = ", ".join(f"{name} {list(shape)}" for name, shape in dict.fromkeys(batched))
        raise InputError(f"The batch dimensions do not broadcast: {listed}.") from None
    if 0 in batch and not empty:
        raise InputError(f"The batch has shape {list(batch)}, so there is nothing to solve.")
    return batch


def taken(tensor: Tensor, index: int | slice | Tensor) -> Tensor:
    """Some samples of a batch. What all samples share stays shared."""
    if isinstance(index, Tensor) and tensor.stride(0) == 0:
        return tensor[:1].expand(len(index), *tensor.shape[1:])
    return tensor[index]


def copied(tensor: Tensor, device: torch.device | None = None) -> Tensor:
    """A copy of ``[samples, ...]``, perhaps on another device. What is shared stays shared."""
    is_shared = tensor.stride(0) == 0
    distinct = tensor[:1] if is_shared else tensor
    copy = distinct.clone() if device in (None, tensor.device) else distinct.to(device)
    return copy.expand(tensor.shape) if is_shared else copy


def as_floats(name: str, value: Any, like: Tensor | None = None) -> Tensor:
    """A user's argument as a floating-point tensor. Integers get the dtype of ``like``."""
    dtype, device = (torch.float64, None) if like is None else (like.dtype, like.device)
    dtype = torch.promote_types(dtype, torch.float32)  # 16 bits cannot count trips
    if isinstance(value, Tensor):
        value = value if value.layout == torch.strided else value.to_dense()
        return value if value.is_floating_point() else value.to(dtype)
    try:
        if hasattr(value, "toarray"):  # SciPy's sparse matrices
            value = value.toarray()
        if hasattr(value, "__array__"):  # torch refuses reversed views and pandas' nullable columns
            value = np.asarray(value, dtype=np.float64, order="C")
        return torch.tensor(value, dtype=dtype, device=device)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"{name} must be a tensor or an array of numbers, not {type(value).__name__}. "
            "Check the order of the arguments."
        ) from None


def by_label(value: Any, ids: Sequence[Hashable], columns: Sequence[Hashable] = ()) -> Any:
    """A Series or DataFrame with each axis that is labelled by ``ids`` put in their order.

    Anything else is left to be read by position, and so is pandas' default index. The ids of the
    ``columns`` are given where they differ from those of the rows.
    """
    if not hasattr(value, "iloc"):
        return value
    unlabelled = []
    reordered = False
    for axis, labels in enumerate(value.axes):
        wanted = [as_text(label) for label in (columns if axis and columns else ids)]
        places = {as_text(label): place for place, label in enumerate(labels)}
        if len(labels) != len(wanted):  # it is a batch's, or its length will be refused
            continue
        if labels.name is None and list(labels) == list(range(len(labels))):
            unlabelled.append(axis)
        elif places.keys() == set(wanted):
            reordered |= list(places) != wanted
            value = value.take([places[label] for label in wanted], axis=axis)
        # A column of a table that was filtered keeps the numbers of its rows.
        elif value.ndim > 1 or labels.name is not None or labels.dtype.kind != "i":
            raise InputError(
                f"The {'columns' if axis else 'rows'} of a {type(value).__name__} are labelled "
                f"{some(list(places))}, but the ids are {some(wanted)}. Label them with those ids, "
                "or pass .to_numpy() to have them read by position."
            )
    if reordered and unlabelled:
        raise InputError(
            "A DataFrame has the ids in another order along one axis, and no labels along the "
            "other. Label both, or pass .to_numpy() to have it read by position."
        )
    return value


def as_text(label: Hashable) -> str:
    """A CSV header makes ``" 7"`` of the id 7, and a column with a gap makes ``7.0``."""
    return str(label).strip().removesuffix(".0")


# Devices that cannot hold what a solve needs: Apple's has no float64, and meta has no values.

NO_FLOAT64 = ("mps",)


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
        values = recalled(original) if original.is_meta else original.detach()
        moved._recalled = values  # type: ignore[attr-defined]
    return moved


def recalled(tensor: Tensor) -> Tensor | None:
    """The values that a tensor had before it went to the meta device, if it ever had any."""
    return getattr(tensor, "_recalled", None)
