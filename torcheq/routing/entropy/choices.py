"""The small part of all origins' routes on which a choice is left to make."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...kernels.jit import Floats, Indices, Ints
from .bushes import Bushes, joined, unordered


class BlockChoices(NamedTuple):
    """One block's part of :class:`Choices`. ``arcs`` are their places among the block's."""

    bushes: Bushes
    demand: Floats
    excess: Floats
    settled: Floats
    arcs: Indices


def choices_among(bushes: Bushes, shares: Floats, demand: Floats, excess: Floats) -> BlockChoices:
    flows, kept = bushes.load(shares, demand), np.zeros(len(shares), bool)
    kept[bushes.cycles(shares, flows > 0)[1].indices] = True
    arcs = bushes.only(kept)
    present = arcs.entered.copy()
    present[arcs.tail] = True
    number, nodes = present.cumsum() - 1, int(present.sum())
    tail, head = number[arcs.tail], number[arcs.head]
    ending = np.bincount(head, flows[kept], nodes) - np.bincount(tail, flows[kept], nodes)
    own = unordered(tail, head, arcs.link, np.arange(nodes), nodes, arcs.num_links)
    settled = bushes.on_links(flows * ~kept)
    places = np.flatnonzero(kept).astype(np.uint32)
    return BlockChoices(own, ending.clip(min=0.0), excess[kept], settled, places)


@dataclass(frozen=True, eq=False)
class Choices:
    """The arcs on which an origin's routes part and meet again.

    Attributes:
        demand: the trips that leave these arcs at each node.
        excess, user: each arc's reduced cost, and its class.
        settled: the flows of all other arcs, ``[classes, links]``.
        places: for each class and block, where these arcs are among all of the block's.
    """

    bushes: Bushes
    demand: Floats
    excess: Floats
    user: Indices
    settled: Floats
    places: list[list[Indices]]

    @classmethod
    def of(cls, classes: list[list[BlockChoices]]) -> Choices:
        parts = [part for own in classes for part in own]
        counts = [sum(len(part.arcs) for part in own) for own in classes]
        return cls(
            joined([part.bushes for part in parts]),
            np.concatenate([part.demand for part in parts]),
            np.concatenate([part.excess for part in parts]),
            np.repeat(np.arange(len(classes), dtype=np.uint32), counts),
            np.array([sum(part.settled for part in own) for own in classes]),
            [[part.arcs for part in own] for own in classes],
        )

    @property
    def shared(self) -> bool:
        """Whether the choices of two classes bear on one link."""
        return bool(((self.by_class(np.ones(len(self.user))) > 0).sum(0) > 1).any())

    @property
    def slots(self) -> Ints:
        """Each arc's place in ``[classes, links + 1]``, flattened."""
        return self.user.astype(int) * (self.bushes.num_links + 1) + self.bushes.link

    def by_class(self, flows: Floats) -> Floats:
        """The arcs' flows as ``[classes, links]``."""
        classes, links = self.settled.shape
        sums = np.bincount(self.slots, flows, classes * (links + 1)).astype(float)
        return sums.reshape(classes, -1)[:, :-1]
