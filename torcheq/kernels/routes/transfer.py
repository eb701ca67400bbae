"""Copying a forest of routes onto a graph whose links and zones have other numbers, or are gone."""

from typing import NamedTuple

import numpy as np

from ..jit import Ints, hot, int64, kernel
from ..paths.stars import Star
from .forest import Forest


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
