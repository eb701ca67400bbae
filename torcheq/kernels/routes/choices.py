"""The distinct choices that travellers face.

Thousands of pairs choose between the same two ways round a block. Once the links that all of a
pair's routes have in common are struck out, such pairs are one choice, with their trips added up.
Balancing the choices is the same problem as balancing the pairs, and far smaller.
"""

from typing import NamedTuple

import numpy as np

from ..jit import Flags, Floats, Indices, Ints, hot, inline, int64, kernel
from .forest import Forest
from .hashing import mix, new_table, number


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
    """For each link, whether its time ``varies`` with flow, and the cost that does not."""

    varies: Flags
    fixed: Floats


def _room(choices: int, options: int, links: int) -> Choices:
    room = Choices(
        np.empty(choices, np.int64),
        np.empty(choices + 1, np.int64),
        np.empty(options),
        np.empty(options),
        np.empty(options + 1, np.int64),
        np.empty(links, np.uint32),
    )
    room.first_option[0] = room.first_link[0] = 0
    return room


def _filled(room: Choices, count: int) -> Choices:
    options = room.first_option[count]
    return Choices(
        room.signature[:count],
        room.first_option[: count + 1],
        room.flow[:options],
        room.fixed[:options],
        room.first_link[: options + 1],
        room.links[: room.first_link[options]],
    )


def gather(forest: Forest, demand: Floats, pricing: Pricing, seed: int, option: Ints) -> Choices:
    """A forest's choices. Each route's ``option`` is filled in, -1 if it has no rival."""
    room = _room(len(option) // 2, len(option), 0)
    examples = np.empty((len(room.signature), 2), np.int64)
    count, bound = _group(forest, demand, seed, option, room, examples, new_table(_rivals(forest)))
    room = Choices(*room[:5], np.empty(bound, np.uint32))
    _spell_all(forest, examples[:count], room, pricing, np.zeros(len(pricing.fixed), np.uint32))
    return _filled(room, count)


@kernel
def _spell_all(
    forest: Forest, examples: Ints, room: Choices, pricing: Pricing, users: Indices
) -> None:
    for choice in range(len(examples)):
        _spell_out(forest, examples[choice, 0], examples[choice, 1], room, choice, pricing, users)


@kernel
def _rivals(forest: Forest) -> int:
    """A bound on the number of pairs with several routes."""
    count = int64(0)
    for route in range(1, len(forest.end)):
        count += forest.destination[route] == forest.destination[route - 1]
    return count


@kernel
def _group(
    forest: Forest,
    demand: Floats,
    seed: int,
    option: Ints,
    room: Choices,
    examples: Ints,
    table: Ints,
) -> tuple[int, int]:
    """Add up the flows of equal choices, noting the row and first route of one pair for each.

    Returns the number of choices, and a bound on the links in their options.
    """
    count = bound = int64(0)
    for row in range(len(demand)):
        low, last = forest.first_route[row], forest.first_route[row + 1]
        while low < last:
            zone, high, signature = forest.destination[low], low + 1, seed
            option[low] = -1
            while high < last and forest.destination[high] == zone:
                # The common links cancel in a difference of keys.
                signature = mix(signature, forest.key[high] - forest.key[low])
                option[high], high = -1, high + 1
            if high > low + 1 and demand[row, zone] > 0:
                choice = number(table, signature, count)
                first = room.first_option[choice]
                if choice == count:
                    room.signature[count] = signature
                    room.first_option[count + 1] = first + high - low
                    examples[count, 0], examples[count, 1] = row, low
                    for place in range(high - low):
                        room.flow[first + place] = 0.0
                    parent = forest.parent[forest.first_step[row] :]
                    bound += _fork(parent, forest.end[low:high])[1]
                    count += 1
                for route in range(low, high):
                    option[route] = first + route - low
                    room.flow[option[route]] += forest.share[route] * demand[row, zone]
            low = high
    return count, bound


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
def absorb(whole: Choices, count: int, table: Ints, part: Choices, merged: Ints) -> int:
    """Add one forest's choices to the ``count`` in ``whole``, and return the new count.

    ``merged`` is filled with the option of ``whole`` that each of the part's became.
    """
    for choice in range(len(part.signature)):
        twin = number(table, part.signature[choice], count)
        low, high = part.first_option[choice], part.first_option[choice + 1]
        for option in range(low, high):
            merged[option] = place = whole.first_option[twin] + option - low
            if twin < count:
                whole.flow[place] += part.flow[option]
                continue
            whole.flow[place], whole.fixed[place] = part.flow[option], part.fixed[option]
            size = whole.first_link[place]
            for link in part.links[part.first_link[option] : part.first_link[option + 1]]:
                whole.links[size] = link
                size += 1
            whole.first_link[place + 1] = size
        if twin == count:
            whole.signature[count] = part.signature[choice]
            whole.first_option[count + 1] = whole.first_option[count] + high - low
            count += 1
    return count


def merge(parts: list[Choices]) -> tuple[Choices, list[Ints]]:
    """The distinct choices of several forests, and for each forest where its options went."""
    if len(parts) == 1:
        return parts[0], [np.arange(len(parts[0].flow))]
    choices, options, links = map(sum, zip(*map(_sizes, parts), strict=True))
    whole, table = _room(choices, options, links), new_table(choices)
    count, merged = 0, [np.empty(len(part.flow), np.int64) for part in parts]
    for part, places in zip(parts, merged, strict=True):
        count = absorb(whole, count, table, part, places)
    return _filled(whole, count), merged


def _sizes(choices: Choices) -> tuple[int, int, int]:
    return len(choices.signature), len(choices.flow), len(choices.links)


@kernel
def adopt(shares: Floats, option: Ints, wanted: Floats) -> None:
    """Give every route that is an option the share that is ``wanted`` for that option."""
    for route in range(len(option)):
        if option[route] >= 0:
            shares[route] = wanted[option[route]]
