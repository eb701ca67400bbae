"""The response of one equilibrium, with congestion feeding back on the travellers' choices."""

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..delays.base import NEARLY_EMPTY, derivative
from ..delays.limits import user_code
from ..errors import ConvergenceError
from ..linalg import conjugate_gradients, stacked
from ..problem import Problem
from ..solvers.loop import Point, Settings
from ..travellers import Travellers
from .functions import Tensors, sets
from .routes import SmoothRoutes, TiedRoutes
from .second import second_derivative
from .settling import settled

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
