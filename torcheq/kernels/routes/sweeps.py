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
def survey(choices: Choices, times: Floats, excess: Floats) -> float:
    """Note the ``excess`` of every choice at the links' ``times``, and return its sum."""
    total = 0.0
    for choice in range(len(choices.signature)):
        excess[choice] = spent = _cheapest(choices, times, choice, True)[1]
        total += spent
    return total


@hot
def sweep(
    choices: Choices, traffic: Traffic, chosen: Ints, excess: Floats, scratch: Scratch, whole: bool
) -> float:
    """Balance the ``chosen`` choices in turn, note the ``excess`` of each, and return its sum.

    Of more than two options, the empty ones are looked at only in a ``whole`` sweep.
    """
    total = 0.0
    for choice in chosen:
        low, spent = choices.first_option[choice], np.nan
        if choices.first_option[choice + 1] == low + 2:
            spent = _balance_two(choices, traffic, low)
        if not spent < np.inf:
            spent = _balance_any(choices, traffic, choice, scratch, whole)
        excess[choice] = spent
        total += spent
    return total


@inline
def _balance_two(choices: Choices, traffic: Traffic, low: int) -> float:
    """The usual case, in fewer passes over the links. It does nothing if a cost is not finite."""
    links, flow, fixed = choices.links, choices.flow, choices.fixed[low] - choices.fixed[low + 1]
    first, second = links[_span(choices, low)], links[_span(choices, low + 1)]
    saving, slope = _compare(traffic, first, second, fixed)
    option, best = low + (saving < 0), low + (saving >= 0)
    spent = flow[option] * abs(saving)
    if 0 < spent < np.inf:
        dear, cheap = links[_span(choices, option)], links[_span(choices, best)]
        difference = fixed if saving > 0 else -fixed, abs(saving), slope
        moved = _exchange(traffic, dear, cheap, difference, flow[option])
        flow[option] -= moved
        flow[best] += moved
    return spent


@inline
def _balance_any(
    choices: Choices, traffic: Traffic, choice: int, scratch: Scratch, whole: bool
) -> float:
    links, flow, (marks, own) = choices.links, choices.flow, scratch
    best, spent = _cheapest(choices, traffic.state[:, TIME], choice, whole)
    for option in range(choices.first_option[choice], choices.first_option[choice + 1]):
        if option == best or flow[option] == 0 or spent == 0:
            continue
        only = _apart(links[_span(choices, option)], links[_span(choices, best)], marks, own)
        dear, cheap = own[0, : only[0]], own[1, : only[1]]
        fixed = choices.fixed[option] - choices.fixed[best]
        saving, slope = _compare(traffic, dear, cheap, fixed)
        if saving > 0:
            moved = _exchange(traffic, dear, cheap, (fixed, saving, slope), flow[option])
            flow[option] -= moved
            flow[best] += moved
    return spent


@inline
def _span(choices: Choices, option: int) -> slice:
    return slice(choices.first_link[option], choices.first_link[option + 1])


@inline
def _cheapest(choices: Choices, times: Floats, choice: int, whole: bool) -> tuple[int, float]:
    """A choice's cheapest option, and its excess: Σ flow × (cost − that option's)."""
    flow, low = choices.flow, choices.first_option[choice]
    best, least, spent, trips = low, np.inf, 0.0, 0.0
    for option in range(low, choices.first_option[choice + 1]):
        if flow[option] == 0 and not whole:
            continue
        cost = choices.fixed[option]
        for link in choices.links[_span(choices, option)]:
            cost += times[link]
        if cost < least:
            spent += trips * (least - cost) if trips > 0 else 0.0
            best, least = option, cost
        spent, trips = spent + flow[option] * (cost - least), trips + flow[option]
    return best, spent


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
def _exchange(
    traffic: Traffic,
    dear: Indices,
    cheap: Indices,
    difference: tuple[float, float, float],
    most: float,
) -> float:
    """Move up to ``most`` flow towards equal costs, and return how much was moved.

    The ``difference`` is that in fixed cost, and what :func:`_compare` gives.
    """
    fixed, saving, curvature = difference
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
