"""Sweeps over arcs that form no cycle. The arcs into a node come before the arcs out of it."""

import numpy as np

from .jit import Floats, Indices, Ints, kernel
from .stars import Star


@kernel
def in_order(leaving: Star, waiting: Ints, order: Ints) -> int:
    """List the arcs in such an order, given how many enter each node, and count those listed."""
    ready, count = np.empty(len(waiting), np.int64), 0
    for root in np.flatnonzero(waiting == 0):
        ready[0], size = root, 1
        while size > 0:
            size -= 1
            node = ready[size]
            for place in range(leaving.first[node], leaving.first[node + 1]):
                order[count], count = leaving.arc[place], count + 1
                head = leaving.node[place]
                waiting[head] -= 1
                if waiting[head] == 0:
                    ready[size], size = head, size + 1
    return count


@kernel
def least(tail: Indices, head: Indices, costs: Floats, best: Floats) -> None:
    """Lower each node's ``best`` to the least cost of reaching it."""
    for arc in range(len(tail)):
        best[head[arc]] = min(best[head[arc]], best[tail[arc]] + costs[arc])


@kernel
def weigh(tail: Indices, head: Indices, weights: Floats, sums: Floats, shares: Floats) -> None:
    """ln Σ exp(weight) over the routes to each node, and each arc's share of its head's."""
    for arc in range(len(tail)):
        shares[arc], old = sums[tail[arc]] + weights[arc], sums[head[arc]]
        sums[head[arc]] = shares[arc] if old == -np.inf else np.logaddexp(old, shares[arc])
    total = np.zeros(len(sums))
    for arc in range(len(tail)):
        below = shares[arc] - sums[head[arc]]
        shares[arc] = 1.0 if below == 0 else np.exp(below)
        total[head[arc]] += shares[arc]
    for arc in range(len(tail)):  # so that no trips are lost, however large the sums
        shares[arc] /= total[head[arc]]


@kernel
def forward(tail: Indices, head: Indices, shares: Floats, values: Floats, means: Floats) -> None:
    """Add to each node the mean sum of the arcs' values on the way to it."""
    for arc in range(len(tail)):
        means[head[arc]] += shares[arc] * (means[tail[arc]] + values[arc])


@kernel
def backward(tail: Indices, head: Indices, shares: Floats, through: Floats, flows: Floats) -> None:
    """Add to each arc its share of what passes ``through`` its head, and that to its tail."""
    for arc in range(len(tail) - 1, -1, -1):
        flows[arc] += shares[arc] * through[head[arc]]
        through[tail[arc]] += flows[arc]


@kernel
def deviate(tail: Indices, head: Indices, means: Floats, values: Floats, flows: Floats) -> None:
    """Multiply each arc's flow by how far the sum by way of it is above its head's mean."""
    for arc in range(len(tail)):
        flows[arc] *= means[tail[arc]] + values[arc] - means[head[arc]]


@kernel
def add_at(places: Indices, values: Floats, sums: Floats) -> None:
    for arc in range(len(places)):
        sums[places[arc]] += values[arc]


@kernel
def busiest(head: Indices, shares: Floats, tree: Ints) -> None:
    """The arc of greatest share into each node. A root keeps its -1."""
    for arc in range(len(head)):
        if tree[head[arc]] < 0 or shares[arc] > shares[tree[head[arc]]]:
            tree[head[arc]] = arc


@kernel
def trace(
    tail: Indices, head: Indices, tree: Ints, closing: Ints, first: Ints, found: Ints
) -> None:
    """The cycle that each ``closing`` arc makes with the tree, as far as ``found`` has room.

    Cycle k has the places from ``first[k]``. An arc that it runs against is stored as ``~arc``.
    """
    count = 0
    for k in range(len(closing)):
        first[k], along, against = count, closing[k], tree[head[closing[k]]]
        while along != against:
            # The later of the two arcs cannot be on the other's way.
            arc = max(along, against)
            if count < len(found):
                found[count] = arc if arc == along else ~arc
            count += 1
            if arc == along:
                along = tree[tail[arc]]
            else:
                against = tree[tail[arc]]
    first[len(closing)] = count
