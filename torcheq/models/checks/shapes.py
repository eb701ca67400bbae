"""Arguments as tensors of the right shape, on the right device."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...autodiff import is_tracked
from ...errors import InputError
from ...inputs import Input, as_floats, shape_of
from ...origins import Origins


def ending_in(name: str, value: Any, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """An argument whose last dimensions run over so many zones."""
    tensor = _given(name, value, like)
    if tensor.shape[-len(shape) :] != shape:
        raise InputError(
            f"{name} has shape {list(tensor.shape)}, but there are {shape[-1]} zones, so it must "
            f"end in {list(shape)}. Check the order of the arguments."
        )
    return tensor


def per_pair(name: str, value: Any, origins: Origins, columns: int, like: Tensor) -> Tensor:
    """A zone-to-zone matrix, or this rank's rows of one."""
    if origins.ranks == 1:
        return ending_in(name, value, (origins.zones, columns), like)
    with origins.together():
        tensor = ending_in(name, value, (columns,), like)
        if list(tensor.shape) != (wanted := [len(origins.rows), columns]):
            raise InputError(
                f"{name} has shape {list(tensor.shape)}, not {wanted}. With shard=True, each rank "
                "passes only the rows that own_origins(network) gives, and no batch."
            )
    return tensor


def over_pairs(name: str, value: Any, origins: Origins, columns: int, like: Tensor) -> Tensor:
    """An argument that broadcasts to a matrix, as that matrix in float64."""
    shape = (len(origins.rows), columns)
    with origins.together():
        tensor = _given(name, value, like.new_empty((), dtype=torch.float64))
        if any(own not in (1, size) for own, size in zip(tensor.shape[::-1], shape[::-1])):  # noqa: B905
            raise InputError(
                f"{name} has shape {list(tensor.shape)}, which does not broadcast to "
                f"{list(shape)}: a row for each origin, and a column for each destination."
            )
    return tensor.to(like.device, torch.float64).expand(*tensor.shape[:-2], *shape)


def scalar(name: str, value: Any, like: Tensor) -> Tensor:
    """A number, or a batch of them. A Python number loses no digits to a float32 network."""
    if value is None:
        raise InputError(f"{name} is missing.")
    return as_floats(name, value, like.new_empty((), dtype=torch.float64)).to(like.device)


def combined(function: Callable[..., Tensor], *inputs: Input) -> Tensor:
    """A product of the inputs, through which one sample's NaN reaches no gradient of the others."""
    tensors = [x.tensor for x in inputs]
    shape_of(inputs)
    if not is_tracked(tensors):
        return function(*tensors)
    values = function(*(x.detach() for x in tensors))
    return function(*(x.nan_to_num(0.0, 0.0, 0.0) for x in tensors)).where(
        values.isfinite(), values
    )


def _given(name: str, value: Any, like: Tensor) -> Tensor:
    if value is None:
        raise InputError(f"{name} is missing.")
    tensor = as_floats(name, value, like)
    if tensor.dim() and tensor.device != like.device:
        raise InputError(f"{name} is on {tensor.device}, the rest on {like.device}. Use .to().")
    return tensor
