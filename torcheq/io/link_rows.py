"""Which link each row of a table is about, by its id or by its two nodes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from ..errors import some
from ..network import Network, name_link
from .labels import Index
from .tables.columns import LINKS
from .tables.table import Table

BACK = ":back"  # ends the id of a two-way link's second direction


def links_of(
    table: Table, network: Network, lenient: bool = False, either_way: np.ndarray | bool = False
) -> np.ndarray:
    """The link of each row, or -1.

    A row of an unknown link is an error, unless ``lenient``: a scheme may have removed the link.
    The nodes of the rows in the mask ``either_way`` may stand in either order.
    """
    if not _has_ends(table) and "link_id" not in table:
        table.require("link_id", "from_node and to_node")
    if lenient:
        links, unknown = _find(table, network, either_way, strict=False)
        if (links >= 0).any():  # else the file is for another network
            if unknown.any():
                table.source.warn(
                    f"the network has no link {some(_names(table, unknown))}, so "
                    f"{table.places(unknown)} could not be used."
                )
            return links
        if not unknown.any():
            return links
    return _find(table, network, either_way, strict=True)[0]


def opposites(table: Table, network: Network, links: np.ndarray) -> np.ndarray:
    """For each row's link, the one that runs the other way. It is -1 if there is none."""
    tail, head = network.tail.tolist(), network.head.tolist()
    between, ids = _grouped(network.tail.numpy(), network.head.numpy()), network.link_ids
    found, choices = np.full(len(links), -1), np.zeros(len(links), dtype=int)
    for row, link in enumerate(links.tolist()):
        if link >= 0:
            others = [other for other in between[head[link], tail[link]] if other != link]
            road = str(ids[link]).removesuffix(BACK)
            others = [o for o in others if str(ids[o]).removesuffix(BACK) == road] or others
            found[row], choices[row] = others[0] if others else -1, len(others)
    table.fail(
        choices > 1,
        lambda row: (
            f"{choices[row]} links run the other way from {name_link(network, links[row])}. "
            "Give a count for each direction."
        ),
    )
    return found


def warn_of_halves(table: Table, network: Network, links: np.ndarray) -> None:
    """A number beside a two-way link's id may have been meant for both ways together."""
    if _has_ends(table):
        return
    named = [network.link_ids[link] for link in links[links >= 0]]
    others = set(network.link_ids).difference(named)
    if halves := [id for id in named if f"{id}{BACK}" in others]:
        table.source.warn(
            f"link {some(halves)} is two-way, and its number was read as that of the way from "
            f"from_node to to_node. The other way is '{halves[0]}{BACK}'. A column two_way marks "
            "counts of both together."
        )


def _has_ends(table: Table) -> bool:
    return all(end in table for end in LINKS.keys)


def _names(table: Table, rows: np.ndarray) -> list[Hashable]:
    table = table.take(rows)
    if "link_id" in table:
        return table.ids("link_id")
    return [f"{a} -> {b}" for a, b in zip(*map(table.ids, LINKS.keys), strict=True)]


def _find(
    table: Table, network: Network, either_way: np.ndarray | bool, strict: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The links, and a mask of the rows that name none. Those are errors if ``strict``."""

    def places(column: str, ids: tuple[Hashable, ...], among: str) -> np.ndarray:
        return table.positions(column, Index(ids), f"{among} of the network" if strict else None)

    if _has_ends(table):
        tail, head = (places(end, network.node_ids, "a node") for end in LINKS.keys)
    if "link_id" not in table:
        return _by_ends(table, network, tail, head, either_way, strict)
    links = places("link_id", network.link_ids, "a link")
    if _has_ends(table):
        start, end = network.tail.numpy()[links], network.head.numpy()[links]
        fits = (start == tail) & (end == head) | either_way & (start == head) & (end == tail)
        known = (tail >= 0) & (head >= 0)
        table.fail(
            ~fits & (links >= 0) & known,
            lambda r: f"its nodes are not those of the network's {name_link(network, links[r])}.",
        )
        links = np.where(known, links, -1)
    return links, links < 0


def _by_ends(
    table: Table,
    network: Network,
    tail: np.ndarray,
    head: np.ndarray,
    either_way: np.ndarray | bool,
    strict: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Parallel links are matched in order, but only if each of them has a row."""
    links = _grouped(network.tail.numpy(), network.head.numpy())
    turned = either_way & np.array([pair not in links for pair in zip(tail, head, strict=True)])
    tail, head = np.where(turned, head, tail), np.where(turned, tail, head)
    found, choices = np.full(len(table), -1), np.zeros(len(table), dtype=int)
    for pair, rows in _grouped(tail, head).items():
        choices[rows] = len(links[pair])
        if len(links[pair]) in (1, len(rows)):
            found[rows] = links[pair]

    def between(row: int) -> str:
        return f"from node {network.node_ids[tail[row]]} to node {network.node_ids[head[row]]}"

    if strict:
        absent = (choices == 0) & (tail >= 0) & (head >= 0)
        table.fail(absent, lambda row: f"no link runs {between(row)}.")
    table.fail(
        (choices > 1) & (found < 0),
        lambda row: f"{choices[row]} links run {between(row)}. Say which in a column link_id.",
    )
    return found, choices == 0


def _grouped(tail: np.ndarray, head: np.ndarray) -> dict[tuple[int, int], list[int]]:
    """The places at which each pair of ends stands."""
    groups = defaultdict(list)
    for place, pair in enumerate(zip(tail.tolist(), head.tolist(), strict=True)):
        groups[pair].append(place)
    return groups
