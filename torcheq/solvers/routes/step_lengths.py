"""How far each sample of a batch goes along its direction of descent."""

from collections.abc import Callable

import numpy as np

from ...kernels.jit import Floats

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
