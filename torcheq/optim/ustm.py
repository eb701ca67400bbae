"""The universal method of similar triangles."""

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from . import search
from .optimizer import RUN, AcceleratedOptimizer, Closure, State, proximal, trainable
from .search import assign


class USTM(AcceleratedOptimizer):
    """Gasnikov and Nesterov's accelerated method for a convex loss Φ, smooth or not, plus h.

    One step tries L, 2L, 4L, … until the last line holds::

        a  the root of L·a² = A + a,   A′ = A + a
        y  = (a·u + A·x) / A′
        u′ = prox of A′·h at x⁰ − Σ a·∇Φ(y), summed over all steps so far
        x′ = (a·u′ + A·x) / A′
        Φ(x′) ≤ Φ(y) + ⟨∇Φ(y), x′ − y⟩ + L/2·‖x′ − y‖² + ε·a / 2A′

    The next step starts from L / 2 if this one showed that to be enough. Between steps the
    parameters hold x.

    Args:
        params: tensors, or groups of them. A group may have a ``prox(point, step)``, which returns
            the argmin of its h(x) + ‖x − point‖² / (2·step) for one tensor, and a ``lipschitz``,
            which makes its steps that much shorter than those of a group without.
        eps: the accuracy ε to aim at, in units of the loss. By default it falls with the method's
            own error bound, ‖x − x⁰‖² / A.
        restart: begin again from x when the loss has proved smooth and its gradient has fallen
            tenfold. On a strongly convex loss that makes the convergence linear.
    """

    _common = ("eps", "restart")

    def __init__(self, params: ParamsT, *, eps: float | None = None, restart: bool = True) -> None:
        super().__init__(params, eps, restart)

    def _iterate(self, closure: Closure) -> Tensor:
        parameters, eps = self._parameters(), self.param_groups[0]["eps"]
        groups = [group for group in self.param_groups for _ in trainable(group)]
        scales = [group["lipschitz"] or 1.0 for group in groups]
        answer = [p.clone() for p in parameters]
        run = self.state.get(RUN, {"stage": {}, "lipschitz": None, "failed": 0})
        stage = search.Stage(**run["stage"])
        if stage.age:
            anchor, pulled, leader = map(self._each, ("anchor", "pulled", "leader"))
        else:
            anchor = pulled = leader = probe = answer
            loss, gradients = self._gradient(closure, parameters)
        first, trials = run["lipschitz"] or search.cautious(answer, gradients), list[search.Trial]()
        for lipschitz in search.doubling(first, trials, stage.age):
            weight = search.weight(stage.mass, lipschitz)
            mass = stage.mass + weight
            if stage.age:
                assign(parameters, probe := search.towards(answer, leader, weight / mass))
                loss, gradients = self._gradient(closure, parameters)
            sums = [x - weight / s * g for x, s, g in zip(pulled, scales, gradients, strict=True)]
            ahead = [proximal(g, x, mass / s) for g, x, s in zip(groups, sums, scales, strict=True)]
            assign(parameters, search.towards(answer, ahead, weight / mass))
            trial = search.Trial.of(
                loss,
                self._value(closure),
                search.slope(gradients, probe, parameters),
                search.distance(probe, parameters, scales),
                search.distance(anchor, parameters, scales),
            )
            accuracy = stage.accuracy(trial.radius, weight) if eps is None else eps
            if trial.allows(lipschitz, accuracy * weight / (2 * mass)):
                break
            trials.append(trial)
            if not stage.age and search.on_kink(trials):
                break
        shares = [weight / mass] * len(probe)
        self._keep(anchor=anchor, pulled=sums, leader=ahead, probe=probe, share=shares)
        failed = stage.age if lipschitz > first else run["failed"]
        stage.note(trial, lipschitz)
        stage.advance(weight, trial.steepness(lipschitz))
        self._prepare(stage, trial, lipschitz, failed)
        return loss

    def _constants(self, state: State, overshot: bool = False) -> dict[str, Any]:
        lipschitz = state[RUN]["lipschitz"] * (search.CAUTION if overshot else 1)
        return {"stage": {}, "lipschitz": lipschitz, "failed": 0}

    def _prepare(
        self, stage: search.Stage, trial: search.Trial, lipschitz: float, failed: int
    ) -> None:
        """Choose the next step's first constant. ``failed`` is the age at which it last rose.

        A constant that is a little too low keeps a smooth loss oscillating within the slack. So it
        is raised when that may be the case, and after any rise it is held until the age doubles.
        """
        if stage.age > 2 * failed:
            if trial.curvature <= lipschitz / 2:
                lipschitz /= 2
            elif trial.allows(2 * lipschitz) and not trial.allows(lipschitz):
                lipschitz, failed = 2 * lipschitz, stage.age
        if stage.done and self.param_groups[0]["restart"]:
            stage, failed = search.Stage(), stage.age // 2 if failed else 0
        self.state[RUN] = {"stage": vars(stage), "lipschitz": lipschitz, "failed": failed}
