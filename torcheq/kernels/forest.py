"""The routes of a block of origins, stored as one prefix tree for each origin.

Routes from one origin share most of their links. In a prefix tree each node stands for the
beginning of some routes: that of its parent, and one link more. A route is the node at its end.
Two passes over a tree then serve all its routes, in time proportional to the tree's size:

    cost[node] = cost[parent] + cost of its link          from the root outwards,
    flow[node] = trips that end there + Σ flow[child]     from the leaves inwards.

Two tree nodes can lie at the same junction of the network, if their routes reach it differently.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from .jit import Floats, Indices, Ints, either, hot, inline, inner, int64, kernel, uint64
from .stars import Star

Links = TypeVar("Links", int, Ints)

MIXER = 0x2545F4914F6CDD1D  # an odd number, a product with which mixes the bits


class Forest(NamedTuple):
    """The prefix trees of some origins, each in a *row*.

    Row r has the nodes from ``first_node[r]`` and the routes from ``first_route[r]``. Nodes are
    numbered within their row, parents before children. Node 0 is the root, and has no link. A
    row's routes are sorted by destination, then by key.

    In a *stack* of forests, every array has a leading axis for the samples, and is padded to the
    largest of them.

    Attributes:
        parent, link: for each node.
        destination, end: each route's zone, and its last node.
        share: the part of its pair's trips that each route carries.
        key: each route's hash: the sum of its links' *salts*, which are fixed random numbers.
    """

    first_node: Ints
    first_route: Ints
    parent: Indices
    link: Indices
    destination: Indices
    end: Indices
    share: Floats
    key: Ints


class Task(NamedTuple):
    """The ``samples`` of a stack that a kernel is to work on, and whose routes the stack holds.

    Attributes:
        first_row: that of the first origin in a dense matrix, which may hold only one rank's rows.
        first_pair, destinations: both are empty if matrices are dense. Otherwise a matrix is one
            row of listed pairs, of which origin o has those from ``first_pair[o]``.
    """

    samples: Ints
    user_class: int
    first_origin: int
    first_row: int
    first_pair: Ints
    destinations: Ints


@either
def salt(link: Links) -> Links:
    """A link's random number, small enough that a route's sum keeps its order.

    It is a hash of the link's number, which takes less time than a trip to memory.
    """
    mixed = (link + 1) * MIXER
    return (mixed ^ (mixed >> 29)) * MIXER >> 7


NODE_ARRAYS = ("parent", "link")
ROUTE_ARRAYS = ("destination", "end", "share", "key")


def empty_stack(samples: int, rows: int, nodes: int = 0, routes: int = 0) -> Forest:
    """A stack of forests with nothing in them, and room in each for so many nodes and routes."""
    return Forest(
        first_node=np.zeros((samples, rows + 1), np.int64),
        first_route=np.zeros((samples, rows + 1), np.int64),
        parent=np.empty((samples, nodes), np.uint32),
        link=np.empty((samples, nodes), np.uint32),
        destination=np.empty((samples, routes), np.uint32),
        end=np.empty((samples, routes), np.uint32),
        share=np.empty((samples, routes)),
        key=np.empty((samples, routes), np.int64),
    )


def used_widths(stack: Forest) -> dict[str, int]:
    """How much of each padded array the largest forest of a stack fills."""
    nodes = max(stack.first_node[:, -1].tolist())
    routes = max(stack.first_route[:, -1].tolist())
    return dict.fromkeys(NODE_ARRAYS, nodes) | dict.fromkeys(ROUTE_ARRAYS, routes)


def trimmed(stack: Forest) -> Forest:
    """The stack without the room that no sample needs. The old one may no longer be used."""
    widths = used_widths(stack)
    if len(stack.first_node) == 1 and 4 * widths["link"] > stack.link.size:
        # A single row shrinks in place, so a large network's routes are never held twice. One that
        # is mostly empty is copied, or each part would leave a hole too small for the next's room.
        for name, width in widths.items():
            getattr(stack, name).resize((1, width), refcheck=False)
        return stack
    arrays = {name: getattr(stack, name)[:, :width].copy() for name, width in widths.items()}
    return stack._replace(**arrays)


@kernel
def load(stack: Forest, task: Task, demand: Floats, flows: Floats) -> None:
    """Add each pair's trips, split by its routes' shares, to ``flows``, ``[samples, links]``."""
    passing = np.empty(largest_tree(stack, task.samples))
    by_zone = np.empty(len(task.first_pair))
    for k in task.samples:
        forest = forest_of(stack, k)
        link_flows = flows[k]
        for row in range(len(forest.first_node) - 1):
            nodes = slice(forest.first_node[row], forest.first_node[row + 1])
            parent, link = forest.parent[nodes], forest.link[nodes]
            trips = demand[k, task.user_class, matrix_row(task, row)]
            if fill_by_zone(trips, forest, task, row, by_zone):
                trips = by_zone
            for node in range(len(parent)):
                passing[node] = 0.0
            for route in range(forest.first_route[row], forest.first_route[row + 1]):
                passing[forest.end[route]] = forest.share[route] * trips[forest.destination[route]]
            for place in range(len(parent) - 1, 0, -1):
                node = uint64(place)
                through = passing[node]
                link_flows[link[node]] += through
                passing[parent[node]] += through


@kernel
def average(stack: Forest, task: Task, values: Floats, means: Floats) -> None:
    """Add each pair's mean sum of the links' ``values`` to ``means``: the transpose of ``load``."""
    sums = np.empty(largest_tree(stack, task.samples))
    by_zone = np.empty(len(task.first_pair))
    for k in task.samples:
        forest = forest_of(stack, k)
        link_values = values[k, task.user_class]
        for row in range(len(forest.first_node) - 1):
            accumulate(forest, row, link_values, sums)
            entries = means[k, task.user_class, matrix_row(task, row)]
            is_listed = fill_by_zone(entries, forest, task, row, by_zone)
            mean = by_zone if is_listed else entries
            for route in range(forest.first_route[row], forest.first_route[row + 1]):
                if forest.share[route] > 0:  # an empty route may cost ∞
                    mean[forest.destination[route]] += forest.share[route] * sums[forest.end[route]]
            if is_listed:
                for pair in range(*listed_pairs(task, row)):
                    entries[pair] = by_zone[task.destinations[pair]]


@inline
def matrix_row(task: Task, row: int) -> int:
    """The row of a matrix in which a forest's row has its pairs."""
    return 0 if len(task.first_pair) else task.first_row + row


@inline
def listed_pairs(task: Task, row: int) -> tuple[int, int]:
    """Where the listed pairs of a forest's row begin and end."""
    origin = task.first_origin + row
    return task.first_pair[origin], task.first_pair[origin + 1]


@inline
def fill_by_zone(entries: Floats, forest: Forest, task: Task, row: int, by_zone: Floats) -> bool:
    """If pairs are listed, put a row's ``entries`` in ``by_zone``, as far as its routes lead."""
    if not len(task.first_pair):
        return False
    for route in range(forest.first_route[row], forest.first_route[row + 1]):
        by_zone[forest.destination[route]] = 0.0  # a start may have routes for other pairs
    for pair in range(*listed_pairs(task, row)):
        by_zone[task.destinations[pair]] = entries[pair]
    return True


@hot
def accumulate(forest: Forest, row: int, values: Floats, sums: Floats) -> None:
    """For each node of a row's tree, the sum of the links' ``values`` from the root."""
    nodes = slice(forest.first_node[row], forest.first_node[row + 1])
    parent, link = forest.parent[nodes], forest.link[nodes]
    sums[0] = 0.0
    for node in range(uint64(1), uint64(len(parent))):
        sums[node] = sums[parent[node]] + values[link[node]]


@inner
def dense_task(samples: Ints) -> Task:
    """The task for routes that are all in one part, with dense matrices."""
    return Task(samples, int64(0), int64(0), int64(0), samples[:0], samples[:0])


@inner
def forest_of(stack: Forest, k: int) -> Forest:
    """One sample of a stack, with its padding."""
    return Forest(
        stack.first_node[k],
        stack.first_route[k],
        stack.parent[k],
        stack.link[k],
        stack.destination[k],
        stack.end[k],
        stack.share[k],
        stack.key[k],
    )


@hot
def copy_values(source: np.ndarray, target: np.ndarray) -> None:
    """Copy one array to the beginning of another. Numba's own way is slow to compile."""
    for place in range(uint64(len(source))):
        target[place] = source[place]


@hot
def largest_tree(stack: Forest, samples: Ints) -> int:
    """The most nodes that a tree of these samples has."""
    largest = int64(1)
    for k in samples:
        for row in range(stack.first_node.shape[1] - 1):
            size = stack.first_node[k, row + 1] - stack.first_node[k, row]
            largest = size if size > largest else largest
    return largest


class NewGraph(NamedTuple):
    """A graph to :func:`transfer` routes to, whose links and zones may be numbered differently.

    Attributes:
        links: the new number of each old link, or -1 if it is gone.
        zones: the old number of each new zone, or -1 if it had none.
        origins, destinations: the junctions at which each zone's routes begin and end.
    """

    links: Ints
    zones: Ints
    tail: Ints
    head: Ints
    origins: Ints
    destinations: Ints
    leaving: Star


class GrowingTree(NamedTuple):
    """What :func:`transfer` knows of the tree that it is writing.

    Attributes:
        junction, key: where each new node lies, and the sum of the salts on the way there.
        child, sibling: each new node's last child, and its parent's child before it (0: none).
        reached: the last new node on the way to each old one, or -1 beyond a gap.
    """

    junction: Ints
    key: Ints
    child: Ints
    sibling: Ints
    reached: Ints


@kernel
def transfer(old: Forest, graph: NewGraph, first_origin: int, new: Forest) -> None:
    """Copy routes onto another graph. ``old`` has a row for every old zone.

    The rows of ``new`` are the zones from ``first_origin`` on.
    """
    room = np.empty((5, len(new.link)), np.int64)
    tree = GrowingTree(room[0], room[1], room[2], room[3], room[4])
    for row in range(len(new.first_node) - 1):
        root = new.first_node[row]
        new.first_node[row + 1] = root + 1
        new.first_route[row + 1] = new.first_route[row]
        new.parent[root] = new.link[root] = 0
        tree.key[0] = tree.child[0] = tree.reached[0] = 0
        tree.junction[0] = graph.origins[first_origin + row]
        old_row = graph.zones[first_origin + row]
        if old_row >= 0:
            _copy_nodes(old, old_row, graph, new, row, tree)
            _copy_routes(old, old_row, graph, new, row, tree)


@hot
def _copy_nodes(
    old: Forest, old_row: int, graph: NewGraph, new: Forest, row: int, tree: GrowingTree
) -> None:
    """Follow the old tree on the new graph. A link that is gone is passed over."""
    root = old.first_node[old_row]
    for old_node in range(1, old.first_node[old_row + 1] - root):
        node = tree.reached[old.parent[root + old_node]]
        link = graph.links[old.link[root + old_node]]
        if link >= 0:
            node = _bridge(graph, new, row, tree, node, graph.tail[link])
            if node >= 0:
                node = _child(graph, new, row, tree, node, link)
        tree.reached[old_node] = node


@hot
def _copy_routes(
    old: Forest, old_row: int, graph: NewGraph, new: Forest, row: int, tree: GrowingTree
) -> None:
    """List the used routes that still arrive, and share all of each pair's trips among them."""
    first, last = old.first_route[old_row], old.first_route[old_row + 1]
    size = new.first_route[row]
    for zone in range(len(graph.zones)):
        low = size
        total = 0.0
        route = _first_route_to(old, first, last, graph.zones[zone])
        while route < last and old.destination[route] == graph.zones[zone]:
            reached = tree.reached[old.end[route]]
            end = _bridge(graph, new, row, tree, reached, graph.destinations[zone])
            if end > 0 and old.share[route] > 0:
                size += _add_route(new, low, size, end, tree.key[end], old.share[route])
                total += old.share[route]
            route += 1
        for copied in range(low, size):
            new.destination[copied] = zone
            new.share[copied] /= total
    new.first_route[row + 1] = size


@hot
def _first_route_to(forest: Forest, low: int, high: int, zone: int) -> int:
    """Where the routes to a zone begin, among those from ``low`` to ``high``."""
    while low < high:
        middle = (low + high) // 2
        if forest.destination[middle] < zone:
            low = middle + 1
        else:
            high = middle
    return low


@hot
def _add_route(new: Forest, low: int, high: int, end: int, key: int, share: float) -> int:
    """Put a route among its pair's, by its key. Returns 0 if it has become one of them, or 1."""
    for route in range(low, high):
        if new.end[route] == end:
            new.share[route] += share
            return 0
    place = high
    while place > low and new.key[place - 1] > key:
        new.end[place] = new.end[place - 1]
        new.key[place] = new.key[place - 1]
        new.share[place] = new.share[place - 1]
        place -= 1
    new.end[place] = end
    new.key[place] = key
    new.share[place] = share
    return 1


@hot
def _bridge(
    graph: NewGraph, new: Forest, row: int, tree: GrowingTree, node: int, junction: int
) -> int:
    """``node`` if it lies at ``junction``, or else a child that gets there by one link, or -1."""
    if node < 0 or tree.junction[node] == junction:
        return node
    leaving = graph.leaving
    here = tree.junction[node]
    for place in range(leaving.first[here], leaving.first[here + 1]):
        if leaving.node[place] == junction:
            return _child(graph, new, row, tree, node, int64(leaving.arc[place]))
    return -1


@hot
def _child(
    graph: NewGraph, new: Forest, row: int, tree: GrowingTree, parent: int, link: int
) -> int:
    """The node that adds a link to ``parent``. It is made if there is none."""
    root = new.first_node[row]
    node = tree.child[parent]
    while node and new.link[root + node] != link:
        node = tree.sibling[node]
    if not node:
        node = new.first_node[row + 1] - root
        new.first_node[row + 1] += 1
        new.parent[root + node] = parent
        new.link[root + node] = link
        tree.junction[node] = graph.head[link]
        tree.key[node] = tree.key[parent] + salt(link)
        tree.child[node] = 0
        tree.sibling[node] = tree.child[parent]
        tree.child[parent] = node
    return node


class Steps(NamedTuple):
    """The nodes of all saved prefix trees but their roots, parents before children.

    Attributes:
        parent, link: for each step. A child of a root has the parent -1.
        row: that of the routes which pass it, or -1.
    """

    parent: Ints
    link: Ints
    row: Ints


@kernel
def find_rows(steps: Steps, sizes: Ints) -> bool:
    """Pass the rows back from the routes' ends, and count each one's steps. False if two meet."""
    for step in range(len(steps.row) - 1, -1, -1):
        row, parent = steps.row[step], steps.parent[step]
        if row < 0:
            continue
        sizes[row] += 1
        if parent >= 0:
            if steps.row[parent] >= 0 and steps.row[parent] != row:
                return False
            steps.row[parent] = row
    return True


@kernel
def place_steps(steps: Steps, forest: Forest) -> None:
    """Make nodes of the steps that have a row. Each one's number then takes its row's place."""
    sizes = np.ones(len(forest.first_node), np.int64)
    for step in range(len(steps.row)):
        row, parent = steps.row[step], steps.parent[step]
        if row >= 0:
            place = forest.first_node[row] + sizes[row]
            forest.parent[place] = steps.row[parent] if parent >= 0 else 0
            forest.link[place] = steps.link[step]
            steps.row[step] = sizes[row]
            sizes[row] += 1


@kernel
def find_keys(forest: Forest, graph: NewGraph) -> bool:
    """Fill in the keys of a forest with a row for each class and zone. False at a broken route."""
    for row in range(len(forest.first_node) - 1):
        nodes = slice(forest.first_node[row], forest.first_node[row + 1])
        parent, link = forest.parent[nodes], forest.link[nodes]
        key, junction = np.zeros(len(link), np.int64), np.empty(len(link), np.int64)
        junction[0] = graph.origins[row % len(graph.origins)]
        for node in range(1, len(link)):
            if graph.tail[link[node]] != junction[parent[node]]:
                return False
            junction[node] = graph.head[link[node]]
            key[node] = key[parent[node]] + salt(int64(link[node]))
        for route in range(forest.first_route[row], forest.first_route[row + 1]):
            if junction[forest.end[route]] != graph.destinations[forest.destination[route]]:
                return False
            forest.key[route] = key[forest.end[route]]
    return True
