"""Primal recovery: from link times and a mean of loadings, to trips and flows that are feasible."""

import torch
from torch import Tensor

from ..problem import Loading, Problem
from ..routing.routes import Routes
from ..travellers import Travellers


def recover(travellers: Travellers, times: Tensor, mean: Loading | None) -> tuple[Loading, Tensor]:
    """A feasible loading and its route entropy. Without a mean, it is the loading at ``times``.

    The mean's trips are projected onto the demand model's constraints, in the geometry of Ω. For
    the gravity model that scales their rows and columns.
    """
    problem = travellers.problem
    routes = travellers.routes(costs := times.unsqueeze(-2) + problem.fixed_costs)
    if mean is None:
        loading, skims = travellers.loading(routes)
        return loading, problem.route_entropy(loading, costs, skims)
    demand = travellers.projected(mean.demand) if travellers.fixed is None else travellers.fixed
    return rerouted(travellers, mean, demand, routes), costs.new_zeros(problem.batch)


def rerouted(travellers: Travellers, old: Loading, demand: Tensor, routes: list[Routes]) -> Loading:
    """``demand``, of which as much as can be keeps the old flows, and the rest takes ``routes``.

    Link flows do not tell one pair's trips from another's, so all are scaled alike.
    """
    problem = travellers.problem
    before, after = problem.on_road(old.demand), problem.on_road(demand)
    ratios = torch.where(before > 1e-100, after / before, torch.inf)
    kept = problem.origins.min(ratios.amin((-2, -1))).nan_to_num(posinf=0.0)[..., None]
    rest = (after - kept[..., None] * before).clamp(min=0)
    return Loading(kept * old.flows + travellers.load(routes, rest), demand)


def conserved(problem: Problem, loading: Loading, tolerance: float) -> Tensor:
    """Whether each class's flows add up at every node, and pass no closed link or node."""
    network, origins, flows = problem.network, problem.origins, loading.flows
    trips = problem.on_road(loading.demand).masked_fill(origins.diagonal(flows.device), 0.0)
    ends = origins.gather(trips.sum(-1)), origins.sum(trips.sum(-2))
    zeros = flows.new_zeros(*flows.shape[:-1], network.num_nodes)
    leaving, entering = (zeros.index_add(-1, x, flows) for x in (network.tail, network.head))
    starting, ending = (zeros.index_add(-1, network.zone_nodes, x) for x in ends)
    passing, slack = leaving - starting, tolerance * (leaving + entering)
    holds = (entering - ending - passing).abs() <= slack
    holds &= passing.where(~network.closed, -passing.abs()) >= -slack
    return holds.all(-1) & ((flows == 0) | problem.fixed_costs.isfinite()).all(-1)
