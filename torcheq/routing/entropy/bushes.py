"""The routes from some origins, as one graph without cycles in which each has nodes of its own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...deferred import sparse
from ...kernels import bushes as kernels
from ...kernels.jit import Flags, Floats, Indices, Ints
from ...kernels.paths.stars import grouped


@dataclass(frozen=True, eq=False)
class Bushes:
    """Arcs in order: those into a node come before those out. Routes start where none enters.

    Trips that reach a node came by each arc in proportion to its share, wherever they go next.

    Attributes:
        link: the link that each arc stands for, or ``num_links`` for none.
        ends: each pair's last node, ``[origins, zones]``. No arc enters it if there is no route.
    """

    tail: Indices
    head: Indices
    link: Indices
    ends: Ints
    num_nodes: int
    num_links: int

    def in_order(self) -> Bushes | None:
        """The same arcs in order, or None if they form a cycle."""
        order, waiting = np.empty(len(self.tail), int), np.bincount(self.head, None, self.num_nodes)
        count = kernels.in_order(grouped(self.tail, self.head, self.num_nodes), waiting, order)
        return self.only(order) if count == len(order) else None

    def only(self, arcs: Ints | Flags) -> Bushes:
        return replace(self, tail=self.tail[arcs], head=self.head[arcs], link=self.link[arcs])

    @cached_property
    def entered(self) -> Flags:
        return np.bincount(self.head, minlength=self.num_nodes) > 0

    def on_arcs(self, values: np.ndarray) -> np.ndarray:
        """The links' values for each arc, with 0 where it is no link."""
        return np.append(values, values.dtype.type(0)).take(self.link)

    def on_links(self, flows: Floats) -> Floats:
        """The transpose of :meth:`on_arcs`."""
        kernels.add_at(self.link, flows, sums := np.zeros(self.num_links + 1))
        return sums[:-1]

    def in_proportion(self, amounts: Floats) -> Floats:
        """Shares that go with these amounts among the arcs into each node."""
        return amounts / np.bincount(self.head, amounts)[self.head]

    def least(self, costs: Floats) -> Floats:
        """The least cost of reaching each node."""
        best = np.where(self.entered, np.inf, 0.0)
        kernels.least(self.tail, self.head, costs, best)
        return best

    def logit(self, weights: Floats) -> tuple[Floats, Floats]:
        """The shares that make a route's go with exp(Σ weight), and ln Σ of that at each node."""
        shares, sums = np.empty(len(weights)), np.where(self.entered, -np.inf, 0.0)
        kernels.weigh(self.tail, self.head, weights, sums, shares)
        return shares, sums

    def along(self, shares: Floats, values: Floats, start: Floats | None = None) -> Floats:
        """The mean sum of the arcs' values on the way to each node, and of the nodes' ``start``."""
        means = np.zeros(self.num_nodes) if start is None else start
        kernels.forward(self.tail, self.head, shares, values, means)
        return means

    def load(self, shares: Floats, demand: Floats) -> Floats:
        """Each arc's flow, for trips of the shape of ``ends``."""
        through = np.bincount(self.ends.ravel(), demand.ravel(), self.num_nodes).astype(float)
        kernels.backward(self.tail, self.head, shares, through, flows := np.zeros(len(shares)))
        return flows

    def shift(self, shares: Floats, flows: Floats, d_weights: Floats) -> Floats:
        """How the arcs' flows change with their weights."""
        means = self.along(shares, d_weights)
        kernels.deviate(self.tail, self.head, means, d_weights, change := flows.copy())
        kernels.backward(self.tail, self.head, shares, np.zeros(self.num_nodes), change)
        return change

    def cycles(self, shares: Floats, wanted: Flags) -> tuple[Ints, sparse.csr_array]:
        """The ``wanted`` arcs that are not the busiest into their heads, and a row for each.

        The row is +1 on the way through the arc and −1 on the busiest way, back to where they part.
        """
        tree = np.full(self.num_nodes, -1)
        kernels.busiest(self.head, shares, tree)
        closing = np.flatnonzero(wanted & (tree[self.head] != np.arange(len(shares))))
        first, found = np.empty(len(closing) + 1, int), np.empty(0, int)
        for _ in range(2):  # the first pass only counts
            kernels.trace(self.tail, self.head, tree, closing, first, found)
            found = found if len(found) else np.empty(first[-1], int)
        entries = np.where(found < 0, -1.0, 1.0), np.where(found < 0, ~found, found), first
        return closing, sparse.csr_array(entries, shape=(len(closing), len(shares)))


def joined(parts: list[Bushes]) -> Bushes:
    """Several side by side. Their ``ends`` are flattened."""
    firsts = np.cumsum([0, *(part.num_nodes for part in parts)]).tolist()
    tail, head, ends = (
        np.concatenate([getattr(x, name).ravel() + n for x, n in zip(parts, firsts, strict=False)])
        for name in ("tail", "head", "ends")
    )
    link = np.concatenate([part.link for part in parts])
    return unordered(tail, head, link, ends, firsts[-1], parts[0].num_links)


def unordered(
    tail: np.ndarray, head: np.ndarray, link: np.ndarray, ends: Ints, nodes: int, links: int
) -> Bushes:
    """Arcs as they come, from arrays of any type."""
    tail, head, link = (x.astype(np.uint32, copy=False).ravel() for x in (tail, head, link))
    return Bushes(tail, head, link, ends, nodes, links)
