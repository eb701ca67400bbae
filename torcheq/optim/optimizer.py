"""What the optimizers share: calling the closure, restarting, and undoing a failed step."""

import math
import re
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT
from torch.utils.weak import WeakTensorKeyDictionary

from ..errors import InputError, InputWarning
from ..numerics.autodiff import without_autocast
from .search import NOT_FINITE, assign, read, total

# Parameter groups as blocks: their settings, what cannot apply to them, and saving.

Group = dict[str, Any]

VERSION = 1  # of the state dict
KEYS = {"lipschitz", "eps", "restart", "seed", "accelerated", "gamma", "totals"}  # of any method
NO_SCHEDULE = "finds its own step lengths, so it has no learning rate (lr) for a scheduler to set"
NO_SCALING = (
    "cannot be used with GradScaler. Its line search calls the closure several times in a step, "
    "and compares each loss with its true gradient, so the gradient must not be scaled. Call "
    "optimizer.step(closure) itself: a step runs without autocast, and needs no scaling."
)
SCHEDULERS, SCALER = ("torch.optim.lr_scheduler", "torch.optim.swa_utils"), "torch.amp.grad_scaler"


class BlockOptimizer(Optimizer):
    """An optimizer with no learning rate, whose groups are blocks of the parameters."""

    _common: tuple[str, ...] = ()  # the settings that the first group decides for all
    _warned: frozenset[str] = frozenset()

    @property
    def param_groups(self) -> list[Group]:
        """The blocks, each with its settings."""
        # Schedulers and scalers ask an optimizer nothing before they read its groups, so only
        # here can they be told apart. A group that was given an lr has had its warning.
        groups, reader = vars(self)["param_groups"], sys._getframe(1).f_globals.get("__name__")
        if reader in SCHEDULERS and not all("lr" in group for group in groups):
            raise InputError(f"{self._name()} {NO_SCHEDULE}. Leave the scheduler out.")
        if reader == SCALER:
            raise InputError(f"{self._name()} {NO_SCALING}")
        return groups

    @param_groups.setter
    def param_groups(self, groups: list[Group]) -> None:
        vars(self)["param_groups"] = groups

    def add_param_group(self, param_group: Group) -> None:
        """Add a block. The method starts afresh from the current parameters."""
        if param_group.get("lipschitz") is not None:
            param_group["lipschitz"] = positive("lipschitz", param_group["lipschitz"])
        if not (param_group.get("prox") is None or callable(param_group["prox"])):
            raise ValueError("prox must be a function of a point and a step length.")
        super().add_param_group(param_group)
        try:
            self._check_group(param_group)
            self._check_settings()
        except ValueError:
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

    def _moving(self) -> list[Group]:
        return [group for group in self.param_groups if trainable(group)]

    def _parameters(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in trainable(group)]

    def _check_group(self, group: Group) -> None:
        """Refuse a new group that this method cannot use."""

    def _check_settings(self) -> None:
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
                f"{self._name()} ignores {', '.join(sorted(new))} in a parameter group. It "
                f"{NO_SCHEDULE}, and its arguments hold for all groups. Leave that out.",
                InputWarning,
                stacklevel=4,
            )

    def _name(self) -> str:
        return type(self).__name__


def trainable(group: Group) -> list[Tensor]:
    return [p for p in group["params"] if p.requires_grad]


def proximal(group: Group, point: Tensor, step: float) -> Tensor:
    """argmin of h(x) + ‖x − point‖² / (2·step), where h is the block's non-smooth term."""
    return point if group["prox"] is None else group["prox"](point.clone(), step)


def positive(name: str, value: Any) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be a finite number above 0, not {value!r}.")
    return float(value)


Closure = Callable[[], Any]
State = dict[Any, Any]

RUN = "run"  # the key in ``state`` for plain numbers, which loading would cast if they were tensors
OFTEN = 8  # a parameter set again within so many steps is taken to be set as a habit
NO_GRADIENT = (
    "The closure gives the parameters no gradient. Work the loss out from them inside it, and "
    "return the tensor itself, not its item() or detach(), or else call backward."
)
# What a closure raises if it needs the gradient of a parameter that has none.
NEEDS_ALL = re.compile("not require grad|requires_grad|NoneType")

_left = WeakTensorKeyDictionary()  # the gradients that steps left behind, and their versions


class ClosureOptimizer(BlockOptimizer):
    """An optimizer that chooses where the closure is evaluated.

    A step replaces entries of ``state`` and never changes one in place. That makes a failed step
    easy to undo, and a state dict a snapshot.
    """

    state: defaultdict[Any, Any]
    _needs_all = False  # whether the closure fails unless every parameter requires a gradient
    _moved: Tensor | None = None  # within a step, whether a parameter was set since the last

    def step(self, closure: Closure | None = None) -> Any:
        """Make one iteration, and return the loss at the point where it took its gradient.

        ``closure`` returns the loss. It may call ``backward`` itself or leave that to the
        optimizer, which then skips the gradients that it has no use for. A trial step to where the
        loss is not finite is shortened. If the step fails, the parameters and the state are left
        as they were. If a parameter was set, frozen or unfrozen since the last step, the method
        restarts from there.

        Raises:
            FloatingPointError: the loss or its gradient is not finite, however short the step.
        """
        if not callable(closure):
            raise ValueError(f"{type(self).__name__}.step needs a closure that returns the loss.")
        self._check_settings()
        if not self._moving():
            with torch.enable_grad():
                loss = closure()
            return loss.detach() if isinstance(loss, Tensor) else loss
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
                return self._advance(closure, before, state)
            except BaseException:
                assign(parameters, before)
                self.state.clear()
                self.state.update(state)
                raise
            finally:
                self._moved = None
                _left.update({p.grad: p.grad._version for p in parameters if p.grad is not None})

    def _advance(self, closure: Closure, before: list[Tensor], state: State) -> Tensor:
        """Iterate, and start again if the parameters are not where the last step left them.

        Asking would make the host wait for the device. So the iteration is begun anyway, with a
        loss that is NaN if they have moved, and the read that it makes in any case tells.
        """
        parameters = self._parameters()
        last = {p: own["answer"] for p, own in state.items() if "answer" in own}
        calm = min((state[p]["calm"] for p in last), default=OFTEN)
        known = {p for p, own in state.items() if own and isinstance(p, Tensor)}
        moving = {p for group in self._moving() for p in trainable(group)}
        if not all(_kind(p) == _kind(x) for p, x in last.items()):
            self.state.clear()
        elif known and not moving <= known <= {*parameters}:  # some were frozen, or unfrozen
            self._restart_at(before, self._constants(state))
        elif last:
            self._moved = total(p != x for p, x in last.items()) > 0
        try:
            loss = self._iterate(closure)
        except Exception as error:
            moved, self._moved = bool(self._moved), None
            if moved:
                self._restart_at(before, self._constants(state) if calm < OFTEN else None)
                loss, calm = self._iterate(closure), 0
            elif isinstance(error, FloatingPointError) and last:
                loss = self._retreat(closure, state)
            else:
                raise
        if any(p in self.state for p in parameters):  # a method without memory needs no restart
            self._keep(answer=[p.clone() for p in parameters], calm=[calm + 1] * len(parameters))
        return loss

    def _retreat(self, closure: Closure, state: State) -> Tensor:
        """The loss or its gradient is not finite where this step began. Restart from further back.

        Mostly it is momentum that has overshot, and the last answer serves. Otherwise the last step
        was too long, in a way that it could not see.
        """
        parameters = self._parameters()
        for key in ("answer", "probe", "tested"):
            if all(key in state.get(p, ()) for p in parameters):
                point = [state[p][key] for p in parameters]
                self._restart_at(point, self._constants(state, overshot=key != "answer"))
                with suppress(FloatingPointError):
                    read(self._gradient(closure, parameters)[0])
                    return self._iterate(closure)
        raise FloatingPointError(NOT_FINITE)

    def _restart_at(self, point: Sequence[Tensor], run: dict[str, Any] | None) -> None:
        assign(self._parameters(), point)
        self.state.clear()
        self.state.update({RUN: run} if run else {})

    def _constants(self, state: State, overshot: bool = False) -> dict[str, Any] | None:
        """What a restart keeps of the run, or a loop that clamps after each step would crawl.

        The constants are larger if the last step ``overshot``.
        """
        return None

    def _iterate(self, closure: Closure) -> Tensor:
        raise NotImplementedError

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
        """Call the closure so that a backward pass can reach the ``active`` parameters alone.

        A closure with a ``backward`` for each block's loss cannot do without the others.
        """
        parameters = self._parameters()
        wanted = set(parameters if self._needs_all else active)
        try:
            loss = self._call(closure, wanted)
        except (RuntimeError, AttributeError, TypeError) as error:
            if len(wanted) == len(parameters) or not NEEDS_ALL.search(str(error)):
                raise
            loss, self._needs_all = self._call(closure, set(parameters)), True
        if isinstance(loss, float | int):
            return active[0].new_tensor(loss)
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise ValueError(
                "The closure must return the loss, a single number. Sum it over any batch."
            )
        return loss

    def _call(self, closure: Closure, wanted: set[Tensor]) -> Any:
        parameters = self._parameters()
        torch.clear_autocast_cache()  # a closure's own autocast would reuse casts of old values
        try:
            for p in parameters:
                p.grad = None
                p.requires_grad_(p in wanted)
            with torch.enable_grad():
                return closure()
        finally:
            for p in parameters:
                p.requires_grad_()

    def _gradient(self, closure: Closure, active: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """The loss, NaN if it is of no use, and its gradient in the ``active`` parameters."""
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
        useless = ~total(g.mul(0) for g in found).isfinite()
        if self._moved is not None:
            useless = useless | self._moved.to(useless.device)
        return loss.masked_fill(useless.to(loss.device), math.nan), found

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
        return self.state.get(parameter, {}).get("share", 0.0) * parameter.requires_grad


def _accumulated(p: Tensor) -> bool:
    """Whether the parameter has a gradient that is neither zeroed nor just a step's leftover."""
    return p.grad is not None and _left.get(p.grad) != p.grad._version and bool(p.grad.any())


def _kind(x: Tensor) -> tuple[Any, ...]:
    return x.shape, x.dtype, x.device
