"""What each project is worth, and which set of them is worth most within a budget.

A set's benefit is that of ``compare``, between the base and the network with the set built. Sets
are solved in batches, from warm starts. Projects interact, so no benefit is ever taken for a sum of
others.

If few sets fit the budget, all are solved. Otherwise a surrogate says which to solve next: with x
the mask of a set, a quadratic xᵀQx is fitted to the benefits so far. Its diagonal is what each
project gains alone, and the rest what two of them add to each other or take away. The sets that it
rates best are solved, and it is fitted again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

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
from ..solving.pivots import with_base_terms
from ..solving.solve_day import solve_day
from ..user_class import UserClass
from .edits import LINK_OPTIONS, Periods, Projects, projects_in
from .trials import TRIAL_GAP

T = TypeVar("T")

# A benefit is a small difference of large sums, and its error goes as the root of the gap. In
# trials it stayed below this share of √gap × the total cost.
NOISE = 0.25

# Work is counted in origins × links, and not in seconds, so that every machine makes one choice.
_LITTLE_WORK = 10**5  # a solve of less is so quick that it may as well be finer
_FINE = {"gap": 1e-12, "residual": 1e-8}
_BATCH_WORK = 2**25
_SEARCH_WORK = 10**7
_MOST_SOLVES = 1500
_SOLVES_PER_PROJECT = 30  # what a search is allowed, however large the network

_FITTED = 200  # how many of the best sets the surrogate is fitted to, and as many others
_POPULATION = 200  # of the sets that are bred to maximise it

_SHORT = "stopped short"  # the kind of a message
_SOURCE_OPTIONS = ("columns", "header", "where", "ignore", "decimal", "encoding")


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
    base: Equilibrium | Day = field(repr=False)
    sets: pd.DataFrame = field(repr=False)


def rank_projects(
    network: Network | Mapping[str, Network],
    demand: Any,
    projects: pd.DataFrame | PathLike,
    **options: Any,
) -> pd.DataFrame:
    """What each project is worth if it alone is built, with the greatest benefit first.

    Args:
        network, demand: as for :func:`solve`, or the periods and classes of :func:`solve_day`.
        projects: a table of edits, which the manual's page on planning describes.
        options: those of :func:`solve`, and those of :func:`read_network` that say how to read
            the table, such as ``columns`` and ``hours``. By default ``gap`` is 1e-10, or 1e-12 on
            a small network.

    Returns:
        A row for each ``project``, with its ``cost``, its ``benefit`` and ``unit`` as
        :func:`compare` gives them, ``benefit_cost_ratio``, and the changes in travel and revenue.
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
            solves about as many. By default it is 30 for each project, or on a small network
            at least 1,500.
    """
    require_budget(budget, max_solves)
    return Schemes(_read(network, projects, options), demand, options).choice(budget, max_solves)


def require_budget(budget: Any, max_solves: Any) -> None:
    if isinstance(budget, bool) or not isinstance(budget, Real | Tensor) or not float(budget) >= 0:
        raise InputError(Option("budget", budget), " is not a number, 0 or more.")
    if max_solves is not None and not (isinstance(max_solves, Integral) and int(max_solves) > 0):
        raise InputError(Option("max_solves", max_solves), " is not a whole number, 1 or more.")


def _read(network: Any, table: pd.DataFrame | PathLike, options: dict[str, Any]) -> Projects:
    """The projects in a table. The options for reading it are removed from ``options``."""
    periods: Periods = network if isinstance(network, Mapping) and network else {None: network}
    for each in periods.values():
        require_network(each)
        if batch := shape_of(inputs_of(each)):
            raise InputError(f"Projects are for one network, not a batch of shape {list(batch)}.")
    of_source = {name: options.pop(name) for name in _SOURCE_OPTIONS if name in options}
    of_links = {name: options.pop(name) for name in (*LINK_OPTIONS, "sheet") if name in options}
    if not isinstance(hours := of_links.get("hours"), Mapping):
        hours = dict.fromkeys(periods, hours)
    if hours.keys() != periods.keys():
        raise InputError(Option("hours"), " must be one number, or have one for each period.")
    by_period = {name: of_links | {"hours": hours[name]} for name in periods}

    with reading(stacklevel=5) as report:
        if isinstance(table, pd.DataFrame):
            source, frame = Source(Path("projects"), report, **of_source), table
        else:
            source, frame = Source(as_path(table), report, **of_source), None
        projects = projects_in(source, frame, periods, by_period)
        source.require_used()
        return projects


class TollMultiple(NamedTuple):
    """As a class's toll: it pays this many times the network's, whatever a project makes that."""

    factor: float


class _Outcome(NamedTuple):
    """A solved set, which is one ``sample`` of a batch's ``results``. A benefit may be NaN."""

    benefit: float
    strands: bool
    results: Any
    sample: int


class Schemes:
    """Solves sets of projects, each a mask over them, and measures them against the ``base``.

    Attributes:
        unit, noise: that of a benefit, and the solver's error in one.
    """

    def __init__(self, projects: Projects, demand: Any, options: Mapping[str, Any]) -> None:
        self.projects = projects
        network = next(iter(projects.periods.values()))
        layers = len(projects.periods) * len(named_classes(demand) or [demand])
        self._work = layers * network.num_zones * (network.num_links + len(projects.added))
        is_fine = self._work < _LITTLE_WORK and "gap" not in options
        self._options = {**(_FINE if is_fine else {"gap": TRIAL_GAP}), **options}
        self._has_bar = self._options.pop("progress", False)
        self._is_strict = self._options.pop("strict", True)
        self._demand = with_base_terms(network, demand) if None in projects.periods else demand
        self._shortfalls: list[Message] = []  # why sets that strand no trips have no benefit
        self._warn_of_own_tolls()

        nothing = np.zeros(len(projects.names), dtype=bool)
        self.base = self._start = self._solve(projects.only(nothing), nothing)
        if batch := list(self.base.objective.shape):
            raise InputError(f"Projects are for one scenario, not a batch of shape {batch}.")
        self._yardstick = Yardstick(self.base)
        self.unit = self._yardstick.unit
        self.noise = NOISE * math.sqrt(max(self._options["gap"], 1e-16)) * self._yardstick.scale

    def ranking(self) -> pd.DataFrame:
        names, costs, before = self.projects.names, self.projects.costs, _totals(self.base)
        rows = {}
        with tqdm(total=len(names), unit=" projects", disable=not self._has_bar) as bar:
            for number, outcome in self._outcomes(np.eye(len(names), dtype=bool), bar):
                rows[number] = self._row(outcome, before)
        columns = ["verdict", "benefit", *before, "stranded_trips"]
        table = pd.DataFrame([rows[number] for number in sorted(rows)], columns=columns)
        table.insert(0, "project", pd.Series(names))
        table.insert(2, "cost", costs)
        has_ratio = (costs > 0) & (table["verdict"] != "strands trips")
        table.insert(4, "benefit_cost_ratio", table["benefit"] / table["cost"].where(has_ratio))
        table["unit"] = self.unit

        merit = table["benefit"].mask(table["verdict"] == "no effect", 0.0)
        merit = merit.mask(table["verdict"] == "strands trips", -math.inf)
        order = np.lexsort((costs, table["stranded_trips"], -merit))
        return self._finished(table.iloc[order].reset_index(drop=True))

    def choice(self, budget: float, max_solves: int | None) -> Choice:
        projects = self.projects
        least = _SOLVES_PER_PROJECT * len(projects.names)
        limit = max_solves or max(min(_SEARCH_WORK // self._work, _MOST_SOLVES), least)
        most = 0.0

        def benefits(sets: np.ndarray) -> np.ndarray:
            nonlocal most
            values = np.full(len(sets), -np.inf)
            for number, (benefit, strands, results, sample) in self._outcomes(sets, bar):
                if not (strands or math.isnan(benefit)):
                    values[number] = benefit
                if values[number] > most:  # the sets to come will be more like it than the base
                    self._start, most = results[sample], benefit
            return values

        search = Search(benefits, projects.costs, projects.rivals, float(budget), self.noise)
        every_set = search.all_sets(limit)
        total = limit if every_set is None else len(every_set) - 1
        with tqdm(total=total, unit=" sets", disable=not self._has_bar) as bar:
            if every_set is None:
                search.run(limit)
            else:
                search.value(every_set)

        chosen, result = search.best(), self.base
        if chosen.any():  # again, without the links that other projects would have added
            with without_warnings():
                result = self._solve(projects.only(chosen), chosen, start=self._start, strict=False)
            if not result.converged:
                self._shortfalls.append(Message("The choice did not converge.", kind=_SHORT))
        names = np.fromiter(projects.names, object)
        sets, values = search.affordable()
        table = pd.DataFrame({"projects": [tuple(names[mask]) for mask in sets]})
        choice = Choice(
            projects=names[chosen].tolist(),
            benefit=float(search.value(chosen[None])[0]),
            unit=self.unit,
            cost=math.fsum(projects.costs[chosen]),
            optimal=every_set is not None and not self._shortfalls,
            result=result,
            base=self.base,
            sets=table.assign(cost=sets @ projects.costs, benefit=values),
        )
        return self._finished(choice)

    def _row(self, outcome: _Outcome, before: Mapping[str, float]) -> dict[str, object]:
        benefit, strands, results, sample = outcome
        if strands:  # trips that are not made would show as a saving
            lost = float(results.dropped[sample]) - self.base.dropped
            harm = benefit if benefit < 0 else math.nan
            return {"verdict": "strands trips", "benefit": harm, "stranded_trips": lost}
        if math.isnan(benefit):
            return {"verdict": "unknown"}
        after = _totals(results[sample])
        changes = {name: after[name] - before[name] for name in before}
        verdict = "gain" if benefit > 0 else "harmful"
        verdict = verdict if abs(benefit) > self.noise else "no effect"
        return {"verdict": verdict, "benefit": benefit, **changes, "stranded_trips": 0.0}

    def _finished(self, answer: T) -> T:
        """What was asked for. If a solve stopped short, ``strict`` raises it in an error."""
        if self._shortfalls:
            first = min(self._shortfalls, key=lambda message: message.kind != _SHORT)
            count = len(self._shortfalls)
            others = f" In all, {count:,} have no known benefit." if count > 1 else ""
            if self._is_strict and first.kind == _SHORT:
                raise ConvergenceError(Message(first, others), answer)
            warn(first, others, stacklevel=4)
        return answer

    def _outcomes(self, sets: np.ndarray, bar: tqdm) -> Iterator[tuple[int, _Outcome]]:
        """Each set's place and outcome, in the order of the batches."""
        _, groups = np.unique(sets[:, self.projects.relabelling], axis=0, return_inverse=True)
        size = min(max(_BATCH_WORK // self._work, 1), 256)
        for group in np.unique(groups):
            members = np.flatnonzero(groups == group)
            for numbers in np.array_split(members, math.ceil(len(members) / size)):
                yield from zip(numbers.tolist(), self._batch(sets[numbers]), strict=True)
                bar.update(len(numbers))

    def _batch(self, sets: np.ndarray) -> Iterator[_Outcome]:
        results: Any = None
        benefits, strands = np.full(len(sets), np.nan), np.zeros(len(sets), dtype=bool)
        options = {"start": self._start, "strict": False, "unreachable": "drop"}
        try:
            with without_warnings():
                results = self._solve(self.projects, sets, **options)
        except InputError as error:  # no set of the batch is valid
            failures = {(k,): error.message for k in range(len(sets))}
        else:
            (benefits, strands), failures = self._yardstick(results), results.failures

        for k, mask in enumerate(sets):
            failure = failures.get((k,))
            benefit = math.nan if failure else float(benefits[k])
            if math.isnan(benefit) and not strands[k]:
                names = some([repr(self.projects.names[j]) for j in np.flatnonzero(mask)])
                cause = failure or "It serves trips that the base dropped, at no known gain."
                is_short = failure and results is not None and not math.isnan(results.gap[k])
                kind = _SHORT if is_short else "no benefit"
                self._shortfalls.append(Message(cause, kind=kind, place=f"With project {names}"))
            yield _Outcome(benefit, bool(strands[k]), results, k)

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
                        "changes. It pays a project's toll only on a new link, if at all."
                    )


def _totals(result: Result) -> dict[str, float]:
    """What a project changes, under the names of the ranking's columns."""
    travel = {name: x for name, x in travel_totals(result).items() if "speed" not in name}
    totals = travel | {"revenue": traffic_totals(result)["total_toll"]}
    return {f"{name}_change": total for name, total in totals.items()}


def _class_on(user: UserClass, old: Periods, new: Periods) -> UserClass:
    """A class whose values by link also cover the new links, in every period."""

    def extended(key: str, given: Any, period: str | None) -> Any:
        network, count = new[period], old[period].num_links
        if isinstance(given, TollMultiple):
            return given.factor * network.toll
        if key == "closed_links":
            mask = closed_mask(old[period], replace(user, closed_links=given))
            more = network.num_links - count
            return given if mask is None else torch.nn.functional.pad(mask, (0, more))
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
    return replace(user, **changes)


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
        self._rival_pairs = np.argwhere(np.triu(rivals))
        self._budget = budget + 1e-14 * abs(costs).sum()  # 0.1 + 0.2 is within 0.3
        self._nothing = np.zeros(len(costs), dtype=bool)
        self._single = np.eye(len(costs), dtype=bool)
        self._known = {bytes(self._nothing): 0.0}
        self._random = np.random.default_rng(0)

    def all_sets(self, limit: int) -> np.ndarray | None:
        """Every set that may be chosen, or None if there are more than ``limit``."""
        sets = self._nothing[None]
        for project in np.argsort(self._costs, kind="stable"):  # savings first, which fund others
            sets = np.concatenate([sets, self._if_allowed(sets | self._single[project])])
            if len(sets) > limit:
                return None
        return sets

    def value(self, sets: np.ndarray) -> np.ndarray:
        """The sets' benefits. None is solved twice."""
        if len(new := self._unsolved(sets)):
            self._known |= zip(map(bytes, new), self._benefits(new).tolist(), strict=True)
        return np.array([self._known[bytes(mask)] for mask in sets])

    def affordable(self) -> tuple[np.ndarray, np.ndarray]:
        """The solved sets that may be chosen, best first, and their benefits."""
        sets, benefits = self._solved()
        order = np.argsort(-benefits, kind="stable")
        order = order[(self._allowed(sets) & (benefits > -np.inf))[order]]
        return sets[order], benefits[order]

    def best(self) -> np.ndarray:
        """Of those as good as any: the cheapest, then the smallest, then the first in the table."""
        sets, benefits = self.affordable()
        sets = sets[benefits >= benefits[0] - self._noise]
        return sets[np.lexsort((*~sets.T[::-1], sets.sum(1), sets @ self._costs.clip(min=0)))[0]]

    def run(self, limit: int) -> None:
        """Solve about ``limit`` sets."""
        count = len(self._costs)
        # Some projects are of use only together, which shows when each is taken from them all.
        everything = self._without_rivals(~self._nothing[None])
        first = [self._single, everything, everything & ~self._single, self._random_sets(2 * count)]
        self.value(np.concatenate(first))
        explored = len(self._known)

        while (left := limit - len(self._known)) > 0:
            surrogate = self._surrogate(explored)
            # Sets that are bred from random ones may reach another peak than the best's.
            starts = self.affordable()[0][: _POPULATION // 4], self._random_sets(_POPULATION)
            bred = np.concatenate([self._bred(parents, surrogate) for parents in starts])
            promising = self._fittest(bred, surrogate)
            if not len(promising):
                break
            self.value(promising[: min(max(2 * count, len(self._known) // 10), left)])

        # Make sure that no one project should be dropped, added, or put in its rivals' place.
        while True:
            near = self._if_allowed((self.best() ^ self._single) & ~self._rivals)
            if not len(self._unsolved(near)):
                break
            self.value(near)

    def _surrogate(self, explored: int) -> Tensor:
        """Q, by ridge regression on the sets first ``explored``, the best since, and some others.

        It is solved for a weight on each set, since the pairs of projects may be far more.
        """
        sets, benefits = self._solved()
        later = explored + np.argsort(-benefits[explored:], kind="stable")
        others = self._random.permutation(later[_FITTED:])
        fitted = np.r_[:explored, later[:_FITTED], others[:_FITTED]]
        benefits = benefits.clip(min=-benefits.max())  # or one disaster would swamp the fit
        # In torch, since NumPy's algebra would take every core, whatever the threads allowed.
        x, y = torch.from_numpy(sets[fitted]).double(), torch.from_numpy(benefits[fitted])
        # The prior expects more of a project alone than of a pair.
        shared, alone, ridge = x @ x.T, 10.0, 0.1
        kernel = shared**2 + alone * shared
        kernel.diagonal().add_(ridge)
        weights = torch.linalg.solve(kernel, y)
        return (x.T * weights) @ x + torch.diag(alone * weights @ x)

    def _bred(self, sets: np.ndarray, surrogate: Tensor) -> np.ndarray:
        """Unsolved sets that the surrogate rates highly, by crossing and mutating these."""
        count = len(self._costs)
        for _ in range(8 + count // 4):
            if len(sets):
                one, other = sets[self._random.integers(len(sets), size=(2, 2 * _POPULATION))]
                crossed = np.where(self._random.random(one.shape) < 0.5, one, other)
                mutated = crossed ^ (self._random.random(one.shape) < 1 / count)
                sets = self._fittest(np.concatenate([sets, mutated]), surrogate)
        return sets

    def _fittest(self, sets: np.ndarray, surrogate: Tensor) -> np.ndarray:
        sets = self._if_allowed(sets)
        x = torch.from_numpy(sets).double()
        ratings = ((x @ surrogate) * x).sum(1).numpy()
        return self._unsolved(sets[np.argsort(-ratings, kind="stable")])[:_POPULATION]

    def _random_sets(self, count: int) -> np.ndarray:
        """Each takes projects in a random order, as far as the budget goes."""
        order = self._random.random((count, len(self._costs))).argsort(1)
        fits = self._costs[order].cumsum(1) <= self._budget
        return self._without_rivals(np.take_along_axis(fits, order.argsort(1), 1))

    def _without_rivals(self, sets: np.ndarray) -> np.ndarray:
        """Of the projects in a set that exclude each other, at most a random one stays."""
        priority = self._random.random(sets.shape)
        sets = sets.copy()
        for one, other in self._rival_pairs:
            weaker = np.where(priority[:, one] < priority[:, other], one, other)
            clash = sets[:, one] & sets[:, other]
            sets[clash, weaker[clash]] = False
        return sets

    def _allowed(self, sets: np.ndarray) -> np.ndarray:
        one, other = self._rival_pairs.T
        has_rivals = (sets[:, one] & sets[:, other]).any(1)
        return ((sets * self._costs).sum(1) <= self._budget) & ~has_rivals

    def _if_allowed(self, sets: np.ndarray) -> np.ndarray:
        return sets[self._allowed(sets)]

    def _solved(self) -> tuple[np.ndarray, np.ndarray]:
        return self._masks(self._known), np.array([*self._known.values()])

    def _unsolved(self, sets: np.ndarray) -> np.ndarray:
        """Without repeats."""
        keys = dict.fromkeys(map(np.ndarray.tobytes, sets))
        return self._masks([key for key in keys if key not in self._known])

    def _masks(self, keys: Iterable[bytes]) -> np.ndarray:
        return np.frombuffer(b"".join(keys), bool).reshape(-1, len(self._costs))
