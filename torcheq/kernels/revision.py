"""One pass of route generation: skim, drop the routes that carry nothing, add the new best ones.

The three are fused, so that each origin's distances are used while they are in the cache. For
each origin in turn:

1. *Review.* Cost its known routes, and compare each pair's with the skim. A route stays if it
   carries trips or is nearly the best. A pair lacks its best route if all are dearer than the skim.
2. *Prune.* Copy the prefix-tree nodes that lead to a route that stays.
3. *Graft.* Match the tree's nodes with the shortest-path tree, and trace each missing best route
   back until it meets one that matched. Most new routes add only a few nodes.
4. *List* the routes, pair by pair.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .forest import (
    Forest,
    Task,
    accumulate,
    copy_values,
    forest_of,
    largest_tree,
    listed_pairs,
    matrix_row,
    salt,
)
from .hierarchy import Hierarchy, Metric, metric_of
from .jit import Flags, Floats, Indices, Ints, hot, inline, inner, int64, kernel, uint32, uint64
from .shortest_paths import (
    ROOT,
    UNSEEN,
    Tree,
    distance_table,
    flat_entry,
    grow,
    measure,
    new_tree,
    plant,
    prepare,
)
from .vectors import LANES

TIE = 1e-14  # a route within this share of the skim is a best route
LOST_SHARE = 1e-12  # a pair has lost a used route if its shares fall this far short of 1

# The columns of `Request.margins`.
KEEP_WITHIN = 0  # an empty route is kept if it is within this share of the skim
# A new route waits if it saves less than both of these:
MIN_SAVING = 1  # a share of the skim,
MIN_TOTAL_SAVING = 2  # and a cost, over all its pair's trips


class Request(NamedTuple):
    """The pairs that need routes, and room for what is found. Every sample has a row.

    Attributes:
        wanted, demand, skims: a matrix for each sample and class. The skims are filled in.
        margins: which routes to keep and to add, ``[samples, 3]``.
        skim_only: whether to leave the routes alone.
        distances: those to each junction from another engine, ``[samples, rows, junctions]``. If
            it is empty, they are found here.
        least_cost: to add Σ trips × skim to.
        rerouted: to count the pairs whose trips had to move, as a used route had closed.
    """

    wanted: Flags
    demand: Floats
    skims: Floats
    margins: Floats
    skim_only: bool
    distances: Floats
    least_cost: Floats
    rerouted: Ints


class Scratch(NamedTuple):
    """Working space for one origin.

    Attributes:
        kept: whether each old route stays.
        cost: each old tree node's cost from the root.
        renumbered: each old tree node's number in the new tree. Until the tree is pruned, it only
            marks the nodes that stay.
        lacking: the destinations whose best route is missing.
        key, matched: each new tree node's key, and whether it lies on the shortest-path tree.
        entry: the link by which that tree reaches each junction, or UNSEEN.
        node: for each junction, the new tree node that its best route ends in (0: none yet).
        branch: the junctions that are being traced, from a destination back.
    """

    kept: Flags
    cost: Floats
    renumbered: Indices
    lacking: Indices
    key: Ints
    matched: Flags
    entry: NDArray[np.int32]
    node: Indices
    branch: Indices


class Search(NamedTuple):
    """The shortest paths of the origin in one ``lane`` of a ``table`` of distances."""

    hierarchy: Hierarchy
    costs: Floats
    table: Floats
    lane: int
    tree: Tree


@kernel
def revise(
    before: Forest,
    task: Task,
    hierarchy: Hierarchy,
    metrics: Metric,
    request: Request,
    after: Forest,
) -> None:
    """Fill in the skims and the stack ``after``. A new route gets no share, unless it is alone."""
    first, user_class = task.first_origin, task.user_class
    rows = before.first_node.shape[1] - 1
    table = distance_table(hierarchy)
    tree = new_tree(hierarchy)
    scratch = _new_scratch(hierarchy, before, task)
    for k in task.samples:
        old, new = forest_of(before, k), forest_of(after, k)
        metric = metric_of(metrics, k)
        for row in range(rows):
            # The distances are found for several origins at once, each in a lane of the table.
            lane = row % LANES
            if lane == 0:
                if len(request.distances):
                    _copy_distances(request.distances[k][row : row + LANES], table)
                else:
                    measure(hierarchy, metric, first + row, first + rows, table)
                plant(tree, hierarchy.origins[first + row], lane)  # which forgets the last table
            at, low, high = matrix_row(task, row), int64(0), request.skims.shape[3]
            if len(task.first_pair):
                low, high = listed_pairs(task, row)
            zones = task.destinations[low:high]  # which is empty if the row is dense
            wanted = request.wanted[k, user_class, at, low:high]
            trips = request.demand[k, user_class, at, low:high]
            skims = request.skims[k, user_class, at, low:high]
            _read_skims(hierarchy, table, lane, first + row, zones, skims)
            request.least_cost[k] += _least_cost(wanted, trips, skims)
            if request.skim_only:
                continue
            accumulate(old, row, metric.links, scratch.cost)
            lacking = _review(old, row, zones, wanted, trips, skims, request.margins[k], scratch)
            if lacking == 0 and _copy_if_all_stay(old, new, row, scratch):
                continue
            _prune(old, new, row, scratch)
            if lacking:
                plant(tree, hierarchy.origins[first + row], lane)
                search = Search(hierarchy, metric.links, table, lane, tree)
                _list_entries(search, scratch.lacking[:lacking], scratch)
                _match(new, row, search, scratch)
                _graft(new, row, search, scratch.lacking[:lacking], scratch)
            request.rerouted[k] += _list_routes(old, new, row, hierarchy, lacking, scratch)


@inline
def _zone(zones: Ints, place: int) -> int:
    """The destination of one of an origin's pairs."""
    return zones[place] if len(zones) else place


@hot
def _read_skims(
    hierarchy: Hierarchy, table: Floats, lane: int, origin: int, zones: Ints, skims: Floats
) -> None:
    for place in range(len(skims)):
        zone = _zone(zones, place)
        skims[place] = 0.0 if zone == origin else table[hierarchy.destinations[uint64(zone)], lane]


@hot
def _review(
    old: Forest,
    row: int,
    zones: Ints,
    wanted: Flags,
    trips: Floats,
    skims: Floats,
    margins: Floats,
    scratch: Scratch,
) -> int:
    """Mark the routes to keep, and list and count the destinations that lack their best route."""
    route, last = old.first_route[row], old.first_route[row + 1]
    keep_within = margins[KEEP_WITHIN]
    min_saving = margins[MIN_SAVING]
    min_total_saving = margins[MIN_TOTAL_SAVING]
    for node in range(uint64(old.first_node[row + 1] - old.first_node[row])):
        scratch.renumbered[node] = 0
    for other in range(uint64(route), uint64(last)):
        scratch.kept[other] = False
    lacking = int64(0)
    for place in range(len(wanted)):
        skim = skims[place]
        if not (wanted[place] and skim < np.inf):
            continue
        zone = _zone(zones, place)
        while route < last and old.destination[route] < zone:
            route += 1
        best = np.inf
        while route < last and old.destination[route] == zone:
            cost = scratch.cost[old.end[route]]
            used = (old.share[route] > 0) & (cost < np.inf)
            keep = used | (cost <= skim * (1 + keep_within))
            scratch.renumbered[old.end[route]] = scratch.kept[route] = keep
            best = cost if cost < best else best
            route += 1
        saving = best - skim
        waits = (saving < min_saving * skim) & (saving * trips[place] < min_total_saving)
        # Every zone is written and only some are counted, since a branch would be mispredicted.
        scratch.lacking[lacking] = zone
        lacking += (best > skim * (1 + TIE)) & ~waits
    return lacking


@hot
def _copy_if_all_stay(old: Forest, new: Forest, row: int, scratch: Scratch) -> bool:
    """Copy a row as it is, if it loses no route. Near equilibrium most rows are such."""
    nodes = slice(old.first_node[row], old.first_node[row + 1])
    routes = slice(old.first_route[row], old.first_route[row + 1])
    all_stay = routes.stop > routes.start
    for stays in scratch.kept[routes]:
        all_stay &= stays
    if all_stay:
        node, route = new.first_node[row], new.first_route[row]
        copy_values(old.parent[nodes], new.parent[node:])
        copy_values(old.link[nodes], new.link[node:])
        copy_values(old.destination[routes], new.destination[route:])
        copy_values(old.end[routes], new.end[route:])
        copy_values(old.share[routes], new.share[route:])
        copy_values(old.key[routes], new.key[route:])
        new.first_node[row + 1] = node + nodes.stop - nodes.start
        new.first_route[row + 1] = route + routes.stop - routes.start
    return all_stay


@hot
def _prune(old: Forest, new: Forest, row: int, scratch: Scratch) -> None:
    """Copy the tree nodes that lead to a marked one."""
    nodes = slice(old.first_node[row], old.first_node[row + 1])
    parent, link = old.parent[nodes], old.link[nodes]
    root = new.first_node[row]
    new_parent, new_link = new.parent[root:], new.link[root:]
    renumbered = scratch.renumbered
    for place in range(len(parent) - 1, 0, -1):
        renumbered[parent[uint64(place)]] |= renumbered[uint64(place)]
    new_parent[0] = new_link[0] = renumbered[0] = 0
    size = uint64(1)
    # Every node is written, and the next overwrites one that does not stay: that needs no branch.
    for node in range(uint64(1), uint64(len(parent))):
        stays = renumbered[node]
        new_parent[size], new_link[size] = renumbered[parent[node]], link[node]
        renumbered[node] = size
        size += uint64(stays)
    new.first_node[row + 1] = root + int64(size)


@hot
def _list_entries(search: Search, zones: Indices, scratch: Scratch) -> None:
    """Fill in ``entry`` on the way to some zones, or else wherever the link is not flat."""
    hierarchy, costs, table, lane, tree = search
    if prepare(tree, hierarchy, costs, table, lane, len(zones)):
        copy_values(tree.steep[lane], scratch.entry)  # which also brings it into the cache
        scratch.entry[tree.order[0]] = ROOT
    else:
        grow(tree, hierarchy, costs, table, lane, zones)
        copy_values(tree.entry, scratch.entry)


@hot
def _enter_flat(search: Search, junction: int, scratch: Scratch) -> None:
    """Fill in the ``entry`` of a junction whose best link is flat."""
    hierarchy, costs, table, lane, tree = search
    scratch.entry[junction] = flat_entry(tree, hierarchy, costs, table[:, lane], junction)


@hot
def _match(new: Forest, row: int, search: Search, scratch: Scratch) -> None:
    """Find the keys of the row's nodes, and those nodes that lie on the shortest-path tree."""
    nodes = slice(new.first_node[row], new.first_node[row + 1])
    parents, links = new.parent[nodes], new.link[nodes]
    head, lacks_flat = search.hierarchy.head, search.tree.ready[0]
    node_at, key, matched, entry = scratch.node, scratch.key, scratch.matched, scratch.entry
    for junction in range(uint64(len(node_at))):
        node_at[junction] = 0
    key[0], matched[0] = 0, True
    for node in range(uint64(1), uint64(len(parents))):
        parent, link = parents[node], links[node]
        junction = head[link]
        if lacks_flat and entry[junction] == UNSEEN and matched[parent]:
            _enter_flat(search, junction, scratch)
        matched[node] = matched[parent] & (entry[junction] == link)
        key[node] = key[parent] + salt(int64(link))
    for node in range(uint64(1), uint64(len(parents))):
        junction = head[links[node]]
        node_at[junction] = max(node_at[junction], uint32(node * matched[node]))


@hot
def _graft(new: Forest, row: int, search: Search, zones: Indices, scratch: Scratch) -> None:
    """Give the row's tree the best routes to some zones."""
    hierarchy, origin = search.hierarchy, search.tree.order[0]
    root = new.first_node[row]
    parents, links = new.parent[root:], new.link[root:]
    size = uint64(new.first_node[row + 1] - root)
    node_at, key, entry, branch = scratch.node, scratch.key, scratch.entry, scratch.branch
    for zone in zones:
        junction = hierarchy.destinations[zone]
        length = uint64(0)
        while not node_at[junction] and junction != origin:
            if entry[junction] == UNSEEN:
                _enter_flat(search, junction, scratch)
            branch[length] = junction
            junction = hierarchy.tail[uint32(entry[junction])]
            length += uint64(1)
        parent = uint64(node_at[junction])
        for step in range(length):
            junction = branch[length - step - uint64(1)]
            link = entry[junction]
            parents[size], links[size], key[size] = parent, link, key[parent] + salt(int64(link))
            parent = node_at[junction] = size
            size += uint64(1)
    new.first_node[row + 1] = root + int64(size)


@hot
def _list_routes(
    old: Forest, new: Forest, row: int, hierarchy: Hierarchy, lacking: int, scratch: Scratch
) -> int:
    """Write the kept routes and the new ones. Returns how many pairs had to move their trips."""
    route, last = old.first_route[row], old.first_route[row + 1]
    size = new.first_route[row]
    zones = len(hierarchy.destinations)
    added = rerouted = 0
    # The old routes and the lacking destinations are both sorted by zone, so they are merged.
    while route < last or added < lacking:
        next_lacking = int64(scratch.lacking[added]) if added < lacking else zones
        next_old = int64(old.destination[route]) if route < last else zones
        zone = next_lacking if next_lacking < next_old else next_old
        low = size
        kept_share = 0.0
        while route < last and old.destination[route] == zone:
            if scratch.kept[route]:
                end = scratch.renumbered[old.end[route]]
                _set_route(new, size, zone, end, old.share[route], old.key[route])
                kept_share += old.share[route]
                size += 1
            route += 1
        if zone == next_lacking:
            end = scratch.node[hierarchy.destinations[zone]]
            size += _insert(new, low, size, zone, end, scratch.key[end])
            added += 1
        if size > low and kept_share < 1 - LOST_SHARE:
            for other in range(low, size):
                share = new.share[other] / kept_share if kept_share > 0 else 1 / (size - low)
                new.share[other] = share
            rerouted += 1
    new.first_route[row + 1] = size
    return rerouted


@inner
def _new_scratch(hierarchy: Hierarchy, stack: Forest, task: Task) -> Scratch:
    junctions = len(hierarchy.entering.first)
    nodes = largest_tree(stack, task.samples)
    return Scratch(
        kept=np.empty(stack.end.shape[1], np.bool_),
        cost=np.empty(nodes),
        renumbered=np.empty(nodes, np.uint32),
        lacking=np.empty(len(hierarchy.origins), np.uint32),
        key=np.empty(nodes + junctions, np.int64),
        matched=np.empty(nodes, np.bool_),
        entry=np.empty(junctions, np.int32),
        node=np.empty(junctions, np.uint32),
        branch=np.empty(junctions, np.uint32),
    )


@hot
def _copy_distances(distances: Floats, table: Floats) -> None:
    for lane in range(len(distances)):
        for junction in range(len(table)):
            table[junction, lane] = distances[lane, junction]


@inline
def _least_cost(wanted: Flags, trips: Floats, skims: Floats) -> float:
    total = 0.0
    for zone in range(len(wanted)):
        total += trips[zone] * skims[zone] if wanted[zone] & (skims[zone] < np.inf) else 0.0
    return total


@inline
def _insert(forest: Forest, low: int, high: int, zone: int, end: int, key: int) -> int:
    """Put an empty route among its pair's, by its key. Returns 0 if it is there already, or 1."""
    for route in range(low, high):
        if forest.end[route] == end:
            return 0
    place = high
    while place > low and forest.key[place - 1] > key:
        left = place - 1
        _set_route(forest, place, zone, forest.end[left], forest.share[left], forest.key[left])
        place = left
    _set_route(forest, place, zone, end, 0.0, key)
    return 1


@inline
def _set_route(forest: Forest, route: int, zone: int, end: int, share: float, key: int) -> None:
    forest.destination[route] = zone
    forest.end[route] = end
    forest.share[route] = share
    forest.key[route] = key
