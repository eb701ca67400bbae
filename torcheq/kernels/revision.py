"""One pass of route generation: drop the routes that carry nothing, and add the new best ones."""

from typing import NamedTuple

import numpy as np

from .forest import Forest, Task, accumulate, forest_of, most_steps
from .jit import Flags, Floats, Indices, Ints, hot, inline, inner, int64, kernel, uint32, uint64
from .shortest_paths import (
    Metric,
    Roads,
    Tree,
    copy_skims,
    distance_table,
    grow,
    measure,
    new_tree,
    plant,
)
from .vectors import LANES

ROUNDING = 1e-14  # a route this close to the skim is a best route

# The columns of `Request.margins`.
SPARE, SLIGHT, LITTLE = range(3)


class Scratch(NamedTuple):
    """Working space for one origin.

    Attributes:
        kept: the old routes that stay.
        cost, moved: each old step's cost from the root, and its place in the new tree (0: none).
        child, sibling: for each new step, its last child and the child before it (0: none).
        lacking: the destinations whose best route is missing.
        step, key: for each node of the shortest-path tree, its new step and its route's key.
    """

    kept: Flags
    cost: Floats
    moved: Indices
    child: Indices
    sibling: Indices
    lacking: Indices
    step: Indices
    key: Ints


class Request(NamedTuple):
    """The pairs that need routes, their trips, and room for what is found, for every sample.

    Attributes:
        wanted, demand, skims: ``[samples, classes, zones, zones]``.
        salts: the random number of each link that the routes' keys are sums of.
        margins: ``[samples, 3]``. An empty route is kept if it is within the share SPARE of the
            skim. A new one can wait if it saves less than the share SLIGHT, and less than LITTLE
            over all its pair's trips.
        skim_only: whether to leave the routes alone.
        distances: empty, or those to each node from another engine, ``[samples, rows, nodes]``.
        least_cost: to add Σ trips × skim to.
        rerouted: to count the pairs whose trips had to move, as they had no open route.
    """

    wanted: Flags
    demand: Floats
    skims: Floats
    salts: Ints
    margins: Floats
    skim_only: bool
    distances: Floats
    least_cost: Floats
    rerouted: Ints


@kernel
def revise(
    before: Forest, task: Task, roads: Roads, metrics: Metric, request: Request, after: Forest
) -> None:
    """Fill in the skims and the stack ``after``. A new route gets no share, unless it is alone."""
    first, user, rows = task.first, task.user, before.first_step.shape[1] - 1
    table, tree, scratch = distance_table(roads), new_tree(roads), _scratch(roads, before, task)
    for k in task.samples:
        old, new = forest_of(before, k), forest_of(after, k)
        metric = Metric(metrics.links[k], metrics.up[k], metrics.down[k])
        skims = request.skims[k, user][first : first + rows]
        for row in range(rows):
            if row % LANES == 0:
                if len(request.distances):
                    for lane in range(LANES if rows - row > LANES else rows - row):
                        for node in range(len(table)):
                            table[node, lane] = request.distances[k, row + lane, node]
                else:
                    measure(roads, metric, first + row, first + rows, table)
                copy_skims(roads, table, first + row, skims[row:])
            wanted = request.wanted[k, user, first + row]
            trips = request.demand[k, user, first + row]
            request.least_cost[k] += _paid(wanted, trips, skims[row])
            if request.skim_only:
                continue
            accumulate(old, row, metric.links, scratch.cost)
            count = _review(old, row, wanted, trips, skims[row], request.margins[k], scratch)
            _prune(old, new, row, scratch)
            plant(tree, roads.origins[first + row], row % LANES)
            grow(tree, roads, metric.links, table, row % LANES, scratch.lacking[:count])
            _graft(new, row, roads, tree, request.salts, scratch)
            request.rerouted[k] += _list_routes(old, new, row, roads, count, scratch)


@inner
def _scratch(roads: Roads, stack: Forest, task: Task) -> Scratch:
    nodes, steps = len(roads.entering.first), most_steps(stack, task.samples)
    return Scratch(
        np.empty(stack.end.shape[1], np.bool_),
        np.empty(steps),
        np.empty(steps, np.uint32),
        np.empty(steps + nodes, np.uint32),
        np.empty(steps + nodes, np.uint32),
        np.empty(len(roads.origins), np.uint32),
        np.empty(nodes, np.uint32),
        np.empty(nodes, np.int64),
    )


@inline
def _paid(wanted: Flags, demand: Floats, skims: Floats) -> float:
    total = 0.0
    for zone in range(len(wanted)):
        total += demand[zone] * skims[zone] if wanted[zone] & (skims[zone] < np.inf) else 0.0
    return total


@hot
def _review(
    old: Forest,
    row: int,
    wanted: Flags,
    trips: Floats,
    skims: Floats,
    margins: Floats,
    scratch: Scratch,
) -> int:
    """Mark the ends of the routes to keep, and list the destinations that lack their best route."""
    route, last, count = old.first_route[row], old.first_route[row + 1], int64(0)
    spare, slight, little = margins[SPARE], margins[SLIGHT], margins[LITTLE]
    for step in range(uint64(old.first_step[row + 1] - old.first_step[row])):
        scratch.moved[step] = 0
    for other in range(uint64(route), uint64(last)):
        scratch.kept[other] = False
    for zone in range(len(wanted)):
        if not (wanted[zone] and skims[zone] < np.inf):
            continue
        while route < last and old.destination[route] < zone:
            route += 1
        best, skim = np.inf, skims[zone]
        while route < last and old.destination[route] == zone:
            cost = scratch.cost[old.end[route]]
            keep = (cost <= skim * (1 + spare)) | ((old.share[route] > 0) & (cost < np.inf))
            scratch.moved[old.end[route]] = scratch.kept[route] = keep
            best = cost if cost < best else best
            route += 1
        waits = (best - skim < slight * skim) & ((best - skim) * trips[zone] < little)
        scratch.lacking[count] = zone
        count += (best > skim * (1 + ROUNDING)) & ~waits
    return count


@hot
def _prune(old: Forest, new: Forest, row: int, scratch: Scratch) -> None:
    """Copy the steps that lead to a marked one."""
    steps, start = slice(old.first_step[row], old.first_step[row + 1]), new.first_step[row]
    parent, link, moved = old.parent[steps], old.link[steps], scratch.moved
    new_parent, new_link = new.parent[start:], new.link[start:]
    for step in range(len(parent) - 1, 0, -1):
        moved[parent[step]] |= moved[step]
    new_parent[0] = new_link[0] = scratch.child[0] = moved[0] = 0
    size = uint64(1)
    for step in range(uint64(1), uint64(len(parent))):
        if moved[step]:
            _add_step(new_parent, new_link, size, moved[parent[step]], link[step], scratch)
            moved[step] = size
            size += uint64(1)
    new.first_step[row + 1] = start + int64(size)


@inline
def _add_step(
    parents: Indices, links: Indices, step: int, parent: int, link: int, scratch: Scratch
) -> None:
    parents[step], links[step] = parent, link
    scratch.child[step], scratch.sibling[step] = 0, scratch.child[parent]
    scratch.child[parent] = step


@hot
def _graft(new: Forest, row: int, roads: Roads, tree: Tree, salts: Ints, scratch: Scratch) -> None:
    """Merge the shortest-path tree into the row's steps."""
    start = new.first_step[row]
    parents, links, size = new.parent[start:], new.link[start:], new.first_step[row + 1] - start
    scratch.step[tree.order[0]] = scratch.key[tree.order[0]] = 0
    for node in tree.order[1 : tree.size[0]]:
        link = uint32(tree.entry[node])
        parent = scratch.step[roads.tail[link]]
        step = scratch.child[parent]
        while step and links[step] != link:
            step = scratch.sibling[step]
        if not step:
            step, size = uint32(size), size + 1
            _add_step(parents, links, step, parent, link, scratch)
        scratch.step[node], scratch.key[node] = step, scratch.key[roads.tail[link]] + salts[link]
    new.first_step[row + 1] = start + size


@hot
def _list_routes(
    old: Forest, new: Forest, row: int, roads: Roads, count: int, scratch: Scratch
) -> int:
    """Write the kept routes and the new ones, pair by pair. Returns how many pairs were moved."""
    route, last = old.first_route[row], old.first_route[row + 1]
    size, done, rerouted, zones = new.first_route[row], 0, 0, len(roads.destinations)
    while route < last or done < count:
        lacking = int64(scratch.lacking[done]) if done < count else zones
        zone = int64(old.destination[route]) if route < last else zones
        zone, low, kept = lacking if lacking < zone else zone, size, 0.0
        while route < last and old.destination[route] == zone:
            if scratch.kept[route]:
                end = scratch.moved[old.end[route]]
                _set_route(new, size, zone, end, old.share[route], old.key[route])
                kept, size = kept + old.share[route], size + 1
            route += 1
        if zone == lacking:
            node, done = roads.destinations[zone], done + 1
            size += _insert(new, low, size, zone, scratch.step[node], scratch.key[node])
        if size > low and kept < 1 - 1e-12:
            for other in range(low, size):
                new.share[other] = new.share[other] / kept if kept > 0 else 1 / (size - low)
            rerouted += 1
    new.first_route[row + 1] = size
    return rerouted


@inline
def _insert(forest: Forest, low: int, high: int, zone: int, end: int, key: int) -> int:
    """Put an empty route among its pair's, unless it is there already. Returns 1 if it was not."""
    for route in range(low, high):
        if forest.end[route] == end:
            return 0
    place = high
    while place > low and forest.key[place - 1] > key:
        place -= 1
        _set_route(
            forest, place + 1, zone, forest.end[place], forest.share[place], forest.key[place]
        )
    _set_route(forest, place, zone, end, 0.0, key)
    return 1


@inline
def _set_route(forest: Forest, route: int, zone: int, end: int, share: float, key: int) -> None:
    forest.destination[route], forest.end[route] = zone, end
    forest.share[route], forest.key[route] = share, key
