"""Arcs grouped by the node at one of their ends."""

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
    return Star(np.zeros(nodes + 1, np.uint32), *np.empty((2, arcs), np.uint32))


def grouped(own: Indices, other: Indices, nodes: int) -> Star:
    """Arcs grouped by their ``own`` end, and in order within each group."""
    _sort(own, other, star := empty_star(nodes, len(own)))
    return star


def owners(star: Star) -> Indices:
    """The node that each place belongs to."""
    return np.arange(len(star.first) - 1, dtype=np.uint32).repeat(np.diff(star.first))


def reached(star: Star, start: int) -> Flags:
    """The nodes that the arcs lead to from ``start``, in any number of steps."""
    seen = np.zeros(len(star.first) - 1, bool)
    _spread(star, start, seen, np.empty(len(seen), np.uint32))
    return seen


@kernel
def _spread(star: Star, start: int, seen: Flags, queue: Indices) -> None:
    seen[start], queue[0] = True, start
    done, size = 0, 1
    while done < size:
        for node in star.node[star.first[queue[done]] : star.first[queue[done] + 1]]:
            if not seen[node]:
                seen[node], queue[size] = True, node
                size += 1
        done += 1


@kernel
def _sort(own: Indices, other: Indices, star: Star) -> None:
    first = star.first
    for node in own:
        first[node] += 1
    for node in range(1, len(first)):
        first[node] += first[node - 1]
    for arc in range(len(own) - 1, -1, -1):
        first[own[arc]] -= 1
        star.arc[first[own[arc]]], star.node[first[own[arc]]] = arc, other[arc]
