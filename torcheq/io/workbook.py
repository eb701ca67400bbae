"""Tables as an Excel workbook. Unlike a CSV file, it can say that an id is text."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any, BinaryIO

import pandas as pd

WORKBOOK = "tables.xlsx"
ROWS = 2**20 - 1  # what a sheet holds below its header

_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")  # which XML cannot hold
_EXACT = 10**11  # Excel shows a longer number rounded, and saves it so as CSV


def with_workbook(files: Mapping[str, Any], formats: Collection[str]) -> dict[str, Any]:
    """``files``, and if ``formats`` has ``"xlsx"``, a workbook with a sheet for each table."""
    tables = {name: table for name, table in files.items() if isinstance(table, pd.DataFrame)}
    return {**files, WORKBOOK: partial(_write, tables)} if "xlsx" in formats else dict(files)


def _write(tables: Mapping[str, pd.DataFrame], file: BinaryIO) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    def cell(value: Any) -> Any:
        if value is None or value is pd.NA or value != value:
            return None
        if isinstance(value, float) and math.isfinite(value):
            return value
        if isinstance(value, int) and abs(value) < _EXACT:
            return value
        text = WriteOnlyCell(sheet, _CONTROL.sub("\ufffd", str(value)))
        text.data_type, text.number_format = "s", "@"  # never a formula, even once it is edited
        return text

    book = Workbook(write_only=True)
    for name, table in tables.items():
        title = re.sub(r"[\\*?:/\[\]']", "_", name.removesuffix(".csv"))[:27]
        for part, first in enumerate(range(0, len(table) or 1, ROWS), 1):
            sheet = book.create_sheet(f"{title} {part}" if first else title)
            sheet.append([*map(cell, table.columns)])
            for row in table.iloc[first : first + ROWS].itertuples(index=False, name=None):
                sheet.append([*map(cell, row)])
    book.save(file)
