"""The user's ids for nodes, zones and links, and when two spellings mean the same one."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

_WHOLE = re.compile(r"([+-]?\d{1,100})(?:[.,]0{1,2}|\.0{4,})?")  # 7.000 may be seven thousand
_PADDED = re.compile(r"0\d+")
# What a spreadsheet may run, after skipping what does not show. We put an apostrophe before it.
FORMULA = re.compile(r"'*(?:[\t\r\n]|[\s\x00-\x1f\u200b-\u200f\u2060\ufeff]*[=+\-@＝＋－＠])")


def spelled(value: Any) -> Hashable:
    """A cell as an id: an int if it is a plain whole number, else its text. None if it is blank."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, float):
        return None if value != value else int(value) if value.is_integer() else repr(value)
    if not isinstance(value, str):
        return value if value is None or isinstance(value, int | tuple) else str(value)
    text = unicodedata.normalize("NFC", value).replace("\u00a0", " ").strip()
    if (plain := _unescaped(text)) != text:
        return plain.strip()
    if not _PADDED.fullmatch(text) and (whole := _WHOLE.fullmatch(text)):
        return int(whole[1])
    return text or None


def _unescaped(value: Any) -> Any:
    return (
        value[1:] if isinstance(value, str) and value[:1] == "'" and FORMULA.match(value) else value
    )


def label(value: Any) -> Hashable:
    """What a cell means as an id, so that ``7``, ``7.0`` and ``007`` are one."""
    if type(value) is int:
        return value
    value = spelled(value)
    return (
        int(value) if isinstance(value, str) and value.isdecimal() and len(value) < 100 else value
    )


def distinct(ids: Iterable[Hashable]) -> list[Hashable]:
    """Each id once, in order of appearance. Of ``007`` and ``7``, the number stands for both."""
    chosen: dict[Hashable, Hashable] = {}
    for id in ids:
        if (meaning := label(id)) not in chosen or isinstance(id, int):
            chosen[meaning] = id
    return list(chosen.values())


def ordered(ids: Iterable[Hashable]) -> list[Hashable]:
    """The distinct ids: numbers rising, then the rest as text."""
    return sorted(
        distinct(ids), key=lambda id: (0, n) if isinstance(n := label(id), int) else (1, str(id))
    )


class Index:
    """Finds the position of an id, however it is spelled."""

    def __init__(self, ids: Sequence[Hashable]) -> None:
        self.ids = ids
        self._exact = {id: position for position, id in enumerate(ids)}

    def find(self, values: Iterable[Any]) -> np.ndarray:
        """Each value's position, or -1 if it is unknown."""
        return np.array([self._find(value) for value in values], dtype=np.int64)

    def _find(self, value: Any) -> int:
        for spelling in value, spelled(value), _unescaped(value):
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


def loosely(value: Any) -> Hashable:
    meaning = label(value)
    return meaning.casefold() if isinstance(meaning, str) else meaning
