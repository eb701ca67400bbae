"""How an equilibrium answers a small change in the link costs and the trips.

The link costs change by dc at unchanged flows, and the trips by dd at unchanged skims. Travellers
then respond in three ways, and each response changes the link times again by the slopes J:

* They shift among tied best routes. That moves the flows by S dc, with S = −C (CᵀJC)⁻¹ Cᵀ from
  ``cycles``. It is exact by itself: it includes its own effect on the times.
* With logit routes, every route's share changes smoothly.
* With elastic demand, the trips change with the skims.

Let H dc be the flow that the last two drive off the links, and Π = I + √J S √J the projection that
takes out what the first undoes. If q are the flows that would come at unchanged times, the times
change by √J u, where

    (I + Π √J H √J Π) u = Π √J q.

Conjugate gradients solve that with products alone. For fixed trips on best routes H is 0, and there
is nothing to solve.

Links are ``[samples, classes, links]``, and pairs are ``[samples, classes, origins, zones]``.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..delays.custom import user_code
from ..delays.delay import NEARLY_EMPTY, derivative
from ..demand.fixed import Fixed
from ..errors import ConvergenceError, Message, Option
from ..numerics.autodiff import Tensors, is_transformed
from ..numerics.inputs import inputs_of, mapped
from ..numerics.linalg import finite, solve_symmetric, stacked
from ..problem import Problem
from ..routing.routes import Routes
from ..routing.store import RouteStore
from ..solved import Point
from ..solvers.loop import Settings
from ..travellers import Travellers
from .cycles import Cycles
from .functions import differential

TOLERANCE = 1e-12  # the relative residual that conjugate gradients aim at
MAX_ERROR = 1e-6  # and the one that they must reach
MAX_STEPS = 10_000


class Linearisation:
    """The first and second derivatives of the equilibrium at a point.

    Args:
        sides: the best routes to hold in use. With two stores the point is on a kink, and each
            derivative is the mean of the two sides'. Logit routes have none.
    """

    def __init__(
        self, problem: Problem, point: Point, sides: Sequence[RouteStore], settings: Settings
    ) -> None:
        self.problem = problem
        self.point = point
        self._jacobians = problem.jacobians(point.skims, point.demand)
        flows = point.flows.sum(1)
        trips = problem.on_road(point.demand)
        costs = problem.costs(point.flows)
        slope = problem.congestion.slope(flows).nan_to_num(posinf=0.0)
        cheapest = _Cheapest(problem, settings.engine, costs, trips)

        self._choices: list[_RouteChoice] = []
        if problem.routes.smooth:
            self._choices.append(_LogitChoice(cheapest.routes, trips, slope + settings.damping))
        for store in sides:
            cycles = Cycles(store, trips, flows, costs, slope, settings.damping)
            self._choices.append(_BestChoice(store, cycles, cheapest))

        if user_code(problem.network.delay):  # whose parameters may change before they are needed
            with contextlib.suppress(RuntimeError):
                _ = self.curvature

    def first(self, d_costs: Tensor, d_trips: Tensor, all_skims: bool) -> Tensors:
        """The changes in the flows and the skims.

        The skims take extra work. Without ``all_skims`` the second result is only a placeholder.
        """
        d_costs, d_trips = self._here(d_costs, d_trips)
        return _mean([_Side(self, x).first(d_costs, d_trips, all_skims) for x in self._choices])

    def second(self, a: Tensors, b: Tensors, all_skims: bool) -> Tensors:
        """The derivative of :meth:`first` for one change, along another.

        Each change is in the costs, the trips, the links' slopes and the :func:`parameters`. The
        result has the same four parts, since it is also the gradient in each of them.
        """
        a, b = self._here(*a), self._here(*b)
        return _mean([_Side(self, x).second(a, b, all_skims) for x in self._choices])

    def demand(self, model: int, *changes: Tensor) -> Tensors:
        """The Jacobian of one demand model alone, applied to changes in its arguments."""
        return self._jacobians[model](*self._here(*changes))

    def trips(self, d_skims: Tensor) -> Tensor:
        """The change in the trips by road that one in the skims causes."""
        return self.problem.response(self._jacobians, d_skims)

    @functools.cached_property
    def curvature(self) -> Tensor:
        """The derivative of the links' slopes, ``[samples, links]``."""
        congestion = self.problem.congestion
        flows = regular_flows(self.problem, self.point.flows.sum(1))
        return derivative(congestion.slope, flows).nan_to_num(0.0, 0.0, 0.0)

    def _here(self, *changes: Tensor) -> Tensors:
        return tuple(x.to(self.point.flows.device) for x in changes)


def regular_flows(problem: Problem, flows: Tensor) -> Tensor:
    """Total flows at which a delay's derivatives of every order are finite, where its slope is."""
    if flows.is_cpu and not is_transformed() and flows.min() >= NEARLY_EMPTY:
        return flows
    slope = problem.congestion.slope(flows)
    return flows.clamp(min=NEARLY_EMPTY).where(slope < torch.inf, flows)


def _mean(answers: list[Tensors]) -> Tensors:
    if len(answers) == 1:
        return answers[0]
    return tuple(torch.stack(parts).mean(0) for parts in zip(*answers, strict=True))


class _Side:
    """The derivatives while the same routes stay in use."""

    def __init__(self, whole: Linearisation, choice: _RouteChoice) -> None:
        self.whole = whole
        self.choice = choice
        self.elastic = whole.problem.elastic
        self.has_feedback = self.elastic or whole.problem.routes.smooth  # whether H is not 0

    def first(self, d_costs: Tensor, d_trips: Tensor, all_skims: bool) -> tuple[Tensor, Tensor]:
        # The costs once tied routes tie again, and the flows if the times changed no further.
        felt = d_costs
        if self.has_feedback or all_skims:  # or else nothing depends on them
            felt = d_costs + self._delays(self.choice.shift(d_costs))
        flows, d_skims = self._at_costs(felt, d_trips)
        if self.has_feedback or all_skims:
            felt = felt + self._time_change(flows, d_trips)[:, None]
            flows, d_skims = self._at_costs(felt, d_trips, all_skims)
        return flows + self.choice.shift(d_costs + self._delays(flows)), d_skims

    def second(self, change_a: Tensors, change_b: Tensors, all_skims: bool) -> Tensors:
        """Along two changes, the delays, the logit shares and the demand each leave their tangents.

        The first-order answer to those departures is the second derivative.
        """
        a, b = self._followed(*change_a), self._followed(*change_b)
        times = self.whole.curvature * a.flows * b.flows + a.slope * b.flows + b.slope * a.flows
        flows, skims = self.choice.second(a.costs, a.trips, b.costs, b.trips)
        trips, in_parameters = torch.zeros_like(a.trips), []
        if self.elastic:
            trips, *in_parameters = _demand_curvature(self.whole, a, b)
        d_costs = times[:, None] + self._delays(flows)
        more_flows, more_skims = self.first(d_costs, trips + self.whole.trips(skims), all_skims)
        return flows + more_flows, skims + more_skims, a.flows * b.flows, *in_parameters

    def _followed(self, d_costs: Tensor, d_trips: Tensor, slope: Tensor, *rest: Tensor) -> _Change:
        flows, skims = self.first(d_costs, d_trips, all_skims=self.elastic)
        costs = d_costs + self._delays(flows)
        trips = d_trips + self.whole.trips(skims)
        return _Change(flows.sum(1), costs, skims, trips, slope, rest)

    def _delays(self, d_flows: Tensor) -> Tensor:
        """J d_flows: what the classes' flows add to the costs of each."""
        return (self.choice.slope * d_flows.sum(1))[:, None].expand_as(d_flows)

    def _at_costs(
        self, d_costs: Tensor, d_trips: Tensor, all_skims: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The flows before any shift, and the skims, if the link costs change by just so much."""
        d_skims = d_trips  # a placeholder of the right shape
        if all_skims or self.elastic:
            d_skims = self.choice.skims(d_costs, all_skims)
        if self.elastic:
            d_trips = d_trips + self.whole.trips(d_skims)
        return self.choice.flows(d_costs, d_trips), d_skims

    def _time_change(self, flows: Tensor, like_trips: Tensor) -> Tensor:
        """√J u, given the change q in the ``flows`` that would come at unchanged times."""
        root = self.choice.slope.sqrt()

        def project(flows: Tensor) -> Tensor:
            """Π √J flows."""
            return root * (flows + self.choice.shift(self._delays(flows))).sum(1)

        wanted = project(flows)
        if not self.has_feedback:
            return root * wanted
        no_trips = torch.zeros_like(like_trips)

        def product(u: Tensor) -> Tensor:
            d_costs = (root * u)[:, None].expand_as(flows)
            minus_h, _ = self._at_costs(d_costs, no_trips)
            return u - project(minus_h)

        u, _, error = solve_symmetric(product, wanted, TOLERANCE, max_steps=MAX_STEPS)
        # The projection may leave only rounding error, so the error is measured against √J q.
        error = error * wanted.norm(dim=1) / (root * flows.sum(1)).norm(dim=1)
        if (worst := float(error.nan_to_num(0.0).max())) > MAX_ERROR:
            raise ConvergenceError(
                Message(
                    f"The linear system of the derivative was solved only to {worst:.1e}. It is "
                    "too ill-conditioned: try a larger ",
                    Option("gamma"),
                    " or ",
                    Option("route_gamma"),
                    ".",
                )
            )
        return root * u


class _Change(NamedTuple):
    """A first-order change in the whole solution, and in the slopes and parameters behind it.

    The ``flows`` are those of all classes together, ``[samples, links]``.
    """

    flows: Tensor
    costs: Tensor
    skims: Tensor
    trips: Tensor
    slope: Tensor
    parameters: Tensors


@dataclass
class _Cheapest:
    """The routes that a search finds at a solution's costs. Many derivatives never ask for them."""

    problem: Problem
    engine: str
    costs: Tensor
    trips: Tensor

    @functools.cached_property
    def routes(self) -> list[Routes]:
        """Each class's."""
        return Travellers(self.problem, self.engine).routes(self.costs)

    @functools.cached_property
    def empty_pairs(self) -> Tensor | None:
        """A mask of the pairs that have no routes in use, for lack of trips, if there are any."""
        empty = (self.trips == 0) & ~self.problem.origins.diagonal(self.trips.device)
        return empty if empty.any() else None


class _LogitChoice:
    """Every route is in use, and its share moves smoothly with the costs.

    Attributes:
        slope: J, with the damping, ``[samples, links]``.
    """

    def __init__(self, routes: list[Routes], trips: Tensor, slope: Tensor) -> None:
        self.slope = slope
        self._classes = list(zip(routes, trips.unbind(1), strict=True))
        self._loadings = [routes.linearise(trips) for routes, trips in self._classes]

    def skims(self, d_costs: Tensor, all_skims: bool) -> Tensor:
        """The change in the skims."""
        return stacked([x.along(d_costs[:, k]) for k, (x, _) in enumerate(self._classes)], 1)

    def flows(self, d_costs: Tensor, d_trips: Tensor) -> Tensor:
        """The change in the flows."""
        return stacked([x(d_costs[:, k], d_trips[:, k]) for k, x in enumerate(self._loadings)], 1)

    def shift(self, d_costs: Tensor) -> Tensor:
        """Nothing, since no routes need to stay tied."""
        return torch.zeros_like(d_costs)

    def second(
        self, a_costs: Tensor, a_trips: Tensor, b_costs: Tensor, b_trips: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The second derivatives of the flows and skims, for two changes in the costs and trips."""
        all_flows, all_skims = [], []
        for k, (routes, trips) in enumerate(self._classes):
            a, b = a_costs[:, k], b_costs[:, k]
            flows = routes.second_flows(trips, a, b)
            # The trips of one change are loaded at the shares of the other.
            for d_costs, d_trips in ((a, b_trips[:, k]), (b, a_trips[:, k])):
                if d_trips.any():
                    flows = flows + routes.linearise(d_trips)(d_costs, torch.zeros_like(d_trips))
            all_flows.append(flows)
            all_skims.append(routes.second_skims(a, b))
        return stacked(all_flows, 1), stacked(all_skims, 1)


class _BestChoice:
    """A pair's new trips split as its old ones do. A pair that had none takes a best route.

    It has the methods of ``_LogitChoice``.
    """

    def __init__(self, store: RouteStore, cycles: Cycles, cheapest: _Cheapest) -> None:
        self._store = store
        self._cheapest = cheapest
        self.slope = cycles.slope
        self.shift = cycles.shift

    def skims(self, d_costs: Tensor, all_skims: bool) -> Tensor:
        """Without ``all_skims``, a pair that has no trips may get 0, which spares a search."""
        d_skims = self._store.along(d_costs)
        if not all_skims or self._cheapest.empty_pairs is None:
            return d_skims
        on_best = [x.along(d_costs[:, k]) for k, x in enumerate(self._cheapest.routes)]
        return stacked(on_best, 1).where(self._cheapest.empty_pairs, d_skims)

    def flows(self, d_costs: Tensor, d_trips: Tensor) -> Tensor:
        """The change in the flows before any shift, which the costs do not affect."""
        if not d_trips.any():
            return torch.zeros_like(d_costs)
        if self._cheapest.empty_pairs is None:
            return self._store.load(d_trips)
        first_trips = d_trips * self._cheapest.empty_pairs
        flows = self._store.load(d_trips - first_trips)
        if first_trips.any():
            on_best = [x.load(first_trips[:, k]) for k, x in enumerate(self._cheapest.routes)]
            flows = flows + stacked(on_best, 1)
        return flows

    def second(
        self, a_costs: Tensor, a_trips: Tensor, b_costs: Tensor, b_trips: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Nothing, since flows and skims are linear on routes that stay in use."""
        return torch.zeros_like(a_costs), torch.zeros_like(a_trips)


_RouteChoice = _LogitChoice | _BestChoice


# The trips near a solution, as a function of the skims and of the demand models' tensors.


def parameters(problem: Problem) -> list[Tensor]:
    """The tensors on which the trips' derivative in the skims depends."""
    models = [model for model in problem.models if not isinstance(model, Fixed)]
    if not models:
        return []
    tensors = (x.tensor for part in (*models, problem.routes) for x in inputs_of(part))
    return [x for x in tensors if x.is_floating_point()] + problem.shares


def _with_parameters(problem: Problem, tensors: Iterable[Tensor]) -> Problem:
    """A checked problem with other tensors in place of its :func:`parameters`."""
    new = dict(zip(map(id, parameters(problem)), tensors, strict=True))
    return mapped(problem, lambda found: new.get(id(found.tensor), found.tensor))


def rescaled_skims(problem: Problem, skims: Tensor) -> Tensor:
    """The same finite skims, with their derivative in the route model's own tensors.

    Logit routes depend only on costs / route_gamma. So a change in route_gamma acts as a change in
    the link costs' scale, and the opposite one in the skims'.
    """
    _, skims = problem.routes.tangents(skims.new_ones(()), skims)
    return skims


def rescaled_costs(problem: Problem, costs: Tensor) -> Tensor:
    """The other half of :func:`rescaled_skims`."""
    costs, _ = problem.routes.tangents(costs, costs.new_ones(()))
    return costs


def trips_differential(
    problem: Problem,
    skims: Tensor,
    demand: Tensor,
    d_skims: Tensor | float,
    jacobian: Callable[..., Tensors],
) -> Tensor:
    """The differential of a solution's ``demand``, given that of its ``skims``.

    ``jacobian(k, *tensors)`` is the differential that the Jacobian of model k gives.
    """
    moved = skims
    if problem.elastic:
        moved = rescaled_skims(problem, finite(skims) + d_skims)
        moved = moved.masked_fill(skims.isinf(), torch.inf)
    parts = zip(problem.models, problem.felt(moved).unbind(-3), problem.split(demand), strict=True)
    return problem.joined(
        [
            model.tangent(costs, functools.partial(jacobian, k), trips)
            for k, (model, costs, trips) in enumerate(parts)
        ]
    )


@torch.enable_grad()
def _demand_curvature(linearisation: Linearisation, a: _Change, b: _Change) -> Tensors:
    """The trips' second derivative, and the gradient in the parameters of ⟨a, Jacobian × b⟩.

    Its terms in the parameters alone are left out, since the caller's autograd has those.
    """
    point = linearisation.point
    d_skims = torch.zeros_like(a.skims).requires_grad_()
    leaves = [x.detach().requires_grad_() for x in parameters(linearisation.problem)]
    problem = _with_parameters(linearisation.problem, leaves)

    def jacobian(k: int, *tensors: Tensor) -> Tensors:
        def applied(_: Tensor, changes: Sequence[Tensors], wanted: Sequence[bool]) -> Tensors:
            return linearisation.demand(k, *(x for change in changes for x in change))

        return differential(applied, d_skims.new_zeros(()), *tensors)

    def gradient(outputs: Tensors, weights: Tensors, *inputs: Tensor, again: bool) -> Tensors:
        """The gradient of Σ ⟨output, weight⟩, which may be differentiated ``again``."""
        products = [(x * weight).sum() for x, weight in zip(outputs, weights, strict=True)]
        value = sum(products, 0 * d_skims.sum())  # which has a graph even if no product does
        return torch.autograd.grad(
            value, inputs, retain_graph=True, create_graph=again, materialize_grads=True
        )

    trips = trips_differential(problem, point.skims, point.demand, d_skims, jacobian)
    trips = problem.on_road(trips)
    a_in_skims, *a_in_leaves = gradient((trips,), (a.skims,), d_skims, *leaves, again=True)
    curvature, *in_parameters = gradient((a_in_skims,), (b.skims,), d_skims, *leaves, again=False)

    # The mixed terms: one change in the skims, with the other in the parameters.
    if any(change.any() for change in b.parameters):
        curvature = curvature + gradient(tuple(a_in_leaves), b.parameters, d_skims, again=False)[0]
    if any(change.any() for change in a.parameters):
        b_in_leaves = gradient((trips,), (b.skims,), *leaves, again=True)
        curvature = curvature + gradient(b_in_leaves, a.parameters, d_skims, again=False)[0]
    return curvature, *in_parameters
