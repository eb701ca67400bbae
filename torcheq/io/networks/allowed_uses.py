"""Who may use each link: the column ``allowed_uses``, or else ``modes``.

A cell lists names, such as ``auto;bus``, and a blank one allows all. A column ``modes`` may instead
have a letter for each use, as AequilibraE's does: ``ct`` is for cars and transit. What a name means
to a user class is the business of ``network/uses.py``.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ...errors import some
from ...network import Network
from ...network.uses import ANY_OTHER, NO_CARS, bars_cars, is_off_road, names_cars
from ..source import Source
from ..table import Table
from ..vocabulary import CAPACITIES

Uses: TypeAlias = frozenset[str]

_AEQUILIBRAE_MODES = {"c": "car", "t": "transit", "w": "walk", "b": "bicycle"}
_PATH_TYPES = frozenset({"footway", "path", "pedestrian", "steps", "cycleway", "rail", "railway"})


def allowed_uses(table: Table, modes: Mapping[str, str]) -> list[Uses | None]:
    """Each row's uses, or None for all. ``modes`` names the letters in the column of that name."""
    column = "allowed_uses" if "allowed_uses" in table else "modes"
    if column not in table:
        return [None] * len(table)
    found = [_uses_in(cell) for cell in table.columns[column]]
    if column == "allowed_uses":
        if not table.blanks("modes").all():
            table.source.warn(
                f"{table.names['modes']} was not used, but {table.names[column]} was.",
                kind="unused column",
            )
        return found
    meanings = _spelled_out({uses for uses in found if uses}, modes or _AEQUILIBRAE_MODES)
    if meanings and None not in found and not any(map(names_cars, meanings.values())):
        table.source.warn(
            f"{table.names[column]} was not used, since no link has the mode c or car, so every "
            "link is open to all.",
            kind="unused column",
        )
        return [None] * len(table)
    return [meanings[uses] if uses else None for uses in found]


def split_uses(cell: object) -> list[str]:
    return [word.strip() for word in re.split("[,;|]", str(cell)) if word.strip()]


def _uses_in(cell: object) -> Uses | None:
    if isinstance(cell, float) and math.isnan(cell):
        return None
    names = cell if isinstance(cell, list | tuple | set | frozenset | np.ndarray) else [cell]
    words = {word for name in names if name is not None for word in split_uses(name)}
    return frozenset(words) if words and "all" not in map(str.casefold, words) else None


def _spelled_out(cells: set[Uses], modes: Mapping[str, str]) -> dict[Uses, Uses]:
    """What the cells of a column ``modes`` mean, whether they hold words or a letter for each."""

    def could_be_letters(cell: Uses) -> bool:
        word, *others = cell
        is_known_word = bars_cars(cell) or names_cars(cell)
        return not others and len(set(word)) == len(word) and not is_known_word

    in_letters = all(map(could_be_letters, cells))
    all_letters = {letter for cell in cells for word in cell for letter in word}

    def meaning(cell: Uses) -> Uses:
        words = set("".join(cell)) if in_letters else set(cell)
        known = words & modes.keys()
        # Classes match in any letter case, so of t and T only the names are kept.
        twins = {word for word in known if word.swapcase() in all_letters}
        names = frozenset(words - twins).union(modes[word] for word in known)
        if "c" in words or names_cars(names):
            return names | {ANY_OTHER}
        return names if bars_cars(names) else names | {NO_CARS}

    return {cell: meaning(cell) for cell in cells}


def footpaths(table: Table, modes: Mapping[str, str]) -> np.ndarray:
    """The rows that are not for motor traffic, and lack a capacity, lanes or a speed for it."""
    uses = allowed_uses(replace(table, source=table.source.aside()), modes)
    off_road = np.array(list(map(is_off_road, uses)), dtype=bool)
    not_for_motors = off_road | _typed_as_paths(table, uses)
    if not not_for_motors.any() or table.verbatim:
        return np.zeros_like(off_road)

    def above_0(*stems: str) -> np.ndarray:
        found = np.zeros(len(table), dtype=bool)
        for column in (stem + ending for stem in stems for ending in ("", "_ab", "_ba")):
            if column in table:
                found |= table.peek(column) > 0
        return found

    laneless = ~table.blanks("lanes") & ~above_0("lanes")
    timed = above_0("free_speed", "free_flow_time") | ~table.blanks("free_flow_time")
    return (not_for_motors & ~above_0(*CAPACITIES)) | (off_road & (laneless | ~timed))


def warn_of_paths(table: Table, uses: list[Uses | None]) -> None:
    rows = _typed_as_paths(table, uses)
    if rows.any() and not table.verbatim:
        table.source.warn(
            f"the links on {table.places(rows)} have the type of a footpath or a railway, but no "
            "allowed_uses keeps cars off them.",
            kind="doubtful uses",
        )


def _typed_as_paths(table: Table, uses: list[Uses | None]) -> np.ndarray:
    """A map's footpaths and railways are known by their type alone."""
    rows = np.zeros(len(table), dtype=bool)
    for column in "facility_type", "link_type":
        rows |= [str(kind).casefold() in _PATH_TYPES for kind in table.ids(column, needed=False)]
    return rows & [allowed is None for allowed in uses]


def warn_of_restrictions(network: Network, source: Source) -> None:
    """Say what becomes of trips without a class, on links that do not name cars."""
    counts = Counter(network.allowed_uses or ())

    def links(fits: Callable[[Uses], bool]) -> str | None:
        found = [uses for uses in counts if uses and fits(uses)]
        names = some(sorted(set().union(*found) - {NO_CARS}), most=10)
        total = sum(counts[uses] for uses in found)
        return f"the links for {names} ({total:,} in all)" if found else None

    if barred := links(bars_cars):
        source.warn(
            f"{barred} are not for cars, so trips without a class keep off them. A user class of "
            "such a name may use them.",
            kind="links not for cars",
        )
    if doubtful := links(lambda uses: not bars_cars(uses) and not names_cars(uses)):
        source.warn(
            f"{doubtful} may or may not be for cars, and trips without a class do use them. To "
            "keep trips off them, assign those as a named user class.",
            kind="doubtful uses",
        )
