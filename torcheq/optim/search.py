"""The line search that the optimizers share: finding a Lipschitz constant L by trial.

A step from y to x is accepted if the loss Φ stays under the quadratic bound that L promises,

    Φ(x) ≤ Φ(y) + ⟨∇Φ(y), x − y⟩ + L/2·‖x − y‖² + slack,

and is otherwise tried again with 2L. The slack, a share of the accuracy ε aimed at, lets a loss
with kinks pass as a smooth one (Nesterov's universal methods, 2015).

A point is a list of tensors, one for each parameter. All that a trial needs is read from the
device in one transfer.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

LEAST_LIPSCHITZ = 1e-18
MOST_DOUBLINGS = 99
MOST_DOUBLINGS_AFTER_MOMENTUM = 24
OVERSHOOT_FACTOR = 4  # the rise in a constant whose step had to be taken back
STAGE_DROP = 0.1  # how far the gradient falls in a stage
MOST_LENIENCE = 32  # the largest factor by which a self-tuned ε exceeds the bound on the error

NOT_FINITE = (
    "The loss or its gradient is not finite, and no shorter step helps. The parameters are as they "
    "were before this step. Start where both are finite, and give any bound that the minimum lies "
    "on to a prox."
)


class NoStepError(RuntimeError):
    """The search for a Lipschitz constant found none."""


class Trial(NamedTuple):
    """How a step fared against the quadratic bound.

    Attributes:
        loss: the loss where the step began.
        excess: how far the loss ended above its tangent. It is ∞ where the loss is not finite.
        distance: the squared length of the step.
        rounding: the excess that floating point can explain.
        radius: the squared distance that the method has covered.
    """

    loss: float
    excess: float
    distance: float
    rounding: float
    radius: float

    @classmethod
    def of(
        cls, before: Tensor, after: Tensor, slope: Tensor, distance: Tensor, radius: Tensor
    ) -> Trial:
        """From the loss before and after a step, and the change that the tangent foretold."""
        old, new, foretold, length, covered = read(before, after, slope, distance, radius)
        if not math.isfinite(old):
            raise FloatingPointError(NOT_FINITE)
        if not math.isfinite(new + foretold + length + covered):
            return cls(old, excess=math.inf, distance=0.0, rounding=0.0, radius=0.0)
        return cls(old, new - old - foretold, length, rounding(before.dtype, old, new), covered)

    def allows(self, lipschitz: float, slack: float = 0.0) -> bool:
        """Whether the bound may hold with this constant."""
        return self.excess - self.rounding <= lipschitz / 2 * self.distance + slack

    @property
    def curvature(self) -> float:
        """The least constant that holds beyond doubt. Near the minimum, rounding allows any."""
        return 2 * (self.excess + self.rounding) / self.distance if self.distance else math.inf

    def steepness(self, lipschitz: float) -> float:
        """The norm of the gradient, or with a proximal step of the gradient mapping."""
        return lipschitz * math.sqrt(self.distance)


@dataclass
class Stage:
    """The steps since the radius was last measured from a new anchor. State dicts hold its fields.

    Attributes:
        age: how many they are.
        mass: the sum of their weights, A.
        steepness, steepest: the norm of the last gradient mapping, and of the largest.
        rough: the age at which a step last needed the slack.
    """

    age: int = 0
    mass: float = 0.0
    steepness: float = 0.0
    steepest: float = 0.0
    rough: int = 0

    def accuracy(self, radius: float, weight: float = 0.0) -> float:
        """The ε to aim at when none is given: a multiple of radius / A, the bound on the error.

        The bound allows for every kink erring in the same direction. In practice they cancel, and
        long steps pay. But steps that are too long widen the radius, so the multiple grows slowly.
        """
        lenience = min(1 + self.age / 4, MOST_LENIENCE)
        return lenience * radius / (self.mass + weight or 1.0)

    def note(self, trial: Trial, lipschitz: float) -> None:
        """Take note of the trial that a step accepts."""
        if not trial.allows(lipschitz):
            self.rough = self.age + 1

    def advance(self, weight: float, steepness: float) -> None:
        self.age += 1
        self.mass += weight
        self.steepness = steepness
        self.steepest = max(self.steepest, steepness)

    @property
    def done(self) -> bool:
        """Whether the gradient has fallen far, and no step has needed the slack for a good while.

        Among kinks a new stage would shrink ε, and so the steps, long before the error is as small.
        """
        return self.steepness < STAGE_DROP * self.steepest and self.age >= 1.5 * self.rough + 8


def doubling(lipschitz: float, trials: Sequence[Trial] = (), age: int = 0) -> Iterator[float]:
    """The constants to try in turn, while the caller adds its failed trials to ``trials``.

    Running out of them is an error. So is a point as good as infinitely steep, if the momentum of
    ``age`` steps has led there: going back is better than keeping its constant.
    """
    patience = MOST_DOUBLINGS_AFTER_MOMENTUM if age else MOST_DOUBLINGS
    for power in range(MOST_DOUBLINGS + 1):
        yield max(lipschitz, LEAST_LIPSCHITZ) * 2.0**power
        if trials and power == patience:
            # An excess that does not shrink with the step is the closure's fault, not steepness.
            persists = trials[0].excess / 2 < trials[-1].excess < math.inf
            if not persists:
                raise FloatingPointError(NOT_FINITE)
    raise NoStepError(
        "No step is short enough to lower the loss as its gradient promises. The closure must "
        "give the same loss for the same parameters, and its true gradient, which no GradScaler "
        "has scaled."
    )


def on_kink(trials: Sequence[Trial]) -> bool:
    """Whether much shorter steps still meet the same jump in the slope.

    A first step from a kink, such as a tie between routes, may go uphill however short it is, and
    there is no radius yet to give it slack. It must be taken all the same.
    """
    if len(trials) < 5 or math.inf in (trials[-5].excess, trials[-1].excess):
        return False
    long, short = trials[-5], trials[-1]
    shrunk = math.sqrt(short.distance / long.distance) if long.distance else 1.0
    # On a smooth loss the excess would shrink with the square of the length.
    return shrunk < 1 / 8 and short.excess > shrunk * long.excess / 2


def first_guess(point: Sequence[Tensor], gradients: Sequence[Tensor]) -> float:
    """A first constant: the one whose step changes the parameters by about a hundredth."""
    size, steepness = read_finite(total(x * x for x in point), total(g * g for g in gradients))
    return 100 * math.sqrt(steepness / (size or 1.0)) or 1.0


def next_weight(mass: float, lipschitz: float) -> float:
    """The next gradient's weight a, where the earlier ones sum to A: the root of L·a² = A + a."""
    return (1 + math.sqrt(1 + 4 * mass * lipschitz)) / (2 * lipschitz)


def rounding(dtype: torch.dtype, before: float, after: float) -> float:
    """The error in the difference of two losses."""
    return 2 * torch.finfo(dtype).eps * (abs(before) + abs(after))


# Arithmetic on points.


def assign(parameters: Iterable[Tensor], point: Iterable[Tensor]) -> None:
    for parameter, value in zip(parameters, point, strict=True):
        parameter.copy_(value)


def towards(start: Sequence[Tensor], end: Sequence[Tensor], share: float) -> list[Tensor]:
    """start + share·(end − start)."""
    return [a.lerp(b, share) for a, b in zip(start, end, strict=True)]


def slope(gradients: Sequence[Tensor], start: Sequence[Tensor], end: Sequence[Tensor]) -> Tensor:
    """⟨gradient, end − start⟩."""
    return total(g * (b - a) for g, a, b in zip(gradients, start, end, strict=True))


def distance(
    start: Sequence[Tensor], end: Sequence[Tensor], scales: Sequence[float] | None = None
) -> Tensor:
    """‖end − start‖², with each tensor's part multiplied by its scale."""
    parts = zip(start, end, scales or [1.0] * len(start), strict=True)
    return total(scale * torch.dist(a, b).square() for a, b, scale in parts)


def total(terms: Iterable[Tensor]) -> Tensor:
    """The sum of every element of every term, on the device of the first."""
    first, *others = (term.sum() for term in terms)
    return sum((other.to(first.device) for other in others), first)


def read(*numbers: Tensor) -> list[float]:
    """Bring scalars to the host in one transfer."""
    device = numbers[0].device
    return torch.stack([number.detach().reshape(()).to(device) for number in numbers]).tolist()


def read_finite(*numbers: Tensor) -> list[float]:
    """The same, for scalars that must be finite."""
    values = read(*numbers)
    if not all(map(math.isfinite, values)):
        raise FloatingPointError(NOT_FINITE)
    return values
