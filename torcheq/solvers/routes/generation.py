"""The default method for best routes: generate routes, and balance the trips among them.

Each iteration skims the network, which both certifies the gap and finds the routes that are
missing. Where trips respond, the demand then moves as well, and the routes keep their shares.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...linalg import stacked
from ...problem import Loading, Problem
from ...routing.compiled.best import as_array
from ...routing.compiled.route_set import RouteSet, Search
from ...travellers import Travellers
from ..gap import measured, relative_gap
from ..loop import Point, Points, Settings
from .balancing import Aim, Balancing
from .demand_steps import DemandSteps

ROUNDING = 1e-13  # a gap this small may be rounding error alone
PATIENCE = 100  # and after so many iterations without progress, it is
SLIGHT = 0.3  # while the gap falls slowly, a route that saves less than this share of it can wait
JAMMED = 1e-3  # the cost on best routes, over that on the routes taken


def solve(problem: Problem, settings: Settings, start: Point | None) -> Points:
    solver = _RouteGeneration(problem, settings, start)
    best, idle = np.inf, 0
    for point in solver.elastic() if problem.elastic else solver.fixed():
        yield point
        error = point.gap + point.residual
        best, idle = (error, 0) if error < best else (best, idle + 1)
        if idle >= PATIENCE and point.gap < ROUNDING:
            return


class _RouteGeneration:
    """The routes of one solve on the CPU, and the flows and costs that they last led to."""

    def __init__(self, problem: Problem, settings: Settings, start: Point | None) -> None:
        self.problem, self.settings, self.start, self.passes = problem, settings, start, 0
        self.travellers, self.balancing = Travellers(problem, settings.engine), Balancing(problem)
        self.wanted = stacked([model.support for model in problem.models]).numpy()
        self.wanted = self.wanted & ~np.eye(problem.network.num_zones, dtype=bool)
        state, classes, self.gaps = start and start.state, len(problem.classes), (0.0, 0.0)
        self.warm = isinstance(state, RouteSet) and state.classes == classes
        self.routes: Any = state if self.warm else RouteSet.empty(problem.network._graph, classes)

    def fixed(self) -> Points:
        demand, wanted = self.travellers.fixed, self.settings.gap
        assert demand is not None
        self.begin(demand)
        found = self.certify(demand)
        while True:
            yield (point := self.point(demand, found))
            self.balance(demand)
            # An iteration can square the gap, and the last search is much of a warm solve.
            found = self.certify(demand, hopeful=self.warm and point.gap * point.gap <= wanted)

    def elastic(self) -> Points:
        steps, start = DemandSteps(self.travellers), self.start
        # The start's skims call for the start's demand, if they serve this problem.
        if start and self.warm and np.isfinite(as_array(start.skims)).all(where=self.wanted):
            self.begin(demand := self.travellers.demand(start.skims.to("cpu", torch.float64)))
        else:
            nobody = torch.from_numpy(np.zeros(self.wanted.shape))
            demand = self.travellers.demand(self.explore(nobody).skims)
        found = self.certify(demand)
        # Costs on the first routes can be so large that no gravity model could be solved at them.
        for _ in range(PATIENCE):
            if not found.least_cost < JAMMED * self.total_cost:
                break
            self.balance(demand)
            found = self.certify(demand)
        while True:
            yield self.point(demand, found)
            self.load(demand := steps.step(self.routes, self.flows, demand, found.skims))
            self.balance(demand)
            found = self.certify(demand)

    def begin(self, demand: Tensor) -> None:
        """Give the demand first routes: the start's, balanced, or the best at the start's flows."""
        if not self.warm:
            self.explore(demand)
        elif self.problem.fixed_costs.isfinite().all():  # else a known route may now be closed
            self.load(demand)
            self.balance(demand)

    def explore(self, demand: Tensor) -> Search:
        """Search at the costs of the start's flows, or of none."""
        flows = torch.zeros_like(self.problem.fixed_costs)
        if self.start is not None:
            flows[0] = self.start.flows.sum(0)
        self._price(flows)
        return self.search(demand)

    def load(self, demand: Tensor) -> None:
        self._price(self.routes.load(demand))

    def _price(self, flows: Tensor) -> None:
        self.flows, self.costs = flows, self.balancing.costs(flows)
        self.total_cost = float(self.problem.total_cost(flows, self.costs))

    def search(self, demand: Tensor) -> Search:
        # Slight savings mostly come from recombining known routes that are not yet balanced.
        before, gap = self.gaps
        slight = SLIGHT * gap * min(gap / before, 1.0) ** 2 if before > 0 and gap > 0 else 0.0
        found = self.routes.search(self.costs, self.wanted, demand, self.settings.engine, slight)
        self.routes, self.passes = found.routes, self.passes + 1
        return found

    def skim_only(self, demand: Tensor) -> Search:
        skims, self.passes = self.travellers.skims(self.costs), self.passes + 1
        return Search(self.routes, skims, float(self.problem.paid(demand, skims)), 0)

    def certify(self, demand: Tensor, hopeful: bool = False) -> Search:
        """Load the demand, and search at the costs that it causes, unless a skim will do."""
        self.load(demand)
        if hopeful and self.route_gap(found := self.skim_only(demand)) <= self.settings.gap:
            return found
        if (found := self.search(demand)).rerouted:
            self.load(demand)
            found = self.search(demand)
        self.gaps = self.gaps[1], self.route_gap(found)
        return found

    def balance(self, demand: Tensor) -> None:
        # The residual is linear in the error where the gap is quadratic, so no excess is too small.
        enough = 0.0 if self.problem.elastic else self.settings.gap * self.total_cost / 4
        self.routes = self.balancing(self.routes, demand, self.flows, Aim(self.total_cost, enough))

    def route_gap(self, found: Search) -> float:
        return relative_gap(self.total_cost - found.least_cost, self.total_cost)

    def point(self, demand: Tensor, found: Search) -> Point:
        at = Loading(self.flows, demand), self.costs, found.skims
        sums = self.total_cost, found.least_cost
        return measured(self.travellers, *at, sums=sums, passes=self.passes, state=self.routes)
