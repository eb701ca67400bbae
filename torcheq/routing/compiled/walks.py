"""Logit routes on the CPU, by compiled kernels on threads.

Each route set becomes a list of arcs that one sweep solves exactly. For all walks these are the
factors of I − W, for walks of limited length a copy of the graph for each link of the walk, and for
efficient routes each origin's own links in order.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels.jit import Floats, Ints
from ...kernels.paths import walks
from ...kernels.paths.customization import Rows
from ...kernels.paths.efficient import in_order, potentials
from ...kernels.paths.stars import owners
from ...kernels.paths.walks import NOTHING, Arcs, Wide
from ...network.graph import Graph
from ..routes import AllowedRoutes, Block, BlockRoutes, Routes, cut
from ..tensor.sweeps import Links, efficient
from . import hierarchy as engine
from .best import as_array

STEEPEST = 1e13  # the greatest cost / γ̃ of a link whose sums still fit the exponents
TRIANGLES_PER_LINK = 1_000  # so many are worth eliminating, however few the zones
LANES = 32  # origins side by side in a sweep
MOST_LAYERED = 2**21  # links × max_links; beyond it sweeps are better, since they can stop early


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


class Loaded(NamedTuple):
    trips: Floats
    onward: Floats
    flows: Floats


class CompiledWalks(Block):
    """A link's flow is the weight of the walks to it, times its own, times the trips ``onward``."""

    def __init__(self, layout: Layout, links: Wide, sweep: Wide, gamma: float) -> None:
        self.layout, self.links, self.sweep, self.gamma = layout, links, sweep, gamma
        lanes = len(layout.starts) if layout.ends.ndim == 1 else 1
        lane = np.arange(lanes)[:, None]
        self.ends, shape = layout.ends * lanes + lane, (layout.num_nodes, lanes)
        self.weight, self.units = np.zeros(shape), np.full(shape, NOTHING)
        self.weight[layout.starts, lane], self.units[layout.starts, lane] = 1.0, 0
        walks.weigh(layout.sweep, sweep, Wide(self.weight, self.units))
        arriving = torch.from_numpy(self.weight.take(self.ends))
        powers = torch.from_numpy(self.units.take(self.ends) * math.log(2))
        self.skims = -gamma * (arriving.log() + powers)
        self.per_weight = arriving.reciprocal().nan_to_num_(posinf=0.0).numpy()

    def jvp(self, values: Tensor) -> Floats:
        sums = self._across(as_array(values), self.weight, back=False)
        return self._solve(sums, back=False)

    def at_zones(self, sums: Floats) -> Tensor:
        return torch.from_numpy(self._mean(sums))

    def vjp(self, demand: Tensor) -> Loaded:
        trips = as_array(demand)
        onward = self._vjp(trips, np.zeros_like(self.weight))
        return Loaded(trips, onward, self._carry(self.weight, onward))

    def flows(self, through: Loaded) -> Tensor:
        return torch.from_numpy(through.flows)

    def hvp(self, through: Loaded, d_costs: Tensor, sums: Floats, d_demand: Tensor) -> Tensor:
        d_logs = as_array(d_costs) / -self.gamma
        d_trips = as_array(d_demand) + through.trips * self._mean(sums) / self.gamma
        d_onward = self._vjp(d_trips, self._across(d_logs, through.onward, back=True))
        before = self._carry(sums, through.onward) / -self.gamma
        return torch.from_numpy(
            before + d_logs * through.flows + self._carry(self.weight, d_onward)
        )

    def _mean(self, sums: Floats) -> Floats:
        return sums.take(self.ends) * self.per_weight

    def _vjp(self, trips: Floats, table: Floats) -> Floats:
        table.reshape(-1)[self.ends] += trips * self.per_weight
        return self._solve(table, back=True)

    def _solve(self, table: Floats, back: bool) -> Floats:
        walks.spread(self.layout.sweep, self.sweep, self.units, table, table, back)
        return table

    def _across(self, factors: Floats, source: Floats, back: bool) -> Floats:
        """``source`` carried across one link, and multiplied by that link's factor."""
        weights = self.links._replace(mantissa=self.links.mantissa * factors)
        target = np.zeros_like(source)
        walks.spread(self.layout.links, weights, self.units, source, target, back)
        return target

    def _carry(self, before: Floats, after: Floats) -> Floats:
        flows = np.zeros_like(self.links.mantissa)
        walks.carry(self.layout.links, self.links, self.units, before, after, flows)
        return flows


def by_kernels(routes: AllowedRoutes, costs: Tensor, gamma: float) -> Routes | None:
    """None where the kernels have no answer, which includes walks that diverge."""
    graph, own = routes.network._graph, routes.origins.rows
    if (links := link_weights(costs, gamma)) is None:
        return None
    rows, sweep, layout = cut(len(own), LANES), links, None
    if routes.unlimited:
        if (factors := all_walks(graph, links)) is None:
            return None
        layout, sweep = factors
    elif routes.max_links is not None:
        if routes.free_flow is not None or routes.max_links * graph.num_links > MOST_LAYERED:
            return None
        layout = short_walks(graph, routes.max_links)

    def build(k: int) -> Block:
        if layout is not None:
            starts = layout.starts[own.start : own.stop][rows[k]]
            return CompiledWalks(layout._replace(starts=starts), links, sweep, gamma)
        if (key := ("layout", k)) not in routes.known:
            assert routes.free_flow is not None
            some = Links.on(graph, costs.device, own[rows[k]])
            routes.known[key] = efficient_routes(graph, some, routes.free_flow)
        return CompiledWalks(routes.known[key], links, sweep, gamma)

    return BlockRoutes(costs, routes.origins, build, rows, (layout or graph).num_nodes, True)


def link_weights(costs: Tensor, gamma: float) -> Wide | None:
    """exp(−cost / γ̃), or None if even wide numbers cannot hold it."""
    logs = as_array(costs) / (-gamma * math.log(2))
    closed = logs == -np.inf
    logs[closed] = 0.0
    if not np.abs(logs).max(initial=0.0) <= STEEPEST:
        return None
    exponent = np.floor(logs)
    return Wide(np.exp2(logs - exponent) * ~closed, np.where(closed, NOTHING, exponent.astype(int)))


def all_walks(graph: Graph, links: Wide) -> tuple[Layout, Wide] | None:
    """The factors of I − W. None if the graph has no hierarchy, or if the walks diverge."""
    if (found := graph.derived("walks", _factor_layout)) is None:
        return None
    layout, rows = found
    size = len(layout.sweep.place)
    factors = Wide(np.empty(size), np.empty(size, np.int64))
    cuts = np.cumsum([len(rows.later.arc), len(rows.earlier.arc)])
    up, down, loops = map(Wide, *(np.split(column, cuts) for column in factors))
    return (layout, factors) if walks.eliminate(rows, links, up, down, loops) else None


def _factor_layout(graph: Graph) -> tuple[Layout, Rows] | None:
    """Its weights are those of the arcs up, then of the arcs down, then of each node's loops."""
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
    links = _arcs(roads.tail, roads.head, np.arange(graph.num_links))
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
