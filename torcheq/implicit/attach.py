"""Giving a solver's constant solution its derivatives in the inputs.

Each result is its value plus a differential, whose own value is 0:

    d_costs = the link costs' differential at unchanged flows     by autograd
    d_trips = the trips' differential at unchanged skims          by autograd
    d_flows, d_skims = the linearisation's answer to those two
    flows = solved flows + d_flows,    skims = solved skims + d_skims,    and so on.

Autograd then finds every gradient as it would for any formula. Every tensor here has the batch's
own dimensions in front, which may be none or several.

Most losses read few of the results, and need no second derivative. So where it is possible, the
differentials are written out only in the backward pass, and only those that it asks for.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from ..delays.custom import user_code
from ..delays.delay import NEARLY_EMPTY
from ..numerics.autodiff import Tensors, is_tracked, is_transformed, plus_differentials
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
        problem: with tensors of its own, which no optimizer changes before the backward pass.
        drops: whether trips without a route were dropped.
    """
    if drops:
        routed = zip(problem.models, problem.felt(solved.skims).isfinite().unbind(-3), strict=True)
        problem = problem.with_models(
            x if x.optional else x.reachable(pairs) for x, pairs in routed
        )
    constant = mapped(problem, lambda found: found.tensor.detach()) if is_transformed() else problem
    with torch.no_grad():
        values = {name: getattr(solved, name) for name in ("flows", "demand", "skims", "times")}
        values["time_spent"] = solved.total_time()
        values["least_objective"] = solved.objective(constant).detach()
        if problem.routes.smooth:
            values["logit_costs"] = finite(constant.costs(solved.flows)).detach()
    names = list(values)

    def differentials(inputs: Tensors, places: Sequence[int], second_order: bool) -> Tensors:
        written = _Differentials(problem.with_inputs(inputs), solved, derivatives, second_order)
        return tuple(getattr(written, names[place])() for place in places)

    # The parameters of a user's delay function are not among the inputs, and may soon change.
    can_wait = not user_code(problem.network.delay)
    inputs = [found.tensor for found in problem.inputs()]
    results = plus_differentials(list(values.values()), differentials, inputs, can_wait)
    solution = _Differentiable._make([*results[:4], solved.route_entropy])
    vars(solution).update(zip(names[4:], results[4:], strict=True))
    return solution


class _Differentials:
    """The differential of each result: zeros that have its derivatives in the problem's tensors."""

    def __init__(
        self,
        problem: Problem,
        solved: Solution,
        derivatives: BatchDerivatives[P],
        second_order: bool,
    ) -> None:
        self.problem, self.solved, self.derivatives = problem, solved, derivatives
        congestion = problem.congestion
        with torch.no_grad():
            self.at = regular_flows(problem, solved.flows.sum(-2)).detach()

        # How the inputs act directly.
        self.costs = self._costs(self.at)
        self.d_costs = tangent(rescaled_costs(problem, self.costs))
        self.d_trips = self._trips(0.0)
        self.d_road_trips = problem.on_road(self.d_trips)
        if problem.periods:  # whose shares move trips between them
            self.d_road_trips = self.d_road_trips + tangent(problem.on_road(solved.demand))

        # How the equilibrium answers. Slopes and parameters matter only to its second derivative.
        more = []
        if second_order:
            slopes = finite(congestion.slope(self.at))[..., None, :]
            more = [rescaled_costs(problem, slopes)[..., 0, :], *parameters(problem)]
        self.d_flows, self.d_skims, *_ = derivatives.differential(
            _of_equilibrium, self.d_costs, self.d_road_trips, *more, second_order=len(more)
        )

    def flows(self) -> Tensor:
        return self.d_flows

    def demand(self) -> Tensor:
        return self._trips(self.d_skims) if self.problem.elastic else self.d_trips

    def skims(self) -> Tensor:
        if not self.problem.routes.smooth:
            return self.d_skims
        return tangent(rescaled_skims(self.problem, finite(self.solved.skims) + self.d_skims))

    def times(self) -> Tensor:
        return tangent(self._moved_times)

    def time_spent(self) -> Tensor:
        return tangent(self._moved_flows * self._moved_times).sum(-1)

    def least_objective(self) -> Tensor:
        # By the envelope theorem, the solution's own change adds only to the objective's second
        # derivative. Going through it would multiply the solve's error by the largest derivatives.
        curvature = (self.d_costs * self.d_flows).sum((-2, -1))
        curvature = curvature + (self.d_road_trips * self.d_skims).sum((-3, -2, -1))
        direct = _lagrangian(self.problem, self.solved, self.costs.detach(), self.d_trips)
        return direct + curvature / 2

    def logit_costs(self) -> Tensor:
        return tangent(rescaled_costs(self.problem, self._costs(self._moved_flows)))

    @functools.cached_property
    def _moved_flows(self) -> Tensor:
        return self.at + self.d_flows.sum(-2)

    @functools.cached_property
    def _moved_times(self) -> Tensor:
        return self.problem.congestion.time(self._moved_flows)

    def _costs(self, flows: Tensor) -> Tensor:
        problem = self.problem
        return finite(problem.congestion.perceived(flows)[..., None, :] + problem.fixed_costs)

    def _trips(self, d_skims: Tensor | float) -> Tensor:
        def jacobian(model: int, *tensors: Tensor) -> Tensors:
            return self.derivatives.differential(functools.partial(_of_demand, model), *tensors)

        solved = self.solved
        return trips_differential(self.problem, solved.skims, solved.demand, d_skims, jacobian)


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
    """The objective's differential while the flows and the costs that travellers feel stay."""
    flows = solved.flows + NEARLY_EMPTY if problem.system_optimum else solved.flows
    demand = solved.demand + d_trips
    paid_by_pair = problem.paid(demand, rescaled_skims(problem, finite(solved.skims)))
    paid_by_link = (solved.flows * costs).sum(-1)[..., None, None]
    paid_by_link = rescaled_skims(problem, paid_by_link).sum((-3, -2, -1))
    return tangent(problem.objective(flows, demand)) + tangent(paid_by_pair - paid_by_link)
