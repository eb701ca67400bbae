"""The formats that results are written in: CSV, JSON, Excel, OMX and TNTP.

Each writer takes its content and an open binary file, and :func:`write_folder` picks the one that
suits each content. Ids are the user's own text, so each format has a way to keep them text: no id
may become a formula in a spreadsheet, or break a row.
"""

from __future__ import annotations

import html
import io
import itertools
import json
import math
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO, Protocol, TypeAlias, runtime_checkable
from zipfile import ZIP_DEFLATED, ZipFile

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
_LONGEST_EXCEL_TEXT = 32_767
_MOST_PLAIN_CELLS = 3 * 10**7  # more may pass 2 GB, which needs the zip format's extension

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_EXCEL_ESCAPE = re.compile("_(?=x[0-9A-Fa-f]{4}_)")  # Excel would read _x0041_ as A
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
#
# A workbook is a zip archive of XML files. Libraries make an object of each cell, which for a
# city's pairs of zones takes far longer than the solve, so the cells are printed here by column.

_SCHEMAS = "http://schemas.openxmlformats.org"
_RELATIONS = f"{_SCHEMAS}/officeDocument/2006/relationships"
_IN_SPREADSHEET = f'xmlns="{_SCHEMAS}/spreadsheetml/2006/main"'

# Style 1 has the format "Text", so a cell is no formula even once it has been edited.
_STYLES = f"""<styleSheet {_IN_SPREADSHEET}>
<fonts><font><sz val="11"/><name val="Calibri"/></font></fonts>
<fills><fill><patternFill patternType="none"/></fill><fill><patternFill patternType="gray125"/>
</fill></fills><borders><border/></borders><cellStyleXfs><xf/></cellStyleXfs>
<cellXfs><xf xfId="0"/><xf xfId="0" numFmtId="49" applyNumberFormat="1"/></cellXfs>
<cellStyles><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles></styleSheet>"""


def write_workbook(files: Mapping[str, Content], file: BinaryIO) -> None:
    """A sheet for each table among ``files``, or several sheets if it is too long for one."""
    sheets = _sheets(files)
    texts: dict[str, int] = {}  # cells refer to them by number
    paths = [f"worksheets/sheet{k}.xml" for k in range(1, len(sheets) + 1)]
    with ZipFile(file, "w", ZIP_DEFLATED, compresslevel=1) as book:
        for path, content in _workbook_index([*sheets], paths).items():
            book.writestr(path, content)
        for path, table in zip(paths, sheets.values(), strict=True):
            with book.open(f"xl/{path}", "w", force_zip64=table.size > _MOST_PLAIN_CELLS) as part:
                part.writelines(piece.encode() for piece in _sheet_xml(table, texts))
        listed = "".join(f'<si><t xml:space="preserve">{_in_xml(x)}</t></si>' for x in texts)
        book.writestr("xl/sharedStrings.xml", f"<sst {_IN_SPREADSHEET}>{listed}</sst>")
        book.writestr("xl/styles.xml", _STYLES)


def _sheets(files: Mapping[str, Content]) -> dict[str, pd.DataFrame]:
    """Each sheet's rows, by a title that differs from the others in more than letter case."""
    sheets: dict[str, pd.DataFrame] = {}
    for name, table in files.items():
        if not isinstance(table, pd.DataFrame):
            continue
        stem = _NOT_IN_SHEET_TITLE.sub("_", name.removesuffix(".csv"))[:_SHEET_TITLE_LENGTH] or "_"
        for first in range(0, max(len(table), 1), SHEET_ROWS):
            taken = {title.lower() for title in sheets}
            titles = (stem if k == 1 else f"{stem} {k}" for k in itertools.count(1))
            title = next(title for title in titles if title.lower() not in taken)
            sheets[title] = table.iloc[first : first + SHEET_ROWS]
    return sheets


def _workbook_index(titles: list[str], sheet_paths: list[str]) -> dict[str, str]:
    """The files that say what a workbook's parts are, by their paths."""
    kinds = dict.fromkeys(sheet_paths, "worksheet")
    kinds |= {"sharedStrings.xml": "sharedStrings", "styles.xml": "styles"}

    def relations(targets: Mapping[str, str]) -> str:
        listed = "".join(
            f'<Relationship Id="rId{k}" Type="{_RELATIONS}/{kind}" Target="{path}"/>'
            for k, (path, kind) in enumerate(targets.items(), 1)
        )
        namespace = f"{_SCHEMAS}/package/2006/relationships"
        return f'<Relationships xmlns="{namespace}">{listed}</Relationships>'

    media = "application/vnd.openxmlformats"
    types = f'<Default Extension="rels" ContentType="{media}-package.relationships+xml"/>'
    for path, kind in {"workbook.xml": "sheet.main", **kinds}.items():
        content = f"{media}-officedocument.spreadsheetml.{kind}+xml"
        types += f'<Override PartName="/xl/{path}" ContentType="{content}"/>'
    sheets = "".join(
        f'<sheet name="{_in_xml(title)}" sheetId="{k}" r:id="rId{k}"/>'
        for k, title in enumerate(titles, 1)
    )
    package = f'xmlns="{_SCHEMAS}/package/2006/content-types"'
    book = f'{_IN_SPREADSHEET} xmlns:r="{_RELATIONS}"'
    return {
        "[Content_Types].xml": f"<Types {package}>{types}</Types>",
        "_rels/.rels": relations({"xl/workbook.xml": "officeDocument"}),
        "xl/_rels/workbook.xml.rels": relations(kinds),
        "xl/workbook.xml": f"<workbook {book}><sheets>{sheets}</sheets></workbook>",
    }


def _sheet_xml(table: pd.DataFrame, texts: dict[str, int]) -> Iterator[str]:
    def cell(value: object) -> str:
        """What follows a cell's address."""
        if isinstance(value, np.number | np.bool_):
            value = value.item()
        if value is None or value is pd.NA or value != value:
            return "/>"
        if isinstance(value, bool):
            return f' t="b"><v>{value:d}</v></c>'
        is_short = isinstance(value, int) and abs(value) < _LONGEST_EXCEL_NUMBER
        if is_short or (isinstance(value, float) and math.isfinite(value)):
            return f"><v>{value}</v></c>"
        text = str(value)[:_LONGEST_EXCEL_TEXT]
        return f' t="s" s="1"><v>{texts.setdefault(text, len(texts))}</v></c>'

    def cells(column: pd.Series) -> list[str]:
        if column.dtype.kind == "f":
            numbers = column.to_numpy(np.float64).tolist()
            return [f"><v>{x!r}</v></c>" if math.isfinite(x) else cell(x) for x in numbers]
        codes, labels = column.factorize()  # a missing value has the code −1
        return np.array([*map(cell, labels), cell(None)], dtype=object)[codes].tolist()

    letters = [_column_letters(k) for k in range(table.shape[1])]
    row = "".join(f'<c r="{letter}{{0}}"{{{k}}}' for k, letter in enumerate(letters, 1))
    row_xml = f'<row r="{{0}}">{row}</row>'.format  # of a row's number and its cells
    yield f"<worksheet {_IN_SPREADSHEET}><sheetData>{row_xml('1', *map(cell, table.columns))}"
    for first in range(0, len(table), CHUNK):
        rows = table.iloc[first : first + CHUNK]
        numbers = map(str, range(first + 2, first + 2 + len(rows)))
        yield "".join(map(row_xml, numbers, *(cells(column) for _, column in rows.items())))
    yield "</sheetData></worksheet>"


def _column_letters(number: int) -> str:
    """A for 0, Z for 25, AA for 26."""
    return (_column_letters(number // 26 - 1) if number >= 26 else "") + chr(65 + number % 26)


def _in_xml(text: str) -> str:
    escaped = html.escape(_NOT_IN_XML.sub("\ufffd", text)).replace("\r", "&#13;")
    return _EXCEL_ESCAPE.sub("_x005F_", escaped)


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
