"""Linear algebra on any device."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .threads import check_interrupt

TINY = 1e-300  # stands in for a 0 that is divided by, or whose logarithm is wanted


def conjugate_gradients(
    product: Callable[[Tensor], Tensor],
    wanted: Tensor,
    tolerance: float | Tensor,
    most: int = 1_000,
    diagonal: Tensor | None = None,
    follow: Callable[[Tensor], None] | None = None,
) -> Tensor:
    """The x with ``product(x) = wanted`` to a relative tolerance, or the last of ``most`` steps.

    Vectors are ``[..., n]``. Each sample takes the steps that it would take alone, to its own
    ``tolerance`` if that is ``[...]``. A positive guess at the ``diagonal`` preconditions them.

    Where products are dear, ``follow`` is told how far, ``[..., 1]``, x moves along the vector last
    multiplied. Any other image of x then takes no product. Every step is tested, to spare more.
    """
    solution, rest = torch.zeros_like(wanted), wanted
    direction = rest if diagonal is None else rest / diagonal
    size, due = dot(rest, direction), 1 if follow else 2
    enough = tolerance**2 * (size if diagonal is None else dot(rest, rest))
    for step in range(1, most + 1):
        image = product(direction)
        length = (size / dot(direction, image)).nan_to_num(0.0, 0.0, 0.0)[..., None]
        solution, rest = solution.addcmul(length, direction), rest.addcmul(length, image, value=-1)
        if follow is not None:
            follow(length)
        scaled = rest if diagonal is None else rest / diagonal
        size, before = dot(rest, scaled), size
        direction = scaled.addcmul((size / before.clamp(min=TINY))[..., None], direction)
        check_interrupt()
        if step == due:  # a test waits for the device, so they thin out
            going = (size if diagonal is None else dot(rest, rest)) > enough
            if not going.any():
                break
            if going.dim():
                rest, direction = (x.where(going[..., None], 0.0) for x in (rest, direction))
            due += 1 if follow else 2 + step // 4
    return solution


def dot(first: Tensor, second: Tensor) -> Tensor:
    """The inner product over the last dimension."""
    return first @ second if first.dim() == second.dim() == 1 else (first * second).sum(-1)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """``[..., m, n]`` times ``[..., n]``."""
    return matrix @ vector if vector.dim() == 1 else (vector[..., None, :] @ matrix.mT)[..., 0, :]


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
