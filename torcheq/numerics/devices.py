"""Devices that cannot hold what a solve needs: Apple's has no float64, and meta has no values."""

import torch
from torch import Tensor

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
