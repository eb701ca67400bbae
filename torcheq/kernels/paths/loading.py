"""Skims, all-or-nothing loading and sums along best routes, for a run of origins.

The kernels take a leading dimension of samples. Row 0 of each matrix belongs to zone ``first``.
"""

import numpy as np

from ..jit import Floats, Indices, hot, inner, kernel
from .customization import Rows, customize
from .distances import Metric, Roads, copy_skims, distance_table, measure
from .lanes import LANES
from .trees import grow, new_tree, plant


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
