"""How the tensors that are no parameters follow a layer's ``to``, ``half`` and ``to_empty``."""

import dataclasses
import warnings
from collections.abc import Callable, Collection

import torch
from torch import Tensor
from torch.nn import Parameter

from ..errors import InputWarning
from ..network import Network
from ..pytrees import NO_FLOAT64, recallable, recalled

Move = Callable[[Tensor], Tensor]


def carried(tensor: Tensor, fn: Move, name: str | None = None) -> Tensor:
    """The tensor where ``fn`` would move it, if that device can hold it. It is never narrowed.

    Args:
        name: what to call it in a warning, if it leaves the meta device without values.
    """
    like = fn(torch.empty(0, dtype=torch.half, device=tensor.device))
    given = tensor = _with_values(tensor, like.device, name)
    if tensor.is_floating_point() and like.dtype != torch.half:
        tensor = tensor.to(torch.promote_types(tensor.dtype, like.dtype))
    stays = tensor.dtype == torch.float64 and like.device.type in NO_FLOAT64
    return tensor if stays else recallable(tensor.to(like.device), given)


def carried_network(network: Network, fn: Move, replaced: Collection[str]) -> Network:
    """The same for a network, of which the layer has its own values for the ``replaced`` fields."""
    tensors = {k: x for k, x in vars(network).items() if isinstance(x, Tensor)}
    tensors.pop("coordinates", None)
    moved = {k: carried(x, fn, None if k in replaced else k) for k, x in tensors.items()}
    network = dataclasses.replace(network, **moved)  # type: ignore[arg-type]
    return network.to(network.device)  # so that all stay where the widest must


def _with_values(tensor: Tensor, device: torch.device, name: str | None) -> Tensor:
    if not tensor.is_meta or device.type == "meta" or type(tensor) not in (Tensor, Parameter):
        return tensor
    if (values := recalled(tensor)) is not None:
        return values.to(tensor.dtype)
    if name:
        warnings.warn(
            f"{name} was made on the meta device, and is no parameter or buffer, so no state dict "
            f"holds its values. Set layer.{name}.",
            InputWarning,
            stacklevel=2,
        )
    return torch.full_like(tensor, torch.nan if tensor.is_floating_point() else 0, device="cpu")
