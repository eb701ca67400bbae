"""The universal method of similar triangles (Gasnikov and Nesterov, 2018).

The class gives the update rule. In the code x is the answer, y the probe, u the leader, x⁰ the
anchor, a the weight and A the mass.
"""

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..migration import pickled_as
from . import search
from .optimizer import RUN, AcceleratedOptimizer, Closure, SavedRun, State, proximal, trainable
from .search import assign


@pickled_as("torcheq.optim")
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
        check_closure: every few steps, call the closure once more at an earlier point, and raise
            if its loss there has changed, as it does with minibatches.
    """

    _common = ("eps", "restart")

    def __init__(
        self,
        params: ParamsT,
        *,
        eps: float | None = None,
        restart: bool = True,
        check_closure: bool = True,
    ) -> None:
        super().__init__(params, eps, restart, check_closure)

    def _iterate(self, closure: Closure) -> Tensor:
        parameters, eps = self._parameters(), self.param_groups[0]["eps"]
        groups = [group for group in self.param_groups for _ in trainable(group)]
        scales = [group["lipschitz"] or 1.0 for group in groups]
        run = self.state.get(RUN, _saved(search.Stage(), lipschitz=None, raised_at=0))
        stage = search.Stage(**run["stage"])
        answer = [p.clone() for p in parameters]
        if stage.age:
            anchor, leader = self._kept("anchor"), self._kept("leader")
            pulled = self._kept("pulled")  # x⁰ − Σ a·∇Φ(y): the leader before its proximal step
        else:  # with no momentum the probe does not depend on L, and one gradient serves all trials
            anchor = pulled = leader = probe = answer
            loss, gradients = self._gradient(closure, parameters)
        first_tried = run["lipschitz"] or search.first_guess(answer, gradients)

        failed: list[search.Trial] = []
        for lipschitz in search.doubling(first_tried, failed, stage.age):
            weight = search.next_weight(stage.mass, lipschitz)
            mass = stage.mass + weight
            if stage.age:
                probe = search.towards(answer, leader, weight / mass)
                assign(parameters, probe)
                loss, gradients = self._gradient(closure, parameters)
            new_pulled = [
                point - weight / scale * gradient
                for point, scale, gradient in zip(pulled, scales, gradients, strict=True)
            ]
            new_leader = [
                proximal(group, point, mass / scale)
                for group, point, scale in zip(groups, new_pulled, scales, strict=True)
            ]
            assign(parameters, search.towards(answer, new_leader, weight / mass))
            trial = search.Trial.of(
                before=loss,
                after=self._value(closure),
                slope=search.slope(gradients, probe, parameters),
                distance=search.distance(probe, parameters, scales),
                radius=search.distance(anchor, parameters, scales),
            )
            accuracy = stage.accuracy(trial.radius, weight) if eps is None else eps
            if trial.allows(lipschitz, slack=accuracy * weight / (2 * mass)):
                break
            failed.append(trial)
            if not stage.age and search.on_kink(failed):
                break

        shares = [weight / mass] * len(probe)
        self._keep(anchor=anchor, pulled=new_pulled, leader=new_leader, probe=probe, share=shares)
        self._probe_loss = trial.loss
        raised_at = stage.age if lipschitz > first_tried else run["failed"]
        stage.note(trial, lipschitz)
        stage.advance(weight, trial.steepness(lipschitz))
        self.state[RUN] = self._next_run(stage, trial, lipschitz, raised_at)
        return loss

    def _next_run(
        self, stage: search.Stage, trial: search.Trial, lipschitz: float, raised_at: int
    ) -> SavedRun:
        """Choose the next step's first constant, and whether it begins a new stage.

        A constant that is a little too low keeps a smooth loss oscillating within the slack. So it
        is raised when that may be the case, and after any rise it is held until the age doubles.
        """
        if stage.age > 2 * raised_at:
            if trial.curvature <= lipschitz / 2:
                lipschitz /= 2
            elif trial.allows(2 * lipschitz) and not trial.allows(lipschitz):
                lipschitz *= 2
                raised_at = stage.age
        if stage.done and self.param_groups[0]["restart"]:
            # A constant that has risen is held for as long again as the last stage took.
            return _saved(search.Stage(), lipschitz, stage.age // 2 if raised_at else 0)
        return _saved(stage, lipschitz, raised_at)

    def _constants(self, state: State, overshot: bool = False) -> SavedRun:
        lipschitz = state[RUN]["lipschitz"] * (search.OVERSHOOT_FACTOR if overshot else 1)
        return _saved(search.Stage(), lipschitz, raised_at=0)


def _saved(stage: search.Stage, lipschitz: float | None, raised_at: int) -> SavedRun:
    """A run as state dicts hold it. ``raised_at`` is the age at which the constant last rose."""
    return {"stage": vars(stage), "lipschitz": lipschitz, "failed": raised_at}
