"""Fixed demand: a given OD matrix, whatever the costs.

As a demand model, its Ω is 0 at that matrix and ∞ at any other, so V(T) is the trips' total cost.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..numerics.autodiff import is_tracked
from ..numerics.pairs import Pairs
from .model import DemandFunction, DemandModel, Jacobian, require_amounts


@dataclass(frozen=True, eq=False)
class Fixed(DemandModel):
    """Trips that do not respond to cost, ``[..., origins, zones]`` or over a list of pairs."""

    demand: Tensor
    kind = "assignment"
    _dims: ClassVar = {"demand": 2}
    _amounts = ("demand",)

    def on(self, pairs: Pairs) -> Self:
        """The same trips, as a matrix over other pairs."""
        demand = pairs.of(self.demand, self.origins.pairs)
        return replace(self, demand=demand, origins=replace(self.origins, pairs=pairs))

    @property
    def support(self) -> Tensor:
        return self.demand > 0

    def objective(self, trips: Tensor) -> Tensor:
        return trips.new_zeros(trips.shape[:-2])

    def trips(self, skims: Tensor, *multipliers: Tensor) -> Tensor:
        return self.demand

    def total(self) -> Tensor:
        return self.origins.sum(self.demand.sum((-2, -1)))

    def violation(self, trips: Tensor) -> Tensor:
        return self.origins.sum((trips - self.demand).abs().sum((-2, -1)))[..., None]

    def function(self) -> DemandFunction:
        return _FixedFunction(self)

    def gradient(self, trips: Tensor) -> Tensor:
        return 0 * trips

    def hvp(self, trips: Tensor, change: Tensor) -> Tensor:
        return 0 * change

    def linearise(self, skims: Tensor, trips: Tensor) -> Jacobian:
        return lambda d_skims: (torch.zeros_like(d_skims),)

    def tangent(self, skims: Tensor, jacobian: Jacobian, trips: Tensor) -> Tensor:
        if not is_tracked([self.demand]):
            return torch.zeros_like(trips)
        return super().tangent(skims, jacobian, trips)

    def reachable(self, routed: Tensor) -> Self:
        return replace(self, demand=self.demand * routed)

    def checked(self, routed: Tensor, zone_ids: Sequence[Hashable], owner: str = "") -> Self:
        first, pairs = self.origins.rows.start, self.origins.pairs
        with self.origins.together():
            require_amounts(f"demand{owner}", self.demand, zone_ids, first, pairs=pairs)
        return self

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"model": "assignment"}


class _FixedFunction(DemandFunction):
    """Each pair's trips are a constraint whose multiplier is the skim, so nothing is left of it."""

    def reduced_skims(self) -> Tensor:
        return torch.zeros_like(self._trips)

    def excess(self, trips: Tensor) -> Tensor:
        return trips.new_zeros(trips.shape[:-2])
