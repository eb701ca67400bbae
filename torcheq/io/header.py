"""The one reader of tables: it finds the header, names the columns, and sets aside the totals.

    Sheet   raw cells, with perhaps a title above the table         (``formats``)
    Grid    the header, and the rows below it that are not blank    (:func:`read_grid`)
    Table   the columns that a layout knows, under our names        (:func:`table_in`)

The header is the row, among the first 50, that names most of the layout's columns. A text file is
split by each separator that it contains, and the same choice picks the separator.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..errors import InputError, Message, Option
from .formats.delimited import delimited_sheets
from .formats.parquet import parquet_sheets
from .formats.xlsx import xlsx_sheets
from .numbers import blank_cells, is_blank
from .report import quoted, some_quoted
from .source import Source
from .table import FOOT_ROWS, Body, Sheet, Table, count_footnotes
from .vocabulary import BY_WAY, CAPACITIES, LINKS, PAIRS, TEXT, WAYS, Layout, bare, is_total

# The user's say in which column is which: the file's name for ours, or None to leave ours unread.
Chosen: TypeAlias = Mapping[str, str | None]

WIDEST_HEADER = 500  # cells of a row that are tried as names, since a matrix may have thousands

_SHEETS_BY_FORMAT = {"csv": delimited_sheets, "xlsx": xlsx_sheets, "parquet": parquet_sheets}
_NAMES_A_SCALE = re.compile(r"%|thousand|million|\b1?[,.]?000s?\b|x ?1000", re.IGNORECASE)
_QUALIFIERS = frozenset({"class", "direction", "screenline", "two_way"})  # words that are no ids


def read_table(
    source: Source, layout: Layout, sheet: str | None = None, chosen: Chosen | None = None
) -> Table:
    """The table in a CSV, xlsx or Parquet file."""
    return table_in(read_grid(source, layout, sheet, chosen), layout, chosen)


def read_grid(
    source: Source, layout: Layout, sheet: str | None = None, chosen: Chosen | None = None
) -> Grid:
    """A file's cells, cut at a header that has the layout's names or the user's."""
    if chosen:
        names = {
            column: f"{others} {bare(chosen[column])}" if chosen.get(column) else others
            for column, others in layout.names.items()
        }
        layout = replace(layout, names=names)
    sheets = _sheets_named(source, sheet)
    if source.format == "xlsx" and len(sheets) > 1:
        fitting = [candidate for candidate in sheets if holds(candidate, layout)]
        sheets = [one_sheet(source, fitting or sheets, Option("sheet"))]
    return Grid.cut(source, find_header(sheets, layout) or likeliest_header(source, sheets))


def table_in(grid: Grid, layout: Layout, chosen: Chosen | None = None) -> Table:
    """The grid's known columns, which must include the layout's keys, without a row of totals."""
    table = grid.named(layout, chosen)
    if not (layout is LINKS and "geometry" in table):  # the ends of shapes can stand in for nodes
        table.require(*layout.keys)
    return without_totals(grid, table)


class Header(NamedTuple):
    """The row of a sheet that names its columns."""

    sheet: Sheet
    line: int
    names: Sequence[object]


@dataclass
class Grid:
    """A sheet cut at its header, with no blank rows. Its columns still have the file's names."""

    source: Source
    header: list[str]
    header_line: int
    columns: list[np.ndarray]
    lines: np.ndarray
    separator: str | None = None
    decimal: str | None = None

    @classmethod
    def cut(cls, source: Source, header: Header, ids: Collection[int] = ()) -> Grid:
        """``ids`` are the places of the id columns, where all the others should be numbers."""
        columns, lines, decimal = header.sheet.body((header.line, header.names), ids)
        # Columns of numbers are the quickest to test, and leave few rows to test in the others.
        blank = np.arange(len(lines))
        for cells in sorted(columns, key=lambda cells: cells.dtype == object):
            blank = blank[blank_cells(cells[blank])]
        if len(blank):
            columns = [np.delete(cells, blank) for cells in columns]
            lines = np.delete(lines, blank)
        last_rows = [
            (lines[row], [cells[row] for cells in columns])
            for row in range(len(lines))[-FOOT_ROWS:]
        ]
        if count := count_footnotes(last_rows):
            footnote = "".join(map(str, last_rows[-count][1]))
            source.warn(f"the footnote {quoted(footnote)} was left out.", kind="rows left out")
            columns = [cells[:-count] for cells in columns]
            lines = lines[:-count]
        names = [str(name).strip() for name in header.names]
        return cls(source, names, header.line, columns, lines, header.sheet.separator, decimal)

    @classmethod
    def of_frame(cls, source: Source, frame: pd.DataFrame) -> Grid:
        """A user's DataFrame. A named index is a column, and rows count from 0 as for ``iloc``."""
        if any(name is not None and name not in frame for name in frame.index.names):
            frame = frame.reset_index()
        body = Body.of_frame(frame)
        return cls(source, list(map(str, frame.columns)), 0, body.columns, body.lines - 1)

    def named(self, layout: Layout, chosen: Chosen | None = None) -> Table:
        """The columns that the user has ``chosen``, and the others that ``layout`` knows."""
        places: dict[str, int] = {}
        displaced: set[str] = set()
        for column, name in (chosen or {}).items():
            if column in layout.names:
                displaced |= _rivals(column, name)
                if name is not None:
                    places |= self._places_of(column, name)
        if displaced:
            names = {key: others for key, others in layout.names.items() if key not in displaced}
            layout = replace(layout, names=names)
        for column, found in layout.match(self.header).items():
            if column in layout.descriptive and found[0] not in places.values():
                places.setdefault(column, found[0])
        return self.named_beside(layout, places)

    def named_beside(self, layout: Layout, settled: Mapping[str, int]) -> Table:
        """The columns whose places are ``settled``, and the others that ``layout`` knows."""
        places = {}
        for column, (best, *rivals) in layout.match(self.header).items():
            if column in settled or best in settled.values():
                continue
            places[column] = best
            name = self.header[best]
            if rivals:
                self._tell_of_rivals(layout, column, name, [self.header[at] for at in rivals])
            if _NAMES_A_SCALE.search(name):
                self.source.warn(
                    f"{quoted(name)} names a scale, but its numbers were not scaled.",
                    kind="unapplied scale",
                )
        return self.table({**places, **settled})

    def table(self, places: Mapping[str, int]) -> Table:
        """The columns at these places, and no others."""
        taken = set(places.values())
        return Table(
            self.source,
            {column: self.columns[place] for column, place in places.items()},
            {column: self.header[place] for column, place in places.items()},
            self.lines,
            word="line" if self.separator else "row",
            unused=[name for place, name in enumerate(self.header) if name and place not in taken],
            separator=self.separator,
            known_decimal=self.decimal,
        )

    def ends_in_totals(self) -> bool:
        """Whether the last row begins with a word like "Total" that no row above it has."""
        for cells in self.columns:
            if len(cells) > 1 and not is_blank(cells[-1]):
                return is_total(cells[-1]) and cells[-1] not in cells[:-1].tolist()
        return False

    def _tell_of_rivals(self, layout: Layout, column: str, name: str, rivals: list[str]) -> None:
        """Several of the file's columns could be ours, and ``name`` ranks first."""
        choose = Message("Choose with ", Option("matrix"), ".")
        if twins := [rival for rival in rivals if layout.stem(rival) == layout.stem(name)]:
            raise self.source.error(
                f"has two columns for {column}, {quoted(name)} and {quoted(twins[0])}. ",
                choose if column == "trips" else "Rename or remove one.",
                kind="rival columns",
            )
        if layout is PAIRS and column == "trips":
            if bare(name) != "cost":  # which includes the time beside it, as in skims.csv
                self.source.warn(
                    f"{quoted(name)} was read, not {some_quoted(rivals, most=5)}. ",
                    choose,
                    kind="rival columns",
                )
        elif bare(name) != bare(column):
            self.source.warn(
                f"{quoted(name)} was read as {column}, and {quoted(rivals[0])} was not used. "
                f"To choose, rename one of them to {column}.",
                kind="rival columns",
            )

    def _places_of(self, column: str, name: str) -> dict[str, int]:
        """Where the column that the user named is, or else its pair with one for each way."""
        if (place := self._place_of(name)) is not None:
            return {column: place}
        places = {}
        for way in WAYS if column in BY_WAY else ():
            if (place := self._place_of(f"{name}_{way}", f"{way}_{name}")) is not None:
                places[f"{column}_{way}"] = place
        if not places:
            raise self.source.error(
                f"has no column {quoted(name)} to read as {column}. "
                f"Its columns are {some_quoted(filter(None, self.header))}.",
                kind="missing column",
            )
        return places

    def _place_of(self, *names: str) -> int | None:
        """The first column with exactly such a name, or else the only one with a like name."""
        if exact := [place for place, name in enumerate(self.header) if name in names]:
            return exact[0]
        wanted = set(map(bare, names))
        alike = [place for place, name in enumerate(self.header) if bare(name) in wanted]
        return alike[0] if len(alike) == 1 else None


def _rivals(column: str, name: str | None) -> set[str]:
    """The columns that are not looked for, once the user has had a say on one."""
    stem = column.removesuffix("_ab").removesuffix("_ba")
    family = CAPACITIES if name and stem in CAPACITIES else (stem,)
    endings = ("", "_ab", "_ba") if stem == column else (column[-3:],)
    return {member + ending for member in family for ending in endings}


# Choosing a sheet and a header


def sheets_of(source: Source) -> list[Sheet]:
    """The grids of cells that a file offers."""
    if source.format not in _SHEETS_BY_FORMAT:
        raise source.error(
            f"is {source.format.upper()}, where a table was expected.", kind="wrong format"
        )
    if source.sheets is None:
        source.sheets = _SHEETS_BY_FORMAT[source.format](source)
    return source.sheets


def find_header(sheets: Sequence[Sheet], layout: Layout) -> Header | None:
    """The row that names most of the layout's columns, if one names its keys."""
    best = None
    best_fit = (0, 0)
    for sheet in sheets:
        for line, cells in sheet.head:
            columns = layout.match(cells[:WIDEST_HEADER])
            fit = (len(columns), sheet.regularity)
            if columns and columns.keys() >= set(layout.keys) and fit > best_fit:
                best = Header(sheet, line, cells)
                best_fit = fit
    return best


def likeliest_header(source: Source, sheets: Sequence[Sheet]) -> Header:
    """For where no name is known: the first row that is about as full as any."""
    usable = [sheet for sheet in sheets if sheet.head]
    if not usable:
        raise source.error("holds no table.", kind="empty file")
    sheet = max(usable, key=lambda sheet: sheet.regularity)
    filled = [sum(not is_blank(cell) for cell in cells) for _, cells in sheet.head]
    # The corner of a matrix may be blank.
    enough = min(max(filled), max(2, max(filled) - 1))
    row = next(row for row, count in zip(sheet.head, filled, strict=True) if count >= enough)
    return Header(sheet, *row)


def holds(sheet: Sheet, layout: Layout) -> bool:
    """Whether a sheet's header shows it to be a table of this kind."""
    header = find_header([sheet], layout)
    return header is not None and layout.describes(layout.match(header.names))


def one_sheet(source: Source, candidates: list[Sheet], option: Option) -> Sheet:
    """The one sheet of a workbook that could be meant. ``option`` would choose among several."""
    names = some_quoted(sheet.name for sheet in candidates)
    if len(candidates) > 1:
        raise source.error(
            f"has several sheets that could be meant: {names}. Choose with ",
            option,
            ".",
            kind="several choices",
        )
    (chosen,) = candidates
    others = some_quoted(sheet.name for sheet in sheets_of(source) if sheet is not chosen)
    source.note(f"read the sheet {names}", f", and not {others}." if others else ".")
    return chosen


def no_such(source: Source, what: str, sheets: Sequence[Sheet]) -> InputError:
    """The error for a sheet or a matrix that was asked for and is not there."""
    names = some_quoted(sheet.name for sheet in sheets if sheet.name)
    listed = f" Its sheets are {names}." if names else ""
    return source.error(f"has no {what}.{listed}", kind="no such choice")


def _sheets_named(source: Source, name: str | None) -> list[Sheet]:
    sheets = sheets_of(source)
    if name is None:
        return sheets
    if chosen := [sheet for sheet in sheets if sheet.is_called(name)]:
        return chosen
    raise no_such(source, f"sheet {quoted(name)}", sheets)


# Totals


def without_totals(grid: Grid, table: Table) -> Table:
    """The table without a last row of totals, which should agree with the rows above it."""
    if not len(table):
        raise table.source.error("has a header but no rows.", kind="empty file")
    if not grid.ends_in_totals():
        return table
    columns = [table.peek(column) for column in table.columns if column not in TEXT]
    adds_up = all(agrees(values[-1], values[:-1]) for values in columns if not np.isnan(values[-1]))
    if _ends_in_all_classes(table) and (bare(table.columns["class"][-1]) == "all" or not adds_up):
        return table
    left_out = f"{table.word} {table.lines[-1]} was left out as a row of totals"
    if adds_up:
        table.source.note(f"{left_out}.")
    else:
        table.source.warn(
            f"{left_out}, but it is not the sum of the rows above it.", kind="wrong total"
        )
    return table.take(slice(-1))


def agrees(total: np.ndarray, parts: np.ndarray) -> bool:
    """Whether totals are the sums down the columns of ``parts``, as far as rounding allows."""
    with np.errstate(all="ignore"):
        miss = np.abs(total - np.nansum(parts, axis=0))
        # Each part may have been rounded to a whole number, and such errors add up as √n.
        return not (miss > 1e-3 * np.abs(total) + 0.5 * np.sqrt(len(parts))).any()


def _ends_in_all_classes(table: Table) -> bool:
    """Whether the last row is about one link, pair or zone, though its class may say "all"."""
    ids = [cells[-1] for column, cells in table.columns.items() if column in TEXT - _QUALIFIERS]
    return "class" in table and not any(is_blank(id) or is_total(id) for id in ids)
