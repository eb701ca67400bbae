"""The solves as layers: each holds its options, its parameters and its last solution.

A layer keeps every option and link field as an attribute, and reads them all at each call. So
whatever torch does to a module's attributes works here too: buffers, parametrizations, pruning.
Each call starts from the solution of the call before, which is what makes training quick.
"""

import dataclasses
import functools
import inspect
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.nn import Module, Parameter
from torch.nn.utils.parametrize import is_parametrized

from ..delays import ByType, Custom, Delay
from ..delays.custom import user_code
from ..demand import Elastic, Gravity, Modes
from ..equilibrium import Equilibrium as Result
from ..errors import ConvergenceError, InputError, warn
from ..migration import current_form, pickled_as, versioned
from ..network import LINK_FIELDS, Network, require_network
from ..network.network import unharmed
from ..numerics.autodiff import is_mapped, uncompiled
from ..numerics.inputs import NO_FLOAT64, inputs_of, mapped, recallable, recalled
from ..numerics.torch_private import tree_leaves
from ..routing.route_sets import frozen
from ..solving.calls import assign, solve, two_stage
from ..solving.distribute import distribute, distribute_from
from ..solving.graphs import (
    Arguments,
    by_network,
    is_list,
    naming_network,
    require_demands,
    solve_each,
)
from ..solving.starts import Earlier
from ..solving.view import hosted, rounded
from ..user_class import UserClass

Move = Callable[[Tensor], Tensor]


_FIELDS = tuple(name for name in Network._dims if name != "delay")
# The option behind a parameter or a buffer, as parametrize, weight_norm and prune name them.
_OPTION_BEHIND = re.compile(
    r"parametrizations\.(\w+)\..*|(delays|delay_features)\..*|(\w+?)(?:_orig|_mask|_g|_v)?"
)


def _options_of(function: Callable[..., Any], inputs: int) -> set[str]:
    """The names of a function's arguments, after its first few."""
    named = [*inspect.signature(function).parameters.values()][inputs:]
    return {p.name for p in named if p.kind is not p.VAR_KEYWORD}


def _given(**optional: Any) -> dict[str, Any]:
    return {name: value for name, value in optional.items() if value is not None}


class _Layer(Module):
    """Holds a function's keyword arguments as attributes, and reads them at each call.

    Tensors that are no parameters move with the layer, but are no buffers: they are the user's,
    and torch writes to buffers in place.
    """

    _known: ClassVar[set[str]]
    _dtype: torch.dtype | None = None  # of the latest cast

    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__()
        self._given = tuple(options)  # so that the call refuses a misspelt one
        self._last: Any = None
        for name, value in options.items():
            setattr(self, name, value)

    def reset(self) -> None:
        """Forget the last solution, so that the next call starts afresh."""
        self._last = None

    def _read(self, names: Collection[str]) -> dict[str, Any]:
        """Those of the attributes that the layer has, but for its methods and submodules."""
        held = {*vars(self), *self._parameters, *self._buffers}
        present = [name for name in names if name in held or hasattr(type(self), name)]
        values = {name: getattr(self, name) for name in present}
        return {name: value for name, value in values.items() if not callable(value)}

    def _arguments(self, given: dict[str, Any]) -> dict[str, Any]:
        """The keywords of a call: those ``given`` to it, and for the rest the layer's own."""
        return self._read(sorted({*self._known, *self._given} - given.keys())) | given

    def _apply(self, fn: Move, recurse: bool = True) -> Self:
        """Every ``to``, ``cuda`` and ``half`` ends here. A cast sets the dtype of the results."""
        dtype = _cast_by(fn)
        self._dtype = dtype or self._dtype
        self.reset()
        for name in self._known & vars(self).keys():
            if isinstance(value := getattr(self, name), Tensor):
                setattr(self, name, _carried(value, fn, name))
        spared = set() if dtype in (None, torch.float64) else self._spoilt_by(dtype)
        return super()._apply(lambda x: _carried(x, fn) if id(x) in spared else fn(x), recurse)

    def _spoilt_by(self, dtype: torch.dtype) -> set[int]:
        """The ids of the solve's parameters and buffers that a cast would harm, and of their grads.

        Sixteen bits are too few for any of them.
        """
        spoilt = set()
        for name, tensor in (*self.named_parameters(), *self.named_buffers()):
            match = _OPTION_BEHIND.fullmatch(name)
            option = match[match.lastindex or 0] if match else None
            is_solved_with = option in {*self._known, "delays", "delay_features"}
            if not (is_solved_with and tensor.is_floating_point()):
                continue
            if dtype.itemsize < 4 or unharmed(name, tensor, tensor.to(dtype)).dtype != dtype:
                spoilt.add(id(tensor))
                if tensor.is_leaf:
                    spoilt.add(id(tensor.grad))
        return spoilt

    def __getstate__(self) -> dict[str, Any]:
        return versioned(super().__getstate__() | {"_last": None})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(current_form("Layer", state))

    def extra_repr(self) -> str:
        shown = {k: x for k, x in vars(self).items() if k in self._known}
        return ", ".join(f"{k}={x!r}" for k, x in shown.items() if not isinstance(x, Tensor))


class _NetworkLayer(_Layer):
    """A layer on a network, whose fields and delay modules it may replace and train."""

    _known = _options_of(assign, 2) | {*_FIELDS}
    _route_network: Network | None = None  # whose efficient routes the layer keeps

    def __init__(self, network: Network | list[Network], **options: Any) -> None:
        if isinstance(network, list | tuple):
            self._init_several(network, options)
            return
        require_network(network)
        if "delay" in options:
            network = network.replace(delay=options.pop("delay"))
        fields = {name: getattr(network, name) for name in _FIELDS}
        trained = {name: x for name, x in fields.items() if getattr(x, "requires_grad", False)}
        super().__init__(trained | options)
        self._network = network.replace(**{name: x.detach() for name, x in trained.items()})
        if modules := _modules_of(network.delay):
            self.delays = torch.nn.ModuleList(modules)
        features = enumerate(found.tensor for found in inputs_of(network.delay))
        if learned := {str(place): x for place, x in features if isinstance(x, Parameter)}:
            self.delay_features = torch.nn.ParameterDict(learned)
        if options.get("route_set") == "efficient" and network.device.type != "meta":
            self._hold_routes()

    def _init_several(self, networks: Sequence[Network], options: dict[str, Any]) -> None:
        """Keep a layer for each network, with what is its own. The shared options stay here."""
        dealt = {k: x for k, x in options.items() if is_list(x) or k == "delay"}
        super().__init__({k: x for k, x in options.items() if k not in dealt})
        kind: Any = next(cls for cls in type(self).__mro__ if cls.__module__ == "torcheq.nn")
        self.layers = torch.nn.ModuleList()
        for number, arguments in enumerate(
            by_network(dealt | {"network": networks}, len(networks))
        ):
            with naming_network(number):
                self.layers.append(kind(**arguments))
        if options.get("route_set") == "efficient":
            for layer in self._parts:
                layer._hold_routes()

    @property
    def _has_several(self) -> bool:
        return "_network" not in vars(self)

    @property
    def _parts(self) -> list[Any]:
        """The layer of each network."""
        return list(self.layers) if self._has_several else [self]

    def reset(self) -> None:
        for layer in self._parts:
            layer._last = None

    def _hold_routes(self) -> Network:
        """The network as the layer was built, whose efficient routes stay as its costs change."""
        if self._route_network is None:
            given = self._read(_FIELDS)
            constants = {k: x for k, x in given.items() if not getattr(x, "requires_grad", False)}
            self._route_network = frozen(self._with_fields(constants))
        return self._route_network

    @property
    def network(self) -> Network | list[Network]:
        """The network, or the list of them, with the layer's present parameters."""
        if self._has_several:
            return [layer.network.replace(**self._read(_FIELDS)) for layer in self._parts]
        # A subclass's property may itself read this network.
        names = [k for k in _FIELDS if is_parametrized(self, k) or not hasattr(type(self), k)]
        network = self._with_fields(self._read(names))
        if self._dtype is None:
            return network
        return network.to(torch.promote_types(self._dtype, torch.float32))

    def _with_fields(self, arguments: dict[str, Any]) -> Network:
        """Take the link fields out of ``arguments``, and put them and the delays in the network."""
        fields = {k: x for k in _FIELDS if (x := arguments.pop(k, None)) is not None}
        if count := len(_modules_of(self._network.delay)):
            if len(self.delays) != count:
                raise InputError(
                    f"layer.delays has {len(self.delays)} modules, but the network's delay has "
                    f"{count}. Replace them one for one, or make a layer on another network."
                )
            fields["delay"] = _with_modules(self._network.delay, iter(self.delays))
        if learned := getattr(self, "delay_features", None):
            places = map(str, itertools.count())
            delay = fields.get("delay", self._network.delay)
            fields["delay"] = mapped(delay, lambda found: learned.get(next(places), found.tensor))
        if (delay := arguments.pop("delay", None)) is not None:
            fields["delay"] = delay
        return self._network.replace(**fields)

    def _call(self, given: Arguments) -> Arguments:
        """All the arguments of the solve on one network."""
        arguments = {"start": self._last} | self._arguments(given)
        if arguments.get("route_set") == "efficient":
            arguments["route_set"] = self._hold_routes()
        network = self._with_fields(arguments)
        return {"network": network, **arguments}

    def _solve(self, model: Callable[..., Any], trips: Arguments, overrides: Arguments) -> Any:
        """The result of a public solve. ``trips`` holds its second argument, by name."""
        layers, givens = self._parts, [trips | overrides]
        if self._has_several:
            require_demands(next(iter(trips.values())), len(layers))
            givens = by_network(self._arguments(trips | overrides), len(layers))
        calls = [layer._call(given) for layer, given in zip(layers, givens, strict=True)]
        # A cast layer's results are still as wide as the tensors that the call is given.
        wide = [trips, *(overrides.get(name) for name in LINK_FIELDS)]

        def cast(result: Any) -> Any:
            if self._dtype is None or result is None:
                return result
            dtypes = (x.dtype for x in tree_leaves(wide) if isinstance(x, Tensor) and x.dim())
            dtype = functools.reduce(torch.promote_types, dtypes, self._dtype)
            return (
                [rounded(x, dtype) for x in result] if is_list(result) else rounded(result, dtype)
            )

        @hosted
        def run(calls: list[Arguments]) -> Any:
            state = inspect.unwrap(model)
            try:
                found = solve_each(state, calls) if self._has_several else state(**calls[0]).run()
            except ConvergenceError as error:
                error.result = cast(error.result)
                raise
            results = found if isinstance(found, list) else [found]
            for layer, result in zip(layers, results, strict=True):
                if not is_mapped(result.flows):
                    layer._last = Earlier(result._samples)
            return cast(found)

        return run(calls)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if not self._has_several:
            held = [k for k in _FIELDS if k in dir(self)]
            self._network = _carried_network(self._network, fn, held)
        return super()._apply(fn, recurse)

    def extra_repr(self) -> str:
        network = "" if self._has_several else repr(self._network)
        return ", ".join(filter(None, [network, super().extra_repr()]))


def _modules_of(delay: Delay) -> list[Module]:
    return [code for code in user_code(delay) if isinstance(code, Module)]


def _with_modules(delay: Delay, modules: Iterator[Any]) -> Delay:
    """``delay``, with others in place of the modules that :func:`_modules_of` lists."""
    if isinstance(delay, ByType):
        parts = {kind: _with_modules(part, modules) for kind, part in delay.delays.items()}
        return ByType(parts, _with_modules(delay.default, modules))
    present = _modules_of(delay)
    if not present:
        return delay
    module = next(modules)
    if module is present[0]:
        return delay
    if isinstance(module, Delay):
        return module
    return Custom(module, features=delay.features if isinstance(delay, Custom) else None)


@pickled_as("torcheq.nn")
class Assignment(_NetworkLayer):
    """:func:`torcheq.assign` as a layer: ``Assignment(network, **options)(demand, toll=toll)``.

    Both the constructor and the call take any option of ``assign``, any link field and a ``delay``.
    Its parameters are those among its options, its network's fields and a custom delay's.

    On a list of networks it takes and gives lists, as ``assign`` does. What is given for each
    network is then held by its own layer, in ``layers``.
    """

    @uncompiled
    def forward(self, demand: Tensor | Sequence[UserClass], **overrides: Any) -> Result:
        return self._solve(assign, {"demand": demand}, overrides)


@pickled_as("torcheq.nn")
class TwoStage(_NetworkLayer):
    """:func:`torcheq.two_stage` as a layer, made and called as :class:`Assignment` is.

    ``gamma`` may be given to either.
    """

    _known = _NetworkLayer._known | _options_of(two_stage, 2)

    @uncompiled
    def forward(
        self,
        departures: Tensor | Sequence[UserClass],
        arrivals: Tensor | None = None,
        gamma: float | Tensor | None = None,
        **overrides: Any,
    ) -> Result:
        given = _given(arrivals=arrivals, gamma=gamma) | overrides
        return self._solve(two_stage, {"departures": departures}, given)


@pickled_as("torcheq.nn")
class Equilibrium(_NetworkLayer):
    """:func:`torcheq.solve` as a layer: ``Equilibrium(network, **options)(model)``.

    It is made and called as :class:`Assignment` is. Gradients reach every tensor of the model.
    """

    @uncompiled
    def forward(
        self, model: Tensor | Gravity | Elastic | Modes | Sequence[UserClass], **overrides: Any
    ) -> Result:
        return self._solve(solve, {"model": model}, overrides)


@pickled_as("torcheq.nn")
class Distribution(_Layer):
    """:func:`torcheq.distribute` as a layer. ``gamma`` and the options may be given to either.

    Args:
        network: if given, errors name the zones by its labels.
    """

    _known = _options_of(distribute, 3)

    def __init__(self, network: Network | None = None, **options: Any) -> None:
        super().__init__(options)
        if network is not None:
            require_network(network)
        self._zone_ids = None if network is None else network.zone_ids

    @uncompiled
    def forward(
        self,
        costs: Tensor,
        departures: Tensor,
        arrivals: Tensor,
        gamma: float | Tensor | None = None,
        **overrides: Any,
    ) -> Tensor:
        arguments = self._arguments(_given(gamma=gamma) | overrides)
        trips, self._last = hosted(distribute_from)(
            self._last, self._zone_ids, costs, departures, arrivals, **arguments
        )
        return trips


def _cast_by(fn: Move) -> torch.dtype | None:
    """The dtype that a move casts to, if it does. It then makes two dtypes the same."""
    probe = torch.empty(0, dtype=torch.float32, device="cpu")
    dtype = fn(probe).dtype
    return dtype if fn(probe.half()).dtype == dtype else None


def _carried(tensor: Tensor, fn: Move, name: str | None = None) -> Tensor:
    """The tensor where ``fn`` would move it, if that device can hold it. It is never narrowed.

    Args:
        name: what to call it in a warning, if it leaves the meta device without values.
    """
    like = fn(torch.empty(0, dtype=torch.half, device=tensor.device))
    given = tensor = _with_values(tensor, like.device, name)
    if tensor.is_floating_point() and like.dtype != torch.half:
        tensor = tensor.to(torch.promote_types(tensor.dtype, like.dtype))
    stays = tensor.dtype == torch.float64 and like.device.type in NO_FLOAT64
    return tensor if stays else recallable(tensor.to(like.device), given)


def _carried_network(network: Network, fn: Move, replaced: Collection[str]) -> Network:
    """The same for a network, of which the layer has its own values for the ``replaced`` fields."""
    tensors = {k: x for k, x in vars(network).items() if isinstance(x, Tensor)}
    tensors.pop("coordinates", None)
    moved = {k: _carried(x, fn, None if k in replaced else k) for k, x in tensors.items()}
    network = dataclasses.replace(network, **moved)  # type: ignore[arg-type]
    if network.delay._dims:
        network = network.replace(delay=mapped(network.delay, lambda x: _carried(x.tensor, fn)))
    return network.to(network.device)  # so that all stay where the widest must


def _with_values(tensor: Tensor, device: torch.device, name: str | None) -> Tensor:
    if not tensor.is_meta or device.type == "meta" or type(tensor) not in (Tensor, Parameter):
        return tensor
    if (values := recalled(tensor)) is not None:
        return values.to(tensor.dtype)
    if name:
        warn(
            f"{name} was made on the meta device, and is no parameter or buffer, so no state dict "
            f"holds its values. Set layer.{name}.",
        )
    return torch.full_like(tensor, torch.nan if tensor.is_floating_point() else 0, device="cpu")
