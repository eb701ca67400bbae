"""Gravity models, which meet the zones' totals at one end of the trips or at both."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NoReturn, Self

import torch
from torch import Tensor

from ..errors import InputError, some
from ..numerics.linalg import TINY, finite, tangent, times
from .entropy import EntropyFunction, EntropyModel
from .furness import Furness
from .gravity_derivative import GravityJacobian, group_sums, groups
from .model import Jacobian, never, require_amounts

# Whether any matrix meets the totals on the allowed pairs.

ROUNDING = 1e-5  # how far apart the sums of departures and arrivals may be, as a share


def feasible(model: DoublyConstrained, zone_ids: Sequence[Hashable], owner: str = "") -> Tensor:
    """Arrivals that some matrix meets, or an error that names zones whose totals none can.

    Departures and arrivals must have the same sum. Where the allowed pairs fall into separate
    groups, each group's arrivals are scaled to absorb a rounding error of its own.
    """
    departures, arrivals, pairs = model.departures, model.arrivals, model.pairs
    origins = model.origins
    barred, sent = (~pairs).to(departures.dtype), origins.own(departures)
    # Hall's condition can fail only on a block of barred pairs that outweighs all the trips.
    heaviest = origins.max((times(barred, arrivals) * (sent > 0)).amax(-1))
    heaviest = heaviest + (origins.sum(times(barred.mT, sent)) * (arrivals > 0)).amax(-1)
    if (heaviest <= (1 - ROUNDING) * departures.sum(-1)).all():
        return arrivals
    pairs = model.support

    def refuse(zones: Tensor, side: int) -> NoReturn:
        if departures.dim() > 1:
            raise InputError(f"No matrix meets the totals{owner} in one of the samples.")
        own, other = (departures, arrivals) if side == 0 else (arrivals, departures)
        group = torch.zeros_like(own).index_fill_(0, zones, 1.0)
        joined = pairs.to(own.dtype)
        if side == 0:
            partners = origins.sum(origins.own(group) @ joined) > 0
        else:
            partners = origins.gather(joined @ group) > 0
        named = some([zone_ids[zone] for zone in zones.tolist()])
        needs = ("must send", "it can reach receive"), ("must receive", "can reach it send")
        kind = "the group of zones" if len(zones) > 1 else "zone"
        raise InputError(
            f"No matrix meets the totals{owner}: {kind} "
            f"{named} {needs[side][0]} {own[zones].sum():,.10g} trips, but the zones that "
            f"{needs[side][1]} only {other[partners].sum():,.10g}. "
            "Check the totals, the allowed pairs and the roads."
        )

    (row_group, column_group), count = groups(pairs, origins), origins.zones + pairs.shape[-1]
    leaving = group_sums(departures, row_group, count)
    arriving = group_sums(arrivals, column_group, count)
    surplus = (leaving - arriving) / torch.maximum(leaving, arriving).clamp(min=TINY)
    if surplus.abs().max() > ROUNDING:
        worst = surplus.abs().argmax()
        side = int(surplus.flatten()[worst] < 0)
        refuse(((row_group, column_group)[side] == worst).nonzero().flatten(), side)
    arrivals = arrivals * (leaving / arriving).nan_to_num(0.0).gather(-1, column_group)

    # If the totals cannot be met, balancing drives up the potentials of the starved zones.
    gamma = sent.new_ones(sent.shape[:-1])
    furness = replace(model.plain(), arrivals=arrivals, gamma=gamma).function()
    for _ in furness.iterate(torch.zeros_like(barred)):
        order = furness.multipliers[1].where(arrivals > 0, -torch.inf).argsort(-1, descending=True)
        senders = pairs.gather(-1, order[..., None, :].expand_as(pairs)).cumsum(-1) > 0
        supply = origins.sum(times(senders.to(sent.dtype).mT, sent))
        shortfall = arrivals.gather(-1, order).cumsum(-1) - supply
        if (shortfall.amax(-1) > 1e-12 * departures.sum(-1)).any():
            refuse(order[: int(shortfall.argmax()) + 1].sort().values, 1)
    return arrivals


# The trips of greatest entropy that meet each zone's departures and arrivals.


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


# The gravity model with totals at one end: a logit choice of the zone at the other.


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


__all__ = ["DoublyConstrained", "SinglyConstrained"]
