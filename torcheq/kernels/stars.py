"""Adjacency lists in three arrays: the forward star of a graph, or its backward star.

The arcs at node v are a slice, so a kernel visits them without following any pointer:

    for place in range(star.first[v], star.first[v + 1]):
        arc, neighbour = star.arc[place], star.node[place]
"""

from typing import NamedTuple

import numpy as np

from .jit import Flags, Indices, kernel


class Star(NamedTuple):
    """Node v has the places ``first[v]`` to ``first[v + 1]``.

    Each place holds an arc's number and the node at its other end.
    """

    first: Indices
    arc: Indices
    node: Indices


def empty_star(nodes: int, arcs: int) -> Star:
    return Star(
        np.zeros(nodes + 1, np.uint32), np.empty(arcs, np.uint32), np.empty(arcs, np.uint32)
    )


def grouped(near: Indices, far: Indices, nodes: int) -> Star:
    """Arcs grouped by their ``near`` end, and in order within each group."""
    star = empty_star(nodes, len(near))
    _counting_sort(near, far, star)
    return star


def owners(star: Star) -> Indices:
    """The node that each place belongs to."""
    return np.arange(len(star.first) - 1, dtype=np.uint32).repeat(np.diff(star.first))


def reached(star: Star, start: int) -> Flags:
    """The nodes that the arcs lead to from ``start``, in any number of steps."""
    seen = np.zeros(len(star.first) - 1, bool)
    _breadth_first(star, start, seen, np.empty(len(seen), np.uint32))
    return seen


@kernel
def _breadth_first(star: Star, start: int, seen: Flags, queue: Indices) -> None:
    seen[start] = True
    queue[0] = start
    done, size = 0, 1
    while done < size:
        for node in star.node[star.first[queue[done]] : star.first[queue[done] + 1]]:
            if not seen[node]:
                seen[node] = True
                queue[size] = node
                size += 1
        done += 1


@kernel
def _counting_sort(near: Indices, far: Indices, star: Star) -> None:
    first = star.first
    for node in near:
        first[node] += 1
    for node in range(1, len(first)):
        first[node] += first[node - 1]
    # Each group is filled from its end, which leaves `first` at its beginning.
    for arc in range(len(near) - 1, -1, -1):
        first[near[arc]] -= 1
        place = first[near[arc]]
        star.arc[place] = arc
        star.node[place] = far[arc]
