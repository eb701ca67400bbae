"""The response of one equilibrium, with congestion feeding back on the travellers' choices."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import ConvergenceError
from ..linalg import conjugate_gradients, stacked
from ..problem import Problem
from ..routing.routes import RouteShares
from ..solvers.loop import Point, Settings
from ..solvers.methods import METHODS, choose
from ..travellers import Travellers
from .functions import Tensors
from .routes import SmoothRoutes, TiedRoutes

TOLERANCE, ACCEPTABLE, MOST_STEPS = 1e-12, 1e-6, 10_000
EXACT_ENOUGH = 1e-8  # the largest gap at which a derivative is taken


class Response:
    """The symmetric map ``(d_costs, d_trips) -> (d_flows, d_skims)``, class by class.

    The link costs change at unchanged flows, and the trips at unchanged skims. All may be
    batched.

    Let J be the links' slopes, and H the flow that a rise in times drives off the links by changing
    destinations and logit shares. Let P project out what shifting among best routes undoes. The
    times then change by √J u, where (I + P √J H √J P) u = P √J × the flows at unchanged times.
    """

    def __init__(self, problem: Problem, point: Point, settings: Settings) -> None:
        problem, point = _settled(problem, point, settings)
        # A power below 1 has no finite slope on an empty link.
        slope = problem.congestion.slope(point.flows.sum(-2)).nan_to_num(posinf=0.0)
        costs, smooth = problem.costs(point.flows), problem.routes.smooth
        routes = Travellers(problem, settings.engine).routes(costs)
        on_road = replace(point, demand=problem.on_road(point.demand))
        self.routes = (SmoothRoutes if smooth else TiedRoutes)(routes, on_road, costs, slope)
        self.jacobians = problem.by_class("linearise", point.skims, point.demand)
        self.slope, self.elastic = self.routes.slope, problem.elastic
        self.repels = problem.elastic or smooth  # whether H is not 0

    def respond(self, part: Any, tangents: Tensors, wanted: Sequence[bool]) -> Tensors:
        """The equilibrium's response, or that of one class's demand at unchanged skims."""
        own = [x.to(self.slope.device) for x in tangents]
        return self(own[0], own[1], wanted[1]) if part is None else self.jacobians[part](*own)

    def __call__(self, d_costs: Tensor, d_trips: Tensor, skims: bool) -> tuple[Tensor, Tensor]:
        """Unless ``skims`` are wanted, they may come out wrong."""
        felt = d_costs + self._delays(self.routes.shift(d_costs))
        flows, d_skims = self._at_costs(felt, d_trips)
        felt = felt + self._feedback(flows, torch.zeros_like(d_trips))[..., None, :]
        if self.repels or skims:
            flows, d_skims = self._at_costs(felt, d_trips, skims)
        return flows + self.routes.shift(d_costs + self._delays(flows)), d_skims

    def _delays(self, d_flows: Tensor) -> Tensor:
        """What the classes' flows add to the costs of each."""
        return (self.slope * d_flows.sum(-2))[..., None, :].expand_as(d_flows)

    def _at_costs(self, d_costs: Tensor, d_trips: Tensor, all_pairs: bool = False) -> Tensors:
        """The flows but for shifts, and the skims, if the link costs change by just so much."""
        d_skims = self.routes.skims(d_costs, all_pairs) if all_pairs or self.elastic else d_trips
        if self.elastic:
            parts = zip(self.jacobians, d_skims.unbind(-3), strict=True)
            d_trips = d_trips + stacked([jacobian(own)[0] for jacobian, own in parts], -3)
        return self.routes.flows(d_costs, d_trips), d_skims

    def _feedback(self, flows: Tensor, nothing: Tensor) -> Tensor:
        """The change in the times, given the change in the flows that would come without it."""
        root = self.slope.sqrt()

        def project(flows: Tensor) -> Tensor:
            return root * (flows + self.routes.shift(self._delays(flows))).sum(-2)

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


def _settled(problem: Problem, point: Point, settings: Settings) -> tuple[Problem, Point]:
    """A solution that tells which routes are in use. If need be, the default method finds it."""
    states = point.state if problem.batch else [point.state]
    shares = isinstance(states[0], RouteShares)
    if np.max(point.gap) <= EXACT_ENOUGH and (shares or problem.routes.smooth):
        return problem, point
    solver = METHODS[
        method := settings.method if shares else choose(problem, "auto", settings.engine)
    ]
    closer = replace(settings, gap=EXACT_ENOUGH, residual=None, max_iterations=None, progress=False)
    starts = [point.sample(k) for k in range(len(states))] if problem.batch else [point]
    problem = problem.on_host() if solver.on_host else problem
    runs = solver.run(problem, closer, starts)
    for shortfall in (run.shortfall for run in runs if run.shortfall and settings.strict):
        raise ConvergenceError(
            f"The derivative needs a closer solution. Method {method!r} {shortfall}."
        )
    return problem, Point.stack([run.point for run in runs]) if problem.batch else runs[0].point
