"""The result of a solve."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, NamedTuple, TypeVar

import pandas as pd
from torch import Tensor

from .compat.demand import with_surplus
from .network import Network
from .numerics.autodiff import uncompiled
from .pytrees import held_by, pytree, snapshot
from .samples import History, Samples

T = TypeVar("T")

# How many dimensions each tensor has besides the batch's.
_OWN_DIMS = {
    **dict.fromkeys(("flows", "times", "costs"), 1),
    **dict.fromkeys(("demand", "skims", "modes", "_turn_flows"), 2),
    **dict.fromkeys(("total_time", "objective", "surplus", "pce"), 0),
}
_STATUS = ("gap", "residual", "converged", "iterations", "dropped")


@pytree("modes")
@dataclass(frozen=True, eq=False)
class ClassResult:
    """One user class's part of an equilibrium, counted in its own vehicles.

    Attributes:
        flows, costs: per link. A link closed to the class costs ∞. Classes share best routes that
            tie so as to have the greatest entropy, which is worked out when flows are first read.
        demand, skims: per pair of zones.
        pce: passenger cars per vehicle.
        surplus, modes: this class's part of those of the result.
    """

    flows: Tensor
    costs: Tensor
    demand: Tensor
    skims: Tensor
    pce: Tensor
    surplus: Tensor = None  # type: ignore[assignment]
    modes: Mapping[str, Tensor] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"flows": self.flows}


class _Deferred(NamedTuple):
    """In place of a class's flows, which take some work to make unique, until they are read."""

    result: Equilibrium
    name: str

    def flows(self) -> Tensor:
        return self.result._unique_flows(self.result)[self.name]


@pytree("network", "classes", "modes")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Equilibrium:
    """Flows, costs and trips at equilibrium, and how exact they are.

    In a batch every tensor has the batch's leading dimensions, and ``gap``, ``residual``,
    ``converged``, ``iterations`` and ``dropped`` are tensors with one entry for each sample.
    It then has a length, and is indexed and iterated as a tensor of the batch's shape would be.

    Attributes:
        network: a copy of the network as it was solved.
        flows: assigned flow in passenger cars, without the background, ``[links]``.
        times, costs: each link's time, and that plus its toll and distance, ``[links]``.
        demand: vehicle trips by road, ``[zones, zones]``.
        modes: the trips by each other mode of a :class:`torcheq.demand.Modes` model.
        skims: the cost between zones, ∞ where there is no route, ``[zones, zones]``. It is the
            marginal cost for a system optimum, and the first class's where there are several.
        total_time: Σ flow × time.
        objective: the convex function that the equilibrium minimises.
        surplus: the consumer surplus, in vehicles × cost. Its level means nothing, but its change
            between two results of one demand model is the users' benefit.
        gap: a bound on the objective's distance from its minimum, over the total cost.
        residual: how far the demand is from its model, or the flows from the logit
            loading, at their own costs. It is 0 for an assignment to best routes.
        converged, iterations, method, seconds: whether and how the accuracy asked for was reached.
        history: one row for each iteration. A batch has a column ``sample``, in row-major order.
        classes: the results of each named user class.
        settings: the options of the call, as plain values.
        dropped: the trips that ``unreachable="drop"`` left out.
        failures: under ``strict=False``, why each sample that is not ``converged`` is not, by its
            index. An invalid sample's tensors are NaN.
    """

    network: Network
    flows: Tensor
    times: Tensor
    costs: Tensor
    demand: Tensor
    skims: Tensor
    total_time: Tensor
    objective: Tensor
    gap: float | Tensor
    residual: float | Tensor
    converged: bool | Tensor
    iterations: int | Tensor
    method: str
    seconds: float
    history: pd.DataFrame
    surplus: Tensor = None  # type: ignore[assignment]
    modes: Mapping[str, Tensor] = field(default_factory=dict)
    classes: Mapping[str, ClassResult] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    dropped: float | Tensor = 0.0
    failures: Mapping[tuple[int, ...], str] = field(default_factory=dict)
    _state: Any = None  # `solvers.loop.Point.state`, or in a batch a tuple with each sample's
    # The checked `Problem`, or each sample's with its place in it. Results from files have none.
    _problem: Any = None
    _turn_flows: Tensor | None = None  # of all and of each class, `[..., 1 + classes, turn links]`
    _unique_flows: Any = None  # gives each class's from the result, if the solver's are arbitrary

    def __post_init__(self) -> None:
        self.__setstate__(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(with_surplus(state))

    def __bool__(self) -> bool:
        return True  # whatever its length, so that `if result:` tells it from None

    def __len__(self) -> int:
        if self.flows.dim() < 2:
            raise TypeError("This result is no batch, so it has no length and no samples.")
        return len(self.flows)

    def __iter__(self) -> Iterator[Equilibrium]:
        return map(self.__getitem__, range(len(self)))

    @uncompiled
    def __getitem__(self, index: Any) -> Equilibrium:
        """Some samples of a batch, with their gradients, as if they had been solved alone.

        Whole numbers, slices, masks and index tensors apply to the batch dimensions.
        """
        samples = Samples(self.flows.shape[:-1], index, self._state)
        return _replaced(
            self._mapped(samples.tensor),
            **{name: samples.status(getattr(self, name)) for name in _STATUS},
            history=samples.history(vars(self)["history"]),
            settings={name: samples.setting(value) for name, value in self.settings.items()},
            failures=samples.failures(self.failures),
            _state=samples.each(self._state),
            _problem=samples.problems(self._problem),
        )

    def to(self, *args: Any, **kwargs: Any) -> Equilibrium:
        """A copy on another device or in another dtype. It takes what ``Tensor.to`` takes.

        A batch's ``gap``, ``residual`` and ``dropped`` stay in float64, as a solve gives them.
        """
        network = self.network.to(*args, **kwargs)
        device = network.device
        moved = self._mapped(lambda x, _: x.to(*args, **kwargs), network=False)
        status = {k: x for k in _STATUS if isinstance(x := getattr(self, k), Tensor)}
        return _replaced(
            moved,
            network=network.replace(delay=snapshot(network.delay, {}, lambda x: x.to(device))),
            **{name: held_by(device, x) for name, x in status.items()},
        )

    def detach(self) -> Equilibrium:
        """The same numbers, without gradients. As for a tensor, their memory is shared."""
        plain = self._mapped(lambda x, _: x.detach())
        delay = snapshot(plain.network.delay, {}, Tensor.detach)
        return _replaced(plain, network=plain.network.replace(delay=delay))

    def _mapped(self, new: Callable[[Tensor, int], Tensor], network: bool = True) -> Equilibrium:
        """With ``new(tensor, its own dimensions)`` for each tensor that may carry gradients."""

        def each(value: Any, dims: int) -> Any:
            if isinstance(value, Mapping):
                return {name: new(x, dims) for name, x in value.items()}
            return new(value, dims) if isinstance(value, Tensor) else value

        def renewed(owner: Any, own: Mapping[str, int], **more: Any) -> Any:
            held = vars(owner)
            tensors = {name: each(held[name], dims) for name, dims in own.items() if name in held}
            return _replaced(owner, **tensors, **more)

        roads = renewed(self.network, Network._dims) if network else self.network
        classes = {name: renewed(part, _OWN_DIMS) for name, part in vars(self)["classes"].items()}
        return renewed(self, _OWN_DIMS, network=roads, classes=classes)

    def to_frame(self) -> pd.DataFrame:
        """The links and their results, as in ``links.csv``."""
        from .io.results import link_table

        return link_table(self)

    def save(self, folder: str | PathLike[str], **options: Any) -> None:
        """Write the result's files to ``folder``: all of them, or on failure none.

        The manual's page on outputs has the options.
        """
        from .io.results import save_result

        save_result(self, folder, **options)

    def __repr__(self) -> str:
        if isinstance(self.converged, Tensor):
            status = f"{int(self.converged.sum())} of {self.converged.numel()} converged"
        else:
            status = f"converged={self.converged}, gap={self.gap:.2e}, iterations={self.iterations}"
        return f"Equilibrium(method={self.method!r}, {status})"


def _replaced(owner: T, **fields: Any) -> T:
    """``dataclasses.replace``, which would make the history's table in order to copy it."""
    new = object.__new__(type(owner))
    vars(new).update(vars(owner), **fields)
    vars(new).pop("_children", None)  # which of its fields are tensors may have changed
    return new


def _classes(result: Equilibrium) -> Mapping[str, ClassResult]:
    parts = vars(result)["classes"]
    if result._unique_flows is None:
        return parts
    return {name: _replaced(part, flows=_Deferred(result, name)) for name, part in parts.items()}


def _undeferred(part: ClassResult) -> ClassResult:
    flows = vars(part)["flows"]
    return vars(flows.result)["classes"][flows.name] if isinstance(flows, _Deferred) else part


ClassResult.flows = property(  # type: ignore[assignment]
    lambda self: x.flows() if isinstance(x := vars(self)["flows"], _Deferred) else x,
    lambda self, value: vars(self).update(flows=value),
)
Equilibrium.classes = property(  # type: ignore[assignment]
    _classes,
    lambda self, parts: vars(self).update(classes={k: _undeferred(x) for k, x in parts.items()}),
)
Equilibrium.history = property(  # type: ignore[assignment]
    lambda self: x.table if isinstance(x := vars(self)["history"], History) else x,
    lambda self, value: vars(self).update(history=value),
)
