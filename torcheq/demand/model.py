"""The interface between a demand model and the solvers.

A model is a convex function Ω of the trips d, and an equilibrium minimises Σσ(f) + Ω(d). At the
costs T between zones, the skims, the model answers with the trips

    d(T) = argmin ⟨d, T⟩ + Ω(d).

That minimum, V(T), is concave, and its gradient is d(T). The users' surplus is −V(T). Solvers need
nothing else of a model, so one gap, one derivative and one dual serve them all.

Users state a model by a public description, such as ``Gravity``, from which a solve builds a
:class:`DemandModel`. Each model's file holds both. In a ``DemandModel``, trips are in passenger
cars and matrices are ``[..., origins, zones]``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..errors import InputError, some
from ..numerics.linalg import TINY, finite, spent, tangent
from ..numerics.origins import Origins
from ..numerics.pairs import EVERY_PAIR, Pairs

# A linear map from a change in the skims to a tuple that holds the change in the trips. A model
# with constraints may also take changes in their totals, and then adds those in its multipliers.
Jacobian = Callable[..., tuple[Tensor, ...]]


@dataclass(frozen=True, eq=False)
class DemandModel(ABC):
    """One class's demand. A new model needs only its tensors and the three abstract methods.

    The other methods then come from autograd. A model with constraints has a multiplier for each,
    and overrides :meth:`function` with a way to find them.

    Attributes:
        origins: the rows of the matrices that this process holds. The solve sets it.
        kind: what a solver must claim to handle.
        off_road: whether its trips are ``[..., 2, origins, zones]``: by road, and by other modes.
        optional: whether, by its own formula, a pair without a route makes no trips.
        multipliers: their names, as parameters of the dual. Each is ``[..., zones]``.
        _dims: the tensors that may be batched or differentiated, each with the number of its
            dimensions that are not the batch's.
        _amounts: those of them that count trips. The first adds up to all the trips.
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
        """Ω(d), summed over every rank's origins."""

    @abstractmethod
    def trips(self, skims: Tensor, *multipliers: Tensor) -> Tensor:
        """d(T), given the optimal multipliers. A pair whose skim is ∞ gets no trips."""

    # What follows from the trips.

    def value(self, skims: Tensor, *multipliers: Tensor) -> Tensor:
        """V(T) at the optimal multipliers, and a lower bound on it at any others."""
        trips = self.trips(skims, *multipliers)
        return self.origins.sum(spent(trips, skims).sum(-1)) + self.objective(trips)

    def surplus(self, skims: Tensor, trips: Tensor, objective: Tensor) -> Tensor:
        """−V(T), from a solution's trips and their Ω. Its error is no more than the gap."""
        return -self.origins.sum(spent(self.on_road(trips), skims).sum(-1)) - objective

    def on_road(self, trips: Tensor) -> Tensor:
        """The trips by road."""
        return trips

    def modes(self, trips: Tensor) -> dict[str, Tensor]:
        """The trips by each mode but the road."""
        return {}

    def total(self) -> Tensor:
        """About as many trips as there can be, as a scale for tolerances."""
        costless = torch.where(self.support, 0.0, torch.inf).double()
        return self.origins.sum(self.trips(costless).sum((-2, -1)))

    def violation(self, trips: Tensor) -> Tensor:
        """By how many trips each constraint is missed, ``[..., constraints]``."""
        outside = trips.masked_fill(self.support, 0.0)
        return self.origins.sum(outside.sum((-2, -1)))[..., None]

    # What solvers ask for.

    def function(self) -> DemandFunction:
        """A new evaluator of d(T), for one solve."""
        return DemandFunction(self)

    def capped(self, trips: Tensor) -> Tensor:
        """Trips to begin a solve with. Where no total limits d(T), at free flow it can be vast."""
        return trips

    def gradient(self, trips: Tensor) -> Tensor:
        """∇Ω(d), but for terms that no change within the constraints feels."""
        slopes = torch.func.grad(lambda d: self.objective(d).sum())(trips.clamp(min=TINY))
        return slopes.where(self.support, 0.0)

    def hvp(self, trips: Tensor, change: Tensor) -> Tensor:
        """The Hessian-vector product ∇²Ω(d) × change."""
        product = torch.func.vjp(self.gradient, trips)[1]
        return product(change)[0]

    def inverse_hessian(self, trips: Tensor) -> Callable[[Tensor], Tensor]:
        """The inverse of :meth:`hvp`, among the changes that keep the constraints."""
        # The trips are the model's answer to the skims −∇Ω(d), so ∇²Ω is the inverse of −d′(T).
        jacobian = self.linearise(-self.gradient(trips), trips)
        return lambda slopes: -jacobian(slopes)[0]

    def block(self) -> dict[str, Any]:
        """What an optimizer's parameter group needs to know of the multipliers."""
        return {}

    # Derivatives of d(T).

    def linearise(self, skims: Tensor, trips: Tensor) -> Jacobian:
        """The derivative of d(T). As the Hessian of V, it is symmetric."""
        return torch.func.vjp(self.trips, skims)[1]

    def tangent(self, skims: Tensor, jacobian: Jacobian, trips: Tensor) -> Tensor:
        """A straight-through term: zero in value, with the derivatives of d(T).

        Added to a solution's constant trips, it makes them differentiable in the skims and in the
        model's tensors.

        Args:
            skims: ∞ where there is no route.
            jacobian: applies :meth:`linearise` to the tangents of its arguments.
            trips: the solution's.
        """
        return tangent(self.trips(finite(skims))).masked_fill(skims.isinf(), 0.0)

    # Before a solve. ``routed`` is the mask of the pairs that have a route by road.

    def reachable(self, routed: Tensor) -> Self:
        """The model without the trips or totals that have no route at all. Gradients pass."""
        return self

    def rebalanced(self, routed: Tensor, stated: Self) -> Self:
        """The :meth:`reachable` part of the ``stated`` model, with totals that routes can meet."""
        return self

    def checked(self, routed: Tensor, zone_ids: Sequence[Hashable], owner: str = "") -> Self:
        """The model as a solver takes it, or an :class:`InputError` that names the fault.

        ``owner`` follows the name of an input in a message, which need not say which sample of a
        batch it is about.
        """
        return self

    def describe(self) -> dict[str, Any]:
        """What a result's ``settings`` record."""
        return {"model": type(self).__name__, "gamma": None, "intrazonal": None}


class DemandFunction:
    """Evaluates d(T) during one solve. A subclass may start each call from the one before."""

    def __init__(self, model: DemandModel) -> None:
        self.model = model

    def __call__(self, skims: Tensor) -> Tensor:
        self._skims = skims
        self._trips = self.model.trips(skims)
        return self._trips

    def resume(self, earlier: Self, samples: Tensor | None = None) -> None:
        """Before the first call, start from where another, or some of its samples, left off."""

    @property
    def multipliers(self) -> tuple[Tensor, ...]:
        """The optimal multipliers at the latest skims."""
        return ()

    def projected(self, trips: Tensor) -> Tensor:
        """The nearest trips that meet the constraints, in the Bregman distance of Ω."""
        return self(-self.model.gradient(trips))

    def reduced_skims(self) -> Tensor:
        """The latest skims less the multipliers. That is −∇Ω(d(T)), even where d(T) underflows."""
        return finite(self._skims).where(self.model.support, 0.0)

    def excess(self, trips: Tensor) -> Tensor:
        """⟨d, T⟩ + Ω(d) − V(T) at the latest skims: the demand's part of the gap."""
        model = self.model
        paid = model.origins.sum(spent(trips - self._trips, self._skims).sum(-1))
        return paid + model.objective(trips) - model.objective(self._trips)


def shut_utility(like: Tensor) -> float:
    """The utility of a choice that is shut. With −∞, gradients would be NaN where all are."""
    return torch.finfo(like.dtype).min / 1e8


def require_amounts(
    name: str,
    trips: Tensor,
    zone_ids: Sequence[Hashable],
    first_row: int = 0,
    dims: int = 2,
    pairs: Pairs = EVERY_PAIR,
) -> None:
    """Refuse trips that are negative or not finite. The arguments are as for `require_each`."""
    least, most = torch.stack(trips.aminmax()).tolist()
    if not 0 <= least <= most < torch.inf:
        valid = trips.isfinite() & (trips >= 0)
        rule = "Trips must be finite numbers, 0 or more."
        require_each(name, trips, valid, rule, zone_ids, first_row, dims, pairs)


def require_each(
    name: str,
    values: Tensor,
    valid: Tensor,
    rule: str,
    zone_ids: Sequence[Hashable],
    first_row: int = 0,
    dims: int = 2,
    pairs: Pairs = EVERY_PAIR,
) -> None:
    """Name the first zone or pair whose value is not ``valid``, and the ``rule`` that it breaks.

    ``dims`` is 1 for values by zone. A rank that holds only some origins begins at ``first_row``.
    """
    if valid.all():
        return
    index = (~valid).nonzero()[0].tolist()
    if dims == 1:
        place = f"at zone {zone_ids[index[-1]]}"
    else:
        row, column = map(int, pairs.ends(*index[-2:]))
        place = f"from zone {zone_ids[first_row + row]} to zone {zone_ids[column]}"
    raise InputError(f"{name} {place} is {values[tuple(index)].item():g}. {rule}")


def name_pairs(mask: Tensor, zone_ids: Sequence[Hashable], most: int = 5) -> str:
    """The first pairs in a mask ``[zones, zones]``, as ``zone 1 to zone 2, ... and 7 more``."""
    pairs = mask.nonzero()
    names = [f"zone {zone_ids[i]} to zone {zone_ids[j]}" for i, j in pairs[:most].tolist()]
    return some(names, len(pairs))
