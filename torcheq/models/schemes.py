"""A solution on one network, as a start on another that has other links, nodes or zones."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..kernels.jit import Flags, Ints
from ..network import Network
from ..network.expanded import roads_of
from ..network.graph import Graph
from ..network.matching import inverse, match_links, match_zones
from ..problem import Loading, Problem
from ..routing.compiled.route_transfer import transferred
from ..routing.tensor.route_table import host_routes
from ..solvers.loop import Point


class Scheme:
    """A problem's network, as a change to a base.

    Attributes:
        links, zones: the place in the base of each of the problem's, or −1 if it was added.
    """

    def __init__(self, base: Network, problem: Problem) -> None:
        network, self.origins = problem.network, problem.origins
        self.sharded = problem.origins.ranks > 1
        self.base, self.graph = base._graph, network._graph
        self.unchanged = self.graph.matches(self.base) and not _reordered(base, network)
        if self.unchanged:
            return
        self.zones, roads = match_zones(base, network), (roads_of(base), roads_of(network))
        shared = _shared_links(*roads, self.zones)
        if self.sharded and not np.array_equal(self.zones, np.arange(base.num_zones)):
            raise InputError("With shard=True, start must have the same zones in the same order.")
        self.links = shared
        if network.num_links > len(shared):
            self.links = np.append(shared, match_links(base, network, "id").in_base[len(shared) :])
        # A route finds its turn links again from the links that they join.
        self._roads = inverse(shared, base.num_links)

    def carried(self, old: Point) -> Point:
        """The point on the problem's network. Its flows carry its trips, unless it has none."""
        rows = len(self.origins.rows) if self.sharded else self.base.num_zones
        if old.demand.shape[-2] != rows:
            raise InputError(
                "start holds the rows of other origins. Shard both solves, or neither."
            )
        if self.unchanged:
            return old
        exact = old.state if isinstance(old.state, Loading) else Loading(old.flows, old.demand)
        flows, demand = _placed(exact.flows, self.links, -1, 0.0), self._pairs(exact.demand, 0.0)
        if (routes := host_routes(old.state)) is not None:
            routes = transferred(routes, self.graph, self._roads, self.zones)
        if routes is not None and not self.sharded:
            served = routes.along(torch.ones(flows.shape, dtype=torch.float64, device="cpu")) > 0
            served |= self.origins.diagonal(served.device)
            demand = demand.to("cpu", torch.float64, copy=True)
            flows = routes.load(demand[: len(flows)].mul_(served))
        elif not self._keeps((exact.flows > 0).any(0).numpy(force=True)):
            # Flows that add up at every node may yet be no one's routes, as when a bridge is gone.
            demand = torch.zeros_like(demand)
        times = None if old.times is None else _placed(old.times, self.links, -1, 0.0)
        skims = self._pairs(old.skims, torch.nan)
        return replace(old, flows=flows, demand=demand, skims=skims, times=times, state=routes)

    def _pairs(self, matrices: Tensor, absent: float) -> Tensor:
        if self.sharded:
            return matrices
        return _placed(_placed(matrices, self.zones, -1, absent), self.zones, -2, absent)

    def _keeps(self, used: Flags) -> bool:
        """Whether every route along the base's ``used`` links still connects its zones."""
        links = inverse(self.links, len(used))[used]
        zones = inverse(self.zones, self.base.num_zones)
        if (links < 0).any() or (zones < 0).any():
            return False

        def nodes(graph: Graph, links: Ints | Flags, zones: Ints | slice) -> Ints:
            ends = {"tail": links, "head": links, "origins": zones, "destinations": zones}
            return np.concatenate([getattr(graph, k).numpy()[at] for k, at in ends.items()])

        old, new = nodes(self.base, used, slice(None)), nodes(self.graph, links, zones)
        image = np.empty(self.base.num_nodes, np.int64)
        image[old] = new
        return np.array_equal(image[old], new)


def _shared_links(base: Network, network: Network, zones: Ints) -> Ints:
    """Each link's place in the base, or −1. A base that is some other network is refused."""
    if ((places := match_links(base, network).in_base) < 0).all():
        places = match_links(base, network, "nodes").in_base
    shared, links = int((places >= 0).sum()), max(base.num_links, network.num_links)
    same_zones = base.num_zones == network.num_zones and (zones >= 0).all()
    if not shared or (not same_zones and 2 * shared <= links):
        raise InputError(
            f"start was solved on another graph: the two share {shared:,} of {links:,} links"
            f"{'' if same_zones else ', and their zones differ'}. Links are matched by their ids "
            "and end nodes."
        )
    return places


def _reordered(base: Network, network: Network) -> bool:
    """Whether the same ids are in another order, which a graph hides if links are parallel."""
    pairs = ((base.link_ids, network.link_ids), (base.zone_ids, network.zone_ids))
    return any(old != new and {*old} == {*new} for old, new in pairs)


def _placed(values: Tensor, places: Ints, dim: int, absent: float) -> Tensor:
    """The values at these places along a dimension, and ``absent`` at −1."""
    index = torch.tensor(places.tolist(), device=values.device)
    missing = (index < 0).view(-1, *[1] * (-1 - dim))
    return values.index_select(dim, index.clamp(min=0)).masked_fill(missing, absent)
