"""Excel workbooks, which openpyxl reads once their size has been checked."""

from __future__ import annotations

import re
import warnings
import zipfile
from collections.abc import Collection
from contextlib import closing
from functools import partial
from typing import IO, TYPE_CHECKING

from ..numbers import is_blank
from ..source import DAMAGED, Source
from ..table import HEAD_ROWS, Grid, Row, Sheet

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_CELL_BYTES = 64  # what a cell takes in memory, apart from its text
_MOST_ROWS = 1 << 20  # that Excel allows
_FORMULA_WITHOUT_VALUE = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")


def xlsx_sheets(source: Source) -> list[Sheet]:
    """The worksheets that are not empty."""
    openpyxl = source.library("openpyxl")
    quiet = warnings.catch_warnings(action="ignore")  # about styles, which do not matter here
    with source.open() as file, source.decoding("an xlsx workbook"), quiet:
        _inspect(source, file)
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            grids = {sheet.title: _rows(source, sheet) for sheet in book.worksheets}

    def body(rows: list[Row], header: Row, ids: Collection[int]) -> Grid:
        header_line, names = header
        return Grid.of_rows(source, names, [row for row in rows if row[0] > header_line])

    return [
        Sheet(rows[:HEAD_ROWS], partial(body, rows), name) for name, rows in grids.items() if rows
    ]


def _inspect(source: Source, file: IO[bytes]) -> None:
    """Look into the archive for what openpyxl would not tell, or only once memory is spent."""
    with zipfile.ZipFile(file) as archive:
        source.require_size(sum(part.file_size for part in archive.infolist()), "unpacked, it")
        if not any(re.fullmatch(r"xl/.*workbook.*\.xml", name) for name in archive.namelist()):
            raise source.error("is a zip archive, not a workbook. Unpack it, or export CSV.")
        cells = 0
        uncomputed = False
        for name in archive.namelist():
            if name.startswith("xl/worksheets/"):
                part = archive.read(name)
                cells += part.count(b"</c>")
                uncomputed |= bool(_FORMULA_WITHOUT_VALUE.search(part))
    source.require_size(_CELL_BYTES * cells, "its cells")
    if uncomputed:
        text = "has formulas that were never calculated. Open it in a spreadsheet program and save"
        source.doubt(f"{text} it, or read them as blank cells", waiver="formulas")


def _rows(source: Source, sheet: ReadOnlyWorksheet) -> list[Row]:
    """The rows that are not blank. Those among which the header may be get one width."""
    sheet.reset_dimensions()  # the declared ones can be anything
    rows: list[Row] = []
    size = 0
    for line, cells in enumerate(sheet.iter_rows(values_only=True), start=1):
        if line > _MOST_ROWS:
            raise source.error(f"{sheet.title!r} has more rows than Excel allows.", kind=DAMAGED)
        size += _CELL_BYTES * len(cells) + sum(len(cell) for cell in cells if isinstance(cell, str))
        source.require_size(size, "its cells")
        if not all(cell is None or is_blank(cell) for cell in cells):
            rows.append((line, ["" if cell is None else cell for cell in cells]))
    head = rows[:HEAD_ROWS]
    width = max((len(cells) for _, cells in head), default=0)
    padded: list[Row] = [(line, [*cells, *[""] * (width - len(cells))]) for line, cells in head]
    return padded + rows[HEAD_ROWS:]
