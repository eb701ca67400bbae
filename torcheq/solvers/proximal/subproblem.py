"""One proximal Newton step in the options' shares, found through its dual over the links."""

from typing import NamedTuple

from torch import Tensor

from ...linalg import dot
from ...routing.tensor.steps import take
from .choices import Choices
from .lengths import step_lengths
from .newton_system import NewtonSystem

CLOSE = 0.03  # the share of the possible decrease that a step may leave
MOST_STEPS = 8
LEVEL = 0.3  # the part of its slope that a line search may leave
ROUNDS = 5  # of elimination in a projection


class Step(NamedTuple):
    """The changes in the shares and the flows, and the Newton steps that each sample took."""

    shares: Tensor
    flows: Tensor
    effort: Tensor


class Subproblem:
    """Minimise Σ trips (costs Δ + Δ² / 2ρ) + ½ ‖√J F(Δ)‖² over changes Δ that leave valid shares.

    F(Δ) is the change in the flows, and J holds the links' slopes. If the times rise by √J u, the
    best Δ(u) is a projection onto each choice's simplex. Semismooth Newton steps solve
    u = √J F(Δ(u)), which maximises the dual. All unknowns are changes, so no digits are lost.

    Args:
        costs: each option's, above the least in its choice.
        reach: ρ for each sample.
    """

    def __init__(
        self, choices: Choices, shares: Tensor, costs: Tensor, slopes: Tensor, reach: Tensor
    ) -> None:
        self.choices, self.shares, self.costs, self.root = choices, shares, costs, slopes.sqrt()
        self.reach, self.floor = take(reach, choices.sample), -shares
        self.system = NewtonSystem(choices, self.root, self.reach * choices.trips)

    def solve(self, going: Tensor) -> Step:
        choices, effort = self.choices, going.double()
        # The options in use will mostly stay so, which Δ(0) does not know if ρ is large.
        self.free = ((self.shares > 0) | (self.costs == 0)).double()
        level = choices.sum(self.costs * self.free) / choices.sum(self.free)
        guess = choices.flows((level - self.costs) * self.free * self.system.weights)
        self._evaluate(self._newton(self.root * guess, going))
        for _ in range(MOST_STEPS):
            gap = dot(self.rest, self.rest) / 2
            own = choices.total(self.change * (self.costs + self.change / (2 * self.reach)))
            dual = own + dot(self.rise, self.rest + self.rise / 2)
            going = going & (gap > -CLOSE * dual)
            if not going.any():
                break
            effort += going
            self._advance(self._newton(self.rest, going))
        return Step(self.change, self.flows, effort)

    def _advance(self, direction: Tensor) -> None:
        start = self.rise

        def slope(length: Tensor) -> Tensor:
            self._evaluate(start.addcmul(length[:, None], direction))
            return -dot(self.rest, direction)

        step_lengths(slope, -dot(self.rest, direction), LEVEL)

    def _evaluate(self, rise: Tensor) -> None:
        choices = self.choices
        costs = choices.above_least(self.costs + choices.costs(self.root * rise))
        self._project(costs.mul_(self.reach).neg_())
        self.flows = choices.flows(self.change * choices.trips)
        self.rise, self.rest = rise, self.root * self.flows - rise

    def _project(self, wish: Tensor) -> None:
        """Find the valid change that is nearest to a wish, by Michelot's elimination."""
        choices, room = self.choices, wish + self.shares
        free = room > -1  # the best option gains no more than everything
        for _ in range(ROUNDS):
            level = choices.sum(wish.where(free, self.floor)) / choices.sum(free.double())
            free &= room >= level
        self.free = free.double()
        level = choices.sum(wish.where(free, self.floor)) / choices.sum(self.free)
        self.change = (wish - level).where(free, self.floor).maximum(self.floor)

    def _newton(self, wanted: Tensor, going: Tensor) -> Tensor:
        return self.system.solve(self.free, wanted.where(going[:, None], 0.0))
