"""Pickles that outlive the code that wrote them.

A public object pickles under its public name, such as ``torcheq.Network``, with a state of plain
values, tensors and other public objects. The state carries the number of its form. So private
classes can move or change freely, and a form can change as long as its old number is still read.

Versions 0.1.0 and 0.2.0 pickled their private objects as they were. Two modules open those, and
neither is imported until such a pickle is loaded: ``former_modules`` stands in for the classes
that it names, and ``pickles`` turns its state into today's form.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from importlib.machinery import ModuleSpec
from typing import TYPE_CHECKING, Any, TypeVar

from ..errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

T = TypeVar("T")
State = dict[str, Any]

FORM = 1
_KEY = "torcheq form"

# The modules that an old pickle may name, and that are gone. Those below them are too.
FORMER_MODULES = frozenset(
    f"torcheq.{name}"
    for name in (
        # of 0.1.0
        "congestion",
        "conjugate",
        "graph",
        "routing.by_scatter",
        "routing.compiled_walks",
        "solvers.descent",
        "solvers.route_set",
        # of 0.2.0
        "delays.limits",
        "delays.on_device",
        "demand.descriptions",
        "duals.layout",
        "models",
        "network.expansion",
        "network.features",
        "nn.any_demand",
        "origins",
        "routing.compiled.route_set",
        "routing.models",
        "routing.tensor.route_table",
        "routing.tensor.steps",
    )
)


def pickled_as(module: str) -> Callable[[type[T]], type[T]]:
    """Give a class its public name. Unless it has a form of its own, its fields are its form."""

    def publish(cls: Any) -> type[T]:
        cls.__module__ = module
        if issubclass(cls, tuple):  # it pickles as its items, in the order that users unpack
            return cls
        if cls.__getstate__ is object.__getstate__:
            cls.__getstate__ = lambda self: versioned(vars(self))
        if not hasattr(cls, "__setstate__"):
            cls.__setstate__ = lambda self, x: self.__dict__.update(current_form(cls.__name__, x))
        return cls

    return publish


def versioned(fields: Mapping[str, Any]) -> State:
    """An object's state, with the number of its form."""
    state = {name: value for name, value in fields.items() if name != "_children"}
    return state | {_KEY: FORM}


def current_form(kind: str, state: State) -> State:
    """The fields in today's form, from the state of any release's object of the class ``kind``."""
    if _KEY not in state:
        from .pickles import upgraded

        return upgraded(kind, state)
    if state[_KEY] > FORM:
        raise InputError(f"This {kind} was pickled by a later torcheq. Upgrade torcheq.")
    return {name: value for name, value in state.items() if name != _KEY}


def compact(tensor: Tensor) -> Tensor:
    """The tensor, copied if it is a view. Pickle would take all of its storage along."""
    is_part = tensor.untyped_storage().nbytes() > tensor.numel() * tensor.element_size()
    return tensor.clone() if is_part else tensor


class _FormerModules:
    """Python asks this about each module that it cannot find, such as one in an old pickle."""

    @staticmethod
    def find_spec(name: str, *_: object) -> ModuleSpec | None:
        if not name.startswith("torcheq."):
            return None
        if not any(f"{name}.".startswith(f"{former}.") for former in FORMER_MODULES):
            return None
        from .former_modules import StandIns

        return ModuleSpec(name, StandIns(), is_package=True)


sys.meta_path.append(_FormerModules)
