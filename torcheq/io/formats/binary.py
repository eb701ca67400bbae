"""Tables that are not text: Excel workbooks, Parquet, and the DBF of Cube and GIS programs.

openpyxl, PyArrow and GDAL read them. They trust a file, so it is first checked for its size.
"""

from __future__ import annotations

import re
import struct
import warnings
import zipfile
from collections.abc import Collection
from contextlib import closing
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, TYPE_CHECKING

import numpy as np
import pandas as pd

from ..numbers import is_blank
from ..source import DAMAGED, Source
from ..table import HEAD_ROWS, Grid, Row, Sheet

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_CELL_BYTES = 64  # what a cell takes in memory, apart from its text
_MOST_ROWS = 1 << 20  # that Excel allows
_FORMULA_WITHOUT_VALUE = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")


# Excel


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


# Parquet and DBF, which hold one table each


def parquet_sheets(source: Source) -> list[Sheet]:
    """The file's one table, whose header is its columns' names."""
    with source.open() as file, source.decoding("a Parquet file"):
        frame = _frame(source, file)
        if not _index_only_counts_rows(frame):
            frame = frame.reset_index()
        # A text that many rows share is held once so far, but will be spelled out for each.
        size = 0
        for _, column in frame.select_dtypes("category").items():
            lengths = np.array([len(str(text)) for text in column.cat.categories] + [0])
            size += lengths[column.cat.codes].sum()
        source.require_size(size, "unpacked, it")
    return _only_sheet(source, frame)


def _frame(source: Source, file: IO[bytes]) -> pd.DataFrame:
    """The file's table, if neither its declared nor its true size is past the limit."""
    parquet = source.library("pyarrow.parquet")
    arrow = source.library("pyarrow")
    # Asking for a column chunk's own metadata would abort the process if that is damaged.
    metadata = parquet.read_metadata(file)
    columns = [metadata.schema.column(place) for place in range(metadata.num_columns)]
    groups = [metadata.row_group(place) for place in range(metadata.num_row_groups)]
    row_bytes = sum(max(8, column.length) for column in columns)
    declared = sum(max(group.total_byte_size, group.num_rows * row_bytes) for group in groups)
    source.require_size(declared, "unpacked, it")

    texts = [column.path for column in columns if column.physical_type == "BYTE_ARRAY"]
    reader = parquet.ParquetFile(file, read_dictionary=texts, page_checksum_verification=True)
    batches = []
    size = 0
    for batch in reader.iter_batches(use_threads=False):
        batches.append(batch)
        size += batch.nbytes
        source.require_size(size, "unpacked, it")
    return arrow.Table.from_batches(batches, reader.schema_arrow).to_pandas(use_threads=False)


def _index_only_counts_rows(frame: pd.DataFrame) -> bool:
    """Whether the index merely numbers the rows, rather than label those of a matrix."""
    if frame.index.name is not None or not frame.index.equals(pd.RangeIndex(len(frame))):
        return False
    return list(map(str, frame.columns)) != list(map(str, frame.index))


def dbf_sheets(source: Source) -> list[Sheet]:
    """The table in a DBF file, or in that of a Shapefile."""
    data = (source.beside(f"{source.stem}.dbf") or source).content()
    if dbf_rows(source, data) is None:
        raise source.error("is damaged, or cut short of the rows that it declares.", kind=DAMAGED)
    read = source.library("pyogrio.raw").read
    code_page = source.beside(f"{source.stem}.cpg")
    heard = warnings.catch_warnings(record=True, action="always", category=RuntimeWarning)
    # GDAL knows this format only by a file's name, and would follow other files beside it.
    with TemporaryDirectory() as folder, source.decoding("a DBF table"), heard as faults:
        Path(folder, "table.dbf").write_bytes(data)
        if code_page:
            Path(folder, "table.cpg").write_bytes(code_page.content())
        about, _, _, columns = read(Path(folder, "table.dbf"), encoding=source.encoding)
        if faults:  # GDAL reads as much of a bad number as it can, and only warns
            raise ValueError(faults[0].message)
    if not len(columns):
        raise source.error("is damaged, or has no columns.", kind=DAMAGED)
    frame = pd.DataFrame(dict(zip(about["fields"], columns, strict=True)))
    return _only_sheet(source, frame)


def dbf_rows(source: Source, data: bytes) -> int | None:
    """How many rows a DBF file declares, or None if it has not that many."""
    rows, head_bytes, row_bytes = struct.unpack_from("<4xIHH", data.ljust(12, b"\xff"))
    if not head_bytes or len(data) < head_bytes + rows * row_bytes:
        return None
    source.require_size(8 * rows * (head_bytes // 32), "its cells")  # 32 bytes describe a column
    return rows


def _only_sheet(source: Source, frame: pd.DataFrame) -> list[Sheet]:
    return [Sheet([(0, list(frame.columns))], lambda header, ids: Grid.of_frame(source, frame))]
