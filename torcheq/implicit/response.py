"""The response of one equilibrium, with congestion feeding back on the travellers' choices."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..delays.custom import user_code
from ..delays.delay import NEARLY_EMPTY, derivative
from ..demand.fixed import Fixed
from ..errors import ConvergenceError
from ..numerics.inputs import inputs_of
from ..numerics.linalg import conjugate_gradients, finite, stacked
from ..problem import Problem
from ..routing.device_store import DeviceRoutes
from ..routing.routes import Routes
from ..solvers.loop import Point, Settings
from ..travellers import Travellers
from .cycles import Cycles, TensorCycles
from .functions import Tensors, respond, sets
from .settling import settled

# How trips take to the links near a solution, on routes that are smooth or that tie.
#
# Links are ``[..., classes, links]`` and pairs are ``[..., classes, zones, zones]``.


class SmoothRoutes:
    """Every route is in use, and its share moves smoothly with the costs.

    Attributes:
        slope: that of each link's time, plus the damping, ``[..., links]``.
    """

    def __init__(
        self, routes: list[Routes], point: Point, costs: Tensor, slope: Tensor, damping: float
    ) -> None:
        self.routes, self.slope, self.demand = routes, slope + damping, point.demand
        parts = zip(routes, point.demand.unbind(-3), strict=True)
        self.loadings = [own.linearise(trips) for own, trips in parts]

    def skims(self, d_costs: Tensor, all_pairs: bool) -> Tensor:
        """The change in the skims. Unless ``all_pairs``, a pair without trips may get 0."""
        parts = zip(self.routes, d_costs.unbind(-2), strict=True)
        return stacked([own.along(x) for own, x in parts], -3)

    def flows(self, d_costs: Tensor, d_trips: Tensor) -> Tensor:
        """The change in the flows, but for :meth:`shift`."""
        parts = zip(self.loadings, d_costs.unbind(-2), d_trips.unbind(-3), strict=True)
        return stacked([loading(*tangents) for loading, *tangents in parts], -2)

    def shift(self, d_costs: Tensor) -> Tensor:
        """The change in the flows that keeps the best routes in use equally cheap."""
        return torch.zeros_like(d_costs)

    def second(
        self, u: Tensor, u_trips: Tensor, v: Tensor, v_trips: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The second derivatives of the flows and skims, for two changes in the costs and trips."""
        flows, skims = [], []
        for k, routes in enumerate(self.routes):
            costs, trips = (u[..., k, :], v[..., k, :]), self.demand[..., k, :, :]
            flows.append(routes.second_flows(trips, *costs))
            skims.append(routes.second_skims(*costs))
            for d_costs, d_trips in zip(costs, (v_trips, u_trips), strict=True):
                if (own := d_trips[..., k, :, :]).any():
                    flows[k] = flows[k] + routes.linearise(own)(d_costs, torch.zeros_like(own))
        return stacked(flows, -2), stacked(skims, -3)


class TiedRoutes(SmoothRoutes):
    """A pair's new trips split as its old ones do. A pair that had none takes a best route."""

    def __init__(
        self, routes: list[Routes], point: Point, costs: Tensor, slope: Tensor, damping: float
    ) -> None:
        self.routes, self.shares, self.unused = routes, point.routes, point.demand == 0
        self.unused.diagonal(0, -2, -1).fill_(False)
        self.any_unused = bool(self.unused.any())
        in_tensors = isinstance(self.shares, DeviceRoutes)
        self.cycles = (TensorCycles if in_tensors else Cycles)(point, costs, slope, damping)
        self.slope = self.cycles.slope

    def skims(self, d_costs: Tensor, all_pairs: bool) -> Tensor:
        d_skims = self.shares.along(d_costs)
        if all_pairs and self.any_unused:
            return super().skims(d_costs, all_pairs).where(self.unused, d_skims)
        return d_skims

    def flows(self, d_costs: Tensor, d_trips: Tensor) -> Tensor:
        if not (self.any_unused and (new := d_trips * self.unused).any()):
            return self.shares.load(d_trips)
        parts = zip(self.routes, new.unbind(-3), strict=True)
        return self.shares.load(d_trips - new) + stacked([own.load(x) for own, x in parts], -2)

    def shift(self, d_costs: Tensor) -> Tensor:
        return self.cycles.shift(d_costs)

    def second(
        self, u: Tensor, u_trips: Tensor, v: Tensor, v_trips: Tensor
    ) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(u), torch.zeros_like(u_trips)


# The trips near a solution, as a function of the skims and of the demand models' tensors.


def scaled(problem: Problem, skims: Tensor) -> Tensor:
    """Finite skims that also change as the route model's own tensors make them."""
    return problem.routes.tangents(skims.new_ones(()), skims)[1]


def trips_tangent(
    problem: Problem,
    skims: Tensor,
    demand: Tensor,
    d_skims: Tensor | float,
    jacobian: Callable[..., Tensors],
) -> Tensor:
    """Zeros that change as a solution's ``demand`` does, where ``d_skims`` are zeros too.

    ``jacobian(k, *tensors)`` applies the Jacobian of class k's model to the tensors' tangents.
    """
    moved = scaled(problem, finite(skims) + d_skims).masked_fill(skims.isinf(), torch.inf)
    parts = enumerate(zip(problem.models, moved.unbind(-3), problem.split(demand), strict=True))
    return problem.joined(
        [x.tangent(own, functools.partial(jacobian, k), trips) for k, (x, own, trips) in parts]
    )


def parameters(problem: Problem) -> list[Tensor]:
    """The tensors that the trips' derivative in the skims depends on."""
    if not (models := [x for x in problem.models if not isinstance(x, Fixed)]):
        return []
    tensors = (x.tensor for part in (*models, problem.routes) for x in inputs_of(part))
    return [x for x in tensors if x.is_floating_point()]


def with_parameters(problem: Problem, tensors: Iterable[Tensor]) -> Problem:
    """A checked problem with other tensors in place of its :func:`parameters`."""
    new = dict(zip(map(id, parameters(problem)), tensors, strict=True))
    return problem.with_inputs(new.get(id(x.tensor), x.tensor) for x in problem.inputs())


# The second derivative of an equilibrium, with the routes in use held fixed.
#
# Along two first-order changes, the delays, the logit shares and the demand each depart from their
# tangents. The response to those departures is the second derivative.


class _Change(NamedTuple):
    """A first-order change of the whole solution, and of the slopes and parameters behind it."""

    cars: Tensor
    costs: Tensor
    skims: Tensor
    trips: Tensor
    slope: Tensor
    parameters: Tensors

    @classmethod
    def of(cls, response: Response, d_costs: Tensor, d_trips: Tensor, *later: Tensor) -> _Change:
        flows, skims = response(d_costs, d_trips, response.elastic)
        costs, trips = d_costs + response.delays(flows), d_trips + response.trips(skims)
        return cls(flows.sum(-2), costs, skims, trips, later[0], later[1:])


def second_derivative(response: Response, first: Tensors, second: Tensors, skims: bool) -> Tensors:
    """The response's own derivative, for changes in the costs, trips, slopes and parameters.

    It is symmetric in the two changes and in what multiplies its result, so that has as many parts.
    """
    a, b = _Change.of(response, *first), _Change.of(response, *second)
    times = response.curvature * a.cars * b.cars + a.slope * b.cars + b.slope * a.cars
    flows, d_skims = response.routes.second(a.costs, a.trips, b.costs, b.trips)
    trips, *rest = _of_demand(response, a, b) if response.elastic else [torch.zeros_like(a.trips)]
    costs, trips = times[..., None, :] + response.delays(flows), trips + response.trips(d_skims)
    more_flows, more_skims = response(costs, trips, skims)
    return flows + more_flows, d_skims + more_skims, a.cars * b.cars, *rest


@torch.enable_grad()
def _of_demand(response: Response, a: _Change, b: _Change) -> Tensors:
    """The trips' second derivative, and the gradient in the parameters of ⟨a, Jacobian × b⟩.

    Its terms in the parameters alone are left out, since autograd has those.
    """
    point, given = response.point, parameters(response.problem)
    d_skims, *own = (x.detach().requires_grad_() for x in (torch.zeros_like(a.skims), *given))
    problem, number = with_parameters(response.problem, own), d_skims.new_zeros(())

    def jacobian(k: int, *tensors: Tensor) -> Tensors:
        return respond(lambda _, changes, __: response.jacobians[k](*changes), number, *tensors)

    def gradient(outputs: Tensors, weights: Tensors, *inputs: Tensor, onward: bool) -> Tensors:
        pairs = zip(outputs, weights, strict=True)
        value = sum(((x * weight).sum() for x, weight in pairs), 0 * d_skims.sum())
        return torch.autograd.grad(value, inputs, None, True, onward, materialize_grads=True)

    trips = problem.on_road(trips_tangent(problem, point.skims, point.demand, d_skims, jacobian))
    slopes = gradient((trips,), (a.skims,), d_skims, *own, onward=True)
    curved, *rest = gradient(slopes[:1], (b.skims,), d_skims, *own, onward=False)
    for x, y in ((a, b), (b, a)):
        if any(change.any() for change in y.parameters):
            mixed = slopes[1:] if x is a else gradient((trips,), (x.skims,), *own, onward=True)
            curved = curved + gradient(mixed, y.parameters, d_skims, onward=False)[0]
    return curved, *rest


TOLERANCE, ACCEPTABLE, MOST_STEPS = 1e-12, 1e-6, 10_000
SETTLED_FLOWS = "settled flows"


class Response:
    """The symmetric map ``(d_costs, d_trips) -> (d_flows, d_skims)``, class by class.

    The link costs change at unchanged flows, and the trips at unchanged skims. All may be
    batched.

    Let J be the links' slopes, and H the flow that a rise in times drives off the links by changing
    destinations and logit shares. Let P project out what shifting among best routes undoes. The
    times then change by √J u, where (I + P √J H √J P) u = P √J × the flows at unchanged times.
    """

    def __init__(self, problem: Problem, point: Point, settings: Settings) -> None:
        self.problem, self.point = problem, point = settled(problem, point, settings)
        flows = point.flows.sum(-2)
        # A power below 1 has no finite slope on an empty link.
        slope = problem.congestion.slope(flows)
        self.flows = flows.clamp(min=NEARLY_EMPTY).where(slope.isfinite(), flows)
        costs, smooth = problem.costs(point.flows), problem.routes.smooth
        routes = Travellers(problem, settings.engine).routes(costs)
        on_road = replace(point, demand=problem.on_road(point.demand))
        at = routes, on_road, costs, slope.nan_to_num(posinf=0.0), settings.damping
        self.routes = (SmoothRoutes if smooth else TiedRoutes)(*at)
        self.jacobians = problem.by_class("linearise", point.skims, point.demand)
        self.slope, self.elastic = self.routes.slope, problem.elastic
        self.repels = problem.elastic or smooth  # whether H is not 0
        if user_code(problem.network.delay):  # whose parameters may change before they are needed
            with contextlib.suppress(RuntimeError):
                _ = self.curvature

    @functools.cached_property
    def curvature(self) -> Tensor:
        """The derivative of the links' slopes."""
        return derivative(self.problem.congestion.slope, self.flows).nan_to_num(0.0, 0.0, 0.0)

    def respond(self, part: Any, tangents: Tensors, wanted: Sequence[bool]) -> Tensors:
        """The equilibrium's derivative, or for a class's number that of its demand model.

        The part ``SETTLED_FLOWS`` is no derivative, but the flows where they are taken, and ones.
        """
        own = tuple(x.to(self.slope.device) for x in tangents)
        if part == SETTLED_FLOWS:
            return self.flows, torch.ones_like(self.flows)
        if part is not None:
            return self.jacobians[part](*own)
        if len(own) > len(wanted):
            first, second = sets(own, len(wanted))
            return second_derivative(self, first, second, wanted[1])
        return *self(own[0], own[1], wanted[1]), *map(torch.zeros_like, own[2:])

    def __call__(self, d_costs: Tensor, d_trips: Tensor, skims: bool) -> tuple[Tensor, Tensor]:
        """Unless ``skims`` are wanted, they may come out wrong."""
        felt = d_costs + self.delays(self.routes.shift(d_costs))
        flows, d_skims = self._at_costs(felt, d_trips)
        felt = felt + self._feedback(flows, torch.zeros_like(d_trips))[..., None, :]
        if self.repels or skims:
            flows, d_skims = self._at_costs(felt, d_trips, skims)
        return flows + self.routes.shift(d_costs + self.delays(flows)), d_skims

    def delays(self, d_flows: Tensor) -> Tensor:
        """What the classes' flows add to the costs of each."""
        return (self.slope * d_flows.sum(-2))[..., None, :].expand_as(d_flows)

    def trips(self, d_skims: Tensor) -> Tensor:
        """The change in the trips by road that one in the skims causes."""
        parts = zip(self.jacobians, d_skims.unbind(-3), strict=True)
        return stacked([jacobian(own)[0] for jacobian, own in parts], -3)

    def _at_costs(self, d_costs: Tensor, d_trips: Tensor, all_pairs: bool = False) -> Tensors:
        """The flows but for shifts, and the skims, if the link costs change by just so much."""
        d_skims = self.routes.skims(d_costs, all_pairs) if all_pairs or self.elastic else d_trips
        d_trips = d_trips + self.trips(d_skims) if self.elastic else d_trips
        return self.routes.flows(d_costs, d_trips), d_skims

    def _feedback(self, flows: Tensor, nothing: Tensor) -> Tensor:
        """The change in the times, given the change in the flows that would come without it."""
        root = self.slope.sqrt()

        def project(flows: Tensor) -> Tensor:
            return root * (flows + self.routes.shift(self.delays(flows))).sum(-2)

        def product(u: Tensor) -> Tensor:
            d_costs = (root * u)[..., None, :].expand_as(flows)
            return u - project(self._at_costs(d_costs, nothing)[0])

        wanted = project(flows)
        if not self.repels:
            return root * wanted
        u = conjugate_gradients(product, wanted, TOLERANCE, MOST_STEPS)
        errors = (product(u) - wanted).norm(dim=-1) / (root * flows.sum(-2)).norm(dim=-1)
        if (error := float(errors.nan_to_num(0.0).max())) > ACCEPTABLE:
            raise ConvergenceError(
                f"The linear system of the derivative was solved only to {error:.1e}. It is too "
                "ill-conditioned: try a larger gamma or route_gamma."
            )
        return root * u
