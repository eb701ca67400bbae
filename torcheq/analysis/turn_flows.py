"""The traffic from each link into each next one."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import torch

from ..equilibrium import Equilibrium
from ..network import LINK_FIELDS, Network
from ..numerics.deferred import sparse
from ..routing.router import Router
from ..solving.unique import warn_of_own_split
from .class_routes import ClassRoutes, classes_of, warn_of_error
from .measures import require_single

NEGLIGIBLE = 1e-11  # a turn's flow, over the greatest link flow
NOTICEABLE = 1e-4  # the error of a logit loading, over the same

# Each class's, since a saved result has them both alone and in the total.
_FOUND: WeakKeyDictionary[Equilibrium, dict[int, tuple[sparse.csr_array, np.ndarray]]]
_FOUND = WeakKeyDictionary()


@torch.no_grad()
def turn_flows(result: Equilibrium, user_class: str | None = None) -> pd.DataFrame:
    """A row for every turn in use, listed or not: ``from_link``, ``to_link`` and ``flow``.

    Best routes that tie share the trips so as to have the greatest entropy, whichever method or
    start found the result. Trips that start or end at a node make no turn there.

    Args:
        user_class: one class, in its own vehicles. By default all, in passenger cars.
    """
    require_single(result)
    links, ids = result.network.num_links, pd.Series(result.network.link_ids)
    turns, errors, greatest = sparse.csr_array((links, links)), np.zeros(links), 0.0
    for chosen, weight in classes_of(result, user_class):
        if chosen.number not in (known := _FOUND.setdefault(result, {})):
            known[chosen.number] = (_of_walks if chosen.has_loops else _of_bushes)(chosen, links)
        own, loaded = known[chosen.number]
        flows = weight * (chosen.flows.numpy()[:links] if chosen.gamma else loaded)
        turns, errors = turns + weight * own, errors + weight * loaded - flows
        greatest = max(greatest, flows.max(initial=0.0))
    if chosen.keeps_stored:
        warn_of_own_split(result, "turn flows")
    else:
        chosen.warn_if_inconsistent()
    if chosen.gamma and (error := abs(errors).max(initial=0.0)) > NOTICEABLE * greatest:
        warn_of_error(result, error, stacklevel=4)
    found = turns.sorted_indices().tocoo()
    used = found.data > NEGLIGIBLE * greatest
    before, after = (ids.iloc[ends[used]].to_numpy() for ends in found.coords)
    return pd.DataFrame({"from_link": before, "to_link": after, "flow": found.data[used]})


def _of_bushes(chosen: ClassRoutes, links: int) -> tuple[sparse.csr_array, np.ndarray]:
    """The flows ``[links, links]`` and ``[links]``. Arcs that are no road only pass trips on."""
    turns, loaded = sparse.csr_array((links, links)), np.zeros(links)
    for origins, bushes, shares in (
        chosen.stored_blocks() if chosen.keeps_stored else chosen.blocks()
    ):
        flows, nodes = bushes.load(shares, chosen.demand.numpy()[origins]), bushes.num_nodes
        on, off = (flows > 0) & (bushes.link < links), (flows > 0) & (bushes.link >= links)
        tail, head, link = bushes.tail, bushes.head, bushes.link
        arriving = sparse.csr_array((shares[on], (link[on], head[on])), (links, nodes))
        passing = sparse.csr_array((shares[off], (tail[off], head[off])), (nodes, nodes))
        leaving = sparse.csr_array((flows[on], (tail[on], link[on])), (nodes, links))
        loaded += bushes.on_links(flows)[:links]
        while arriving.nnz:
            turns, arriving = turns + arriving @ leaving, arriving @ passing
    return turns, loaded


def _of_walks(chosen: ClassRoutes, links: int) -> tuple[sparse.csr_array, np.ndarray]:
    """The same, from a logit loading of the graph whose nodes are links and whose links are turns.

    Each zone is one more such node, which routes start and end at.
    """
    graph, costs = chosen.router.allowed.network._graph, chosen.costs.numpy()
    tail, head, nodes = graph.tail.numpy(), graph.head.numpy(), np.arange(graph.num_nodes)
    used, zones = np.flatnonzero(chosen.flows.numpy() > 0), links + np.arange(graph.num_zones)
    roads, others = used[used < links], used[used >= links]

    def table(**columns: list[np.ndarray]) -> pd.DataFrame:
        return pd.DataFrame({name: np.concatenate(parts) for name, parts in columns.items()})

    arriving = table(before=[roads, zones], a=[head[roads], graph.origins.numpy()])
    passing = table(
        a=[nodes, tail[others]], b=[nodes, head[others]], cost=[0 * nodes, costs[others]]
    )
    leaving = table(b=[tail[roads], graph.destinations.numpy()], after=[roads, zones])
    turns = arriving.merge(passing).merge(leaving)
    before, after = turns["before"].to_numpy(), turns["after"].to_numpy()
    cost = turns["cost"].to_numpy() + np.append(costs[:links], 0.0 * zones)[after]
    size = links + len(zones)
    network = Network(
        tail=torch.tensor(before),
        head=torch.tensor(after),
        zone_nodes=torch.tensor(zones),
        closed=torch.tensor(np.arange(size) >= links),
        **dict.fromkeys(LINK_FIELDS, torch.tensor(cost)),  # type: ignore[arg-type]
        node_ids=tuple(range(size)),
        zone_ids=tuple(zones),
        link_ids=tuple(range(len(cost))),
    )
    flows = Router(network, chosen.router.model).at(torch.tensor(cost)).load(chosen.demand).numpy()
    matrix = sparse.csr_array((flows, (before, after)), (size, size))
    return matrix[:links, :links], matrix.sum(0)[:links]
