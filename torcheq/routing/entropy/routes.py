"""All classes' route flows of greatest entropy, for one equilibrium."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from ...kernels.jit import Floats
from ..compiled.route_set import RouteSet
from ..routes import AllowedRoutes
from .bushes import Bushes
from .choices import Choices, choices_among
from .multipliers import Loading, fit, sizes
from .tight import origin_blocks, tight_routes, used_links

EMPTY = -1e4  # the weight of a link without flow, which only trips with no other way then take
WIDEST, WIDTHS = 0.1, 4  # of margins to try without stored routes: over a trip's cost, and how many
CLOSE = 1e-6  # an error on a link that is not worth telling, over the greatest flow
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

    def blocks(self, user: int, zone: int | None = None) -> Iterator[tuple[range, Bushes, Floats]]:
        """Some origins at a time, or the block with one ``zone``: their routes and arcs' shares."""
        busy = sizes(self._wanted) if self._wanted.any() else self._wanted + 1
        for origins, bushes, excess in self._tight(user, zone):
            weights = bushes.on_arcs(self.loading.multipliers + EMPTY * (self._wanted == 0))
            shares = bushes.logit(weights - self._strictness * excess)[0]
            # The multipliers are arbitrary where no trips go, so there the link flows decide ties.
            flows = bushes.load(shares, self.solved.demand[user, origins])
            idle = np.bincount(bushes.head, flows)[bushes.head] == 0
            amounts = np.append(busy, busy.max(initial=1.0))[bushes.link]
            others = bushes.in_proportion(amounts * (excess <= self.solved.margin))
            yield origins, bushes, np.where(idle, others, shares)

    def _tight(self, user: int, zone: int | None = None) -> Iterator[tuple[range, Bushes, Floats]]:
        allowed, costs = self.solved.allowed[user], self.solved.costs[user]
        parts = {x.origins: x for x in self._stored.parts if x.user == user} if self._stored else {}
        for origins in parts or origin_blocks(allowed):
            if zone is None or zone in origins:
                demand, part = self.solved.demand[user, origins], parts.get(origins)
                used = None if part is None else used_links(part, demand, len(costs))
                yield origins, *tight_routes(allowed, origins, costs, self._margin, used)

    def _choices(self) -> Choices:
        empty = EMPTY * (self._wanted == 0)
        return Choices.of(
            [
                [choices_among(b, b.on_arcs(empty), demand[o], x) for o, b, x in self._tight(user)]
                for user, demand in enumerate(self.solved.demand)
            ]
        )

    def _fit(self) -> None:
        choices, feasible = self.choices, self._stored is not None
        prior = choices.bushes.on_arcs(EMPTY * (self._wanted == 0))
        prior -= self._strictness * choices.excess
        self.loading: Loading = fit(choices, prior, self._wanted, feasible)
        flows, solved = choices.settled + choices.by_class(self.loading.arc_flows), self.solved
        self.error = float(abs((total := flows.sum(0)) - self._wanted).max(initial=0.0))
        self.flows = np.divide(flows * self._wanted, total, solved.flows.copy(), where=total > 0)
        with np.errstate(invalid="ignore"):
            extra = np.nan_to_num(solved.costs - solved.costs.min(0), posinf=0.0)
        allowance = max(1e-3 * solved.gap, 1e-14, solved.rounding) * solved.total_cost
        self.dearer = bool(((self.flows - solved.flows) * extra).sum() > allowance)
