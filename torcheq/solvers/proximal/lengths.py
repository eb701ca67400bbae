"""How far each sample of a batch goes along its direction of descent."""

from collections.abc import Callable

import torch
from torch import Tensor

MOST_TRIALS = 25


def step_lengths(slope: Callable[[Tensor], Tensor], first: Tensor, tolerance: float) -> Tensor:
    """Where in [0, 1] convex functions have lost all but a ``tolerance`` of their ``first`` slopes.

    The length is 0 where that slope is not negative. Otherwise ``slope`` is last called at it,
    unless the trials run out.
    """
    going, enough = first < 0, first * -tolerance
    low, high, at_low, at_high = torch.zeros_like(first), going.to(first), first, first
    length = high
    for trial in range(MOST_TRIALS):
        value = slope(length).nan_to_num(torch.inf, torch.inf)  # the costs overflowed: too far
        going = going & ((value.abs() if trial else value) > enough)
        if not going.any():
            return length
        over = value > 0
        low, at_low = low.where(over, length), at_low.where(over, value)
        high, at_high = length.where(over, high), value.where(over, at_high)
        # A secant alone would creep up on a kink from one side.
        margin = 0.1 if trial < 3 else 0.3
        part = (at_low / (at_low - at_high)).clamp_(margin, 1 - margin)
        length = low.lerp(high, part.where((low > 0) | (trial < 3), 0.05)).where(going, length)
    return low.where(going, length)
