"""From rows that may each stand for a road with two directions, to a row for each link.

The first of these that a table has says which ways a row runs:

1. the column ``direction``: 0 for both, 1 for the row's own order of nodes, -1 for the other;
2. the flags ``directed``, ``one_way`` and ``two_way``;
3. a number above 0 for the way back, as in ``capacity_ba``.

Otherwise each row is one link. The way back of link 7 is called ``7:back``.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import Option
from ..labels import BACK, label
from ..report import quoted
from ..table import Table
from ..vocabulary import BY_WAY, CAPACITIES, WAYS

_BOTH = 0
_FORWARD = 1
_BACKWARD = -1
_UNKNOWN = 2
_WORDS = {_BOTH: "0 both b", _FORWARD: "1 +1 ab ft f", _BACKWARD: "-1 −1 ba tf t"}
_CODES = {word: code for code, words in _WORDS.items() for word in words.split()}
_TWO_WAY_IF = {"directed": False, "one_way": False, "two_way": True}  # the value of each flag


class Ways(NamedTuple):
    """Each link's row, whether it runs against that row's order of nodes, and its id."""

    rows: np.ndarray
    backward: np.ndarray
    ids: list[Hashable]


def ways_of(table: Table, ids: list[Hashable], tail: np.ndarray, head: np.ndarray) -> Ways:
    """A link for each row in the table's order, and then the way back of each two-way row."""
    ids, paired = _distinct_ids(table, ids, tail, head)
    doubled = _has_row_back(tail, head)
    codes = _stated_codes(table, doubled)
    if codes is None:
        has_flags = table.columns.keys() & _TWO_WAY_IF
        two_way = _flagged_two_way(table, doubled) if has_flags else _filled_two_way(table)
        codes = np.where(two_way, _BOTH, _FORWARD)
    codes[paired] = _FORWARD
    twice = (codes == _BOTH) & doubled & (tail != head)
    if twice.any() and not _has_pairs(table):
        table.source.warn(
            f"the two-way links on {table.places(twice)} also have a row for the way back, so "
            "they were read as two links each way.",
            kind="guessed direction",
        )
    _warn_of_dir_flag(table, (codes != _BOTH) & ~doubled)
    back = np.flatnonzero(codes == _BOTH)
    if len(back):
        table.source.note(
            f"two-way links: {len(back):,}. The way back of a link such as 7 is '7{BACK}'."
        )
    return Ways(
        np.concatenate([np.arange(len(table)), back]),
        np.concatenate([codes == _BACKWARD, np.ones(len(back), dtype=bool)]),
        list(extended(ids, [f"{ids[row]}{BACK}" for row in back], table)),
    )


def row_for_each(table: Table, rows: np.ndarray, backward: np.ndarray) -> Table:
    """A row for each link, in which a pair of columns has become the one for its direction."""
    table = replace(table.take(rows), shared_lines=True)
    columns = dict(table.columns)
    names = dict(table.names)
    for column in BY_WAY:
        pair = [f"{column}_{way}" for way in WAYS if f"{column}_{way}" in table]
        if not pair:
            continue
        cells = columns.get(column, np.full(len(table), None)).astype(object)
        for member in pair:
            applies = (backward == member.endswith("_ba")) & ~table.blanks(member)
            cells[applies] = columns.pop(member)[applies]
        columns[column] = cells
        names[column] = " or ".join(names.pop(key) for key in (column, *pair) if key in names)
    return replace(table, columns=columns, names=names)


def extended(ids: Sequence[Hashable], more: Sequence[str], table: Table) -> tuple[Hashable, ...]:
    """The user's ids, and then those of things that the reader adds."""
    if taken := sorted(set(more).intersection(ids)):
        raise table.source.error(f"the id {taken[0]!r} is needed for an added link or node.")
    return (*ids, *more)


def _has_row_back(tail: np.ndarray, head: np.ndarray) -> np.ndarray:
    """The rows whose two nodes some row has in the other order."""
    nodes = max(tail.max(), head.max()) + 2  # an unknown node is -1
    return np.isin(head * nodes + tail, tail * nodes + head)


def _has_pairs(table: Table) -> bool:
    return any(f"{column}_{way}" in table for column in BY_WAY for way in WAYS)


def _distinct_ids(
    table: Table, ids: list[Hashable], tail: np.ndarray, head: np.ndarray
) -> tuple[list[Hashable], list[int]]:
    """The ids, and the rows that shared theirs with the row for the other direction.

    DTALite gives both directions of a road one id. Any other repeated id is an error.
    """
    rows_by_id: dict[Hashable, list[int]] = defaultdict(list)
    for row, id in enumerate(ids):
        if id is not None:
            rows_by_id[label(id)].append(row)
    pairs = {}
    repeats = np.full(len(ids), -1)
    for first, *others in rows_by_id.values():
        if len(others) == 1 and (tail[first], head[first]) == (head[others[0]], tail[others[0]]):
            pairs[first] = others[0]
        elif others:
            repeats[[first, *others]] = first
    table.fail_repeats(repeats, lambda row: f"{table.names['link_id']} {ids[row]}")
    back_ids = extended(ids, [f"{ids[row]}{BACK}" for row in pairs], table)[len(ids) :]
    renamed = list(ids)
    for row, id in zip(pairs.values(), back_ids, strict=True):
        renamed[row] = id
    if pairs:
        table.source.note(
            f"ids that both directions share: {len(pairs):,}. The later row of each has an id "
            f"such as {quoted(back_ids[0])}."
        )
    return renamed, [*pairs, *pairs.values()]


def _stated_codes(table: Table, doubled: np.ndarray) -> np.ndarray | None:
    """The column ``direction``, or None if there is none that can mean the ways of a row."""
    words = table.ids("direction", needed=False)
    blank = np.array([word is None for word in words])
    if blank.all():
        return None
    codes = np.array([_CODES.get(str(word).casefold(), _UNKNOWN) for word in words])
    unknown = (codes == _UNKNOWN) & ~blank
    not_forward = ~blank & (codes != _FORWARD)
    name = quoted(table.names["direction"])
    meaning = "0 (both ways), 1 (one way) or -1 (the other way)"
    if _has_pairs(table):
        table.fail(
            codes == _UNKNOWN,
            lambda row: f"{name} is {quoted(words[row] or '')}. It must be {meaning}.",
        )
    elif unknown.any():
        table.source.warn(
            f"the column {name} was not used, since it holds {quoted(words[unknown.argmax()])} "
            f"and not only {meaning}.",
            kind="guessed direction",
        )
        return None
    elif not_forward.any() and doubled[not_forward].all():
        table.source.warn(
            f"the column {name} was not used, since each direction has a row of its own.",
            kind="guessed direction",
        )
        return None
    elif blank.any():
        table.source.warn(
            f"{name} is blank on {table.places(blank)}, and was read as one-way.",
            kind="guessed direction",
        )
    codes[codes == _UNKNOWN] = _FORWARD
    for flag in _TWO_WAY_IF:
        two_way, one_way = _said_by(table, flag)
        table.fail(
            np.where(codes == _BOTH, one_way, two_way),
            f"{table.names['direction']} and {table.names.get(flag)} contradict each other.",
        )
    return codes


def _said_by(table: Table, flag: str) -> tuple[np.ndarray, np.ndarray]:
    """The rows that a flag marks as two-way, and those that it marks as one-way."""
    truths = np.array(table.flags(flag), dtype=object)
    return truths == _TWO_WAY_IF[flag], truths == (not _TWO_WAY_IF[flag])


def _flagged_two_way(table: Table, doubled: np.ndarray) -> np.ndarray:
    flags = [flag for flag in _TWO_WAY_IF if flag in table]
    two_way, one_way = np.any([_said_by(table, flag) for flag in flags], axis=0)
    # OSMnx lists both ways of a street, and its column oneway only describes them.
    if "one_way" in flags and "two_way" not in flags and doubled[two_way].all():
        return np.zeros_like(two_way)
    names = " and ".join(table.names[flag] for flag in flags)
    table.fail(two_way & one_way, f"{names} contradict each other.")
    return two_way


def _filled_two_way(table: Table) -> np.ndarray:
    """Where no column gives the direction: the rows with numbers for the way back."""
    for stem in (*CAPACITIES, "lanes", "free_flow_time", "free_speed"):
        column = f"{stem}_ba"
        if column in table:
            two_way = table.peek(column) > 0
            table.source.warn(
                f"has no column direction, so the {two_way.sum():,} rows whose "
                f"{quoted(table.names[column])} is above 0 were read as two-way.",
                kind="guessed direction",
            )
            return two_way
    if _has_pairs(table):
        table.source.warn(
            "has columns for each way but none for direction, so rows are one-way.",
            kind="guessed direction",
        )
    return np.zeros(len(table), dtype=bool)


def _warn_of_dir_flag(table: Table, one_way: np.ndarray) -> None:
    """In GMNS it only orients a shape, but some writers mean a two-way link by 0."""
    if "dir_flag" not in table:
        return
    doubtful = (table.peek("dir_flag") == 0) & one_way & table.blanks("directed")
    if doubtful.any():
        table.source.warn(
            f"dir_flag is 0 on {table.places(doubtful)}, but only orients shapes, so those "
            "links are one-way. If it gives the direction, say ",
            Option("columns", {"direction": "dir_flag"}),
            kind="guessed direction",
        )
