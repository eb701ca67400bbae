"""What every sweep of the scatter engine shares, and Bellman-Ford sweeps for best routes.

A sweep gathers a value at each link's tail, adds the link's own, and reduces at its head:

    best(head) ← min(best(head), best(tail) + cost).

Tables have a row for each node or link, and a column for each origin of each sample.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import InputError
from ...network.graph import Graph
from ...numerics.threads import check_interrupt
from . import scatter

TIE = 2.0**-22  # free-flow costs this close, as a share, are equal: float32 cannot part them
FIRST_TEST = 8  # sweeps before the first test for the end, and at least between two


class Links(NamedTuple):
    """A graph's tensors on one device. ``origins`` has each column's, sample after sample."""

    tail: Tensor
    head: Tensor
    origins: Tensor
    destinations: Tensor
    num_nodes: int
    samples: int = 1

    @staticmethod
    def on(graph: Graph, device: torch.device, rows: range | None = None) -> Links:
        """The graph on a device, with all origins or those in ``rows``."""

        def upload(graph: Graph) -> Links:
            ends = (graph.tail, graph.head, graph.origins, graph.destinations)
            tail, head, origins, destinations = (x.to(device) for x in ends)
            return Links(tail, head, origins, destinations, graph.num_nodes)

        links = graph.derived(("links", device), upload)
        return links if rows is None else links.starting(slice(rows.start, rows.stop))

    def starting(self, rows: slice, samples: int = 1) -> Links:
        """The same with only some of the origins, in so many samples."""
        origins = self.origins[rows].expand(samples, -1).flatten()
        return self._replace(origins=origins, samples=samples)

    def by_sample(self, table: Tensor) -> Tensor:
        """A view of the columns as ``[..., samples, origins]``."""
        return table.unflatten(-1, (self.samples, len(self.origins) // self.samples))

    def columns(self, values: Tensor) -> Tensor:
        """``[samples, rows]`` as ``[rows, columns]``, or as one column if there is one sample."""
        if len(values) == 1:
            return values.T
        return values.T[..., None].expand(-1, -1, len(self.origins) // self.samples).flatten(1)

    def summed(self, table: Tensor) -> Tensor:
        """The transpose of :meth:`columns`."""
        return self.by_sample(table).sum(-1).T

    def at_zones(self, table: Tensor) -> Tensor:
        """The destinations' rows, as ``[samples, origins, zones]``."""
        return self.by_sample(scatter.gather(table, self.destinations)).permute(1, 2, 0)

    def ending(self, demand: Tensor) -> Tensor:
        """The transpose of :meth:`at_zones`."""
        rows = demand.flatten(0, 1).T.contiguous()
        return scatter.add(rows, self.destinations, self.num_nodes)

    def start(self, like: Tensor) -> Tensor:
        """The cost of a route without links: 0 to its origin and ∞ elsewhere."""
        costs = like.new_full((self.num_nodes, len(self.origins)), torch.inf)
        return costs.scatter_(0, self.origins[None], 0.0)

    def at_tails(self, values: Tensor) -> Tensor:
        return scatter.gather(values, self.tail)

    def at_heads(self, values: Tensor) -> Tensor:
        return scatter.gather(values, self.head)

    def first(self, marked: Tensor) -> Tensor:
        """The first marked link into each node, or the number of links where there is none."""
        count = len(self.tail)
        numbers = torch.arange(count, device=marked.device)[:, None]
        return scatter.amin(numbers.where(marked, count), self.head, self.num_nodes, empty=count)


def counted(fixed: int = 0) -> Iterator[tuple[int, bool]]:
    """Sweeps from 1, each with whether to test for the end after it.

    A test waits for the device, so they thin out: a thousand sweeps have 13. A ``fixed`` number of
    sweeps have none.
    """
    if fixed:
        yield from ((sweep, False) for sweep in range(1, fixed + 1))
        return
    sweep = 0
    due = FIRST_TEST
    while True:
        sweep += 1
        yield sweep, sweep == due
        if sweep == due:
            check_interrupt()
            due += max(due // 2, FIRST_TEST)


def best_potentials(links: Links, costs: Tensor, sweeps: int = 0) -> tuple[Tensor, Tensor]:
    """The least cost to each node, and the sweep that found it (Bellman and Ford).

    Given a number of ``sweeps``, it makes just those. They were enough if the last found nothing.
    """
    best = links.start(costs)
    found = torch.zeros_like(best, dtype=torch.int32)
    for sweep, due in counted(sweeps):
        offered = scatter.amin(links.at_tails(best).add_(costs), links.head, links.num_nodes)
        better = offered < best
        best = torch.minimum(best, offered)
        found.masked_fill_(better, sweep)
        if due and not better.any():
            break
        if due and sweep > links.num_nodes:
            raise InputError("The links of a cycle cost less than 0 in all, so no route is best.")
    return best, found


def leading(links: Links, costs: Tensor, best: Tensor, found: Tensor) -> Tensor:
    """Links of best routes that form no cycle, and still enter every node that has a route.

    Where a link leaves the cost unchanged, it must lead to a node that was found later.
    """
    before = links.at_tails(best)
    after = links.at_heads(best)
    onward = (before != after) | (links.at_tails(found) < links.at_heads(found))
    return (before + costs == after) & after.isfinite() & onward


def efficient(links: Links, costs: Tensor, best: Tensor, found: Tensor) -> Tensor:
    """Dial's links for each origin: those that lead away from it.

    A link that costs nothing leads no further, so :func:`leading` links are kept as well.
    """
    away = links.at_tails(best) < links.at_heads(best) * (1 - TIE)
    return (away & costs.isfinite()) | leading(links, costs, best, found)


def most_links(links: Links, usable: Tensor) -> int:
    """The most links in a route from any origin, if its ``usable`` links form no cycle."""
    lengths = torch.where(usable, -1.0, torch.inf).float()
    return int(best_potentials(links, lengths)[1].max())
