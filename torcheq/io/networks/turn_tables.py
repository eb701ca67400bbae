"""Turn penalties and bans, from a table of turns or from the movements of a GMNS network.

A row names its turn by two links, or by three nodes. The two kinds of table differ in what they
leave out. In a table of turns, one that is not listed is free. GMNS lists the movements that can be
made, a row for each lane group, so at a node that has any, a turn that is not listed is banned.
"""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from ...errors import InputError, Option, some
from ...network import Network, name_link, name_turn
from ...network.turns import meetings, places
from ...network.uses import bars_cars
from ..header import frame_grid, read_grid, table_in
from ..labels import BACK, Index, label
from ..numbers import blanked, says
from ..report import quoted
from ..source import Source
from ..table import Table
from ..vocabulary import LINKS, SECONDS, TURNS, bare, unit_in, unit_named
from .allowed_uses import split_uses
from .links import LeftOut
from .options import NetworkOptions

_LINK_COLUMNS = ("from_link", "to_link")
_NODE_COLUMNS = ("from_node", "via_node", "to_node")
_BLANK = -2  # as the place of an id, where -1 is that of an unknown one
_WORDS_FOR_BAN = frozenset({"banned", "ban", "prohibited", "forbidden", "∞"})
# Words in the name of a column that may hold another penalty, or say when or for whom a row holds.
_QUALIFIES_A_TURN = re.compile(
    r"penalt|delay|toll|cost|\bban(ned)?\b|prohibit|restrict|allow|except|vehicle|truck|capacity"
    r"|\b(time|hours?|days?|active|enabled|status)\b|^(am|pm|set)$"
)


class NamedTurns(NamedTuple):
    """Turns as their ``links`` ``[turns, 2]``, and the row that names each.

    A row may name no turn, or several, and several rows may name one.
    """

    rows: np.ndarray
    links: np.ndarray

    def count_by_row(self, table: Table) -> np.ndarray:
        return np.bincount(self.rows, minlength=len(table))

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each distinct turn first appears, in that order, and each one's number."""
        group, _ = pd.factorize(self.links[:, 0] * 2**32 + self.links[:, 1])
        return np.unique(group, return_index=True)[1], group


def with_turns(
    network: Network, source: Source, options: NetworkOptions, left_out: LeftOut
) -> Network:
    """The network with the turns that ``options`` ask for, but for those on links ``left_out``."""
    table = _table_of_turns(source, options)
    if table is None:
        return network
    are_movements = bare(table.names.get("from_link")) == "iblinkid"
    if not are_movements and not table.columns.keys() & {"penalty", "banned"}:
        lacking = table.lacks("penalty, with a time, or inf or banned")
        raise table.source.error(f"{lacking} Name it with ", table.source.column_option("penalty"))
    table.fail(~_filled(table), "a cell is blank. A turn needs its two links or its three nodes.")
    table.note_columns(_QUALIFIES_A_TURN.search)
    named = _named_turns(table, network)
    penalties = _penalties(table, network, are_movements)
    table.fail(
        _filled_in(table, _LINK_COLUMNS) & (named.count_by_row(table) > 1),
        "these two-way links meet at both ends. Say at which in a column via_node.",
    )
    _report_absent(table, network, named, left_out)
    listed = _listed_movements if are_movements else _listed_turns
    links, penalties = listed(table, network, named, penalties)
    slowed = ((penalties > 0) & (penalties < np.inf)).sum()
    banned = np.isinf(penalties).sum()
    table.source.note(f"{len(links):,} turns: {slowed:,} with a penalty, {banned:,} banned.")
    return network.replace(
        turn_links=torch.from_numpy(links), turn_penalty=torch.from_numpy(penalties)
    )


# Finding the table


def _table_of_turns(source: Source, options: NetworkOptions) -> Table | None:
    turns = options.turns
    # The columns that links have too are the links', unless they are named with the file.
    chosen = {role: name for role, name in options.columns.items() if role not in LINKS.names}
    if isinstance(turns, str | os.PathLike):
        grid = read_grid(source.at(turns), TURNS, chosen=chosen)
    elif isinstance(turns, pd.DataFrame):
        grid = frame_grid(source.at("turns"), turns)
    elif turns is None and options.dialect == "gmns" and (file := source.beside("movement.csv")):
        file.count_as_opened()
        if not file.path.stat().st_size:
            return None
        grid = read_grid(file, TURNS, chosen=chosen)
    elif turns is None or turns is False:
        return None
    else:
        text = f"turns must be a path, a DataFrame or False, not {turns!r:.40}."
        raise InputError(text, kind="option")
    if not len(grid.lines) and not isinstance(turns, str | os.PathLike):
        return None
    table = table_in(grid, TURNS, chosen)
    if not any(table.columns.keys() >= set(names) for names in (_LINK_COLUMNS, _NODE_COLUMNS)):
        lacking = table.lacks("from_link and to_link, nor from_node, via_node and to_node")
        choices = (table.source.column_option("via_node"), Option("turns", False))
        raise table.source.error(f"{lacking} Name each, or allow every turn: ", *choices)
    return table


# Which turns the rows name


def _filled_in(table: Table, columns: Sequence[str]) -> np.ndarray:
    return ~np.any([table.blanks(column) for column in columns], axis=0)


def _filled(table: Table) -> np.ndarray:
    """The rows that have both links or all three nodes."""
    return _filled_in(table, _LINK_COLUMNS) | _filled_in(table, _NODE_COLUMNS)


def _named_turns(table: Table, network: Network) -> NamedTurns:
    """By nodes a row names the turns of all parallel links. By links it names one turn."""
    tail, head = network.tail.numpy(), network.head.numpy()
    nodes = network.num_nodes
    node_index = Index(network.node_ids)
    link_index = Index(network.link_ids)
    link_by_id = {id: link for link, id in enumerate(network.link_ids)}
    way_back = np.array([link_by_id.get(f"{id}{BACK}", -1) for id in network.link_ids])

    def candidates(column: str, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, ...]:
        """The links that may be one side of a turn: row, link, and whether it is as named."""
        stated = _places(table, column, link_index)
        by_nodes = (stated == _BLANK) & (start >= 0) & (end >= 0)
        rows, links = meetings(np.where(by_nodes, start * nodes + end, -1), tail * nodes + head)
        by_id = np.flatnonzero(stated >= 0)
        rows = np.concatenate([rows, by_id, by_id])
        links = np.concatenate([links, stated[by_id], way_back[stated[by_id]]])
        fits = links >= 0
        fits &= (start[rows] == _BLANK) | (start[rows] == tail[links])
        fits &= (end[rows] == _BLANK) | (end[rows] == head[links])
        as_named = (stated[rows] < 0) | (stated[rows] == links)
        return rows[fits], links[fits], as_named[fits]

    start, via, end = (_places(table, column, node_index) for column in _NODE_COLUMNS)
    rows_in, links_in, named_in = candidates("from_link", start, via)
    rows_out, links_out, named_out = candidates("to_link", via, end)
    into, out = meetings(rows_in * nodes + head[links_in], rows_out * nodes + tail[links_out])
    rows = rows_in[into]
    # An id means the way back of a two-way link only where the turn is not there otherwise.
    literal = named_in[into] & named_out[out]
    kept = np.flatnonzero(literal | ~np.isin(rows, rows[literal]))
    kept = kept[rows[kept].argsort(kind="stable")]
    return NamedTurns(rows[kept], np.stack([links_in[into], links_out[out]], axis=1)[kept])


def _places(table: Table, column: str, index: Index) -> np.ndarray:
    """Where each row's id is in the index."""
    if column not in table:
        return np.full(len(table), _BLANK)
    found = table.positions(column, index, among=None, needed=False)
    return np.where(table.blanks(column), _BLANK, found)


def _report_absent(table: Table, network: Network, named: NamedTurns, left_out: LeftOut) -> None:
    """Report the rows that name no turn, unless one of their links was left out."""
    absent = (named.count_by_row(table) == 0) & _filled(table)
    if not absent.any():
        return
    ids = {column: table.ids(column, needed=False) for column in (*_LINK_COLUMNS, *_NODE_COLUMNS)}
    ends = {frozenset(map(label, pair)) for pair in left_out.values()}
    for column, pair in zip(_LINK_COLUMNS, pairwise(_NODE_COLUMNS), strict=True):
        absent &= Index(list(left_out)).find(ids[column]) < 0
        rows = zip(ids[pair[0]], ids[pair[1]], strict=True)
        absent &= [frozenset(map(label, nodes)) not in ends for nodes in rows]
    known = {"link": Index(network.link_ids), "node": Index(network.node_ids)}

    def reason(row: int) -> str:
        given = {column: cells[row] for column, cells in ids.items() if cells[row] is not None}
        for column, id in given.items():
            what = "link" if column in _LINK_COLUMNS else "node"
            if known[what].find([id])[0] < 0:
                return f"{table.names[column]} {quoted(id)} is not a {what} of the network."
        said = ", ".join(f"{table.names[column]} {id}" for column, id in given.items())
        return f"there is no turn with {said}: the first link must end where the second starts."

    if not table.source.ignores("absent-turns"):
        table.fail(absent, reason, kind="unknown turn")
    if absent.any():
        table.source.doubt("Leave out the turns that the network lacks", waiver="absent-turns")


# What the rows say of their turns


def _penalties(table: Table, network: Network, are_movements: bool) -> np.ndarray:
    """Each row's penalty in the network's unit of time: ∞ for a ban, NaN for a blank movement."""
    banned = np.array(table.flags("banned"), dtype=bool)
    if_blank = np.nan if are_movements else 0.0
    if "penalty" not in table:
        return np.where(banned, np.inf, if_blank)
    cells = table.columns["penalty"]
    name = table.names["penalty"]
    banned |= says(cells, _WORDS_FOR_BAN)
    cells = np.where(banned, "", cells) if cells.dtype == object else cells
    table = table.with_column("penalty", blanked(cells, ["nan"]) if are_movements else cells)
    may_be_blank = are_movements or "banned" in table
    values = table.numbers("penalty", needed=False if may_be_blank else ~banned)
    banned |= values == -1  # as Cube writes a ban
    negative = (values < 0) & ~banned
    table.refuse("penalty", negative, "It must be 0 or more, or else inf, -1 or banned.")
    values[np.isnan(values)] = if_blank
    values[negative | banned] = np.inf

    written = unit_in(name) or ("s" if are_movements else None)
    if written is None or not ((values > 0) & (values < np.inf)).any():
        return values
    unit = unit_named(written, SECONDS)
    unit_of_links = network._features.time_unit
    if unit is None:
        table.source.fail(f"the unit of {quoted(name)} is not known. Write s, min or h, or none.")
    elif unit_of_links is None:
        text = f"{quoted(name)} is in {unit}, but the links' times have no unit. Give it with "
        table.source.fail(text, Option("time_unit"))
    return values * SECONDS[unit or "min"] / SECONDS[unit_of_links or "min"]


def _uses(table: Table) -> list[frozenset[str]]:
    """Whom each row is for. No one in particular means everyone."""
    cells = (str(cell or "").casefold() for cell in table.ids("allowed_uses", needed=False))
    rows = (frozenset(split_uses(cell)) - {"nan"} for cell in cells)
    return [frozenset() if "all" in uses else uses for uses in rows]


def _listed_turns(
    table: Table, network: Network, named: NamedTurns, penalties: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The links ``[turns, 2]`` and the penalty of each turn once, in the table's order."""
    rows = named.rows
    first, group = named.distinct()
    differs = penalties[rows] != penalties[rows[first[group]]]
    earlier = np.full(len(table), -1)  # for a row that contradicts an earlier one, that row's turn
    earlier[rows[differs]] = first[group[differs]]
    table.fail(
        earlier >= 0,
        lambda row: (
            f"{name_turn(network, *named.links[earlier[row]])} is also on "
            f"{table.places(rows[earlier[[row]]])}, with another penalty."
        ),
    )
    at_closed_node = network.closed.numpy()[network.head.numpy()[named.links[:, 0]]]
    if at_closed_node.any():
        text = f"the turns on {table.places(rows[at_closed_node])} are at nodes that routes may not"
        table.source.warn(f"{text} pass, so they have no effect.", kind="unused turns")
    if (limited := np.array(list(map(bool, _uses(table))))).any():
        text = f"the turns on {table.places(limited)} are for some classes only, which is not"
        table.source.doubt(f"{text} modelled. Hold all to them", waiver=table.names["allowed_uses"])
    return named.links[first], penalties[rows[first]]


# GMNS movements


def _listed_movements(
    table: Table, network: Network, named: NamedTurns, penalties: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each movement once, with the least penalty of its lane groups, and then the bans."""
    uses = _uses(table)
    not_for_cars = np.array(list(map(bars_cars, uses)))
    if (shut := not_for_cars & (named.count_by_row(table) > 0)).any():
        text = f"the movements on {table.places(shut)} are not for cars, so no class may use them."
        table.source.warn(text, kind="turns by class")

    rows = named.rows
    first, group = named.distinct()
    driven = ~not_for_cars[rows]
    least = np.full(len(first), np.nan)
    np.fmin.at(least, group[driven], penalties[rows[driven]])
    least[np.isnan(least)] = 0.0
    least[np.bincount(group[driven], minlength=len(first)) == 0] = np.inf
    banned = _unlisted(network, named.links[first], named.links[driven], table.source)
    return np.vstack([named.links[first], banned]), np.append(least, np.full(len(banned), np.inf))


def _unlisted(
    network: Network, listed: np.ndarray, driven: np.ndarray, source: Source
) -> np.ndarray:
    """The turns that are not ``listed``, at the nodes that have ``driven`` movements."""
    tail, head = network.tail.numpy(), network.head.numpy()
    ruled = np.isin(np.arange(network.num_nodes), head[driven[:, 0]]) & ~network.closed.numpy()
    exempt = _unlisted_connectors(network, listed, ruled)
    # -1 and -2 are no nodes and differ, so those links meet no other.
    entered = np.where(ruled[head] & ~exempt, head, -1)
    turns = np.stack(meetings(entered, np.where(exempt, -2, tail)), axis=1)
    banned = turns[places(listed, turns) < 0]
    if not len(banned):
        return banned
    u_turns = (tail[banned[:, 0]] == head[banned[:, 1]]).sum()
    stuck = np.setdiff1d(banned[:, 0], driven[:, 0]).tolist()
    names = some([name_link(network, link) for link in stuck[:5]], len(stuck))
    source.warn(
        f"at a node with movements, a turn that is not listed is banned. That bans {len(banned):,} "
        f"turns, of which {u_turns:,} are U-turns. ",
        f"No movement leads on from {names}. " if stuck else "",
        "To allow every turn, give ",
        Option("turns", False),
        kind="unlisted turns",
    )
    return banned


def _unlisted_connectors(network: Network, listed: np.ndarray, ruled: np.ndarray) -> np.ndarray:
    """The centroid connectors that were evidently added after the movements were listed."""
    tail, head = network.tail.numpy(), network.head.numpy()
    unnamed = ~np.isin(np.arange(network.num_links), listed)
    is_connector = network.free_flow_time.numpy() == 0
    if network.link_type is not None:
        is_connector |= ["connector" in bare(link_type) for link_type in network.link_type]
    found = np.zeros_like(unnamed)
    for zone, road in (tail, head), (head, tail):
        has_other_way = np.isin(zone, zone[~(unnamed & ruled[road])])
        found |= network.closed.numpy()[zone] & unnamed & (is_connector | ~has_other_way)
    return found
