"""A contraction hierarchy cut into levels, and best routes a level at a time.

A node's level is above those of all earlier nodes that it shares an arc with. So the nodes of one
level do not depend on each other, and one gather, one sum and one scatter deal with them all. The
graph alone fixes the number of operations.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels.hierarchy import Contraction, contract
from ...kernels.jit import Ints
from ...kernels.stars import owners
from ...network.graph import Graph
from ..compiled.best import MOST_ARCS, leaving
from . import scatter
from .sweeps import Links

# A hierarchy with more triangles than this, for each link or in all, is given up for sweeps. The
# tensors take 16 bytes for a triangle.
TRIANGLES_PER_LINK = 1_000
MOST_TRIANGLES = 2**24


class Step(NamedTuple):
    """The arcs that leave one level upward, or that enter it from above."""

    arcs: slice
    tail: Tensor
    head: Tensor


class Triangles(NamedTuple):
    """Pairs of an arc ``down`` to a node and one ``up`` from it, and the arc ``across`` both."""

    down: Tensor
    up: Tensor
    across: Tensor


class Levels(NamedTuple):
    """The arcs are numbered in the order of a sweep, and then comes a loop for each node.

    Attributes:
        of_links: the arc or loop that each link runs along.
        rising, falling: the steps of a sweep. Only levels with arcs upward have triangles.
        spans: the triangles of each rising step.
    """

    tail: Tensor
    head: Tensor
    of_links: Tensor
    rising: list[Step]
    falling: list[Step]
    triangles: Triangles
    spans: list[slice]
    num_nodes: int

    @staticmethod
    def on(graph: Graph, device: torch.device) -> Levels | None:
        """None if the graph has no usable hierarchy."""
        return graph.derived(("levels", device), lambda graph: _levels(graph, device))

    def customized(self, costs: Tensor) -> Tensor:
        """The least cost of each arc and loop through earlier nodes, from ``[links, samples]``."""
        least = scatter.amin(costs, self.of_links, len(self.tail) + self.num_nodes)
        for span in self.spans:
            down, up, across = (x[span] for x in self.triangles)
            through = scatter.gather(least, down).add_(scatter.gather(least, up))
            scatter.amin_into(least, through, across)
        return least

    def distances(self, links: Links, costs: Tensor) -> Tensor:
        """The least cost to each node, given the arcs'. Best routes climb, and then descend."""
        best = links.start(costs)
        costs = costs[..., None]
        for arcs, tail, head in self.rising + self.falling:
            offers = scatter.gather(best, tail)
            links.by_sample(offers).add_(costs[arcs])
            scatter.amin_into(best, offers, head)
        return best


def _levels(graph: Graph, device: torch.device) -> Levels | None:
    """Contract the graph on the host, and put its levels on a device."""
    nodes, links = graph.num_nodes, graph.num_links
    most = min(TRIANGLES_PER_LINK * links, MOST_TRIANGLES)
    built = contract(leaving(graph), MOST_ARCS * links, most)
    if built is None:
        return None

    # Each arc as its earlier node and its later one, by the graph's own numbers. A sweep takes the
    # arcs up from the lowest level to the highest, and then the arcs down in the other order.
    node_of = built.rank.argsort()
    level = _heights(built)[built.rank]
    up, down = (node_of[np.stack([owners(star), star.node])] for star in (built.up, built.down))
    up = up[:, np.lexsort((up[0], level[up[0]]))]
    down = down[:, np.lexsort((down[0], -level[down[0]]))]
    tail, head = np.concatenate([up, down[::-1], np.tile(np.arange(nodes), (2, 1))], axis=1)
    keys = tail * nodes + head
    order = keys.argsort()

    def arc(tails: Ints, heads: Ints) -> Ints:
        """The numbers of the arcs or loops between these nodes."""
        return order[keys[order].searchsorted(tails * nodes + heads)]

    def upload(values: Ints, dtype: torch.dtype = torch.int64) -> Tensor:
        return torch.as_tensor(values, dtype=dtype, device="cpu").to(device)

    # Each arc up makes a triangle with each arc down to its tail.
    entering = np.bincount(down[0], minlength=nodes)
    first = np.zeros(nodes, np.int64)
    owner, places = np.unique(down[0], return_index=True)
    first[owner] = up.shape[1] + places
    ends = np.append(0, entering[up[0]].cumsum())
    upper = np.arange(up.shape[1]).repeat(np.diff(ends))
    lower = first[tail[upper]] + np.arange(ends[-1]) - ends[upper]
    across = upload(arc(tail[lower], head[upper]))
    triangles = Triangles(upload(lower, torch.int32), upload(upper, torch.int32), across)

    tails = upload(tail[: len(tail) - nodes])
    heads = upload(head[: len(head) - nodes])
    rising = [Step(run, tails[run], heads[run]) for run in _runs(level[up[0]], 0)]
    falling = [Step(run, tails[run], heads[run]) for run in _runs(level[down[0]], up.shape[1])]
    spans = [slice(int(ends[arcs.start]), int(ends[arcs.stop])) for arcs, _, _ in rising]
    of_links = upload(arc(graph.tail.numpy(), graph.head.numpy()))
    return Levels(tails, heads, of_links, rising, falling, triangles, spans, nodes)


def _heights(built: Contraction) -> Ints:
    """Each node's level, by rank."""
    lower = np.concatenate([owners(built.up), owners(built.down)])
    higher = np.concatenate([built.up.node, built.down.node])
    level = np.zeros(len(built.rank), np.int64)
    height = 0
    while len(lower):  # a node rises as long as one of its earlier neighbours has just risen
        height += 1
        level[higher] = height
        above = level[lower] == height
        lower, higher = lower[above], higher[above]
    return level


def _runs(values: Ints, offset: int) -> list[slice]:
    """The stretches of equal values, which are 0 or more, in places counted from ``offset``."""
    edges = offset + np.flatnonzero(np.diff(values, prepend=-1, append=-1))
    return [slice(*pair) for pair in itertools.pairwise(edges.tolist())]
