"""Route flows that give the link flows of one solution of best routes.

``EntropyRoutes`` are those of greatest entropy. A route r of a pair with d trips carries

    d × exp(Σ λ) / Z,

where the sum runs over the route's links, Z over the pair's tight routes, and the multipliers λ are
such that the link flows come out. Only λ is kept: the routes are found again, a block of origins at
a time, whenever they are asked for. Turn links have no λ: their times are constant, so the flows
that a solver leaves on them are only one choice among many.

Short of equilibrium, some trips are on routes that are not tight. If the solver stored its routes,
those are added. If not, as after Frank-Wolfe, the margin is widened. Where that is not enough,
routes are generated as columns: links that lack flow are made cheaper and those with too much
dearer, and the best routes at those costs are added.

``SolverRoutes`` are the ones that the solver stored, in the same form.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from ..kernels.jit import Flags, Floats
from ..network.graph import Graph
from ..numerics.origins import Origins
from ..numerics.pairs import EVERY_PAIR, Pairs
from ..routing.compiled.best import blocks as origin_blocks
from ..routing.host_store import HostRoutes, Part
from .bushes import Bushes, joined
from .multipliers import FINEST_ERROR, BlockTies, Ties, fit, sizes, ties_among
from .tight_routes import best_links, stored_routes, tight_routes, used_links

EMPTY_LINK = -1e4  # the log-weight of a link without flow, which only trips with no other way take

# Errors on a link, over the greatest flow.
NEGLIGIBLE_ERROR = 1e-6  # route flows that miss by no more are said to give the link flows
COARSEST_ERROR = 1e-8  # a fit aims at this or less

# Finding routes again, where none are stored.
WIDEST_MARGIN = 0.1  # over a trip's mean cost
MARGINS_TRIED = 4
MOST_ROUNDS = 8  # of generating routes
MOST_TIED_ARCS = 500_000  # beyond which a round takes minutes, and none is begun
PRICE_CHANGES = (16, 4)  # in turn: the most by which a link's cost changes, over the mean link's
LEAST_PRICE = 0.01  # over the link's own cost

# Where classes pay differently.
LOOSE_GAP = 1e-7  # above it, they may not change the total cost at all by swapping routes
GAP_GROWTH = 1e-3  # below it, they may widen the gap by this share
STRICTNESSES = (4, 16, 64, 256)  # to try as the weight of an arc's excess, over the margin

Classes = tuple[int, ...]  # some user classes, by their numbers


class RouteBlock(NamedTuple):
    """One class's routes from some origins, and each arc's share of the trips to its head."""

    origins: range
    bushes: Bushes
    shares: Floats


@dataclass(frozen=True, eq=False)
class FlowTarget:
    """What route flows must give: one sample's solution, as arrays in passenger cars.

    Attributes:
        roads: the number of links that come before the turn links.
        costs, flows: what each class chooses by and what the solver gave it, ``[classes, links]``.
        free_flow_costs: the costs without any of those flows.
        demand, pairs: each class's trips by road, as a matrix over those.
        rounding: the relative precision of those numbers.
        stored: the solver's own routes, if there are any.
    """

    graph: Graph
    roads: int
    costs: Floats
    free_flow_costs: Floats
    flows: Floats
    demand: Floats
    pairs: Pairs
    gap: float
    rounding: float
    stored: HostRoutes | None

    def trips(self, user_class: int, origins: range) -> Floats:
        """A class's from some origins, ``[origins, zones]``."""
        return self.pairs.rows(self.demand[user_class], origins)

    @cached_property
    def total_cost(self) -> float:
        used = self.flows > 0  # a closed link costs ∞
        return float(self.flows[used] @ self.costs[used])

    @cached_property
    def mean_cost(self) -> float:
        """That of a trip between two zones."""
        within = Origins(self.graph.num_zones, pairs=self.pairs).diagonal(torch.device("cpu"))
        trips = self.demand.sum() - self.demand[:, within.numpy()].sum()
        return self.total_cost / trips if trips > 0 else 0.0

    @cached_property
    def margin(self) -> float:
        """How far from best a link may be and still count as tied.

        Routes that tie at the exact equilibrium differ here by some multiple of the gap. Too wide a
        margin does little harm, since the link flows leave the dearer routes next to no trips.
        """
        gap = float(np.clip(self.gap, 1e-12, 1e-2)) if np.isfinite(self.gap) else 1e-2
        share = min(1e3 * gap, 0.3 * gap**0.5)
        return max(share, 10 * self.rounding) * self.mean_cost

    @cached_property
    def tolerance(self) -> float:
        """The error on a link that is not worth telling."""
        return max(NEGLIGIBLE_ERROR, 100 * self.rounding) * self.flows.sum(0).max(initial=0.0)

    @cached_property
    def stored_flows(self) -> Floats | None:
        """The stored routes' link flows, which are exact however ``flows`` were rounded."""
        if self.stored is None:
            return None
        return self.stored.load(torch.from_numpy(self.demand)[None]).numpy()[0]

    @cached_property
    def parts(self) -> list[Part]:
        """The stored routes, for each class and block of origins."""
        return [] if self.stored is None else self.stored.parts_of(0)

    def is_carried(self, classes: Classes) -> bool:
        """Whether the stored routes give the sum of these classes' flows."""
        if self.stored_flows is None:
            return False
        error = (self.stored_flows - self.flows)[list(classes)].sum(0)
        return bool(abs(error).max(initial=0.0) <= self.tolerance)

    def alike(self, classes: Classes) -> list[Classes]:
        """The classes, in groups that have the same best routes."""
        groups: list[list[int]] = []
        for user_class in classes:
            for group in groups:
                if np.array_equal(self.costs[group[0]], self.costs[user_class]):
                    group.append(user_class)
                    break
            else:
                groups.append([user_class])
        return [tuple(group) for group in groups]


class EntropyRoutes:
    """The route flows of greatest entropy that give the sum of some classes' link flows.

    Attributes:
        flows: each of those classes' part of the sum, ``[len(classes), links]``.
        error: the most by which the routes miss a link's flow.
        ties, loading: the arcs on which routes tie, and their flows at the fitted multipliers.
    """

    def __init__(self, target: FlowTarget, classes: Classes) -> None:
        self.target = target
        self.classes = classes
        self._groups = target.alike(classes)
        self._solver_flows = target.flows[list(classes)]
        # With the stored routes among the tight ones, some loading is sure to give the flows.
        self._feasible = target.is_carried(classes)
        exact = target.stored_flows if self._feasible else target.flows
        assert exact is not None
        self._wanted = exact[list(classes)].sum(0)
        self._is_road = np.arange(len(self._wanted)) < target.roads
        self._link_prior = EMPTY_LINK * (self._is_road & (self._wanted == 0))

        self._generated: dict[Classes, Flags] = {}  # by group: links, ``[origins, links]``
        for margin in self._margins():
            self._margin = margin
            self.ties = self._find_ties()
            self._fit(strictness=0.0)
            if self.consistent:
                break
        for round_number in range(0 if self._feasible else MOST_ROUNDS):
            if not self.error > target.tolerance or self.ties.size > MOST_TIED_ARCS:
                break
            self._generate_routes(round_number)
            self.ties = self._find_ties()
            self._fit(strictness=0.0)

        # Within the margin, a class can take over routes that cost it more than they cost another.
        # Weighing each arc's excess against it stops that.
        if target.gap <= LOOSE_GAP:
            for strictness in STRICTNESSES:
                if self.keeps_gap or not self.consistent:
                    break
                self._fit(strictness / self._margin)

    @property
    def consistent(self) -> bool:
        """Whether the routes give the link flows."""
        return self.error <= self.target.tolerance

    @property
    def keeps_gap(self) -> bool:
        """Whether the solution's gap and objective are still true of these classes' flows."""
        target = self.target
        costs = target.costs[list(self.classes)]
        with np.errstate(invalid="ignore"):  # ∞ − ∞, on a link that is closed to all
            surcharges = np.nan_to_num(costs - costs.min(0), posinf=0.0)
        change = ((self.flows - self._solver_flows) * surcharges).sum()
        rounding = max(1e-14, target.rounding)
        if target.gap > LOOSE_GAP:
            return bool(abs(change) <= rounding * target.total_cost)
        return not change > max(GAP_GROWTH * target.gap, rounding) * target.total_cost

    def blocks(
        self, user_class: int, zone: int | None = None, pairs: Pairs = EVERY_PAIR
    ) -> Iterator[RouteBlock]:
        """A class's routes for ``pairs``, some origins at a time, or only the block of a ``zone``.

        The multipliers may be arbitrary where no trips go, so there the link flows decide ties.
        """
        return (block for block, _ in self.blocks_and_idle_arcs(user_class, zone, pairs))

    def blocks_and_idle_arcs(
        self, user_class: int, zone: int | None = None, pairs: Pairs = EVERY_PAIR
    ) -> Iterator[tuple[RouteBlock, Flags]]:
        """The same, each with a mask of the arcs into nodes that no trips reach."""
        group = self._group_of(user_class)
        flows = self._wanted[self._is_road]
        busy = np.ones(len(self._wanted) + 1)  # for the arcs that are no road
        if flows.any():
            busy[: len(flows)] = sizes(flows) / flows.max()
        for origins, bushes, excess in self._tight(group, pairs, zone):
            shares = self._shares(bushes, excess)
            trips = sum(self.target.trips(member, origins) for member in group)
            idle = bushes.arriving(bushes.load(shares, np.asarray(trips)))[bushes.head] == 0
            by_flows = bushes.in_proportion(busy[bushes.link] * (excess <= self.target.margin))
            yield RouteBlock(origins, bushes, np.where(idle, by_flows, shares)), idle

    def logit_blocks(self, user_class: int) -> Iterator[RouteBlock]:
        """The same by the multipliers alone, which is how a pair's first trips change the flows."""
        for origins, bushes, excess in self._tight(self._group_of(user_class), self.target.pairs):
            yield RouteBlock(origins, bushes, self._shares(bushes, excess))

    def _group_of(self, user_class: int) -> Classes:
        return next(group for group in self._groups if user_class in group)

    def _shares(self, bushes: Bushes, excess: Floats) -> Floats:
        weights = bushes.on_arcs(self.loading.multipliers + self._link_prior)
        return bushes.logit(weights - self._strictness * excess)

    def _margins(self) -> list[float]:
        margin = self.target.margin
        widest = WIDEST_MARGIN * self.target.mean_cost
        if self._feasible or not 0 < margin < widest:
            return [margin]
        return np.geomspace(margin, widest, MARGINS_TRIED).tolist()

    def _tight(
        self, group: Classes, pairs: Pairs, zone: int | None = None
    ) -> Iterator[tuple[range, Bushes, Floats]]:
        """Each block of origins, with the bushes of a group of like classes and their excesses."""
        target = self.target
        graph, costs = target.graph, target.costs[group[0]]
        parts = [part for part in target.parts if self._feasible and part.user_class in group]
        stored_blocks = [part.origins for part in parts if part.user_class == group[0]]
        for origins in stored_blocks or origin_blocks(graph):
            if zone is not None and zone not in origins:
                continue
            with_trips = [
                (part, target.trips(part.user_class, origins))
                for part in parts
                if part.origins == origins
            ]
            used = used_links(with_trips, (len(origins), len(costs)))
            if group in self._generated:
                used |= self._generated[group][origins]
            bushes, excess = tight_routes(graph, origins, costs, self._margin, used, pairs)
            yield origins, bushes, excess

    def _generate_routes(self, round_number: int) -> None:
        """Add the best routes at prices that steer trips towards the links that lack them."""
        target = self.target
        lack = self._lack / sizes(self._wanted)
        urgency = np.sign(lack) * np.sqrt(abs(lack) / abs(lack).max())  # so that small lacks count
        for group in self._groups:
            costs = target.costs[group[0]]
            usable = (self._wanted > 0) & (costs < np.inf)
            mean = costs[usable].mean() if costs[usable].any() else 1.0
            if round_number == 0:  # where methods start, and so where some trips still are
                prices = target.free_flow_costs[group[0]]
            else:
                change = PRICE_CHANGES[round_number % len(PRICE_CHANGES)] * mean * urgency
                prices = np.maximum(costs - change, LEAST_PRICE * costs)
            prices = np.where(usable, prices + 1e-6 * mean, np.inf)  # so that no cycle is free
            trips, zones = target.demand[list(group)].sum(0), target.graph.num_zones
            marked = self._generated.setdefault(group, np.zeros((zones, len(costs)), bool))
            for origins in origin_blocks(target.graph):
                rows = target.pairs.rows(trips, origins)
                marked[origins] |= best_links(target.graph, origins, prices, rows)

    def _find_ties(self) -> Ties:
        blocks: dict[int, list[BlockTies]] = {user_class: [] for user_class in self.classes}
        settled = np.zeros(self._solver_flows.shape)
        for group in self._groups:
            for origins, bushes, excess in self._tight(group, self.target.pairs):
                shares = bushes.logit(bushes.on_arcs(self._link_prior))
                for user_class in group:
                    trips = self.target.trips(user_class, origins)
                    ties, untied = ties_among(bushes, shares, trips, excess)
                    blocks[user_class].append(ties)
                    settled[self.classes.index(user_class)] += untied
        return Ties.of(list(blocks.values()), settled)

    def _fit(self, strictness: float) -> None:
        """Find the multipliers, and with them ``flows`` and ``error``."""
        ties = self.ties
        self._strictness = strictness
        prior = ties.bushes.on_arcs(self._link_prior) - strictness * ties.excess
        on_roads = self._wanted[self._is_road]
        self.loading = fit(ties, prior, on_roads, self._accuracy(), self._feasible)
        flows = ties.settled + ties.by_class(self.loading.arc_flows)
        total = flows.sum(0)
        wanted = np.where(self._is_road, self._wanted, total)
        self._lack = wanted - total
        self.error = float(abs(self._lack).max(initial=0.0))
        # The classes share the error, so that they add up to the link flows exactly.
        unloaded = self._solver_flows * self._is_road
        self.flows: Floats = np.divide(flows * wanted, total, unloaded, where=total > 0)

    def _accuracy(self) -> float:
        """The error on a link that will do, over the greatest flow.

        The gap leaves the link flows themselves far less certain. But where classes pay
        differently, the error must not look like a swap of routes that widens the gap.
        """
        share = 1.0 if len(self._groups) == 1 else GAP_GROWTH
        return float(np.clip(share * np.nan_to_num(self.target.gap), FINEST_ERROR, COARSEST_ERROR))


class SolverRoutes:
    """The routes that the solver stored, for a class whose flows they carry."""

    error = 0.0

    def __init__(self, target: FlowTarget) -> None:
        self.target = target

    def blocks(
        self, user_class: int, zone: int | None = None, pairs: Pairs = EVERY_PAIR
    ) -> Iterator[RouteBlock]:
        """As for ``EntropyRoutes``. A pair without trips has no stored route, so gets the best."""
        target = self.target
        for part in target.parts:
            origins = part.origins
            if part.user_class != user_class or (zone is not None and zone not in origins):
                continue
            stored, stored_shares = stored_routes(part, target.graph)
            best, _ = tight_routes(
                target.graph, origins, target.costs[user_class], 0.0, None, pairs
            )
            both = joined([stored, best])
            stored_ends, best_ends = both.ends.reshape(2, *stored.ends.shape)
            ends = np.where(target.trips(user_class, origins) > 0, stored_ends, best_ends)
            shares = np.append(stored_shares, best.in_proportion(np.ones(len(best.tail))))
            yield RouteBlock(origins, replace(both, ends=ends), shares)
