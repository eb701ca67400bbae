"""A saved result as the base from which a demand model moves."""

from __future__ import annotations

import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..equilibrium import ClassResult, Equilibrium
from ..errors import InputError, some
from ..io.labels import Index
from ..io.staging import SUMMARY
from ..network import FACTORS, Network
from .console import warn


class Base(NamedTuple):
    """Trips, and the costs at which they were made, ``[zones, zones]``."""

    demand: Tensor
    skims: Tensor


def base_in(
    result: Equilibrium,
    folder: Path,
    network: Network,
    user_class: str | None,
    modes: dict[str, Tensor],
    mode_gamma: float | None,
    drop: bool,
) -> tuple[Base, float]:
    """One class's part of a result, by the network's zones, and the trips dropped with others.

    If the run has other ``modes``, the trips are those of all the base's, at its log-sum.
    """
    part = _part(result, folder, user_class)
    if part.modes and not modes:
        warn(f"{folder} has other modes, but this run has no --mode. Only its trips by road move.")
    places = torch.from_numpy(Index(result.network.zone_ids).find(network.zone_ids))
    total = part.demand + (sum(part.modes.values()) if modes else 0)
    ends = (total.sum(0) + total.sum(1)).index_fill(0, places[places >= 0], 0)
    dropped = 0.0
    if lacking := [result.network.zone_ids[zone] for zone in ends.nonzero().flatten().tolist()]:
        fault = f"{folder} has trips of zone {some(lacking)}, which the network lacks."
        if not drop:
            raise InputError(f'{fault} unreachable="drop" leaves them out.')
        kept = places[places >= 0]
        dropped = float(total.sum() - total[kept][:, kept].sum())
        warn(f"{fault} Those {dropped:,.6g} trips were dropped.")

    def arranged(values: Tensor, missing: float) -> Tensor:
        padded = torch.nn.functional.pad(values.double(), (0, 1, 0, 1), value=missing)
        return padded[places][:, places].to(network.device)

    road, total, skims = (
        arranged(part.demand, 0),
        arranged(total, 0),
        arranged(part.skims, torch.inf),
    )
    if modes and part.modes and mode_gamma:
        # The road's share tells how far the log-sum lay below its cost, if it had a share.
        others = -mode_gamma * torch.stack([*modes.values()]).div(-mode_gamma).logsumexp(0)
        log_sum = torch.where(road > 0, skims + mode_gamma * (road / total).log(), others)
        skims = log_sum.where(total > 0, skims)
    return Base(total, skims), dropped


def _part(result: Equilibrium, folder: Path, name: str | None) -> Equilibrium | ClassResult:
    if not result.converged:
        warn(f"{folder} did not converge, so even an unchanged network will move its trips.")
    if name is None and len(result.classes) < 2:
        return result
    if name is None or name not in result.classes:
        has = f"the classes {some([*result.classes])}" if result.classes else "no user classes"
        wanted = f"the class {name!r}" if name else "none"
        raise InputError(f"{folder} has {has}, but this run has {wanted}. Give it the base's.")
    return result.classes[name]


def warn_of_other_costs(
    result: Equilibrium, folder: Path, name: str | None, network: Network, solving: dict[str, Any]
) -> None:
    """Trips would move for a change in how costs are reckoned, as if it were the scheme's doing.

    ``network`` has the cost factors of the class.
    """
    now = {key: float(getattr(network, key)) for key in FACTORS}
    now |= {key: float(solving[key]) for key in ("route_gamma", "system_optimum")}
    then = {key: getattr(result.network, key) for key in FACTORS} | dict(result.settings)
    then = {key: float(then.get(f"{key}_{name}", then[key])) for key in now}
    if other := [f"{key} {then[key]:g}, not {x:g}" for key, x in now.items() if then[key] != x]:
        owner = f" for class {name}" if name else ""
        warn(f"{folder} had {'; '.join(other)}{owner}. Its trips will respond to that too.")


def warn_of_repeats(folder: Path, files: Iterable[Path]) -> None:
    """Factors and costs on top of a base are changes, so the base's own would count twice."""
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        inputs = json.loads((folder / SUMMARY).read_bytes())["inputs"].values()
        used = {Path(path).resolve() for path in inputs}
        for path in (path for path in files if path.resolve() in used):
            warn(
                f"{path} already shaped the trips in {folder}, and now acts on them again. On top "
                "of a base, give only the changes in factors and costs."
            )
