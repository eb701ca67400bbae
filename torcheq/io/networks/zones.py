"""Which nodes are zones, and whether routes may pass through them.

The zones are the first of these that there is: those that the user lists, those that the network's
files mark, the nodes that the trips name, and every node.

A centroid only stands for where trips start and end, so no route may pass through it: its node is
*closed*. A zone of several nodes is given one, joined to each of them at no cost.
"""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import torch

from ...errors import InputError, Message, Option, some
from ...network import LINK_FIELDS, Network
from ...numerics.deferred import csgraph, sparse
from ..labels import Index, label, ordered
from ..source import PathLike, Source, file_in
from ..table import Table
from ..trips import zones_in
from ..vocabulary import bare
from . import gmns
from .directions import extended
from .options import NetworkOptions

_CHOOSE_PASSAGE = Message(
    "Choose with ", Option("through_zones", False), " or ", Option("through_zones", True), "."
)


def with_zones(network: Network, nodes: Sequence[int], ids: Sequence[Hashable] = ()) -> Network:
    """Zones at these nodes, which lend them their ids unless others are given."""
    return network.replace(
        zone_nodes=torch.from_numpy(np.array(nodes, dtype=np.int64)),
        zone_ids=tuple(ids or (network.node_ids[node] for node in nodes)),
    )


def with_closed(network: Network, closed: np.ndarray) -> Network:
    return network.replace(closed=torch.from_numpy(closed))


# Zones that the user gives


def with_given_zones(network: Network, source: Source, options: NetworkOptions) -> Network:
    """The zones of the option ``zones``, or else the nodes that the trips name, or else all."""
    zones = options.zones
    if zones is None:
        return _with_zones_of_trips(network, source, options.zones_from)
    if isinstance(zones, str | os.PathLike):
        zones = ordered(zones_in(source.at(zones), network.node_ids))
    return with_zones(network, listed_zones(zones, network, source))


def listed_zones(zones: object, network: Network, source: Source) -> list[int]:
    """The nodes that the user named as zones: by their ids, or as a count n for nodes 1 to n."""
    if isinstance(zones, int | np.integer):
        if not 0 < zones <= network.num_nodes:
            raise source.error(
                f"zones is {zones:,}, but there are {network.num_nodes:,} nodes.", kind="option"
            )
        zones = range(1, zones + 1)
    if isinstance(zones, str) or not isinstance(zones, Iterable):
        raise InputError(
            f"zones must be a list of node ids, not {type(zones).__name__}.", kind="option"
        )
    ids = zones.tolist() if hasattr(zones, "tolist") else list(zones)
    if not ids or not all(isinstance(id, Hashable) for id in ids):
        raise InputError("zones must be a list of one or more node ids.", kind="option")
    nodes = Index(network.node_ids).find(ids)
    if unknown := [id for id, node in zip(ids, nodes, strict=True) if node < 0]:
        raise source.error(f"zone {some(unknown)} is not a node: no link starts or ends there.")
    if repeats := [network.node_ids[node] for node in np.flatnonzero(np.bincount(nodes) > 1)]:
        raise InputError(f"zones names {some(repeats)} twice.", kind="option")
    return nodes.tolist()


def with_stated_passage(network: Network, through_zones: bool | None) -> Network:
    """The network with its zones' nodes open or closed, if the user said which."""
    if through_zones is None:
        return network
    if through_zones not in (True, False):
        raise InputError(
            f"through_zones must be True or False, not {through_zones!r}.", kind="option"
        )
    return with_closed(network, _zone_mask(network) & (not through_zones))


def _with_zones_of_trips(network: Network, source: Source, trips: Sequence[PathLike]) -> Network:
    nodes = np.unique(Index(network.node_ids).find(_zones_named_in(trips, source, network)))
    nodes = nodes[nodes >= 0]
    if len(nodes):
        source.note("its zones are the nodes that the demand names.")
        return with_zones(network, nodes.tolist())
    source.note("nothing says which nodes are zones, so all are. Name them with ", Option("zones"))
    return with_zones(network, range(network.num_nodes))


def _zones_named_in(trips: Sequence[PathLike], source: Source, network: Network) -> list[Hashable]:
    """The zones in files of trips. Their faults are reported when they are read as trips."""
    zones: list[Hashable] = []
    for path in trips:
        try:
            zones += zones_in(source.at(path).aside(), network.node_ids)
        except InputError as error:
            source.warn(
                "no zones could be taken from the demand. ", error.message, kind="guessed zones"
            )
    return zones


# Zones that a table of nodes marks


def with_marked_zones(
    network: Network, source: Source, nodes: Table, options: NetworkOptions
) -> Network:
    """The zones and the closed nodes, from a table with a row for each of the network's nodes."""
    types = map(bare, nodes.ids("node_type", needed=False))
    typed = ["centroid" in kind and not kind.startswith(("no", "centroidconn")) for kind in types]
    centroids = np.array(typed) | np.array(nodes.flags("is_centroid"), dtype=bool)
    if options.zones is None:
        network = _with_zones_of_nodes(network, nodes, centroids, options)
    else:
        network = with_given_zones(network, source, options)
    return _with_marked_passage(network, centroids, options.through_zones, nodes.source)


def _with_zones_of_nodes(
    network: Network, nodes: Table, centroids: np.ndarray, options: NetworkOptions
) -> Network:
    zones = [None if label(zone) == 0 else zone for zone in nodes.ids("zone", needed=False)]
    if options.gmns:
        zones = gmns.zones_beside(nodes, zones)
    members: dict[Hashable, list[int]] = defaultdict(list)
    for node in range(len(zones)):
        if zones[node] is None and centroids[node]:
            zones[node] = network.node_ids[node]
        if zones[node] is not None:
            members[label(zones[node])].append(node)
    demand = file_in(nodes.source.path.parent, "demand.csv")
    demand_beside = [] if demand is None else [demand]
    if not members:
        return _with_zones_of_trips(network, nodes.source, options.zones_from or demand_beside)

    nodes_by_zone = {}
    for zone in ordered(zone for zone in zones if zone is not None):
        within = members[label(zone)]
        # Beside a zone's centroid, its other nodes merely lie within it.
        nodes_by_zone[zone] = [node for node in within if centroids[node]] or within
    areas = {zone: within for zone, within in nodes_by_zone.items() if len(within) > 1}
    if areas:
        trips = [*options.zones_from, *demand_beside]
        if named := _nodes_named_as_zones(network, nodes.source, list(nodes_by_zone), trips):
            return with_zones(network, named)
        added = {zone: [network.num_nodes + place] for place, zone in enumerate(areas)}
        network = _with_centroids(network, areas, nodes)
        nodes_by_zone |= added
    return with_zones(network, [node for (node,) in nodes_by_zone.values()], list(nodes_by_zone))


def _nodes_named_as_zones(
    network: Network, source: Source, zones: list[Hashable], trips: Sequence[PathLike]
) -> list[int]:
    """The nodes that the demand names, if its ``orig_taz`` holds node ids and not zone ids."""
    for path in trips:
        if not gmns.is_demand_by_taz(source.at(path).aside()):
            continue
        named = _zones_named_in([path], source, network)
        places = Index(network.node_ids).find(named)
        if (places >= 0).all() and (Index(zones).find(named) < 0).any():
            nodes = sorted(set(places.tolist()))
            source.warn(
                f"the ids in {path} are all nodes but not all in zone_id, so those "
                f"{len(nodes):,} nodes are the zones. To choose others, give ",
                Option("zones"),
                kind="guessed zones",
            )
            return nodes
    return []


def _with_centroids(network: Network, areas: dict[Hashable, list[int]], table: Table) -> Network:
    """A new closed node for each area, with a free connector to and from each of its nodes."""
    node_ids = extended(network.node_ids, [f"zone {zone}" for zone in areas], table)
    numbered = enumerate(areas.values(), start=network.num_nodes)
    ends = [(centroid, node) for centroid, nodes in numbered for node in nodes]
    ends += [(head, tail) for tail, head in ends]
    table.source.warn(
        f"zone {some(list(areas))} has several nodes, so it was given a centroid. "
        f"{len(ends):,} connectors that cost nothing were added after the file's links.",
        kind="invented nodes",
    )

    def appended(values: torch.Tensor, more: Sequence[object]) -> torch.Tensor:
        return torch.cat([values, values.new_tensor(more)])

    fields: dict[str, Any] = {
        name: appended(getattr(network, name), [np.inf if name == "capacity" else 0] * len(ends))
        for name in LINK_FIELDS
    }
    if network.coordinates is not None:
        middles = [network.coordinates[nodes].nanmean(0).tolist() for nodes in areas.values()]
        fields["coordinates"] = appended(network.coordinates, middles)
    if network.link_type is not None:
        fields["link_type"] = network.link_type + ("connector",) * len(ends)
    if network.allowed_uses is not None:
        fields["allowed_uses"] = network.allowed_uses + (None,) * len(ends)
    connector_ids = [f"{node_ids[tail]} to {node_ids[head]}" for tail, head in ends]
    return network.replace(
        tail=appended(network.tail, [tail for tail, _ in ends]),
        head=appended(network.head, [head for _, head in ends]),
        closed=appended(network.closed, [True] * len(areas)),
        node_ids=node_ids,
        link_ids=extended(network.link_ids, connector_ids, table),
        **fields,
    )


def _with_marked_passage(
    network: Network, centroids: np.ndarray, through_zones: bool | None, source: Source
) -> Network:
    # Added centroids stay closed in any case, and the nodes that they join stay open.
    added = network.closed.numpy()
    if through_zones is not None:
        stated = with_stated_passage(network, through_zones)
        return with_closed(stated, stated.closed.numpy() | added)
    if centroids.any():
        source.note("routes may not pass through the nodes that are marked as centroids.")
        marked = np.pad(centroids, (0, len(added) - len(centroids)))
        marked[network.head.numpy()[added[network.tail.numpy()]]] = False
        return with_closed(network, marked | added)
    if added[network.zone_nodes.numpy()].all() or not _look_like_centroids(network):
        source.note("nothing marks centroids, and the zones' nodes are part of the roads.")
        return network
    text = (
        "nothing marks centroids, but the zones' nodes look like them, so routes may not pass "
        "through them. "
    )
    if _can_be_passed(network):
        source.warn(text, _CHOOSE_PASSAGE, kind="guessed centroids")
    else:
        source.note(text, _CHOOSE_PASSAGE)
    return with_closed(network, _zone_mask(network))


# Signs that zones are centroids, where nothing says so


def warn_if_centroids(network: Network, source: Source) -> None:
    """For a file that leaves its zones open by saying nothing."""
    if _can_be_passed(network) and _look_like_centroids(network):
        source.warn(
            "routes may pass through the zones' nodes, though they look like centroids. ",
            _CHOOSE_PASSAGE,
            kind="guessed centroids",
        )


def _look_like_centroids(network: Network) -> bool:
    """Whether no link joins two zones, and closing them all cuts none off from the main roads."""
    tail, head = network.tail.numpy(), network.head.numpy()
    is_zone = _zone_mask(network)
    if is_zone.all() or (is_zone[tail] & is_zone[head] & (tail != head)).any():
        return False

    def without_leaving_zones(start: np.ndarray, end: np.ndarray) -> sparse.csr_array:
        kept = ~is_zone[start]
        ends = start[kept].astype(np.int32), end[kept].astype(np.int32)
        return sparse.csr_array((np.ones(kept.sum()), ends), shape=(len(is_zone), len(is_zone)))

    _, parts = csgraph.connected_components(without_leaving_zones(tail, head), connection="strong")
    main_part = np.bincount(parts[~is_zone]).argmax()
    hub = np.argmax((parts == main_part) & ~is_zone)
    for start, end in (tail, head), (head, tail):  # from the hub to each zone, and back
        graph = without_leaving_zones(start, end)
        reached = csgraph.breadth_first_order(graph, hub, return_predecessors=False)
        if not np.isin(end[is_zone[end]], reached).all():
            return False
    return True


def _can_be_passed(network: Network) -> bool:
    """Whether a zone's node offers a way from one node to another, so that closing it matters."""
    tail, head = network.tail.numpy(), network.head.numpy()
    is_zone = _zone_mask(network)
    entered_and_left = np.intersect1d(head[is_zone[head]], tail[is_zone[tail]])
    neighbours = np.unique(np.concatenate([[tail, head], [head, tail]], axis=1), axis=1)
    return bool((np.bincount(neighbours[0], minlength=len(is_zone))[entered_and_left] > 1).any())


def _zone_mask(network: Network) -> np.ndarray:
    return np.isin(np.arange(network.num_nodes), network.zone_nodes.numpy())
