"""Each link's shape: an array of points ``[points, 2]``, with a row of NaN between its parts."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import torch

from ...network import Network
from ..tables.table import Table
from .columns import blanks, with_column

_LINE = re.compile(
    r"\s*(?:SRID=\d+;)?\s*(?:MULTI)?LINESTRING\s*[ZM]{0,2}\s*(\(.*\)|EMPTY)\s*", re.I | re.DOTALL
)
_PART = re.compile(r"\(([^()]*)\)")


def with_shapes(table: Table) -> Table:
    """The table with shapes, or None, in place of the WKT in its column ``geometry``."""
    if "geometry" not in table:
        return table
    shapes, bad = np.full(len(table), None), np.zeros(len(table), dtype=bool)
    for row in np.flatnonzero(~blanks(table, "geometry")):
        cell = table.columns["geometry"][row]
        try:
            shapes[row] = cell if isinstance(cell, np.ndarray) else _from_wkt(str(cell))
        except ValueError:
            bad[row] = True
    if bad.any():
        table.source.warn(
            f"{table.names['geometry']} on {table.places(bad)} is no line in WKT, so those links "
            "have no shape."
        )
    return with_column(table, "geometry", shapes)


def _from_wkt(text: str) -> np.ndarray | None:
    """Shapely would do this, but a table of links must be readable without it."""
    if (found := _LINE.fullmatch(text)) is None or text.count("(") != text.count(")"):
        raise ValueError
    parts = [
        np.array([point.split()[:2] for point in part.split(",")], dtype=np.float64)
        for part in _PART.findall(found[1])
    ]
    if not all(min(part.shape) == 2 and np.isfinite(part).all() for part in parts):
        raise ValueError
    return joined(parts)


def joined(parts: list[np.ndarray]) -> np.ndarray | None:
    if len(parts) < 2:
        return parts[0] if parts else None
    gap = np.full((1, 2), np.nan)
    return np.concatenate([piece for part in parts for piece in (part, gap)][:-1])


def packed(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All the points in one array, and the row that each belongs to."""
    counts = [0 if shape is None else len(shape) for shape in shapes]
    points = np.concatenate([np.empty((0, 2)), *(shape for shape in shapes if shape is not None)])
    return points, np.repeat(np.arange(len(shapes)), counts)


def shape_features(table: Table, backward: np.ndarray) -> dict[str, np.ndarray]:
    """The ``Features`` of shapes, given which links run against their row's order of nodes."""
    if blanks(table, "geometry").all():
        return {}
    points, rows = packed(table.columns["geometry"])
    kept = ~np.isnan(points[:, 0])
    first = np.searchsorted(rows[kept], np.arange(len(table) + 1))
    against = np.array([flag == -1 for flag in table.ids("dir_flag", needed=False)])
    return {"points": _reversed(points[kept], first, backward ^ against), "first_point": first}


def _reversed(points: np.ndarray, first: np.ndarray, which: np.ndarray) -> np.ndarray:
    places, links = np.arange(len(points)), np.repeat(np.arange(len(which)), np.diff(first))
    return points[np.where(which[links], first[links] + first[links + 1] - 1 - places, places)]


def aligned(network: Network) -> Network:
    """Shapes turned to run from tail to head, and their ends as the nodes' missing coordinates."""
    points, first = network._features.points, network._features.first_point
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
    turned, wrong = (
        np.zeros(network.num_links, dtype=bool),
        misfit(ends[:, ::-1]) < misfit(ends) / 2,
    )
    turned[links[wrong]], ends[wrong] = True, ends[wrong, ::-1]
    unplaced = np.isnan(coordinates).any(1)[nodes]
    coordinates[nodes[unplaced]] = ends[unplaced]
    features = replace(network._features, points=_reversed(points, first, turned))
    return replace(network, coordinates=torch.from_numpy(coordinates), _features=features)
