"""One class's routes on one network, at any link costs.

A router works out once what does not depend on the costs: the expansion of the turns, and the set
of allowed routes. At each set of costs it lines up their batch with that of γ̃ and of the route
set, picks the engine that suits the tensors, and asks the route model.
"""

import functools
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..errors import require_choice
from ..kernels.stars import grouped, reached
from ..network import Network
from ..network.expanded import (
    delayed,
    expanded_network,
    fitted,
    for_any_penalties,
    joined,
    on_turn_links,
    turn_costs,
    with_bans,
)
from ..network.graph import Graph
from ..numerics.autodiff import Numbered
from ..numerics.inputs import Input, shape_of
from ..numerics.origins import Origins
from .derivatives import differentiable_skims
from .route_models import BestRoutes, RouteModel
from .route_sets import free_flow_costs
from .routes import AllowedRoutes, Routes
from .tensor.engine import Schedule, without_reads

ENGINES = ("auto", "scatter")


class Router(Numbered):
    """One class's routes, for link costs on any device. A cost of ∞ closes a link.

    On a network with turns only :meth:`skim` takes the network's own links, and adds the penalties.
    The rest needs the expanded network.

    Args:
        origins: the rows of the matrices that it takes and gives. By default, all.
        fixed_cost: the class's costs besides time, where they are not the network's own.
        held_costs: those of a held set of efficient routes, as ``route_sets`` gives them.
        schedule: with one, :meth:`skim` finds logit routes by the scatter engine without reads.

    Attributes:
        free_flow: the costs that fix the efficient routes, ``[..., links]``, or None. In a batch of
            networks each has efficient routes of its own.
        passes: how many times it has found routes.
    """

    def __init__(
        self,
        network: Network,
        model: RouteModel,
        engine: str = "auto",
        origins: Origins | None = None,
        fixed_cost: Tensor | None = None,
        held_costs: Tensor | None = None,
        schedule: Schedule | None = None,
    ) -> None:
        require_choice("engine", engine, ENGINES)
        self.model = model
        self.engine = engine
        self.origins = origins or Origins(network.num_zones)
        self.schedule = schedule
        self.passes = 0
        efficient = model.route_set == "efficient"

        self._penalties = None
        if network.turn_links is not None:
            network = (for_any_penalties if schedule else fitted)(network, model.counts_links)
            if efficient:
                road_costs = network.fixed_cost if fixed_cost is None else fixed_cost
                fixed_cost = with_bans(network, road_costs)
            self._penalties = turn_costs(network)
            network = expanded_network(network)

        max_links = model.max_links
        if max_links is not None and network._expanded is not None:
            max_links = 2 * max_links + 1  # a turn link comes before each link, and after the last
        self.free_flow = _fixing_costs(network, fixed_cost, held_costs) if efficient else None
        self.allowed = AllowedRoutes(network, self.origins, self.free_flow, max_links)
        if self.free_flow is not None:
            self.allowed = self._allowed(self.free_flow.shape[:-1])

    def skim(self, costs: Tensor) -> Tensor:
        """``[..., links]`` to ``[..., origins, zones]``, twice differentiable, also in γ̃."""
        if self._penalties is not None:
            shape_of([Input("costs", costs, 1), Input("turn_penalty", self._penalties, 1)])
            costs = joined(costs, self._penalties.to(costs))
        gamma = self._gamma(costs)
        costs, gamma = self.origins.shared(costs), self.origins.shared(gamma)
        costs, gamma, allowed = self._aligned(costs, gamma)
        return differentiable_skims(functools.partial(self._scheduled, allowed), costs, gamma)

    def at(self, costs: Tensor, gamma: Tensor | None = None) -> Routes:
        """The routes at these costs, and perhaps another γ̃, for several questions about them."""
        assert self._penalties is None
        gamma = self._gamma(costs) if gamma is None else gamma
        costs, gamma, allowed = self._aligned(costs.detach(), gamma.detach())
        return self._find(allowed, costs, gamma)

    def as_scheduled(self, costs: Tensor, gamma: Tensor) -> Routes:
        """The routes of :meth:`skim`, for those who attach the derivatives themselves."""
        assert self._penalties is None
        costs, gamma, allowed = self._aligned(costs.detach(), gamma.detach())
        return self._scheduled(allowed, costs, gamma)

    def reachable(self, closed: Tensor) -> Tensor:
        """The pairs with an allowed route past the ``closed`` links, ``[..., origins, zones]``."""
        assert self._penalties is None
        allowed = self.allowed
        graph = allowed.network._graph
        compiled = self._compiled(closed)
        if allowed.max_links is not None:
            closed, _, allowed = self._aligned(closed, closed.new_zeros(()))
        elif self.free_flow is not None:
            # A pair that has a route over the links that the set knows has an efficient one.
            closed = closed | self.free_flow.isinf()
            allowed = AllowedRoutes(allowed.network, self.origins, None, None)
        pairs = self.origins.shape

        def search(closed: Tensor) -> Tensor:
            if compiled and allowed.unlimited and _has_hub(graph, closed):
                return closed.new_ones(pairs)
            costs = torch.where(closed, torch.inf, 0.0).double()
            gamma = costs.new_zeros(costs.shape[:-1])
            return BestRoutes().find(allowed, costs, gamma, compiled).skims < torch.inf

        if closed.any() or not allowed.unlimited or self.origins.pairs.listed:
            found = search(closed)
        else:  # the graph alone decides, so the answer is kept with it
            key = ("reachable", closed.device, self.origins)
            found = graph.derived(key, lambda _: search(closed.new_zeros(graph.num_links)))
        return found.expand(closed.shape[:-1] + pairs)

    def _aligned(self, costs: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor, AllowedRoutes]:
        """The costs, γ̃ and the allowed routes, all for the same batch."""
        sets = () if self.free_flow is None else self.free_flow.shape[:-1]
        batch = np.broadcast_shapes(costs.shape[:-1], gamma.shape, sets)
        if batch:
            costs, gamma = costs.expand(*batch, -1), gamma.expand(batch)
        # Samples take the sets in turn, which is right if the sets' dimensions are the last.
        in_turn = batch[len(batch) - len(sets) :] == sets
        return costs, gamma, self.allowed if in_turn else self._allowed(batch)

    def _allowed(self, batch: tuple[int, ...]) -> AllowedRoutes:
        """The efficient routes, with a row of costs for each sample of a batch."""
        assert self.free_flow is not None
        rows = self.free_flow.expand(*batch, -1)[None].flatten(0, -2)
        return replace(self.allowed, free_flow=rows, cache={})

    def _gamma(self, costs: Tensor) -> Tensor:
        gamma = self.model.route_gamma
        return gamma.to(costs) if isinstance(gamma, Tensor) else costs.new_full((), gamma)

    def _compiled(self, costs: Tensor) -> bool:
        return self.engine == "auto" and costs.is_cpu

    def _scheduled(self, allowed: AllowedRoutes, costs: Tensor, gamma: Tensor) -> Routes:
        routes = without_reads(allowed, costs, gamma, self.schedule) if self.schedule else None
        if routes is None:
            return self._find(allowed, costs, gamma)
        self.passes += 1
        return routes

    def _find(self, allowed: AllowedRoutes, costs: Tensor, gamma: Tensor) -> Routes:
        self.passes += 1
        return self.model.find(allowed, costs, gamma, self._compiled(costs))


def schedule_for(
    graph: Graph, model: RouteModel, gamma: float | Tensor, device: torch.device
) -> Schedule:
    """The schedule that calls of ``skim`` share, if they have the same graph and options."""
    shape = gamma.shape if isinstance(gamma, Tensor) else None
    options = (model.route_set, model.max_links, shape, device)
    # Networks with the same graph have other efficient routes, as closures and times differ.
    return graph.derived(("schedule", *options), lambda _: Schedule(spare=2))


def _fixing_costs(network: Network, fixed_cost: Tensor | None, held: Tensor | None) -> Tensor:
    """The costs that fix the efficient routes, on a network whose turns are expanded."""
    turns = None if network._expanded is None else network._expanded[0]
    if held is None:
        costs = free_flow_costs(network, fixed_cost)
    else:
        costs = held.detach()
        if turns is not None:
            links = len(turns.roads.tail)
            costs = joined(costs[..., :links], on_turn_links(turns, costs[..., links:]))
        if fixed_cost is not None:
            costs = torch.where(fixed_cost == torch.inf, torch.inf, costs)
    if turns is None:
        return costs
    assert turns.uniform
    return delayed(turns, costs)


def _has_hub(graph: Graph, closed: Tensor) -> bool:
    """Whether the busiest crossing has a route from every zone, and one to every zone.

    On most road networks it has, and then it takes no skim to show that every pair has a route.
    Of a batch, only the links that are open in every sample count.
    """
    usable = ~closed.numpy().any(tuple(range(closed.dim() - 1)))
    tail, head = (ends.numpy()[usable].astype(np.uint32) for ends in (graph.tail, graph.head))
    leaving = grouped(tail, head, graph.num_nodes)
    entering = grouped(head, tail, graph.num_nodes)
    hub = int(np.minimum(np.diff(leaving.first), np.diff(entering.first)).argmax())
    reach_hub = reached(entering, hub)[graph.origins.numpy()]
    from_hub = reached(leaving, hub)[graph.destinations.numpy()]
    return bool(reach_hub.all() and from_hub.all())
