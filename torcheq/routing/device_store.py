"""The routes of a whole batch in tensors, and the share of its pair's trips on each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..network.graph import Graph
from .host_store import HostRoutes, RouteSet, sums_and_firsts
from .store import RouteStore

# Routes that share their beginnings, as a forest of steps, and sums along them.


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
                *(x.to(device) for x in (*map(padded, (graph.tail, salt)), graph.destinations))
            )

        return graph.derived(("route tensors", device), upload)


class Differences(NamedTuple):
    """The entries of a sparse matrix of ±1, row by row."""

    row: Tensor
    link: Tensor
    sign: Tensor


class Steps:
    """Each step adds a ``link`` to its ``parent``. A root is its own parent, and adds no link.

    A sum takes log₂(depth) rounds, in which each step looks twice as far back as before.

    Args:
        rounds: how many are likely to be needed. Each one beyond those waits for the device.
    """

    def __init__(self, parent: Tensor, link: Tensor, rounds: int = 1) -> None:
        self.parent, self.link, self.rounds = parent, link, rounds

    @classmethod
    def of_trees(cls, graph: Graph, entries: Tensor, rounds: int) -> Steps:
        """A step for each of ``[rows, nodes]``, given the link by which the node is entered."""
        places = torch.arange(entries.numel(), device=entries.device).view(entries.shape)
        link = entries.flatten()
        tails = take(GraphTensors.on(graph, link.device).tail, link).view(entries.shape)
        parent = places.where(entries == graph.num_links, tails.add_(places[:, :1]))
        return cls(parent.flatten(), link, rounds)

    @cached_property
    def ancestors(self) -> list[Tensor]:
        """Those 1, 2, 4, ... steps back, until the next would all be roots."""
        found = [self.parent]
        while True:
            further = take(found[-1], found[-1])
            if len(found) >= self.rounds and torch.equal(take(self.parent, further), further):
                self.rounds = len(found)
                return found
            found.append(further)

    def sums(self, values: Tensor) -> Tensor:
        """The sum of the steps' values from the root to each step. A root's value must be 0."""
        for ancestors in self.ancestors:
            values = take(values, ancestors).add_(values)
        return values

    def passing(self, ends: Tensor, amounts: Tensor) -> Tensor:
        """How much passes each step, of amounts that stop at ``ends``. Roots count it too often."""
        through = added(amounts, ends, len(self.parent))
        for ancestors in self.ancestors:
            through = through.scatter_add(0, ancestors, through)
        return through

    def used(self, ends: Tensor, counted: Tensor) -> Tensor:
        """A mask of the steps on the way to the ``counted`` ends, with their roots."""
        through = self.passing(ends, counted.float())
        return through.scatter_add(0, self.parent, through) > 0

    def differences(self, first: Tensor, second: Tensor) -> Differences:
        """The links on the way to each ``first`` step, less those on the way to its ``second``."""
        steps = torch.stack([first, second], 1)[..., None]
        for ancestors in self.ancestors:
            steps = torch.cat([steps, take(ancestors, steps)], 2)
        # Sorted, the links that cancel are neighbours. A root fills a route up to the full width.
        marked = 2 * take(self.link, steps) + torch.arange(2, device=steps.device)[:, None]
        marked = marked.int().masked_fill_(take(self.parent, steps) == steps, -1)
        marked = marked.flatten(1).sort().values
        twins = (marked >> 1).diff() == 0
        pad = torch.nn.functional.pad
        row, column = ((marked >= 0) & ~pad(twins, (1, 0)) & ~pad(twins, (0, 1))).nonzero().T
        marked = marked[row, column].long()
        return Differences(row.contiguous(), marked >> 1, 1 - 2 * (marked & 1).double())


def take(values: Tensor, index: Tensor) -> Tensor:
    """``values[index]`` for a vector, by the quickest operation."""
    if index.dim() == 1:
        return values.index_select(0, index)
    return values.index_select(0, index.flatten()).view(index.shape)


def added(values: Tensor, index: Tensor, groups: int) -> Tensor:
    """The sum of each group's values."""
    return values.new_zeros(groups).scatter_add_(0, index, values)


def least(values: Tensor, index: Tensor, groups: int) -> Tensor:
    """The least of each group's values, or the most that there can be if it has none."""
    most = torch.inf if values.is_floating_point() else torch.iinfo(values.dtype).max
    return values.new_full((groups,), most).scatter_reduce_(0, index, values, "amin")


def distinct(keys: Tensor) -> tuple[Tensor, Tensor]:
    """Where each distinct key first occurs, and which of those each key is."""
    found, inverse = keys.unique(return_inverse=True)
    return least(torch.arange(len(keys), device=keys.device), inverse, len(found)), inverse


def where(mask: Tensor) -> Tensor:
    """The places at which a flattened mask is true."""
    return mask.flatten().nonzero()[:, 0]


def padded(values: Tensor) -> Tensor:
    """Values ``[..., links]`` with a 0 for "no link"."""
    return torch.nn.functional.pad(values, (0, 1))


class Layout(NamedTuple):
    """What the routes of a sample run on. It has a *row* for each class and origin."""

    graph: Graph
    classes: int
    origins: range

    @property
    def places(self) -> int:
        return self.classes * len(self.origins) * self.graph.num_nodes

    @property
    def pairs(self) -> int:
        return self.classes * len(self.origins) * self.graph.num_zones


class Columns(NamedTuple):
    """The tensors of a table: four over its steps, and three over its routes.

    Attributes:
        parent, link: as ``Steps`` has them. Each row that has routes has one root.
        place: the node that a step reaches, in a flattened ``[samples, classes, origins, nodes]``.
        key: the sum of the salts of the links on the way there.
        pair: a route's place in a flattened ``[samples, classes, origins, zones]``.
        end, share: its last step, and the part of its pair's trips that it carries.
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
    """Routes with shares rather than flows, for one rank's origins. It is immutable.

    Links are ``[samples, classes, links]`` and pairs are ``[samples, classes, origins, zones]``.
    With one sample, that dimension may be left out.
    """

    layout: Layout
    samples: int
    columns: Columns
    steps: Steps

    @classmethod
    def of(cls, layout: Layout, samples: int, columns: Columns, rounds: int = 1) -> DeviceRoutes:
        return cls(layout, samples, columns, Steps(columns.parent, columns.link, rounds))

    @classmethod
    def stack(cls, states: Sequence[DeviceRoutes]) -> DeviceRoutes:
        """Tables of one sample each, as one."""
        layout, parts = states[0].layout, [state.columns for state in states]
        whole = Columns(*map(torch.cat, zip(*parts, strict=True)))
        steps, routes = whole.link.new_tensor([(len(x.link), len(x.end)) for x in parts]).T
        of_step = torch.repeat_interleave(steps, output_size=len(whole.link))
        of_route = torch.repeat_interleave(routes, output_size=len(whole.end))
        first = steps.cumsum(0) - steps
        whole = whole._replace(
            parent=whole.parent + take(first, of_step),
            place=whole.place + of_step * layout.places,
            pair=whole.pair + of_route * layout.pairs,
            end=whole.end + take(first, of_route),
        )
        return cls.of(layout, len(states), whole, max(state.steps.rounds for state in states))

    @classmethod
    def empty(cls, layout: Layout, device: torch.device) -> DeviceRoutes:
        """One sample without routes."""
        none = torch.zeros(0, dtype=torch.int64, device=device)
        return cls.of(layout, 1, Columns._make([none] * 6 + [none.double()]))

    def to(self, device: torch.device) -> DeviceRoutes:
        columns = Columns(*(x.to(device) for x in self.columns))
        return self.of(self.layout, self.samples, columns, self.steps.rounds)

    def with_shares(self, share: Tensor) -> DeviceRoutes:
        return replace(self, columns=self.columns._replace(share=share))

    def load(self, demand: Tensor) -> Tensor:
        own, width = self.columns, self.layout.graph.num_links + 1
        through = self.steps.passing(own.end, take(demand.flatten(), own.pair) * own.share)
        flows = added(through, self._slots, self.samples * self.layout.classes * width)
        return flows.view(*demand.shape[:-2], width)[..., :-1]

    def along(self, values: Tensor) -> Tensor:
        shared = self.costs(values) * self.columns.share
        shared.masked_fill_(self.columns.share == 0, 0.0)
        means = added(shared, self.columns.pair, self.samples * self.layout.pairs)
        return means.view(*values.shape[:-1], -1, self.layout.graph.num_zones)

    def costs(self, values: Tensor) -> Tensor:
        """The sum of the links' values along each route."""
        return take(self.steps.sums(take(padded(values).flatten(), self._slots)), self.columns.end)

    def __len__(self) -> int:
        return self.samples

    def __getitem__(self, samples: Sequence[int]) -> DeviceRoutes:
        if list(samples) == list(range(self.samples)):
            return self
        return self.stack([self.each[sample] for sample in samples])

    @classmethod
    def concatenate(cls, stores: Sequence[DeviceRoutes]) -> DeviceRoutes:
        if len(stores) == 1:
            return stores[0]
        return cls.stack([table for store in stores for table in store.each])

    def on_host(self) -> HostRoutes:
        """One sample's routes, as the kernels hold them."""
        graph = self.layout.graph
        own, origins = self.to(torch.device("cpu")).columns, self.layout.origins
        real = own.link < graph.num_links
        number, steps = (real.cumsum(0) - 1).where(real, -1), where(real)
        # The stored layout has each step after its parent.
        depth = Steps(own.parent, own.link).sums(real.long())
        steps = steps[depth[steps].argsort(stable=True)]
        number[steps] = torch.arange(len(steps), device="cpu")
        row = own.pair // graph.num_zones
        tensors = {
            "step_parent": number[own.parent[steps]],
            "step_link": own.link[steps],
            "route_class": row // len(origins),
            "route_origin": row % len(origins) + origins.start,
            "route_destination": own.pair % graph.num_zones,
            "route_end": number[own.end],
            "route_share": own.share,
        }
        arrays = {name: x.numpy() for name, x in tensors.items()}
        return RouteSet.from_arrays(
            arrays | {"classes": np.array(self.layout.classes)}, graph
        )._alone

    @cached_property
    def each(self) -> list[DeviceRoutes]:
        """A table for each sample."""
        own, layout = self.columns, self.layout
        if self.samples == 1:
            return [self]
        of_step, steps = (own.place // layout.places).sort(stable=True)
        of_route, routes = (own.pair // layout.pairs).sort(stable=True)
        counts = [added(torch.ones_like(x), x, self.samples) for x in (of_step, of_route)]
        local = torch.arange(len(steps), device=steps.device)
        local = local.scatter(0, steps, local - take(counts[0].cumsum(0) - counts[0], of_step))
        of_steps = take(local, own.parent), own.link, own.place % layout.places, own.key
        of_routes = own.pair % layout.pairs, take(local, own.end), own.share
        sizes = torch.stack(counts).tolist()
        parts = [take(x, steps).split(sizes[0]) for x in of_steps]
        parts += [take(x, routes).split(sizes[1]) for x in of_routes]
        return [
            self.of(layout, 1, Columns(*x), self.steps.rounds) for x in zip(*parts, strict=True)
        ]

    @cached_property
    def _slots(self) -> Tensor:
        """Each step's place in a flattened ``[samples, classes, links + 1]``."""
        graph, own = self.layout.graph, self.columns
        if self.samples * self.layout.classes == 1:
            return own.link
        users = own.place // (len(self.layout.origins) * graph.num_nodes)
        return own.link.add(users, alpha=graph.num_links + 1)


def host_routes(state: Any) -> RouteSet | None:
    """One sample's routes from either store, as the kernels hold them, if it has some."""
    if isinstance(state, DeviceRoutes):
        state = state.on_host()
    if isinstance(state, HostRoutes):
        return RouteSet.of(state, 0)
    return state if isinstance(state, RouteSet) else None


# Any method's routes as a table, for a start on the device.


def table_routes(state: Any, layout: Layout, device: torch.device) -> DeviceRoutes:
    """The routes in any method's state that fit ``layout``, as a table of one sample."""
    if isinstance(state, DeviceRoutes) and state.layout[1:] == layout[1:]:
        return state.to(device)
    if isinstance(state, HostRoutes) and state.classes == layout.classes:
        return _as_table(RouteSet.of(state, 0), layout).to(device)
    return DeviceRoutes.empty(layout, device)


def _as_table(routes: RouteSet, layout: Layout) -> DeviceRoutes:
    graph, origins, stored = layout.graph, layout.origins, routes.to_arrays()
    parent, link, end = (stored[name] for name in ("step_parent", "step_link", "route_end"))
    origin = stored["route_origin"].astype(np.int64) - origins.start
    own = (origin >= 0) & (origin < len(origins))
    row, end = (stored["route_class"].astype(np.int64) * len(origins) + origin)[own], end[own]
    first = sums_and_firsts(parent, link)[1]
    step_row = np.full(len(parent), -1)
    step_row[first[end]] = row
    step_row = step_row[first]

    # The roots come first, one for each row that has routes.
    rows, steps = np.unique(row), np.flatnonzero(step_row >= 0)
    number = len(rows) - 1 + (step_row >= 0).cumsum()
    parent, link, step_row = parent[steps], link[steps], step_row[steps]
    parent = np.where(parent < 0, np.searchsorted(rows, step_row), number[parent])
    sources = graph.origins.numpy()[rows % max(len(origins), 1) + origins.start]
    nodes = np.append(sources, graph.head.numpy()[link])
    arrays = {
        "parent": np.append(np.arange(len(rows)), parent),
        "link": np.append(np.full(len(rows), graph.num_links), link),
        "place": np.append(rows, step_row) * graph.num_nodes + nodes,
        "pair": row * graph.num_zones + stored["route_destination"][own],
        "end": number[end],
        "share": stored["route_share"][own],
    }
    tensors = {name: torch.from_numpy(x) for name, x in arrays.items()}
    tree = Steps(tensors["parent"], tensors["link"])
    key = tree.sums(GraphTensors.on(graph, torch.device("cpu")).salt[tree.link])
    return DeviceRoutes.of(layout, 1, Columns(key=key, **tensors), tree.rounds)
