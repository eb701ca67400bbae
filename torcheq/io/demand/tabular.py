"""Which kind of table a sheet holds: a list of pairs, zone totals or a labelled matrix."""

from __future__ import annotations

import re

from ...errors import some
from ..report import quoted
from ..source import Source
from ..tables.columns import LINKS, TEXT, TOTALS, TRIPS, Layout, bare
from ..tables.header import (
    Grid,
    find_header,
    holds,
    likeliest_header,
    no_such,
    one_sheet,
    without_totals,
)
from ..tables.numbers import is_blank
from ..tables.sheet import Row, Sheet
from ..tables.table import Table
from .matrices import Matrix, labelled_matrix, looks_like_matrix

_QUALIFYING = re.compile(
    r"(time|demand)?period|timeofday|tod|hour|day|year|scenario|(departure|start)time"
    r"|(expansion|growth|scale|sample)?(factor|weight)|multiplier|pce|pcu|occupancy"
)


def tabular(
    source: Source, sheets: list[Sheet], matrix: str | None, layout: Layout = TRIPS
) -> Table | Matrix:
    """A list of trips, zone totals or a matrix. ``matrix`` names a sheet, or a list's column."""
    if chosen := [sheet for sheet in sheets if sheet.is_called(matrix or "")]:
        sheets, matrix = chosen, None
    elif source.format == "xlsx" and len(sheets) > 1:
        sheets = one_sheet(source, [s for s in sheets if _has_trips(source, s)] or sheets, "matrix")
    if any(holds(sheet, LINKS) for sheet in sheets):
        raise source.error("holds links, not trips. Check the order of the arguments.")
    if found := _list_header(sheets):
        ids = [places[0] for name, places in TRIPS.match(found[1][1]).items() if name in TEXT]
        return _trip_list(Grid.cut(source, *found, ids=ids), matrix, layout)
    if matrix is not None:
        raise no_such(source, f"matrix {quoted(matrix)}", sheets)
    found = find_header([sheet for sheet in sheets if holds(sheet, TOTALS)], TOTALS)
    if found and not looks_like_matrix(source, found[0]):
        grid = Grid.cut(source, *found)
        table = grid.named(TOTALS)
        table.require("departures", "arrivals")
        return without_totals(grid, table)
    return labelled_matrix(
        Grid.cut(source, *likeliest_header(source, sheets), ids=[0]), layout is TRIPS
    )


def require_values(table: Table, what: str) -> None:
    """Make sure that a list of pairs has its column of numbers, and say what was read."""
    if "trips" not in table:
        names = some([quoted(name) for name in table.unused], most=30)
        raise table.source.error(f"has no column {what}. Choose one of {names} with matrix=.")
    note_columns(table)


def note_columns(table: Table) -> None:
    """Say what was read, and warn of an unused column that may change what a row means."""
    table.note_unused()
    if names := [quoted(name) for name in table.unused if _QUALIFYING.fullmatch(bare(name))]:
        table.source.warn(
            f"the column {some(names, most=30)} was not used, so every row counts in full and for "
            "one period. If that is wrong, choose or scale the rows."
        )


def _has_trips(source: Source, sheet: Sheet) -> bool:
    if holds(sheet, LINKS):
        return False
    return bool(_list_header([sheet])) or holds(sheet, TOTALS) or looks_like_matrix(source, sheet)


def _list_header(sheets: list[Sheet]) -> tuple[Sheet, Row] | None:
    found = find_header(sheets, TRIPS)
    # The two words alone may be captions above a matrix.
    return found if found and sum(not is_blank(name) for name in found[1][1]) > 2 else None


def _trip_list(grid: Grid, column: str | None, layout: Layout) -> Table:
    chosen = {}
    if column is not None:
        places = [n for n, name in enumerate(grid.header) if name.lower() == str(column).lower()]
        if len(places) != 1:
            names = some([quoted(name) for name in grid.header], most=30)
            raise grid.source.error(f"needs one column called {quoted(column)}. It has {names}.")
        chosen["trips"] = places[0]
    elif layout is not TRIPS and "trips" not in (known := layout.match(grid.header)):
        taken = {place for places in known.values() for place in places}
        others = [n for n, name in enumerate(grid.header) if name and n not in taken]
        chosen = {"trips": others[0]} if len(others) == 1 else {}
    return without_totals(grid, grid.named(layout, **chosen))
