"""A graph made ready for the kernels, with a contraction hierarchy where that pays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.jit import Floats, Indices
from ...kernels.paths.contraction import contract
from ...kernels.paths.customization import Rows
from ...kernels.paths.distances import Metric, Roads
from ...kernels.paths.lanes import LANES
from ...kernels.paths.loading import customize_each
from ...kernels.paths.stars import Star, grouped, owners
from ...network.graph import Graph

# The hierarchy is given up about where it stops beating Dijkstra; docs/performance.md has the
# measurements. The limits are for each link: its triangles for each zone, and its arcs.
TRIANGLES_PER_ZONE = 16
MOST_ARCS = 30

# A task is worth handing to a thread from about this many origins × links.
TASK_SIZE = 250_000


class Engine(NamedTuple):
    """``rows`` is what customization needs, and None under Dijkstra."""

    roads: Roads
    rows: Rows | None = None
    triangles: int = 0

    @staticmethod
    def of(graph: Graph) -> Engine:
        return graph.derived("engine", lambda graph: hierarchy(graph) or dijkstra(graph))

    def metrics(self, costs: Floats) -> Metric:
        """The links' costs ``[samples, links]``, carried over to the arcs of the search."""
        costs, roads, count = np.array(costs, np.float64, order="C"), self.roads, len(costs)
        if self.rows is None:
            return Metric(costs, costs.take(roads.up.arc, 1), np.empty((count, 0)))
        up, down = (np.empty((count, len(star.arc))) for star in (roads.up, roads.down))
        customize_each(self.rows, metrics := Metric(costs, up, down))
        return metrics


def blocks(graph: Graph, origins: range | None = None) -> list[range]:
    """The origins cut into tasks. The cut does not depend on the number of threads."""
    origins = range(graph.num_zones) if origins is None else origins
    size = LANES * max(2, TASK_SIZE // (LANES * max(graph.num_links, 1)))
    return [origins[first : first + size] for first in range(0, len(origins), size)]


def leaving(graph: Graph) -> Star:
    """The links out of each node, by the graph's own numbers."""
    tail, head = (ends.numpy().astype(np.uint32) for ends in (graph.tail, graph.head))
    return grouped(tail, head, graph.num_nodes)


def dijkstra(graph: Graph) -> Engine:
    rank, nothing = np.arange(graph.num_nodes, dtype=np.uint32), np.empty(0, np.uint32)
    return Engine(_roads(graph, rank, leaving(graph), Star(nothing, nothing, nothing)))


def hierarchy(graph: Graph, triangles_per_link: float | None = None) -> Engine | None:
    """The graph's hierarchy, or None if it needs more than so many triangles."""
    nodes, links = graph.num_nodes, graph.num_links
    if triangles_per_link is None:
        triangles_per_link = TRIANGLES_PER_ZONE * graph.num_zones
    built = contract(leaving(graph), MOST_ARCS * links, int(triangles_per_link * links))
    if built is None:
        return None
    roads = _roads(graph, built.rank, built.up, built.down)
    earlier = grouped(built.down.node, owners(built.down), nodes)
    rows = Rows(grouped(roads.tail, roads.head, nodes), earlier, built.up)
    return Engine(roads, rows, built.triangles)


def _roads(graph: Graph, rank: Indices, up: Star, down: Star) -> Roads:
    ends = (graph.tail, graph.head, graph.origins, graph.destinations)
    tail, head, origins, destinations = (rank.take(x.numpy()) for x in ends)
    return Roads(tail, head, origins, destinations, grouped(head, tail, len(rank)), up, down)
