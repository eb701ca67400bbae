"""Routes found a block of samples and origins at a time, so that memory stays bounded.

Origins are independent: a block gives its own rows of the skims, and the blocks' flows add up. An
engine supplies the blocks, each as three sweeps over tables of nodes:

    jvp   forward, from values on the links to their mean sums along the routes;
    vjp   backward, from the trips to those that pass each node, and so to the link flows;
    hvp   backward again, for how those flows change with the costs and the trips.

Blocks are kept for the next question while all fit in memory, and else built again.
"""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..numerics import threads
from ..numerics.origins import Origins
from .routes import Linearisation, Routes, TripChange

T = TypeVar("T")

Tables = Any  # what a block's sweep returns, which only that block reads

MOST_KEPT = 2**25  # entries in the tables of all blocks, if they are to be kept


class Block(ABC):
    """The routes from a few origins, in a few samples.

    Links are ``[samples, links]`` and pairs are ``[samples, origins, zones]``. The defaults are
    those of best routes, which stay put as the costs change.

    Attributes:
        skims: with anything on the diagonal.
    """

    skims: Tensor

    @abstractmethod
    def jvp(self, values: Tensor) -> Tables:
        """The mean sum of the links' values along the routes to every node."""

    @abstractmethod
    def at_zones(self, sums: Tables) -> Tensor:
        """Those sums at the destinations."""

    @abstractmethod
    def vjp(self, demand: Tensor) -> Tables:
        """The trips that pass every node."""

    @abstractmethod
    def flows(self, through: Tables) -> Tensor:
        """The link flows of those trips."""

    def hvp(self, through: Tables, d_costs: Tensor, sums: Tables, d_demand: Tensor) -> Tensor:
        """The change in those flows, where ``sums`` is ``jvp(d_costs)``."""
        return self.flows(self.vjp(d_demand))

    def rerouted(self, through: Tables, d_costs: Tensor) -> Tensor:
        """:meth:`hvp` where the trips stay as they are."""
        return self.hvp(through, d_costs, self.jvp(d_costs), torch.zeros_like(self.skims))

    def second_skims(self, u: Tensor, v: Tensor) -> Tensor:
        return self.skims.new_zeros(self.skims.shape)

    def second_flows(self, demand: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return u.new_zeros(u.shape)

    def trees(self) -> Tensor:
        raise NotImplementedError


class BlockRoutes(Routes):
    """The blocks' answers, put together.

    Args:
        build: makes the block of some samples and origins.
        shape: the most samples and origins in a block.
        entries: the size of one origin's tables in one sample. If all blocks do not fit in memory,
            each is made again whenever it is needed.
        threaded: whether the blocks run on threads, as kernels do and torch's operations need not.
    """

    def __init__(
        self,
        costs: Tensor,
        origins: Origins,
        build: Callable[[slice, slice], Block],
        shape: tuple[int, int],
        entries: int,
        threaded: bool = False,
    ) -> None:
        super().__init__(costs)
        self.size = samples, rows = costs.shape[:-1].numel(), len(origins.rows)
        keep = entries * samples * rows <= MOST_KEPT
        self.threaded = threaded and keep
        self.remember = functools.lru_cache(maxsize=None if keep else 1)
        # The closures name no `self`, so the tables are freed as soon as the routes are dropped.
        self.diagonal = diagonal = origins.diagonal(costs.device)
        self.places = places = list(itertools.product(cut(samples, shape[0]), cut(rows, shape[1])))
        self.block = block = self.remember(lambda k: build(*places[k]))
        self.unrouted = self.remember(lambda k: diagonal[places[k][1]] | block(k).skims.isinf())

    def find_skims(self) -> Tensor:
        return self._matrix(lambda k: self.block(k).skims)

    def load(self, demand: Tensor) -> Tensor:
        demand = self.flat(demand, 2)

        def part(k: int) -> tuple[Tensor, Tensor]:
            block = self.block(k)
            return block.flows(block.vjp(self._routed(k, demand))), block.skims

        flows, skims = zip(*self._each(part), strict=True)
        if self._skims is None:
            self._skims = self._matrix(skims.__getitem__)
        return self._summed(flows)

    def along(self, values: Tensor) -> Tensor:
        values = self.flat(values, 1)
        return self._matrix(lambda k: self.block(k).at_zones(self._jvp(k, values)))

    def linearise(self, demand: Tensor) -> Linearisation:
        demand = self.flat(demand, 2)
        closed = self.costs.isinf()
        through = self.remember(lambda k: self.block(k).vjp(self._routed(k, demand)))

        def rerouted(k: int, d_costs: Tensor) -> Tensor:
            return self.block(k).rerouted(through(k), d_costs[self.places[k][0]])

        def product(d_costs: Tensor, d_trips: TripChange) -> Tensor:
            d_costs = self.flat(d_costs.masked_fill(closed, 0.0), 1)
            if d_trips is None:
                return self._summed(self._each(lambda k: rerouted(k, d_costs)))
            sums = self.remember(lambda k: self._jvp(k, d_costs))
            if callable(d_trips):  # the trips answer the change in the skims, of all blocks
                (d_trips,) = d_trips(self._matrix(lambda k: self.block(k).at_zones(sums(k))))
            d_demand = self.flat(d_trips, 2)

            def part(k: int) -> Tensor:
                samples, _ = self.places[k]
                return self.block(k).hvp(
                    through(k), d_costs[samples], sums(k), self._routed(k, d_demand)
                )

            return self._summed(self._each(part))

        return product

    def second_skims(self, u: Tensor, v: Tensor) -> Tensor:
        return self._matrix(lambda k: self.block(k).second_skims(*self._changes(k, u, v)))

    def second_flows(self, demand: Tensor, u: Tensor, v: Tensor) -> Tensor:
        demand = self.flat(demand, 2)

        def part(k: int) -> Tensor:
            return self.block(k).second_flows(self._routed(k, demand), *self._changes(k, u, v))

        return self._summed(self._each(part))

    def trees(self) -> Tensor:
        def part(k: int) -> tuple[Tensor, Tensor]:
            return self.block(k).trees(), self.block(k).skims

        trees, skims = zip(*self._each(part), strict=True)
        if self._skims is None:
            self._skims = self._matrix(skims.__getitem__)
        return self._joined(trees)

    def _jvp(self, k: int, values: Tensor) -> Tables:
        return self.block(k).jvp(values[self.places[k][0]])

    def _changes(self, k: int, *d_costs: Tensor) -> list[Tensor]:
        """A block's part of some changes in the costs of the open links."""
        closed = self.costs.isinf()
        return [self.flat(x.masked_fill(closed, 0.0), 1)[self.places[k][0]] for x in d_costs]

    def _routed(self, k: int, demand: Tensor) -> Tensor:
        """A block's part of the demand, without the trips that use no link."""
        return demand[self.places[k]].masked_fill(self.unrouted(k), 0.0)

    def _each(self, task: Callable[[int], T]) -> list[T]:
        numbers = range(len(self.places))
        return threads.each(task, numbers) if self.threaded else [task(k) for k in numbers]

    def _matrix(self, part: Callable[[int], Tensor]) -> Tensor:
        """The matrix that has these parts, and 0 on the diagonal."""
        whole = self._joined(self._each(part)).to(self.costs.dtype)
        return whole.masked_fill(self.diagonal, 0.0)

    def _joined(self, parts: Sequence[Tensor]) -> Tensor:
        if len(parts) == 1:
            return self.batched(parts[0].contiguous())
        whole = parts[0].new_empty(*self.size, parts[0].shape[-1])
        for place, part in zip(self.places, parts, strict=True):
            whole[place] = part
        return self.batched(whole)

    def _summed(self, parts: Sequence[Tensor]) -> Tensor:
        """The flows of all origins."""
        if len(parts) == 1:
            return self.batched(parts[0].to(self.costs.dtype).contiguous())
        whole = parts[0].new_zeros(self.size[0], parts[0].shape[-1])
        for (samples, _), part in zip(self.places, parts, strict=True):
            whole[samples].add_(part)
        return self.batched(whole.to(self.costs.dtype))


def cut(count: int, width: int) -> list[slice]:
    width = max(width, 1)
    return [slice(first, min(first + width, count)) for first in range(0, count, width)]


def evenly(count: int, most: int) -> int:
    """The width that cuts ``count`` into equal parts, and as few as ``most`` would."""
    parts = math.ceil(count / max(most, 1))
    return math.ceil(count / parts)
