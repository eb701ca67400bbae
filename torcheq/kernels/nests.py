"""The distinct choices in a set of bushes, and a logit loading on those alone.

A node's immediate dominator is the last node that every route to it passes. Where routes meet,
trips choose a *way* from the dominator: one of a set of alternative segments. A way is a list of
*items*, which are links and the choices nested in it. A choice depends on nothing outside it, so
origins that have the same ways share one choice, and a large city has few.

With a value v on each link, a way's value is the sum of its items', and

    value(choice) = ln Σ exp(value(way)),        share(way) = exp(value(way) − value(choice)).

Kernels that list things write only as far as there is room, and return the count. They are called
once to count and once to fill in.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .jit import Flags, Floats, Indices, Ints, inline, kernel

GRAIN = 2.0**-30  # log-weights that differ by less may count as equal

Keys = NDArray[np.uint64]
Places = NDArray[np.int32]  # or -1 for none


class Ways(NamedTuple):
    """Choice c has the ways from ``first_way[c]``, and way w the items from ``first_item[w]``.

    The choices are the last items, in order.
    """

    first_way: Ints
    first_item: Ints
    item: Indices


class Dominators(NamedTuple):
    """For each node, the last one on every route to it, or -1, and the last arc into it, or -1.

    ``earlier`` is the arc before each into the same node, or -1.
    """

    parent: Places
    last: Places
    earlier: Places


# Finding the choices. The arcs are in topological order.


@kernel
def busiest_arcs(head: Indices, shares: Floats, tree: Ints) -> None:
    """Fill in the arc of greatest share into each node. A root keeps its -1."""
    for arc in range(len(head)):
        if tree[head[arc]] < 0 or shares[arc] > shares[tree[head[arc]]]:
            tree[head[arc]] = arc


@kernel
def mark_cycles(tail: Indices, head: Indices, tree: Ints, wanted: Flags, marked: Flags) -> None:
    """Mark the cycle that each ``wanted`` arc makes with a ``tree``, back to where the two part."""
    for closing in range(len(tail)):
        if wanted[closing]:
            one = closing
            other = tree[head[closing]]
            while one != other:
                later = max(one, other)  # which cannot be on the way to the earlier
                marked[later] = True
                if later == one:
                    one = tree[tail[later]]
                else:
                    other = tree[tail[later]]


@kernel
def dominate(tail: Indices, head: Indices, tree: Dominators, demand: Floats) -> None:
    """Fill the ``tree``, which starts at -1, and add to each node's demand all that lies below."""
    parent, last, earlier = tree
    for arc in range(len(tail)):
        node = head[arc]
        one = np.int64(tail[arc])
        other = one if last[node] < 0 else parent[node]
        # Climb from both to their nearest common dominator (Cooper, Harvey and Kennedy).
        while one != other and min(one, other) >= 0:
            if last[one] > last[other]:  # the later of the two cannot be above the other
                one = parent[one]
            else:
                other = parent[other]
        parent[node] = min(one, other)
        earlier[arc] = last[node]
        last[node] = arc
    for arc in range(len(tail) - 1, -1, -1):
        if last[head[arc]] == arc and parent[head[arc]] >= 0:
            demand[parent[head[arc]]] += demand[head[arc]]


@kernel
def identify(
    tail: Indices, head: Indices, link: Indices, weights: Floats, tree: Dominators, nodes: Keys
) -> None:
    """Give nodes the same key if the same links and weights lie between their parents and them."""
    parent, last, earlier = tree
    sums = np.zeros(len(nodes) + 1, np.uint64)  # down the tree
    for arc in range(len(tail)):
        node = head[arc]
        grains = np.float64(np.rint(weights[arc] / GRAIN) + 0.0).view(np.uint64)
        arc_key = _mixed(np.uint64(link[arc])) + grains
        way = sums[tail[arc]] - sums[parent[node]] + _mixed(arc_key)
        # Keys add up along a way, and are mixed before they are added over the ways of a choice.
        if last[node] == arc and earlier[arc] < 0:
            nodes[node] = way
        else:
            nodes[node] += _mixed(way)
        if last[node] == arc:
            sums[node] = sums[parent[node]] + nodes[node]


@kernel
def list_ways(
    tail: Indices,
    link: Indices,
    weights: Floats,
    tree: Dominators,
    nodes: Ints,
    items: Places,
    ways: Ways,
    prior: Floats,
) -> int:
    """List the ways into ``nodes`` from their parents, as far as there is room, and count items.

    ``items`` is each node's choice, or -1 if it has none. ``prior`` sums the ways' own ``weights``.
    """
    parent, last, earlier = tree
    way = count = 0
    for end in nodes:
        arc = last[end]
        while arc >= 0:
            ways.first_item[way] = count
            prior[way] = weights[arc]
            item = np.int64(link[arc])
            node = np.int64(tail[arc])
            while True:
                if count < len(ways.item):
                    ways.item[count] = item
                count += 1
                if node == parent[end] or last[node] < 0:  # the latter if routes start apart
                    break
                item = items[node]
                if item < 0:
                    item = np.int64(link[last[node]])
                    prior[way] += weights[last[node]]
                node = parent[node]
                if node < 0:
                    node = parent[end]
            way += 1
            arc = earlier[arc]
    ways.first_item[way] = count
    return count


# Loading the choices.


@kernel
def load(
    ways: Ways, prior: Floats, values: Floats, through: Floats, shares: Floats, flows: Floats
) -> None:
    """Logit ``shares`` and ``flows`` of the ways, at the links' ``values``.

    A choice's value is its log-sum. ``through`` starts as the items' own trips and ends as all.
    """
    first = ways.first_way
    choices = len(ways.first_way) - 1
    links = len(values) - choices
    for choice in range(choices):
        best = -np.inf
        total = 0.0
        for way in range(first[choice], first[choice + 1]):
            shares[way] = prior[way] + _sum(ways, way, values)
            best = max(best, shares[way])
        for way in range(first[choice], first[choice + 1]):
            shares[way] = np.exp(shares[way] - best)
            total += shares[way]
        for way in range(first[choice], first[choice + 1]):
            shares[way] /= total
        values[links + choice] = best + np.log(total)
    for choice in range(choices - 1, -1, -1):
        for way in range(first[choice], first[choice + 1]):
            flows[way] = shares[way] * through[links + choice]
            _add(ways, way, flows[way], through)


@kernel
def shift(ways: Ways, shares: Floats, flows: Floats, values: Floats, through: Floats) -> None:
    """Add to ``through`` how the items' flows change if the links' values do by ``values``."""
    first = ways.first_way
    choices = len(ways.first_way) - 1
    links = len(values) - choices
    sums = np.empty(len(shares))
    for choice in range(choices):
        mean = 0.0
        for way in range(first[choice], first[choice + 1]):
            sums[way] = _sum(ways, way, values)
            mean += shares[way] * sums[way]
        values[links + choice] = mean
    for choice in range(choices - 1, -1, -1):
        for way in range(first[choice], first[choice + 1]):
            diverted = flows[way] * (sums[way] - values[links + choice])
            _add(ways, way, diverted + shares[way] * through[links + choice], through)


@kernel
def compare(ways: Ways, shares: Floats, values: Floats, busiest: Ints, sums: Floats) -> None:
    """Each choice's ``busiest`` way, and by how much the links' values on each way exceed its.

    A way is taken to make the busiest of every choice along it.
    """
    first = ways.first_way
    links = len(values) - len(busiest)
    for choice in range(len(busiest)):
        best = first[choice]
        for way in range(first[choice], first[choice + 1]):
            sums[way] = _sum(ways, way, values)
            best = way if shares[way] > shares[best] else best
        busiest[choice] = best
        values[links + choice] = sums[best]
        for way in range(first[choice], first[choice + 1]):
            sums[way] -= values[links + choice]


@kernel
def differences(
    ways: Ways,
    busiest: Ints,
    links: int,
    longest: int,
    pairs: Ints,
    first: Ints,
    found: Ints,
    signs: Floats,
) -> int:
    """The links on just one of each of the ``pairs`` of ways, as far as there is room, and a count.

    Pair k has the places from ``first[k]``. The first way's links have the sign +1. The item
    after the ``links`` stands for none. No way has more links than ``longest``.
    """
    net = np.zeros(links)
    count = 0
    pending = np.empty(longest + 1, np.int64)
    met = np.empty(2 * longest, np.int64)
    for k in range(len(pairs)):
        first[k] = count
        known = 0
        for side in range(2):
            # A nested choice stands for its busiest way.
            pending[0] = pairs[k, side]
            size = 1
            while size > 0:
                size -= 1
                way = pending[size]
                for place in range(ways.first_item[way], ways.first_item[way + 1]):
                    item = ways.item[place]
                    if item > links:
                        pending[size] = busiest[item - links - 1]
                        size += 1
                    elif item < links:
                        net[item] += 1 - 2 * side
                        met[known] = item
                        known += 1
        for place in range(known):
            link = met[place]
            if net[link] != 0:
                if count < len(found):
                    found[count] = link
                    signs[count] = net[link]
                net[link] = 0
                count += 1
    first[len(pairs)] = count
    return count


@inline
def _sum(ways: Ways, way: int, values: Floats) -> float:
    total = 0.0
    for place in range(ways.first_item[way], ways.first_item[way + 1]):
        total += values[ways.item[place]]
    return total


@inline
def _add(ways: Ways, way: int, amount: float, values: Floats) -> None:
    for place in range(ways.first_item[way], ways.first_item[way + 1]):
        values[ways.item[place]] += amount


@inline
def _mixed(key: np.uint64) -> np.uint64:
    """A hash of 64 bits."""
    for _ in range(3):
        key = (key ^ (key >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
    return key
