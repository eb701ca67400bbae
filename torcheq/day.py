"""The result of a day's solve, as its user sees it.

Each period is an ``Equilibrium`` of the trips that the purposes put on its roads, so whatever can
be asked of one result can be asked of a period. The purposes hold the demand models' side of the
solution, in persons. Behind both lies one ``Solved``, of the whole day.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .demand.fixed import Fixed
from .demand.purpose import DIRECTIONS, Scheduled
from .equilibrium import STATUS, Computed, Equilibrium, solved_of, status_text
from .errors import InputError
from .migration import compact, current_form, pickled_as, versioned
from .network import FACTORS, Network
from .numerics.autodiff import uncompiled
from .numerics.inputs import Input, held_by, mapped, pytree, with_fields
from .periods import NO_TRIPS, DayProblem
from .samples import Selection
from .solved import Sample, Solved
from .stored import Description, built_model, described, for_solvers, wide


@pickled_as("torcheq")
@pytree
@dataclass(frozen=True, eq=False, kw_only=True)
class PurposeResult:
    """One purpose's part of a day. Its matrices run from production to attraction.

    Attributes:
        demand, modes: the day's person trips by road, and by each other mode.
        skims: the mean cost of a trip by road, over the periods and both ways.
        surplus: this purpose's part of the day's, in vehicles × cost.
        user_class: the name of its class, or None if the day has no classes.
        outward, returning, occupancy: as it was solved, with a share for every period.
        mode_costs, mode_gamma: those of its other modes, if it has any.
    """

    demand: Tensor
    skims: Tensor
    surplus: Tensor
    user_class: str | None
    outward: Mapping[str, Tensor]
    returning: Mapping[str, Tensor]
    occupancy: Tensor
    modes: Mapping[str, Tensor] = field(default_factory=dict)
    mode_costs: Mapping[str, Tensor] = field(default_factory=dict)
    mode_gamma: Tensor | None = None
    # The day that it was read from, for a pivot.
    _day: Day | None = field(default=None, repr=False)

    _dims: ClassVar = {
        **dict.fromkeys(("demand", "skims", "modes", "mode_costs"), 2),
        **dict.fromkeys(("surplus", *DIRECTIONS, "occupancy", "mode_gamma"), 0),
    }

    def __getstate__(self) -> dict[str, Any]:
        fields = dict(vars(mapped(self, lambda found: compact(found.tensor))))
        fields["day"] = fields.pop("_day")
        return versioned(fields)

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = current_form("PurposeResult", state)
        self.__dict__.update(_day=fields.pop("day"), **fields)


# How the settings begin that describe a period's own network and demand.
_NO_OPTIONS = ("period", "model", "gamma", "intrazonal", "delay", *FACTORS)


def _read_purposes(day: Day, parts: Mapping[str, PurposeResult]) -> dict[str, PurposeResult]:
    return {name: with_fields(part, _day=day) for name, part in parts.items()}


def _of_any_period(name: str) -> Any:
    """An attribute of the day's solve, which every period shows alike."""
    doc = f"The first period's ``{name}``, which holds for the whole day."
    return property(lambda day: getattr(next(iter(day.periods.values())), name), doc=doc)


def _over_periods(name: str) -> Any:
    """An attribute that is the sum of the periods'."""
    doc = f"The sum of the periods' ``{name}``."
    return property(lambda day: sum(getattr(x, name) for x in day.periods.values()), doc=doc)


@pickled_as("torcheq")
@pytree
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Day:
    """The equilibrium of a day's periods and purposes. A batch is as for :class:`Equilibrium`.

    Attributes:
        periods: each period's :class:`Equilibrium`, whose ``demand`` is the vehicles that travel
            then, from origin to destination. Its ``gap`` is that of their routes.
        purposes: each purpose's :class:`PurposeResult`.
        objective: the convex function that the day minimises.
        gap: a bound on the objective's distance from its minimum, over the day's total cost. With
            best routes, no period's gap is larger.
        dropped: the person trips that ``unreachable="drop"`` left out.
    """

    periods: Mapping[str, Equilibrium]
    purposes: Mapping[str, PurposeResult] = Computed(_read_purposes, dict)  # type: ignore[assignment]
    objective: Tensor
    gap: float | Tensor
    dropped: float | Tensor
    # Each sample's solution, in row-major order, or None for an invalid one.
    _samples: tuple[Sample | None, ...] = ()

    _dims: ClassVar = dict.fromkeys(("periods", "purposes", "objective", "gap", "dropped"), 0)

    vehicles = _over_periods("vehicles")
    flows = _over_periods("flows")
    demand = _over_periods("demand")
    total_time = _over_periods("total_time")
    residual = _of_any_period("residual")
    converged = _of_any_period("converged")
    iterations = _of_any_period("iterations")
    method = _of_any_period("method")
    seconds = _of_any_period("seconds")
    history = _of_any_period("history")
    failures = _of_any_period("failures")

    @property
    def network(self) -> Network:
        """The first period's, which has the links, zones and shapes of them all."""
        return next(iter(self.periods.values())).network

    @property
    def settings(self) -> dict[str, Any]:
        """The options of the call, as plain values."""
        settings = next(iter(self.periods.values())).settings
        return {name: x for name, x in settings.items() if not name.startswith(_NO_OPTIONS)}

    @property
    def trips(self) -> dict[str, Tensor]:
        """Each purpose's persons by road, from production to attraction, ``[zones, zones]``."""
        return {name: part.demand for name, part in self._parts.items()}

    @property
    def surplus(self) -> Tensor:
        """The purposes' consumer surplus, in vehicles × cost."""
        return functools.reduce(torch.add, [part.surplus for part in self._parts.values()])

    def __bool__(self) -> bool:
        return True  # whatever its length

    def __len__(self) -> int:
        return len(next(iter(self.periods.values())))

    def __iter__(self) -> Iterator[Day]:
        return map(self.__getitem__, range(len(self)))

    @uncompiled
    def __getitem__(self, index: Any) -> Day:
        """Some samples of a batch, with their gradients, as if they had been solved alone."""
        if isinstance(index, str):
            raise TypeError(f"An index picks samples. For a period, write day.periods[{index!r}].")
        selection = Selection(self.objective.shape, index, len(self._samples))
        picked = mapped(with_fields(self, periods={}), selection.tensor)
        return with_fields(
            picked,
            periods={name: period[index] for name, period in self.periods.items()},
            gap=selection.status(picked.gap),  # type: ignore[arg-type]
            dropped=selection.status(picked.dropped),  # type: ignore[arg-type]
            _samples=tuple(selection.records(self._samples, None)),
        )

    def to(self, *args: Any, **kwargs: Any) -> Day:
        """A copy on another device or in another dtype, as by :meth:`Equilibrium.to`."""
        periods = {name: period.to(*args, **kwargs) for name, period in self.periods.items()}
        device = next(iter(periods.values())).network.device

        def moved(found: Input) -> Tensor:
            is_status = found.name in STATUS
            return held_by(device, found.tensor) if is_status else found.tensor.to(*args, **kwargs)

        return with_fields(mapped(with_fields(self, periods={}), moved), periods=periods)

    def detach(self) -> Day:
        """The same numbers, without gradients."""
        plain = mapped(with_fields(self, periods={}), lambda found: found.tensor.detach())
        return with_fields(plain, periods={name: x.detach() for name, x in self.periods.items()})

    def to_frame(self) -> pd.DataFrame:
        """The links, with the day's vehicles and each period's results, as in ``links.csv``."""
        from .io.results import link_table

        return link_table(self)

    def save(self, folder: str | PathLike[str], **options: Any) -> None:
        """Write the day's files to ``folder``, with the options of :meth:`Equilibrium.save`."""
        from .io.results import save_result

        save_result(self, folder, **options)

    def __repr__(self) -> str:
        status = status_text(self.converged, self.gap, self.iterations)
        return f"Day(periods={[*self.periods]}, purposes={[*self._parts]}, {status})"

    @property
    def _parts(self) -> Mapping[str, PurposeResult]:
        return vars(self)["purposes"]

    def __copy__(self) -> Self:
        return with_fields(self)

    def __getstate__(self) -> dict[str, Any]:
        """The public fields, and each sample's demand models."""
        fields = {name: x for name, x in vars(self).items() if name != "_samples"}
        fields |= {name: compact(x) for name, x in fields.items() if isinstance(x, Tensor)}
        fields["models"] = [sample and models_of(sample.solved) for sample in self._samples]
        return versioned(fields)

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = current_form("Day", state)
        models = fields.pop("models")
        self.__dict__.update(fields, _samples=())
        self.__dict__.update(vars(with_models(self, models)))


class PeriodSample(Sample):
    """One period of a sample of a day. Its routes are cut out only if they are asked for.

    Args:
        bare: the period's sample without routes.
        number: the period's place in the ``day``.
    """

    def __init__(self, bare: Sample, day: Sample, number: int) -> None:
        vars(self).update(place=0, _bare=bare, _day=day, _number=number)

    @functools.cached_property
    def together(self) -> Solved:  # type: ignore[override]
        bare, day, number = (vars(self)[name] for name in ("_bare", "_day", "_number"))
        routes = day.solved.problem.period_routes(day.solved.point.routes, number)
        return replace(bare.solved, point=replace(bare.solved.point, routes=routes))


def solved_day(day: Day) -> Solved:
    """The solution behind one day, on the host. Its problem is a ``DayProblem``."""
    solved_of(next(iter(day.periods.values())))  # which refuses a batch, or an invalid sample
    if len(day._samples) != 1 or day._samples[0] is None:
        raise InputError("This day has lost its solution. Pick samples by day[index].")
    return day._samples[0].solved


def models_of(solved: Solved) -> list[Description | None]:
    """What the view of a day leaves out. None stands for a purpose's own trips, fixed."""
    return [None if type(x) is Fixed else described(x) for x in solved.problem.models]


def with_models(day: Day, models: Sequence[Sequence[Description | None] | None]) -> Day:
    """A stored day, with each sample's ``Solved`` made again from its :func:`models_of`."""
    batch = day.objective.shape
    if len(models) != batch.numel():  # `tree_map` had changed its shape
        return day
    views = [day[index] for index in np.ndindex(batch)] if batch else [day]
    pairs = zip(views, models, strict=True)
    samples = [None if x is None else Sample(_restored(view, x), 0) for view, x in pairs]
    return with_fields(day, _samples=tuple(samples))


def _restored(day: Day, models: Sequence[Description | None]) -> Solved:
    periods = [solved_of(period) for period in day.periods.values()]
    first = periods[0].problem
    classes = {user.name: k for k, user in enumerate(first.classes)}

    purposes, trips = [], []
    for (name, part), description in zip(day._parts.items(), models, strict=True):
        user_class, occupancy = classes[part.user_class], wide(part.occupancy)
        pce = first.classes[user_class].pce[0] / occupancy
        cars = pce * wide(part.demand)
        origins = first.origins
        model = built_model(description, origins) if description else Fixed(cars, origins=origins)
        if model.off_road:
            cars = torch.stack([cars, pce * sum(map(wide, part.modes.values()))])
        outward, returning = (
            wide(torch.stack([getattr(part, way)[period] for period in day.periods]))
            for way in DIRECTIONS
        )
        purpose = Scheduled(name, user_class, model, outward, returning, occupancy, pce)
        purposes.append(mapped(purpose, lambda found: found.tensor[None]))
        trips.append(cars[None])

    problem = DayProblem(
        first.network,
        (),
        system_optimum=first.system_optimum,
        names=tuple(day.periods),
        purposes=tuple(purposes),
    ).with_periods([x.problem.with_models([NO_TRIPS] * len(classes)) for x in periods])
    point = problem.joined_point([x.point for x in periods], problem.joined(trips))
    return Solved(for_solvers(problem), replace(point, gap=np.array([day.gap])), day.method)
