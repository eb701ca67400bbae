"""The routes between two zones, busiest first.

A route's share of its pair's trips is the product of its arcs' shares. So with −ln(share) as each
arc's cost, the busiest routes are the shortest paths, and an A* search lists them in order.
"""

import heapq
import itertools
import math
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from ..equilibrium import Equilibrium
from ..errors import InputError, warn
from ..kernels.dial import potentials
from ..kernels.jit import Floats
from ..kernels.stars import grouped
from ..proportional.bushes import Bushes, unordered
from ..routing.compiled.best import leaving
from .class_routes import ClassRoutes
from .measures import array, place_of, require_single

# A route with less than this share of the busiest one's trips is not listed.
LEAST_RELATIVE_SHARE = 1e-9
# There is a warning if the routes beyond ``most`` have more than this share of the pair's trips.
NOTICEABLE_SHARE = 1e-3


class Route(NamedTuple):
    """A route's share of its pair's trips, and its links, with any turn links among them."""

    share: float
    links: list[int]


@torch.no_grad()
def pair_routes(
    result: Equilibrium,
    origin: Hashable,
    destination: Hashable,
    user_class: str | None = None,
    *,
    most: int = 100,
) -> pd.DataFrame:
    """The routes between the zones with these ids, busiest first.

    The columns are ``nodes`` and ``links``, which hold tuples of ids, ``flow`` in vehicles,
    ``share`` of the pair's trips, and ``cost``. Best routes that tie share the trips so as to have
    the greatest entropy. A pair without trips has the routes that its first trips would take.

    Args:
        user_class: one class. By default all, each with its own rows, under a column ``class``.
        most: how many routes to list for a class. It warns if the rest have over 0.1% of the trips.
    """
    require_single(result)
    network = result.network
    start = place_of(origin, network.zone_ids, "zone")
    end = place_of(destination, network.zone_ids, "zone")
    if not isinstance(most, int | np.integer) or most < 1:
        raise InputError(f"most must be a whole number, 1 or more, not {most!r}.")
    every_class = user_class is None and bool(result.classes)
    first_node = int(network.zone_nodes[start])
    heads = network.head.tolist()

    rows = []
    for name in result.classes if every_class else [user_class]:
        chosen = ClassRoutes(result, name)
        routes = [*itertools.islice(_busiest_routes(chosen, start, end), most + 1)]
        unlisted = 1 - sum(route.share for route in routes[:most])
        if len(routes) > most and unlisted > NOTICEABLE_SHARE:
            warn(
                f"Only the {most:,} busiest routes from zone {origin} to zone {destination} are "
                f"listed. The others have {unlisted:.1%} of the trips.",
                stacklevel=3,
            )
        trips = float(chosen.trips(range(start, start + 1))[0, end])
        costs = array(chosen.solved.costs[0, chosen.number])
        for share, links in routes[:most]:
            roads = [link for link in links if link < network.num_links]
            nodes = [first_node, *(heads[link] for link in roads)]
            node_ids = tuple(network.node_ids[node] for node in nodes)
            link_ids = tuple(network.link_ids[link] for link in roads)
            rows.append((name, node_ids, link_ids, share * trips, share, costs[links].sum()))
    chosen.warn_if_rough("routes")  # which is about all the classes
    table = pd.DataFrame(rows, columns=["class", "nodes", "links", "flow", "share", "cost"])
    return table if every_class else table.drop(columns="class")


def _busiest_routes(chosen: ClassRoutes, origin: int, destination: int) -> Iterator[Route]:
    if origin == destination:
        return iter([Route(1.0, [])])
    if chosen.has_loops:
        return _busiest_walks(chosen, origin, destination)
    origins, bushes, shares = next(chosen.blocks(origin))
    end = bushes.ends[origins.index(origin), destination]
    if not bushes.entered[end]:  # there is no route
        return iter([])
    with np.errstate(divide="ignore"):
        costs = -np.log(shares)
    return _shortest_paths(bushes, costs, bushes.least(costs), ~bushes.entered, end, 0.0)


def _busiest_walks(chosen: ClassRoutes, origin: int, destination: int) -> Iterator[Route]:
    """Walks form no bush, so the search runs on the graph. A share is exp((skim − cost) / γ)."""
    graph = chosen.router.allowed.network._graph
    costs = chosen.costs.numpy() / chosen.gamma
    starts = graph.origins.numpy()[[origin]]
    ends = graph.destinations.numpy()
    distances = np.empty((1, graph.num_nodes))
    scratch = np.empty(distances.shape, int)
    potentials(graph.derived("leaving", leaving), costs, starts, distances, scratch)

    links = np.arange(graph.num_links)
    tail, head = graph.tail.numpy(), graph.head.numpy()
    arcs = unordered(tail, head, links, ends, graph.num_nodes, graph.num_links)
    skim = float(chosen.routes.skims[origin, destination]) / chosen.gamma
    is_start = np.arange(graph.num_nodes) == starts
    return _shortest_paths(arcs, costs, distances[0], is_start, ends[destination], skim)


def _shortest_paths(
    arcs: Bushes, costs: Floats, distances: Floats, is_start: np.ndarray, end: int, skim: float
) -> Iterator[Route]:
    """The routes to ``end`` by rising cost, each with the share exp(``skim`` − cost).

    Routes grow backwards from the end. The ``distances`` from the start tell exactly the least
    cost at which each can be completed, so no part is grown in vain.
    """
    if distances[end] == math.inf:
        return
    entering = grouped(arcs.head, arcs.tail, arcs.num_nodes)
    # Among equals the latest goes first, so that one route is finished before the next is begun.
    order = itertools.count(0, -1)
    pending: list[tuple[float, int, int, tuple[int, ...]]] = [(distances[end], 0, end, ())]
    least_share = LEAST_RELATIVE_SHARE * math.exp(skim - distances[end])
    while pending:
        cost, _, node, links = heapq.heappop(pending)
        share = math.exp(skim - cost)
        if not cost < math.inf or share < least_share:
            return
        if is_start[node]:
            yield Route(share, [link for link in links if link < arcs.num_links])
        for arc in entering.arc[entering.first[node] : entering.first[node + 1]].tolist():
            tail = int(arcs.tail[arc])
            detour = distances[tail] + costs[arc] - distances[node]
            longer = (int(arcs.link[arc]), *links)
            heapq.heappush(pending, (cost + detour, next(order), tail, longer))
