"""Elastic demand: each pair's trips fall off exponentially with their own cost.

If d⁰ trips are made at the cost T⁰, then

    d(T) = d⁰ exp((T⁰ − T) / γ),    Ω(d) = Σ γ (d ln(d / d⁰) − d) − T⁰ d.

That is an entropy model with K = d⁰, U = −T⁰ and no totals to meet. Its surplus is γ Σ d.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..migration import pickled_as
from ..numerics.inputs import pytree
from .entropy import EntropyFunction, EntropyModel
from .model import Jacobian, require_amounts, require_each


@pickled_as("torcheq.demand")
@pytree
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
    _dims: ClassVar = {"trips": 2, "costs": 2, "gamma": 0}


@dataclass(frozen=True, eq=False)
class Exponential(EntropyModel):
    """:class:`Elastic` as solvers see it. The ``prior`` is d⁰, and the ``pair_costs`` are −T⁰."""

    prior: Tensor
    pair_costs: Tensor
    gamma: Tensor
    pairs: Tensor
    optional = True
    _amounts = ("prior",)

    @property
    def support(self) -> Tensor:
        return self.pairs & (self.prior > 0)

    def trips(self, skims: Tensor, *multipliers: Tensor) -> Tensor:
        utilities, open_pairs = self._utilities(skims)
        # The cap is far beyond any solution, and keeps a solver's first trials from overflowing.
        cap = math.log(torch.finfo(skims.dtype).max) / 3
        return self.prior * (utilities.clamp(max=cap).exp() * open_pairs)

    def value(self, skims: Tensor, *multipliers: Tensor) -> Tensor:
        return -self.gamma * self.origins.sum(self.trips(skims).sum((-2, -1)))

    def surplus(self, skims: Tensor, trips: Tensor, objective: Tensor) -> Tensor:
        return -self.value(skims)

    def total(self) -> Tensor:
        return self.origins.sum(self.prior.sum((-2, -1)))

    def function(self) -> EntropyFunction:
        return EntropyFunction(self)

    def capped(self, trips: Tensor) -> Tensor:
        return trips.minimum(self.prior)

    def linearise(self, skims: Tensor, trips: Tensor) -> Jacobian:
        slopes = trips / -self.gamma[..., None, None]
        return lambda d_skims: (slopes * d_skims,)

    def reachable(self, routed: Tensor) -> Self:
        return replace(self, prior=self.prior * routed)

    def checked(self, routed: Tensor, zone_ids: Sequence[Hashable], owner: str = "") -> Self:
        # These come before the shared checks, so that a message uses the names of `Elastic`.
        first = self.origins.rows.start
        with self.origins.together():
            require_amounts(f"trips{owner}", self.prior, zone_ids, first)
            costs = -self.pair_costs
            rule = "Where there are trips it must be finite."
            require_each(f"costs{owner}", costs, costs.isfinite(), rule, zone_ids, first)
        return super().checked(routed, zone_ids, owner)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"model": "elastic", "intrazonal": None}

    def _total_term(self, total: Tensor) -> Tensor:
        return total
