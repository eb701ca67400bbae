"""Where links and nodes lie: their shapes and coordinates, and what follows from those.

A link's shape is an array of points ``[points, 2]``, with a row of NaN between its parts. Shapes
are kept for maps. They also stand in for what a table lacks: their lengths for its lengths, and
their ends for its nodes.
"""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pandas as pd
import torch

from ...analysis.geometry import NOWHERE, joined
from ...errors import Option, some
from ...network import Network
from ...numerics.deferred import csgraph, sparse, spatial
from ..formats.gis import crs_of, line_of_parts
from ..labels import Index, label
from ..report import quoted
from ..table import Table
from ..vocabulary import ENDS, KILOMETRES, ROAD_TYPES
from .link_values import unit_of
from .options import NetworkOptions

_WKT_LINE = re.compile(
    r"\s*(?:SRID=\d+;)?\s*(?:MULTI)?LINESTRING\s*[ZM]{0,2}\s*(\(.*\)|EMPTY)\s*", re.I | re.DOTALL
)
_WKT_PART = re.compile(r"\(([^()]*)\)")

_MOST_DISTORTION = 0.01  # beyond this, as in Mercator's, a projection's own lengths will not do

# As shares of the distance between the ends of the median link:
_MEETING_DISTANCE = 1e-4  # two ends this near are one junction
_NODE_DISTANCE = 1e-2  # a junction this near to a given node is that node
_GAP_DISTANCE = 5e-2  # a loose end this near to a junction was probably meant to meet it


def with_shapes(table: Table) -> Table:
    """The table with shapes, or None, in place of the WKT in its column ``geometry``."""
    if "geometry" not in table:
        return table
    shapes = np.full(len(table), None)
    bad = np.zeros(len(table), dtype=bool)
    for row in np.flatnonzero(~table.blanks("geometry")):
        cell = table.columns["geometry"][row]
        try:
            shapes[row] = cell if isinstance(cell, np.ndarray) else _from_wkt(str(cell))
        except ValueError:
            bad[row] = True
    if bad.any():
        text = f"{table.names['geometry']} on {table.places(bad)} is no line in WKT"
        table.source.warn(f"{text}, so those links have no shape.", kind="missing shape")
    return table.with_column("geometry", shapes)


def shape_features(
    table: Table, backward: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
    """All the links' points ``[points, 2]``, and where each link's start ``[links + 1]``.

    ``backward`` are the links that run against their row's order of nodes.
    """
    if table.blanks("geometry").all():
        return None, None
    points, rows = _packed(table.columns["geometry"])
    kept = ~np.isnan(points[:, 0])
    first = np.searchsorted(rows[kept], np.arange(len(table) + 1))
    drawn_backward = np.array([flag == -1 for flag in table.ids("dir_flag", needed=False)])
    return _reversed(points[kept], first, backward ^ drawn_backward), first


def aligned(network: Network) -> Network:
    """Shapes turned to run from tail to head, and their ends as the nodes' missing coordinates."""
    points = network._features.points
    first = network._features.first_point
    if points is None or first is None:
        return network
    coordinates = np.full((network.num_nodes, 2), np.nan)
    if network.coordinates is not None:
        coordinates = network.coordinates.numpy().copy()
    links = np.flatnonzero(np.diff(first))
    nodes = np.stack([network.tail.numpy()[links], network.head.numpy()[links]], axis=1)
    ends = np.stack([points[first[links]], points[first[links + 1] - 1]], axis=1)

    def misfit(ends: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.nansum((coordinates[nodes] - ends) ** 2, axis=(1, 2))

    # Only a clear misfit counts, since nodes and shapes may be in different systems.
    wrong_way = misfit(ends[:, ::-1]) < misfit(ends) / 2
    ends[wrong_way] = ends[wrong_way, ::-1]
    turned = np.zeros(network.num_links, dtype=bool)
    turned[links[wrong_way]] = True
    unplaced = np.isnan(coordinates).any(1)[nodes]
    coordinates[nodes[unplaced]] = ends[unplaced]
    features = replace(network._features, points=_reversed(points, first, turned))
    return replace(network, coordinates=torch.from_numpy(coordinates), _features=features)


def _from_wkt(text: str) -> np.ndarray | None:
    """Shapely would do this, but a table of links must be readable without it."""
    line = _WKT_LINE.fullmatch(text)
    if line is None or text.count("(") != text.count(")"):
        raise ValueError("not a line")
    parts = [
        np.array([point.split()[:2] for point in part.split(",")], dtype=np.float64)
        for part in _WKT_PART.findall(line[1])
    ]
    if not all(min(part.shape) == 2 and np.isfinite(part).all() for part in parts):
        raise ValueError("each part needs two points, with finite coordinates")
    return line_of_parts(parts)


def _packed(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return joined([NOWHERE if shape is None else shape for shape in shapes])


def _reversed(points: np.ndarray, first: np.ndarray, which: np.ndarray) -> np.ndarray:
    """The points, with those of the links in the mask ``which`` in the opposite order."""
    places = np.arange(len(points))
    links = np.repeat(np.arange(len(which)), np.diff(first))
    mirrored = first[links] + first[links + 1] - 1 - places
    return points[np.where(which[links], mirrored, places)]


# The nodes' coordinates


def with_coordinates(network: Network, nodes: Table) -> Network:
    """The network with whatever coordinates a table of nodes has."""
    if "x" not in nodes or "y" not in nodes:
        return network
    places = Index(network.node_ids).find(nodes.ids("node", needed=False))
    points = np.stack([nodes.numbers(axis, needed=False) for axis in "xy"], axis=1)
    nodes.fail(np.isinf(points).any(1), "a coordinate is infinite.")
    coordinates = np.full((network.num_nodes, 2), np.nan)
    coordinates[places[places >= 0]] = points[places >= 0]
    unplaced = [network.node_ids[node] for node in np.flatnonzero(np.isnan(coordinates).any(1))]
    if unplaced:
        nodes.source.note(f"has no coordinates for node {some(unplaced)}.")
    if len(unplaced) == network.num_nodes:
        return network
    return network.replace(coordinates=torch.from_numpy(coordinates))


def with_node_table(network: Network, nodes: Table) -> Network:
    """As :func:`with_coordinates`, for a table that was given for nothing else."""
    nodes.require("node", "x", "y")
    nodes.unique_ids("node")
    return with_coordinates(network, nodes)


# Lengths from shapes


def with_lengths(table: Table, options: NetworkOptions) -> Table:
    """The table with its blank lengths measured, where they are needed or that can be done."""
    missing = table.blanks("length") & ~table.blanks("geometry")
    has_speeds = any(column in table for column in ("free_speed", *ROAD_TYPES))
    untimed = table.blanks("free_flow_time") & has_speeds
    needed = (missing & (untimed | bool(options.distance_factor))).any()
    if table.verbatim or not (needed or (missing.any() and options.crs and find_spec("pyproj"))):
        return table
    if table.blanks("length").all():
        options.declared["length_unit"] = options.declared.get("length_unit") or "m"
    unit = unit_of(table, options, "length_unit")
    if needed and unit is None:
        text = "some lengths must come from shapes. Give the unit of the others with "
        table.source.fail(text, Option("length_unit"))
    if needed and options.crs is None:
        text = "needs lengths from its shapes, but names no coordinate system. Give their "
        raise table.source.error(
            text, Option("crs"), ", which is EPSG:4326 for longitude and latitude."
        )
    if options.crs is None or (unit is None and not needed):
        return table
    measured = _metres(table, options.crs) / (1000 * KILOMETRES[unit or "m"])
    table.source.assume("length", f"measured along {missing.sum():,} shapes, in {unit}")
    return table.with_column("length", np.where(missing, measured, table.numbers("length", False)))


def _metres(table: Table, crs_name: str) -> np.ndarray:
    source = table.source
    points, rows = _packed(table.columns["geometry"])
    is_segment = (rows[1:] == rows[:-1]) & ~np.isnan(points[1:, 0] + points[:-1, 0])
    starts = points[:-1][is_segment]
    ends = points[1:][is_segment]
    crs = crs_of(crs_name, source)
    if crs.is_geographic and (np.abs(points) > (360, 90)).any():
        text = f"its coordinates are no longitudes and latitudes, as in {quoted(crs.name)}. "
        raise source.error(text, "Give their system with ", Option("crs"))
    lengths = np.hypot(*(ends - starts).T) * crs.axis_info[0].unit_conversion_factor
    if crs.is_geographic or crs.is_projected:
        pyproj = source.library("pyproj")
        to_degrees = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform
        _, _, arcs = pyproj.Geod(ellps="WGS84").inv(*to_degrees(*starts.T), *to_degrees(*ends.T))
        if crs.is_geographic or abs(lengths.sum() - arcs.sum()) > _MOST_DISTORTION * arcs.sum():
            lengths = arcs
    return np.bincount(rows[1:][is_segment], lengths, len(table))


# Nodes from shapes


def with_ends(
    links: Table, nodes: Table | None, options: NetworkOptions
) -> tuple[Table, Table | None]:
    """Links with the columns ``from_node`` and ``to_node``, and the nodes with their ids.

    Lines that name no nodes are joined where their ends meet. Such a junction has the id of a given
    node that lies there, or else a new number.
    """
    if links.columns.keys() & ENDS or links.blanks("geometry").all():
        links.require(*ENDS)
        return links, nodes
    links = with_shapes(links)
    if (shapeless := links.blanks("geometry")).any():
        raise links.source.error(f"has neither nodes nor a shape on {links.places(shapeless)}.")
    # Row r starts at ends[2r], and stops at ends[2r + 1].
    ends = np.concatenate([shape[[0, -1]] for shape in links.columns["geometry"]])
    span = np.median(np.hypot(*(ends[::2] - ends[1::2]).T))
    junction = _junctions(ends, _MEETING_DISTANCE * span)
    places = ends[np.unique(junction, return_index=True)[1]]
    ids = np.full(len(places), None)
    given: list[Hashable] = []
    if nodes is not None:
        nodes.require("x", "y")
        if "node" not in nodes:
            nodes = nodes.with_column("node", np.arange(1, len(nodes) + 1))
        given = nodes.ids("node")
        points = np.stack([nodes.numbers(axis) for axis in "xy"], axis=1)
        distance, nearest = spatial.KDTree(np.nan_to_num(points)).query(places)
        for place in np.flatnonzero(distance <= _NODE_DISTANCE * span):
            ids[place] = given[nearest[place]]
        if apart := sorted(set(given) - set(ids), key=str):
            nodes.source.warn(f"no line ends at node {some(apart)}.", kind="unconnected node")
    new = np.array([id is None for id in ids])
    first_new = 1 + max((id for id in map(label, given) if isinstance(id, int)), default=0)
    ids[new] = range(first_new, first_new + new.sum())
    links.source.assume(
        "nodes", f"where lines end, {new.sum():,} of them numbered from {first_new}"
    )
    if nodes is None and options.zones_from and options.zones is None:
        links.source.fail(
            "names no nodes, so nothing says where the zones are. Give a layer of points with ",
            Option("nodes"),
            ", or name from_node and to_node in ",
            Option("columns"),
        )
    _refuse_gaps(links, places, junction, ids, _GAP_DISTANCE * span)
    links = links.with_column("from_node", ids[junction[::2]])
    return links.with_column("to_node", ids[junction[1::2]]), nodes


def _junctions(ends: np.ndarray, reach: float) -> np.ndarray:
    """A number for each end, the same for those that meet, in order of appearance."""
    places, place = np.unique(ends, axis=0, return_inverse=True)
    pairs = spatial.KDTree(places).query_pairs(reach, output_type="ndarray").astype(np.int32)
    near = sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(places), len(places)))
    _, components = csgraph.connected_components(near, directed=False)
    return pd.factorize(components[place.ravel()])[0]


def _refuse_gaps(
    links: Table, places: np.ndarray, junction: np.ndarray, ids: np.ndarray, reach: float
) -> None:
    """A loose end just short of another node was probably meant to meet it."""
    loose = np.flatnonzero(np.bincount(junction)[junction] == 1)
    if len(places) < 2 or not len(loose):
        return
    # The nearest junction to an end is its own, so take the second.
    distances, nearest = spatial.KDTree(places).query(places[junction[loose]], k=2)
    other = nearest[:, 1]
    far_end = junction[loose ^ 1]
    short = (distances[:, 1] < reach) & (other != far_end) & (ids[other] != ids[junction[loose]])
    if short.any():
        text = f"the lines on {links.places(loose[short] // 2)} end just short of another."
        links.source.doubt(f"{text} Join them, or leave them apart", waiver="gaps")
