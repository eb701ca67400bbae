"""Turn penalties and bans, from a table of turns or from the movements of a GMNS network."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from ...errors import InputError
from ...network import Network, name_turn
from ..labels import Index
from ..report import quoted
from ..source import Source, file_in
from ..tables.columns import bare
from ..tables.header import Grid, read_grid, table_in
from ..tables.sheet import frame_sheet
from ..tables.table import Table
from ..turns.movements import of_movements
from ..turns.rows import (
    LINKS,
    NODES,
    TURNS,
    Listed,
    Named,
    distinct,
    filled,
    named_turns,
    penalties,
    require_one_meaning,
    uses_of,
    warn_of_unused,
    warn_of_uses,
    why_absent,
)

LeftOut = Sequence[tuple[Hashable, Hashable, Hashable]]  # each link's id, and its nodes'


def with_turns(
    network: Network, turns: Any, source: Source, gmns: bool = False, left_out: LeftOut = ()
) -> Network:
    """A finished network, with the turns that the option ``turns`` asks for.

    Args:
        source: the file of links. If it is ``gmns``, a movement.csv beside it is the default.
        left_out: the file's links that are not in the network. Their turns are passed over.
    """
    beside = file_in(source.path.parent, "movement.csv") if gmns else None
    if turns is None or turns is False:
        if beside is not None and turns is False:
            source.at(beside).note("was not read, as asked, so every turn is allowed.")
        table = _movements_in(source.at(beside)) if beside and turns is None else None
    else:
        table = _given(turns, source)
        if beside is not None and (
            table is None or table.source.path.resolve() != beside.resolve()
        ):
            source.at(beside).warn("was not read, since other turns were given.")
    if table is None:
        return network
    movements = bare(table.names.get("from_link")) == "iblinkid"
    if not movements and not table.columns.keys() & {"penalty", "banned"}:
        raise table.source.error(table.lacks("penalty, with a time, or inf or banned"))
    table.fail(
        ~filled(table),
        lambda _: "a cell is blank. A turn needs both of its links, or all three of its nodes.",
    )
    table.note_unused()
    warn_of_unused(table)
    named, times = named_turns(table, network), penalties(table, network, movements)
    require_one_meaning(table, named)
    _report_absent(table, network, named, left_out, needed=turns is not None)
    links, times = (of_movements if movements else _of_rows)(table, network, named, times)
    if any(table.ids("capacity", needed=False)):
        table.source.warn(f"{quoted(table.names['capacity'])} was not used: turns do not congest.")
    slowed, banned = ((times > 0) & (times < np.inf)).sum(), np.isinf(times).sum()
    table.source.note(f"{len(times):,} turns: {slowed:,} with a penalty, {banned:,} banned.")
    return network.replace(turn_links=torch.from_numpy(links), turn_penalty=torch.from_numpy(times))


def _given(turns: Any, source: Source) -> Table | None:
    if isinstance(turns, pd.DataFrame):
        if turns.empty:
            return None
        if any(name is not None and name not in turns for name in turns.index.names):
            turns = turns.reset_index()
        sheet, source = frame_sheet(turns), Source(Path("turns"), source.report)
        columns, lines, _ = sheet.body(sheet.head[0], ())
        table = Grid(source, [*map(str, turns.columns)], 0, columns, lines - 1).named(TURNS)
    elif isinstance(turns, str) or hasattr(turns, "__fspath__"):
        table = table_in(read_grid(source.at(turns), TURNS), TURNS)
    else:
        raise InputError(f"turns must be a path, a DataFrame or False, not {turns!r:.40}.")
    if not any(table.columns.keys() >= set(columns) for columns in (LINKS, NODES)):
        needed = "from_link and to_link, nor from_node, via_node and to_node"
        raise table.source.error(table.lacks(needed))
    return table


def _movements_in(source: Source) -> Table | None:
    """A movement.csv that nobody asked for, if it lists any."""
    grid = read_grid(source, TURNS) if source.path.stat().st_size else None
    if grid is None or not len(grid.lines):
        source.warn("lists no movements, so every turn is allowed.")
    elif TURNS.match(grid.header).keys() >= set(LINKS):
        return table_in(grid, TURNS)
    else:
        source.warn("was not read, since it has no columns ib_link_id and ob_link_id.")
    return None


def _report_absent(
    table: Table, network: Network, named: Named, left_out: LeftOut, needed: bool
) -> None:
    """Tell of the rows that name no turn. That is an error if the table is ``needed``."""
    absent = (np.bincount(named.rows, minlength=len(table)) == 0) & filled(table)
    if not absent.any():
        return
    excused = absent & (_on_links(table, left_out) if left_out else False)
    if excused.any():
        table.source.note(f"the turns on {table.places(excused)} use links that were left out.")
    if needed:
        table.fail(absent & ~excused, why_absent(table, network))
    elif len(rows := np.flatnonzero(absent & ~excused)):
        table.source.warn(
            f"{table.places(rows)} could not be used. On {table.places(rows[:1])}, "
            f"{why_absent(table, network)(rows[0])}"
        )


def _on_links(table: Table, links: LeftOut) -> np.ndarray:
    """The rows that name one of these links, by its id or by its nodes."""
    ids, ends = Index([id for id, *_ in links]), {frozenset(map(str, x[1:])) for x in links}
    named = np.zeros(len(table), dtype=bool)
    for column, pair in zip(LINKS, (NODES[:2], NODES[1:]), strict=True):
        named |= ids.find(table.ids(column, needed=False)) >= 0
        nodes = zip(*(table.ids(name, needed=False) for name in pair), strict=True)
        named |= [frozenset(map(str, own)) in ends for own in nodes]
    return named


def _of_rows(table: Table, network: Network, named: Named, times: np.ndarray) -> Listed:
    """The turns in the table's order, each once."""
    rows, (first, group) = named.rows, distinct(named.links)
    other = np.full(len(table), -1)  # for a row that contradicts an earlier one, that row's turn
    differs = times[rows] != times[rows[first[group]]]
    other[rows[differs]] = first[group[differs]]
    table.fail(
        other >= 0,
        lambda row: (
            f"{name_turn(network, *named.links[other[row]])} is also on "
            f"{table.places(rows[other[[row]]])}, with another penalty."
        ),
    )
    if (several := np.bincount(rows, minlength=len(table)) > 1).any():
        table.source.note(f"the turns on {table.places(several)} hold for each parallel link.")
    if len(idle := rows[network.closed.numpy()[network.head.numpy()[named.links[:, 0]]]]):
        table.source.warn(
            f"the turns on {table.places(idle)} are at nodes that routes may not pass, so they "
            "have no effect."
        )
    warn_of_uses(table, np.array([bool(uses) for uses in uses_of(table)]))
    return named.links[first], times[rows[first]]
