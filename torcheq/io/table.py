"""Cells that know their lines.

A :class:`Table` has columns under our own names. Its cells stay raw until a reader asks for a
column as numbers, ids or flags. Each cell that will not do is then reported with its line, and
reading goes on. ``header`` makes a table from the :class:`Sheet` that a format's module gives.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..errors import Message, Option, Part
from .labels import Index, label, loosely, spelled
from .numbers import blank_cells, decimal_mark, is_blank, parse, readings
from .report import listing, quoted, sentence, some_quoted, spans
from .source import Source
from .vocabulary import TEXT, is_total, words_in

Row: TypeAlias = tuple[int, Sequence[Any]]  # a line number and the cells
Cause: TypeAlias = str | Callable[[int], Part]  # what is wrong: with any row, or with this one

HEAD_ROWS = 50  # how many rows down the header may be
FOOT_ROWS = 20  # how many rows of footnotes there may be
BY_CLASS = "demand_by_class.csv"  # in a folder of results

# A number format may have reached the ids, and a spreadsheet rounds long ones as it saves them.
_FORMATTED_ID = re.compile(r"\d+(?:[.,][\d.,]+(?:[eE]\+\d+)?|[eE]\+\d+)")
_ROUNDED_ID = re.compile(r"\d[.,]\d{1,5}E\+(?:09|1\d)")
_PHRASE = re.compile(r"[^\W\d]\W*\s\S")  # a word and something more
# Unread columns of such a name change nothing if they hold 1 or true throughout. Others, if 0.
_IDLE_AT_ONE = re.compile(
    r"factor|weight|multiplier|phf|plf|pc[eu]|open|active|enabled|access|allow"
)
_TRUTHS = {
    **dict.fromkeys(["1", "true", "t", "yes", "y"], True),
    **dict.fromkeys(["0", "false", "f", "no", "n"], False),
}


@dataclass
class Table:
    """Columns of raw cells.

    Attributes:
        columns: the cells, under the names that ``vocabulary`` gives the columns.
        names: what the file calls each column.
        lines: each row's line in the file, or its row in a sheet.
        word: which of the two that is, ``line`` or ``row``.
        unused: the file's other columns, by its names for them.
        separator: what stands between cells, if the file is delimited text.
        known_decimal: the decimal mark, if the numbers were read with it already.
        verbatim: the cells are the user's Python objects, so ids stay as they are.
        shared_lines: a line may have given two rows, as that of a two-way link does.
    """

    source: Source
    columns: dict[str, np.ndarray]
    names: dict[str, str]
    lines: np.ndarray
    word: str = "line"
    unused: dict[str, np.ndarray] = field(default_factory=dict)
    separator: str | None = None
    known_decimal: str | None = None
    verbatim: bool = False
    shared_lines: bool = False

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def take(self, rows: np.ndarray | slice) -> Table:
        """Some of the rows. They keep the decimal mark, which other rows may have settled."""
        columns = {name: cells[rows] for name, cells in self.columns.items()}
        unused = {name: cells[rows] for name, cells in self.unused.items()}
        lines = self.lines[rows]
        return replace(
            self, columns=columns, unused=unused, lines=lines, known_decimal=self.decimal
        )

    def with_column(self, column: str, cells: np.ndarray) -> Table:
        """The table with these cells for a column, which it need not have had."""
        names = self.names if column in self else self.names | {column: column}
        return replace(self, columns=self.columns | {column: cells}, names=names)

    @property
    def as_in_file(self) -> dict[str, np.ndarray]:
        """Every column, read or not, under the file's name for it."""
        return self.unused | {self.names[column]: cells for column, cells in self.columns.items()}

    # Columns as numbers

    @cached_property
    def decimal(self) -> str | None:
        """The decimal mark. None leaves each cell to speak for itself."""
        numeric = [cells for column, cells in self.columns.items() if column not in TEXT]
        is_tntp = self.word == "line" and not self.separator
        mark = self.source.decimal or self.known_decimal
        return mark or decimal_mark(numeric, "" if is_tntp else self.separator)

    def blanks(self, column: str) -> np.ndarray:
        """The mask of the rows without a value, which is all if there is no such column."""
        if column not in self:
            return np.ones(len(self), dtype=bool)
        return blank_cells(self.columns[column])

    def peek(self, column: str) -> np.ndarray:
        """A column as float64, NaN where there is no number. No cell is reported."""
        if column not in self:
            return np.full(len(self), np.nan)
        return parse(self.columns[column], self.decimal)[0]

    def numbers(
        self, column: str, needed: np.ndarray | bool = True, stand_in: float = 1.0
    ) -> np.ndarray:
        """A column as float64. A blank is an error in the ``needed`` rows, and NaN in the others.

        A cell that was reported reads as ``stand_in``, so that later checks pass it.
        """
        cells = self.columns.get(column, np.full(len(self), np.nan))
        name = self.names.get(column, column)
        values, blank = parse(cells, self.decimal)
        missing = blank & needed
        unreadable = np.isnan(values) & ~blank
        nothing = "NaN" if self.verbatim else "blank"
        self.fail(missing, f"{name} is {nothing}. It needs a number.", kind="blank cell")
        self.fail(unreadable, lambda at: self.why_unreadable(name, cells[at]), kind="not a number")
        values[missing | unreadable] = stand_in
        return values

    def amounts(self, column: str, needed: bool = True) -> np.ndarray:
        """A column of trips or vehicles, which are finite and not negative."""
        values = self.numbers(column, needed, stand_in=0.0)
        bad = (values < 0) | np.isinf(values)
        self.refuse(column, bad, "It must be a finite number, 0 or more.")
        return np.where(bad, 0.0, values)

    def why_unreadable(self, subject: str, cell: object) -> Message:
        text = f"{subject} is {quoted(cell)}, which"
        meanings = sorted(readings(str(cell)))
        if len(meanings) > 1:
            either = " or ".join(f"{value:.10g}" for value in meanings)
            marks = (Option("decimal", mark) for mark in ".,")
            return sentence(f"{text} may mean {either}. Say which: ", *marks)
        if meanings and isinstance(cell, str):
            return Message(f"{text} is no number if the decimal mark is {self.decimal!r}.")
        return Message(f"{text} is not a number.")

    # Columns as ids and words

    def ids(self, column: str, needed: bool = True) -> list[Hashable]:
        """Each row's id or word. None where it is blank, or there is no such column."""
        if column not in self:
            return [None] * len(self)
        codes, ids = self.coded(column, needed)
        return [ids[code] for code in codes.tolist()]

    def coded(self, column: str, needed: bool = True) -> tuple[np.ndarray, list[Hashable]]:
        """A code for each row, and the id that each code stands for, which is None for a blank.

        A list of a million trips names a few thousand zones, so each id is worked out only once.
        """
        name = self.names[column]
        try:
            codes, cells = pd.factorize(self.columns[column])
        except TypeError:
            raise self.source.error(f"{name} must hold one id or word in each row.") from None
        ids = [self.as_id(cell) for cell in cells.tolist()]
        ids.append(None)  # the code for a missing value is -1
        if needed:
            blank = np.array([id is None for id in ids])
            self.fail(blank[codes], f"{name} is blank.", kind="blank cell")
            rounded = np.array([bool(_ROUNDED_ID.fullmatch(str(cell))) for cell in [*cells, None]])
            text = "It is a long id that a spreadsheet has rounded. Save the column as text."
            self.refuse(column, rounded[codes], text)
        if self.source.guessed_encoding and (odd := [id for id in ids if not str(id).isascii()]):
            self.source.warn(
                f"is not UTF-8, and was read as Windows-1252. If {quoted(odd[0])} looks wrong, "
                "name the code page, such as ",
                Option("encoding", "cp1251"),
                kind="guessed encoding",
            )
        return codes, ids

    def as_id(self, cell: Hashable) -> Hashable:
        """A cell as an id, without any number format that it was saved in."""
        if self.verbatim and not isinstance(cell, float):
            return cell
        id = spelled(cell)
        if isinstance(id, str) and _FORMATTED_ID.fullmatch(id):
            values = list(readings(id, self.decimal or ".,"))
            if len(values) == 1 and values[0].is_integer() and values[0] < 2**53:
                return int(values[0])
        return id

    def unique_ids(self, column: str) -> list[Hashable]:
        """Each row's id, which no other row may have."""
        ids = self.ids(column)
        codes: dict[Hashable, int] = {None: -1}
        keys = np.array([codes.setdefault(label(id), len(codes)) for id in ids])
        self.fail_repeats(keys, lambda row: f"{self.names[column]} {ids[row]}")
        return ids

    def flags(self, column: str) -> list[bool | None]:
        """A column of true or false. None where it is blank, or there is no such column."""
        words = self.ids(column, needed=False)
        truths = [_TRUTHS.get(str(word).casefold()) for word in words]
        unknown = [word is not None and truths[row] is None for row, word in enumerate(words)]
        self.refuse(column, np.array(unknown), "It must be true or false.")
        return truths

    def positions(
        self, column: str, index: Index, among: Part | None, needed: bool = True
    ) -> np.ndarray:
        """Where each row's id is in ``index``, or -1.

        An unknown id is an error, unless ``among``, which is like "a zone of the network", is None.
        """
        codes, ids = self.coded(column, needed)
        found = index.find(ids)
        unknown = (found < 0) & np.array([id is not None for id in ids])
        if among is not None and unknown.any():
            # One error for each unknown id, however many rows name it.
            first = unknown[codes] & ~pd.Index(codes).duplicated()

            def cause(row: int) -> Message:
                id = ids[codes[row]]
                shown = quoted(id) if isinstance(id, str) else id
                return Message(f"{self.names[column]} {shown} is not ", among, ".")

            self.fail(first, cause, kind="unknown id")
        return found[codes]

    # Telling of columns and rows

    def require(self, *columns: str) -> None:
        if missing := [column for column in columns if column not in self]:
            text = f"{self.lacks(' or '.join(missing))} Say which is which, as in "
            advice = self.source.column_option(missing[0])
            raise self.source.error(text, advice, kind="missing column")

    def lacks(self, what: str) -> str:
        """The words that the table has no such column, with those that it has."""
        present = some_quoted([*self.names.values(), *self.unused])
        return f"has no column {what}. Its columns are {present}."

    def note_columns(self, may_matter: Callable[[str], object] = lambda words: False) -> None:
        """Record which columns were read, and refuse the unread ones that may change the answer.

        ``may_matter`` tells those by the words in their names, such as ``am peak toll``.
        """
        unread = [name for name, cells in self.unused.items() if not blank_cells(cells).all()]
        reading = self.source.report.readings[self.source.path]
        reading.columns |= self.names
        reading.unread += [name for name in unread if name not in reading.unread]
        weighty = [name for name in unread if may_matter(words_in(name))]
        if weighty := [name for name in weighty if not self._is_idle(name)]:
            self.source.fail(
                f"the column {some_quoted(weighty)} was not read, but by its name may change the "
                "answer. Say what it stands for with ",
                Option("columns"),
                ", or do without it: ",
                Option("ignore", weighty),
                kind="unread column",
            )

    def _is_idle(self, name: str) -> bool:
        """Whether an unread column is waived, has no effect, or repeats one that was read."""
        cells = self.unused[name]
        truths = {_TRUTHS.get(str(loosely(cell))) for cell in cells[~blank_cells(cells)].tolist()}
        if self.source.ignores(name) or truths == {bool(_IDLE_AT_ONE.search(words_in(name)))}:
            return True
        values, _ = parse(cells, self.decimal)
        numeric = (column for column in self.columns if column not in TEXT)
        return len(truths - {None}) < 2 and any((values == self.peek(x)).all() for x in numeric)

    def places(self, rows: np.ndarray) -> str:
        """Where these rows are, such as ``lines 3, 7-12``."""
        lines = np.unique(self.lines[rows]).tolist()
        plural = "s" if len(lines) > 1 else ""
        return f"{self.word}{plural} {spans(lines)}"

    def refuse(self, column: str, bad: np.ndarray, *why: Part) -> None:
        """Report the cells of a column in the mask ``bad``, each with what it holds."""

        def cause(row: int) -> Message:
            cell = self.columns[column][row]
            (value,), (blank,) = parse(np.array([cell], dtype=object), self.decimal)
            shown = quoted(cell) if np.isnan(value) else f"{value:g}"
            return sentence(f"{self.names[column]} is {'blank' if blank else shown}. ", *why)

        self.fail(bad, cause)

    def fail(self, bad: np.ndarray, cause: Cause, *, kind: str = "bad cell") -> None:
        """Report an error for each line that has a row in the mask ``bad``."""
        rows = np.flatnonzero(bad)
        if not len(rows):
            return
        if self.shared_lines:
            rows = rows[np.unique(self.lines[rows], return_index=True)[1]]

        def message(row: int) -> Message:
            place = f"{self.source.path}, {self.word} {self.lines[row]}"
            return Message(cause if isinstance(cause, str) else cause(row), kind=kind, place=place)

        self.source.report.fail_alike(map(message, rows.tolist()), len(rows), self.places(rows))

    def fail_each(self, faults: Iterable[tuple[int, Part]], kind: str = "bad cell") -> None:
        """Report rows, each with its cause. A cause may have a kind of its own."""
        groups: dict[str, dict[int, Part]] = defaultdict(dict)
        for row, cause in faults:
            groups[getattr(cause, "kind", "") or kind][row] = cause
        for name, causes in groups.items():
            self.fail(np.isin(np.arange(len(self)), list(causes)), causes.__getitem__, kind=name)

    def fail_repeats(self, keys: np.ndarray, name: Callable[[int], str]) -> None:
        """Report each row whose key an earlier row has. A key of -1 stands for none."""
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        earliest = first[group]
        self.fail(
            (earliest != np.arange(len(self))) & (keys >= 0),
            lambda row: f"{name(row)} is also on {self.word} {self.lines[earliest[row]]}.",
            kind="repeated row",
        )


def fail_on_lines(source: Source, faults: Collection[tuple[int, str]]) -> None:
    """Report lines that never became rows of a table, each with its cause."""
    table = Table(source, {}, {}, np.array([line for line, _ in faults]))
    table.fail_each(enumerate(cause for _, cause in faults), kind="misshapen row")


# The rows of each user class, in a table that has a column for it


def class_rows(table: Table) -> dict[str, np.ndarray]:
    """A mask of the rows under each name in the class column. Blank ones are under ``""``."""
    if "class" not in table:
        return {}
    codes, ids = table.coded("class", needed=False)
    # People vary how they write a name. Where we do, there are two classes.
    meaning = str if table.source.path.name == BY_CLASS else meaning_of
    spellings: dict[object, str] = {}
    names = ["" if id is None else spellings.setdefault(meaning(id), str(id)) for id in ids]
    rows = {name: (np.array(names) == name)[codes] for name in dict.fromkeys(names)}
    return {name: mask for name, mask in rows.items() if mask.any()}


def of_class(table: Table, user_class: str | None) -> Table:
    """The rows of one class, or with ``"all"``, those of all traffic. Several need a choice."""
    rows = class_rows(table)
    is_all = user_class is None or is_total(user_class)
    if is_all and len(rows) < 2:
        return table
    if not any(rows):
        raise table.source.error("has no column class, and so no use for ", Option("user_class"))
    column = table.names["class"]
    holds = f"its column {quoted(column)} holds {listing(rows)}"
    name = next(filter(is_total, rows), None) if is_all else spelling_of(str(user_class), rows)
    if user_class is None:
        advice = Message(f"{holds}. Name a class with ", Option("user_class"), ", or add them up")
        table.source.doubt(advice, waiver=column, kind="unknown class")
    elif not name and not is_all:
        raise table.source.error(f"has no rows of the class {quoted(user_class)}: {holds}.")
    elif "" in rows and not is_all:
        text = f"no class is named on {table.places(rows[''])}. Name one, or leave those rows out"
        table.source.doubt(text, waiver="blank-class")
    return table.take(rows[name]) if name else table


def spelling_of(user_class: str, names: Collection[str]) -> str | None:
    """The one of ``names`` that means this class."""
    names = list(names)
    (place,) = Index(names).find([user_class])
    if place >= 0:
        return names[place]
    alike = [name for name in names if meaning_of(name) == meaning_of(user_class)]
    return alike[0] if len(alike) == 1 else None


def meaning_of(name: object) -> Hashable:
    """What two spellings of a class or a screenline share, such as ``HGV.`` and ``hgv``."""
    return loosely(unicodedata.normalize("NFKC", str(name)).removesuffix("."))


# Raw cells, before a header has been found among them


@dataclass
class Grid:
    """The columns below a header, under the file's own names. ``decimal`` is set if it is known."""

    source: Source
    header: list[str]
    columns: list[np.ndarray]
    lines: np.ndarray
    separator: str | None = None
    decimal: str | None = None

    @classmethod
    def of_rows(cls, source: Source, header: Sequence[str], rows: list[Row]) -> Grid:
        """Rows of any length, each cut or padded to that of the header."""
        source.require_size(8 * len(rows) * len(header), "its cells")
        grid = np.full((len(rows), len(header)), "", dtype=object)
        for target, (_, cells) in zip(grid, rows, strict=True):
            target[: len(cells)] = cells[: len(header)]
        lines = np.array([line for line, _ in rows], dtype=np.int64)
        return cls(source, list(header), list(grid.T), lines)

    @classmethod
    def of_frame(cls, source: Source, frame: pd.DataFrame, first_row: int = 1) -> Grid:
        def cells(column: pd.Series) -> np.ndarray:
            if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
                return column.to_numpy()
            return column.astype(object).to_numpy(na_value=None)

        header = [str(name).strip() for name in frame.columns]
        columns = [cells(column) for _, column in frame.items()]
        return cls(source, header, columns, first_row + np.arange(len(frame)))

    def take(self, rows: np.ndarray | slice) -> Grid:
        columns = [cells[rows] for cells in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows])

    def table(self, places: Mapping[str, int]) -> Table:
        """The table that has the columns at these places under our names."""
        others = [at for at, name in enumerate(self.header) if name and at not in places.values()]
        return Table(
            self.source,
            {column: self.columns[place] for column, place in places.items()},
            {column: self.header[place] for column, place in places.items()},
            self.lines,
            word="line" if self.separator else "row",
            unused={self.header[place]: self.columns[place] for place in others},
            separator=self.separator,
            known_decimal=self.decimal,
        )


@dataclass
class Sheet:
    """A grid of cells: a worksheet, or a text file as one separator would split it.

    Attributes:
        head: the first rows, among which the header is.
        body: given the header's row, everything below it. If it is also told which columns hold
            ids, it may give all the others as numbers, which is faster.
    """

    head: list[Row]
    body: Callable[[Row, Collection[int]], Grid]
    name: str | None = None

    def is_called(self, name: object) -> bool:
        return self.name is not None and self.name.casefold() == str(name).casefold()

    @cached_property
    def regularity(self) -> int:
        """The most separators that rows of one width have. It is highest for the right one."""
        counts = Counter(len(cells) for _, cells in self.head)
        return max(((width - 1) * rows for width, rows in counts.items()), default=0)


def count_footnotes(rows: Sequence[Row]) -> int:
    """How many of the last rows are a phrase each, set off from the table by an empty line."""
    upwards = reversed(list(pairwise(rows[-FOOT_ROWS:])))
    for count, ((line_above, _), (line, cells)) in enumerate(upwards, start=1):
        filled = [cell for cell in cells if not is_blank(cell)]
        if len(filled) != 1 or not _PHRASE.search(str(filled[0])):
            break
        if line > line_above + 1:
            return count
    return 0
