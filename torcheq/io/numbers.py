"""Numbers as people write them: with a decimal point or comma, and with marks for thousands.

``1,234`` may be a little over one or over a thousand. One cell that can be read in only one way,
such as ``12,5`` or ``0.75``, settles the decimal mark for its whole table. Where none does, a cell
that has two readings is left unread, so that the user can be asked.
"""

from __future__ import annotations

import re
from collections.abc import Container, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .vocabulary import KILOMETRES, KILOMETRES_PER_HOUR, SECONDS, unit_named


def _form(decimal: str, thousands: str) -> str:
    """The regular expression for a number with these two marks."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+"
    return rf"[+-]?(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"


_FORMS = {".": _form(".", ","), ",": _form(",", ".")}
_NUMBER = {mark: re.compile(form, re.ASCII) for mark, form in _FORMS.items()}
# A line that is a number with this decimal mark, and none with the other.
_PROOF = {
    mark: re.compile(rf"^ *(?!{_FORMS[other]} *$){_FORMS[mark]} *$", re.ASCII | re.MULTILINE)
    for mark, other in (".,", ",.")
}
_WITH_UNIT = re.compile(r"^ *([+-]?[\d.,]++)[ \u00a0]?([a-z/]++) *$", re.IGNORECASE | re.MULTILINE)
_TO_PYTHON = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
# The typographer's minus and spaces, and the full-width forms of East Asian keyboards.
_TO_ASCII = str.maketrans("−\u00a0\u202f０１２３４５６７８９．，＋－", "-  0123456789.,+-")


def parse(cells: np.ndarray, mark: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The cells as float64, NaN where blank or unreadable, and a mask of the blank ones."""
    if cells.dtype.kind in "iuf":
        values = cells.astype(np.float64)
        return values, np.isnan(values)
    cells = cells.astype(object, copy=False)
    if (plain := _parse_plain(cells, mark)) is not None:
        return plain, np.zeros(len(cells), dtype=bool)
    # Cell by cell is slow, so each distinct text is parsed once.
    codes = np.arange(len(cells))
    if pd.api.types.infer_dtype(cells, skipna=False) == "string":
        codes, cells = pd.factorize(cells)
    values = np.array([_parse_cell(cell, mark) for cell in cells], dtype=np.float64)
    return values[codes], blank_cells(cells)[codes]


def readings(text: str, marks: Iterable[str] = ".,") -> set[float]:
    """The numbers that a text can mean, with any of these decimal marks."""
    text = text.translate(_TO_ASCII).strip()
    if text.lower().lstrip("+-") in ("inf", "infinity") and text.count("+") + text.count("-") < 2:
        return {float(text)}
    fitting = (mark for mark in marks if _NUMBER[mark].fullmatch(text))
    return {float(text.translate(_TO_PYTHON[mark])) for mark in fitting}


def decimal_mark(columns: Iterable[np.ndarray], separator: str | None) -> str | None:
    """The decimal mark that these cells use, or None if they leave it in doubt.

    Where no cell settles it, a table whose ``separator`` is the comma uses the point. So does
    one without commas whose ``separator`` is empty, which is for a format that a program writes.
    """
    text = _texts(columns)
    if "," not in text and separator in (",", ""):
        return "."
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    proved = [mark for mark in ",." if mark in text and _PROOF[mark].search(text)]
    if not proved and separator == ",":
        return "."
    return proved[0] if len(proved) == 1 else None


def without_units(cells: np.ndarray, unit: str | None) -> tuple[np.ndarray, np.ndarray, str] | None:
    """Of cells such as ``5.0km``: the numbers' texts, what turns each into one unit, and that unit.

    It is the header's ``unit``, if there is one. Otherwise every number but 0 must carry its own.
    """
    first = _WITH_UNIT.search(_texts([cells]))
    for sizes in KILOMETRES, KILOMETRES_PER_HOUR, SECONDS:
        if not (first and (own := unit_named(first[2], sizes))):
            continue
        stated = unit_named(unit, sizes)
        texts, factors = cells.copy(), np.ones(len(cells))
        for row, cell in enumerate(cells.tolist()):
            found = _WITH_UNIT.fullmatch(str(cell))
            if found and (named := unit_named(found[2], sizes)):
                texts[row], factors[row] = found[1], sizes[named] / sizes[stated or own]
            elif not stated and readings(str(cell)) - {0}:
                return None
        return texts, factors, stated or own
    return None


def is_blank(cell: object) -> bool:
    return not cell.strip() if isinstance(cell, str) else pd.isna(cell) is True


def blank_cells(cells: np.ndarray) -> np.ndarray:
    """The mask of the cells that are missing, or hold only spaces."""
    if cells.dtype.kind in "iuf":
        return np.isnan(cells)
    try:
        return np.fromiter(map(len, map(str.strip, cells.tolist())), int, len(cells)) == 0
    except TypeError:  # not all of them are text
        spaces = [isinstance(cell, str) and not cell.strip() for cell in cells.tolist()]
        return pd.isna(cells) | np.array(spaces, dtype=bool)


def says(cells: np.ndarray, words: Container[str]) -> np.ndarray:
    """The mask of the cells that hold one of these words, in any letter case."""
    if cells.dtype != object:
        return np.zeros(len(cells), dtype=bool)
    found = [isinstance(cell, str) and cell.strip().casefold() in words for cell in cells.tolist()]
    return np.array(found, dtype=bool)


def blanked(cells: np.ndarray, words: Container[str]) -> np.ndarray:
    """The cells with a blank for each of these words, such as ``nan``."""
    return np.where(found, "", cells) if (found := says(cells, words)).any() else cells


def _texts(columns: Iterable[np.ndarray]) -> str:
    """All the cells that are text, one on each line, so that one search covers them."""

    def joined(cells: np.ndarray) -> str:
        try:
            return "\n".join(cells.tolist())
        except TypeError:
            return "\n".join(cell for cell in cells if isinstance(cell, str))

    return "\n".join(joined(cells) for cells in columns if cells.dtype == object)


def _parse_plain(cells: np.ndarray, mark: str | None) -> np.ndarray | None:
    """All the cells at once, if each is text that needs no more than its decimal mark changed."""
    with suppress(TypeError, ValueError):
        text = "\n".join(cells.tolist())
        if "_" in text or (mark != "." and "." in text):  # Python would take 1_000 for a number
            return None
        if mark == "," and text.count("\n") == len(cells) - 1:
            cells = np.array(text.replace(",", ".").split("\n"), dtype=object)
        return cells.astype(np.float64)
    return None


def _parse_cell(cell: Any, mark: str | None) -> float:
    if isinstance(cell, str):
        values = readings(cell, mark or ".,")
        return values.pop() if len(values) == 1 else np.nan
    if isinstance(cell, bool | np.bool_):
        return np.nan
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return np.nan
