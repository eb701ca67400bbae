"""The duality gap and the residual of an iterate, whichever method made it."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..numerics.linalg import TINY, spent
from ..problem import Loading
from ..travellers import Travellers
from .loop import Point

ROUNDING = 1e-9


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
    **fields: Any,
) -> Point:
    """A feasible loading as a point, whose gap is P + D over the total cost.

    Args:
        costs, skims: at the loading's own flows, or at its queues. The dual is taken there.
        reloaded: for a smooth route model, the flows that those costs lead to.
        queues: under hard capacities, each link's delay.
        sums: the total cost and Σ trips × skim, if the method has them already.
        fields: more fields of the point.
    """
    problem, (flows, demand) = travellers.problem, loading
    total, paid = sums or (problem.total_cost(flows, costs), problem.paid(demand, skims))
    excess: Any = total + route_entropy - paid
    residual: Any = 0.0
    if travellers.fixed is None:
        moved = (demand - travellers.demand(skims)).abs_().sum((-3, -2, -1))
        moved, trips = problem.origins.sum(torch.stack([moved, demand.sum((-3, -2, -1))]))
        residual = moved / trips.clamp(min=TINY)
        for function, own in zip(travellers.functions, problem.split(demand), strict=True):
            excess = excess + function.excess(own)
    if reloaded is not None:
        moved = (flows - reloaded).abs().sum((-2, -1))
        residual = (moved / flows.sum((-2, -1)).clamp(min=TINY)).clamp(min=residual)
    if queues is not None:
        network = problem.network
        excess = excess + spent(
            queues, (network.capacity - network.background - flows.sum(-2)).abs()
        )
        # At a system optimum the multipliers are tolls, and nobody queues.
        fields["times"] = None if problem.system_optimum else network.free_flow_time + queues
    fields.setdefault("passes", travellers.passes)
    zeros = torch.zeros_like(excess)
    numbers = torch.stack([x + zeros for x in (excess, total, residual)]).view(3, -1).tolist()
    fields["gap"] = np.array([*map(relative_gap, *numbers)])
    fields |= {"residual": np.array(numbers[2]), "route_entropy": route_entropy + zeros}
    return Point(flows=flows, demand=demand, skims=skims, **fields)


def relative_gap(excess: float, total_cost: float, residual: float = 0.0) -> float:
    """The excess over the total cost. Rounding can take it below 0.

    With no cost to divide by, only the residual tells an excess from rounding.
    """
    if not math.isfinite(excess + total_cost):
        return math.nan
    if total_cost > 0:
        return max(excess, 0.0) / total_cost
    return math.inf if residual > ROUNDING else 0.0
