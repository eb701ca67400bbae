"""A network from a file or a folder, whatever its format.

Each format gives a table of links, and perhaps one of nodes. From there on they differ only in what
says which nodes are zones: a TNTP file's tags, the table of nodes, or nothing.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ...errors import InputError, some
from ...network import Network
from ..formats import gis
from ..formats.tntp import Tntp, holds_tntp_nodes
from ..header import holds, named, read_table, sheets_of
from ..labels import Index
from ..matrices import looks_like_matrix
from ..source import Source, file_in
from ..table import Table
from ..vocabulary import LINKS, NODES, TOTALS, TRIPS, bare
from . import aequilibrae, gmns, zones
from .allowed_uses import warn_of_restrictions
from .links import node_ids_of, unzoned_network, warn_of_strays, warn_of_unused_columns
from .options import NetworkOptions
from .shapes import aligned, with_coordinates, with_ends, with_node_table
from .turn_tables import with_turns

_ZONE_MARKS = frozenset({"zone", "node_type", "is_centroid"})  # columns of nodes


def network_in(source: Source, options: NetworkOptions) -> Network:
    """The network in a file or folder. It is sound only if the report has no errors."""
    options = options.with_factors(_demand_factors(source, options), source)
    if options.crs is not None and find_spec("pyproj"):
        gis.crs_of(options.crs, source)  # refuse an unknown one now, and not after a solve
    gmns_links = file_in(source.path, "link.csv")
    if gmns_links is None and gis.holds_layers(source):
        network = _from_layers(source, options)
    elif source.path.is_dir():
        if gmns_links is None or (file_in(source.path, "node.csv") or options.nodes) is None:
            raise source.error(
                "is a folder, but not a GMNS one with link.csv and node.csv, nor one of Shapefiles "
                "or an AequilibraE project."
            )
        network = _from_table_file(source.at(gmns_links), replace(options, gmns=True))
    elif source.format == "tntp":
        network = _from_tntp(Tntp(source), options)
    else:
        network = _from_table_file(source, options)
    warn_of_restrictions(network, source)
    return network


def _demand_factors(source: Source, options: NetworkOptions) -> dict[str, float]:
    """The cost factors in the one TNTP trip file that is to be used, if there is one."""
    if len(options.zones_from) == 1:
        demand = source.at(options.zones_from[0])
        with suppress(InputError):  # it is reported when the trips are read
            if demand.format == "tntp":
                return Tntp(demand).factors()
    return {}


def _from_tntp(tntp: Tntp, options: NetworkOptions) -> Network:
    source = tntp.source
    links = tntp.links()
    source.note("read as TNTP.")
    options.warn_of_no_effect(source, "capacity_per", "columns", "layer")
    options = options.with_factors(tntp.factors(), source)
    node_ids, zone_ids = tntp.nodes_and_zones(node_ids_of(links))
    warn_of_unused_columns(links)
    network, left_out = unzoned_network(links, node_ids, options)
    network = _with_tntp_coordinates(network, tntp, options)
    if (multiplier := tntp.multiplier()) is not None:
        network = network.replace(demand_multiplier=multiplier)

    if zone_ids and options.zones is None:
        network = zones.with_zones(network, Index(node_ids).find(zone_ids).tolist())
    else:
        network = zones.with_given_zones(network, source, options)
    if (closed := tntp.closed_nodes(node_ids)) is not None:
        network = zones.with_closed(network, closed)
    elif options.through_zones is None:
        source.note("has no <FIRST THRU NODE>, so routes may pass through every node.")
        zones.warn_if_centroids(network, source)
    network = zones.with_stated_passage(network, options.through_zones)
    return with_turns(network, source, options, left_out)


def _with_tntp_coordinates(network: Network, tntp: Tntp, options: NetworkOptions) -> Network:
    """Coordinates from the file that the user gave, or else from one beside the links."""
    source = tntp.source
    if options.nodes is not None:
        return with_node_table(network, _read_nodes(source.at(options.nodes), options))
    for file in tntp.node_files():
        # Nobody asked for this file, so a fault in it must not stop the network from being read.
        aside = file.aside()
        with aside.report.catching():
            placed = with_node_table(network, _read_nodes(aside, options))
        if aside.report.ok:
            file.note("read for coordinates.")
            source.report.facts += aside.report.facts
            return placed
        cause = aside.report.errors[0]
        source.warn("its coordinates were left out. ", cause, kind="unused file")
    return network


def _from_table_file(source: Source, options: NetworkOptions) -> Network:
    if not options.columns and _holds_trips(source):
        raise source.error("holds trips, not a network. Check the order of the arguments.")
    options.warn_of_no_effect(source, "layer")
    links = read_table(source, LINKS, options.sheet, options.columns)
    warn_of_unused_columns(links, options.columns)
    options = _with_dialect(links, options)
    nodes = None
    if (path := options.nodes or _nodes_beside(source, options.gmns)) is not None:
        with source.report.catching():  # the links can still be checked
            nodes = _read_nodes(source.at(path), options)
    source.note("read as GMNS." if options.gmns else "read as a table of links.")
    return _from_tables(links, nodes, options)


def _from_layers(source: Source, options: NetworkOptions) -> Network:
    layers = gis.layers_in(source)
    options.warn_of_no_effect(source, "sheet")
    grid, crs = gis.link_layer(source, layers, options.layer, options.columns)
    links = named(grid, LINKS, options.columns)
    warn_of_unused_columns(links, options.columns)
    options = replace(options, crs=options.crs or crs, from_layer=True)
    if options.nodes is None:
        nodes = gis.nodes_at_hand(source, layers, options.columns, options.crs)
    else:
        nodes = _read_nodes(source.at(options.nodes), options)
    if aequilibrae.is_project(layers):
        source.note("read as an AequilibraE project.")
        options = aequilibrae.with_project(links.source, layers, nodes, options)
    return _from_tables(links, nodes, _with_dialect(links, options))


def _with_dialect(links: Table, options: NetworkOptions) -> NetworkOptions:
    """Links with a column ``from_node_id`` are GMNS, whatever their file is called."""
    return replace(options, gmns=options.gmns or bare(links.names.get("from_node")) == "fromnodeid")


def _from_tables(links: Table, nodes: Table | None, options: NetworkOptions) -> Network:
    source = links.source
    if options.gmns:
        links, options = gmns.with_side_files(gmns.without_nan(links), options)
        nodes = None if nodes is None else gmns.without_nan(nodes)
    may_lack_nodes = options.from_layer or "from_node" not in links
    links, nodes = with_ends(links, nodes)
    if nodes is not None and "node" not in nodes:
        if options.nodes is not None:
            nodes.require("node")
        nodes.source.warn(
            f"the nodes were not used, since their layer {nodes.lacks('node_id')}",
            kind="unused file",
        )
        nodes = None

    if nodes is not None and (options.gmns or nodes.columns.keys() & _ZONE_MARKS):
        if may_lack_nodes:
            nodes = _with_all_nodes(nodes, links)
        node_ids = nodes.unique_ids("node")
        network, left_out = unzoned_network(links, node_ids, options, doubt_lanes=not options.gmns)
        network = aligned(with_coordinates(network, nodes))
        network = zones.with_marked_zones(network, source, nodes, options)
    else:
        network, left_out = unzoned_network(links, node_ids_of(links), options, doubt_lanes=True)
        warn_of_strays(network, links)
        network = aligned(network if nodes is None else with_node_table(network, nodes))
        network = zones.with_given_zones(network, source, options)
        if options.through_zones is None:
            zones.warn_if_centroids(network, source)
        network = zones.with_stated_passage(network, options.through_zones)
    with source.report.catching():
        network = gmns.with_use_groups(network, source)
    return with_turns(network, source, options, left_out)


def _holds_trips(source: Source) -> bool:
    if source.format == "omx":
        return True
    sheets = sheets_of(source)
    if any(holds(sheet, LINKS) for sheet in sheets):
        return False
    return any(
        holds(sheet, TRIPS) or holds(sheet, TOTALS) or looks_like_matrix(source, sheet)
        for sheet in sheets
        if sheet.head
    )


# The table of nodes


def _read_nodes(source: Source, options: NetworkOptions) -> Table:
    if gis.holds_layers(source):
        nodes = gis.node_layer(source, gis.layers_in(source), options.columns, options.crs)
        if nodes is None:
            raise source.error("has no layer of points.")
        return nodes
    if holds_tntp_nodes(source):
        return Tntp(source).nodes()
    nodes = read_table(source, NODES, chosen=options.columns)
    nodes.note_columns()
    return nodes


def _nodes_beside(source: Source, is_gmns: bool) -> Path | None:
    """The file of nodes that belongs to these links: their own workbook, or node.csv."""
    if source.format == "xlsx":
        for sheet in sheets_of(source):
            if (sheet.is_called("nodes") or sheet.is_called("node")) and holds(sheet, NODES):
                return source.path
    return file_in(source.path.parent, "node.csv") if is_gmns else None


def _with_all_nodes(nodes: Table, links: Table) -> Table:
    """A layer of nodes may hold the centroids alone. This adds a blank row for each other node."""
    ids = node_ids_of(links)
    places = Index(nodes.ids("node", needed=False)).find(ids)
    more = [id for id, place in zip(ids, places, strict=True) if place < 0]
    if not more:
        return nodes
    nodes.source.note(f"lacks node {some(more)}, which links name.")
    blanks = [None] * len(more)
    columns = {
        column: np.array([*cells, *(more if column == "node" else blanks)], dtype=object)
        for column, cells in nodes.columns.items()
    }
    return replace(nodes, columns=columns, lines=np.pad(nodes.lines, (0, len(more))))
