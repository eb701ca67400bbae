"""Equilibrium among the known routes, in tensor operations: proximal Newton steps.

Gradient projection moves flow in one pair of alternative segments (PAS) after another, which a
device cannot do quickly. Here all move at once. Each step changes the segments' shares by the Δ
that minimises a quadratic model of the objective, with a proximal term,

    Σ trips (cost Δ + Δ² / 2ρ) + ½ ‖√J F(Δ)‖²,    such that the shares stay valid.

F(Δ) is the change in the links' flows, and J holds their slopes. The PASs are coupled only through
the links, so the model is minimised through its dual. If the links' times rise by √J u, each PAS's
best Δ(u) is a projection onto its simplex, and the dual is greatest where

    u = √J F(Δ(u)).

Semismooth Newton steps solve that, each by conjugate gradients, as in the augmented Lagrangian
method of Li, Sun and Toh (2018). All unknowns are changes, so no digits are lost. A line search on
the true objective follows, and ρ grows while the steps come easily.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.linalg import TINY, ConjugateGradients, dot
from ..numerics.origins import Origins
from ..numerics.threads import check_interrupt
from ..problem import Problem
from ..routing.device_store import (
    DeviceRoutes,
    Groups,
    distinct,
    group_minima,
    group_sums,
    take,
    true_places,
)
from .line_search import step_lengths

MAX_STEPS = 4  # proximal steps in one call
STEP_FLATNESS = 0.25  # the part of its slope that the line search of such a step may leave
FIRST_FLOW = 1e-9  # where an empty link's slope is taken, as a share of the largest flow

FIRST_REACH = 1.0
MIN_REACH = 1e-3
MAX_REACH = 1e12
EASY_STEPS = 2  # after so few Newton steps,
REACH_GROWTH = 3.0  # the reach grows by this factor
HARD_STEPS = 5  # and after more than so many,
REACH_CUT = 0.4  # it shrinks by this one


class ProximalNewton:
    """Shifts trips among each pair's routes, towards equal costs.

    Attributes:
        reach: each sample's proximal parameter ρ, times the mean cost of a trip.
    """

    def __init__(self, problem: Problem, reach: Tensor | None = None) -> None:
        self.origins = problem.origins
        self.congestion = problem.congestion
        self.fixed_costs = problem.fixed_costs
        if reach is None:
            reach = self.fixed_costs.new_full((len(self.fixed_costs),), FIRST_REACH)
        self.reach = reach

    def __call__(
        self, routes: DeviceRoutes, demand: Tensor, flows: Tensor, tolerance: Tensor, going: Tensor
    ) -> DeviceRoutes:
        """Better shares for the ``going`` samples, whose routes load ``demand`` as ``flows``.

        A sample stops once it pays less than its ``tolerance`` above its best known routes.
        """
        segments = DeviceSegments(routes, demand, going, self.origins)
        trips = self.origins.sum(demand.flatten(1).sum(1))
        fixed_total = (flows * self.fixed_costs.nan_to_num(posinf=0.0)).sum((1, 2))
        fixed_costs = segments.costs(self.fixed_costs, by_class=True)
        shares = segments.shares
        cars = flows.sum(1)
        for count in range(MAX_STEPS):
            check_interrupt()
            times = self.congestion.perceived(cars)
            costs = segments.above_least(fixed_costs + segments.costs(times))
            if count:
                going = going & (segments.total(shares * costs) > tolerance)
                if not going.any():
                    break
            rho = self.reach * trips / (dot(cars, times) + fixed_total).clamp(min=TINY)
            step = Subproblem(segments, shares, costs, self._slopes(cars), rho).solve(going)
            first_slope = segments.total(step.shares * costs).where(going, 0.0)
            length = self._length(cars, times, step.flows, first_slope)
            # A sample that does not move may have a step that is not a number.
            lengths = take(length, segments.sample)
            shares = shares.addcmul(lengths, step.shares).clamp_(min=0).where(lengths > 0, shares)
            cars = cars.addcmul(length[:, None], step.flows.nan_to_num()).clamp_(min=0)
            self._adapt_reach(step.newton_steps, length, going)
        return segments.updated_routes(shares)

    def _slopes(self, cars: Tensor) -> Tensor:
        """The links' slopes. An empty link with a power below 1 has that of its first trips."""
        at = cars.where(cars > 0, FIRST_FLOW * cars.amax(1, keepdim=True))
        return self.congestion.slope(at).nan_to_num(0.0, 0.0, 0.0).clamp_(min=0)

    def _length(self, cars: Tensor, times: Tensor, d_cars: Tensor, first_slope: Tensor) -> Tensor:
        def slope(length: Tensor) -> Tensor:
            there = self.congestion.perceived(cars.addcmul(length[:, None], d_cars).clamp_(min=0))
            return first_slope + dot(there - times, d_cars)

        return step_lengths(slope, first_slope, flatness=STEP_FLATNESS)

    def _adapt_reach(self, newton_steps: Tensor, length: Tensor, going: Tensor) -> None:
        easy = (newton_steps <= EASY_STEPS) & (length > 0.5)
        hard = (newton_steps > HARD_STEPS) | (length < 0.1)
        factor = torch.where(hard, REACH_CUT, torch.where(easy, REACH_GROWTH, 1.0))
        self.reach = (self.reach * factor.where(going, 1.0)).clamp_(MIN_REACH, MAX_REACH)


SUBPROBLEM_GAP = 0.03  # the share of the model's possible decrease that a step may leave
MAX_NEWTON_STEPS = 8
NEWTON_FLATNESS = 0.3  # the part of its slope that the line search of a Newton step may leave
NEWTON_TOLERANCE = 0.03  # and the part of its residual that its linear solve may leave,
MAX_PRODUCTS = 70  # in so many steps of conjugate gradients
PROJECTION_ROUNDS = 5


class Step(NamedTuple):
    """The changes in the segments' shares and the links' flows, and each sample's effort."""

    shares: Tensor
    flows: Tensor
    newton_steps: Tensor


class Subproblem:
    """The model of one proximal step, as this module's formula has it.

    Args:
        shares, costs: each segment's. Its cost is counted from the least in its PAS.
        slopes: J, ``[samples, links]``.
        rho: ρ, ``[samples]``.

    Attributes:
        rise: the latest u.
        change, d_cars: Δ(u) and F(Δ(u)).
        residual: √J F(Δ(u)) − u, which is the dual's gradient.
        free: 1 for the segments that Δ(u) leaves in use, and 0 for the rest.
    """

    rise: Tensor
    change: Tensor
    d_cars: Tensor
    residual: Tensor
    free: Tensor

    def __init__(
        self, segments: DeviceSegments, shares: Tensor, costs: Tensor, slopes: Tensor, rho: Tensor
    ) -> None:
        self.segments = segments
        self.shares = shares
        self.costs = costs
        self.root = slopes.sqrt()
        self.rho = take(rho, segments.sample)
        self.floor = -shares
        self.system = NewtonSystem(segments, self.root, self.rho * segments.trips)

    def solve(self, going: Tensor) -> Step:
        segments = self.segments
        # The segments in use will mostly stay so, which Δ(0) does not know if ρ is large.
        self.free = ((self.shares > 0) | (self.costs == 0)).double()
        mean_cost = segments.sum(self.costs * self.free) / segments.sum(self.free)
        guess = segments.flows((mean_cost - self.costs) * self.free * self.system.weights)
        self._evaluate(self._newton_direction(self.root * guess, going))
        newton_steps = going.double()
        for _ in range(MAX_NEWTON_STEPS):
            gap = dot(self.residual, self.residual) / 2
            on_segments = segments.total(self.change * (self.costs + self.change / (2 * self.rho)))
            dual = on_segments + dot(self.rise, self.residual + self.rise / 2)
            going = going & (gap > -SUBPROBLEM_GAP * dual)
            if not going.any():
                break
            newton_steps += going
            self._ascend(self._newton_direction(self.residual, going))
        return Step(self.change, self.d_cars, newton_steps)

    def _newton_direction(self, residual: Tensor, going: Tensor) -> Tensor:
        """It need not be exact, since the dual's gap tests where it leads."""
        solve = self.system.solver(self.free, NEWTON_TOLERANCE, MAX_PRODUCTS)
        return solve(residual.where(going[:, None], 0.0))

    def _ascend(self, direction: Tensor) -> None:
        """Move u along a direction by a line search, whose last trial is where it stays."""
        start = self.rise

        def slope(length: Tensor) -> Tensor:
            self._evaluate(start.addcmul(length[:, None], direction))
            return -dot(self.residual, direction)

        step_lengths(slope, -dot(self.residual, direction), flatness=NEWTON_FLATNESS)

    def _evaluate(self, rise: Tensor) -> None:
        segments = self.segments
        costs = segments.above_least(self.costs + segments.costs(self.root * rise))
        self._project(costs.mul_(self.rho).neg_())
        self.rise = rise
        self.d_cars = segments.flows(self.change * segments.trips)
        self.residual = self.root * self.d_cars - rise

    def _project(self, wish: Tensor) -> None:
        """Find the valid change that is nearest to a wish, by Michelot's elimination."""
        segments = self.segments
        wished_shares = wish + self.shares
        free = wished_shares > -1  # the best segment gains no more than everything
        for _ in range(PROJECTION_ROUNDS):
            level = segments.sum(wish.where(free, self.floor)) / segments.sum(free.double())
            free &= wished_shares >= level
        self.free = free.double()
        level = segments.sum(wish.where(free, self.floor)) / segments.sum(self.free)
        self.change = (wish - level).where(free, self.floor).maximum(self.floor)


MAX_DENSE_SEGMENTS = 256  # with more in the typical sample, a factor costs more than it saves
MAX_PADDING = 2  # nor may the largest sample, to which all are padded, have over so many times that
FACTOR_RIDGE = 1e-12
# The diagonal is a poor measure of the error, so with it a solve takes at least so many steps,
MIN_DIAGONAL_STEPS = 10
EXACT_RESIDUAL = 1e-13  # unless no more than this part of its residual is left


class NewtonSystem:
    """The matrix I + √J Dᵀ W P D √J over the links, and the means to invert it.

    D holds the segments' detours, W their weights, and P centres a vector on each PAS's free
    segments. Conjugate gradients are preconditioned by the diagonal or, where samples have few
    segments, by nearly the inverse. The number of samples plays no part in that.

    Args:
        root: √J, ``[samples, links]``.
        weights: the trips that a unit of cost drives off each segment, equal within each PAS.
    """

    def __init__(self, segments: DeviceSegments, root: Tensor, weights: Tensor) -> None:
        self.segments = segments
        self.root = root
        self.weights = weights
        self._overlaps = segments.overlaps(root) if _worth_factorising(segments) else None

    def solver(self, free: Tensor, tolerance: float, max_steps: int) -> Callable[[Tensor], Tensor]:
        """An approximate inverse, for a caller that tests where it leads.

        ``free`` is 1 for the segments whose shares may change, and 0 for the rest.
        """
        segments, root = self.segments, self.root
        mean = free / segments.sum(free)  # each segment's weight in its PAS's mean
        weights = free * self.weights

        def product(rise: Tensor) -> Tensor:
            moved = segments.centred(segments.costs(root * rise), mean).mul_(weights)
            return rise.addcmul(root, segments.flows(moved))

        precondition: Callable[[Tensor], Tensor]
        if self._overlaps is None:
            diagonal = 1 + root.square() * segments.flows(weights * (1 - mean), signed=False)
            precondition = diagonal.reciprocal().mul
            min_steps = MIN_DIAGONAL_STEPS
        else:
            precondition = self._woodbury(self._overlaps, mean, weights.sqrt())
            min_steps = 1

        def solve(wanted: Tensor) -> Tensor:
            steps = ConjugateGradients(
                wanted, tolerance, precondition, preconditioned_norm=True, definite=True
            )
            exact = EXACT_RESIDUAL**2 * steps.size

            def inexact() -> Tensor:
                return steps.size > exact

            for count, direction in enumerate(steps.directions(max_steps), 1):
                steps.step(product(direction), persist=inexact if count < min_steps else None)
            return steps.solution

        return solve

    def _woodbury(
        self, overlaps: Tensor, mean: Tensor, scale: Tensor
    ) -> Callable[[Tensor], Tensor]:
        """The inverse as I − Mᵀ (I + M Mᵀ)⁻¹ M, with M = √W P D √J and ``scale`` = √W."""
        segments, root, seat = self.segments, self.root, self.segments.seat
        samples, room, _ = overlaps.shape
        # From D J Dᵀ to M Mᵀ: centre and scale the rows, transpose, and do so again.
        gram = overlaps
        for _ in range(2):
            rows = gram.reshape(-1, room).index_select(0, seat)
            means = rows.new_zeros(segments.num_sets, room)
            means.index_add_(0, segments.pas, rows * mean[:, None])
            rows.sub_(means.index_select(0, segments.pas)).mul_(scale[:, None])
            gram = rows.new_zeros(samples * room, room).index_copy_(0, seat, rows)
            gram = gram.view(samples, room, room).mT
        gram.diagonal(0, 1, 2).mul_(1 + FACTOR_RIDGE).add_(1)
        factor, failed = torch.linalg.cholesky_ex(gram)
        factorised = failed[:, None] == 0

        def inverse(residual: Tensor) -> Tensor:
            costs = segments.centred(segments.costs(root * residual), mean).mul_(scale)
            seated = group_sums(costs, seat, samples * room).view(samples, room, 1)
            half = torch.linalg.solve_triangular(factor, seated, upper=False)
            moved = torch.linalg.solve_triangular(factor.mT, half, upper=True)
            moved = take(moved.flatten(), seat).mul_(scale)
            flows = segments.flows(moved.sub_(segments.sum(moved) * mean))
            return residual.addcmul(root, flows, value=-1).where(factorised, residual)

        return inverse


def _worth_factorising(segments: DeviceSegments) -> bool:
    # A rank knows only its own segments, so it could not factorise the whole.
    if segments.origins.ranks > 1 or not segments.counts:
        return False
    typical = sum(segments.counts) / len(segments.counts)
    return typical <= MAX_DENSE_SEGMENTS and segments.room <= MAX_PADDING * MAX_DENSE_SEGMENTS


HASH_MULTIPLIER = 0x2545F4914F6CDD1D  # an odd number with no pattern in its bits
MIN_TRIPS = 1e-100  # a pair without trips still has shares
DENSE_ENTRIES = 2**24  # the most entries of the detours' matrix that are made dense at once


class DeviceSegments:
    """The distinct PASs among the known routes. Pairs of zones with the same PAS are made one.

    A segment is held as a *detour*: its route's links, less those of its pair's route with the
    lowest key. Vectors run over the segments of all samples, and links are ``[samples, links]``.
    Tensors over links or samples are the same on every rank.

    Attributes:
        pas, sample, trips, shares: each segment's PAS, its sample, the trips of that PAS, and the
            part of them that it takes.
    """

    def __init__(
        self, routes: DeviceRoutes, demand: Tensor, going: Tensor, origins: Origins
    ) -> None:
        self.routes = routes
        self.origins = origins
        columns, classes, links = routes.columns, routes.classes, routes.graph.num_links
        self._shape = (len(routes), links)
        pairs = demand.numel()

        # Only the pairs with several routes have anything to choose.
        counts = group_sums(torch.ones_like(columns.pair), columns.pair, pairs)
        choosing = (counts.view(len(routes), -1) > 1) & going[:, None]
        self._route_numbers = true_places(take(choosing.flatten(), columns.pair))
        pair = take(columns.pair, self._route_numbers)
        end = take(columns.end, self._route_numbers)
        share = take(columns.share, self._route_numbers)
        block = pair // (routes.layout.pairs // classes)  # its place in [samples, classes]

        # The common links cancel in a difference of keys, so equal detours get equal hashes.
        key = take(columns.key, end)
        key = key - take(group_minima(key, pair, pairs), pair)
        base_end = take(group_sums(end * (key == 0), pair, pairs), pair)
        detour_hash = _scrambled(_scrambled(key) + block)
        pas_hash = take(group_sums(detour_hash, pair, pairs), pair)
        example, self._segment_of_route = distinct(_scrambled(pas_hash) + detour_hash)
        first_of_pas, self.pas = distinct(take(pas_hash, example))
        first_of_detour, self._detour = distinct(take(detour_hash, example))
        self.num_sets = len(first_of_pas)
        self.sample = take(block, example) // classes

        trips = take(demand.flatten(), pair).clamp_(min=MIN_TRIPS)
        self.trips = group_sums(trips, self._segment_of_route, len(example))
        self.shares = group_sums(trips * share, self._segment_of_route, len(example)) / self.trips

        # The entries of the detours' sparse matrix, from one route that takes each.
        example = take(example, first_of_detour)
        block = take(block, example)
        entries = routes.trees.differences(take(end, example), take(base_end, example))
        self._num_detours = len(example)
        self._row = entries.row
        self._sign = entries.sign
        self._link = take(block // classes, entries.row) * links + entries.link
        self._class_link = take(block, entries.row) * links + entries.link

    def costs(self, values: Tensor, by_class: bool = False, signed: bool = True) -> Tensor:
        """The sum of the links' values along each segment's detour."""
        entries = take(values.flatten(), self._class_link if by_class else self._link)
        if signed:
            entries.mul_(self._sign)
        return take(group_sums(entries, self._row, self._num_detours), self._detour)

    def flows(self, trips: Tensor, signed: bool = True) -> Tensor:
        """The transpose of :meth:`costs`: the link flows of trips that move to each segment."""
        entries = take(group_sums(trips, self._detour, self._num_detours), self._row)
        if signed:
            entries.mul_(self._sign)
        samples, links = self._shape
        return self.origins.sum(group_sums(entries, self._link, samples * links).view(self._shape))

    def sum(self, values: Tensor) -> Tensor:
        """For each segment, the sum over its PAS."""
        return take(group_sums(values, self.pas, self.num_sets), self.pas)

    def centred(self, values: Tensor, mean: Tensor) -> Tensor:
        """Each segment's value less its PAS's mean, in which the segments have these weights."""
        return values - self.sum(values * mean)

    def above_least(self, values: Tensor) -> Tensor:
        """Each segment's value, less the least in its PAS."""
        return values - take(group_minima(values, self.pas, self.num_sets), self.pas)

    def total(self, values: Tensor) -> Tensor:
        """Each sample's Σ trips × value over its segments."""
        return self.origins.sum(group_sums(values * self.trips, self.sample, len(self.routes)))

    def updated_routes(self, shares: Tensor) -> DeviceRoutes:
        """The routes in which the segments have these shares."""
        shares = take(shares / self.sum(shares), self._segment_of_route)
        old = self.routes.columns.share
        return self.routes.with_shares(old.scatter(0, self._route_numbers, shares))

    @property
    def carries_trips(self) -> Tensor:
        """A mask of the segments whose PAS has more trips than stand in for none."""
        return self.trips > MIN_TRIPS * len(self._route_numbers)

    @cached_property
    def counts(self) -> list[int]:
        """The number of segments in each sample that has some."""
        counts = group_sums(torch.ones_like(self.sample), self.sample, len(self.routes))
        return [count for count in counts.tolist() if count]

    @cached_property
    def room(self) -> int:
        """The most segments that a sample has."""
        return max(self.counts, default=0)

    @cached_property
    def seat(self) -> Tensor:
        """Each segment's place in a flattened ``[samples, room]``."""
        return self.sample * self.room + Groups(self.sample, len(self.routes)).rank

    def overlaps(self, root: Tensor) -> Tensor:
        """D J Dᵀ for the segments' detours D, ``[samples, room, room]``, given √J.

        D is made dense for a few samples at a time, so that a batch of any size can have it.
        """
        (samples, links), room = self._shape, self.room
        places, order, ends = self._dense_places
        values = take(self._sign * take(root.flatten(), self._link), order)
        pieces = []
        for first, low, high in zip(range(0, samples, self._piece), [0, *ends], ends, strict=False):
            size = min(self._piece, samples - first)
            detours = group_sums(values[low:high], places[low:high], size * room * links)
            detours = detours.view(size, room, links)
            pieces.append(detours @ detours.mT)
        # Several segments can take one detour, which has the seat of the first.
        seats = self._detour_seats
        overlaps = torch.cat(pieces).gather(1, seats[:, :, None].expand(-1, -1, room))
        return overlaps.gather(2, seats[:, None, :].expand(-1, room, -1))

    @property
    def _piece(self) -> int:
        """How many samples are made dense at once."""
        return max(DENSE_ENTRIES // (self.room * self._shape[1]), 1)

    @cached_property
    def _first_seat(self) -> Tensor:
        """For each detour, the ``seat`` of the first segment that takes it."""
        return group_minima(self.seat, self._detour, self._num_detours)

    @cached_property
    def _detour_seats(self) -> Tensor:
        """Where in its sample's room each seat's detour is, ``[samples, room]``."""
        within = take(self._first_seat, self._detour) % self.room
        return group_sums(within, self.seat, len(self.routes) * self.room).view(-1, self.room)

    @cached_property
    def _dense_places(self) -> tuple[Tensor, Tensor, list[int]]:
        """The entries' places in their dense pieces, their order, and where each piece's end."""
        samples, links = self._shape
        piece_size = self._piece * self.room * links
        places = take(self._first_seat, self._row) * links + self._link % links
        if self._piece >= samples:
            return places, torch.arange(len(places), device=places.device), [len(places)]
        pieces = Groups(places // piece_size, -(-samples // self._piece))
        return (
            take(places % piece_size, pieces.order),
            pieces.order,
            pieces.sizes.cumsum(0).tolist(),
        )


def _scrambled(keys: Tensor) -> Tensor:
    """Other keys, whose sums share nothing with the sums of these."""
    keys = (keys ^ (keys >> 29)).add_(1).mul_(HASH_MULTIPLIER)
    return keys.bitwise_xor_(keys >> 32).mul_(HASH_MULTIPLIER)
