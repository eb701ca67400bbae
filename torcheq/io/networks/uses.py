"""Who may use each link: the column ``allowed_uses``, or else ``modes``."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import some
from ...network import Network
from ...network.uses import ANY_OTHER, NO_CARS, bars_cars, is_off_road, names_cars
from ..source import Source, file_in
from ..tables.columns import Layout
from ..tables.header import read_table
from ..tables.numbers import parse
from ..tables.table import Table
from .columns import CAPACITIES, blanks

_GROUPS = Layout("groups of uses", {"use_group": "", "uses": ""}, keys=("use_group", "uses"))
_MODES = {"c": "car", "t": "transit", "w": "walk", "b": "bicycle"}  # AequilibraE's own
_PATHS = frozenset({"footway", "path", "pedestrian", "steps", "cycleway", "rail", "railway"})


def allowed_uses(table: Table, modes: Mapping[str, str]) -> list[frozenset[str] | None]:
    """Each row's uses, or None for all. ``modes`` names the letters in the column of that name."""

    def uses(cell: Any) -> frozenset[str] | None:
        names = cell if isinstance(cell, list | tuple | set | frozenset | np.ndarray) else [cell]
        words = {word for name in names if name is not None for word in _split(name)}
        return frozenset(words) if words and "all" not in map(str.casefold, words) else None

    column = "allowed_uses" if "allowed_uses" in table else "modes"
    cells = table.columns.get(column, [None] * len(table))
    found = [uses(None if isinstance(c, float) and c != c else c) for c in cells]
    if column == "allowed_uses":
        if not blanks(table, "modes").all():
            table.source.warn(
                f"{table.names['modes']} was not used, but {table.names[column]} was."
            )
        return found
    meanings = _spelled_out({kind for kind in found if kind}, modes or _MODES)
    if meanings and None not in found and not any(map(names_cars, meanings.values())):
        table.source.warn(
            f"{table.names[column]} was not used, since no link has the mode c or car, so every "
            "link is open to all."
        )
        return [None] * len(table)
    return [kind and meanings[kind] for kind in found]


def _spelled_out(
    kinds: set[frozenset[str]], modes: Mapping[str, str]
) -> dict[frozenset[str], frozenset[str]]:
    """What the cells of a column ``modes`` mean, whether they hold words or a letter for each."""
    in_letters = all(len(kind) == 1 and len(set(*kind)) == len(*kind) for kind in kinds)
    in_letters &= not any(bars_cars(kind) or names_cars(kind) for kind in kinds)
    every = {letter for kind in kinds for word in kind for letter in word}

    def meaning(kind: frozenset[str]) -> frozenset[str]:
        words = set(*kind) if in_letters else set(kind)
        # Classes match in any letter case, so of t and T only the names are kept.
        twins = {word for word in words & modes.keys() if word.swapcase() in every}
        names = frozenset(words - twins).union(modes[word] for word in words & modes.keys())
        if "c" in words or names_cars(names):
            return names | {ANY_OTHER}
        return names if bars_cars(names) else names | {NO_CARS}

    return {kind: meaning(kind) for kind in kinds}


def _split(cell: object) -> list[str]:
    return [word.strip() for word in re.split("[,;|]", str(cell)) if word.strip()]


def with_use_groups(network: Network, source: Source) -> Network:
    """A link that allows a group of uses, such as "auto", allows each member, and conversely."""
    path = file_in(source.path.parent, "use_group.csv")
    if path is None or network.allowed_uses is None:
        return network
    table = read_table(source.at(path), _GROUPS)
    table.note_unused()
    rows = zip(table.ids("use_group"), table.ids("uses"), strict=True)
    groups = {str(group).casefold(): _split(uses) for group, uses in rows}

    def expanded(uses: frozenset[str]) -> frozenset[str]:
        more = uses
        while True:
            uses, more = more, more.union(*(groups.get(use.casefold(), ()) for use in more))
            named = set(map(str.casefold, more))
            more |= {
                group
                for group, members in groups.items()
                if group not in named and members and named.issuperset(map(str.casefold, members))
            }
            if more == uses:
                return uses

    full = {uses: uses and expanded(uses) for uses in set(network.allowed_uses)}
    return network.replace(allowed_uses=tuple(full[uses] for uses in network.allowed_uses))


def footpaths(table: Table, modes: Mapping[str, str]) -> np.ndarray:
    """The rows that are not for motor traffic, and lack a capacity, lanes or a speed for it."""
    uses = allowed_uses(replace(table, source=table.source.aside()), modes)
    off_road, paths = np.array([*map(is_off_road, uses)], dtype=bool), _typed_as_paths(table, uses)
    if not (off_road | paths).any() or table.verbatim:
        return np.zeros_like(off_road)

    def above_0(*columns: str) -> np.ndarray:
        present = [c + end for c in columns for end in ("", "_ab", "_ba") if c + end in table]
        values = [parse(table.columns[column], table.decimal)[0] > 0 for column in present]
        return np.reshape(values, (-1, len(table))).sum(0) > 0

    laneless = ~blanks(table, "lanes") & ~above_0("lanes")
    timed = above_0("free_speed", "free_flow_time") | ~blanks(table, "free_flow_time")
    return (off_road | paths) & ~above_0(*CAPACITIES) | off_road & (laneless | ~timed)


def warn_of_restrictions(network: Network, source: Source) -> None:
    """Say what becomes of trips without a class, on links that do not name cars."""
    kinds = Counter(network.allowed_uses or ())

    def links(chosen: Callable[[frozenset[str]], bool]) -> str | None:
        found = [uses for uses in kinds if uses and chosen(uses)]
        names = some(sorted(set().union(*found) - {NO_CARS}), most=10)
        count = sum(map(kinds.__getitem__, found))
        return f"the links for {names} ({count:,} in all)" if found else None

    if barred := links(bars_cars):
        source.warn(
            f"{barred} are not for cars, so trips without a class keep off them. A user class of "
            "such a name may use them."
        )
    if doubtful := links(lambda uses: not bars_cars(uses) and not names_cars(uses)):
        source.warn(
            f"{doubtful} may or may not be for cars, and trips without a class do use them. To "
            "keep trips off them, assign those as a named user class."
        )


def warn_of_paths(table: Table, uses: list[frozenset[str] | None]) -> None:
    if (rows := _typed_as_paths(table, uses)).any() and not table.verbatim:
        table.source.warn(
            f"the links on {table.places(rows)} have the type of a footpath or a railway, but no "
            "allowed_uses keeps cars off them."
        )


def _typed_as_paths(table: Table, uses: list[frozenset[str] | None]) -> np.ndarray:
    """A map's footpaths and railways are known by their type alone."""
    rows = np.zeros(len(table), dtype=bool)
    for column in "facility_type", "link_type":
        rows |= [str(kind).casefold() in _PATHS for kind in table.ids(column, needed=False)]
    return rows & [own is None for own in uses]
