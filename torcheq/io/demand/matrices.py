"""A matrix with labelled rows and columns."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import filterfalse

import numpy as np

from ...errors import some
from ..labels import Index, distinct, label, loosely
from ..report import quoted
from ..source import Source
from ..tables.columns import TOTALS
from ..tables.header import Grid, agrees, is_total, likeliest_header
from ..tables.numbers import is_blank, parse, readings
from ..tables.sheet import Sheet
from ..tables.table import Table

_DASHES = ("-", "–", "—")  # typed on the diagonal, and shown for 0 by accounting formats
NO_NUMBER = (*_DASHES, "nan", "na", "n/a", "#n/a", "null")  # of a cost or a factor
_DESTINATIONS_FIRST = re.compile(r"(to|d|dest\w*)\W+(from|o|orig\w*)\W*", re.IGNORECASE)


@dataclass
class Matrix:
    """Numbers by origin and destination, in the file's order. A missing one is NaN."""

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
        rows, columns = map(Index(zones).find, (self.origins, self.destinations))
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


def labelled_matrix(grid: Grid, of_trips: bool = True) -> Matrix:
    """The matrix in a grid that has zone ids along its first row and column.

    Trips are finite and not negative, and a blank is 0. Other numbers are taken as they stand.
    """
    first, *places = (
        place
        for place, name in enumerate(grid.header)
        if name or not all(map(is_blank, grid.columns[place]))
    )
    corner = grid.header[first]
    table = _cells(grid, places)
    origins = [table.as_id(cell) for cell in grid.columns[first].tolist()]
    destinations = [table.as_id(grid.header[place]) for place in places]
    # A number in the corner is the first of a list or a matrix that has no header.
    if not _share_ids(origins, destinations) or any(readings(corner)):
        raise grid.source.error(
            "is not a list of trips (origin, destination, trips), zone totals (zone, departures, "
            "arrivals), or a matrix with the same zone ids along its first row and column. Its "
            f"header is {some([quoted(name) for name in grid.header], most=10)}."
        )
    if _DESTINATIONS_FIRST.fullmatch(corner):
        grid.source.warn(f"its corner says {quoted(corner)}, but its rows were read as origins.")
    matrix = Matrix(grid.source, origins, destinations, np.empty(0))
    matrix = _without_totals(replace(matrix, values=_numbers(table, matrix, of_trips)))
    if of_trips:
        np.nan_to_num(matrix.values, copy=False)
    _require_distinct(grid, "row", zip(matrix.origins, grid.lines, strict=False))
    _require_distinct(grid, "column", ((id, grid.header_line) for id in matrix.destinations))
    rows, columns = (list(map(loosely, ids)) for ids in (matrix.origins, matrix.destinations))
    if len(rows) < len(columns) and rows == columns[: len(rows)]:
        raise grid.source.error(
            f"has {len(columns):,} columns but only {len(rows):,} rows, so it is truncated. "
            f"The first zone without a row is {columns[len(rows)]}."
        )
    return matrix


def looks_like_matrix(source: Source, sheet: Sheet) -> bool:
    """Whether most of the first rows begin with an id that the header has too."""
    _, (header_line, names) = likeliest_header(source, [sheet])
    ids = set(map(loosely, names))
    rows = (filterfalse(is_blank, cells) for line, cells in sheet.head if line > header_line)
    known = [loosely(next(cells, "")) in ids for cells in rows]
    return 2 * sum(known) > len(known)


def _share_ids(origins: Iterable[Hashable], destinations: Iterable[Hashable]) -> bool:
    return bool(set(map(loosely, origins)) & set(map(loosely, destinations)) - {None})


def _cells(grid: Grid, places: list[int]) -> Table:
    """The matrix's cells, row by row, as one column."""
    cells = np.stack([grid.columns[place] for place in places or [0]], axis=1).ravel()
    lines = np.repeat(grid.lines, len(places))
    return replace(grid.table({}), columns={"trips": cells}, lines=lines)


def _numbers(table: Table, matrix: Matrix, of_trips: bool) -> np.ndarray:
    """A matrix's numbers, NaN where blank."""
    cells = table.columns["trips"]
    values, blank = parse(cells, table.decimal)
    unread = np.flatnonzero(np.isnan(values) & ~blank)
    marks = _DASHES if of_trips else NO_NUMBER
    blank[unread] = [str(cell).strip().casefold() in marks for cell in cells[unread]]
    bad = ~blank & (np.isnan(values) | of_trips & ((values < 0) | np.isinf(values)))

    def cause(cell: int) -> str:
        why = f"{values[cell]:g}. It must be a finite number, 0 or more."
        why = table.why_unreadable(cells[cell]) if np.isnan(values[cell]) else why
        return f"the cell {matrix.pair(cell)} is {why}"

    table.fail(bad, cause)
    if of_trips and blank.any():
        table.source.note(f"cells that are blank or a dash were read as no trips: {blank.sum():,}.")
    return np.where(bad, np.nan, values).reshape(-1, len(matrix.destinations))


def _without_totals(matrix: Matrix) -> Matrix:
    source, values = matrix.source, matrix.values
    height, width = (
        len(ids) - (len(ids) > 1 and _is_margin(ids[-1]))
        for ids in (matrix.origins, matrix.destinations)
    )
    trips = values[:height, :width]
    sums = [(totals, trips) for totals in values[height:, :width]]
    sums += [(totals, trips.T) for totals in values[:height, width:].T]
    if not all(agrees(*pair) for pair in sums):
        source.warn("its totals were left out, but they are not the sums of its trips.")
    elif sums:
        source.note("its totals were left out.")
    return Matrix(source, matrix.origins[:height], matrix.destinations[:width], trips)


def _is_margin(id: Hashable) -> bool:
    return is_total(id) or not TOTALS.match([id]).keys().isdisjoint(TOTALS.telling)


def _require_distinct(grid: Grid, what: str, ids: Iterable[tuple[Hashable, int]]) -> None:
    seen: set[Hashable] = {None}
    for id, line in ids:
        if label(id) in seen:
            cause = f"a {what} has no zone id" if id is None else f"zone {id} has two {what}s"
            advice = (
                "A matrix has each id once along its first row, and once down its first column."
            )
            raise grid.source.error(f"{cause}. {advice}", line=line or None)
        seen.add(label(id))
