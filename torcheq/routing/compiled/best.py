"""Best routes on the CPU, by compiled kernels on threads."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels import shortest_paths as loading
from ...kernels.contraction import Rows, contract
from ...kernels.jit import Floats, Indices
from ...kernels.shortest_paths import Metric, Roads, customize_each
from ...kernels.stars import Star, grouped, owners
from ...kernels.vectors import LANES
from ...network.graph import Graph
from ...numerics import threads
from ..blocks import cut
from ..routes import Routes

# A graph made ready for the kernels, with a contraction hierarchy where that pays.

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


Task = Callable[[Roads, Metric, int, slice, slice], None]


class CompiledBest(Routes):
    """The kernels keep no trees: each question is one call for a block of samples and origins.

    A block has all origins or one sample, so its part of a matrix is contiguous.
    """

    def __init__(self, graph: Graph, costs: Tensor, origins: range) -> None:
        self.graph, self.costs, self.origins = graph, costs, origins
        self.shape = (costs.shape[:-1].numel(), len(origins), graph.num_zones)

    def load(self, demand: Tensor) -> Tensor:
        trips, skims = as_array(self.flat(demand, 2)), np.empty(self.shape)
        parts: dict[tuple[int, int], Floats] = {}

        def task(roads: Roads, metrics: Metric, first: int, samples: slice, rows: slice) -> None:
            own = parts[samples.start, first] = np.zeros(metrics.links.shape)
            loading.load(roads, metrics, first, trips[samples, rows], skims[samples, rows], own)

        self._each(task)
        flows = np.zeros((self.shape[0], self.graph.num_links))
        for (sample, _), part in sorted(parts.items()):
            flows[sample : sample + len(part)] += part
        self._skims = self._tensor(skims)
        return self._tensor(flows)

    def along(self, values: Tensor) -> Tensor:
        summands, sums = as_array(self.flat(values, 1)), np.zeros(self.shape)

        def task(roads: Roads, metrics: Metric, first: int, samples: slice, rows: slice) -> None:
            loading.along(roads, metrics, first, summands[samples], sums[samples, rows])

        self._each(task)
        return self._tensor(sums)

    def _skim(self) -> Tensor:
        skims = np.empty(self.shape)

        def task(roads: Roads, metrics: Metric, first: int, samples: slice, rows: slice) -> None:
            loading.skim(roads, metrics, first, skims[samples, rows])

        self._each(task)
        return self._tensor(skims)

    def _each(self, task: Task) -> None:
        """Run a task on threads: by blocks of samples or of origins, whichever are more."""
        engine, offset = Engine.of(self.graph), self.origins.start
        costs = as_array(self.costs).reshape(self.shape[0], self.graph.num_links)
        origins = blocks(self.graph, self.origins)
        width = TASK_SIZE // max(self.shape[1] * self.graph.num_links, 1)

        def run(samples: slice) -> None:
            metrics = engine.metrics(costs[samples])

            def part(block: range) -> None:
                rows = slice(block.start - offset, block.stop - offset)
                task(engine.roads, metrics, block.start, samples, rows)

            threads.each(part, origins)

        runs = cut(len(costs), width if len(origins) == 1 else 1)
        if len(runs) >= len(origins):
            threads.each(run, runs)
        else:
            for samples in runs:
                run(samples)

    def _tensor(self, values: Floats) -> Tensor:
        shape = self.costs.shape[:-1] + values.shape[1:]
        return torch.from_numpy(values.reshape(shape)).to(self.costs.dtype)


def as_array(tensor: Tensor) -> Floats:
    """A tensor as the kernels take it. It shares memory where it can."""
    return np.ascontiguousarray(tensor.numpy(force=True), np.float64)
