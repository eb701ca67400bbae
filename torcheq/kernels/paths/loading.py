"""Skims, all-or-nothing loading and sums along best routes, for a run of origins.

Row 0 of each matrix belongs to zone ``first``.
"""

import numpy as np

from ..jit import Floats, Indices, hot, kernel
from .distances import Metric, Roads, copy_skims, distance_table, measure
from .lanes import LANES
from .trees import grow, new_tree, plant


@kernel
def skim(roads: Roads, metric: Metric, first: int, skims: Floats) -> None:
    table = distance_table(roads)
    for row in range(0, len(skims), LANES):
        measure(roads, metric, first + row, first + len(skims), table)
        copy_skims(roads, table, first + row, skims[row:])


@kernel
def load(
    roads: Roads, metric: Metric, first: int, demand: Floats, skims: Floats, flows: Floats
) -> None:
    """Add to ``flows`` the trips on their best routes."""
    table, tree = distance_table(roads), new_tree(roads)
    zones, passing = np.empty(skims.shape[1], np.uint32), np.empty(len(table))
    passing[:] = 0.0
    for row in range(len(skims)):
        if row % LANES == 0:
            measure(roads, metric, first + row, first + len(skims), table)
            copy_skims(roads, table, first + row, skims[row:])
        served = zones[: _served(demand[row], skims[row], first + row, zones)]
        plant(tree, roads.origins[first + row])
        grow(tree, roads, metric.links, table[:, row % LANES], served)
        for zone in served:
            passing[roads.destinations[zone]] = demand[row, zone]
        for place in range(tree.size[0] - 1, 0, -1):
            node = tree.order[place]
            flows[tree.entry[node]] += passing[node]
            passing[roads.tail[tree.entry[node]]] += passing[node]
            passing[node] = 0.0
        passing[tree.order[0]] = 0.0


@kernel
def along(roads: Roads, metric: Metric, first: int, values: Floats, sums: Floats) -> None:
    """Sum the links' values along the best routes, into ``sums[origins, zones]``."""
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
        plant(tree, roads.origins[first + row])
        grow(tree, roads, metric.links, table[:, row % LANES], served)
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
