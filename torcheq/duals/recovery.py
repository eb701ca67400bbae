"""Primal recovery: from link times and a mean of loadings, to trips and flows that are feasible.

With best routes, the loading at the dual's times is all or nothing, and only a mean of many such
loadings nears the equilibrium. The mean's trips miss the demand model's totals until its
multipliers converge. So they are projected onto the totals. The largest multiple of the mean that
fits within the projected trips keeps its flows, and the rest take the best routes at these times.
"""

import torch
from torch import Tensor

from ..problem import Loading, Problem
from ..routing.routes import Routes
from ..travellers import Travellers

FEWEST_TRIPS = 1e-100  # a pair with fewer does not limit the multiple that is kept


def recover(travellers: Travellers, times: Tensor, mean: Loading | None) -> tuple[Loading, Tensor]:
    """A feasible loading and its route entropy. Without a mean, it is the loading at ``times``.

    The mean's trips are projected onto the demand model's constraints, in the geometry of Ω. For
    the gravity model that scales their rows and columns.
    """
    problem = travellers.problem
    costs = times[:, None] + problem.fixed_costs
    routes = travellers.routes(costs)
    if mean is None:
        loading, skims = travellers.loading(routes)
        return loading, problem.route_entropy(loading, costs, skims)
    demand = travellers.projected(mean.demand) if travellers.fixed is None else travellers.fixed
    return rerouted(travellers, mean, demand, routes), costs.new_zeros(len(costs))


def rerouted(travellers: Travellers, old: Loading, demand: Tensor, routes: list[Routes]) -> Loading:
    """``demand``, of which as much as can be keeps the old flows, and the rest takes ``routes``.

    Link flows do not tell one pair's trips from another's, so all are scaled alike.
    """
    problem = travellers.problem
    before = problem.on_road(old.demand)
    after = problem.on_road(demand)
    ratios = torch.where(before > FEWEST_TRIPS, after / before, torch.inf)
    kept = problem.origins.min(ratios.amin((-2, -1))).nan_to_num(posinf=0.0)[..., None]
    rest = (after - kept[..., None] * before).clamp(min=0)
    return Loading(kept * old.flows + travellers.load(routes, rest), demand)


def conserved(problem: Problem, loading: Loading, tolerance: float) -> Tensor:
    """Whether each class's flows add up at every node, and pass no closed link or node.

    The answer is ``[samples, classes]``.
    """
    network, origins, flows = problem.network, problem.origins, loading.flows
    trips = problem.on_road(loading.demand).masked_fill(origins.diagonal(flows.device), 0.0)
    at_nodes = flows.new_zeros(*flows.shape[:-1], network.num_nodes).index_add
    leaving = at_nodes(-1, network.tail, flows)
    entering = at_nodes(-1, network.head, flows)
    starting = at_nodes(-1, network.zone_nodes, origins.gather(trips.sum(-1)))
    ending = at_nodes(-1, network.zone_nodes, origins.sum(trips.sum(-2)))

    passing = leaving - starting
    slack = tolerance * (leaving + entering)
    holds = (entering - ending - passing).abs() <= slack
    holds &= passing.where(~network.closed, -passing.abs()) >= -slack
    return holds.all(-1) & ((flows == 0) | problem.fixed_costs.isfinite()).all(-1)
