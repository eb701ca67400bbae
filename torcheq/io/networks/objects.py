"""Networks from a DataFrame of links or a NetworkX graph.

They take the same steps as a file's table, but their cells are taken as they stand.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ...errors import InputError
from ...network import Network
from ..header import frame_grid, named, picked
from ..report import reading
from ..source import Source
from ..vocabulary import ENDS, LINKS, NODES
from . import osm
from .links import node_ids_of, unzoned_network
from .options import NetworkOptions
from .shapes import aligned, with_node_table
from .turn_tables import with_turns
from .zones import with_zones


def network_from_frame(
    links: pd.DataFrame,
    zones: Sequence[Hashable],
    *,
    through_zones: bool = True,
    toll_factor: float = 1.0,
    nodes: pd.DataFrame | None = None,
    ignore: Sequence[str] = (),
    where: Mapping[str, object] | None = None,
    **others: Any,
) -> Network:
    """The links in a frame, with zones at the nodes ``zones``. ``nodes`` gives coordinates."""
    crs = getattr(links, "crs", None)  # a GeoDataFrame's system, or merely a column of that name
    others.setdefault("crs", None if isinstance(crs, pd.Series) else crs)
    options = NetworkOptions.of(
        zones=zones, through_zones=through_zones, toll_factor=toll_factor, **others
    )
    with reading() as report:
        source = Source(Path("links"), report, ignore=ignore, where=where or {})
        source.columns = {key: x for key, x in (others.get("columns") or {}).items() if ":" in key}
        grid = frame_grid(source, links)
        if isinstance(zones, str | None):
            raise InputError(f"zones must be a list of node ids, not {type(zones).__name__}.")
        grid = osm.plain_links(grid, options) if osm.is_osm(grid) else grid
        table = replace(picked(named(grid, LINKS, options.columns)), verbatim=True)
        if not len(table):
            raise source.error("is empty.")
        table.require(*ENDS)
        network, left_out = unzoned_network(table, node_ids_of(table), options)
        if nodes is not None:
            places = named(frame_grid(source.at("nodes"), nodes), NODES, options.columns)
            network = with_node_table(network, places)
        network = with_zones(aligned(network), source, options)
        return with_turns(network, source, options, left_out)


def network_from_networkx(graph: Any, zones: Sequence[Hashable], **options: Any) -> Network:
    """The graph's edges as a frame of OpenStreetMap's tags."""
    if not hasattr(graph, "is_multigraph"):
        raise InputError(f"graph must be a NetworkX graph, not {type(graph).__name__}.")
    edges = graph.edges(data=True, keys=True) if graph.is_multigraph() else graph.edges(data=True)
    rows = []
    for *ends, tags in edges:
        row = {"link_id": "-".join(map(str, ends)), "osmid": None, **tags}
        row |= {"u": ends[0], "v": ends[1]}
        if graph.is_directed():
            row |= {"from": ends[0], "to": ends[1]}
        elif row.get("oneway") and "from" not in row:
            raise InputError(f"Edge {row['link_id']} is one-way, so the graph must be directed.")
        rows.append(row)
    links = pd.DataFrame(rows, dtype=object)
    # Here the tag oneway only tells how to count lanes.
    if graph.is_directed():
        options["columns"] = {"one_way": None, **(options.get("columns") or {})}
    elif "oneway" not in links:
        links["two_way"] = True
        options["columns"] = {"two_way": "two_way", **(options.get("columns") or {})}
    points = [(node, data.get("x"), data.get("y")) for node, data in graph.nodes(data=True)]
    options.setdefault("nodes", pd.DataFrame(points, columns=["node", "x", "y"]))
    options.setdefault("crs", graph.graph.get("crs"))
    return network_from_frame(links, zones, **options)
