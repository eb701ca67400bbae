"""A customizable contraction hierarchy (Dibbelt, Strasser and Wagner): its first two stages.

1. The *hierarchy* depends on the graph alone. Nodes are removed one at a time, and an arc is added
   wherever a removed node joined two others. Arcs keep their direction, so a one-way street or a
   centroid adds nothing that no route could use.
2. A *metric* carries one set of link costs over to those arcs, which is called customization.
3. A *query* finds best routes in a metric. That is ``shortest_paths``.

A triangle is a removed node with one arc into it and one out of it. The work of building the
hierarchy, and of each customization, grows with their number.
"""

from typing import NamedTuple

import numpy as np

from .jit import Floats, Indices, Ints, inline, inner, int64, kernel, uint32, uint64
from .queues import Buckets, empty_buckets, put, take
from .stars import Star, empty_star

UNRANKED = 2**32 - 1
KEYS_PER_DEGREE = 4  # enough to tell apart the small products of degrees


class Hierarchy(NamedTuple):
    """A graph, with its nodes renumbered in the order of their removal.

    Where contraction does not pay, the hierarchy is flat: the nodes keep their numbers, ``up`` is
    ``leaving``, and ``down`` and ``earlier`` are empty. Queries then use Dijkstra's method.

    Attributes:
        tail, head: each link's nodes.
        origins, destinations: where each zone's routes start and end.
        entering, leaving: the links into each node, and out of it.
        up: the arcs from each node to later ones.
        down: the arcs into each node from later ones.
        earlier: the arcs of ``down`` again, by their tails, and with the earliest head first.
    """

    tail: Indices
    head: Indices
    origins: Indices
    destinations: Indices
    entering: Star
    leaving: Star
    up: Star
    down: Star
    earlier: Star
    triangles: int

    @property
    def is_flat(self) -> bool:
        return not len(self.down.first)


class Metric(NamedTuple):
    """The costs of the links, and of each place in a hierarchy's ``up`` and ``down``.

    Those of several samples have a leading dimension.
    """

    links: Floats
    up: Floats
    down: Floats


# The first stage: contraction.


class Contraction(NamedTuple):
    """Each node's ``rank`` in the order of removal, and by rank, the arcs that it then had."""

    rank: Indices
    up: Star
    down: Star
    triangles: int


class Remainder(NamedTuple):
    """The graph while it is being contracted.

    List 2v holds the nodes that v has an arc to, and list 2v + 1 those that have one to v. Each is
    a stretch of ``pool``. Removed nodes stay in the odd lists, which saves searching them.

    Attributes:
        degree: how many nodes of each list remain.
        seen_from: for each node, one that is known to have an arc to it.
        used: how many arcs there have been, and how much of the pool is taken.
    """

    start: Ints
    size: Ints
    room: Ints
    degree: Ints
    pool: Indices
    seen_from: Indices
    used: Ints


ARCS, POOL = range(2)  # the places in `Remainder.used`


def contract(leaving: Star, most_arcs: int, most_triangles: int) -> Contraction | None:
    """Remove the nodes, fewest triangles first. None if the hierarchy outgrows the limits.

    ``most_arcs`` is no less than the number of links.
    """
    nodes = len(leaving.first) - 1
    start, size, room, degree = np.zeros((4, 2 * nodes), np.int64)
    # A list takes 4 places, or up to 4 for each entry, and one node's arcs may overrun the limit.
    # Room that is never written to costs no memory.
    pool = np.empty(8 * (2 * nodes + most_arcs), np.uint32)
    seen_from, rank = np.full((2, nodes), UNRANKED, np.uint32)
    graph = Remainder(start, size, room, degree, pool, seen_from, np.zeros(2, np.int64))
    queue = empty_buckets(nodes, KEYS_PER_DEGREE * nodes + 1)
    built = Contraction(rank, empty_star(nodes, most_arcs), empty_star(nodes, most_arcs), 0)
    triangles = _contract(leaving, graph, queue, built, most_triangles)
    if triangles < 0:
        return None
    up, down = (
        Star(first, np.arange(first[-1], dtype=np.uint32), rank.take(node[: first[-1]]))
        for first, _, node in (built.up, built.down)
    )
    return Contraction(rank, up, down, triangles)


@kernel
def _contract(
    leaving: Star, graph: Remainder, queue: Buckets, built: Contraction, most_triangles: int
) -> int:
    """Fill in ``built``, with the nodes' own numbers in its stars. Returns the triangles, or -1."""
    for node in range(len(built.rank)):
        _join(graph, node, leaving.node[leaving.first[node] : leaving.first[node + 1]])
    for node in range(len(built.rank)):
        put(queue, node, _key(graph, node))
    triangles = int64(0)
    for rank in range(len(built.rank)):
        node = take(queue)
        triangles += _triangles(graph, node)
        if triangles > most_triangles:
            return -1
        built.rank[node] = rank
        successors = built.up.node[_record(graph, 2 * node, built.rank, built.up, rank)]
        predecessors = built.down.node[_record(graph, 2 * node + 1, built.rank, built.down, rank)]
        for before in predecessors:  # every way through the node becomes an arc
            _drop(graph, int64(before), node)
            _join(graph, int64(before), successors)
            if graph.used[ARCS] > len(built.up.node):
                return -1
        for after in successors:
            graph.degree[2 * after + 1] -= 1
            put(queue, int64(after), _key(graph, int64(after)))
        for before in predecessors:
            put(queue, int64(before), _key(graph, int64(before)))
    return triangles


@inline
def _triangles(graph: Remainder, node: int) -> int:
    return graph.degree[2 * node] * graph.degree[2 * node + 1]


@inline
def _key(graph: Remainder, node: int) -> int:
    """It grows with the node's triangles, but only as far as its degree does."""
    return int64(KEYS_PER_DEGREE * np.sqrt(_triangles(graph, node)))


@inline
def _stretch(graph: Remainder, which: int) -> slice:
    """Where a list lies in the pool."""
    return slice(graph.start[which], graph.start[which] + graph.size[which])


@inline
def _record(graph: Remainder, which: int, ranks: Indices, star: Star, rank: int) -> slice:
    """Copy the nodes that remain in a list into a star, and return their places."""
    place = uint64(star.first[rank])
    for node in graph.pool[_stretch(graph, which)]:
        if ranks[node] == UNRANKED:
            star.node[place] = node
            place += uint64(1)
    star.first[rank + 1] = place
    return slice(star.first[rank], place)


@inline
def _drop(graph: Remainder, tail: int, head: int) -> None:
    """Remove an arc from its tail's list, and mark the others there as seen."""
    heads = graph.pool[_stretch(graph, 2 * tail)]
    kept = uint64(0)
    for node in heads:
        graph.seen_from[node], heads[kept] = tail, node
        kept += uint64(node != head)
    graph.size[2 * tail] = graph.degree[2 * tail] = kept


@inline
def _join(graph: Remainder, tail: int, heads: Indices) -> None:
    """Add an arc to each of the other ``heads`` that has not been seen from ``tail``."""
    graph.seen_from[tail] = tail
    for head in heads:
        if graph.seen_from[head] != uint32(tail):
            graph.seen_from[head] = tail
            graph.used[ARCS] += 1
            _append(graph, 2 * tail, int64(head))
            _append(graph, 2 * int64(head) + 1, tail)


@inline
def _append(graph: Remainder, which: int, node: int) -> None:
    size = graph.size[which]
    if size == graph.room[which]:  # move the list to a stretch twice as long
        for place in range(size):
            graph.pool[graph.used[POOL] + place] = graph.pool[graph.start[which] + place]
        graph.start[which] = graph.used[POOL]
        graph.room[which] = 2 * size if size else 4
        graph.used[POOL] += graph.room[which]
    graph.pool[graph.start[which] + size] = node
    graph.size[which] += 1
    graph.degree[which] += 1


# The second stage: customization.


@inner
def metric_of(metrics: Metric, sample: int) -> Metric:
    return Metric(metrics.links[sample], metrics.up[sample], metrics.down[sample])


@kernel
def customize(hierarchy: Hierarchy, metrics: Metric) -> None:
    """Fill in each sample's ``up`` and ``down``: the cheapest way through earlier nodes.

    This is Gaussian elimination, with min and + for + and ×. It goes a node's row at a time, so the
    work is done in one small array and the triangles need not be stored.
    """
    leaving, earlier, up = hierarchy.leaving, hierarchy.earlier, hierarchy.up
    least = np.full(len(leaving.first) - 1, np.inf)  # from the node in hand to each other
    for sample in range(len(metrics.links)):
        metric = metric_of(metrics, sample)
        for node in range(len(least)):
            for place in range(leaving.first[node], leaving.first[node + 1]):
                _lower(least, leaving.node[place], metric.links[leaving.arc[place]])
            for place in range(earlier.first[node], earlier.first[node + 1]):
                via = earlier.node[place]
                metric.down[earlier.arc[place]] = there = least[via]
                least[via] = np.inf
                for onward in range(up.first[via], up.first[via + 1]):
                    _lower(least, up.node[onward], there + metric.up[onward])
            least[node] = np.inf
            for place in range(up.first[node], up.first[node + 1]):
                metric.up[place] = least[up.node[place]]
                least[up.node[place]] = np.inf


@inline
def _lower(least: Floats, node: int, cost: float) -> None:
    least[node] = cost if cost < least[node] else least[node]
