"""How the gravity model's trips and potentials respond to its costs and totals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..numerics.linalg import TINY, times
from ..numerics.origins import Origins
from .furness import ArrivalsHessian

if TYPE_CHECKING:
    from .gravity import DoublyConstrained

# The second derivative of the gravity model's trips, in its costs and totals.
#
# The trips are l w exp(z), with z = (α + β − c) / γ. Unlike the potentials, α = λ − γ ln l and
# β = μ − γ ln w stay finite in a zone without trips. A pair of two such zones is left out.


class _Change(NamedTuple):
    """A first-order change. The arrivals are as ``given``, and as scaled by the ``growth``."""

    departures: Tensor
    given: Tensor
    arrivals: Tensor
    growth: Tensor
    mu: Tensor
    z: Tensor


def second_derivative(
    jacobian: GravityJacobian, first: Sequence[Tensor], second: Sequence[Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """The derivative of the Jacobian's answer to the ``first`` change, along the ``second``.

    Terms in the totals alone are left out of the potentials', since no trips depend on them.
    """
    answers = jacobian(*first), jacobian(*second)
    model, gamma, going = jacobian.model, jacobian.gamma, jacobian.going
    sends, receives = jacobian.sends, jacobian.receives
    per_departure = model.departures.clamp(min=TINY).reciprocal() * sends
    per_arrival = model.arrivals.clamp(min=TINY).reciprocal() * receives
    new = torch.zeros_like(going).index_add_(-1, jacobian.empty, jacobian.coming)
    coming = jacobian.trips * per_arrival[..., None, :] + new
    weights = going * per_arrival[..., None, :] + new * per_departure[..., None]  # exp(z)

    def of_group(values: Tensor) -> tuple[Tensor, Tensor]:
        """A value that each group's destinations share, for every origin and destination."""
        return (rows := times(going, values)), values + times(new.mT, rows)

    def change(given: Sequence[Tensor], answer: Sequence[Tensor]) -> _Change:
        (d_costs, d_departures, d_given), (d_trips, d_lambda, d_mu) = given, answer
        d_arrivals = d_trips.sum(-2)
        growth = of_group(jacobian.group_means((d_arrivals - d_given) * receives))[1]
        alpha = d_lambda - gamma * d_departures * per_departure
        beta = d_mu - gamma * d_arrivals * per_arrival
        z = (alpha[..., None] + beta[..., None, :] - d_costs) / gamma[..., None]
        return _Change(d_departures[..., None], d_given, d_arrivals[..., None, :], growth, d_mu, z)

    a, b = change(first, answers[0]), change(second, answers[1])
    d_going = weights * (a.arrivals * b.z + b.arrivals * a.z) + going * a.z * b.z
    d_coming = weights * (a.departures * b.z + b.departures * a.z) + coming * a.z * b.z
    d_trips = model.departures[..., None] * d_going
    for x, y in ((a, b), (b, a)):
        d_trips += x.departures * (weights * y.arrivals + going * y.z)

    # The potentials restore the totals. Scaling the arrivals is itself not linear.
    scaling = a.growth * b.given + b.growth * a.given
    restored = jacobian(torch.zeros_like(d_trips), -d_trips.sum(-1), scaling - d_trips.sum(-2))
    paid = a.mu * b.given + b.mu * a.given
    rows, columns = of_group(
        jacobian.group_means(paid * receives + times(going.mT, times(new, paid)))
    )
    d_lambda = rows - gamma * d_going.sum(-1) * ~sends
    d_mu = a.growth * b.mu + b.growth * a.mu - columns - gamma * d_coming.sum(-2) * ~receives
    return d_trips + restored[0], d_lambda + restored[1], d_mu + restored[2]


class GravityJacobian:
    """The symmetric map ``(d_costs, d_departures, d_arrivals) -> (d_trips, dλ, dμ)``.

    As in the solve, arrivals are scaled to the departures within each group of zones that trips
    connect. A zone without trips has the derivative from above: its first trips spread as the
    other zones' potentials direct. Given ``d_costs`` alone, it gives ``d_trips`` alone. Given two
    changes of all three, one after the other, it gives the second derivative.
    """

    def __init__(self, model: DoublyConstrained, costs: Tensor, trips: Tensor) -> None:
        self.model, self.costs, self.trips = model, costs, trips
        self.gamma, origins = model.gamma[..., None], model.origins
        self.hessian = ArrivalsHessian(trips, origins.sum(trips.sum(-2)), origins, 1e-13)
        self.going = trips / trips.sum(-1, keepdim=True).clamp(min=TINY)  # each origin's next trip
        self.group: Tensor | None = None

    def __call__(self, d_costs: Tensor, *d_totals: Tensor) -> tuple[Tensor, ...]:
        if len(d_totals) > 2:
            return second_derivative(self, (d_costs, *d_totals[:2]), d_totals[2:])
        if d_totals:
            return self._with_totals(d_costs, *d_totals)
        d_mu = self.hessian.solve(self.model.origins.sum(self._within_rows(d_costs).sum(-2)))
        return (self._within_rows(d_mu[..., None, :] - d_costs).div_(self.gamma[..., None]),)

    def group_means(self, values: Tensor) -> Tensor:
        """For each destination with trips, the sum of its group's values for each arrival there."""
        sums, arrivals = self._group_sums(values), self._group_sums(self.model.arrivals)
        return (sums / arrivals).where(self.receives, 0.0)

    def _within_rows(self, d_logits: Tensor) -> Tensor:
        """γ × the change in the trips when only the departures are held."""
        return (d_logits - (self.going * d_logits).sum(-1, keepdim=True)).mul_(self.trips)

    def _with_totals(
        self, d_costs: Tensor, d_departures: Tensor, d_arrivals: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        if self.group is None:
            self._prepare()
        trips, gamma, empty = self.trips, self.gamma, self.empty
        first_arrivals = self.coming * d_arrivals[..., None, empty]
        d_departures = d_departures - first_arrivals.sum(-1)

        # Let each origin meet its departures, and see what the arrivals then lack.
        d_means = (self.going * d_costs).sum(-1)
        lacking = d_arrivals * self.receives - times(self.going.mT, d_departures)
        lacking = gamma * lacking + (trips * d_costs).sum(-2) - times(trips.mT, d_means)
        d_mu = self.hessian.solve(lacking - self.weights * self._group_sums(lacking))
        d_mu = (d_mu - self._group_sums(self.weights * d_mu)) * self.receives
        d_lambda = d_means - times(self.going, d_mu)

        d_trips = (d_lambda[..., None] + d_mu[..., None, :] - d_costs).mul_(trips)
        d_trips.div_(gamma[..., None]).addcmul_(self.going, d_departures[..., None])
        d_trips.index_add_(-1, empty, first_arrivals)
        d_lambda += (gamma * d_departures / self.model.departures).where(self.sends, 0.0)
        first_costs = (self.coming * (d_costs[..., empty] - d_lambda[..., None])).sum(-2)
        return d_trips, d_lambda, d_mu.index_add_(-1, empty, first_costs)

    def _prepare(self) -> None:
        """Find the groups of zones, and where each empty zone's first trips go or come from."""
        model, costs, gamma = self.model, self.costs, self.gamma[..., None]
        self.sends, self.receives = model.departures > 0, model.arrivals > 0
        self.empty = (~torch.atleast_2d(self.receives).all(0)).nonzero().flatten()  # in any sample
        self.coming = self.trips[..., :0]
        if len(self.empty) or not self.sends.all():
            (furness := model.function())(costs)
            leaving, arriving = (x[..., None, :] for x in furness.multipliers)
            sends, receives = self.sends[..., None, :], self.receives[..., None, :]
            going = _shares(arriving - costs, model.pairs & receives, gamma)
            coming = _shares(leaving - costs.mT, model.pairs.mT & sends & ~receives.mT, gamma)
            self.going = torch.where(sends.mT, self.going, going)
            self.coming = coming.mT[..., self.empty]
        self.group = groups(model.support, model.origins)[1]
        self.weights = model.arrivals / self._group_sums(model.arrivals).clamp(min=TINY)

    def _group_sums(self, values: Tensor) -> Tensor:
        """For each destination, the sum of the values in its group."""
        assert self.group is not None
        group = self.group.expand_as(values)
        return group_sums(values, group, sum(self.trips.shape[-2:])).gather(-1, group)


def _shares(utilities: Tensor, allowed: Tensor, gamma: Tensor) -> Tensor:
    """Each row's logit shares, or zeros where it has no choice."""
    return torch.where(allowed, utilities / gamma, -torch.inf).softmax(-1).nan_to_num(0.0)


def groups(pairs: Tensor, origins: Origins) -> tuple[Tensor, Tensor]:
    """A label for each row and each column, the same for those that ``pairs`` connect."""
    zones, sizes = origins.zones, [origins.zones, pairs.shape[-1]]
    labels = torch.arange(sum(sizes), device=pairs.device).expand(*pairs.shape[:-2], -1)
    rows, columns = labels.split(sizes, -1)
    while True:
        offered = torch.where(pairs, origins.own(rows)[..., None], sum(sizes)).amin(-2)
        columns = torch.minimum(columns, origins.min(offered))
        offered = torch.where(pairs, columns[..., None, :], zones).amin(-1)
        if torch.equal(lowered := rows.minimum(origins.gather(offered)), rows):
            return rows, columns
        rows = lowered.gather(-1, lowered)


def group_sums(values: Tensor, labels: Tensor, count: int) -> Tensor:
    """The sum of the zones' values under each of the ``count`` labels of :func:`groups`."""
    return values.new_zeros(*values.shape[:-1], count).scatter_add(-1, labels, values)
