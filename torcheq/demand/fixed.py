"""A given OD matrix."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .model import DemandFunction, DemandModel, Jacobian, require_amounts


@dataclass(frozen=True, eq=False)
class Fixed(DemandModel):
    """Trips that do not respond to cost: Ω is 0 at ``demand``, and ∞ anywhere else."""

    demand: Tensor
    kind = "assignment"
    _dims: ClassVar = {"demand": 2}
    _amounts = ("demand",)

    @property
    def support(self) -> Tensor:
        return self.demand > 0

    def objective(self, trips: Tensor) -> Tensor:
        return trips.new_zeros(trips.shape[:-2])

    def trips(self, skims: Tensor, *multipliers: Tensor) -> Tensor:
        return self.demand

    def gradient(self, trips: Tensor) -> Tensor:
        return 0 * trips

    def hvp(self, trips: Tensor, change: Tensor) -> Tensor:
        return 0 * change

    def total(self) -> Tensor:
        return self.origins.sum(self.demand.sum((-2, -1)))

    def function(self) -> DemandFunction:
        return _Given(self)

    def reachable(self, routed: Tensor) -> Self:
        return replace(self, demand=self.demand * routed)

    def violation(self, trips: Tensor) -> Tensor:
        return self.origins.sum((trips - self.demand).abs().sum((-2, -1)))[..., None]

    def linearise(self, skims: Tensor, trips: Tensor) -> Jacobian:
        return lambda d_skims: (torch.zeros_like(d_skims),)

    def checked(self, routed: Tensor, zone_ids: Sequence[Hashable], owner: str = "") -> Self:
        with self.origins.together():
            require_amounts(f"demand{owner}", self.demand, zone_ids, self.origins.rows.start)
        return self

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"model": "assignment"}


class _Given(DemandFunction):
    """Each pair's trips are a constraint, whose multiplier is the skim."""

    def reduced_skims(self) -> Tensor:
        return torch.zeros_like(self._trips)

    def excess(self, trips: Tensor) -> Tensor:
        return trips.new_zeros(trips.shape[:-2])
