"""Newton's method among the known routes, which makes those in use tie to rounding error.

A pair with several routes chooses among a set of alternative segments (a PAS): its routes, without
the links that they all share. Moving flow from the busiest segment of a set, its *base*, to another
moves it round a cycle. With C the distinct cycles, c the link costs and J their slopes, a step
moves the amounts y that

    minimise  (Cᵀc)ᵀ y + ½ yᵀ CᵀJC y,    while no segment's flow falls below 0.

The solvers stop by the gap, which weighs each difference in cost by its flow. This stops by the
differences themselves, so it also empties a slightly dearer route that has only a vehicle or two.

Many cycles are sums of others, so CᵀJC is singular. On the host, ``kernels/cycle_newton.py`` picks
independent ones as it goes. On a device all move at once, in tensor operations on a whole batch,
and a diagonal R is added. As in Coleman and Li's method, that is a cycle's difference in cost over
the flow that could move to its cheaper side. So it vanishes at the solution, and the steps converge
quadratically.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels.cycle_newton import (
    FIRST_FLOW,
    FLATNESS,
    MAX_STEPS,
    TIE,
    TOO_MANY,
    UNTIED,
    Limits,
    tie,
)
from ..kernels.jit import Floats, Ints
from ..kernels.link_times import Traffic
from ..numerics import threads
from ..numerics.linalg import TINY, finite
from ..problem import Problem
from ..routing.compiled.best import as_array
from ..routing.device_store import (
    DeviceRoutes,
    GraphTensors,
    distinct,
    group_minima,
    group_sums,
    take,
    true_places,
)
from ..routing.host_store import HostRoutes
from ..routing.store import RouteStore
from ..solvers.gradient_projection import GradientProjection, HostSegments
from ..solvers.line_search import step_lengths
from .cycles import CycleMatrix, cholesky_solve, cholesky_with_ridge, places_in_blocks

STEPS_BETWEEN_PAUSES = 5  # that a kernel takes between two chances to notice Ctrl-C
MAX_FITS = 10  # of curves that stand in for a user's delay function
FITTED_CHANGE = 1e-7  # such curves are as good as true for flows that changed by a smaller share
# R is only this share of Coleman and Li's, so that a route that should be empty gets there at once.
REGULARISATION = 1e-3
RIDGE = 1e-14  # the share of its diagonal that keeps CᵀJC + R definite despite rounding
LEAST_FLOW = 1e-100  # that is divided by
KEY_BITS = 44  # of a cycle's name that tell it from others. The rest hold its sample.


class RouteNewton(ABC):
    """Balances the segments of a store of routes.

    Attributes:
        trips: those by road, ``[samples, classes, origins, zones]``.
        flows: the link flows that the routes give them, ``[samples, classes, links]``.
    """

    def __init__(self, problem: Problem, trips: Tensor, flows: Tensor) -> None:
        self.problem = problem
        self.trips = trips
        self.flows = flows

    @staticmethod
    def of(problem: Problem, routes: RouteStore, trips: Tensor, flows: Tensor) -> RouteNewton:
        """The kind that suits the store."""
        if isinstance(routes, DeviceRoutes):
            return _DeviceNewton(problem, routes, trips, flows)
        return _HostNewton(problem, routes.on_host(), trips, flows)

    @abstractmethod
    def has_more_cycles_than(self, limit: int) -> bool:
        """Whether a sample has more distinct cycles in use, which is the size of its systems."""

    @abstractmethod
    def balanced(self, nudge: Tensor | None = None) -> Tensor:
        """The segments' shares at which all in use tie, or the last of ``MAX_STEPS`` steps.

        Args:
            nudge: slight costs to add, which break ties, ``[samples, classes, links]``.
        """

    @abstractmethod
    def routes(self, shares: Tensor) -> RouteStore:
        """The store in which the segments have these shares of their sets' trips."""


class _HostNewton(RouteNewton):
    """By a kernel. Shares are ``[samples, segments]``, padded with 0."""

    def __init__(self, problem: Problem, routes: HostRoutes, trips: Tensor, flows: Tensor) -> None:
        super().__init__(problem, trips, flows)
        self._routes = routes
        self._projection = GradientProjection(problem)
        self._demand, by_class = as_array(trips), as_array(flows)
        self._cars = by_class.sum(1)
        costs = np.where(by_class > 0, self._projection.costs(by_class), 0.0)
        all_trips = np.maximum(self._demand.sum((1, 2, 3)), LEAST_FLOW)
        self._trip_costs = (by_class * costs).sum((1, 2)) / all_trips
        self._samples = np.arange(len(routes))
        self._latest: HostSegments | None = None
        self._unspent: tuple[HostSegments, Traffic] | None = None  # from counting the cycles

    def has_more_cycles_than(self, limit: int) -> bool:
        routes_by_part = [part.forest.first_route[:, -1] for part in self._routes.parts]
        if np.sum(routes_by_part, 0).max() <= limit:
            return False
        found, traffic = self._unspent = self._segments(self._routes, self._cars, None)
        if found.num_segments.max() <= limit:
            return False
        flows = found.segments.flow[:, : found.num_segments.max()]
        before = flows.copy()
        outcomes = self._tie(found, traffic, self._cars, 0, limit)
        flows[:] = before
        return TOO_MANY in outcomes

    def balanced(self, nudge: Tensor | None = None) -> Tensor:
        routes, cars = self._routes, self._cars
        for _ in range(MAX_FITS):
            found, traffic = self._segments(routes, cars, nudge)
            self._tie(found, traffic, cars, MAX_STEPS, np.iinfo(np.int64).max)
            if self._projection.traffic is not None:
                break
            # A user's delay function is known through curves that are true at the last flows.
            routes, before = found.updated_routes(), cars
            cars = routes.flows(self._demand, self._samples).sum(1)
            if (abs(cars - before) <= FITTED_CHANGE * (cars + FITTED_CHANGE * cars.max())).all():
                break
        filled = np.arange(found.num_segments.max()) < found.num_segments[:, None]
        return torch.from_numpy(np.where(filled, found.segments.flow[:, : filled.shape[1]], 0.0))

    def routes(self, shares: Tensor) -> RouteStore:
        assert self._latest is not None  # whose segments are numbered as all earlier ones were
        self._latest.segments.flow[:, : shares.shape[1]] = shares.numpy()
        return self._latest.updated_routes()

    def _segments(
        self, routes: HostRoutes, cars: Floats, nudge: Tensor | None
    ) -> tuple[HostSegments, Traffic]:
        unspent, self._unspent = self._unspent, None
        if unspent and nudge is None:
            return unspent
        added = None if nudge is None else as_array(nudge)
        found, traffic = self._projection.segments(routes, self._samples, self._demand, cars, added)
        self._latest = found
        return found, traffic

    def _tie(
        self, found: HostSegments, traffic: Traffic, cars: Floats, steps: int, cycles: int
    ) -> Ints:
        """Turn the segments' flows into shares that tie. Returns each sample's outcome."""
        stack, sets = found.segments, found.num_sets
        loaded = stack.flow[:, : found.num_segments.max()].copy()
        outcomes = np.empty(len(sets), np.int64)
        limits = Limits(min(steps, STEPS_BETWEEN_PAUSES), cycles)

        def tie_chunk(samples: Ints) -> None:
            for _ in range(max(steps // STEPS_BETWEEN_PAUSES, 1)):
                threads.check_interrupt()
                tie(stack, sets, loaded, traffic, cars, self._trip_costs, samples, limits, outcomes)
                samples = samples[outcomes[samples] == UNTIED]
                if not len(samples):
                    return

        threads.each(tie_chunk, found.routes.chunks(self._samples, found.routes.graph.num_zones))
        return outcomes


class _DeviceNewton(RouteNewton):
    """In tensor operations. Shares are flat."""

    def __init__(
        self, problem: Problem, routes: DeviceRoutes, trips: Tensor, flows: Tensor
    ) -> None:
        super().__init__(problem, trips, flows)
        self._routes = routes
        self.segments = segments = _segments(routes, trips)
        self._samples, self._classes, self._links = flows.shape
        self._sample = segments.owner // self._classes
        self._link_place = take(self._sample, segments.segment) * self._links + segments.link
        owner = take(segments.owner, segments.segment)
        self._class_link_place = owner * self._links + segments.link
        salt = GraphTensors.on(problem.network._graph, flows.device).salt
        self._key = segments.sums(take(salt, segments.link) * segments.sign.long())
        self._first_entry = segments.length.cumsum(0) - segments.length

        costs = finite(problem.costs(flows))
        trip_cost = (flows * costs).sum((1, 2)) / trips.sum((1, 2, 3)).clamp(min=LEAST_FLOW)
        size = segments.sums(take(costs.flatten(), self._class_link_place))
        self._rounding = TIE * (size + take(trip_cost, self._sample) / 2)

    def has_more_cycles_than(self, limit: int) -> bool:
        flow = self.segments.flow
        if len(flow) <= limit:
            return False
        base = self._bases(flow)
        used = true_places((flow > 0) & (base != torch.arange(len(flow), device=flow.device)))
        first, _ = distinct(self._cycle_names(used, take(base, used))[0])
        sample = take(self._sample, take(used, first))
        return int(group_sums(torch.ones_like(sample), sample, self._samples).max()) > limit

    def balanced(self, nudge: Tensor | None = None) -> Tensor:
        segments, congestion = self.segments, self.problem.congestion
        flow, link_flows = segments.flow, self.flows.sum(1)
        fixed_costs = self.problem.fixed_costs + (0.0 if nudge is None else nudge)
        fixed = take(finite(fixed_costs).flatten(), self._class_link_place)
        fixed = segments.sums(fixed * segments.sign)
        number = torch.arange(len(flow), device=flow.device)
        times = congestion.perceived(link_flows)
        for _ in range(MAX_STEPS):
            threads.check_interrupt()
            cost = fixed + segments.sums(take(times.flatten(), self._link_place) * segments.sign)
            base = self._bases(flow)
            excess = cost - take(cost, base)
            rounding = self._rounding + take(self._rounding, base)
            used = (flow > 0) & (base != number)
            cheaper = excess < -rounding
            untied = cheaper | (used & (excess > rounding))
            going = group_sums(untied.long(), self._sample, self._samples) > 0
            moving = true_places((used | cheaper) & take(going, self._sample))
            if not len(moving):
                break
            base = take(base, moving)
            differences = take(excess, moving), take(rounding, moving)
            step = self._step(flow, link_flows, moving, base, *differences)
            length, link_flows, times = self._line_search(link_flows, times, step)
            gain = step.gain * take(length, take(self._sample, moving))
            flow = flow.index_add(0, moving, gain).index_add_(0, base, -gain).clamp_(min=0)
        # The trips of a pair can be so few that all its flows underflow.
        flow = flow + (segments.set_sums(flow) == 0)
        return flow / segments.set_sums(flow)

    def routes(self, shares: Tensor) -> RouteStore:
        routes = self._routes
        return routes.with_shares(routes.columns.share.scatter(0, self.segments.route, shares))

    def _step(
        self,
        flow: Tensor,
        link_flows: Tensor,
        moving: Tensor,
        base: Tensor,
        excess: Tensor,
        rounding: Tensor,
    ) -> _Step:
        """Newton's step.

        Args:
            moving, base: the segments whose flow may change, and the base of each.
            excess, rounding: what each costs above its base, and how much of that may be rounding.
        """
        # Many sets have the same cycle, perhaps the other way round. Each cycle is one unknown.
        name, forwards = self._cycle_names(moving, base)
        first, cycle = distinct(name)
        direction = take(forwards, first).to(flow) * 2 - 1

        # A segment can lose all its flow, or gain an equal part of its base's.
        rivals = group_sums(torch.ones_like(excess), base, len(flow))
        can_gain = take(flow, base) / take(rivals, base)
        can_lose = take(flow, moving)
        unknowns = _Unknowns(
            segment=take(moving, first),
            base=take(base, first),
            direction=direction,
            gradient=take(excess, first) * direction,
            rounding=take(rounding, first),
            lower=-group_sums(can_lose.where(forwards, can_gain), cycle, len(first)),
            upper=group_sums(can_gain.where(forwards, can_lose), cycle, len(first)),
        )
        amounts, d_flows = self._amounts(unknowns, self._slopes(link_flows))

        # Each segment gives the same share of what it can, so that all run out together.
        share = (amounts / unknowns.upper.where(amounts > 0, unknowns.lower)).nan_to_num_()
        gains = (take(amounts, cycle) > 0) == forwards
        sample = take(self._sample, unknowns.segment)
        return _Step(
            gain=take(share, cycle) * can_gain.where(gains, -can_lose),
            link_flows=d_flows.view(self.flows.shape).sum(1),
            slope=group_sums(unknowns.gradient * amounts, sample, self._samples),
        )

    def _amounts(self, unknowns: _Unknowns, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """The flow y to move round each cycle, and the change Cy in the classes' link flows."""
        # Each sample that has unknowns gets a block of a padded batch.
        samples, block = take(self._sample, unknowns.segment).unique_consecutive(
            return_inverse=True
        )
        blocks = len(samples)
        place, width = places_in_blocks(block, blocks)

        def padded(values: Tensor, padding: float = 0.0) -> Tensor:
            return (
                values.new_full((blocks * width,), padding)
                .scatter_(0, place, values)
                .view(-1, width)
            )

        cycle, entry, sign = self._entries(unknowns)
        matrix = CycleMatrix(
            cycle=take(place, cycle),
            link=take(self._link_place, entry),
            class_link=take(self._class_link_place, entry),
            sign=sign,
            blocks=blocks,
            width=width,
            size=self.flows.numel(),
        )
        gradient, lower, upper = unknowns.gradient, unknowns.lower, unknowns.upper
        room = upper.where(gradient < 0, -lower).clamp_(min=LEAST_FLOW)
        regulariser = (REGULARISATION * gradient.abs()).maximum(unknowns.rounding) / room

        def hessian() -> Tensor:
            gram = matrix.gram(slopes)
            gram.diagonal(0, 1, 2).add_(padded(regulariser, padding=1.0))
            return gram

        factor = cholesky_with_ridge(hessian, RIDGE)
        amounts = _box_minimum(factor, padded(gradient), padded(lower), padded(upper))
        return take(amounts.flatten(), place), matrix.load(amounts)

    def _bases(self, flow: Tensor) -> Tensor:
        """For each segment, the first of its set that has the most flow."""
        pas, sets = self.segments.pas, self.segments.sets
        busiest = -flow == take(group_minima(-flow, pas, sets), pas)
        number = torch.arange(len(flow), device=flow.device)
        return take(group_minima(number.where(busiest, len(flow)), pas, sets), pas)

    def _cycle_names(self, segment: Tensor, base: Tensor) -> tuple[Tensor, Tensor]:
        """Names that tell cycles apart and sort by sample, and whether each runs forwards."""
        key = take(self._key, segment) - take(self._key, base)
        name = (key.abs() + take(self.segments.owner, segment) % self._classes) % 2**KEY_BITS
        return name + (take(self._sample, segment) << KEY_BITS), key > 0

    def _entries(self, unknowns: _Unknowns) -> tuple[Tensor, Tensor, Tensor]:
        """For each entry of C: its cycle, its place among the segments' entries, and its sign."""
        halves = torch.stack([unknowns.segment, unknowns.base], 1).flatten()
        signs = torch.stack([unknowns.direction, -unknowns.direction], 1).flatten()
        lengths = take(self.segments.length, halves)
        half = torch.repeat_interleave(lengths)
        offsets = take(self._first_entry, halves) - (lengths.cumsum(0) - lengths)
        entry = torch.arange(len(half), device=half.device) + take(offsets, half)
        return half >> 1, entry, take(self.segments.sign, entry) * take(signs, half)

    def _slopes(self, link_flows: Tensor) -> Tensor:
        """The links' slopes. Below a power of 1, an empty link's would be infinite."""
        at = link_flows.where(link_flows > 0, FIRST_FLOW * link_flows.amax(1, keepdim=True))
        return self.problem.congestion.slope(at).nan_to_num(0.0, 0.0, 0.0).clamp_(min=0)

    def _line_search(
        self, link_flows: Tensor, times: Tensor, step: _Step
    ) -> tuple[Tensor, Tensor, Tensor]:
        """How far each sample goes, and its flows and times there.

        A step onto a nearly empty link overshoots, since the link's slope is nearly 0.
        """
        new_flows, new_times = link_flows, times

        def slope(length: Tensor) -> Tensor:
            nonlocal new_flows, new_times
            new_flows = link_flows.addcmul(length[:, None], step.link_flows).clamp_(min=0)
            new_times = self.problem.congestion.perceived(new_flows)
            # A time seems to fall only beyond the pole of a custom delay, which is too far.
            return step.slope + ((new_times - times) * step.link_flows).abs_().sum(1)

        length = step_lengths(slope, step.slope, flatness=FLATNESS)
        return length, new_flows, new_times


class _Unknowns(NamedTuple):
    """The distinct cycles of a step, in order of their samples.

    Attributes:
        segment, base, direction: each is a segment less its base, times 1 or −1.
        gradient, rounding: the cost round it, and how much of that may be rounding.
        lower, upper: the least and the most flow that can move round it.
    """

    segment: Tensor
    base: Tensor
    direction: Tensor
    gradient: Tensor
    rounding: Tensor
    lower: Tensor
    upper: Tensor


class _Step(NamedTuple):
    """What the moving segments gain, the change in the link flows, and the objective's slope."""

    gain: Tensor
    link_flows: Tensor
    slope: Tensor


def _box_minimum(factor: Tensor, gradient: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """A y within bounds that lowers gᵀy + ½ yᵀLLᵀy, by the primal active set method.

    It goes from 0 towards the minimum until an unknown meets its bound, holds that one there, and
    heads for the minimum of the rest. None is freed again: Newton's next step does that. To hold
    unknown j takes no new ``factor`` L. The target moves along L⁻ᵀq, where q is the part of L⁻¹eⱼ
    that is orthogonal to those of the unknowns held before. Vectors are ``[blocks, width]``.
    """
    target = -cholesky_solve(factor, gradient)
    y = torch.zeros_like(target)
    held = torch.zeros_like(target, dtype=torch.bool)
    basis = torch.empty_like(factor)
    for count in itertools.count():
        threads.check_interrupt()
        outside = (target < lower) | (target > upper)
        if not outside.any():
            break
        bound = lower.where(target < y, upper)
        reach, first = ((bound - y) / (target - y)).where(outside, 2.0).min(1, keepdim=True)
        meets = torch.zeros_like(held).scatter_(1, first, True) & outside
        y = bound.where(meets, y.lerp(target, reach.clamp(0, 1)).clamp_(lower, upper))
        held |= meets

        q = torch.linalg.solve_triangular(factor, meets.to(y)[..., None], upper=False).mT
        for _ in range(2):  # Gram and Schmidt's projection needs a second pass to keep its digits
            q = q - (q @ basis[:, :count].mT) @ basis[:, :count]
        size = q.norm(dim=2, keepdim=True).clamp_(min=TINY)
        basis[:, count : count + 1] = q / size
        move = torch.linalg.solve_triangular(factor.mT, (q / size / size).mT, upper=True)[..., 0]
        target = y.where(held, target + move * (y - target).gather(1, first))
    return target


@dataclass(frozen=True)
class Segments:
    """The alternative segments of a store of routes, in flat tensors.

    Attributes:
        flow, pas, owner, length: for each segment, its trips, its set, its place in a flattened
            ``[samples, classes]``, and its number of entries.
        sets: the number of sets.
        segment, link, sign: the entries, in order of their segments. A segment may be given as its
            difference from another of its set, whose links then have the sign −1.
        route: each segment's place among the routes.
    """

    flow: Tensor
    pas: Tensor
    owner: Tensor
    length: Tensor
    sets: int
    segment: Tensor
    link: Tensor
    sign: Tensor
    route: Tensor

    def sums(self, entries: Tensor) -> Tensor:
        """The sum of each segment's entries."""
        return group_sums(entries, self.segment, len(self.flow))

    def set_sums(self, values: Tensor) -> Tensor:
        """For each segment, the sum of the values of its set."""
        return take(group_sums(values, self.pas, self.sets), self.pas)


def _segments(routes: DeviceRoutes, trips: Tensor) -> Segments:
    """Each route that has rivals, as its difference from the first route of its pair."""
    columns, trips = routes.columns, trips.flatten()
    counts = group_sums(torch.ones_like(columns.pair), columns.pair, len(trips))
    rivals = true_places(take((counts > 1) & (trips > 0), columns.pair))
    pair = take(columns.pair, rivals)
    end = take(columns.end, rivals)
    first, pas = distinct(pair)
    segment, link, sign = routes.trees.differences(end, take(end, take(first, pas)))
    return Segments(
        flow=take(trips, pair) * take(columns.share, rivals),
        pas=pas,
        owner=pair // (routes.layout.pairs // routes.layout.classes),
        length=group_sums(torch.ones_like(segment), segment, len(rivals)),
        sets=len(first),
        segment=segment,
        link=link,
        sign=sign,
        route=rivals,
    )
