"""The links' times, kept up to date while gradient projection moves flow.

Most moves are tiny, and evaluating a delay function for each would be most of the work. So each
link remembers the flow f₀ at which its time was last exact, and follows the tangent there,

    t(f) ≈ t(f₀) + t′(f₀) (f − f₀),

until its flow leaves a trust radius round f₀. Then it is *anchored* again, at its new flow.
"""

from typing import NamedTuple

import numpy as np

from ..delays import formulas
from .jit import Flags, Floats, Ints, either, hot, inline, inner, kernel

# The kernels share their formulas with the delay functions for tensors.
for _formula in filter(callable, vars(formulas).values()):
    if getattr(_formula, "__module__", None) == formulas.__name__:
        either(_formula)

# The columns of `Traffic.state`. They are side by side so that a link takes one trip to memory.
FLOW, TIME, SLOPE, ANCHOR, RADIUS = range(5)

MAX_RADIUS = 0.05  # as a share of the flow
MAX_SLOPE_CHANGE = 0.1  # the share by which the slope may be expected to change within the radius


class Traffic(NamedTuple):
    """Each link's delay curve, as in the delays' ``Curves``, and where on it the link is.

    In a *stack*, the curves are ``[samples, links]``, and the samples take turns with the state.

    Attributes:
        marginal: whether TIME is the marginal time t + f t′, for a system optimum.
        state: ``[links, 5]``. TIME and SLOPE were exact at the flow ANCHOR, and are made so again
            once FLOW is more than RADIUS away from it.
    """

    formula: Ints
    free_flow_time: Floats
    capacity: Floats
    first: Floats
    second: Floats
    background: Floats
    marginal: bool
    state: Floats


@kernel
def exact_times(stack: Traffic, varies: Flags, flows: Floats, times: Floats) -> None:
    """Fill in the times at ``flows``, with 0 where a time never ``varies``. No state is needed."""
    for k in range(len(flows)):
        traffic = traffic_of(stack, k)
        for link in range(flows.shape[1]):
            if varies[k, link]:
                times[k, link] = perceived(traffic, link, flows[k, link])[0]
            else:
                times[k, link] = 0.0


@inline
def set_flow(traffic: Traffic, link: int, flow: float) -> None:
    """Put a link at a flow, where it has yet to be anchored."""
    state = traffic.state
    state[link, FLOW] = flow
    state[link, TIME] = state[link, SLOPE] = state[link, ANCHOR] = state[link, RADIUS] = np.nan


@inline
def add_flow(traffic: Traffic, link: int, amount: float) -> bool:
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
    time, slope = perceived(traffic, link, flow)
    # The change in the slope since the last anchor shows how quickly the curve bends.
    moved = flow - state[link, ANCHOR]
    radius = MAX_SLOPE_CHANGE * abs(moved * slope / (slope - state[link, SLOPE]))
    state[link, RADIUS] = radius if radius < MAX_RADIUS * flow else MAX_RADIUS * flow
    state[link, FLOW] = state[link, ANCHOR] = flow
    state[link, TIME] = time
    state[link, SLOPE] = slope


@inner
def traffic_of(stack: Traffic, k: int) -> Traffic:
    """One sample of a stack."""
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
def perceived(traffic: Traffic, link: int, flow: float) -> tuple[float, float]:
    """The time that routes are chosen by, and its slope in the flow."""
    capacity = traffic.capacity[link]
    curve = (traffic.free_flow_time[link], traffic.first[link], traffic.second[link])
    ratio = (flow + traffic.background[link]) / capacity
    time, slope = _evaluate(traffic.formula[link], curve, ratio)
    if traffic.marginal and flow > 0:
        # The second derivative only sets the length of a step, so a difference will do.
        slope_beyond = _evaluate(traffic.formula[link], curve, ratio * 1.0001)[1]
        bend = (slope_beyond - slope) / (ratio * 1e-4)
        time = time + flow / capacity * slope
        slope = 2 * slope + flow / capacity * bend
    return time, slope / capacity


@hot
def _evaluate(formula: int, curve: tuple[float, float, float], ratio: float) -> tuple[float, float]:
    """The time, and its slope in the ratio of flow to capacity."""
    free, first, second = curve
    return formulas.time_and_slope(formula, ratio, free, first, second)
