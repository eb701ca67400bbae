"""The routes that travellers take at one set of link costs: what every route model gives.

With T(c) the skims at link costs c, and d the trips, everything that a solver or a derivative asks
of the routes is a derivative of Σ d T(c):

    skims                 T(c)
    load(d)               the gradient in c, which is the link flows
    along(u)              T′(c) u, which is the mean sum of u along each pair's routes
    rerouted(d, u)        the Hessian in c, times u
    second_skims(u, v)    T″(c)[u, v]
    second_flows(d, u, v) the third derivative in c, times u and v

The first four are enough to solve and to differentiate once. The last two give second derivatives.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Self

from torch import Tensor

from ..network import Network
from ..numerics.origins import Origins

# A change in the trips: as it is, as a demand model's Jacobian in the skims, or None for no change.
TripChange = Tensor | Callable[[Tensor], tuple[Tensor, ...]] | None
# From changes in the costs and in the trips, to the change in the flows.
Linearisation = Callable[[Tensor, TripChange], Tensor]


class Routes(ABC):
    """Skims and loading at fixed ``costs``. Nothing here is recorded for autograd.

    Links are ``[..., links]`` and pairs are ``[..., origins, zones]``, with the batch dimensions of
    the costs. A link that costs ∞ is closed. Flows are those of this rank's origins alone.
    """

    may_read = True  # whether those who ask may read tensors too, to check their arguments

    def __init__(self, costs: Tensor) -> None:
        self.costs = costs
        self._skims: Tensor | None = None

    @property
    def skims(self) -> Tensor:
        """The result of :meth:`find_skims`. Loading may find it on its way, so load first."""
        if self._skims is None:
            self._skims = self.find_skims()
        return self._skims

    @abstractmethod
    def find_skims(self) -> Tensor:
        """The cost of each pair: 0 within a zone, and ∞ where there is no route."""

    @abstractmethod
    def load(self, demand: Tensor) -> Tensor:
        """The link flows of trips of any sign. Those without a route are left out."""

    @abstractmethod
    def along(self, values: Tensor) -> Tensor:
        """The mean sum of the links' values along each pair's routes: the transpose of load."""

    def rerouted(self, demand: Tensor, d_costs: Tensor) -> Tensor:
        """How the flows of some trips change with the costs. Define this or :meth:`linearise`."""
        raise NotImplementedError(f"{type(self).__name__} has no derivative of its loading.")

    def linearise(self, demand: Tensor) -> Linearisation:
        """The derivative of :meth:`load`, for the many products of a linear solve.

        It ignores changes on closed links and in pairs that have no route. An engine overrides it
        to share work among the products.
        """
        closed = self.costs.isinf()

        def product(d_costs: Tensor, d_trips: TripChange) -> Tensor:
            d_costs = d_costs.masked_fill(closed, 0.0)
            d_flows = self.rerouted(demand, d_costs)
            if callable(d_trips):
                (d_trips,) = d_trips(self.along(d_costs))
            return d_flows if d_trips is None else d_flows + self.load(d_trips)

        return product

    def second_skims(self, u: Tensor, v: Tensor) -> Tensor:
        """The second derivative of the skims, for the changes ``u`` and ``v`` in the costs."""
        raise NotImplementedError(f"{type(self).__name__} has first derivatives only.")

    def second_flows(self, demand: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """The second derivative of :meth:`load`, likewise."""
        raise NotImplementedError(f"{type(self).__name__} has first derivatives only.")

    def rough(self, gain: Tensor) -> Self:
        """The same routes, perhaps less exactly, for the products that only find a direction.

        ``gain`` is how many times the caller magnifies a relative error in each link's flow.
        """
        return self

    def trees(self) -> Tensor:
        """The link by which a best route enters each node, ``[..., origins, nodes]``.

        It is the number of links at the origin, and where there is no route. Only the scatter
        engine's best routes have trees.
        """
        raise NotImplementedError(f"{type(self).__name__} has no trees.")

    def flat(self, values: Tensor, dims: int) -> Tensor:
        """``values``, of which a sample has ``dims`` dimensions, with one batch dimension."""
        sample_shape = values.shape[values.dim() - dims :]
        if self.costs.dim() == 1:
            return values.reshape(1, *sample_shape)
        return values.expand(self.costs.shape[:-1] + sample_shape).flatten(0, self.costs.dim() - 2)

    def batched(self, values: Tensor) -> Tensor:
        """The inverse of :meth:`flat`."""
        return values.reshape(self.costs.shape[:-1] + values.shape[1:])


@dataclass(frozen=True, eq=False)
class AllowedRoutes:
    """The routes to choose among, from some origins.

    Attributes:
        network: it has no turns, since those have been expanded into links.
        origins: its ``rows`` are the zones that the routes start from.
        free_flow: the costs that fix the efficient routes, or None for all walks. They are
            ``[rows, links]``, and the samples of a batch take the rows in turn.
        max_links: the most links in a route, or None.
        cache: what the engines have worked out about the efficient routes.
    """

    network: Network
    origins: Origins
    free_flow: Tensor | None
    max_links: int | None
    cache: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def unlimited(self) -> bool:
        """Whether every walk is allowed."""
        return self.free_flow is None and self.max_links is None

    def fixing_costs(self, reads: bool = True) -> Tensor:
        """``free_flow``, or its first row alone if ``reads`` have shown that all are the same."""
        assert self.free_flow is not None
        if "fixing costs" not in self.cache:
            rows = self.free_flow
            same = len(rows) == 1 or (reads and bool((rows == rows[0]).all()))
            self.cache["fixing costs"] = rows[:1] if same else rows
        return self.cache["fixing costs"]

    def of(self, samples: Tensor) -> AllowedRoutes:
        """The routes of the samples with these numbers."""
        if self.free_flow is None or len(self.fixing_costs()) == 1:
            return self
        rows = samples.to(self.free_flow.device) % len(self.free_flow)
        return replace(self, free_flow=self.free_flow[rows], cache={})
