"""From rows that may each stand for a road with two directions, to a row for each link."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..labels import label
from ..link_rows import BACK
from ..report import quoted
from ..tables.numbers import parse
from ..tables.table import Table
from .columns import BY_WAY, CAPACITIES, WAYS, blanks

_CODES = {
    word: code
    for code, words in {0: "0 both b", 1: "1 +1 ab ft f", -1: "-1 −1 ba tf t"}.items()
    for word in words.split()
}


class Ways(NamedTuple):
    """Each link's row, whether it runs against that row's order of nodes, and its id."""

    rows: np.ndarray
    backward: np.ndarray
    ids: list[Hashable]


def ways_of(table: Table, ids: list[Hashable], tail: np.ndarray, head: np.ndarray) -> Ways:
    """A link for each row in the table's order, and then the way back of each two-way row."""
    ids, paired = _distinct_ids(table, ids, tail, head)
    doubled = has_way_back(tail, head)
    codes = _stated_codes(table, doubled)
    if codes is None:
        flagged = table.columns.keys() & {"directed", "one_way", "two_way"}
        two_way = _flagged_two_way(table, doubled) if flagged else _filled_two_way(table)
        codes = np.where(two_way, 0, 1)
    codes[paired] = 1
    if (twice := (codes == 0) & doubled & (tail != head)).any() and not _has_pairs(table):
        table.source.warn(
            f"the two-way links on {table.places(twice)} also have a row for the way back, so "
            "they were read as two links each way."
        )
    _warn_of_dir_flag(table, (codes != 0) & ~doubled)
    if len(back := np.flatnonzero(codes == 0)):
        table.source.note(
            f"two-way links: {len(back):,}. The way back of a link such as 7 is '7{BACK}'."
        )
    return Ways(
        np.concatenate([np.arange(len(table)), back]),
        np.concatenate([codes < 0, np.ones(len(back), dtype=bool)]),
        list(extended(ids, [f"{ids[row]}{BACK}" for row in back], table)),
    )


def row_for_each(table: Table, ways: Ways) -> Table:
    """A row for each link, in which a pair of columns has become the one for its direction."""
    table = replace(table.take(ways.rows), shared_lines=True)
    columns, names = dict(table.columns), dict(table.names)
    for column in BY_WAY:
        if pair := [name for way in WAYS if (name := f"{column}_{way}") in table]:
            cells = columns.get(column, np.full(len(table), None)).astype(object)
            for name in pair:
                own = (ways.backward == name.endswith("_ba")) & ~blanks(table, name)
                cells[own] = columns.pop(name)[own]
            columns[column] = cells
            names[column] = " or ".join(names.pop(n) for n in (column, *pair) if n in names)
    return replace(table, columns=columns, names=names)


def extended(ids: Sequence[Hashable], more: Sequence[str], table: Table) -> tuple[Hashable, ...]:
    """The user's ids, and then those of things that the reader adds."""
    if taken := sorted(set(more).intersection(ids)):
        raise table.source.error(f"the id {taken[0]!r} is needed for an added link or node.")
    return (*ids, *more)


def has_way_back(tail: np.ndarray, head: np.ndarray) -> np.ndarray:
    nodes = max(tail.max(), head.max()) + 2  # an unknown node is -1
    return np.isin(head * nodes + tail, tail * nodes + head)


def _distinct_ids(
    table: Table, ids: list[Hashable], tail: np.ndarray, head: np.ndarray
) -> tuple[list[Hashable], list[int]]:
    """The ids, and the rows that shared theirs with the row for the other direction."""
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for row, id in enumerate(ids):
        if id is not None:
            groups[label(id)].append(row)
    ids, paired, keys = list(ids), [], np.full(len(ids), -1)
    for first, *others in groups.values():
        if len(others) == 1 and (tail[first], head[first]) == (head[others[0]], tail[others[0]]):
            paired += [first, *others]
        elif others:
            keys[[first, *others]] = first
    table.fail_repeats(keys, lambda row: f"{table.names['link_id']} {ids[row]}")
    backs = extended(ids, [f"{ids[row]}{BACK}" for row in paired[::2]], table)[len(ids) :]
    for row, id in zip(paired[1::2], backs, strict=True):
        ids[row] = id
    if paired:
        table.source.note(
            f"ids that both directions share: {len(backs):,}. The later row of each has an id "
            f"such as {quoted(backs[0])}."
        )
    return ids, paired


def _has_pairs(table: Table) -> bool:
    return any(f"{column}_{way}" in table for column in BY_WAY for way in WAYS)


def _stated_codes(table: Table, doubled: np.ndarray) -> np.ndarray | None:
    """The column ``direction``: 0 for both ways, 1 for the row's own and -1 for the other."""
    words = table.ids("direction", needed=False)
    blank = np.array([word is None for word in words])
    if blank.all():
        return None
    codes = np.array([_CODES.get(str(word).casefold(), 2) for word in words])
    unknown, name = (codes == 2) & ~blank, quoted(table.names["direction"])
    meaning = "0 (both ways), 1 (one way) or -1 (the other way)"
    if _has_pairs(table):
        table.fail(
            codes == 2, lambda r: f"{name} is {quoted(words[r] or '')}. It must be {meaning}."
        )
    elif unknown.any():
        table.source.warn(
            f"the column {name} was not used, since it holds {quoted(words[unknown.argmax()])} "
            f"and not only {meaning}."
        )
        return None
    elif (others := ~blank & (codes != 1)).any() and doubled[others].all():
        table.source.warn(
            f"the column {name} was not used, since each direction has a row of its own."
        )
        return None
    elif blank.any():
        table.source.warn(f"{name} is blank on {table.places(blank)}, and was read as one-way.")
    codes[codes == 2] = 1
    for column, both in ("directed", False), ("one_way", False), ("two_way", True):
        truths = table.flags(column)
        wrong = [
            t is not None and (t is both) != (c == 0) for t, c in zip(truths, codes, strict=True)
        ]
        cause = f"{table.names['direction']} and {table.names.get(column)} contradict each other."
        table.fail(np.array(wrong), lambda _, cause=cause: cause)  # type: ignore[misc]
    return codes


def _flagged_two_way(table: Table, doubled: np.ndarray) -> np.ndarray:
    meanings = {"directed": False, "one_way": False, "two_way": True}
    flags = {column: table.flags(column) for column in meanings if column in table}
    two_way, one_way = np.zeros((2, len(table)), dtype=bool)
    for column, truths in flags.items():
        two_way |= [truth is meanings[column] for truth in truths]
        one_way |= [truth is (not meanings[column]) for truth in truths]
    # OSMnx lists both ways of a street, and its column oneway only describes them.
    if "one_way" in flags and "two_way" not in flags and doubled[two_way].all():
        return np.zeros_like(two_way)
    names = " and ".join(table.names[column] for column in flags)
    table.fail(two_way & one_way, lambda _: f"{names} contradict each other.")
    return two_way


def _filled_two_way(table: Table) -> np.ndarray:
    """Where no column gives the direction: the rows with numbers for the way back."""
    for column in (*CAPACITIES, "lanes", "free_flow_time", "free_speed"):
        if (name := f"{column}_ba") in table:
            two_way = parse(table.columns[name], table.decimal)[0] > 0
            table.source.warn(
                f"has no column direction, so the {two_way.sum():,} rows whose "
                f"{quoted(table.names[name])} is above 0 were read as two-way."
            )
            return two_way
    if _has_pairs(table):
        table.source.warn("has columns for each way but none for direction, so rows are one-way.")
    return np.zeros(len(table), dtype=bool)


def _warn_of_dir_flag(table: Table, one_way: np.ndarray) -> None:
    """In GMNS it only orients a shape, but some writers mean a two-way link by 0."""
    if "dir_flag" in table:
        zero = parse(table.columns["dir_flag"], table.decimal)[0] == 0
        if (doubtful := zero & one_way & blanks(table, "directed")).any():
            table.source.warn(
                f"dir_flag is 0 on {table.places(doubtful)}, but only orients shapes, so those "
                "links are one-way. If it gives the direction, say "
                'columns={"direction": "dir_flag"}.'
            )
