"""The files that lie beside link.csv and node.csv in a GMNS folder."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np

from ...errors import InputError, some
from ..labels import Index, label
from ..source import Source, file_in
from ..tables.columns import Layout
from ..tables.header import read_table
from ..tables.table import Table
from .columns import blanks, with_column, without_nan
from .lengths import crs_named
from .options import Options
from .shapes import with_shapes
from .units import Units

_CONFIG = Layout("units", {"long_length": "", "speed": "", "crs": ""}, keys=())
_SHAPES = Layout("shapes", {"geometry_id": "", "geometry": ""}, keys=("geometry_id", "geometry"))
_ZONES = Layout(
    "zones",
    {"zone": "zone_id", "nodes": "activity_nodes access_node_vector access_nodes node_ids node_id"},
    keys=("zone",),
)
_PERIOD = Layout(
    "settings",
    {"start": "demand_period_starting_hours", "end": "demand_period_ending_hours"},
    keys=(),
)
_UNREAD = {
    "changes by time of day": "link_tod.csv lane_tod.csv segment_tod.csv movement_tod.csv",
    "changes along a link": "segment.csv segment_lane.csv segment_lane_tod.csv",
    "single lanes and their uses": "lane.csv",
    "signals": "signal_controller.csv signal_timing_plan.csv signal_timing_phase.csv timing.csv",
    "the periods in it": "demand_period.csv demand_file_list.csv settings.yml",
    "the classes in it": "mode_type.csv agent_type.csv use_definition.csv",
    "the figures for each type of link": "link_type.csv link_vdf.csv link_qvdf.csv",
    "the changes in it": "supply_side_scenario.csv toll.csv",
}


def with_side_files(links: Table, options: Options) -> tuple[Table, Options]:
    """The links with their shapes, and the options with the units, system and period."""
    source = links.source
    for what, names in _UNREAD.items():
        for path in filter(None, (file_in(source.path.parent, name) for name in names.split())):
            source.at(path).warn(f"was not read, so {what} do not count.")
    with source.report.catching():
        options = _with_config(source, options)
    options = options.with_links(hours=_hours(source))
    return _with_geometry(links), options


def _with_config(source: Source, options: Options) -> Options:
    stated = options.links
    if all(stated.units):  # then nothing that a solve needs is in it
        config = _optional_table(source, "config.csv", _CONFIG)
    else:
        config = _table(source, "config.csv", _CONFIG)
    if config is None:
        return options
    length, speed, crs = (config.ids(column, needed=False)[0] for column in _CONFIG.names)
    declared = Units(*(None if unit is None else str(unit) for unit in (length, speed)))
    config.source.note(
        f"declares lengths in {length or 'no unit'}, speeds in {speed or 'no unit'}."
    )
    units = Units(stated.units.length or declared.length, stated.units.speed or declared.speed)
    return options.with_links(units=units, crs=stated.crs or crs_named(crs))


def _hours(source: Source) -> float | None:
    """The length of the period that the trips cover, as TAPLite and DTALite state it."""
    settings = _optional_table(source, "settings.csv", _PERIOD)
    if settings is None:
        return None
    if settings.columns.keys() == {"start", "end"} and len(settings) == 1:
        start, end = (settings.numbers(column)[0] for column in ("start", "end"))
        if 0 < (hours := end - start + 24 * (end < start)) <= 24:
            return float(hours)
    settings.source.warn("was not used, since it does not give the hours of one demand period.")
    return None


def _with_geometry(links: Table) -> Table:
    """The links, with the shapes in geometry.csv for those that have none of their own."""
    wanted = blanks(links, "geometry") & ~blanks(links, "geometry_id")
    table = _optional_table(links.source, "geometry.csv", _SHAPES) if wanted.any() else None
    if table is None:
        return links
    places = Index(table.ids("geometry_id", needed=False)).find(links.ids("geometry_id", False))
    if (unknown := wanted & (places < 0)).any():
        links.source.warn(f"the geometry_id on {links.places(unknown)} is not in geometry.csv.")
    cells = links.columns.get("geometry", np.full(len(links), None)).astype(object)
    cells[wanted & ~unknown] = with_shapes(table).columns["geometry"][places[wanted & ~unknown]]
    return with_column(links, "geometry", cells)


def zones_beside(nodes: Table, stated: list[Hashable]) -> list[Hashable]:
    """Each node's zone: as node.csv has ``stated``, or else as zone.csv lists their nodes."""
    has_zones = any(zone is not None for zone in stated)
    table = (_optional_table if has_zones else _table)(nodes.source, "zone.csv", _ZONES)
    if table is None:
        return stated
    if blanks(table, "nodes").all():
        if not has_zones:
            table.source.warn("has no activity_nodes, so it does not say where the zones are.")
        return stated
    if has_zones:
        listed = _listed(table, nodes, strict=False)
        pairs = zip(nodes.ids("node", needed=False), stated, listed, strict=True)
        if differ := [
            n for n, own, other in pairs if other is not None and label(own) != label(other)
        ]:
            table.source.warn(
                f"was not used, since node.csv has zones, but they differ at node {some(differ)}."
            )
        return stated
    if (empty := blanks(table, "nodes")).any():
        table.source.warn(f"the zones on {table.places(empty)} have no nodes, and were left out.")
    return _listed(table, nodes, strict=True)


def _listed(table: Table, nodes: Table, strict: bool) -> list[Hashable]:
    index, zones = Index(nodes.ids("node", needed=False)), list[Hashable]([None] * len(nodes))
    faults: dict[int, str] = {}
    rows = zip(table.ids("zone", needed=strict), table.ids("nodes", needed=False), strict=True)
    for row, (zone, cell) in enumerate(rows):
        whole = [] if cell is None else [cell]
        if whole and index.find(whole)[0] < 0:
            whole = [word for word in re.split(r"[\s;,|\[\]]+", str(cell)) if word]
        for id, node in zip(whole, index.find(whole), strict=True):
            if node < 0:
                faults[row] = f"node {id} is not in the table of nodes."
            elif zones[node] not in (None, zone):
                faults[row] = f"node {id} is also in zone {zones[node]}. A node has one zone."
            else:
                zones[node] = zone
    if strict:
        table.fail(np.isin(np.arange(len(table)), list(faults)), faults.__getitem__)
    return zones


def _table(source: Source, name: str, layout: Layout) -> Table | None:
    if (path := file_in(source.path.parent, name)) is None:
        return None
    table = without_nan(read_table(source.at(path), layout))
    table.note_unused()
    return table


def _optional_table(source: Source, name: str, layout: Layout) -> Table | None:
    """As ``_table``, for a file whose faults must not stop the network from being read."""
    try:
        return _table(source, name, layout)
    except InputError as error:
        source.warn(f"{name} was not used. {error}")
        return None
