"""The second derivative of the gravity model's trips, in its costs and totals.

The trips are l w exp(z), with z = (α + β − c) / γ. Unlike the potentials, α = λ − γ ln l and
β = μ − γ ln w stay finite in a zone without trips. A pair of two such zones is left out.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ...linalg import TINY, times

if TYPE_CHECKING:
    from .derivative import GravityJacobian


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
