"""What a scheme is worth to its users, and which classes and origins gain it.

A class's benefit is the change in its surplus, −V(T), between two runs of one demand model. That is
exact for a scheme of any size. For a small one it agrees with the rule of a half,

    ½ Σ (d + d′)(T − T′),

which also shares the benefit among the origins. Three cases need more care.

- A scheme that strands trips has no benefit, since the cost of the trips not made would count as
  a saving. Two runs that drop the same trips are compared on the rest.
- At a system optimum the skims are marginal costs, which nobody pays. What they exceed the true
  costs by is added back, so that for fixed trips the benefit is the fall in total cost.
- A class's toll factor is the time that it would give for a unit of money. Where those differ,
  the classes' benefits are divided by them, and added in money.

In a day, the purposes have the demand models, and a class's benefit is the sum of its purposes'.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..day import Day, PurposeResult, solved_day
from ..demand.elastic import Exponential
from ..demand.fixed import Fixed
from ..demand.model import DemandModel
from ..demand.modes import ModeChoice
from ..equilibrium import ClassResult, Equilibrium, solved_of
from ..errors import InputError, some
from ..network.matching import inverse, match_zones
from ..numerics.pairs import EVERY_PAIR, PairList, Pairs, entries
from ..periods import DayProblem
from .measures import (
    Result,
    alike,
    array,
    class_names,
    first_period,
    part_of,
    periods_of,
    total_cost,
    traffic_totals,
)
from .route_skims import route_costs

# The share of the trips that may differ where a model is said to give a base's trips back.
REPRODUCTION_TOLERANCE = 1e-4
# The units of a benefit: vehicles × the links' unit of cost, or the tolls' own unit.
COST = "cost"
MONEY = "money"


class Appraisal(NamedTuple):
    """The fields of a ``Comparison`` that are about benefits, and what to warn of."""

    benefits: pd.DataFrame
    origins: pd.DataFrame
    purposes: pd.DataFrame | None
    unit: str
    notes: list[str]


class _Gain(NamedTuple):
    """One class's benefit, its estimate, and each origin's share, in vehicles × cost."""

    benefit: float
    rule_of_half: float
    by_origin: np.ndarray


Markets = Mapping[str | None, "Market"]  # by class or by purpose, or the only one under None


def appraise(base: Result, scheme: Result, obstacles: list[str]) -> Appraisal:
    """The users' benefit. It is NaN if there are ``obstacles`` to a common measure of surplus."""
    in_base = match_zones(base.network, scheme.network)
    removed = np.flatnonzero(inverse(in_base, base.network.num_zones) < 0)
    zones = [*scheme.network.zone_ids, *(base.network.zone_ids[zone] for zone in removed)]
    old_places = np.concatenate([in_base, removed])
    new_places = np.concatenate([np.arange(len(in_base)), np.full(len(removed), -1)])
    pairs = _pairs_of_both({base: old_places, scheme: new_places})
    before, after = _markets(base, old_places, pairs), _markets(scheme, new_places, pairs)

    if _strands_other_trips(base, scheme, before, after):
        obstacles = [_about_dropped(base, scheme), *obstacles]
    notes = [f"{obstacle} So no benefit is given." for obstacle in obstacles]
    gains = {}
    same_classes = set(class_names(base)) == set(class_names(scheme))
    for name in after if same_classes and before.keys() == after.keys() else ():
        benefit = math.nan if obstacles else _benefit(before[name], after[name], notes)
        gains[name] = _shared_out(benefit, before[name], after[name])
    no_benefit = any(math.isnan(gain.benefit) for gain in gains.values())
    if no_benefit and _loses_trips(base) and not _loses_trips(scheme):
        notes.insert(len(obstacles), _about_dropped(base, scheme))  # the likely cause

    prices = {name: market.price_of_cost for name, market in after.items()}
    unit = _common_unit(prices, after, notes)
    weights = prices if unit == MONEY else dict.fromkeys(prices, 1.0)
    total = _added(gains, weights, len(zones))
    by_class = {
        name: {key: gain for key, gain in gains.items() if after[key].user_class == name}
        for name in (class_names(scheme) if gains else ())
    }
    ones = dict.fromkeys(prices, 1.0)
    named = {name: _added(parts, ones, len(zones)) for name, parts in by_class.items()}

    benefits = pd.DataFrame(
        {
            "benefit": [gain.benefit for gain in (*named.values(), total)],
            "rule_of_half": [gain.rule_of_half for gain in (*named.values(), total)],
        },
        index=pd.Index([*named, "all"], name="class"),
    )
    for run, result in ("base", base), ("scheme", scheme):
        revenues = [traffic_totals(result, name)["total_toll"] for name in (*named, None)]
        benefits[f"revenue_{run}"] = revenues
    benefits["revenue_change"] = benefits["revenue_scheme"] - benefits["revenue_base"]
    in_money = [_added(parts, prices, len(zones)) for parts in (*by_class.values(), gains)]
    benefits["benefit_money"] = [gain.benefit for gain in in_money]
    benefits["unit"] = [COST] * len(named) + [unit]

    origins = pd.DataFrame({"origin": zones})
    for run, markets in ("base", before), ("scheme", after):
        origins[f"trips_{run}"] = sum(pairs.by_origin(market.trips) for market in markets.values())
    origins["benefit"] = total.by_origin
    origins = origins.assign(**{f"benefit_{name}": gain.by_origin for name, gain in named.items()})
    origins["unit"] = unit
    if named:
        origins["class_unit"] = COST
    purposes = None
    if isinstance(scheme, Day):
        rows = [(k, x.benefit, x.rule_of_half, x.benefit * prices[k]) for k, x in gains.items()]
        columns = ["purpose", "benefit", "rule_of_half", "benefit_money"]
        purposes = pd.DataFrame(rows, columns=columns).set_index("purpose")
    return Appraisal(benefits, origins, purposes, unit, notes)


class Yardstick:
    """The benefits of whole batches of schemes, which differ from one ``base`` only in the links.

    Attributes:
        unit: that of the benefits.
        scale: the base's total cost, in that unit.
    """

    def __init__(self, base: Result) -> None:
        self._base = base
        places = np.arange(base.network.num_zones)
        markets = _markets(base, places, _pairs_of_both({base: places}))
        prices = {name: market.price_of_cost for name, market in markets.items()}
        notes: list[str] = []
        self.unit = _common_unit(prices, markets, notes)
        if notes:
            raise InputError(
                "The classes' toll factors differ, so their benefits add up only in money. Give "
                "each class one toll factor above 0, to value its time by."
            )
        self._weights = prices if self.unit == MONEY else dict.fromkeys(prices, 1.0)
        by_class = {markets[name].user_class: weight for name, weight in self._weights.items()}
        self.scale = 0.0
        for period in periods_of(base).values():
            for name, weight in by_class.items():
                part = part_of(period, name)
                paid = entries(part, "demand") * entries(part, "skims")
                self.scale += weight * float(paid.nansum().abs())

    def __call__(self, schemes: Result) -> tuple[np.ndarray, np.ndarray]:
        """Each one's benefit as :func:`appraise` has it, and whether it strands more trips."""
        base = self._base
        dropped = torch.as_tensor(schemes.dropped).numpy(force=True)
        strands = (dropped > base.dropped) & ~alike(dropped, base.dropped)
        strands |= (array(schemes.surplus) == -math.inf) & bool(base.surplus > -math.inf)
        if _loses_trips(base) or base.settings.get("system_optimum"):  # the surplus does not tell
            benefits = np.full(len(schemes), np.nan)
            for k in np.flatnonzero(~np.isnan(array(schemes.surplus))):
                benefits[k] = appraise(base, schemes[k], []).benefits["benefit"].iloc[-1]
            return benefits, strands
        benefits = np.zeros(len(schemes))
        for name, weight in self._weights.items():
            benefits += weight * (_surplus_of(schemes, name) - _surplus_of(base, name))
        return np.where(np.isfinite(benefits), benefits, np.nan), strands


def _surplus_of(result: Result, name: str | None) -> np.ndarray:
    if isinstance(result, Day):
        return array(result.purposes[name or ""].surplus)
    return array(part_of(result, name).surplus)


@dataclass(frozen=True, eq=False)
class Market:
    """One class or purpose in one run. Its arrays are in vehicles, over the zones of both runs.

    Attributes:
        user_class: its own name, or that of a purpose's class.
        part: its trips, skims and surplus.
        model: the demand model as it was solved, in passenger cars and without dropped trips.
        places: each zone's place in this run, or −1.
        pairs: those that its arrays have entries for.
    """

    result: Result
    name: str | None
    user_class: str | None
    part: Equilibrium | ClassResult | PurposeResult
    model: DemandModel
    places: np.ndarray
    pairs: Pairs

    @property
    def solved_pairs(self) -> Pairs:
        return self.model.origins.pairs

    def matrix(self, name: str) -> Tensor:
        """The part's ``"demand"`` or ``"skims"``, over the pairs that it was solved for."""
        return entries(self.part, name, self.solved_pairs)

    @property
    def owner(self) -> str:
        noun = "purpose" if isinstance(self.result, Day) else "class"
        return f" of {noun} {self.name!r}" if self.name else ""

    @cached_property
    def pce(self) -> float:
        if self.user_class is None:
            return 1.0
        return float(array(first_period(self.result).classes[self.user_class].pce))

    @property
    def inner(self) -> DemandModel:
        """The model of the trips by all modes."""
        return self.model.model if isinstance(self.model, ModeChoice) else self.model

    @property
    def is_optimum(self) -> bool:
        return bool(self.result.settings.get("system_optimum"))

    @property
    def is_stranded(self) -> bool:
        return float(array(self.part.surplus)) == -math.inf

    @property
    def price_of_cost(self) -> float:
        """The money that a unit of cost is worth to the class. NaN if no one toll factor tells."""
        factor, *others = {
            x.settings.get(f"toll_factor_{self.user_class}", x.settings.get("toll_factor", 0.0))
            for x in periods_of(self.result).values()
        }
        if factor > 0 and not others:
            return 1 / factor
        return math.nan if self.trips.any() else 0.0

    @cached_property
    def trips(self) -> np.ndarray:
        """The trips by all modes."""
        return self.on_all_zones(sum(self.part.modes.values(), self.matrix("demand")), 0.0)

    @cached_property
    def costs(self) -> np.ndarray:
        """The skims, or with other modes the log-sum of all."""
        if not isinstance(self.model, ModeChoice):
            return self.skims
        log_sums, _ = self.model.choice(torch.from_numpy(array(self.part.skims)))
        return self.on_all_zones(log_sums, np.inf)

    @property
    def skims(self) -> np.ndarray:
        """Those by road. The other run may respond to cost, and have trips at any pair."""
        skims = self.matrix("skims") if self.pairs.listed else self.part.skims
        return self.on_all_zones(skims, np.inf, None if self.pairs.listed else EVERY_PAIR)

    def surplus(self) -> float:
        """That of the trips that are made, which is finite even if others were dropped."""
        part = self.part
        if not self.is_stranded:
            return float(array(part.surplus))
        trips = array(self.matrix("demand"))
        if part.modes:
            trips = np.stack([trips, sum(map(array, part.modes.values()))])
        cars = torch.from_numpy(self.pce * trips)
        skims = torch.from_numpy(array(self.matrix("skims")))
        return float(self.model.surplus(skims, cars, self.model.objective(cars))) / self.pce

    def externality(self) -> float:
        """By how much the trips' marginal costs exceed what they pay, at a system optimum."""
        if isinstance(self.result, Day):
            return float(self.externality_by_origin().sum())
        trips = array(self.matrix("demand"))
        marginal = trips[trips > 0] @ array(self.matrix("skims"))[trips > 0]
        return float(marginal) - total_cost(self.result, self.name)

    def externality_by_origin(self) -> np.ndarray:
        try:
            paid = self._paid()
        except InputError:  # a saved result has lost its custom delay, and so its marginal costs
            return np.full(len(self.places), np.nan)
        trips = self.part.demand
        excess = (trips * (self.part.skims - paid)).where(trips > 0, 0.0)
        return self.on_all_zones(excess.sum(1), 0.0)

    def _paid(self) -> Tensor:
        """What each pair's trips pay on the road: for a purpose, over the periods and both ways."""
        if not isinstance(self.result, Day):
            return route_costs(self.result, self.name)
        assert isinstance(self.part, PurposeResult)
        paid = torch.zeros_like(self.part.skims)
        for name, period in self.result.periods.items():
            costs = route_costs(period, self.user_class)
            for share, way in (
                (self.part.outward[name], costs),
                (self.part.returning[name], costs.T),
            ):
                if share:
                    paid += share * way
        return paid

    def parameter(self, name: str, default: float) -> np.ndarray:
        """One of the inner model's tensors, or the ``default`` where it has none."""
        value = getattr(self.inner, name, None)
        if value is None:
            return np.array(default)
        return self.on_all_zones(value, default) / (self.pce if name in self.inner._amounts else 1)

    def on_all_zones(self, values: Tensor, absent: float, over: Pairs | None = None) -> np.ndarray:
        """A number, or values by zone or pair, with ``absent`` for the other run's zones.

        A matrix is ``over`` some pairs: by default, those that were solved for.
        """
        if values.dim() == 2:
            values, over = values.detach(), over or self.solved_pairs
            if isinstance(self.pairs, PairList):
                return array(self.pairs.renumbered(values, over, self.places, absent))
            values = self.pairs.of(values, over, absent)
        if not values.dim() or np.array_equal(self.places, np.arange(len(values))):
            return array(values)
        padded = np.pad(array(values), (0, 1), constant_values=absent)  # which the place −1 reads
        return padded[np.ix_(*[self.places] * values.dim())]


def _pairs_of_both(runs: Mapping[Result, np.ndarray]) -> Pairs:
    """A list of the pairs with trips, if each run has one. Each has its ``Market.places``."""
    keys = []
    for result, places in runs.items():
        pairs = EVERY_PAIR if isinstance(result, Day) else solved_of(result).problem.pairs
        if not isinstance(pairs, PairList):
            return EVERY_PAIR
        origins, destinations = inverse(places, pairs.zones)[
            np.stack(np.divmod(pairs.keys, pairs.zones))
        ]
        keys.append(origins * len(places) + destinations)
    return PairList.union(len(places), keys)


def _markets(result: Result, places: np.ndarray, pairs: Pairs) -> Markets:
    if not isinstance(result, Day):
        return {
            x.name: Market(result, x.name, x.name, part_of(result, x.name), x.model, places, pairs)
            for x in solved_of(result).problem[0].classes
        }
    markets: dict[str | None, Market] = {}
    problem = solved_day(result).problem[0]
    assert isinstance(problem, DayProblem)
    for purpose in problem.purposes:
        name, part = purpose.name, result.purposes[purpose.name]
        modes = {mode: persons / part.occupancy for mode, persons in part.modes.items()}
        part = replace(part, demand=part.demand / part.occupancy, modes=modes)
        markets[name] = Market(result, name, part.user_class, part, purpose.model, places, pairs)
    return markets


# One class's benefit.


def _benefit(base: Market, scheme: Market, notes: list[str]) -> float:
    """The change in surplus, or NaN where it has no meaning. Warnings are added to ``notes``."""
    owner = scheme.owner
    if differences := [*_differences(base, scheme)]:
        fault = _about_models(base, scheme, differences, owner)
        base_surplus = _surplus_under(scheme, base)
        if base_surplus is None:
            notes.append(f"{fault} So no benefit is given.")
            return math.nan
        notes.append(
            f"{fault} The scheme's model gives the base's trips at the base's costs, so the "
            "benefit is measured by that model, and is not the difference of the runs' own "
            "surpluses."
        )
    else:
        base_surplus = base.surplus()
        if not alike(*_where_both_travel(base, scheme, "pair_costs", 0.0)).all():
            notes.append(
                f"The demand models{owner} have different pair costs, or pivot on different bases. "
                "The benefit counts that difference as a part of the scheme."
            )
    benefit = scheme.surplus() - base_surplus
    if scheme.is_optimum:
        benefit += scheme.externality() - base.externality()
    return benefit


def _surplus_under(scheme: Market, base: Market) -> float | None:
    """The base's surplus under the scheme's model, if it is a solution of that model too."""
    model = scheme.model
    same_zones = (scheme.places >= 0).all() and (base.places >= 0).all()
    if isinstance(model, Fixed) or not same_zones:
        return None
    skims = torch.from_numpy(base.skims)
    if skims[model.support].isinf().any():
        return None
    trips = model.function()(skims)
    modelled = {"": model.on_road(trips), **model.modes(trips)}
    observed = {"": base.matrix("demand"), **base.part.modes}
    if modelled.keys() != observed.keys():
        return None
    missed = sum(
        abs(array(modelled[mode]) / scheme.pce - base.on_all_zones(observed[mode], 0.0)).sum()
        for mode in modelled
    )
    if missed > REPRODUCTION_TOLERANCE * base.trips.sum():
        return None
    return float(model.surplus(skims, trips, model.objective(trips))) / scheme.pce


def _shared_out(benefit: float, base: Market, scheme: Market) -> _Gain:
    """Each origin gets its rule of a half, and a share by size of what those miss of the whole."""
    if math.isnan(benefit):  # an estimate of it would have no more meaning
        return _Gain(math.nan, math.nan, np.full(len(scheme.places), np.nan))
    halves = _rule_of_half(base, scheme)
    weights = abs(halves) if halves.any() else scheme.pairs.by_origin(scheme.trips)
    missed = benefit - halves.sum()
    return _Gain(benefit, halves.sum(), halves + missed * weights / (weights.sum() or 1.0))


def _rule_of_half(base: Market, scheme: Market) -> np.ndarray:
    """½ Σ (d + d′)(T − T′) for each origin, in the trips and the log-sum cost of all modes.

    A pair that only one run serves has no such term. Its trips are worth γ each, if they choose.
    """
    old_costs = base.costs
    new_costs = scheme.costs
    if not any(_differences(base, scheme)):  # between models, pair costs may stand for anything
        old_costs = old_costs + base.parameter("pair_costs", 0.0)
        new_costs = new_costs + scheme.parameter("pair_costs", 0.0)
    served = np.isfinite(old_costs) & np.isfinite(new_costs)
    saving = np.subtract(old_costs, new_costs, out=np.zeros_like(base.trips), where=served)
    on_served = (base.trips + scheme.trips) / 2 * saving
    on_others = scheme.parameter("gamma", 0.0) * (scheme.trips - base.trips)
    halves = scheme.pairs.by_origin(np.where(served, on_served, on_others))
    if scheme.is_optimum:
        halves += scheme.externality_by_origin() - base.externality_by_origin()
    return halves


# The sum over the classes.


def _common_unit(prices: Mapping[str | None, float], markets: Markets, notes: list[str]) -> str:
    """Cost if it has one price for all the classes that tell theirs, and otherwise money."""
    known = [price for name, price in prices.items() if price > 0 and markets[name].trips.any()]
    if alike(known, known[:1]).all():
        return COST
    if unknown := sorted({repr(markets[k].user_class) for k, x in prices.items() if math.isnan(x)}):
        notes.append(
            f"The classes' toll factors differ, so their benefits add up only in money, but class "
            f"{some(unknown)} has no toll factor above 0 to value its time by. So each class's "
            "benefit is given, and no sum."
        )
    return MONEY


def _added(
    gains: Mapping[str | None, _Gain], weights: Mapping[str | None, float], num_zones: int
) -> _Gain:
    if not gains:
        return _Gain(math.nan, math.nan, np.full(num_zones, np.nan))
    return _Gain(
        sum(weights[name] * gain.benefit for name, gain in gains.items()),
        sum(weights[name] * gain.rule_of_half for name, gain in gains.items()),
        np.sum([weights[name] * gain.by_origin for name, gain in gains.items()], axis=0),
    )


# Whether two runs have the same demand.


def _strands_other_trips(base: Result, scheme: Result, before: Markets, after: Markets) -> bool:
    """Whether the scheme loses fixed trips or totals, and not just those that the base lost."""
    # Elastic trips count as dropped too, but their loss is in the surplus.
    any_elastic = any(market.model.optional for market in after.values())
    if scheme.dropped and not any_elastic and not alike(base.dropped, scheme.dropped):
        return True
    return any(
        not alike(before[name].parameter(amount, 0.0), market.parameter(amount, 0.0)).all()
        for name, market in after.items()
        if market.is_stranded and name in before
        for amount in market.inner._amounts
    )


def _loses_trips(result: Result) -> bool:
    return bool(result.dropped or result.surplus == -math.inf)


def _about_dropped(base: Result, scheme: Result) -> str:
    if alike(base.dropped, scheme.dropped):
        return (
            "The runs differ in which trips were dropped, or which zones' arrivals were moved, for "
            "lack of a route. That can show in the totals as a saving."
        )
    return (
        f"The base dropped {base.dropped:,.6g} trips that had no route, and the scheme "
        f"{scheme.dropped:,.6g}. Trips that are not made show in the totals as a saving."
    )


def _about_models(base: Market, scheme: Market, differences: list[str], owner: str) -> str:
    if isinstance(base.model, Fixed) and isinstance(scheme.model, Fixed):
        return (
            f"The runs have different trips{owner}: {base.trips.sum():,.6g} in the base and "
            f"{scheme.trips.sum():,.6g} in the scheme, "
            f"with {(~alike(base.trips, scheme.trips)).sum():,} of the pairs changed."
        )
    return f"The runs have different demand models{owner}: they differ in {some(differences)}."


def _differences(base: Market, scheme: Market) -> Iterator[str]:
    """How two models differ, other than in the costs that a scheme may change."""
    old_kind = base.inner.describe()["model"]
    new_kind = scheme.inner.describe()["model"]
    if old_kind != new_kind:
        yield f"kind ({old_kind} and {new_kind})"
        return
    if isinstance(base.model, ModeChoice) and isinstance(scheme.model, ModeChoice):
        if not alike(array(base.model.mode_gamma), array(scheme.model.mode_gamma)):
            yield "the gamma among modes"
    elif base.model.off_road != scheme.model.off_road:
        yield "whether there are other modes"

    for name, dims in scheme.inner._dims.items():
        if name == "pairs":
            # As solved, these also leave out the pairs without a route, which a scheme may change.
            compared = np.isfinite(base.costs) & np.isfinite(scheme.costs)
            compared &= base.trips + scheme.trips > 1e-9
            values = [market.parameter(name, 0.0)[compared] for market in (base, scheme)]
            label = "the pairs allowed"
        elif name == "pair_costs":
            if not isinstance(scheme.inner, Exponential):  # whose are the costs that it pivots on
                continue
            values = _where_both_travel(base, scheme, name, 0.0)
            label = "costs"
        elif name in scheme.inner._amounts or dims < 2:
            values = [market.parameter(name, 0.0) for market in (base, scheme)]
            label = "trips" if dims == 2 else name
        else:
            values = _where_both_travel(base, scheme, name, 1.0 if name == "prior" else 0.0)
            label = name
        if not alike(*values).all():
            yield label


def _where_both_travel(base: Market, scheme: Market, name: str, default: float) -> list[np.ndarray]:
    """A parameter of each model, on the pairs that have trips in both runs."""
    used = (base.trips > 0) & (scheme.trips > 0)
    return [
        np.broadcast_to(market.parameter(name, default), used.shape)[used]
        for market in (base, scheme)
    ]
