"""Logit routes on the CPU, by compiled kernels on threads.

Each route set becomes a list of arcs that one sweep solves exactly. For all walks these are the
factors of I − W, for walks of limited length a copy of the graph for each link of the walk, and for
efficient routes each origin's own links in order.
"""

import copy
import functools
import math
from abc import abstractmethod
from typing import Any, NamedTuple, Self, cast

import numpy as np
import torch
from torch import Tensor

from ...kernels import dial
from ...kernels import single_precision as rough
from ...kernels import walks as logit
from ...kernels.contraction import Rows
from ...kernels.dial import in_order, potentials
from ...kernels.jit import Floats, Ints
from ...kernels.single_precision import GROUP, Singles
from ...kernels.stars import owners
from ...kernels.vectors import WIDTH
from ...kernels.walks import Arcs, Sums, Weights, Wide
from ...network.graph import Graph
from ...numerics import threads
from ..blocks import Block, BlockRoutes, cut, evenly
from ..routes import AllowedRoutes, Routes
from ..tensor.engine import by_levels, by_sweeps
from ..tensor.sweeps import Links, efficient
from . import best as engine
from .best import as_array

# Blocks of logit routes. Each question is one call of a kernel, for all of a block's samples.

LINE = 64  # bytes in a cache line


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


class KernelBlock(Block):
    """Trips that use no link are ignored."""

    def __init__(self, skims: Floats, num_links: int) -> None:
        self.skims, self.pairs = torch.from_numpy(skims), skims.shape
        self.links, self.no_pairs = (len(skims), num_links), np.empty((len(skims), 0, 0))

    def jvp(self, values: Tensor) -> tuple[Floats, Floats]:
        return self._jvp(as_array(values), means := np.empty(self.pairs)), means

    def at_zones(self, sums: tuple[Floats, Floats]) -> Tensor:
        return torch.from_numpy(sums[1])

    def flows(self, through: tuple[Floats, ...]) -> Tensor:
        return torch.from_numpy(through[-1])

    def hvp(
        self, through: Any, d_costs: Tensor, sums: tuple[Floats, Floats], d_demand: Tensor
    ) -> Tensor:
        d_flows = np.zeros(self.links)
        self._hvp(through, sums[0], as_array(d_costs), as_array(d_demand), d_flows)
        return torch.from_numpy(d_flows)

    def rerouted(self, through: Any, d_costs: Tensor) -> Tensor:
        changes, d_flows = (as_array(d_costs), self.no_pairs), np.zeros(self.links)
        self._hvp(through, self._jvp(*changes), *changes, d_flows)
        return torch.from_numpy(d_flows)

    @abstractmethod
    def _jvp(self, values: Floats, means: Floats) -> Any:
        """Fill in the pairs' means, and return the nodes' table."""

    @abstractmethod
    def _hvp(
        self, through: Any, table: Any, d_costs: Floats, d_trips: Floats, d_flows: Floats
    ) -> None: ...


class WalksBlock(KernelBlock):
    """The origins, from zone ``first`` on, share their nodes and arcs, and go side by side."""

    def __init__(
        self, layout: Layout, weights: Weights, gamma: Floats, num_links: int, first: int
    ) -> None:
        samples, origins, zones = pairs = len(gamma), len(layout.starts), len(layout.ends)
        super().__init__(skims := np.empty(pairs), num_links)
        self.tables = tables = (samples, layout.num_nodes, lanes := padded(origins, WIDTH))
        starts = (layout.starts * lanes + np.arange(origins)[:, None]).astype(np.uint32).ravel()
        given = layout.links, layout.sweep, layout.ends.astype(np.uint32), weights, gamma
        found = aligned(tables), aligned(tables, np.int64), np.empty(samples, bool)
        self.sums = Sums(*given, *found, aligned((samples, zones, lanes)))
        logit.skim(self.sums, starts, first, skims)

    def vjp(self, demand: Tensor) -> tuple[Floats, Floats, Floats]:
        loaded = aligned(self.sums.per_weight.shape), aligned(self.tables), np.zeros(self.links)
        logit.vjp(self.sums, as_array(demand), *loaded)
        return loaded

    def _jvp(self, values: Floats, means: Floats) -> Floats:
        logit.jvp(self.sums, values, totals := aligned(self.tables), means)
        return totals

    def _hvp(
        self, through: Any, table: Floats, d_costs: Floats, d_trips: Floats, d_flows: Floats
    ) -> None:
        logit.hvp(self.sums, through, table, d_costs, d_trips, aligned(self.tables[1:]), d_flows)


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
        self.walks = rough.Walks(links, sweep, sums.ends, sums.gamma, sums.per_weight)

    def vjp(self, demand: Tensor) -> tuple[Singles, Floats, Floats]:
        loaded = aligned(self.tables, np.float32), np.empty(self.links[0]), np.empty(self.links)
        rough.vjp(self.walks, as_array(demand), self._room(), *loaded)
        return loaded

    def _jvp(self, values: Floats, means: Floats) -> None:
        if means.size:
            rough.jvp(self.walks, values, self._room(), means)

    def _hvp(
        self, through: Any, table: None, d_costs: Floats, d_trips: Floats, d_flows: Floats
    ) -> None:
        rough.hvp(self.walks, through, d_costs, d_trips, self._room(), d_flows)

    def _room(self) -> rough.Room:
        nodes, links = self.tables[1], self.links[1]
        rows = aligned((2 * nodes + links, GROUP), np.float32)
        tables = rows[:nodes], rows[nodes : 2 * nodes], rows[2 * nodes :]
        return rough.Room(np.empty(links, np.float32), *tables)


class EfficientBlock(KernelBlock):
    """Each origin, from zone ``first`` on, has its own nodes and arcs."""

    def __init__(
        self, layout: Layout, weights: Weights, gamma: Floats, num_links: int, first: int
    ) -> None:
        self.tables = samples, nodes = len(gamma), layout.num_nodes
        super().__init__(skims := np.empty((samples, *layout.ends.shape)), num_links)
        starts, ends = layout.starts.astype(np.uint32).ravel(), layout.ends.astype(np.uint32)
        found = np.empty((samples, len(layout.links.tail))), np.empty(self.pairs, bool)
        self.shares = dial.Shares(layout.links, ends, gamma, *found)
        room = Wide(np.empty(nodes), np.empty(nodes, np.int64))
        dial.skim(self.shares, weights, starts, first, room, skims)

    def vjp(self, demand: Tensor) -> tuple[Floats, Floats]:
        loaded = np.zeros(self.tables), np.zeros(self.links)
        dial.vjp(self.shares, as_array(demand), *loaded)
        return loaded

    def _jvp(self, values: Floats, means: Floats) -> Floats:
        dial.jvp(self.shares, values, at_nodes := np.zeros(self.tables), means)
        return at_nodes

    def _hvp(
        self, through: Any, table: Floats, d_costs: Floats, d_trips: Floats, d_flows: Floats
    ) -> None:
        dial.hvp(self.shares, through[0], table, d_costs, d_trips, d_flows)


def _divided(sums: Sums, arcs: Arcs, groups: int, room: Singles) -> rough.Shares:
    kept = Arcs(*np.empty((3, groups * len(arcs.tail)), np.uint32))
    rough.divide(sums, arcs, shares := rough.Shares(np.empty(groups + 1, np.int64), kept, room))
    return shares


def padded(lanes: int, width: int) -> int:
    return lanes + -lanes % width


def aligned(shape: tuple[int, ...], dtype: Any = np.float64) -> Any:
    """An empty table in which no vector straddles a cache line."""
    room = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + LINE, np.uint8)
    return np.ndarray(shape, dtype, room, -room.__array_interface__["data"][0] % LINE)


TRIANGLES_PER_LINK = 1_000  # so many are worth eliminating, however few the zones
LANES = 5 * GROUP  # the most origins side by side in a sweep
TABLE = 2**23  # entries (nodes × origins) beyond which there are fewer
BLOCK = 2**18  # entries (nodes × origins × samples) in a block of several samples
MOST_GAIN = 1e5  # by which single precision's rounding may be magnified
MOST_SHARES = 2**26  # in single precision, of all blocks
MOST_LAYERED = 2**21  # links × max_links; beyond it sweeps are better, since they can stop early


class KernelRoutes(BlockRoutes):
    """The kernels serve the many products of a linear solve. The few others take torch's."""

    allowed: AllowedRoutes
    gamma: Tensor
    arcs: int  # of a block in all its samples and groups of origins, or 0 if they are not shared

    def rough(self, gain: Tensor) -> Self:
        shape = (len(self.places), self.arcs, GROUP)
        if not (0 < math.prod(shape) <= MOST_SHARES and gain.max() <= MOST_GAIN):
            return self
        # In one piece the memory is used again in the next step, which saves its page faults.
        rough, room = copy.copy(self), aligned(shape, np.float32)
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
        at = self.allowed, self.costs, self.gamma
        return by_levels(*at) or by_sweeps(*at)


def by_kernels(routes: AllowedRoutes, costs: Tensor, gamma: Tensor) -> Routes | None:
    """None where the kernels have no answer, which includes walks that diverge."""
    graph, own, layout, rows = routes.network._graph, routes.origins.rows, None, None
    if routes.unlimited:
        if (found := graph.derived("walks", _factor_layout)) is None:
            return None
        layout, rows = found
    elif routes.max_links is not None:
        if routes.free_flow is not None or routes.max_links * graph.num_links > MOST_LAYERED:
            return None
        layout = short_walks(graph, routes.max_links)
    gammas = as_array(gamma).ravel()
    flat, nodes = as_array(costs).reshape(len(gammas), graph.num_links), (layout or graph).num_nodes
    turns = 1 if routes.free_flow is None else len(routes.fixing_costs())
    lanes = padded(evenly(len(own), min(LANES, TABLE // nodes)), GROUP)
    width = evenly(len(flat), BLOCK // (nodes * lanes) if turns == 1 else 1)
    weigh = functools.partial(_weights, rows, flat, gammas)
    weights = threads.each(weigh, cut(len(flat), width))
    if any(part is None for part in weights):
        return None

    def build(samples: slice, origins: slice) -> Block:
        if layout is not None:
            some = layout._replace(starts=layout.starts[own.start : own.stop][origins])
        else:
            turn = samples.start % turns
            if (key := ("layout", turn, origins.start)) not in routes.known:
                links = Links.on(graph, costs.device, own[origins])
                routes.known[key] = efficient_routes(graph, links, routes.fixing_costs()[turn])
            some = routes.known[key]
        part = weights[samples.start // width]
        assert part is not None
        kind = EfficientBlock if layout is None else WalksBlock
        return kind(some, part, gammas[samples], graph.num_links, own[origins].start)

    whole = KernelRoutes(costs, routes.origins, build, (width, lanes), nodes, True)
    arcs = 0 if layout is None else len(layout.links.tail) + len(layout.sweep.tail)
    whole.allowed, whole.gamma, whole.arcs = routes, gamma, arcs * width * lanes // GROUP
    return whole


def _weights(rows: Rows | None, costs: Floats, gamma: Floats, samples: slice) -> Weights | None:
    """Those of the links and, given a hierarchy's ``rows``, of the factors of I − W."""
    costs = costs[samples]
    more = len(rows.later.arc) + len(rows.earlier.arc) + len(rows.links.first) - 1 if rows else 0
    shape = (len(costs), costs.shape[1] + more)
    weights = Weights(np.empty(shape), np.empty(shape, np.int64), np.empty(shape))
    held = logit.weigh_links(costs, gamma[samples], weights)
    return weights if held and (rows is None or logit.factor(rows, weights)) else None


def _factor_layout(graph: Graph) -> tuple[Layout, Rows] | None:
    """Its weights are those of the links, the arcs up, the arcs down and each node's loops."""
    found: engine.Engine | None = engine.Engine.of(graph)
    if found is not None and found.rows is None:
        # Elimination pays on graphs where a hierarchy would not pay for best routes.
        found = engine.hierarchy(graph, TRIANGLES_PER_LINK)
    if found is None or found.rows is None:
        return None
    roads, nodes = found.roads, np.arange(graph.num_nodes)
    up, down = roads.up, roads.down
    sweep = np.concatenate(
        [
            [owners(up), up.node, up.arc],
            [nodes, nodes, len(up.arc) + len(down.arc) + nodes],
            np.flip([down.node, owners(down), len(up.arc) + down.arc], 1),
        ],
        axis=1,
    )
    sweep[2] += graph.num_links
    order = np.argsort(roads.tail, kind="stable")  # so that tables are read from start to end
    links = _arcs(roads.tail[order], roads.head[order], order)
    starts, ends = roads.origins.astype(int)[:, None], roads.destinations.astype(int)
    return Layout(len(nodes), links, _arcs(*sweep), starts, ends), found.rows


def short_walks(graph: Graph, max_links: int) -> Layout:
    """Layer k holds the walks of at most k links, so a walk may start in any layer."""
    layers = graph.num_nodes * np.arange(max_links + 1)
    links = _arcs(
        layers[:-1, None] + graph.tail.numpy(),
        layers[1:, None] + graph.head.numpy(),
        np.tile(np.arange(graph.num_links), max_links),
    )
    starts, ends = graph.origins.numpy()[:, None] + layers, layers[-1] + graph.destinations.numpy()
    return Layout(len(layers) * graph.num_nodes, links, links, starts, ends)


def efficient_routes(graph: Graph, links: Links, free_flow: Tensor) -> Layout:
    """Each of the origins in ``links`` gets its own copy of the nodes, and its links in order."""
    leaving = graph.derived("leaving", engine.leaving)
    costs, origins, nodes = as_array(free_flow), links.origins.numpy(), graph.num_nodes
    best, found = np.empty((len(origins), nodes)), np.empty((len(origins), nodes), np.int64)
    potentials(leaving, costs, origins, best, found)
    columns = (torch.from_numpy(x).T.contiguous() for x in (costs[None], best, found))
    allowed = efficient(links, *columns).T.contiguous().numpy()
    row, link = np.empty((2, np.count_nonzero(allowed)), np.int64)
    in_order(leaving, origins, allowed, row, link)
    tail, head = (nodes * row + ends.numpy()[link] for ends in (graph.tail, graph.head))
    arcs, firsts = _arcs(tail, head, link), nodes * np.arange(len(origins))[:, None]
    starts, ends = firsts + origins[:, None], firsts + graph.destinations.numpy()
    return Layout(len(origins) * nodes, arcs, arcs, starts, ends)


def _arcs(*columns: np.ndarray) -> Arcs:
    return Arcs(*(column.astype(np.uint32).ravel() for column in columns))
