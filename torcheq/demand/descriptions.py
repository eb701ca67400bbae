"""Demand models as users state them. A solve checks each, and makes a ``DemandModel`` of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from torch import Tensor

from ..errors import InputError
from ..numerics.linalg import finite
from ..pytrees import pytree


@pytree()
@dataclass(frozen=True, eq=False)
class Gravity:
    """Trips ∝ prior × exp(−(skims + pair_costs) / gamma), scaled to meet the zones' totals.

    Attributes:
        departures, arrivals: the trips from and to each zone, ``[..., zones]``. If one is None,
            only the other is met: a logit choice of zones, whose sizes go in ``prior``.
        gamma: the dispersion, in units of cost. The deterrence is 1 / gamma.
        prior: K-factors, which broadcast to ``[..., zones, zones]``. A 0 shuts a pair.
        pair_costs: costs besides the route's, such as terminal times, parking, and on the
            diagonal the cost of a trip within a zone. They broadcast too, and ∞ shuts a pair.
        intrazonal, pairs, balance: as for :func:`torcheq.distribute`.
    """

    departures: Tensor | None
    arrivals: Tensor | None
    gamma: float | Tensor
    prior: Tensor | None = None
    pair_costs: Tensor | None = None
    _: KW_ONLY
    intrazonal: bool = True
    pairs: Tensor | None = None
    balance: str | None = None
    _base = None  # a pivot's, from which a solve starts

    @classmethod
    def pivot(cls, base: Any, gamma: float | Tensor) -> Gravity:
        """The model that gives the trips of ``base`` at its costs, and moves them as those change.

        On the base's links, a solve with no ``start`` starts from it.

        Args:
            base: a result, or one of its ``classes``. Its trips by road give the totals, and a
                pair without any gets none.
            gamma: the dispersion, in units of cost.
        """
        trips, skims = getattr(base, "demand", None), getattr(base, "skims", None)
        if not (isinstance(trips, Tensor) and isinstance(skims, Tensor)):
            raise InputError(f"A pivot's base must be a result, not {type(base).__name__}.")
        if len(names := [*getattr(base, "classes", ())]) > 1:
            raise InputError(
                "The base has several user classes, each with its own costs. Pivot each on its "
                f"own part, such as base.classes[{names[0]!r}]."
            )
        if trips.shape[-2] != trips.shape[-1]:
            raise InputError("The base holds only some origins. Pivot on one that is not sharded.")
        model = cls(trips.sum(-1), trips.sum(-2), gamma, trips, -finite(skims))
        vars(model)["_base"] = base
        return model


@pytree()
@dataclass(frozen=True, eq=False)
class Elastic:
    """Each pair's trips respond to its own cost: trips × exp((costs − skims) / gamma).

    Attributes:
        trips: those made at the given costs, ``[..., zones, zones]``.
        costs: such as a base year's skims. They broadcast to ``[..., zones, zones]``.
        gamma: the rise in cost that divides the trips by e. The elasticity is −skim / gamma.
    """

    trips: Tensor
    costs: Tensor
    gamma: float | Tensor


@pytree("model", "costs")
@dataclass(frozen=True, eq=False)
class Modes:
    """Trips that split between the road and other modes by a logit model.

    A result's ``demand`` holds the trips by road, and its ``modes`` the others.

    Attributes:
        model: the trips by all modes: a matrix, or a :class:`Gravity` or :class:`Elastic` model,
            which responds to the log-sum of the modes' costs.
        costs: by name, each other mode's cost with any constant of its own. They broadcast to
            ``[..., zones, zones]``, and ∞ shuts the mode.
        gamma: the dispersion among modes. In a nested logit it is at most that of ``model``.
    """

    model: Tensor | Gravity | Elastic
    costs: Mapping[str, Tensor]
    gamma: float | Tensor
