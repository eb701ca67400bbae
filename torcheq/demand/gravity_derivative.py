"""How the doubly constrained gravity model responds to a change in its costs and totals.

The trips are d = exp((λ_i + μ_j − c_ij) / γ), so a small change moves them by

    dd_ij = d_ij (dλ_i + dμ_j − dc_ij) / γ.

Each row's total gives its dλ in terms of dμ. The columns' totals then leave a linear system in dμ,
whose matrix is :class:`ArrivalsHessian`. The whole map is the Hessian of the model's value, so it
is symmetric, and serves forward and reverse mode alike.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..numerics.linalg import TINY, times
from ..numerics.origins import Origins
from .furness import LEAST_DAMPING, ArrivalsHessian

if TYPE_CHECKING:
    from .gravity import DoublyConstrained


class GravityJacobian:
    """The symmetric map ``(d_costs, d_departures, d_arrivals) -> (d_trips, dλ, dμ)``.

    Given ``d_costs`` alone, it gives ``d_trips`` alone. Given two changes of all three, one after
    the other, it gives the second derivative.

    Attributes:
        model, costs, trips: a model without K and U, the costs that include those, and its trips.
        shares: each origin's trips over their sum.
    """

    def __init__(self, model: DoublyConstrained, costs: Tensor, trips: Tensor) -> None:
        self.model = model
        self.costs = costs
        self.trips = trips
        self.gamma = model.gamma[..., None]
        self.shares = trips / trips.sum(-1, keepdim=True).clamp(min=TINY)
        arrivals = model.origins.sum(trips.sum(-2))
        self.hessian = ArrivalsHessian(trips, arrivals, model.origins, LEAST_DAMPING)

    def __call__(self, d_costs: Tensor, *d_totals: Tensor) -> tuple[Tensor, ...]:
        if len(d_totals) > 2:
            return self._in_totals.second_derivative((d_costs, *d_totals[:2]), d_totals[2:])
        if d_totals:
            return self._in_totals.derivative(d_costs, *d_totals)
        d_mu = self.hessian.solve(self.model.origins.sum(self._at_fixed_rows(d_costs).sum(-2)))
        d_trips = self._at_fixed_rows(d_mu[..., None, :] - d_costs).div_(self.gamma[..., None])
        return (d_trips,)

    @cached_property
    def _in_totals(self) -> _TotalsJacobian:
        """Solvers never change the totals, so they are spared the work of this."""
        return _TotalsJacobian(self)

    def _at_fixed_rows(self, d_gains: Tensor) -> Tensor:
        """γ × the change in the trips for one in μ − c, when only the departures are held."""
        return (d_gains - (self.shares * d_gains).sum(-1, keepdim=True)).mul_(self.trips)


class _Change(NamedTuple):
    """A first-order change, in the terms of the second derivative.

    Attributes:
        departures: ``[..., origins, 1]``.
        given_arrivals: as they were passed, ``[..., zones]``.
        arrivals: once they are scaled to the departures, ``[..., 1, zones]``.
        growth: the relative change in that scale, ``[..., zones]``.
        mu, z: in the destinations' potentials, and in each pair's exponent.
    """

    departures: Tensor
    given_arrivals: Tensor
    arrivals: Tensor
    growth: Tensor
    mu: Tensor
    z: Tensor


class _TotalsJacobian:
    """The derivatives when the totals change too.

    As in the solve, arrivals are scaled to the departures within each group of zones that trips
    connect. A zone without trips has the derivative from above: its first trips spread as the
    other zones' potentials direct.

    Attributes:
        sends, receives: masks of the zones that have departures, and arrivals.
        empty: the zones without arrivals in some sample.
        going: where each origin's next trip would go, ``[..., origins, zones]``.
        coming: where the first trip to each ``empty`` zone would come from.
        groups: each destination's label among the connected groups.
        weights: each destination's share of its group's arrivals.
    """

    def __init__(self, jacobian: GravityJacobian) -> None:
        model = self.model = jacobian.model
        self.trips = jacobian.trips
        self.gamma = jacobian.gamma
        self.hessian = jacobian.hessian
        self.sends = model.departures > 0
        self.receives = model.arrivals > 0
        self.empty = (~torch.atleast_2d(self.receives).all(0)).nonzero().flatten()
        self.going = jacobian.shares
        self.coming = self.trips[..., :0]
        if len(self.empty) or not self.sends.all():
            self._spread_first_trips(jacobian.costs)
        _, self.groups = connected_groups(model.support, model.origins)
        self.weights = model.arrivals / self._group_sums(model.arrivals).clamp(min=TINY)

    def derivative(
        self, d_costs: Tensor, d_departures: Tensor, d_arrivals: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The changes in the trips, in λ and in μ."""
        trips, gamma, empty = self.trips, self.gamma, self.empty
        first_arrivals = self.coming * d_arrivals[..., None, empty]
        d_departures = d_departures - first_arrivals.sum(-1)

        # Let each origin meet its departures, and see what the arrivals then lack.
        d_mean_costs = (self.going * d_costs).sum(-1)
        lacking = d_arrivals * self.receives - times(self.going.mT, d_departures)
        lacking = gamma * lacking + (trips * d_costs).sum(-2) - times(trips.mT, d_mean_costs)
        # What a whole group lacks is made up by scaling its arrivals, not by the potentials.
        d_mu = self.hessian.solve(lacking - self.weights * self._group_sums(lacking))
        d_mu = (d_mu - self._group_sums(self.weights * d_mu)) * self.receives
        d_lambda = d_mean_costs - times(self.going, d_mu)

        d_trips = (d_lambda[..., None] + d_mu[..., None, :] - d_costs).mul_(trips)
        d_trips.div_(gamma[..., None]).addcmul_(self.going, d_departures[..., None])
        d_trips.index_add_(-1, empty, first_arrivals)
        d_lambda += (gamma * d_departures / self.model.departures).where(self.sends, 0.0)
        first_costs = (self.coming * (d_costs[..., empty] - d_lambda[..., None])).sum(-2)
        return d_trips, d_lambda, d_mu.index_add_(-1, empty, first_costs)

    def second_derivative(
        self, first: Sequence[Tensor], second: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """How the answer to the ``first`` change moves along the ``second``.

        With departures l and arrivals w, the trips are l w exp(z), where z = (α + β − c) / γ.
        Unlike the potentials, α = λ − γ ln l and β = μ − γ ln w stay finite in a zone without
        trips. A pair of two such zones is left out. So are terms in the totals alone from the
        potentials' derivatives, since no trips depend on them.
        """
        model, gamma, going = self.model, self.gamma, self.going
        per_departure = model.departures.clamp(min=TINY).reciprocal() * self.sends
        per_arrival = model.arrivals.clamp(min=TINY).reciprocal() * self.receives
        first_coming = torch.zeros_like(going).index_add_(-1, self.empty, self.coming)
        coming = self.trips * per_arrival[..., None, :] + first_coming
        exp_z = going * per_arrival[..., None, :] + first_coming * per_departure[..., None]

        def per_group_arrival(values: Tensor) -> tuple[Tensor, Tensor]:
            """Each group's sum over its arrivals, for every origin and for every destination."""
            means = self._group_sums(values) / self._group_sums(model.arrivals)
            means = means.where(self.receives, 0.0)
            rows = times(going, means)
            return rows, means + times(first_coming.mT, rows)

        def change(d_costs: Tensor, d_departures: Tensor, d_given: Tensor) -> _Change:
            d_trips, d_lambda, d_mu = self.derivative(d_costs, d_departures, d_given)
            d_arrivals = d_trips.sum(-2)
            _, growth = per_group_arrival((d_arrivals - d_given) * self.receives)
            alpha = d_lambda - gamma * d_departures * per_departure
            beta = d_mu - gamma * d_arrivals * per_arrival
            z = (alpha[..., None] + beta[..., None, :] - d_costs) / gamma[..., None]
            return _Change(
                d_departures[..., None], d_given, d_arrivals[..., None, :], growth, d_mu, z
            )

        # The product rule on l w exp(z), as if z had no second derivative.
        a = change(*first)
        b = change(*second)
        d_going = exp_z * (a.arrivals * b.z + b.arrivals * a.z) + going * a.z * b.z
        d_coming = exp_z * (a.departures * b.z + b.departures * a.z) + coming * a.z * b.z
        d_trips = model.departures[..., None] * d_going
        d_trips += a.departures * (exp_z * b.arrivals + going * b.z)
        d_trips += b.departures * (exp_z * a.arrivals + going * a.z)

        # The potentials then restore the totals. Scaling the arrivals is itself not linear.
        scaling = a.growth * b.given_arrivals + b.growth * a.given_arrivals
        restored = self.derivative(
            torch.zeros_like(d_trips), -d_trips.sum(-1), scaling - d_trips.sum(-2)
        )
        paid = a.mu * b.given_arrivals + b.mu * a.given_arrivals
        paid = paid * self.receives + times(going.mT, times(first_coming, paid))
        rows, columns = per_group_arrival(paid)
        d_lambda = rows - gamma * d_going.sum(-1) * ~self.sends
        d_mu = a.growth * b.mu + b.growth * a.mu - columns
        d_mu = d_mu - gamma * d_coming.sum(-2) * ~self.receives
        return d_trips + restored[0], d_lambda + restored[1], d_mu + restored[2]

    def _spread_first_trips(self, costs: Tensor) -> None:
        """Fill in ``going`` and ``coming`` for the zones without trips."""
        furness = self.model.function()
        furness(costs)
        origin_potentials, destination_potentials = furness.multipliers
        pairs = self.model.pairs
        sends = self.sends[..., None, :]
        receives = self.receives[..., None, :]
        going = self._logit_shares(destination_potentials[..., None, :] - costs, pairs & receives)
        coming = self._logit_shares(
            origin_potentials[..., None, :] - costs.mT, pairs.mT & sends & ~receives.mT
        )
        self.going = torch.where(sends.mT, self.going, going)
        self.coming = coming.mT[..., self.empty]

    def _logit_shares(self, gains: Tensor, allowed: Tensor) -> Tensor:
        """Each row's shares, or zeros where it has no choice."""
        utilities = torch.where(allowed, gains / self.gamma[..., None], -torch.inf)
        return utilities.softmax(-1).nan_to_num(0.0)

    def _group_sums(self, values: Tensor) -> Tensor:
        """For each destination, the sum of the values in its group."""
        groups = self.groups.expand_as(values)
        return group_sums(values, groups, sum(self.trips.shape[-2:])).gather(-1, groups)


def connected_groups(pairs: Tensor, origins: Origins) -> tuple[Tensor, Tensor]:
    """A label for each row and each column, which is the same for those that ``pairs`` connect.

    Rows and then columns are numbered from 0, and each takes the least number among its neighbours
    until none changes.
    """
    sizes = [origins.zones, pairs.shape[-1]]
    num_labels = sum(sizes)
    labels = torch.arange(num_labels, device=pairs.device).expand(*pairs.shape[:-2], -1)
    rows, columns = labels.split(sizes, -1)
    while True:
        from_rows = torch.where(pairs, origins.own(rows)[..., None], num_labels).amin(-2)
        columns = torch.minimum(columns, origins.min(from_rows))
        from_columns = torch.where(pairs, columns[..., None, :], origins.zones).amin(-1)
        lowered = rows.minimum(origins.gather(from_columns))
        if torch.equal(lowered, rows):
            return rows, columns
        rows = lowered.gather(-1, lowered)  # taking the label's own label shortens long chains


def group_sums(values: Tensor, labels: Tensor, num_labels: int) -> Tensor:
    """The sum of the zones' values under each label of :func:`connected_groups`."""
    return values.new_zeros(*values.shape[:-1], num_labels).scatter_add(-1, labels, values)
