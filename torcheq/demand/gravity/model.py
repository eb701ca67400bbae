"""The trips of greatest entropy that meet each zone's totals."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ...errors import InputError, require_positive
from ...linalg import TINY
from ..base import DemandModel, Jacobian, require_amounts
from .derivative import GravityJacobian
from .feasibility import ROUNDING, feasible
from .furness import Furness


@dataclass(frozen=True, eq=False)
class Gravity(DemandModel):
    """Ω(d) = γ Σ d ln(d / N), over the matrices of N trips with the given row and column sums.

    Attributes:
        departures, arrivals: those sums, l and w in the paper, ``[..., zones]``.
        gamma: the dispersion, in units of cost.
        pairs: a mask of where trips may go.
    """

    departures: Tensor
    arrivals: Tensor
    gamma: Tensor
    pairs: Tensor
    kind = "the two-stage model"
    multipliers = ("origin_potentials", "destination_potentials")
    _dims: ClassVar = {"departures": 1, "arrivals": 1, "gamma": 0, "pairs": 2}
    _amounts = ("departures", "arrivals")

    @property
    def support(self) -> Tensor:
        sends, receives = self.origins.own(self.departures) > 0, self.arrivals > 0
        return self.pairs & sends[..., None] & receives[..., None, :]

    def objective(self, trips: Tensor) -> Tensor:
        def x_log_x(x: Tensor) -> Tensor:
            return x * torch.where(x > 0, x, 1.0).log()

        total = self.origins.sum(trips.sum((-2, -1)))
        return self.gamma * (self.origins.sum(x_log_x(trips).sum((-2, -1))) - x_log_x(total))

    def trips(self, skims: Tensor, *multipliers: Tensor) -> Tensor:
        logits, log_sum = self._logits(skims, *multipliers)
        return self.total()[..., None, None] * (logits - log_sum[..., None, None]).exp()

    def value(self, skims: Tensor, *multipliers: Tensor) -> Tensor:
        paid = (self.departures * multipliers[0] + self.arrivals * multipliers[1]).sum(-1)
        return paid - self.total() * self.gamma * self._logits(skims, *multipliers)[1]

    def total(self) -> Tensor:
        return self.departures.sum(-1)

    def gradient(self, trips: Tensor) -> Tensor:
        return trips.clamp(min=TINY).log_().mul_(self.gamma[..., None, None])

    def hvp(self, trips: Tensor, change: Tensor) -> Tensor:
        return (change / trips.clamp(min=TINY)).mul_(self.gamma[..., None, None])

    def violation(self, trips: Tensor) -> Tensor:
        leaving, arriving = self.origins.gather(trips.sum(-1)), self.origins.sum(trips.sum(-2))
        missed = [leaving - self.departures, arriving - self.arrivals]
        return torch.cat([*missed, super().violation(trips)], -1)

    def function(self) -> Furness:
        return Furness(self)

    def linearise(self, skims: Tensor, trips: Tensor) -> Jacobian:
        return GravityJacobian(self, skims, trips)

    def tangent(self, skims: Tensor, jacobian: Jacobian) -> Tensor:
        scale = self.gamma / self.gamma.detach()  # γ acts as the inverse of a factor on the costs
        return jacobian(skims / scale[..., None, None], self.departures, self.arrivals)[0]

    def checked(self, routed: Tensor, zone_ids: Sequence[Hashable], owner: str = "") -> Self:
        """With totals that some matrix meets. Arrivals absorb a rounding error in the sums."""
        require_amounts(f"departures{owner}", self.departures, zone_ids, dims=1)
        require_amounts(f"arrivals{owner}", self.arrivals, zone_ids, dims=1)
        require_positive(f"gamma{owner}", self.gamma)
        sums = self.departures.sum(-1), self.arrivals.sum(-1)
        for leaving, arriving in torch.stack(sums, -1).view(-1, 2).tolist():
            if abs(leaving - arriving) > ROUNDING * max(leaving, arriving):
                raise InputError(
                    f"The departures{owner} sum to {leaving:,.10g} but the arrivals to "
                    f"{arriving:,.10g}. Make them equal, or say which sum to keep: "
                    'balance="departures" or "arrivals".'
                )
        arrivals = self.arrivals * (sums[0] / sums[1]).nan_to_num(1.0)[..., None]
        model = replace(self, arrivals=arrivals, pairs=self.pairs & routed)
        return replace(model, arrivals=feasible(model, zone_ids, owner))

    def block(self) -> dict[str, Any]:
        total = self.total()[..., None].clamp(min=TINY)
        shares = [x / total for x in (self.departures, self.arrivals)]
        return {"totals": shares, "gamma": self.gamma.tolist()}

    def describe(self) -> dict[str, Any]:
        diagonal = self.pairs.diagonal(self.origins.rows.start, -2, -1)
        within = self.origins.max(diagonal.any(-1).long()).bool().tolist()
        return {"model": "two-stage", "gamma": self.gamma.tolist(), "intrazonal": within}

    def _logits(self, skims: Tensor, leaving: Tensor, arriving: Tensor) -> tuple[Tensor, Tensor]:
        """(λ + μ − T) / γ and its logsumexp. An empty zone's potential would have to reach −∞."""
        gains = self.origins.own(leaving)[..., None] + self.origins.shared(arriving)[..., None, :]
        logits = ((gains - skims) / self.gamma[..., None, None]).where(self.support, -torch.inf)
        return logits, self.origins.logsumexp(logits.logsumexp((-2, -1)))
