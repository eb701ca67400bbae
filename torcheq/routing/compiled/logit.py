"""Logit routes on the CPU, by compiled kernels on threads.

Each route set becomes a ``Layout``: a list of arcs that one sweep solves exactly.

    all walks                 the factors of I − W along the contraction hierarchy
    walks of limited length   a copy of the graph for each link of the walk
    efficient routes          each origin's own links, in topological order

In the first two, all origins share the arcs, so a block sweeps many origins side by side in
vectors. Each question put to a block is one call of a kernel, for all of the block's samples.
"""

import copy
import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self, cast

import numpy as np
import torch
from numpy.typing import DTypeLike, NDArray
from torch import Tensor

from ...kernels import dial, single_precision, walks
from ...kernels.hierarchy import Hierarchy
from ...kernels.jit import Floats, Ints
from ...kernels.single_precision import GROUP, Singles
from ...kernels.stars import owners
from ...kernels.vectors import WIDTH
from ...kernels.walks import Arcs, Sums, Weights, Wide
from ...network.graph import Graph
from ...numerics import threads
from ..blocks import Block, BlockRoutes, Tables, cut, evenly
from ..routes import AllowedRoutes, Routes
from ..tensor.engine import by_levels, by_sweeps
from ..tensor.sweeps import Links, efficient
from .best import as_array, contracted, hierarchy_of, leaving

TRIANGLES_PER_LINK = 1_000  # so many are worth eliminating, however few the zones
LANES = 5 * GROUP  # the most origins side by side in a sweep
MOST_IN_TABLE = 2**23  # entries (nodes × origins), beyond which fewer origins go side by side
MOST_IN_BLOCK = 2**18  # entries (nodes × origins × samples) in a block of several samples
MOST_GAIN = 1e5  # by which single precision's rounding may be magnified
MOST_SHARES = 2**26  # in single precision, of all blocks
MOST_LAYERED = 2**21  # links × max_links; beyond it sweeps are better, since they can stop early
CACHE_LINE = 64  # bytes


class Layout(NamedTuple):
    """A route set, on nodes of its own.

    Attributes:
        links: the arcs that stand for links.
        sweep: the arcs that sum the routes.
        starts: where each origin's routes may start, ``[origins, ...]``.
        ends: the destinations: ``[zones]`` if each origin has a lane, or ``[origins, zones]`` if
            each has its own nodes.
    """

    num_nodes: int
    links: Arcs
    sweep: Arcs
    starts: Ints
    ends: Ints


def by_kernels(allowed: AllowedRoutes, costs: Tensor, gamma: Tensor) -> Routes | None:
    """The logit routes, or None where the kernels have no answer, as for walks that diverge."""
    graph = allowed.network._graph
    zones = allowed.origins.rows
    shared: Layout | None = None  # the layout of all origins; efficient routes have one a block
    hierarchy = None
    if allowed.unlimited:
        found = graph.derived("walks", _all_walks)
        if found is None:
            return None
        shared, hierarchy = found
    elif allowed.max_links is not None:
        if allowed.free_flow is not None or allowed.max_links * graph.num_links > MOST_LAYERED:
            return None
        shared = short_walks(graph, allowed.max_links)

    gammas = as_array(gamma).ravel()
    link_costs = as_array(costs).reshape(len(gammas), graph.num_links)
    nodes = graph.num_nodes if shared is None else shared.num_nodes
    route_sets = 1 if allowed.free_flow is None else len(allowed.fixing_costs())
    lanes = padded(evenly(len(zones), min(LANES, MOST_IN_TABLE // nodes)), GROUP)
    # Only samples that have the same routes can share a block.
    width = evenly(len(gammas), MOST_IN_BLOCK // (nodes * lanes) if route_sets == 1 else 1)
    weights = threads.each(
        lambda samples: _weights(hierarchy, link_costs[samples], gammas[samples]),
        cut(len(gammas), width),
    )
    if any(part is None for part in weights):
        return None

    def build(samples: slice, rows: slice) -> Block:
        origins = zones[rows]
        block_weights = weights[samples.start // width]
        assert block_weights is not None
        if shared is not None:
            layout = shared._replace(starts=shared.starts[origins.start : origins.stop])
        else:
            route_set = samples.start % route_sets
            key = ("layout", route_set, rows.start)
            if key not in allowed.cache:
                free_flow = allowed.fixing_costs()[route_set]
                allowed.cache[key] = efficient_routes(graph, origins, free_flow)
            layout = allowed.cache[key]
        kind = EfficientBlock if shared is None else WalksBlock
        return kind(layout, block_weights, gammas[samples], graph.num_links, origins.start)

    return KernelRoutes(allowed, costs, gamma, build, (width, lanes), shared)


class KernelRoutes(BlockRoutes):
    """The kernels serve the many products of a linear solve. Second derivatives take torch's."""

    def __init__(
        self,
        allowed: AllowedRoutes,
        costs: Tensor,
        gamma: Tensor,
        build: Callable[[slice, slice], Block],
        shape: tuple[int, int],
        shared: Layout | None,
    ) -> None:
        nodes = allowed.network._graph.num_nodes if shared is None else shared.num_nodes
        super().__init__(costs, allowed.origins, build, shape, nodes, threaded=True)
        self.allowed = allowed
        self.gamma = gamma
        arcs = 0 if shared is None else len(shared.links.tail) + len(shared.sweep.tail)
        self.share_rows = arcs * math.prod(shape) // GROUP  # of a block in single precision

    def rough(self, gain: Tensor) -> Self:
        shape = (len(self.places), self.share_rows, GROUP)
        if not (0 < math.prod(shape) <= MOST_SHARES and gain.max() <= MOST_GAIN):
            return self
        # In one piece the memory is used again in the next step, which saves its page faults.
        room = aligned(shape, np.float32)
        rough = copy.copy(self)
        rough.block = self.remember(lambda k: RoughBlock(cast(WalksBlock, self.block(k)), room[k]))
        return rough

    def second_skims(self, u: Tensor, v: Tensor) -> Tensor:
        return self._in_tensors.second_skims(u, v)

    def second_flows(self, demand: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return self._in_tensors.second_flows(demand, u, v)

    def _routed(self, k: int, demand: Tensor) -> Tensor:
        return demand[self.places[k]]  # the kernels ignore trips that use no link

    @functools.cached_property
    def _in_tensors(self) -> Routes:
        routes = by_levels(self.allowed, self.costs, self.gamma)
        return routes or by_sweeps(self.allowed, self.costs, self.gamma)


# The layouts.


def _all_walks(graph: Graph) -> tuple[Layout, Hierarchy] | None:
    """The factors of I − W, or None if the graph has no usable hierarchy."""
    hierarchy: Hierarchy | None = hierarchy_of(graph)
    if hierarchy is not None and hierarchy.is_flat:
        # Elimination pays on graphs where a hierarchy would not pay for best routes.
        hierarchy = contracted(graph, TRIANGLES_PER_LINK)
    if hierarchy is None:
        return None
    # The weights are those of the links, the arcs up, the arcs down and each node's loops.
    up, down = hierarchy.up, hierarchy.down
    first_down = graph.num_links + len(up.arc)
    first_loop = first_down + len(down.arc)
    nodes = np.arange(graph.num_nodes)
    climbing = [owners(up), up.node, graph.num_links + up.arc]
    looping = [nodes, nodes, first_loop + nodes]
    descending = np.flip([down.node, owners(down), first_down + down.arc], 1)
    sweep = _arcs(*np.concatenate([climbing, looping, descending], axis=1))

    order = np.argsort(hierarchy.tail, kind="stable")  # so that tables are read from start to end
    links = _arcs(hierarchy.tail[order], hierarchy.head[order], order)
    starts = hierarchy.origins.astype(int)[:, None]
    return Layout(len(nodes), links, sweep, starts, hierarchy.destinations.astype(int)), hierarchy


def short_walks(graph: Graph, max_links: int) -> Layout:
    """Layer k holds the walks of at most k links, so a walk may start in any layer."""
    layers = graph.num_nodes * np.arange(max_links + 1)
    links = _arcs(
        layers[:-1, None] + graph.tail.numpy(),
        layers[1:, None] + graph.head.numpy(),
        np.tile(np.arange(graph.num_links), max_links),
    )
    starts = graph.origins.numpy()[:, None] + layers
    ends = layers[-1] + graph.destinations.numpy()
    return Layout(len(layers) * graph.num_nodes, links, links, starts, ends)


def efficient_routes(graph: Graph, zones: range, free_flow: Tensor) -> Layout:
    """Each origin gets its own copy of the nodes, and its efficient links in order."""
    star = graph.derived("leaving", leaving)
    links = Links.on(graph, torch.device("cpu"), zones)
    origins = links.origins.numpy()
    costs = as_array(free_flow)
    best = np.empty((len(origins), graph.num_nodes))
    found = np.empty(best.shape, np.int64)
    dial.potentials(star, costs, origins, best, found)
    # The scatter engine's test, so that both engines have the same routes.
    columns = (torch.from_numpy(table).T.contiguous() for table in (costs[None], best, found))
    is_efficient = efficient(links, *columns).T.contiguous().numpy()

    row, link = np.empty((2, np.count_nonzero(is_efficient)), np.int64)
    dial.topological_order(star, is_efficient, row, link)
    tail, head = (graph.num_nodes * row + ends.numpy()[link] for ends in (graph.tail, graph.head))
    arcs = _arcs(tail, head, link)
    first_nodes = graph.num_nodes * np.arange(len(origins))[:, None]
    starts = first_nodes + origins[:, None]
    return Layout(best.size, arcs, arcs, starts, first_nodes + graph.destinations.numpy())


def _arcs(tail: np.ndarray, head: np.ndarray, place: np.ndarray) -> Arcs:
    return Arcs(*(column.astype(np.uint32).ravel() for column in (tail, head, place)))


def _weights(hierarchy: Hierarchy | None, costs: Floats, gamma: Floats) -> Weights | None:
    """Those of the links and, given a hierarchy, of the factors of I − W, if those exist."""
    samples, count = costs.shape
    if hierarchy is not None:
        nodes = len(hierarchy.up.first) - 1
        count += len(hierarchy.up.arc) + len(hierarchy.down.arc) + nodes
    shape = (samples, count)
    weights = Weights(np.empty(shape), np.empty(shape, np.int64), np.empty(shape))
    if not walks.weigh_links(costs, gamma, weights):
        return None
    return weights if hierarchy is None or walks.factor(hierarchy, weights) else None


# The blocks.


class KernelBlock(Block):
    """What the blocks share: tensors go to the kernels as arrays, and come back as tensors.

    Attributes:
        pairs, links: the shapes ``[samples, origins, zones]`` and ``[samples, links]``.
        no_pairs: the empty matrix by which a kernel is told to leave out the pairs.
    """

    def __init__(self, skims: Floats, num_links: int) -> None:
        self.skims = torch.from_numpy(skims)
        self.pairs = skims.shape
        self.links = (len(skims), num_links)
        self.no_pairs = np.empty((len(skims), 0, 0))

    def jvp(self, values: Tensor) -> tuple[Floats, Floats]:
        means = np.empty(self.pairs)
        return self._jvp(as_array(values), means), means

    def at_zones(self, sums: tuple[Floats, Floats]) -> Tensor:
        return torch.from_numpy(sums[1])

    def flows(self, through: tuple[Floats, ...]) -> Tensor:
        return torch.from_numpy(through[-1])

    def hvp(
        self, through: Tables, d_costs: Tensor, sums: tuple[Floats, Floats], d_demand: Tensor
    ) -> Tensor:
        d_flows = np.zeros(self.links)
        self._hvp(through, sums[0], as_array(d_costs), as_array(d_demand), d_flows)
        return torch.from_numpy(d_flows)

    def rerouted(self, through: Tables, d_costs: Tensor) -> Tensor:
        changes = as_array(d_costs)
        d_flows = np.zeros(self.links)
        self._hvp(through, self._jvp(changes, self.no_pairs), changes, self.no_pairs, d_flows)
        return torch.from_numpy(d_flows)

    @abstractmethod
    def _jvp(self, values: Floats, means: Floats) -> Tables:
        """Fill in the pairs' means, and return the nodes' table."""

    @abstractmethod
    def _hvp(
        self, through: Tables, table: Tables, d_costs: Floats, d_trips: Floats, d_flows: Floats
    ) -> None:
        """Fill in ``d_flows``, given the tables of ``vjp`` and of :meth:`_jvp`."""


class WalksBlock(KernelBlock):
    """The origins, from zone ``first`` on, share their nodes and arcs, and go side by side."""

    def __init__(
        self, layout: Layout, weights: Weights, gamma: Floats, num_links: int, first: int
    ) -> None:
        samples = len(gamma)
        origins = len(layout.starts)
        zones = len(layout.ends)
        skims = np.empty((samples, origins, zones))
        super().__init__(skims, num_links)
        lanes = padded(origins, WIDTH)
        self.tables = (samples, layout.num_nodes, lanes)
        self.sums = Sums(
            links=layout.links,
            sweep=layout.sweep,
            ends=layout.ends.astype(np.uint32),
            weights=weights,
            gamma=gamma,
            weight=aligned(self.tables),
            units=aligned(self.tables, np.int64),
            plain=np.empty(samples, bool),
            per_weight=aligned((samples, zones, lanes)),
        )
        # Each origin's starts, as places in a table laid flat.
        starts = (layout.starts * lanes + np.arange(origins)[:, None]).astype(np.uint32).ravel()
        walks.skim(self.sums, starts, first, skims)

    def vjp(self, demand: Tensor) -> tuple[Floats, Floats, Floats]:
        ending = aligned(self.sums.per_weight.shape)
        onward = aligned(self.tables)
        flows = np.zeros(self.links)
        walks.vjp(self.sums, as_array(demand), ending, onward, flows)
        return ending, onward, flows

    def _jvp(self, values: Floats, means: Floats) -> Floats:
        totals = aligned(self.tables)
        walks.jvp(self.sums, values, totals, means)
        return totals

    def _hvp(
        self, through: Tables, table: Floats, d_costs: Floats, d_trips: Floats, d_flows: Floats
    ) -> None:
        walks.hvp(self.sums, through, table, d_costs, d_trips, aligned(self.tables[1:]), d_flows)


class RoughBlock(KernelBlock):
    """The same walks in single precision.

    Args:
        room: for the shares, with a row for each link and each arc of the sweep, in every group.
    """

    def __init__(self, exact: WalksBlock, room: Singles) -> None:
        super().__init__(exact.skims.numpy(), exact.links[1])
        sums, (samples, nodes, lanes) = exact.sums, exact.tables
        groups = samples * padded(lanes, GROUP) // GROUP
        self.tables = (groups, nodes, GROUP)
        links = _divided(sums, sums.links, groups, room)
        sweep = _divided(sums, sums.sweep, groups, room[links.first[-1] :])
        self.walks = single_precision.Walks(links, sweep, sums.ends, sums.gamma, sums.per_weight)

    def vjp(self, demand: Tensor) -> tuple[Singles, Floats, Floats]:
        through = aligned(self.tables, np.float32)
        units = np.empty(self.links[0])
        flows = np.empty(self.links)
        single_precision.vjp(self.walks, as_array(demand), self._scratch(), through, units, flows)
        return through, units, flows

    def _jvp(self, values: Floats, means: Floats) -> None:
        if means.size:
            single_precision.jvp(self.walks, values, self._scratch(), means)

    def _hvp(
        self, through: Tables, table: None, d_costs: Floats, d_trips: Floats, d_flows: Floats
    ) -> None:
        single_precision.hvp(self.walks, through, d_costs, d_trips, self._scratch(), d_flows)

    def _scratch(self) -> single_precision.Scratch:
        nodes, links = self.tables[1], self.links[1]
        rows = aligned((2 * nodes + links, GROUP), np.float32)
        mean = rows[:nodes]
        table = rows[nodes : 2 * nodes]
        by_link = rows[2 * nodes :]
        return single_precision.Scratch(np.empty(links, np.float32), mean, table, by_link)


class EfficientBlock(KernelBlock):
    """Each origin, from zone ``first`` on, has its own nodes and arcs."""

    def __init__(
        self, layout: Layout, weights: Weights, gamma: Floats, num_links: int, first: int
    ) -> None:
        self.tables = samples, nodes = len(gamma), layout.num_nodes
        skims = np.empty((samples, *layout.ends.shape))
        super().__init__(skims, num_links)
        self.shares = dial.Shares(
            arcs=layout.links,
            ends=layout.ends.astype(np.uint32),
            gamma=gamma,
            share=np.empty((samples, len(layout.links.tail))),
            routed=np.empty(self.pairs, bool),
        )
        starts = layout.starts.astype(np.uint32).ravel()
        scratch = Wide(np.empty(nodes), np.empty(nodes, np.int64))
        dial.skim(self.shares, weights, starts, first, scratch, skims)

    def vjp(self, demand: Tensor) -> tuple[Floats, Floats]:
        through = np.zeros(self.tables)
        flows = np.zeros(self.links)
        dial.vjp(self.shares, as_array(demand), through, flows)
        return through, flows

    def _jvp(self, values: Floats, means: Floats) -> Floats:
        at_nodes = np.zeros(self.tables)
        dial.jvp(self.shares, values, at_nodes, means)
        return at_nodes

    def _hvp(
        self, through: Tables, table: Floats, d_costs: Floats, d_trips: Floats, d_flows: Floats
    ) -> None:
        dial.hvp(self.shares, through[0], table, d_costs, d_trips, d_flows)


def _divided(sums: Sums, arcs: Arcs, groups: int, room: Singles) -> single_precision.Shares:
    """The arcs that have a share in each group of origins, with those shares in ``room``."""
    kept = Arcs(*np.empty((3, groups * len(arcs.tail)), np.uint32))
    shares = single_precision.Shares(np.empty(groups + 1, np.int64), kept, room)
    single_precision.divide(sums, arcs, shares)
    return shares


def padded(lanes: int, width: int) -> int:
    """The least multiple of ``width`` that holds the lanes."""
    return lanes + -lanes % width


def aligned(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """An empty table in which no vector straddles a cache line."""
    room = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, room, -room.__array_interface__["data"][0] % CACHE_LINE)
