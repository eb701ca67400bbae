"""Distances from a block of origins to every node, by hierarchy sweeps or by Dijkstra."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .contraction import Metric, Rows, customize
from .jit import Flags, Floats, Indices, Ints, hot, inline, inner, int64, kernel, uint32
from .queues import pop, push
from .stars import Star
from .vectors import LANES, added, filled, if_less, multiplied, read, relax, write, write_column


class Roads(NamedTuple):
    """The graph, with its nodes renumbered in the order that the hierarchy removed them.

    Attributes:
        entering: the links into each node.
        up: the arcs from each node to later ones. Without a hierarchy, the links out of it.
        down: the arcs into each node from later ones. Without a hierarchy it is empty.
    """

    tail: Indices
    head: Indices
    origins: Indices
    destinations: Indices
    entering: Star
    up: Star
    down: Star


@inner
def distance_table(roads: Roads) -> Floats:
    """Room for ``[nodes, LANES]`` distances, aligned so that no row straddles a cache line."""
    nodes = len(roads.entering.first) - 1
    room = np.empty(nodes * LANES + 8)
    skip = -int64(room.ctypes.data >> 3) & 7
    return room[skip : skip + nodes * LANES].reshape((nodes, LANES))


@inner
def measure(roads: Roads, metric: Metric, first: int, last: int, table: Floats) -> None:
    """Fill a lane of the table for each of up to LANES zones, from ``first`` on."""
    origins = roads.origins[first : first + LANES if first + LANES < last else last]
    for node in range(len(table)):
        for lane in range(LANES):
            table[node, lane] = np.inf
    for lane in range(len(origins)):
        table[origins[lane], lane] = 0.0
    if len(roads.down.first):
        reached = np.empty(len(table), np.bool_)
        reached[:] = False
        for origin in origins:
            reached[origin] = True
        _sweep_up(roads.up, metric.up, reached, table)
        sweep_down(roads.down, metric.down, table)
    else:
        keys, nodes = np.empty(len(roads.tail) + 2), np.empty(len(roads.tail) + 2, np.uint32)
        for lane in range(len(origins)):
            keys[0], nodes[0] = 0.0, origins[lane]
            _dijkstra(roads.up, metric.up, keys, nodes, table[:, lane])


@hot
def _sweep_up(up: Star, weights: Floats, reached: Flags, table: Floats) -> None:
    for node in range(len(table)):
        if reached[node]:
            here = read(table, node)
            for place in range(up.first[node], up.first[node + 1]):
                later = up.node[place]
                write(table, later, relax(read(table, later), here, weights[place]))
                reached[later] = True


@hot
def sweep_down(down: Star, weights: Floats, table: Floats) -> None:
    """PHAST (Delling and others): every best route climbs the hierarchy, then descends it."""
    for node in range(len(table) - 1, -1, -1):
        best = read(table, node)
        for place in range(down.first[node], down.first[node + 1]):
            best = relax(best, read(table, down.node[place]), weights[place])
        write(table, node, best)


@hot
def _dijkstra(out: Star, costs: Floats, keys: Floats, nodes: Indices, distance: Floats) -> None:
    waiting = int64(1)
    while waiting:
        here, node = keys[0], nodes[0]
        waiting = pop(keys, nodes, waiting)
        if here == distance[node]:
            for place in range(out.first[node], out.first[node + 1]):
                onward, there = int64(out.node[place]), here + costs[place]
                if there < distance[onward]:
                    distance[onward] = there
                    waiting = push(keys, nodes, waiting, there, onward)


@hot
def copy_skims(roads: Roads, table: Floats, first: int, skims: Floats) -> None:
    """Copy the table's distances at the zones into ``skims``, whose row 0 is zone ``first``."""
    lanes = LANES if len(skims) > LANES else len(skims)
    for lane in range(lanes):
        for zone in range(len(roads.destinations)):
            skims[lane, zone] = table[roads.destinations[zone], lane]
        skims[lane, first + lane] = 0.0


# One origin's best routes, read back from its distances only as far as they are needed.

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


# Skims, all-or-nothing loading and sums along best routes, for a run of origins.
#
# The kernels take a leading dimension of samples. Row 0 of each matrix belongs to zone ``first``.


@kernel
def customize_each(rows: Rows, metrics: Metric) -> None:
    for sample in range(len(metrics.links)):
        customize(rows, _sample(metrics, sample))


@kernel
def skim(roads: Roads, metrics: Metric, first: int, skims: Floats) -> None:
    table = distance_table(roads)
    for k in range(len(skims)):
        _skim(roads, _sample(metrics, k), first, table, skims[k])


@kernel
def load(
    roads: Roads, metrics: Metric, first: int, demand: Floats, skims: Floats, flows: Floats
) -> None:
    """Add to ``flows`` the trips on their best routes."""
    for k in range(len(skims)):
        _load(roads, _sample(metrics, k), first, demand[k], skims[k], flows[k])


@kernel
def along(roads: Roads, metrics: Metric, first: int, values: Floats, sums: Floats) -> None:
    """Sum the links' values along the best routes, into ``sums``."""
    for k in range(len(sums)):
        _along(roads, _sample(metrics, k), first, values[k], sums[k])


@inner
def _sample(metrics: Metric, sample: int) -> Metric:
    return Metric(metrics.links[sample], metrics.up[sample], metrics.down[sample])


@inner
def _skim(roads: Roads, metric: Metric, first: int, table: Floats, skims: Floats) -> None:
    for row in range(0, len(skims), LANES):
        measure(roads, metric, first + row, first + len(skims), table)
        copy_skims(roads, table, first + row, skims[row:])


@inner
def _load(
    roads: Roads, metric: Metric, first: int, demand: Floats, skims: Floats, flows: Floats
) -> None:
    table, tree = distance_table(roads), new_tree(roads)
    zones, passing = np.empty(skims.shape[1], np.uint32), np.empty(len(table))
    passing[:] = 0.0
    for row in range(len(skims)):
        if row % LANES == 0:
            measure(roads, metric, first + row, first + len(skims), table)
            copy_skims(roads, table, first + row, skims[row:])
        served = zones[: _served(demand[row], skims[row], first + row, zones)]
        plant(tree, roads.origins[first + row], row % LANES)
        grow(tree, roads, metric.links, table, row % LANES, served)
        for zone in served:
            passing[roads.destinations[zone]] = demand[row, zone]
        for place in range(tree.size[0] - 1, 0, -1):
            node = tree.order[place]
            flows[tree.entry[node]] += passing[node]
            passing[roads.tail[tree.entry[node]]] += passing[node]
            passing[node] = 0.0
        passing[tree.order[0]] = 0.0


@inner
def _along(roads: Roads, metric: Metric, first: int, values: Floats, sums: Floats) -> None:
    table, tree = distance_table(roads), new_tree(roads)
    count = sums.shape[1]
    zones, total = np.empty(count, np.uint32), np.empty(len(table))
    skims, every = np.empty((LANES, count)), np.empty(count)
    every[:] = 1.0
    for row in range(len(sums)):
        if row % LANES == 0:
            measure(roads, metric, first + row, first + len(sums), table)
            copy_skims(roads, table, first + row, skims[: len(sums) - row])
        served = zones[: _served(every, skims[row % LANES], first + row, zones)]
        plant(tree, roads.origins[first + row], row % LANES)
        grow(tree, roads, metric.links, table, row % LANES, served)
        total[tree.order[0]] = 0.0
        for node in tree.order[1 : tree.size[0]]:
            total[node] = total[roads.tail[tree.entry[node]]] + values[tree.entry[node]]
        for zone in served:
            sums[row, zone] = total[roads.destinations[zone]]


@hot
def _served(trips: Floats, skims: Floats, origin: int, zones: Indices) -> int:
    """List in ``zones`` the other zones that have both trips and a route, and count them."""
    count = 0
    for zone in range(len(trips)):
        zones[count] = zone
        count += (trips[zone] != 0) & (skims[zone] < np.inf) & (zone != origin)
    return count
