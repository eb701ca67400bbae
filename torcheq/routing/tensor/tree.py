"""Best routes by scatter: a shortest-path tree for each origin, and sums over it.

A tree is the link by which each node is entered. It is read back from the distances, as the links
with distance(tail) + cost = distance(head). Loading and sums along routes then take log₂(depth)
steps of pointer jumping, in which each node looks twice as far back as before.
"""

import functools
from abc import abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from ...kernels.shortest_paths import FLAT, TIGHT
from ..blocks import Block
from . import scatter
from .levels import Levels
from .sweeps import Links, best_potentials, leading


class Trees(Block):
    """One best route from each of some origins to every node. Skims alone need no tree.

    An extra last node stands before every root, and an extra last link leads from it.
    """

    def __init__(self, links: Links, best: Tensor) -> None:
        self.links = links
        self.best = best
        self.skims = links.at_zones(best)

    @functools.cached_property
    def entries(self) -> Tensor:
        """:meth:`_entries`, with the extra node."""
        return torch.nn.functional.pad(self._entries(), (0, 0, 0, 1), value=len(self.links.tail))

    def trees(self) -> Tensor:
        return self.links.by_sample(self.entries[:-1]).permute(1, 2, 0)

    def jvp(self, values: Tensor) -> Tensor:
        sums = torch.nn.functional.pad(values, (0, 1)).take(self._places())
        for ancestors in self._ancestors():
            sums = sums.gather(0, ancestors).add_(sums)
        return sums

    def at_zones(self, sums: Tensor) -> Tensor:
        return self.links.at_zones(sums)

    def vjp(self, demand: Tensor) -> Tensor:
        through = torch.nn.functional.pad(self.links.ending(demand), (0, 0, 0, 1))
        for ancestors in self._ancestors():
            through = through.scatter_add(0, ancestors, through)
        return through

    def flows(self, through: Tensor) -> Tensor:
        flows = through.new_zeros(self.links.samples, len(self.links.tail) + 1)
        flows.view(-1).index_add_(0, self._places().flatten(), through.flatten())
        return flows[:, :-1]

    @abstractmethod
    def _entries(self) -> Tensor:
        """The link into each node, or the number of links for none, ``[nodes, columns]``."""

    def _places(self) -> Tensor:
        """The entries as places in ``[samples, links + 1]``."""
        samples = torch.arange(self.links.samples, device=self.entries.device)[:, None]
        by_sample = self.links.by_sample(self.entries)
        return by_sample.add(samples, alpha=len(self.links.tail) + 1).flatten(1)

    def _ancestors(self) -> Iterator[Tensor]:
        """Each node's ancestor 1, 2, 4, … links back, or the extra node if the root is nearer."""
        nodes = self.links.num_nodes
        ancestors = torch.nn.functional.pad(self.links.tail, (0, 1), value=nodes).take(self.entries)
        yield ancestors
        for _ in range(nodes.bit_length() - 1):
            ancestors = ancestors.gather(0, ancestors)
            yield ancestors


class SweptTrees(Trees):
    """By sweeps of the whole graph. ``costs`` is ``[links, columns]``, or has one column."""

    def __init__(self, links: Links, costs: Tensor) -> None:
        best, self.found = best_potentials(links, costs)
        self.costs = costs
        super().__init__(links, best)

    def _entries(self) -> Tensor:
        return self.links.first(leading(self.links, self.costs, self.best, self.found))


class LevelTrees(Trees):
    """By the levels of a hierarchy. ``costs`` and ``arcs`` have a column for each sample.

    Trees are read back from the distances, by the rules of ``kernels/shortest_paths.py``.
    Where flat links tie, no fixed number of operations keeps them from forming a cycle, so the host
    asks.
    """

    def __init__(self, levels: Levels, links: Links, costs: Tensor, arcs: Tensor) -> None:
        self.costs = costs[..., None]
        super().__init__(links, levels.distances(links, arcs))

    def _entries(self) -> Tensor:
        links = self.links
        count = len(self.links.tail)
        offers = links.at_tails(self.best)
        by_sample = links.by_sample(offers)
        flat = by_sample >= self.costs / FLAT
        by_sample.add_(self.costs).masked_fill_(flat, torch.inf)
        least = scatter.amin(offers, links.head, links.num_nodes)
        # The first link with the least offer. Whole numbers reduce several times slower.
        numbers = torch.arange(count, dtype=offers.dtype, device=offers.device)[:, None]
        offers.sub_(links.at_heads(least)).sign_().mul_(count).add_(numbers)
        entries = scatter.amin(offers, links.head, links.num_nodes, empty=count)

        # That link is the entry if it is tight. Any other node that has a route waits for a flat
        # one.
        wanted = (self.best < torch.inf).scatter_(0, links.origins[None], False)
        limit = self.best.abs().mul_(TIGHT).add_(self.best)
        steep = (least <= limit) & wanted
        entries = entries.where(steep, count).long()
        waiting = wanted ^ steep
        into = waiting.any(1)[links.head].nonzero()[:, 0]  # the only wait, unless links are flat
        if len(into):
            self._cross_flats(entries.view(-1), waiting, limit, into)
        return entries

    def _cross_flats(self, entries: Tensor, waiting: Tensor, limit: Tensor, into: Tensor) -> None:
        """Enter the ``waiting`` nodes, by the links ``into`` them, from nodes entered already."""
        links = self.links
        columns = waiting.shape[1]
        count = len(self.links.tail)
        offers = scatter.gather(self.best, links.tail[into])
        links.by_sample(offers).add_(self.costs[into])
        tight = offers <= scatter.gather(limit.where(waiting, -torch.inf), links.head[into])
        place, column = tight.nonzero().unbind(1)
        link = into[place]
        tail, head = (ends[link] * columns + column for ends in (links.tail, links.head))
        waiting = waiting.view(-1)
        sweeps = 1
        while len(link):  # twice as many sweeps each time, since each test waits for the device
            for _ in range(sweeps):
                ready = waiting[head] & ~waiting[tail]
                entries.scatter_reduce_(0, head, link.where(ready, count), "amin")
                waiting = waiting & (entries == count)
            left = waiting[head].nonzero()[:, 0]
            if len(left) == len(link):
                break
            link = link[left]
            tail = tail[left]
            head = head[left]
            sweeps = 2 * sweeps
