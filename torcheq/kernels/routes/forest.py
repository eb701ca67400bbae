"""The routes of a run of origins, stored as one prefix tree for each origin.

Routes from one origin share most of their links, so costing and loading all of them takes time in
proportion to the tree, and not to their total length.
"""

from typing import NamedTuple

import numpy as np

from ..jit import Floats, Indices, Ints, hot, int64, kernel, uint64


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


def empty_forest(rows: int, steps: int = 0, routes: int = 0) -> Forest:
    """A forest with nothing in it, and room for so many steps and routes."""
    first_step, first_route = np.zeros((2, rows + 1), np.int64)
    parent, link, destination, end = (np.empty(n, np.uint32) for n in [steps] * 2 + [routes] * 2)
    share, key = np.empty(routes), np.empty(routes, np.int64)
    return Forest(first_step, first_route, parent, link, destination, end, share, key)


def trimmed(forest: Forest) -> Forest:
    """The forest without its spare room."""
    steps, routes = forest.first_step[-1], forest.first_route[-1]
    of_steps = [column[:steps].copy() for column in forest[2:4]]
    of_routes = [column[:routes].copy() for column in forest[4:]]
    return Forest._make([*forest[:2], *of_steps, *of_routes])


@hot
def most_steps(forest: Forest) -> int:
    """The size of the largest tree."""
    most = int64(1)
    for row in range(len(forest.first_step) - 1):
        size = forest.first_step[row + 1] - forest.first_step[row]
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
def load(forest: Forest, demand: Floats, flows: Floats) -> None:
    """Add to ``flows`` each pair's trips, split among its routes by their shares."""
    passing = np.empty(most_steps(forest))
    for row in range(len(demand)):
        steps = slice(forest.first_step[row], forest.first_step[row + 1])
        parent, link, trips = forest.parent[steps], forest.link[steps], demand[row]
        passing[: len(parent)] = 0.0
        for route in range(forest.first_route[row], forest.first_route[row + 1]):
            passing[forest.end[route]] = forest.share[route] * trips[forest.destination[route]]
        for step in range(len(parent) - 1, 0, -1):
            flows[link[step]] += passing[step]
            passing[parent[step]] += passing[step]


@kernel
def average(forest: Forest, values: Floats, means: Floats) -> None:
    """Add to ``means`` each pair's mean sum of the links' ``values``: the transpose of ``load``."""
    sums = np.empty(most_steps(forest))
    for row in range(len(means)):
        accumulate(forest, row, values, sums)
        for route in range(forest.first_route[row], forest.first_route[row + 1]):
            if forest.share[route] > 0:
                means[row, forest.destination[route]] += (
                    forest.share[route] * sums[forest.end[route]]
                )
