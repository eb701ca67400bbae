"""Routes that share their beginnings, as a forest of steps, and sums along them."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...network.graph import Graph


class GraphTensors(NamedTuple):
    """A graph on a device. ``tail`` and ``salt`` have an entry 0 for "no link", after the links'.

    Attributes:
        salt: a random number for each link. Their sums tell routes apart, and keep their order.
    """

    tail: Tensor
    salt: Tensor
    destinations: Tensor

    @classmethod
    def on(cls, graph: Graph, device: torch.device) -> GraphTensors:
        def upload(graph: Graph) -> GraphTensors:
            seeded = torch.Generator().manual_seed(0)
            salt = torch.randint(-(2**56), 2**56, graph.tail.shape, generator=seeded, device="cpu")
            return cls(
                *(x.to(device) for x in (*map(padded, (graph.tail, salt)), graph.destinations))
            )

        return graph.derived(("route tensors", device), upload)


class Differences(NamedTuple):
    """The entries of a sparse matrix of ±1, row by row."""

    row: Tensor
    link: Tensor
    sign: Tensor


class Steps:
    """Each step adds a ``link`` to its ``parent``. A root is its own parent, and adds no link.

    A sum takes log₂(depth) rounds, in which each step looks twice as far back as before.

    Args:
        rounds: how many are likely to be needed. Each one beyond those waits for the device.
    """

    def __init__(self, parent: Tensor, link: Tensor, rounds: int = 1) -> None:
        self.parent, self.link, self.rounds = parent, link, rounds

    @classmethod
    def of_trees(cls, graph: Graph, entries: Tensor, rounds: int) -> Steps:
        """A step for each of ``[rows, nodes]``, given the link by which the node is entered."""
        places = torch.arange(entries.numel(), device=entries.device).view(entries.shape)
        link = entries.flatten()
        tails = take(GraphTensors.on(graph, link.device).tail, link).view(entries.shape)
        parent = places.where(entries == graph.num_links, tails.add_(places[:, :1]))
        return cls(parent.flatten(), link, rounds)

    @cached_property
    def ancestors(self) -> list[Tensor]:
        """Those 1, 2, 4, ... steps back, until the next would all be roots."""
        found = [self.parent]
        while True:
            further = take(found[-1], found[-1])
            if len(found) >= self.rounds and torch.equal(take(self.parent, further), further):
                self.rounds = len(found)
                return found
            found.append(further)

    def sums(self, values: Tensor) -> Tensor:
        """The sum of the steps' values from the root to each step. A root's value must be 0."""
        for ancestors in self.ancestors:
            values = take(values, ancestors).add_(values)
        return values

    def passing(self, ends: Tensor, amounts: Tensor) -> Tensor:
        """How much passes each step, of amounts that stop at ``ends``. Roots count it too often."""
        through = added(amounts, ends, len(self.parent))
        for ancestors in self.ancestors:
            through = through.scatter_add(0, ancestors, through)
        return through

    def used(self, ends: Tensor, counted: Tensor) -> Tensor:
        """A mask of the steps on the way to the ``counted`` ends, with their roots."""
        through = self.passing(ends, counted.float())
        return through.scatter_add(0, self.parent, through) > 0

    def differences(self, first: Tensor, second: Tensor) -> Differences:
        """The links on the way to each ``first`` step, less those on the way to its ``second``."""
        steps = torch.stack([first, second], 1)[..., None]
        for ancestors in self.ancestors:
            steps = torch.cat([steps, take(ancestors, steps)], 2)
        # Sorted, the links that cancel are neighbours. A root fills a route up to the full width.
        marked = 2 * take(self.link, steps) + torch.arange(2, device=steps.device)[:, None]
        marked = marked.int().masked_fill_(take(self.parent, steps) == steps, -1)
        marked = marked.flatten(1).sort().values
        twins = (marked >> 1).diff() == 0
        pad = torch.nn.functional.pad
        row, column = ((marked >= 0) & ~pad(twins, (1, 0)) & ~pad(twins, (0, 1))).nonzero().T
        marked = marked[row, column].long()
        return Differences(row.contiguous(), marked >> 1, 1 - 2 * (marked & 1).double())


def take(values: Tensor, index: Tensor) -> Tensor:
    """``values[index]`` for a vector, by the quickest operation."""
    if index.dim() == 1:
        return values.index_select(0, index)
    return values.index_select(0, index.flatten()).view(index.shape)


def added(values: Tensor, index: Tensor, groups: int) -> Tensor:
    """The sum of each group's values."""
    return values.new_zeros(groups).scatter_add_(0, index, values)


def least(values: Tensor, index: Tensor, groups: int) -> Tensor:
    """The least of each group's values, or the most that there can be if it has none."""
    most = torch.inf if values.is_floating_point() else torch.iinfo(values.dtype).max
    return values.new_full((groups,), most).scatter_reduce_(0, index, values, "amin")


def distinct(keys: Tensor) -> tuple[Tensor, Tensor]:
    """Where each distinct key first occurs, and which of those each key is."""
    found, inverse = keys.unique(return_inverse=True)
    return least(torch.arange(len(keys), device=keys.device), inverse, len(found)), inverse


def where(mask: Tensor) -> Tensor:
    """The places at which a flattened mask is true."""
    return mask.flatten().nonzero()[:, 0]


def padded(values: Tensor) -> Tensor:
    """Values ``[..., links]`` with a 0 for "no link"."""
    return torch.nn.functional.pad(values, (0, 1))
