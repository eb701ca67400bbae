"""The default method for best routes: generate routes, and balance the trips among them.

Each iteration skims the network, which both certifies the gap and finds the routes that are
missing. In the two-stage model the demand then moves as well, and the routes keep their shares.
"""

from __future__ import annotations

import numpy as np
import torch

from ..kernels.jit import Flags, Floats
from ..problem import Problem
from ..routing.compiled import as_array, skim
from .demand_steps import DemandSteps
from .loop import Point, Points, Settings
from .measures import Judge, relative_gap
from .route_choice import Aim, RouteChoice
from .route_set import RouteSet, Search

ROUNDING = 1e-13  # a gap this small may be rounding error alone
PATIENCE = 100  # and after so many iterations without progress, it is
SLIGHT = 0.3  # while the gap falls slowly, a route that saves less than this share of it can wait
JAMMED = 1e-3  # the cost on best routes, over that on the routes taken


def solve(problem: Problem, settings: Settings) -> Points:
    """The problem must be on the CPU."""
    points = (_two_stage if problem.two_stage else _assignment)(_Solver(problem, settings))
    best, idle = np.inf, 0
    for point in points:
        yield point
        error = point.gap + point.residual
        best, idle = (error, 0) if error < best else (best, idle + 1)
        if idle >= PATIENCE and point.gap < ROUNDING:
            return


class _Solver:
    """The routes of one solve, and the steps that both models take on them."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings, self.passes = problem, settings, 0
        self.choice = RouteChoice(problem)
        graph, classes = problem.network._graph, len(problem.classes)
        self.routes, self.wanted = RouteSet.empty(graph, classes), _wanted(problem)
        self.warm, self.gaps = False, (0.0, 0.0)
        state = None if settings.start is None else settings.start._state
        if isinstance(state, RouteSet) and state.classes == classes:
            self.routes, self.warm = state, True

    def begin(self, demand: Floats) -> None:
        """Give the demand first routes: the start's, balanced, or the best at the start's flows."""
        if not self.warm:
            self.explore(demand)
        elif self.problem.fixed_costs.isfinite().all():  # else a known route may now be closed
            self.load(demand)
            self.balance(demand)

    def explore(self, demand: Floats) -> Search:
        """Search at the costs of the start's flows, or of none."""
        flows, start = np.zeros(self.problem.fixed_costs.shape), self.settings.start
        if start is not None:
            flows[0] = np.nan_to_num(as_array(start.flows))
        self._price(flows)
        return self.search(demand)

    def earlier_skims(self) -> Floats | None:
        """The start's skims, if they serve this problem. They call for the start's demand."""
        if (start := self.settings.start) is None or not self.warm:
            return None
        skims = np.stack([as_array(part.skims) for part in start.classes.values() or [start]])
        return skims if np.isfinite(skims).all(where=self.wanted) else None

    def load(self, demand: Floats) -> None:
        self._price(self.routes.load(demand))

    def _price(self, flows: Floats) -> None:
        self.flows, self.costs = flows, self.choice.costs(flows)
        total = self.problem.total_cost(torch.from_numpy(flows), torch.from_numpy(self.costs))
        self.total_cost = float(total)

    def search(self, demand: Floats) -> Search:
        # Slight savings mostly come from recombining known routes that are not yet balanced.
        before, gap = self.gaps
        slight = SLIGHT * gap * min(gap / before, 1.0) ** 2 if before > 0 and gap > 0 else 0.0
        found = self.routes.search(self.costs, self.wanted, demand, slight)
        self.routes, self.passes = found.routes, self.passes + 1
        return found

    def glance(self, demand: Floats) -> Search:
        """Skim as a search does, but leave the routes as they are."""
        graph, self.passes = self.routes.graph, self.passes + 1
        skims = torch.stack([skim(graph, costs) for costs in torch.from_numpy(self.costs)])
        least_cost = float(self.problem.paid(torch.from_numpy(demand), skims))
        return Search(self.routes, skims.numpy(), least_cost, 0)

    def certify(self, demand: Floats, hopeful: bool = False) -> Search:
        """Load the demand, and search at the costs that it causes, unless a glance will do."""
        self.load(demand)
        if hopeful and self.gap(found := self.glance(demand)) <= self.settings.gap:
            return found
        if (found := self.search(demand)).rerouted:
            self.load(demand)
            found = self.search(demand)
        self.gaps = self.gaps[1], self.gap(found)
        return found

    def balance(self, demand: Floats) -> None:
        # The residual is linear in the error where the gap is quadratic, so no excess is too small.
        enough = 0.0 if self.problem.two_stage else self.settings.gap * self.total_cost / 4
        aim = Aim(self.total_cost, enough)
        self.routes = self.choice.balance(self.routes, demand, self.flows, aim)

    def gap(self, found: Search) -> float:
        """The gap of the routes alone."""
        return relative_gap(self.total_cost - found.least_cost, self.total_cost)

    def point(self, demand: Floats, found: Search, gap: float, residual: float = 0.0) -> Point:
        return Point(
            flows=torch.from_numpy(self.flows),
            demand=torch.from_numpy(demand),
            skims=torch.from_numpy(found.skims),
            gap=gap,
            residual=residual,
            passes=self.passes,
            state=self.routes,
        )


def _assignment(solver: _Solver) -> Points:
    demand = as_array(solver.problem.demand)
    solver.begin(demand)
    found = solver.certify(demand)
    while True:
        yield solver.point(demand, found, gap := solver.gap(found))
        solver.balance(demand)
        # An iteration can square the gap, and the last search is much of a warm solve.
        found = solver.certify(demand, hopeful=solver.warm and gap * gap <= solver.settings.gap)


def _two_stage(solver: _Solver) -> Points:
    judge = Judge(solver.problem)
    steps = DemandSteps(judge)
    earlier = solver.earlier_skims()
    first = solver.explore(np.zeros(solver.wanted.shape)).skims if earlier is None else earlier
    demand = judge.distribute(torch.from_numpy(first)).numpy()
    if earlier is not None:
        solver.begin(demand)
    found = solver.certify(demand)
    # Costs on the first routes can be so large that no gravity model could be solved at them.
    for _ in range(PATIENCE):
        if not found.least_cost < JAMMED * solver.total_cost:
            break
        solver.balance(demand)
        found = solver.certify(demand)
    while True:
        flows, trips, skims = map(torch.from_numpy, (solver.flows, demand, found.skims))
        gap, residual, target = judge.measure(flows, torch.from_numpy(solver.costs), trips, skims)
        yield solver.point(demand, found, gap, residual)
        demand = steps.step(solver.routes, flows, trips, skims, target).numpy()
        solver.load(demand)
        solver.balance(demand)
        found = solver.certify(demand)


def _wanted(problem: Problem) -> Flags:
    """The pairs that need a route, ``[classes, zones, zones]``."""
    zones = problem.network.num_zones
    wanted = np.empty((len(problem.classes), zones, zones), bool)
    for pairs, travellers in zip(wanted, problem.classes, strict=True):
        if travellers.demand is not None:
            np.greater(as_array(travellers.demand), 0, out=pairs)
        elif travellers.totals is not None:
            pairs[:] = travellers.totals.with_trips(problem.origins).numpy()
        np.fill_diagonal(pairs, False)
    return wanted
