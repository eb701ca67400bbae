"""What the commands print of trips that respond to costs, and when that looks absurd."""

from __future__ import annotations

import pandas as pd
from torch import Tensor

from ..analysis.measures import part_of
from ..equilibrium import Equilibrium
from ..solving.turns import expanded
from .console import warn
from .demand_models import DemandModels
from .report import table

# Of the trips that would leave their zone if costs did not matter, real ones never lose so many.
KEPT_HOME = 0.6
STEEPEST = 20  # the mean cost over gamma, which in real cities is about 1 to 4

Facts = dict[str | None, dict[str, float]]  # by class


def trip_facts(result: Equilibrium, models: DemandModels) -> Facts:
    """For each class with trips by road: their mean cost, and the share within zones."""
    facts, whole = {}, expanded(result)
    names: list[str | None] = [*result.classes] or [None]
    for name in names:
        part = part_of(whole, name)
        if not (total := float(part.demand.sum())):
            continue
        paid = _paid(part.flows, part.costs) + _paid(part.demand, models.pair_costs.get(name))
        facts[name] = {
            "mean_cost": paid / total,
            "within_zones": float(part.demand.diagonal().sum()) / total,
        }
    return facts


def _paid(amounts: Tensor, costs: Tensor | None) -> float:
    return 0.0 if costs is None else float((amounts * costs)[amounts > 0].sum())


def describe_trips(result: Equilibrium, facts: Facts) -> str:
    lines = [
        f"The mean trip{f' of class {name}' if name else ''} costs {own['mean_cost']:.4g}, and "
        f"{own['within_zones']:.1%} of trips stay within their zone."
        for name, own in facts.items()
    ]
    if result.modes:
        trips = {"by road": result.demand} | {f"by {k}": x for k, x in result.modes.items()}
        sums = pd.Series({name: float(x.sum()) for name, x in trips.items()})
        shares = pd.DataFrame({"trips": sums, "share": (sums / sums.sum()).map("{:.1%}".format)})
        lines.append("\n" + table(shares, index=True))
    return "\n".join(lines)


def warn_of_absurd_trips(result: Equilibrium, models: DemandModels, facts: Facts) -> None:
    """The usual slip is to give the deterrence β, such as 0.1, for its inverse γ."""
    for name, gamma in models.gammas.items():
        if name not in facts:
            continue
        trips, owner = part_of(result, name).demand, f" of class {name}" if name else ""
        cost, home = facts[name]["mean_cost"], facts[name]["within_zones"]
        by_chance = float(trips.sum(1) @ trips.sum(0) / trips.sum() ** 2)
        advice = "Gamma is in units of cost, about that of a mean trip."
        if gamma < 1:
            advice += (
                f" If {gamma:g} is a deterrence (beta), gamma is its inverse, {1 / gamma:.4g}."
            )
        if name in models.distributed and home - by_chance > KEPT_HOME * (1 - by_chance) > 0:
            warn(
                f"{home:.1%} of the trips{owner} stay within their zone, which no city does. "
                f"{advice} Give such trips a cost with --intrazonal-costs, or pass --no-intrazonal."
            )
        elif cost > STEEPEST * gamma:
            warn(
                f"The mean trip{owner} costs {cost / gamma:,.0f} times gamma, so the least "
                f"difference in cost decides where trips go. {advice}"
            )
