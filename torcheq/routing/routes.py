"""What every engine gives: the routes that travellers take at one set of link costs."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from scipy import sparse
from torch import Tensor

from .. import threads
from ..network import Network
from ..origins import Origins

T = TypeVar("T")

# From the tangents of the costs and the trips, to that of the flows. The trips' may be given as a
# Jacobian of the skims. Where a link is closed or a pair has no route, tangents are ignored.
Linearisation = Callable[[Tensor, Any], Tensor]

KEPT = 2**25  # the most entries (links × origins × layers) in all blocks, if they are to be kept


@dataclass(frozen=True, eq=False)
class AllowedRoutes:
    """The routes to choose among, from some origins.

    Attributes:
        free_flow: the costs that fix the efficient routes, or None for walks.
        known: what the engines have worked out about the efficient routes.
    """

    network: Network
    origins: Origins
    free_flow: Tensor | None
    max_links: int | None
    known: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def unlimited(self) -> bool:
        return self.free_flow is None and self.max_links is None


class Routes(ABC):
    """Skims and loading at fixed ``costs``. Nothing is differentiable.

    Matrices are ``[origins, zones]``, and flows are those of this rank's origins alone.
    """

    costs: Tensor
    _skims: Tensor | None = None

    @property
    def skims(self) -> Tensor:
        """Loading finds them on its way, so it is quicker to load first."""
        if self._skims is None:
            self._skims = self._skim()
        return self._skims

    @abstractmethod
    def load(self, demand: Tensor) -> Tensor:
        """The link flows of trips of any sign. Those without a route are left out."""

    @abstractmethod
    def along(self, values: Tensor) -> Tensor:
        """The mean sum of the links' values along each pair's routes: the transpose of load."""

    def linearise(self, demand: Tensor) -> Linearisation:
        """The Hessian of Σ demand × skim at fixed γ̃. Best routes stay put, and take no Jacobian."""
        return lambda d_costs, d_demand: self.load(d_demand)

    def trees(self) -> Tensor:
        """The link by which a best route enters each node, ``[..., origins, nodes]``.

        It is the number of links at the origin, and where there is no route. Only the scatter
        engine's best routes have trees.
        """
        raise NotImplementedError

    @abstractmethod
    def _skim(self) -> Tensor: ...


class RouteShares(ABC):
    """How each class's trips split among best routes that tie, which the costs do not tell.

    Links are ``[classes, links]`` and pairs are ``[classes, zones, zones]``.
    """

    @abstractmethod
    def load(self, demand: Tensor) -> Tensor:
        """Each class's link flows. They are linear in the demand."""

    @abstractmethod
    def along(self, values: Tensor) -> Tensor:
        """The transpose of :meth:`load`. A pair without routes gets 0."""

    @abstractmethod
    def cycles(self, demand: Tensor) -> sparse.csr_array:
        """The distinct cycles of links in use, as rows of ±1, ``[cycles, classes × links]``."""


class Block(ABC):
    """The routes from a few origins. What ``jvp`` and ``vjp`` return is the block's own affair.

    Attributes:
        skims: ``[origins, zones]``, with anything on the diagonal.
    """

    skims: Tensor

    @abstractmethod
    def jvp(self, values: Tensor) -> Any:
        """The mean sum of the links' values along the routes to every node."""

    @abstractmethod
    def at_zones(self, sums: Any) -> Tensor:
        """Those sums at the destinations, ``[origins, zones]``."""

    @abstractmethod
    def vjp(self, demand: Tensor) -> Any:
        """The trips that pass every node."""

    @abstractmethod
    def flows(self, through: Any) -> Tensor:
        """The link flows of those trips."""

    def tree(self) -> Tensor:
        raise NotImplementedError

    def hvp(self, through: Any, d_costs: Tensor, sums: Any, d_demand: Tensor) -> Tensor:
        """The change in those flows, where ``sums`` is ``jvp(d_costs)``. Best routes stay put."""
        return self.flows(self.vjp(d_demand))


class BlockRoutes(Routes):
    """Routes found a block of origins at a time.

    Args:
        build: makes the block with a given number.
        rows: each block's origins.
        entries: the size of one origin's tables. If all blocks do not fit in memory, each is made
            again whenever it is needed.
        threaded: whether the blocks run on threads, as kernels do and torch's operations need not.
    """

    def __init__(
        self,
        costs: Tensor,
        origins: Origins,
        build: Callable[[int], Block],
        rows: Sequence[slice],
        entries: int,
        threaded: bool = False,
    ) -> None:
        keep = entries * len(origins.rows) <= KEPT
        self.costs, self.rows, self.threaded = costs, rows, threaded and keep
        self.diagonal = origins.diagonal(costs.device)
        self.remember = functools.lru_cache(maxsize=None if keep else 1)
        self.block = self.remember(build)

    def load(self, demand: Tensor) -> Tensor:
        def part(k: int) -> tuple[Tensor, Tensor]:
            block = self.block(k)
            return block.flows(block.vjp(self._routed(k, demand))), block.skims

        flows, skims = zip(*self._each(part), strict=True)
        if self._skims is None:
            self._skims = self._matrix(skims.__getitem__)
        return torch.stack(flows).sum(0).to(self.costs.dtype)

    def along(self, values: Tensor) -> Tensor:
        return self._matrix(lambda k: self.block(k).at_zones(self.block(k).jvp(values)))

    def linearise(self, demand: Tensor) -> Linearisation:
        through = self.remember(lambda k: self.block(k).vjp(self._routed(k, demand)))

        def product(d_costs: Tensor, d_trips: Any) -> Tensor:
            d_costs = d_costs.masked_fill(self.costs.isinf(), 0.0)
            sums = self.remember(lambda k: self.block(k).jvp(d_costs))
            if callable(d_trips):
                (d_trips,) = d_trips(self._matrix(lambda k: self.block(k).at_zones(sums(k))))
            parts = self._each(
                lambda k: self.block(k).hvp(through(k), d_costs, sums(k), self._routed(k, d_trips))
            )
            return torch.stack(parts).sum(0).to(self.costs.dtype)

        return product

    def trees(self) -> Tensor:
        return torch.cat(self._each(lambda k: self.block(k).tree()))

    def _skim(self) -> Tensor:
        return self._matrix(lambda k: self.block(k).skims)

    def _routed(self, k: int, demand: Tensor) -> Tensor:
        """A block's rows of the demand, without the trips that use no link."""
        rows = self.rows[k]
        return demand[rows].masked_fill(self.diagonal[rows] | self.block(k).skims.isinf(), 0.0)

    def _each(self, task: Callable[[int], T]) -> list[T]:
        numbers = range(len(self.rows))
        return threads.each(task, numbers) if self.threaded else [task(k) for k in numbers]

    def _matrix(self, part: Callable[[int], Tensor]) -> Tensor:
        """The matrix that has these parts, and 0 on the diagonal."""
        whole = self.costs.new_empty(self.diagonal.shape)
        for rows, values in zip(self.rows, self._each(part), strict=True):
            whole[rows] = values.to(whole.dtype)
        return whole.masked_fill_(self.diagonal, 0.0)


def cut(count: int, width: int) -> list[slice]:
    width = max(width, 1)
    return [slice(first, first + width) for first in range(0, count, width)]
