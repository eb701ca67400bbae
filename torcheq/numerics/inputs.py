"""A user's arrays as tensors, and the batch that they broadcast to."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError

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


def mapped(holder: Any, new: Callable[[Input], Tensor], owner: str = "") -> Any:
    """A copy of a dataclass, with ``new(input)`` in place of each of its :func:`inputs_of`."""
    renewed = object.__new__(type(holder))  # `dataclasses.replace` shows in a small solve's time
    vars(renewed).update(vars(holder))
    for name, dims in holder._dims.items():
        if isinstance(x := getattr(holder, name), Tensor):
            vars(renewed)[name] = new(Input(name + owner, x, dims))
        elif hasattr(x, "_dims"):
            vars(renewed)[name] = mapped(x, new, owner)
    return renewed


def inputs_of(holder: Any, owner: str = "") -> list[Input]:
    """The tensors that a dataclass names in its ``_dims``, each with its own dimensions.

    If it names another such dataclass, that one's inputs are its own too.
    """
    found = []
    for name, dims in holder._dims.items():
        if isinstance(x := getattr(holder, name), Tensor):
            found.append(Input(name + owner, x, dims))
        elif hasattr(x, "_dims"):
            found += inputs_of(x, owner)
    return found


def shape_of(inputs: Sequence[Input], empty: bool = False) -> Index:
    """The batch that the inputs broadcast to. It may have no samples only if ``empty``."""
    if not (batched := {x.name: x.batch for x in inputs if x.batch}):
        return ()
    try:
        batch = np.broadcast_shapes(*batched.values())
    except ValueError:
        listed = ", ".join(f"{name} {list(shape)}" for name, shape in batched.items())
        raise InputError(f"The batch dimensions do not broadcast: {listed}.") from None
    if 0 in batch and not empty:
        raise InputError(f"The batch has shape {list(batch)}, so there is nothing to solve.")
    return batch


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
    for axis, labels in enumerate(value.axes):
        wanted = list(map(as_text, (axis and columns) or ids))
        places = {as_text(label): place for place, label in enumerate(labels)}
        is_default = getattr(labels, "start", None) == 0 and labels.name is None
        if not is_default and len(labels) == len(wanted) and places.keys() == {*wanted}:
            value = value.take([places[label] for label in wanted], axis=axis)
    return value


def as_text(label: Hashable) -> str:
    """A CSV header makes ``"7"`` of the id 7, and a column with a gap makes ``7.0``."""
    return str(label).removesuffix(".0")


def taken(tensor: Tensor, index: int | slice | Tensor) -> Tensor:
    """Some samples of a batch. What all samples share stays shared."""
    if isinstance(index, Tensor) and tensor.stride(0) == 0:
        return tensor[:1].expand(len(index), *tensor.shape[1:])
    return tensor[index]
