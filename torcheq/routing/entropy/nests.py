"""The distinct choices that trips make, whichever origin and class they are of."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...kernels import nests as kernels
from ...kernels.jit import Floats, Ints
from .bushes import Bushes


@dataclass(frozen=True, eq=False)
class Nests:
    """Where routes meet, trips choose a way from the last node that all routes there pass.

    A way consists of links and of other such choices. What is chosen depends on nothing outside, so
    all origins that have the same ways share one choice, and a large city has few.

    Attributes:
        links: those that have a part in it. They are the first items, and then comes no link.
        prior: the weight of each way's own links.
        demand: the trips that take each item whatever they choose.
        longest: a bound on the number of links along a way.
    """

    ways: kernels.Ways
    links: Ints
    prior: Floats
    demand: Floats
    longest: int

    @classmethod
    def of(cls, bushes: Bushes, demand: Floats, weights: Floats) -> Nests:
        """For the trips that end at each node, and the arcs' weights."""
        tail, head, size = bushes.tail, bushes.head, bushes.num_nodes
        present = np.append(bushes.on_links(np.ones(len(tail))) > 0, True)
        links, link = np.flatnonzero(present), (present.cumsum() - 1).astype(np.uint32)[bushes.link]
        tree = kernels.Dominators(*(np.full(n, -1, np.int32) for n in (size, size, len(tail))))
        kernels.dominate(tail, head, tree, demand := demand.copy())
        entering = np.bincount(head, minlength=size).astype(np.int32)
        meetings = head[np.sort(tree.last[entering > 1])].astype(int)
        keys = _keys(bushes, tree, weights)[meetings]
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        nodes, items = meetings[np.sort(first)], np.full(size, -1, np.int32)
        items[meetings] = len(links) + first.argsort().argsort()[same]

        first_way = np.append(0, entering[nodes].cumsum())
        first_item, prior, count = np.empty(first_way[-1] + 1, int), np.empty(first_way[-1]), 0
        for _ in range(2):  # the first pass only counts
            ways = kernels.Ways(first_way, first_item, np.empty(count, np.uint32))
            count = kernels.spell(tail, link, weights, tree, nodes, items, ways, prior)
        items[entering == 1] = link[tree.last[entering == 1]]
        trips = np.bincount(items + 1, demand, len(links) + len(nodes) + 1)[1:].astype(float)
        return cls(ways, links[:-1], prior, trips, len(tail))

    def on_items(self, values: Floats) -> Floats:
        """The links' values, and room for the choices'."""
        room = np.zeros(len(self.demand))
        room[: len(values)] = values
        return room

    @cached_property
    def keys(self) -> Floats:
        """For the links, whole numbers whose sums are exact and tell sets of them apart."""
        return np.random.default_rng(0).integers(2**42, size=len(self.links)).astype(float)


def _keys(bushes: Bushes, tree: kernels.Dominators, weights: Floats) -> kernels.Keys:
    keys = np.zeros(bushes.num_nodes, np.uint64)
    kernels.identify(bushes.tail, bushes.head, bushes.link, weights, tree, keys)
    return keys


class Split:
    """The logit loading of some nests, at a multiplier for each of their links."""

    def __init__(self, nests: Nests, multipliers: Floats) -> None:
        self.nests, self.multipliers, links = nests, multipliers, len(multipliers)
        values, through = nests.on_items(multipliers), nests.demand.copy()
        self.shares, self.way_flows = np.empty(len(nests.prior)), np.empty(len(nests.prior))
        kernels.load(nests.ways, nests.prior, values, through, self.shares, self.way_flows)
        self.flows, self.terms = through[:links], nests.demand * values

    def shift(self, d_multipliers: Floats) -> Floats:
        """How the links' flows change with their multipliers."""
        values, change = self.nests.on_items(d_multipliers), np.zeros(len(self.nests.demand))
        kernels.shift(self.nests.ways, self.shares, self.way_flows, values, change)
        return change[: len(d_multipliers)]

    def cycles(self) -> tuple[Floats, Ints, Ints]:
        """Rows over the links, in CSR form, whose squares add up to nearly that Jacobian.

        Each is a way less the busiest of its choice. It is exact if no choice bears on another.
        """
        nests, ways, links = self.nests, self.nests.ways, len(self.multipliers)
        busiest, keys = np.empty(len(ways.first_way) - 1, int), np.empty(len(self.shares))
        kernels.compare(ways, self.shares, nests.on_items(nests.keys), busiest, keys)
        others = np.flatnonzero((keys != 0) & (self.way_flows > 0))
        _, one, same = np.unique(abs(keys[others]), return_index=True, return_inverse=True)
        variance = np.bincount(same, (self.way_flows * (1 - self.shares))[others], len(one))
        choices = ways.first_way.searchsorted(others[one], "right") - 1
        pairs = np.stack([others[one], busiest[choices]], 1)
        first, count, longest = np.empty(len(one) + 1, int), 0, nests.longest
        for _ in range(2):  # the first pass only counts
            found, signs = np.empty(count, int), np.empty(count)
            count = kernels.differences(ways, busiest, links, longest, pairs, first, found, signs)
        return signs * np.sqrt(variance).repeat(np.diff(first)), found, first
