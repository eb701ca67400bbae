"""What a scheme is worth to its users: the change in their surplus, and who gets it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..compat.problems import problem_of
from ..demand.elastic import Exponential
from ..demand.fixed import Fixed
from ..demand.model import DemandModel
from ..demand.modes import ModeChoice
from ..equilibrium import Equilibrium
from ..errors import some
from ..network.matching import inverse, match_zones
from .measures import alike, array, part_of, traffic_totals

REPRODUCED = 1e-4  # the share of trips that may differ where a model gives a base's back


@dataclass(frozen=True, eq=False)
class Market:
    """One class in one run. Its arrays are in vehicles, over the zones of both runs.

    Attributes:
        model: the solve's, in passenger cars.
        places: each zone's place in this run, or −1.
    """

    result: Equilibrium
    name: str | None
    model: DemandModel
    places: np.ndarray

    @property
    def part(self) -> Any:
        return part_of(self.result, self.name)

    @property
    def pce(self) -> float:
        return float(array(self.part.pce)) if self.name else 1.0

    @property
    def inner(self) -> Any:
        """The model of the trips by all modes."""
        return self.model.model if isinstance(self.model, ModeChoice) else self.model

    @cached_property
    def trips(self) -> np.ndarray:
        """By all modes."""
        return self.spread(sum(self.part.modes.values(), self.part.demand), 0.0)

    @cached_property
    def costs(self) -> np.ndarray:
        """The skims, or with other modes the log-sum of all."""
        skims = torch.from_numpy(array(self.part.skims))
        if isinstance(self.model, ModeChoice):
            skims = self.model.choice(skims)[0]
        return self.spread(skims, np.inf)

    def term(self, name: str, usual: float) -> np.ndarray:
        """One of the inner model's tensors, or the ``usual`` value where it has none."""
        if (value := getattr(self.inner, name, None)) is None:
            return np.array(usual)
        return self.spread(value, usual) / (self.pce if name in self.inner._amounts else 1.0)

    def spread(self, values: torch.Tensor, absent: float) -> np.ndarray:
        """A number, or values by zone or pair, over the zones of both runs."""
        if not values.dim() or np.array_equal(self.places, np.arange(len(values))):
            return array(values)
        padded = np.pad(array(values), (0, 1), constant_values=absent)
        return padded[np.ix_(*[self.places] * values.dim())]


def appraise(
    base: Equilibrium, scheme: Equilibrium, exact: bool
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """``Comparison.benefits`` and ``Comparison.origins``, and what to warn of.

    Unless ``exact``, the runs are already known to have no common measure of surplus.
    """
    old = match_zones(base.network, scheme.network)
    gone = np.flatnonzero(inverse(old, base.network.num_zones) < 0)
    zones = [*scheme.network.zone_ids, *(base.network.zone_ids[zone] for zone in gone)]
    before = _markets(base, np.concatenate([old, gone]))
    after = _markets(scheme, np.concatenate([np.arange(len(old)), np.full(len(gone), -1)]))
    rows, shares, notes = {}, {}, []
    for name in after if before.keys() == after.keys() else ():
        benefit, note = _benefit(before[name], after[name]) if exact else (np.nan, None)
        notes += [note] if note else []
        halves = rule_of_half(before[name], after[name])
        rows[name] = {"benefit": benefit, "rule_of_half": halves.sum()}
        shares[name] = _shared(benefit, halves, after[name].trips.sum(1))
    benefits = pd.DataFrame([*rows.values()], columns=["benefit", "rule_of_half"], dtype=float)
    total = benefits.sum(skipna=False, min_count=1)
    names = [name for name in rows if name is not None]
    benefits = pd.DataFrame([*(rows[name] for name in names), total.to_dict()], [*names, "all"])
    for run, result in (("base", base), ("scheme", scheme)):
        benefits[f"revenue_{run}"] = [
            traffic_totals(result, x)["total_toll"] for x in (*names, None)
        ]
    benefits["revenue_change"] = benefits["revenue_scheme"] - benefits["revenue_base"]

    origins = pd.DataFrame({"origin": zones})
    for run, markets in (("base", before), ("scheme", after)):
        origins[f"trips_{run}"] = sum(market.trips.sum(1) for market in markets.values())
    origins["benefit"] = sum(shares.values()) if shares else np.nan
    origins = origins.assign(**{f"benefit_{name}": shares[name] for name in names})
    return benefits.rename_axis("class"), origins, notes


def rule_of_half(base: Market, scheme: Market) -> np.ndarray:
    """½ Σ (d + d′)(T − T′) for each origin, in the trips and the log-sum cost of all modes.

    A pair that only one run serves has no such term. Its trips are worth γ each, if they choose.
    """
    old, new = base.costs, scheme.costs
    if not any(_differences(base, scheme)):  # between models, pair costs may stand for anything
        old, new = old + base.term("pair_costs", 0.0), new + scheme.term("pair_costs", 0.0)
    before, after, served = base.trips, scheme.trips, np.isfinite(old) & np.isfinite(new)
    saving = np.subtract(old, new, out=np.zeros_like(before), where=served)
    gained = scheme.term("gamma", 0.0) * (after - before)
    return np.where(served, (before + after) / 2 * saving, gained).sum(1)


def _markets(result: Equilibrium, places: np.ndarray) -> dict[str | None, Market]:
    return {c.name: Market(result, c.name, c.model, places) for c in problem_of(result).classes}


def _benefit(base: Market, scheme: Market) -> tuple[float, str | None]:
    """The change in surplus, or NaN where it has no meaning, and what to warn of."""
    owner = f" of class {scheme.name!r}" if scheme.name else ""
    change = float(array(scheme.part.surplus) - array(base.part.surplus))
    if not (differences := [*_differences(base, scheme)]):
        if alike(*_where_both_travel(base, scheme, "pair_costs", 0.0)).all():
            return change, None
        return change, (
            f"The demand models{owner} have different pair costs, or pivot on different bases. "
            "The benefit counts that difference as a part of the scheme."
        )
    fault = f"The runs have different demand models{owner}: they differ in {some(differences)}."
    if isinstance(base.model, Fixed) and isinstance(scheme.model, Fixed):
        fault = (
            f"The runs have different trips{owner}: {base.trips.sum():,.6g} in the base and "
            f"{scheme.trips.sum():,.6g} in the scheme, "
            f"with {(~alike(base.trips, scheme.trips)).sum():,} of the pairs changed."
        )
    if (surplus := _surplus_under(scheme, base)) is None:
        return np.nan, f"{fault} So no benefit is given."
    return float(array(scheme.part.surplus)) - surplus, (
        f"{fault} The scheme's model gives the base's trips at the base's costs, so the benefit "
        "is measured by that model, and is not the difference of the runs' own surpluses."
    )


def _differences(base: Market, scheme: Market) -> Iterator[str]:
    """How two models differ, other than in the costs that a scheme may change."""
    kinds = [market.inner.describe()["model"] for market in (base, scheme)]
    if kinds[0] != kinds[1]:
        yield f"kind ({kinds[0]} and {kinds[1]})"
        return
    gammas = [array(x.mode_gamma) for x in (base.model, scheme.model) if isinstance(x, ModeChoice)]
    if len(gammas) == 1:
        yield "whether there are other modes"
    elif gammas and not alike(*gammas):
        yield "the gamma among modes"
    for name, dims in scheme.inner._dims.items():
        if name == "pairs":  # which also leave out those without a route
            served = np.isfinite(base.costs) & np.isfinite(scheme.costs)
            served &= base.trips + scheme.trips > 1e-9
            values = [market.term(name, 0.0)[served] for market in (base, scheme)]
        elif name in scheme.inner._amounts or dims < 2:
            values = [market.term(name, 0.0) for market in (base, scheme)]
        else:
            values = _where_both_travel(base, scheme, name, float(name == "prior"))
        own_cost = name == "pair_costs" and not isinstance(scheme.inner, Exponential)
        if not own_cost and not alike(*values).all():
            words = {"pairs": "the pairs allowed", "pair_costs": "costs"}
            yield "trips" if dims == 2 and name in scheme.inner._amounts else words.get(name, name)


def _where_both_travel(base: Market, scheme: Market, name: str, usual: float) -> list[np.ndarray]:
    used = (base.trips > 0) & (scheme.trips > 0)
    return [np.broadcast_to(x.term(name, usual), used.shape)[used] for x in (base, scheme)]


def _surplus_under(scheme: Market, base: Market) -> float | None:
    """The base's surplus under the scheme's model, if it is a solution of that model too."""
    model, zones = scheme.model, len(scheme.part.skims)
    if isinstance(model, Fixed) or zones < len(scheme.places) or (base.places < 0).any():
        return None
    skims = torch.from_numpy(base.spread(base.part.skims, np.inf))
    if skims[model.support].isinf().any():
        return None
    trips = model.function()(skims)
    made = {"": model.on_road(trips), **model.modes(trips)}
    given = {"": base.part.demand, **base.part.modes}
    if made.keys() != given.keys():
        return None
    missed = sum(abs(array(made[k]) / scheme.pce - base.spread(given[k], 0.0)).sum() for k in made)
    if missed > REPRODUCED * base.trips.sum():
        return None
    return float(model.surplus(skims, trips, model.objective(trips))) / scheme.pce


def _shared(total: float, halves: np.ndarray, trips: np.ndarray) -> np.ndarray:
    """The origins' rules of a half, with what they miss of the total spread by their sizes."""
    weights = abs(halves) if halves.any() else trips
    return halves + (total - halves.sum()) * weights / (weights.sum() or 1.0)
