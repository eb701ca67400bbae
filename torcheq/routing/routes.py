"""What every engine gives: the routes that travellers take at one set of link costs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Self

from torch import Tensor

from ..network import Network
from ..numerics.origins import Origins

# From the tangents of the costs and the trips, to that of the flows. The trips' may be given as a
# Jacobian of the skims, or as None if they stay as they are. Where a link is closed or a pair has
# no route, tangents are ignored.
Linearisation = Callable[[Tensor, Any], Tensor]


@dataclass(frozen=True, eq=False)
class AllowedRoutes:
    """The routes to choose among, from some origins.

    Attributes:
        free_flow: the costs that fix the efficient routes, or None for walks. They are
            ``[rows, links]``, and the samples of a batch take the rows in turn.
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

    def fixing_costs(self) -> Tensor:
        """``free_flow``, or its first row alone if all are the same."""
        assert self.free_flow is not None
        if "fixing costs" not in self.known:
            rows = self.free_flow
            same = len(rows) == 1 or bool((rows == rows[0]).all())
            self.known["fixing costs"] = rows[:1] if same else rows
        return self.known["fixing costs"]

    def of(self, samples: Tensor) -> "AllowedRoutes":
        """The routes of the samples with these numbers."""
        if self.free_flow is None or len(self.fixing_costs()) == 1:
            return self
        rows = samples.to(self.free_flow.device) % len(self.free_flow)
        return replace(self, free_flow=self.free_flow[rows], known={})


class Routes(ABC):
    """Skims and loading at fixed ``costs``. Nothing is differentiable.

    Links are ``[..., links]`` and matrices are ``[..., origins, zones]``, with the batch dimensions
    of the costs. Flows are those of this rank's origins alone.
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
        """The Hessian of Σ demand × skim at fixed γ̃. Best routes stay put, and take a tensor."""
        return lambda d_costs, d_demand: self.load(d_demand)

    def rough(self, gain: Tensor) -> Self:
        """The same routes, perhaps less exactly, for the products that only find a direction.

        ``gain`` is how many times the caller magnifies a relative error in each link's flow.
        """
        return self

    def second_skims(self, u: Tensor, v: Tensor) -> Tensor:
        """The second derivative of the skims, for the changes ``u`` and ``v`` in the costs."""
        self._require_linear()
        return self.skims.new_zeros(self.skims.shape)

    def second_flows(self, demand: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """The second derivative of :meth:`load`, likewise."""
        self._require_linear()
        return self.costs.new_zeros(self.costs.shape)

    def trees(self) -> Tensor:
        """The link by which a best route enters each node, ``[..., origins, nodes]``.

        It is the number of links at the origin, and where there is no route. Only the scatter
        engine's best routes have trees.
        """
        raise NotImplementedError

    def flat(self, values: Tensor, dims: int) -> Tensor:
        """``values``, whose last ``dims`` are a sample's own, with exactly one batch dimension."""
        own = values.shape[values.dim() - dims :]
        if self.costs.dim() == 1:
            return values.reshape(1, *own)
        return values.expand(self.costs.shape[:-1] + own).flatten(0, self.costs.dim() - 2)

    def batched(self, values: Tensor) -> Tensor:
        """The inverse of :meth:`flat`."""
        return values.reshape(self.costs.shape[:-1] + values.shape[1:])

    @abstractmethod
    def _skim(self) -> Tensor: ...

    def _require_linear(self) -> None:
        if type(self).linearise is not Routes.linearise:
            raise NotImplementedError(f"{type(self).__name__} has first derivatives only.")


class RouteShares(ABC):
    """How each class's trips split among best routes that tie, which the costs do not tell.

    Links are ``[classes, links]`` and pairs are ``[classes, zones, zones]``. Those that are a
    method's state have a class method ``stack``, which joins a batch's.
    """

    @abstractmethod
    def load(self, demand: Tensor) -> Tensor:
        """Each class's link flows. They are linear in the demand."""

    @abstractmethod
    def along(self, values: Tensor) -> Tensor:
        """The transpose of :meth:`load`. A pair without routes gets 0."""
