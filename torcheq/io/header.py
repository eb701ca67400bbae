"""The one reader of tables: it finds the header, names the columns, and sets aside the totals.

    Sheet   raw cells, with perhaps a title above the table         (``formats``)
    Grid    the header, and the rows below it that are not blank    (:func:`read_grid`)
    Table   the columns that a layout knows, under our names        (:func:`table_in`)

The header is the row, among the first 50, that names most of the layout's columns. A text file is
split by each separator that it contains, and the same choice picks the separator.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..errors import InputError, Option
from .formats.binary import dbf_sheets, parquet_sheets, xlsx_sheets
from .formats.delimited import delimited_sheets
from .formats.emme_visum import visum_sheets
from .labels import loosely
from .numbers import blank_cells, is_blank, readings, without_units
from .report import quoted, some_quoted
from .source import Source
from .table import FOOT_ROWS, Grid, Sheet, Table, count_footnotes
from .vocabulary import BY_WAY, CAPACITIES, LINKS, TEXT, WAYS, Layout, bare, is_total, unit_in

# The user's say in which column is which: the file's name for ours, or None to leave ours unread.
Chosen: TypeAlias = Mapping[str, str | None]

WIDEST_HEADER = 500  # cells of a row that are tried as names, since a matrix may have thousands

_SHEETS_BY_FORMAT = {
    "csv": delimited_sheets,
    "xlsx": xlsx_sheets,
    "parquet": parquet_sheets,
    "dbf": dbf_sheets,
    "shapefile": dbf_sheets,
    "visum": visum_sheets,
}
_SCALES = {
    r"[(\[] *(in )?(thousands?|['’]?000'?s?|([x×] ?1[,. ]?000|1[,. ]?000'?s)) *[)\]]": 1e3,
    r"[(\[] *(in )?millions? *[)\]]": 1e6,
}
_NAMES_A_SCALE = re.compile(r"%|hundred|thousand|million|\b1?[,.]?000s?\b|x ?100", re.IGNORECASE)
_QUALIFIES_A_ROW = re.compile(
    r"(time|demand|model|count|survey|forecast)?(period|year)(id|name)?|time(of)?day|tod|hour"
    r"|day(type)?|scenario(id|name)?|mode"
)
_QUALIFIERS = frozenset({"class", "direction", "screenline", "two_way"})  # words that are no ids


def read_table(
    source: Source, layout: Layout, sheet: str | None = None, chosen: Chosen | None = None
) -> Table:
    return table_in(read_grid(source, layout, sheet, chosen), layout, chosen)


def read_grid(
    source: Source, layout: Layout, sheet: str | None = None, chosen: Chosen | None = None
) -> Grid:
    """A file's cells, cut at a header that has the layout's names or the user's."""
    layout = with_names(layout, {**source.chosen, **(chosen or {})})
    sheets = chosen_sheets(source, sheet, lambda candidate: holds(candidate, layout))
    header = find_header(sheets, layout) or likeliest_header(source, sheets)
    if all(is_blank(cell) or readings(str(cell)) for cell in header.names):
        raise no_header(source, header, [*layout.keys, *layout.telling[:1]])
    return header.grid()


def with_names(layout: Layout, chosen: Chosen) -> Layout:
    """The layout that also knows the user's names, by which a header is then found."""
    names = dict(layout.names)
    for column, name in chosen.items():
        if name and column in names:  # it goes last, since the last column to have a name gets it
            names[column] = f"{names.pop(column)} {bare(name)}"
    return replace(layout, names=names) if chosen else layout


def no_header(source: Source, header: Header, example: list[str]) -> InputError:
    row = some_quoted(header.names, most=10)
    text = f"has no header: its first row is {row}. Name its {len(header.names)} columns, as in "
    return source.error(text, Option("header", {source.path.name: example}), kind="no header")


def table_in(grid: Grid, layout: Layout, chosen: Chosen | None = None) -> Table:
    """The grid's known columns, which must include the layout's keys, without a row of totals."""
    table = named(grid, layout, chosen)
    if not (layout is LINKS and "geometry" in table):  # the ends of shapes can stand in for nodes
        table.require(*layout.keys)
    if not len(table):
        raise table.source.error("has a header but no rows.")
    return picked(_without_totals(table) if _ends_in_totals(grid) else table)


def picked(table: Table) -> Table:
    """The rows that ``where`` picks. It must, if they are for several periods, years or modes."""
    source = table.source
    where = {bare(source.unqualified(name)): value for name, value in source.where.items()}
    for name in [*table.names.values(), *table.unused]:
        is_qualifier = name in table.unused and _QUALIFIES_A_ROW.fullmatch(bare(name))
        if bare(name) not in where and (not is_qualifier or source.ignores(name)):
            continue
        codes, ids = table.with_column(name, table.as_in_file[name]).coded(name, needed=False)
        values = list({loosely(id): id for id in ids if id is not None}.values())
        holds = f"its column {quoted(name)} holds {some_quoted(values, most=10)}"
        if bare(name) in where:
            wanted = where[bare(name)]
            if loosely(wanted) not in map(loosely, values):
                raise source.error(f"{holds}, but not {quoted(wanted)}.")
            source.assume(name, f"{wanted} only")
            table = replace(table, unused={k: x for k, x in table.unused.items() if k != name})
        elif len(values) > 1:
            wanted = values[0]  # so that the rest can be checked
            pick = Option("where", {name: wanted})
            source.doubt(f"{holds}. Pick the rows with ", pick, ", or read all", waiver=name)
        else:
            continue
        # A blank holds for all.
        table = table.take(
            np.array([id is None or loosely(id) == loosely(wanted) for id in ids])[codes]
        )
    return table


def frame_grid(source: Source, frame: pd.DataFrame) -> Grid:
    """A user's DataFrame. A named index is a column, and rows count from 0 as for ``iloc``."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{source.path} must be a pandas DataFrame, not {type(frame).__name__}.")
    if any(name is not None and name not in frame for name in frame.index.names):
        frame = frame.reset_index()
    return Grid.of_frame(source, frame, first_row=0)


# Choosing a sheet and a header


class Header(NamedTuple):
    """The row of a sheet that names its columns."""

    sheet: Sheet
    line: int
    names: Sequence[object]

    def grid(self, ids: Collection[int] = ()) -> Grid:
        """The rows below it. If it is told the places of the ``ids``, the rest may be numbers."""
        grid = self.sheet.body((self.line, [str(name).strip() for name in self.names]), ids)
        # Columns of numbers are the quickest to test, and leave few rows to test in the others.
        rows = blank = np.arange(len(grid.lines))
        for cells in sorted(grid.columns, key=lambda cells: cells.dtype == object):
            blank = blank[blank_cells(cells[blank])]
        if len(blank):
            grid = grid.take(np.delete(rows, blank))
        foot = grid.take(slice(-FOOT_ROWS, None))
        last_rows = list(zip(foot.lines, zip(*foot.columns, strict=True), strict=False))
        if count := count_footnotes(last_rows):
            footnote = "".join(map(str, last_rows[-count][1]))
            grid.source.warn(f"the footnote {quoted(footnote)} was left out.", kind="rows left out")
            return grid.take(slice(-count))
        return grid


def sheets_of(source: Source) -> list[Sheet]:
    if source.format not in _SHEETS_BY_FORMAT:
        what = {"emme": "an Emme matrix", "visum matrix": "a Visum matrix"}.get(source.format)
        raise source.error(f"is {what or source.format.upper()}, where a table was expected.")
    if source.sheets is None:
        source.sheets = _SHEETS_BY_FORMAT[source.format](source)
        for sheet in source.sheets if source.given_header else ():
            sheet.head.insert(0, (0, source.given_header))
    return source.sheets


def chosen_sheets(
    source: Source, wanted: str | None, fits: Callable[[Sheet], bool], option: str = "sheet"
) -> list[Sheet]:
    """Of a workbook, the sheet that is ``wanted`` or else the one that ``fits``. Of text, all."""
    sheets = {sheet.name: sheet for sheet in sheets_of(source) if sheet.name}
    if wanted is None and len(sheets) < 2:
        return sheets_of(source)
    candidates = [name for name, sheet in sheets.items() if wanted or fits(sheet)]
    name = source.choose("sheet", candidates or list(sheets), wanted, option)
    if others := some_quoted(other for other in sheets if other != name):
        source.note(f"read the sheet {quoted(name)}, and not {others}.")
    return [sheets[name]]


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
        raise source.error("holds no table.")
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


# Naming the columns


def named(grid: Grid, layout: Layout, chosen: Chosen | None = None) -> Table:
    """The columns that the user has ``chosen``, and the others that ``layout`` knows."""
    settled: dict[str, int] = {}
    displaced: set[str] = set()
    for column, name in {**grid.source.chosen, **(chosen or {})}.items():
        if column in layout.names:
            displaced |= _displaced(column, name)
            if name is not None:
                settled |= _places_of(grid, column, name)
    names = {column: others for column, others in layout.names.items() if column not in displaced}
    source = grid.source
    header = ["" if source.ignores(name) else name for name in grid.header]
    places = {}
    for column, found in replace(layout, names=names).match(header).items():
        if column not in settled and found[0] not in settled.values():
            places[column] = found[0]
            if column not in layout.descriptive:
                free = [place for place in found if place not in settled.values()]
                _require_no_rival(grid, layout, column, free)
    return _in_plain_numbers(grid.table(places | settled), as_they_stand=settled)


def _in_plain_numbers(table: Table, as_they_stand: Collection[str]) -> Table:
    """The table with any unit moved from a column's cells to its name, and any scale applied."""
    factors: dict[str, np.ndarray | float] = {}
    for column in [column for column in table.columns if column not in TEXT]:
        name = table.names[column]
        scale = next((size for form, size in _SCALES.items() if re.search(form, name, re.I)), None)
        if found := without_units(table.columns[column], unit_in(name)):
            table.columns[column], factors[column], unit = found
            table.names[column] = name if unit_in(name) else f"{name} ({unit})"
        elif scale:
            factors[column] = scale
        elif _NAMES_A_SCALE.search(name) and column not in as_they_stand:
            text = f"{quoted(name)} names a scale. Apply it, or read the numbers as they stand: "
            table.source.fail(text, table.source.column_option(column, name), kind="scale")
    for column, factor in factors.items():
        if np.any(factor != 1):
            table = replace(table, known_decimal=table.decimal)
            values = factor * table.peek(column)
            table.columns[column] = np.where(np.isnan(values), table.columns[column], values)
    return table


def _displaced(column: str, name: str | None) -> set[str]:
    """The columns that are not looked for, once the user has had a say on one."""
    stem = column.removesuffix("_ab").removesuffix("_ba")
    family = CAPACITIES if name and stem in CAPACITIES else (stem,)
    endings = ("", "_ab", "_ba") if stem == column else (column[-3:],)
    return {member + ending for member in family for ending in endings}


def _places_of(grid: Grid, column: str, name: str) -> dict[str, int]:
    """Where the column that the user named is, or else its pair with one for each way."""

    def place_of(*names: str) -> int | None:
        """The one column with exactly such a name, or else with a like name."""
        exact = [at for at, found in enumerate(grid.header) if found in names]
        alike = [at for at, found in enumerate(grid.header) if bare(found) in map(bare, names)]
        fits = exact or alike
        return fits[0] if len(fits) == 1 else None

    if (place := place_of(name)) is not None:
        return {column: place}
    places = {}
    for way in WAYS if column in BY_WAY else ():
        if (place := place_of(f"{name}_{way}", f"{way}_{name}")) is not None:
            places[f"{column}_{way}"] = place
    if not places:
        raise grid.source.error(grid.table({}).lacks(f"{quoted(name)} to read as {column}"))
    return places


def _require_no_rival(grid: Grid, layout: Layout, column: str, places: list[int]) -> None:
    """Of several columns that differ and could be ours, only one with our own name will do."""
    first, *others = places
    name = grid.header[first]
    is_ours = layout.stem(name) in (bare(column), bare(f"{column} id"))
    for other in others:
        ranks_higher = is_ours and layout.stem(name) != layout.stem(grid.header[other])
        if not ranks_higher and not np.array_equal(grid.columns[first], grid.columns[other]):
            both = f"{quoted(name)} and {quoted(grid.header[other])}"
            text = f"has two columns for {column}, {both}. Choose with "
            grid.source.fail(text, grid.source.column_option(column, name), kind="rival columns")
            return


# Totals


def _ends_in_totals(grid: Grid) -> bool:
    """Whether the last row begins with a word like "Total" that no row above it has."""
    for cells in grid.columns:
        if len(cells) > 1 and not is_blank(cells[-1]):
            return is_total(cells[-1]) and cells[-1] not in cells[:-1].tolist()
    return False


def _without_totals(table: Table) -> Table:
    """The table without its last row, unless that is about one link, pair or zone after all."""
    columns = [table.peek(column) for column in table.columns if column not in TEXT]
    adds_up = all(agrees(values[-1], values[:-1]) for values in columns if not np.isnan(values[-1]))
    ids = [cells[-1] for column, cells in table.columns.items() if column in TEXT - _QUALIFIERS]
    of_all_classes = "class" in table and not any(is_blank(id) or is_total(id) for id in ids)
    if of_all_classes and (bare(table.columns["class"][-1]) == "all" or not adds_up):
        return table
    text = f"{table.word} {table.lines[-1]} is a row of totals"
    table.source.note(f"{text}, and was left out.")
    if not adds_up:
        text += ", but not the sum of the rows above. If none is lost, leave it out"
        table.source.doubt(text, waiver="totals", kind="wrong total")
    return table.take(slice(-1))


def agrees(total: np.ndarray, parts: np.ndarray) -> bool:
    """Whether totals are the sums down the columns of ``parts``, as far as rounding allows."""
    with np.errstate(all="ignore"):
        miss = np.abs(total - np.nansum(parts, axis=0))
        # Each part may have been rounded to a whole number, and such errors add up as √n.
        return not (miss > 1e-3 * np.abs(total) + 0.5 * np.sqrt(len(parts))).any()
