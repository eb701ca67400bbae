"""The store of routes on any device: the prefix trees of a whole batch, in flat tensors.

As on the host, each node of a prefix tree adds one link to the route of its parent. But a device
cannot walk a tree node by node. It sums along all routes at once by pointer jumping: in each
round, every node adds what its ancestor has, and then looks twice as far back,

    sum[node] += sum[ancestor[node]],    ancestor[node] = ancestor[ancestor[node]],

so that log₂(depth) rounds suffice. Loading is the transpose of that. The nodes and routes of all
samples lie in the same tensors, in no particular order, so the number of operations does not depend
on the number of samples. Under sharding, a store holds the routes from its own rank's origins.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels.forest import Steps, find_rows
from ..kernels.jit import Ints
from ..network.graph import Graph
from ..numerics.linalg import stacked
from .host_store import HostRoutes
from .store import NEARLY_BEST, RouteStore

if TYPE_CHECKING:
    from .router import Router


class Layout(NamedTuple):
    """What the routes of a sample run on. It has a *row* for each class and origin."""

    graph: Graph
    classes: int
    origins: range

    @property
    def places(self) -> int:
        """The rows × junctions of one sample."""
        return self.classes * len(self.origins) * self.graph.num_nodes

    @property
    def pairs(self) -> int:
        """The rows × zones of one sample."""
        return self.classes * len(self.origins) * self.graph.num_zones


class Columns(NamedTuple):
    """The tensors of a store: four over its prefix-tree nodes, and three over its routes.

    Attributes:
        parent, link: as ``PrefixTrees`` has them. Each row that has routes has one root.
        place: where a node lies, in a flattened ``[samples, classes, origins, junctions]``.
        key: the sum of the salts of the links on the way there.
        pair: a route's place in a flattened ``[samples, classes, origins, zones]``.
        end, share: its last node, and the part of its pair's trips that it carries.
    """

    parent: Tensor
    link: Tensor
    place: Tensor
    key: Tensor
    pair: Tensor
    end: Tensor
    share: Tensor


@dataclass(frozen=True, eq=False)
class DeviceRoutes(RouteStore):
    """The routes from one rank's origins. ``trees`` sums along the ``columns``' nodes."""

    layout: Layout
    samples: int
    columns: Columns
    trees: PrefixTrees

    @classmethod
    def of(cls, layout: Layout, samples: int, columns: Columns, rounds: int = 1) -> DeviceRoutes:
        """The store with these columns. ``rounds`` is a guess, as ``PrefixTrees`` takes it."""
        return cls(layout, samples, columns, PrefixTrees(columns.parent, columns.link, rounds))

    @classmethod
    def from_store(
        cls, store: RouteStore | None, layout: Layout, device: torch.device
    ) -> DeviceRoutes:
        """The routes of one sample in either store, or no routes if they do not fit ``layout``."""
        if store is not None and store.classes == layout.classes:
            if isinstance(store, HostRoutes):
                return cls.of(layout, 1, _columns_from_host(store, layout)).to(device)
            if isinstance(store, DeviceRoutes) and store.layout.origins == layout.origins:
                return replace(store.to(device), layout=layout)
        none = torch.zeros(0, dtype=torch.int64, device=device)
        return cls.of(layout, 1, Columns(none, none, none, none, none, none, none.double()))

    @classmethod
    def concatenate(cls, stores: Sequence[DeviceRoutes]) -> DeviceRoutes:
        if len(stores) == 1:
            return stores[0]
        layout = stores[0].layout
        whole = Columns(*map(torch.cat, zip(*(store.columns for store in stores), strict=True)))
        sizes = whole.link.new_tensor(
            [(len(store), len(store.columns.link), len(store.columns.end)) for store in stores]
        )
        first_sample, first_node, _ = (sizes.cumsum(0) - sizes).T
        store_of_node = torch.repeat_interleave(sizes[:, 1], output_size=len(whole.link))
        store_of_route = torch.repeat_interleave(sizes[:, 2], output_size=len(whole.end))
        columns = whole._replace(
            parent=whole.parent + take(first_node, store_of_node),
            place=whole.place + take(first_sample * layout.places, store_of_node),
            pair=whole.pair + take(first_sample * layout.pairs, store_of_route),
            end=whole.end + take(first_node, store_of_route),
        )
        rounds = max(store.trees.rounds for store in stores)
        return cls.of(layout, sum(map(len, stores)), columns, rounds)

    @cached_property
    def graph(self) -> Graph:  # type: ignore[override]
        return self.layout.graph

    @cached_property
    def classes(self) -> int:  # type: ignore[override]
        return self.layout.classes

    def __len__(self) -> int:
        return self.samples

    def __getitem__(self, samples: Sequence[int]) -> DeviceRoutes:
        if list(samples) == list(range(len(self))):
            return self
        old, layout = self.columns, self.layout
        nodes_by_sample, routes_by_sample = self._by_sample
        nodes, sample_of_node, first_node = nodes_by_sample.members(samples)
        routes, sample_of_route, _ = routes_by_sample.members(samples)
        rank = nodes_by_sample.rank
        columns = Columns(
            parent=take(rank, take(old.parent, nodes)) + take(first_node, sample_of_node),
            link=take(old.link, nodes),
            place=take(old.place, nodes) % layout.places + sample_of_node * layout.places,
            key=take(old.key, nodes),
            pair=take(old.pair, routes) % layout.pairs + sample_of_route * layout.pairs,
            end=take(rank, take(old.end, routes)) + take(first_node, sample_of_route),
            share=take(old.share, routes),
        )
        return self.of(layout, len(samples), columns, self.trees.rounds)

    def load(self, demand: Tensor, samples: Ints | None = None) -> Tensor:
        columns = self.columns
        width = self.graph.num_links + 1
        route_flows = take(demand.flatten(), columns.pair) * columns.share
        passing = self.trees.passing(columns.end, route_flows)
        flows = group_sums(passing, self._class_links, len(self) * self.classes * width)
        return flows.view(*demand.shape[:-2], width)[..., :-1]

    def along(self, values: Tensor) -> Tensor:
        weighted = self.costs(values) * self.columns.share
        weighted.masked_fill_(self.columns.share == 0, 0.0)  # an empty route may cost ∞
        means = group_sums(weighted, self.columns.pair, len(self) * self.layout.pairs)
        return means.view(*values.shape[:-1], -1, self.graph.num_zones)

    def costs(self, values: Tensor) -> Tensor:
        """The sum of the links' values along each route."""
        at_nodes = take(_with_no_link(values).flatten(), self._class_links)
        return take(self.trees.sums(at_nodes), self.columns.end)

    def with_best_routes(
        self, costs: Tensor, wanted: Tensor, routers: Sequence[Router]
    ) -> DeviceRoutes:
        best = [router.at(row) for router, row in zip(routers, costs.unbind(1), strict=True)]
        skims = stacked([routes.skims for routes in best], 1)
        entries = stacked([routes.trees() for routes in best], 1)
        return self.revised(costs, entries, skims, wanted, NEARLY_BEST)

    def revised(
        self, costs: Tensor, entries: Tensor, limit: Tensor, wanted: Tensor, keep_within: float = 0
    ) -> DeviceRoutes:
        """Add the best route for each ``wanted`` pair whose known ones cost over its ``limit``.

        A new route has no share, unless its pair has no other open route.

        Args:
            entries: the shortest-path trees at these costs, as the link that enters each junction,
                ``[samples, classes, origins, junctions]``.
            keep_within: an empty route stays if it is within this share of its pair's cheapest.
        """
        graph, old = self.graph, self.columns
        wanted = wanted.flatten()
        _, salt, destinations = GraphTensors.on(graph, costs.device)
        entries = entries.reshape(-1, graph.num_nodes)
        shortest = PrefixTrees.of_shortest_paths(graph, entries, self.trees.rounds)
        shortest_keys = shortest.sums(take(salt, shortest.link))
        on_shortest = take(shortest_keys, old.place) == old.key

        # Which routes stay, and which pairs lack one.
        cost = self.costs(costs)
        is_best = take(on_shortest, old.end)
        cheapest = group_minima(cost, old.pair, len(wanted))
        has_best = group_sums(is_best.long(), old.pair, len(wanted)) > 0
        lacking = wanted & (cheapest > limit.flatten()) & ~has_best
        is_cheap = cost <= take(cheapest, old.pair).mul_(1 + keep_within)
        kept = ((old.share > 0) | is_best | is_cheap) & take(wanted, old.pair)
        kept &= (cost < torch.inf) | ~take(lacking, old.pair)
        routes = true_places(kept)
        pairs = true_places(lacking)
        rows, zones = pairs // graph.num_zones, pairs % graph.num_zones
        ends = rows * graph.num_nodes + take(destinations, zones)

        # New routes run along known nodes for as long as there are any.
        needed = shortest.used(ends, torch.ones_like(ends))
        nodes = true_places(
            self.trees.used(old.end, kept) | (on_shortest & take(needed, old.place))
        )
        numbers = torch.arange(len(nodes), device=nodes.device)
        place = take(old.place, nodes)
        renumbered = torch.empty_like(old.link).scatter_(0, nodes, numbers)
        node_at = torch.full_like(shortest.link, -1)
        node_at.scatter_reduce_(0, place, numbers.where(take(on_shortest, nodes), -1), "amax")
        new = true_places(needed & (node_at < 0))
        node_at.scatter_(0, new, torch.arange(len(nodes), len(nodes) + len(new), device=new.device))

        pair = torch.cat([take(old.pair, routes), pairs])
        share = pad(take(old.share, routes), (0, len(pairs)))
        share += take(group_sums(share, pair, len(wanted)), pair) == 0
        old_parents = take(renumbered, take(old.parent, nodes))
        new_parents = take(node_at, take(shortest.parent, new))
        columns = Columns(
            parent=torch.cat([old_parents, new_parents]),
            link=torch.cat([take(old.link, nodes), take(shortest.link, new)]),
            place=torch.cat([place, new]),
            key=torch.cat([take(old.key, nodes), take(shortest_keys, new)]),
            pair=pair,
            end=torch.cat([take(renumbered, take(old.end, routes)), take(node_at, ends)]),
            share=share / take(group_sums(share, pair, len(wanted)), pair),
        )
        return self.of(self.layout, len(self), columns, shortest.rounds)

    def with_shares(self, share: Tensor) -> DeviceRoutes:
        """The same routes, with a new share for each."""
        return replace(self, columns=self.columns._replace(share=share))

    def without_caches(self) -> DeviceRoutes:
        """The same routes for keeping, without the tables that speed up sums along them."""
        return self.of(self.layout, len(self), self.columns, self.trees.rounds)

    def to(self, device: torch.device) -> DeviceRoutes:
        columns = Columns(*(column.to(device) for column in self.columns))
        return self.of(self.layout, len(self), columns, self.trees.rounds)

    def on_host(self) -> HostRoutes:
        downloaded = self.to(torch.device("cpu"))
        return HostRoutes.concatenate([_to_host(downloaded[[k]]) for k in range(len(self))])

    @cached_property
    def _by_sample(self) -> tuple[Groups, Groups]:
        """The nodes of each sample, and its routes."""
        nodes = Groups(self.columns.place // self.layout.places, len(self))
        routes = Groups(self.columns.pair // self.layout.pairs, len(self))
        return nodes, routes

    @cached_property
    def _class_links(self) -> Tensor:
        """The place of each node's link in a flattened ``[samples, classes, links + 1]``."""
        if len(self) * self.classes == 1:
            return self.columns.link
        block = self.columns.place // (len(self.layout.origins) * self.graph.num_nodes)
        return self.columns.link.add(block, alpha=self.graph.num_links + 1)


class Differences(NamedTuple):
    """The entries of a sparse matrix of ±1, row by row."""

    row: Tensor
    link: Tensor
    sign: Tensor


class PrefixTrees:
    """Each node adds a ``link`` to its ``parent``. A root is its own parent, and adds no link.

    "No link" has the number after the last link's.

    Args:
        rounds: how many rounds of pointer jumping are likely to be needed. Each one beyond those
            waits for the device.
    """

    def __init__(self, parent: Tensor, link: Tensor, rounds: int = 1) -> None:
        self.parent = parent
        self.link = link
        self.rounds = rounds

    @classmethod
    def of_shortest_paths(cls, graph: Graph, entries: Tensor, rounds: int) -> PrefixTrees:
        """A node for each of ``[rows, junctions]``, given the link that enters the junction."""
        places = torch.arange(entries.numel(), device=entries.device).view(entries.shape)
        link = entries.flatten()
        tails = take(GraphTensors.on(graph, link.device).tail, link).view(entries.shape)
        parent = places.where(entries == graph.num_links, tails.add_(places[:, :1]))
        return cls(parent.flatten(), link, rounds)

    @cached_property
    def ancestors(self) -> list[Tensor]:
        """Each node's ancestors 1, 2, 4, ... links back, until the next would all be roots."""
        found = [self.parent]
        while True:
            further = take(found[-1], found[-1])
            if len(found) >= self.rounds and torch.equal(take(self.parent, further), further):
                self.rounds = len(found)
                return found
            found.append(further)

    def sums(self, values: Tensor) -> Tensor:
        """The sum of the nodes' values from the root to each node. A root's value must be 0."""
        for ancestors in self.ancestors:
            values = take(values, ancestors).add_(values)
        return values

    def passing(self, ends: Tensor, amounts: Tensor) -> Tensor:
        """How much passes each node, of amounts that stop at ``ends``. Roots count it too often."""
        passing = group_sums(amounts, ends, len(self.parent))
        for ancestors in self.ancestors:
            passing = passing.scatter_add(0, ancestors, passing)
        return passing

    def used(self, ends: Tensor, counted: Tensor) -> Tensor:
        """A mask of the nodes on the way to the ``counted`` ends, with their roots."""
        passing = self.passing(ends, counted.float())
        return passing.scatter_add(0, self.parent, passing) > 0

    def differences(self, first: Tensor, second: Tensor) -> Differences:
        """The links on the way to each ``first`` node, less those on the way to its ``second``."""
        nodes = torch.stack([first, second], 1)[..., None]
        for ancestors in self.ancestors:
            nodes = torch.cat([nodes, take(ancestors, nodes)], 2)
        # Each link carries its side in its last bit. Sorted, the links that cancel are neighbours.
        # The root fills a short route up to the full width, and is marked -1.
        marked = 2 * take(self.link, nodes) + torch.arange(2, device=nodes.device)[:, None]
        marked = marked.int().masked_fill_(take(self.parent, nodes) == nodes, -1)
        marked = marked.flatten(1).sort().values
        twins = (marked >> 1).diff() == 0
        row, column = ((marked >= 0) & ~pad(twins, (1, 0)) & ~pad(twins, (0, 1))).nonzero().T
        marked = marked[row, column].long()
        return Differences(row.contiguous(), marked >> 1, 1 - 2 * (marked & 1).double())


class GraphTensors(NamedTuple):
    """A graph on a device. ``tail`` and ``salt`` have an entry 0 for "no link", after the links'.

    Attributes:
        salt: a random number for each link. Their sums tell routes apart, and keep their order.
    """

    tail: Tensor
    salt: Tensor
    destinations: Tensor

    @classmethod
    def on(cls, graph: Graph, device: torch.device) -> GraphTensors:
        def upload(graph: Graph) -> GraphTensors:
            seeded = torch.Generator().manual_seed(0)
            salt = torch.randint(-(2**56), 2**56, graph.tail.shape, generator=seeded, device="cpu")
            return cls(
                tail=_with_no_link(graph.tail).to(device),
                salt=_with_no_link(salt).to(device),
                destinations=graph.destinations.to(device),
            )

        return graph.derived(("route tensors", device), upload)


class Groups:
    """Some items, sorted by the ``group`` that each belongs to.

    Attributes:
        order: the items, group after group.
        sizes, first: how many each group has, and where in that order they begin.
        rank: each item's place within its group.
    """

    def __init__(self, group: Tensor, groups: int) -> None:
        ascending, self.order = group.sort(stable=True)
        self.sizes = group_sums(torch.ones_like(group), group, groups)
        self.first = self.sizes.cumsum(0) - self.sizes
        ranks = torch.arange(len(group), device=group.device) - take(self.first, ascending)
        self.rank = ranks.scatter(0, self.order, ranks)

    def members(self, groups: Sequence[int]) -> tuple[Tensor, Tensor, Tensor]:
        """The items of some groups, which of those each is in, and where each group's begin."""
        chosen = self.order.new_tensor(list(groups))
        sizes = take(self.sizes, chosen)
        first = sizes.cumsum(0) - sizes
        group = torch.repeat_interleave(sizes)
        places = torch.arange(len(group), device=group.device)
        places += take(take(self.first, chosen) - first, group)
        return take(self.order, places), group, first


def take(values: Tensor, index: Tensor) -> Tensor:
    """``values[index]`` for a vector, by the quickest operation."""
    if index.dim() == 1:
        return values.index_select(0, index)
    return values.index_select(0, index.flatten()).view(index.shape)


def group_sums(values: Tensor, group: Tensor, groups: int) -> Tensor:
    """The sum of each group's values."""
    return values.new_zeros(groups).scatter_add_(0, group, values)


def group_minima(values: Tensor, group: Tensor, groups: int) -> Tensor:
    """The least of each group's values, or the most that there can be if it has none."""
    most = torch.inf if values.is_floating_point() else torch.iinfo(values.dtype).max
    return values.new_full((groups,), most).scatter_reduce_(0, group, values, "amin")


def distinct(keys: Tensor) -> tuple[Tensor, Tensor]:
    """Where each distinct key first occurs, and which of those each key is."""
    found, inverse = keys.unique(return_inverse=True)
    return group_minima(torch.arange(len(keys), device=keys.device), inverse, len(found)), inverse


def true_places(mask: Tensor) -> Tensor:
    """The places at which a flattened mask is true."""
    return mask.flatten().nonzero()[:, 0]


def _with_no_link(values: Tensor) -> Tensor:
    """Values ``[..., links]``, with a 0 for "no link"."""
    return pad(values, (0, 1))


def _to_host(routes: DeviceRoutes) -> HostRoutes:
    """One sample whose tensors are on the CPU, by way of the saved layout."""
    columns = routes.columns
    graph, classes, origins = routes.layout
    # That layout has no roots, and each step after its parent.
    is_step = columns.link < graph.num_links
    depth = routes.trees.sums(is_step.long())
    nodes = true_places(is_step)
    nodes = nodes[depth[nodes].argsort(stable=True)]
    step = torch.full_like(columns.link, -1)
    step[nodes] = torch.arange(len(nodes), device="cpu")
    row = columns.pair // graph.num_zones
    tensors = {
        "step_parent": step[columns.parent[nodes]],
        "step_link": columns.link[nodes],
        "route_class": row // len(origins),
        "route_origin": row % len(origins) + origins.start,
        "route_destination": columns.pair % graph.num_zones,
        "route_end": step[columns.end],
        "route_share": columns.share,
    }
    arrays = {name: tensor.numpy() for name, tensor in tensors.items()}
    return HostRoutes.from_arrays(arrays | {"classes": np.array(classes)}, graph)


def _columns_from_host(routes: HostRoutes, layout: Layout) -> Columns:
    """The routes from the ``layout``'s origins in one sample, by way of the saved layout."""
    graph, origins = layout.graph, layout.origins
    saved = routes.to_arrays()
    origin = saved["route_origin"].astype(np.int64) - origins.start
    held = (origin >= 0) & (origin < len(origins))
    row = (saved["route_class"].astype(np.int64) * len(origins) + origin)[held]
    end = saved["route_end"][held]
    step_row = np.full(len(saved["step_link"]), -1)
    step_row[end] = row
    steps = Steps(saved["step_parent"], saved["step_link"], step_row)
    find_rows(steps, np.zeros(layout.classes * len(origins), np.int64))

    # The roots come first, one for each row that has routes.
    rows = np.unique(row)
    is_held = step_row >= 0
    node = len(rows) - 1 + is_held.cumsum()
    parent = saved["step_parent"][is_held]
    link = saved["step_link"][is_held]
    step_row = step_row[is_held]
    parent = np.where(parent < 0, np.searchsorted(rows, step_row), node[parent])
    sources = graph.origins.numpy()[rows % max(len(origins), 1) + origins.start]
    junctions = np.append(sources, graph.head.numpy()[link])
    trees = PrefixTrees(
        torch.from_numpy(np.append(np.arange(len(rows)), parent)),
        torch.from_numpy(np.append(np.full(len(rows), graph.num_links), link)),
    )
    return Columns(
        parent=trees.parent,
        link=trees.link,
        place=torch.from_numpy(np.append(rows, step_row) * graph.num_nodes + junctions),
        key=trees.sums(GraphTensors.on(graph, torch.device("cpu")).salt[trees.link]),
        pair=torch.from_numpy(row * graph.num_zones + saved["route_destination"][held]),
        end=torch.from_numpy(node[end]),
        share=torch.from_numpy(saved["route_share"][held]),
    )
