"""How far a point is from equilibrium, whichever method made it.

With f the flows, c the links' costs, d the trips and T the skims at those costs,

    gap = (Σ f c − Σ d T + the routes' entropy + the demand's excess) / Σ f c.

The numerator is the primal objective plus the dual, P + D, and is 0 only at equilibrium. With fixed
trips on best routes its last two terms vanish, which leaves the field's relative gap.

Those two terms are quadratic in the error, so a point also has a residual: the relative L1 distance
from its trips to those that its skims call for, or from its flows to the logit loading at its own
costs, whichever is larger.

A quiet period would hardly show in the sums of a day. So a day's gap is at least each period's.
"""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from ..kernels.jit import Flags, Floats, Ints
from ..numerics.linalg import TINY, read, spent
from ..problem import Loading, Problem
from ..routing.store import RouteStore
from ..solved import Point
from ..travellers import Travellers

NEGLIGIBLE_RESIDUAL = 1e-9  # where no trip pays anything, a smaller one is rounding error
EXACT_TRIPS = 1e-12  # trips with a smaller residual are as exact as a demand model makes them


def measured(
    travellers: Travellers,
    loading: Loading,
    costs: Tensor,
    skims: Tensor,
    *,
    route_entropy: Tensor | float = 0.0,
    reloaded: Tensor | None = None,
    queues: Tensor | None = None,
    sums: tuple[Tensor, Tensor] | None = None,
    feasible: Flags | bool = True,
    passes: Ints | int | None = None,
    counts: Mapping[str, float] | None = None,
    routes: RouteStore | None = None,
) -> Point:
    """A loading as a point, with its gap and its residual.

    Args:
        costs, skims: at the loading's own flows, or at its queues. The dual is taken there.
        reloaded: for logit routes, the flows that those costs lead to.
        queues: under hard capacities, each link's delay, ``[samples, links]``.
        sums: Σ f c and Σ d T, ``[samples]``, if the method has them already.
        passes: the shortest-path passes so far. By default, those that the ``travellers`` made.
        route_entropy, feasible, counts, routes: as a ``Point`` has them.
    """
    problem = travellers.problem
    flows, demand = loading
    total, paid = sums or (problem.total_cost(flows, costs), problem.paid(demand, skims))
    zeros = torch.zeros_like(total)
    excess = total + route_entropy - paid
    residual = zeros

    if travellers.fixed is None:
        moved = (demand - travellers.demand(skims)).abs_().sum((1, 2, 3))
        moved, trips = problem.origins.sum(torch.stack([moved, demand.sum((1, 2, 3))]))
        residual = moved / trips.clamp(min=TINY)
        classes = zip(travellers.functions, problem.split(demand), strict=True)
        demand_excess = sum(function.excess(class_trips) for function, class_trips in classes)
        # Trips that are exact leave only the rounding error of Ω, which is not small against the
        # total cost if nearly all of them stay in their zones.
        excess = excess + torch.where(residual <= EXACT_TRIPS, zeros, demand_excess)
    if reloaded is not None:
        moved = (flows - reloaded).abs().sum((1, 2))
        residual = residual.maximum(moved / flows.sum((1, 2)).clamp(min=TINY))

    times = None
    if queues is not None:
        # A queue belongs only on a full link.
        network = problem.network
        spare = network.capacity - network.background - flows.sum(1)
        excess = excess + spent(queues, spare.abs())
        # At a system optimum the multipliers are tolls, and nobody queues.
        if not problem.system_optimum:
            times = network.free_flow_time + queues

    numbers = read(torch.stack([excess, total, residual]))
    gap = relative_gaps(*numbers)
    if problem.periods and not problem.routes.smooth:
        gap = np.maximum(gap, period_gaps(problem, loading, costs, skims).max(1))
    return Point(
        gap=gap,
        residual=numbers[2],
        feasible=feasible,
        passes=travellers.passes if passes is None else passes,
        counts=counts or {},
        flows=flows,
        demand=demand,
        skims=skims,
        route_entropy=route_entropy + zeros,
        times=times,
        routes=routes,
    )


def period_gaps(problem: Problem, loading: Loading, costs: Tensor, skims: Tensor) -> Floats:
    """The gap of each period of a day on best routes, at its own trips, ``[samples, periods]``."""
    total = (loading.flows * costs.masked_fill(loading.flows == 0, 0.0)).sum(-1)
    paid = spent(problem.on_road(loading.demand), skims).sum(-1)
    by_class = torch.stack([total - paid, total])
    return relative_gaps(*read(by_class.unflatten(-1, (len(problem.periods), -1)).sum(-1)))


@np.errstate(all="ignore")
def relative_gaps(excess: Floats, total_cost: Floats, residual: Floats | float = 0.0) -> Floats:
    """Each sample's excess over its total cost, or NaN if either has overflowed."""
    gaps = np.maximum(excess, 0.0) / total_cost  # rounding can take the excess below 0
    if not (total_cost > 0).all():
        # With no cost to divide by, only the residual tells an excess from rounding.
        gaps = np.where(total_cost > 0, gaps, np.where(residual > NEGLIGIBLE_RESIDUAL, np.inf, 0.0))
    gaps[~np.isfinite(excess + total_cost)] = np.nan
    return gaps
