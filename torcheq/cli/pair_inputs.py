"""The factors and costs by pair of zones that one class's demand model takes from files."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..io.demand.pair_values import pair_values_in
from ..io.demand.trips import demand_in
from ..io.zone_costs import intrazonal_costs_in, terminal_costs_in
from ..network import Network
from ..planning.trip_lengths import free_flow_costs
from .classes import ClassSpec
from .console import warn
from .model_options import PAIR_KEYS, Mode, Nearest
from .study import Study
from .values import MatrixFile


@dataclass(frozen=True)
class PairInputs:
    """Each is ``[zones, zones]``. ``said`` holds the class's keys, and the flags that it lacks."""

    study: Study
    spec: ClassSpec | None
    said: dict[str, Any]

    def factors(self) -> Tensor | None:
        """The product of the K-factors, the prior and the mask of pairs, if there are any."""
        parts = []
        for key, missing in ("k_factors", 1.0), ("prior", 0.0):
            for role, file in self._files(key):
                parts.append(values := self.study.read(pair_values_in, role, file, missing=missing))
                bad = (values < 0) | values.isinf()
                self._refuse(file, bad, "the factor {} must be a finite number, 0 or more.")
        for role, file in self._files("pairs"):
            weights = self.study.read(demand_in, role, file)
            if len(weights[weights > 0].unique()) > 1:
                warn(
                    f"{file.path}: its weights count only as a mask of the pairs above 0. "
                    "To weight the pairs, give it as --k-factors or --prior."
                )
            parts.append((weights > 0).to(weights))
        return torch.stack(parts).prod(0) if parts else None

    def costs(self, changes: bool) -> Tensor | None:
        """The sum of the pair, terminal and intrazonal costs, which may be ``changes``."""
        parts = [
            self.study.read(pair_values_in, *x, missing=0.0) for x in self._files("pair_costs")
        ]
        parts += [self.study.read(terminal_costs_in, *x) for x in self._files("terminal_costs")]
        parts += [
            self.study.read(intrazonal_costs_in, *x).diag() for x in self._files("intrazonal_costs")
        ]
        if "intrazonal_costs" in self.said and not self.said.get("intrazonal", True):
            raise InputError("--no-intrazonal leaves no trips for intrazonal costs to act on.")
        if isinstance(rule := self.said.get("intrazonal_costs"), Nearest):
            if changes:
                raise InputError(
                    "On top of a base, costs are changes, and the nearest-zones rule gives none. "
                    "Leave it out: the base's trips already reflect its intrazonal costs."
                )
            parts.append(nearest_zones(self.study.network_of(self.spec), rule).diag())
        return torch.stack(parts).sum(0) if parts else None

    def base_costs(self, trips: Tensor) -> Tensor:
        """The costs at which elastic ``trips`` are made. Like skims, they are 0 within a zone."""
        ((role, file),) = self._files("elastic")
        costs = self.study.read(pair_values_in, role, file).fill_diagonal_(0)
        self._refuse(file, (trips > 0) & costs.isinf(), "there are trips {}, but no cost.")
        return costs

    def modes(self, modes: Sequence[Mode]) -> dict[str, Tensor]:
        """Each mode's cost with its constant. It does not serve the pairs that its file lacks."""
        found = {}
        for name, file, constant, user_class in modes:
            role = f"costs of mode {name}" + (self.spec.owner if self.spec and user_class else "")
            found[name] = self.study.read(pair_values_in, role, file) + constant
        return found

    @property
    def changes(self) -> list[Path]:
        """The files of factors and costs."""
        return [file.path for key in PAIR_KEYS for _, file in self._files(key)]

    def role(self, key: str) -> str:
        owner = self.spec.owner if self.spec and key in self.spec.model else ""
        return key.replace("_", " ") + owner

    def _files(self, key: str) -> list[tuple[str, MatrixFile]]:
        """The files that a key names, each with its role."""
        value = self.said.get(key)
        files = [
            x for x in (value if isinstance(value, list) else [value]) if type(x) is MatrixFile
        ]
        return [(self.role(key) + f" ({n + 1})" * bool(n), file) for n, file in enumerate(files)]

    def _refuse(self, file: MatrixFile, bad: Tensor, cause: str) -> None:
        for pair in bad.nonzero()[:1].tolist():
            ends = "from zone {} to zone {}".format(*(self.study.network.zone_ids[n] for n in pair))
            raise InputError(f"{file.path}: {cause.format(ends)}")


def nearest_zones(network: Network, rule: Nearest) -> Tensor:
    """Intrazonal costs, from the free-flow costs to other zones. An isolated zone has 0."""
    costs = free_flow_costs(network).clone().fill_diagonal_(math.inf)
    nearest = costs.topk(min(rule.zones, len(costs)), largest=False).values
    return rule.share * nearest.where(nearest.isfinite(), math.nan).nanmean(1).nan_to_num(0.0)
