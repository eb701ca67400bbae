"""Each origin's bush: the links that are nearly best on the way from it to some zone.

A link is tight if it leads away from the origin and its reduced cost,

    distance(tail) + cost − distance(head),

is within a margin. A search backwards from the destinations collects the tight links, and those
that the solver's own routes use. It lists them as it leaves each node, which is a topological
order.
"""

import numpy as np

from .forest import Forest
from .hierarchy import Hierarchy, Metric
from .jit import Flags, Floats, Indices, Ints, kernel
from .shortest_paths import TIGHT, distance_table, measure
from .vectors import LANES


@kernel
def mark_used(forest: Forest, demand: Floats, used: Flags) -> None:
    """Mark the links that each origin's routes put trips on, ``[origins, links]``."""
    seen = np.zeros(len(forest.parent), np.bool_)
    for row in range(len(used)):
        root = forest.first_node[row]
        for route in range(forest.first_route[row], forest.first_route[row + 1]):
            if forest.share[route] * demand[row, forest.destination[route]] > 0:
                node = root + forest.end[route]
                while node != root and not seen[node]:
                    seen[node] = used[row, forest.link[node]] = True
                    node = root + forest.parent[node]


@kernel
def near_best(
    hierarchy: Hierarchy,
    metric: Metric,
    first: int,
    margin: float,
    used: Flags,
    arcs: Indices,
    ends: Ints,
) -> tuple[int, int, bool]:
    """List the links that lead away from the origin within ``margin`` of best, or are ``used``.

    That is ``[origins, links]``, from zone ``first`` on. Loops and links into the origin are left
    out. Each origin has nodes of its own. ``arcs`` gets the tails, heads and links, and ``ends``
    each pair's last node, or the origin for a pair that it marks by −1 as not wanted. The results
    are the numbers of arcs and nodes, and whether there is a cycle. If there is none, the arcs into
    a node come before the arcs out of it.
    """
    entering = hierarchy.entering
    table = distance_table(hierarchy)
    size = len(table)
    number = np.full(size, -1)
    done = np.zeros(size, np.bool_)
    # A search in depth, backwards. A node is first met, and then, as ~node, left.
    pending = np.empty(len(entering.arc) + size + 1, np.int64)
    # The links into the nodes that have been met and not yet left, and where each node's begin.
    found = np.empty(len(entering.arc), np.int64)
    first_found = np.empty(size, np.int64)
    count, nodes, cyclic = 0, 0, False
    for row in range(len(ends)):
        if row % LANES == 0:
            measure(hierarchy, metric, first + row, first + len(ends), table)
        lane = row % LANES
        origin = hierarchy.origins[first + row]
        first_node = nodes
        kept = 0
        number[origin] = nodes
        done[origin] = True
        nodes += 1
        for zone, destination in enumerate(hierarchy.destinations):
            if ends[row, zone] < 0:
                ends[row, zone] = first_node
                continue
            pending[0] = destination
            waiting = 1
            while waiting > 0:
                waiting -= 1
                node = pending[waiting]
                if node < 0:
                    node = ~node
                    for place in found[first_found[node] : kept]:
                        arcs[0, count], arcs[1, count] = number[entering.node[place]], number[node]
                        arcs[2, count] = entering.arc[place]
                        count += 1
                    done[node] = True
                    kept = first_found[node]
                elif number[node] >= first_node:  # this origin has met it before
                    cyclic |= not done[node]
                else:
                    number[node] = nodes
                    done[node] = False
                    first_found[node] = kept
                    pending[waiting] = ~node
                    waiting += 1
                    nodes += 1
                    after = table[node, lane] * (1 + TIGHT)
                    for place in range(entering.first[node], entering.first[node + 1]):
                        link, tail = entering.arc[place], entering.node[place]
                        before, cost = table[tail, lane], metric.links[link]
                        # A link of no cost that ends the dearer of two tied routes leads back.
                        tight = (before <= after or cost == 0) and before + cost <= after + margin
                        if (tight or used[row, link]) and tail != node and after < np.inf:
                            found[kept], pending[waiting] = place, tail
                            kept += 1
                            waiting += 1
            ends[row, zone] = first_node if zone == first + row else number[destination]
    return count, nodes, cyclic
