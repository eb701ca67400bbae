"""The user's ids for nodes, zones and links, and when two spellings mean the same one.

One zone may be ``7`` in the network's file, ``7.0`` in a workbook and ``007`` in a list of trips.
There are three degrees of likeness:

    spelled   the id to keep and to write back   " 7.0" → 7    "007" → "007"   "Ab" → "Ab"
    label     what it means                      " 7.0" → 7    "007" → 7       "Ab" → "Ab"
    loosely   the same, in any letter case       " 7.0" → 7    "007" → 7       "Ab" → "ab"
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from itertools import compress

import numpy as np

BACK = ":back"  # ends the id of a two-way link's second direction

# What a spreadsheet may run, after skipping what does not show. We put an apostrophe before it.
FORMULA = re.compile(r"'*(?:[\t\r\n]|[\s\x00-\x1f\u200b-\u200f\u2060\ufeff]*[=+\-@＝＋－＠])")
# Exactly three zeros are left out, since 7.000 may be seven thousand.
_WHOLE_NUMBER = re.compile(r"([+-]?\d{1,100})(?:[.,]0{1,2}|\.0{4,})?")
_ZERO_PADDED = re.compile(r"0\d+")


class Index:
    """Finds the position of an id, however it is spelled. An exact match comes first."""

    def __init__(self, ids: Sequence[Hashable]) -> None:
        self.ids = ids
        self._exact = {id: position for position, id in enumerate(ids)}

    def find(self, values: Iterable[Hashable]) -> np.ndarray:
        """Each value's position, or -1 if it is unknown."""
        return np.array([self._find(value) for value in values], dtype=np.int64)

    def _find(self, value: Hashable) -> int:
        if value in self._exact:
            return self._exact[value]
        is_escaped = isinstance(value, str) and _is_escaped(value)
        for spelling in spelled(value), str(value)[1:] if is_escaped else value:
            if spelling in self._exact:
                return self._exact[spelling]
        return self._loose.get(loosely(value), -1)

    @cached_property
    def _loose(self) -> dict[Hashable, int]:
        """Positions by meaning and in any letter case, where that leaves no doubt."""
        positions: dict[Hashable, int] = {}
        for position, key in enumerate(map(loosely, self.ids)):
            positions[key] = -1 if key in positions else position
        return positions


def spelled(value: object) -> Hashable:
    """A cell as an id: an int if it is a plain whole number, else its text. None if it is blank."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, float):
        if math.isnan(value):
            return None
        return int(value) if value.is_integer() else repr(value)
    if not isinstance(value, str):
        return value if value is None or isinstance(value, int | tuple) else str(value)
    text = unicodedata.normalize("NFC", value).replace("\u00a0", " ").strip()
    if _is_escaped(text):
        return text[1:].strip()
    whole = _WHOLE_NUMBER.fullmatch(text)
    if whole and not _ZERO_PADDED.fullmatch(text):
        return int(whole[1])
    return text or None


def label(value: object) -> Hashable:
    """What a cell means as an id, so that ``7``, ``7.0`` and ``007`` are one."""
    if type(value) is int:
        return value
    id = spelled(value)
    if isinstance(id, str) and id.isdecimal() and len(id) < 100:
        return int(id)
    return id


def loosely(value: object) -> Hashable:
    """What a cell means as an id, in any letter case."""
    meaning = label(value)
    return meaning.casefold() if isinstance(meaning, str) else meaning


def distinct(ids: Iterable[Hashable]) -> list[Hashable]:
    """Each id but None once, as they come. Of ``007`` and ``7``, the number stands for both."""
    chosen: dict[Hashable, Hashable] = {}
    for id in ids:
        meaning = label(id)
        if id is not None and (meaning not in chosen or isinstance(id, int)):
            chosen[meaning] = id
    return list(chosen.values())


def lacking(ids: Iterable[Hashable], among: Sequence[Hashable]) -> list[Hashable]:
    """The distinct ids that are not ``among`` the others."""
    named = distinct(ids)
    return list(compress(named, Index(among).find(named) < 0))


def ordered(ids: Iterable[Hashable]) -> list[Hashable]:
    """The distinct ids: numbers rising, then the rest as text."""

    def rank(id: Hashable) -> tuple[int, int | str]:
        meaning = label(id)
        return (0, meaning) if isinstance(meaning, int) else (1, str(id))

    return sorted(distinct(ids), key=rank)


def _is_escaped(text: str) -> bool:
    """Whether we wrote this text, with an apostrophe to keep a spreadsheet from running it."""
    return text.startswith("'") and FORMULA.match(text) is not None
