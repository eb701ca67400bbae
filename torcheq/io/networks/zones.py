"""Which nodes are zones, and whether routes may pass through them.

The zones are the first of these that there is: those that the user lists, those that the network's
files mark, the nodes that the trips name, and every node.

A centroid only stands for where trips start and end, so no route may pass through it: its node is
*closed*, whether or not it has trips. A zone of several nodes is given one, joined to each of them
at no cost.
"""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from ...errors import InputError, Option, some
from ...network import LINK_FIELDS, Network
from ...numerics.deferred import csgraph, sparse
from ..labels import Index, label, lacking, ordered
from ..source import PathLike, Source, file_in
from ..table import Table
from ..trips import zones_in
from ..vocabulary import bare, is_connector
from . import gmns
from .directions import extended
from .options import NetworkOptions


def with_zones(
    network: Network, source: Source, options: NetworkOptions, nodes: Table | None = None
) -> Network:
    """The network with its zones and its closed nodes.

    ``nodes`` has a row for each node. Any zones and closed nodes that the network has already,
    as from a TNTP file's tags, count as marked.
    """
    centroids = network.closed.numpy()
    trips = list(options.zones_from)
    if nodes is not None:
        types = map(bare, nodes.ids("node_type", needed=False))
        typed = [
            "centroid" in kind and not kind.startswith(("no", "centroidconn")) for kind in types
        ]
        centroids = np.array(typed) | np.array(nodes.flags("is_centroid"), dtype=bool)
        if not trips and (demand := file_in(nodes.source.path.parent, "demand.csv")):
            trips.append(demand)
        if options.zones is None:
            network = _with_marked_zones(network, nodes, centroids, trips, options)
    zones = options.zones
    by_trips = isinstance(zones, str | os.PathLike) or (zones is None and not network.num_zones)
    if isinstance(zones, str | os.PathLike):
        zones = ordered(zones_in(source.at(zones), network.node_ids))
    if zones is not None:
        network = at_nodes(network, _listed_zones(zones, network, source))
    elif by_trips:
        named = np.unique(Index(network.node_ids).find(_zones_named_in(trips, source, network)))
        named = named[named >= 0].tolist()
        source.assume("zones", "the nodes that the trips name" if named else "every node")
        network = at_nodes(network, named or range(network.num_nodes))
    closed = _closed_nodes(network, centroids, source, options)
    if by_trips and closed[network.zone_nodes.numpy()].all():
        closed |= _idle_centroids(network, closed, source, may_ask=zones is None)
    return network.replace(closed=torch.from_numpy(closed))


def at_nodes(network: Network, nodes: Sequence[int], ids: Sequence[Hashable] = ()) -> Network:
    """Zones at these nodes, which lend them their ids unless others are given."""
    return network.replace(
        zone_nodes=torch.from_numpy(np.array(nodes, dtype=np.int64)),
        zone_ids=tuple(ids or (network.node_ids[node] for node in nodes)),
    )


def _listed_zones(zones: object, network: Network, source: Source) -> list[int]:
    """The nodes that the user named as zones: by their ids, or as a count n for nodes 1 to n."""
    if isinstance(zones, int | np.integer):
        if not 0 < zones <= network.num_nodes:
            raise source.error(f"zones is {zones:,}, but there are {network.num_nodes:,} nodes.")
        zones = range(1, zones + 1)
    if not isinstance(zones, Iterable):
        raise InputError(f"zones must be a list of node ids, not {type(zones).__name__}.")
    ids = zones.tolist() if hasattr(zones, "tolist") else list(zones)
    if not ids or not all(isinstance(id, Hashable) for id in ids):
        raise InputError("zones must be a list of one or more node ids.")
    nodes = Index(network.node_ids).find(ids)
    if unknown := [id for id, node in zip(ids, nodes, strict=True) if node < 0]:
        raise source.error(f"zone {some(unknown)} is not a node: no link starts or ends there.")
    if repeats := _ids(network, np.bincount(nodes) > 1):
        raise InputError(f"zones names {some(repeats)} twice.")
    return nodes.tolist()


def _zones_named_in(trips: Sequence[PathLike], source: Source, network: Network) -> list[Hashable]:
    zones: list[Hashable] = []
    for path in trips:
        with suppress(InputError):  # its faults are reported when it is read as trips
            zones += zones_in(source.at(path).aside(), network.node_ids)
    return zones


# Zones that a table of nodes marks


def _with_marked_zones(
    network: Network,
    nodes: Table,
    centroids: np.ndarray,
    trips: Sequence[PathLike],
    options: NetworkOptions,
) -> Network:
    zones = [None if label(zone) == 0 else zone for zone in nodes.ids("zone", needed=False)]
    if options.dialect == "gmns":
        zones = gmns.zones_beside(nodes, zones)
    members: dict[Hashable, list[int]] = defaultdict(list)
    for node in range(len(zones)):
        if zones[node] is None and centroids[node]:
            zones[node] = network.node_ids[node]
        members[label(zones[node])].append(node)
    nodes_by_zone = {}
    for zone in ordered(zones):
        within = members[label(zone)]
        # Beside a zone's centroid, its other nodes merely lie within it.
        nodes_by_zone[zone] = [node for node in within if centroids[node]] or within
    areas = {zone: within for zone, within in nodes_by_zone.items() if len(within) > 1}
    if areas:
        named = ordered(_zones_named_in(trips, nodes.source, network))
        strangers = lacking(named, list(nodes_by_zone))
        if strangers and not lacking(named, network.node_ids):
            nodes.source.fail(
                f"has no zone {some(strangers)}, but every id in the trips is a node's. "
                "To make those nodes the zones, give ",
                Option("zones", str(trips[0])),
            )
            return at_nodes(network, Index(network.node_ids).find(named).tolist())
        nodes_by_zone |= {zone: [network.num_nodes + place] for place, zone in enumerate(areas)}
        network = _with_centroids(network, areas, nodes)
    return at_nodes(network, [node for (node,) in nodes_by_zone.values()], list(nodes_by_zone))


def _with_centroids(network: Network, areas: dict[Hashable, list[int]], table: Table) -> Network:
    """A new node for each area, with a free connector to and from each of its nodes."""
    node_ids = extended(network.node_ids, [f"zone {zone}" for zone in areas], table)
    numbered = enumerate(areas.values(), start=network.num_nodes)
    ends = [(centroid, node) for centroid, nodes in numbered for node in nodes]
    ends += [(head, tail) for tail, head in ends]
    table.source.warn(
        f"zone {some(list(areas))} has several nodes, so it was given a centroid. "
        f"{len(ends):,} connectors that cost nothing were added after the file's links.",
        kind="added centroids",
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


# Closed nodes


def _closed_nodes(
    network: Network, centroids: np.ndarray, source: Source, options: NetworkOptions
) -> np.ndarray:
    """``centroids`` are those that the files mark. Any nodes after them are added ones."""
    tail, head = network.tail.numpy(), network.head.numpy()
    added = np.arange(network.num_nodes) >= len(centroids)
    if options.through_zones:
        return added
    is_zone = _mask(network, network.zone_nodes.numpy())
    closed = np.pad(centroids, (0, added.sum())) | added
    closed[head[added[tail]]] = False  # the nodes that an added centroid joins are on the roads
    is_marked = centroids.any() or options.declared.get("first_thru_node") is not None
    if not is_zone.all():
        closed |= _ends_of_connectors(network, is_zone)
    if options.through_zones is False:
        return closed | is_zone
    if is_marked or not _look_like_centroids(network, is_zone & ~closed):
        source.assume("through_zones", "not at centroids" if closed.any() else "allowed")
        return closed
    if options.dialect == "gmns":
        source.assume("through_zones", "not allowed, since no link joins two zones")
        return closed | is_zone
    # With two zones, a route has no third one to pass through.
    if network.num_zones > 2 and (_can_be_passed(network) & is_zone & ~closed).any():
        choices = (Option("through_zones", False), Option("through_zones", True))
        text = "the zones look like centroids, but nothing says if routes may pass through them. "
        if options.dialect == "tntp":  # where they may, unless a tag says otherwise
            source.warn(text, "To close them, give ", choices[0], kind="open centroids")
        else:
            source.fail(text, "Say which: ", *choices)
    source.assume("through_zones", "allowed")
    return closed


def _ends_of_connectors(network: Network, is_zone: np.ndarray) -> np.ndarray:
    """The centroids that link types show: nodes with no other links than those that zones have."""
    tail, head = network.tail.numpy(), network.head.numpy()
    types = network.link_type or (None,) * network.num_links
    at_zone = is_zone[tail] | is_zone[head]
    connector_types = set(filter(is_connector, {types[link] for link in np.flatnonzero(at_zone)}))
    is_road = np.array([kind not in connector_types for kind in types])
    on_road = _mask(network, tail[is_road], head[is_road])
    beside_zone = _mask(network, tail[at_zone], head[at_zone]) & ~is_zone
    return _mask(network, tail, head) & ~on_road & ~beside_zone


def _idle_centroids(
    network: Network, closed: np.ndarray, source: Source, may_ask: bool
) -> np.ndarray:
    """The centroids that the trips do not name, where zones are numbered before the roads' nodes.

    A node among the zones' numbers is one. A node between those and the roads' may be.
    """
    tail, head = network.tail.numpy(), network.head.numpy()
    ids = map(label, network.node_ids)
    numbers = np.array([id if isinstance(id, int) else np.nan for id in ids], dtype=np.float64)
    last_zone = numbers[network.zone_nodes.numpy()].max()
    first_road = numbers[np.append(head[closed[tail]], tail[closed[head]])].min(initial=np.inf)
    idle = ~closed & _can_be_passed(network) & (numbers < first_road) & (last_zone < first_road)
    if may_ask and (doubtful := _ids(network, idle & (numbers > last_zone))):
        text = f"node {some(doubtful)} has no trips, but is numbered like a zone. List them in "
        source.fail(text, Option("zones"))
    idle &= numbers < last_zone
    if idle.any():
        source.assume("centroids", f"also node {some(_ids(network, idle))}, numbered like zones")
    return idle


def _look_like_centroids(network: Network, is_zone: np.ndarray) -> bool:
    """Whether no link joins two zones, and closing them all cuts none off from the main roads."""
    tail, head = network.tail.numpy(), network.head.numpy()
    if is_zone.all() or not is_zone.any() or (is_zone[tail] & is_zone[head] & (tail != head)).any():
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


def _can_be_passed(network: Network) -> np.ndarray:
    """The nodes that offer a way from one node to another, so that closing them matters."""
    tail, head = network.tail.numpy(), network.head.numpy()
    pairs = np.unique(np.append(tail * network.num_nodes + head, head * network.num_nodes + tail))
    neighbours = np.bincount(pairs // network.num_nodes, minlength=network.num_nodes)
    return _mask(network, tail) & _mask(network, head) & (neighbours > 1)


def _mask(network: Network, *nodes: np.ndarray) -> np.ndarray:
    return np.isin(np.arange(network.num_nodes), np.concatenate(nodes))


def _ids(network: Network, mask: np.ndarray) -> list[Hashable]:
    return [network.node_ids[node] for node in np.flatnonzero(mask)]
