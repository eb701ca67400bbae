"""How far to go along a direction of descent."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..kernels.jit import Floats
from ..numerics.deferred import optimize


def step_length(slope: Callable[[float], float], tolerance: float = 1e-2) -> float:
    """Where in [0, 1] a convex function with this slope is least, to a relative ``tolerance``."""

    @functools.cache  # Brent's method asks for both ends again
    def known(step: float) -> float:
        value = slope(step)
        return math.inf if math.isnan(value) else value  # the costs overflowed: too far

    if known(0.0) >= 0:
        return 0.0
    if known(1.0) <= 0:
        return 1.0
    return optimize.brentq(known, 0.0, 1.0, xtol=1e-30, rtol=tolerance, disp=False)


# How far each sample of a batch goes along its direction of descent.

TOLERANCE = 1e-2
MOST_TRIALS = 100


@np.errstate(all="ignore")
def step_lengths(slope: Callable[[Floats], Floats], first: Floats) -> Floats:
    """Where in [0, 1] each of some convex functions is least, to a relative ``TOLERANCE``.

    ``slope`` gives the slopes of all at a length for each, and they are ``first`` at 0. A slope of
    NaN means that the costs overflowed: too far. This is Chandrupatla's method.
    """

    def known(lengths: Floats) -> Floats:
        return np.fmin(slope(lengths), np.inf)

    lengths = (first < 0).astype(float)
    # The latest trial is a, the root is between a and b, and c has just left the bracket.
    a, at_a, b, at_b = lengths, known(lengths), np.zeros_like(first), first
    searching = (first < 0) & (at_a > 0)
    share = np.fmin(at_a / (at_a - at_b), 1 - TOLERANCE)  # of the way from a to b
    for _ in range(MOST_TRIALS):
        if not searching.any():
            return lengths
        trial = np.where(searching, a + share * (b - a), lengths)
        there = known(trial)
        crossed = (there > 0) != (at_a > 0)
        c, at_c, b, at_b = np.where(crossed, (b, at_b, a, at_a), (a, at_a, b, at_b))
        a, at_a = trial, there
        # Interpolate the inverse by a parabola if that is monotone, and otherwise bisect.
        place, rise = (a - b) / (c - b), (at_a - at_b) / (at_c - at_b)
        smooth = (rise * rise < place) & ((1 - rise) ** 2 < 1 - place)
        bend = (c - a) / (b - a) * at_b / (at_c - at_a) - at_c / (at_b - at_a)
        share = np.where(smooth, at_a / (at_c - at_b) * bend, 0.5)
        move = share * (b - a)
        lengths = np.where(searching, np.where(smooth, a + move, np.minimum(a, b)), lengths)
        searching &= abs(move) > TOLERANCE / 2 * a
    return lengths


# How far each sample of a batch goes along its direction of descent.

MOST_TENSOR_TRIALS = 25


def tensor_step_lengths(
    slope: Callable[[Tensor], Tensor], first: Tensor, tolerance: float
) -> Tensor:
    """Where in [0, 1] convex functions have lost all but a ``tolerance`` of their ``first`` slopes.

    The length is 0 where that slope is not negative. Otherwise ``slope`` is last called at it,
    unless the trials run out.
    """
    going, enough = first < 0, first * -tolerance
    low, high, at_low, at_high = torch.zeros_like(first), going.to(first), first, first
    length = high
    for trial in range(MOST_TENSOR_TRIALS):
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
