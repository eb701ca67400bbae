"""The gravity model: trips that fall off with cost, scaled to meet the zones' totals.

With a prior K, costs U besides the route's, and a dispersion γ, the trips are

    d_ij = K_ij exp((λ_i + μ_j − T_ij − U_ij) / γ).

They are the matrix of greatest entropy among those with the given totals, and the potentials λ and
μ are the multipliers of the departures and of the arrivals.

If both ends have totals, the model is doubly constrained. Then ``furness.py`` finds the potentials,
``gravity_derivative.py`` differentiates them, and ``feasibility.py`` tells whether they exist. If
only one end has, the model is a logit choice of the zone at the other, in closed form.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..errors import InputError, Option, some
from ..migration import pickled_as
from ..numerics.inputs import pytree
from ..numerics.linalg import TINY, finite, tangent
from .entropy import EntropyFunction, EntropyModel
from .feasibility import SUM_TOLERANCE, feasible_arrivals, rebalanced_on_routes
from .furness import Furness
from .gravity_derivative import GravityJacobian
from .model import Jacobian, require_amounts, shut_utility


@pickled_as("torcheq.demand")
@pytree
@dataclass(frozen=True, eq=False)
class Gravity:
    """Trips ∝ prior × exp(−(skims + pair_costs) / gamma), scaled to meet the zones' totals.

    Attributes:
        departures, arrivals: the trips from and to each zone, ``[..., zones]``. If one is None,
            only the other is met: a logit choice of zones, whose sizes go in ``prior``.
        gamma: the dispersion, in units of cost. The deterrence is 1 / gamma.
        prior: K-factors, which broadcast to ``[..., zones, zones]``. A 0 shuts a pair.
        pair_costs: costs besides the route's, such as terminal times, parking, and on the
            diagonal the cost of a trip within a zone. They broadcast too, and ∞ shuts a pair.
        intrazonal, pairs, balance: as for :func:`torcheq.distribute`.
    """

    departures: Tensor | None
    arrivals: Tensor | None
    gamma: float | Tensor
    prior: Tensor | None = None
    pair_costs: Tensor | None = None
    _: KW_ONLY
    intrazonal: bool = True
    pairs: Tensor | None = None
    balance: str | None = None
    # The result or class that a pivot rests on. As an argument, it survives `dataclasses.replace`.
    _base: InitVar[object] = None
    _dims: ClassVar = {
        "departures": 1,
        "arrivals": 1,
        "gamma": 0,
        "prior": 2,
        "pair_costs": 2,
        "pairs": 2,
    }

    def __post_init__(self, _base: object) -> None:
        if _base is not None:
            object.__setattr__(self, "_base", _base)

    @classmethod
    def pivot(cls, base: Any, gamma: float | Tensor) -> Gravity:
        """The model that gives the trips of ``base`` at its costs, and moves them as those change.

        A solve takes from the base whatever the call does not state: its other modes, and its
        class's pce, cost factors and closed links. To change a mode, put the pivot in
        :class:`Modes`. On the base's links, a solve with no ``start`` starts from the base.

        Args:
            base: a result, one of its ``classes``, or one of a day's ``purposes``. Its trips by all
                modes give the totals, and a pair without any gets none.
            gamma: the dispersion, in units of cost.
        """
        from ..solving.pivots import trips_and_costs

        trips, costs = trips_and_costs(base)
        return cls(trips.sum(-1), trips.sum(-2), gamma, trips, -finite(costs), _base=base)


@dataclass(frozen=True, eq=False)
class DoublyConstrained(EntropyModel):
    """:class:`Gravity` with totals at both ends, as solvers see it.

    Attributes:
        departures, arrivals: the row and column sums, l and w in the paper, ``[..., zones]``.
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
        sends = self.origins.own(self.departures) > 0
        receives = self.arrivals > 0
        return self.pairs & sends[..., None] & receives[..., None, :]

    def trips(self, skims: Tensor, *multipliers: Tensor) -> Tensor:
        logits, log_sum = self._logits(skims, *multipliers)
        return self.total()[..., None, None] * (logits - log_sum[..., None, None]).exp()

    def value(self, skims: Tensor, *multipliers: Tensor) -> Tensor:
        origin_potentials, destination_potentials = multipliers
        paid = self.departures * origin_potentials + self.arrivals * destination_potentials
        _, log_sum = self._logits(skims, *multipliers)
        return paid.sum(-1) - self.total() * self.gamma * log_sum

    def total(self) -> Tensor:
        return self.departures.sum(-1)

    def violation(self, trips: Tensor) -> Tensor:
        extra_departures = self.origins.gather(trips.sum(-1)) - self.departures
        extra_arrivals = self.origins.sum(trips.sum(-2)) - self.arrivals
        return torch.cat([extra_departures, extra_arrivals, super().violation(trips)], -1)

    def function(self) -> Furness:
        return Furness(self)

    def block(self) -> dict[str, Any]:
        total = self.total()[..., None].clamp(min=TINY)
        shares = [self.departures / total, self.arrivals / total]
        return {"totals": shares, "gamma": self.gamma.tolist()}

    def without_offsets(self) -> Self:
        """The model without K and U. It has the same trips at the costs :meth:`with_offsets`."""
        return replace(self, prior=None, pair_costs=None)

    def linearise(self, skims: Tensor, trips: Tensor) -> Jacobian:
        return GravityJacobian(self.without_offsets(), self.with_offsets(skims), trips)

    def tangent(self, skims: Tensor, jacobian: Jacobian, trips: Tensor) -> Tensor:
        # The trips depend on γ only through costs / γ, so a change in γ is one in the costs.
        growth = self.gamma / self.gamma.detach()
        costs = self.with_offsets(finite(skims)) / growth[..., None, None]

        # The Jacobian is that of the model as it was solved, whose arrivals had been scaled: by a
        # rounding error, or further where routes could not meet them.
        met = trips.detach().sum(-2)
        given = self.arrivals.detach()
        overall = met.sum(-1, keepdim=True) / given.sum(-1, keepdim=True)
        scale = (met / given).where(given > 0, overall).nan_to_num(1.0, 1.0)
        d_trips = jacobian(costs, self.departures, self.arrivals * scale)[0]
        return d_trips.masked_fill(skims.isinf(), 0.0)

    def reachable(self, routed: Tensor) -> Self:
        """The departures that have a route are kept, and the arrivals are scaled to them."""
        could_send, could_receive = self._connected(self.pairs)
        can_send, can_receive = self._connected(self.pairs & routed)
        # A zone whose pairs were all shut to begin with stays, for `checked` to name.
        departures = self.departures * (can_send | ~could_send)
        arrivals = self.arrivals * (can_receive | ~could_receive)
        # Both sums fall by the same share, so that `checked` still sees any difference in them.
        departing = departures.sum(-1) / self.departures.sum(-1).clamp(min=TINY)
        arriving = arrivals.sum(-1) / self.arrivals.sum(-1).clamp(min=TINY)
        scale = (departing / arriving.clamp(min=TINY)).nan_to_num(1.0)
        return replace(self, departures=departures, arrivals=arrivals * scale[..., None])

    def rebalanced(self, routed: Tensor, stated: Self) -> Self:
        arrivals, pairs = rebalanced_on_routes(replace(self, pairs=self.pairs & routed), stated)
        return replace(self, arrivals=arrivals, pairs=pairs)

    def checked(self, routed: Tensor, zone_ids: Sequence[Hashable], owner: str = "") -> Self:
        """With totals that some matrix meets. The arrivals absorb a rounding error in the sums."""
        require_amounts(f"departures{owner}", self.departures, zone_ids, dims=1)
        require_amounts(f"arrivals{owner}", self.arrivals, zone_ids, dims=1)
        model = super().checked(routed, zone_ids, owner)
        departing = self.departures.sum(-1)
        arriving = self.arrivals.sum(-1)
        for sent, received in torch.stack([departing, arriving], -1).view(-1, 2).tolist():
            if abs(sent - received) > SUM_TOLERANCE * max(sent, received):
                raise InputError(
                    f"The departures{owner} sum to {sent:,.10g} but the arrivals to "
                    f"{received:,.10g}. Make them equal, or say which sum to keep: ",
                    Option("balance", "departures"),
                    " or ",
                    Option("balance", "arrivals"),
                    ".",
                )
        scale = (departing / arriving).nan_to_num(1.0)
        model = replace(model, arrivals=self.arrivals * scale[..., None])
        return replace(model, arrivals=feasible_arrivals(model, zone_ids, owner))

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"model": "two-stage"}

    def _logits(
        self, skims: Tensor, origin_potentials: Tensor, destination_potentials: Tensor
    ) -> tuple[Tensor, Tensor]:
        """(λ + μ − T − U) / γ + ln K for each pair, and its log-sum-exp over all.

        Zones without trips are masked out, since they would need a potential of −∞.
        """
        rows = self.origins.own(origin_potentials)[..., None]
        columns = self.origins.shared(destination_potentials)[..., None, :]
        support = self.support
        gains = (rows + columns - self.with_offsets(skims)).where(support, 0.0)
        logits = (gains / self.gamma[..., None, None]).where(support, shut_utility(gains))
        log_sum = self.origins.logsumexp(logits.logsumexp((-2, -1)))
        return logits, log_sum.where(self.total() > 0, 0.0)

    def _connected(self, pairs: Tensor) -> tuple[Tensor, Tensor]:
        """The zones that ``pairs`` join to some arrivals, and those joined to some departures."""
        sends = self.origins.own(self.departures) > 0
        receives = self.arrivals > 0
        destinations = self.origins.gather((pairs & receives[..., None, :]).sum(-1))
        origins = self.origins.sum((pairs & sends[..., None]).sum(-2))
        return destinations > 0, origins > 0


@dataclass(frozen=True, eq=False)
class SinglyConstrained(EntropyModel):
    """:class:`Gravity` with totals at one end, as solvers see it.

    Attributes:
        totals: the row sums or the column sums, ``[..., zones]``.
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
        return self.pairs & (self._totals_by_pair > 0)

    def choice(self, skims: Tensor) -> tuple[Tensor, Tensor]:
        """The trips, and the log-sum of the utilities among which each zone chooses."""
        utilities, open_pairs = self._utilities(skims)
        if self.prior is not None:
            utilities = utilities + self.prior.log()
        utilities = utilities.where(open_pairs, shut_utility(utilities))
        if self._by_rows:
            log_sums = utilities.logsumexp(-1, keepdim=True)
            log_shares = utilities - log_sums
        else:
            log_sums = self.origins.logsumexp(utilities.logsumexp(-2, keepdim=True))
            log_shares = utilities - self.origins.shared(log_sums)
        return log_shares.exp() * open_pairs * self._totals_by_pair, log_sums

    def trips(self, skims: Tensor, *multipliers: Tensor) -> Tensor:
        return self.choice(skims)[0]

    def total(self) -> Tensor:
        return self.totals.sum(-1)

    def violation(self, trips: Tensor) -> Tensor:
        return torch.cat([self._sums_by_zone(trips) - self.totals, super().violation(trips)], -1)

    def function(self) -> EntropyFunction:
        return _ZoneChoiceFunction(self)

    def linearise(self, skims: Tensor, trips: Tensor) -> Jacobian:
        shares = trips / self._sums(trips).clamp(min=TINY)
        slopes = trips / self.gamma[..., None, None]
        # A pair gains trips as far as its cost rises by less than the mean of its zone's.
        return lambda d_skims: ((self._sums(shares * d_skims) - d_skims).mul_(slopes),)

    def tangent(self, skims: Tensor, jacobian: Jacobian, trips: Tensor) -> Tensor:
        return tangent(self.trips(skims))

    def reachable(self, routed: Tensor) -> Self:
        has_pairs = self._sums_by_zone(self.pairs) > 0
        has_routes = self._sums_by_zone(self.pairs & routed) > 0
        return replace(self, totals=self.totals * (has_routes | ~has_pairs))

    def checked(self, routed: Tensor, zone_ids: Sequence[Hashable], owner: str = "") -> Self:
        require_amounts(f"{self.end}{owner}", self.totals, zone_ids, dims=1)
        model = super().checked(routed, zone_ids, owner)
        shut_in = (self.totals > 0) & (self._sums_by_zone(model.pairs) == 0)
        if zones := [zone_ids[zone] for zone in shut_in.nonzero()[:, -1].tolist()]:
            raise InputError(
                f"No matrix meets the {self.end}{owner} of zone {some(zones)}: every pair that "
                "could carry them is shut. Check the prior, the allowed pairs and the roads."
            )
        return model

    def describe(self) -> dict[str, Any]:
        name = "destination choice" if self._by_rows else "origin choice"
        return super().describe() | {"model": name}

    @property
    def _by_rows(self) -> bool:
        return self.end == "departures"

    @property
    def _totals_by_pair(self) -> Tensor:
        """The totals, shaped to broadcast over the pairs."""
        if self._by_rows:
            return self.origins.own(self.totals)[..., None]
        return self.origins.shared(self.totals)[..., None, :]

    def _sums(self, matrix: Tensor) -> Tensor:
        """The sums of the rows or columns that have totals, shaped to broadcast over the pairs."""
        if self._by_rows:
            return matrix.sum(-1, keepdim=True)
        return self.origins.sum(matrix.sum(-2, keepdim=True))

    def _sums_by_zone(self, matrix: Tensor) -> Tensor:
        """The same sums as ``[..., zones]``."""
        if self._by_rows:
            return self.origins.gather(matrix.sum(-1))
        return self.origins.sum(matrix.sum(-2))


class _ZoneChoiceFunction(EntropyFunction):
    """Keeps the log-sums of the latest call, from which the potentials follow."""

    model: SinglyConstrained

    def __call__(self, skims: Tensor) -> Tensor:
        self._skims = skims
        self._trips, self._log_sums = self.model.choice(skims)
        return self._trips

    def reduced_skims(self) -> Tensor:
        model = self.model
        potentials = model.gamma[..., None, None] * (model._totals_by_pair.log() - self._log_sums)
        return (self._skims - potentials).where(model.support & self._skims.isfinite(), 0.0)
