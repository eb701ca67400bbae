"""Some samples of a batch, solved together, and on demand their derivative."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ..delays.custom import user_code
from ..errors import ConvergenceError, Message
from ..implicit.attach import Solution
from ..implicit.linearisation import Linearisation
from ..implicit.settling import SMALL_GAP, Settled, Varied, on_device_of, settle
from ..problem import Problem
from ..solved import Point
from ..solvers import user_delay
from ..solvers.loop import Run, Settings


class Piece:
    """A checked problem, and the point that a solver's run came to.

    Args:
        varied: the inputs in which a derivative may be asked for, or None if none may. Unless it is
            None, the point is settled at once, so that values and derivatives belong to one point.

    Attributes:
        numbers: the samples' places in the batch.
        shortfall: why they stopped short, or None. Such a sample comes alone.
        finite: False if it overflowed.
        refusal: why there is no derivative, or None.
    """

    def __init__(
        self,
        numbers: list[int],
        problem: Problem,
        settings: Settings,
        run: Run[Point],
        varied: Varied | None,
    ) -> None:
        self.numbers = numbers
        self.problem = problem
        self.settings = settings
        self.point = run.point
        self.device = problem.network.device
        stopped = run.shortfalls[0]
        self.shortfall = stopped and Message(f"Method {settings.method!r} ", stopped, ".")
        self.finite = not stopped or not math.isnan(self.point.gap[0])
        is_custom = bool(user_code(problem.network.delay))
        self.refusal = user_delay.refusal(problem, self.point)
        self._settled: Settled | None = None
        self._linearisation: Linearisation | None = None

        if varied is None or self.refusal or problem.hard_capacity:
            return
        # A sample that its limits stopped far from equilibrium is returned as it is.
        if not stopped or self.point.gap[0] <= SMALL_GAP:
            self._settled = settle(problem, self.point, settings, varied)
            if not self._settled.shortfall:
                self.problem, self.point = self._settled.problem, self._settled.point
        if is_custom and not stopped:  # by the time of backward, it may have other parameters
            self.linearise()

    def tensors(self) -> Solution:
        """What the batch puts together."""
        point, times = self.point, self.point.times
        if times is None:
            times = self.problem.congestion.time(point.flows.sum(1))
        tensors = point.flows, point.demand, point.skims, times, point.route_entropy
        return Solution(*(tensor.to(self.device) for tensor in tensors))

    def linearise(self) -> Linearisation:
        """The derivative at the point that was returned.

        If that was not settled, a closer solution is found now, only to tell the routes in use.
        """
        if self._linearisation is None:
            settled = self._settled or settle(self.problem, self.point, self.settings, {})
            if settled.shortfall and self.settings.strict:
                needed = Message("The derivative needs a closer solution. ", settled.shortfall)
                raise ConvergenceError(needed)
            problem = settled.problem
            point = on_device_of(problem, self.point)
            self._linearisation = Linearisation(problem, point, settled.sides, self.settings)
        return self._linearisation


def pieces(
    numbers: list[int], problem: Problem, settings: Settings, run: Run[Point], varied: Varied | None
) -> Iterator[Piece]:
    """The samples that converged, and each other alone, since a loss may well leave it out."""
    converged = [k for k, shortfall in enumerate(run.shortfalls) if shortfall is None]
    others = [[k] for k, shortfall in enumerate(run.shortfalls) if shortfall]
    for group in filter(None, [converged, *others]):
        yield Piece([numbers[k] for k in group], problem[group], settings, run.only(group), varied)
