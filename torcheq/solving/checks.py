"""Checks on the values of some samples, which make their problem fit for a solver.

The links must have possible values, no cost may be negative, and the trips must have routes. An
error's message is right for one sample only, so a piece that is refused is halved until it is one.
"""

import functools
import hashlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..demand.model import name_pairs
from ..demand.purpose import Scheduled
from ..errors import InputError, Message, require_positive
from ..network import FACTORS, Network, link_faults, name_link, require_network
from ..numerics.inputs import inputs_of
from ..numerics.origins import Origins
from ..periods import DayProblem
from ..problem import Problem, Segment
from ..solved import Point
from ..solvers.column_generation import require_capacity
from ..solvers.loop import Settings
from ..stored import for_solvers
from .unreachable import obstacles, routable


def checked(
    problem: Problem, settings: Settings, start: Point | None = None
) -> tuple[Problem, list[float]]:
    """A detached float64 problem, made fit for a solver, and the vehicles each sample drops."""
    network = problem.network
    if problem.shard is not None:
        _require_one_problem(problem, settings, start)
    for name, value, _ in inputs_of(problem.routes):
        require_positive(name, value)
    if isinstance(problem, DayProblem):
        return _checked_day(problem, settings)

    segments = []
    dropped = np.zeros(problem.batch.numel())
    for segment, routed in zip(problem.classes, _routed(problem, settings), strict=True):
        why = functools.partial(_obstacles, network, segment)
        kept = routable(network, segment, routed, settings.unreachable, why)
        model = kept.model.checked(routed, network.zone_ids, segment.owner)
        segments.append(replace(segment, model=model, stranded=kept.stranded))
        dropped += kept.dropped
    problem = replace(problem, classes=tuple(segments))

    # Column generation proves as it goes that the trips fit. The other methods would not notice.
    if problem.hard_capacity and settings.method != "column-generation":
        require_capacity(problem)
    return problem, dropped.tolist()


def _checked_day(day: DayProblem, settings: Settings) -> tuple[Problem, list[float]]:
    """Each period is checked as a network with its classes, and each purpose as a demand."""
    day = replace(day, periods=tuple(map(for_solvers, day.periods)))
    by_class = []
    for name, period in zip(day.names, day.periods, strict=True):
        try:
            by_class += _routed(period, settings)
        except InputError as error:
            raise InputError(error.message, place=f"Period {name!r}") from None
    for purpose in day.purposes:
        purpose.check(day.names)
    routed = torch.stack(by_class, 1)
    served = day.felt(torch.where(routed, 0.0, torch.inf).double()).isfinite()

    purposes = []
    dropped = np.zeros(day.batch.numel())
    for purpose, pairs in zip(day.purposes, served.unbind(1), strict=True):
        why = functools.partial(_obstacles_by_day, day, purpose, routed)
        kept = routable(day.network, purpose, pairs, settings.unreachable, why)
        model = kept.model.checked(pairs, day.network.zone_ids, purpose.owner)
        _require_routes_for_derivatives(day, replace(purpose, model=model), routed)
        lost = purpose.pce.new_tensor(kept.dropped)
        purposes.append(replace(purpose, model=model, stranded=kept.stranded, dropped=lost))
        dropped += kept.dropped
    return replace(day, purposes=tuple(purposes)), dropped.tolist()


def _require_routes_for_derivatives(day: DayProblem, purpose: Scheduled, routed: Tensor) -> None:
    """A share of 0 needs no routes, but its derivative does: the least rise would shut pairs."""
    for way, name in purpose.varied:
        of_class = routed[:, day.places(day.names.index(name))[0]][:, purpose.user_class]
        lacking = purpose.model.support & ~(of_class if way == "outward" else of_class.mT)
        if lacking.any():
            raise InputError(
                f"The {way} share{purpose.owner} in period {name!r} has no derivative, since the "
                f"trips of {name_pairs(lacking.any(0), day.network.zone_ids)} would have no route "
                "then. Leave that period out of its shares."
            )


def _routed(problem: Problem, settings: Settings) -> list[Tensor]:
    """Check the network and the classes' costs, and give each class's pairs that have a route."""
    _check_network(problem.network)
    routed = []
    for segment in problem.classes:
        if segment.name:
            _check_class(problem.network, segment)
        router = problem.router(segment, settings.engine)
        routed.append(router.reachable(segment.fixed_cost.isinf()))
    return routed


def _obstacles(network: Network, segment: Segment, origin: int, destination: int) -> Message:
    return obstacles(network, origin, destination, segment.name, segment.fixed_cost.isinf())


def _obstacles_by_day(
    day: DayProblem, purpose: Scheduled, routed: Tensor, producer: int, attractor: int
) -> Message:
    """The first period and direction in which a purpose's pair lacks a route, and why it does."""
    ways = {"outward": (producer, attractor), "returning": (attractor, producer)}
    for k, (name, period) in enumerate(zip(day.names, day.periods, strict=True)):
        of_class = routed[:, day.places(k)[0]][:, purpose.user_class]
        for way, pair in ways.items():
            if ((getattr(purpose, way)[:, k] > 0) & ~of_class[:, *pair]).any():
                causes = _obstacles(period.network, period.classes[purpose.user_class], *pair)
                when = f"The first has none for its {way} trips in period {name!r}."
                return Message(when, " ", causes) if causes.parts else Message(when)
    return Message()


def _check_network(network: Network) -> None:
    for name in FACTORS:
        given = getattr(network, name)
        for factor in given.flatten().tolist() if isinstance(given, Tensor) else [given]:
            if not abs(factor) < torch.inf:
                raise InputError(f"{name} is {factor:g}. It must be a finite number.")
    first_fault = next(link_faults(network), None)
    if first_fault is not None:
        link, fault = first_fault
        raise InputError(f"{name_link(network, link)} ", fault)


def _check_class(network: Network, segment: Segment) -> None:
    require_positive(f"pce{segment.owner}", segment.pce)
    for name in ("toll", "link_costs"):
        values = getattr(segment, name)
        if values is not None and not values.isfinite().all():
            place = (~values.isfinite()).nonzero()[0].tolist()
            raise InputError(
                f"{name}{segment.owner} is {values[*place].item():g} on "
                f"{name_link(network, place[-1])}. It must be a finite number. To keep the class "
                "off a link, use closed_links."
            )
    cost = network.delay.time(network, network.background) + segment.fixed_cost
    negative = (~(cost >= 0)).nonzero()
    if len(negative):
        link = int(negative[0, -1])
        raise InputError(
            f"{name_link(network, link)} costs {cost[..., link].min().item():g} when empty, "
            f"with the tolls, factors and costs{segment.owner}. A cost must be 0 or more."
        )


def own_origins(network: Network) -> slice:
    """The rows of the zone-to-zone matrices that this rank holds under ``shard=True``.

    The zones are dealt out in order, in runs as equal as can be, over the default process group.
    """
    require_network(network)
    rows = Origins.sharded(network.num_zones).rows
    return slice(rows.start, rows.stop)


def require_plain(shard: Origins, batch: Sequence[int], tracked: bool) -> None:
    """Refuse what a sharded solve does not offer."""
    otherwise = "or give each rank whole samples, as DistributedDataParallel does."
    with shard.together():
        if batch:
            raise InputError(
                f"A solve with shard=True takes no batch. Solve the samples in turn, {otherwise}"
            )
        if tracked:
            raise InputError(
                "A solve with shard=True has no gradients. Call it under torch.no_grad(), "
                + otherwise
            )


def _require_one_problem(problem: Problem, settings: Settings, start: Point | None) -> None:
    """Refuse ranks that differ in anything but their rows. They would fall out of step."""
    if problem.hard_capacity:
        raise InputError("Hard capacities cannot be sharded: their checks need all the trips.")
    network = problem.network
    fields = [x for x in ("tail", "head", "zone_nodes", "closed", *network._dims) if x != "delay"]
    shared = {
        **{f"the network's {name}": getattr(network, name) for name in fields},
        "the delay function": type(network.delay),
        "the delay's features": [_digest(found.tensor) for found in inputs_of(network.delay)],
        "the user classes": len(problem.classes),
        "the demand models": [type(model) for model in problem.models],
        **vars(problem.routes),
        "system_optimum": problem.system_optimum,
        **{name: tensor for name, tensor, dims in problem.inputs() if dims < 2},
        **vars(replace(settings, progress=False)),
        "start": None if start is None else start.flows,
        # Each rank repeats the work on shared tensors and branches on it, so all must round alike.
        "torch's version": torch.__version__,
        "the kind of processor": (network.device.type, torch.backends.cpu.get_cpu_capability()),
        "the number of threads": torch.get_num_threads(),
    }
    first, *others = problem.origins.collect({name: _digest(x) for name, x in shared.items()})
    for rank, other in enumerate(others, 1):
        different = [name for name in first if first[name] != other.get(name)]
        if different:
            raise InputError(
                f"Ranks 0 and {rank} differ in {different[0]}. With shard=True, only the rows of "
                "zone-to-zone matrices may differ between ranks."
            )


def _digest(value: object) -> str:
    if isinstance(value, Tensor):
        return hashlib.sha256(repr(value.tolist()).encode()).hexdigest()
    return repr(value)
