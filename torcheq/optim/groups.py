"""Parameter groups as blocks: their settings, what cannot apply to them, and saving."""

import math
import sys
import warnings
from typing import Any

from torch import Tensor
from torch.optim.optimizer import Optimizer

from ..errors import InputError, InputWarning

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
