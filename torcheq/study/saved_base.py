"""A saved result as the base of a scheme.

A pivot moves the base's trips only as costs differ from the base's. That isolates the scheme's
effect only if everything else is as it was. So **whatever a study does not state, it takes from its
base**: the classes with their pce, cost factors, tolls, link costs and closed links, the other
modes, the delay function, the route model, the closures, and the turns and background flow that
came in files of their own. With nothing changed, the study then gives its base back.

In a day, each period takes that from the base's period of its name, and each purpose its class, its
shares and its occupancy from the base's purpose.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import delays
from ..analysis.measures import Result, first_period, periods_of
from ..day import Day, PurposeResult
from ..delays.custom import user_code
from ..equilibrium import ClassResult, toll_of
from ..errors import InputError, Option, Part, some, warn
from ..io.archive import ARCHIVE, archive_in, load_result
from ..io.labels import Index
from ..io.staging import SUMMARY, note_input, read_index
from ..network import FACTORS, Network
from ..network.matching import inverse, match_links
from ..solving.pivots import Base, base_of, class_terms, trips_and_costs
from .settings import (
    PAIR_SETTINGS,
    PRICE_SETTINGS,
    ClassSettings,
    ModelSettings,
    NetworkSettings,
    PurposeSettings,
    SolverSettings,
    Study,
    TripSettings,
)

_SHARE_TOLERANCE = 2e-3  # shares are typed to about three digits


class SavedBases:
    """The saved results that a study's models name. Each is loaded once.

    Each class takes its settings from its own base. The network and the solver take theirs from the
    first class's base.
    """

    def __init__(self, periods: Collection[str]) -> None:
        self.periods = periods
        self.loaded: dict[Path, SavedBase] = {}

    def in_period(self, name: str) -> SavedBases:
        """The same bases, once they are loaded, as one period of a day sees them."""
        bases = SavedBases(self.periods)
        bases.loaded = {path: base.in_period(name) for path, base in self.loaded.items()}
        return bases

    def of(self, model: ModelSettings) -> SavedBase | None:
        """A model's base, unless it has none, or only a file of costs."""
        if model.pivot and model.elastic:
            raise InputError(
                "Choose ",
                Option("pivot"),
                " or ",
                Option("elastic"),
                ". With classes, each may have its own.",
            )
        path = model.pivot or (model.elastic.path if model.elastic else None)
        if path is None:
            return None
        if path.name == ARCHIVE:
            path = path.parent
        if model.elastic and not path.is_dir() and path.suffix != ".npz":
            return None
        if path not in self.loaded:
            self.loaded[path] = SavedBase(path, self.periods)
        return self.loaded[path]

    def complete(self, study: Study) -> Study:
        """The study, with its bases' settings wherever it states none."""
        classes = list(study.classes)
        if common := self.of(study.model):
            classes = common.all_classes(classes, None if study.periods else study.demand_file)
            study = replace(study, purposes=common.all_purposes(study.purposes))
        purposes = list(study.purposes)
        for place, purpose in enumerate(purposes):
            if base := self.of(study.model_of(purpose)):
                purposes[place] = base.purpose_settings(purpose)
        study = replace(study, purposes=purposes)
        for place, user in enumerate(classes):
            if base := self.of(study.model_of(user)):
                classes[place] = base.class_settings(user)
        study = replace(study, classes=classes)
        if base := self._first(study):
            network = base.network_settings(study.network)
            study = replace(study, network=network, solver=base.solver_settings(study.solver))
        return study

    def complete_network(self, network: Network, study: Study) -> Network:
        """The network, with its base's turns, closures and background flow unless it has any."""
        base = self._first(study)
        if base is None:
            return network
        if study.network.background is None:
            network = base.with_background(network)
        if study.network.closed_links is None:
            network = base.with_closures(network)
        if study.network.turns is None and not study.network.no_turns:
            network = base.with_turns(network)
        return network

    def start(self, network: Network, class_names: list[str]) -> Result | None:
        """A base to start from, so that an unchanged network leaves it exactly as it is."""
        for base in self.loaded.values():
            roads = base.result.network
            is_alike = roads.zone_ids == network.zone_ids and roads.link_ids == network.link_ids
            if is_alike and list(base.result.classes) == class_names:
                return base.whole
        return None

    def _first(self, study: Study) -> SavedBase | None:
        bases = (self.of(study.model_of(user)) for user in study.users)
        return next(filter(None, bases), None)


class SavedBase:
    """One saved result, and what a scheme takes from it.

    Attributes:
        path: its folder, or an archive that stands alone.
        whole, result: what was saved, and that again or one period of a day.
        taken: in words, each setting that the study has taken from it, unless that is the default.
    """

    def __init__(self, path: Path, periods: Collection[str]) -> None:
        self.path = path
        self.archive = archive_in(path)
        self.whole = load_result(path)
        self.result = first_period(self.whole)
        self.taken: list[str] = []
        self._summary = read_index(path, SUMMARY)
        note_input(self.archive)
        if set(had := [*filter(None, periods_of(self.whole))]) != set(periods):
            then, now = (some([*names], most=24) or "none" for names in (had, periods))
            raise InputError(f"{path} has other periods than this run: {then}, and not {now}.")
        if not self.result.converged:
            raise InputError(
                f"{path} did not converge, so even an unchanged network would move its trips. "
                "Solve it to the end with ",
                Option("start", str(path)),
                ", or with a wider ",
                Option("gap"),
                ".",
            )

    def in_period(self, name: str) -> SavedBase:
        base = copy.copy(self)
        base.result = periods_of(self.whole)[name]
        return base

    @property
    def _parts(self) -> Mapping[str, ClassResult | PurposeResult]:
        """Those who had the trips."""
        return self.whole.purposes if isinstance(self.whole, Day) else self.result.classes

    # Settings.

    def all_purposes(self, purposes: Sequence[PurposeSettings]) -> list[PurposeSettings]:
        """A day's purposes, and those of the base that it leaves out."""
        named = [purpose.name for purpose in purposes]
        missing = [x for x in self._parts if x not in named] if isinstance(self.whole, Day) else []
        self.taken += [f"purpose {name}" for name in missing]
        return [*purposes, *map(PurposeSettings, missing)]

    def purpose_settings(self, purpose: PurposeSettings) -> PurposeSettings:
        part = self._parts.get(purpose.name)
        if not isinstance(part, PurposeResult):
            return purpose
        had: dict[str, Any] = {"class_": part.user_class, "occupancy": float(part.occupancy)}
        if purpose.outward is None and purpose.returning is None:
            self.taken.append(f"the shares of purpose {purpose.name}")
            for way in "outward", "returning":
                had[way] = {period: float(x) for period, x in getattr(part, way).items()}
        return replace(purpose, **{k: x for k, x in had.items() if getattr(purpose, k) is None})

    def all_classes(self, classes: list[ClassSettings], demand: Path | None) -> list[ClassSettings]:
        """A study's classes, and those of the base that it leaves out."""
        by_name = {user.name: user for user in classes}
        missing = [name for name in self.result.classes if name not in by_name]
        if not missing:
            return classes
        if demand is not None and not classes and len(missing) > 1:
            raise InputError(
                f"{self.path} has the classes {some(missing)}, but this run has none. Name them, "
                f"and say which trips of {demand} each takes."
            )
        self.taken += [f"class {name}" for name in missing]
        # A study without classes has one set of trips, which can only be those of the one class.
        by_name |= {name: ClassSettings(name, None if classes else demand) for name in missing}
        return [by_name[name] for name in dict.fromkeys([*self.result.classes, *by_name])]

    def class_settings(self, user: ClassSettings) -> ClassSettings:
        if user.name not in self.result.classes:
            return user
        terms = class_terms(self.result, user.name, self.result.network)
        had: dict[str, Any] = {x: float(terms[x]) for x in ("pce", *FACTORS) if x in terms}
        if had["pce"] == 1:
            del had["pce"]
        # The rule for its tolls is taken, and not the tolls, which the scheme's file may change.
        prices = self._summary.get("prices", {}).get(user.name, {})
        had |= {name: prices[name] for name in PRICE_SETTINGS if name in prices}
        inherited = {name: value for name, value in had.items() if getattr(user, name) is None}
        for name, value in inherited.items():
            text = value if isinstance(value, str) else f"{value:g}"
            self.taken.append(f"{name} {text} of class {user.name}")
        return replace(user, **inherited)

    def network_settings(self, settings: NetworkSettings) -> NetworkSettings:
        roads = self.result.network
        inherited: dict[str, Any] = {}
        # In a base without tolls, the default factor says nothing of what a new toll is worth.
        toll_factors = {self._factor("toll_factor", name) for name in (None, *self.result.classes)}
        has_tolls = any(toll_of(self.result, name).any() for name in (None, *self.result.classes))
        if settings.toll_factor is None and (toll_factors != {1} or has_tolls):
            inherited["toll_factor"] = float(roads.toll_factor)
            self.taken.append(f"toll_factor {float(roads.toll_factor):g}")
        if settings.distance_factor is None:
            inherited["distance_factor"] = float(roads.distance_factor)
            if roads.distance_factor:
                self.taken.append(f"distance_factor {float(roads.distance_factor):g}")
        if settings.hours is None and (hours := self._summary.get("hours")):
            inherited["hours"] = hours
            self.taken.append(f"hours {hours:g}")
        closed_zones = roads.closed[roads.zone_nodes]
        if settings.through_zones is None and (closed_zones.all() or not closed_zones.any()):
            inherited["through_zones"] = not closed_zones.any()
        if settings.delay is None and roads.delay != delays.BPR():
            if user_code(roads.delay):
                raise InputError(
                    f"{self.path} had a custom delay function, which is code and was not saved. "
                    "State the one to use with ",
                    Option("delay"),
                    ".",
                )
            inherited["delay"] = roads.delay
            self.taken.append(f"the delay function {roads.delay!r}")
        return replace(settings, **inherited)

    def solver_settings(self, settings: SolverSettings) -> SolverSettings:
        names = ["system_optimum", "route_gamma"]
        had = self.result.settings
        if had.get("route_gamma") and settings.route_gamma != 0:
            names += ["route_set", "max_links"]
        inherited = {
            name: had[name] for name in names if had.get(name) and getattr(settings, name) is None
        }
        self.taken += [f"{name} {value}" for name, value in inherited.items()]
        return replace(settings, **inherited)

    def _factor(self, name: str, class_name: str | None) -> float:
        """The toll or distance factor that a class had, or the network."""
        of_network = float(getattr(self.result.network, name))
        if class_name is None:
            return of_network
        return float(self.result.settings.get(f"{name}_{class_name}", of_network))

    # Links. A scheme may have added and removed some, so they are matched.

    def link_terms(self, name: str, network: Network, stated: Collection[str]) -> dict[str, Any]:
        """What a class had on each link in the base, unless it is ``stated`` anew."""
        if name not in self.result.classes:
            return {}
        terms = class_terms(self.result, name, network, [*stated, "pce", *FACTORS])
        self.taken += [f"the {key.replace('_', ' ')} of class {name}" for key in terms]
        return terms

    def with_closures(self, network: Network) -> Network:
        roads = self.result.network
        if roads.open_links is None or roads.open_links.all():
            return network
        self.taken.append("the closed links")
        in_base = torch.from_numpy(match_links(roads, network).in_base)
        return network.replace(open_links=roads.open_links[in_base] | (in_base < 0))

    def with_background(self, network: Network) -> Network:
        background = self.result.network.background
        if network.background.any() or not background.any() or self._in_network_file("background"):
            return network
        self.taken.append("the background flow")
        in_base = torch.from_numpy(match_links(self.result.network, network).in_base)
        return network.replace(background=background[in_base].where(in_base >= 0, 0.0))

    def with_turns(self, network: Network) -> Network:
        roads = self.result.network
        if network.turn_links is not None or roads.turn_links is None:
            return network
        if self._in_network_file("turns"):
            return network
        self.taken.append("the turns")
        in_scheme = inverse(match_links(roads, network).in_base, roads.num_links)
        turns = torch.from_numpy(in_scheme)[roads.turn_links]
        kept = (turns >= 0).all(1)
        return network.replace(turn_links=turns[kept], turn_penalty=roads.turn_penalty[kept])

    def _in_network_file(self, role: str) -> bool:
        """Whether a part came with the base's network, so that a scheme without it removed it."""
        roles = [name.partition(" of period ")[0] for name in self._input_paths]
        return bool(roles) and role not in roles

    @property
    def _input_paths(self) -> dict[str, str]:
        paths = self._summary.get("inputs")
        return paths if isinstance(paths, dict) else {}

    # Trips.

    def trips(self, class_name: str | None, network: Network, drop: bool) -> tuple[Base, float]:
        """A class's trips and costs on the scheme's zones, and the trips of zones that it lacks.

        Without ``drop``, such trips are an error.
        """
        self._require_class(class_name)
        if isinstance(part := self._parts.get(class_name or ""), PurposeResult):
            trips, costs = trips_and_costs(part)
            mode_costs, mode_gamma = dict(part.mode_costs), part.mode_gamma
        else:
            trips, costs, mode_costs, mode_gamma = base_of(self.result, class_name)
        zone_ids = self.result.network.zone_ids
        in_base = Index(zone_ids).find(network.zone_ids)

        is_lacking = torch.from_numpy(~np.isin(np.arange(len(zone_ids)), in_base))
        dropped = float(trips[is_lacking[:, None] | is_lacking].sum())
        if dropped:
            has_trips = trips.sum(0) + trips.sum(1) > 0
            zones = [zone_ids[zone] for zone in np.flatnonzero(is_lacking & has_trips)]
            fault = f"{self.path} has trips of zone {some(zones)}, which the network lacks. "
            if not drop:
                raise InputError(fault, Option("unreachable", "drop"), " leaves them out.")
            warn(fault, f"Those {dropped:,.6g} trips were dropped.")

        def on_zones(values: Tensor, missing: float) -> Tensor:
            # An added zone's place is −1, which finds the padding.
            padded = torch.nn.functional.pad(values.double(), (0, 1, 0, 1), value=missing)
            return padded[in_base][:, in_base].to(network.device)

        mode_costs = {name: on_zones(values, math.inf) for name, values in mode_costs.items()}
        base = Base(on_zones(trips, 0.0), on_zones(costs, math.inf), mode_costs, mode_gamma)
        return base, dropped

    def _require_class(self, name: str | None) -> None:
        names = list(self._parts)
        if name in names or (name is None and not names):
            return
        raise InputError(
            f"{self.path} has the trips of {some(names) or 'no user classes'}, but none of "
            f"{name!r}. Use the base's names, or give it a matrix with fixed=true."
        )

    def share(self, class_name: str) -> float | None:
        """The share that the base's trips of a class already have, if its summary says."""
        try:
            return float(self._summary["shares"][class_name])
        except (KeyError, TypeError, ValueError):
            return None

    def growth(self, user: TripSettings, classes: Iterable[TripSettings]) -> float:
        """The factor that a class's ``share`` puts on its trips in the base.

        One file of classes often serves a base and its schemes, so the base's own share changes
        nothing. Any other share multiplies the trips, unless it could be read in two ways.
        """
        if user.share is None:
            return 1.0
        had = self.share(user.name)
        if user.share == had or (had is None and self._is_divided_as(classes)):
            if user.share != 1:
                self.taken.append(f"share {user.share:g} of {user.NOUN} {user.name}")
            return 1.0
        if had == 1 or user.share == 0:
            return user.share
        then = "does not say which it had" if had is None else f"had {had:g}"
        raise InputError(
            f"{user.title} has the share {user.share:g}, and its base {self.path} {then}. "
            "It may be a share of the base's trips, or of those that they came from. To keep the "
            "base's trips, leave it out. To change them, give it a demand to take it of."
        )

    def _is_divided_as(self, classes: Iterable[TripSettings]) -> bool:
        """Whether the classes' shares are the proportions of the base's trips."""
        given = {user.name: user.share for user in classes if user.name in self._parts}
        shares = np.array([1.0 if share is None else share for share in given.values()])
        parts = [self._parts[name] for name in given]
        totals = np.array([float(sum(x.modes.values(), x.demand).sum()) for x in parts])
        # The shares divide one table, or else one class takes it all and the others come on top.
        wholes = totals.sum(), totals.max()
        return any(np.allclose(shares * whole, totals, rtol=_SHARE_TOLERANCE) for whole in wholes)

    # What a study states differently from its base moves the trips as if the scheme had.

    def warn_of_other_costs(
        self, class_name: str | None, network: Network, solver: SolverSettings
    ) -> None:
        """``network`` has the cost factors of the class."""
        had = self.result.settings
        pairs = {name: (self._factor(name, class_name), getattr(network, name)) for name in FACTORS}
        pairs["route_gamma"] = had["route_gamma"], solver.route_gamma or 0.0
        pairs["system_optimum"] = had["system_optimum"], bool(solver.system_optimum)
        differences: list[Part] = []
        for name, (then, now) in pairs.items():
            if then != now:
                instead = Option(name, now) if isinstance(now, bool) else f"{float(now):g}"
                differences += ["; ", Option(name, then), ", not ", instead]
        if differences:
            owner = f" for class {class_name}" if class_name else ""
            effect = ". Its trips will respond to that too."
            warn(f"{self.path} had ", *differences[1:], owner, effect)

    def refuse_repeats(self, files: Iterable[Path]) -> None:
        """Factors and costs on top of a base are changes, so the base's own would count twice."""
        roles = tuple(key.replace("_", " ") for key in PAIR_SETTINGS)
        shaping = [path for role, path in self._input_paths.items() if role.startswith(roles)]
        used = {Path(str(path)).resolve() for path in shaping}
        for path in files:
            if path.resolve() in used:
                raise InputError(
                    f"{path} already shaped the trips in {self.path}, and would act on them again. "
                    "On top of a base, give only the changes, in a file of another name."
                )
