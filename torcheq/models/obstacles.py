"""Why a pair of zones has no route, where the roads do join them."""

from itertools import pairwise

import numpy as np
from torch import Tensor

from ..deferred import csgraph, sparse
from ..errors import some
from ..network import Network, name_link, name_turn
from ..network.expanded import roads_of
from .uses import barred_links


def obstacles(
    network: Network, origin: int, destination: int, name: str | None, closed: Tensor | None = None
) -> str:
    """Sentences on what bars the way with the fewest obstacles, or ``""`` if there is no way.

    ``origin`` and ``destination`` count zones from 0. ``closed``, ``[..., links]``, are the links
    that the class ``name`` may not use, which by default are those that ``allowed_uses`` bars.
    """
    shut = None if closed is None else closed.reshape(-1, network.num_links).any(0).cpu().numpy()
    bans, network = _bans(network, shut), roads_of(network)
    barred = np.array(barred_links(network, name))
    shut = barred if shut is None else shut[: len(barred)]
    start, end = network.zone_nodes[[origin, destination]].tolist()
    tail = network.tail.cpu().numpy()
    passing = network.closed.cpu().numpy()[tail] & (tail != start)
    # A closed link is the likelier cause, since a centroid's connectors offer many short cuts.
    way = _cheapest_way(network, 1e-9 + shut + 1e6 * passing, start, end)
    causes = []
    if nodes := [network.node_ids[tail[link]] for link in way if passing[link]]:
        causes.append(
            f"Routes may not pass centroid {some(nodes)}. To let them, read the network with "
            "through_zones=True."
        )
    if links := [name_link(network, link) for link in way if barred[link]]:
        who = "trips without a class, which count as cars" if name is None else f"class {name!r}"
        uses = network.allowed_uses or ()
        admitted = sorted({use for link in way if barred[link] for use in uses[link] or ()})
        causes.append(f"allowed_uses closes {some(links)} to {who}, and names {some(admitted)}.")
    if links := [name_link(network, link) for link in way if shut[link] and not barred[link]]:
        causes.append(f"The closed_links of class {name!r} include {some(links)}.")
    if turns := [name_turn(network, *turn) for turn in pairwise(way) if turn in bans]:
        causes.append(f"There is a ban on {some(turns)}.")
    return " ".join(causes)


def _bans(network: Network, shut: np.ndarray | None) -> set[tuple[int, ...]]:
    """The links of each banned turn. On an expansion, it has no turn link, or one that is shut."""
    if network._expanded is not None:
        turns, roads = network._expanded
        listed = [] if shut is None else turns.expansion.turn[shut[roads.num_links :]]
        links = turns.links[turns.banned | np.isin(np.arange(len(turns.links)), listed)]
        return set(map(tuple, links.tolist()))
    if network.turn_links is None or not len(network.turn_links):
        return set()
    banned = network.turn_penalty.isinf().reshape(-1, len(network.turn_links)).any(0)
    return set(map(tuple, network.turn_links[banned].tolist()))


def _cheapest_way(network: Network, costs: np.ndarray, start: int, end: int) -> list[int]:
    """The links of a shortest path that heeds nothing but their costs."""
    order = np.argsort(-costs)  # so that the cheapest of parallel links is kept
    ends = zip(
        *(x.cpu().numpy()[order].tolist() for x in (network.tail, network.head)), strict=True
    )
    between = dict(zip(ends, order.tolist(), strict=True))
    places = np.array(list(between), dtype=np.int32).T
    entries = costs[list(between.values())], places
    graph = sparse.csr_array(entries, shape=(network.num_nodes,) * 2)
    before = csgraph.dijkstra(graph, indices=start, return_predecessors=True)[1]
    nodes = [end]
    while before[nodes[-1]] >= 0:
        nodes.append(int(before[nodes[-1]]))
    return [between[step] for step in pairwise(reversed(nodes))]
