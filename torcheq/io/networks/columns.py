"""The columns of a network's tables, and the user's say in which is which."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from ...errors import InputError, some
from ..report import quoted
from ..source import Source
from ..tables import columns as common
from ..tables.columns import Layout, bare
from ..tables.header import Grid, read_grid, without_totals
from ..tables.table import Table

Chosen: TypeAlias = Mapping[str, str | None]  # the file's name for a column; None leaves it unread

CAPACITIES = ("link_capacity", "capacity", "lane_capacity")
WAYS = ("ab", "ba")
# These may come in pairs, such as capacity_ab and capacity_ba.
BY_WAY = (
    *CAPACITIES,
    *("free_flow_time", "lanes", "alpha", "beta", "length", "free_speed", "toll", "background"),
    *("link_type", "allowed_uses"),
)
# Of several columns that would do for one of these, the first is taken without a word.
_DESCRIPTIVE = ("name", "geometry", "facility_type")

_NAMES = common.LINKS.names | {
    "free_flow_time": f"{common.LINKS.names['free_flow_time']} ff_time",
    "free_speed": f"{common.LINKS.names['free_speed']} max_speed",
    "link_type": "type",
    "allowed_uses": "vdf_allowed_uses1 allowed_use",
    "facility_type": "link_type_name highway road_type road_class fclass",
    "modes": "",
    "direction": "dir",
    "vdf_plf": "vdf_plf1 peak_load_factor",
    "name": "link_name road_name street_name street",
    "geometry": "wkt geom the_geom",
    "geometry_id": "",
    "dir_flag": "",
}
LINKS = replace(
    common.LINKS,
    names=_NAMES
    | {
        f"{column}_{way}": " ".join(
            f"{name}_{way} {way}_{name}" for name in (column, *_NAMES[column].split())
        )
        for column in BY_WAY
        for way in WAYS
    },
    telling=(*CAPACITIES, *(f"{column}_ab" for column in CAPACITIES), "facility_type", "geometry"),
)
NODES = replace(
    common.NODES, names=common.NODES.names | {"node": f"{common.NODES.names['node']} n"}
)


def checked(columns: Chosen | None) -> Chosen:
    """The user's ``columns``, if each key is a column of links or of nodes."""
    if not isinstance(columns or {}, Mapping):
        raise InputError(f'columns must be a dict, such as {{"capacity": "CAP"}}, not {columns!r}.')
    chosen = {}
    for key, name in (columns or {}).items():
        column = next((c for layout in (LINKS, NODES) for c in layout.match([key])), None)
        if column is None:
            raise InputError(
                f"There is no column of links or nodes called {quoted(key)}. There are "
                f"{', '.join([*_NAMES, *NODES.names])}, and pairs such as capacity_ab, capacity_ba."
            )
        chosen[column] = None if name is None else str(name)
    return chosen


def grid_in(source: Source, layout: Layout, chosen: Chosen, sheet: str | None = None) -> Grid:
    """A file's cells, cut at a header that may have the user's names."""
    more = {
        column: f"{layout.names[column]} {bare(name)}"
        for column, name in chosen.items()
        if name and column in layout.names
    }
    return read_grid(source, replace(layout, names=layout.names | more), sheet)


def named(grid: Grid, layout: Layout, chosen: Chosen) -> Table:
    """The columns that the user chose, and the others that ``layout`` knows."""
    places: dict[str, int] = {}
    chosen = {column: name for column, name in chosen.items() if column in layout.names}
    for column, name in chosen.items():
        if name is not None:
            places |= _places(grid, column, name)
    displaced = {rival for column in chosen for rival in _rivals(column, chosen[column])}
    layout = replace(layout, names={c: n for c, n in layout.names.items() if c not in displaced})
    for column, found in layout.match(grid.header).items():
        if column in _DESCRIPTIVE and found[0] not in places.values():
            places.setdefault(column, found[0])
    table = grid.named(layout, **places)
    if "facility_type" in table:  # OSMnx lists the types along a link that it has simplified
        kinds = table.columns["facility_type"].tolist()
        kinds = [min(map(str, k), default=None) if is_list_like(k) else k for k in kinds]
        table = with_column(table, "facility_type", np.array(kinds, dtype=object))
    return table


def table_of(grid: Grid, layout: Layout, chosen: Chosen) -> Table:
    table = named(grid, layout, chosen)
    if "geometry" not in table:  # else the shapes' ends can stand in for nodes
        table.require(*layout.keys)
    return without_totals(grid, table)


def _places(grid: Grid, column: str, name: str) -> dict[str, int]:
    """Where the column that the user named is, or else its pair of columns."""

    def place(*names: str) -> int | None:
        exact = [n for n, own in enumerate(grid.header) if own in names]
        alike = [n for n, own in enumerate(grid.header) if bare(own) in map(bare, names)]
        return exact[0] if exact else alike[0] if len(alike) == 1 else None

    if (found := place(name)) is not None:
        return {column: found}
    pair = {f"{column}_{way}": place(f"{name}_{way}", f"{way}_{name}") for way in WAYS}
    if column not in BY_WAY or all(found is None for found in pair.values()):
        present = some([quoted(own) for own in grid.header if own], most=30)
        raise grid.source.error(
            f"has no column {quoted(name)} to read as {column}. Its columns are {present}."
        )
    return {way: found for way, found in pair.items() if found is not None}


def _rivals(column: str, name: str | None) -> set[str]:
    """The columns that are not looked for, once the user has had a say on one."""
    stem = column.removesuffix("_ab").removesuffix("_ba")
    family = CAPACITIES if name and stem in CAPACITIES else (stem,)
    ends = ("", "_ab", "_ba") if stem == column else (column[-3:],)
    return {f"{member}{end}" for member in family for end in ends}


def with_column(table: Table, column: str, cells: np.ndarray, name: str | None = None) -> Table:
    """The table with these cells for a column, which the file calls ``name`` if it had none."""
    names = table.names if column in table else table.names | {column: name or column}
    return replace(table, columns=table.columns | {column: cells}, names=names)


def blanks(table: Table, column: str) -> np.ndarray:
    """The rows without a value, which is all of them if there is no such column."""
    if column not in table:
        return np.ones(len(table), dtype=bool)
    cells = table.columns[column]
    empty = [isinstance(cell, str) and not cell.strip() for cell in cells.tolist()]
    return pd.isna(cells) | np.array(empty, dtype=bool)


def without_nan(table: Table) -> Table:
    """The table with a blank for each ``NaN``, which is how GMNS spells a missing value."""

    def blanked(cells: np.ndarray) -> np.ndarray:
        if cells.dtype != object:
            return cells
        missing = [
            isinstance(c, str) and c.strip() in ("NaN", "nan", "NAN") for c in cells.tolist()
        ]
        return np.where(missing, "", cells) if any(missing) else cells

    return replace(table, columns={name: blanked(c) for name, c in table.columns.items()})


def or_default(
    table: Table, column: str, default: float, needed: np.ndarray | bool = False
) -> np.ndarray:
    """A column of numbers with ``default`` for each blank, which is an error where ``needed``."""
    values = table.numbers(column, needed)
    blank = np.isnan(values)
    if blank.all() and default:
        table.source.note(f"gives no {column}, so it is {default:g}.")
    elif blank.any() and not blank.all():
        # People leave a toll blank where there is none. Another blank may be an oversight.
        tell = table.source.note if column in ("toll", "background") else table.source.warn
        tell(f"{column} is blank on {table.places(blank)}, and was read as {default:g}.")
    return np.where(blank, default, values)
