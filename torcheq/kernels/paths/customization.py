"""Carrying the links' costs over to the arcs of a hierarchy.

This is Gaussian elimination, with min and + for + and ×. It goes a node's row at a time, so the
work is done in one small array and the triangles need not be stored.
"""

from typing import NamedTuple

import numpy as np

from ..jit import Floats, inline, kernel
from .distances import Metric
from .stars import Star


class Rows(NamedTuple):
    """What leaves each node of a hierarchy.

    Attributes:
        links: the links.
        earlier: the arcs to earlier nodes, earliest first. Their numbers are places in ``down``.
        later: the arcs to later nodes.
    """

    links: Star
    earlier: Star
    later: Star


@kernel
def customize(rows: Rows, metric: Metric) -> None:
    """Fill in ``metric.up`` and ``metric.down``: the cheapest way through earlier nodes."""
    links, earlier, later = rows
    least = np.empty(len(links.first) - 1)  # from the node in hand to each other
    least[:] = np.inf
    for node in range(len(least)):
        for place in range(links.first[node], links.first[node + 1]):
            _lower(least, links.node[place], metric.links[links.arc[place]])
        for place in range(earlier.first[node], earlier.first[node + 1]):
            via = earlier.node[place]
            metric.down[earlier.arc[place]] = there = least[via]
            least[via] = np.inf
            for onward in range(later.first[via], later.first[via + 1]):
                _lower(least, later.node[onward], there + metric.up[onward])
        least[node] = np.inf
        for place in range(later.first[node], later.first[node + 1]):
            metric.up[place], least[later.node[place]] = least[later.node[place]], np.inf


@inline
def _lower(least: Floats, node: int, cost: float) -> None:
    least[node] = cost if cost < least[node] else least[node]
