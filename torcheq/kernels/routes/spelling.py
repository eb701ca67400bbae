"""The links of each choice's options, read from the routes of one pair that faces it."""

from typing import NamedTuple

import numpy as np

from ..jit import Flags, Floats, Indices, Ints, hot, inline, int64, kernel, uint64
from .choices import Choices, choices_of
from .forest import Forest, Task, forest_of, most_steps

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
