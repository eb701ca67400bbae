"""The cycles that flow can move round, both ways, without leaving the links in use.

Take a spanning tree of the links that one origin's trips use. Each other used link closes one cycle
with the tree, and these *fundamental cycles* span every change in the origin's flows that keeps its
trips. Differences between routes would not do: two routes through two diamonds in series differ by
one cycle, though flow can move round each diamond by itself.

Many origins have the same cycle. A cycle is known by its *signature*, the signed sum of its links'
salts, so each is listed once.
"""

from typing import NamedTuple

import numpy as np

from .forest import Forest, Task, fill_by_zone, forest_of, largest_tree, matrix_row
from .jit import Flags, Floats, Indices, Ints, hot, inline, int64, kernel, uint64

LIKELY_LENGTH = 8  # the room first tried for the links of each cycle
NEGLIGIBLE = 1e-9  # what rounding may leave of an entry, where the others are small whole numbers


class SaltedLinks(NamedTuple):
    """Each link's two nodes and its salt, a fixed random number. ``nodes`` is their number."""

    tail: Ints
    head: Ints
    salt: Ints
    nodes: int


class SpanningTree(NamedTuple):
    """A tree of the links that one origin uses. Every array runs over the graph's nodes.

    Attributes:
        owner: the origin whose tree the node was last in, which spares clearing the arrays.
        entry: the link by which the tree enters the node.
        depth, key: the number of links on the way from the root, and the sum of their salts.
    """

    owner: Ints
    entry: Ints
    depth: Ints
    key: Ints


class Listing(NamedTuple):
    """Room for cycles.

    Attributes:
        cycles: a row for each: its sample, its signature and its length.
        members: all their links in turn.
        seen: a hash table of one sample's signatures, with at least twice as many slots as cycles.
        sizes: how many cycles and members there are.
    """

    cycles: Ints
    members: Ints
    seen: Ints
    sizes: Ints


def find(stack: Forest, task: Task, demand: Floats, links: SaltedLinks) -> tuple[Ints, ...]:
    """The distinct fundamental cycles of each sample.

    Returns each cycle's sample, its signature and its length, and then all their links in turn. A
    link that a cycle runs against is given as its complement, ``~link``.
    """
    each = 1 << len(links.tail).bit_length()
    while True:
        most = each * len(task.samples)
        room = Listing(
            cycles=np.empty((most, 3), np.int64),
            members=np.empty(LIKELY_LENGTH * most, np.int64),
            seen=np.empty(2 * each, np.int64),
            sizes=np.zeros(2, np.int64),
        )
        if _find(stack, task, demand, links, room):
            return *room.cycles[: room.sizes[0]].T, room.members[: room.sizes[1]]
        each *= 4


@kernel
def _find(stack: Forest, task: Task, demand: Floats, links: SaltedLinks, room: Listing) -> bool:
    """Returns False if the room ran out."""
    rows = stack.first_node.shape[1] - 1
    on_nodes = np.full((4, links.nodes), -1)
    tree = SpanningTree(on_nodes[0], on_nodes[1], on_nodes[2], on_nodes[3])
    passing = np.empty(largest_tree(stack, task.samples))
    by_zone = np.empty(len(task.first_pair))
    for sample in task.samples:
        forest = forest_of(stack, sample)
        for slot in range(len(room.seen)):
            room.seen[slot] = 0
        most = room.sizes[0] + len(room.seen) // 2
        for row in range(rows):
            trips = demand[sample, task.user_class, matrix_row(task, row)]
            if fill_by_zone(trips, forest, task, row, by_zone):
                trips = by_zone
            _count_trips(forest, row, trips, passing)
            used = forest.link[forest.first_node[row] : forest.first_node[row + 1]]
            if not _close(used, passing, tree, links, sample, sample * rows + row, room, most):
                return False
    return True


@hot
def _close(
    used: Indices,
    passing: Floats,
    tree: SpanningTree,
    links: SaltedLinks,
    sample: int,
    owner: int,
    room: Listing,
    most: int,
) -> bool:
    """List the new cycles of one origin, unless the list would get more than the ``most``."""
    # Parents come before children, so the tail of a link is always in the tree already.
    for node in range(uint64(1), uint64(len(used))):
        if not passing[node] > 0:
            continue
        link = used[node]
        tail, head = uint64(links.tail[link]), uint64(links.head[link])
        if tree.owner[tail] != owner:  # but for the origin itself
            tree.owner[tail] = owner
            tree.depth[tail] = tree.key[tail] = 0
        key = tree.key[tail] + links.salt[link]
        if tree.owner[head] != owner:
            tree.owner[head] = owner
            tree.entry[head] = link
            tree.depth[head] = tree.depth[tail] + 1
            tree.key[head] = key
            continue
        signature = abs(key - tree.key[head])  # which is 0 for a link of the tree
        if signature and _is_new(room.seen, signature):
            count, written = room.sizes[0], room.sizes[1]
            if count == most or written + tree.depth[tail] + tree.depth[head] >= len(room.members):
                return False
            length = _trace(tree, links, int64(link), room.members[written:])
            room.cycles[count, 0] = sample
            room.cycles[count, 1] = signature
            room.cycles[count, 2] = length
            room.sizes[0], room.sizes[1] = count + 1, written + length
    return True


@inline
def _is_new(seen: Ints, signature: int) -> bool:
    """Enter a signature, which is random already, in a hash table."""
    slot = signature & (len(seen) - 1)
    while seen[slot]:
        if seen[slot] == signature:
            return False
        slot = (slot + 1) & (len(seen) - 1)
    seen[slot] = signature
    return True


@hot
def _count_trips(forest: Forest, row: int, trips: Floats, passing: Floats) -> None:
    """Fill in the trips that pass each node of one origin's prefix tree."""
    parent = forest.parent[forest.first_node[row] : forest.first_node[row + 1]]
    for node in range(len(parent)):
        passing[node] = 0.0
    for route in range(forest.first_route[row], forest.first_route[row + 1]):
        passing[forest.end[route]] = forest.share[route] * trips[forest.destination[route]]
    for place in range(len(parent) - 1, 0, -1):
        node = uint64(place)
        passing[parent[node]] += passing[node]


@hot
def _trace(tree: SpanningTree, links: SaltedLinks, link: int, members: Ints) -> int:
    """Write the cycle that a link closes with the tree, and return its length."""
    members[0] = link
    length = 1
    # Climb from both ends of the link until the two ways meet.
    along, against = links.tail[link], links.head[link]
    while along != against:
        if tree.depth[along] > tree.depth[against]:
            members[length] = tree.entry[along]
            along = links.tail[tree.entry[along]]
        else:
            members[length] = ~tree.entry[against]
            against = links.tail[tree.entry[against]]
        length += 1
    return length


@kernel
def mark_independent(
    starts: Ints, links: Ints, signs: Floats, order: Ints, firsts: Ints, kept: Flags
) -> None:
    """Keep each cycle that is no combination of those before it, by sparse Gaussian elimination.

    Args:
        starts, links, signs: cycle c has the entries from ``starts[c]``. Links may repeat.
        order, firsts: the cycles in turn, and where in that each sample's begin and the last end.
    """
    work = np.zeros(links.max() + 1 if len(links) else 1)  # the cycle that is being reduced
    to_come = np.zeros(len(work), np.int64)
    for link in links:
        to_come[link] += 1
    touched = [0]  # the links at which it may not be 0
    for sample in range(len(firsts) - 1):
        # The reduced cycles, each with 1 at its pivot link and 0 at every earlier one's.
        pivots, basis_links, basis_values = [0][:0], [0][:0], [0.0][:0]  # empty, but with types
        bounds = [0]
        for cycle in order[firsts[sample] : firsts[sample + 1]]:
            touched.clear()
            for entry in range(starts[cycle], starts[cycle + 1]):
                touched.append(links[entry])
                work[links[entry]] += signs[entry]
                to_come[links[entry]] -= 1
            for row, pivot in enumerate(pivots):
                factor = work[pivot]
                if factor != 0:
                    for entry in range(bounds[row], bounds[row + 1]):
                        touched.append(basis_links[entry])
                        work[basis_links[entry]] -= factor * basis_values[entry]

            # The link that the fewest later cycles have is the pivot that fills them in least.
            best = -1
            for link in touched:
                if abs(work[link]) > NEGLIGIBLE and (best < 0 or to_come[link] < to_come[best]):
                    best = link
            kept[cycle] = best >= 0
            scale = work[best]
            for link in touched:
                if abs(work[link]) > NEGLIGIBLE:
                    basis_links.append(link)
                    basis_values.append(work[link] / scale)
                work[link] = 0.0
            if kept[cycle]:
                pivots.append(best)
                bounds.append(len(basis_links))


@kernel
def add_gram(cycles: Ints, links: Ints, signs: Floats, slopes: Floats, gram: Floats) -> None:
    """Add CᵀJC to ``gram``, ``[blocks, width, width]``, from the entries of C.

    Their ``cycles`` are places in ``[blocks, width]``, and their ``links`` places in ``slopes``.
    """
    width, num_links = gram.shape[1], slopes.shape[1]
    latest = np.full(slopes.size, -1)  # with `earlier`, a list of the entries on each link
    earlier, columns = np.empty(len(links), np.int64), np.empty(len(links), np.int64)
    for entry in range(len(links)):
        link, block = links[entry], cycles[entry] // width
        column = columns[entry] = cycles[entry] - block * width
        slope = slopes[link // num_links, link % num_links]
        gram[block, column, column] += slope
        other = earlier[entry] = latest[link]
        latest[link] = entry
        while other >= 0:
            product = slope * signs[entry] * signs[other]
            gram[block, column, columns[other]] += product
            gram[block, columns[other], column] += product
            other = earlier[other]
