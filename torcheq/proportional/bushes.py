"""The routes from some origins, as one graph without cycles in which each has nodes of its own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..kernels import acyclic as kernels
from ..kernels.jit import Flags, Floats, Indices, Ints
from ..kernels.stars import grouped
from ..numerics.deferred import csgraph, sparse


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


# Arcs without cycles that have the same loop-free routes as arcs with cycles.

COPIES, SPARE_COPIES = 8, 100_000  # of nodes: for each arc on a cycle, and besides


def without_loops(arcs: Bushes) -> Bushes:
    """In order, with a copy of a node for each way to it within a group of nodes joined by cycles.

    Links of no cost make such groups. Where the ways are too many, one to each node is kept. The
    arcs into each node must be side by side. Only runs that are out of order are redone.
    """
    places, last = np.arange(len(arcs.tail)), np.full(arcs.num_nodes, -1)
    last[arcs.head] = places
    early = np.flatnonzero(last[arcs.tail] > places)
    heads, tails = arcs.head[early], arcs.tail[early]
    starts = last[heads] + 1 - np.bincount(arcs.head)[heads]
    change = np.zeros(len(places) + 1, np.int32)
    np.add.at(change, starts, 1)
    np.add.at(change, last[tails] + 1, -1)
    redone = change.cumsum(dtype=np.int32)[:-1] > 0
    runs, rest = arcs.only(redone), arcs.only(~redone)
    nodes, numbers = np.unique(np.stack([runs.tail, runs.head]), return_inverse=True)
    first, second = numbers.reshape(2, -1)
    own = unordered(first, second, runs.link, arcs.ends, len(nodes), arcs.num_links)
    new, copied = _unrolled(own)
    # A new arc goes where the run was that its head, or the node which that copies, was in.
    ends = last[np.append(nodes, nodes[copied])[new.head]]
    at = ends - np.flatnonzero(redone).searchsorted(ends)
    nodes = np.append(nodes, arcs.num_nodes + np.arange(len(copied)))
    tail, head, link = (
        np.insert(old, at, more)
        for old, more in zip(
            (rest.tail, rest.head, rest.link),
            (nodes[new.tail], nodes[new.head], new.link),
            strict=True,
        )
    )
    return Bushes(tail, head, link, arcs.ends, arcs.num_nodes + len(copied), arcs.num_links)


def _unrolled(arcs: Bushes) -> tuple[Bushes, Ints]:
    """The same for arcs in any order, and the node that each new one is a copy of."""
    size = arcs.num_nodes
    graph = sparse.coo_array((np.ones(len(arcs.tail), bool), (arcs.tail, arcs.head)), (size, size))
    group = csgraph.connected_components(graph, connection="strong")[1]
    within = group[arcs.tail] == group[arcs.head]
    inner, outer = arcs.only(within), arcs.only(~within)
    entries = np.flatnonzero(outer.entered & inner.entered)
    node, parent, link = _ways(inner, entries)
    copies, entered = size + np.arange(len(node)), np.arange(size)
    entered[entries] = copies[: len(entries)]
    tail, head, link = np.concatenate(
        [
            [outer.tail, entered[outer.head], outer.link],
            np.stack([size + parent, copies, link])[:, len(entries) :],
            [copies, node, np.full(len(node), arcs.num_links)],
        ],
        axis=1,
    )
    ordered = unordered(tail, head, link, arcs.ends, size + len(node), arcs.num_links).in_order()
    assert ordered is not None
    return ordered, node


def _ways(arcs: Bushes, entries: Ints) -> tuple[Ints, Ints, Ints]:
    """Each loop-free way from an entry: its last node, the way that it extends, and its link."""
    leaving = grouped(arcs.tail, arcs.head, arcs.num_nodes)
    first, room = leaving.first.astype(int), COPIES * len(arcs.tail) + SPARE_COPIES
    node, parent, link = entries, np.full(len(entries), -1), np.full(len(entries), -1)
    done = 0
    while done < len(node):
        degree = first[node[done:] + 1] - first[node[done:]]
        way = np.repeat(np.arange(done, len(node)), degree)
        place = first[node[way]] + np.arange(len(way)) - np.repeat(degree.cumsum() - degree, degree)
        head, done = leaving.node[place].astype(int), len(node)
        if len(node) + len(way) <= room:
            fresh, earlier = np.ones(len(way), bool), way
            while (earlier >= 0).any():  # all ways of a round are equally long
                fresh, earlier = fresh & (node[earlier] != head), parent[earlier]
        else:
            fresh, room = np.zeros(len(way), bool), 0
            fresh[np.unique(head, return_index=True)[1]] = True
            fresh &= ~np.isin(head, node)
        more = head[fresh], way[fresh], arcs.link[leaving.arc[place[fresh]]]
        node, parent, link = map(np.concatenate, zip((node, parent, link), more, strict=True))
    return node, parent, link
