"""What the dual methods share: a start, and an optimizer's steps as feasible, measured points."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..duals.function import count_trips
from ..duals.objective import Dual
from ..duals.recovery import recover
from ..numerics.linalg import TINY
from ..optim import ACRCD, USTM, Sinkhorn
from ..optim.optimizer import AcceleratedOptimizer
from ..optim.search import NoStepError
from ..problem import Loading, Problem
from ..travellers import Travellers, skims_of
from .frank_wolfe import Descent, loading_of
from .gap import measured
from .loop import Point, Points, Settings

Stepper = tuple[AcceleratedOptimizer, Callable[[], Tensor]]  # an optimizer and its closure

LONGEST_WAIT = 10  # steps between measurements, each of which costs about as much as a step
TOLERANCE = 1e-9  # the share by which a total or a hard capacity may be missed


def minimise(
    build: Callable[[Dual, int], Stepper], problem: Problem, settings: Settings, start: Point | None
) -> Points:
    """One point for each step of the optimizer that ``build`` makes: the best measured so far."""
    # A demand function starts from its last solution, so each kind of costs gets its own.
    recovering, measuring = (Travellers(problem, settings.engine) for _ in range(2))
    dual, mean = Dual(_with_margin(problem, settings.gap / 2), settings.engine), None
    _start(dual, start, measuring)
    if not problem.routes.smooth and (old := loading_of(start, problem)) is not None:
        mean = Descent(recovering).begin(old)
    counts = _count_gradients(dual)
    optimizer, closure = build(dual, settings.seed)
    best, due = _point(recovering, measuring, dual.times.detach(), mean), 1
    for step in itertools.count(1):
        passes = dual._function.passes + recovering.passes + measuring.passes
        yield dataclasses.replace(best, passes=passes, counts={**counts, **best.counts})
        try:
            optimizer.step(closure)
        except (FloatingPointError, NoStepError):  # the costs are beyond floating point
            return
        dual.average_(optimizer)
        if step in (due, settings.max_iterations):
            due += min(1 + step // 20, LONGEST_WAIT)
            point = _point(recovering, measuring, dual.times.detach(), dual._mean())
            best = min(best, point, key=lambda point: _distance(point, settings))


def _start(dual: Dual, start: Point | None, travellers: Travellers) -> None:
    """Put the dual at the times of ``start``, if any, with multipliers that suit its times."""
    problem = travellers.problem
    if start is not None:
        times = start.times if problem.hard_capacity else None
        flows = start.flows.sum(0).to(dual.times)
        dual.times.copy_(problem.congestion.perceived(flows) if times is None else times)
        dual.times.nan_to_num_(0.0, 0.0)
        dual.project_()
    if multipliers := dual._multipliers():
        travellers.demand(dual._function.skims(dual.times.detach()))
        for k, function in enumerate(travellers.functions):
            for name, best in zip(function.model.multipliers, function.multipliers, strict=True):
                multipliers[name].detach()[dual._function.owners[name].index(k)] = best


def _point(
    recovering: Travellers, measuring: Travellers, times: Tensor, mean: Loading | None
) -> Point:
    """The recovered loading, measured at its own times, or under hard capacities at the dual's."""
    problem, network = measuring.problem, measuring.problem.network
    if mean is not None and measuring.fixed is not None:  # a solver's own mean is feasible
        loading, entropy = Loading(mean.flows.clone(), measuring.fixed), times.new_zeros(())
    else:
        loading, entropy = recover(recovering, times, mean)
    flows, trips = loading.flows.sum(0), count_trips(problem)
    missed = torch.cat(problem.by_class("violation", loading.demand)).norm() / trips
    counts, queues = {"totals_error": float(missed)}, None
    if problem.hard_capacity:
        overload = (flows + network.background - network.capacity) / network.capacity.clamp(
            min=TINY
        )
        counts["overload"] = float(overload.nan_to_num(0.0).max().relu())
        queues, costs = times - network.free_flow_time, times + problem.fixed_costs
    else:
        costs = problem.costs(loading.flows)
    routes = measuring.routes(costs)
    own, skims = measuring.loading(routes) if problem.routes.smooth else (None, skims_of(routes))
    fields: dict[str, Any] = {
        "counts": counts,
        "feasible": max(counts.values()) <= TOLERANCE,
        "queues": queues,
    }
    reloaded = None if own is None else own.flows
    return measured(
        measuring, loading, costs, skims, route_entropy=entropy, reloaded=reloaded, **fields
    )


def _with_margin(problem: Problem, margin: float) -> Problem:
    """Hard capacities a little tighter, since the flows meet them only in the limit.

    That adds at most ``margin`` to the gap.
    """
    if not problem.hard_capacity:
        return problem
    network = problem.network
    room = (network.capacity - network.background) * (1 - min(margin, 0.01))
    return dataclasses.replace(problem, network=network.replace(capacity=network.background + room))


def _count_gradients(dual: Dual) -> dict[str, int]:
    """Counts that follow the gradients which autograd works out."""
    counts = {"time_gradients": 0, "multiplier_gradients": 0}

    def count(name: str) -> Callable[[object], None]:
        return lambda _: counts.update({name: counts[name] + 1})

    dual.times.register_hook(count("time_gradients"))
    if potentials := dual._potentials():
        torch.autograd.graph.register_multi_grad_hook(
            potentials, count("multiplier_gradients"), mode="any"
        )
    return counts


def _distance(point: Point, settings: Settings) -> tuple[float, ...]:
    """How far a point is from feasible, and then from what the settings ask for."""
    breach = 0.0 if point.feasible else max(point.counts.values())
    if settings.residual is None:
        return breach, point.gap.item()
    return breach, max(point.gap.item(), settings.gap), point.residual.item()


# The optimizers of the dual, each with its closure.

CUT = 1e-2  # the share of its error that a balancing leaves, so that it shrinks with USTM's steps
EXACT = 1e-14
PLAIN_SWEEPS, ACCELERATED_SWEEPS = 10, 200


def ustm(dual: Dual, seed: int) -> Stepper:
    """USTM on the whole dual: the times and any potentials move together."""
    return USTM(dual.blocks()), dual.smooth


def acrcd(dual: Dual, seed: int) -> Stepper:
    """ACRCD*: each step draws either the times or the potentials."""
    return ACRCD(dual.blocks(), seed=seed), dual.smooth


def ustm_sinkhorn(dual: Dual, seed: int) -> Stepper:
    """USTM in the times, with the potentials minimised out by Sinkhorn's method at each."""
    times, potentials = dual.blocks()
    plain, accelerated = (Sinkhorn([dict(potentials)], accelerated=x) for x in (False, True))

    def closure() -> Tensor:
        skims, wanted = dual.skims(), 0.0
        accelerated.state.clear()
        for sinkhorn in [plain] * PLAIN_SWEEPS + [accelerated] * ACCELERATED_SWEEPS:
            sinkhorn.step(lambda: dual.smooth(skims.detach()))
            wanted = wanted or max(CUT * sinkhorn.error, EXACT)
            if sinkhorn.error <= wanted:
                break
        return dual.smooth(skims)

    return USTM([times]), closure
