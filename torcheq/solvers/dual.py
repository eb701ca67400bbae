"""The dual methods: an optimizer of ``torcheq.optim`` minimises the dual over the link times.

The dual D(t) is that of ``torcheq.duals``. Its minimiser is the equilibrium's times, and its
gradient holds the loading at t. With best routes that loading jumps about, so the primal point is
made from a mean of the loadings met on the way. Every few steps it is recovered and measured like
any other method's, and the best so far is shown. These methods take one sample at a time.
"""

import dataclasses
import itertools
from collections.abc import Callable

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
from ..solved import Point
from ..travellers import Travellers, skims_of
from .frank_wolfe import Descent, loading_of
from .gap import measured
from .loop import Points, Settings, Starts

# A measurement costs about as much as a step, so the wait between two grows with the steps taken.
STEPS_PER_WAIT = 20
LONGEST_WAIT = 10
FEASIBLE = 1e-9  # the share by which a total or a hard capacity may be missed
WIDEST_MARGIN = 0.01  # the share of a hard capacity that the dual may be kept from using

SINKHORN_CUT = 1e-2  # the share of its error that a balancing leaves, so it shrinks with the steps
SINKHORN_EXACT = 1e-14
PLAIN_SWEEPS = 10
ACCELERATED_SWEEPS = 200

Stepper = tuple[AcceleratedOptimizer, Callable[[], Tensor]]  # an optimizer and its closure


def minimise(
    build: Callable[[Dual, int], Stepper], problem: Problem, settings: Settings, starts: Starts
) -> Points:
    """One point for each step of the optimizer that ``build`` makes from a dual and a seed."""
    (start,) = starts
    # A demand function starts from its last solution, so each kind of costs gets its own.
    recovering = Travellers(problem, settings.engine)
    measuring = Travellers(problem, settings.engine)
    dual = Dual(_with_margin(problem, settings.gap / 2), settings.engine)
    _start(dual, start, measuring)
    old = None if problem.routes.smooth else loading_of(start, problem)
    mean = None if old is None else Descent(recovering).begin(old)

    counts = _count_gradients(dual)
    optimizer, closure = build(dual, settings.seed)
    best = _point(recovering, measuring, _times(dual), mean)
    next_measured = 1
    for step in itertools.count(1):
        passes = dual._function.passes + recovering.passes + measuring.passes
        yield dataclasses.replace(best, passes=passes, counts={**counts, **best.counts})
        try:
            optimizer.step(closure)
        except (FloatingPointError, NoStepError):  # the costs are beyond floating point
            return
        dual.average_(optimizer)
        if step in (next_measured, settings.max_iterations):
            next_measured += min(1 + step // STEPS_PER_WAIT, LONGEST_WAIT)
            point = _point(recovering, measuring, _times(dual), dual._mean())
            if _distance(point, settings) < _distance(best, settings):
                best = point


def ustm(dual: Dual, seed: int) -> Stepper:
    """USTM on the whole dual: the times and any potentials move together."""
    return USTM(dual.blocks(), check_closure=False), dual.smooth


def acrcd(dual: Dual, seed: int) -> Stepper:
    """ACRCD*: each step draws either the times or the potentials."""
    return ACRCD(dual.blocks(), seed=seed, check_closure=False), dual.smooth


def ustm_sinkhorn(dual: Dual, seed: int) -> Stepper:
    """USTM in the times, with the potentials minimised out by Sinkhorn's method at each."""
    times, potentials = dual.blocks()
    plain = Sinkhorn([dict(potentials)], accelerated=False)
    accelerated = Sinkhorn([dict(potentials)], accelerated=True)

    def closure() -> Tensor:
        skims = dual.skims()
        accelerated.state.clear()  # its momentum belongs to the last skims
        wanted = None
        for sinkhorn in [plain] * PLAIN_SWEEPS + [accelerated] * ACCELERATED_SWEEPS:
            sinkhorn.step(lambda: dual.smooth(skims.detach()))
            if wanted is None:
                wanted = max(SINKHORN_CUT * sinkhorn.error, SINKHORN_EXACT)
            if sinkhorn.error <= wanted:
                break
        return dual.smooth(skims)

    return USTM([times], check_closure=False), closure


def _with_margin(problem: Problem, margin: float) -> Problem:
    """Hard capacities a little tighter, since the flows meet them only in the limit.

    That adds at most ``margin`` to the gap.
    """
    if not problem.hard_capacity:
        return problem
    network = problem.network
    room = (network.capacity - network.background) * (1 - min(margin, WIDEST_MARGIN))
    return dataclasses.replace(problem, network=network.replace(capacity=network.background + room))


def _start(dual: Dual, start: Point | None, travellers: Travellers) -> None:
    """Put the dual at the times of ``start``, if any, with multipliers that suit its times."""
    problem = travellers.problem
    if start is not None:
        times = start.times
        if times is None or not problem.hard_capacity:
            times = problem.congestion.perceived(start.flows.sum(1).to(dual.times))
        dual.times.copy_(dual._user_links(times).nan_to_num(0.0, 0.0))
        dual.project_()
    if multipliers := dual._multipliers():
        travellers.demand(dual._function.skims(_times(dual)))
        for user, function in enumerate(travellers.functions):
            views = dual._function.multipliers_of(user, multipliers)
            for view, optimal in zip(views, function.multipliers, strict=True):
                view.detach().copy_(optimal)


def _times(dual: Dual) -> Tensor:
    """The dual's present times, ``[1, links]``."""
    return dual.times.detach()[None]


def _point(
    recovering: Travellers, measuring: Travellers, times: Tensor, mean: Loading | None
) -> Point:
    """The recovered loading, measured at its own times, or under hard capacities at the dual's."""
    problem = measuring.problem
    network = problem.network
    if mean is not None and measuring.fixed is not None:  # a mean of fixed trips is feasible
        loading = Loading(mean.flows.clone(), measuring.fixed)
        entropy = times.new_zeros(1)
    else:
        loading, entropy = recover(recovering, times, mean)

    missed = torch.cat(problem.by_model("violation", loading.demand), -1).norm()
    breaches = {"totals_error": float(missed / count_trips(problem))}
    if problem.hard_capacity:
        over = loading.flows.sum(1) + network.background - network.capacity
        overload = over / network.capacity.clamp(min=TINY)
        breaches["overload"] = float(overload.nan_to_num(0.0).max().relu())
        queues = times - network.free_flow_time
        costs = times[:, None] + problem.fixed_costs
    else:
        queues = None
        costs = problem.costs(loading.flows)

    routes = measuring.routes(costs)
    if problem.routes.smooth:
        (reloaded, _), skims = measuring.loading(routes)
    else:
        reloaded, skims = None, skims_of(routes)
    return measured(
        measuring,
        loading,
        costs,
        skims,
        route_entropy=entropy,
        reloaded=reloaded,
        queues=queues,
        feasible=max(breaches.values()) <= FEASIBLE,
        counts=breaches,
    )


def _distance(point: Point, settings: Settings) -> tuple[float, ...]:
    """How far a point is from feasible, and then from what the settings ask for."""
    breach = 0.0 if point.feasible else max(point.counts.values())
    if settings.residual is None:
        return breach, point.gap.item()
    return breach, max(point.gap.item(), settings.gap), point.residual.item()


def _count_gradients(dual: Dual) -> dict[str, int]:
    """Counts that rise with each gradient that autograd works out."""
    counts = {"time_gradients": 0, "multiplier_gradients": 0}

    def counter(name: str) -> Callable[[object], None]:
        def count(gradient: object) -> None:
            counts[name] += 1

        return count

    dual.times.register_hook(counter("time_gradients"))
    if potentials := dual._potentials():
        torch.autograd.graph.register_multi_grad_hook(
            potentials, counter("multiplier_gradients"), mode="any"
        )
    return counts
