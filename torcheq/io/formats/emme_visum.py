"""The text files of Emme and Visum, whose matrices SUMO uses too.

    Emme's batch file         Visum's $O        Visum's $V        Visum's list
    t matrices                $O;D2             $V;D2             $VISION
    a matrix=mf01 am 0        7.00 8.00         7.00 8.00         $LINK:NO;LENGTH
     1 2: 100 3: 50           1.00              1.00              1;5.000km
     2 3: 70                  1 2 100           2   1 2
                              1 3 50            0 100  70 0

An Emme matrix has a name, and a default for the pairs that it leaves out. One of Visum's has a
period and a factor. Then $O lists pairs, and $V has the number of zones, their ids, and each row.
"""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np

from ..numbers import readings
from ..report import quoted
from ..source import DAMAGED, Source
from ..table import Grid, Row, Sheet, Table, fail_on_lines
from .delimited import grid_of_text

_BYTES_PER_CHARACTER = 8  # in memory, while the text is split into words
_EMME_MATRIX = re.compile(r"^[am][ \t]+(?:matrix *= *)?(m[fods]\w*)(.*)", re.MULTILINE | re.I)
_EMME_WORD = re.compile(r"""(?:"[^"]*"|'[^']*'|[^\s=])+""")
_EMME_OTHER_LINE = re.compile(r"^[ctd](?![^ \t\n]).*|/.*", re.MULTILINE | re.I)
_VISUM_COMMENT = re.compile(r"^[ \t]*\*.*", re.MULTILINE)
_VISUM_TABLE = re.compile(r"^\$(\w+):(.*)", re.MULTILINE)
_POINT_IN_A_CELL = re.compile(r"(?:^|[;\t])-?\d+\.\d+[a-z/]*(?:[;\t]|$)", re.MULTILINE)


def emme_matrices(source: Source) -> dict[str, re.Match[str]]:
    """The line that begins each matrix: by its name or, if names are lacking or alike, its id."""
    heads = list(_EMME_MATRIX.finditer(source.text))
    for keys in [_emme_fields(head)[0] for head in heads], [head[1] for head in heads]:
        if len(set(keys)) == len(heads):
            return dict(zip(keys, heads, strict=True))
    raise source.error("adds or changes one matrix twice. Export it afresh.")


def emme_pairs(source: Source, matrix: str | None) -> tuple[Table, float]:
    """The pairs that a matrix lists, and the value of the others."""
    heads = emme_matrices(source)
    by_id = {head[1].lower(): name for name, head in heads.items()}
    name = source.choose("matrix", list(heads), by_id.get(str(matrix).lower(), matrix))
    head = heads[name]
    first_line = source.text.count("\n", 0, head.start()) + 1
    default = readings(_emme_fields(head)[1], ".")
    if not default or head[1][1] not in "fF":
        raise source.error("is not a full matrix, mf, with a number as default.", line=first_line)
    following = _EMME_MATRIX.search(source.text, head.end())
    text = source.text[head.end() : following.start() if following else None]
    words, lines = _words(source, _EMME_OTHER_LINE.sub("", text).replace(":", " "), first_line)
    if not len(words) and not following:
        raise source.error("ends before its first pair, so it may be cut short.", kind=DAMAGED)
    numbers, starts, sizes = np.unique(lines, return_index=True, return_counts=True)
    bad = numbers[(sizes % 2 == 0) | (sizes == 1)]
    fail_on_lines(source, [(at, "is cut short, or not like '1 2: 100 3: 50'.") for at in bad])
    entries = np.delete(np.arange(len(words)), starts)[np.repeat(sizes % 2 == 1, sizes - 1)]
    origins = np.repeat(words[starts], np.where(sizes % 2, sizes // 2, 0))
    destinations, values = entries[::2], entries[1::2]
    return _table(source, origins, words[destinations], words[values], lines[values]), default.pop()


def visum_pairs(source: Source) -> tuple[Table, float]:
    """The pairs of a matrix, times its factor, and the value of the others."""
    form, _, text = source.text.lstrip().partition("\n")
    letters = form.upper().partition(";")[0]
    first_line = source.text.count("\n", 0, source.text.index("$")) + 2
    words, lines = _words(source, _VISUM_COMMENT.sub("", text).partition("\n$")[0], first_line)
    start = ("M" in letters) + 3 * ("N" not in letters)  # M adds a mode, and N drops the period
    stated = "1" if "N" in letters else "".join(words[start - 1 : start])
    factor = readings(stated, ".")
    if not factor or len(words) <= start or (start and lines[start - 1] == lines[start]):
        raise source.error("needs a period, a factor, and then its numbers.", kind=DAMAGED)
    words, lines = words[start:], lines[start:]
    if "V" in letters:
        zones = int(words[0]) if words[0].isdecimal() and len(words[0]) < 10 else 0
        source.require_zones(zones, ", which it declares,")
        if not zones or len(words) != 1 + zones + zones**2:
            found = f"{len(words) - 1:,} numbers for {quoted(words[0])} zones"
            raise source.error(f"has {found}, so it is cut short or damaged.", kind=DAMAGED)
        ids, cells = words[1 : 1 + zones], slice(1 + zones, None)
        table = _table(source, ids.repeat(zones), np.tile(ids, zones), words[cells], lines[cells])
    else:
        numbers, sizes = np.unique(lines, return_counts=True)
        bad = numbers[sizes != 3]
        fail_on_lines(source, [(at, "is cut short, or not like '1 2 100'.") for at in bad])
        whole = np.repeat(sizes == 3, sizes)
        table = _table(source, *words[whole].reshape(-1, 3).T, lines[whole][::3])
    source.note(f"read as a Visum matrix, with the factor {stated}.")
    return table.with_column("trips", factor.pop() * table.numbers("trips", stand_in=0)), 0.0


def visum_sheets(source: Source) -> list[Sheet]:
    """Each table of a list or a network, under its name, such as ``LINK``."""
    _require_whole(source)
    heads: dict[str, re.Match[str]] = {}
    for head in _VISUM_TABLE.finditer(source.text):
        if heads.setdefault(head[1].upper(), head) is not head:
            raise source.error(f"has two tables {quoted(head[1])}. Join them, or delete one.")

    def body(name: str, separator: str, header: Row, ids: Collection[int]) -> Grid:
        for other in heads if name in ("LINK", "STRECKE") else ():
            if other in ("CONNECTOR", "ANBINDUNG", "TURN", "ABBIEGER"):
                source.doubt(f"its table {other} cannot be read. Do without it", waiver=other)
        rows = source.text[heads[name].end() + 1 :].partition("\n$")[0] + "\n"
        grid = grid_of_text(source, _VISUM_COMMENT.sub("", rows), separator, header)
        # Visum never marks thousands, so either mark is a decimal one.
        return replace(grid, decimal="." if _POINT_IN_A_CELL.search(rows) else ",")

    sheets = []
    for name, head in list(heads.items())[:200]:  # Visum has fewer kinds of table
        separator = "\t" if "\t" in head[2].strip() else ";"
        header = source.text.count("\n", 0, head.start()) + 1, head[2].split(separator)
        sheets.append(Sheet([header], partial(body, name, separator), name))
    return sheets


def _emme_fields(head: re.Match[str]) -> tuple[str, str]:
    """A matrix's name and default, which stand in that order or follow their keywords."""
    words = [word.strip("'\"") for word in _EMME_WORD.findall(head[2])]
    if "=" not in "".join(head[2].split()[:2]):
        return (words or [head[1]])[0], (words[1:] or ["0"])[0]
    stated = dict(zip(words[::2], words[1::2], strict=False))
    return stated.get("name", str(head[1])), stated.get("default", "0")


def _require_whole(source: Source) -> None:
    source.require_size(_BYTES_PER_CHARACTER * len(source.text), "reading it")
    last = source.text.rpartition("\n")[2].strip()
    if last and not last.startswith("*") and not last.endswith('"'):  # a comment, or a zone's name
        source.doubt_last_line()


def _words(source: Source, text: str, first_line: int) -> tuple[np.ndarray, np.ndarray]:
    """The words of a part of the file, and the line of each."""
    _require_whole(source)
    sizes = [len(line.split()) for line in text.split("\n")]
    lines = np.repeat(first_line + np.arange(len(sizes)), sizes)
    return np.array(text.split(), dtype=object), lines


def _table(source: Source, *columns: np.ndarray) -> Table:
    """The table of these origins, destinations, values and lines."""
    names = {"origin": "origin", "destination": "destination", "trips": "value"}
    cells = dict(zip(names, columns, strict=False))
    return Table(source, cells, names, columns[-1], known_decimal=".")
