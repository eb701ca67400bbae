"""Accelerated randomised block coordinate descent."""

from __future__ import annotations

import math
import operator
import random
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from . import search
from .base import (
    RUN,
    AcceleratedOptimizer,
    Closure,
    Group,
    assign,
    proximal,
    read,
    total,
    trainable,
)

FIRST_EPOCH, GROWTH = 16, 1.5  # ever rarer restarts need no knowledge of the loss
RAREST = 0.03  # the odds of a self-tuned block against the likeliest, or it could starve untuned


@dataclass
class _Block:
    """A block's constant, and what this epoch has shown of it.

    Attributes:
        mass: the sum of its leader's step lengths.
        steepness: the norm of its last gradient mapping.
        needed: the least constant that would have served every step without slack.
        rough, strained: whether some step needed slack, and whether some needed much of it.
    """

    lipschitz: float
    given: bool
    steepness: float = 0.0
    mass: float = 0.0
    needed: float = 0.0
    rough: bool = False
    strained: bool = False

    def note(self, trial: search.Trial, lipschitz: float, slack: float) -> None:
        self.lipschitz, self.steepness = lipschitz, trial.steepness(lipschitz)
        if trial.distance:
            self.needed = max(self.needed, trial.curvature, lipschitz / 64)
        self.rough |= not trial.allows(lipschitz)
        self.strained |= not trial.allows(lipschitz, slack / 16)

    def renewed(self) -> _Block:
        lipschitz = self.lipschitz
        if self.rough and not self.strained:
            lipschitz /= 4
        elif 0 < self.needed <= lipschitz / 2:
            lipschitz = self.needed
        return _Block(lipschitz, self.given, self.steepness)


@dataclass
class _Run:
    """``age`` counts the steps of this epoch, and ``steps`` all. A stage spans several epochs."""

    blocks: list[_Block]
    stage: search.Stage
    steps: int = 0
    age: int = 0
    epoch: int = FIRST_EPOCH

    def chances(self) -> list[float]:
        least = RAREST**2 * max(block.lipschitz for block in self.blocks)
        odds = [math.sqrt(max(b.lipschitz, 0.0 if b.given else least)) for b in self.blocks]
        return [x / sum(odds) for x in odds]


class ACRCD(AcceleratedOptimizer):
    """The paper's ACRCD*, after Nesterov and Stich, for a convex loss Φ plus a separable h.

    Each parameter group is a block i with a constant L_i. With S = Σ√L_i, step k is::

        x   = y + 2 / (k + 2)·(z − y)
        i   is drawn with probability p_i = √L_i / S, and only ∇_iΦ(x) is worked out
        y   = x, except that y_i = prox(x_i − ∇_iΦ(x) / L_i)
        z_i = prox(z_i − a / p_i·∇_iΦ(x)),   a = (k + 2) / 2S²

    Between steps the parameters hold y.

    Args:
        params: groups of tensors. A group may have a ``prox`` as for :class:`USTM`, and a
            ``lipschitz``. Without one, L_i is doubled whenever a step breaks its promise, and
            lowered at a restart if the whole epoch had room to spare. Such a block is drawn
            at least 3% as often as any other.
        eps: twice the excess that such a step is allowed, in units of the loss, so that the loss
            need not be smooth. By default it falls with the method's own error bound.
        restart: set z = y and k = 0 after 16 steps, and then after epochs that each are half as
            long again. With every constant given, an epoch ends only if z has turned back.
            Without restarts a constant never falls from its cautious first guess.
        seed: of the draws. They use no global generator.
    """

    _common = ("restart", "seed")

    def __init__(
        self, params: ParamsT, *, eps: float | None = None, restart: bool = True, seed: int = 0
    ) -> None:
        super().__init__(params, eps, restart, seed=operator.index(seed))

    def _iterate(self, closure: Closure) -> Tensor:
        settings, parameters = self.param_groups[0], self._parameters()
        groups = self._moving()
        run = self._resume() if RUN in self.state else self._begin(closure, groups)
        if settings["restart"] and run.age >= run.epoch:
            self._restart(run)
        pace, chances = (run.age + 2) / 2, run.chances()
        draw = random.Random(f"{settings['seed']} {run.steps}")
        (drawn,) = draw.choices(range(len(groups)), chances)
        group, block = groups[drawn], run.blocks[drawn]

        assign(parameters, probe := search.towards(parameters, self._each("leader"), 1 / pace))
        self._keep(probe=probe, share=[0.0] * len(probe))
        loss, gradients = self._gradient(closure, trainable(group))
        if block.given:
            read(loss, total(gradients))
            self._descend(group, gradients, block.lipschitz)
        else:
            self._search(closure, group, block, run, loss, gradients)

        # This is (k + 2) / 2S², written so that it holds for any probabilities.
        weight = pace * min(p * p / b.lipschitz for p, b in zip(chances, run.blocks, strict=True))
        step = weight / chances[drawn]
        block.mass += step
        for p, gradient in zip(trainable(group), gradients, strict=True):
            leader = proximal(group, self.state[p]["leader"] - step * gradient, step)
            self.state[p] = self.state[p] | {"leader": leader, "share": step / block.mass}
        run.stage.advance(weight, math.hypot(*(b.steepness for b in run.blocks)))
        run.age, run.steps = run.age + 1, run.steps + 1
        self.state[RUN] = asdict(run)
        return loss

    def _descend(self, group: Group, gradients: list[Tensor], lipschitz: float) -> None:
        for p, gradient in zip(trainable(group), gradients, strict=True):
            p.copy_(proximal(group, self.probe(p) - gradient / lipschitz, 1 / lipschitz))

    def _search(
        self,
        closure: Closure,
        group: Group,
        block: _Block,
        run: _Run,
        loss: Tensor,
        gradients: list[Tensor],
    ) -> None:
        """Descend, with the least constant from the block's own upwards that keeps its promise."""
        moving, eps = trainable(group), group["eps"]
        probe = [self.probe(p) for p in moving]
        radius, trials = search.distance(self._each("anchor"), self._each("probe")), []
        for lipschitz in search.doubling(block.lipschitz):
            self._descend(group, gradients, lipschitz)
            slope, length = search.slope(gradients, probe, moving), search.distance(probe, moving)
            trial = search.Trial.of(loss, self._value(closure), slope, length, radius)
            # The answer is this very step, not a mean as in USTM, so it gets less slack.
            accuracy = run.stage.accuracy(trial.radius) / 4
            slack = accuracy / (run.age + 2) if eps is None else eps / 2
            trials.append(trial)
            if trial.allows(lipschitz, slack) or (not trial.radius and search.on_kink(trials)):
                break
        run.stage.note(trial, lipschitz)
        block.note(trial, lipschitz, slack)

    def _begin(self, closure: Closure, groups: list[Group]) -> _Run:
        parameters, given = self._parameters(), [group["lipschitz"] for group in groups]
        start = [p.clone() for p in parameters]
        self._keep(anchor=start, leader=start)
        first = 0.0
        if not all(given):
            first = search.cautious(start, self._gradient(closure, parameters)[1])
        return _Run([_Block(x or first, x is not None) for x in given], search.Stage())

    def _inherit(self, run: dict[str, Any]) -> None:
        start = [p.clone() for p in self._parameters()]
        self._keep(anchor=start, leader=start)
        blocks = [_Block(**x).renewed() for x in run["blocks"]]
        self.state[RUN] = asdict(_Run(blocks, search.Stage(), run["steps"]))

    def _resume(self) -> _Run:
        saved = self.state[RUN]
        blocks, stage = [_Block(**x) for x in saved["blocks"]], search.Stage(**saved["stage"])
        return _Run(**saved | {"blocks": blocks, "stage": stage})

    def _restart(self, run: _Run) -> None:
        answer, given = [p.clone() for p in self._parameters()], all(b.given for b in run.blocks)
        run.epoch = math.ceil(GROWTH * run.epoch)
        if given:
            # There is nothing to tune, so momentum is kept for as long as it leads onwards.
            covered = [*map(torch.sub, answer, self._each("anchor"))]
            if read(search.slope(covered, answer, self._each("leader")))[0] > 0:
                return
            run.epoch = max(FIRST_EPOCH, run.age // 2)
        if given or run.stage.done:
            self._keep(anchor=answer)
            run.stage = search.Stage()
        self._keep(leader=answer)
        run.blocks, run.age = [block.renewed() for block in run.blocks], 0
