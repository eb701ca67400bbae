"""Solving with a user's delay function, which may have a pole, fall, or couple links.

The methods need times that are finite and never fall. So they are given a surrogate, which is level
where the user's function falls, and a straight line from a knee just below each pole. Under its
knees the surrogate is the true function, and the gap is true. While a flow is beyond its knee, the
gap is shown as ∞. The knee is then moved nearer to the pole, and the solve goes on from there.

A user's function is solved for one sample at a time, and is shown it as the user gave it.
"""

import dataclasses
import math
from collections.abc import Callable
from contextlib import closing

import torch
from torch import Tensor

from ..delays import Delay, HardCapacity
from ..delays.custom import NOISE, Surrogate, coupled_link, only_sample, scan, user_code
from ..errors import InputError, warn
from ..network import Network, name_link
from ..problem import Problem
from ..solved import Point
from .column_generation import require_capacity
from .loop import Points, Settings, Starts

# A link's room is the distance from its knee to its pole, as a share of the pole.
FIRST_ROOM = 0.02
LEAST_ROOM = 1e-11
ROOM_CUT = 10.0  # the factor by which it shrinks each time that the flow ends up beyond the knee
NEAR_POLE = 1e-6  # the room of a knee that does not move, and the least that a start is trusted at
AT_POLE = 1e-7  # trips that do not fit with this much room do not fit at all
MOVING_GAP = 1e-7  # a knee is moved at this gap at the latest
PATIENCE = 20  # iterations with flows beyond a pole, before asking whether the trips fit at all
MOST_VISITS = 4  # the scan allows for so many times all trips on a link, as a walk may repeat it


def points(
    solve: Callable[[Problem, Settings, Starts], Points],
    problem: Problem,
    settings: Settings,
    starts: Starts,
) -> Points:
    """The points of the method ``solve``, on surrogates if the delay function is the user's."""
    limits = _limits(problem)
    if limits is None:
        yield from solve(problem, settings, starts)
        return
    (start,) = starts
    network = only_sample(problem.network)
    pole, peaks = limits
    room = (1 - network.background / pole) * FIRST_ROOM
    if start is not None:
        left = 1 - _link_flows(start, network) / pole
        room = room.minimum(left / 2).where(left > NEAR_POLE, room)

    known_to_fit = False
    while True:
        knee = pole * (1 - room)
        surrogate = _surrogate(network, peaks, knee)
        with closing(solve(_with_delay(problem, surrogate), settings, [start])) as steps:
            for iteration, point in enumerate(steps):
                flows = _link_flows(point, network)
                gap = point.gap.item()
                _require_rising(network, surrogate, flows.minimum(knee), gap <= settings.gap)
                beyond = flows > knee
                if not beyond.any():
                    yield point
                    continue
                # The nearer a knee is to its pole, the smaller the gap at which it is moved.
                settled = gap <= max(room[beyond].max().item() / ROOM_CUT, MOVING_GAP)
                if (
                    not known_to_fit
                    and (settled or iteration >= PATIENCE)
                    and (flows >= pole).any()
                ):
                    _require_room(problem, pole)
                    known_to_fit = True
                yield dataclasses.replace(point, gap=point.gap + math.inf)
                if settled:
                    break
        if not beyond.any():
            return
        last_knee = knee.where(room < LEAST_ROOM, math.inf)
        _require_below(network, flows, last_knee, "the trips have no equilibrium below that")
        room = (room / ROOM_CUT).where(beyond, room)
        start = point


def for_dual(problem: Problem) -> Problem:
    """One sample's problem on one surrogate, with knees so near the poles that they never move."""
    limits = _limits(problem)
    if limits is None:
        return problem
    pole, peaks = limits
    knee = pole * (1 - NEAR_POLE)
    return _with_delay(problem, _surrogate(only_sample(problem.network), peaks, knee))


def refusal(problem: Problem, point: Point | None = None) -> str | None:
    """Why one sample's solution has no derivative, if its delay couples links. It also warns."""
    if not user_code(problem.network.delay):
        return None
    network = only_sample(problem.network)
    link = coupled_link(network, None if point is None else _link_flows(point, network))
    if link is None:
        return None
    message = (
        f"The custom delay couples links: the time on {name_link(network, link)} depends on "
        "another link's flow. An equilibrium then has no true objective, gradient or system "
        "optimum here. Make each link's time a function of its own flow."
    )
    if problem.system_optimum:  # its marginal times would be wrong
        raise InputError(message)
    warn(message)
    return message


def _link_flows(point: Point, network: Network) -> Tensor:
    """All that is on each link in a point's one sample, ``[links]``."""
    return point.flows.sum((0, 1)).to(network.background) + network.background


def _with_delay(problem: Problem, delay: Delay) -> Problem:
    return dataclasses.replace(problem, network=problem.network.replace(delay=delay))


def _limits(problem: Problem) -> tuple[Tensor, Tensor] | None:
    """The poles and peaks of a user's delay. None for one of ours, or one that couples links."""
    if not user_code(problem.network.delay) or problem.hard_capacity or refusal(problem):
        return None
    network = only_sample(problem.network)
    trips = sum(model.total() for model in problem.models)
    with torch.no_grad():
        pole, peaks = scan(network, network.background + MOST_VISITS * trips)
    _require_below(network, network.background, pole, "its background flow is not below that")
    return pole, peaks


def _surrogate(network: Network, peaks: Tensor, knee: Tensor) -> Surrogate:
    slope = network.delay.slope(network, knee.nan_to_num(posinf=0.0)).detach().nan_to_num()
    return Surrogate(network.delay, peaks, knee, slope.relu().where(knee.isfinite(), 0.0))


def _require_rising(network: Network, surrogate: Surrogate, flows: Tensor, last: bool) -> None:
    """Refuse flows at which the true time falls. Warn if the ``last`` ones are past such a dip."""
    time = network.delay.time(network, flows)
    slope = network.delay.slope(network, flows)
    highest = surrogate.highest(flows)
    link = _first((slope * flows < -NOISE * time) | (time < highest * (1 - NOISE)))
    if link is not None:
        raise InputError(
            f"{name_link(network, link)} has a custom delay that does not increase up to a flow "
            f"of {flows[link]:g}, which the solve met. The time must not fall as flow rises."
        )
    link = _first(highest > 0) if last else None
    if link is not None:
        warn(
            f"{name_link(network, link)} has a custom delay that falls at a lower flow, so there "
            "may be other equilibria."
        )


def _require_below(network: Network, flows: Tensor, limit: Tensor, fault: str) -> None:
    link = _first(flows >= limit)
    if link is not None:
        raise InputError(
            f"{name_link(network, link)} has a custom delay that is finite only up to a flow of "
            f"{limit[link]:g}, and {fault}. Add capacity, or use a delay that is finite."
        )


def _require_room(problem: Problem, pole: Tensor) -> None:
    """Refuse trips that no routes can carry below the poles."""
    network = problem.network.replace(capacity=pole[None] * (1 - AT_POLE), delay=HardCapacity())
    try:
        require_capacity(dataclasses.replace(problem, network=network), "a delay without a pole")
    except InputError as error:
        raise InputError(
            "The trips do not fit below the poles of the custom delay, which act as hard "
            "capacities. ",
            error.message,
        ) from None


def _first(mask: Tensor) -> int | None:
    """The first link in a mask, if it has one."""
    links = mask.nonzero()
    return int(links[0]) if len(links) else None
