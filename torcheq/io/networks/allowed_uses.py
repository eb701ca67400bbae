"""Who may use each link: the column ``allowed_uses``, or else ``modes``.

A cell lists names, such as ``auto;bus``, or has a letter for each, such as ``ct``. A blank one
allows all. A name or a letter may stand for others: by a GMNS group of uses, an AequilibraE mode,
or the option ``uses``. It must end up clear whether cars may use the link. What a name means to a
user class is the business of ``network/uses.py``.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

import numpy as np
from pandas.api.types import is_list_like

from ...errors import Option, some
from ...network.uses import NO_CARS, Uses, bars_cars, names_cars
from ..numbers import is_blank
from ..report import quoted, some_quoted
from ..table import Table
from ..vocabulary import RESERVED, ROAD_TYPES, bare
from .options import NetworkOptions

_AEQUILIBRAE_MODES = {"c": ["car"], "t": ["transit"], "w": ["walk"], "b": ["bicycle"]}
# A map's footpaths and railways are known by their type alone.
_USE_OF_TYPE = {
    "walk": re.compile(r"(foot|walk|bridle)(way|path)|path|pedestrian|steps|sidewalk|platform"),
    "bike": re.compile(r"(cycle|bike)(way|path)"),
    "rail": re.compile(r"\w*rail(way|road)?|tram(way)?|subway|metro|lrt|funicular|narrowgauge"),
}


def allowed_uses(table: Table, options: NetworkOptions) -> list[Uses | None]:
    """Each row's uses, or None for all."""
    columns = [column for column in ("allowed_uses", "modes") if not table.blanks(column).all()]
    rows: list[Uses | None] = [None] * len(table)
    if len(columns) > 1:
        choices = (Option("columns", {column: None}) for column in columns)
        table.source.fail("has both allowed_uses and modes. Leave one unread with ", *choices)
    if columns:
        cells = [frozenset(split_uses(cell)) for cell in table.columns[columns[0]]]
        meanings = _meanings(set(filter(None, cells)), table, columns[0], options)
        rows = [meanings.get(cell) for cell in cells]
    for use in RESERVED:
        for row in np.flatnonzero(np.array(table.flags(f"{use}_only"), dtype=bool)):
            rows[row] = frozenset({use})
    for column in ROAD_TYPES:
        types = table.ids(column, needed=False)
        implied = {
            kind: frozenset({use})
            for kind in set(types)
            for use, pattern in _USE_OF_TYPE.items()
            if pattern.fullmatch(bare(kind))
        }
        rows = [uses or implied.get(kind) for uses, kind in zip(rows, types, strict=True)]
    return rows


def split_uses(cell: object) -> list[str]:
    names = cell if isinstance(cell, Iterable) and is_list_like(cell) else [cell]
    words = (re.split("[,;|]", str(name)) for name in names if not is_blank(name))
    return [word.strip() for some_words in words for word in some_words if word.strip()]


def _meanings(
    cells: set[Uses], table: Table, column: str, options: NetworkOptions
) -> dict[Uses, Uses]:
    """The uses that each distinct cell stands for, unless it is open to all."""
    users = {_key(name): split_uses(members) for name, members in options.uses.items()}
    files = {_key(name): members for name, members in options.groups.items()}
    groups = {name: files.get(name, []) + users.get(name, []) for name in files | users}
    settled = {_key(word) for members in users.values() for word in members}

    def is_known(word: str) -> bool:
        alone = frozenset({word})
        return _key(word) in groups.keys() | settled or bars_cars(alone) or names_cars(alone)

    cells = {cell for cell in cells if "all" not in map(str.casefold, cell)}
    words = set().union(*cells)
    letters = set("".join(words))
    in_letters = (
        all(len(cell) == 1 for cell in cells)
        and all(len(set(word)) == len(word) for word in words)
        and not any(is_known(word) for word in words if len(word) > 1)
        and (column == "modes" or not letters.isdisjoint(groups))
    )
    if in_letters and letters <= _AEQUILIBRAE_MODES.keys() | groups.keys():
        groups = _AEQUILIBRAE_MODES | groups
    spelled = {cell: frozenset("".join(cell)) if in_letters else cell for cell in cells}
    meanings = {cell: _expanded(uses, groups, files) for cell, uses in spelled.items()}

    # A list of modes is complete, so where some have cars, those without are not for cars.
    is_complete = (in_letters or column == "modes") and any(map(names_cars, meanings.values()))
    not_naming_cars = {cell: uses for cell, uses in meanings.items() if not names_cars(uses)}
    unknown = sorted(
        {use for uses in not_naming_cars.values() for use in uses if not is_known(use)}
    )
    name = quoted(table.names[column])
    if unknown and not is_complete:
        if len(cells) == 1 and column == "modes":  # whatever they mean, no road differs
            return {}
        table.source.fail(
            f"{name} holds {some_quoted(unknown, 12)}, which may or may not stand for cars. Say "
            "what each is for, a car or a class of any other name, as in ",
            Option("uses", dict(zip(unknown, ("car", "truck"), strict=False))),
        )
    elif not_naming_cars:
        uses = sorted(set().union(*not_naming_cars.values()))
        others = some([use for use in uses if len(use) > 1] or uses, most=10)
        text = f"the links for {others} are not for cars, so trips without a class keep off them."
        table.source.warn(text, kind="links not for cars")
    barred = {
        cell: uses | {NO_CARS} for cell, uses in not_naming_cars.items() if not bars_cars(uses)
    }
    return meanings | barred


def _key(name: object) -> str:
    """Names match in any letter case, but t and T may be two modes."""
    return str(name) if len(str(name)) == 1 else str(name).casefold()


def _expanded(uses: Uses, groups: Mapping[str, list[str]], whole: Mapping[str, list[str]]) -> Uses:
    """The uses with each group's members, and with each of ``whole`` whose members they include."""
    more = uses.union(*(groups.get(_key(use), ()) for use in uses))
    named = set(map(_key, more))
    for group, members in whole.items():
        if len(group) > 1 and group not in named and members and named >= set(map(_key, members)):
            more |= {group}
    if more != uses:  # groups may be members of groups
        return _expanded(more, groups, whole)
    # Classes match in any letter case, so of t and T only the names are kept.
    return uses - {use for use in uses if len(use) == 1 and {use, use.swapcase()} <= groups.keys()}
