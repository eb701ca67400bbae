"""The one reader of tables: it finds the header, names the columns, and sets aside the totals."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError, some
from ..report import quoted
from ..source import Source
from .columns import PAIRS, TEXT, Layout, bare
from .delimited import delimited_sheets
from .numbers import is_blank, parse
from .parquet import parquet_sheets
from .sheet import FOOT, Row, Sheet, footnotes
from .table import Table
from .xlsx import xlsx_sheets

_FORMATS = {"csv": delimited_sheets, "xlsx": xlsx_sheets, "parquet": parquet_sheets}
_SCALED = re.compile(r"%|thousand|million|\b1?[,.]?000s?\b|x ?1000", re.IGNORECASE)
_OPTIONAL = frozenset({"class", "direction", "screenline", "two_way"})
_TOTAL = frozenset(
    {"total", "totals", "grandtotal", "rowtotal", "columntotal", "sum", "all"}
    | {"summe", "gesamt", "totale", "totaal", "итого", "合計", "合计"}
)


@dataclass
class Grid:
    """A sheet cut at its header, with no blank rows."""

    source: Source
    header: list[str]
    header_line: int
    columns: list[np.ndarray]
    lines: np.ndarray
    separator: str | None = None
    decimal: str | None = None

    @classmethod
    def cut(cls, source: Source, sheet: Sheet, header: Row, ids: Collection[int] = ()) -> Grid:
        """``ids`` are the places of the id columns, where all the others should be numbers."""
        columns, lines, decimal = sheet.body(header, ids)
        blank = np.arange(len(lines))
        for cells in sorted(columns, key=lambda cells: cells.dtype == object):  # quickest first
            blank = blank[_blanks(cells[blank])]
        if len(blank):
            columns, lines = [np.delete(c, blank) for c in columns], np.delete(lines, blank)
        last = [(lines[row], [c[row] for c in columns]) for row in range(len(lines))[-FOOT:]]
        if count := footnotes(last):
            source.warn(f"the footnote {quoted(''.join(map(str, last[-count][1])))} was left out.")
            columns, lines = [cells[:-count] for cells in columns], lines[:-count]
        names = [str(name).strip() for name in header[1]]
        return cls(source, names, header[0], columns, lines, sheet.separator, decimal)

    def table(self, places: dict[str, int]) -> Table:
        return Table(
            self.source,
            {column: self.columns[place] for column, place in places.items()},
            {column: self.header[place] for column, place in places.items()},
            self.lines,
            word="line" if self.separator else "row",
            unused=[n for place, n in enumerate(self.header) if n and place not in places.values()],
            separator=self.separator,
            known_decimal=self.decimal,
        )

    def named(self, layout: Layout, **chosen: int) -> Table:
        """The columns that ``layout`` knows, and any that the user has ``chosen``."""
        places = {}
        for column, (best, *rivals) in layout.match(self.header).items():
            if column in chosen or best in chosen.values():
                continue
            places[column], name = best, self.header[best]
            if twins := [r for r in rivals if layout.stem(self.header[r]) == layout.stem(name)]:
                choice = "Choose with matrix=." if column == "trips" else "Rename or remove one."
                raise self.source.error(
                    f"has two columns for {column}, {quoted(name)} and "
                    f"{quoted(self.header[twins[0]])}. {choice}"
                )
            if rivals and layout is PAIRS and column == "trips":
                if bare(name) != "cost":  # which includes the time beside it, as in skims.csv
                    unused = some([quoted(self.header[place]) for place in rivals])
                    self.source.warn(f"{quoted(name)} was read, not {unused}. Choose with matrix=.")
            elif rivals and bare(name) != bare(column):
                self.source.warn(
                    f"{quoted(name)} was read as {column}, and {quoted(self.header[rivals[0]])} "
                    f"was not used. To choose, rename one of them to {column}."
                )
            if _SCALED.search(name):
                self.source.warn(f"{quoted(name)} names a scale, but its numbers were not scaled.")
        return self.table(places | chosen)

    def ends_in_totals(self) -> bool:
        """Whether the last row begins with a word like "Total" that no row above it has."""
        filled = (c for c in self.columns if len(c) > 1 and not is_blank(c[-1]))
        cells = next(filled, None)
        return cells is not None and is_total(cells[-1]) and cells[-1] not in cells[:-1].tolist()


def read_table(source: Source, layout: Layout, sheet: str | None = None) -> Table:
    """The table in a CSV, xlsx or Parquet file."""
    return table_in(read_grid(source, layout, sheet), layout)


def read_grid(source: Source, layout: Layout, sheet: str | None = None) -> Grid:
    sheets = _sheets_named(source, sheet)
    if source.format == "xlsx" and len(sheets) > 1:
        sheets = one_sheet(source, [s for s in sheets if holds(s, layout)] or sheets, "sheet")
    found = find_header(sheets, layout) or likeliest_header(source, sheets)
    return Grid.cut(source, *found)


def table_in(grid: Grid, layout: Layout) -> Table:
    table = grid.named(layout)
    table.require(*layout.keys)
    return without_totals(grid, table)


def sheets_of(source: Source) -> list[Sheet]:
    """The grids of cells that a file offers."""
    if source.format not in _FORMATS:
        raise source.error(f"is {source.format.upper()}, where a table was expected.")
    if source.sheets is None:
        source.sheets = _FORMATS[source.format](source)
    return source.sheets


def _sheets_named(source: Source, name: str | None) -> list[Sheet]:
    sheets = sheets_of(source)
    if name is None:
        return sheets
    if chosen := [sheet for sheet in sheets if sheet.is_called(name)]:
        return chosen
    raise no_such(source, f"sheet {quoted(name)}", sheets)


def no_such(source: Source, what: str, sheets: Sequence[Sheet]) -> InputError:
    names = some([quoted(sheet.name) for sheet in sheets if sheet.name], most=30)
    return source.error(f"has no {what}." + (f" Its sheets are {names}." if names else ""))


def holds(sheet: Sheet, layout: Layout) -> bool:
    """Whether a sheet's header shows it to be a table of this kind."""
    found = find_header([sheet], layout)
    return found is not None and layout.describes(layout.match(found[1][1]))


def one_sheet(source: Source, candidates: list[Sheet], option: str) -> list[Sheet]:
    """The one sheet of a workbook that could be meant."""
    names = some([quoted(sheet.name) for sheet in candidates], most=30)
    if len(candidates) > 1:
        raise source.error(
            f"has several sheets that could be meant: {names}. Choose with {option}=."
        )
    others = [quoted(sheet.name) for sheet in sheets_of(source) if sheet is not candidates[0]]
    source.note(
        f"read the sheet {names}" + f", and not {some(others, most=30)}" * bool(others) + "."
    )
    return candidates


def find_header(sheets: Sequence[Sheet], layout: Layout) -> tuple[Sheet, Row] | None:
    """The row that names most of the layout's columns, if one names its keys."""
    fits = [
        (len(columns), sheet.regularity, sheet, row)
        for sheet in sheets
        for row in sheet.head
        if (columns := layout.match(row[1][:500])) and columns.keys() >= set(layout.keys)
    ]
    return max(fits, key=lambda fit: fit[:2])[2:] if fits else None


def likeliest_header(source: Source, sheets: Sequence[Sheet]) -> tuple[Sheet, Row]:
    """Where no name is known: the first row that is about as full as any."""
    usable = [sheet for sheet in sheets if sheet.head]
    if not usable:
        raise source.error("holds no table.")
    sheet = max(usable, key=lambda sheet: sheet.regularity)
    filled = [sum(not is_blank(cell) for cell in cells) for _, cells in sheet.head]
    # The corner of a matrix may be blank.
    enough = min(max(filled), max(2, max(filled) - 1))
    return sheet, next(row for row, n in zip(sheet.head, filled, strict=True) if n >= enough)


def without_totals(grid: Grid, table: Table) -> Table:
    """The table without a last row of totals, which should agree with the rows above it."""
    if not len(table):
        raise table.source.error("has a header but no rows.")
    if not grid.ends_in_totals():
        return table
    columns = [cells for column, cells in table.columns.items() if column not in TEXT]
    values = [parse(cells, table.decimal)[0] for cells in columns]
    stated = [agrees(v[-1], v[:-1]) for v in values if not np.isnan(v[-1])]
    if _ends_in_all_classes(table) and (
        bare(table.columns["class"][-1]) == "all" or not all(stated)
    ):
        return table
    message = f"{table.word} {table.lines[-1]} was left out as a row of totals"
    if all(stated):
        table.source.note(f"{message}.")
    else:
        table.source.warn(f"{message}, but it is not the sum of the rows above it.")
    return table.take(slice(-1))


def _ends_in_all_classes(table: Table) -> bool:
    """Whether the last row is about one link, pair or zone, though its class may say "all"."""
    ids = [cells[-1] for name, cells in table.columns.items() if name in TEXT - _OPTIONAL]
    return "class" in table and not any(is_blank(id) or is_total(id) for id in ids)


def is_total(cell: Any) -> bool:
    return isinstance(cell, str) and (
        bare(cell) in _TOTAL or cell.strip().casefold().startswith("total ")
    )


def agrees(total: np.ndarray, parts: np.ndarray) -> bool:
    """Whether totals are the sums down the columns of ``parts``, as far as rounding allows."""
    with np.errstate(all="ignore"):
        off = np.abs(total - np.nansum(parts, axis=0))
        return not (off > 1e-3 * np.abs(total) + 0.5 * np.sqrt(len(parts))).any()


def _blanks(cells: np.ndarray) -> np.ndarray:
    if cells.dtype != object:
        return np.isnan(cells)
    try:
        return np.fromiter(map(len, map(str.strip, cells.tolist())), int, len(cells)) == 0
    except TypeError:
        return np.fromiter(map(is_blank, cells), bool, len(cells))
