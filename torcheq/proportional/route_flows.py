"""All classes' route flows of greatest entropy, for one equilibrium."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from ..kernels.jit import Floats
from ..routing.host_store import RouteSet
from ..routing.routes import AllowedRoutes
from .bushes import Bushes
from .multipliers import FINEST_ERROR, BlockTies, TieLoading, Ties, fit, sizes, ties_among
from .tight_routes import origin_blocks, tight_routes, used_links

EMPTY = -1e4  # the weight of a link without flow, which only trips with no other way then take
WIDEST, WIDTHS = 0.1, 4  # of margins to try without stored routes: over a trip's cost, and how many
CLOSE = 1e-6  # an error on a link that is not worth telling, over the greatest flow
COARSEST = 1e-8  # of errors to aim at, over the same
LOOSE = 1e-7  # a gap
STRICTER = (4, 16, 64, 256)  # the weights of reduced costs to try, over the margin


@dataclass(frozen=True, eq=False)
class Solved:
    """An equilibrium of best routes, in passenger cars.

    Attributes:
        allowed: each class's routes.
        costs, flows: what each class chooses by and what the solver gave it, ``[classes, links]``.
        demand: ``[classes, zones, zones]``.
        rounding: the relative precision of those numbers.
        stored: the solver's own routes, if there are any.
    """

    allowed: list[AllowedRoutes]
    costs: Floats
    flows: Floats
    demand: Floats
    gap: float
    rounding: float
    stored: RouteSet | None

    @property
    def total_cost(self) -> float:
        return float(self.flows[self.flows > 0] @ self.costs[self.flows > 0])

    @property
    def mean_cost(self) -> float:
        trips = self.demand.sum() - np.trace(self.demand, axis1=1, axis2=2).sum()
        return self.total_cost / trips if trips > 0 else 0.0

    @property
    def accuracy(self) -> float:
        """The error on a link that will do, over the greatest flow.

        The gap leaves the link flows themselves far less certain. But where classes pay
        differently, the error must not look like a swap of routes that widens the gap.
        """
        part = 1.0 if (self.costs == self.costs[0]).all() else 1e-3
        return float(np.clip(part * np.nan_to_num(self.gap), FINEST_ERROR, COARSEST))

    def alike(self, user: int) -> tuple[int, ...]:
        """The classes that have the same best routes as one."""
        same = (self.costs == self.costs[user]).all(1) & self.allowed[user].unlimited
        return tuple(k for k in range(len(same)) if same[k] or k == user)

    @cached_property
    def margin(self) -> float:
        """How far from best a link may be and still count as tied.

        Routes that tie at the exact equilibrium differ here by some multiple of the gap. Too wide a
        margin does little harm, since the link flows leave the dearer routes next to no trips.
        """
        gap = min(max(self.gap, 1e-12), 1e-2) if np.isfinite(self.gap) else 1e-2
        return max(min(1e3 * gap, 0.3 * gap**0.5), 10 * self.rounding) * self.mean_cost


class EntropyRoutes:
    """Holds a multiplier for each link, from which any block of origins' routes follow.

    Attributes:
        flows: each class's part of the link flows, ``[classes, links]``.
        error: the most by which the routes miss a link's flow.
        consistent: whether that is next to nothing.
        dearer: whether classes that pay differently have swapped routes so as to widen the gap.
        repriced: whether they have changed the total cost at all, at a loose gap. Such a result has
            no unique split, and its gap and objective are those of the solver's.
    """

    def __init__(self, solved: Solved) -> None:
        self.solved, self._stored, self._strictness = solved, solved.stored, 0.0
        self._wanted = solved.flows.sum(0)
        enough = max(CLOSE, 100 * solved.rounding) * self._wanted.max(initial=0.0)
        if self._stored is not None:  # they carry the flows exactly, however those were rounded
            exact = self._stored.load(torch.from_numpy(solved.demand)).numpy().sum(0)
            if abs(exact - self._wanted).max(initial=0.0) <= enough:
                self._wanted = exact
            else:
                self._stored = None
        widest = max(WIDEST * solved.mean_cost / solved.margin, 1) if solved.margin else 1
        for factor in np.unique(np.geomspace(1, widest, WIDTHS)):
            self._margin = factor * solved.margin
            self.choices = self._choices()
            self._fit()
            if self._stored is not None or self.error <= enough:
                break
        for strictness in STRICTER:
            if self.error > enough or not self.dearer:
                break
            self._strictness = strictness / self._margin
            self._fit()
        self.consistent = self.error <= enough

    @property
    def usable(self) -> bool:
        """Whether ``flows`` can stand for the solver's."""
        return self.consistent and not self.dearer and not self.repriced

    def blocks(self, user: int, zone: int | None = None) -> Iterator[tuple[range, Bushes, Floats]]:
        """Some origins at a time, or the block with one ``zone``: their routes and arcs' shares."""
        busy = sizes(self._wanted) if self._wanted.any() else self._wanted + 1
        for origins, bushes, excess in self._tight(user, zone):
            weights = bushes.on_arcs(self.loading.multipliers + EMPTY * (self._wanted == 0))
            shares = bushes.logit(weights - self._strictness * excess)
            # The multipliers are arbitrary where no trips go, so there the link flows decide ties.
            flows = bushes.load(shares, self.solved.demand[user, origins])
            idle = np.bincount(bushes.head, flows)[bushes.head] == 0
            amounts = np.append(busy, busy.max(initial=1.0))[bushes.link]
            others = bushes.in_proportion(amounts * (excess <= self.solved.margin))
            yield origins, bushes, np.where(idle, others, shares)

    def _tight(self, user: int, zone: int | None = None) -> Iterator[tuple[range, Bushes, Floats]]:
        """The same for all classes that choose alike."""
        solved, parts = self.solved, self._stored.parts if self._stored else []
        allowed, costs, alike = solved.allowed[user], solved.costs[user], solved.alike(user)
        stored = [part for part in parts if part.user in alike]
        for origins in [x.origins for x in stored if x.user == user] or origin_blocks(allowed):
            if zone is None or zone in origins:
                own = [(x, solved.demand[x.user, origins]) for x in stored if x.origins == origins]
                used = used_links(own, (len(origins), len(costs)))
                yield origins, *tight_routes(allowed, origins, costs, self._margin, used)

    def _choices(self) -> Ties:
        empty, demand = EMPTY * (self._wanted == 0), self.solved.demand
        classes: list[list[BlockTies]] = [[] for _ in demand]
        for alike in {self.solved.alike(user) for user in range(len(demand))}:
            for origins, bushes, excess in self._tight(alike[0]):
                shares = bushes.logit(bushes.on_arcs(empty))
                for user in alike:
                    classes[user].append(ties_among(bushes, shares, demand[user, origins], excess))
        return Ties.of(classes)

    def _fit(self) -> None:
        choices, feasible = self.choices, self._stored is not None
        prior = choices.bushes.on_arcs(EMPTY * (self._wanted == 0))
        prior -= self._strictness * choices.excess
        self.loading: TieLoading = fit(choices, prior, self._wanted, self.solved.accuracy, feasible)
        flows, solved = choices.settled + choices.by_class(self.loading.arc_flows), self.solved
        self.error = float(abs((total := flows.sum(0)) - self._wanted).max(initial=0.0))
        self.flows = np.divide(flows * self._wanted, total, solved.flows.copy(), where=total > 0)
        with np.errstate(invalid="ignore"):
            extra = np.nan_to_num(solved.costs - solved.costs.min(0), posinf=0.0)
        change, rounding = ((self.flows - solved.flows) * extra).sum(), max(1e-14, solved.rounding)
        self.dearer = bool(change > max(1e-3 * solved.gap, rounding) * solved.total_cost)
        self.repriced = bool(solved.gap > LOOSE and abs(change) > rounding * solved.total_cost)
