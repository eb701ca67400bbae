"""How far to go along a direction of descent."""

import functools
import math
from collections.abc import Callable

from ..deferred import optimize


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
