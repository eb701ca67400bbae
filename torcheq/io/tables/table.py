"""Cells under known column names, from any format. Faults are reported with their lines."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ...errors import Message, some
from ..labels import Index, label, spelled
from ..report import quoted, spans
from ..source import Source
from . import numbers
from .columns import TEXT, bare

# A number format may have reached the ids, and a spreadsheet rounds long ones as it saves them.
_FORMATTED = re.compile(r"\d+(?:[.,][\d.,]+(?:[eE]\+\d+)?|[eE]\+\d+)")
_ROUNDED = re.compile(r"\d[.,]\d{1,5}E\+(?:09|1\d)")
_TRUTH = dict.fromkeys(["1", "true", "t", "yes", "y"], True)
_TRUTH |= dict.fromkeys(["0", "false", "f", "no", "n"], False)


@dataclass
class Table:
    """Columns of raw cells. Reading one as numbers or ids reports each cell that will not do.

    Attributes:
        columns: the cells, under the names that ``columns.py`` uses.
        names: what the file calls each column.
        lines: each row's line in the file, or row in a sheet, which ``word`` says.
        unused: the file's other columns.
        separator: between cells, if the file is text.
        known_decimal: the decimal mark, if the numbers were read with it already.
        verbatim: the cells are Python objects, so ids stay as they are, and NaN is no blank.
        shared_lines: a line may have given two rows, as that of a two-way link does.
    """

    source: Source
    columns: dict[str, np.ndarray]
    names: dict[str, str]
    lines: np.ndarray
    word: str = "line"
    unused: list[str] = field(default_factory=list)
    separator: str | None = None
    known_decimal: str | None = None
    verbatim: bool = False
    shared_lines: bool = False

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def take(self, rows: np.ndarray | slice) -> Table:
        columns = {name: cells[rows] for name, cells in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[rows], known_decimal=self.decimal)

    def require(self, *columns: str) -> None:
        if missing := [column for column in columns if column not in self]:
            raise self.source.error(self.lacks(" or ".join(missing)))

    def lacks(self, what: str) -> str:
        present = [quoted(name) for name in (*self.names.values(), *self.unused)]
        return f"has no column {what}. Its columns are {some(present, most=30)}."

    def note_unused(self) -> None:
        """Say which columns were read, and as what, and which were not."""
        read = [
            name if bare(name) == bare(column) else f"{name} (as {column})"
            for column, name in self.names.items()
        ]
        self.source.note(f"columns read: {some(read, most=30)}.")
        if self.unused:
            self.source.note(f"columns not used: {some(self.unused, most=30)}.")

    def places(self, rows: np.ndarray) -> str:
        """Where these rows are, such as ``lines 3, 7-12``."""
        lines = np.unique(self.lines[rows]).tolist()
        return f"{self.word}{'s' * (len(lines) > 1)} {spans(lines)}"

    def fail(self, bad: np.ndarray, cause: Callable[[int], str]) -> None:
        """Report an error for each line with a row in the mask ``bad``."""
        if len(rows := np.flatnonzero(bad)):
            if self.shared_lines:
                rows = rows[np.unique(self.lines[rows], return_index=True)[1]]
            messages = (
                Message(cause(r), place=f"{self.source.path}, {self.word} {self.lines[r]}")
                for r in rows.tolist()
            )
            self.source.report.fail_alike(messages, len(rows), self.places(rows))

    @cached_property
    def decimal(self) -> str | None:
        """The decimal mark. None leaves each cell to speak for itself."""
        cells = [cells for column, cells in self.columns.items() if column not in TEXT]
        stated = self.source.decimal or self.known_decimal
        mark = stated or numbers.decimal_mark(cells, self.separator)
        if mark or self.separator == ";" or not (cell := numbers.doubtful_point(cells)):
            return mark
        if self.separator or self.word == "row":  # TNTP has no marks for thousands
            self.source.warn(
                f'{cell} was read with a decimal point. If that marks thousands, say decimal=",".'
            )
        return "."

    def numbers(
        self, column: str, needed: np.ndarray | bool = True, stand_in: float = 1.0
    ) -> np.ndarray:
        """A column as float64. A blank is an error in the ``needed`` rows, and NaN in the others.

        A cell that was reported reads as ``stand_in``, so that later checks pass it.
        """
        cells = self.columns.get(column, np.full(len(self), np.nan))
        values, blank = numbers.parse(cells, self.decimal)
        name = self.names.get(column, column)
        missing = blank & (needed | (self.verbatim and column in self))
        unreadable = np.isnan(values) & ~blank
        nothing = "NaN" if self.verbatim else "blank"
        self.fail(missing, lambda _: f"{name} is {nothing}. It needs a number.")
        self.fail(unreadable, lambda row: f"{name} is {self.why_unreadable(cells[row])}")
        values[missing | unreadable] = stand_in
        return values

    def why_unreadable(self, cell: object) -> str:
        meanings = sorted(numbers.readings(str(cell)))
        if len(meanings) > 1:
            either = " or ".join(f"{value:.10g}" for value in meanings)
            return (
                f'{quoted(cell)}, which may mean {either}. Say which: decimal="." or decimal=",".'
            )
        if meanings and isinstance(cell, str):
            return f"{quoted(cell)}, which is no number if the decimal mark is {self.decimal!r}."
        return f"{quoted(cell)}, which is not a number."

    def amounts(self, column: str, needed: bool = True) -> np.ndarray:
        """A column of trips or vehicles, which are finite and not negative."""
        values = self.numbers(column, needed, stand_in=0.0)
        bad = (values < 0) | np.isinf(values)
        name = self.names[column]
        self.fail(bad, lambda r: f"{name} is {values[r]:g}. It must be a finite number, 0 or more.")
        return np.where(bad, 0.0, values)

    def coded(self, column: str, needed: bool = True) -> tuple[np.ndarray, list[Hashable]]:
        """A column of ids or words: a code for each row, and what each code means (None: blank)."""
        name = self.names[column]
        try:
            codes, cells = pd.factorize(self.columns[column])
        except TypeError:
            raise self.source.error(f"{name} must hold one id or word in each row.") from None
        ids = [self.as_id(cell) for cell in cells.tolist()]
        ids.append(None)  # the code for a missing value is -1
        if needed:
            blank = np.array([id is None for id in ids])
            self.fail(blank[codes], lambda _: f"{name} is blank.")
            rounded = np.array([bool(_ROUNDED.fullmatch(str(cell))) for cell in [*cells, None]])
            self.fail(
                rounded[codes],
                lambda row: (
                    f"{name} is {cells[codes[row]]}, a long id that a spreadsheet has rounded. "
                    "Format the column as text and save it again."
                ),
            )
        if self.source.guessed_encoding and (odd := [i for i in ids if not str(i).isascii()]):
            self.source.warn(
                f"is not UTF-8, and was read as Windows-1252. If {quoted(odd[0])} looks wrong, "
                'name the code page, such as encoding="cp1251".'
            )
        return codes, ids

    def as_id(self, cell: Hashable) -> Hashable:
        """A cell as an id, without any number format that it was saved in."""
        if self.verbatim and not isinstance(cell, float):
            return cell
        id = spelled(cell)
        if isinstance(id, str) and _FORMATTED.fullmatch(id):
            values = numbers.readings(id, self.decimal or ".,")
            if len(values) == 1 and (value := values.pop()).is_integer() and value < 2**53:
                return int(value)
        return id

    def ids(self, column: str, needed: bool = True) -> list[Hashable]:
        """Each row's id or word. None where it is blank, or there is no such column."""
        if column not in self:
            return [None] * len(self)
        codes, ids = self.coded(column, needed)
        return [ids[code] for code in codes.tolist()]

    def flags(self, column: str) -> list[bool | None]:
        """A column of true or false. None where it is blank, or there is no such column."""
        words = self.ids(column, needed=False)
        truths = [_TRUTH.get(str(word).casefold()) for word in words]
        bad = np.array([w is not None and t is None for w, t in zip(words, truths, strict=True)])
        name = self.names.get(column)
        self.fail(bad, lambda row: f"{name} is {quoted(words[row])}. It must be true or false.")
        return truths

    def unique_ids(self, column: str) -> list[Hashable]:
        ids = self.ids(column)
        codes: dict[Hashable, int] = {None: -1}
        keys = np.array([codes.setdefault(label(id), len(codes)) for id in ids])
        self.fail_repeats(keys, lambda row: f"{self.names[column]} {ids[row]}")
        return ids

    def fail_repeats(self, keys: np.ndarray, name: Callable[[int], str]) -> None:
        """Report each row whose key an earlier row has. A key of -1 stands for none."""
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        self.fail(
            (first[group] != np.arange(len(self))) & (keys >= 0),
            lambda row: f"{name(row)} is also on {self.word} {self.lines[first[group[row]]]}.",
        )

    def positions(
        self, column: str, index: Index, among: str | None, needed: bool = True
    ) -> np.ndarray:
        """Where each row's id is in ``index``, or -1.

        An unknown id is an error, unless ``among``, which is like "a zone of the network", is None.
        """
        codes, ids = self.coded(column, needed)
        found = index.find(ids)
        if among is None:
            return found[codes]
        unknown = (found < 0) & np.array([id is not None for id in ids])
        # One error for each unknown id, however many rows name it.
        rows = np.flatnonzero(unknown[codes])
        first = np.zeros(len(self), dtype=bool)
        first[rows[np.unique(codes[rows], return_index=True)[1]]] = True
        name = self.names[column]
        self.fail(first, lambda row: f"{name} {_shown(ids[codes[row]])} is not {among}.")
        return found[codes]


def _shown(id: Hashable) -> str:
    return quoted(id) if isinstance(id, str) else str(id)
