"""Link times that follow small changes of flow along their tangent, and larger ones exactly."""

from typing import NamedTuple

import numpy as np

from ..delays import formulas
from .jit import Flags, Floats, Ints, either, hot, inline, inner, kernel

for _formula in filter(callable, vars(formulas).values()):
    if getattr(_formula, "__module__", None) == formulas.__name__:
        either(_formula)

FLOW, TIME, SLOPE, ANCHOR, RADIUS = range(5)

TRUST = 0.05  # the tangent serves for at most this relative change of flow
BEND = 0.1  # and only as far as the slope is likely to stay within this share of itself


class Traffic(NamedTuple):
    """Each link's delay curve, as in ``delays.base.Curves``, and where on it the link is.

    Attributes:
        marginal: whether TIME is the marginal time, for a system optimum.
        state: ``[links, 5]``. TIME and SLOPE were exact at the flow ANCHOR, and are made so again
            once FLOW is more than RADIUS away from it. The samples of a stack take turns with one.
    """

    formula: Ints
    free_flow_time: Floats
    capacity: Floats
    first: Floats
    second: Floats
    background: Floats
    marginal: bool
    state: Floats


@inner
def traffic_of(stack: Traffic, k: int) -> Traffic:
    return Traffic(
        stack.formula[k],
        stack.free_flow_time[k],
        stack.capacity[k],
        stack.first[k],
        stack.second[k],
        stack.background[k],
        stack.marginal,
        stack.state,
    )


@inline
def shift(traffic: Traffic, link: int, amount: float) -> bool:
    """Add to a link's flow. Returns whether it left the tangent."""
    state = traffic.state
    state[link, FLOW] += amount
    if abs(state[link, FLOW] - state[link, ANCHOR]) > state[link, RADIUS]:
        anchor(traffic, link)
        return True
    state[link, TIME] += state[link, SLOPE] * amount
    return False


@inline
def anchor(traffic: Traffic, link: int) -> None:
    """Make a link's time and slope exact."""
    state = traffic.state
    flow = state[link, FLOW] if state[link, FLOW] > 0 else 0.0
    time, slope = _perceived(traffic, link, flow)
    radius = BEND * abs((flow - state[link, ANCHOR]) * slope / (slope - state[link, SLOPE]))
    state[link, RADIUS] = radius if radius < TRUST * flow else TRUST * flow
    state[link, FLOW] = state[link, ANCHOR] = flow
    state[link, TIME], state[link, SLOPE] = time, slope


@kernel
def exact_times(stack: Traffic, varies: Flags, flows: Floats, times: Floats) -> None:
    """Fill in the times at other flows than the state's, with 0 where a time never ``varies``."""
    for k in range(len(flows)):
        traffic = traffic_of(stack, k)
        for link in range(flows.shape[1]):
            times[k, link] = (
                _perceived(traffic, link, flows[k, link])[0] if varies[k, link] else 0.0
            )


@inline
def _perceived(traffic: Traffic, link: int, flow: float) -> tuple[float, float]:
    """The time that routes are chosen by, and its slope in the flow."""
    capacity = traffic.capacity[link]
    curve = (traffic.free_flow_time[link], traffic.first[link], traffic.second[link])
    ratio = (flow + traffic.background[link]) / capacity
    time, slope = _evaluate(traffic.formula[link], curve, ratio)
    if traffic.marginal and flow > 0:
        # The second derivative only sets the length of a step, so a difference will do.
        bend = (_evaluate(traffic.formula[link], curve, ratio * 1.0001)[1] - slope) / (ratio * 1e-4)
        time, slope = time + flow / capacity * slope, 2 * slope + flow / capacity * bend
    return time, slope / capacity


@hot
def _evaluate(formula: int, curve: tuple[float, float, float], ratio: float) -> tuple[float, float]:
    """The time, and its slope in the ratio of flow to capacity."""
    free, first, second = curve
    if formula == formulas.CONICAL:
        return formulas.conical(ratio, free, first), formulas.conical_slope(ratio, free, first)
    if formula == formulas.AKCELIK:
        slope = formulas.akcelik_slope(ratio, first, second)
        return formulas.akcelik(ratio, free, first, second), slope
    if second == 4:  # the usual power: as a constant it compiles to two multiplications
        return formulas.bpr(ratio, free, first, 4), formulas.bpr_slope(ratio, free, first, 4)
    # Below a power of 1 an empty link is infinitely steep, and a Newton step would never leave it.
    slope = formulas.bpr_slope(ratio if ratio > 0 or second >= 1 else 1e-30, free, first, second)
    return formulas.bpr(ratio, free, first, second), slope


@inline
def place(traffic: Traffic, link: int, flow: float) -> None:
    """Put a link at a flow, where it has yet to be anchored."""
    state = traffic.state
    state[link, FLOW] = flow
    state[link, TIME] = state[link, SLOPE] = state[link, ANCHOR] = state[link, RADIUS] = np.nan
