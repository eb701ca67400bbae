"""Best routes by scatter."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..routes import Block
from .sweeps import Links, best_potentials, leading


class Trees(Block):
    """One best route from each of some origins to every node.

    Sums over a tree take log₂(depth) steps, in which each node looks twice as far back as before.
    An extra last node stands before every root, and an extra last link leads from it.
    """

    def __init__(self, links: Links, costs: Tensor) -> None:
        best, found = best_potentials(links, costs)
        self.links, self.skims = links, best[links.destinations].T
        entries = links.first(leading(links, costs, best, found))
        self.entries = torch.nn.functional.pad(entries, (0, 0, 0, 1), value=len(links.tail))

    def jvp(self, values: Tensor) -> Tensor:
        sums = torch.nn.functional.pad(values, (0, 1))[self.entries]
        for ancestors in self._ancestors():
            sums = sums + sums.gather(0, ancestors)
        return sums

    def at_zones(self, sums: Tensor) -> Tensor:
        return sums[self.links.destinations].T

    def vjp(self, demand: Tensor) -> Tensor:
        through = demand.new_zeros(self.entries.shape)
        through.index_copy_(0, self.links.destinations, demand.T)
        for ancestors in self._ancestors():
            through = through.scatter_add(0, ancestors, through)
        return through

    def flows(self, through: Tensor) -> Tensor:
        flows = through.new_zeros(len(self.links.tail) + 1)
        return flows.index_add_(0, self.entries.flatten(), through.flatten())[:-1]

    def tree(self) -> Tensor:
        return self.entries[:-1].T

    def _ancestors(self) -> Iterator[Tensor]:
        nodes = self.links.num_nodes
        ancestors = torch.nn.functional.pad(self.links.tail, (0, 1), value=nodes)[self.entries]
        for _ in range(nodes.bit_length()):
            yield ancestors
            ancestors = ancestors.gather(0, ancestors)
