"""The cycles that flow can move round, both ways, without leaving the links in use."""

from typing import NamedTuple

import numpy as np

from ..jit import Floats, Ints, hot, inner, int64, kernel
from .forest import Forest, most_steps


class SaltedLinks(NamedTuple):
    """Each link's two nodes and its random number, whose sums tell cycles apart."""

    tail: Ints
    head: Ints
    salt: Ints
    nodes: int


class Spanning(NamedTuple):
    """A spanning tree of the links that one origin uses. Every array runs over the nodes.

    Attributes:
        row: the origin whose tree the node was last in.
        entry, depth, key: the link into it, and the number and the salts of those from the root.
    """

    row: Ints
    entry: Ints
    depth: Ints
    key: Ints


def find(forest: Forest, trips: Floats, links: SaltedLinks) -> tuple[Ints, Ints, Ints]:
    """The distinct cycles that the used links of an origin close, given each route's ``trips``.

    Returns each cycle's signature and length, and all their links: ``~link`` where it runs against
    the link. Differences between routes would not do, as two routes can pass two diamonds.
    """
    signatures, lengths, members = (np.array(x, np.int64) for x in _find(forest, trips, links))
    return signatures[1:], lengths[1:], members[1:]


@kernel
def _find(
    forest: Forest, trips: Floats, links: SaltedLinks
) -> tuple[list[int], list[int], list[int]]:
    space = np.full((4, links.nodes), -1)
    tree, used = Spanning(space[0], space[1], space[2], space[3]), np.empty(most_steps(forest))
    seen = {0}  # the signature of a link that is in the tree
    signatures, lengths, members = [0], [0], [0]  # a dummy gives each list its type
    for row in range(len(forest.first_step) - 1):
        first, count = forest.first_step[row], forest.first_step[row + 1] - forest.first_step[row]
        _mark_used(forest, row, trips, used)
        for step in range(1, count):
            if not used[step] > 0:
                continue
            link = int64(forest.link[first + step])
            tail, head = links.tail[link], links.head[link]
            if tree.row[tail] != row:
                tree.row[tail], tree.depth[tail], tree.key[tail] = row, 0, 0
            key = tree.key[tail] + links.salt[link]
            if tree.row[head] != row:
                tree.row[head], tree.entry[head] = row, link
                tree.depth[head], tree.key[head] = tree.depth[tail] + 1, key
            signature = abs(key - tree.key[head])
            if signature not in seen:
                seen.add(signature)
                signatures.append(signature)
                lengths.append(_trace(tree, links, int(link), members))
    return signatures, lengths, members


@hot
def _mark_used(forest: Forest, row: int, trips: Floats, used: Floats) -> None:
    """The trips that pass each of a row's steps."""
    parent = forest.parent[forest.first_step[row] : forest.first_step[row + 1]]
    for step in range(len(parent)):
        used[step] = 0.0
    for route in range(forest.first_route[row], forest.first_route[row + 1]):
        used[forest.end[route]] = trips[route]
    for step in range(len(parent) - 1, 0, -1):
        used[parent[step]] += used[step]


@inner
def _trace(tree: Spanning, links: SaltedLinks, link: int, members: list[int]) -> int:
    """Append the cycle that a link closes with the tree, and return its length."""
    before, forward, backward = len(members), links.tail[link], links.head[link]
    members.append(link)
    while forward != backward:
        if tree.depth[forward] > tree.depth[backward]:
            members.append(tree.entry[forward])
            forward = links.tail[tree.entry[forward]]
        else:
            members.append(~tree.entry[backward])
            backward = links.tail[tree.entry[backward]]
    return len(members) - before
