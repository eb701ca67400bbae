"""Routes that were found on one graph, as routes on another."""

from dataclasses import replace

import numpy as np

from ... import threads
from ...kernels.jit import Ints
from ...kernels.paths.stars import grouped
from ...kernels.routes.forest import Forest, empty_forests, trimmed
from ...kernels.routes.transfer import Target, transfer
from ...network.graph import Graph
from .route_set import RouteSet
from .route_stack import Part, link_salts


def transferred(routes: RouteSet, graph: Graph, links: Ints, zones: Ints) -> RouteSet:
    """The routes that still connect their zones. A pair's trips go to those that it has left.

    Where a route has a gap that one link closes, it takes that link. So it survives a link being
    replaced, and a junction getting or losing its turn links.

    Args:
        links: the place in ``graph`` of each of the routes' links, or −1.
        zones: the place among the routes' zones of each of the graph's, or −1.
    """
    ends = (graph.tail, graph.head, graph.origins, graph.destinations)
    tail, head, *nodes = (np.ascontiguousarray(x.numpy()) for x in ends)
    leaving = grouped(tail.astype(np.uint32), head.astype(np.uint32), graph.num_nodes)
    target = Target._make([links, zones, tail, head, *nodes, link_salts(graph), leaving])
    whole = [_joined(routes, user) for user in range(routes.classes)]

    def task(part: Part) -> Part:
        old, rows = whole[part.user], zones[part.origins.start : part.origins.stop]
        steps, count = (int(np.diff(first)[rows[rows >= 0]].sum()) for first in old[:2])
        # A link may close a gap before each step, and after each route.
        stack = empty_forests(1, len(rows), len(rows) + 2 * steps + count, count)
        transfer(old, target, part.origins.start, _only(stack))
        return part._replace(forest=_only(trimmed(stack)))

    empty = RouteSet.empty(graph, routes.classes)
    return replace(empty, parts=tuple(threads.each(task, empty.parts)))


def _joined(routes: RouteSet, user: int) -> Forest:
    """One class's routes in one forest."""
    columns = [*zip(*(part.forest for part in routes.parts if part.user == user), strict=True)]
    firsts = (np.concatenate([[0], *map(np.diff, own)]).cumsum() for own in columns[:2])
    return Forest._make([*firsts, *map(np.concatenate, columns[2:])])


def _only(stack: Forest) -> Forest:
    return Forest._make([column[0] for column in stack[:]])
