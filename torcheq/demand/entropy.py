"""What the gravity models and the elastic model share: they maximise entropy.

With a prior K, costs U besides the route's, and a dispersion γ, each has

    Ω(d) = ⟨d, U⟩ + γ Σ d ln(d / K) − γ h(Σ d),

so its trips are K exp(−(T + U) / γ), times a factor for each total that it must meet. The models
differ in those totals, and in h.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..errors import require_positive
from ..numerics.linalg import TINY, finite
from .model import DemandFunction, DemandModel, require_each


class EntropyModel(DemandModel):
    """A model with the Ω above.

    Attributes:
        gamma: the dispersion, in units of cost, ``[...]``.
        pairs: a mask of where trips may go.
        prior, pair_costs: K and U, or None for 1 and 0. They are finite outside ``pairs`` too.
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
        offsets = self.offsets
        return skims if offsets is None else skims + offsets

    def objective(self, trips: Tensor) -> Tensor:
        # Pairs without trips take the logarithm of 1, which keeps their gradients finite.
        ratio = trips if self.prior is None else trips / self.prior.where(trips > 0, 1.0)
        per_trip = self.gamma[..., None, None] * ratio.where(ratio > 0, 1.0).log()
        if self.pair_costs is not None:
            per_trip = per_trip + self.pair_costs
        sums = torch.stack([(trips * per_trip).sum((-2, -1)), trips.sum((-2, -1))])
        over_pairs, total = self.origins.sum(sums)
        return over_pairs - self.gamma * self._total_term(total)

    def gradient(self, trips: Tensor) -> Tensor:
        ratio = trips if self.prior is None else (trips / self.prior).nan_to_num_(1.0, 1.0)
        slopes = ratio.clamp(min=TINY).log_().mul_(self.gamma[..., None, None])
        return slopes if self.pair_costs is None else slopes.add_(self.pair_costs)

    def hvp(self, trips: Tensor, change: Tensor) -> Tensor:
        return (change / trips.clamp(min=TINY)).mul_(self.gamma[..., None, None])

    def checked(self, routed: Tensor, zone_ids: Sequence[Hashable], owner: str = "") -> Self:
        require_positive(f"gamma{owner}", self.gamma)
        first = self.origins.rows.start
        with self.origins.together():
            if self.prior is not None:
                valid = (self.prior >= 0) & self.prior.isfinite()
                rule = "It must be a finite number, 0 or more."
                require_each(f"prior{owner}", self.prior, valid, rule, zone_ids, first)
            if self.pair_costs is not None:
                valid = self.pair_costs.isfinite()
                rule = "It must be a number, or ∞ to shut a pair."
                require_each(f"pair_costs{owner}", self.pair_costs, valid, rule, zone_ids, first)
        return replace(self, pairs=self.pairs & routed)  # type: ignore[call-arg]

    def describe(self) -> dict[str, Any]:
        diagonal = self.pairs.diagonal(self.origins.rows.start, -2, -1)
        intrazonal = self.origins.max(diagonal.any(-1).long()).bool().tolist()
        return super().describe() | {"gamma": self.gamma.tolist(), "intrazonal": intrazonal}

    def _total_term(self, total: Tensor) -> Tensor:
        """h(N) = N ln N, which makes Ω grow in proportion to the number of trips."""
        return total * total.where(total > 0, 1.0).log()

    def _utilities(self, skims: Tensor) -> tuple[Tensor, Tensor]:
        """−(T + U) / γ, which is finite everywhere, and the mask of the pairs that are open."""
        costs = finite(skims) if self.pair_costs is None else finite(skims) + self.pair_costs
        return costs / -self.gamma[..., None, None], self.pairs & ~skims.isinf()


class EntropyFunction(DemandFunction):
    """Evaluates an entropy model, whose part of the gap has a closed form."""

    model: EntropyModel

    def excess(self, trips: Tensor) -> Tensor:
        """γ · KL(trips ‖ the latest solution). No large terms cancel in it."""
        gamma = self.model.gamma.to(trips)
        per_trip = self.model.gradient(trips).add_(self.reduced_skims())
        per_trip.sub_(gamma[..., None, None])
        return self.model.origins.sum(per_trip.mul_(trips).sum((-2, -1)) + gamma * self._total())

    def _total(self) -> Tensor:
        """The number of trips from this rank's origins, in the latest solution."""
        return self._trips.sum((-2, -1))
