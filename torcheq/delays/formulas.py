"""The built-in delay formulas, in plain arithmetic that both torch and Numba can run.

``ratio`` is flow over capacity, and a slope is the derivative in that ratio. The conical function
and Akçelik's are both hyperbolas, √(y² + c) + y. Far below capacity those two terms cancel, so
they are always added by :func:`hyperbola`, which loses no digits.
"""

from typing import TypeVar

from torch import Tensor

Number = TypeVar("Number", float, Tensor)

BPR = 0
CONICAL = 1
AKCELIK = 2

# Below a power of 1 an empty link is infinitely steep, and a Newton step would never leave it. So
# the kernels take its slope at this ratio.
LEAST_RATIO = 1e-30


def time_and_slope(
    formula: int, ratio: float, free_flow_time: float, first: float, second: float
) -> tuple[float, float]:
    """One link's time and slope by its ``formula``. The kernels know delays through this alone.

    The parameters ``first`` and ``second`` are alpha and beta for BPR, the steepness and nothing
    for the conical function, and the randomness and the period for Akçelik's.
    """
    if formula == CONICAL:
        return conical(ratio, free_flow_time, first), conical_slope(ratio, free_flow_time, first)
    if formula == AKCELIK:
        return akcelik(ratio, free_flow_time, first, second), akcelik_slope(ratio, first, second)
    if second == 4:  # the usual power: as a constant it compiles to two multiplications
        return bpr(ratio, free_flow_time, first, 4), bpr_slope(ratio, free_flow_time, first, 4)
    sloped_at = ratio if ratio > 0 or second >= 1 else LEAST_RATIO
    time = bpr(ratio, free_flow_time, first, second)
    return time, bpr_slope(sloped_at, free_flow_time, first, second)


def bpr(ratio: Number, free_flow_time: Number, alpha: Number, beta: Number) -> Number:
    return free_flow_time * (1 + alpha * ratio**beta)


def bpr_slope(ratio: Number, free_flow_time: Number, alpha: Number, beta: Number) -> Number:
    return free_flow_time * alpha * beta * ratio ** (beta - 1)


def conical(ratio: Number, free_flow_time: Number, steepness: Number) -> Number:
    return free_flow_time * (1 + ratio * conical_chord(ratio, steepness))


def conical_chord(ratio: Number, steepness: Number) -> Number:
    """The mean slope of time / free-flow time between an empty link and this ratio."""
    empty_height = 1 / (2 * steepness - 2)
    height, root = hyperbola(steepness * (ratio - 1), (1 + empty_height) ** 2)
    empty_root = steepness + empty_height
    return steepness * (height + empty_height) / (root + empty_root)


def conical_slope(ratio: Number, free_flow_time: Number, steepness: Number) -> Number:
    offset = 1 + 1 / (2 * steepness - 2)
    height, root = hyperbola(steepness * (ratio - 1), offset**2)
    return free_flow_time * steepness * height / root


def akcelik(ratio: Number, free_flow_time: Number, randomness: Number, period: float) -> Number:
    queue, _ = hyperbola(ratio - 1, randomness * ratio)
    return free_flow_time + period / 4 * queue


def akcelik_slope(ratio: Number, randomness: Number, period: float) -> Number:
    queue, root = hyperbola(ratio - 1, randomness * ratio)
    return period / 4 * (queue + randomness / 2) / root


def hyperbola(y: Number, c: Number) -> tuple[Number, Number]:
    """√(y² + c) + y, and the root alone. For y below 0 the sum is taken as c / (root − y)."""
    root = (y * y + c) ** 0.5
    size = y * (2 * (y >= 0) - 1)  # abs(y) would give autograd a wrong curvature at 0
    return c / (root + size) + (size + y), root
