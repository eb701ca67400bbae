"""What the models of greatest entropy share. Their trips are K exp(−(T + U) / γ), times factors."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..errors import require_positive
from ..numerics.linalg import TINY, finite
from .model import DemandFunction, DemandModel, require_each


class EntropyModel(DemandModel):
    """Ω(d) = ⟨d, U⟩ + γ Σ d ln(d / K), plus a term in the sum of the trips.

    Attributes:
        gamma: the dispersion, in units of cost.
        pairs: a mask of where trips may go.
        prior, pair_costs: K and U, or None for 1 and 0. Outside ``pairs`` they are harmless.
    """

    gamma: Tensor
    pairs: Tensor
    prior: Tensor | None
    pair_costs: Tensor | None
    _dims: ClassVar = {"gamma": 0, "pairs": 2, "prior": 2, "pair_costs": 2}

    @property
    def offsets(self) -> Tensor | None:
        """U − γ ln K, the costs that stand for both. None if there is neither."""
        if self.prior is None:
            return self.pair_costs
        penalty = -self.gamma[..., None, None] * self.prior.log()
        return penalty if self.pair_costs is None else penalty + self.pair_costs

    def with_offsets(self, skims: Tensor) -> Tensor:
        return skims if (offsets := self.offsets) is None else skims + offsets

    def objective(self, trips: Tensor) -> Tensor:
        made, prior = trips > 0, self.prior
        ratio = trips if prior is None else trips / prior.where(made, 1.0)
        each = self.gamma[..., None, None] * ratio.where(ratio > 0, 1.0).log()
        each = each if self.pair_costs is None else each + self.pair_costs
        sums = self.origins.sum(torch.stack([x.sum((-2, -1)) for x in (trips * each, trips)]))
        return sums[0] - self.gamma * self._of_total(sums[1])

    def gradient(self, trips: Tensor) -> Tensor:
        ratio = trips if self.prior is None else (trips / self.prior).nan_to_num_(1.0, 1.0)
        slopes = ratio.clamp(min=TINY).log_().mul_(self.gamma[..., None, None])
        return slopes if self.pair_costs is None else slopes.add_(self.pair_costs)

    def hvp(self, trips: Tensor, change: Tensor) -> Tensor:
        return (change / trips.clamp(min=TINY)).mul_(self.gamma[..., None, None])

    def checked(self, routed: Tensor, zone_ids: Sequence[Hashable], owner: str = "") -> Self:
        require_positive(f"gamma{owner}", self.gamma)
        with self.origins.together():
            where = zone_ids, self.origins.rows.start
            if self.prior is not None:
                good = (self.prior >= 0) & self.prior.isfinite()
                need = "It must be a finite number, 0 or more."
                require_each(f"prior{owner}", self.prior, good, need, *where)
            if self.pair_costs is not None:
                good, need = self.pair_costs.isfinite(), "It must be a number, or ∞ to shut a pair."
                require_each(f"pair_costs{owner}", self.pair_costs, good, need, *where)
        return replace(self, pairs=self.pairs & routed)  # type: ignore[call-arg]

    def describe(self) -> dict[str, Any]:
        diagonal = self.pairs.diagonal(self.origins.rows.start, -2, -1)
        within = self.origins.max(diagonal.any(-1).long()).bool().tolist()
        return super().describe() | {"gamma": self.gamma.tolist(), "intrazonal": within}

    def _of_total(self, total: Tensor) -> Tensor:
        """What Ω subtracts, over γ. With N ln N, it grows in proportion to the N trips."""
        return total * total.where(total > 0, 1.0).log()

    def _utilities(self, skims: Tensor) -> tuple[Tensor, Tensor]:
        """−(T + U) / γ, which is finite everywhere, and the mask of the open pairs."""
        costs = finite(skims) if self.pair_costs is None else finite(skims) + self.pair_costs
        return costs / -self.gamma[..., None, None], self.pairs & ~skims.isinf()


class EntropyFunction(DemandFunction):
    model: EntropyModel

    def excess(self, trips: Tensor) -> Tensor:
        """γ · KL(trips ‖ the latest solution)."""
        gamma = self.model.gamma.to(trips)
        margins = self.model.gradient(trips).add_(self.reduced_skims()).sub_(gamma[..., None, None])
        return self.model.origins.sum(margins.mul_(trips).sum((-2, -1)) + gamma * self._made())

    def _made(self) -> Tensor:
        """The trips of the latest solution, from this rank's origins."""
        return self._trips.sum((-2, -1))
