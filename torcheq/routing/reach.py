"""Which zones can be reached from which."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..graph import Graph
from ..kernels.stars import grouped, reached
from ..problem import Problem, Travellers
from .router import Router

if TYPE_CHECKING:
    from ..solvers.loop import Settings


def reachable(problem: Problem, settings: Settings, travellers: Travellers) -> Tensor:
    """A mask ``[origins, zones]`` of the pairs between which a class has a route."""
    network, closed = problem.network, travellers.fixed_cost.isinf()
    if problem.route_gamma is not None and problem.max_links is not None:
        return Router.of(problem, settings, travellers).reachable()

    def search(_: object = None) -> Tensor:
        if closed.is_cpu and settings.engine == "auto" and _joined(network._graph, closed):
            return closed.new_ones(len(problem.origins.rows), network.num_zones)
        costs = torch.zeros_like(travellers.fixed_cost).masked_fill(closed, torch.inf)
        router = Router(network, engine=settings.engine, origins=problem.shard)
        return router.at(costs).skims < torch.inf

    if closed.any():
        return search()
    return network._graph.derived(("reachable", closed.device, problem.shard), search)


def _joined(graph: Graph, closed: Tensor) -> bool:
    """Whether the busiest crossing has a route from every zone, and one to every zone.

    On most road networks it has, and then it takes no skim to show that every pair has a route.
    """
    usable, nodes = ~closed.numpy(), graph.num_nodes
    tail, head = (ends.numpy()[usable].astype(np.uint32) for ends in (graph.tail, graph.head))
    leaving, entering = grouped(tail, head, nodes), grouped(head, tail, nodes)
    hub = int(np.minimum(np.diff(leaving.first), np.diff(entering.first)).argmax())
    before, after = reached(entering, hub), reached(leaving, hub)
    return bool(before[graph.origins.numpy()].all() and after[graph.destinations.numpy()].all())
