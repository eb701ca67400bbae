"""The line search: how far each sample goes along its direction of descent.

Along a direction the objective is a convex function of the step's length, so it is least where its
slope, which only rises, passes 0. That root is found in [0, 1] by Chandrupatla's method (1997). It
keeps the root in a bracket, and tries next where a parabola through the last three trials puts it.
Where that parabola is not monotone it bisects.

The samples make their trials together. The brackets are NumPy arrays wherever the slopes are
computed, so a trial costs a device one copy each way and no further operation.
"""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from ..kernels.jit import Flags, Floats
from ..numerics.linalg import Array, read

MAX_TRIALS = 100
SHORTEST_FIRST_TRIAL = 1e-2
# Bisection is slow to reach a tiny step, so after this many trials it bisects the logarithm.
PATIENT_TRIALS = 3
DEEPEST_CUT = 0.05  # the least share of a bracket's upper end that is then tried


def step_lengths(
    slope: Callable[[Array], Array],
    first: Array,
    *,
    tolerance: float = 1e-2,
    flatness: float | None = None,
) -> Array:
    """Where in [0, 1] each sample's convex function is least.

    Args:
        slope: the slopes of all samples, at a length for each. NaN means that the costs overflowed,
            which is too far.
        first: the slopes at 0, as an array or a tensor of any shape. The lengths are of the same
            kind and shape. A sample whose first slope is not negative stays at 0.
        tolerance: the relative error that a length may have.
        flatness: if given, a search ends instead at the first trial whose slope is within this
            share of the first. Then ``slope`` was last called at the lengths that are returned.
    """
    if not isinstance(first, Tensor):
        return _search(slope, first, tolerance, flatness)

    def slope_on_host(lengths: Floats) -> Floats:
        return read(slope(first.new_tensor(lengths.tolist())))

    return first.new_tensor(_search(slope_on_host, read(first), tolerance, flatness).tolist())


@np.errstate(all="ignore")
def _search(
    slope: Callable[[Floats], Floats], first: Floats, tolerance: float, flatness: float | None
) -> Floats:
    def slope_at(lengths: Floats) -> Floats:
        return np.fmin(slope(lengths), np.inf)  # which turns NaN into ∞

    flat = 0.0 if flatness is None else -flatness * first
    lengths = (first < 0).astype(float)
    at_one = slope_at(lengths)
    searching = (first < 0) & (at_one > flat)
    if not searching.any():
        return lengths

    bracket = _Bracket(first, at_one)
    trial = np.fmax(first / (first - at_one), SHORTEST_FIRST_TRIAL)  # the secant's root
    for count in range(1, MAX_TRIALS + 1):
        tried = np.where(searching, trial, lengths)
        at_tried = slope_at(tried)
        trial, interpolated = bracket.narrow(tried, at_tried)
        if count >= PATIENT_TRIALS:
            middle = np.maximum(np.sqrt(bracket.low * bracket.high), DEEPEST_CUT * bracket.high)
            trial = np.where(interpolated, trial, middle)
        if flatness is None:
            # The next trial is better than the last, and need not be made if it is close.
            lengths = np.where(searching, np.where(interpolated, trial, bracket.low), lengths)
            searching &= abs(trial - tried) > tolerance / 2 * tried
        else:
            done = abs(at_tried) <= flat
            lengths = np.where(searching, np.where(done, tried, bracket.low), lengths)
            # A slope that jumps is never flat. Its search ends when the bracket is narrow.
            searching &= ~done & (abs(bracket.far - tried) > tolerance**2 * tried)
        if not searching.any():
            break
    if flatness is not None and (lengths != tried).any():
        slope(lengths)
    return lengths


class _Bracket:
    """For each sample, the ``latest`` trial and the ``far`` one on the root's other side."""

    def __init__(self, at_zero: Floats, at_one: Floats) -> None:
        self.latest = np.ones_like(at_zero)
        self.at_latest = at_one
        self.far = np.zeros_like(at_zero)
        self.at_far = at_zero

    @property
    def low(self) -> Floats:
        """The end at which the function is still falling."""
        return np.minimum(self.latest, self.far)

    @property
    def high(self) -> Floats:
        return np.maximum(self.latest, self.far)

    def narrow(self, a: Floats, at_a: Floats) -> tuple[Floats, Flags]:
        """Take in a trial. Return the next, and a mask of where it is interpolated.

        As in Chandrupatla's paper, a is the trial, b the other end, and c the end that a replaces.
        """
        crossed = (at_a > 0) != (self.at_latest > 0)
        latest = self.latest, self.at_latest
        far = self.far, self.at_far
        b, at_b, c, at_c = np.where(crossed, (*latest, *far), (*far, *latest))
        self.latest, self.at_latest = a, at_a
        self.far, self.at_far = b, at_b

        place = (a - b) / (c - b)
        rise = (at_a - at_b) / (at_c - at_b)
        monotone = (rise * rise < place) & ((1 - rise) ** 2 < 1 - place)
        bend = (c - a) / (b - a) * at_b / (at_c - at_a) - at_c / (at_b - at_a)
        share = np.where(monotone, at_a / (at_c - at_b) * bend, 0.5)
        return a + share * (b - a), monotone
