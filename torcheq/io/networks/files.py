"""A network from a file or folder, whatever its format."""

from __future__ import annotations

from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from ...errors import InputError
from ...network import Network
from ..demand.matrices import looks_like_matrix
from ..source import Source, file_in
from ..tables.columns import TOTALS, TRIPS, bare
from ..tables.header import holds, sheets_of
from ..tables.table import Table
from ..tables.tntp import Tntp
from .aequilibrae import is_project, with_project
from .columns import LINKS, NODES, grid_in, without_nan
from .gis import links_of_layer, nodes_with
from .gmns import gmns_network
from .junctions import with_all_nodes, with_ends
from .layers.files import holds_layers, layers_in
from .lengths import crs_of
from .links import links_in, node_ids_of, unzoned_network, warn_of_strays
from .nodes import read_nodes, with_node_table
from .options import Options
from .shapes import aligned
from .side_files import with_side_files
from .tntp import tntp_network
from .uses import warn_of_restrictions, with_use_groups
from .zones import warn_if_centroids


def network_in(source: Source, options: Options) -> Network:
    options = options.with_factors(_demand_factors(source, options), source)
    if options.links.crs is not None and find_spec("pyproj"):
        crs_of(options.links.crs, source)
    links, nodes = (file_in(source.path, name) for name in ("link.csv", "node.csv"))
    if links is None and holds_layers(source):
        network = _from_layers(source, options)
    elif source.path.is_dir():
        if links is None or (nodes or options.nodes) is None:
            raise source.error(
                "is a folder, but not a GMNS one with link.csv and node.csv, nor one of Shapefiles "
                "or an AequilibraE project."
            )
        network = _from_table(source.at(links), options.with_links(gmns=True))
    elif source.format == "tntp":
        network = options.finished(tntp_network(Tntp(source), options), source)
    else:
        network = _from_table(source, options)
    warn_of_restrictions(network, source)
    return network


def _demand_factors(source: Source, options: Options) -> dict[str, float]:
    """The cost factors in the one TNTP trip file that is to be used, if there is one."""
    if len(options.zones_from) == 1:
        with suppress(InputError):  # it is reported when the trips are read
            if (demand := source.at(options.zones_from[0])).format == "tntp":
                return Tntp(demand).factors()
    return {}


def _from_table(source: Source, options: Options) -> Network:
    if not options.columns and _holds_trips(source):
        raise source.error("holds trips, not a network. Check the order of the arguments.")
    options.warn_of_no_effect(source, "layer")
    links = links_in(grid_in(source, LINKS, options.columns, options.sheet), options.columns)
    options = _with_dialect(links, options)
    nodes = None
    if (path := options.nodes or _nodes_beside(source, options.links.gmns)) is not None:
        with source.report.catching():  # the links can still be checked
            nodes = read_nodes(source.at(path), options)
    source.note("read as GMNS." if options.links.gmns else "read as a table of links.")
    return _from_tables(links, nodes, options)


def _from_layers(source: Source, options: Options) -> Network:
    layers = layers_in(source)
    links, options = links_of_layer(source, layers, options)
    if options.nodes is None:
        nodes = nodes_with(source, layers, options)
    else:
        nodes = read_nodes(source.at(options.nodes), options)
    if is_project(layers):
        source.note("read as an AequilibraE project.")
        options = with_project(links.source, layers, nodes, options)
    return _from_tables(links, nodes, _with_dialect(links, options))


def _with_dialect(links: Table, options: Options) -> Options:
    gmns = options.links.gmns or bare(links.names.get("from_node")) == "fromnodeid"
    return options.with_links(gmns=gmns)


def _from_tables(links: Table, nodes: Table | None, options: Options) -> Network:
    source, gmns = links.source, options.links.gmns
    if gmns:
        links, options = with_side_files(without_nan(links), options)
        nodes = None if nodes is None else without_nan(nodes)
    partial = options.links.from_layer or "from_node" not in links
    links, nodes = with_ends(links, nodes)
    if nodes is not None and "node" not in nodes:
        if options.nodes is not None:
            nodes.require("node")
        nodes.source.warn(f"the nodes were not used, since their layer {nodes.lacks('node_id')}")
        nodes = None
    if nodes is not None and (gmns or nodes.columns.keys() & {"zone", "node_type", "is_centroid"}):
        nodes = with_all_nodes(nodes, links) if partial else nodes
        network = gmns_network(links, nodes, options, doubt_lanes=not gmns)
    else:
        network = _without_marked_zones(links, nodes, options)
    with source.report.catching():
        network = with_use_groups(network, source)
    return options.finished(network, source)


def _without_marked_zones(links: Table, nodes: Table | None, options: Options) -> Network:
    source = links.source
    network = unzoned_network(links, node_ids_of(links), options.links, doubt_lanes=True)
    warn_of_strays(network, links)
    network = aligned(network if nodes is None else with_node_table(network, nodes))
    network = options.stated_zones(network, source) or options.inferred_zones(network, source)
    if options.through_zones is None:
        warn_if_centroids(network, source)
    return options.stated_passage(network) or network


def _nodes_beside(source: Source, gmns: bool) -> Path | None:
    """The file of nodes that belongs to these links: their own workbook, or node.csv."""
    if source.format == "xlsx":
        sheets = (s for s in sheets_of(source) if s.is_called("nodes") or s.is_called("node"))
        if any(holds(sheet, NODES) for sheet in sheets):
            return source.path
    return file_in(source.path.parent, "node.csv") if gmns else None


def _holds_trips(source: Source) -> bool:
    if source.format == "omx":
        return True
    sheets = sheets_of(source)
    if any(holds(sheet, LINKS) for sheet in sheets):
        return False
    return any(
        holds(s, TRIPS) or holds(s, TOTALS) or looks_like_matrix(source, s)
        for s in sheets
        if s.head
    )
