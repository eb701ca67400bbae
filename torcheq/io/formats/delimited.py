"""CSV, TSV and other text with a separator between cells.

There are two parsers. If every line has as many cells as the header, pandas's fast one splits them.
Otherwise Python's ``csv`` module does, since it can tell which line is at fault.
"""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from ..numbers import decimal_mark, readings
from ..report import quoted
from ..source import Source
from ..table import HEAD_ROWS, Grid, Row, Sheet, count_footnotes, fail_on_lines

_SEPARATORS = "\t;,|"
_HEAD_CHARACTERS = 1 << 23  # enough for the first rows of a wide matrix
_SAMPLE_CHARACTERS = 1 << 16  # in which the decimal mark is looked for before parsing
_ROWS_COMPARED = 1000  # at most so many rows show what length a last cell should have
_FEWEST_COMPARED = 10  # and fewer than this show nothing

# Before pandas 3.1, its parser gets a number's last digit right only if asked to.
_PANDAS_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS = {} if _PANDAS_VERSION >= (3, 1) else {"float_precision": "round_trip"}


def delimited_sheets(source: Source) -> list[Sheet]:
    """The file as each separator in it would split it. The header tells which is right."""
    start = source.text[:_HEAD_CHARACTERS]
    separators = [separator for separator in _SEPARATORS if separator in start] or [" "]
    return [Sheet(_head(start, mark), partial(_body, source, mark)) for mark in separators]


def _head(text: str, separator: str) -> list[Row]:
    head: list[Row] = []
    with suppress(csv.Error):  # if this is the right separator, the body will report it
        head.extend(islice(_rows(text, separator, strict=False), HEAD_ROWS))
    return head


def _body(source: Source, separator: str, header: Row, ids: Collection[int]) -> Grid:
    text = "".join(source.text.split("\n", header[0])[header[0] :])
    _doubt_if_cut(source, text, separator)
    return grid_of_text(source, text, separator, header, ids)


def grid_of_text(
    source: Source, text: str, separator: str, header: Row, ids: Collection[int] = ()
) -> Grid:
    """The cells of the text that follows a header."""
    header_line, names = header
    lines = _regular_lines(text, separator, len(names))
    if lines is not None:
        columns, decimal = _split(text, separator, len(names), ids, source.decimal)
        if len(columns) == len(names) and len(columns[0]) == len(lines):
            return Grid(source, list(names), columns, header_line + lines, separator, decimal)
    if separator != " ":  # spaces may follow a closing quote, which the strict parser would refuse
        text = re.sub(rf'" +(?=[{separator}\n]|\Z)', '"', text)
    usual_limit = csv.field_size_limit(1 << 30)  # a link's geometry can be long
    try:
        rows = [(header_line + line, cells) for line, cells in _rows(text, separator, strict=True)]
    except csv.Error as error:
        line, cause = error.args
        fault = f"a quotation mark is misplaced or never closed ({cause})."
        raise source.error(fault, line=header_line + line) from None
    finally:
        csv.field_size_limit(usual_limit)
    grid = Grid.of_rows(source, names, _fitting_rows(source, rows, names))
    return replace(grid, separator=separator)


def _rows(text: str, separator: str, strict: bool) -> Iterator[Row]:
    """The rows that are not blank, each with the line that it ends on.

    A ``csv.Error`` from here has two arguments: the line where the bad row starts, and the cause.
    """
    lines = (match[0] for match in re.finditer(".*\n|.+", text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = 0
    try:
        for cells in reader:
            line = reader.line_num
            if "".join(cells).strip():
                yield line, cells
    except csv.Error as error:
        raise csv.Error(line + 1, error) from None


def _fitting_rows(source: Source, rows: list[Row], names: Sequence[str]) -> list[Row]:
    """The rows that fit the header. In the others, no cell can be trusted to be in its column."""
    width = max(place + 1 for place, name in enumerate(names) if name.strip())
    misfits = {}
    for line, cells in rows[: len(rows) - count_footnotes(rows)]:
        if len(cells) < width:
            advice = "The line is cut short, or is not part of the table."
        elif "".join(cells[len(names) :]).strip():
            advice = "Put quotes around a cell that holds the separator."
        else:
            continue
        found = f"{len(cells)} cells" if len(cells) > 1 else "1 cell"
        misfits[line] = f"has {found}, but the header has {width}. {advice}"
    fail_on_lines(source, misfits.items())
    return [row for row in rows if row[0] not in misfits]


def _doubt_if_cut(source: Source, text: str, separator: str) -> None:
    """Refuse a last cell that may have lost its end.

    Such a cut leaves a row of full width, and many sound files have no last line end. So the only
    sign is a cell that is shorter than all those above it.
    """
    if text.endswith("\n"):
        return
    *above, last = text.rsplit("\n", _ROWS_COMPARED)[-_ROWS_COMPARED:]
    alike = [row for row in above if row.count(separator) == last.count(separator) > 0]
    *cells, cell = (row.rpartition(separator)[2].strip() for row in [*alike, last])
    lacks_number = not cell and all(map(readings, cells))
    if len(cells) >= (2 if lacks_number else _FEWEST_COMPARED) and len(cell) < min(map(len, cells)):
        sign = f"{quoted(cell)}, shorter than those above" if cell else "blank, unlike those above"
        source.doubt_last_line(f", and its last cell is {sign}")


def _split(
    text: str, separator: str, width: int, ids: Collection[int], decimal: str | None
) -> tuple[list[np.ndarray], str | None]:
    """The columns as pandas splits them, if it can, and the decimal mark if it parsed numbers."""
    options = {"header": None, "na_filter": False, "skipinitialspace": True, "low_memory": False}
    read_csv = partial(pd.read_csv, sep=separator, **options, **_EXACT_FLOATS)

    def split(dtype: type | Mapping[int, type], mark: str = ".") -> list[np.ndarray]:
        try:
            frame = read_csv(io.BytesIO(text.encode()), dtype=dtype, decimal=mark)
        except (ValueError, OverflowError):
            return []
        return [column.to_numpy() for _, column in frame.items()]

    # Let pandas parse the numbers too. If one gives it trouble, all stay text for `numbers`.
    if ids:
        numeric = [place for place in range(width) if place not in ids]
        mark = decimal or _first_mark(text, separator, numeric)
        safe_kinds = "if" if mark else "i"  # whole numbers are the same with either mark
        columns = split(dict.fromkeys(ids, object), mark or ".")
        parsed = [cells for place, cells in enumerate(columns) if place not in ids]
        if columns and all(c.dtype.kind in safe_kinds and np.isfinite(c).all() for c in parsed):
            return columns, mark
    return split(object), None


def _regular_lines(text: str, separator: str, width: int) -> np.ndarray | None:
    """The numbers of the lines that are not empty, if each has ``width`` cells."""
    if separator == " ":
        return None
    codes = np.frombuffer(text.encode(), dtype=np.uint8)
    line_ends = np.append(np.flatnonzero(codes == ord("\n")), len(codes))
    filled = np.flatnonzero(np.diff(line_ends, prepend=-1) > 1)
    separators_so_far = np.searchsorted(np.flatnonzero(codes == ord(separator)), line_ends[filled])
    is_regular = (np.diff(separators_so_far, prepend=0) == width - 1).all()
    return filled + 1 if is_regular else None


def _first_mark(text: str, separator: str, places: list[int]) -> str | None:
    """The decimal mark in these columns of the first rows."""
    whole_lines = text[:_SAMPLE_CHARACTERS].split("\n")[:-1]
    rows = (line.replace('"', "").split(separator) for line in whole_lines)
    cells = [row[place] for row in rows for place in places if place < len(row)]
    return decimal_mark([np.array(cells, dtype=object)], separator)
