"""Arcs without cycles that have the same loop-free routes as arcs with cycles."""

import numpy as np

from ...deferred import csgraph, sparse
from ...kernels.jit import Ints
from ...kernels.paths.stars import grouped
from .bushes import Bushes, unordered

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
