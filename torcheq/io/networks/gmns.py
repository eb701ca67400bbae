"""The General Modeling Network Specification: what a folder holds beside link.csv and node.csv.

    config.csv      the units and the coordinate system
    settings.csv    the hours of the period, as TAPLite and DTALite state them
    geometry.csv    the shapes that links refer to
    zone.csv        the nodes of each zone, as Path4GMNS lists them
    use_group.csv   groups of uses, such as "auto" for cars and trucks

``turn_tables`` reads movement.csv. Any other file that would change the links must be waived.
"""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ...errors import InputError, Option, some
from ..formats.gis import crs_named
from ..header import read_table
from ..labels import Index, label
from ..numbers import blanked
from ..source import Source
from ..table import Table
from ..vocabulary import GMNS_CONFIG, GMNS_PERIOD, GMNS_SHAPES, GMNS_USE_GROUPS, GMNS_ZONES, Layout
from .allowed_uses import split_uses
from .options import NetworkOptions
from .shapes import with_shapes

_CHANGES_TO_LINKS = (
    "link_tod.csv lane_tod.csv segment.csv segment_tod.csv movement_tod.csv link_vdf.csv "
    "link_qvdf.csv supply_side_scenario.csv toll.csv"
)
_SETTINGS = ("settings.csv", "demand_period.csv", "settings.yml")
_CLOCK_TIMES = re.compile(r"\b([012]\d)([0-5]\d)[_-]([012]\d)([0-5]\d)\b")  # as in 0600_0900


def with_side_files(links: Table, options: NetworkOptions) -> Table:
    """The links with their shapes. The units, system, period and groups go into ``options``."""
    source = links.source
    if unread := [name for name in _CHANGES_TO_LINKS.split() if source.beside(name)]:
        text = f"{some(unread, most=9)} may change the links, but cannot be read. Waive with "
        source.fail(text, Option("ignore", unread))
    has_units = options.length_unit and options.speed_unit  # all that a solve needs of config.csv
    if config := _side_table(source, "config.csv", GMNS_CONFIG, needed=not has_units):
        length, speed, crs = (config.ids(column, needed=False)[0] for column in GMNS_CONFIG.names)
        options.declared |= {"length_unit": length, "speed_unit": speed}
        options.crs = options.crs or crs_named(crs)
    has_uses = not (links.blanks("allowed_uses") & links.blanks("modes")).all()
    if groups := _side_table(source, "use_group.csv", GMNS_USE_GROUPS, needed=has_uses):
        rows = zip(groups.ids("use_group"), groups.ids("uses"), strict=True)
        options.groups = {str(group): split_uses(uses) for group, uses in rows}
    for file in filter(None, map(source.beside, _SETTINGS)):
        options.hours = options.hours or _hours(file)
    return _with_geometry(links)


def without_nan(table: Table) -> Table:
    """The table with a blank for each ``NaN``, which is how GMNS spells a missing value."""
    columns = {name: blanked(cells, ["nan"]) for name, cells in table.columns.items()}
    unused = {name: blanked(cells, ["nan"]) for name, cells in table.unused.items()}
    return replace(table, columns=columns, unused=unused)


def zones_beside(nodes: Table, stated: list[Hashable]) -> list[Hashable]:
    """Each node's zone: as node.csv has ``stated``, or else as zone.csv lists their nodes."""
    has_zones = any(zone is not None for zone in stated)
    table = _side_table(nodes.source, "zone.csv", GMNS_ZONES, needed=not has_zones)
    if table is None or table.blanks("nodes").all():
        return stated
    index = Index(nodes.ids("node", needed=False))
    zones = list(stated)
    faults: dict[int, str] = {}
    rows = zip(table.ids("zone"), table.ids("nodes", needed=False), strict=True)
    for row, (zone, cell) in enumerate(rows):
        ids: list[Hashable] = [] if cell is None else [cell]
        if (index.find(ids) < 0).any():  # it is not one id with a space in it, so it is a list
            ids = [word for word in re.split(r"[\s;,|\[\]]+", str(cell)) if word]
        for id, node in zip(ids, index.find(ids), strict=True):
            if node < 0:
                faults[row] = f"node {id} is not in the table of nodes."
            elif zones[node] is None and not has_zones:
                zones[node] = zone
            elif label(zones[node]) != label(zone):
                other = zones[node] or "none"
                faults[row] = f"node {id} is in zone {other} elsewhere, not in {zone}."
    table.fail_each(faults.items())
    if faults and has_zones:
        table.source.fail("To take the zones of node.csv, give ", Option("ignore", ["zone.csv"]))
    return zones


def _hours(file: Source) -> float | None:
    """The length of the period that the trips cover, if a file of settings gives one."""
    if not file.path.stat().st_size or "period" not in file.text.lower():
        return None
    clock = np.array(_CLOCK_TIMES.findall(file.text), dtype=float).reshape(-1, 2, 2)
    periods = clock @ [1, 1 / 60]
    if "starting_hours" in file.text:
        table = read_table(file, GMNS_PERIOD)
        periods = np.stack([table.numbers("start"), table.numbers("end")], axis=1)
    lengths = {end - start + (24 if end < start else 0) for start, end in periods.tolist()}
    if len(lengths) == 1 and 0 < min(lengths) <= 24:
        return lengths.pop()
    file.fail(
        "does not give one length for the period of the trips. State it with ", Option("hours")
    )
    return 1.0


def _with_geometry(links: Table) -> Table:
    """The links, with the shapes in geometry.csv for those that have none of their own."""
    wanted = links.blanks("geometry") & ~links.blanks("geometry_id")
    table = _side_table(links.source, "geometry.csv", GMNS_SHAPES) if wanted.any() else None
    if table is None:
        return links
    index = Index(table.ids("geometry_id", needed=False))
    places = index.find(links.ids("geometry_id", needed=False))
    if (unknown := wanted & (places < 0)).any():
        text = f"the geometry_id on {links.places(unknown)} is not in geometry.csv."
        links.source.warn(text, kind="missing shape")
    found = wanted & ~unknown
    cells = links.columns.get("geometry", np.full(len(links), None)).astype(object)
    cells[found] = with_shapes(table).columns["geometry"][places[found]]
    return links.with_column("geometry", cells)


def _side_table(source: Source, name: str, layout: Layout, needed: bool = False) -> Table | None:
    """The table in a file beside ``source``. Unless it is ``needed``, a fault only drops it."""
    file = source.beside(name)
    if file is None:
        return None
    try:
        table = without_nan(read_table(file, layout))
    except InputError as error:
        if needed:
            source.fail(error.message, " To do without it, give ", Option("ignore", [name]))
        else:
            source.warn(f"{name} was not used. ", error.message, kind="unused file")
        return None
    table.note_columns()
    return table
