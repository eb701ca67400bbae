"""From the routes of all pairs of zones to their few distinct alternative segments, and back.

Thousands of pairs choose between the same two ways round a block. Strike out the links that all
of a pair's routes have in common, and what is left of each route is a *segment*. Two routes leave
a pair of alternative segments, or *PAS* (Bar-Gera, 2010). Here a PAS may have more than two.

Pairs of zones with the same PAS can be treated as one, with their trips added up. To equilibrate
the PASs is then the same problem as to equilibrate the pairs, and far smaller. Equal PASs are
found without reading a link: a route's key is a sum over its links, so the common links cancel in
the differences between a pair's keys, and a hash of those is the PAS's *signature*.

The kernels run in this order. A *part* holds the routes of one class from a block of origins.

1. :func:`group` finds each part's distinct PASs, and their flows.
2. :func:`merge` makes one of the equal PASs of different parts.
3. :func:`trace` lists each segment's links, from the routes of one pair that has it, and
   :func:`gather` puts the parts' lists together.
4. Once the flows have been equilibrated, :func:`spread` gives every route its segment's share.

Where ranks share the origins, they :func:`merge` their PASs again after step 3, and :func:`adopt`
the links of each from the first rank that has it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .forest import Forest, Task, copy_values, fill_by_zone, forest_of, largest_tree, matrix_row
from .jit import Flags, Floats, Indices, Ints, hot, inline, inner, int64, kernel, uint64

# Walking up a tree waits on memory at every turn. Copying it first brings it into the cache at
# once, which pays if it has a PAS for every so many nodes.
NODES_PER_PAS = 1_000


class Segments(NamedTuple):
    """PAS p has the segments from ``first_segment[p]``, and s the links from ``first_link[s]``.

    In a *stack*, every array has a leading axis for the samples, and is padded.

    Attributes:
        signature: for each PAS. It is equal for equal PASs of one class.
        flow, fixed: each segment's trips, and the part of its cost that no flow changes.
        links: only those whose time depends on flow.
    """

    signature: Ints
    first_segment: Ints
    flow: Floats
    fixed: Floats
    first_link: Ints
    links: Indices


class Grouping(NamedTuple):
    """How the routes of one part fall into PASs. Every sample has a row.

    Attributes:
        segment: each route's, or -1 if its pair has no other route or no trips.
        examples: for each PAS, the row and the first route of a pair that has it.
        counts: the number of PASs.
    """

    segment: NDArray[np.int32]
    examples: Indices
    counts: Ints


class ConstantCosts(NamedTuple):
    """What need not be looked up again when flows change.

    Attributes:
        varies: whether each link's time depends on its flow, ``[samples, links]``.
        fixed: the rest of its cost, ``[samples, classes, links]``.
    """

    varies: Flags
    fixed: Floats


class Tracing(NamedTuple):
    """The PASs from ``low`` to ``high``, which one part was the first to have, in each sample.

    Attributes:
        examples: as in that part's ``Grouping``.
        links: room for the links of their segments.
        sizes: how many links were written, or -1 if the room ran out.
    """

    low: Ints
    high: Ints
    examples: Indices
    links: Indices
    sizes: Ints


def empty_segments(samples: int, sets: int, segments: int) -> Segments:
    """A stack with room in every sample for so many PASs and segments, and none yet for links."""
    stack = Segments(
        signature=np.empty((samples, sets), np.int64),
        first_segment=np.empty((samples, sets + 1), np.int64),
        flow=np.empty((samples, segments)),
        fixed=np.empty((samples, segments)),
        first_link=np.empty((samples, segments + 1), np.int64),
        links=np.empty((samples, 0), np.uint32),
    )
    stack.first_segment[:, 0] = stack.first_link[:, 0] = 0
    return stack


def new_hash_tables(count: int, entries: int) -> Ints:
    """Room for hash tables that so many entries fill by half. A slot is a signature and a PAS."""
    slots = 2 << max(entries - 1, 0).bit_length()
    return np.empty((count, slots, 2), np.int64)


@kernel
def group(
    forests: Forest, task: Task, demand: Floats, grouping: Grouping, stack: Segments, tables: Ints
) -> None:
    """Find a part's distinct PASs, and add up the flows on their segments."""
    by_zone = np.empty(len(task.first_pair))
    for k in task.samples:
        forest = forest_of(forests, k)
        found = segments_of(stack, k)
        segment = grouping.segment[k]
        table = tables[k]
        _clear(table)
        count = int64(0)
        for row in range(len(forest.first_route) - 1):
            low, last = forest.first_route[row], forest.first_route[row + 1]
            trips = demand[k, task.user_class, matrix_row(task, row)]
            if fill_by_zone(trips, forest, task, row, by_zone):
                trips = by_zone
            while low < last:
                # The routes from `low` to `high` are one pair's.
                zone = forest.destination[low]
                high = low + 1
                signature = task.user_class
                segment[low] = -1
                while high < last and forest.destination[high] == zone:
                    signature = mix(signature, forest.key[high] - forest.key[low])
                    segment[high] = -1
                    high += 1
                if high > low + 1 and trips[zone] > 0:
                    pas = _look_up(table, signature, count)
                    first = found.first_segment[pas]
                    if pas == count:
                        found.signature[pas] = signature
                        found.first_segment[pas + 1] = first + high - low
                        grouping.examples[k, pas, 0] = row
                        grouping.examples[k, pas, 1] = low
                        for place in range(high - low):
                            found.flow[first + place] = 0.0
                        count += 1
                    for route in range(low, high):
                        segment[route] = first + route - low
                        found.flow[segment[route]] += forest.share[route] * trips[zone]
                low = high
        grouping.counts[k] = count


@kernel
def merge(
    wholes: Segments,
    totals: Ints,
    tables: Ints,
    parts: Segments,
    grouping: Grouping,
    merged: Indices,
) -> None:
    """In each sample, add a part's PASs to those of the whole, whose number is in ``totals``.

    ``merged`` is filled with the segment of the whole that each of the part's became. Only the
    examples of the PASs that were new are kept.
    """
    for k in range(len(totals)):
        whole, part = segments_of(wholes, k), segments_of(parts, k)
        examples = grouping.examples[k]
        table = tables[k]
        count = totals[k]
        if grouping.counts[k] and not count:
            _clear(table)
        for pas in range(grouping.counts[k]):
            twin = _look_up(table, part.signature[pas], count)
            is_new = twin == count
            low, high = part.first_segment[pas], part.first_segment[pas + 1]
            for segment in range(low, high):
                place = whole.first_segment[twin] + segment - low
                merged[k, segment] = place
                whole.flow[place] = part.flow[segment] + (0.0 if is_new else whole.flow[place])
            if is_new:
                whole.signature[count] = part.signature[pas]
                whole.first_segment[count + 1] = whole.first_segment[count] + high - low
                for column in range(2):
                    examples[count - totals[k], column] = examples[pas, column]
                count += 1
        totals[k] = count


@kernel
def trace(
    forests: Forest, task: Task, constants: ConstantCosts, tracing: Tracing, stack: Segments
) -> None:
    """List the segments' links, and sum their fixed costs.

    Until they are gathered, ``first_link`` counts within ``tracing.links``.
    """
    users = np.empty(constants.varies.shape[1], np.uint32)
    users[:] = 0
    ends = np.empty(8, np.uint32)
    cached = np.empty((2, largest_tree(forests, task.samples)), np.uint32)
    for k in task.samples:
        forest = forest_of(forests, k)
        whole = segments_of(stack, k)
        costs = ConstantCosts(constants.varies[k], constants.fixed[k, task.user_class])
        examples = tracing.examples[k, : tracing.high[k] - tracing.low[k]]
        room = tracing.links[k]
        written = int64(0)
        parent, link = forest.parent, forest.link
        for place in range(len(examples)):
            row, route = examples[place, 0], examples[place, 1]
            if place == 0 or row != examples[place - 1, 0]:
                nodes = slice(forest.first_node[row], forest.first_node[row + 1])
                parent, link = forest.parent[nodes], forest.link[nodes]
                ahead = place + len(parent) // NODES_PER_PAS
                if ahead < len(examples) and examples[ahead, 0] == row:
                    copy_values(parent, cached[0])
                    copy_values(link, cached[1])
                    parent, link = cached[0], cached[1]
            pas = tracing.low[k] + place
            first = whole.first_segment[pas]
            size = whole.first_segment[pas + 1] - first
            if size > len(ends):
                ends = np.empty(2 * size, np.uint32)
            copy_values(forest.end[route : route + size], ends)
            stops = whole.first_link[first + 1 : first + size + 1]
            if not _walk_back(parent, link, ends[:size], room, written, stops, users):
                tracing.sizes[k] = -1
                return
            written = _strike_out(room, written, stops, users, costs, whole.fixed[first:])
        tracing.sizes[k] = written


@kernel
def gather(tracing: Tracing, offsets: Ints, stack: Segments) -> None:
    """Move a part's links to their place among those of all parts, from ``offsets`` on."""
    for k in range(len(offsets)):
        whole = segments_of(stack, k)
        copy_values(tracing.links[k, : tracing.sizes[k]], whole.links[offsets[k] :])
        low, high = whole.first_segment[tracing.low[k]], whole.first_segment[tracing.high[k]]
        for segment in range(low, high):
            whole.first_link[segment + 1] += offsets[k]


@kernel
def adopt(wholes: Segments, parts: Segments, merged: Indices, known: int) -> None:
    """After a :func:`merge` in one sample, lay out the links of all but the ``known`` segments.

    A part that comes without its links only has room left for them.
    """
    whole, part = segments_of(wholes, int64(0)), segments_of(parts, int64(0))
    for segment in range(merged.shape[1]):
        place = int64(merged[0, segment])
        if place >= known:
            start = whole.first_link[place]
            copy_values(part.links[span(part, segment)], whole.links[start:])
            length = part.first_link[segment + 1] - part.first_link[segment]
            whole.first_link[place + 1] = start + length
            whole.fixed[place] = part.fixed[segment]


@kernel
def spread(
    forests: Forest,
    task: Task,
    grouping: Grouping,
    merged: Indices,
    segment_shares: Floats,
    shares: Floats,
) -> None:
    """Fill in the routes' ``shares``: their segments', or their old ones if they have none."""
    for k in task.samples:
        for route in range(forests.first_route[k, -1]):
            segment = grouping.segment[k, route]
            if segment < 0:
                shares[k, route] = forests.share[k, route]
            else:
                shares[k, route] = segment_shares[k, merged[k, segment]]


@inner
def segments_of(stack: Segments, k: int) -> Segments:
    """One sample of a stack, with its padding."""
    return Segments(
        stack.signature[k],
        stack.first_segment[k],
        stack.flow[k],
        stack.fixed[k],
        stack.first_link[k],
        stack.links[k],
    )


@inline
def segments_in(segments: Segments, pas: int) -> range:
    return range(segments.first_segment[pas], segments.first_segment[pas + 1])


@inline
def span(segments: Segments, segment: int) -> slice:
    """Where a segment's links are."""
    return slice(segments.first_link[segment], segments.first_link[segment + 1])


@hot
def flows_to_shares(segments: Segments, sets: int) -> None:
    """Divide the flows by their PAS's trips. Those can be so few that all its flows underflow."""
    flow = segments.flow
    for pas in range(sets):
        members = segments_in(segments, pas)
        trips = 0.0
        for segment in members:
            trips += flow[segment]
        for segment in members:
            flow[segment] = 1 / len(members) if trips == 0 else flow[segment] / trips


@inline
def _walk_back(
    parent: Indices,
    link: Indices,
    ends: Indices,
    room: Indices,
    start: int,
    stops: Ints,
    users: Indices,
) -> bool:
    """Write some routes' links, from where they last meet back to where they first part.

    Each route's links end at its entry of ``stops``, and ``users`` counts the routes on each link.
    Returns False if the room ran out.
    """
    while _end_alike(link, ends):
        for place in range(len(ends)):
            ends[place] = parent[ends[place]]
    # The fork is the lowest common ancestor. A parent comes before its child, so of two nodes
    # the later one climbs.
    fork = ends[0]
    for node in ends[1:]:
        while node != fork:
            while node > fork:
                node = parent[node]
            while fork > node:
                fork = parent[fork]
    written = uint64(start)
    for place in range(len(ends)):
        node = ends[place]
        while node != fork:
            if written == uint64(len(room)):
                return False
            room[written] = link[node]
            users[link[node]] += 1
            written += uint64(1)
            node = parent[node]
        stops[place] = written
    return True


@inline
def _end_alike(link: Indices, ends: Indices) -> bool:
    alike = True
    for node in ends:
        alike &= (node > 0) & (link[node] == link[ends[0]])
    return alike


@hot
def _strike_out(
    room: Indices, start: int, stops: Ints, users: Indices, costs: ConstantCosts, fixed: Floats
) -> int:
    """Drop the links that all segments have or whose time is constant, and sum the fixed costs.

    It leaves ``users`` at 0, and returns where the links now end.
    """
    written = uint64(start)
    size = len(stops)
    for segment in range(size):
        cost = 0.0
        stop = stops[segment]
        is_last = segment == size - 1
        for link in room[start:stop]:
            differs = users[link] < size
            cost += costs.fixed[link] if differs else 0.0
            room[written] = link
            written += uint64(differs & costs.varies[link])
            users[link] = 0 if is_last else users[link] - differs
        fixed[segment] = cost
        stops[segment] = written
        start = stop
    return int64(written)


@hot
def _clear(table: Ints) -> None:
    for slot in range(len(table)):
        table[slot, 1] = -1


@inline
def _look_up(table: Ints, signature: int, unused: int) -> int:
    """The PAS that has a signature. A new signature is entered with the number ``unused``."""
    slot = (signature >> 16) & (len(table) - 1)  # a signature is random already
    while table[slot, 1] >= 0:
        if table[slot, 0] == signature:
            return table[slot, 1]
        slot = (slot + 1) & (len(table) - 1)
    table[slot, 0] = signature
    table[slot, 1] = unused
    return unused


@inline
def mix(signature: int, value: int) -> int:
    """A signature extended by one more value."""
    signature = (signature + value) * 0x2545F4914F6CDD1D
    return signature ^ (signature >> 29)
