"""From flags and each class's keys to demand models."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torcheq as teq

from ..demand import Elastic, Gravity, Modes
from ..errors import InputError, some
from ..io.archive import ARCHIVE
from .bases import Base, base_in, warn_of_other_costs, warn_of_repeats
from .classes import ClassSpec
from .console import warn
from .model_options import GRAVITY_KEYS, Mode
from .pair_inputs import PairInputs
from .study import Study

BASES = ("pivot", "elastic")

# What each kind of model takes. The flag --no-intrazonal is for any that can use it.
_TAKES = {
    "matrix": set[str](),
    "elastic": {"gamma", "elastic", *GRAVITY_KEYS} - {"margins"},
    "gravity": {"gamma", "balance", *GRAVITY_KEYS},
    "pivot": {"gamma", "balance", "pivot", *GRAVITY_KEYS},
}


class DemandModels:
    """Each class's model, in which its own keys take the place of the flags.

    Attributes:
        demand: what to solve for: a matrix, a model, or user classes.
        pair_costs: by class, what a trip costs besides its route, where it does.
        gammas: by class, the dispersion of each that has one.
        distributed: the classes whose destinations come from a gravity model without a base.
    """

    def __init__(
        self,
        study: Study,
        flags: dict[str, Any],
        solving: dict[str, Any],
        keys: Collection[str],
        fits_gamma: bool = False,
    ) -> None:
        """``keys`` are those of a class that the command takes."""
        self.study, self.flags, self.solving = study, flags, solving
        self.unreachable = solving["unreachable"]
        self._keys, self._fits_gamma, self._used = keys, fits_gamma, {"intrazonal", "mode"}
        self._bases: dict[Path, teq.Equilibrium] = {}
        self.pair_costs: dict[str | None, Tensor] = {}
        self.gammas: dict[str | None, float] = {}
        self.distributed: list[str | None] = []
        names = [spec.name for spec in study.classes]
        for mode in flags.get("mode", ()):
            if mode.user_class not in (None, *names):
                raise InputError(f"--mode {mode.name}: there is no user class {mode.user_class!r}.")
        without_demand = [flags | spec.model for spec in study.classes if not spec.demand]
        for said in without_demand if study.classes or study.demand_file else [flags]:
            study.zones_from += [_archive(said[key].path) for key in BASES if key in said]
        self.demand = study.demand(self._model)
        if idle := [f"--{key.replace('_', '-')}" for key in flags if key not in self._used]:
            warn(f"{some(idle, most=20)} had no effect on this run's demand model.")

    @property
    def start(self) -> teq.Equilibrium | None:
        """A base to start from, so that an unchanged network leaves it exactly as it is."""
        network, names = self.study.network, [spec.name for spec in self.study.classes]
        for base in self._bases.values():
            alike = base.network.zone_ids == network.zone_ids and [*base.classes] == names
            if alike and base.network.link_ids == network.link_ids:
                return base
        return None

    def _model(self, spec: ClassSpec | None) -> Any:
        own = own_keys(spec, self._keys)
        flags = {k: x for k, x in self.flags.items() if not (k in BASES and own.keys() & BASES)}
        said, name = flags | own, spec.name if spec else None
        kind, inputs = self._kind(said), PairInputs(self.study, spec, said)
        modes = inputs.modes(self._modes(name, said))
        takes = _TAKES[kind] | ({"mode_gamma"} if modes else set())
        takes -= {"balance"} if said.get("margins", "both") != "both" else set()
        self._used |= takes  # a flag that every class overrides was still a fair default
        if spec and (idle := [key for key in own if key not in (*takes, *BASES, "fixed", "gamma")]):
            warn(f"Class {name!r}: the key {some(idle, most=20)} had no effect on its model.")
        if kind == "matrix":
            model = self._matrix(spec, inputs, modes)
        else:
            model = self._responsive(kind, spec, inputs, modes)
        return Modes(model, modes, said["mode_gamma"]) if modes else model

    def _kind(self, said: dict[str, Any]) -> str:
        if said.get("fixed"):
            return "matrix"
        if len(bases := [key for key in BASES if key in said]) > 1:
            raise InputError("Choose --pivot or --elastic. With classes, each may have its own.")
        return bases[0] if bases else "gravity" if "margins" in self._keys else "matrix"

    def _modes(self, name: str | None, said: dict[str, Any]) -> list[Mode]:
        """A class's modes. One that names it takes the place of one for all."""
        owners = dict.fromkeys([name] if said.get("fixed") else [None, name])
        modes: dict[str, Mode] = {}
        for owner in owners:
            own = [mode for mode in said.get("mode", ()) if mode.user_class == owner]
            if len(by_name := {mode.name: mode for mode in own}) < len(own):
                raise InputError("Two --mode options have the same name. Give each its own.")
            modes |= by_name
        if modes and "mode_gamma" not in said:
            raise InputError("--mode-gamma is missing. It is the dispersion among the modes.")
        return [*modes.values()]

    def _matrix(self, spec: ClassSpec | None, inputs: PairInputs, modes: dict[str, Tensor]) -> Any:
        """Fixed trips: those of the class's demand, or if it names none, of the base."""
        for kind in (key for key in BASES if key in inputs.said and not self._has_demand(spec)):
            self._used.add(kind)
            return self._base(kind, spec, inputs, modes).demand
        return self.study.trips(spec, self.unreachable)

    def _responsive(
        self, kind: str, spec: ClassSpec | None, inputs: PairInputs, modes: dict[str, Tensor]
    ) -> Gravity | Elastic:
        said, name = inputs.said, spec.name if spec else None
        gamma: Any = said.get("gamma")  # None if it is to be fitted
        if gamma is not None:
            self.gammas[name] = gamma
        elif not self._fits_gamma:
            raise InputError(
                "--gamma is missing. About the mean cost of a trip is a fair first guess."
            )
        factors, costs = inputs.factors(), inputs.costs(changes=kind != "gravity")
        if costs is not None:
            self.pair_costs[name] = costs
        if kind == "gravity":
            self.distributed.append(name)
            totals = self.study.totals(spec, self.unreachable, said["intrazonal"])
            return _gravity(Gravity(totals[0], totals[1], gamma, factors, costs), said)
        base = self._base(kind, spec, inputs, modes)
        trips = base.demand if factors is None else base.demand * factors
        trips = trips if costs is None else trips.masked_fill(costs == torch.inf, 0.0)
        moved = Base(trips, base.skims if costs is None else base.skims - costs)
        if kind == "elastic":
            return Elastic(*moved, gamma)
        departures, arrivals = self._pivot_totals(spec, base, said)
        model = Gravity.pivot(moved, gamma)
        return _gravity(replace(model, departures=departures, arrivals=arrivals), said, base)

    def _base(
        self, kind: str, spec: ClassSpec | None, inputs: PairInputs, modes: dict[str, Tensor]
    ) -> Base:
        """The saved result or the file of costs, with any trips that take the place of its own."""
        study, said = self.study, inputs.said
        if kind == "elastic" and not _folder(said[kind].path).is_dir():
            trips = study.trips(spec, self.unreachable)
            base = Base(trips, inputs.base_costs(trips))
        else:
            study.inputs[inputs.role(kind)] = folder = _folder(said[kind].path)
            warn_of_repeats(folder, inputs.changes)
            name, gamma = spec.name if spec else None, said.get("mode_gamma")
            if folder not in self._bases:
                self._bases[folder] = teq.load_result(folder)
            result, network = self._bases[folder], study.network_of(spec)
            warn_of_other_costs(result, folder, name, network, self.solving)
            drop = self.unreachable == "drop"
            base, study.dropped[name] = base_in(result, folder, network, name, modes, gamma, drop)
            if kind == "elastic" and self._has_demand(spec):
                base = base._replace(demand=study.trips(spec, self.unreachable))
        if said.get("intrazonal", True) or said.get("fixed"):
            return base
        return base._replace(demand=base.demand.clone().fill_diagonal_(0))

    def _pivot_totals(self, spec: ClassSpec | None, base: Base, said: dict[str, Any]) -> Tensor:
        """The base's, unless the class has a demand, such as a future year's."""
        own = torch.stack([base.demand.sum(1), base.demand.sum(0)])
        if not self._has_demand(spec):
            return own
        totals = self.study.totals(spec, self.unreachable, said["intrazonal"])
        if (off := float((totals - own).abs().sum() / own.sum())) > 1e-4:
            warn(
                f"The totals{spec.owner if spec else ''} differ by {off:.2%} from those in "
                f"{said['pivot'].path}, whose trips were scaled to meet them. To keep the base's "
                "totals, name no demand."
            )
        return totals

    def _has_demand(self, spec: ClassSpec | None) -> bool:
        return (spec.demand if spec else self.study.demand_file) is not None


def own_keys(spec: ClassSpec | None, keys: Collection[str]) -> dict[str, Any]:
    """What a class says of its model, as far as a command takes it."""
    own = spec.model if spec else {}
    if spec and (idle := [key for key in own if key not in (*keys, "fixed", "gamma")]):
        warn(f"Class {spec.name!r}: this command does not use the key {some(idle, most=20)}.")
    return {key: value for key, value in own.items() if key in (*keys, "fixed", "gamma")}


def _gravity(model: Gravity, said: dict[str, Any], base: Base | None = None) -> Gravity:
    """The model with the margins that it is to meet. Other totals are the zones' sizes."""
    model = replace(model, intrazonal=said["intrazonal"])
    if (margins := said.get("margins", "both")) == "both":
        return replace(model, balance=said.get("balance"))
    free, dim = ("arrivals", 0) if margins == "departures" else ("departures", 1)
    sizes = getattr(model, free).unsqueeze(dim)
    if base is not None:  # whose trips already reflect its own sizes
        sizes = (sizes / base.demand.sum(dim, keepdim=True)).nan_to_num(0.0, posinf=0.0)
    prior = sizes if model.prior is None else sizes * model.prior
    changes: dict[str, Any] = {free: None, "prior": prior}
    return replace(model, **changes)


def _folder(path: Path) -> Path:
    """A saved result may be named by its folder or by its archive."""
    return path.parent if path.name == ARCHIVE else path


def _archive(path: Path) -> Path:
    """A saved result's tables leave out zones without trips by road, but its archive has all."""
    return path / ARCHIVE if path.is_dir() else path
