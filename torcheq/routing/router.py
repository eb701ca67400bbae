"""Skims and loading on one network, by the engine that suits the tensors."""

import functools
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..errors import require_choice
from ..kernels.paths.stars import grouped, reached
from ..network import Network
from ..network.graph import Graph
from ..origins import Origins
from .derivatives import differentiable_skims
from .models import BestRoutes, RouteModel
from .routes import AllowedRoutes, Routes
from .samples import EachSample

ENGINES = ("auto", "scatter")


class Router:
    """One class's routes, for link costs on any device. A cost of ∞ closes a link.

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
        free_flow = free_flow_costs(network, fixed_cost) if model.route_set == "efficient" else None
        self.allowed = AllowedRoutes(network, self.origins, free_flow, model.max_links)

    def skim(self, costs: Tensor) -> Tensor:
        """``[..., links]`` to ``[..., origins, zones]``, twice differentiable, also in γ̃."""
        costs, gamma = self.origins.shared(costs), self.origins.shared(self._gamma(costs))
        if (free_flow := self.allowed.free_flow) is None or free_flow.dim() == 1:
            return differentiable_skims(self._find, costs, gamma)
        # In a batch of networks, each has efficient routes of its own.
        costs, gamma, free_flow = torch.broadcast_tensors(costs, gamma[..., None], free_flow)
        skims = []
        for at in np.ndindex(costs.shape[:-1]):
            allowed = replace(self.allowed, free_flow=free_flow[at], known={})
            find = functools.partial(self._find, allowed=allowed)
            skims.append(differentiable_skims(find, costs[at], gamma[at][0]))
        return torch.stack(skims).unflatten(0, costs.shape[:-1])

    def at(self, costs: Tensor, gamma: Tensor | None = None) -> Routes:
        """The routes at these costs, and perhaps another γ̃, for several questions about them."""
        gamma = self._gamma(costs) if gamma is None else gamma
        costs, gamma, free_flow = costs.detach(), gamma.detach(), self.allowed.free_flow
        if costs.dim() == 1:
            return self._find(costs, gamma)
        self.passes += 1
        gamma, samples = gamma.expand(costs.shape[:-1]), []
        for at in np.ndindex(costs.shape[:-1]):
            find = self.model.find
            samples.append(
                find(self._allowed(at, free_flow), costs[at], gamma[at], self._compiled(costs))
            )
        return EachSample(costs, samples)

    def _allowed(self, at: tuple[int, ...], free_flow: Tensor | None) -> AllowedRoutes:
        if free_flow is None or free_flow.dim() == 1:
            return self.allowed
        return replace(
            self.allowed, free_flow=free_flow[at], known=self.allowed.known.setdefault(at, {})
        )

    def reachable(self, closed: Tensor) -> Tensor:
        """The pairs with an allowed route past the ``closed`` links, ``[..., origins, zones]``."""
        if closed.dim() > 1:
            samples = [
                self._reachable(closed[at], self._allowed(at, self.allowed.free_flow))
                for at in np.ndindex(closed.shape[:-1])
            ]
            return torch.stack(samples).unflatten(0, closed.shape[:-1])
        return self._reachable(closed, self.allowed)

    def _reachable(self, closed: Tensor, allowed: AllowedRoutes) -> Tensor:
        graph, compiled = allowed.network._graph, self._compiled(closed)
        if allowed.max_links is None:  # any pair with a route has an efficient one
            allowed = AllowedRoutes(allowed.network, self.origins, None, None)

        def search(_: object = None) -> Tensor:
            if compiled and allowed.unlimited and _joined(graph, closed):
                return closed.new_ones(len(self.origins.rows), graph.num_zones)
            costs = torch.where(closed, torch.inf, 0.0).double()
            return (
                BestRoutes().find(allowed, costs, costs.new_zeros(()), compiled).skims < torch.inf
            )

        if closed.any() or not allowed.unlimited:
            return search()
        return graph.derived(("reachable", closed.device, self.origins), search)

    def _gamma(self, costs: Tensor) -> Tensor:
        gamma = self.model.route_gamma
        return gamma.to(costs) if isinstance(gamma, Tensor) else costs.new_full((), gamma)

    def _compiled(self, costs: Tensor) -> bool:
        return self.engine == "auto" and costs.is_cpu

    def _find(self, costs: Tensor, gamma: Tensor, allowed: AllowedRoutes | None = None) -> Routes:
        self.passes += 1
        return self.model.find(allowed or self.allowed, costs, gamma, self._compiled(costs))


def free_flow_costs(network: Network, fixed_cost: Tensor | None = None) -> Tensor:
    """What each link costs before anything is assigned to it."""
    time = network.delay.time(network, network.background)
    return (time + (network.fixed_cost if fixed_cost is None else fixed_cost)).detach()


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
