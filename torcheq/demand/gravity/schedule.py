"""Which step one sample's balancing takes next. It needs only a few numbers."""

import math
from collections.abc import Callable, Generator

EXACT = 2e-14  # the relative error in a zone's arrivals that counts as none
MET = 1e-9  # the error beyond which a solve has failed,
PATIENCE = 300  # having made so many steps without gain,
ROUGH = 1e-2  # and the error that is enough on the way down to gamma
REACH = 30.0  # how far, in units of gamma, costs or potentials may move in one go

# Exponentiate the costs at the schedule's temperature, with the latest potentials or with none.
REBASE, RESTART = "rebase", "restart"
# Scale the columns, take a Newton step with a new factor or with the last, or take that back.
SWEEP, FACTORISE, NEWTON, UNDO = "sweep", "factorise", "newton", "undo"

Steps = Generator[str, None, None]


class Schedule:
    """One sample's way to meet its arrivals.

    It is Furness's (Sinkhorn's) scaling, and damped Newton steps once that has cost as much as one
    of those would. Costs that are large against γ are approached through larger values of γ.

    Attributes:
        temperature, damping: what the step that it has asked for is to use.
        factored: whether there is a factor that still serves.
        error, drift: the largest relative error in any zone's arrivals, and how far the potentials
            have moved since the last rebase. Whoever takes a step sets them.
    """

    def __init__(self, gamma: float, sweeps: int) -> None:
        self.gamma, self.sweeps, self.temperature = gamma, sweeps, gamma
        self.error, self.drift, self.damping, self.factored = 0.0, 0.0, 1.0, False

    @property
    def shown(self) -> float:
        """The error, which is at least 1 while it belongs to another γ."""
        return self.error if self.temperature == self.gamma else max(self.error, 1.0)

    def steps(
        self, change: float, spread: float, largest: float, rise: Callable[[], float]
    ) -> Steps:
        """The steps of one solve.

        Args:
            change, spread: the range of the change in the costs since the last, and of the costs.
            largest: the size of the potentials that the last left.
            rise: what the latest Newton step added to the dual.
        """
        # Potentials from far larger costs leave no digits for these.
        afresh = change > REACH * self.gamma and not largest < 100 * max(spread, REACH * self.gamma)
        if not afresh:
            yield from self._cool(REBASE, change / REACH, ROUGH, rise)
        if afresh or self.error > MET:
            # Groups of zones that nearly balance among themselves can be left with potentials far
            # apart, which no small error would move in time. Follow the solution more closely.
            self.factored = False
            yield from self._cool(RESTART, spread / REACH, MET / 100, rise)

    def _cool(
        self, first: str, temperature: float, tolerance: float, rise: Callable[[], float]
    ) -> Steps:
        """Balance at falling temperatures, down to γ."""
        while self.gamma < temperature < math.inf:
            self.temperature = temperature
            yield first
            yield from self._balance(tolerance, rise)
            # Where rounding has stopped one balancing, it would stop all the colder ones too.
            temperature = temperature / 4 if self.error <= ROUGH else 0.0
            first, self.factored = REBASE, False
        self.temperature = self.gamma
        yield first
        yield from self._balance(EXACT, rise)

    def _balance(self, tolerance: float, rise: Callable[[], float]) -> Steps:
        sweeps, caution, stalled, best = self.sweeps, 0.1, 0, math.inf
        while True:
            error = self.error
            stalled, best = (0, error) if error < 0.9 * best else (stalled + 1, best)
            if not error > tolerance or stalled > (5 if best < 1e-11 else PATIENCE):
                return
            if not self.factored and (sweeps > 0 or error > 1e3):
                sweeps -= 1
                yield SWEEP
            else:
                fresh, self.damping = not self.factored, max(caution * error, 1e-13)
                yield FACTORISE if fresh else NEWTON
                self.factored = self.error < 0.3 * error  # it serves while it gains quickly
                if not self.factored and (self.error < error < 1e-4 or rise() < 0):
                    caution = max(caution / 2, 1 / REACH)
                elif not self.factored:
                    caution *= 4 if fresh else 1
                    yield UNDO
            if self.drift > REACH:
                yield REBASE
