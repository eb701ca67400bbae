"""Route generation, the method for best routes: keep the routes in use, and add the missing ones.

Each iteration has up to three steps:

1. Where trips respond to cost, move the demand towards what the skims call for. The routes keep
   their shares (``demand_step.py``).
2. *Equilibrate*: shift trips among each pair's known routes until those in use cost the same.
3. *Certify*: load the trips, and skim the network at the costs that they cause. That gives the gap

       (Σ flow × cost − Σ trips × skim) / Σ flow × cost,

   and with it the best routes that are still missing.

An ``Assignment`` carries out the last two. For ``"routes"`` it is on the host, and equilibrates by
gradient projection. For ``"proximal"`` it is on any device, and takes proximal Newton steps. Either
way the samples of a batch go through each step together, but decide for themselves.
"""

from __future__ import annotations

import copy

import numpy as np

from ..kernels.jit import Flags
from ..problem import Problem
from ..travellers import first_trips
from .assignment import ROUNDING_GAP, Assignment, DeviceAssignment, HostAssignment
from .demand_step import DemandSteps
from .loop import Points, Settings, Starts, Working

GRIDLOCK = 1e-3  # the cost on best routes over that on the routes taken, below which trips wait
MAX_GRIDLOCK_ITERATIONS = 100


def solve(problem: Problem, settings: Settings, starts: Starts) -> Points:
    """The points of ``method="routes"``."""
    batch = RouteGeneration(HostAssignment(problem, settings, starts), starts)
    # The kernels skip a finished sample, so it need never leave the batch.
    return _points(batch, Working(len(starts), narrow_at=0.0))


def solve_on_device(problem: Problem, settings: Settings, starts: Starts) -> Points:
    """The points of ``method="proximal"``."""
    batch = RouteGeneration(DeviceAssignment(problem, settings, starts), starts)
    return _points(batch, Working(len(starts)))


def _points(batch: RouteGeneration, working: Working) -> Points:
    done = np.zeros(len(working.numbers), bool)
    while True:
        finished = yield working.whole(batch.point)
        if finished is not None:
            done |= finished
        done[working.numbers] |= batch.stalled()
        if done.all():
            return
        left = working.narrow(done)
        if left is not None:
            batch = batch.only(left)
        batch.advance(~done[working.numbers])


class RouteGeneration:
    """The iterations of a batch, which begin with the first routes of an ``assignment``.

    Attributes:
        point: the latest iterate.
    """

    def __init__(self, assignment: Assignment, starts: Starts) -> None:
        self.assignment = assignment
        assignment.begin(first_trips(assignment.travellers, assignment.skims, starts))
        self.demand_steps = None
        if assignment.problem.elastic:
            self._clear_gridlock()
            self.demand_steps = DemandSteps(assignment)
        self.point = assignment.point()
        self._least_error = self.point.gap + self.point.residual
        self._idle = np.zeros(len(starts), int)

    def advance(self, going: Flags) -> None:
        """Take an iteration in the ``going`` samples."""
        samples = going.nonzero()[0]
        self.point.release_routes()
        if self.demand_steps is None:
            self.assignment.equilibrate(samples)
        else:
            self.demand_steps.take(self.point, samples)
        self.assignment.certify(samples)
        self.point = self.assignment.point()

        error = self.point.gap + self.point.residual
        self._idle = np.where(error < self._least_error, 0, self._idle + 1)
        self._least_error = np.fmin(self._least_error, error)

    def stalled(self) -> Flags:
        """The samples whose gap is rounding error, which more iterations will not remove."""
        return (self._idle >= self.assignment.patience) & (self.point.gap < ROUNDING_GAP)

    def only(self, samples: list[int]) -> RouteGeneration:
        """The batch of some of these samples, as far as they have come."""
        assert isinstance(self.assignment, DeviceAssignment)
        fewer = copy.copy(self)
        fewer.assignment = self.assignment.only(samples)
        if self.demand_steps is not None:
            fewer.demand_steps = self.demand_steps.only(samples, fewer.assignment)
        fewer.point = fewer.assignment.point()
        fewer._least_error = self._least_error[samples]
        fewer._idle = self._idle[samples]
        return fewer

    def _clear_gridlock(self) -> None:
        """Equilibrate the first trips, while costs are too large to solve a gravity model at."""
        for _ in range(MAX_GRIDLOCK_ITERATIONS):
            total_cost, least_cost = self.assignment.cost_sums()
            samples = (least_cost < GRIDLOCK * total_cost).nonzero()[0]
            if not len(samples):
                return
            self.assignment.equilibrate(samples)
            self.assignment.certify(samples)
