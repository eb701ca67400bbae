"""CSV, TSV and other text with a separator between cells."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ..report import quoted, spans
from ..source import Source
from .numbers import decimal_mark
from .sheet import HEAD, Body, Row, Sheet, footnotes, squared

_SEPARATORS = "\t;,|"
_FEWEST, _COMPARED = 10, 1000  # how many rows show what length a last cell should have
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
# Before pandas 3.1, its parser gets a number's last digit right only if asked to.
_EXACT = {} if _PANDAS >= (3, 1) else {"float_precision": "round_trip"}


def delimited_sheets(source: Source) -> list[Sheet]:
    """The file as each separator in it would split it. The header tells which is right."""
    start = source.text[: 1 << 23]
    separators = [separator for separator in _SEPARATORS if separator in start] or [" "]
    return [
        Sheet(_text_head(start, sep), partial(_text_body, source, sep), separator=sep)
        for sep in separators
    ]


def _text_rows(text: str, separator: str, strict: bool) -> Iterator[Row]:
    """The rows that are not blank, each with the line that it ends on."""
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


def _text_head(text: str, separator: str) -> list[Row]:
    head: list[Row] = []
    with suppress(csv.Error):
        head.extend(islice(_text_rows(text, separator, strict=False), HEAD))
    return head


def _text_body(source: Source, separator: str, header: Row, ids: Collection[int]) -> Body:
    line, names = header
    text = "".join(source.text.split("\n", line)[line:])
    _warn_if_cut(source, text, separator)
    if (body := _regular_body(text, separator, len(names), ids, source.decimal)) is not None:
        return body._replace(lines=body.lines + line)
    # Spaces may follow a closing quote, which the strict parser would refuse.
    text = re.sub(rf'" +(?=[{separator}\n]|\Z)', '"', text) if separator != " " else text
    limit = csv.field_size_limit(1 << 30)  # a link's geometry can be long
    try:
        rows = [(line + n, cells) for n, cells in _text_rows(text, separator, strict=True)]
    except csv.Error as error:
        cause = f"a quotation mark is misplaced or never closed ({error.args[1]})."
        raise source.error(cause, line=line + error.args[0]) from None
    finally:
        csv.field_size_limit(limit)
    return squared(source, _whole_rows(source, rows, names), len(names))


def _warn_if_cut(source: Source, text: str, separator: str) -> None:
    """A cut in the very last cell leaves a row of full width, and many sound files end bare."""
    if text.endswith("\n"):
        return
    *above, last = text.rsplit("\n", _COMPARED)[-_COMPARED:]
    alike = [row for row in above if row.count(separator) == last.count(separator) > 0]
    *cells, cell = (row.rpartition(separator)[2].strip() for row in [*alike, last])
    if len(cells) >= (_FEWEST if cell else 2) and len(cell) < min(map(len, cells)):
        sign = f"{quoted(cell)}, shorter than those above" if cell else "blank, unlike those above"
        source.warn(
            f"may be cut short: its last line has no line end, and its last cell is {sign}. "
            "If the file is whole, add a line end."
        )


def _regular_body(
    text: str, separator: str, width: int, ids: Collection[int], decimal: str | None
) -> Body | None:
    """The cells, split by pandas's fast parser, if each line is empty or has ``width`` of them."""
    data = text.encode()
    lines = _regular_lines(data, separator, width)
    if lines is None:
        return None

    def split(dtype: Any, mark: str = ".") -> list[np.ndarray] | None:
        how = {"na_filter": False, "skipinitialspace": True, "low_memory": False, **_EXACT}
        with suppress(ValueError, OverflowError):
            frame = pd.read_csv(
                io.BytesIO(data), sep=separator, header=None, dtype=dtype, decimal=mark, **how
            )
            if frame.shape == (len(lines), width):
                return [frame[place].to_numpy() for place in range(width)]
        return None

    if ids:
        amounts = [place for place in range(width) if place not in ids]
        mark = decimal or _first_mark(text, separator, amounts)
        kinds = "if" if mark else "i"  # whole numbers are the same with either mark
        columns = split(dict.fromkeys(ids, object), mark or ".")
        if columns and all(
            columns[n].dtype.kind in kinds and np.isfinite(columns[n]).all() for n in amounts
        ):
            return Body(columns, lines, mark)
    columns = split(object)
    return Body(columns, lines) if columns else None


def _regular_lines(data: bytes, separator: str, width: int) -> np.ndarray | None:
    """The numbers of the lines that are not empty, if each has ``width`` cells."""
    if separator == " ":
        return None
    codes = np.frombuffer(data, dtype=np.uint8)
    ends = np.append(np.flatnonzero(codes == ord("\n")), len(codes))
    filled = np.flatnonzero(np.diff(ends, prepend=-1) > 1)
    before = np.searchsorted(np.flatnonzero(codes == ord(separator)), ends[filled])
    return filled + 1 if (np.diff(before, prepend=0) == width - 1).all() else None


def _first_mark(text: str, separator: str, places: list[int]) -> str | None:
    """The decimal mark in these columns of the first rows."""
    rows = (line.replace('"', "").split(separator) for line in text[: 1 << 16].split("\n")[:-1])
    cells = [row[place] for row in rows for place in places if place < len(row)]
    return decimal_mark([np.array(cells, dtype=object)], separator)


def _whole_rows(source: Source, rows: list[Row], names: Sequence[str]) -> list[Row]:
    """The rows that fit the header. In the others, no cell can be trusted to be in its column."""
    width = max(place + 1 for place, name in enumerate(names) if name.strip())
    misfits = {
        line: len(cells)
        for line, cells in rows[: len(rows) - footnotes(rows)]
        if len(cells) < width or "".join(cells[len(names) :]).strip()
    }
    messages = (
        source.error(_misfit(count, width), line=line).message for line, count in misfits.items()
    )
    source.report.fail_alike(messages, len(misfits), f"lines {spans(misfits)}")
    return [row for row in rows if row[0] not in misfits]


def _misfit(count: int, width: int) -> str:
    advice = (
        "Put quotes around a cell that holds the separator."
        if count > width
        else "The line is cut short, or is not part of the table."
    )
    return f"has {count} cell{'s' * (count > 1)}, but the header has {width}. {advice}"
