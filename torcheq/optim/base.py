"""What the optimizers share: calling the closure, undoing a failed step, and saving."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT
from torch.utils.weak import WeakTensorKeyDictionary

from ..errors import InputError, InputWarning
from .precision import without_autocast

Closure = Callable[[], Any]
Group = dict[str, Any]

VERSION = 1  # of the state dict
RUN = "run"  # the key in ``state`` for plain numbers, which loading would cast if they were tensors
KEYS = {"lipschitz", "eps", "restart", "seed", "accelerated", "gamma", "totals"}  # of any method
OFTEN = 8  # a parameter set again within so many steps is taken to be set as a habit
NO_GRADIENT = (
    "The closure gives the parameters no gradient. Work the loss out from them inside it, and "
    "return the tensor itself, not its item() or detach(), or else call backward."
)

_left = WeakTensorKeyDictionary()  # the gradients that steps left behind, and their versions


class ClosureOptimizer(Optimizer):
    """An optimizer that chooses where the closure is evaluated.

    A step replaces entries of ``state`` and never changes one in place. That makes a failed step
    easy to undo, and a state dict a snapshot.
    """

    state: defaultdict[Any, Any]
    _common: tuple[str, ...] = ()  # the settings that the first group decides for all
    _warned: frozenset[str] = frozenset()
    _moved: Tensor | None = None  # within a step, whether a parameter was set since the last

    def step(self, closure: Closure | None = None) -> Any:
        """Make one iteration, and return the loss at the point where it took its gradient.

        ``closure`` returns the loss. It may call ``backward`` itself or leave that to the
        optimizer, which then skips the gradients that it has no use for. If the step fails, the
        parameters and the state are left as they were. If a parameter was set since the last step,
        the method restarts from there.

        Raises:
            FloatingPointError: the loss or its gradient is not finite.
        """
        if not callable(closure):
            raise ValueError(f"{type(self).__name__}.step needs a closure that returns the loss.")
        self._check_groups()
        parameters, state = self._parameters(), dict(self.state)
        if any(map(_accumulated, parameters)):
            warnings.warn(
                f"{self._name()}.step discards the gradients accumulated before it, since a line "
                "search cannot use them. Sum the whole loss in the closure, or call zero_grad().",
                InputWarning,
                stacklevel=3,
            )
        with torch.no_grad(), without_autocast():
            before = [p.clone() for p in parameters]
            try:
                return self._advance(closure, before)
            except BaseException:
                assign(parameters, before)
                self.state.clear()
                self.state.update(state)
                raise
            finally:
                self._moved = None
                _left.update({p.grad: p.grad._version for p in parameters if p.grad is not None})

    def _advance(self, closure: Closure, before: list[Tensor]) -> Tensor:
        """Iterate, and start again if the parameters are not where the last step left them.

        Asking would make the host wait for the device. So the iteration is begun anyway, with a
        loss that is NaN if they have moved, and the read that it makes in any case tells.
        """
        parameters, state = self._parameters(), dict(self.state)
        last = {p: own["answer"] for p, own in state.items() if "answer" in own}
        calm = min((state[p]["calm"] for p in last), default=OFTEN)
        if last.keys() == {*parameters} and all(_kind(p) == _kind(last[p]) for p in last):
            self._moved = total(p != x for p, x in last.items()) > 0 if last else None
        elif last:
            self.state.clear()
        try:
            loss = self._iterate(closure)
        except Exception:
            if not self._moved:
                raise
            assign(parameters, before)
            self.state.clear()
            if calm < OFTEN:
                self._inherit(state[RUN])
            self._moved, calm = None, 0
            loss = self._iterate(closure)
        if any(p in self.state for p in parameters):  # a method without memory needs no restart
            self._keep(answer=[p.clone() for p in parameters], calm=[calm + 1] * len(parameters))
        return loss

    def _inherit(self, run: dict[str, Any]) -> None:
        """Keep the constants over a restart, or a loop that clamps after each step would crawl."""

    def _iterate(self, closure: Closure) -> Tensor:
        raise NotImplementedError

    def _moving(self) -> list[Group]:
        return [group for group in self.param_groups if trainable(group)]

    def _parameters(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in trainable(group)]

    def _each(self, key: str) -> list[Tensor]:
        return [self.state[p][key] for p in self._parameters()]

    def _keep(self, **values: Sequence[Any]) -> None:
        """Set these entries of each parameter's state."""
        for p, *own in zip(self._parameters(), *values.values(), strict=True):
            self.state[p] = self.state.get(p, {}) | dict(zip(values, own, strict=True))

    def _value(self, closure: Closure) -> Tensor:
        """The loss alone. The closure may call ``backward``, so it is given a graph."""
        return self._loss(closure, self._parameters()).detach()

    def _loss(self, closure: Closure, active: Sequence[Tensor]) -> Tensor:
        """Call the closure so that a backward pass can reach the ``active`` parameters alone."""
        parameters, wanted = self._parameters(), set(active)
        torch.clear_autocast_cache()  # a closure's own autocast would reuse casts of old values
        try:
            for p in parameters:
                p.grad = None
                p.requires_grad_(p in wanted)
            with torch.enable_grad():
                loss = closure()
        finally:
            for p in parameters:
                p.requires_grad_()
        if isinstance(loss, float | int):
            return active[0].new_tensor(loss)
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise ValueError("The closure must return the loss, a single number.")
        return loss

    def _gradient(self, closure: Closure, active: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """The loss, and its gradient in the ``active`` parameters."""
        loss = self._loss(closure, active)
        gradients: Sequence[Tensor | None] = [p.grad for p in active]
        if loss.requires_grad and all(g is None for g in gradients):
            gradients = torch.autograd.grad(loss, active, allow_unused=True)
        found = [
            torch.zeros_like(p) if g is None else g.detach().clone()
            for p, g in zip(active, gradients, strict=True)
        ]
        loss = loss.detach()
        if any(g is None for g in gradients):
            self._unreached(closure, loss, gradients)
        if self._moved is not None:
            loss = loss.masked_fill(self._moved.to(loss.device), math.nan)
        return loss, found

    def _unreached(self, closure: Closure, loss: Tensor, found: Sequence[Tensor | None]) -> None:
        """Some gradient is missing. That is a fault if all are, unless the loss is flat here."""
        parameters = self._parameters()
        if any(g is not None for g in found):
            return
        if len(found) < len(parameters):
            self._gradient(closure, parameters)
            return
        read(loss)
        here, changes = [p.clone() for p in parameters], []
        for nudge in (0.01, -0.01):
            assign(parameters, [x + nudge * (1 + x.abs()) for x in here])
            changes.append(self._value(closure) != loss)
        assign(parameters, here)
        if all(changes):
            raise InputError(NO_GRADIENT)
        warnings.warn(NO_GRADIENT, InputWarning, stacklevel=7)

    def _check_groups(self) -> None:
        """Refuse the settings that ask for another minimum, and name the idle ones once."""
        idle = set()
        for group in self._moving():
            if group.get("weight_decay") or group.get("maximize"):
                raise InputError(
                    f"{self._name()} has no weight_decay or maximize. Add the penalty to the "
                    "closure's loss, or negate the loss."
                )
            idle |= {key for key in self._common if group[key] != self.param_groups[0][key]}
            for key in group.keys() - KEYS - {"weight_decay", "maximize"}:
                if isinstance(group[key], float | int | tuple | Tensor):  # a label is no setting
                    idle.add(key)
        if new := idle - self._warned:
            self._warned |= new
            warnings.warn(
                f"{self._name()} ignores {', '.join(sorted(new))} in a parameter group. It finds "
                "its own step lengths, and its arguments hold for all groups. Leave that out.",
                InputWarning,
                stacklevel=4,
            )

    def add_param_group(self, param_group: Group) -> None:
        """Add a block. The method starts afresh from the current parameters."""
        if param_group.get("lipschitz") is not None:
            param_group["lipschitz"] = positive("lipschitz", param_group["lipschitz"])
        if not (param_group.get("prox") is None or callable(param_group["prox"])):
            raise ValueError("prox must be a function of a point and a step length.")
        super().add_param_group(param_group)
        try:
            self._check_groups()
        except InputError:
            self.param_groups.pop()
            raise
        self.state.clear()

    def state_dict(self) -> dict[str, Any]:
        """The state as tensors and plain values. Proximal steps are code, and are left out."""
        saved = super().state_dict()
        for group in saved["param_groups"]:
            group.pop("prox", None)
        return {**saved, "method": self._name(), "version": VERSION}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on exactly where another run stopped, with this optimizer's proximal steps."""
        method, version = state_dict.get("method"), state_dict.get("version")
        if (method, version) != (self._name(), VERSION):
            raise ValueError(
                f"{self._name()} reads its own state dicts of version {VERSION}, but this one is "
                f"from {method or 'another optimizer'}, version {version}."
            )
        steps = [group.get("prox") for group in self.param_groups]
        super().load_state_dict(state_dict)
        for group, prox in zip(self.param_groups, steps, strict=True):
            group["prox"] = prox

    def _name(self) -> str:
        return type(self).__name__


class AcceleratedOptimizer(ClosureOptimizer):
    """An optimizer that follows a weighted mean of gradients, taken away from its answer.

    Applied to a dual problem, the same mean of the primal points behind those gradients
    approaches the primal solution. :meth:`probe` and :meth:`share` let the caller form it.
    """

    def __init__(self, params: ParamsT, eps: float | None, restart: bool, **more: Any) -> None:
        if eps is not None and not 0 <= eps < math.inf:
            raise ValueError(f"eps must be None or a finite number, 0 or more, not {eps!r}.")
        eps = None if eps is None else float(eps)
        defaults = {"lipschitz": None, "prox": None, "eps": eps, "restart": bool(restart)}
        super().__init__(params, defaults | more)

    def probe(self, parameter: Tensor) -> Tensor:
        """The parameter where the last step took its gradient, or as it is if it was not moved."""
        return self.state.get(parameter, {}).get("probe", parameter.detach())

    def share(self, parameter: Tensor) -> float:
        """The last gradient's part in the parameter's mean: 1 at a restart, 0 if it got none."""
        return self.state.get(parameter, {}).get("share", 0.0)


def trainable(group: Group) -> list[Tensor]:
    return [p for p in group["params"] if p.requires_grad]


def _accumulated(p: Tensor) -> bool:
    """Whether the parameter has a gradient that is neither zeroed nor just a step's leftover."""
    return p.grad is not None and _left.get(p.grad) != p.grad._version and bool(p.grad.any())


def _kind(x: Tensor) -> tuple[Any, ...]:
    return x.shape, x.dtype, x.device


def assign(parameters: Iterable[Tensor], values: Iterable[Tensor]) -> None:
    for p, value in zip(parameters, values, strict=True):
        p.copy_(value)


def proximal(group: Group, point: Tensor, step: float) -> Tensor:
    """argmin of h(x) + ‖x − point‖² / (2·step), where h is the block's non-smooth term."""
    return point if group["prox"] is None else group["prox"](point.clone(), step)


def read(*numbers: Tensor) -> list[float]:
    """Bring scalars to the host in one transfer, and insist that they are finite."""
    values = torch.stack([x.detach().reshape(()).to(numbers[0].device) for x in numbers]).tolist()
    if not all(map(math.isfinite, values)):
        raise FloatingPointError(
            "The loss or its gradient is not finite. The parameters are as they were before this "
            "step. If the step was too long, give the blocks a larger lipschitz."
        )
    return values


def total(terms: Iterable[Tensor]) -> Tensor:
    """The sum of every element of every term."""
    first, *others = (term.sum() for term in terms)
    return sum((other.to(first.device) for other in others), first)


def positive(name: str, value: Any) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be a finite number above 0, not {value!r}.")
    return float(value)
