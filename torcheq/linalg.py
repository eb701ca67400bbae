"""Linear algebra on any device."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .threads import check_interrupt

TINY = 1e-300  # stands in for a 0 that is divided by, or whose logarithm is wanted


def conjugate_gradients(
    product: Callable[[Tensor], Tensor], wanted: Tensor, tolerance: float, most: int = 1_000
) -> Tensor:
    """The x with ``product(x) = wanted`` to a relative tolerance, or the last of ``most`` steps."""
    solution, rest, direction = torch.zeros_like(wanted), wanted, wanted
    size, due = rest @ rest, 2
    enough = tolerance**2 * size
    for step in range(1, most + 1):
        image = product(direction)
        length = (size / (direction @ image)).nan_to_num(0.0, 0.0, 0.0)
        solution, rest = solution + length * direction, rest - length * image
        size, before = rest @ rest, size
        direction = rest + size / before.clamp(min=TINY) * direction
        check_interrupt()
        if step == due:  # a test waits for the device, so they thin out
            if not size > enough:
                break
            due += 2 + step // 4
    return solution


def spent(amounts: Tensor, costs: Tensor) -> Tensor:
    """Σ amount × cost over the last dimension, leaving out the ∞ of closed links and pairs."""
    return (amounts * costs.nan_to_num(nan=torch.nan, posinf=0.0)).sum(-1)


def finite(costs: Tensor) -> Tensor:
    """The costs with 0 in place of ∞."""
    return costs.masked_fill(costs.isinf(), 0.0)


def tangent(value: Tensor) -> Tensor:
    """Zeros that change as ``value`` does."""
    return value - value.detach()


def stacked(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
    """``torch.stack``, which copies nothing if there is one part."""
    return torch.stack(list(parts), dim) if len(parts) > 1 else parts[0].unsqueeze(dim)
