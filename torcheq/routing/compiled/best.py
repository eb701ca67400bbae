"""Best routes on the CPU, by compiled kernels on threads.

The work has the three stages of a customizable contraction hierarchy:

    hierarchy = hierarchy_of(graph)          once for a graph, and kept with it
    metrics = customized(hierarchy, costs)   once for each set of link costs
    queries.skim(hierarchy, metrics, ...)    for each block of origins, on a thread

Where contraction would not pay, the hierarchy is flat and the queries use Dijkstra's method.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...kernels import shortest_paths as queries
from ...kernels.hierarchy import Hierarchy, Metric, contract, customize
from ...kernels.jit import Floats, Indices
from ...kernels.stars import Star, grouped, owners
from ...kernels.vectors import LANES
from ...network.graph import Graph
from ...numerics import threads
from ...numerics.pairs import EVERY_PAIR, Pairs
from ..blocks import cut
from ..routes import Routes

# The hierarchy is given up about where it stops beating Dijkstra, as the benchmark's section
# `hierarchy` shows. The limits are for each link: its triangles for each zone, and its arcs.
TRIANGLES_PER_ZONE = 16
MOST_ARCS = 30

TASK_SIZE = 250_000  # a task is worth handing to a thread from about this many origins × links

# A kernel's call for a block, given its metrics, its first origin, its samples and rows, and those
# rows of a matrix to fill in.
Query = Callable[[Metric, int, slice, range, Floats], None]


class CompiledBest(Routes):
    """The kernels keep no trees: each question is one call for a block of samples and origins.

    A block has all origins or one sample, so its part of a matrix is contiguous. Where the
    pairs are listed, the kernels get dense rows for their block alone.
    """

    def __init__(
        self, graph: Graph, costs: Tensor, origins: range, pairs: Pairs = EVERY_PAIR
    ) -> None:
        super().__init__(costs)
        self.graph = graph
        self.hierarchy = hierarchy_of(graph)
        self.origins = origins
        self.pairs = pairs
        self.shape = (costs.shape[:-1].numel(), *pairs.shape(len(origins), graph.num_zones))

    def find_skims(self) -> Tensor:
        skims = np.empty(self.shape)

        def query(metrics: Metric, first: int, samples: slice, rows: range, found: Floats) -> None:
            queries.skim(self.hierarchy, metrics, first, found)

        self._each(query, skims)
        return self._tensor(skims)

    def load(self, demand: Tensor) -> Tensor:
        trips = as_array(self.flat(demand, 2))
        skims = np.empty(self.shape)
        parts: dict[tuple[int, int], Floats] = {}

        def query(metrics: Metric, first: int, samples: slice, rows: range, found: Floats) -> None:
            part = parts[samples.start, first] = np.zeros(metrics.links.shape)
            block = self.pairs.rows(trips[samples], rows)
            queries.load(self.hierarchy, metrics, first, block, found, part)

        self._each(query, skims)
        flows = np.zeros((self.shape[0], self.graph.num_links))
        for (sample, _), part in sorted(parts.items()):  # in one order, whichever thread was first
            flows[sample : sample + len(part)] += part
        self._skims = self._tensor(skims)
        return self._tensor(flows)

    def along(self, values: Tensor) -> Tensor:
        summands = as_array(self.flat(values, 1))
        sums = np.zeros(self.shape)

        def query(metrics: Metric, first: int, samples: slice, rows: range, found: Floats) -> None:
            queries.along(self.hierarchy, metrics, first, summands[samples], found)

        self._each(query, sums)
        return self._tensor(sums)

    # Best routes stay put under a small change in the costs, so the skims are linear in them.

    def rerouted(self, demand: Tensor, d_costs: Tensor) -> Tensor:
        return self.costs.new_zeros(self.costs.shape)

    def second_skims(self, u: Tensor, v: Tensor) -> Tensor:
        return self.costs.new_zeros(self.costs.shape[:-1] + self.shape[1:])

    def second_flows(self, demand: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return self.costs.new_zeros(self.costs.shape)

    def _each(self, query: Query, matrices: Floats) -> None:
        """Fill ``matrices`` on threads: by blocks of samples or of origins, whichever are more."""
        costs = as_array(self.costs).reshape(self.shape[0], self.graph.num_links)
        origin_blocks = blocks(self.graph, self.origins)

        def run(samples: slice) -> None:
            metrics = customized(self.hierarchy, costs[samples])

            def part(block: range) -> None:
                first_row = block.start - self.origins.start
                rows = range(first_row, first_row + len(block))
                found = self.pairs.rows(matrices[samples], rows)
                query(metrics, block.start, samples, rows, found)
                if self.pairs.listed:
                    matrices[samples, *self.pairs.at(rows)] = self.pairs.pick(found, rows)

            threads.each(part, origin_blocks)

        width = TASK_SIZE // max(len(self.origins) * self.graph.num_links, 1)
        sample_blocks = cut(len(costs), width if len(origin_blocks) == 1 else 1)
        if len(sample_blocks) >= len(origin_blocks):
            threads.each(run, sample_blocks)
        else:
            for samples in sample_blocks:
                run(samples)

    def _tensor(self, values: Floats) -> Tensor:
        shape = self.costs.shape[:-1] + values.shape[1:]
        return torch.from_numpy(values.reshape(shape)).to(self.costs.dtype)


def hierarchy_of(graph: Graph) -> Hierarchy:
    """The graph's contraction hierarchy where that pays, and else its flat one."""
    return graph.derived("hierarchy", lambda graph: contracted(graph) or flat_hierarchy(graph))


def contracted(graph: Graph, triangles_per_link: float | None = None) -> Hierarchy | None:
    """A new contraction hierarchy, or None if it needs more than so many triangles."""
    if triangles_per_link is None:
        triangles_per_link = TRIANGLES_PER_ZONE * graph.num_zones
    links = graph.num_links
    built = contract(leaving(graph), MOST_ARCS * links, int(triangles_per_link * links))
    if built is None:
        return None
    earlier = grouped(built.down.node, owners(built.down), graph.num_nodes)
    return _renumbered(graph, built.rank, built.up, built.down, earlier, built.triangles)


def flat_hierarchy(graph: Graph) -> Hierarchy:
    """The graph as it is, for Dijkstra's method. The nodes keep their numbers."""

    def build(graph: Graph) -> Hierarchy:
        nothing = np.empty(0, np.uint32)
        no_arcs = Star(nothing, nothing, nothing)
        rank = np.arange(graph.num_nodes, dtype=np.uint32)
        return _renumbered(graph, rank, leaving(graph), no_arcs, no_arcs, 0)

    return graph.derived("flat hierarchy", build)


def customized(hierarchy: Hierarchy, costs: Floats) -> Metric:
    """The links' costs ``[samples, links]``, carried over to the arcs of a hierarchy."""
    costs = np.array(costs, np.float64, order="C")
    samples = len(costs)
    if hierarchy.is_flat:
        return Metric(costs, costs.take(hierarchy.up.arc, 1), np.empty((samples, 0)))
    up = np.empty((samples, len(hierarchy.up.arc)))
    down = np.empty((samples, len(hierarchy.down.arc)))
    metrics = Metric(costs, up, down)
    customize(hierarchy, metrics)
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


def as_array(tensor: Tensor) -> Floats:
    """A tensor as the kernels take it. It shares memory where it can."""
    return np.ascontiguousarray(tensor.numpy(force=True), np.float64)


def _renumbered(
    graph: Graph, rank: Indices, up: Star, down: Star, earlier: Star, triangles: int
) -> Hierarchy:
    tail, head = rank.take(graph.tail.numpy()), rank.take(graph.head.numpy())
    return Hierarchy(
        tail=tail,
        head=head,
        origins=rank.take(graph.origins.numpy()),
        destinations=rank.take(graph.destinations.numpy()),
        entering=grouped(head, tail, graph.num_nodes),
        leaving=grouped(tail, head, graph.num_nodes),
        up=up,
        down=down,
        earlier=earlier,
        triangles=triangles,
    )
