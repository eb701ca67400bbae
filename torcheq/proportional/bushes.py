"""Bushes: the routes from some origins, as one graph without cycles.

Each origin has nodes of its own, and each arc a share of the trips that reach its head. A route's
share of its pair's trips is the product of its arcs' shares. So any question about route flows is a
sweep along the arcs, and no route is ever listed.

Links that cost nothing can join tied routes into cycles. The second half of this file takes those
apart, keeping the routes that pass no node twice.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..kernels import dial, nests
from ..kernels.jit import Flags, Floats, Indices, Ints
from ..kernels.stars import grouped
from ..kernels.walks import Arcs
from ..numerics.deferred import csgraph, sparse

# Taking cycles apart may copy so many nodes for each arc on a cycle, and so many besides.
COPIES_PER_ARC = 8
SPARE_COPIES = 100_000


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
        count = len(self.tail)
        rows, order = np.empty((2, count), np.int64)
        leaving = grouped(self.tail, self.head, self.num_nodes)
        listed = dial.topological_order(leaving, np.ones((1, count), bool), rows, order)
        return self.only(order) if listed == count else None

    def only(self, arcs: Ints | Flags) -> Bushes:
        """Some of the arcs, on the same nodes."""
        return replace(self, tail=self.tail[arcs], head=self.head[arcs], link=self.link[arcs])

    @property
    def arcs(self) -> Arcs:
        return Arcs(self.tail, self.head, self.link)

    @cached_property
    def entered(self) -> Flags:
        return np.bincount(self.head, minlength=self.num_nodes) > 0

    def on_arcs(self, values: np.ndarray) -> np.ndarray:
        """The links' values for each arc, with 0 where it is no link."""
        return np.append(values, values.dtype.type(0)).take(self.link)

    def on_links(self, flows: Floats) -> Floats:
        """The transpose of :meth:`on_arcs`."""
        sums = np.zeros(self.num_links + 1)
        dial.add_at(self.link, flows, sums)
        return sums[:-1]

    def in_proportion(self, amounts: Floats) -> Floats:
        """Shares that go with these amounts among the arcs into each node."""
        return amounts / np.bincount(self.head, amounts)[self.head]

    def least(self, costs: Floats) -> Floats:
        """The least cost of reaching each node."""
        best = np.where(self.entered, np.inf, 0.0)
        dial.least_costs(self.tail, self.head, costs, best)
        return best

    def logit(self, weights: Floats) -> Floats:
        """The arcs' shares at which a route's goes with exp(Σ weight)."""
        shares = np.empty(len(weights))
        starts = np.flatnonzero(~self.entered).astype(np.uint32)
        dial.arc_shares(self.arcs, weights, self.num_nodes, starts, shares)
        return shares

    def along(self, shares: Floats, values: Floats, start: Floats | None = None) -> Floats:
        """The mean sum of the arcs' values on the way to each node, and of the nodes' ``start``."""
        means = np.zeros(self.num_nodes) if start is None else start
        dial.arc_sums(self.arcs, shares, values, means)
        return means

    def load(self, shares: Floats, demand: Floats) -> Floats:
        """Each arc's flow, for trips of the shape of ``ends``."""
        through = np.bincount(self.ends.ravel(), demand.ravel(), self.num_nodes).astype(float)
        flows = np.zeros(len(shares))
        dial.arc_flows(self.arcs, shares, through, flows)
        return flows

    def arriving(self, flows: Floats) -> Floats:
        """The sum of the arcs' flows into each node."""
        sums = np.zeros(self.num_nodes)
        dial.add_at(self.head, flows, sums)
        return sums

    def shift(self, shares: Floats, arriving: Floats, d_weights: Floats) -> Floats:
        """How the arcs' flows change with their weights, given the trips that reach each node."""
        d_flows = np.zeros(len(shares))
        dial.arc_flow_changes(self.arcs, shares, arriving, d_weights, d_flows)
        return d_flows

    def alternatives(self, shares: Floats, wanted: Flags) -> Flags:
        """The arcs of every pair of alternative segments that ends in one of the ``wanted`` arcs.

        The other segment is the busiest way to the same node, back to where the two part.
        """
        tree = np.full(self.num_nodes, -1)
        nests.busiest_arcs(self.head, shares, tree)
        marked = np.zeros(len(shares), bool)
        nests.mark_cycles(self.tail, self.head, tree, wanted, marked)
        return marked


def joined(parts: list[Bushes]) -> Bushes:
    """Several side by side. Their ``ends`` are flattened."""
    *first_nodes, num_nodes = np.cumsum([0, *(part.num_nodes for part in parts)]).tolist()
    placed = list(zip(parts, first_nodes, strict=True))
    tail = np.concatenate([part.tail + first for part, first in placed])
    head = np.concatenate([part.head + first for part, first in placed])
    ends = np.concatenate([part.ends.ravel() + first for part, first in placed])
    link = np.concatenate([part.link for part in parts])
    return unordered(tail, head, link, ends, num_nodes, parts[0].num_links)


def unordered(
    tail: np.ndarray, head: np.ndarray, link: np.ndarray, ends: Ints, nodes: int, links: int
) -> Bushes:
    """Arcs as they come, from arrays of any type."""
    tail, head, link = (x.astype(np.uint32, copy=False).ravel() for x in (tail, head, link))
    return Bushes(tail, head, link, ends, nodes, links)


# Arcs without cycles that have the same loop-free routes as arcs with cycles.


def without_loops(arcs: Bushes) -> Bushes:
    """In order, with a copy of a node for each way to it within a group of nodes joined by cycles.

    Links of no cost make such groups. Where the ways are too many, one to each node is kept. The
    arcs into each node must be side by side. Only runs that are out of order are redone.
    """
    # An arc is early if an arc into its tail comes later. The run to redo reaches from the first
    # arc into its head to the last into its tail.
    places = np.arange(len(arcs.tail))
    last_in = np.full(arcs.num_nodes, -1)
    last_in[arcs.head] = places
    early = np.flatnonzero(last_in[arcs.tail] > places)
    heads, tails = arcs.head[early], arcs.tail[early]
    open_runs = np.zeros(len(places) + 1, np.int32)
    np.add.at(open_runs, last_in[heads] + 1 - np.bincount(arcs.head)[heads], 1)
    np.add.at(open_runs, last_in[tails] + 1, -1)
    redone = open_runs.cumsum(dtype=np.int32)[:-1] > 0
    runs = arcs.only(redone)
    rest = arcs.only(~redone)

    nodes, numbers = np.unique(np.stack([runs.tail, runs.head]), return_inverse=True)
    tail, head = numbers.reshape(2, -1)
    new, copied = _unrolled(unordered(tail, head, runs.link, arcs.ends, len(nodes), arcs.num_links))

    # A new arc goes where the run was that its head, or the node which that copies, was in.
    run_places = last_in[np.append(nodes, nodes[copied])[new.head]]
    at = run_places - np.flatnonzero(redone).searchsorted(run_places)
    nodes = np.append(nodes, arcs.num_nodes + np.arange(len(copied)))
    return replace(
        arcs,
        tail=np.insert(rest.tail, at, nodes[new.tail]),
        head=np.insert(rest.head, at, nodes[new.head]),
        link=np.insert(rest.link, at, new.link),
        num_nodes=arcs.num_nodes + len(copied),
    )


def _unrolled(arcs: Bushes) -> tuple[Bushes, Ints]:
    """The same for arcs in any order, and the node that each new one is a copy of."""
    size = arcs.num_nodes
    graph = sparse.coo_array((np.ones(len(arcs.tail), bool), (arcs.tail, arcs.head)), (size, size))
    group = csgraph.connected_components(graph, connection="strong")[1]
    within = group[arcs.tail] == group[arcs.head]
    inner = arcs.only(within)
    outer = arcs.only(~within)
    entries = np.flatnonzero(outer.entered & inner.entered)
    node, parent, link = _ways(inner, entries)
    copies = size + np.arange(len(node))
    entered = np.arange(size)
    entered[entries] = copies[: len(entries)]
    # Arcs from outside lead to the first copies, ways lead from copy to copy, and each copy leads
    # to its node by an arc that is no link.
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
    first = leaving.first.astype(int)
    room = COPIES_PER_ARC * len(arcs.tail) + SPARE_COPIES
    node = entries
    parent = np.full(len(entries), -1)
    link = np.full(len(entries), -1)
    done = 0
    while done < len(node):  # extend each way of the last round by every arc out of its node
        degree = first[node[done:] + 1] - first[node[done:]]
        way = np.repeat(np.arange(done, len(node)), degree)
        place = first[node[way]] + np.arange(len(way)) - np.repeat(degree.cumsum() - degree, degree)
        head = leaving.node[place].astype(int)
        done = len(node)
        if len(node) + len(way) <= room:
            fresh = np.ones(len(way), bool)
            earlier = way
            while (earlier >= 0).any():  # all ways of a round are equally long
                fresh = fresh & (node[earlier] != head)
                earlier = parent[earlier]
        else:  # too many ways: from here on, one to each node that has none yet
            fresh = np.zeros(len(way), bool)
            room = 0
            fresh[np.unique(head, return_index=True)[1]] = True
            fresh &= ~np.isin(head, node)
        node = np.append(node, head[fresh])
        parent = np.append(parent, way[fresh])
        link = np.append(link, arcs.link[leaving.arc[place[fresh]]])
    return node, parent, link
