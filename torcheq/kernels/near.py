"""The links that are nearly best, on the way from each origin to some zone."""

import numpy as np

from .jit import Flags, kernel
from .paths.distances import Metric, Roads, distance_table, measure
from .paths.lanes import LANES

ROUNDING = 1e-13  # of a distance, which the hierarchy adds up in another order


@kernel
def near_best(
    roads: Roads, metric: Metric, first: int, margin: float, used: Flags, near: Flags
) -> None:
    """Mark the links that lead away from the origin within ``margin`` of best, or are ``used``.

    Both are ``[origins, links]``, from zone ``first`` on. Loops and links into the origin are not.
    """
    entering, table = roads.entering, distance_table(roads)
    seen, pending = np.full(len(table), -1), np.empty(len(table), np.int64)
    for row in range(len(near)):
        if row % LANES == 0:
            measure(roads, metric, first + row, first + len(near), table)
        lane, size = row % LANES, 0
        seen[roads.origins[first + row]] = row
        for node in roads.destinations:
            if seen[node] != row and table[node, lane] < np.inf:
                seen[node], pending[size] = row, node
                size += 1
        while size > 0:
            size -= 1
            node = pending[size]
            after = table[node, lane] * (1 + ROUNDING)
            for place in range(entering.first[node], entering.first[node + 1]):
                link, tail = entering.arc[place], entering.node[place]
                before = table[tail, lane]
                tight = before <= after and before + metric.links[link] <= after + margin
                if (tight or used[row, link]) and tail != node:
                    near[row, link] = True
                    if seen[tail] != row:
                        seen[tail], pending[size] = row, tail
                        size += 1
