"""Newton's method on the cycles, which finishes what gradient projection began.

Sweeps converge linearly. Once the routes in use are nearly known, a few of these steps make them
tie to rounding error, and empty the others. Moving flow from the busiest segment of a PAS, its
*base*, to another moves it round a cycle. With C the distinct cycles, c the link costs and J their
slopes, a step moves the amounts y that

    minimise  (Cᵀc)ᵀ y + ½ yᵀ CᵀJC y,    while no segment's flow falls below 0.

An active set method solves that. It keeps a Cholesky factor for a few *free* cycles, and the rest
stand still. A cycle is freed if flow would gain by going round it, and held again when it meets a
bound. Most cycles are sums of free ones, so they tie without ever entering the factor. One that is
such a sum and yet does not tie differs in fixed costs alone. It enters with a tiny pivot, so that
the flow goes round until a segment is empty, as in the simplex method.
"""

from typing import NamedTuple

import numpy as np

from .jit import Floats, Indices, Ints, hot, inline, inner, int64, kernel, uint64
from .link_times import Traffic, perceived, traffic_of
from .segments import Segments, flows_to_shares, mix, segments_in, segments_of, span

TIE = 4e-15  # two segments tie if they differ by less than this share of their and a trip's costs
FLATNESS = 0.5  # the share of its first slope that a line search may leave
FIRST_FLOW = 1e-9  # where an empty link's slope is taken, as a share of the largest flow
MAX_STEPS = 30
MAX_BISECTIONS = 60
MAX_CYCLES = 3_000  # since the factor is dense. A sample with more is left to the sweeps.

FORCING = 1e-7  # the share of the largest difference in cost that a step may leave
RIDGE = 1e-14  # the least share of its own slope that a cycle's pivot has
DEPENDENT = 1e-10  # with a smaller share, it counts as a sum of the free ones
MAX_PASSES = 12  # over the cycles, in one step
# Cycles with much room seldom meet a bound, so the first passes free only those. Each pass asks for
# this share of the room that the last did.
ROOMY_PASSES = 2
ROOM_DECAY = 0.1

TIED, UNTIED, STUCK, TOO_MANY = range(4)  # how a sample can end

# The columns of `Cycles.numbers`.
FIXED, GRADIENT, ROUNDING, LOWER, UPPER, AMOUNT = range(6)
# The rows of the links' numbers.
FLOW, TIME, SLOPE, CHANGE = range(4)


class Limits(NamedTuple):
    """The most steps that a call takes, and the most cycles that the first may have."""

    steps: int
    cycles: int


class Cycles(NamedTuple):
    """The distinct cycles of one step.

    Attributes:
        numbers: for each, the FIXED part of the cost round it, all of that cost (the GRADIENT), how
            much of it may be ROUNDING, the LOWER and UPPER bound on its AMOUNT, and that amount.
        key: the signed sum of its links' hashes.
        first, link, sign, owner: cycle c has the entries from ``first[c]``, which it owns.
    """

    numbers: Floats
    key: Ints
    first: Ints
    link: Indices
    sign: Floats
    owner: Indices


class Moves(NamedTuple):
    """How the segments take part in a step.

    Attributes:
        key, cost: each segment's sum of its links' hashes, and of their costs.
        base: each PAS's busiest segment.
        cycle: each segment's, counted from 1. It is negative if the cycle runs from the segment to
            its base, and 0 if the segment stands still.
        room: the flow that each segment may gain.
    """

    key: Ints
    cost: Floats
    base: Ints
    cycle: Ints
    room: Floats


class Factor(NamedTuple):
    """The free cycles, and the triangle U with UᵀU = CᵀJC among them.

    Attributes:
        free, size: the cycles in the order of U's columns, and how many there are.
        place: each cycle's column. It is −1 if the cycle is held, and −2 if it was never free.
        latest, earlier: lists of the entries on each link, for the cycles that have been free.
        column: room for a vector over the free cycles.
    """

    triangle: Floats
    free: Ints
    size: Ints
    place: Ints
    latest: Ints
    earlier: Ints
    column: Floats


@kernel
def tie(
    stack: Segments,
    num_sets: Ints,
    loaded: Floats,
    curves: Traffic,
    flows: Floats,
    trip_costs: Floats,
    samples: Ints,
    limits: Limits,
    outcomes: Ints,
) -> None:
    """Change the segments' shares until those in use tie, and note each sample's outcome.

    Args:
        stack: segments that hold their flows, or their shares. They are left with shares.
        loaded, flows: earlier flows on the segments, and the links' flows at that time.
        trip_costs: the mean cost of a trip.
    """
    for k in samples:
        segments = segments_of(stack, k)
        links = np.zeros((4, flows.shape[1]))
        for link in range(flows.shape[1]):
            links[FLOW, link] = flows[k, link]
        _shares_to_flows(segments, num_sets[k], loaded[k], links[FLOW])
        traffic = traffic_of(curves, k)
        outcomes[k] = _steps(segments, num_sets[k], traffic, links, trip_costs[k], limits)
        flows_to_shares(segments, num_sets[k])


@inner
def _steps(
    segments: Segments, sets: int, traffic: Traffic, links: Floats, trip_cost: float, limits: Limits
) -> int:
    count = segments.first_segment[sets]
    num_links = links.shape[1]
    whole, real = np.empty((7, count + 1), np.int64), np.empty((3, count))
    moves = Moves(whole[0], real[0], whole[1], whole[2], real[1])
    on_links = np.zeros((3, num_links), np.int64)
    marks, latest = on_links[0], on_links[1]
    used = on_links[2][: _survey(segments, count, moves.key, on_links[2])]
    slots = 2
    while slots < 2 * count:
        slots *= 2
    table = np.empty(slots, np.int64)
    numbers = np.empty((count, 6))
    _update_times(traffic, used, links)

    for step in range(limits.steps + 1):
        worst, entries = _compare(segments, sets, links[TIME], trip_cost, moves)
        if not 0 < worst < np.inf:
            return TIED if worst == 0 else STUCK
        indices = np.empty((2, entries), np.uint32)
        cycles = Cycles(numbers, whole[3], whole[4], indices[0], np.empty(entries), indices[1])
        found = _find_cycles(segments, sets, moves, trip_cost, table, marks, cycles)
        if step == 0 and found > limits.cycles:
            return TOO_MANY
        if step == limits.steps:
            break
        triangle, earlier = np.empty((found, found)), np.empty(entries + 1, np.int64)
        factor = Factor(triangle, whole[5], earlier[entries:], whole[6], latest, earlier, real[2])
        for link in used:
            links[CHANGE, link] = 0.0
            latest[link] = -1
        _minimise(cycles, found, links, factor, FORCING * worst)
        length = _line_search(cycles, found, traffic, used, links)
        if length == 0:
            return STUCK
        _move(segments, sets, moves, numbers, length)
    return UNTIED


# From segments to cycles, and back.


@hot
def _survey(segments: Segments, count: int, keys: Ints, used: Ints) -> int:
    """Fill in the segments' ``keys``, and list and count the links that some segment has."""
    for segment in range(count):
        key = 0
        for link in segments.links[span(segments, segment)]:
            key += mix(mix(int64(1), int64(link)), int64(1)) >> 8
            used[link] = 1
        keys[segment] = key
    size = 0
    for link in range(len(used)):
        if used[link]:
            used[size] = link
            size += 1
    return size


@hot
def _compare(
    segments: Segments, sets: int, times: Floats, trip_cost: float, moves: Moves
) -> tuple[float, int]:
    """Cost the segments, choose the bases, and mark the segments that may move.

    Returns the largest difference that is no tie, and a bound on the entries of the cycles.
    """
    flow, cost = segments.flow, moves.cost
    worst = 0.0
    entries = 0
    for pas in range(sets):
        base = low = segments.first_segment[pas]
        high = segments.first_segment[pas + 1]
        for segment in range(low, high):
            total = segments.fixed[segment]
            for link in segments.links[span(segments, segment)]:
                total += times[link]
            cost[segment] = total
            base = segment if flow[segment] > flow[base] else base
        moves.base[pas] = base
        rivals = 0
        for segment in range(low, high):
            excess = cost[segment] - cost[base]
            rounding = _rounding(cost, segment, base, trip_cost)
            moving = segment != base and (flow[segment] > 0 or excess < -rounding)
            moves.cycle[segment] = moving
            if moving:
                rivals += 1
                for side in (segment, base):
                    entries += segments.first_link[side + 1] - segments.first_link[side]
                if not abs(excess) < np.inf:
                    worst = np.inf
                elif abs(excess) > rounding and abs(excess) > worst:
                    worst = abs(excess)
        for segment in range(low, high):
            moves.room[segment] = flow[base] / rivals
    return worst, entries


@hot
def _find_cycles(
    segments: Segments,
    sets: int,
    moves: Moves,
    trip_cost: float,
    table: Ints,
    marks: Ints,
    cycles: Cycles,
) -> int:
    """List and count the cycles. Many PASs have the same one, perhaps the other way round."""
    numbers = cycles.numbers
    for slot in range(len(table)):
        table[slot] = -1
    count = cycles.first[0] = int64(0)
    for pas in range(sets):
        base = moves.base[pas]
        for segment in segments_in(segments, pas):
            if not moves.cycle[segment]:
                continue
            forwards = moves.key[segment] >= moves.key[base]
            gaining, losing = (segment, base) if forwards else (base, segment)
            key = moves.key[gaining] - moves.key[losing]
            fixed = segments.fixed[gaining] - segments.fixed[losing]
            rounding = _rounding(moves.cost, segment, base, trip_cost)

            slot = key & (len(table) - 1)
            cycle = table[slot]
            while cycle >= 0 and not (
                cycles.key[cycle] == key and abs(numbers[cycle, FIXED] - fixed) <= rounding / 4
            ):
                slot = (slot + 1) & (len(table) - 1)
                cycle = table[slot]
            if cycle < 0:
                table[slot] = cycle = count
                count += 1
                cycles.key[cycle] = key
                numbers[cycle, FIXED] = fixed
                numbers[cycle, ROUNDING] = np.inf
                numbers[cycle, LOWER] = numbers[cycle, UPPER] = numbers[cycle, AMOUNT] = 0.0
                along = segments.links[span(segments, gaining)]
                against = segments.links[span(segments, losing)]
                _add_entries(cycles, cycle, along, against, marks)
            if rounding < numbers[cycle, ROUNDING]:  # the shortest segments know the cost best
                numbers[cycle, ROUNDING] = rounding
                numbers[cycle, GRADIENT] = moves.cost[gaining] - moves.cost[losing]
            numbers[cycle, UPPER] += moves.room[segment] if forwards else segments.flow[segment]
            numbers[cycle, LOWER] -= segments.flow[segment] if forwards else moves.room[segment]
            moves.cycle[segment] = cycle + 1 if forwards else -cycle - 1
    return count


@inline
def _add_entries(cycles: Cycles, cycle: int, along: Indices, against: Indices, marks: Ints) -> None:
    """Write a cycle's links, without those that both its sides have. ``marks`` stay 0."""
    for link in along:
        marks[link] += 1
    for link in against:
        marks[link] -= 1
    entry = cycles.first[cycle]
    for side in (along, against):
        for link in side:
            if marks[link]:
                cycles.link[entry] = link
                cycles.sign[entry] = marks[link]
                cycles.owner[entry] = cycle
                marks[link] = 0
                entry += 1
    cycles.first[cycle + 1] = entry


@hot
def _move(segments: Segments, sets: int, moves: Moves, numbers: Floats, length: float) -> None:
    """A cycle's segments each give the same share of what they can, so all run out together."""
    flow = segments.flow
    for pas in range(sets):
        base = moves.base[pas]
        left = flow[base]
        for segment in segments_in(segments, pas):
            cycle = abs(moves.cycle[segment]) - 1
            if cycle < 0 or numbers[cycle, AMOUNT] == 0:
                continue
            amount = numbers[cycle, AMOUNT]
            share = length * (amount / numbers[cycle, UPPER if amount > 0 else LOWER])
            gains = (amount > 0) == (moves.cycle[segment] > 0)
            gain = share * (moves.room[segment] if gains else -flow[segment])
            flow[segment] += gain
            left -= gain
        flow[base] = left if left > TIE * flow[base] else 0.0


@hot
def _shares_to_flows(segments: Segments, sets: int, loaded: Floats, link_flows: Floats) -> None:
    """Scale each PAS's flows to its trips, and carry the change over to the links."""
    for pas in range(sets):
        members = segments_in(segments, pas)
        trips = total = 0.0
        for segment in members:
            trips += loaded[segment]
            total += segments.flow[segment]
        for segment in members:
            if total > 0:
                segments.flow[segment] *= trips / total
            change = segments.flow[segment] - loaded[segment]
            if change != 0:
                for link in segments.links[span(segments, segment)]:
                    link_flows[link] += change


@inline
def _rounding(cost: Floats, segment: int, base: int, trip_cost: float) -> float:
    return TIE * (abs(cost[segment]) + abs(cost[base]) + trip_cost)


# The length of a step.


@hot
def _update_times(traffic: Traffic, used: Ints, links: Floats) -> None:
    """Make the times and slopes exact. Below a power of 1, an empty link's slope is infinite."""
    largest = 0.0
    for link in used:
        largest = links[FLOW, link] if links[FLOW, link] > largest else largest
    for link in used:
        flow = links[FLOW, link] if links[FLOW, link] > 0 else 0.0
        time, slope = perceived(traffic, link, flow)
        if flow == 0:
            slope = perceived(traffic, link, FIRST_FLOW * largest)[1]
        links[FLOW, link] = flow
        links[TIME, link] = time
        links[SLOPE, link] = slope if 0 < slope < np.inf else 0.0


@hot
def _line_search(cycles: Cycles, count: int, traffic: Traffic, used: Ints, links: Floats) -> float:
    """Move the links' flows by a share of their CHANGE, and return it.

    A step onto a nearly empty link overshoots, since the link's slope is nearly 0.
    """
    first = 0.0
    for cycle in range(count):
        first += cycles.numbers[cycle, GRADIENT] * cycles.numbers[cycle, AMOUNT]
    if not first < 0:
        return 0.0
    low, high, length = 0.0, 1.0, 1.0
    for _ in range(MAX_BISECTIONS):
        slope = first
        for link in used:
            change = links[CHANGE, link]
            if change != 0:
                flow = links[FLOW, link] + length * change
                time = perceived(traffic, link, flow if flow > 0 else 0.0)[0]
                slope += (time - links[TIME, link]) * change
        if slope <= -FLATNESS * first and (slope >= FLATNESS * first or length == 1):
            low = length
            break
        low, high = (length, high) if slope < 0 else (low, length)
        length = (low + high) / 2
    for link in used:
        links[FLOW, link] += low * links[CHANGE, link]
    _update_times(traffic, used, links)
    return low


# The active set method.


@hot
def _minimise(cycles: Cycles, count: int, links: Floats, factor: Factor, slack: float) -> None:
    """Find the cycles' amounts and the links' CHANGE. A difference within ``slack`` may stay."""
    numbers = cycles.numbers
    factor.size[0] = 0
    least_room = 0.0
    for cycle in range(count):
        factor.place[cycle] = -2
        least_room += _room(numbers, cycle) / count
    for number in range(MAX_PASSES):
        least_room = least_room * ROOM_DECAY if number < ROOMY_PASSES else 0.0
        finished = least_room == 0
        solved = True  # whether the free cycles tie
        put_off = 0
        for cycle in range(count):
            if factor.place[cycle] >= 0 or _room(numbers, cycle) < least_room:
                continue
            if not _would_gain(cycles, cycle, links, slack):
                continue
            finished = False
            own, pivot = _find_column(cycles, cycle, links[SLOPE], factor)
            dependent = pivot <= DEPENDENT * own
            if dependent and not solved:
                # It may well tie once the free ones do. A solve costs as much as several columns.
                put_off += 1
                if put_off <= 3 + factor.size[0] // 16:
                    continue
                _solve(cycles, links, factor)
                solved, put_off = True, 0
                if not _would_gain(cycles, cycle, links, slack):
                    continue
                own, pivot = _find_column(cycles, cycle, links[SLOPE], factor)
            # Without any slope, a difference above rounding moves all the flow that can move.
            flat = numbers[cycle, ROUNDING] / (numbers[cycle, UPPER] - numbers[cycle, LOWER])
            pivot = (pivot if pivot > RIDGE * own else RIDGE * own) + flat / 2
            if not 0 < pivot < np.inf:
                continue
            _free(cycles, cycle, np.sqrt(pivot), factor)
            solved = dependent
            if dependent:
                _solve(cycles, links, factor)
        if not solved:
            _solve(cycles, links, factor)
        if finished:
            break


@inline
def _room(numbers: Floats, cycle: int) -> float:
    """The flow that can move round a cycle whichever way it goes."""
    upper, lower = numbers[cycle, UPPER], numbers[cycle, LOWER]
    return upper if upper < -lower else -lower


@inline
def _gradient(cycles: Cycles, cycle: int, links: Floats) -> float:
    """The cost round a cycle after the CHANGE so far, on the links' tangents."""
    total = 0.0
    for entry in range(uint64(cycles.first[cycle]), uint64(cycles.first[cycle + 1])):
        link = cycles.link[entry]
        total += cycles.sign[entry] * links[SLOPE, link] * links[CHANGE, link]
    return cycles.numbers[cycle, GRADIENT] + total


@hot
def _would_gain(cycles: Cycles, cycle: int, links: Floats, slack: float) -> bool:
    numbers = cycles.numbers
    gradient = _gradient(cycles, cycle, links)
    can_move = numbers[cycle, AMOUNT] != numbers[cycle, LOWER if gradient > 0 else UPPER]
    return can_move and abs(gradient) > slack and abs(gradient) > numbers[cycle, ROUNDING] / 2


@hot
def _solve(cycles: Cycles, links: Floats, factor: Factor) -> None:
    """Go to the minimum over the free cycles. One that meets its bound on the way is held there."""
    numbers, step = cycles.numbers, factor.column
    while True:
        size = factor.size[0]
        for place in range(size):
            step[place] = -_gradient(cycles, factor.free[place], links)
        _forwards(factor.triangle, step, size)
        _backwards(factor.triangle, step, size)

        length, blocked = 1.0, int64(-1)
        for place in range(size):
            cycle = factor.free[place]
            left = numbers[cycle, UPPER if step[place] > 0 else LOWER] - numbers[cycle, AMOUNT]
            if abs(left) < length * abs(step[place]):
                length, blocked = left / step[place], place
        for place in range(size):
            cycle = factor.free[place]
            bound = numbers[cycle, UPPER if step[place] > 0 else LOWER]
            amount = numbers[cycle, AMOUNT] + length * step[place]
            if place == blocked or (amount > bound if step[place] > 0 else amount < bound):
                amount = bound
            change = amount - numbers[cycle, AMOUNT]
            numbers[cycle, AMOUNT] = amount
            for entry in range(uint64(cycles.first[cycle]), uint64(cycles.first[cycle + 1])):
                links[CHANGE, cycles.link[entry]] += cycles.sign[entry] * change
        if blocked < 0:
            return
        _hold(factor, blocked)


@hot
def _find_column(cycles: Cycles, cycle: int, slopes: Floats, factor: Factor) -> tuple[float, float]:
    """The column that a cycle would add to U. Returns its slope, and what the free ones leave."""
    size, column = factor.size[0], factor.column
    for place in range(size):
        column[place] = 0.0
    own = 0.0
    for entry in range(cycles.first[cycle], cycles.first[cycle + 1]):
        link = cycles.link[entry]
        own += slopes[link]
        weight = cycles.sign[entry] * slopes[link]
        other = factor.latest[link]
        while other >= 0:
            place = factor.place[cycles.owner[other]]
            if place >= 0:
                column[place] += weight * cycles.sign[other]
            other = factor.earlier[other]
    _forwards(factor.triangle, column, size)
    pivot = own
    for place in range(size):
        pivot -= column[place] * column[place]
    return own, pivot


@hot
def _free(cycles: Cycles, cycle: int, diagonal: float, factor: Factor) -> None:
    """Add the column that was last found to U."""
    size = factor.size[0]
    for place in range(size):
        factor.triangle[place, size] = factor.column[place]
    factor.triangle[size, size] = diagonal
    if factor.place[cycle] == -2:
        for entry in range(cycles.first[cycle], cycles.first[cycle + 1]):
            factor.earlier[entry] = factor.latest[cycles.link[entry]]
            factor.latest[cycles.link[entry]] = entry
    factor.free[size] = cycle
    factor.place[cycle] = size
    factor.size[0] = size + 1


@hot
def _hold(factor: Factor, gone: int) -> None:
    """Take a column out of U, and make that a triangle again by Givens's rotations."""
    triangle = factor.triangle
    size = factor.size[0] = factor.size[0] - 1
    factor.place[factor.free[gone]] = -1
    for row in range(gone + 1):
        for place in range(gone, size):
            triangle[row, place] = triangle[row, place + 1]
    for row in range(gone, size):
        factor.free[row] = factor.free[row + 1]
        factor.place[factor.free[row]] = row
        upper, lower = triangle[row], triangle[row + 1]
        radius = np.sqrt(upper[row] ** 2 + lower[row + 1] ** 2)
        cosine, sine = upper[row] / radius, lower[row + 1] / radius
        for place in range(uint64(row), uint64(size)):
            above, below = upper[place], lower[place + uint64(1)]
            upper[place] = cosine * above + sine * below
            lower[place] = cosine * below - sine * above


@hot
def _forwards(triangle: Floats, vector: Floats, size: int) -> None:
    """Solve Uᵀx = vector in place. Cycles far apart do not meet, so many entries stay 0."""
    for row in range(uint64(size)):
        if vector[row] != 0:
            value = vector[row] = vector[row] / triangle[row, row]
            for place in range(row + uint64(1), uint64(size)):
                vector[place] -= value * triangle[row, place]


@hot
def _backwards(triangle: Floats, vector: Floats, size: int) -> None:
    """Solve Ux = vector in place. Two sums run side by side, since each addition must wait."""
    for row in range(size - 1, -1, -1):
        entries = triangle[row]
        even = entries[row + 1] * vector[row + 1] if (size - row) % 2 == 0 else 0.0
        odd = 0.0
        for pair in range(uint64((size - row - 1) // 2)):
            place = uint64(size - 1) - pair - pair
            even += entries[place] * vector[place]
            odd += entries[place - uint64(1)] * vector[place - uint64(1)]
        vector[row] = (vector[row] - even - odd) / entries[row]
