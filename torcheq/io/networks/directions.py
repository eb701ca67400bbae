"""From rows that may each stand for a road with two directions, to a row for each link.

The first of these that a table has says which ways a row runs:

1. the column ``direction``: 0 for both, 1 for the row's own order of nodes, -1 for the other;
2. the flags ``directed``, ``one_way`` and ``two_way``;
3. a number above 0 for the way back, as in ``capacity_ba``.

Otherwise each row is one link. The way back of link 7 is called ``7:back``.

Many programs export a row for each direction, and leave such a column as it was. So where a two-way
row has another row for its way back, the user must say whether the column counts.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from ...errors import Option
from ..header import Chosen
from ..labels import BACK, label
from ..report import quoted
from ..table import Table
from ..vocabulary import BY_WAY, CAPACITIES, WAYS

BOTH = 0
FORWARD = 1
BACKWARD = -1
_WORDS = {BOTH: "0 both b", FORWARD: "1 +1 ab ft f", BACKWARD: "-1 −1 ba tf t"}
_CODES = {word: code for code, words in _WORDS.items() for word in words.split()}
_COMPASS = re.compile(r"(north|south|east|west|[nsew]){1,2} ?(b|bound)?|none")
_TWO_WAY_IF = {"directed": False, "one_way": False, "two_way": True}  # the value of each flag
DIRECTION_COLUMNS = ("direction", *_TWO_WAY_IF)


def ways_of(
    table: Table, tail: np.ndarray, head: np.ndarray, chosen: Chosen
) -> tuple[np.ndarray, np.ndarray, list[Hashable]]:
    """A link for each row in the table's order, and then the way back of each two-way row.

    Returns each link's row, whether it runs against that row's order of nodes, and its id.
    """
    ids, paired = _distinct_ids(table, tail, head)
    codes, column = codes_of(table)
    codes[paired] = FORWARD
    nodes = max(tail.max(), head.max()) + 2  # an unknown node is -1
    has_row_back = np.isin(head * nodes + tail, tail * nodes + head)
    turned = (codes != FORWARD) & (tail != head)
    if column and column not in chosen and (twice := turned & has_row_back).any():
        is_throughout = has_row_back[turned].all()
        if column == "one_way" and is_throughout:  # as OSMnx lists both ways of every street
            codes[:] = FORWARD
        elif is_throughout or not _has_pairs(table):  # with pairs, these are parallel roads
            name = table.names[column]
            table.source.fail(
                f"by {quoted(name)}, the rows on {table.places(twice)} also or only run backwards, "
                "but other rows do that already. If each row is one link, say ",
                Option("columns", {column: None}),
                ". If the column is right, say ",
                Option("columns", {column: name}),
            )
    # In GMNS, dir_flag only orients a shape. But some writers mean a two-way link by 0.
    lone = (table.peek("dir_flag") == 0) & (codes != BOTH) & ~has_row_back
    if (lone := lone & table.blanks("directed")).any():
        table.source.fail(
            f"dir_flag is 0 on {table.places(lone)}. If those links are two-way, say ",
            Option("columns", {"direction": table.names["dir_flag"]}),
            ", and otherwise ",
            Option("columns", {"dir_flag": None}),
        )
    back = np.flatnonzero(codes == BOTH)
    if len(back):
        table.source.note(f"two-way links: {len(back):,}. The way back of link 7 is '7{BACK}'.")
    rows = np.concatenate([np.arange(len(table)), back])
    backward = np.concatenate([codes == BACKWARD, np.ones(len(back), dtype=bool)])
    return rows, backward, list(extended(ids, [f"{ids[row]}{BACK}" for row in back], table))


def row_for_each(table: Table, rows: np.ndarray, backward: np.ndarray) -> Table:
    """A row for each link, in which a pair of columns has become the one for its direction."""
    table = replace(table.take(rows), shared_lines=True)
    columns = dict(table.columns)
    names = dict(table.names)
    for column in {name[:-3] for name in table.columns if name.endswith(("_ab", "_ba"))}:
        pair = [f"{column}_{way}" for way in WAYS if f"{column}_{way}" in table]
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


def _has_pairs(table: Table) -> bool:
    return any(f"{column}_{way}" in table for column in BY_WAY for way in WAYS)


def _distinct_ids(
    table: Table, tail: np.ndarray, head: np.ndarray
) -> tuple[list[Hashable], list[int]]:
    """The ids, and the rows that shared theirs with the row for the other direction.

    DTALite and Visum give both directions of a road one id. Any other repeated id is an error.
    """
    if "link_id" not in table:
        return list(range(1, len(table) + 1)), []
    ids = table.ids("link_id")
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
    for row, id in zip(pairs.values(), back_ids, strict=True):
        ids[row] = id
    return ids, [*pairs, *pairs.values()]


def codes_of(table: Table) -> tuple[np.ndarray, str | None]:
    """The ways that each row runs, and the column that says so if there is one."""
    flags = [flag for flag in _TWO_WAY_IF if not table.blanks(flag).all()]
    words = [str(word).casefold() for word in table.ids("direction", needed=False)]
    if not all(map(_COMPASS.fullmatch, set(words))):  # a heading says nothing of the ways
        table.refuse(
            "direction",
            np.array([word not in _CODES for word in words]),
            "It must be 0 (both ways), 1 (forwards) or -1 (back). If each row is one link, say ",
            Option("columns", {"direction": None}),
        )
        column, codes = "direction", np.array([_CODES.get(word, FORWARD) for word in words])
    elif flags:
        column = flags[0]
        # A blank flag is false, but in GMNS a link is directed unless it says otherwise.
        truths = [column == "directed" if flag is None else flag for flag in table.flags(column)]
        codes = np.where(np.array(truths) == _TWO_WAY_IF[column], BOTH, FORWARD)
    else:
        stems = (*CAPACITIES, "lanes", "free_flow_time", "free_speed")
        way_back = next((f"{stem}_ba" for stem in stems if f"{stem}_ba" in table), "")
        return np.where(table.peek(way_back) > 0, BOTH, FORWARD), None
    for flag in flags:
        said = np.array(table.flags(flag), dtype=object) == ((codes == BOTH) != _TWO_WAY_IF[flag])
        table.fail(said, f"{table.names[column]} and {table.names[flag]} contradict each other.")
    return codes, column
