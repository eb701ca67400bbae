"""What the optimizers share, in three layers.

- :class:`BlockOptimizer` treats parameter groups as blocks, refuses the settings that cannot apply
  to a method with a line search, and saves the state.
- :class:`ClosureOptimizer` makes ``step``. It calls the closure where a method asks, restarts when
  the user has set a parameter, and undoes a step that fails. A method writes ``_iterate``.
- :class:`AcceleratedOptimizer` adds what USTM and ACRCD need as methods with a long memory: the
  weights of their mean gradient, and a check that the loss stays the same.

Each parameter's ``state`` holds some of these points:

    answer   the iterate, where the last step left the parameter
    leader   the far-sighted sequence that sums the gradients, u or z in the papers
    probe    where the last step took its gradient, between the answer and the leader
    anchor   where the present stage began
    tested   the last probe at which this parameter's own gradient was finite
"""

import math
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT
from torch.utils.weak import WeakTensorKeyDictionary

from ..errors import InputError, warn
from ..numerics.autodiff import without_autocast
from ..numerics.torch_private import version_of
from .closure_check import ClosureCheck
from .search import NOT_FINITE, assign, read, read_finite, total

# Torch defines these three as dicts of anything.
Group = dict[str, Any]
State = dict[Any, Any]
SavedRun = dict[str, Any]  # a method's plain numbers, such as its Lipschitz constant

Closure = Callable[[], Tensor | float]

STATE_DICT_VERSION = 1
RUN = "run"  # the key in ``state`` for plain numbers, which loading would cast if they were tensors
SETTINGS = {"lipschitz", "eps", "restart", "seed", "accelerated", "gamma", "totals"}  # any method's
REFUSED_SETTINGS = {"weight_decay", "maximize"}
HABIT_STEPS = 8  # a parameter set again within so many steps is taken to be set as a habit

SCHEDULER_MODULES = ("torch.optim.lr_scheduler", "torch.optim.swa_utils")
SCALER_MODULE = "torch.amp.grad_scaler"
# What torch raises in a closure that needs the gradient of a parameter that has none.
MISSING_GRADIENT = re.compile("not require grad|requires_grad|NoneType")

NO_SCHEDULE = "finds its own step lengths, so it has no learning rate (lr) for a scheduler to set"
NO_SCALING = (
    "cannot be used with GradScaler. Its line search calls the closure several times in a step, "
    "and compares each loss with its true gradient, so the gradient must not be scaled. Call "
    "optimizer.step(closure) itself: a step runs without autocast, and needs no scaling."
)
NO_GRADIENT = (
    "The closure gives the parameters no gradient. Work the loss out from them inside it, and "
    "return the tensor itself, not its item() or detach(), or else call backward."
)

_leftover_gradients = WeakTensorKeyDictionary()  # those that steps left behind, and their versions


class BlockOptimizer(Optimizer):
    """An optimizer with no learning rate, whose groups are blocks of the parameters."""

    _common: tuple[str, ...] = ()  # the settings that the first group decides for all
    _warned: frozenset[str] = frozenset()

    @property
    def param_groups(self) -> list[Group]:
        """The blocks, each with its settings."""
        # Schedulers and scalers ask an optimizer nothing before they read its groups, so only
        # here can they be told apart. A group that was given an lr has had its warning.
        groups = vars(self)["param_groups"]
        reader = sys._getframe(1).f_globals.get("__name__")
        if reader in SCHEDULER_MODULES and not all("lr" in group for group in groups):
            raise InputError(f"{self._name()} {NO_SCHEDULE}. Leave the scheduler out.")
        if reader == SCALER_MODULE:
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
        return {**saved, "method": self._name(), "version": STATE_DICT_VERSION}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on exactly where another run stopped, with this optimizer's proximal steps."""
        method, version = state_dict.get("method"), state_dict.get("version")
        if (method, version) != (self._name(), STATE_DICT_VERSION):
            raise ValueError(
                f"{self._name()} reads its own state dicts of version {STATE_DICT_VERSION}, but "
                f"this one is from {method or 'another optimizer'}, version {version}."
            )
        proximal_steps = [group.get("prox") for group in self.param_groups]
        super().load_state_dict(state_dict)
        for group, prox in zip(self.param_groups, proximal_steps, strict=True):
            group["prox"] = prox

    def _moving(self) -> list[Group]:
        """The blocks that a step may change."""
        return [group for group in self.param_groups if trainable(group)]

    def _parameters(self) -> list[Tensor]:
        """The parameters of all blocks, but for the frozen ones."""
        return [p for group in self.param_groups for p in trainable(group)]

    def _check_group(self, group: Group) -> None:
        """Refuse a new group that this method cannot use."""

    def _check_settings(self) -> None:
        """Refuse the settings that ask for another minimum, and name the idle ones once."""
        idle = set()
        for group in self._moving():
            if any(group.get(key) for key in REFUSED_SETTINGS):
                raise InputError(
                    f"{self._name()} has no weight_decay or maximize. Add the penalty to the "
                    "closure's loss, or negate the loss."
                )
            idle |= {key for key in self._common if group[key] != self.param_groups[0][key]}
            for key in group.keys() - SETTINGS - REFUSED_SETTINGS:
                if isinstance(group[key], float | int | tuple | Tensor):  # a label is no setting
                    idle.add(key)
        if new := idle - self._warned:
            self._warned |= new
            warn(
                f"{self._name()} ignores {', '.join(sorted(new))} in a parameter group. It "
                f"{NO_SCHEDULE}, and its arguments hold for all groups. Leave that out.",
                stacklevel=4,
            )

    def _name(self) -> str:
        return type(self).__name__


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
            RuntimeError: the closure does not give the same loss for the same parameters.
        """
        if not callable(closure):
            raise ValueError(f"{self._name()}.step needs a closure that returns the loss.")
        self._check_settings()
        if not self._moving():
            with torch.enable_grad():
                loss = closure()
            return loss.detach() if isinstance(loss, Tensor) else loss
        parameters = self._parameters()
        if any(map(_has_accumulated, parameters)):
            warn(
                f"{self._name()}.step discards the gradients accumulated before it, since a line "
                "search cannot use them. Sum the whole loss in the closure, or call zero_grad().",
                stacklevel=3,
            )
        with torch.no_grad(), without_autocast():
            start, old_state = [p.clone() for p in parameters], dict(self.state)
            try:
                return self._advance(closure, start, old_state)
            except BaseException:
                assign(parameters, start)
                self.state.clear()
                self.state.update(old_state)
                raise
            finally:
                self._moved = None
                for p in parameters:
                    if p.grad is not None:
                        _leftover_gradients[p.grad] = version_of(p.grad)

    # What a method supplies.

    def _iterate(self, closure: Closure) -> Tensor:
        """One iteration, which sets the parameters and ``state``, and returns the probe's loss."""
        raise NotImplementedError

    def _constants(self, state: State, overshot: bool = False) -> SavedRun | None:
        """What a restart keeps of the run, or a loop that clamps after each step would crawl.

        The constants are larger if the last step ``overshot``.
        """
        return None

    # Restarts.

    def _advance(self, closure: Closure, start: list[Tensor], old_state: State) -> Tensor:
        """Iterate, and start again if the parameters are not where the last step left them.

        Asking would make the host wait for the device. So the iteration is begun anyway, with a
        loss that is NaN if they have moved, and the read that it makes in any case tells.
        """
        parameters = self._parameters()
        answers = {p: kept["answer"] for p, kept in old_state.items() if "answer" in kept}
        # The steps since the user last set a parameter.
        calm = min((old_state[p]["calm"] for p in answers), default=HABIT_STEPS)
        if any(_layout(p) != _layout(answer) for p, answer in answers.items()):
            self.state.clear()
        elif self._frozen_or_thawed():
            self._restart_at(start, self._constants(old_state))
        elif answers:
            self._moved = total(p != answer for p, answer in answers.items()) > 0
        try:
            loss = self._attempt(closure)
        except Exception as error:
            moved, self._moved = bool(self._moved), None
            if moved:
                self._restart_at(start, self._constants(old_state) if calm < HABIT_STEPS else None)
                loss = self._attempt(closure)
                calm = 0
            elif isinstance(error, FloatingPointError) and answers:
                loss = self._retreat(closure, old_state)
            else:
                raise
        if any(p in self.state for p in parameters):  # a method without memory needs no restart
            self._keep(answer=[p.clone() for p in parameters], calm=[calm + 1] * len(parameters))
        return loss

    def _attempt(self, closure: Closure) -> Tensor:
        """One iteration, with whatever checks belong round it."""
        return self._iterate(closure)

    def _frozen_or_thawed(self) -> bool:
        """Whether the state is for other parameters than those that now require gradients."""
        known = {p for p, kept in self.state.items() if kept and isinstance(p, Tensor)}
        moving = {p for group in self._moving() for p in trainable(group)}
        return bool(known) and not moving <= known <= set(self._parameters())

    def _retreat(self, closure: Closure, old_state: State) -> Tensor:
        """The loss or its gradient is not finite where this step began. Restart from further back.

        Mostly it is momentum that has overshot, and the last answer serves. Otherwise the last step
        was too long, in a way that it could not see.
        """
        parameters = self._parameters()
        for key in ("answer", "probe", "tested"):
            if all(key in old_state.get(p, ()) for p in parameters):
                point = [old_state[p][key] for p in parameters]
                self._restart_at(point, self._constants(old_state, overshot=key != "answer"))
                with suppress(FloatingPointError):
                    loss, _ = self._gradient(closure, parameters)
                    read_finite(loss)
                    return self._attempt(closure)
        raise FloatingPointError(NOT_FINITE)

    def _restart_at(self, point: Sequence[Tensor], run: SavedRun | None) -> None:
        assign(self._parameters(), point)
        self.state.clear()
        if run:
            self.state[RUN] = run

    # The state, as lists in the order of the parameters.

    def _kept(self, key: str) -> list[Tensor]:
        return [self.state[p][key] for p in self._parameters()]

    def _keep(self, **entries: Sequence[Tensor | float]) -> None:
        for p, *values in zip(self._parameters(), *entries.values(), strict=True):
            self.state[p] = self.state.get(p, {}) | dict(zip(entries, values, strict=True))

    # Calling the closure.

    def _value(self, closure: Closure) -> Tensor:
        """The loss alone. The closure may call ``backward``, so it is given a graph."""
        return self._loss(closure, self._parameters()).detach()

    def _gradient(self, closure: Closure, active: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """The loss, NaN if it is of no use, and its gradient in the ``active`` parameters."""
        loss = self._loss(closure, active)
        found: Sequence[Tensor | None] = [p.grad for p in active]
        if loss.requires_grad and all(gradient is None for gradient in found):
            found = torch.autograd.grad(loss, active, allow_unused=True)
        gradients = [
            torch.zeros_like(p) if gradient is None else gradient.detach().clone()
            for p, gradient in zip(active, found, strict=True)
        ]
        loss = loss.detach()
        if any(gradient is None for gradient in found):
            self._check_missing(closure, loss, found)
        # Times 0, a finite entry gives 0 and cannot overflow the sum, and any other gives NaN.
        useless = ~total(gradient * 0 for gradient in gradients).isfinite()
        if self._moved is not None:
            useless = useless | self._moved.to(useless.device)
        return loss.masked_fill(useless.to(loss.device), math.nan), gradients

    def _check_missing(
        self, closure: Closure, loss: Tensor, found: Sequence[Tensor | None]
    ) -> None:
        """Some gradient is missing. That is a fault if all are, unless the loss is flat here."""
        parameters = self._parameters()
        if any(gradient is not None for gradient in found):
            return
        if len(found) < len(parameters):  # the other blocks may have one
            self._gradient(closure, parameters)
            return
        read_finite(loss)
        here, changes = [p.clone() for p in parameters], []
        for nudge in (0.01, -0.01):
            assign(parameters, [value + nudge * (1 + value.abs()) for value in here])
            changes.append(self._value(closure) != loss)
        assign(parameters, here)
        if all(changes):
            raise InputError(NO_GRADIENT)
        warn(NO_GRADIENT, stacklevel=8)

    def _loss(self, closure: Closure, active: Sequence[Tensor]) -> Tensor:
        """Call the closure so that a backward pass can reach the ``active`` parameters alone.

        A closure with a ``backward`` for each block's loss cannot do without the others.
        """
        parameters = self._parameters()
        wanted = set(parameters if self._needs_all else active)
        try:
            loss = self._call(closure, wanted)
        except (RuntimeError, AttributeError, TypeError) as error:
            if len(wanted) == len(parameters) or not MISSING_GRADIENT.search(str(error)):
                raise
            loss = self._call(closure, set(parameters))
            self._needs_all = True
        if isinstance(loss, float | int):
            return active[0].new_tensor(loss)
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise ValueError(
                "The closure must return the loss, a single number. Sum it over any batch."
            )
        return loss

    def _call(self, closure: Closure, wanted: set[Tensor]) -> Tensor | float:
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


class AcceleratedOptimizer(ClosureOptimizer):
    """An optimizer that follows a weighted mean of gradients, taken away from its answer.

    Applied to a dual problem, the same mean of the primal points behind those gradients
    approaches the primal solution. :meth:`probe` and :meth:`share` let the caller form it.
    """

    # None of these is saved: a run that is resumed may go on with another closure.
    _checks_closure = True
    _check: ClosureCheck | None = None
    _frozen_values: Sequence[tuple[Tensor, Tensor]] = ()  # as they were when ``_check`` began
    _probe_loss = math.nan  # ``_iterate`` sets it, since it reads that loss from the device anyway

    def __init__(
        self, params: ParamsT, eps: float | None, restart: bool, check_closure: bool, **more: int
    ) -> None:
        if eps is not None and not 0 <= eps < math.inf:
            raise ValueError(f"eps must be None or a finite number, 0 or more, not {eps!r}.")
        eps = None if eps is None else float(eps)
        defaults = {"lipschitz": None, "prox": None, "eps": eps, "restart": bool(restart)}
        super().__init__(params, {**defaults, **more})
        self._checks_closure = bool(check_closure)

    def probe(self, parameter: Tensor) -> Tensor:
        """The parameter where the last step took its gradient, or as it is if it was not moved."""
        return self.state.get(parameter, {}).get("probe", parameter.detach())

    def share(self, parameter: Tensor) -> float:
        """The last gradient's part in the parameter's mean: 1 at a restart, 0 if it got none."""
        return self.state.get(parameter, {}).get("share", 0.0) * parameter.requires_grad

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_checks_closure": self._checks_closure}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # load_state_dict comes here too
        self._check = None

    def _attempt(self, closure: Closure) -> Tensor:
        if not self._checks_closure:
            return self._iterate(closure)
        # After any restart the user is free to begin on another loss.
        going_on = any(self.state.get(p) for p in self._parameters())
        check = self._check if going_on else None
        checked = check is not None and check.due
        if check is not None and checked:
            check = self._verified(check, closure)
        loss = self._iterate(closure)
        if check is not None and not checked and check.surprised_by(self._probe_loss):
            check, checked = self._verified(check, closure), True
            self._value(closure)  # what the closure keeps of its last call belongs to the answer
        if check is None:
            check = ClosureCheck.begin(self._kept("probe"), self._probe_loss, loss.dtype)
            everything = (p for group in self.param_groups for p in group["params"])
            self._frozen_values = [(p, p.clone()) for p in everything if not p.requires_grad]
        else:
            check.advance(self._kept("probe"), self._probe_loss, checked)
        self._check = check
        return loss

    def _verified(self, check: ClosureCheck, closure: Closure) -> ClosureCheck | None:
        """The check if the closure passes it, or None if a frozen parameter has been set."""
        parameters = self._parameters()
        here = [p.clone() for p in parameters]

        def loss_at(point: Sequence[Tensor]) -> float:
            assign(parameters, point)
            return read(self._value(closure))[0]

        loss = check.changed_loss(loss_at)
        assign(parameters, here)
        if loss is None:
            return check
        if not all(_identical(p, value) for p, value in self._frozen_values):
            return None
        raise RuntimeError(
            f"The closure's loss changed between steps, from {check.loss:.6g} to {loss:.6g} at one "
            f"point. {self._name()} needs the same loss for the same parameters, and diverges "
            "otherwise. For minibatches or dropout, use the whole loss, or a stochastic method "
            "such as torch.optim.Adam. After changing the loss on purpose, make a new optimizer. "
            "If it drifts too slowly to matter, pass check_closure=False. The parameters are as "
            "they were before this step."
        )


def trainable(group: Group) -> list[Tensor]:
    return [p for p in group["params"] if p.requires_grad]


def proximal(group: Group, point: Tensor, step: float) -> Tensor:
    """argmin of h(x) + ‖x − point‖² / (2·step), where h is the block's non-smooth term."""
    return point if group["prox"] is None else group["prox"](point.clone(), step)


def positive(name: str, value: float) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be a finite number above 0, not {value!r}.")
    return float(value)


def _has_accumulated(parameter: Tensor) -> bool:
    """Whether the parameter has a gradient that is neither zeroed nor just a step's leftover."""
    gradient = parameter.grad
    if gradient is None or _leftover_gradients.get(gradient) == version_of(gradient):
        return False
    return bool(gradient.any())


def _layout(tensor: Tensor) -> tuple[torch.Size, torch.dtype, torch.device]:
    return tensor.shape, tensor.dtype, tensor.device


def _identical(first: Tensor, second: Tensor) -> bool:
    return _layout(first) == _layout(second) and torch.equal(first, second)
