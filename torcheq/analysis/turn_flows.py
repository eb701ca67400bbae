"""The traffic from each link into each next one.

In a bush, the trips that leave a node by link b came by link a in proportion to a's share, so

    turn(a, b) = share(a) × flow(b),

summed over the origins. Logit routes over all walks are no bushes. They are loaded once more, on
the graph whose nodes are the links and whose links are the turns.
"""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import torch

from ..equilibrium import Equilibrium
from ..kernels.jit import Floats
from ..network import LINK_FIELDS, Network
from ..numerics.deferred import sparse
from ..proportional.unique import warn_of_error
from ..routing.router import Router
from ..solved import Solved
from .class_routes import ClassRoutes, classes_of
from .measures import array, require_single

# Both are over the greatest link flow.
LEAST_TURN_FLOW = 1e-11  # a turn with less is not listed
NOTICEABLE_ERROR = 1e-4  # a logit loading that misses a link's flow by more is warned of


class Turning(NamedTuple):
    """One class's flows from link to link, ``[links, links]``, and on the links, ``[links]``."""

    turns: sparse.csr_array
    links: Floats


# By class, since a saved result has each class's both alone and in the total.
_TURNINGS: WeakKeyDictionary[Solved, dict[int, Turning]] = WeakKeyDictionary()


@torch.no_grad()
def turn_flows(result: Equilibrium, user_class: str | None = None) -> pd.DataFrame:
    """A row for every turn in use, listed or not: ``from_link``, ``to_link`` and ``flow``.

    Best routes that tie share the trips so as to have the greatest entropy, whichever method or
    start found the result. Trips that start or end at a node make no turn there.

    Args:
        user_class: one class, in its own vehicles. By default all, in passenger cars.
    """
    require_single(result)
    num_links = result.network.num_links
    turns = sparse.csr_array((num_links, num_links))
    errors = np.zeros(num_links)
    greatest = 0.0
    for routes, weight in classes_of(result, user_class):
        turning = _turning(routes, num_links)
        flows = array(routes.flows)[:num_links]
        turns = turns + weight * turning.turns
        errors += weight * (turning.links - flows)
        greatest = max(greatest, weight * flows.max(initial=0.0))

    routes.warn_if_rough("turn flows")
    error = abs(errors).max(initial=0.0)
    if routes.gamma and error > NOTICEABLE_ERROR * greatest:
        warn_of_error(float(result.gap), error, array(result.flows).max(), stacklevel=3)

    found = turns.sorted_indices().tocoo()
    used = found.data > LEAST_TURN_FLOW * greatest
    ids = pd.Series(result.network.link_ids)
    before, after = (ids.iloc[ends[used]].to_numpy() for ends in found.coords)
    return pd.DataFrame({"from_link": before, "to_link": after, "flow": found.data[used]})


def _turning(routes: ClassRoutes, num_links: int) -> Turning:
    known = _TURNINGS.setdefault(routes.solved, {})
    if routes.number not in known:
        find = _of_walks if routes.has_loops else _of_bushes
        known[routes.number] = find(routes, num_links)
    return known[routes.number]


def _of_bushes(routes: ClassRoutes, num_links: int) -> Turning:
    turns = sparse.csr_array((num_links, num_links))
    link_flows = np.zeros(num_links)
    for origins, bushes, shares in routes.blocks(pairs=routes.pairs):
        tail, head, link, nodes = bushes.tail, bushes.head, bushes.link, bushes.num_nodes
        flows = bushes.load(shares, routes.trips(origins))
        link_flows += bushes.on_links(flows)[:num_links]
        road = (flows > 0) & (link < num_links)
        other = (flows > 0) & (link >= num_links)  # turn links and the like only pass trips on
        arriving = sparse.csr_array((shares[road], (link[road], head[road])), (num_links, nodes))
        passing = sparse.csr_array((shares[other], (tail[other], head[other])), (nodes, nodes))
        leaving = sparse.csr_array((flows[road], (tail[road], link[road])), (nodes, num_links))
        while arriving.nnz:
            turns = turns + arriving @ leaving
            arriving = arriving @ passing
    return Turning(turns, link_flows)


def _of_walks(routes: ClassRoutes, num_links: int) -> Turning:
    """Each zone is one more node among the links, at which routes start and end."""
    graph = routes.router.allowed.network._graph
    tail, head = graph.tail.numpy(), graph.head.numpy()
    costs = array(routes.costs)
    nodes = np.arange(graph.num_nodes)
    zones = num_links + np.arange(graph.num_zones)
    used = np.flatnonzero(array(routes.flows) > 0)
    roads, turn_links = used[used < num_links], used[used >= num_links]

    def table(**columns: list[np.ndarray]) -> pd.DataFrame:
        return pd.DataFrame({name: np.concatenate(parts) for name, parts in columns.items()})

    # A turn arrives at a node, stays there or takes a turn link to another, and leaves from that.
    arriving = table(before=[roads, zones], entrance=[head[roads], graph.origins.numpy()])
    passing = table(
        entrance=[nodes, tail[turn_links]],
        exit=[nodes, head[turn_links]],
        cost=[np.zeros(len(nodes)), costs[turn_links]],
    )
    leaving = table(exit=[tail[roads], graph.destinations.numpy()], after=[roads, zones])
    turns = arriving.merge(passing).merge(leaving)
    before, after = np.array(turns["before"]), np.array(turns["after"])
    next_link_costs = np.append(costs[:num_links], np.zeros(len(zones)))[after]
    turn_costs = torch.from_numpy(turns["cost"].to_numpy() + next_link_costs)

    # `from_numpy` stays on the host, whatever torch's default device is.
    size = num_links + len(zones)
    network = Network(
        tail=torch.from_numpy(before),
        head=torch.from_numpy(after),
        zone_nodes=torch.from_numpy(zones),
        closed=torch.from_numpy(np.arange(size) >= num_links),
        **dict.fromkeys(LINK_FIELDS, turn_costs),  # type: ignore[arg-type]
        node_ids=tuple(range(size)),
        zone_ids=tuple(zones),
        link_ids=tuple(range(len(turn_costs))),
    )
    flows = Router(network, routes.router.model).at(turn_costs).load(routes.demand).numpy()
    matrix = sparse.csr_array((flows, (before, after)), (size, size))
    return Turning(matrix[:num_links, :num_links], matrix.sum(0)[:num_links])
