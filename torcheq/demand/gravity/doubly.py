"""The trips of greatest entropy that meet each zone's departures and arrivals."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ...errors import InputError
from ...linalg import TINY, finite
from ..base import Jacobian, never, require_amounts
from ..entropy import EntropyModel
from .derivative import GravityJacobian
from .feasibility import ROUNDING, feasible
from .furness import Furness


@dataclass(frozen=True, eq=False)
class DoublyConstrained(EntropyModel):
    """The entropy model over the matrices with given row and column sums.

    Attributes:
        departures, arrivals: those sums, l and w in the paper, ``[..., zones]``.
    """

    departures: Tensor
    arrivals: Tensor
    gamma: Tensor
    pairs: Tensor
    prior: Tensor | None = None
    pair_costs: Tensor | None = None
    kind = "the two-stage model"
    multipliers = ("origin_potentials", "destination_potentials")
    _dims: ClassVar = {"departures": 1, "arrivals": 1} | EntropyModel._dims
    _amounts = ("departures", "arrivals")

    @property
    def support(self) -> Tensor:
        sends, receives = self.origins.own(self.departures) > 0, self.arrivals > 0
        return self.pairs & sends[..., None] & receives[..., None, :]

    def trips(self, skims: Tensor, *multipliers: Tensor) -> Tensor:
        logits, log_sum = self._logits(skims, *multipliers)
        return self.total()[..., None, None] * (logits - log_sum[..., None, None]).exp()

    def value(self, skims: Tensor, *multipliers: Tensor) -> Tensor:
        paid = (self.departures * multipliers[0] + self.arrivals * multipliers[1]).sum(-1)
        return paid - self.total() * self.gamma * self._logits(skims, *multipliers)[1]

    def total(self) -> Tensor:
        return self.departures.sum(-1)

    def plain(self) -> Self:
        """The model without K and U. It has the same trips at the costs :meth:`with_offsets`."""
        return replace(self, prior=None, pair_costs=None)

    def violation(self, trips: Tensor) -> Tensor:
        leaving, arriving = self.origins.gather(trips.sum(-1)), self.origins.sum(trips.sum(-2))
        missed = [leaving - self.departures, arriving - self.arrivals]
        return torch.cat([*missed, super().violation(trips)], -1)

    def function(self) -> Furness:
        return Furness(self)

    def linearise(self, skims: Tensor, trips: Tensor) -> Jacobian:
        return GravityJacobian(self.plain(), self.with_offsets(skims), trips)

    def tangent(self, skims: Tensor, jacobian: Jacobian, trips: Tensor) -> Tensor:
        scale = self.gamma / self.gamma.detach()  # γ acts as the inverse of a factor on the costs
        costs = self.with_offsets(finite(skims)) / scale[..., None, None]
        # The Jacobian is that of the checked model, whose arrivals were scaled by a rounding error.
        met, given = trips.detach().sum(-2), self.arrivals.detach()
        scaled = (met / given).where(given > 0, (met.sum(-1) / given.sum(-1))[..., None])
        arrivals = self.arrivals * scaled.nan_to_num(1.0).clamp(1 - 2 * ROUNDING, 1 + 2 * ROUNDING)
        return jacobian(costs, self.departures, arrivals)[0].masked_fill(skims.isinf(), 0.0)

    def reachable(self, routed: Tensor) -> Self:
        """The arrivals that are left are scaled to the same share as the departures."""
        origins, sends, receives = self.origins, self.departures > 0, self.arrivals > 0

        def kept(pairs: Tensor) -> Tensor:
            leaving = origins.gather((pairs & receives[..., None, :]).sum(-1))
            arriving = origins.sum((pairs & origins.own(sends)[..., None]).sum(-2))
            return torch.cat([leaving, arriving], -1) > 0

        zones = kept(self.pairs & routed) | ~kept(self.pairs)
        given = torch.stack([self.departures, self.arrivals], -2)
        left = given * zones.view(given.shape)
        shares = left.sum(-1, keepdim=True) / given.sum(-1, keepdim=True).clamp(min=TINY)
        scale = (shares[..., 0, :] / shares[..., 1, :].clamp(min=TINY)).nan_to_num(1.0)
        return replace(self, departures=left[..., 0, :], arrivals=left[..., 1, :] * scale)

    def checked(self, routed: Tensor, zone_ids: Sequence[Hashable], owner: str = "") -> Self:
        """With totals that some matrix meets. Arrivals absorb a rounding error in the sums."""
        require_amounts(f"departures{owner}", self.departures, zone_ids, dims=1)
        require_amounts(f"arrivals{owner}", self.arrivals, zone_ids, dims=1)
        model = super().checked(routed, zone_ids, owner)
        sums = self.departures.sum(-1), self.arrivals.sum(-1)
        for leaving, arriving in torch.stack(sums, -1).view(-1, 2).tolist():
            if abs(leaving - arriving) > ROUNDING * max(leaving, arriving):
                raise InputError(
                    f"The departures{owner} sum to {leaving:,.10g} but the arrivals to "
                    f"{arriving:,.10g}. Make them equal, or say which sum to keep: "
                    'balance="departures" or "arrivals".'
                )
        arrivals = self.arrivals * (sums[0] / sums[1]).nan_to_num(1.0)[..., None]
        model = replace(model, arrivals=arrivals)
        return replace(model, arrivals=feasible(model, zone_ids, owner))

    def block(self) -> dict[str, Any]:
        total = self.total()[..., None].clamp(min=TINY)
        shares = [x / total for x in (self.departures, self.arrivals)]
        return {"totals": shares, "gamma": self.gamma.tolist()}

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"model": "two-stage"}

    def _logits(self, skims: Tensor, leaving: Tensor, arriving: Tensor) -> tuple[Tensor, Tensor]:
        """(λ + μ − T − U) / γ + ln K, and its logsumexp. Empty zones would need λ or μ of −∞."""
        gains = self.origins.own(leaving)[..., None] + self.origins.shared(arriving)[..., None, :]
        gains = (gains - self.with_offsets(skims)).where(self.support, 0.0)
        logits = (gains / self.gamma[..., None, None]).where(self.support, never(gains))
        log_sum = self.origins.logsumexp(logits.logsumexp((-2, -1)))
        return logits, log_sum.where(self.total() > 0, 0.0)
