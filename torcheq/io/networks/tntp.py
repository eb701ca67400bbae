"""A network from a TNTP file, whose tags tell its zones and closed nodes."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np

from ...errors import Message, some
from ...network import Network
from ..labels import Index, label
from ..source import Source, file_in
from ..tables.columns import LINKS
from ..tables.table import Table
from ..tables.tntp import Tntp
from .links import node_ids_of, unzoned_network
from .nodes import read_nodes, with_node_table
from .options import Options
from .unused import warn_of_unused
from .zones import warn_if_centroids, with_closed, with_zones


def tntp_network(tntp: Tntp, options: Options) -> Network:
    source, links = tntp.source, tntp.links()
    source.note("read as TNTP.")
    options.warn_of_no_effect(source, "capacity_per", "columns", "layer")
    options = options.with_factors(tntp.factors(), source)
    if "lanes" in links and re.search(r"capacity\W*per lane", tntp.head, re.IGNORECASE):
        source.warn("its header says that capacity is per lane, but it was read as the link's.")
    node_ids, zones = _nodes_and_zones(tntp, links)
    warn_of_unused(links)
    network = unzoned_network(links, node_ids, options.links)
    network = _with_coordinates(network, source, options)
    if (multiplier := tntp.multiplier()) is not None:
        network = network.replace(demand_multiplier=multiplier)
    if zones and options.zones is None:
        network = with_zones(network, Index(node_ids).find(zones).tolist())
    else:
        network = options.stated_zones(network, source) or options.inferred_zones(network, source)
    if (first := tntp.count("FIRST THRU NODE")) is not None:
        closed = np.array([isinstance(id, int) and 0 < id < first for id in node_ids])
        network = with_closed(network, closed)
    elif options.through_zones is None:
        source.note("has no <FIRST THRU NODE>, so routes may pass through every node.")
        warn_if_centroids(network, source)
    return options.stated_passage(network) or network


def _nodes_and_zones(tntp: Tntp, links: Table) -> tuple[list[Hashable], list[int]]:
    """The ids of the nodes, used or not, and those of the zones if the file tells them."""
    for end in LINKS.keys:
        ids = links.ids(end, needed=False)
        bad = np.array([id is not None and not isinstance(label(id), int) for id in ids])
        links.fail(bad, lambda row, ids=ids: f"node {ids[row]!r} is not a whole number.")  # type: ignore[misc]
    used = [label(id) for id in node_ids_of(links)]
    numbers = {id for id in used if isinstance(id, int)}
    count = tntp.count("NUMBER OF ZONES") or 0
    if count > len(used):
        tntp.source.require_zones(count, ", which it declares,")
    zones = list(range(1, count + 1))
    if numbers.isdisjoint(zones):
        zones = sorted(numbers) if count == len(numbers) else []
    if unlinked := [zone for zone in zones if zone not in numbers]:
        tntp.source.warn(f"declares {count:,} zones, but no link touches zone {some(unlinked)}.")
    declared = tntp.count("NUMBER OF NODES")
    if declared is not None and max(numbers, default=0) <= declared <= 2 * len(used):
        numbers.update(range(1, declared + 1))
    elif declared is not None and declared != len(used):
        tntp.source.note(f"declares {declared:,} nodes, but its links use {len(used):,}.")
    return [*sorted(numbers.union(zones)), *(id for id in used if id not in numbers)], zones


def _with_coordinates(network: Network, source: Source, options: Options) -> Network:
    """Coordinates from the file given, or from NAME_node.tntp beside NAME_net.tntp."""
    if options.nodes is not None:
        return with_node_table(network, read_nodes(source.at(options.nodes), options))
    name = source.path.name.lower().removesuffix(".gz")
    names = {re.sub(r"_net(work)?(?=[._])", word, name) for word in ("_node", "_nodes")} - {name}
    for path in filter(None, (file_in(source.path.parent, name) for name in sorted(names))):
        # Nobody asked for this file, so a fault in it must not stop the network from being read.
        aside = source.at(path).aside()
        with aside.report.catching():
            placed = with_node_table(network, read_nodes(aside, options))
        if aside.report.ok:
            source.report.opened.add(path)
            source.report.facts += [(path, Message("read for coordinates.")), *aside.report.facts]
            return placed
        source.warn(f"its coordinates were left out. {aside.report.errors[0]}")
    return network
