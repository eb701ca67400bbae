"""The General Modeling Network Specification: what a folder holds beside link.csv and node.csv.

    config.csv      the units and the coordinate system
    settings.csv    the hours of the period, as TAPLite and DTALite state them
    geometry.csv    the shapes that links refer to
    zone.csv        the nodes of each zone, as Path4GMNS lists them
    use_group.csv   groups of uses, such as "auto" for cars and trucks

``turn_tables`` reads movement.csv. The files that could change the answer and are not read each
get a warning.
"""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ...errors import InputError, some
from ...network import Network
from ..formats.gis import crs_named
from ..header import find_header, read_table, sheets_of
from ..labels import Index, label
from ..source import Source
from ..table import Table
from ..vocabulary import (
    GMNS_CONFIG,
    GMNS_PERIOD,
    GMNS_SHAPES,
    GMNS_USE_GROUPS,
    GMNS_ZONES,
    TRIPS,
    Layout,
    bare,
)
from .allowed_uses import Uses, split_uses
from .options import NetworkOptions
from .shapes import with_shapes

_UNREAD_FILES = {
    "changes by time of day": "link_tod.csv lane_tod.csv segment_tod.csv movement_tod.csv",
    "changes along a link": "segment.csv segment_lane.csv segment_lane_tod.csv",
    "single lanes and their uses": "lane.csv",
    "signals": "signal_controller.csv signal_timing_plan.csv signal_timing_phase.csv timing.csv",
    "the periods in it": "demand_period.csv demand_file_list.csv settings.yml",
    "the classes in it": "mode_type.csv agent_type.csv use_definition.csv",
    "the figures for each type of link": "link_type.csv link_vdf.csv link_qvdf.csv",
    "the changes in it": "supply_side_scenario.csv toll.csv",
}


def with_side_files(links: Table, options: NetworkOptions) -> tuple[Table, NetworkOptions]:
    """The links with their shapes, and the options with the units, system and period."""
    source = links.source
    for what, names in _UNREAD_FILES.items():
        for file in filter(None, map(source.beside, names.split())):
            file.warn(f"was not read, so {what} do not count.", kind="unused file")
    with source.report.catching():
        options = _with_config(source, options)
    options = replace(options, hours=_hours(source))
    return _with_geometry(links), options


def without_nan(table: Table) -> Table:
    """The table with a blank for each ``NaN``, which is how GMNS spells a missing value."""

    def blanked(cells: np.ndarray) -> np.ndarray:
        if cells.dtype != object:
            return cells
        missing = [
            isinstance(cell, str) and cell.strip() in ("NaN", "nan", "NAN")
            for cell in cells.tolist()
        ]
        return np.where(missing, "", cells) if any(missing) else cells

    return replace(table, columns={name: blanked(cells) for name, cells in table.columns.items()})


def zones_beside(nodes: Table, stated: list[Hashable]) -> list[Hashable]:
    """Each node's zone: as node.csv has ``stated``, or else as zone.csv lists their nodes."""
    has_zones = any(zone is not None for zone in stated)
    table = _side_table(nodes.source, "zone.csv", GMNS_ZONES, needed=not has_zones)
    if table is None:
        return stated
    empty = table.blanks("nodes")
    if empty.all():
        if not has_zones:
            table.source.warn(
                "has no activity_nodes, so it does not say where the zones are.", kind="unused file"
            )
        return stated
    if not has_zones:
        if empty.any():
            table.source.warn(
                f"the zones on {table.places(empty)} have no nodes, and were left out.",
                kind="rows left out",
            )
        return _listed_zones(table, nodes, strict=True)
    listed = _listed_zones(table, nodes, strict=False)
    differing = [
        node
        for node, zone, other in zip(nodes.ids("node", needed=False), stated, listed, strict=True)
        if other is not None and label(zone) != label(other)
    ]
    if differing:
        table.source.warn(
            f"was not used, since node.csv has zones, but they differ at node {some(differing)}.",
            kind="contradiction",
        )
    return stated


def with_use_groups(network: Network, source: Source) -> Network:
    """A link that allows a group of uses, such as "auto", allows each member, and conversely."""
    file = source.beside("use_group.csv")
    if file is None or network.allowed_uses is None:
        return network
    table = read_table(file, GMNS_USE_GROUPS)
    table.note_columns()
    rows = zip(table.ids("use_group"), table.ids("uses"), strict=True)
    groups = {str(group).casefold(): split_uses(uses) for group, uses in rows}

    def expanded(uses: Uses) -> Uses:
        more = uses.union(*(groups.get(use.casefold(), ()) for use in uses))
        named = set(map(str.casefold, more))
        for group, members in groups.items():
            if members and group not in named and named.issuperset(map(str.casefold, members)):
                more |= {group}
        return uses if more == uses else expanded(more)  # groups may be members of groups

    full = {uses: expanded(uses) if uses else uses for uses in set(network.allowed_uses)}
    return network.replace(allowed_uses=tuple(full[uses] for uses in network.allowed_uses))


def is_demand_by_taz(source: Source) -> bool:
    """Whether a list of trips has the column ``orig_taz``, where some writers put node ids."""
    try:
        header = find_header(sheets_of(source), TRIPS) if source.format == "csv" else None
    except InputError:
        return False
    return header is not None and "origtaz" in map(bare, header.names)


def _with_config(source: Source, options: NetworkOptions) -> NetworkOptions:
    has_units = bool(options.length_unit and options.speed_unit)  # all that a solve needs of it
    config = _side_table(source, "config.csv", GMNS_CONFIG, needed=not has_units)
    if config is None:
        return options
    length, speed, crs = (config.ids(column, needed=False)[0] for column in GMNS_CONFIG.names)
    config.source.note(
        f"declares lengths in {length or 'no unit'}, speeds in {speed or 'no unit'}."
    )
    return replace(
        options,
        length_unit=options.length_unit or (None if length is None else str(length)),
        speed_unit=options.speed_unit or (None if speed is None else str(speed)),
        crs=options.crs or crs_named(crs),
    )


def _hours(source: Source) -> float | None:
    """The length of the period that the trips cover."""
    settings = _side_table(source, "settings.csv", GMNS_PERIOD, needed=False)
    if settings is None:
        return None
    if settings.columns.keys() == {"start", "end"} and len(settings) == 1:
        (start,) = settings.numbers("start")
        (end,) = settings.numbers("end")
        hours = end - start + (24 if end < start else 0)
        if 0 < hours <= 24:
            return float(hours)
    settings.source.warn(
        "was not used, since it does not give the hours of one demand period.", kind="unused file"
    )
    return None


def _with_geometry(links: Table) -> Table:
    """The links, with the shapes in geometry.csv for those that have none of their own."""
    wanted = links.blanks("geometry") & ~links.blanks("geometry_id")
    if not wanted.any():
        return links
    table = _side_table(links.source, "geometry.csv", GMNS_SHAPES, needed=False)
    if table is None:
        return links
    index = Index(table.ids("geometry_id", needed=False))
    places = index.find(links.ids("geometry_id", needed=False))
    if (unknown := wanted & (places < 0)).any():
        links.source.warn(
            f"the geometry_id on {links.places(unknown)} is not in geometry.csv.",
            kind="missing shape",
        )
    found = wanted & ~unknown
    cells = links.columns.get("geometry", np.full(len(links), None)).astype(object)
    cells[found] = with_shapes(table).columns["geometry"][places[found]]
    return links.with_column("geometry", cells)


def _listed_zones(table: Table, nodes: Table, strict: bool) -> list[Hashable]:
    """Each node's zone as zone.csv has it, or None. Its faults are errors only if ``strict``."""
    index = Index(nodes.ids("node", needed=False))
    zones: list[Hashable] = [None] * len(nodes)
    faults: dict[int, str] = {}
    rows = zip(table.ids("zone", needed=strict), table.ids("nodes", needed=False), strict=True)
    for row, (zone, cell) in enumerate(rows):
        if cell is None:
            continue
        ids: list[Hashable] = [cell]
        if index.find(ids)[0] < 0:  # it is not one id with a space in it, so it is a list
            ids = [word for word in re.split(r"[\s;,|\[\]]+", str(cell)) if word]
        for id, node in zip(ids, index.find(ids), strict=True):
            if node < 0:
                faults[row] = f"node {id} is not in the table of nodes."
            elif zones[node] not in (None, zone):
                faults[row] = f"node {id} is also in zone {zones[node]}. A node has one zone."
            else:
                zones[node] = zone
    if strict:
        table.fail(np.isin(np.arange(len(table)), list(faults)), faults.__getitem__)
    return zones


def _side_table(source: Source, name: str, layout: Layout, needed: bool) -> Table | None:
    """The table in a file beside ``source``. Unless it is ``needed``, a fault only drops it."""
    file = source.beside(name)
    if file is None:
        return None
    try:
        table = without_nan(read_table(file, layout))
    except InputError as error:
        if needed:
            raise
        source.warn(f"{name} was not used. ", error.message, kind="unused file")
        return None
    table.note_columns()
    return table
