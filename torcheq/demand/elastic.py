"""Trips that fall off exponentially with their own cost."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from .entropy import EntropyFunction, EntropyModel
from .model import Jacobian, require_amounts, require_each


@dataclass(frozen=True, eq=False)
class Exponential(EntropyModel):
    """Ω(d) = ⟨d, U⟩ + γ Σ (d ln(d / K) − d), where K trips are made at the costs −U."""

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
        vast = math.log(torch.finfo(skims.dtype).max) / 3  # far from any solution, yet finite
        return self.prior * (utilities.clamp(max=vast).exp() * open_pairs)

    def value(self, skims: Tensor, *multipliers: Tensor) -> Tensor:
        return -self.gamma * self.origins.sum(self.trips(skims).sum((-2, -1)))

    def surplus(self, skims: Tensor, trips: Tensor, objective: Tensor) -> Tensor:
        return -self.value(skims)

    def capped(self, trips: Tensor) -> Tensor:
        return trips.minimum(self.prior)

    def total(self) -> Tensor:
        return self.origins.sum(self.prior.sum((-2, -1)))

    def function(self) -> EntropyFunction:
        return EntropyFunction(self)

    def linearise(self, skims: Tensor, trips: Tensor) -> Jacobian:
        slopes = trips / -self.gamma[..., None, None]
        return lambda d_skims: (slopes * d_skims,)

    def reachable(self, routed: Tensor) -> Self:
        return replace(self, prior=self.prior * routed)

    def checked(self, routed: Tensor, zone_ids: Sequence[Hashable], owner: str = "") -> Self:
        with self.origins.together():
            where = zone_ids, self.origins.rows.start
            require_amounts(f"trips{owner}", self.prior, *where)
            good, need = self.pair_costs.isfinite(), "Where there are trips it must be finite."
            require_each(f"costs{owner}", -self.pair_costs, good, need, *where)
        return super().checked(routed, zone_ids, owner)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"model": "elastic", "intrazonal": None}

    def _of_total(self, total: Tensor) -> Tensor:
        return total
