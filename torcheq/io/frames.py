"""A network from a DataFrame of links."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from ..delays import Delay
from ..errors import InputError
from ..network import Network
from .networks.columns import LINKS, NODES, named
from .networks.lengths import crs_named
from .networks.link_options import LinkOptions
from .networks.links import node_ids_of, unzoned_network
from .networks.nodes import with_node_table
from .networks.options import Options
from .networks.shapes import aligned
from .networks.units import Units
from .networks.unused import warn_of_unused
from .networks.zones import listed_zones, with_zones
from .report import reading
from .source import PathLike, Source
from .tables.columns import Layout
from .tables.header import Grid
from .tables.sheet import frame_sheet
from .tables.table import Table


def network_from_frame(
    links: pd.DataFrame,
    zones: Sequence[Hashable],
    *,
    through_zones: bool = True,
    nodes: pd.DataFrame | None = None,
    turns: PathLike | pd.DataFrame | None = None,
    toll_factor: float = 1.0,
    distance_factor: float = 0.0,
    delay: Delay | None = None,
    length_unit: str | None = None,
    speed_unit: str | None = None,
) -> Network:
    """The links in a frame, with zones at the nodes ``zones``. ``nodes`` gives coordinates."""
    units, crs = Units(length_unit, speed_unit), getattr(links, "crs", None)  # of a GeoDataFrame
    crs = None if isinstance(crs, pd.Series) else crs_named(crs)
    options = LinkOptions(toll_factor, distance_factor, delay, units, crs=crs)
    with reading() as report:
        source = Source(Path("links"), report)
        table = _table(links, source, LINKS)
        warn_of_unused(table)
        network = unzoned_network(table, node_ids_of(table), options)
        if nodes is not None:
            places = _table(nodes, Source(Path("nodes"), report), NODES)
            network = with_node_table(network, replace(places, verbatim=False))
        network = with_zones(aligned(network), listed_zones(zones, network, source))
        rest = Options(options, through_zones=through_zones, turns=turns)
        return rest.finished(rest.stated_passage(network) or network, source)


def _table(frame: pd.DataFrame, source: Source, layout: Layout) -> Table:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{source.path} must be a pandas DataFrame, not {type(frame).__name__}.")
    if frame.empty:
        raise source.error("is empty.")
    if any(name is not None and name not in frame for name in frame.index.names):
        frame = frame.reset_index()
    sheet = frame_sheet(frame)
    columns, lines, _ = sheet.body(sheet.head[0], ())
    # Rows count from 0, as they do for iloc.
    table = named(Grid(source, list(map(str, frame.columns)), 0, columns, lines - 1), layout, {})
    table.require(*layout.keys)
    return replace(table, verbatim=True)
