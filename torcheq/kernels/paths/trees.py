"""One origin's best routes, read back from its distances only as far as they are needed."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..jit import Flags, Floats, Indices, Ints, hot, inline, inner, int64, uint32
from .distances import Roads
from .lanes import LANES, added, filled, if_less, multiplied, read, write_column

# A link is flat if it costs less than this share of the distance to its head. Stepping back over
# any other link certainly comes closer to the origin, so only flat links can lead in a circle.
FLAT = 1e-10
# A link is tight if going by it is no more than this share longer than the best route. The
# sweeps add costs in another order than a route does, so the two differ by rounding.
TIGHT = 1e-13

UNSEEN, ROOT = -1, -2
# Finding the way into every node, for all of a table's origins at once, takes as long as tracing
# one route by itself for every so many nodes.
NODES_PER_ROUTE = 40


class Tree(NamedTuple):
    """The part of a shortest-path tree that is known so far.

    Attributes:
        entry: the link that each node is reached by, or UNSEEN, or ROOT at the origin.
        order: the first ``size[0]`` are the known nodes, each after the one it is reached from.
        queue, via: scratch for crossing flat links.
        steep, ready: :func:`_steep_entry` for each lane and node, once ``ready[0]`` is set.
    """

    entry: NDArray[np.int32]
    order: Indices
    size: Ints
    queue: Indices
    via: Ints
    steep: NDArray[np.int32]
    ready: Flags


@inner
def new_tree(roads: Roads) -> Tree:
    nodes = len(roads.entering.first) - 1
    entry, via, size = np.empty(nodes, np.int32), np.empty(nodes, np.int64), np.empty(1, np.int64)
    entry[:], via[:], size[0] = UNSEEN, UNSEEN, 0
    order, queue = np.empty(nodes, np.uint32), np.empty(nodes, np.uint32)
    steep, ready = np.empty((LANES, nodes), np.int32), np.empty(1, np.bool_)
    return Tree(entry, order, size, queue, via, steep, ready)


@inline
def plant(tree: Tree, origin: int, lane: int) -> None:
    """Forget the tree, and begin one at another origin. Lane 0 begins a new table."""
    tree.ready[0] &= lane > 0
    for place in range(tree.size[0]):
        tree.entry[tree.order[place]] = UNSEEN
    tree.entry[origin], tree.order[0], tree.size[0] = ROOT, origin, 1


@hot
def grow(tree: Tree, roads: Roads, costs: Floats, table: Floats, lane: int, zones: Indices) -> None:
    """Extend the tree of one of the table's origins to some zones, all at a finite distance."""
    if not tree.ready[0] and NODES_PER_ROUTE * len(zones) * (LANES - lane) > len(table):
        _find_entries(tree, roads, costs, table)
    size, distance, ready = tree.size[0], table[:, lane], tree.ready[0]
    for zone in zones:
        node, low = roads.destinations[zone], size
        while tree.entry[node] == UNSEEN:
            link = (
                int64(tree.steep[lane, node])
                if ready
                else _steep_entry(roads, costs, distance, node)
            )
            if link == UNSEEN:
                link = _flat_entry(tree, roads, costs, distance, node)
            tree.entry[node], tree.order[size] = link, node
            node, size = roads.tail[uint32(link)], size + 1
        for step in range((size - low) >> 1):  # the branch was found from its tip
            near, far = low + step, size - 1 - step
            tree.order[near], tree.order[far] = tree.order[far], tree.order[near]
    tree.size[0] = size


@inline
def _steep_entry(roads: Roads, costs: Floats, distance: Floats, node: int) -> int:
    """The best of the tight links into a node that are not flat, or UNSEEN."""
    entering, flat = roads.entering, FLAT * distance[node]
    best, least = int64(UNSEEN), distance[node] * (1 + TIGHT)
    for place in range(entering.first[node], entering.first[node + 1]):
        link = entering.arc[place]
        through = distance[entering.node[place]] + costs[link]
        better = (through < least) & (costs[link] > flat)
        best, least = (int64(link), through) if better else (best, least)
    return best


@hot
def _find_entries(tree: Tree, roads: Roads, costs: Floats, table: Floats) -> None:
    """:func:`_steep_entry` for every node and lane."""
    entering = roads.entering
    for node in range(len(table)):
        here = read(table, node)
        flat, least = multiplied(here, filled(FLAT)), multiplied(here, filled(1 + TIGHT))
        best = filled(float(UNSEEN))
        for place in range(entering.first[node], entering.first[node + 1]):
            link = entering.arc[place]
            cost = filled(costs[link])
            through = added(read(table, entering.node[place]), cost)
            through = if_less(flat, cost, through, least)
            best = if_less(through, least, filled(float(link)), best)
            least = if_less(through, least, through, least)
        write_column(tree.steep, node, best)
    tree.ready[0] = True


@hot
def _flat_entry(tree: Tree, roads: Roads, costs: Floats, distance: Floats, start: int) -> int:
    """The last link of the way into ``start`` that has the fewest flat links in a row."""
    entering, found = roads.entering, int64(UNSEEN)
    tree.queue[0], tree.via[start] = start, ROOT
    done, size = 0, 1
    while found == UNSEEN and done < size:
        node = tree.queue[done]
        for place in range(entering.first[node], entering.first[node + 1]):
            link, before = int64(entering.arc[place]), entering.node[place]
            tight = distance[before] + costs[link] <= distance[node] * (1 + TIGHT)
            if tight and tree.via[before] == UNSEEN:
                tree.queue[size], tree.via[before] = before, tree.via[node] if done else link
                size += 1
                if tree.entry[before] == ROOT or _steep_entry(roads, costs, distance, before) >= 0:
                    found = tree.via[before]
                    break
        done += 1
    for place in range(size):
        tree.via[tree.queue[place]] = UNSEEN
    if found == UNSEEN:
        raise ArithmeticError("A best route could not be traced back to its origin.")
    return found
