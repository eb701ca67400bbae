"""The routes of a run of origins, stored as one prefix tree for each origin.

Routes from one origin share most of their links, so costing and loading all of them takes time in
proportion to the tree, and not to their total length.
"""

from typing import Any, NamedTuple

import numpy as np

from ..jit import Floats, Indices, Ints, hot, inner, int64, kernel, uint64


class Forest(NamedTuple):
    """Row r, an origin, has steps from ``first_step[r]`` and routes from ``first_route[r]``.

    A step extends an earlier one by a link. Steps are counted from their row's first, which is
    the root and has no link. A row's routes are sorted by destination, then by key.

    Attributes:
        parent, link: for each step.
        destination, end: each route's zone, and its last step.
        share: the part of its pair's trips that each route carries.
        key: the sum of a fixed random number for each link, over each route's links.
    """

    first_step: Ints
    first_route: Ints
    parent: Indices
    link: Indices
    destination: Indices
    end: Indices
    share: Floats
    key: Ints


class Task(NamedTuple):
    """The ``samples`` of a stack to work on, whose routes are a class's from zone ``first`` on."""

    samples: Ints
    user: int
    first: int


def empty_forests(samples: int, rows: int, steps: int = 0, routes: int = 0) -> Forest:
    """A stack of forests with nothing in them, and room in each for so many steps and routes."""
    first_step, first_route = np.zeros((2, samples, rows + 1), np.int64)
    parent, link, destination, end = (
        np.empty((samples, n), np.uint32) for n in (steps, steps, routes, routes)
    )
    share, key = np.empty((samples, routes)), np.empty((samples, routes), np.int64)
    return Forest(first_step, first_route, parent, link, destination, end, share, key)


def trimmed(stack: Forest) -> Forest:
    """The stack without the room that no sample needs. It and its views may no longer be used."""
    steps, routes = (max(first[:, -1].tolist()) for first in stack[:2])
    if len(stack.first_step) == 1:  # shrinking a single row copies nothing
        columns: list[Any] = [*stack[2:]]
        for place, column in enumerate(columns):
            column.resize((1, steps if place < 2 else routes), refcheck=False)
        return stack
    of_steps = [column[:, :steps].copy() for column in stack[2:4]]
    of_routes = [column[:, :routes].copy() for column in stack[4:]]
    return Forest._make([*stack[:2], *of_steps, *of_routes])


@inner
def forest_of(stack: Forest, k: int) -> Forest:
    """One sample of a stack, with its padding."""
    return Forest(
        stack.first_step[k],
        stack.first_route[k],
        stack.parent[k],
        stack.link[k],
        stack.destination[k],
        stack.end[k],
        stack.share[k],
        stack.key[k],
    )


@hot
def most_steps(stack: Forest, samples: Ints) -> int:
    """The size of the largest tree of these samples."""
    most = int64(1)
    for k in samples:
        for row in range(stack.first_step.shape[1] - 1):
            size = stack.first_step[k, row + 1] - stack.first_step[k, row]
            most = size if size > most else most
    return most


@hot
def accumulate(forest: Forest, row: int, values: Floats, sums: Floats) -> None:
    """For each of a row's steps, the sum of the links' ``values`` from the root."""
    steps = slice(forest.first_step[row], forest.first_step[row + 1])
    parent, link = forest.parent[steps], forest.link[steps]
    sums[0] = 0.0
    for step in range(uint64(1), uint64(len(parent))):
        sums[step] = sums[parent[step]] + values[link[step]]


@kernel
def load(stack: Forest, task: Task, demand: Floats, flows: Floats) -> None:
    """Add to ``flows``, ``[samples, links]``, each pair's trips, split by its routes' shares."""
    passing = np.empty(most_steps(stack, task.samples))
    for k in task.samples:
        forest, own = forest_of(stack, k), flows[k]
        for row in range(len(forest.first_step) - 1):
            steps = slice(forest.first_step[row], forest.first_step[row + 1])
            parent, link = forest.parent[steps], forest.link[steps]
            trips = demand[k, task.user, task.first + row]
            for step in range(len(parent)):
                passing[step] = 0.0
            for route in range(forest.first_route[row], forest.first_route[row + 1]):
                passing[forest.end[route]] = forest.share[route] * trips[forest.destination[route]]
            for step in range(len(parent) - 1, 0, -1):
                own[link[step]] += passing[step]
                passing[parent[step]] += passing[step]


@kernel
def average(stack: Forest, task: Task, values: Floats, means: Floats) -> None:
    """Add to ``means`` each pair's mean sum of the links' ``values``: the transpose of ``load``."""
    sums = np.empty(most_steps(stack, task.samples))
    for k in task.samples:
        forest, summands = forest_of(stack, k), values[k, task.user]
        for row in range(len(forest.first_step) - 1):
            accumulate(forest, row, summands, sums)
            own = means[k, task.user, task.first + row]
            for route in range(forest.first_route[row], forest.first_route[row + 1]):
                if forest.share[route] > 0:
                    own[forest.destination[route]] += forest.share[route] * sums[forest.end[route]]
