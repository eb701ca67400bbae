"""Carrying on the way that the last round of balancing went.

Choices that share a congested link undo most of each other's steps, so flow drifts one way for
hundreds of sweeps. Moving all choices at once along that drift cuts this short.
"""

from typing import NamedTuple

from ..jit import Floats, Indices, Ints, hot
from .choices import Choices
from .link_times import SLOPE, TIME, Traffic, shift

OVERSHOOT = 1.9  # times Newton's step; up to 2 it is still a descent, and the drift builds up
HALVINGS = 10


class Momentum(NamedTuple):
    """The options' flows ``before`` the last round, and room for a move of options and links."""

    before: Floats
    options: Floats
    links: Floats


@hot
def extrapolate(
    choices: Choices, chosen: Ints, traffic: Traffic, used: Indices, momentum: Momentum
) -> None:
    """Repeat as much of the ``chosen`` choices' last move as lowers the objective."""
    for link in used:
        momentum.links[link] = 0.0
    fixed, move = _aim(choices, chosen, momentum), momentum.links
    slope, curvature = _along(traffic, used, move, fixed)
    if not slope < 0:
        return
    moved, length = 0.0, -OVERSHOOT * slope / curvature if -OVERSHOOT * slope < curvature else 1.0
    for halving in range(HALVINGS + 1):
        for link in used:
            shift(traffic, link, (length - moved) * move[link])
        moved = length
        if moved == 0 or _along(traffic, used, move, fixed)[0] <= -slope:
            break
        length = length / 2 if halving < HALVINGS - 1 else 0.0
    for choice in chosen:
        for option in range(choices.first_option[choice], choices.first_option[choice + 1]):
            flow = choices.flow[option] + moved * momentum.options[option]
            choices.flow[option] = flow if flow > 0 else 0.0


@hot
def _aim(choices: Choices, chosen: Ints, momentum: Momentum) -> float:
    """Set out the move, each choice's cut short where an option empties. Returns its fixed cost."""
    flow, before, start, fixed = choices.flow, momentum.before, choices.first_link, 0.0
    for choice in chosen:
        options, share = range(choices.first_option[choice], choices.first_option[choice + 1]), 1.0
        for option in options:
            if flow[option] < share * (before[option] - flow[option]):
                share = flow[option] / (before[option] - flow[option])
        for option in options:
            momentum.options[option] = move = share * (flow[option] - before[option])
            before[option] = flow[option]
            if move != 0:
                fixed += move * choices.fixed[option]
                for link in choices.links[start[option] : start[option + 1]]:
                    momentum.links[link] += move
    return fixed


@hot
def _along(traffic: Traffic, used: Indices, move: Floats, fixed: float) -> tuple[float, float]:
    """The objective's slope and curvature along a move of the links' flows."""
    slope, curvature = fixed, 0.0
    for link in used:
        slope += move[link] * traffic.state[link, TIME]
        curvature += move[link] * move[link] * traffic.state[link, SLOPE]
    return slope, curvature
