"""What every demand model offers.

A model is a convex function Ω of the trips, and an equilibrium minimises Σσ(f) + Ω(d). At skims T
its trips are d(T) = argmin ⟨d, T⟩ + Ω(d). That minimum, V(T), is concave, and its gradient is d(T).
Trips are in passenger cars, and matrices are ``[..., origins, zones]``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..errors import InputError
from ..numerics.linalg import TINY, finite, spent, tangent
from ..numerics.origins import Origins

# From the tangents of the skims, and perhaps of more, to those of the trips and of as many more.
Jacobian = Callable[..., tuple[Tensor, ...]]


@dataclass(frozen=True, eq=False)
class DemandModel(ABC):
    """One class's demand. A model needs only its tensors and the abstract methods.

    The rest then come from autograd. A model with constraints has a multiplier for each, and a
    :meth:`function` of its own that finds them.

    Attributes:
        origins: the rows that this process holds. The solve sets it.
        kind: what a solver must claim to handle.
        off_road: whether its trips are ``[..., 2, origins, zones]``: by road, and otherwise.
        optional: whether, by its own formula, a pair without a route makes no trips.
        multipliers: their names, as parameters of the dual. Each is ``[zones]``.
        _dims: the tensors that may be batched or differentiated, each with its own dimensions.
        _amounts: those of them that count trips.
    """

    origins: Origins = field(default=Origins(0), kw_only=True)
    kind: ClassVar[str] = "other demand models"
    off_road: ClassVar[bool] = False
    optional: ClassVar[bool] = False
    multipliers: ClassVar[tuple[str, ...]] = ()
    _dims: ClassVar[dict[str, int]]
    _amounts: ClassVar[tuple[str, ...]]

    @property
    @abstractmethod
    def support(self) -> Tensor:
        """A mask of the pairs that can have trips by road."""

    @abstractmethod
    def objective(self, trips: Tensor) -> Tensor:
        """Ω(d), over every rank's origins."""

    @abstractmethod
    def trips(self, skims: Tensor, *multipliers: Tensor) -> Tensor:
        """d(T), if the multipliers are the best. A skim of ∞ gets no trips."""

    def value(self, skims: Tensor, *multipliers: Tensor) -> Tensor:
        """V(T) if the multipliers are the best, and otherwise less."""
        trips = self.trips(skims, *multipliers)
        return self.origins.sum(spent(trips, skims).sum(-1)) + self.objective(trips)

    def surplus(self, skims: Tensor, trips: Tensor, objective: Tensor) -> Tensor:
        """−V(T), from a solution's trips and their Ω. It errs by no more than the gap."""
        return -self.origins.sum(spent(self.on_road(trips), skims).sum(-1)) - objective

    def capped(self, trips: Tensor) -> Tensor:
        """Trips to begin with. Where no total limits d(T), at free flow it can be vast."""
        return trips

    def on_road(self, trips: Tensor) -> Tensor:
        return trips

    def modes(self, trips: Tensor) -> dict[str, Tensor]:
        """The trips by each mode but the road."""
        return {}

    def total(self) -> Tensor:
        """About as many trips as there can be."""
        costless = torch.where(self.support, 0.0, torch.inf).double()
        return self.origins.sum(self.trips(costless).sum((-2, -1)))

    def gradient(self, trips: Tensor) -> Tensor:
        """∇Ω(d), but for terms that no change within the constraints feels."""
        slopes = torch.func.grad(lambda x: self.objective(x).sum())(trips.clamp(min=TINY))
        return slopes.where(self.support, 0.0)

    def hvp(self, trips: Tensor, change: Tensor) -> Tensor:
        """∇²Ω(d) × change."""
        return torch.func.vjp(self.gradient, trips)[1](change)[0]

    def inverse_hessian(self, trips: Tensor) -> Callable[[Tensor], Tensor]:
        """The inverse of :meth:`hvp`, among the changes that keep the constraints."""
        jacobian = self.linearise(-self.gradient(trips), trips)
        return lambda slopes: -jacobian(slopes)[0]

    def violation(self, trips: Tensor) -> Tensor:
        """How far the trips are from meeting each constraint, in trips."""
        return self.origins.sum(trips.masked_fill(self.support, 0.0).sum((-2, -1)))[..., None]

    def function(self) -> DemandFunction:
        return DemandFunction(self)

    def linearise(self, skims: Tensor, trips: Tensor) -> Jacobian:
        """The derivative of d(T), which is a symmetric map."""
        return torch.func.vjp(self.trips, skims)[1]

    def tangent(self, skims: Tensor, jacobian: Jacobian, trips: Tensor) -> Tensor:
        """Zeros that change as d(T) does, with the skims and with the model's own tensors.

        Skims are ∞ where there is no route, and ``trips`` are the solution's. ``jacobian`` applies
        :meth:`linearise` to the tangents of its arguments.
        """
        return tangent(self.trips(finite(skims))).masked_fill(skims.isinf(), 0.0)

    def reachable(self, routed: Tensor) -> Self:
        """The model without those of its amounts that the ``routed`` pairs cannot carry."""
        return self

    def checked(self, routed: Tensor, zone_ids: Sequence[Hashable], owner: str = "") -> Self:
        """The model, fit for a solver, where only the ``routed`` pairs have a route.

        The error for a batch need not say which sample is at fault.
        """
        return self

    def block(self) -> dict[str, Any]:
        """What an optimizer needs to know of the multipliers."""
        return {}

    def describe(self) -> dict[str, Any]:
        """What a result's ``settings`` record."""
        return {"model": type(self).__name__, "gamma": None, "intrazonal": None}


class DemandFunction:
    """d(T) during one solve. A subclass may start each call from the one before.

    Attributes:
        multipliers: the best ones at the latest skims.
    """

    def __init__(self, model: DemandModel) -> None:
        self.model = model

    def resume(self, earlier: Self, samples: Tensor | None = None) -> None:
        """Before the first call, start from where another, or its ``samples``, left off."""

    def __call__(self, skims: Tensor) -> Tensor:
        self._skims, self._trips = skims, self.model.trips(skims)
        return self._trips

    @property
    def multipliers(self) -> tuple[Tensor, ...]:
        return ()

    def projected(self, trips: Tensor) -> Tensor:
        """The nearest trips, in the geometry of Ω, that meet the constraints."""
        return self(-self.model.gradient(trips))

    def reduced_skims(self) -> Tensor:
        """The latest skims less the multipliers: −∇Ω(d(T)), even where d(T) underflows."""
        return finite(self._skims).where(self.model.support, 0.0)

    def excess(self, trips: Tensor) -> Tensor:
        """⟨d, T⟩ + Ω(d) − V(T) at the latest skims: the demand's part of the gap."""
        model = self.model
        paid = model.origins.sum(spent(trips - self._trips, self._skims).sum(-1))
        return paid + model.objective(trips) - model.objective(self._trips)


def never(like: Tensor) -> float:
    """The utility of a shut choice: −∞ would give NaN gradients where all are shut."""
    return torch.finfo(like.dtype).min / 1e8


def require_amounts(
    name: str, trips: Tensor, zone_ids: Sequence[Hashable], first: int = 0, dims: int = 2
) -> None:
    """Refuse trips by zone or pair that are negative or not finite. Row 0 is zone ``first``."""
    least, most = torch.stack(trips.aminmax()).tolist()
    if not 0 <= least <= most < torch.inf:
        good, need = trips.isfinite() & (trips >= 0), "Trips must be finite numbers, 0 or more."
        require_each(name, trips, good, need, zone_ids, first, dims)


def require_each(
    name: str,
    values: Tensor,
    good: Tensor,
    need: str,
    zone_ids: Sequence[Hashable],
    first: int = 0,
    dims: int = 2,
) -> None:
    """Name the first zone or pair whose value is not ``good``, and say what it needs."""
    for place in (~good).nonzero()[:1].tolist():
        value, place = values[tuple(place)].item(), place[-dims:]
        zones = " to ".join(f"zone {zone_ids[zone]}" for zone in (first + place[0], *place[1:]))
        raise InputError(f"{name} {'from' if dims == 2 else 'at'} {zones} is {value:g}. {need}")
