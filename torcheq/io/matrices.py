"""A number for each pair of zones, from any format.

A table may hold them in three ways, which :func:`content_of` tells apart by the header:

    a list of pairs             a labelled matrix         zone totals
    origin,destination,trips    ,1,2                      zone,departures,arrivals
    1,2,100                     1,0,100                   1,100,30
    2,1,30                      2,30,0                    2,30,100

``trips`` reads these as trips. The readers here are for costs and K-factors, which differ in that a
pair without a number has none, and not 0.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import filterfalse

import numpy as np

from ..errors import Option, Part, some
from ..network import Network
from .formats.emme_visum import emme_pairs, visum_pairs
from .formats.omx import read_omx
from .formats.tntp import Tntp
from .header import (
    Header,
    agrees,
    chosen_sheets,
    find_header,
    holds,
    likeliest_header,
    read_table,
    sheets_of,
    table_in,
)
from .labels import Index, distinct, label, loosely
from .numbers import is_blank, parse, readings
from .report import quoted, some_quoted
from .source import DAMAGED, Source
from .table import Sheet, Table
from .vocabulary import (
    BASIC_LINKS,
    INTRAZONAL_COSTS,
    PAIRS,
    TERMINAL_COSTS,
    TEXT,
    TOTALS,
    TRIPS,
    Layout,
    bare,
    is_total,
)

NO_ROUTE = 999_999  # what some programs write in a skim in place of infinity

_DASHES = ("-", "–", "—")  # typed on the diagonal, and shown for 0 by accounting formats
_NO_NUMBER = (*_DASHES, "nan", "na", "n/a", "#n/a", "null")  # for a cost or a factor
_DESTINATIONS_FIRST = re.compile(r"(to|d|dest\w*)\W+(from|o|orig\w*)\W*", re.IGNORECASE)
# A column that may say when a row holds, or what it must be multiplied by.
_QUALIFIES_A_ROW = re.compile(
    r"(time|demand)?period|timeofday|tod|hour|day|year|scenario|(departure|start)time"
    r"|(expansion|growth|scale|sample)?(factor|weight)|multiplier|pce|pcu|occupancy"
)


@dataclass
class Matrix:
    """Numbers ``[origins, destinations]``, in the file's order. A missing one is NaN."""

    source: Source
    origins: list[Hashable]
    destinations: list[Hashable]
    values: np.ndarray

    def pair(self, cell: int) -> str:
        """Words for a place in the flattened values."""
        row, column = divmod(cell, len(self.destinations))
        return f"from zone {self.origins[row]} to zone {self.destinations[column]}"

    def places(self, zones: Sequence[Hashable]) -> tuple[np.ndarray, np.ndarray]:
        """Where each row and each column is among ``zones``, or -1."""
        index = Index(zones)
        rows = index.find(self.origins)
        columns = index.find(self.destinations)
        if any(len(set(side[side >= 0])) < (side >= 0).sum() for side in (rows, columns)):
            raise self.source.error("names one zone twice, in two spellings.")
        return rows, columns

    def unknown(self, rows: np.ndarray, columns: np.ndarray) -> list[Hashable]:
        """The ids that have no such place."""
        ids = zip(self.origins + self.destinations, [*rows, *columns], strict=True)
        return distinct(id for id, place in ids if place < 0)

    def spread(self, rows: np.ndarray, columns: np.ndarray, zones: int, rest: float) -> np.ndarray:
        """The values in those places of a square matrix, which has ``rest`` in the others."""
        square = np.full((zones, zones), rest)
        known = np.ix_(rows >= 0, columns >= 0)
        square[np.ix_(rows[rows >= 0], columns[columns >= 0])] = self.values[known]
        return square


def content_of(
    source: Source,
    layout: Layout = TRIPS,
    matrix: str | None = None,
    lookup: str | None = None,
    zones: Sequence[Hashable] | None = None,
) -> Table | Matrix:
    """What a file holds: a matrix, or a table that lists pairs or has the column ``zone``.

    ``layout`` is ``TRIPS`` or ``PAIRS``. ``matrix`` names a matrix, a sheet or a list's column.
    The network's ``zones`` help to choose an OMX lookup.
    """
    if source.format == "omx":
        return Matrix(source, *read_omx(source, matrix, lookup, zones))
    if lookup is not None:
        source.warn("is not an OMX file, so it has no use for ", Option("lookup"), kind="option")
    if source.format in ("emme", "visum matrix"):
        return (emme_pairs(source, matrix) if source.format == "emme" else visum_pairs(source))[0]
    if source.format == "tntp":
        if matrix is not None and layout is TRIPS:
            raise source.error(f"has no matrix {quoted(matrix)}.")
        return Tntp(source).trips()
    is_sheet = any(sheet.is_called(matrix or "") for sheet in sheets_of(source))
    name, column = (matrix, None) if is_sheet else (None, matrix)
    sheets = chosen_sheets(source, name, lambda sheet: has_trips(source, sheet), "matrix")
    if any(holds(sheet, BASIC_LINKS) for sheet in sheets):
        raise source.misplaced("links, not trips")
    if header := _list_header(sheets):
        return _list_of_pairs(header, column, layout)
    if column is not None:
        source.choose("matrix", [sheet.name for sheet in sheets_of(source) if sheet.name], column)
    header = find_header([sheet for sheet in sheets if holds(sheet, TOTALS)], TOTALS)
    if header and not looks_like_matrix(source, header.sheet):
        table = table_in(header.grid(), TOTALS)
        table.require("departures", "arrivals")
        return table
    return _labelled_matrix(likeliest_header(source, sheets), of_trips=layout is TRIPS)


def looks_like_matrix(source: Source, sheet: Sheet) -> bool:
    """Whether most of the first rows begin with an id that the header has too."""
    header = likeliest_header(source, [sheet])
    ids = set(map(loosely, header.names))
    rows = (filterfalse(is_blank, cells) for line, cells in sheet.head if line > header.line)
    known = [loosely(next(cells, "")) in ids for cells in rows]
    return 2 * sum(known) > len(known)


def has_trips(source: Source, sheet: Sheet) -> bool:
    if not sheet.head or holds(sheet, BASIC_LINKS):
        return False
    return bool(_list_header([sheet])) or holds(sheet, TOTALS) or looks_like_matrix(source, sheet)


# A list of pairs. Its numbers are in the column "trips", whatever they mean.


def require_values(table: Table, what: str) -> None:
    """Make sure that a list of pairs has its column of numbers, and say what was read."""
    if "trips" not in table:
        text = f"has no column {what}. Choose one of {some_quoted(table.unused)} with "
        raise table.source.error(text, Option("matrix"))
    tell_of_columns(table)


def tell_of_columns(table: Table) -> None:
    """Say what was read, and warn of an unused column that may change what a row means."""
    table.note_columns()
    qualifying = (name for name in table.unused if _QUALIFIES_A_ROW.fullmatch(bare(name)))
    if names := some_quoted(qualifying):
        table.source.warn(
            f"the column {names} was not used, so every row counts in full and for one period. "
            "If that is wrong, choose or scale the rows.",
            kind="unused column",
        )


def _list_header(sheets: list[Sheet]) -> Header | None:
    header = find_header(sheets, TRIPS)
    # The two words alone may be captions above a matrix.
    return header if header and sum(not is_blank(name) for name in header.names) > 2 else None


def _list_of_pairs(header: Header, column: str | None, layout: Layout) -> Table:
    """``column`` holds the numbers. Any but trips may also be in the one column that is left."""
    known = layout.match(header.names)
    grid = header.grid(ids=[places[0] for name, places in known.items() if name in TEXT])
    if column is None and layout is not TRIPS and "trips" not in known:
        others = [name for name in grid.header if name and not layout.match([name])]
        column = others[0] if len(others) == 1 else None
    return table_in(grid, layout, None if column is None else {"trips": str(column)})


# A labelled matrix


def _labelled_matrix(header: Header, of_trips: bool) -> Matrix:
    """The matrix in a sheet that has zone ids along its first row and column.

    Trips are finite and not negative, and a blank is 0. Other numbers are taken as they stand.
    """
    grid = header.grid(ids=[0])
    source = grid.source
    named = enumerate(grid.header)
    first, *places = (at for at, name in named if name or not all(map(is_blank, grid.columns[at])))
    # All the cells as one column, row by row, so that they share one decimal mark.
    cells = np.stack([grid.columns[place] for place in places or [0]], axis=1).ravel()
    lines = np.repeat(grid.lines, len(places))
    table = replace(grid.table({}), columns={"trips": cells}, unused={}, lines=lines)
    origins = [table.as_id(cell) for cell in grid.columns[first].tolist()]
    destinations = [table.as_id(grid.header[place]) for place in places]
    shared_ids = set(map(loosely, origins)) & set(map(loosely, destinations)) - {None}
    corner = grid.header[first]
    # A number in the corner is the first of a list or a matrix that has no header.
    if not shared_ids or any(readings(corner)):
        raise source.error(
            "is not a list of trips (origin, destination, trips), zone totals (zone, departures, "
            "arrivals), or a matrix with the same zone ids along its first row and column. Its "
            f"header is {some_quoted(grid.header, most=10)}."
        )
    if _DESTINATIONS_FIRST.fullmatch(corner):
        source.warn(
            f"its corner says {quoted(corner)}, but its rows were read as origins.",
            kind="perhaps transposed",
        )
    matrix = Matrix(source, origins, destinations, np.empty(0))
    matrix.values = _cell_values(table, matrix, of_trips)
    matrix = _without_margins(matrix)
    if of_trips:
        np.nan_to_num(matrix.values, copy=False)
    _require_distinct(source, "row", zip(matrix.origins, grid.lines, strict=False))
    _require_distinct(source, "column", ((id, header.line) for id in matrix.destinations))
    rows = list(map(loosely, matrix.origins))
    columns = list(map(loosely, matrix.destinations))
    if len(rows) < len(columns) and rows == columns[: len(rows)]:
        raise source.error(
            f"has {len(columns):,} columns but only {len(rows):,} rows, so it is truncated. "
            f"The first zone without a row is {columns[len(rows)]}.",
            kind=DAMAGED,
        )
    return matrix


def _cell_values(table: Table, matrix: Matrix, of_trips: bool) -> np.ndarray:
    """A matrix's numbers, NaN where blank or reported."""
    cells = table.columns["trips"]
    values, blank = parse(cells, table.decimal)
    unread = np.flatnonzero(np.isnan(values) & ~blank)
    marks = _DASHES if of_trips else _NO_NUMBER
    blank[unread] = [str(cell).strip().casefold() in marks for cell in cells[unread]]
    bad = np.isnan(values) & ~blank
    if of_trips:
        bad |= (values < 0) | np.isinf(values)

    def cause(cell: int) -> Part:
        subject = f"the cell {matrix.pair(cell)}"
        if np.isnan(values[cell]):
            return table.why_unreadable(subject, cells[cell])
        return f"{subject} is {values[cell]:g}. It must be a finite number, 0 or more."

    table.fail(bad, cause)
    if of_trips and blank.any():
        table.source.note(f"cells that are blank or a dash were read as no trips: {blank.sum():,}.")
    return np.where(bad, np.nan, values).reshape(-1, len(matrix.destinations))


def _without_margins(matrix: Matrix) -> Matrix:
    """The matrix without a last row or column of totals."""

    def zone_count(ids: list[Hashable]) -> int:
        is_margin = is_total(ids[-1]) or TOTALS.match(ids[-1:]).keys() & TOTALS.telling
        return len(ids) - 1 if len(ids) > 1 and is_margin else len(ids)

    height = zone_count(matrix.origins)
    width = zone_count(matrix.destinations)
    inner = matrix.values[:height, :width]
    checks = [agrees(totals, inner) for totals in matrix.values[height:, :width]]
    checks += [agrees(totals, inner.T) for totals in matrix.values[:height, width:].T]
    if not all(checks):
        matrix.source.warn(
            "its totals were left out, but they are not the sums of its trips.", kind="wrong total"
        )
    elif checks:
        matrix.source.note("its totals were left out.")
    return Matrix(matrix.source, matrix.origins[:height], matrix.destinations[:width], inner)


def _require_distinct(source: Source, what: str, ids: Iterable[tuple[Hashable, int]]) -> None:
    """``ids`` are those of the rows or the columns, each with its line."""
    seen: set[Hashable] = {None}
    for id, line in ids:
        if label(id) in seen:
            cause = f"a {what} has no zone id" if id is None else f"zone {id} has two {what}s"
            rule = "A matrix has each id once along its first row, and once down its first column."
            raise source.error(f"{cause}. {rule}", line=line or None)
        seen.add(label(id))


# Costs and K-factors


def pair_values_in(
    source: Source,
    network: Network,
    matrix: str | None = None,
    lookup: str | None = None,
    missing: float = np.inf,
) -> np.ndarray:
    """``[zones, zones]`` in the network's order, with ``missing`` where the file has no number."""
    return matrix_in(source, network, matrix, lookup, missing)[0]


def matrix_in(
    source: Source,
    network: Network | None,
    matrix: str | None,
    lookup: str | None,
    missing: float | None,
) -> tuple[np.ndarray, Sequence[Hashable]]:
    """The numbers ``[zones, zones]`` and their zones: the network's, or else the file's."""
    zones: Sequence[Hashable] | None = None if network is None else network.zone_ids
    content = content_of(source, PAIRS, matrix, lookup, zones)
    found = content if isinstance(content, Matrix) else _matrix_of_list(content)
    if zones is None:
        only_destinations = np.flatnonzero(Index(found.origins).find(found.destinations) < 0)
        zones = found.origins + [found.destinations[column] for column in only_destinations]
    source.require_zones(len(zones))
    values = _arranged(found, zones)
    values[values == NO_ROUTE] = np.inf
    if np.isnan(values).all():
        raise source.error("has no number for any pair of zones.")
    blank = np.flatnonzero(np.isnan(values))
    if len(blank):
        first = Matrix(source, list(zones), list(zones), values).pair(blank[0])
        text = f"pairs without a number: {len(blank):,}, such as that {first}. They were read as"
        if missing is None:
            source.warn(f"{text} NaN. Give a value with ", Option("missing"), kind="missing pairs")
        else:
            source.note(f"{text} {missing:g}.")
            values.flat[blank] = missing
    return values, zones


def terminal_costs_in(source: Source, network: Network, matrix: str | None) -> np.ndarray:
    """What each pair pays at its two ends, ``[zones, zones]``. ``matrix`` names a sheet.

    The column ``cost`` is paid at either end, on top of that end's own column.
    """
    costs = _costs_by_zone(source, TERMINAL_COSTS, matrix, network)
    leaving, arriving, either = np.nan_to_num(costs, posinf=np.inf)
    return np.add.outer(leaving + either, arriving + either)


def intrazonal_costs_in(source: Source, network: Network, matrix: str | None) -> np.ndarray:
    """``[zones]``, from a table of zones or from the diagonal of any matrix."""
    sheets = [] if source.format in ("omx", "tntp") else sheets_of(source)
    by_zone = (sheet for sheet in sheets if holds(sheet, INTRAZONAL_COSTS))
    if any(not looks_like_matrix(source, sheet) for sheet in by_zone):
        (costs,) = _costs_by_zone(source, INTRAZONAL_COSTS, matrix, network)
    else:
        costs = pair_values_in(source, network, matrix, missing=np.nan).diagonal()
    if absent := [network.zone_ids[zone] for zone in np.flatnonzero(np.isnan(costs))]:
        source.warn(
            f"has no cost for zone {some(absent)}, so trips within it cost nothing.",
            kind="missing zones",
        )
    return np.nan_to_num(costs, posinf=np.inf)


def _matrix_of_list(table: Table) -> Matrix:
    source = table.source
    if "zone" in table:
        raise source.error("holds zone totals, not a number for each pair of zones.")
    require_values(table, "cost, factor or value")
    rows, origins = _zones_in_column(table, "origin")
    columns, destinations = _zones_in_column(table, "destination")
    source.require_zones(max(len(origins), len(destinations)))
    values = np.full((len(origins), len(destinations)), np.nan)
    matrix = Matrix(source, origins, destinations, values)
    cells = np.where((rows < 0) | (columns < 0), -1, rows * len(destinations) + columns)
    table.fail_repeats(cells, lambda row: f"the pair {matrix.pair(cells[row])}")
    given = table.columns["trips"]
    if given.dtype == object:
        marked = [str(cell).strip().casefold() in _NO_NUMBER for cell in given.tolist()]
        table.columns["trips"] = np.where(marked, "", given)
    values.flat[cells[cells >= 0]] = table.numbers("trips", needed=False)[cells >= 0]
    return matrix


def _zones_in_column(table: Table, column: str) -> tuple[np.ndarray, list[Hashable]]:
    """Each row's place among the column's zones, and those zones."""
    codes, ids = table.coded(column)
    zones = distinct(id for id in ids if id is not None)
    return Index(zones).find(ids)[codes], zones


def _arranged(matrix: Matrix, zones: Sequence[Hashable]) -> np.ndarray:
    rows, columns = matrix.places(zones)
    if (rows < 0).all() or (columns < 0).all():
        raise matrix.source.error(f"has none of the network's zones, {some(zones, most=3)}.")
    if unknown := matrix.unknown(rows, columns):
        matrix.source.warn(
            f"zone {some(unknown)} is not a zone of the network, and was left out.",
            kind="zones left out",
        )
    return matrix.spread(rows, columns, len(zones), np.nan)


def _costs_by_zone(
    source: Source, layout: Layout, sheet: str | None, network: Network
) -> np.ndarray:
    """Each of the layout's costs for each zone, ``[costs, zones]``, NaN where there is none."""
    table = read_table(source, layout, sheet)
    if not layout.describes(table.columns):
        table.require(*layout.telling)
    if table.unused:
        source.warn(f"the column {some_quoted(table.unused)} was not used.", kind="unused column")
    zones = table.positions("zone", Index(network.zone_ids), "a zone of the network")
    table.fail_repeats(zones, lambda row: f"zone {network.zone_ids[zones[row]]}")
    costs = np.full((len(layout.telling), network.num_zones), np.nan)
    for place, column in enumerate(layout.telling):
        costs[place, zones[zones >= 0]] = table.numbers(column, needed=False)[zones >= 0]
    return costs
