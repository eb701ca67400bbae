"""Noticing that a closure's loss has changed between steps, as it does with minibatches.

An accelerated method adds up all its gradients with growing weights. If they come from different
losses their errors add up too, and it diverges, although each step passes its line search.

So every few steps the loss is worked out again at an earlier point, and compared with what it was.
That costs one call without a gradient. Two honest kinds of closure also give another value, and
are told apart by a few more calls, which are made only after a mismatch:

- Sums in no fixed order, as on a GPU, change the loss by far less than moving the parameters does.
- An inexact inner minimisation with a warm start gives too high a loss, which falls when the
  call is repeated.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import torch
from torch import Tensor

CHECK_EVERY = 8  # steps. Before that there are checks after the first, second and fourth.
LEAST_CHANGE = 1e-6  # relative. A loss in float64 may have been worked out partly in float32.
NUDGE = 0.01  # the relative move of the parameters against whose effect a change is measured
MOST_REPEATS = 20


@dataclass
class ClosureCheck:
    """An earlier point with its loss, for one unbroken run of an optimizer.

    Attributes:
        precision: the relative change of the loss that rounding may explain.
        recent: the losses of the last few steps.
    """

    point: Sequence[Tensor]
    loss: float
    precision: float
    steps: int = 1
    recent: deque[float] = field(default_factory=lambda: deque(maxlen=CHECK_EVERY))

    @classmethod
    def begin(cls, point: Sequence[Tensor], loss: float, dtype: torch.dtype) -> ClosureCheck:
        """From a run's first step. ``dtype`` is that of the loss."""
        eps = max(torch.finfo(kind).eps for kind in (dtype, *(x.dtype for x in point)))
        check = cls(point, loss, max(math.sqrt(eps), LEAST_CHANGE))
        check.recent.append(loss)
        return check

    @property
    def due(self) -> bool:
        """Whether the next step should begin with a check."""
        return self.steps % CHECK_EVERY == 0 or CHECK_EVERY % self.steps == 0

    def surprised_by(self, loss: float) -> bool:
        """Whether a step's loss is above all recent ones, which calls for a check at once."""
        highest = max(self.recent)
        return loss > highest + self.precision * abs(highest)

    def advance(self, point: Sequence[Tensor], loss: float, checked: bool) -> None:
        """Take note of a step. After a check, its point is the one for the next."""
        if checked:
            self.point, self.loss = point, loss
        self.steps += 1
        self.recent.append(loss)

    def changed_loss(self, loss_at: Callable[[Sequence[Tensor]], float]) -> float | None:
        """What the loss at the earlier point is now, or None if it is as good as the same."""
        rounding = self.precision * abs(self.loss)
        loss = loss_at(self.point)
        if not math.isfinite(loss) or abs(loss - self.loss) <= rounding:
            return None  # a loss that is not finite is for the step itself to report
        first = lowest = loss
        for repeat in range(MOST_REPEATS):
            loss = loss_at(self.point)
            if not loss < lowest - rounding:
                break
            lowest = loss
            if repeat and lowest <= self.loss + rounding:
                return None  # a random loss seldom falls twice running
        else:
            return None  # it is still falling, and may yet get there
        effect = self._effect_of_nudge(loss_at, loss)
        rose = loss - min(lowest, self.loss) > effect / 10 + rounding
        # An inner minimisation that has caught up since also lowers the loss. So a fall counts
        # only if it is large, and repeating the call did not add to it.
        fell = lowest == first and self.loss - loss > effect + rounding
        return loss if rose or fell else None

    def _effect_of_nudge(self, loss_at: Callable[[Sequence[Tensor]], float], loss: float) -> float:
        """A scale for changes of the loss that holds even where the loss itself is about 0."""
        effect = 0.0
        with suppress(ValueError, RuntimeError):  # the nudge may leave the loss's domain
            effect = abs(loss_at([x * (1 - NUDGE) for x in self.point]) - loss)
        return effect if math.isfinite(effect) else 0.0
