"""The bushes of a block of origins: their tight routes, all allowed ones, or the solver's own.

An arc's *excess* is its reduced cost, least(tail) + cost − least(head), where least is the cost of
the best route from the origin. A route is best if all its arcs have none. At a gap above 0, routes
that tie at the exact equilibrium differ a little, so an arc counts as tight within a margin.
"""

from dataclasses import replace

import numpy as np

from ..kernels.hierarchy import Metric
from ..kernels.jit import Flags, Floats, Ints
from ..kernels.tight import mark_used, near_best
from ..network.graph import Graph
from ..numerics.pairs import EVERY_PAIR, Pairs
from ..routing.compiled.best import blocks, customized, hierarchy_of
from ..routing.compiled.logit import efficient_routes
from ..routing.host_store import Part
from ..routing.routes import AllowedRoutes
from .bushes import Bushes, unordered, without_loops

MOST_ARCS = 2**21  # in a block of walks of limited length


def tight_routes(
    graph: Graph,
    origins: range,
    costs: Floats,
    margin: float,
    used: Flags | None = None,
    pairs: Pairs = EVERY_PAIR,
) -> tuple[Bushes, Floats]:
    """Routes whose every link is within ``margin`` of best, or ``used``, and each arc's excess.

    ``used`` is a mask ``[origins, links]``. Only the ``pairs`` get routes.
    """
    if used is None:
        used = np.zeros((len(origins), graph.num_links), bool)
    hierarchy = hierarchy_of(graph)
    metric = Metric(*(column[0] for column in customized(hierarchy, costs[None])))
    arcs = np.empty((3, used.size), np.uint32)
    ends = np.full((len(origins), graph.num_zones), -1)
    ends.ravel()[pairs.within(origins)] = 0
    count, nodes, cyclic = near_best(hierarchy, metric, origins.start, margin, used, arcs, ends)
    tail, head, link = arcs[:, :count].copy()
    bushes = Bushes(tail, head, link, ends, nodes, graph.num_links)
    if cyclic:
        bushes = without_loops(bushes)
    arc_costs = bushes.on_arcs(costs)
    least = bushes.least(arc_costs)
    return bushes, least[bushes.tail] + arc_costs - least[bushes.head]


def best_links(graph: Graph, origins: range, costs: Floats, demand: Floats) -> Flags:
    """The links on the best routes of these trips, ``[origins, links]``. No cost may be 0."""
    bushes, _ = tight_routes(graph, origins, costs, 0.0)
    taken = bushes.load(bushes.in_proportion(np.ones(len(bushes.tail))), demand) > 0
    # Each origin's nodes follow its root, which is where its trips to itself end.
    roots = bushes.ends[:, origins].diagonal()
    rows = roots.searchsorted(bushes.head[taken], "right") - 1
    marked = np.zeros((len(origins), graph.num_links), bool)
    marked[rows, bushes.link[taken]] = True
    return marked


def origin_blocks(allowed: AllowedRoutes) -> list[range]:
    """The origins, cut into blocks whose bushes fit in memory."""
    graph = allowed.network._graph
    zones = range(allowed.network.num_zones)
    if allowed.max_links is None:
        return blocks(graph)
    size = max(1, MOST_ARCS // (allowed.max_links * max(graph.num_links, 1)))
    return [zones[first : first + size] for first in zones[::size]]


def limited_routes(allowed: AllowedRoutes, origins: range, costs: Floats) -> Bushes:
    """Every route over open links that is efficient, or has at most ``max_links``, or both."""
    graph = allowed.network._graph
    if allowed.free_flow is None:
        row, link = np.divmod(np.arange(len(origins) * graph.num_links), graph.num_links)
        tail, head = (graph.num_nodes * row + x.numpy()[link] for x in (graph.tail, graph.head))
    else:
        tail, head, link = efficient_routes(graph, origins, allowed.fixing_costs()[0]).links
    # Each origin has a copy of the nodes. A trip within a zone ends where it starts.
    rows = np.arange(len(origins))
    starts = graph.num_nodes * rows + graph.origins.numpy()[origins]
    ends = graph.num_nodes * rows[:, None] + graph.destinations.numpy()
    ends[rows, origins] = starts
    arcs = unordered(tail, head, link, ends, graph.num_nodes * len(rows), graph.num_links)
    arcs = arcs.only(costs[arcs.link] < np.inf)
    if allowed.max_links is not None:
        return _layered(arcs, starts, allowed.max_links)
    return arcs.only(_reached(arcs, starts)[arcs.tail] > 0)


def used_links(parts: list[tuple[Part, Floats]], shape: tuple[int, int]) -> Flags:
    """The links that each origin's stored routes put these trips on, ``[origins, links]``."""
    used = np.zeros(shape, bool)
    for part, demand in parts:
        mark_used(part.forest, demand, used)
    return used


def stored_routes(part: Part, graph: Graph) -> tuple[Bushes, Floats]:
    """The solver's own routes and their arcs' shares. An arc without a link ends each route."""
    forest = part.forest
    first_node = forest.first_node
    rows = np.arange(len(part.origins))
    node_row = np.repeat(rows, np.diff(first_node))
    route_row = np.repeat(rows, np.diff(forest.first_route))
    # The nodes are those of the origins' prefix trees, and then one for each pair.
    nodes = np.arange(len(node_row))
    ends = len(nodes) + graph.num_zones * rows[:, None] + np.arange(graph.num_zones)
    root = first_node[node_row]
    has_link = nodes != root
    tail = np.append((root + forest.parent)[has_link], first_node[route_row] + forest.end)
    head = np.append(nodes[has_link], ends[route_row, forest.destination])
    link = np.append(forest.link[has_link], np.full(len(route_row), graph.num_links))
    bushes = unordered(tail, head, link, ends, len(nodes) + ends.size, graph.num_links)
    return bushes, np.append(np.ones(has_link.sum()), forest.share)


def _layered(arcs: Bushes, starts: Ints, max_links: int) -> Bushes:
    """Layer k has the nodes that k links lead to, and the last one the ends of all walks."""
    size = arcs.num_nodes
    last = (max_links + 1) * arcs.num_nodes
    columns = []
    reached, wanted = np.zeros((2, size), bool)
    reached[starts] = wanted[arcs.ends] = True
    wanted[starts] = False
    for first in range(0, max_links * size, size):
        steps = arcs.only(reached[arcs.tail])
        reached = steps.entered
        ends = np.flatnonzero(steps.entered & wanted)
        columns += [
            [first + steps.tail.astype(int), first + size + steps.head.astype(int), steps.link],
            [first + size + ends, last + ends, np.full(len(ends), arcs.num_links)],
        ]
    tail, head, link = np.concatenate(columns, axis=1)
    layers = unordered(tail, head, link, last + arcs.ends, last + size, arcs.num_links)
    ends = layers.ends.copy()
    ends[np.isin(arcs.ends, starts)] = starts  # a trip within a zone stays in the first layer
    return replace(layers, ends=ends)


def _reached(arcs: Bushes, starts: Ints) -> Floats:
    """Above 0 at the nodes that a route from one of the ``starts`` leads to."""
    seeds = np.zeros(arcs.num_nodes)
    seeds[starts] = 1.0
    return arcs.along(arcs.in_proportion(np.ones(len(arcs.tail))), np.zeros(len(arcs.tail)), seeds)
