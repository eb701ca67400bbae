"""Skims and loading on one network, by the engine that suits the tensors."""

import functools
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..errors import require_choice
from ..kernels.stars import grouped, reached
from ..network import Network
from ..network.expanded import delayed, expanded_network, fitted, joined, turn_costs, with_bans
from ..network.graph import Graph
from ..numerics.inputs import Input, shape_of
from ..numerics.origins import Origins
from .derivatives import differentiable_skims
from .route_models import BestRoutes, RouteModel
from .routes import AllowedRoutes, Routes

ENGINES = ("auto", "scatter")


class Router:
    """One class's routes, for link costs on any device. A cost of ∞ closes a link.

    On a network with turns only :meth:`skim` takes the network's own links, and adds the penalties.
    The rest needs the expanded network.

    Args:
        origins: the rows of the matrices that it takes and gives. By default, all.
        fixed_cost: the class's costs besides time, where they are not the network's own.

    Attributes:
        passes: how many times it has found routes.
    """

    def __init__(
        self,
        network: Network,
        model: RouteModel,
        engine: str = "auto",
        origins: Origins | None = None,
        fixed_cost: Tensor | None = None,
    ) -> None:
        require_choice("engine", engine, ENGINES)
        self.model, self.engine, self.passes = model, engine, 0
        self.origins = origins or Origins(network.num_zones)
        self._penalties, most = None, model.max_links
        if network.turn_links is not None:
            network = fitted(network, model.counts_links)
            if model.route_set == "efficient":
                own = network.fixed_cost if fixed_cost is None else fixed_cost
                fixed_cost = with_bans(network, own)
            self._penalties, network = turn_costs(network), expanded_network(network)
        # In a batch of networks, each has efficient routes of its own.
        self.free_flow = None
        if model.route_set == "efficient":
            self.free_flow = free_flow_costs(network, fixed_cost)
        if network._expanded is not None and model.counts_links:
            turns = network._expanded[0]
            assert turns.uniform
            most = None if most is None else 2 * most + 1
            self.free_flow = None if self.free_flow is None else delayed(turns, self.free_flow)
        self.allowed = AllowedRoutes(network, self.origins, self.free_flow, most)
        if self.free_flow is not None:
            self.allowed = self._allowed(self.free_flow.shape[:-1])

    def skim(self, costs: Tensor) -> Tensor:
        """``[..., links]`` to ``[..., origins, zones]``, twice differentiable, also in γ̃."""
        if self._penalties is not None:
            shape_of([Input("costs", costs, 1), Input("turn_penalty", self._penalties, 1)])
            costs = joined(costs, self._penalties.to(costs))
        costs, gamma = self.origins.shared(costs), self.origins.shared(self._gamma(costs))
        costs, gamma, allowed = self._aligned(costs, gamma)
        return differentiable_skims(functools.partial(self._find, allowed), costs, gamma)

    def at(self, costs: Tensor, gamma: Tensor | None = None) -> Routes:
        """The routes at these costs, and perhaps another γ̃, for several questions about them."""
        assert self._penalties is None
        gamma = self._gamma(costs) if gamma is None else gamma
        costs, gamma, allowed = self._aligned(costs.detach(), gamma.detach())
        return self._find(allowed, costs, gamma)

    def reachable(self, closed: Tensor) -> Tensor:
        """The pairs with an allowed route past the ``closed`` links, ``[..., origins, zones]``."""
        assert self._penalties is None
        graph, allowed, compiled = self.allowed.network._graph, self.allowed, self._compiled(closed)
        batch, shape = closed.shape[:-1], (len(self.origins.rows), graph.num_zones)
        if allowed.max_links is None:  # any pair with a route has an efficient one
            allowed = AllowedRoutes(allowed.network, self.origins, None, None)
        else:
            closed, _, allowed = self._aligned(closed, closed.new_zeros(()))
            batch = closed.shape[:-1]

        def search(closed: Tensor) -> Tensor:
            if compiled and allowed.unlimited and _joined(graph, closed):
                return closed.new_ones(shape)
            costs = torch.where(closed, torch.inf, 0.0).double()
            gamma = costs.new_zeros(costs.shape[:-1])
            return BestRoutes().find(allowed, costs, gamma, compiled).skims < torch.inf

        if closed.any() or not allowed.unlimited:
            return search(closed).expand(batch + shape)
        key = ("reachable", closed.device, self.origins)
        found = graph.derived(key, lambda _: search(closed.new_zeros(graph.num_links)))
        return found.expand(batch + shape)

    def _aligned(self, costs: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor, AllowedRoutes]:
        """The costs, γ̃ and the allowed routes, all for the same batch."""
        own = () if self.free_flow is None else self.free_flow.shape[:-1]
        batch = np.broadcast_shapes(costs.shape[:-1], gamma.shape, own)
        if batch:
            costs, gamma = costs.expand(*batch, -1), gamma.expand(batch)
        repeats = batch[len(batch) - len(own) :] == own
        return costs, gamma, self.allowed if repeats else self._allowed(batch)

    def _allowed(self, batch: tuple[int, ...]) -> AllowedRoutes:
        assert self.free_flow is not None
        rows = self.free_flow.expand(*batch, -1)[None].flatten(0, -2)
        return replace(self.allowed, free_flow=rows, known={})

    def _gamma(self, costs: Tensor) -> Tensor:
        gamma = self.model.route_gamma
        return gamma.to(costs) if isinstance(gamma, Tensor) else costs.new_full((), gamma)

    def _compiled(self, costs: Tensor) -> bool:
        return self.engine == "auto" and costs.is_cpu

    def _find(self, allowed: AllowedRoutes, costs: Tensor, gamma: Tensor) -> Routes:
        self.passes += 1
        return self.model.find(allowed, costs, gamma, self._compiled(costs))


def free_flow_costs(network: Network, fixed_cost: Tensor | None = None) -> Tensor:
    """What each link costs before anything is assigned to it."""
    time = network.delay.time(network, network.background)
    return (time + (network.fixed_cost if fixed_cost is None else fixed_cost)).detach()


def _joined(graph: Graph, closed: Tensor) -> bool:
    """Whether the busiest crossing has a route from every zone, and one to every zone.

    On most road networks it has, and then it takes no skim to show that every pair has a route.
    Of a batch, only the links that are open in every sample count.
    """
    usable, nodes = ~closed.numpy().any(tuple(range(closed.dim() - 1))), graph.num_nodes
    tail, head = (ends.numpy()[usable].astype(np.uint32) for ends in (graph.tail, graph.head))
    leaving, entering = grouped(tail, head, nodes), grouped(head, tail, nodes)
    hub = int(np.minimum(np.diff(leaving.first), np.diff(entering.first)).argmax())
    before, after = reached(entering, hub), reached(leaving, hub)
    return bool(before[graph.origins.numpy()].all() and after[graph.destinations.numpy()].all())
