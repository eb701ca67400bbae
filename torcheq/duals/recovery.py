"""Primal recovery: from link times and a mean of loadings, to trips and flows that are feasible."""

import torch
from torch import Tensor

from ..linalg import stacked
from ..problem import Loading, Problem
from ..routing.routes import Routes
from ..travellers import Travellers


def recover(travellers: Travellers, times: Tensor, mean: Loading | None) -> tuple[Loading, Tensor]:
    """A feasible loading and its route entropy. Without a mean, it is the loading at ``times``.

    The mean's trips are projected onto the demand model's constraints, in the geometry of Ω. For
    the gravity model that scales their rows and columns.
    """
    problem = travellers.problem
    routes = travellers.routes(costs := times + problem.fixed_costs)
    if mean is None:
        loading, skims = travellers.loading(routes)
        return loading, problem.route_entropy(loading, costs, skims)
    demand = travellers.demand(-stacked(problem.by_class("gradient", mean.demand)))
    return rerouted(travellers, mean, demand, routes), costs.new_zeros(())


def rerouted(travellers: Travellers, old: Loading, demand: Tensor, routes: list[Routes]) -> Loading:
    """``demand``, of which as much as can be keeps the old flows, and the rest takes ``routes``.

    Link flows do not tell one pair's trips from another's, so all are scaled alike.
    """
    ratios = torch.where(old.demand > 1e-100, demand / old.demand, torch.inf)
    kept = travellers.problem.origins.min(ratios.amin((1, 2))).nan_to_num(posinf=0.0)[:, None]
    rest = (demand - kept[..., None] * old.demand).clamp(min=0)
    return Loading(kept * old.flows + travellers.load(routes, rest), demand)


def conserved(problem: Problem, loading: Loading, tolerance: float) -> Tensor:
    """Whether each class's flows add up at every node, and pass no closed link or node."""
    network, origins, flows = problem.network, problem.origins, loading.flows
    trips = loading.demand.masked_fill(origins.diagonal(flows.device), 0.0)
    ends = origins.gather(trips.sum(2)), origins.sum(trips.sum(1))
    zeros = flows.new_zeros(len(flows), network.num_nodes)
    leaving, entering = (zeros.index_add(1, x, flows) for x in (network.tail, network.head))
    starting, ending = (zeros.index_add(1, network.zone_nodes, x) for x in ends)
    passing, slack = leaving - starting, tolerance * (leaving + entering)
    holds = (entering - ending - passing).abs() <= slack
    holds &= passing.where(~network.closed, -passing.abs()) >= -slack
    return holds.all(1) & ((flows == 0) | problem.fixed_costs.isfinite()).all(1)
