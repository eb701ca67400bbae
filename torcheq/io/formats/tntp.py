"""TNTP, the text format of the Transportation Networks for Research collection.

A file has tags, comments that start with ``~``, and a body. The body of a file of links, nodes or
flows has a row on each line. That of a file of trips lists them under each origin:

    <NUMBER OF LINKS> 76                        <TOTAL OD FLOW> 360600.0
    <END OF METADATA>                           <END OF METADATA>
    ~ init_node term_node capacity ... ;        Origin 1
      1         2         25900.2  ... ;            2 : 100.0;    3 : 100.0;

The declared counts and totals serve to tell a truncated file.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from decimal import Decimal
from functools import cached_property
from itertools import repeat
from urllib.parse import unquote

import numpy as np

from ...errors import InputError, Option, some
from ...network import FACTORS, Network
from ..labels import label
from ..numbers import readings
from ..report import quoted
from ..source import DAMAGED, Source
from ..table import Table, fail_on_lines
from ..vocabulary import BASIC_LINKS, ENDS, NODES, TRIPS, Layout

_LINK_COLUMNS = (
    *("from_node", "to_node", "capacity", "length", "free_flow_time"),
    *("alpha", "beta", "free_speed", "toll", "link_type"),
)
_AGREED_COLUMNS = 8  # past the speed, some networks have other columns than the toll and the type

_BODY_START = re.compile(r"^[^\S\n]*+[^\s<~]|\Z", re.MULTILINE)  # a line that is no tag or comment
_TAG = re.compile(r"^[^\S\n]*<([^<>\n]*)>(.*)", re.MULTILINE)
_KNOWN_TAGS = re.compile(
    r"NUMBER OF (ZONES|NODES|LINKS)|FIRST THRU NODE|TOTAL OD FLOW|(TOLL|DISTANCE) FACTOR"
    r"|DEMAND MULTIPLIER|ORIGINAL HEADER|END OF METADATA"
)
# In a header without tabs, the usual names of several words, and any unit, make one name.
_COLUMN_NAME = re.compile(
    r"(?:free.flow \w+|(?:ff|free|critical) speed|speed limit|link type|\w+ node\b|[^\s(]+)"
    r"(?: *\([^()]*\))?",
    re.IGNORECASE,
)
_ROW_OF_NUMBERS = re.compile(r"\s*+\d++[ \t]++[-+.\d]")

# The text after the word Origin. No group may be possessive: Python 3.11.2 matches those wrongly.
_ZONE = rb"\d{1,15}+(?:\.0*+)?"
_TRIPS = rb"[+-]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?+\d++)?"
_SOUND_BLOCK = re.compile(rb"\s*+%s(?:[\s;]++%s\s*+:\s*+%s)*[\s;]*+" % (_ZONE, _ZONE, _TRIPS))
_ORIGIN_NUMBER = re.compile(rb"\s*+%s(?![^\s;])" % _ZONE)
_ENTRY_OR_FAULT = re.compile(rb"%s\s*+:\s*+%s(?![^\s;])|([^\s;][^;\n]*+)" % (_ZONE, _TRIPS))
_LONGEST_BLOCK = 10**6  # bytes to match at once, which takes memory for each entry
_PUNCTUATION_TO_SPACES = bytes.maketrans(b":;", b"  ")


def holds_tntp_nodes(source: Source) -> bool:
    """Some files of nodes have neither tags nor a header, only three numbers on each line."""
    if source.format == "csv":
        return _ROW_OF_NUMBERS.match(source.text) is not None
    return source.format == "tntp"


class Tntp:
    """A TNTP file: its ``tags``, the ``head`` that holds them, and the ``body`` below."""

    def __init__(self, source: Source) -> None:
        self.source = source
        text = source.text
        end_of_tags = re.search(r"<END OF METADATA>.*\n?", text[:100_000], re.IGNORECASE)
        body = _BODY_START.search(text, end_of_tags.end() if end_of_tags else 0)
        assert body is not None  # it matches the end of the text, if nothing before
        self.head = text[: body.start()]
        self.body = text[body.start() :]
        self.first_line = self.head.count("\n") + 1
        self.tags = {" ".join(tag[1].upper().split()): tag for tag in _TAG.finditer(self.head)}
        if tags := [f"<{tag[:40]}>" for tag in self.tags if not _KNOWN_TAGS.fullmatch(tag)]:
            source.note(f"tags not used: {some(tags, most=30)}.")

    @property
    def holds_trips(self) -> bool:
        has_origins = self.body.lstrip().startswith(("Origin", "ORIGIN", "origin"))
        return has_origins or "TOTAL OD FLOW" in self.tags

    # Tags

    def number(self, tag: str) -> float | None:
        if tag not in self.tags:
            return None
        value = next(iter(readings(self._value(tag), self.source.decimal or ".")), np.nan)
        if not np.isfinite(value):
            raise self._tag_error(tag, "which is not a finite number.")
        return value

    def count(self, tag: str) -> int | None:
        value = self.number(tag)
        if value is not None and (value < 0 or not value.is_integer()):
            raise self._tag_error(tag, "which is not a whole number, 0 or more.")
        return None if value is None else int(value)

    def multiplier(self) -> float | None:
        value = self.number("DEMAND MULTIPLIER")
        if value is not None and value <= 0:
            raise self._tag_error("DEMAND MULTIPLIER", "but it must be above 0.")
        return value

    def factors(self) -> dict[str, float]:
        """The cost factors that the file states, by the names that a network has for them."""
        stated = {name: self.number(name.upper().replace("_", " ")) for name in FACTORS}
        return {name: value for name, value in stated.items() if value is not None}

    def _value(self, tag: str) -> str:
        return "".join(re.sub("~.*|;", " ", self.tags[tag][2]).split()[:1])

    def _line_of(self, tag: str) -> int:
        return self.head.count("\n", 0, self.tags[tag].end()) + 1

    def _tag_error(self, tag: str, cause: str) -> InputError:
        text = f"<{tag}> is {quoted(self._value(tag))}, {cause}"
        return self.source.error(text, kind="bad tag", line=self._line_of(tag))

    # Links, nodes and flows

    def links(self) -> Table:
        if self.holds_trips:
            raise self.source.misplaced("trips, not a network")
        table = self._table(BASIC_LINKS, _LINK_COLUMNS, least=5)
        declared = self.count("NUMBER OF LINKS")
        found = len(self._data_lines)
        if declared is not None and declared > found:
            self.source.fail(
                f"declares {declared:,} links but has only {found:,}. The file is truncated, or "
                "<NUMBER OF LINKS> is wrong.",
                kind=DAMAGED,
                line=self._line_of("NUMBER OF LINKS"),
            )
        elif declared is not None and declared < found:
            text = f"declares {declared:,} links but has {found:,}. All were read."
            self.source.warn(text, kind="wrong declared count")
        for end in ENDS:
            named = [isinstance(label(id), str) for id in table.ids(end, needed=False)]
            table.refuse(end, np.array(named), "A node's id must be a whole number.")
        return table

    def nodes(self) -> Table:
        return self._table(NODES, ("node", "x", "y"), least=3)

    def flows(self, layout: Layout) -> Table:
        """The flows, as a table of flows or of counts."""
        if self.holds_trips or "capacity" in BASIC_LINKS.match(self._header):
            raise self.source.misplaced("no flows")
        table = self._table(layout, (*ENDS, layout.telling[0]), least=3)
        for end in table.columns.keys() & ENDS:  # we write awkward ids as in a URL
            table.columns[end][:] = list(map(unquote, table.columns[end]))
        return table

    def nodes_and_zones(self, linked: Sequence[Hashable]) -> tuple[list[Hashable], list[int]]:
        """The ids of all nodes, given those that links name, and of the zones if tags tell them."""
        used = [label(id) for id in linked]
        numbers = {id for id in used if isinstance(id, int)}
        count = self.count("NUMBER OF ZONES") or 0
        if count > len(used):
            self.source.require_zones(count, ", which it declares,")
        zones = list(range(1, count + 1))
        if numbers.isdisjoint(zones):  # numbering does not start at 1, so only "all" is clear
            zones = sorted(numbers) if count == len(numbers) else []
        if unlinked := [zone for zone in zones if zone not in numbers]:
            text = f"declares {count:,} zones, but no link touches zone {some(unlinked)}."
            self.source.warn(text, kind="unconnected zone")
        # Nodes without links are kept, so that node n has index n − 1, unless they would be most.
        declared = self.count("NUMBER OF NODES")
        if declared is not None and max(numbers, default=0) <= declared <= 2 * len(used):
            numbers.update(range(1, declared + 1))
        elif declared is not None and declared != len(used):
            self.source.note(f"declares {declared:,} nodes, but its links use {len(used):,}.")
        return [*sorted(numbers.union(zones)), *(id for id in used if id not in numbers)], zones

    def node_files(self) -> list[Source]:
        """Files such as NAME_node.tntp beside this one, if it is NAME_net.tntp."""
        name = self.source.path.name.lower().removesuffix(".gz")
        names = {re.sub(r"_net(work)?(?=[._])", word, name) for word in ("_node", "_nodes")}
        return list(filter(None, map(self.source.beside, sorted(names - {name}))))

    @cached_property
    def _data_lines(self) -> list[tuple[int, str]]:
        """The numbered lines, without comments, punctuation, or a header that is no comment."""
        lines = enumerate(re.sub("~.*|[;:]", " ", self.body).split("\n"), self.first_line)
        filled = [(number, line) for number, line in lines if line.strip()]
        has_header = filled and not re.search(r"\d", filled[0][1])
        return filled[1:] if has_header else filled

    @cached_property
    def _header(self) -> list[str]:
        """The column names: on the body's first line, or in the last comment that has them."""
        first = self.body.partition("\n")[0]
        candidates = re.findall("~(.*)", self.head)[::-1] if re.search(r"\d", first) else [first]
        for line in candidates:
            cells = line.split("\t") if "\t" in line.strip() else _COLUMN_NAME.findall(line[:2000])
            names = [name for cell in cells if (name := cell.strip(" ;."))]
            if len(BASIC_LINKS.match(names)) > 1 or len(NODES.match(names)) > 1:
                return names
        return []

    def _table(self, layout: Layout, order: Sequence[str], least: int) -> Table:
        """The rows, whose columns are usually in ``order``. They need the first ``least``."""
        lines = self._data_lines
        if not lines:
            raise self.source.error(f"has no {layout.what}. It may be truncated.", kind=DAMAGED)
        rows = [line.split() for _, line in lines]
        counts = Counter(map(len, rows))
        width = max(counts, key=lambda width: (counts[width], width))
        if width < least:
            need = f"{layout.what} need {', '.join(order[:least])}"
            raise self.source.error(f"has {width} values, where {need}.", line=lines[0][0])
        fitting, misfits = {}, {}
        for (number, line), row in zip(lines, rows, strict=True):
            # Only the tabs show which cell is blank.
            cells = row if len(row) >= width else line.strip().split("\t")
            if len(cells) == width:
                fitting[number] = cells
            else:
                cause = f"has {len(row)} values where other lines have {width}."
                misfits[number] = f"{cause} The line is truncated or damaged."
        fail_on_lines(self.source, misfits.items())
        grid = np.array([*fitting.values()], dtype=object)
        places = self._places(layout, order, width)
        columns = {column: grid[:, place] for column, place in places.items()}
        others = enumerate(self._header[:width])
        unused = {name: grid[:, place] for place, name in others if place not in places.values()}
        names = {column: column for column in columns}
        return Table(self.source, columns, names, np.array([*fitting]), unused=unused)

    def _places(self, layout: Layout, order: Sequence[str], width: int) -> dict[str, int]:
        """Each column's place: the usual one, unless a header with every name says otherwise."""
        usual = {column: place for place, column in enumerate(order[:width])}
        agreed = {column: place for column, place in usual.items() if place < _AGREED_COLUMNS}
        named = {column: places[0] for column, places in layout.match(self._header).items()}
        if len(self._header) == width:
            unnamed = {column: at for column, at in agreed.items() if at not in named.values()}
            return unnamed | named
        if re.search(r"critical[ _]speed", self.head, re.IGNORECASE):  # it stands in for the toll
            usual = agreed
        places = [named[column] for column in usual if column in named]
        if places != sorted(places):
            raise self.source.error(
                f"has {width} values on each line, but its header names {len(self._header)}, and "
                f"not in the usual order ({', '.join(order)}). Name every column."
            )
        return usual

    # Trips

    def trips(self) -> Table:
        """A row for each entry, checked against the declared total but not yet multiplied."""
        if not self.holds_trips and self.body.strip():
            what = "a network, not trips" if "NUMBER OF LINKS" in self.tags else "no Origin lines"
            raise self.source.misplaced(what)
        line, blocks = self._blocks()
        origins: list[np.ndarray] = []
        entries: list[np.ndarray] = []
        lines: list[np.ndarray] = []
        faults: list[tuple[int, str]] = []
        # A city has millions of entries. So one match checks a whole block, and NumPy parses it.
        for block in blocks:
            is_sound = len(block) < _LONGEST_BLOCK and _SOUND_BLOCK.fullmatch(block)
            sound = block if is_sound else _without_faults(block, line, faults)
            entries_by_line = list(map(bytes.count, sound.split(b"\n"), repeat(b":")))
            if any(entries_by_line):
                values = np.fromstring(sound.translate(_PUNCTUATION_TO_SPACES), sep=" ")
                origins.append(np.full(len(values) // 2, values[0]))
                entries.append(values[1:])
                lines.append(np.repeat(line + np.arange(len(entries_by_line)), entries_by_line))
            line += block.count(b"\n")
        form = "Each origin has its number, then entries such as '7 : 12.5;' with finite trips."
        advice = f"{form} The file is truncated or damaged."
        fail_on_lines(self.source, [(at, f"cannot read {quoted(x)}. {advice}") for at, x in faults])
        destination, trips = np.concatenate([[], *entries]).reshape(-1, 2).T
        columns = {
            "origin": np.concatenate([[], *origins]).astype(int),
            "destination": destination.astype(int),
            "trips": trips,
        }
        names = {end: f"{end} zone" for end in TRIPS.keys} | {"trips": "the number of trips"}
        table = Table(self.source, columns, names, np.concatenate([[], *lines]).astype(int))
        # A sum with bad entries in it would only give a second error for the same cause.
        if not faults and ((trips >= 0) & (trips < 1e100)).all():
            self._check_total(table)
        return table

    def multiplier_on(self, network: Network) -> float:
        """Compare the tags of a file of trips with the network, and give what multiplies them."""
        zones = self.count("NUMBER OF ZONES") or 0
        if zones > network.num_zones:
            self.source.require_zones(zones, ", which it declares,")
        if zones not in (0, network.num_zones):
            text = f"declares {zones:,} zones, but the network has {network.num_zones:,}."
            self.source.warn(text, kind="wrong declared count")
        for name, stated in self.factors().items():
            used = getattr(network, name)
            if isinstance(used, float | int) and stated != used:
                text = f"states a {name} of {stated:g}, but the network has {used:g}. To use it, "
                advice = (f"{text}read the network with ", Option(name, stated))
                # Only that may be a default, and only where the network was read without this file.
                if (name, used) == ("distance_factor", 0) and self.source.is_first:
                    self.source.doubt(*advice, ". To do without", waiver=name)
                else:
                    self.source.warn(*advice, kind="unused factor")
        multiplier = self.multiplier() or 1
        if multiplier == 1:
            return network.demand_multiplier
        if network.demand_multiplier not in (1, multiplier):
            cause = f"but the network's file says {network.demand_multiplier:g}. Keep one of them."
            raise self._tag_error("DEMAND MULTIPLIER", cause)
        return multiplier

    def _blocks(self) -> tuple[int, list[bytes]]:
        """The line of the first word Origin, and the text that follows each."""
        body = re.sub("~.*", "", self.body) if "~" in self.body else self.body
        data = body.replace("\u00a0", " ").encode()
        if b":" not in data:  # the collection's README gives the form "destination , flow ;"
            data = data.replace(b",", b":")
        data = data.replace(b"ORIGIN", b"Origin").replace(b"origin", b"Origin")
        before, *blocks = data.split(b"Origin")
        if before.strip():
            raise self.source.error("trips must follow an Origin line.", line=self.first_line)
        return self.first_line + before.count(b"\n"), blocks

    def _check_total(self, table: Table) -> None:
        """Compare the trips with the declared total, which may be rounded or simply wrong."""
        zones = self.count("NUMBER OF ZONES") or 0
        declared = self.number("TOTAL OD FLOW")
        ending = self.body.rstrip(" \t")
        ends_cleanly = ending.endswith((";", "\n")) or ";" not in ending
        if declared is None:
            if not len(table):
                raise self.source.error("has no trips. It may be truncated.", kind=DAMAGED)
            if not ends_cleanly:
                self.source.doubt_last_line(" and no semicolon")
            return
        total = table.columns["trips"].sum()
        last_digit = 10.0 ** int(Decimal(repr(declared)).normalize().as_tuple().exponent)
        if abs(total - declared) <= min(last_digit / 2, 5e-3 * declared) + 1e-6 * declared:
            return
        text = f"declares {declared:,.10g} trips but has {total:,.10g}."
        origin, destination = (table.columns[end][-1:].sum() for end in TRIPS.keys)
        reaches_last_pair = origin == zones and destination >= zones - 1
        looks_whole = ends_cleanly and (reaches_last_pair or total > (1 - 1e-4) * declared)
        if total > declared or looks_whole:
            self.source.warn(text, kind="wrong total")
        else:
            advice = " It may be truncated. If only <TOTAL OD FLOW> is wrong, say"
            self.source.doubt(text, advice, waiver="totals", kind=DAMAGED)


def _without_faults(block: bytes, line: int, faults: list[tuple[int, str]]) -> bytes:
    """What can be read of an origin's text, which starts on ``line``. The rest joins ``faults``."""
    origin = _ORIGIN_NUMBER.match(block)
    if origin is None:
        faults.append((line, "Origin" + block.partition(b"\n")[0].decode()))
        return b""
    kept = bytearray(block)
    counted_to = 0
    for entry in _ENTRY_OR_FAULT.finditer(block, origin.end()):
        if fault := entry[1]:
            line += block.count(b"\n", counted_to, entry.start())
            counted_to = entry.start()
            faults.append((line, " ".join(fault.decode().split())))
            kept[entry.start() : entry.end()] = b" " * len(fault)
    return bytes(kept)
