"""Where one sample tries its link flows next. It needs only a few numbers of each trial."""

from collections.abc import Generator
from typing import Protocol

from torch import Tensor

PATIENCE = 4  # how many steps in a row may neither lower Z nor halve the error
SHORTEST = 1e-15
DEEPEST_CUT = 0.1  # the least share of a step that is tried next
CRAMPED = 0.2  # a step shorter than this calls for a larger γ̃,
EASING = 4.0  # larger by this factor,
ROUGH = 0.01  # and solved to this error

# True asks for a trial. False ends an iteration, at the latest trial, and asks for a direction.
Steps = Generator[bool, None, None]


class Surroundings(Protocol):
    """What a schedule may ask about its sample's latest trial."""

    def assumed(self, schedule: "Schedule") -> Tensor:
        """Its link flows."""

    def eases(self, schedule: "Schedule", gamma: float) -> bool:
        """Whether this γ̃ is worth solving for first."""


class Schedule:
    """Each step is shortened until Z falls. Where that makes it short, a larger γ̃ is solved first.

    Attributes:
        number: the sample's place in the whole batch.
        gamma, length: the γ̃ of the trial that it asks for, and how far along the direction it is.
        back: flows to return to instead, or None.
        merit, noise, error: those of its latest trial. Whoever makes one sets them.
        promised: how far Z would have fallen in that trial, were it linear in the times.
        stalled: whether its latest step at the true γ̃ gained nothing.
    """

    def __init__(self, number: int, gamma: float) -> None:
        self.number, self.true_gamma, self.gamma = number, gamma, gamma
        self.length = self.merit = self.noise = self.error = self.promised = 0.0
        self.stalled = False
        self.back: Tensor | None = None

    @property
    def eased(self) -> bool:
        return self.gamma != self.true_gamma

    def steps(self, surroundings: Surroundings) -> Steps:
        """From the latest trial, until nothing is gained or a larger γ̃ is solved well enough."""
        least, idle, has_eased, length = self.error, 0, False, 1.0
        while idle < PATIENCE and not (self.eased and self.error <= ROUGH):
            yield False
            merit = self.merit
            lower, higher = merit - self.noise, merit + self.noise
            self.length = min(4 * length, 1.0)
            yield True
            while self.length and not self.merit <= higher:
                self.length = self._shorter(self.merit - merit)
                yield True
            length = max(self.length, SHORTEST)
            if length < CRAMPED and self.error > ROUGH and not has_eased:
                yield from self._ease(surroundings)
                has_eased, length = True, 1.0
            idle = 0 if self.merit < lower or self.error < least / 2 else idle + 1
            least, self.stalled = min(least, self.error), self.stalled if self.eased else idle > 0

    def _shorter(self, rise: float) -> float:
        """The length at which a parabola has Z least, within reason."""
        share = self.promised / (2 * (self.promised + rise)) if self.promised > 0 else 0.5
        length = self.length * (min(share, 0.5) if share > DEEPEST_CUT else DEEPEST_CUT)
        return length if length > SHORTEST else 0.0

    def _ease(self, surroundings: Surroundings) -> Steps:
        """Move to a rough solution at a larger γ̃, if that lowers Z."""
        gamma, merit = self.gamma, self.merit
        if not surroundings.eases(self, EASING * gamma):
            return
        assumed, self.gamma = surroundings.assumed(self), EASING * gamma
        yield True
        yield from self.steps(surroundings)
        self.gamma = gamma
        yield True
        if not self.merit <= merit:
            self.back, self.length = assumed, 0.0
            yield True
