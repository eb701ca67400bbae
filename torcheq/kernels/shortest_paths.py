"""Queries on a contraction hierarchy: best routes from many origins to every node.

Every best route first climbs the hierarchy and then descends it. So one sweep up from an origin and
one sweep down over all nodes give its distances (PHAST, by Delling and others). The sweeps serve
``LANES`` origins at once, in a table ``[nodes, LANES]``. A flat hierarchy takes Dijkstra's method.

No predecessors are kept. A link is on a best route if

    distance(tail) + cost = distance(head),

so a tree is read back from the distances, and only as far as the destinations that need it.

The kernels take a leading dimension of samples. Row 0 of each matrix belongs to zone ``first``.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .hierarchy import Hierarchy, Metric, metric_of
from .jit import Flags, Floats, Indices, Ints, hot, inline, inner, int64, kernel, uint32
from .queues import pop, push
from .stars import Star
from .vectors import LANES, full_like, if_less, load_row, store_column, store_row

# A link is flat if it costs less than this share of the distance to its head. Stepping back over
# any other link certainly comes closer to the origin, so only flat links can lead in a circle.
FLAT = 1e-10
# A link is tight if going by it is no more than this share longer than the best route. The
# sweeps add costs in another order than a route does, so the two differ by rounding.
TIGHT = 1e-13

UNSEEN = -1  # in place of a link: the node is not in the tree yet
ROOT = -2  # the node is the origin

# Finding the way into every node, for all of a table's origins at once, takes as long as tracing
# one route by itself for every so many nodes.
NODES_PER_ROUTE = 40


@kernel
def skim(hierarchy: Hierarchy, metrics: Metric, first: int, skims: Floats) -> None:
    """Fill in the least cost between zones, ``[samples, origins, zones]``."""
    table = distance_table(hierarchy)
    rows = skims.shape[1]
    for k in range(len(skims)):
        for row in range(0, rows, LANES):
            measure(hierarchy, metric_of(metrics, k), first + row, first + rows, table)
            copy_skims(hierarchy, table, first + row, skims[k, row:])


@kernel
def load(
    hierarchy: Hierarchy, metrics: Metric, first: int, demand: Floats, skims: Floats, flows: Floats
) -> None:
    """All-or-nothing loading: add the trips to ``flows``. It fills in ``skims`` on its way."""
    table = distance_table(hierarchy)
    tree = new_tree(hierarchy)
    samples, rows, num_zones = skims.shape
    zones = np.empty(num_zones, np.uint32)
    passing = np.zeros(len(table))
    for k in range(samples):
        metric = metric_of(metrics, k)
        for row in range(rows):
            if row % LANES == 0:
                measure(hierarchy, metric, first + row, first + rows, table)
                copy_skims(hierarchy, table, first + row, skims[k, row:])
            served = zones[: _served(demand[k, row], skims[k, row], first + row, zones)]
            plant(tree, hierarchy.origins[first + row], row % LANES)
            grow(tree, hierarchy, metric.links, table, row % LANES, served)
            for zone in served:
                passing[hierarchy.destinations[zone]] = demand[k, row, zone]
            for place in range(tree.size[0] - 1, 0, -1):  # from the leaves to the root
                node = tree.order[place]
                flows[k, tree.entry[node]] += passing[node]
                passing[hierarchy.tail[tree.entry[node]]] += passing[node]
                passing[node] = 0.0
            passing[tree.order[0]] = 0.0


@kernel
def along(hierarchy: Hierarchy, metrics: Metric, first: int, values: Floats, sums: Floats) -> None:
    """Sum the links' values along the best routes, into ``sums``."""
    table = distance_table(hierarchy)
    tree = new_tree(hierarchy)
    samples, rows, num_zones = sums.shape
    zones = np.empty(num_zones, np.uint32)
    total = np.empty(len(table))
    skims = np.empty((LANES, num_zones))
    every_pair = np.ones(num_zones)
    for k in range(samples):
        metric = metric_of(metrics, k)
        for row in range(rows):
            if row % LANES == 0:
                measure(hierarchy, metric, first + row, first + rows, table)
                copy_skims(hierarchy, table, first + row, skims[: rows - row])
            served = zones[: _served(every_pair, skims[row % LANES], first + row, zones)]
            plant(tree, hierarchy.origins[first + row], row % LANES)
            grow(tree, hierarchy, metric.links, table, row % LANES, served)
            total[tree.order[0]] = 0.0
            for node in tree.order[1 : tree.size[0]]:
                link = tree.entry[node]
                total[node] = total[hierarchy.tail[link]] + values[k, link]
            for zone in served:
                sums[k, row, zone] = total[hierarchy.destinations[zone]]


@hot
def _served(trips: Floats, skims: Floats, origin: int, zones: Indices) -> int:
    """List in ``zones`` the other zones that have both trips and a route, and count them."""
    count = 0
    for zone in range(len(trips)):
        zones[count] = zone
        count += (trips[zone] != 0) & (skims[zone] < np.inf) & (zone != origin)
    return count


# Distances.


@inner
def distance_table(hierarchy: Hierarchy) -> Floats:
    """Room for ``[nodes, LANES]`` distances, aligned so that no row straddles a cache line."""
    nodes = len(hierarchy.entering.first) - 1
    room = np.empty(nodes * LANES + 8)
    skip = -int64(room.ctypes.data >> 3) & 7  # floats up to the next multiple of 64 bytes
    return room[skip : skip + nodes * LANES].reshape((nodes, LANES))


@inner
def measure(hierarchy: Hierarchy, metric: Metric, first: int, last: int, table: Floats) -> None:
    """Fill a lane of the table for each of up to LANES zones, from ``first`` on."""
    origins = hierarchy.origins[first : first + LANES if first + LANES < last else last]
    # A row holds nothing until its node is reached, which saves a pass over the table.
    reached = np.zeros(len(table), np.bool_)
    for lane in range(len(origins)):
        _reach(table, reached, origins[lane])
        table[origins[lane], lane] = 0.0
    if len(hierarchy.down.first):  # it is not flat
        _sweep_up(hierarchy.up, metric.up, reached, table)
        sweep_down(hierarchy.down, metric.down, reached, table)
    else:
        for node in range(len(table)):
            _reach(table, reached, node)
        keys = np.empty(len(hierarchy.tail) + 2)
        nodes = np.empty(len(hierarchy.tail) + 2, np.uint32)
        for lane in range(len(origins)):
            keys[0] = 0.0
            nodes[0] = origins[lane]
            _dijkstra(hierarchy.up, metric.up, keys, nodes, table[:, lane])


@inline
def _reach(table: Floats, reached: Flags, node: int) -> None:
    if not reached[node]:
        store_row(table, node, full_like(load_row(table, node), np.inf))
        reached[node] = True


@hot
def _sweep_up(up: Star, weights: Floats, reached: Flags, table: Floats) -> None:
    """Carry the distances up the hierarchy, from the nodes that have been ``reached``."""
    for node in range(len(table)):
        if reached[node]:
            here = load_row(table, node)
            for place in range(up.first[node], up.first[node + 1]):
                later = up.node[place]
                _reach(table, reached, later)
                store_row(table, later, min(here + weights[place], load_row(table, later)))


@hot
def sweep_down(down: Star, weights: Floats, reached: Flags, table: Floats) -> None:
    """Lower each node's distances by the arcs down to it, from the top of the hierarchy."""
    for node in range(len(table) - 1, -1, -1):
        best = load_row(table, node) if reached[node] else full_like(load_row(table, 0), np.inf)
        for place in range(down.first[node], down.first[node + 1]):
            best = min(load_row(table, down.node[place]) + weights[place], best)
        store_row(table, node, best)


@hot
def _dijkstra(out: Star, costs: Floats, keys: Floats, nodes: Indices, distance: Floats) -> None:
    """Dijkstra's method, from the origin that is alone in the heap of ``keys`` and ``nodes``."""
    waiting = int64(1)
    while waiting:
        here, node = keys[0], nodes[0]
        waiting = pop(keys, nodes, waiting)
        if here == distance[node]:
            for place in range(out.first[node], out.first[node + 1]):
                onward = int64(out.node[place])
                there = here + costs[place]
                if there < distance[onward]:
                    distance[onward] = there
                    waiting = push(keys, nodes, waiting, there, onward)


@hot
def copy_skims(hierarchy: Hierarchy, table: Floats, first: int, skims: Floats) -> None:
    """Copy the table's distances at the zones into ``skims``, whose row 0 is zone ``first``."""
    lanes = LANES if len(skims) > LANES else len(skims)
    for lane in range(lanes):
        for zone in range(len(hierarchy.destinations)):
            skims[lane, zone] = table[hierarchy.destinations[zone], lane]
        skims[lane, first + lane] = 0.0


# Trees.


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
def new_tree(hierarchy: Hierarchy) -> Tree:
    nodes = len(hierarchy.entering.first) - 1
    entry = np.empty(nodes, np.int32)
    via = np.empty(nodes, np.int64)
    size = np.empty(1, np.int64)
    entry[:] = UNSEEN
    via[:] = UNSEEN
    size[0] = 0
    order = np.empty(nodes, np.uint32)
    queue = np.empty(nodes, np.uint32)
    steep = np.empty((LANES, nodes), np.int32)
    ready = np.empty(1, np.bool_)
    return Tree(entry, order, size, queue, via, steep, ready)


@inline
def plant(tree: Tree, origin: int, lane: int) -> None:
    """Forget the tree, and begin one at another origin. Lane 0 begins a new table."""
    tree.ready[0] &= lane > 0
    for place in range(tree.size[0]):
        tree.entry[tree.order[place]] = UNSEEN
    tree.entry[origin] = ROOT
    tree.order[0] = origin
    tree.size[0] = 1


@hot
def grow(
    tree: Tree, hierarchy: Hierarchy, costs: Floats, table: Floats, lane: int, zones: Indices
) -> None:
    """Extend the tree of one of the table's origins to some zones, all at a finite distance."""
    ready = prepare(tree, hierarchy, costs, table, lane, len(zones))
    size, distance = tree.size[0], table[:, lane]
    for zone in zones:
        node = hierarchy.destinations[zone]
        branch = size
        while tree.entry[node] == UNSEEN:
            if ready:
                link = int64(tree.steep[lane, node])
            else:
                link = _steep_entry(hierarchy, costs, distance, node)
            if link == UNSEEN:
                link = flat_entry(tree, hierarchy, costs, distance, node)
            tree.entry[node], tree.order[size] = link, node
            node = hierarchy.tail[uint32(link)]
            size += 1
        for step in range((size - branch) >> 1):  # the branch was found from its tip
            near = branch + step
            far = size - 1 - step
            tree.order[near], tree.order[far] = tree.order[far], tree.order[near]
    tree.size[0] = size


@inline
def prepare(
    tree: Tree, hierarchy: Hierarchy, costs: Floats, table: Floats, lane: int, routes: int
) -> bool:
    """Fill in ``steep`` if that pays for so many routes a lane. Returns whether it is ready."""
    if not tree.ready[0] and NODES_PER_ROUTE * routes * (LANES - lane) > len(table):
        _find_entries(tree, hierarchy, costs, table)
    return bool(tree.ready[0])


@inline
def _steep_entry(hierarchy: Hierarchy, costs: Floats, distance: Floats, node: int) -> int:
    """The best of the tight links into a node that are not flat, or UNSEEN."""
    entering = hierarchy.entering
    flat = -1.0 if _is_dead_end(hierarchy, node) else FLAT * distance[node]
    best = int64(UNSEEN)
    least = distance[node] * (1 + TIGHT)
    for place in range(entering.first[node], entering.first[node + 1]):
        link = entering.arc[place]
        through = distance[entering.node[place]] + costs[link]
        better = (through < least) & (costs[link] > flat)
        best, least = (int64(link), through) if better else (best, least)
    return best


@inline
def _is_dead_end(hierarchy: Hierarchy, node: int) -> bool:
    """No circle leads through such a node, so no link into it counts as flat."""
    return hierarchy.leaving.first[node] == hierarchy.leaving.first[node + 1]


@hot
def _find_entries(tree: Tree, hierarchy: Hierarchy, costs: Floats, table: Floats) -> None:
    """:func:`_steep_entry` for every node and lane."""
    entering = hierarchy.entering
    for node in range(len(table)):
        here = load_row(table, node)
        flat = full_like(here, -1.0) if _is_dead_end(hierarchy, node) else here * FLAT
        least = here * (1 + TIGHT)
        best = full_like(here, UNSEEN)
        for place in range(entering.first[node], entering.first[node + 1]):
            link = entering.arc[place]
            cost = full_like(here, costs[link])
            through = load_row(table, entering.node[place]) + cost
            through = if_less(flat, cost, through, least)  # a flat link is never better
            best = if_less(through, least, full_like(here, link), best)
            least = min(through, least)
        store_column(tree.steep, node, best)
    tree.ready[0] = True


@hot
def flat_entry(
    tree: Tree, hierarchy: Hierarchy, costs: Floats, distance: Floats, start: int
) -> int:
    """The last link of the way into ``start`` that has the fewest flat links in a row."""
    entering = hierarchy.entering
    found = int64(UNSEEN)
    tree.queue[0], tree.via[start] = start, ROOT
    done, size = 0, 1
    # Search backwards, breadth first, for a node whose own way in is certain. `via` keeps the link
    # into `start` by which each node was found.
    while found == UNSEEN and done < size:
        node = tree.queue[done]
        for place in range(entering.first[node], entering.first[node + 1]):
            link = int64(entering.arc[place])
            before = entering.node[place]
            tight = distance[before] + costs[link] <= distance[node] * (1 + TIGHT)
            if tight and tree.via[before] == UNSEEN:
                tree.queue[size] = before
                tree.via[before] = tree.via[node] if done else link
                size += 1
                if (
                    tree.entry[before] == ROOT
                    or _steep_entry(hierarchy, costs, distance, before) >= 0
                ):
                    found = tree.via[before]
                    break
        done += 1
    for place in range(size):
        tree.via[tree.queue[place]] = UNSEEN
    if found == UNSEEN:
        raise ArithmeticError("A best route could not be traced back to its origin.")
    return found
