"""The result of a solve, as its user sees it.

A solve keeps one ``Solved``, in the solvers' terms. An ``Equilibrium`` is a view of that: in
vehicles, on the network's own links, in the user's dtype and batch shape, and with gradients.
Code that asks more of a result than its fields gets the ``Solved`` from :func:`solved_of`.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, ClassVar, NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .delays.snapshot import Snapshot
from .errors import InputError
from .migration import compact, current_form, pickled_as, versioned
from .network import Network
from .numerics.autodiff import uncompiled
from .numerics.inputs import Input, held_by, mapped, pytree, with_fields
from .numerics.pairs import Listed, Pairs, entries, pairs_of
from .problem import LINK_TERMS
from .proportional.unique import class_flows
from .samples import History, Selection
from .solved import Sample, Solved
from .stored import Remainder, from_plain, plain, remainder_of, restored, surpluses

STATUS = ("gap", "residual", "converged", "iterations", "dropped")


class Computed:
    """A dataclass field that holds one thing, and gives ``read(owner, that)`` when it is read."""

    def __init__(self, read: Callable[[Any, Any], Any], default: Callable[[], object]) -> None:
        self._read, self._default = read, default

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type) -> Any:
        return self if instance is None else self._read(instance, vars(instance)[self._name])

    def __set__(self, instance: object, value: object) -> None:
        # A dataclass passes the field itself where the caller gave no value.
        instance.__dict__[self._name] = self._default() if value is self else value


def _read_flows(part: ClassResult, solver_flows: Tensor) -> Tensor:
    if part._source is None or part._source[0]._solver_flows is None:
        return solver_flows
    result, name = part._source
    return result._class_flows()[name]


def _read_matrix(_: object, held: Tensor | Listed) -> Tensor:
    return held.dense() if isinstance(held, Listed) else held


def _read_classes(result: Equilibrium, _: object) -> dict[str, ClassResult]:
    return {name: with_fields(x, _source=(result, name)) for name, x in result._parts.items()}


def _read_history(_: Equilibrium, held: History | pd.DataFrame) -> pd.DataFrame:
    return held.table if isinstance(held, History) else held


@pickled_as("torcheq")
@functools.partial(pytree, prepare=lambda part: part._detached_from_source())
@dataclass(frozen=True, eq=False, kw_only=True)
class ClassResult:
    """One user class's part of an equilibrium, counted in its own vehicles.

    Attributes:
        flows, costs: per link. A link closed to the class costs ∞. Classes share best routes that
            tie so as to have the greatest entropy, which is worked out when flows are first read.
        demand, skims: per pair of zones.
        pce: passenger cars per vehicle.
        surplus, modes: this class's part of those of the result.
        toll, link_costs, closed_links: those that the class stated, per link, or None.
    """

    flows: Tensor = Computed(_read_flows, Tensor)  # type: ignore[assignment]
    costs: Tensor
    demand: Tensor = Computed(_read_matrix, Tensor)  # type: ignore[assignment]
    skims: Tensor = Computed(_read_matrix, Tensor)  # type: ignore[assignment]
    pce: Tensor
    surplus: Tensor = None  # type: ignore[assignment]
    modes: Mapping[str, Tensor] = field(default_factory=dict)
    toll: Tensor | None = None
    link_costs: Tensor | None = None
    closed_links: Tensor | None = None
    # The result that it was read from, and its name there.
    _source: tuple[Equilibrium, str] | None = field(default=None, init=False, repr=False)

    _dims: ClassVar = {
        **dict.fromkeys(("flows", "costs", *LINK_TERMS), 1),
        **dict.fromkeys(("demand", "skims", "modes"), 2),
        **dict.fromkeys(("pce", "surplus"), 0),
    }

    def by_pair(self) -> PairResults:
        """As for the whole result, of the pairs that this class has trips between."""
        return _by_pair(self)

    def _detached_from_source(self) -> ClassResult:
        """The same part, holding its flows rather than the result that gives them."""
        return with_fields(self, flows=self.flows, _source=None) if self._source else self

    def __getstate__(self) -> dict[str, Any]:
        fields = plain(vars(mapped(self, lambda found: compact(found.tensor))))
        fields["source"] = fields.pop("_source", None)  # a pivot on it needs its result too
        return versioned(fields)

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = from_plain(current_form("ClassResult", state))
        self.__dict__.update(_source=fields.pop("source", None), **fields)


@pickled_as("torcheq")
class PairResults(NamedTuple):
    """The rows and columns of some pairs of zones, and their values, each ``[..., pairs]``."""

    origins: Tensor
    destinations: Tensor
    demand: Tensor
    skims: Tensor


@pickled_as("torcheq")
@pytree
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
            Of sparse trips, this and ``demand`` are made when first read: see :meth:`by_pair`.
        total_time: Σ flow × time.
        objective: the convex function that the equilibrium minimises.
        surplus: the consumer surplus, in vehicles × cost. Its level means nothing, but its change
            between two results of one demand model is the users' benefit. It is −∞ where fixed
            trips or totals were dropped. :func:`compare` adds classes up in money.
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
    demand: Tensor = Computed(_read_matrix, Tensor)  # type: ignore[assignment]
    skims: Tensor = Computed(_read_matrix, Tensor)  # type: ignore[assignment]
    total_time: Tensor
    objective: Tensor
    gap: float | Tensor
    residual: float | Tensor
    converged: bool | Tensor
    iterations: int | Tensor
    method: str
    seconds: float
    history: pd.DataFrame = Computed(_read_history, pd.DataFrame)
    surplus: Tensor = None  # type: ignore[assignment]
    modes: Mapping[str, Tensor] = field(default_factory=dict)
    classes: Mapping[str, ClassResult] = Computed(_read_classes, dict)  # type: ignore[assignment]
    settings: Mapping[str, Any] = field(default_factory=dict)
    dropped: float | Tensor = 0.0
    failures: Mapping[tuple[int, ...], str] = field(default_factory=dict)
    # Each sample's solution, in row-major order, or None for an invalid one.
    _samples: tuple[Sample | None, ...] = ()
    # Where classes share tied routes, the solver's arbitrary split of the flows among them, in
    # passenger cars and with the turn links, `[..., classes, links]`. The unique split, and its
    # derivative, are worked out from it.
    _solver_flows: Tensor | None = None
    # What the routes' shares follow, kept only for its gradients: the solver's flows for best
    # routes, and for logit ones the costs, with γ̃'s derivative in them. It is laid out likewise.
    _share_inputs: Tensor | None = None

    _dims: ClassVar = {
        **dict.fromkeys(("network", "classes", "total_time", "objective", "surplus", *STATUS), 0),
        **dict.fromkeys(("flows", "times", "costs"), 1),
        **dict.fromkeys(("demand", "skims", "modes", "_solver_flows", "_share_inputs"), 2),
    }

    def __post_init__(self) -> None:
        # `dataclasses.replace` passes on classes that name the old result as their source.
        parts = dict(self._parts)
        parts = {
            name: with_fields(x, _source=None) if x._source else x for name, x in parts.items()
        }
        object.__setattr__(self, "classes", parts)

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
        selection = Selection(self.flows.shape[:-1], index, len(self._samples))
        picked = mapped(self, selection.tensor)
        return with_fields(
            picked,
            **{name: selection.status(getattr(picked, name)) for name in STATUS},
            history=selection.history(self._history),
            settings={name: selection.setting(value) for name, value in self.settings.items()},
            failures=selection.failures(self.failures),
            _samples=tuple(selection.records(self._samples, None)),
        )

    def to(self, *args: Any, **kwargs: Any) -> Equilibrium:
        """A copy on another device or in another dtype. It takes what ``Tensor.to`` takes.

        A batch's ``gap``, ``residual`` and ``dropped`` stay in float64, as a solve gives them.
        """
        network = self.network.to(*args, **kwargs)
        delay = Snapshot(lambda tensor: tensor.to(network.device))(network.delay)

        def moved(found: Input) -> Tensor:
            if found.name in STATUS or found.tensor.dtype == torch.bool:
                return held_by(network.device, found.tensor)
            return found.tensor.to(*args, **kwargs)

        values = mapped(with_fields(self, network=None), moved)
        return with_fields(values, network=network.replace(delay=delay))

    def detach(self) -> Equilibrium:
        """The same numbers, without gradients. As for a tensor, their memory is shared."""
        plain = mapped(self, lambda found: found.tensor.detach())
        delay = Snapshot(Tensor.detach)(plain.network.delay)
        return with_fields(plain, network=plain.network.replace(delay=delay))

    @property
    def vehicles(self) -> Tensor:
        """The vehicles of all classes on each link, which is what a count sees, ``[links]``."""
        if not self._parts:
            return self.flows
        return functools.reduce(torch.add, [part.flows for part in self.classes.values()])

    def by_pair(self) -> PairResults:
        """The ``demand`` and ``skims`` of the pairs that have trips, in any sample of a batch.

        They have their gradients, and of sparse trips they take no dense matrix.
        """
        return _by_pair(self)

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
        status = status_text(self.converged, self.gap, self.iterations)
        return f"Equilibrium(method={self.method!r}, {status})"

    @property
    def _parts(self) -> Mapping[str, ClassResult]:
        """The classes, with the flows that the solver gave them."""
        return vars(self)["classes"]

    @property
    def _history(self) -> History:
        held = vars(self)["history"]
        return held if isinstance(held, History) else History.of(held)

    @uncompiled
    def _class_flows(self) -> dict[str, Tensor]:
        """Each class's vehicles in the unique split, on the network's own links."""
        if self not in _CLASS_FLOWS:
            with torch.inference_mode(False), torch.enable_grad():
                cars = unique_flows(self)[..., : self.network.num_links].unbind(-2)
                _CLASS_FLOWS[self] = {
                    name: held_by(part.pce.device, x / _wide(part.pce)[..., None]).to(
                        part.pce.dtype
                    )
                    for (name, part), x in zip(self._parts.items(), cars, strict=True)
                }
        return _CLASS_FLOWS[self]

    def __copy__(self) -> Self:
        return with_fields(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return with_fields(self, **copy.deepcopy(vars(self), memo))

    def __getstate__(self) -> dict[str, Any]:
        """The public fields, and for each sample what else its ``Solved`` holds."""
        fields = plain(vars(mapped(self, lambda found: compact(found.tensor))))
        samples = fields.pop("_samples")
        fields.pop("_share_inputs", None)
        fields["solver_flows"] = fields.pop("_solver_flows")
        fields["history"] = self._history.rows
        fields["remainders"] = [sample and remainder_of(sample.solved) for sample in samples]
        return versioned(fields)

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = from_plain(current_form("Equilibrium", state))
        remainders = fields.pop("remainders")
        fields["_solver_flows"] = fields.pop("solver_flows")
        fields["history"] = History(fields["history"], numbered=fields["flows"].dim() > 1)
        self.__dict__.update(fields, _samples=())
        self.__dict__.update(vars(with_solutions(self, remainders)))


_CLASS_FLOWS: WeakKeyDictionary[Equilibrium, dict[str, Tensor]] = WeakKeyDictionary()


@uncompiled
def _by_pair(part: Equilibrium | ClassResult) -> PairResults:
    demand, skims = entries(part, "demand"), entries(part, "skims")
    with_trips = (demand > 0).reshape(-1, *demand.shape[-2:]).any(0)
    rows, columns = with_trips.nonzero(as_tuple=True)
    ends = pairs_of(part).ends(rows.numpy(force=True), columns.numpy(force=True))
    origins, destinations = (torch.from_numpy(zones).to(demand.device) for zones in ends)
    return PairResults(origins, destinations, demand[..., rows, columns], skims[..., rows, columns])


def status_text(converged: bool | Tensor, gap: float | Tensor, iterations: int | Tensor) -> str:
    """How a solve went, for a result's ``repr``."""
    if isinstance(converged, Tensor):
        return f"{int(converged.sum())} of {converged.numel()} converged"
    return f"converged={converged}, gap={gap:.2e}, iterations={iterations}"


def solved_of(result: Equilibrium) -> Solved:
    """The solution behind one result, on the host. It is the same object each time."""
    if result.flows.dim() > 1:
        raise InputError("This takes one result, not a batch. Pick a sample, as in result[0].")
    samples = [sample for sample in result._samples if sample and _shows(result, sample)]
    if not samples:
        raise InputError(
            result.failures.get(())
            or "This result's flows are not those that were solved for. Change a copy of them, "
            "pick samples by result[index], or solve again with start=result."
        )
    return samples[0].solved


def _shows(result: Equilibrium, sample: Sample) -> bool:
    """Whether a result has a sample's flows. ``tree_map`` can change those, and nothing else."""
    flows = sample.together.point.flows[sample.place].sum(0)[: result.network.num_links]
    shown = result.flows.detach()
    precision = 4 * max(torch.finfo(shown.dtype).eps, torch.finfo(torch.float32).eps)
    cast = flows.cpu().to(shown.dtype)
    return cast.allclose(shown.cpu(), precision, torch.finfo(shown.dtype).tiny, equal_nan=True)


def toll_of(result: Equilibrium, name: str | None) -> Tensor:
    """What a vehicle of the class of that name pays on each link."""
    toll = None if name is None else result._parts[name].toll
    return result.network.toll if toll is None else toll


def unique_flows(result: Equilibrium) -> Tensor:
    """The unique split of a result's ``_solver_flows``, on the host and with gradients."""
    assert result._solver_flows is not None
    solutions = [None if sample is None else sample.solved for sample in result._samples]
    return class_flows(solutions, _wide(result._solver_flows), trips_in_cars(result))


def trips_in_cars(result: Equilibrium) -> Tensor:
    """The classes' trips by road as they were solved for, on the host and with gradients."""
    solved: Pairs | None = next((x.together.problem.pairs for x in result._samples if x), None)
    trips = [
        _wide(entries(part, "demand", solved)) * _wide(part.pce)[..., None, None]
        for part in result._parts.values()
    ]
    return torch.stack(trips or [_wide(entries(result, "demand", solved))], -3)


def with_solutions(result: Equilibrium, remainders: Sequence[Remainder | None]) -> Equilibrium:
    """A result that was stored, with each sample's ``Solved`` made again from its remainder."""
    batch = result.flows.shape[:-1]
    if len(remainders) != batch.numel():  # `tree_map` had changed its shape
        return result
    views = [result[index] for index in np.ndindex(batch)] if batch else [result]
    samples = [
        remainder and Sample(restored(view, view._parts, remainder), 0)
        for view, remainder in zip(views, remainders, strict=True)
    ]
    result = with_fields(result, _samples=tuple(samples))
    return _with_surplus(result) if result.surplus is None else result


def _with_surplus(result: Equilibrium) -> Equilibrium:
    """A result of 0.1.0, which had none."""
    unknown = torch.full((max(len(result._parts), 1),), torch.nan, dtype=torch.float64)
    each = [unknown if x is None else surpluses(x.solved) for x in result._samples]
    by_class = torch.stack(each).view(*result.flows.shape[:-1], -1).to(result.flows)
    parts = enumerate(result._parts.items())
    classes = {name: with_fields(part, surplus=by_class[..., k]) for k, (name, part) in parts}
    return with_fields(result, surplus=by_class.sum(-1), classes=classes)


def _wide(tensor: Tensor) -> Tensor:
    return tensor.cpu().double()
