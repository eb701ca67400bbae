"""The graph that routes run on, and a home for whatever depends on it alone.

A contraction hierarchy, for example, is costly to build and does not depend on the links' costs.
It is kept with the graph, which all variants of a network share.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..numerics.autodiff import Numbered

T = TypeVar("T")

_LOCK = threading.RLock()  # re-entrant, since one derived thing may be built from another


class Graph(Numbered):
    """A network's links, with every closed node split into an entrance and a separate exit.

    No route can then pass a closed node, so routing needs no special case. Links keep their
    numbers. The tensors are int64 and on the CPU.

    Attributes:
        tail, head: each link's two nodes, ``[links]``.
        origins, destinations: where each zone's routes start and end, ``[zones]``.
    """

    def __init__(self, tail: Tensor, head: Tensor, zone_nodes: Tensor, closed: Tensor) -> None:
        tail, head, zone_nodes, closed = (x.cpu() for x in (tail, head, zone_nodes, closed))
        nodes = len(closed)
        # A closed node keeps its number as the entrance. Its exit is numbered after all the nodes.
        exits = torch.where(closed, nodes - 1 + closed.cumsum(0), torch.arange(nodes, device="cpu"))
        self.tail = exits[tail]
        self.head = head
        self.origins = exits[zone_nodes]
        self.destinations = zone_nodes
        self.num_nodes = nodes + int(closed.sum())
        self.num_links = len(tail)
        self.num_zones = len(zone_nodes)
        self._derived: dict[Hashable, Any] = {}

    def derived(self, key: Hashable, build: Callable[[Graph], T]) -> T:
        """``build(graph)``, computed the first time that ``key`` is asked for."""
        with _LOCK:
            if key not in self._derived:
                self._derived[key] = build(self)
            return self._derived[key]

    def matches(self, other: Graph) -> bool:
        """Whether every route of one graph is a route of the other."""
        return self is other or all(
            torch.equal(getattr(self, name), getattr(other, name))
            for name in ("tail", "head", "origins", "destinations")
        )

    def __getstate__(self) -> dict[str, object]:
        # What is derived can be derived again, and must not bind a pickle to today's kernels.
        return {**self.__dict__, "_derived": {}}
