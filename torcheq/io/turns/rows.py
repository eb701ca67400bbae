"""Which turns the rows of a table name, and what it says that they take."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...errors import some
from ...network import Network
from ...network.turns import meetings
from ..labels import Index
from ..report import quoted
from ..tables.columns import Layout, bare, unit_in
from ..tables.numbers import is_blank
from ..tables.table import Table

TURNS = Layout(
    "turns",
    {
        "from_link": "ib_link_id from_link_id in_link inbound_link link_from from_edge",
        "to_link": "ob_link_id to_link_id out_link outbound_link link_to to_edge",
        "from_node": "from_node_id from_node_no a_node node_from from",
        "via_node": "via_node_id via_node_no at_node thru_node through_node node_id node via at",
        "to_node": "to_node_id to_node_no c_node node_to to",
        "penalty": "turn_penalty delay time cost",
        "banned": "prohibited ban",
        "allowed_uses": "modes class user_class",
        "capacity": "",
    },
    keys=(),
    telling=("via_node", "from_link"),
    pairs=({"a": "from_node", "b": "via_node", "c": "to_node"},),
)
NODES, LINKS = ("from_node", "via_node", "to_node"), ("from_link", "to_link")

_BLANK = -2
_BANS = frozenset({"banned", "ban", "prohibited", "forbidden", "∞"})
_QUALIFYING = re.compile(
    r"penalt|delay|toll|cost|ban(ned|$)|prohibit|restrict|allow|except|vehicle|truck"
    r"|period|time|hour|day|year|scenario|active|enabled|status|^(tod|am|pm)$"
)
_SPELLINGS = {
    1: "s sec secs second seconds",
    60: "min mins minute minutes",
    3600: "h hr hour hours",
}
_SECONDS = {word: seconds for seconds, words in _SPELLINGS.items() for word in words.split()}

Listed = tuple[np.ndarray, np.ndarray]  # the links `[turns, 2]`, and the penalties


class Named(NamedTuple):
    """Turns ``[turns, 2]``, and the row that names each. A row may name none, or several."""

    rows: np.ndarray
    links: np.ndarray


def named_turns(table: Table, network: Network) -> Named:
    """By nodes a row names the turns of all parallel links. By links it names one turn."""
    tail, head, nodes = network.tail.numpy(), network.head.numpy(), network.num_nodes
    node_index, link_index = Index(network.node_ids), Index(network.link_ids)
    back = _ways_back(network)
    start, via, end = (_places(table, column, node_index) for column in NODES)
    sides = []
    for column, first, last in ("from_link", start, via), ("to_link", via, end):
        link = _places(table, column, link_index)
        by_nodes = (link == _BLANK) & (first >= 0) & (last >= 0)
        row, found = meetings(np.where(by_nodes, first * nodes + last, -1), tail * nodes + head)
        row = np.concatenate([row, *[np.flatnonzero(link >= 0)] * 2])
        found = np.concatenate([found, link[link >= 0], back[link[link >= 0]]])
        fits = found >= 0
        for stated, own in (first, tail), (last, head):
            fits &= (stated[row] == _BLANK) | (stated[row] == own[found])
        sides.append((row[fits], found[fits], (link[row] < 0)[fits] | (link[row] == found)[fits]))
    (row, before, plain), (other, after, also) = sides
    left, right = meetings(row * nodes + head[before], other * nodes + tail[after])
    # An id means the way back of a two-way link only where the turn is not there otherwise.
    rows, literal = row[left], plain[left] & also[right]
    kept = np.flatnonzero(literal | ~np.isin(rows, rows[literal]))
    kept = kept[rows[kept].argsort(kind="stable")]
    return Named(rows[kept], np.stack([before[left], after[right]], 1)[kept])


def require_one_meaning(table: Table, named: Named) -> None:
    by_links = ~(_blank(table, "from_link") | _blank(table, "to_link"))
    table.fail(
        by_links & (np.bincount(named.rows, minlength=len(table)) > 1),
        lambda _: "these two-way links meet at both ends. Say at which in a column via_node.",
    )


def filled(table: Table) -> np.ndarray:
    """The rows that have both links or all three nodes."""
    by_links, by_nodes = (np.any([_blank(table, c) for c in kind], 0) for kind in (LINKS, NODES))
    return ~(by_links & by_nodes)


def why_absent(table: Table, network: Network) -> Callable[[int], str]:
    """From a row that names no turn of the network, to the reason."""
    known = {"link": Index(network.link_ids), "node": Index(network.node_ids)}

    def reason(row: int) -> str:
        one = table.take(slice(row, row + 1))
        ids = {c: id for c in (*LINKS, *NODES) if (id := one.ids(c, needed=False)[0]) is not None}
        for column, id in ids.items():
            if known[kind := "link" if column in LINKS else "node"].find([id])[0] < 0:
                return f"{table.names[column]} {quoted(id)} is not a {kind} of the network."
        said = ", ".join(f"{table.names[column]} {id}" for column, id in ids.items())
        if ids.keys() >= set(LINKS):
            return f"there is no turn with {said}: the first link must end where the second starts."
        return (
            f"there is no turn with {said}: links must lead from each of these nodes to the next."
        )

    return reason


def penalties(table: Table, network: Network, movements: bool) -> np.ndarray:
    """Each row's, in the network's unit of time. A movement's is in seconds, and NaN if blank."""
    banned = np.array(table.flags("banned"), dtype=bool)
    if "penalty" not in table:
        return np.where(banned, np.inf, np.nan if movements else 0.0)
    cells, name = table.columns["penalty"], table.names["penalty"]
    if cells.dtype == object:
        words = [str(cell).strip().casefold() for cell in cells]
        banned |= [word in _BANS for word in words]
        cells = np.where(banned | [movements and word == "nan" for word in words], "", cells)
    table = replace(table, columns=table.columns | {"penalty": cells})
    values = table.numbers("penalty", needed=~banned & (not movements and "banned" not in table))
    table.fail(
        bad := (values < 0) & ~banned,
        lambda row: f"{name} is {values[row]:g}. It must be 0 or more, or else inf or banned.",
    )
    values[np.isnan(values) & (not movements)] = 0.0
    values[bad | banned] = np.inf
    if (unit := unit_in(name) or ("s" if movements else None)) is None:
        return values
    if bare(unit) not in _SECONDS:
        table.source.warn(f"{quoted(name)} was read in the unit of the links' times.")
        return values
    own = _SECONDS.get(bare(network._features.time_unit or ""))
    if own is None and _SECONDS[bare(unit)] != 60 and ((values > 0) & (values < np.inf)).any():
        table.source.warn(
            f"{name} is in {unit}, and was turned into minutes, which the links' times were taken "
            "to be in. If they are not, give a table of turns whose penalty is in their unit."
        )
    return values * _SECONDS[bare(unit)] / (own or 60)


def distinct(links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct turn first appears, in that order, and the number of each among those."""
    group = pd.factorize(links[:, 0] * 2**32 + links[:, 1])[0]
    return np.unique(group, return_index=True)[1], group


def uses_of(table: Table) -> list[frozenset[str]]:
    """Whom each row is for. No one in particular means everyone."""
    cells = (str(cell or "").casefold() for cell in table.ids("allowed_uses", needed=False))
    uses = (frozenset(re.findall(r"[^,;|\s]+", cell)) - {"nan"} for cell in cells)
    return [frozenset() if "all" in own else own for own in uses]


def warn_of_uses(table: Table, limited: np.ndarray) -> None:
    if limited.any():
        table.source.warn(
            f"{quoted(table.names['allowed_uses'])} was not used: the turns on "
            f"{table.places(limited)} are the same for every class."
        )


def warn_of_unused(table: Table) -> None:
    """Of columns that may hold another penalty, or say when or for whom a row holds."""
    if names := [quoted(name) for name in table.unused if _QUALIFYING.search(bare(name))]:
        table.source.warn(
            f"the column {some(names, most=30)} was not used, so each turn has one penalty or "
            "ban, at all times and for all traffic."
        )


def _blank(table: Table, column: str) -> np.ndarray:
    if column not in table:
        return np.ones(len(table), dtype=bool)
    cells = table.columns[column]
    return np.fromiter(map(is_blank, cells), bool) if cells.dtype == object else pd.isna(cells)


def _places(table: Table, column: str, index: Index) -> np.ndarray:
    """Where each row's id is in the index. It is -1 if it is unknown."""
    if column not in table:
        return np.full(len(table), _BLANK)
    return np.where(_blank(table, column), _BLANK, table.positions(column, index, None, False))


def _ways_back(network: Network) -> np.ndarray:
    """For each link that is the first way of a two-way link the other, and else -1."""
    places = {id: place for place, id in enumerate(network.link_ids)}
    return np.array([places.get(f"{id}:back", -1) for id in network.link_ids])
