"""The text format of the Transportation Networks for Research collection."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from urllib.parse import unquote

import numpy as np

from ...errors import InputError, some
from ...network import FACTORS
from ..report import quoted
from ..source import Source
from .columns import FLOWS, LINKS, NODES, Layout
from .numbers import readings
from .table import Table

_LINK_ORDER = ["from_node", "to_node", "capacity", "length", "free_flow_time", "alpha", "beta"]
_LINK_ORDER += ["free_speed", "toll", "link_type"]
_BODY = re.compile(
    r"^[^\S\n]*+[^\s<~]|\Z", re.MULTILINE
)  # the first line that is no tag or comment
_TAG = re.compile(r"^[^\S\n]*<([^<>\n]*)>(.*)", re.MULTILINE)
_KNOWN_TAGS = re.compile(
    r"NUMBER OF (ZONES|NODES|LINKS)|FIRST THRU NODE|TOTAL OD FLOW|(TOLL|DISTANCE) FACTOR"
    r"|DEMAND MULTIPLIER|ORIGINAL HEADER|END OF METADATA"
)
_ORIGIN = re.compile("Origin|ORIGIN|origin")
# In a header without tabs, the usual names of several words, and any unit, make one name.
_NAME = re.compile(
    r"(?:free.flow \w+|(?:ff|free|critical) speed|speed limit|link type|\w+ node\b|[^\s(]+)"
    r"(?: *\([^()]*\))?",
    re.IGNORECASE,
)


class Tntp:
    """A TNTP file: its tags, and the body below them."""

    def __init__(self, source: Source) -> None:
        self.source = source
        text = source.text
        end = re.search(r"<END OF METADATA>.*\n?", text[:100_000], re.IGNORECASE)
        body = _BODY.search(text, end.end() if end else 0)
        assert body is not None
        self.head, self.body = text[: body.start()], text[body.start() :]
        self.first_line = self.head.count("\n") + 1
        self.tags = {" ".join(tag[1].upper().split()): tag for tag in _TAG.finditer(self.head)}

    @property
    def holds_trips(self) -> bool:
        return bool(_ORIGIN.match(self.body.lstrip())) or "TOTAL OD FLOW" in self.tags

    def note_unused(self) -> None:
        if tags := [f"<{tag[:40]}>" for tag in self.tags if not _KNOWN_TAGS.fullmatch(tag)]:
            self.source.note(f"tags not used: {some(tags, most=30)}.")

    def number(self, tag: str) -> float | None:
        if tag not in self.tags:
            return None
        values = readings(self._value(tag), self.source.decimal or ".")
        if not values or not np.isfinite(value := values.pop()):
            raise self.error(tag, "which is not a finite number.")
        return value

    def count(self, tag: str) -> int | None:
        value = self.number(tag)
        if value is not None and (value < 0 or not value.is_integer()):
            raise self.error(tag, "which is not a whole number, 0 or more.")
        return None if value is None else int(value)

    def multiplier(self) -> float | None:
        if (value := self.number("DEMAND MULTIPLIER")) is not None and value <= 0:
            raise self.error("DEMAND MULTIPLIER", "but it must be above 0.")
        return value

    def factors(self) -> dict[str, float]:
        """The cost factors that the file states, by the names that a network has for them."""
        stated = {name: self.number(name.upper().replace("_", " ")) for name in FACTORS}
        return {name: value for name, value in stated.items() if value is not None}

    def error(self, tag: str, cause: str) -> InputError:
        message = f"<{tag}> is {quoted(self._value(tag))}, {cause}"
        return self.source.error(message, line=self._line_of(tag))

    def _line_of(self, tag: str) -> int:
        return self.head.count("\n", 0, self.tags[tag].end()) + 1

    def _value(self, tag: str) -> str:
        return next(iter(re.sub("~.*|;", " ", self.tags[tag][2]).split()), "")

    def links(self) -> Table:
        if self.holds_trips:
            raise self.source.error("holds trips, not a network. Check the order of the arguments.")
        table = self._rows(LINKS, _LINK_ORDER, least=5)
        self.note_unused()
        declared = self.count("NUMBER OF LINKS")
        found = len(self._lines())
        if declared is not None and declared > found:
            self.source.fail(
                f"declares {declared:,} links but has only {found:,}. The file is truncated, or "
                "<NUMBER OF LINKS> is wrong.",
                line=self._line_of("NUMBER OF LINKS"),
            )
        elif declared is not None and declared < found:
            self.source.warn(f"declares {declared:,} links but has {found:,}. All were read.")
        return table

    def nodes(self) -> Table:
        return self._rows(NODES, ["node", "x", "y"], least=3)

    def flows(self) -> Table:
        if self.holds_trips or "capacity" in LINKS.match(self._header()):
            raise self.source.error("does not hold flows. Check the order of the arguments.")
        table = self._rows(FLOWS, ["from_node", "to_node", "flow"], least=3)
        for end in table.columns.keys() & LINKS.keys:  # we write awkward ids as in a URL
            table.columns[end][:] = list(map(unquote, table.columns[end]))
        return table

    def _lines(self) -> list[tuple[int, str]]:
        """The lines of data, without comments, punctuation, or a header that is not a comment."""
        lines = enumerate(re.sub("~.*|[;:]", " ", self.body).split("\n"), self.first_line)
        filled = [(number, line) for number, line in lines if line.strip()]
        return filled[1:] if filled and not re.search(r"\d", filled[0][1]) else filled

    def _header(self) -> list[str]:
        """The column names: on the body's first line, or in the last comment that has them."""
        first = self.body.partition("\n")[0]
        comments = re.findall("~(.*)", self.head)[::-1]
        for line in comments if re.search(r"\d", first) else [first]:
            names = line.split("\t") if "\t" in line.strip() else _NAME.findall(line[:2000])
            names = [name for name in (name.strip(" ;.") for name in names) if name]
            if len(LINKS.match(names)) > 1 or len(NODES.match(names)) > 1:
                return names
        return []

    def _rows(self, layout: Layout, order: Sequence[str], least: int) -> Table:
        lines = self._lines()
        if not lines:
            raise self.source.error(f"has no {layout.what}. It may be truncated.")
        rows = [line.split() for _, line in lines]
        counts = Counter(map(len, rows))
        width = max(counts, key=lambda width: (counts[width], width))
        if width < least:
            raise self.source.error(
                f"has {width} values, where {layout.what} need {', '.join(order[:least])}.",
                line=lines[0][0],
            )
        for place, (_, line) in enumerate(lines):
            if len(rows[place]) < width and len(cells := line.strip().split("\t")) == width:
                rows[place] = cells  # only the tabs show which cell is blank
        sizes = np.array(list(map(len, rows)))
        numbers = np.array([number for number, _ in lines])
        misfits = np.flatnonzero(sizes != width)
        self.fail(
            numbers[misfits].tolist(),
            lambda n: (
                f"has {sizes[misfits[n]]} values where other lines have {width}. "
                "The line is truncated or damaged."
            ),
        )
        grid = np.array([row for row in rows if len(row) == width], dtype=object)
        places = self._places(layout, order, width)
        header = self._header()
        return Table(
            self.source,
            {column: grid[:, place] for column, place in places.items()},
            {column: column for column in places},
            numbers[sizes == width],
            unused=[name for place, name in enumerate(header) if place not in places.values()],
        )

    def _places(self, layout: Layout, order: Sequence[str], width: int) -> dict[str, int]:
        """Each column's place: the standard one, unless a header with every name says otherwise."""
        header = self._header()
        standard = dict(zip(order, range(width), strict=False))
        if re.search(r"critical[ _]speed", self.head, re.IGNORECASE):
            standard = {column: place for column, place in standard.items() if place < 8}
        named = {column: places[0] for column, places in layout.match(header).items()}
        if len(header) != width:
            usual = [named[column] for column in standard if column in named]
            if usual != sorted(usual):
                raise self.source.error(
                    f"has {width} values on each line, but its header names {len(header)}, and not "
                    f"in the usual order ({', '.join(order)}). Name every column."
                )
            return standard
        # A place past the speed holds a toll or a type only if the header says so.
        rest = {
            c: place for c, place in standard.items() if place < 8 and place not in named.values()
        }
        return rest | named

    def fail(self, lines: Sequence[int], cause: Callable[[int], str]) -> None:
        """Report an error on each of these lines."""
        Table(self.source, {}, {}, np.array(lines)).fail(np.ones(len(lines), dtype=bool), cause)
