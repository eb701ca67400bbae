"""The link flows that Newton's method begins with."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...travellers import Travellers, skims_of
from ..first_trips import first_trips
from ..loop import Point

EXCESS = 3.0  # times the capped trips, that the first flows may call for
MOST_LOADINGS = 30


def first_flows(travellers: Travellers, empty: Tensor, starts: Sequence[Point | None]) -> Tensor:
    """Each start's flows. Without one the roads are empty, unless that calls for too many trips."""
    problem, cold = travellers.problem, empty
    if any(model.optional for model in problem.models) and not all(starts):
        cold = _congested(travellers, empty)
    elif any(starts):
        # Costs only rise from free flow, so this is where walks that diverge are refused.
        travellers.skims(problem.costs(empty[..., None, :]))
    rows = zip(starts, cold.view(len(starts), -1), strict=True)
    flows = [row if x is None else x.flows.sum(0).to(row) for x, row in rows]
    return torch.stack(flows).view(empty.shape)


def _congested(travellers: Travellers, flows: Tensor) -> Tensor:
    """Add loadings of the capped trips until few more are wanted.

    Elastic trips grow exponentially as costs fall, and would overflow. From here Z bounds them.
    """
    problem, most = travellers.problem, None
    for _ in range(MOST_LOADINGS):
        skims = skims_of(routes := travellers.routes(problem.costs(flows[..., None, :])))
        trips = travellers.demand(skims), first_trips(travellers, skims, [])
        wanted, capped = (problem.origins.sum(x.sum((-3, -2, -1))) for x in trips)
        most = EXCESS * capped if most is None else most
        if not (many := wanted > most).any():
            break
        flows = flows + travellers.load(routes, trips[1]).sum(-2) * many[..., None]
    return flows
