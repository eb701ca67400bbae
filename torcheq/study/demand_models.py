"""From a study's settings to what a solve takes: a network, each class's demand model, and options.

With K the product of a class's factors by pair, u the sum of its costs by pair, and c the cost of
travel, a class has one of four models:

- ``matrix``: its trips are fixed.
- ``gravity``: trips ∝ K exp(−(c + u) / γ), scaled to meet the zones' totals.
- ``pivot``: trips ∝ d⁰ K exp(−(c + u − c⁰) / γ), likewise, where a base made d⁰ trips at costs c⁰.
- ``elastic``: trips = d⁰ K exp(−(c + u − c⁰) / γ), with no totals to meet.

Any of them may then split between the road and other modes, and c is then their log-sum.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ..analysis.skim_tables import within_zones
from ..day import Day
from ..demand import Elastic, Gravity, Modes, Purpose
from ..demand.model import name_pairs
from ..equilibrium import Equilibrium
from ..errors import InputError, Message, Option, Part, some, warn
from ..io.archive import load_result
from ..io.matrices import intrazonal_costs_in, mode_costs_in, pair_values_in, terminal_costs_in
from ..io.report import Report
from ..io.trips import demand_in
from ..network import Network
from ..network.matching import with_common_links
from ..planning.trials import free_flow_costs
from ..problem import LINK_TERMS
from ..solving.calls import solve
from ..solving.memory import DERIVATIVE, ESTIMATION, require_matrices
from ..solving.pivots import Base
from ..solving.solve_day import solve_day
from ..user_class import UserClass
from .loading import Inputs, merge_readings, of_class, warn_of_percentage
from .notation import MatrixFile, Mode, Nearest
from .saved_base import SavedBase
from .settings import (
    GRAVITY_SETTINGS,
    PAIR_SETTINGS,
    ClassSettings,
    PurposeSettings,
    Study,
    Task,
    TripSettings,
    stated,
)

Demand: TypeAlias = Tensor | Gravity | Elastic | Modes

_SAME_TOTALS = 1e-4  # the relative difference below which totals are a base's own, but for rounding
_ANY_GAMMA = 1e6  # for checking: whether totals can be met does not depend on it

# The settings that act on each kind of model, besides those of the modes.
_ON_PAIRS = {"gamma", "pairs", *PAIR_SETTINGS}
_SETTINGS_OF_KIND = {
    "matrix": set[str](),
    "gravity": {"margins", "balance", *_ON_PAIRS},
    "pivot": {"pivot", "margins", "balance", *_ON_PAIRS},
    "elastic": {"elastic", *_ON_PAIRS},
}


class Scenario:
    """A study whose files have been read. It is sound only if the report has no errors.

    Attributes:
        inputs, by_period: the files behind it, and behind each period of a day.
        network: for a day, its first period's.
        periods: each period's network, or none if it is no day.
        models: each class's or purpose's model, or the only one of a study without them.
        classes: the user classes, if the study has any.
        options: those that the study states.
    """

    def __init__(self, study: Study, task: Task, report: Report, keep: Sequence[str] = ()) -> None:
        if study.solver.threads is not None:
            torch.set_num_threads(study.solver.threads)
        self.inputs = Inputs(study, task, report, keep)
        self.study = self.inputs.study
        self.options = _solver_options(self.study)
        for mode in study.model.mode:
            if mode.user_class not in (None, *(user and user.name for user in self.study.users)):
                noun = "purpose" if study.periods else "user class"
                raise InputError(f"Mode {mode.name!r}: there is no {noun} {mode.user_class!r}.")

        self.by_period = {period.name: self.inputs.in_period(period) for period in study.periods}
        self.periods = self._read_periods()
        self.network = self.inputs.network
        if task is not Task.CHECK:
            self._require_room(task)
        self.models: list[ClassModel] = []
        for user in self.study.users:
            if task is Task.CHECK and not (user or study.demand_file or stated(study.model)):
                continue  # a network may be checked alone
            with report.catching():
                self.models.append(ClassModel(self.inputs, user, task))
        self.classes: list[UserClass] = []
        for user in self.study.classes:
            with report.catching():
                self.classes += self._user_class(user)
        if "start" not in self.options:
            names = [user.name for user in self.study.classes]
            self.options["start"] = self.inputs.bases.start(self.network, names)
        if report.ok:
            self._warn_of_idle_settings()

    @property
    def demand(self) -> Any:
        """A matrix, a demand model, a day's purposes, or user classes."""
        if self.classes:
            return self.classes
        return [model.purpose() for model in self.models] if self.periods else self.models[0].demand

    def solve(self, **options: Any) -> Equilibrium | Day:
        """Its equilibrium. The ``options`` replace the study's."""
        if self.periods:
            return solve_day(self.periods, self.demand, **self.options | options)
        return solve(self.network, self.demand, **self.options | options)

    def _require_room(self, task: Task) -> None:
        """Refuse dense matrices before any is read. Plain fixed trips may yet be sparse."""
        users = self.study.users
        free = [self.study.model_of(user) for user in users if not (user and user.fixed)]
        takes_gamma = task in (Task.TWO_STAGE, Task.RUN)
        responds = task is Task.CALIBRATE or (takes_gamma and any(x.gamma for x in free))
        if responds or self.periods or task is Task.ESTIMATE:
            multiple = {Task.ESTIMATE: ESTIMATION, Task.CALIBRATE: DERIVATIVE}.get(task, 1.0)
            require_matrices((self.network.num_zones,) * 2, len(users), responds, multiple)

    def _read_periods(self) -> dict[str, Network]:
        """The periods' networks. The day's trips are then read for the zones of the first."""
        if not self.by_period:
            return {}
        report = self.inputs.report
        networks = {}
        for name, inputs in self.by_period.items():
            with report.catching():
                networks[name] = inputs.network
            merge_readings(report.readings, inputs.report.readings, name)
        if len(networks) < len(self.by_period):
            raise InputError(report.brief[0])
        networks = dict(zip(networks, with_common_links([*networks.values()]), strict=True))
        for name, inputs in self.by_period.items():
            inputs.network = networks[name]
        self.inputs.network = next(iter(networks.values()))
        return networks

    def _user_class(self, user: ClassSettings) -> list[UserClass]:
        """A class with its trips, or none if those could not be read."""
        if not self.periods:
            terms = self.inputs.class_terms(user)
            return [UserClass(user.name, x.demand, **terms) for x in self.models if x.user is user]
        terms = {}
        place = self.study.classes.index(user)
        for name, inputs in self.by_period.items():
            for key, value in inputs.class_terms(inputs.study.classes[place]).items():
                terms[key] = terms.get(key, {}) | {name: value} if key in LINK_TERMS else value
        names = [purpose.name for purpose in self.study.purposes if purpose.class_ == user.name]
        purposes = [model.purpose() for model in self.models if model.name in names]
        return [UserClass(user.name, purposes, **terms)]

    def _warn_of_idle_settings(self) -> None:
        # A setting that every class overrides was still a fair default, and so counts as used.
        used = {"intrazonal", "mode"}.union(*(model.used for model in self.models))
        idle: list[Part] = []
        for name in stated(self.study.model):
            if name not in used:
                idle += [", ", Option(name)]
        if idle:
            warn(*idle[1:], " had no effect on this run's demand model.")


def _solver_options(study: Study) -> dict[str, Any]:
    solver = study.solver
    if not solver.route_gamma and (solver.route_set == "efficient" or solver.max_links):
        logit_options = Option("route_set"), " and ", Option("max_links")
        warn(*logit_options, " have no effect unless ", Option("route_gamma"), " is above 0.")
    options = {name: value for name, value in vars(solver).items() if value is not None}
    for name in ("threads", "device"):  # which are not the solve's to set
        options.pop(name, None)
    if solver.start is not None:
        options["start"] = load_result(solver.start)
    options.setdefault("progress", sys.stderr.isatty())
    return options


class ClassModel:
    """The demand model of one class or purpose, or of a study without them.

    Attributes:
        settings: the class's own, and the study's where it has none.
        kind: one of the four that the module describes.
        pair_costs: what a trip costs besides its route, ``[zones, zones]``, if anything.
        share: the factor that its trips have on the file that they first came from, if known.
        used: the names of the settings that act on this model.
    """

    def __init__(self, inputs: Inputs, user: TripSettings | None, task: Task) -> None:
        self.inputs = inputs
        self.user = user
        self.name = user.name if user else None
        self.settings = inputs.study.model_of(user)
        self.kind = self._kind(task)
        self._may_be_sparse = not inputs.study.periods and task is not Task.ESTIMATE
        self.pair_costs: Tensor | None = None
        self._prices_within_zones = self.settings.intrazonal_costs is not None
        self.share: float | None = 1.0 if user is None or user.share is None else user.share
        self.used = {"growth", *_SETTINGS_OF_KIND[self.kind]}
        if self.settings.margins not in (None, "both"):
            self.used.discard("balance")
        if self.kind != "matrix" and self.settings.gamma is None and task is not Task.CALIBRATE:
            if task is not Task.CHECK or inputs.study.model_file:
                advice = " is missing. About the mean cost of a trip is a fair first guess."
                if user is not None:
                    advice += f" If {user.NOUN} {user.name!r} keeps its matrix, give it fixed=true."
                inputs.report.fail(Message(Option("gamma"), advice))
            self.settings = replace(self.settings, gamma=_ANY_GAMMA)

        base = self._base()
        self.demand = self._with_modes(self._all_modes(base), base)
        self._warn_of_idle_keys()
        self._warn_of_one_way_totals()

    def purpose(self) -> Purpose:
        user = self.user
        assert isinstance(user, PurposeSettings)
        return Purpose(user.name, self.demand, user.outward, user.returning, user.occupancy)

    def _kind(self, task: Task) -> str:
        if self._is_fixed:
            return "matrix"
        if self.settings.pivot:
            return "pivot"
        if self.settings.elastic:
            return "elastic"
        if task in (Task.RUN, Task.CHECK):
            gravity = stated(self.settings).keys() & {"gamma", *GRAVITY_SETTINGS}
            return "gravity" if gravity or self.inputs.holds_totals(self.user) else "matrix"
        return "gravity" if task in (Task.TWO_STAGE, Task.CALIBRATE) else "matrix"

    @property
    def _is_fixed(self) -> bool:
        return self.user is not None and self.user.fixed

    @property
    def _has_demand(self) -> bool:
        return self.inputs.demand_file(self.user) is not None

    def _warn_of_idle_keys(self) -> None:
        if self.user is None:
            return
        harmless = {"gamma", "pivot", "elastic"}  # a class keeps these when it is made fixed
        if idle := [name for name in stated(self.user.model) if name not in self.used | harmless]:
            warn(f"{self.user.title}: the key {some(idle, most=20)} had no effect on its model.")

    def _warn_of_one_way_totals(self) -> None:
        path = self.inputs.demand_file(self.user)
        if path is None or self.inputs.study.periods or path not in self.inputs.report.readings:
            return
        column = self.inputs.report.readings[path].columns.get("departures", "")
        if self.kind != "matrix" and "production" in column.casefold():
            warn(
                f"the trips go one way, from {column!r} to the attractions, and nobody comes back. "
                "To bring them back, make them a purpose with outward and returning shares in a "
                "model file, for torcheq run.",
                kind="one way",
                place=str(path),
            )

    # The trips by all modes.

    def _all_modes(self, base: Base | None) -> Tensor | Gravity | Elastic:
        if self.kind == "matrix":
            return (
                self.inputs.trips(self.user, self._may_be_sparse) if base is None else base.demand
            )
        gamma: Any = self.settings.gamma  # None if it is to be fitted
        factors = self._factors()
        self.pair_costs = costs = self._costs()
        if base is None:
            departures, arrivals = self.inputs.totals(self.user)
            return self._with_margins(Gravity(departures, arrivals, gamma, factors, costs), None)

        # On top of a base, factors and costs are changes. An infinite cost shuts its pair.
        trips = base.demand if factors is None else base.demand * factors
        skims = base.skims
        if costs is not None:
            trips = trips.masked_fill(costs == math.inf, 0.0)
            skims = skims - costs
        if self.kind == "elastic":
            return Elastic(trips, skims, gamma)
        departures, arrivals = self._pivot_totals(base)
        model = Gravity.pivot(base._replace(demand=trips, skims=skims), gamma)
        return self._with_margins(replace(model, departures=departures, arrivals=arrivals), base)

    def _with_margins(self, model: Gravity, base: Base | None) -> Gravity:
        """The model with the totals that it is to meet. Any others become the zones' sizes."""
        model = replace(model, intrazonal=self._has_trips_within_zones(base))
        if self.settings.margins in (None, "both"):
            return replace(model, balance=self.settings.balance)
        free, summed = (
            ("arrivals", 0) if self.settings.margins == "departures" else ("departures", 1)
        )
        sizes = getattr(model, free).unsqueeze(summed)
        if base is not None:  # its trips already reflect its own sizes, so only their growth counts
            sizes = (sizes / base.demand.sum(summed, keepdim=True)).nan_to_num(0.0, posinf=0.0)
        prior = sizes if model.prior is None else sizes * model.prior
        changes: dict[str, Any] = {free: None, "prior": prior}
        return replace(model, **changes)

    def _has_trips_within_zones(self, base: Base | None) -> bool:
        """A matrix without them gives a model without them, unless they are given a cost."""
        if self.settings.intrazonal is not None:
            return self.settings.intrazonal
        if base is not None or self._prices_within_zones or self.inputs.holds_totals(self.user):
            return True
        if self.inputs.trips(self.user).trace():
            return True
        if path := self.inputs.demand_file(self.user):
            self.inputs.source(path).assume("trips within zones", "none, as the matrix has none")
        return False

    def _pivot_totals(self, base: Base) -> Tensor:
        """The base's ``[2, zones]``, unless the class has a demand, such as a future year's."""
        base_totals = torch.stack([base.demand.sum(1), base.demand.sum(0)])
        if not self._has_demand:
            return base_totals
        totals = self.inputs.totals(self.user)
        difference = float((totals - base_totals).abs().sum() / base_totals.sum())
        if difference > _SAME_TOTALS:
            warn(
                f"The totals{of_class(self.user)} differ by {difference:.2%} from those in "
                f"{self.settings.pivot}, whose trips were scaled to meet them. To keep the base's "
                "totals, name no demand."
            )
        return totals

    # The base.

    def _base(self) -> Base | None:
        """The trips and costs from which this class moves, or which it keeps if it is fixed."""
        if not (self.settings.pivot or self.settings.elastic):
            return None
        if self._is_fixed and self._has_demand:
            return None
        key = "pivot" if self.settings.pivot else "elastic"
        self.used.add(key)
        if saved := self.inputs.bases.of(self.settings):
            self.inputs.paths[self._role(key)] = saved.path
            base = self._saved_trips(saved)
        else:
            base = self._trips_at_given_costs()
        if self.settings.intrazonal is not False or self._is_fixed:
            return base
        return base._replace(demand=base.demand.clone().fill_diagonal_(0))

    def _saved_trips(self, saved: SavedBase) -> Base:
        study = self.inputs.study
        network = self.inputs.network_of(self.user)
        base, dropped = saved.trips(self.name, network, drop=study.solver.unreachable == "drop")
        saved.warn_of_other_costs(self.name, network, study.solver)
        saved.refuse_repeats(
            file.path for key in PAIR_SETTINGS for file in self._files(key).values()
        )
        growth = 1.0
        if self.user is not None and not self._has_demand:
            growth = saved.growth(self.user, filter(None, study.users))
            warn_of_percentage(self.user, growth)
            if self.user.share is None:
                self.share = saved.share(self.user.name)
        if not self._has_demand:  # which has grown as it was read
            growth *= self.settings.growth or 1.0
        self.inputs.dropped[self.name] = growth * dropped
        if self.kind == "elastic" and self._has_demand:
            return base._replace(demand=self.inputs.trips(self.user))
        return base._replace(demand=growth * base.demand)

    def _trips_at_given_costs(self) -> Base:
        trips = self.inputs.trips(self.user)
        ((role, file),) = self._files("elastic").items()
        costs = self.inputs.read(pair_values_in, role, file)
        costs.fill_diagonal_(0)  # as in skims
        if pairs := name_pairs((trips > 0) & costs.isinf(), self.inputs.network.zone_ids):
            raise InputError(f"there are trips from {pairs}, but no cost.", place=str(file.path))
        return Base(trips, costs, mode_costs={}, mode_gamma=None)

    # The other modes.

    def _with_modes(self, model: Tensor | Gravity | Elastic, base: Base | None) -> Demand:
        """The model above the base's modes and the study's, which replace those of their names."""
        costs = dict(base.mode_costs) if base else {}
        named = self._named_modes(in_base=costs)
        saved = self.inputs.bases.of(self.settings)
        if saved is not None:
            saved.taken += [f"the mode {name}" for name in costs if name not in named]
        for name, mode in named.items():
            if mode.costs is None:
                costs.pop(name, None)
                continue
            role = f"costs of mode {name}{of_class(self.user) if mode.user_class else ''}"
            costs[name] = self.inputs.read(mode_costs_in, role, mode.costs) + mode.constant
        if not costs:
            return model

        self.used.add("mode_gamma")
        base_gamma = float(base.mode_gamma) if base and base.mode_gamma is not None else None
        gamma = base_gamma if self.settings.mode_gamma is None else self.settings.mode_gamma
        if gamma is None:
            advice = " is missing. It is the dispersion among the modes."
            raise InputError(Option("mode_gamma"), advice)
        if saved is not None and base_gamma not in (None, gamma):
            effect = f", not {gamma:g}. Its trips will respond to that too."
            warn(f"{saved.path} had ", Option("mode_gamma", base_gamma), effect)
        return Modes(model, costs, gamma)

    def _named_modes(self, in_base: Collection[str]) -> dict[str, Mode]:
        """The study's modes for this class. One that names it takes the place of one for all."""
        for_all = [mode for mode in self.settings.mode if mode.user_class is None]
        if self._is_fixed:  # which gains no mode unless the mode names it
            for_all = [mode for mode in for_all if mode.name in in_base]
        for_class = [
            mode for mode in self.settings.mode if self.name and mode.user_class == self.name
        ]
        modes: dict[str, Mode] = {}
        for listed in (for_all, for_class):
            by_name = {mode.name: mode for mode in listed}
            if len(by_name) < len(listed):
                raise InputError("Two modes have the same name. Give each its own.")
            modes |= by_name
        return modes

    # Factors and costs by pair of zones, each ``[zones, zones]``.

    def _factors(self) -> Tensor | None:
        """The product of the K-factors, the prior and the mask of pairs, if there are any."""
        parts = []
        for key, missing in ("k_factors", 1.0), ("prior", 0.0):
            for role, file in self._files(key).items():
                factors = self.inputs.read(pair_values_in, role, file, missing=missing)
                invalid = (factors < 0) | factors.isinf()
                if pairs := name_pairs(invalid, self.inputs.network.zone_ids):
                    fault = f"the factor from {pairs} must be a finite number, 0 or more."
                    raise InputError(fault, place=str(file.path))
                parts.append(factors)
        for role, file in self._files("pairs").items():
            weights = self.inputs.read(demand_in, role, file)
            if len(weights[weights > 0].unique()) > 1:
                warn(
                    "its weights count only as a mask of the pairs above 0. To weight the pairs, "
                    "give it as ",
                    Option("k_factors"),
                    " or ",
                    Option("prior"),
                    ".",
                    place=str(file.path),
                )
            parts.append((weights > 0).to(weights))
        return torch.stack(parts).prod(0) if parts else None

    def _costs(self) -> Tensor | None:
        """The sum of the pair, terminal and intrazonal costs, if there are any."""
        read = self.inputs.read
        parts = []
        for role, file in self._files("pair_costs").items():
            parts.append(read(pair_values_in, role, file, missing=0.0))
            self._prices_within_zones |= bool(parts[-1].diagonal().any())
        for role, file in self._files("terminal_costs").items():
            parts.append(read(terminal_costs_in, role, file))
        within = self.settings.intrazonal_costs
        if within is not None and self.settings.intrazonal is False:
            fault = " leaves no trips for intrazonal costs to act on."
            raise InputError(Option("intrazonal", False), fault)
        if isinstance(within, MatrixFile):
            parts.append(read(intrazonal_costs_in, self._role("intrazonal_costs"), within))
        elif isinstance(within, Nearest):
            if self.kind != "gravity":
                raise InputError(
                    "On top of a base, costs are changes, and the nearest-zones rule gives none. "
                    "Leave it out: the base's trips already reflect its intrazonal costs."
                )
            costs = free_flow_costs(self.inputs.network_of(self.user))
            parts.append(within_zones(costs, costs, *within).diag())
        return torch.stack(parts).sum(0) if parts else None

    def _files(self, key: str) -> dict[str, MatrixFile]:
        """The files that a setting names, by their roles."""
        value = getattr(self.settings, key)
        if value is None or isinstance(value, Nearest):
            return {}
        files = [value] if isinstance(value, MatrixFile) else value
        role = self._role(key)
        return {role if n == 1 else f"{role} ({n})": file for n, file in enumerate(files, 1)}

    def _role(self, key: str) -> str:
        """What the summary calls the file of a setting."""
        is_by_class = self.user is not None and key in stated(self.user.model)
        return key.replace("_", " ") + (of_class(self.user) if is_by_class else "")
