"""Accelerated randomised block coordinate descent."""

from __future__ import annotations

import math
import operator
import random
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from . import search
from .optimizer import (
    RUN,
    AcceleratedOptimizer,
    Closure,
    Group,
    State,
    positive,
    proximal,
    trainable,
)
from .search import assign, read

FIRST_EPOCH, GROWTH = 16, 1.5  # ever rarer restarts need no knowledge of the loss
RAREST = 0.03  # the odds of a self-tuned block against the likeliest, or it could starve untuned


@dataclass
class _Block:
    """A block's constant, and what this epoch has shown of it.

    Attributes:
        lipschitz: 0 until the block has been moved.
        given: whether that is the user's.
        mass: the sum of its leader's step lengths.
        steepness: the norm of its last gradient mapping.
        needed: the least constant that would have served every step without slack.
        rough, strained: whether some step needed slack, and whether some needed much of it.
        overshot: whether some step has ended where the loss is not finite. A given constant is
            then not trusted.
    """

    lipschitz: float
    given: bool
    steepness: float = 0.0
    mass: float = 0.0
    needed: float = 0.0
    rough: bool = False
    strained: bool = False
    overshot: bool = False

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
        return _Block(lipschitz, self.given, self.steepness, overshot=self.overshot)


@dataclass
class _Run:
    """``age`` counts the steps of this epoch, and ``steps`` all. A stage spans several epochs.

    There is a block for every group, so that a frozen one keeps its constant.
    """

    blocks: list[_Block]
    stage: search.Stage
    steps: int = 0
    age: int = 0
    epoch: int = FIRST_EPOCH

    def saved(self) -> dict[str, Any]:
        return vars(self) | {"blocks": [*map(vars, self.blocks)], "stage": vars(self.stage)}


def _chances(blocks: list[_Block]) -> list[float]:
    least = RAREST**2 * max(block.lipschitz for block in blocks)
    odds = [math.sqrt(max(b.lipschitz, 0.0 if b.given else least)) for b in blocks]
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
            at least 3% as often as any other. A given constant is trusted, unless a step with it
            ends where the loss is not finite. The next step then goes back, and searches.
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
        groups, run = self._moving(), self._run(self.state)
        blocks = self._unfrozen(run)
        if not run.age:
            self._begin(closure, blocks)
        elif settings["restart"] and run.age >= run.epoch:
            self._restart(run)
            blocks = self._unfrozen(run)
        pace, chances = (run.age + 2) / 2, _chances(blocks)
        draw = random.Random(f"{settings['seed']} {run.steps}")
        (drawn,) = draw.choices(range(len(groups)), chances)
        group, block = groups[drawn], blocks[drawn]

        assign(parameters, probe := search.towards(parameters, self._each("leader"), 1 / pace))
        self._keep(probe=probe, share=[0.0] * len(probe))
        loss, gradients = self._gradient(closure, trainable(group))
        if block.given:
            read(loss)
            self._descend(group, gradients, block.lipschitz)
        else:
            self._search(closure, group, block, run, loss, gradients)

        # This is (k + 2) / 2S², written so that it holds for any probabilities.
        weight = pace * min(p * p / b.lipschitz for p, b in zip(chances, blocks, strict=True))
        step = weight / chances[drawn]
        block.mass += step
        for p, gradient in zip(trainable(group), gradients, strict=True):
            leader = proximal(group, self.state[p]["leader"] - step * gradient, step)
            own = {"leader": leader, "share": step / block.mass, "tested": self.probe(p)}
            self.state[p] = self.state[p] | own
        run.stage.advance(weight, math.hypot(*(b.steepness for b in blocks)))
        run.age, run.steps = run.age + 1, run.steps + 1
        self.state[RUN] = run.saved()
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
        radius = search.distance(self._each("anchor"), self._each("probe"))
        trials: list[search.Trial] = []
        for lipschitz in search.doubling(block.lipschitz, trials, run.age):
            self._descend(group, gradients, lipschitz)
            slope, length = search.slope(gradients, probe, moving), search.distance(probe, moving)
            trial = search.Trial.of(loss, self._value(closure), slope, length, radius)
            # The answer is this very step, not a mean as in USTM, so it gets less slack.
            # Near the edge of the loss's domain it gets less still, or it would keep bouncing off.
            block.overshot |= trial.excess == math.inf
            accuracy = run.stage.accuracy(trial.radius) / (256 if block.overshot else 4)
            slack = accuracy / (run.age + 2) if eps is None else eps / 2
            trials.append(trial)
            if trial.allows(lipschitz, slack) or (not trial.radius and search.on_kink(trials)):
                break
        run.stage.note(trial, lipschitz)
        block.note(trial, lipschitz, slack)

    def _begin(self, closure: Closure, blocks: list[_Block]) -> None:
        parameters = self._parameters()
        start = [p.clone() for p in parameters]
        self._keep(anchor=start, leader=start, tested=start)
        if new := [block for block in blocks if not block.lipschitz]:
            first = search.cautious(start, self._gradient(closure, parameters)[1])
            for block in new:
                block.lipschitz = first

    def _constants(self, state: State, overshot: bool = False) -> dict[str, Any]:
        run = self._run(state)
        for k, (block, group) in enumerate(zip(run.blocks, self.param_groups, strict=True)):
            if overshot and any(state.get(p, {}).get("share") for p in group["params"]):
                run.blocks[k] = _Block(search.CAUTION * block.lipschitz, False, overshot=True)
            else:
                run.blocks[k] = block.renewed()
        return _Run(run.blocks, search.Stage(), run.steps).saved()

    def _run(self, state: State) -> _Run:
        """The run in ``state``, with the constants that the groups give now."""
        groups, saved = self.param_groups, state.get(RUN, {"blocks": [], "stage": {}})
        blocks, places = [_Block(0.0, False) for _ in groups], list(range(len(groups)))
        if len(saved["blocks"]) < len(groups):  # earlier releases left the frozen groups out
            places = [k for k in places if any(map(state.get, groups[k]["params"]))]
        for k, own in zip(places, saved["blocks"], strict=True):
            blocks[k] = _Block(**own)
        for block, group in zip(blocks, groups, strict=True):
            block.given = group["lipschitz"] is not None and not block.overshot
            if block.given:
                block.lipschitz = positive("lipschitz", group["lipschitz"])
        return _Run(**saved | {"blocks": blocks, "stage": search.Stage(**saved["stage"])})

    def _unfrozen(self, run: _Run) -> list[_Block]:
        return [b for b, g in zip(run.blocks, self.param_groups, strict=True) if trainable(g)]

    def _restart(self, run: _Run) -> None:
        answer = [p.clone() for p in self._parameters()]
        given = all(block.given for block in self._unfrozen(run))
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
