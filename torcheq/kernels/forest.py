"""The routes of a run of origins, stored as one prefix tree for each origin.

Routes from one origin share most of their links, so costing and loading all of them takes time in
proportion to the tree, and not to their total length.
"""

from typing import Any, NamedTuple

import numpy as np

from .jit import Floats, Indices, Ints, hot, inner, int64, kernel, uint64
from .stars import Star


class Forest(NamedTuple):
    """Row r, an origin, has steps from ``first_step[r]`` and routes from ``first_route[r]``.

    A step extends an earlier one by a link. Steps are counted from their row's first, which is
    the root and has no link. A row's routes are sorted by destination, then by key.

    Attributes:
        parent, link: for each step.
        destination, end: each route's zone, and its last step.
        share: the part of its pair's trips that each route carries.
        key: the sum of a fixed random number for each link, over each route's links.
    """

    first_step: Ints
    first_route: Ints
    parent: Indices
    link: Indices
    destination: Indices
    end: Indices
    share: Floats
    key: Ints


class Task(NamedTuple):
    """The ``samples`` of a stack to work on, whose routes are a class's from zone ``first`` on."""

    samples: Ints
    user: int
    first: int


def empty_forests(samples: int, rows: int, steps: int = 0, routes: int = 0) -> Forest:
    """A stack of forests with nothing in them, and room in each for so many steps and routes."""
    first_step, first_route = np.zeros((2, samples, rows + 1), np.int64)
    parent, link, destination, end = (
        np.empty((samples, n), np.uint32) for n in (steps, steps, routes, routes)
    )
    share, key = np.empty((samples, routes)), np.empty((samples, routes), np.int64)
    return Forest(first_step, first_route, parent, link, destination, end, share, key)


def trimmed(stack: Forest) -> Forest:
    """The stack without the room that no sample needs. It and its views may no longer be used."""
    steps, routes = (max(first[:, -1].tolist()) for first in stack[:2])
    if len(stack.first_step) == 1:  # shrinking a single row copies nothing
        columns: list[Any] = [*stack[2:]]
        for place, column in enumerate(columns):
            column.resize((1, steps if place < 2 else routes), refcheck=False)
        return stack
    of_steps = [column[:, :steps].copy() for column in stack[2:4]]
    of_routes = [column[:, :routes].copy() for column in stack[4:]]
    return Forest._make([*stack[:2], *of_steps, *of_routes])


@inner
def forest_of(stack: Forest, k: int) -> Forest:
    """One sample of a stack, with its padding."""
    return Forest(
        stack.first_step[k],
        stack.first_route[k],
        stack.parent[k],
        stack.link[k],
        stack.destination[k],
        stack.end[k],
        stack.share[k],
        stack.key[k],
    )


@hot
def most_steps(stack: Forest, samples: Ints) -> int:
    """The size of the largest tree of these samples."""
    most = int64(1)
    for k in samples:
        for row in range(stack.first_step.shape[1] - 1):
            size = stack.first_step[k, row + 1] - stack.first_step[k, row]
            most = size if size > most else most
    return most


@hot
def accumulate(forest: Forest, row: int, values: Floats, sums: Floats) -> None:
    """For each of a row's steps, the sum of the links' ``values`` from the root."""
    steps = slice(forest.first_step[row], forest.first_step[row + 1])
    parent, link = forest.parent[steps], forest.link[steps]
    sums[0] = 0.0
    for step in range(uint64(1), uint64(len(parent))):
        sums[step] = sums[parent[step]] + values[link[step]]


@kernel
def load(stack: Forest, task: Task, demand: Floats, flows: Floats) -> None:
    """Add to ``flows``, ``[samples, links]``, each pair's trips, split by its routes' shares."""
    passing = np.empty(most_steps(stack, task.samples))
    for k in task.samples:
        forest, own = forest_of(stack, k), flows[k]
        for row in range(len(forest.first_step) - 1):
            steps = slice(forest.first_step[row], forest.first_step[row + 1])
            parent, link = forest.parent[steps], forest.link[steps]
            trips = demand[k, task.user, task.first + row]
            for step in range(len(parent)):
                passing[step] = 0.0
            for route in range(forest.first_route[row], forest.first_route[row + 1]):
                passing[forest.end[route]] = forest.share[route] * trips[forest.destination[route]]
            for step in range(len(parent) - 1, 0, -1):
                own[link[step]] += passing[step]
                passing[parent[step]] += passing[step]


@kernel
def average(stack: Forest, task: Task, values: Floats, means: Floats) -> None:
    """Add to ``means`` each pair's mean sum of the links' ``values``: the transpose of ``load``."""
    sums = np.empty(most_steps(stack, task.samples))
    for k in task.samples:
        forest, summands = forest_of(stack, k), values[k, task.user]
        for row in range(len(forest.first_step) - 1):
            accumulate(forest, row, summands, sums)
            own = means[k, task.user, task.first + row]
            for route in range(forest.first_route[row], forest.first_route[row + 1]):
                if forest.share[route] > 0:
                    own[forest.destination[route]] += forest.share[route] * sums[forest.end[route]]


# Copying a forest of routes onto a graph whose links and zones have other numbers, or are gone.


class Target(NamedTuple):
    """The new graph.

    Attributes:
        links: the new number of each old link, or -1.
        zones: the old number of each new zone, or -1.
    """

    links: Ints
    zones: Ints
    tail: Ints
    head: Ints
    origins: Ints
    destinations: Ints
    salts: Ints
    leaving: Star


class Growing(NamedTuple):
    """For each step of the row that is being written: its node and key, and its children."""

    node: Ints
    key: Ints
    child: Ints
    sibling: Ints


@kernel
def transfer(old: Forest, graph: Target, first: int, new: Forest) -> None:
    """Fill in the rows of ``new``, from zone ``first`` on. ``old`` has a row for each old zone."""
    size = len(new.link)
    room = np.empty((5, size), np.int64)
    steps, moved = Growing(room[0], room[1], room[2], room[3]), room[4]
    for row in range(len(new.first_step) - 1):
        source, root = graph.zones[first + row], new.first_step[row]
        new.first_step[row + 1], new.first_route[row + 1] = root + 1, new.first_route[row]
        new.parent[root] = new.link[root] = steps.key[0] = steps.child[0] = moved[0] = 0
        steps.node[0] = graph.origins[first + row]
        if source >= 0:
            _copy_steps(old, source, graph, new, row, steps, moved)
            _copy_routes(old, source, graph, new, row, steps, moved)


@hot
def _copy_steps(
    old: Forest, source: int, graph: Target, new: Forest, row: int, steps: Growing, moved: Ints
) -> None:
    """``moved`` gets the last new step on the way to each old one, or -1 beyond a gap."""
    root = old.first_step[source]
    for step in range(1, old.first_step[source + 1] - root):
        at, link = moved[old.parent[root + step]], graph.links[old.link[root + step]]
        if link >= 0:
            at = _reach(graph, new, row, steps, at, graph.tail[link])
            at = _extend(graph, new, row, steps, at, link) if at >= 0 else at
        moved[step] = at


@hot
def _copy_routes(
    old: Forest, source: int, graph: Target, new: Forest, row: int, steps: Growing, moved: Ints
) -> None:
    first, last = old.first_route[source], old.first_route[source + 1]
    size = new.first_route[row]
    for zone in range(len(graph.zones)):
        low, total = size, 0.0
        route = _first_to(old, first, last, graph.zones[zone])
        while route < last and old.destination[route] == graph.zones[zone]:
            end = _reach(graph, new, row, steps, moved[old.end[route]], graph.destinations[zone])
            if end > 0 and old.share[route] > 0:
                size += _add_route(new, low, size, end, steps.key[end], old.share[route])
                total += old.share[route]
            route += 1
        for other in range(low, size):
            new.destination[other] = zone
            new.share[other] /= total
    new.first_route[row + 1] = size


@hot
def _first_to(old: Forest, low: int, high: int, zone: int) -> int:
    """Where the routes to a zone begin, among those from ``low`` to ``high``."""
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if old.destination[middle] < zone else (low, middle)
    return low


@hot
def _add_route(new: Forest, low: int, high: int, end: int, key: int, share: float) -> int:
    """Put a route among its pair's, by its key. Returns 0 if it has become the same as one."""
    for route in range(low, high):
        if new.end[route] == end:
            new.share[route] += share
            return 0
    while high > low and new.key[high - 1] > key:
        high -= 1
        new.end[high + 1], new.key[high + 1] = new.end[high], new.key[high]
        new.share[high + 1] = new.share[high]
    new.end[high], new.key[high], new.share[high] = end, key, share
    return 1


@hot
def _reach(graph: Target, new: Forest, row: int, steps: Growing, step: int, node: int) -> int:
    """``step`` if it is at ``node``, or else a step that gets there by one more link, or -1."""
    if step < 0 or steps.node[step] == node:
        return step
    leaving, here = graph.leaving, steps.node[step]
    for place in range(leaving.first[here], leaving.first[here + 1]):
        if leaving.node[place] == node:
            return _extend(graph, new, row, steps, step, int64(leaving.arc[place]))
    return -1


@hot
def _extend(graph: Target, new: Forest, row: int, steps: Growing, parent: int, link: int) -> int:
    """The step that adds a link to ``parent``, which is made if there is none."""
    root, step = new.first_step[row], steps.child[parent]
    while step and new.link[root + step] != link:
        step = steps.sibling[step]
    if not step:
        step = new.first_step[row + 1] - root
        new.first_step[row + 1] += 1
        new.parent[root + step], new.link[root + step] = parent, link
        steps.node[step], steps.key[step] = graph.head[link], steps.key[parent] + graph.salts[link]
        steps.child[step], steps.sibling[step] = 0, steps.child[parent]
        steps.child[parent] = step
    return step
