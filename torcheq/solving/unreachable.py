"""Trips that no route can carry: refused, or dropped with a warning."""

import itertools
import warnings
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..demand.model import DemandModel
from ..errors import InputError, InputWarning, some
from ..network import Network, name_link, name_turn
from ..network.expanded import roads_of
from ..network.uses import barred_links
from ..numerics.deferred import csgraph, sparse
from ..numerics.inputs import inputs_of
from ..problem import Segment

# Why a pair of zones has no route, where the roads do join them.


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


def without_unrouted(
    network: Network, segment: Segment, routed: Tensor, unreachable: str
) -> tuple[DemandModel, np.ndarray]:
    """A class's model on the ``routed`` pairs, and the vehicles dropped from each sample."""
    model, origins = segment.model, segment.model.origins
    dropped = np.zeros(segment.pce.numel())
    if origins.ranks == 1 and routed.all():
        return model, dropped
    kept = model.reachable(routed)
    given, left = ([x for x in inputs_of(own) if x.name in own._amounts] for own in (model, kept))
    valid = torch.stack([((x.tensor >= 0) & x.tensor.isfinite()).all() for x in given])
    if not origins.min(valid.all().long()):
        return model, dropped  # its own check names the value
    lost = [
        (x.tensor * (y.tensor == 0)).reshape(len(dropped), *x.tensor.shape[-x.dims :])
        for x, y in zip(given, left, strict=True)
    ]
    some_lost = origins.max(torch.cat([x.flatten(1) for x in lost], 1).sum(1)).tolist()
    for k in itertools.compress(itertools.count(), some_lost):
        named = _pairs if given[0].dims == 2 else _zones
        count, places = named(network, segment, *(x[k] for x in lost))
        count /= segment.pce.flatten()[k].item()
        what = f"{count:,.6g} trips{segment.owner} have no route: {places}"
        if model.optional:
            warnings.warn(f"{what} The demand model makes none there.", InputWarning, stacklevel=2)
            continue
        if unreachable == "error":
            cause = "" if given[0].dims == 2 else "No matrix meets the totals. "
            raise InputError(f'{cause}{what} Connect those zones, or pass unreachable="drop".')
        scaled = " The other zones' arrivals were scaled to match." if lost[1:] else ""
        warnings.warn(f"{what} They were dropped.{scaled}", InputWarning, stacklevel=2)
        dropped[k] = count
    return (model if model.optional else kept), dropped


def _pairs(network: Network, segment: Segment, *lost: Tensor) -> tuple[float, str]:
    (trips,), ids, origins = lost, network.zone_ids, segment.model.origins
    count = sum(origins.collect(len(pairs := trips.nonzero())))
    own = [f"zone {ids[origins.rows[i]]} to zone {ids[j]}" for i, j in pairs[:5].tolist()]
    named = some([name for names in origins.collect(own) for name in names], count)
    why = ""
    if origins.ranks == 1:
        (i, j), closed = pairs[0].tolist(), segment.fixed_cost.isinf()
        why = obstacles(network, i, j, segment.name, closed)
    return origins.sum(trips.sum()).item(), f"{named}. {why}".rstrip()


def _zones(network: Network, segment: Segment, *lost: Tensor) -> tuple[float, str]:
    """From the zones' lost departures, or arrivals, or both."""
    zones = [*itertools.compress(network.zone_ids, torch.stack(lost).any(0).tolist())]
    return max(x.sum().item() for x in lost), f"those of zone {some(zones)}."
