"""The routes between two zones, busiest first."""

import heapq
import itertools
import math
import warnings
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
import torch

from ..equilibrium import Equilibrium
from ..errors import InputError, InputWarning, some
from ..kernels.dial import potentials
from ..kernels.jit import Floats
from ..kernels.stars import grouped
from ..network import Network
from ..proportional.bushes import Bushes, unordered
from ..routing.compiled.best import leaving
from ..solving.turns import expanded
from ..solving.unique import as_solved
from .class_routes import ClassRoutes
from .measures import array, part_of, require_single

NEGLIGIBLE, NOTICEABLE = 1e-9, 1e-3  # shares of the trips: of one route, and of all those left out

Route = tuple[float, list[int]]  # its share, and its links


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
    network, wide = result.network, expanded(as_solved(result))
    start, end = (zone_number(network, zone) for zone in (origin, destination))
    if not isinstance(most, int | np.integer) or most < 1:
        raise InputError(f"most must be a whole number, 1 or more, not {most!r}.")
    named = user_class is None and bool(result.classes)
    heads, first = network.head.tolist(), int(network.zone_nodes[start])
    rows = []
    for name in result.classes if named else [user_class]:
        chosen, costs = ClassRoutes(result, name), array(part_of(wide, name).costs)
        found = [*itertools.islice(_routes(chosen, start, end), most + 1)]
        if found[most:] and (rest := 1 - sum(share for share, _ in found[:most])) > NOTICEABLE:
            warnings.warn(
                f"Only the {most:,} busiest routes from zone {origin} to zone {destination} are "
                f"listed. The others have {rest:.1%} of the trips.",
                InputWarning,
                stacklevel=3,
            )
        for share, links in found[:most]:
            roads = [link for link in links if link < network.num_links]
            nodes = tuple(network.node_ids[node] for node in [first, *(heads[k] for k in roads)])
            flow, ids = share * float(chosen.demand[start, end]), network.link_ids
            rows.append(
                (name, nodes, tuple(ids[k] for k in roads), flow, share, costs[links].sum())
            )
    chosen.warn_if_inconsistent()
    table = pd.DataFrame(rows, columns=["class", "nodes", "links", "flow", "share", "cost"])
    return table if named else table.drop(columns="class")


def zone_number(network: Network, zone: Hashable) -> int:
    if zone not in network.zone_ids:
        known = some([*map(repr, network.zone_ids[:5])], network.num_zones)
        raise InputError(f"The network has no zone with the id {zone!r}. Its ids are {known}.")
    return network.zone_ids.index(zone)


def _routes(chosen: ClassRoutes, origin: int, destination: int) -> Iterator[Route]:
    if origin == destination:
        return iter([(1.0, [])])
    if chosen.has_loops:
        return _walks(chosen, origin, destination)
    origins, bushes, shares = next(chosen.blocks(origin))
    if not bushes.entered[end := bushes.ends[origins.index(origin), destination]]:
        return iter([])
    with np.errstate(divide="ignore"):
        costs = -np.log(shares)
    return _cheapest(bushes, costs, bushes.least(costs), ~bushes.entered, end, 0.0)


def _walks(chosen: ClassRoutes, origin: int, destination: int) -> Iterator[Route]:
    graph, costs = chosen.router.allowed.network._graph, chosen.costs.numpy() / chosen.gamma
    starts, ends = graph.origins.numpy()[[origin]], graph.destinations.numpy()
    least = np.empty((1, graph.num_nodes))
    potentials(graph.derived("leaving", leaving), costs, starts, least, np.empty(least.shape, int))
    columns = graph.tail.numpy(), graph.head.numpy(), np.arange(graph.num_links)
    arcs = unordered(*columns, ends, graph.num_nodes, graph.num_links)
    whole = float(chosen.routes.skims[origin, destination]) / chosen.gamma
    is_start = np.arange(graph.num_nodes) == starts
    return _cheapest(arcs, costs, least[0], is_start, ends[destination], whole)


def _cheapest(
    arcs: Bushes, costs: Floats, least: Floats, is_start: np.ndarray, end: int, whole: float
) -> Iterator[Route]:
    """The routes to ``end`` by rising cost, each with the share exp(``whole`` − cost).

    They grow backwards, by what they cost over the ``least`` to each node, which loses no search.
    """
    entering, order = grouped(arcs.head, arcs.tail, arcs.num_nodes), itertools.count(0, -1)
    # Among equals the latest goes first, so that one route is finished before the next is begun.
    pending: list[tuple[float, int, int, tuple[int, ...]]] = [(least[end], 0, end, ())]
    floor = None
    while pending and pending[0][0] < math.inf:
        cost, _, node, links = heapq.heappop(pending)
        share = math.exp(whole - cost)
        if share < (floor := floor or NEGLIGIBLE * share):
            return
        if is_start[node]:
            yield share, [link for link in links if link < arcs.num_links]
        for arc in entering.arc[entering.first[node] : entering.first[node + 1]].tolist():
            tail = int(arcs.tail[arc])
            excess = least[tail] + costs[arc] - least[node]
            heapq.heappush(
                pending, (cost + excess, next(order), tail, (int(arcs.link[arc]), *links))
            )
