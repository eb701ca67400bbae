"""A network from a file or a folder, whatever its format.

Each format gives a table of links, and perhaps one of nodes. From there on they differ only in what
says which nodes are zones: a TNTP file's tags, the table of nodes, or nothing.
"""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch

from ...errors import InputError, Option, some
from ...network import Network
from ..formats import gis
from ..formats.tntp import Tntp, holds_tntp_nodes
from ..header import holds, read_grid, read_table, sheets_of, table_in
from ..labels import Index, lacking
from ..matrices import looks_like_matrix
from ..source import Source, file_in
from ..table import Grid, Table
from ..vocabulary import LINKS, NODES, TOTALS, TRIPS, bare
from . import aequilibrae, gmns, osm
from .links import node_ids_of, unzoned_network
from .options import NetworkOptions, by_role
from .shapes import aligned, with_coordinates, with_ends, with_node_table
from .turn_tables import with_turns
from .zones import at_nodes, with_zones

_ZONE_MARKS = frozenset({"zone", "node_type", "is_centroid"})  # columns of nodes


def network_in(source: Source, options: NetworkOptions) -> Network:
    """The network in a file or folder. It is sound only if the report has no errors."""
    columns = {**by_role(source.chosen), **options.columns}
    options = replace(options, columns=columns, declared={}, groups={})  # reading adds to the copy
    if len(options.zones_from) == 1:
        demand = source.at(options.zones_from[0])
        with suppress(InputError):  # it is reported when the trips are read
            if demand.format == "tntp":
                _take_factors(Tntp(demand), source, options)
    if options.crs is not None and find_spec("pyproj"):
        gis.crs_of(options.crs, source)  # refuse an unknown one now, and not after a solve
    gmns_links = file_in(source.path, "link.csv")
    if gmns_links is None and gis.holds_layers(source):
        return _from_layers(source, options)
    if source.path.is_dir():
        if gmns_links is None or (file_in(source.path, "node.csv") or options.nodes) is None:
            raise source.error(
                "is a folder, but not a GMNS one with link.csv and node.csv, nor one of Shapefiles "
                "or an AequilibraE project."
            )
        return _from_table_file(source.at(gmns_links), replace(options, dialect="gmns"))
    if source.format == "tntp":
        return _from_tntp(Tntp(source), replace(options, dialect="tntp"))
    return _from_table_file(source, options)


def _take_factors(tntp: Tntp, source: Source, options: NetworkOptions) -> None:
    for name, value in tntp.factors().items():
        if getattr(options, name) is None:
            source.assume(name, f"{value:g}, as a TNTP tag states")
            setattr(options, name, value)


def _refuse_options(source: Source, options: NetworkOptions, *names: str) -> None:
    for name in names:
        if getattr(options, name):
            source.fail("is of a format that has no use for ", Option(name))


def _from_tntp(tntp: Tntp, options: NetworkOptions) -> Network:
    source = tntp.source
    links = tntp.links()
    source.note("read as TNTP.")
    _refuse_options(source, options, "layer", *["columns"] * (options.turns is None))
    _take_factors(tntp, source, options)
    node_ids, zone_ids = tntp.nodes_and_zones(node_ids_of(links))
    if re.search(r"capacity\W*per lane", tntp.head, re.IGNORECASE) and not options.capacity_per:
        text = (
            "in TNTP a capacity is the whole link's, but a comment says per lane. For that, give "
        )
        source.warn(text, Option("capacity_per", "lane"), kind="capacity per lane")
    first_open = tntp.count("FIRST THRU NODE")
    closed = [isinstance(id, int) and 0 < id < (first_open or 0) for id in node_ids]
    options.declared |= {"capacity_per": "link", "first_thru_node": first_open}
    network, left_out = unzoned_network(links, node_ids, options)
    network = _with_tntp_coordinates(network, tntp, options)
    network = at_nodes(network, Index(node_ids).find(zone_ids).tolist()).replace(
        closed=torch.from_numpy(np.array(closed)), demand_multiplier=tntp.multiplier() or 1.0
    )
    return with_turns(with_zones(network, source, options), source, options, left_out)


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
            return placed
        source.warn("its coordinates were left out. ", aside.report.errors[0], kind="unused file")
    return network


def _from_table_file(source: Source, options: NetworkOptions) -> Network:
    if source.format == "omx" or (not options.columns and _holds_trips(source)):
        raise source.misplaced("trips, not a network")
    _refuse_options(source, options, "layer")
    links = links_in(read_grid(source, LINKS, options.sheet, options.columns), options)
    nodes = None
    if (path := options.nodes or _nodes_beside(source, options)) is not None:
        with source.report.catching():  # the links can still be checked
            nodes = _read_nodes(source.at(path), options)
    source.note("read as GMNS." if options.dialect == "gmns" else "read as a table of links.")
    return _from_tables(links, nodes, options)


def _from_layers(source: Source, options: NetworkOptions) -> Network:
    layers = gis.layers_in(source)
    _refuse_options(source, options, "sheet")
    grid, crs = gis.link_layer(source, layers, options.layer, options.columns)
    options = replace(options, crs=options.crs or crs, from_layer=True)
    links = links_in(grid, options)
    if options.nodes is None:
        nodes = gis.nodes_at_hand(source, layers, options.columns, options.crs)
    else:
        nodes = _read_nodes(source.at(options.nodes), options)
    if not aequilibrae.is_project(layers):
        return _from_tables(links, nodes, options)
    source.note("read as an AequilibraE project.")
    aequilibrae.read_project(links.source, layers, nodes, options)
    return aequilibrae.with_u_turn_rule(_from_tables(links, nodes, options), layers)


def links_in(grid: Grid, options: NetworkOptions) -> Table:
    """The table of links. Its columns show whose conventions it follows, whatever its file."""
    grid = osm.plain_links(grid, options) if osm.is_osm(grid) else grid
    links = table_in(grid, LINKS, options.columns)
    if bare(links.names.get("from_node")) == "fromnodeid":
        options.dialect = "gmns"
    return links


def _from_tables(links: Table, nodes: Table | None, options: NetworkOptions) -> Network:
    source = links.source
    if options.dialect == "gmns":
        links = gmns.with_side_files(gmns.without_nan(links), options)
        nodes = nodes and gmns.without_nan(nodes)
        # Without a table of nodes, the links may only have borrowed the names of GMNS.
        if nodes or options.nodes or source.beside("node.csv"):
            options.declared["capacity_per"] = "lane"
    may_lack_nodes = options.from_layer or "from_node" not in links
    links, nodes = with_ends(links, nodes, options)
    if nodes is not None and (options.dialect == "gmns" or nodes.columns.keys() & _ZONE_MARKS):
        nodes.require("node")
        nodes = _with_all_nodes(nodes, links) if may_lack_nodes else nodes
        network, left_out = unzoned_network(links, nodes.unique_ids("node"), options)
        network = with_zones(aligned(with_coordinates(network, nodes)), source, options, nodes)
    else:
        network, left_out = unzoned_network(links, node_ids_of(links), options)
        network = network if nodes is None else with_node_table(network, nodes)
        network = with_zones(aligned(network), source, options)
    return with_turns(network, source, options, left_out)


def _holds_trips(source: Source) -> bool:
    sheets = [sheet for sheet in sheets_of(source) if sheet.head]
    if any(holds(sheet, LINKS) for sheet in sheets):
        return False
    return any(holds(x, TRIPS) or holds(x, TOTALS) or looks_like_matrix(source, x) for x in sheets)


# The table of nodes


def _read_nodes(source: Source, options: NetworkOptions) -> Table:
    if gis.holds_layers(source):
        if nodes := gis.node_layer(source, gis.layers_in(source), options.columns, options.crs):
            return nodes
        raise source.error("has no layer of points.")
    if holds_tntp_nodes(source):
        return Tntp(source).nodes()
    nodes = read_table(source, NODES, chosen=options.columns)
    nodes.note_columns()
    return nodes


def _nodes_beside(source: Source, options: NetworkOptions) -> Path | None:
    """The file of nodes that belongs to these links: their own workbook, or node.csv."""
    for sheet in sheets_of(source):
        if (sheet.is_called("nodes") or sheet.is_called("node")) and holds(sheet, NODES):
            return source.path
    return file_in(source.path.parent, "node.csv") if options.dialect == "gmns" else None


def _with_all_nodes(nodes: Table, links: Table) -> Table:
    """A layer of nodes may hold the centroids alone. This adds a blank row for each other node."""
    more = lacking(node_ids_of(links), nodes.ids("node", needed=False))
    if not more:
        return nodes
    nodes.source.note(f"lacks node {some(more)}, which links name.")
    blanks = [None] * len(more)
    columns = {
        column: np.array([*cells, *(more if column == "node" else blanks)], dtype=object)
        for column, cells in nodes.columns.items()
    }
    return replace(nodes, columns=columns, unused={}, lines=np.pad(nodes.lines, (0, len(more))))
