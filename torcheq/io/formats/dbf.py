"""DBF tables, as Cube and GIS programs write them. GDAL reads them, through pyogrio."""

from __future__ import annotations

import struct
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from ..source import DAMAGED, Source
from ..table import Grid, Sheet


def dbf_sheets(source: Source) -> list[Sheet]:
    """The table in a DBF file, or in that of a Shapefile."""
    stem = source.path.name.lower().removesuffix(".gz").rpartition(".")[0]
    data = (source.beside(f"{stem}.dbf") or source).content()
    rows, head_bytes, row_bytes = struct.unpack_from("<4xIHH", data.ljust(12, b"\xff"))
    if len(data) < head_bytes + rows * row_bytes:
        raise source.error("is damaged, or cut short of the rows that it declares.", kind=DAMAGED)
    source.require_size(rows * head_bytes / 4, "its cells")  # a column has 32 bytes of the head
    read = source.library("pyogrio.raw").read
    code_page = source.beside(f"{stem}.cpg")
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
    return [Sheet([(0, list(frame.columns))], lambda header, ids: Grid.of_frame(source, frame))]
