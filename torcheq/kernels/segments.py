"""The distinct choices that travellers face.

Thousands of pairs choose between the same two ways round a block. Once the links that all of a
pair's routes have in common are struck out, such pairs are one choice, with their trips added up.
Balancing the choices is the same problem as balancing the pairs, and far smaller.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .forest import Forest, Task, forest_of, most_steps
from .jit import Flags, Floats, Indices, Ints, hot, inline, inner, int64, kernel, uint64

# A table from 64-bit signatures, which are already random, to numbers.


def new_tables(count: int, entries: int) -> Ints:
    """Room for so many tables, each to be cleared, and each for twice the entries."""
    return np.empty((count, 2 << max(entries - 1, 0).bit_length(), 2), np.int64)


@hot
def clear(table: Ints) -> None:
    """A table's rows hold a signature and its number, or -1."""
    for slot in range(len(table)):
        table[slot, 1] = -1


@inline
def number(table: Ints, signature: int, fresh: int) -> int:
    """The number that a signature has. One that is new gets ``fresh``."""
    slot = (signature >> 16) & (len(table) - 1)
    while table[slot, 1] >= 0:
        if table[slot, 0] == signature:
            return table[slot, 1]
        slot = (slot + 1) & (len(table) - 1)
    table[slot, 0], table[slot, 1] = signature, fresh
    return fresh


@inline
def mix(signature: int, value: int) -> int:
    """A signature extended by one more value."""
    signature = (signature + value) * 0x2545F4914F6CDD1D
    return signature ^ (signature >> 29)


class Choices(NamedTuple):
    """Choice c has the options from ``first_option[c]``, option o the links from ``first_link[o]``.

    Attributes:
        signature: equal for equal choices of one class.
        flow, fixed: each option's trips, and the part of its cost that no flow changes.
        links: only those whose time depends on flow.
    """

    signature: Ints
    first_option: Ints
    flow: Floats
    fixed: Floats
    first_link: Ints
    links: Indices


class Grouping(NamedTuple):
    """How the routes of each sample of one part fall into choices.

    Attributes:
        option: each route's, or -1 if it has no rival.
        examples: the row and the first route of one pair that faces each choice.
        counts: the number of choices.
    """

    option: NDArray[np.int32]
    examples: Indices
    counts: Ints


def empty_choices(samples: int, choices: int, options: int, links: int) -> Choices:
    """A stack with room for so many of each in every sample."""
    room = Choices(
        np.empty((samples, choices), np.int64),
        np.empty((samples, choices + 1), np.int64),
        np.empty((samples, options)),
        np.empty((samples, options)),
        np.empty((samples, options + 1), np.int64),
        np.empty((samples, links), np.uint32),
    )
    room.first_option[:, 0] = room.first_link[:, 0] = 0
    return room


@inner
def choices_of(stack: Choices, k: int) -> Choices:
    """One sample of a stack, with its padding."""
    return Choices(
        stack.signature[k],
        stack.first_option[k],
        stack.flow[k],
        stack.fixed[k],
        stack.first_link[k],
        stack.links[k],
    )


@kernel
def group(
    forests: Forest, task: Task, demand: Floats, found: Grouping, stack: Choices, tables: Ints
) -> None:
    """Add up the flows of a part's equal choices. Their links are left to ``spell``."""
    for k in task.samples:
        forest, room, option = forest_of(forests, k), choices_of(stack, k), found.option[k]
        table, count = tables[k], int64(0)
        clear(table)
        for row in range(len(forest.first_route) - 1):
            low, last = forest.first_route[row], forest.first_route[row + 1]
            trips = demand[k, task.user, task.first + row]
            while low < last:
                zone, high, signature = forest.destination[low], low + 1, task.user
                option[low] = -1
                while high < last and forest.destination[high] == zone:
                    # The common links cancel in a difference of keys.
                    signature = mix(signature, forest.key[high] - forest.key[low])
                    option[high], high = -1, high + 1
                if high > low + 1 and trips[zone] > 0:
                    choice = number(table, signature, count)
                    first = room.first_option[choice]
                    if choice == count:
                        room.signature[count] = signature
                        room.first_option[count + 1] = first + high - low
                        found.examples[k, count, 0], found.examples[k, count, 1] = row, low
                        for place in range(high - low):
                            room.flow[first + place] = 0.0
                        count += 1
                    for route in range(low, high):
                        option[route] = first + route - low
                        room.flow[option[route]] += forest.share[route] * trips[zone]
                low = high
        found.counts[k] = count


@kernel
def absorb(
    wholes: Choices, totals: Ints, tables: Ints, parts: Choices, found: Grouping, merged: Indices
) -> None:
    """In each sample, add a part's choices to the ``totals`` that the whole has.

    ``merged`` is filled with the option of the whole that each of the part's became. Only the
    examples of the choices that were new are kept.
    """
    for k in range(len(totals)):
        whole, part, examples = choices_of(wholes, k), choices_of(parts, k), found.examples[k]
        table, count = tables[k], totals[k]
        if found.counts[k] and not count:
            clear(table)
        for choice in range(found.counts[k]):
            twin = number(table, part.signature[choice], count)
            low, high = part.first_option[choice], part.first_option[choice + 1]
            for option in range(low, high):
                merged[k, option] = place = whole.first_option[twin] + option - low
                whole.flow[place] = part.flow[option] + (whole.flow[place] if twin < count else 0.0)
            if twin == count:
                whole.signature[count] = part.signature[choice]
                whole.first_option[count + 1] = whole.first_option[count] + high - low
                for column in range(2):
                    examples[count - totals[k], column] = examples[choice, column]
                count += 1
        totals[k] = count


@kernel
def adopt(
    forests: Forest, task: Task, found: Grouping, merged: Indices, wanted: Floats, shares: Floats
) -> None:
    """Fill in the routes' ``shares``: those ``wanted`` for options, and the old ones otherwise."""
    for k in task.samples:
        for route in range(forests.first_route[k, -1]):
            option = found.option[k, route]
            shares[k, route] = (
                forests.share[k, route] if option < 0 else wanted[k, merged[k, option]]
            )


# The links of each choice's options, read from the routes of one pair that faces it.

# Walking up a tree waits on memory at every turn. Copying it first brings it into the cache at
# once, which pays if it has a choice for every so many steps.
STEPS_PER_CHOICE = 1_000


class Pricing(NamedTuple):
    """For each link, whether its time ``varies`` with flow, and the cost that does not.

    They are ``[samples, links]`` and ``[samples, classes, links]``.
    """

    varies: Flags
    fixed: Floats


class Spelling(NamedTuple):
    """In each sample, the choices from ``low`` to ``high``, which one part was the first to have.

    Attributes:
        examples: the row and the first route of a pair that faces each.
        links, sizes: room for their options' links, and how many those are, or -1 if too many.
    """

    low: Ints
    high: Ints
    examples: Indices
    links: Indices
    sizes: Ints


@kernel
def spell(forests: Forest, task: Task, pricing: Pricing, own: Spelling, stack: Choices) -> None:
    """List the options' links and sum their fixed costs. ``first_link`` counts within ``own``."""
    users, ends = np.empty(pricing.varies.shape[1], np.uint32), np.empty(8, np.uint32)
    users[:], near = 0, np.empty((2, most_steps(forests, task.samples)), np.uint32)
    for k in task.samples:
        forest, whole, room = forest_of(forests, k), choices_of(stack, k), own.links[k]
        prices = Pricing(pricing.varies[k], pricing.fixed[k, task.user])
        examples, count = own.examples[k, : own.high[k] - own.low[k]], int64(0)
        parent, link = forest.parent, forest.link
        for place in range(len(examples)):
            row, route = examples[place, 0], examples[place, 1]
            if place == 0 or row != examples[place - 1, 0]:
                steps = slice(forest.first_step[row], forest.first_step[row + 1])
                parent, link = forest.parent[steps], forest.link[steps]
                ahead = place + len(parent) // STEPS_PER_CHOICE
                if ahead < len(examples) and examples[ahead, 0] == row:
                    _copy(parent, near[0])
                    _copy(link, near[1])
                    parent, link = near[0], near[1]
            first = whole.first_option[own.low[k] + place]
            size = whole.first_option[own.low[k] + place + 1] - first
            if size > len(ends):
                ends = np.empty(2 * size, np.uint32)
            _copy(forest.end[route : route + size], ends)
            stops = whole.first_link[first + 1 : first + size + 1]
            if not _walk(parent, link, ends[:size], room, count, stops, users):
                own.sizes[k] = -1
                return
            count = _strike_out(room, count, stops, users, prices, whole.fixed[first:])
        own.sizes[k] = count


@inline
def _copy(source: Indices, target: Indices) -> None:
    for place in range(uint64(len(source))):
        target[place] = source[place]


@inline
def _walk(
    parent: Indices,
    link: Indices,
    ends: Indices,
    room: Indices,
    at: int,
    stops: Ints,
    users: Indices,
) -> bool:
    """Write the routes' links from where they part to where they meet, if there is room."""
    while _end_alike(link, ends):
        for place in range(len(ends)):
            ends[place] = parent[ends[place]]
    fork, count = ends[0], uint64(at)
    for step in ends[1:]:
        while step != fork:  # a parent comes before its child
            while step > fork:
                step = parent[step]
            while fork > step:
                fork = parent[fork]
    for place in range(len(ends)):
        step = ends[place]
        while step != fork:
            if count == uint64(len(room)):
                return False
            room[count] = link[step]
            users[link[step]] += 1
            step, count = parent[step], count + uint64(1)
        stops[place] = count
    return True


@inline
def _end_alike(link: Indices, ends: Indices) -> bool:
    alike = True
    for step in ends:
        alike &= (step > 0) & (link[step] == link[ends[0]])
    return alike


@hot
def _strike_out(
    room: Indices, start: int, stops: Ints, users: Indices, pricing: Pricing, fixed: Floats
) -> int:
    """Drop the links that all options have or whose time is constant. Returns the new end."""
    count, size = uint64(start), len(stops)
    for option in range(size):
        cost, stop, last = 0.0, stops[option], option == size - 1
        for link in room[start:stop]:
            own = users[link] < size
            cost += pricing.fixed[link] if own else 0.0
            room[count] = link
            count += uint64(own & pricing.varies[link])
            users[link] = 0 if last else users[link] - own
        fixed[option], stops[option], start = cost, count, stop
    return int64(count)


@kernel
def gather(own: Spelling, offsets: Ints, stack: Choices) -> None:
    """Move a part's links to their place, from ``offsets`` on, among those of all parts."""
    for k in range(len(offsets)):
        whole = choices_of(stack, k)
        _copy(own.links[k, : own.sizes[k]], whole.links[offsets[k] :])
        for option in range(whole.first_option[own.low[k]], whole.first_option[own.high[k]]):
            whole.first_link[option + 1] += offsets[k]
