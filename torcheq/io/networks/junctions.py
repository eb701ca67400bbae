"""Nodes for a layer of lines that names none, at the places where the lines end."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ...errors import some
from ...numerics.deferred import csgraph, sparse, spatial
from ..labels import Index, label
from ..tables.table import Table
from .columns import LINKS, blanks, with_column
from .links import node_ids_of
from .shapes import with_shapes

# As shares of the median link: how near two ends must be to meet, and an end to a given node.
_MEETING, _AT_NODE = 1e-4, 1e-2


def with_ends(links: Table, nodes: Table | None) -> tuple[Table, Table | None]:
    """Links with the columns ``from_node`` and ``to_node``, and the nodes with their ids."""
    if links.columns.keys() & LINKS.keys or blanks(links, "geometry").all():
        links.require(*LINKS.keys)
        return links, nodes
    links = with_shapes(links)
    if (shapeless := blanks(links, "geometry")).any():
        raise links.source.error(f"has neither nodes nor a shape on {links.places(shapeless)}.")
    ends = np.concatenate([shape[[0, -1]] for shape in links.columns["geometry"]])
    span = np.median(np.hypot(*(ends[::2] - ends[1::2]).T))
    junction = _junctions(ends, _MEETING * span)
    places = ends[np.unique(junction, return_index=True)[1]]
    ids, given = np.full(len(places), None), list[Hashable]()
    if nodes is not None:
        nodes.require("x", "y")
        if "node" not in nodes:
            nodes = with_column(nodes, "node", np.arange(1, len(nodes) + 1))
        given = nodes.ids("node")
        points = np.stack([nodes.numbers(axis) for axis in "xy"], axis=1)
        distance, nearest = spatial.KDTree(np.nan_to_num(points)).query(places)
        for place in np.flatnonzero(distance <= _AT_NODE * span):
            ids[place] = given[nearest[place]]
        if apart := sorted(set(given) - set(ids), key=str):
            nodes.source.warn(f"no line ends at node {some(apart)}.")
    new = np.array([id is None for id in ids])
    last = max((number for id in given if isinstance(number := label(id), int)), default=0)
    ids[new] = range(last + 1, last + 1 + new.sum())
    _tell(links, int(new.sum()), last + 1, nodes is not None)
    _warn_of_gaps(links, places, junction, ids, 5 * _AT_NODE * span)
    for end, column in enumerate(LINKS.keys):
        links = with_column(links, column, ids[junction[end::2]])
    return links, nodes


def _junctions(ends: np.ndarray, reach: float) -> np.ndarray:
    """A number for each end, the same for those that meet, in order of appearance."""
    places, place = np.unique(ends, axis=0, return_inverse=True)
    pairs = spatial.KDTree(places).query_pairs(reach, output_type="ndarray").astype(np.int32)
    near = sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(places),) * 2)
    group = csgraph.connected_components(near, directed=False)[1][place.ravel()]
    first = np.unique(group, return_index=True)[1]
    return np.argsort(np.argsort(first))[group]


def _tell(links: Table, count: int, first: int, has_nodes: bool) -> None:
    tell = links.source.note if has_nodes else links.source.warn
    advice = (
        " Trips can mean those numbers only by chance: give the zones as a layer of points with "
        "nodes=, or name the columns from_node and to_node in columns=."
    )
    tell(
        f"has no columns of nodes, so lines are joined where their ends meet, and not where they "
        f"cross. {count:,} such nodes were numbered from {first}.{'' if has_nodes else advice}"
    )


def _warn_of_gaps(
    links: Table, places: np.ndarray, junction: np.ndarray, ids: np.ndarray, reach: float
) -> None:
    """A loose end just short of another node was probably meant to meet it."""
    loose = np.flatnonzero(np.bincount(junction)[junction] == 1)
    if len(places) > 1 and len(loose):
        nearest = spatial.KDTree(places).query(places[junction[loose]], k=2)
        distance, other = (x[:, 1] for x in nearest)
        short = (distance < reach) & (other != junction[loose ^ 1])
        if (short := short & (ids[other] != ids[junction[loose]])).any():
            links.source.warn(
                f"the lines on {links.places(loose[short] // 2)} end just short of another, and "
                "were not joined to it."
            )


def with_all_nodes(nodes: Table, links: Table) -> Table:
    """A layer of nodes may hold the centroids alone. This adds a blank row for each other node."""
    ids = node_ids_of(links)
    found = Index(nodes.ids("node", needed=False)).find(ids)
    if not (more := [id for id, place in zip(ids, found, strict=True) if place < 0]):
        return nodes
    nodes.source.note(f"lacks node {some(more)}, which links name.")
    columns = {
        name: np.array([*cells, *(more if name == "node" else [None] * len(more))], dtype=object)
        for name, cells in nodes.columns.items()
    }
    return replace(nodes, columns=columns, lines=np.pad(nodes.lines, (0, len(more))))
