"""Solving with a user's delay function, which may have a pole, fall, or couple links.

The methods need times that are finite and never fall. So they are given a surrogate, which is level
where the user's function falls, and a straight line from a knee just below each pole. Under its
knees the surrogate is the true function, and the gap is true. While a flow is beyond its knee, the
gap is shown as ∞. The knee is then moved nearer to the pole, and the solve goes on from there.

The samples of a piece go through all this together. Each has its own poles and knees. An error that
one of them causes refuses the piece, which is then halved until that sample is alone.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from contextlib import closing

import numpy as np
import torch
from torch import Tensor

from ..delays import Delay, HardCapacity
from ..delays.custom import (
    NOISE,
    BySample,
    Surrogate,
    coupled_link,
    scan,
    takes_batches,
    user_code,
)
from ..errors import InputError, warn
from ..kernels.jit import Flags
from ..network import Network, name_link
from ..numerics.linalg import read
from ..numerics.pairs import EVERY_PAIR
from ..problem import Problem
from ..solved import Point
from .column_generation import require_capacity
from .like_classes import MergedProblem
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
    network = problem.network
    pole, peaks = limits
    room = (1 - network.background / pole) * FIRST_ROOM
    for sample, start in enumerate(starts):
        if start is not None:
            left = 1 - _link_flows(start, network.background[sample])[0] / pole[sample]
            room[sample] = room[sample].minimum(left / 2).where(left > NEAR_POLE, room[sample])

    finished = np.zeros(len(starts), bool)
    known_to_fit = finished.copy()
    while True:
        knee = pole * (1 - room)
        surrogate = _surrogate(network, peaks, knee)
        with closing(solve(_with_delay(problem, surrogate), settings, starts)) as steps:
            answer, waited = None, 0
            for iteration in itertools.count():
                try:
                    point = steps.send(answer)
                except StopIteration:
                    break
                flows = _link_flows(point, network.background)
                last = (point.gap <= settings.gap) & ~finished
                _require_rising(network, surrogate, flows.minimum(knee), last)
                beyond = flows > knee
                outside = _any(beyond) & ~finished
                settled = outside
                if outside.any():
                    # The nearer a knee is to its pole, the smaller the gap at which it is moved.
                    widest = read(room.where(beyond, 0.0).amax(1))
                    settled = outside & (point.gap <= np.maximum(widest / ROOM_CUT, MOVING_GAP))
                    due = (settled | (iteration >= PATIENCE)) & outside & _any(flows >= pole)
                    for sample in np.flatnonzero(due & ~known_to_fit).tolist():
                        _require_room(problem[[sample]], pole[[sample]])
                    known_to_fit |= due
                    shown = point.gap + np.where(outside, math.inf, 0.0)
                    answer = yield dataclasses.replace(point, gap=shown)
                else:
                    answer = yield point
                if answer is not None:
                    finished = answer.copy()
                # To move a knee restarts all samples, so those that are ready wait for the others.
                waited += bool(settled.any())
                if settled.any() and ((settled | finished).all() or waited > PATIENCE):
                    outside = settled
                    break
        if not (outside & ~finished).any():
            return
        beyond &= _rows(outside & ~finished, like=beyond)
        last_knee = knee.where(beyond & (room < LEAST_ROOM), math.inf)
        _require_below(network, flows, last_knee, "the trips have no equilibrium below that")
        room = (room / ROOM_CUT).where(beyond, room)
        starts = [point[[sample]] for sample in range(len(point))]


def for_dual(problem: Problem) -> Problem:
    """The problem on one surrogate, with knees so near the poles that they never move."""
    limits = _limits(problem)
    if limits is None:
        return problem
    pole, peaks = limits
    return _with_delay(problem, _surrogate(problem.network, peaks, pole * (1 - NEAR_POLE)))


def refusal(problem: Problem, point: Point | None = None) -> str | None:
    """Why a solution has no derivative, if its delay couples links. It also warns.

    Such a sample must come alone, so several are refused with an error.
    """
    network = problem.network
    if not user_code(network.delay):
        return None
    is_alone, link = problem.batch.numel() == 1, None
    if point is not None:
        flows = _link_flows(point, network.background)
        is_shown_whole = isinstance(network.delay, BySample) and not network.delay.apart
        if is_shown_whole and not (is_alone or takes_batches(network, flows)):
            raise InputError("The custom delay gives samples other times in a batch than alone.")
        link = coupled_link(network, flows)
    if link is None and (point is None or is_alone):  # several passed this before their solve
        link = coupled_link(network)
    if link is None:
        return None
    message = (
        f"The custom delay couples links: the time on {name_link(network, link)} depends on "
        "another link's flow. An equilibrium then has no true objective, gradient or system "
        "optimum here. Make each link's time a function of its own flow."
    )
    if problem.system_optimum or not is_alone:  # an optimum's marginal times would be wrong
        raise InputError(message)
    warn(message)
    return message


def _link_flows(point: Point, background: Tensor) -> Tensor:
    """All that is on each link, ``[samples, links]``."""
    return point.flows.sum(1).to(background) + background


def _with_delay(problem: Problem, delay: Delay) -> Problem:
    return dataclasses.replace(problem, network=problem.network.replace(delay=delay))


def _limits(problem: Problem) -> tuple[Tensor, Tensor] | None:
    """The poles and peaks of a user's delay. None for one of ours, or one that couples links."""
    network = problem.network
    if not user_code(network.delay) or problem.hard_capacity or refusal(problem):
        return None
    trips = torch.stack([model.total() for model in problem.models]).sum(0)
    with torch.no_grad():
        pole, peaks = scan(network, network.background + MOST_VISITS * trips[:, None])
    _require_below(network, network.background, pole, "its background flow is not below that")
    return pole, peaks


def _surrogate(network: Network, peaks: Tensor, knee: Tensor) -> Surrogate:
    slope = torch.zeros_like(knee)
    if knee.isfinite().any():
        slope = network.delay.slope(network, knee.nan_to_num(posinf=0.0)).detach().nan_to_num()
    return Surrogate(network.delay, peaks, knee, slope.relu().where(knee.isfinite(), 0.0))


def _require_rising(network: Network, surrogate: Surrogate, flows: Tensor, last: Flags) -> None:
    """Refuse flows at which the true time falls. Warn if a sample's ``last`` are past a dip."""
    highest = surrogate.highest(flows)
    # Where the scan found no fall, only the flows that may be returned need a closer look.
    if not (last.any() or highest.any()):
        return
    time = network.delay.time(network, flows)
    slope = network.delay.slope(network, flows)
    place = _first((slope * flows < -NOISE * time) | (time < highest * (1 - NOISE)))
    if place is not None:
        raise InputError(
            f"{name_link(network, place[1])} has a custom delay that does not increase up to a "
            f"flow of {flows[place]:g}, which the solve met. The time must not fall as flow rises."
        )
    place = _first((highest > 0) & _rows(last, like=highest))
    if place is not None:
        warn(
            f"{name_link(network, place[1])} has a custom delay that falls at a lower flow, so "
            "there may be other equilibria."
        )


def _require_below(network: Network, flows: Tensor, limit: Tensor, fault: str) -> None:
    place = _first(flows >= limit)
    if place is not None:
        raise InputError(
            f"{name_link(network, place[1])} has a custom delay that is finite only up to a flow "
            f"of {limit[place]:g}, and {fault}. Add capacity, or use a delay that is finite."
        )


def _require_room(problem: Problem, pole: Tensor) -> None:
    """Refuse one sample's trips, if no routes can carry them below the poles."""
    if isinstance(problem, MergedProblem):
        problem = problem.unmerged()
    network = problem.network.replace(capacity=pole * (1 - AT_POLE), delay=HardCapacity())
    problem = dataclasses.replace(problem.on(EVERY_PAIR), network=network)
    try:
        require_capacity(problem, "a delay without a pole")
    except InputError as error:
        raise InputError(
            "The trips do not fit below the poles of the custom delay, which act as hard "
            "capacities. ",
            error.message,
        ) from None


def _first(mask: Tensor) -> tuple[int, ...] | None:
    """The first sample and link in a mask, if it has any."""
    places = mask.nonzero()
    return tuple(places[0].tolist()) if len(places) else None


def _any(mask: Tensor) -> Flags:
    """The samples that have some link in a mask."""
    return np.array(mask.any(1).tolist())


def _rows(samples: Flags, like: Tensor) -> Tensor:
    """A mask of samples as one of their links."""
    return torch.tensor(samples.tolist(), device=like.device)[:, None]
