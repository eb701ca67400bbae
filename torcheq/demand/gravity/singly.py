"""The gravity model with totals at one end: a logit choice of the zone at the other."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ...errors import InputError, some
from ...linalg import TINY, tangent
from ..base import Jacobian, never, require_amounts
from ..entropy import EntropyFunction, EntropyModel


@dataclass(frozen=True, eq=False)
class SinglyConstrained(EntropyModel):
    """The entropy model over the matrices with given row sums, or with given column sums.

    Attributes:
        totals: those sums, ``[..., zones]``.
        end: which they are, ``"departures"`` or ``"arrivals"``.
    """

    totals: Tensor
    end: str
    gamma: Tensor
    pairs: Tensor
    prior: Tensor | None = None
    pair_costs: Tensor | None = None
    _dims: ClassVar = {"totals": 1} | EntropyModel._dims
    _amounts = ("totals",)

    @property
    def support(self) -> Tensor:
        return self.pairs & (self._totals > 0)

    def trips(self, skims: Tensor, *multipliers: Tensor) -> Tensor:
        return self.choice(skims)[0]

    def choice(self, skims: Tensor) -> tuple[Tensor, Tensor]:
        """The trips, and the log-sum of the utilities among which each zone chooses."""
        utilities, open_pairs = self._utilities(skims)
        utilities = utilities if self.prior is None else utilities + self.prior.log()
        utilities = utilities.where(open_pairs, never(utilities))
        log_sums = utilities.logsumexp(self._dim, keepdim=True)
        log_sums = log_sums if self._dim == -1 else self.origins.logsumexp(log_sums)
        shared = log_sums if self._dim == -1 else self.origins.shared(log_sums)
        return (utilities - shared).exp() * open_pairs * self._totals, log_sums

    def total(self) -> Tensor:
        return self.totals.sum(-1)

    def violation(self, trips: Tensor) -> Tensor:
        return torch.cat([self._by_zone(trips) - self.totals, super().violation(trips)], -1)

    def function(self) -> _Choice:
        return _Choice(self)

    def linearise(self, skims: Tensor, trips: Tensor) -> Jacobian:
        shares = trips / self._sums(trips).clamp(min=TINY)
        slopes = trips / self.gamma[..., None, None]
        return lambda d_skims: ((self._sums(shares * d_skims) - d_skims).mul_(slopes),)

    def tangent(self, skims: Tensor, jacobian: Jacobian, trips: Tensor) -> Tensor:
        return tangent(self.trips(skims))

    def reachable(self, routed: Tensor) -> Self:
        stranded = (self._by_zone(self.pairs & routed) == 0) & (self._by_zone(self.pairs) > 0)
        return replace(self, totals=self.totals * ~stranded)

    def checked(self, routed: Tensor, zone_ids: Sequence[Hashable], owner: str = "") -> Self:
        require_amounts(f"{self.end}{owner}", self.totals, zone_ids, dims=1)
        model = super().checked(routed, zone_ids, owner)
        stuck = (self.totals > 0) & (self._by_zone(model.pairs) == 0)
        if zones := [zone_ids[zone] for zone in stuck.nonzero()[:, -1].tolist()]:
            raise InputError(
                f"No matrix meets the {self.end}{owner} of zone {some(zones)}: every pair that "
                "could carry them is shut. Check the prior, the allowed pairs and the roads."
            )
        return model

    def describe(self) -> dict[str, Any]:
        name = "destination choice" if self._dim == -1 else "origin choice"
        return super().describe() | {"model": name}

    @property
    def _dim(self) -> int:
        """The dimension over which the totals are sums."""
        return -1 if self.end == "departures" else -2

    @property
    def _totals(self) -> Tensor:
        """The totals, to broadcast over the pairs."""
        own = self.origins.own if self._dim == -1 else self.origins.shared
        return own(self.totals).unsqueeze(self._dim)

    def _sums(self, matrix: Tensor) -> Tensor:
        """What the totals are of the trips, to broadcast over the pairs."""
        sums = matrix.sum(self._dim, keepdim=True)
        return sums if self._dim == -1 else self.origins.sum(sums)

    def _by_zone(self, matrix: Tensor) -> Tensor:
        sums = self._sums(matrix).squeeze(self._dim)
        return self.origins.gather(sums) if self._dim == -1 else sums


class _Choice(EntropyFunction):
    model: SinglyConstrained

    def __call__(self, skims: Tensor) -> Tensor:
        self._skims, (self._trips, self._log_sums) = skims, self.model.choice(skims)
        return self._trips

    def reduced_skims(self) -> Tensor:
        model = self.model
        potentials = model.gamma[..., None, None] * (model._totals.log() - self._log_sums)
        return (self._skims - potentials).where(model.support & self._skims.isfinite(), 0.0)
