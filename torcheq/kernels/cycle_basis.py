"""The cycles that flow can move round, both ways, without leaving the links in use."""

from typing import NamedTuple

import numpy as np

from .forest import Forest, Task, forest_of, most_steps
from .jit import Floats, Ints, hot, inner, int64, kernel


class SaltedLinks(NamedTuple):
    """Each link's two nodes and its random number, whose sums tell cycles apart."""

    tail: Ints
    head: Ints
    salt: Ints
    nodes: int


class Spanning(NamedTuple):
    """A spanning tree of the links that one origin uses. Every array runs over the nodes.

    Attributes:
        owner: the sample's origin whose tree the node was last in.
        entry, depth, key: the link into it, and the number and the salts of those from the root.
    """

    owner: Ints
    entry: Ints
    depth: Ints
    key: Ints


def find(stack: Forest, task: Task, demand: Floats, links: SaltedLinks) -> tuple[Ints, ...]:
    """In each sample, the distinct cycles that the used links of an origin close.

    Returns each cycle's sample, signature and length, and all their links: ``~link`` where it runs
    against the link. Differences between routes would not do, as two routes can pass two diamonds.
    """
    cycles, members = (np.array(x, np.int64)[1:] for x in _find(stack, task, demand, links))
    return *cycles.reshape(-1, 3).T, members


@kernel
def _find(
    stack: Forest, task: Task, demand: Floats, links: SaltedLinks
) -> tuple[list[int], list[int]]:
    space, used = np.full((4, links.nodes), -1), np.empty(most_steps(stack, task.samples))
    tree, rows = Spanning(space[0], space[1], space[2], space[3]), stack.first_step.shape[1] - 1
    cycles, members = [0], [0]  # a dummy gives each list its type
    for k in task.samples:
        forest, seen = forest_of(stack, k), {0}
        for row in range(rows):
            first, owner = forest.first_step[row], k * rows + row
            _mark_used(forest, row, demand[k, task.user, task.first + row], used)
            for step in range(1, forest.first_step[row + 1] - first):
                if not used[step] > 0:
                    continue
                link = int64(forest.link[first + step])
                tail, head = links.tail[link], links.head[link]
                if tree.owner[tail] != owner:
                    tree.owner[tail], tree.depth[tail], tree.key[tail] = owner, 0, 0
                key = tree.key[tail] + links.salt[link]
                if tree.owner[head] != owner:
                    tree.owner[head], tree.entry[head] = owner, link
                    tree.depth[head], tree.key[head] = tree.depth[tail] + 1, key
                signature = abs(key - tree.key[head])
                if signature and signature not in seen:  # it is 0 for a link of the tree
                    seen.add(signature)
                    cycles.append(k)
                    cycles.append(signature)
                    cycles.append(_trace(tree, links, int(link), members))
    return cycles, members


@hot
def _mark_used(forest: Forest, row: int, trips: Floats, used: Floats) -> None:
    """The trips that pass each of a row's steps."""
    parent = forest.parent[forest.first_step[row] : forest.first_step[row + 1]]
    for step in range(len(parent)):
        used[step] = 0.0
    for route in range(forest.first_route[row], forest.first_route[row + 1]):
        used[forest.end[route]] = forest.share[route] * trips[forest.destination[route]]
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
