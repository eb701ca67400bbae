"""Distances from a block of origins to every node, by hierarchy sweeps or by Dijkstra."""

from typing import NamedTuple

import numpy as np

from ..jit import Flags, Floats, Indices, hot, inner, int64
from .heap import pop, push
from .lanes import LANES, read, relax, write
from .stars import Star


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


class Metric(NamedTuple):
    """The costs of the links, and of each place in ``Roads.up`` and ``Roads.down``."""

    links: Floats
    up: Floats
    down: Floats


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
