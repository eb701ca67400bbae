"""Solving with a user's delay function, which may have a pole, fall or couple links."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing

import torch
from torch import Tensor

from ..delays import Delay, HardCapacity
from ..delays.custom import NOISE, Surrogate, coupled_link, scan, user_code
from ..errors import InputError, InputWarning
from ..network import Network, name_link
from ..numerics.inputs import mapped
from ..problem import Problem
from .column_generation import require_capacity
from .loop import Point, Points, Settings

FIRST_ROOM, LEAST_ROOM = 0.02, 1e-11  # from a knee to its pole, as a share of the pole
PATIENCE = 20  # iterations with flows beyond a pole, before asking whether the trips fit at all


def points(
    solve: Callable[..., Points], problem: Problem, settings: Settings, starts: list[Point | None]
) -> Points:
    """The points of ``solve``, on surrogates whose knees near the poles until no flow is beyond.

    Under its knees a surrogate is the true function, so the gap is true. Elsewhere the gap is ∞.
    """
    if (limits := user_code(problem.network.delay) and _limits(problem[0])) in (None, []):
        yield from solve(problem, settings, starts)
        return
    network, (pole, peaks), (start,) = problem[0].network, limits, starts
    room, fits = (1 - network.background / pole) * FIRST_ROOM, False
    if start is not None:
        left = 1 - (start.flows[0].sum(0).to(pole) + network.background) / pole
        room = room.minimum(left / 2).where(left > 1e-6, room)
    while True:
        knee = pole * (1 - room)
        _, surrogate = _continued(problem[0], peaks, knee)
        continued = dataclasses.replace(problem, network=problem.network.replace(delay=surrogate))
        with closing(solve(continued, settings, [start])) as steps:
            for iteration, point in enumerate(steps):
                flows = point.flows[0].sum(0) + network.background
                _require_rising(
                    network, surrogate, flows.minimum(knee), point.gap.item() <= settings.gap
                )
                beyond = room[flows > knee].tolist()
                # The nearer a knee is to its pole, the smaller the gap at which it is moved.
                settled = beyond and point.gap.item() <= max(max(beyond) / 10, 1e-7)
                if not fits and (settled or iteration >= PATIENCE) and (flows >= pole).any():
                    fits = _require_room(problem[0], pole)
                yield dataclasses.replace(point, gap=point.gap + math.inf) if beyond else point
                if settled:
                    break
        if not beyond:
            return
        last = knee.where(room < LEAST_ROOM, math.inf)
        _require_below(network, flows, last, "the trips have no equilibrium below that")
        room, start = room.where(flows <= knee, room / 10), point


def for_dual(problem: Problem) -> Problem:
    """The problem on one surrogate, with knees so near the poles that they need not move."""
    limits = _limits(problem)
    return _continued(problem, limits[1], limits[0] * (1 - 1e-6))[0] if limits else problem


def refusal(problem: Problem, point: Point | None = None) -> str | None:
    """Why a solution has no derivative, if its delay couples links. That is also a warning."""
    network = problem.network
    if not user_code(network.delay):
        return None
    flows = None if point is None else point.flows[0].sum(0) + network.background
    if (link := coupled_link(network, flows)) is None:
        return None
    message = (
        f"The custom delay couples links: the time on {name_link(network, link)} depends on "
        "another link's flow. An equilibrium then has no true objective, gradient or system "
        "optimum here. Make each link's time a function of its own flow."
    )
    if problem.system_optimum:  # its marginal times would be wrong
        raise InputError(message)
    warnings.warn(message, InputWarning, stacklevel=2)
    return message


def _limits(problem: Problem) -> tuple[Tensor, Tensor] | None:
    """The poles and peaks of a user's delay, unless it couples links."""
    network = problem.network
    if not user_code(network.delay) or problem.hard_capacity or refusal(problem):
        return None
    trips = sum(model.total() for model in problem.models)
    with torch.no_grad():
        pole, peaks = scan(network, network.background + 4 * trips)  # a walk may repeat a link
    _require_below(network, network.background, pole, "its background flow is not below that")
    return pole, peaks


def _continued(problem: Problem, peaks: Tensor, knee: Tensor) -> tuple[Problem, Surrogate]:
    network = problem.network
    slope = network.delay.slope(network, knee.nan_to_num(posinf=0.0)).detach().nan_to_num()
    surrogate = Surrogate(network.delay, peaks, knee, slope.relu().where(knee.isfinite(), 0.0))
    return dataclasses.replace(problem, network=network.replace(delay=surrogate)), surrogate


def _require_rising(network: Network, surrogate: Surrogate, flows: Tensor, last: bool) -> None:
    time, slope = network.delay.time(network, flows), network.delay.slope(network, flows)
    highest = surrogate.highest(flows)
    falls = (slope * flows < -NOISE * time) | (time < highest * (1 - NOISE))
    for link in falls.nonzero()[:1, 0].tolist():
        raise InputError(
            f"{name_link(network, link)} has a custom delay that does not increase up to a flow "
            f"of {flows[link]:g}, which the solve met. The time must not fall as flow rises."
        )
    for link in (last & (highest > 0)).nonzero()[:1, 0].tolist():
        what = f"{name_link(network, link)} has a custom delay that falls at a lower flow"
        warnings.warn(f"{what}, so there may be other equilibria.", InputWarning, stacklevel=2)


def _require_below(network: Network, flows: Tensor, limit: Tensor, fault: str) -> None:
    for link in (flows >= limit).nonzero()[:1, 0].tolist():
        raise InputError(
            f"{name_link(network, link)} has a custom delay that is finite only up to a flow of "
            f"{limit[link]:g}, and {fault}. Add capacity, or use a delay that is finite."
        )


def _require_room(problem: Problem, pole: Tensor) -> bool:
    network = problem.network.replace(capacity=pole * (1 - 1e-7), delay=HardCapacity())
    try:
        require_capacity(dataclasses.replace(problem, network=network))
    except InputError as error:
        raise InputError(
            "The trips do not fit below the poles of the custom delay, which act as hard "
            f"capacities. {str(error).replace('a delay function', 'a delay without a pole')}"
        ) from None
    return True


@dataclasses.dataclass(frozen=True, repr=False)
class OneSample(Delay):
    """A user's ``delay``, which is shown one sample without the axis that solvers give it."""

    delay: Delay

    def time(self, network: Network, flows: Tensor) -> Tensor:
        return self._call(self.delay.time, network, flows)

    def slope(self, network: Network, flows: Tensor) -> Tensor:
        return self._call(self.delay.slope, network, flows)

    def integral(self, network: Network, flows: Tensor) -> Tensor:
        return self._call(self.delay.integral, network, flows)

    def _faults(self, network: Network) -> Iterator[tuple[Tensor, str]]:
        for bad, fault in self.delay._faults(self._only_sample(network)):
            yield bad.expand_as(network.capacity), fault

    def _varies(self, network: Network) -> Tensor:
        return self.delay._varies(self._only_sample(network)).expand_as(network.capacity)

    def _call(
        self, curve: Callable[[Network, Tensor], Tensor], network: Network, flows: Tensor
    ) -> Tensor:
        flows = flows.expand(torch.broadcast_shapes(flows.shape, network.capacity.shape))
        alone = flows[0] if flows.shape[:-1] == (1,) else flows
        return curve(self._only_sample(network), alone).expand_as(flows)

    def _only_sample(self, network: Network) -> Network:
        alone = mapped(network, lambda x: x.tensor[0] if x.batch else x.tensor)
        object.__setattr__(alone, "delay", self.delay)
        return alone

    def __repr__(self) -> str:
        return repr(self.delay)
