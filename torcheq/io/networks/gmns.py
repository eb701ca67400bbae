"""The General Modeling Network Specification: a folder with link.csv and node.csv."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...network import Network
from ..labels import Index, label, ordered
from ..source import Source, file_in
from ..tables.columns import TRIPS, bare
from ..tables.header import find_header, sheets_of
from ..tables.table import Table
from .links import unzoned_network
from .nodes import with_coordinates
from .options import Options, named_zones
from .shapes import aligned
from .side_files import zones_beside
from .zones import are_centroids, can_be_passed, with_areas, with_closed, with_zones, zone_mask


def gmns_network(links: Table, nodes: Table, options: Options, doubt_lanes: bool) -> Network:
    """The network in a table of links and a table of nodes that may say which are zones."""
    network = unzoned_network(links, nodes.unique_ids("node"), options.links, doubt_lanes)
    network = aligned(with_coordinates(network, nodes))
    centroids = _centroids(nodes)
    zoned = options.stated_zones(network, links.source)
    zoned = zoned or _with_zones(network, nodes, centroids, options)
    return _with_passage(zoned, centroids, options, nodes.source)


def _centroids(nodes: Table) -> np.ndarray:
    kinds = map(bare, nodes.ids("node_type", needed=False))
    typed = ["centroid" in kind and not kind.startswith(("no", "centroidconn")) for kind in kinds]
    return np.array(typed) | np.array(nodes.flags("is_centroid"), dtype=bool)


def _with_zones(network: Network, nodes: Table, centroids: np.ndarray, options: Options) -> Network:
    members: dict[Hashable, list[int]] = defaultdict(list)
    zones = [None if label(zone) == 0 else zone for zone in nodes.ids("zone", needed=False)]
    if options.links.gmns:
        zones = zones_beside(nodes, zones)
    zones = [network.node_ids[n] if z is None and centroids[n] else z for n, z in enumerate(zones)]
    for node, zone in enumerate(zones):
        if zone is not None:
            members[label(zone)].append(node)
    if not members:
        demand = options.zones_from or [*filter(None, [_demand_beside(nodes)])]
        return replace(options, zones_from=demand).inferred_zones(network, nodes.source)
    # Beside a zone's centroid, its other nodes merely lie within it.
    chosen = {
        zone: [node for node in members[label(zone)] if centroids[node]] or members[label(zone)]
        for zone in ordered(zone for zone in zones if zone is not None)
    }
    if any(len(group) > 1 for group in chosen.values()):
        at_nodes = _zones_at_nodes(network, nodes, list(chosen), options)
        if at_nodes is not None:
            return at_nodes
    return with_areas(network, chosen, nodes)


def _demand_beside(nodes: Table) -> Path | None:
    return file_in(nodes.source.path.parent, "demand.csv")


def _zones_at_nodes(
    network: Network, nodes: Table, zones: list[Hashable], options: Options
) -> Network | None:
    """Zones at the nodes that the demand names, where ``orig_taz`` holds node ids, not zone ids."""
    for path in filter(None, [*options.zones_from, _demand_beside(nodes)]):
        if _is_by_taz(nodes.source.at(path).aside()):
            named = named_zones(nodes.source, [path], network)
            places = Index(network.node_ids).find(named)
            if (places >= 0).all() and (Index(zones).find(named) < 0).any():
                nodes.source.warn(
                    f"the ids in {path} are all nodes but not all in zone_id, so those "
                    f"{len(set(places)):,} nodes are the zones. To choose others, give zones=."
                )
                return with_zones(network, sorted(set(places.tolist())))
    return None


def _is_by_taz(source: Source) -> bool:
    try:
        found = source.format == "csv" and find_header(sheets_of(source), TRIPS)
    except InputError:
        return False
    return bool(found and "origtaz" in map(bare, found[1][1]))


def _with_passage(
    network: Network, centroids: np.ndarray, options: Options, source: Source
) -> Network:
    # Added centroids stay closed in any case, and the nodes that they join stay open.
    added = network.closed.numpy()
    marked = np.pad(centroids, (0, len(added) - len(centroids)))
    if (stated := options.stated_passage(network)) is not None:
        return with_closed(stated, stated.closed.numpy() | added)
    if marked.any():
        source.note("routes may not pass through the nodes that are marked as centroids.")
        joined = network.head.numpy()[added[network.tail.numpy()]]
        marked[joined] = False
        return with_closed(network, marked | added)
    if added[network.zone_nodes.numpy()].all() or not are_centroids(network):
        source.note("nothing marks centroids, and the zones' nodes are part of the roads.")
        return network
    tell = source.warn if can_be_passed(network) else source.note
    tell(
        "nothing marks centroids, but the zones' nodes look like them, so routes may not pass "
        "through them. Choose with through_zones=False or True."
    )
    return with_closed(network, zone_mask(network))
