"""The formats that results are written in: CSV, JSON, Excel, OMX and TNTP.

Each writer takes its content and an open binary file, and :func:`write_folder` picks the one that
suits each content. Ids are the user's own text, so each format has a way to keep them text: no id
may become a formula in a spreadsheet, or break a row.
"""

from __future__ import annotations

import io
import json
import math
import re
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO, Protocol, TypeAlias, runtime_checkable

import numpy as np
import pandas as pd
from torch import Tensor

from ..errors import InputError
from ..version import __version__
from .labels import FORMULA
from .staging import Writer, publish

WORKBOOK = "tables.xlsx"

CHUNK = 100_000  # rows formatted at a time, which bounds memory and the wait after Ctrl-C
SHEET_ROWS = 2**20 - 1  # what a sheet of a workbook holds below its header

_SHEET_TITLE_LENGTH = 27  # Excel allows 31 characters, and a long table's sheets are numbered
_LONGEST_EXCEL_NUMBER = 10**11  # Excel shows a longer one rounded, and saves it so as CSV

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_NOT_IN_SHEET_TITLE = re.compile(r"[\\*?:/\[\]']")
_NOT_IN_OMX_NAME = re.compile("[%/]")
_NOT_IN_TNTP_ID = re.compile(r"""[%\s;:~"]|^[=+@]|^-(?!\d+$)""")


@runtime_checkable
class Drawing(Protocol):
    """A figure of matplotlib's, which need not be installed."""

    def savefig(self, file: Any, /, *, format: str) -> object: ...


Content: TypeAlias = pd.DataFrame | Mapping[str, Any] | Drawing | Writer


def write_folder(
    folder: Path, files: Mapping[str, Content], index: str, facts: Mapping[str, object]
) -> None:
    """Write ``files`` by name, and ``facts`` as the JSON file ``index``, which also lists them."""
    writers = {name: _writer(name, content) for name, content in files.items()}
    publish(folder, writers, index, plain(facts))


def _writer(name: str, content: Content) -> Writer:
    if isinstance(content, pd.DataFrame):
        return partial(write_csv, content)
    if isinstance(content, Mapping):
        return partial(write_json, content)
    if isinstance(content, Drawing):
        return partial(content.savefig, format=Path(name).suffix[1:])
    if callable(content):
        return content
    raise InputError(f"{name} must be given as a DataFrame, a dict, a figure or a function.")


# JSON


def write_json(content: object, file: BinaryIO, indent: int | None = 2) -> None:
    """Strict JSON, in which null stands for a number that is not finite."""
    text = json.dumps(plain(content), indent=indent, allow_nan=False)
    file.write(f"{text}\n".encode())


def plain(value: object) -> Any:
    """A value in the types that JSON has. Anything that has no counterpart there becomes text."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):  # a tensor, an array or one of NumPy's numbers
        return plain(value.tolist())
    return str(value)


# CSV


def write_csv(table: pd.DataFrame, file: BinaryIO) -> None:
    """UTF-8, with each number in the fewest digits that give it back exactly."""
    columns = [_floats_or_cells(column) for _, column in table.items()]
    # Printing floats is nearly all the work, and Arrow does it several times faster than Python.
    use_arrow = len(table) > CHUNK and find_spec("pyarrow") is not None
    format_lines = _lines_by_arrow if use_arrow else _lines_by_python
    header = ",".join(map(_csv_cell, table.columns))
    file.write(f"{header}\n".encode())
    for first in range(0, len(table), CHUNK):
        file.write(format_lines([column[first : first + CHUNK] for column in columns]))


def _floats_or_cells(column: pd.Series) -> np.ndarray:
    """Floats as float64, and anything else as the text of its cells."""
    if column.dtype.kind == "f":
        return column.to_numpy(np.float64)
    codes, labels = column.factorize()
    cells = [*map(_csv_cell, labels), ""]  # a missing value has the code −1
    return np.array(cells, dtype=object)[codes]


def _csv_cell(label: object) -> str:
    """A label as text that no spreadsheet takes for a formula."""
    text = str(label)
    if FORMULA.match(text) and not _NUMBER.fullmatch(text.lstrip(" ")):
        text = f"'{text}"
    if _NEEDS_QUOTES.search(text):
        text = '"{}"'.format(text.replace('"', '""'))
    return text


def _lines_by_python(columns: list[np.ndarray]) -> bytes:
    def cells(column: np.ndarray) -> list[str]:
        if column.dtype == object:
            return column.tolist()
        # Only NaN differs from itself, and this test is quicker than a call.
        return [repr(number) if number == number else "" for number in column.tolist()]

    rows = zip(*map(cells, columns), strict=True)
    return ("\n".join(map(",".join, rows)) + "\n").encode()


def _lines_by_arrow(columns: list[np.ndarray]) -> bytes:
    import pyarrow as pa
    import pyarrow.compute as pc

    cells = [pa.array(column, from_pandas=True).cast(pa.string()) for column in columns]
    rows = pc.binary_join_element_wise(*cells, ",", null_handling="replace")
    text = pc.binary_join(pa.ListArray.from_arrays([0, len(rows)], rows), "\n")
    return text[0].as_buffer().to_pybytes() + b"\n"


# Excel. Unlike a CSV file, a workbook can say that an id such as 007 is text.


def write_workbook(files: Mapping[str, Content], file: BinaryIO) -> None:
    """A sheet for each table among ``files``, or several sheets if it is too long for one."""
    from openpyxl import Workbook

    book = Workbook(write_only=True)
    for name, table in files.items():
        if not isinstance(table, pd.DataFrame):
            continue
        title = _NOT_IN_SHEET_TITLE.sub("_", name.removesuffix(".csv"))[:_SHEET_TITLE_LENGTH]
        for part, first in enumerate(range(0, max(len(table), 1), SHEET_ROWS), 1):
            sheet = book.create_sheet(title if part == 1 else f"{title} {part}")
            _fill_sheet(sheet, table.iloc[first : first + SHEET_ROWS])
    book.save(file)


def _fill_sheet(sheet: Any, table: pd.DataFrame) -> None:
    from openpyxl.cell import WriteOnlyCell

    def cell(value: object) -> object:
        if value is None or value is pd.NA or value != value:
            return None
        if isinstance(value, float) and math.isfinite(value):
            return value
        if isinstance(value, int) and abs(value) < _LONGEST_EXCEL_NUMBER:
            return value
        text = WriteOnlyCell(sheet, _NOT_IN_XML.sub("\ufffd", str(value)))
        text.data_type = "s"
        text.number_format = "@"  # so that it is no formula even once it has been edited
        return text

    sheet.append([cell(name) for name in table.columns])
    for row in table.itertuples(index=False, name=None):
        sheet.append([cell(value) for value in row])


# OMX and TNTP, which other modelling tools open.


def write_omx(matrices: Mapping[str, Tensor], zone_ids: Sequence[Hashable], file: BinaryIO) -> None:
    """Open Matrix 0.2, with the zones' ids in the lookup ``zone``."""
    import h5py

    # HDF5 does not survive a failed write, so it works in memory and never meets a full disk.
    image = io.BytesIO()
    with h5py.File(image, "w") as omx:
        omx.attrs["OMX_VERSION"] = np.bytes_("0.2")
        omx.attrs["OMX_CREATED_WITH"] = np.bytes_(f"torcheq {__version__}")
        omx.attrs["SHAPE"] = np.array([len(zone_ids)] * 2, dtype=np.int32)
        for name, matrix in matrices.items():
            path = f"data/{_percent_encoded(name, _NOT_IN_OMX_NAME)}"
            omx.create_dataset(path, data=matrix.detach().cpu().double().numpy(), chunks=True)
        omx["lookup/zone"] = _omx_lookup(zone_ids)
    file.write(image.getbuffer())


def _omx_lookup(zone_ids: Sequence[Hashable]) -> np.ndarray:
    """The ids as the narrowest integers that other tools read, or else as text."""
    numbers = [int(zone) for zone in zone_ids if isinstance(zone, int | np.integer)]
    if len(numbers) == len(zone_ids):
        largest = max(map(abs, numbers))
        if largest < 2**63:
            return np.array(numbers, dtype=np.int32 if largest < 2**31 else np.int64)
    return np.array([str(zone).encode() for zone in zone_ids])


def write_tntp(links: pd.DataFrame, file: BinaryIO) -> None:
    """A flow file like those published with the TNTP networks."""
    file.write(b"From\tTo\tVolume\tCost\n")
    columns = [links[name] for name in ("from_node", "to_node", "flow", "cost")]
    for from_node, to_node, flow, cost in zip(*columns, strict=True):
        tail = _percent_encoded(str(from_node), _NOT_IN_TNTP_ID)
        head = _percent_encoded(str(to_node), _NOT_IN_TNTP_ID)
        file.write(f"{tail}\t{head}\t{flow!r}\t{cost!r}\n".encode())


def _percent_encoded(text: str, special: re.Pattern[str]) -> str:
    """``text`` with the characters that a format cannot hold written as in a URL."""
    return special.sub(lambda found: "%" + found[0].encode().hex("%").upper(), text)
