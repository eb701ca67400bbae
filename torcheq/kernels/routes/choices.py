"""The distinct choices that travellers face.

Thousands of pairs choose between the same two ways round a block. Once the links that all of a
pair's routes have in common are struck out, such pairs are one choice, with their trips added up.
Balancing the choices is the same problem as balancing the pairs, and far smaller.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..jit import Floats, Indices, Ints, inner, int64, kernel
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
