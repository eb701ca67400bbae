"""What each project is worth, and which set of them is worth most within a budget.

A set's benefit is that of ``compare``, between the base and the network with the set built. Sets
are solved in batches, from warm starts. Projects interact, so no benefit is ever taken for a sum of
others: sums only say which sets to solve next.

If few sets fit the budget, all are solved. Otherwise the search is best-first. Around the best set
that it has not yet explored, it measures what adding or dropping each project gains, and solves the
sets that a knapsack of those gains suggests. It starts from nothing and from everything, since a
project may be of use only beside others. It ends by exchanging up to three projects of the best.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm import tqdm

from ..analysis.benefits import Yardstick
from ..analysis.measures import Result, traffic_totals, travel_totals
from ..day import Day
from ..equilibrium import Equilibrium
from ..errors import ConvergenceError, InputError, Message, Option, some, warn, without_warnings
from ..io.report import reading
from ..io.source import PathLike, Source, as_path
from ..network import Network, require_network
from ..network.network import link_values
from ..numerics.inputs import inputs_of, shape_of
from ..problem import LINK_TERMS
from ..solving.arguments import closed_mask, named_classes
from ..solving.calls import solve
from ..solving.day import solve_day
from ..solving.pivots import with_base_terms
from ..user_class import UserClass
from .edits import Periods, Projects, projects_in

# A benefit is a small difference of large sums, and its error goes as the root of the gap. In
# trials it stayed below this share of √gap × the total cost.
GAP = 1e-12
NOISE = 0.25

# Work is counted in origins × links, and not in seconds, so that every machine makes one choice.
_BATCH_WORK = 2**24
_SEARCH_WORK = 10**7
_MOST_SOLVES = 4000
_SOLVES_PER_PROJECT = 30  # what a search is allowed, however large the network

_PATIENCE = 12  # how many sets are explored in vain before the exchanges
_EXCHANGED = 30  # how many projects take part in those

_OF_SOURCE = ("columns", "header", "where", "ignore", "decimal", "encoding")
_OF_LINKS = ("sheet", "hours", "length_unit", "speed_unit", "time_unit", "capacity_per")
_OF_LINKS += ("typical", "speeds", "lane_capacities", "capacities", "uses")  # type: ignore[assignment]


@dataclass(frozen=True, eq=False, kw_only=True)
class Choice:
    """The set of projects that :func:`choose_projects` found.

    Attributes:
        projects: their names, in the table's order. There may be none.
        benefit, unit, cost: the set's benefit as :func:`compare` gives it, and its cost.
        result, base: the equilibrium with those projects built, and the one without any.
        optimal: whether every set within the budget was solved, so that none is better. If not,
            this is the best that a search found.
        sets: each set that was solved and fits the budget, best first, with the columns
            ``projects``, ``cost`` and ``benefit``.
    """

    projects: list[Hashable]
    benefit: float
    unit: str
    cost: float
    optimal: bool
    result: Equilibrium | Day
    base: Equilibrium | Day = dataclasses.field(repr=False)
    sets: pd.DataFrame = dataclasses.field(repr=False)


def rank_projects(
    network: Network | Mapping[str, Network],
    demand: Any,
    projects: pd.DataFrame | PathLike,
    **options: Any,
) -> pd.DataFrame:
    """What each project is worth if it alone is built, with the greatest benefit first.

    Args:
        network, demand: as for :func:`solve`, or the periods and classes of :func:`solve_day`.
        projects: a table of edits, which the manual's page on formats describes.
        options: those of :func:`solve`, where ``gap`` is 1e-12 by default, and those of
            :func:`read_network` that say how to read the table, such as ``columns`` and ``hours``.

    Returns:
        A row for each ``project``, with its ``cost``, its ``benefit`` as :func:`compare` gives it,
        ``benefit_cost_ratio``, and the changes in vehicle-time, vehicle-distance and revenue.
        ``verdict`` is ``"gain"``, ``"no effect"``, ``"harmful"``, ``"strands trips"`` or
        ``"unknown"``. The last two come last, and ``stranded_trips`` counts the trips.
    """
    return Schemes(_read(network, projects, options), demand, options).ranking()


def choose_projects(
    network: Network | Mapping[str, Network],
    demand: Any,
    projects: pd.DataFrame | PathLike,
    budget: float,
    *,
    max_solves: int | None = None,
    **options: Any,
) -> Choice:
    """The set of projects with the greatest benefit whose cost is at most ``budget``.

    Projects that set the same field of one link exclude each other. A set that strands trips is
    never chosen. Of sets whose benefits differ by less than the solver's error, the cheapest is.

    Args:
        network, demand, projects, options: as for :func:`rank_projects`.
        max_solves: if no more sets than this fit the budget, all are solved. Otherwise a search
            solves about as many at most. By default it is 4,000, and less on a large network.
    """
    require_budget(budget, max_solves)
    return Schemes(_read(network, projects, options), demand, options).choice(budget, max_solves)


def require_budget(budget: object, max_solves: object) -> None:
    if isinstance(budget, bool) or not isinstance(budget, Real | Tensor) or not float(budget) >= 0:
        raise InputError(Option("budget", budget), " is not a number, 0 or more.")
    if max_solves is not None and not (isinstance(max_solves, int | np.integer) and max_solves > 0):
        raise InputError(Option("max_solves", max_solves), " is not a whole number, 1 or more.")


def _read(network: Any, table: pd.DataFrame | PathLike, options: dict[str, Any]) -> Projects:
    """The projects in a table. The options for reading it are removed from ``options``."""
    periods: Periods = network if isinstance(network, Mapping) and network else {None: network}
    for each in periods.values():
        require_network(each)
        if batch := shape_of(inputs_of(each)):
            raise InputError(f"Projects are for one network, not a batch of shape {list(batch)}.")
    of_source, of_links = (
        {name: options.pop(name) for name in names if name in options}
        for names in (_OF_SOURCE, _OF_LINKS)
    )
    with reading(stacklevel=5) as report:
        if isinstance(table, pd.DataFrame):
            source, frame = Source(Path("projects"), report, **of_source), table
        else:
            source, frame = Source(as_path(table), report, **of_source), None
        projects = projects_in(source, frame, periods, **of_links)
        source.require_used()
        return projects


class TollMultiple(NamedTuple):
    """As a class's toll: it pays this many times the network's, whatever a project makes that."""

    factor: float


class Schemes:
    """Solves sets of projects, each a mask over them, and remembers what they are worth.

    Attributes:
        noise: the solver's error in a benefit.
        shortfalls: why some sets have no benefit, though they strand no trips.
    """

    def __init__(self, projects: Projects, demand: Any, options: Mapping[str, Any]) -> None:
        self.projects, self._options = projects, {"gap": GAP, **options}
        self._progress = self._options.pop("progress", False)
        self._is_strict = self._options.pop("strict", True)
        network = next(iter(projects.periods.values()))
        self._demand = with_base_terms(network, demand) if None in projects.periods else demand
        self._warn_of_own_tolls()

        nothing = np.zeros(len(projects.names), dtype=bool)
        self.base = self._solve(projects.only(nothing), nothing, strict=self._is_strict)
        if batch := list(self.base.objective.shape):
            raise InputError(f"Projects are for one scenario, not a batch of shape {batch}.")
        self._yardstick = Yardstick(self.base)
        self.unit = self._yardstick.unit
        self.noise = NOISE * math.sqrt(max(self._options["gap"], 1e-16)) * self._yardstick.scale
        self.shortfalls: list[Message] = []
        self._known = {nothing.tobytes(): 0.0}
        self._start, self._best = self.base, 0.0
        layers = len(projects.periods) * len(named_classes(demand) or [demand])
        self._work = layers * network.num_zones * (network.num_links + len(projects.added))

    def ranking(self) -> pd.DataFrame:
        projects = self.projects
        before = _totals(self.base)
        rows: dict[int, dict[str, Any]] = {}
        with tqdm(total=len(projects.names), unit=" projects", disable=not self._progress) as bar:
            for numbers, results, benefits, strands in self._solved(
                np.eye(len(projects.names)) > 0
            ):
                for k, number in enumerate(numbers):
                    row = rows[number] = {"benefit": benefits[k], "stranded_trips": 0.0}
                    row["verdict"] = "strands trips" if strands[k] else self._verdict(benefits[k])
                    if strands[k]:  # trips that are not made would show as a saving
                        row["stranded_trips"] = float(results.dropped[k]) - self.base.dropped
                        row["benefit"] = benefits[k] if benefits[k] < 0 else math.nan
                    elif not math.isnan(benefits[k]):
                        row |= {
                            name: x - before[name]
                            for name, x in _totals(results[k], before).items()
                        }
                bar.update(len(numbers))

        columns = ["verdict", "benefit", *before, "stranded_trips"]
        table = pd.DataFrame([rows[k] for k in sorted(rows)], columns=columns)
        table.insert(0, "project", pd.Series(projects.names))
        table.insert(2, "cost", projects.costs)
        table.insert(
            4, "benefit_cost_ratio", table["benefit"] / table["cost"].where(projects.costs > 0)
        )
        merit = table["benefit"].mask(table["verdict"] == "no effect", 0.0)
        merit = merit.mask(table["verdict"] == "strands trips", -math.inf)
        order = np.lexsort((projects.costs, table["stranded_trips"], -merit))
        return self._finished(table.iloc[order].reset_index(drop=True))

    def choice(self, budget: float, max_solves: int | None) -> Choice:
        projects = self.projects
        least = _SOLVES_PER_PROJECT * len(projects.names)
        limit = max_solves or max(min(_SEARCH_WORK // self._work, _MOST_SOLVES), least)
        search = Search(self._benefits, projects.costs, projects.rivals, float(budget), self.noise)
        every_set = search.all_sets(limit)
        total = limit if every_set is None else len(every_set)
        with tqdm(total=total, unit=" sets", disable=not self._progress) as self._bar:
            if every_set is None:
                search.run(limit)
            else:
                search.value(every_set)

        chosen = search.best()
        with without_warnings():
            result = self._solve(projects.only(chosen), chosen, start=self._start, strict=False)
        sets, benefits = search.affordable()
        names = np.fromiter(projects.names, object)
        table = pd.DataFrame({"projects": [tuple(names[mask]) for mask in sets]})
        table = table.assign(cost=sets @ projects.costs, benefit=benefits)
        choice = Choice(
            projects=names[chosen].tolist(),
            benefit=self._known[chosen.tobytes()],
            unit=self.unit,
            cost=math.fsum(projects.costs[chosen]),
            optimal=every_set is not None and not self.shortfalls,
            result=result if chosen.any() else self.base,
            base=self.base,
            sets=table,
        )
        return self._finished(choice)

    def _finished(self, outcome: Any) -> Any:
        """What was asked for. If a solve stopped short, ``strict`` raises it in an error."""
        if self.shortfalls:
            count = f" So {len(self.shortfalls):,} in all have no benefit." * (
                len(self.shortfalls) > 1
            )
            first = min(self.shortfalls, key=lambda message: message.kind != "stopped short")
            if self._is_strict and first.kind == "stopped short":
                raise ConvergenceError(Message(first, count), outcome)
            warn(first, count, stacklevel=4)
        return outcome

    def _verdict(self, benefit: float) -> str:
        if abs(benefit) <= self.noise:
            return "no effect"
        return "unknown" if math.isnan(benefit) else "gain" if benefit > 0 else "harmful"

    def _benefits(self, sets: np.ndarray) -> np.ndarray:
        """Each set's benefit, or −∞ if it has none or strands trips."""
        is_new = [mask.tobytes() not in self._known for mask in sets]
        self._bar.update(is_new.count(False))
        for numbers, results, benefits, strands in self._solved(sets[is_new]):
            benefits = np.where(strands | np.isnan(benefits), -np.inf, benefits)
            if benefits.max() > self._best:  # the sets to come will be more like it than the base
                self._start, self._best = results[int(benefits.argmax())], benefits.max()
            self._bar.update(len(numbers))
        return np.array([self._known[mask.tobytes()] for mask in sets])

    def _solved(self, sets: np.ndarray) -> Iterator[tuple[list[int], Any, np.ndarray, np.ndarray]]:
        """Each batch's places among the ``sets``, its results, benefits and stranded trips."""
        _, groups = np.unique(sets[:, self.projects.relabelling], axis=0, return_inverse=True)
        size = min(max(_BATCH_WORK // self._work, 4), 256)
        for group in np.unique(groups):
            members = np.flatnonzero(groups == group)
            for numbers in np.array_split(members, math.ceil(len(members) / size)):
                yield numbers.tolist(), *self._batch(sets[numbers])

    def _batch(self, sets: np.ndarray) -> tuple[Result | None, np.ndarray, np.ndarray]:
        options = {"start": self._start, "strict": False, "unreachable": "drop"}
        benefits, strands = np.full(len(sets), np.nan), np.zeros(len(sets), dtype=bool)
        try:
            with without_warnings():
                results = self._solve(self.projects, sets, **options)
        except InputError as error:  # no set of the batch is valid
            results, failures = None, {(k,): error.message for k in range(len(sets))}
        else:
            benefits, strands = self._yardstick(results)
            failures = results.failures
        for k, mask in enumerate(sets):
            if (k,) in failures:
                benefits[k] = np.nan
            if np.isnan(benefits[k]) and not strands[k] and mask.tobytes() not in self._known:
                names = some([repr(self.projects.names[j]) for j in np.flatnonzero(mask)])
                cause = failures.get(
                    (k,), "It serves trips that the base dropped, at no known gain."
                )
                is_short = (k,) in failures and results is not None and results.iterations[k] > 0
                kind = "stopped short" if is_short else "no benefit"
                self.shortfalls.append(Message(cause, kind=kind, place=f"With project {names}"))
            is_usable = not (strands[k] or np.isnan(benefits[k]))
            self._known[mask.tobytes()] = float(benefits[k]) if is_usable else -math.inf
        return results, benefits, strands

    @torch.no_grad()
    def _solve(self, projects: Projects, sets: np.ndarray, **options: Any) -> Result:
        networks = projects.built(sets)
        demand = self._demand
        if classes := named_classes(demand):
            demand = [_class_on(user, projects.periods, networks) for user in classes]
        if None in networks:
            return solve(networks[None], demand, **self._options | options)
        return solve_day(networks, demand, **self._options | options)  # type: ignore[arg-type]

    def _warn_of_own_tolls(self) -> None:
        added = self.projects.added
        if any(x.field == "toll" and (x.value or x.link not in added) for x in self.projects.edits):
            for user in named_classes(self._demand) or ():
                tolls = user.toll.values() if isinstance(user.toll, Mapping) else [user.toll]
                if not all(isinstance(toll, Real | TollMultiple | None) for toll in tolls):
                    warn(
                        f"Class {user.name!r} has its own toll on each link, which no project "
                        "changes. On a new link it pays the project's."
                    )


def _totals(result: Result, names: Mapping[str, float] | None = None) -> dict[str, float]:
    """What a project changes, under the names of the ranking's columns."""
    totals = {
        f"{name}_change": x for name, x in travel_totals(result).items() if "speed" not in name
    }
    totals["revenue_change"] = traffic_totals(result)["total_toll"]
    return totals if names is None else {name: totals[name] for name in names}


def _class_on(user: UserClass, old: Periods, new: Periods) -> UserClass:
    """A class whose values by link also cover the new links, in every period."""

    def extended(key: str, given: Any, period: str | None) -> Any:
        network, count = new[period], old[period].num_links
        if isinstance(given, TollMultiple):
            return given.factor * network.toll
        if key == "closed_links":
            mask = closed_mask(old[period], dataclasses.replace(user, closed_links=given))
            return (
                given
                if mask is None
                else torch.nn.functional.pad(mask, (0, network.num_links - count))
            )
        values = link_values(f"{key} of class {user.name!r}", given, old[period])
        rest = network.toll[..., count:] * (key == "toll")
        if (values == values[..., :1]).all():  # one value for all links holds for new ones too
            rest = values[..., :1].expand_as(rest)
        return torch.cat([values.expand(*rest.shape[:-1], count), rest], -1)

    changes = {}
    for key in filter(user._states, LINK_TERMS):
        given = getattr(user, key)
        if None in old:
            changes[key] = extended(key, given, None)
        else:
            by_period = given if isinstance(given, Mapping) else dict.fromkeys(old, given)
            changes[key] = {x: extended(key, y, x) if x in old else y for x, y in by_period.items()}
    return dataclasses.replace(user, **changes)


class Search:
    """Looks for the set of greatest benefit within a budget.

    Args:
        benefits: of some sets ``[sets, projects]``, or −∞ for one that must not be chosen.
        rivals: the projects that exclude each other, ``[projects, projects]``.
        noise: benefits that differ by no more are the same.
    """

    def __init__(
        self,
        benefits: Callable[[np.ndarray], np.ndarray],
        costs: np.ndarray,
        rivals: np.ndarray,
        budget: float,
        noise: float,
    ) -> None:
        self._benefits, self._costs, self._rivals, self._noise = benefits, costs, rivals, noise
        self._budget = budget + 1e-14 * abs(costs).sum()  # 0.1 + 0.2 is within 0.3
        self._nothing = np.zeros(len(costs), dtype=bool)
        self._single = np.eye(len(costs), dtype=bool)
        self._known = {self._nothing.tobytes(): 0.0}
        self._random = np.random.default_rng(0)

    def all_sets(self, limit: int) -> np.ndarray | None:
        """Every set that may be chosen, or None if there are more than ``limit``."""
        sets = self._nothing[None]
        for project in np.argsort(self._costs, kind="stable"):  # savings first, which fund others
            larger = sets | self._single[project]
            sets = np.concatenate([sets, larger[self._allowed(larger)]])
            if len(sets) > limit:
                return None
        return sets

    def value(self, sets: np.ndarray) -> np.ndarray:
        """The sets' benefits. None is solved twice."""
        if new := {mask.tobytes(): mask for mask in sets if mask.tobytes() not in self._known}:
            self._known |= zip(new, self._benefits(np.array([*new.values()])).tolist(), strict=True)
        return np.array([self._known[mask.tobytes()] for mask in sets])

    def affordable(self) -> tuple[np.ndarray, np.ndarray]:
        """The solved sets that may be chosen, best first, and their benefits."""
        sets = np.frombuffer(b"".join(self._known), bool).reshape(len(self._known), -1)
        benefits = np.array([*self._known.values()])
        order = np.argsort(-benefits, kind="stable")
        order = order[(self._allowed(sets) & (benefits > -np.inf))[order]]
        return sets[order], benefits[order]

    def best(self) -> np.ndarray:
        """Of those as good as any: the cheapest, then the smallest, then the first in the table."""
        sets, benefits = self.affordable()
        sets = sets[benefits >= benefits[0] - self._noise]
        return sets[np.lexsort((*~sets.T[::-1], sets.sum(1), sets @ self._costs.clip(min=0)))[0]]

    def run(self, limit: int) -> None:
        """Solve about ``limit`` sets at most."""
        alone = self._explore(self._nothing)
        harmless = np.where(alone >= -self._noise, 1 + alone.clip(min=0), -np.inf)
        self._explore(self._filled(harmless[None], np.inf)[0])

        explored: set[bytes] = set()
        vain = 0
        while vain < _PATIENCE and len(self._known) < 0.75 * limit:
            sets, benefits = self.affordable()
            centre = next((mask for mask in sets if mask.tobytes() not in explored), None)
            if centre is None:
                break
            explored.add(centre.tobytes())
            self._explore(centre)
            vain = 0 if self.affordable()[1][0] > benefits[0] + self._noise else vain + 1

        # Past the limit, this only makes sure that no one project should be added or dropped.
        centre = None
        while not np.array_equal(centre, centre := self.best()):
            gains = self._gains(centre)
            exchanges = self._exchanges(centre, gains)
            step = 4 * len(centre)
            for first in range(0, len(exchanges), step):
                if len(self._known) >= limit or not np.array_equal(self.best(), centre):
                    break
                self.value(exchanges[first : first + step])

    def _allowed(self, sets: np.ndarray) -> np.ndarray:
        return (sets @ self._costs <= self._budget) & ~((sets @ self._rivals) & sets).any(1)

    def _gains(self, centre: np.ndarray) -> np.ndarray:
        """What each project adds to the others of a set, or to those that it does not exclude."""
        (value,) = self.value(centre[None])
        if value == -np.inf:
            return np.full(len(centre), -np.inf)
        changes = self.value((centre ^ self._single) & ~self._rivals) - value
        losses = np.where(centre, -changes, 0.0).clip(max=1e100)  # without one, trips may strand
        return np.where(centre, losses, changes + self._rivals @ losses)

    def _explore(self, centre: np.ndarray) -> np.ndarray:
        """Solve the most promising sets around one, and give its gains."""
        gains, count = self._gains(centre), len(centre)
        # Gains hold only near the centre, so they are shaken, and its own projects are favoured.
        spread = np.linspace(0, 1, count)[:, None]
        shaken = spread * self._random.normal(size=(count, count))
        shaken += centre * self._random.random((count, 1))
        worth = np.where(gains > self._noise, gains, -np.inf) * np.exp(shaken)
        # A saving may be worth some harm, for what it pays for.
        is_saving = (self._costs < 0) & (gains > -np.inf)
        worth[is_saving & (self._random.random((count, count)) < spread)] = 1.0
        self.value(self._filled(worth, self._budget))
        self.value(self._exchanges(centre, gains)[:count])
        return gains

    def _filled(self, worth: np.ndarray, budget: float) -> np.ndarray:
        """For each row, the projects of most worth for their cost, taken while they fit."""
        per_cost = np.divide(
            worth, self._costs, out=np.full_like(worth, np.inf), where=self._costs > 0
        )
        sets = np.zeros(worth.shape, dtype=bool)
        rows = np.arange(len(sets))
        for next_best in np.lexsort((-worth, -per_cost)).T:
            fits = sets @ self._costs + self._costs[next_best] <= budget
            fits &= ~(sets & self._rivals[next_best]).any(1)
            sets[rows, next_best] = fits & (worth[rows, next_best] > 0)
        return sets

    def _exchanges(self, centre: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """The unsolved sets that differ from one in two or three projects, most promising first."""
        changes = np.where(centre, -gains, gains).clip(min=-1e100)
        # Of many projects, the weakest within the set meet the strongest outside it.
        per_cost = pd.Series(changes / self._costs.clip(min=1e-100))
        ranks = per_cost.groupby(centre).rank(method="first", ascending=False)
        movable = self._single[np.argsort(ranks.to_numpy(), kind="stable")[:_EXCHANGED]]
        picks = [(*pair, pair[-1]) for pair in combinations(range(len(movable)), 2)]
        picks += combinations(range(len(movable)), 3)
        flips = movable[np.array(picks, dtype=int).reshape(-1, 3)].any(1)
        flips = flips[self._allowed(centre ^ flips)]
        sets = centre ^ flips[np.argsort(-(flips @ changes), kind="stable")]
        return sets[[mask.tobytes() not in self._known for mask in sets]]
