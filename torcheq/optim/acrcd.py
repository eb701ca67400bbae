"""Accelerated randomised block coordinate descent, the paper's ACRCD*.

The class gives the update rule. In the code y is the answer, x the probe, z the leader and a the
weight. An *epoch* is the steps between two restarts of the momentum, at which the blocks' constants
may also fall. A *stage*, which sets the accuracy aimed at, spans several epochs.
"""

from __future__ import annotations

import math
import operator
import random
from dataclasses import dataclass

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..migration import pickled_as
from . import search
from .optimizer import (
    RUN,
    AcceleratedOptimizer,
    Closure,
    Group,
    SavedRun,
    State,
    positive,
    proximal,
    trainable,
)
from .search import assign, read_finite

FIRST_EPOCH = 16
EPOCH_GROWTH = 1.5  # ever rarer restarts need no knowledge of the loss
LEAST_ODDS = 0.03  # of a self-tuned block against the likeliest, or it could starve untuned
MOST_FALL = 64  # the largest factor by which a constant falls from one epoch to the next


@pickled_as("torcheq.optim")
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
        check_closure: every few steps, call the closure once more at an earlier point, and raise
            if its loss there has changed, as it does with minibatches.
    """

    _common = ("restart", "seed")

    def __init__(
        self,
        params: ParamsT,
        *,
        eps: float | None = None,
        restart: bool = True,
        seed: int = 0,
        check_closure: bool = True,
    ) -> None:
        super().__init__(params, eps, restart, check_closure, seed=operator.index(seed))

    def _iterate(self, closure: Closure) -> Tensor:
        settings, parameters = self.param_groups[0], self._parameters()
        run = self._run(self.state)
        if not run.age:
            self._begin(closure, self._unfrozen(run))
        elif settings["restart"] and run.age >= run.epoch:
            self._end_epoch(run)

        blocks = self._unfrozen(run)
        chances = _chances(blocks)
        # A generator for each step leaves nothing but the count of steps to be saved.
        generator = random.Random(f"{settings['seed']} {run.steps}")
        (drawn,) = generator.choices(range(len(blocks)), chances)
        group, block = self._moving()[drawn], blocks[drawn]

        pace = (run.age + 2) / 2
        probe = search.towards(parameters, self._kept("leader"), 1 / pace)
        assign(parameters, probe)
        self._keep(probe=probe, share=[0.0] * len(probe))
        loss, gradients = self._gradient(closure, trainable(group))
        if block.given:
            (self._probe_loss,) = read_finite(loss)
            self._descend(group, gradients, block.lipschitz)
        else:
            self._probe_loss = self._search(closure, group, block, run, loss, gradients).loss

        # This is (k + 2) / 2S², written so that it holds for any probabilities.
        weight = pace * min(p * p / b.lipschitz for p, b in zip(chances, blocks, strict=True))
        self._move_leader(group, block, gradients, weight / chances[drawn])
        run.stage.advance(weight, math.hypot(*(block.steepness for block in blocks)))
        run.age += 1
        run.steps += 1
        self.state[RUN] = run.saved()
        return loss

    def _descend(self, group: Group, gradients: list[Tensor], lipschitz: float) -> None:
        """The gradient step, from the probe to the new answer."""
        for p, gradient in zip(trainable(group), gradients, strict=True):
            p.copy_(proximal(group, self.probe(p) - gradient / lipschitz, 1 / lipschitz))

    def _move_leader(
        self, group: Group, block: _Block, gradients: list[Tensor], step: float
    ) -> None:
        """The mirror step."""
        block.mass += step
        for p, gradient in zip(trainable(group), gradients, strict=True):
            leader = proximal(group, self.state[p]["leader"] - step * gradient, step)
            entries = {"leader": leader, "share": step / block.mass, "tested": self.probe(p)}
            self.state[p] = self.state[p] | entries

    def _search(
        self,
        closure: Closure,
        group: Group,
        block: _Block,
        run: _Run,
        loss: Tensor,
        gradients: list[Tensor],
    ) -> search.Trial:
        """Descend, with the least constant from the block's own upwards that keeps its promise."""
        moving, eps = trainable(group), group["eps"]
        probe = [self.probe(p) for p in moving]
        radius = search.distance(self._kept("anchor"), self._kept("probe"))
        trials: list[search.Trial] = []
        for lipschitz in search.doubling(block.lipschitz, trials, run.age):
            self._descend(group, gradients, lipschitz)
            trial = search.Trial.of(
                before=loss,
                slope=search.slope(gradients, probe, moving),
                distance=search.distance(probe, moving),
                after=self._value(closure),
                radius=radius,
            )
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
        return trial

    def _begin(self, closure: Closure, blocks: list[_Block]) -> None:
        """Start without momentum, and guess the constants of the blocks that have none."""
        parameters = self._parameters()
        start = [p.clone() for p in parameters]
        self._keep(anchor=start, leader=start, tested=start)
        if untried := [block for block in blocks if not block.lipschitz]:
            _, gradients = self._gradient(closure, parameters)
            guess = search.first_guess(start, gradients)
            for block in untried:
                block.lipschitz = guess

    def _end_epoch(self, run: _Run) -> None:
        """Drop the momentum, and lower the constants that had room to spare."""
        answer = [p.clone() for p in self._parameters()]
        all_given = all(block.given for block in self._unfrozen(run))
        run.epoch = math.ceil(EPOCH_GROWTH * run.epoch)
        if all_given:
            # There is nothing to tune, so momentum is kept for as long as it leads onwards.
            covered = [end - start for end, start in zip(answer, self._kept("anchor"), strict=True)]
            (onwards,) = read_finite(search.slope(covered, answer, self._kept("leader")))
            if onwards > 0:
                return
            run.epoch = max(FIRST_EPOCH, run.age // 2)
        if all_given or run.stage.done:
            self._keep(anchor=answer)
            run.stage = search.Stage()
        self._keep(leader=answer)
        run.blocks = [block.renewed() for block in run.blocks]
        run.age = 0

    def _constants(self, state: State, overshot: bool = False) -> SavedRun:
        run, blocks = self._run(state), []
        for block, group in zip(run.blocks, self.param_groups, strict=True):
            drawn_last = any(state.get(p, {}).get("share") for p in group["params"])
            if overshot and drawn_last:
                lipschitz = search.OVERSHOOT_FACTOR * block.lipschitz
                blocks.append(_Block(lipschitz, given=False, overshot=True))
            else:
                blocks.append(block.renewed())
        return _Run(blocks, search.Stage(), run.steps).saved()

    def _run(self, state: State) -> _Run:
        """The run in ``state``, with the constants that the groups give now."""
        groups = self.param_groups
        saved = state.get(RUN, {"blocks": [], "stage": {}})
        numbers = list(range(len(groups)))
        if len(saved["blocks"]) < len(groups):  # earlier releases left the frozen groups out
            numbers = [k for k in numbers if any(map(state.get, groups[k]["params"]))]
        blocks = [_Block(0.0, given=False) for _ in groups]
        for number, fields in zip(numbers, saved["blocks"], strict=True):
            blocks[number] = _Block(**fields)
        for block, group in zip(blocks, groups, strict=True):
            block.given = group["lipschitz"] is not None and not block.overshot
            if block.given:
                block.lipschitz = positive("lipschitz", group["lipschitz"])
        return _Run(**saved | {"blocks": blocks, "stage": search.Stage(**saved["stage"])})

    def _unfrozen(self, run: _Run) -> list[_Block]:
        pairs = zip(run.blocks, self.param_groups, strict=True)
        return [block for block, group in pairs if trainable(group)]


@dataclass
class _Block:
    """A block's constant, and what this epoch has shown of it. State dicts hold its fields.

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
        """Take note of the trial that a step accepts."""
        self.lipschitz = lipschitz
        self.steepness = trial.steepness(lipschitz)
        if trial.distance:
            self.needed = max(self.needed, trial.curvature, lipschitz / MOST_FALL)
        self.rough |= not trial.allows(lipschitz)
        self.strained |= not trial.allows(lipschitz, slack / 16)

    def renewed(self) -> _Block:
        """The block for the next epoch."""
        lipschitz = self.lipschitz
        if self.rough and not self.strained:  # among kinks, with most of the slack unused
            lipschitz /= 4
        elif 0 < self.needed <= lipschitz / 2:
            lipschitz = self.needed
        return _Block(lipschitz, self.given, self.steepness, overshot=self.overshot)


@dataclass
class _Run:
    """The method's plain numbers. State dicts hold its fields.

    Attributes:
        blocks: one for every group, so that a frozen one keeps its constant.
        steps, age: how many steps were made in all, and in this epoch.
        epoch: the age at which this epoch may end.
    """

    blocks: list[_Block]
    stage: search.Stage
    steps: int = 0
    age: int = 0
    epoch: int = FIRST_EPOCH

    def saved(self) -> SavedRun:
        blocks = [vars(block) for block in self.blocks]
        return vars(self) | {"blocks": blocks, "stage": vars(self.stage)}


def _chances(blocks: list[_Block]) -> list[float]:
    """Each block's probability of being drawn, √L_i / S."""
    least = LEAST_ODDS**2 * max(block.lipschitz for block in blocks)
    roots = [math.sqrt(max(b.lipschitz, 0.0 if b.given else least)) for b in blocks]
    return [root / sum(roots) for root in roots]
