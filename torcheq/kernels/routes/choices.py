"""The distinct choices that travellers face.

Thousands of pairs choose between the same two ways round a block. Once the links that all of a
pair's routes have in common are struck out, such pairs are one choice, with their trips added up.
Balancing the choices is the same problem as balancing the pairs, and far smaller.
"""

from typing import NamedTuple

import numpy as np

from ..jit import Flags, Floats, Indices, Ints, hot, inline, inner, int64, kernel
from .forest import Forest, Task, forest_of
from .hashing import clear, mix, number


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


class Pricing(NamedTuple):
    """For each link, whether its time ``varies`` with flow, and the cost that does not.

    They are ``[samples, links]`` and ``[samples, classes, links]``.
    """

    varies: Flags
    fixed: Floats


class Grouping(NamedTuple):
    """How the routes of each sample fall into choices.

    Attributes:
        option: each route's, or -1 if it has no rival.
        examples: the row and the first route of one pair that faces each choice.
        counts, bounds: the number of choices, and a bound on the links in their options.
    """

    option: Ints
    examples: Ints
    counts: Ints
    bounds: Ints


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
    """Add up the flows of equal choices. Their links and fixed costs are left to ``spell``."""
    for k in task.samples:
        forest, room, option = forest_of(forests, k), choices_of(stack, k), found.option[k]
        table, count, bound = tables[k], int64(0), int64(0)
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
                        parent = forest.parent[forest.first_step[row] :]
                        bound += _fork(parent, forest.end[low:high])[1]
                        count += 1
                    for route in range(low, high):
                        option[route] = first + route - low
                        room.flow[option[route]] += forest.share[route] * trips[zone]
                low = high
        found.counts[k], found.bounds[k] = count, bound


@kernel
def spell(forests: Forest, task: Task, pricing: Pricing, found: Grouping, stack: Choices) -> None:
    """List each option's links, and add up its fixed cost."""
    users = np.empty(pricing.varies.shape[1], np.uint32)
    for link in range(len(users)):
        users[link] = 0
    for k in task.samples:
        forest, room = forest_of(forests, k), choices_of(stack, k)
        own = Pricing(pricing.varies[k], pricing.fixed[k, task.user])
        for choice in range(found.counts[k]):
            row, low = found.examples[k, choice, 0], found.examples[k, choice, 1]
            _spell_out(forest, row, low, room, choice, own, users)


@inline
def _fork(parent: Indices, ends: Indices) -> tuple[int, int]:
    """The last step that some routes share, and a bound on their links beyond it."""
    fork, walked = ends[0], 0
    for step in ends[1:]:
        while step != fork:  # a parent comes before its child
            step, fork = (parent[step], fork) if step > fork else (step, parent[fork])
            walked += 1
    return fork, walked * len(ends)


@hot
def _spell_out(
    forest: Forest, row: int, low: int, room: Choices, choice: int, pricing: Pricing, users: Indices
) -> None:
    """List each option's links, from the routes of one pair that faces the choice."""
    parent, links = forest.parent[forest.first_step[row] :], forest.link[forest.first_step[row] :]
    first = room.first_option[choice]
    size = room.first_option[choice + 1] - first
    ends = forest.end[low : low + size]
    fork, count = _fork(parent, ends)[0], room.first_link[first]
    for place in range(size):
        step = ends[place]
        while step != fork:
            room.links[count] = links[step]
            users[links[step]] += 1
            step, count = parent[step], count + 1
        room.first_link[first + place + 1] = count
    count = start = room.first_link[first]
    for option in range(first, first + size):
        fixed, stop = 0.0, room.first_link[option + 1]
        for link in room.links[start:stop]:
            if users[link] < size:
                fixed += pricing.fixed[link]
                room.links[count] = link
                count += pricing.varies[link]
                users[link] -= 1
            elif option == first + size - 1:
                users[link] = 0
        room.fixed[option], room.first_link[option + 1], start = fixed, count, stop


@kernel
def absorb(
    wholes: Choices, totals: Ints, tables: Ints, parts: Choices, counts: Ints, merged: Ints
) -> None:
    """In each sample, add a part's ``counts`` choices to the ``totals`` that the whole has.

    ``merged`` is filled with the option of the whole that each of the part's became.
    """
    for k in range(len(counts)):
        whole, part, table, count = (
            choices_of(wholes, k),
            choices_of(parts, k),
            tables[k],
            totals[k],
        )
        if counts[k] and not count:
            clear(table)
        for choice in range(counts[k]):
            twin = number(table, part.signature[choice], count)
            low, high = part.first_option[choice], part.first_option[choice + 1]
            for option in range(low, high):
                merged[k, option] = place = whole.first_option[twin] + option - low
                if twin < count:
                    whole.flow[place] += part.flow[option]
                    continue
                whole.flow[place], whole.fixed[place] = part.flow[option], part.fixed[option]
                size = whole.first_link[place]
                for entry in range(part.first_link[option], part.first_link[option + 1]):
                    whole.links[size] = part.links[entry]
                    size += 1
                whole.first_link[place + 1] = size
            if twin == count:
                whole.signature[count] = part.signature[choice]
                whole.first_option[count + 1] = whole.first_option[count] + high - low
                count += 1
        totals[k] = count


@kernel
def adopt(
    samples: Ints, routes: Ints, option: Ints, merged: Ints, wanted: Floats, shares: Floats
) -> None:
    """Give each of a sample's ``routes`` that is an option the share ``wanted`` for that option."""
    for k in samples:
        for route in range(routes[k]):
            if option[k, route] >= 0:
                shares[k, route] = wanted[k, merged[k, option[k, route]]]
