"""Giving a solver's constant solution its derivatives in the inputs.

Each result is its value plus a differential, whose own value is 0:

    d_costs = the link costs' differential at unchanged flows     by autograd
    d_trips = the trips' differential at unchanged skims          by autograd
    d_flows, d_skims = the linearisation's answer to those two
    flows = solved flows + d_flows,    skims = solved skims + d_skims,    and so on.

Autograd then finds every gradient as it would for any formula. Every tensor here has the batch's
own dimensions in front, which may be none or several.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from ..delays.delay import NEARLY_EMPTY
from ..network.congestion import Congestion
from ..numerics.autodiff import Tensors, is_tracked
from ..numerics.inputs import mapped
from ..numerics.linalg import finite, tangent
from ..problem import Problem
from .functions import BatchDerivatives, DifferentiablePiece
from .linearisation import (
    Linearisation,
    parameters,
    regular_flows,
    rescaled_costs,
    rescaled_skims,
    trips_differential,
)


class Solution(NamedTuple):
    """The tensors of a ``Point``, which describes them."""

    flows: Tensor
    demand: Tensor
    skims: Tensor
    times: Tensor
    route_entropy: Tensor

    def objective(self, problem: Problem) -> Tensor:
        """The least objective."""
        return problem.objective(self.flows, self.demand) + self.route_entropy

    def total_time(self) -> Tensor:
        """Σ flow × time."""
        return (self.flows.sum(-2) * self.times).sum(-1)

    def share_inputs(self) -> Tensor | None:
        """``Equilibrium._share_inputs``."""
        return self.flows if is_tracked([self.flows]) else None


class _Differentiable(Solution):
    """A solution whose totals have derivatives of their own, which its error does not spoil."""

    least_objective: Tensor
    time_spent: Tensor
    logit_costs: Tensor | None = None

    def objective(self, problem: Problem) -> Tensor:
        return self.least_objective

    def total_time(self) -> Tensor:
        return self.time_spent

    def share_inputs(self) -> Tensor | None:
        return self.flows if self.logit_costs is None else self.logit_costs


class LinearisedPiece(DifferentiablePiece, Protocol):
    """Some samples of a batch of equilibria."""

    def linearise(self) -> Linearisation:
        """Their linearisation, which is built only once."""


P = TypeVar("P", bound=LinearisedPiece)


def attached(
    problem: Problem, solved: Solution, derivatives: BatchDerivatives[P], drops: bool
) -> Solution:
    """The ``solved`` tensors, as a function of the problem that is right to the second order.

    Args:
        drops: whether trips without a route were dropped.
    """
    if drops:
        routed = zip(problem.models, problem.felt(solved.skims).isfinite().unbind(-3), strict=True)
        problem = problem.with_models(
            x if x.optional else x.reachable(pairs) for x, pairs in routed
        )
    # Autograd keeps copies, so that an optimizer may change its tensors before the backward pass.
    network = mapped(problem.network, lambda field: field.tensor.clone())
    congestion = Congestion(network, problem.system_optimum)
    with torch.no_grad():
        at = regular_flows(problem, solved.flows.sum(-2)).detach()

    def jacobian(model: int, *tensors: Tensor) -> Tensors:
        return derivatives.differential(functools.partial(_of_demand, model), *tensors)

    def trips_at(d_skims: Tensor | float) -> Tensor:
        return trips_differential(problem, solved.skims, solved.demand, d_skims, jacobian)

    # How the inputs act directly.
    costs = finite(congestion.perceived(at)[..., None, :] + problem.fixed_costs)
    d_costs = tangent(rescaled_costs(problem, costs))
    d_trips = trips_at(0.0)
    d_road_trips = problem.on_road(d_trips)
    if problem.periods:  # whose shares move trips between them
        d_road_trips = d_road_trips + tangent(problem.on_road(solved.demand))

    # How the equilibrium answers. The slopes and parameters matter only to its second derivative.
    slopes = rescaled_costs(problem, finite(congestion.slope(at))[..., None, :])[..., 0, :]
    more = [slopes, *parameters(problem)]
    d_flows, d_skims, *_ = derivatives.differential(
        _of_equilibrium, d_costs, d_road_trips, *more, second_order=len(more)
    )

    flows = at + d_flows.sum(-2)
    times = congestion.time(flows)
    d_all_skims = d_skims
    if problem.routes.smooth:
        d_all_skims = tangent(rescaled_skims(problem, finite(solved.skims) + d_skims))
    solution = _Differentiable(
        flows=solved.flows + d_flows,
        demand=solved.demand + (trips_at(d_skims) if problem.elastic else d_trips),
        skims=solved.skims + d_all_skims,
        times=solved.times + tangent(times),
        route_entropy=solved.route_entropy,
    )
    if problem.routes.smooth:
        chosen_by = finite(congestion.perceived(flows)[..., None, :] + problem.fixed_costs)
        solution.logit_costs = rescaled_costs(problem, chosen_by)
    solution.time_spent = solved.total_time() + tangent(flows * times).sum(-1)
    # By the envelope theorem, the solution's own change adds only to the objective's second
    # derivative. Going through it would multiply the solve's error by the largest derivatives.
    curvature = (d_costs * d_flows).sum((-2, -1)) + (d_road_trips * d_skims).sum((-3, -2, -1))
    solution.least_objective = _lagrangian(problem, solved, costs.detach(), d_trips) + curvature / 2
    return solution


def _of_equilibrium(
    piece: LinearisedPiece, changes: Sequence[Tensors], wanted: Sequence[bool]
) -> Tensors:
    """The derivative of the flows and skims in the costs, trips, slopes and parameters."""
    linearisation = piece.linearise()
    if len(changes) == 2:
        return linearisation.second(changes[0], changes[1], all_skims=wanted[1])
    d_costs, d_trips, *second_order = changes[0]
    answers = linearisation.first(d_costs, d_trips, all_skims=wanted[1])
    return *answers, *map(torch.zeros_like, second_order)


def _of_demand(
    model: int, piece: LinearisedPiece, changes: Sequence[Tensors], wanted: Sequence[bool]
) -> Tensors:
    """The derivative of one model's trips, at unchanged link costs."""
    return piece.linearise().demand(model, *(x for change in changes for x in change))


def _lagrangian(problem: Problem, solved: Solution, costs: Tensor, d_trips: Tensor) -> Tensor:
    """The objective, as it changes while the flows and the costs that travellers feel do not."""
    flows = solved.flows + NEARLY_EMPTY if problem.system_optimum else solved.flows
    if not (
        problem.routes.smooth or is_tracked([d_trips, *problem.shares])
    ):  # the rest is constant
        return problem.objective(flows, solved.demand) + solved.route_entropy
    demand = solved.demand + d_trips
    paid_by_pair = problem.paid(demand, rescaled_skims(problem, finite(solved.skims)))
    paid_by_link = (solved.flows * costs).sum(-1)[..., None, None]
    paid_by_link = rescaled_skims(problem, paid_by_link).sum((-3, -2, -1))
    objective = problem.objective(flows, demand) + solved.route_entropy
    return objective + tangent(paid_by_pair - paid_by_link)
