"""Moving flow to the cheapest option of each choice, by Newton steps, one choice at a time."""

from typing import NamedTuple

import numpy as np

from ..jit import Flags, Floats, Indices, Ints, hot, inline, int64
from .choices import Choices
from .link_times import SLOPE, TIME, Traffic, shift


class Scratch(NamedTuple):
    """A flag for each link, all False between steps, and two rows of room for links."""

    marks: Flags
    own: Indices


@hot
def sweep(
    choices: Choices, traffic: Traffic, chosen: Ints, excess: Floats, scratch: Scratch, whole: bool
) -> float:
    """Balance the ``chosen`` choices in turn, note the ``excess`` of each, and return its sum.

    Empty options are looked at only in a ``whole`` sweep.
    """
    total, flow, start = 0.0, choices.flow, choices.first_link
    marks, own = scratch
    for choice in chosen:
        low, high = choices.first_option[choice], choices.first_option[choice + 1]
        best, least, spent, trips = low, np.inf, 0.0, 0.0
        for option in range(low, high):
            if flow[option] == 0 and not whole:
                continue
            cost = choices.fixed[option]
            for link in choices.links[start[option] : start[option + 1]]:
                cost += traffic.state[link, TIME]
            if cost < least:
                spent += trips * (least - cost) if trips > 0 else 0.0
                best, least = option, cost
            spent, trips = spent + flow[option] * (cost - least), trips + flow[option]
        excess[choice] = spent
        total += spent
        for option in range(low, high):
            if option == best or flow[option] == 0 or spent == 0:
                continue
            dear = choices.links[start[option] : start[option + 1]]
            cheap = choices.links[start[best] : start[best + 1]]
            if high - low > 2:  # then two options may have links in common
                only_dear, only_cheap = _apart(dear, cheap, marks, own)
                dear, cheap = own[0, :only_dear], own[1, :only_cheap]
            fixed = choices.fixed[option] - choices.fixed[best]
            moved = _exchange(traffic, dear, cheap, fixed, flow[option])
            flow[option] -= moved
            flow[best] += moved
    return total


@inline
def _apart(first: Indices, second: Indices, marks: Flags, own: Indices) -> tuple[int, int]:
    """List in the two rows of ``own`` the links that only one option has, and count them."""
    only_first = only_second = int64(0)
    for link in second:
        marks[link] = True
    for link in first:
        own[0, only_first] = link
        only_first += not marks[link]
        marks[link] = False
    for link in second:
        own[1, only_second] = link
        only_second += marks[link]
        marks[link] = False
    return only_first, only_second


@inline
def _exchange(traffic: Traffic, dear: Indices, cheap: Indices, fixed: float, most: float) -> float:
    """Move up to ``most`` flow towards equal costs, and return how much was moved."""
    saving, curvature = _compare(traffic, dear, cheap, fixed)
    if not saving > 0:
        return 0.0
    moved, step, enough = 0.0, saving / curvature if saving < most * curvature else most, saving / 2
    low, high = 0.0, step
    for _ in range(200):
        bent = False
        for link in dear:
            bent |= shift(traffic, link, moved - step)
        for link in cheap:
            bent |= shift(traffic, link, step - moved)
        moved = step
        if not bent and moved == high:
            break
        # On a curve the step can overshoot by far. Bisect until it leaves half the difference.
        saving = _compare(traffic, dear, cheap, fixed)[0]
        if saving >= -enough and (saving <= enough or moved == high):
            break
        low, high = (moved, high) if saving > 0 else (low, moved)
        step = (low + high) / 2
    return moved


@inline
def _compare(traffic: Traffic, dear: Indices, cheap: Indices, fixed: float) -> tuple[float, float]:
    """The difference in cost, and how fast moving flow closes it."""
    state, saving, curvature = traffic.state, fixed, 0.0
    for link in dear:
        saving, curvature = saving + state[link, TIME], curvature + state[link, SLOPE]
    for link in cheap:
        saving, curvature = saving - state[link, TIME], curvature + state[link, SLOPE]
    return saving, curvature
