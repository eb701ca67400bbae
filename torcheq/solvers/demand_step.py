"""The demand step of route generation: moving the trips towards what their skims call for.

With A the loading of trips d on routes of fixed shares, the objective is Σ σ(A d) + Ω(d), and its
gradient in the trips is g = Aᵀ costs + ∇Ω(d). Each sample takes one of two kinds of step.

*Evans's step* heads for d(T), the trips that the present skims call for, as far as a line search
allows. It ignores how the costs will respond, so it is cheap, and good unless they respond a lot.

In a jam, where costs far exceed γ, Evans's steps become tiny. A *damped Newton step* then solves

    (∇²Ω / τ + AᵀKA) Δd = −g

within the demand models' constraints. K is the response of the links' costs to new flows, once
those have spread over the routes in use. A trust τ of 1 makes it Newton's step, and less adds a
proximal term in the geometry of Ω. More than 1 only frees the rerouting.

Trips and flows are tensors on the problem's device. The few numbers by which each sample decides
are arrays on the host.
"""

from __future__ import annotations

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels.jit import Flags, Floats, Ints
from ..numerics.deferred import sparse, sparse_linalg
from ..numerics.linalg import ConjugateGradients, dot, read
from ..numerics.origins import Origins
from ..problem import Problem
from ..routing.device_store import DeviceRoutes
from ..routing.host_store import HostRoutes
from ..routing.store import RouteStore
from ..solved import Point
from ..travellers import Travellers
from .assignment import Assignment, mask_of
from .line_search import step_lengths
from .proximal import DeviceSegments, NewtonSystem

SLOW_WINDOW = 3  # Evans's steps are slow if so many of them
SLOW_GAIN = 2.0  # cut the residual by less than this factor,
SHORT_STEP = 0.5  # and a jam is why, if the last went less than this share of the way to d(T)
ROUNDING_RESIDUAL = 1e-11  # a residual this small may stall on rounding error alone


class DemandSteps:
    """Each sample takes Evans's steps while they gain quickly, and otherwise Newton's.

    Attributes:
        jammed: a mask of the samples that take Newton's.
        residuals: each sample's latest ones since it last took Newton's, ``[window, samples]``.
    """

    def __init__(self, assignment: Assignment) -> None:
        size = len(assignment.trips)
        self.assignment = assignment
        self.evans = EvansSteps(assignment)
        self.newton = NewtonSteps(assignment, np.full(size, FIRST_TRUST))
        self.jammed = np.zeros(size, bool)
        self.residuals = np.full((SLOW_WINDOW, size), np.inf)
        self.trips_before = assignment.trips

    def take(self, point: Point, samples: Ints) -> None:
        """Move the trips of some samples on from the assignment's point, and equilibrate them."""
        self._find_jams(point)
        flowing = samples[~self.jammed[samples]]
        jammed = samples[self.jammed[samples]]
        trips = point.demand
        if len(flowing):
            trips = self.evans.take(point, flowing)
        if len(jammed):
            trips, failed = self.newton.take(point, jammed, trips)
            self.evans.forget(self.jammed)
            self.residuals[:, self.jammed] = np.inf
            self.jammed &= ~failed
        if len(flowing):
            self.assignment.load(trips, flowing)
            self.assignment.equilibrate(flowing)

    def only(self, samples: list[int], assignment: Assignment) -> DemandSteps:
        """The steps of some of these samples, which now have an ``assignment`` to themselves."""
        index = torch.tensor(samples, device=self.trips_before.device)
        fewer = copy.copy(self)
        fewer.assignment = assignment
        fewer.evans = EvansSteps(assignment)
        if self.evans.last is not None:
            fewer.evans.last = LastStep(*(x.index_select(0, index) for x in self.evans.last))
        fewer.newton = NewtonSteps(assignment, self.newton.trust[samples])
        fewer.jammed = self.jammed[samples]
        fewer.residuals = self.residuals[:, samples]
        fewer.trips_before = self.trips_before.index_select(0, index)
        return fewer

    def _find_jams(self, point: Point) -> None:
        residual = point.residual
        slow = (SLOW_GAIN * residual > self.residuals[0]) & (residual > ROUNDING_RESIDUAL)
        if slow.any():
            origins = self.assignment.problem.origins
            moved = read(_total(origins, (point.demand - self.trips_before).abs_()))
            total = read(_total(origins, point.demand))
            self.jammed |= slow & (moved < SHORT_STEP * self.residuals[-1] * total)
        self.residuals = np.vstack([self.residuals[1:], residual])
        self.trips_before = point.demand


MAX_CONJUGATE_STEP = 2.0  # the longest along a conjugate direction, where 1 would reach d(T)
MIN_CONJUGATE_WORTH = 0.3  # a direction with less room, or less of Evans's slope, is not worth it
MAX_NOISE = 10.0  # how far the steps before may magnify a direction's rounding error in the totals


class LastStep(NamedTuple):
    """Its gradient and direction, and the factor by which that has magnified rounding errors."""

    gradient: Tensor
    direction: Tensor
    noise: Tensor


class EvansSteps:
    """Steps towards d(T), in directions made conjugate to the one before where that is safe.

    Routes adapt between steps, so the change in the gradient shows the curvature that matters:
    that of the objective with the routes at equilibrium. Every direction keeps the totals.
    """

    def __init__(self, assignment: Assignment) -> None:
        self.assignment = assignment
        self.problem = assignment.problem
        self.last: LastStep | None = None

    def take(self, point: Point, samples: Ints) -> Tensor:
        """The point's trips, with new ones for the ``samples``."""
        assignment, problem = self.assignment, self.problem
        trips, flows = point.demand, point.flows
        costs = assignment.costs_at(flows)
        target = assignment.travellers.demand(point.skims)
        pair_costs = _reduced_costs(
            assignment.travellers, assignment.routes.along(costs), point.skims
        )
        gradient = _gradient(problem, trips, pair_costs)
        direction = self._conjugate(trips, gradient, (target - trips).nan_to_num_(0, 0, 0))
        d_flows = _flows(problem, assignment.routes, direction, samples)
        unaffected = (d_flows == 0) | ~(costs < torch.inf)

        def slope(length: Tensor) -> Tensor:
            in_trips = _gradient(problem, trips.addcmul(length, direction), pair_costs)
            there = flows.addcmul(length[..., 0], d_flows).clamp_(min=0)
            on_links = (
                (assignment.costs_at(there) - costs).mul_(d_flows).masked_fill_(unaffected, 0)
            )
            return self._dot(direction, in_trips) + on_links.sum((1, 2)).view(length.shape)

        moving = _per_sample(mask_of(samples, len(trips)), trips)
        length = step_lengths(slope, self._dot(direction, gradient).where(moving, 0.0))
        return trips.addcmul(direction, length).clamp_(min=0)

    def forget(self, samples: Flags) -> None:
        """Make the next direction Evans's own, for a mask of samples."""
        if self.last is not None:
            self.last.direction.masked_fill_(_per_sample(samples, self.last.direction), 0.0)

    def _conjugate(self, trips: Tensor, gradient: Tensor, plain: Tensor) -> Tensor:
        """Hestenes and Stiefel's direction, scaled so that 1 is the longest step."""
        last = self.last
        if last is None:
            self.last = LastStep(gradient, plain, torch.ones_like(plain[:, :1, :1, :1]))
            return plain
        change = gradient - last.gradient
        curvature = self._dot(last.direction, change)
        overlap = -self._dot(plain, change)
        safe = (overlap > 0) & (overlap * last.noise < MAX_NOISE * curvature)
        weight = (overlap / curvature).where(safe, 0.0)
        conjugate = plain.addcmul(weight, last.direction)

        # The largest share of its trips that a pair would lose limits the step.
        growth = (conjugate / trips).nan_to_num_(0).amin((1, 2, 3), keepdim=True)
        loss = -self.problem.origins.min(growth)
        plain_slope = self._dot(plain, gradient).clamp(max=0)
        steep = self._dot(conjugate, gradient) < MIN_CONJUGATE_WORTH * plain_slope
        safe &= steep & (loss * MIN_CONJUGATE_WORTH < 1)
        weight = weight.where(safe, 0.0)
        direction = torch.addcmul(plain, weight, last.direction, out=conjugate)
        self.last = LastStep(gradient, direction, 1 + weight * last.noise)
        return direction / loss.clamp(min=1 / MAX_CONJUGATE_STEP).where(safe, 1.0)

    def _dot(self, first: Tensor, second: Tensor) -> Tensor:
        """Each sample's inner product, ``[samples, 1, 1, 1]``."""
        return self.problem.origins.sum(dot(first.flatten(1), second.flatten(1))).view(-1, 1, 1, 1)


NEWTON_STEPS = 2  # for each search
MAX_TRIALS = 4  # for each step
FIRST_TRUST = 0.1
MIN_TRUST = 1e-5
MAX_TRUST = 10.0
GOOD_FALL = 0.6  # a step that keeps this share of the fall that it promised is good,
POOR_FALL = 0.25  # and one that keeps less than this is poor
TRUST_GROWTH = 2.5  # after a good step
TRUST_CUT = 4.0  # of the trust and of the step, after a failure
UNMEASURABLE_FALL = 1e-13  # a fall of this share of the total cost cannot be measured
LINEAR_LOSS = 0.7  # the share of its trips that a pair can lose before the rest fall exponentially
SEED_TRIPS = 0.1  # the share of the mean move that any pair can gain, however few its trips


class Loaded(NamedTuple):
    """Trips, as a ``Problem`` lays them out, and their flows on the assignment's routes."""

    trips: Tensor
    flows: Tensor


class NewtonSteps:
    """Steps that are cut until the objective falls, with the trips equilibrated on their routes.

    Attributes:
        trust: each sample's τ, which follows how much of its promise the last step kept.
    """

    def __init__(self, assignment: Assignment, trust: Floats) -> None:
        self.assignment = assignment
        self.problem = assignment.problem
        self.trust = trust

    @functools.cached_property
    def _projector(self) -> Travellers:
        """Demand functions of its own, since each starts from its last costs."""
        return Travellers(self.problem, self.assignment.travellers.engine)

    def take(self, point: Point, samples: Ints, trips: Tensor) -> tuple[Tensor, Flags]:
        """The ``trips`` with new ones for the ``samples``, and a mask of those that failed."""
        at = Loaded(trips, point.flows)
        for _ in range(NEWTON_STEPS):
            at = self._step(at, point.skims, samples)
        failed = self.trust < MIN_TRUST
        self.trust[failed] = FIRST_TRUST
        return at.trips, failed

    @np.errstate(all="ignore")
    def _step(self, at: Loaded, skims: Tensor, samples: Ints) -> Loaded:
        assignment = self.assignment
        going = mask_of(samples, len(at.trips))
        costs = assignment.costs_at(at.flows)
        step, promised = DemandSystem(assignment, at, going, costs, skims, self.trust).solve()
        total_cost = read(self.problem.total_cost(at.flows, costs))
        measurable = promised > UNMEASURABLE_FALL * total_cost
        target = assignment.travellers.demand(skims)
        before = self._demand_objective(at.trips)

        def equilibrated(trips: Tensor, changed: Flags) -> Loaded:
            assignment.load(trips, changed.nonzero()[0])
            assignment.equilibrate(changed.nonzero()[0])
            return Loaded(trips, _flows(self.problem, assignment.routes, trips, samples))

        trial = at
        for _ in range(MAX_TRIALS):
            moved = _moved(at.trips, step, target, self.problem.origins)
            moved = self._projector.projected(moved.where(_per_sample(going, moved), at.trips))
            after = self._demand_objective(moved)
            usable = going & np.isfinite(after)
            trial = equilibrated(moved.where(_per_sample(usable, moved), trial.trips), going)
            fall = before - after - self._link_objective_rise(at.flows, costs, trial.flows)
            kept = np.where(usable & ~measurable, 1.0, fall / promised)
            outcomes = [kept > GOOD_FALL, kept > POOR_FALL, kept > 0]
            factor = np.select(outcomes, [TRUST_GROWTH, 1, 1 / 2], 1 / TRUST_CUT)
            self.trust = np.where(going, np.minimum(self.trust * factor, MAX_TRUST), self.trust)
            going = going & ~(kept > 0)
            if not going.any():
                return trial
            step = step / TRUST_CUT
            promised = promised / TRUST_CUT
        # Where every trial failed, the old trips return.
        return equilibrated(at.trips.where(_per_sample(going, at.trips), trial.trips), going)

    def _demand_objective(self, trips: Tensor) -> Floats:
        """Ω(d), over all models."""
        return read(torch.stack(self.problem.by_model("objective", trips)).sum(0))

    def _link_objective_rise(self, flows: Tensor, costs: Tensor, new_flows: Tensor) -> Floats:
        """The rise in Σ σ(f), by Simpson's rule: a difference of integrals would be less exact."""
        halfway = self.assignment.costs_at((flows + new_flows) / 2)
        mean = (costs + 4 * halfway + self.assignment.costs_at(new_flows)) / 6
        return read(((new_flows - flows) * mean).where(new_flows != flows, 0.0).sum((1, 2)))


def _moved(trips: Tensor, step: Tensor, target: Tensor, origins: Origins) -> Tensor:
    """The trips after a step. They stay positive, and so miss their totals a little.

    A step is in proportion to each pair's trips, so one with next to none heads for its ``target``.
    """
    growth = (step / trips).nan_to_num_(0.0, 0.0, 0.0)
    tail = (growth + LINEAR_LOSS).clamp_(-30.0, 0.0).exp_()
    moved = growth.clamp_(min=-LINEAR_LOSS).add_(1).mul_(tail).mul_(trips)
    mean_move = _total(origins, step.abs()) / (step.shape[1] * origins.zones**2)
    return moved.maximum(target.minimum(SEED_TRIPS * mean_move.view(-1, 1, 1, 1)))


REROUTING_RIDGE = 3e-3  # at a trust of 1
FEW_TRIPS = 1e-4  # a pair with this share of the mean trips has none worth rerouting
STEP_TOLERANCE = 0.1  # of the conjugate gradients,
MIN_GAIN = 0.3  # which also go on while a step gains more than this share of their mean gain
MAX_PRODUCTS = 100


class DemandSystem:
    """The objective near a point, as a quadratic function of the trips of the ``going`` samples.

    The ``skims`` need only be near those of the ``costs``. Each sample has its own ``trust``.
    """

    def __init__(
        self,
        assignment: Assignment,
        at: Loaded,
        going: Flags,
        costs: Tensor,
        skims: Tensor,
        trust: Floats,
    ) -> None:
        self.problem = problem = assignment.problem
        self.routes = assignment.routes
        self.going = going
        self.trust = _per_sample(np.minimum(trust, 1.0), at.trips)
        self.rerouting = self._rerouting(at, REROUTING_RIDGE / trust)
        # What equilibration will remove from the costs is no reason for the trips to move.
        evened_out = self.rerouting.evened_out(costs.where(costs < torch.inf, 0.0))
        pair_costs = _reduced_costs(assignment.travellers, self.routes.along(evened_out), skims)
        self.gradient = _gradient(problem, at.trips, pair_costs)
        self.inverses: list[Callable[[Tensor], Tensor]] = problem.by_model(
            "inverse_hessian", at.trips
        )

    def solve(self) -> tuple[Tensor, Floats]:
        """The step, and the fall in the objective that it promises.

        The step is rough, and the caller tests it on the true objective. The conjugate gradients
        are preconditioned by ∇²Ω, whose product with each direction follows from the residuals: for
        pairs with next to no trips, it could not be computed.
        """
        problem, shape = self.problem, self.gradient.shape
        wanted = (-self.gradient).where(_per_sample(self.going, self.gradient), 0.0).flatten(1)
        solver = ConjugateGradients(
            wanted,
            STEP_TOLERANCE,
            self._precondition,
            preconditioned_norm=True,
            definite=True,
            inner=lambda first, second: problem.origins.sum(dot(first, second)),
        )
        hessian_product = wanted
        progress = _Progress(solver)
        for direction in solver.directions(MAX_PRODUCTS):
            image = hessian_product.view(shape) / self.trust
            problem.by_road(image).add_(self._congestion(direction.view(shape)))
            solver.step(image.flatten(1), persist=progress.after_step)
            hessian_product = solver.residual.addcmul(solver.weight[:, None], hessian_product)
        return solver.solution.view(shape), read(progress.twice_the_fall) / 2

    def _rerouting(self, at: Loaded, ridge: Floats) -> Rerouting:
        problem, origins = self.problem, self.problem.origins
        on_road = problem.on_road(at.trips)
        few = FEW_TRIPS * origins.sum(on_road.sum((2, 3), keepdim=True)) / origins.zones**2
        notable = on_road.where((on_road > few) & _per_sample(self.going, on_road), 0.0)
        # A power below 1 has no finite slope on an empty link, which no route in use passes.
        slope = problem.congestion.slope(at.flows.sum(1)).nan_to_num(0.0, 0.0, 0.0).abs()
        if isinstance(self.routes, DeviceRoutes):
            return DeviceRerouting(self.routes, notable, slope, ridge, self.going, origins)
        return HostRerouting(self.routes.on_host(), notable, slope, ridge)

    def _precondition(self, residual: Tensor) -> Tensor:
        """(∇²Ω)⁻¹ within the constraints."""
        by_model = zip(
            self.inverses, self.problem.split(residual.view_as(self.gradient)), strict=True
        )
        return self.problem.joined([inverse(part) for inverse, part in by_model]).flatten(1)

    def _congestion(self, change: Tensor) -> Tensor:
        """AᵀKA × a change in the trips."""
        d_flows = _flows(self.problem, self.routes, change, self.going.nonzero()[0])
        d_times = self.rerouting.time_rise(d_flows.sum(1))
        return self.problem.to_models(self.routes.along(d_times[:, None].expand_as(d_flows)))


class _Progress:
    """How far the steps of conjugate gradients have lowered the quadratic model."""

    def __init__(self, solver: ConjugateGradients[Tensor]) -> None:
        self.solver = solver
        self.size = solver.size
        self.steps = 0
        self.twice_the_fall = torch.zeros_like(solver.size)

    def after_step(self) -> Tensor:
        """Nash and Sofer's test: whether the step gained a fair part of the mean gain so far."""
        gain = self.solver.length * self.size
        self.size = self.solver.size
        self.steps += 1
        self.twice_the_fall += gain
        return gain * (self.steps / MIN_GAIN) > self.twice_the_fall


class Rerouting(ABC):
    """How the links' times respond to new flows, once flow has shifted among the routes in use.

    Flow shifts round each cycle that those routes form, until its two sides cost nearly the same. A
    cycle carries only so much before one side is empty, which a linear model cannot know. So each
    resists with a share of its own slope: its sample's *ridge*.

    Let J be the links' slopes, B the cycles times √J in rows of length 1, and R their resistances.
    New flows then change the times by K = √J (I + BᵀR⁻¹B)⁻¹ √J.
    """

    @abstractmethod
    def time_rise(self, d_cars: Tensor) -> Tensor:
        """K times new flows, ``[samples, links]``."""

    @abstractmethod
    def evened_out(self, costs: Tensor) -> Tensor:
        """The costs ``[samples, classes, links]``, once flow has shifted to even them out."""


NOTABLE_SLOPE = 0.03  # a link with this share of a cycle's slope always counts


class HostRerouting(Rerouting):
    """By a sparse factor.

    A link with less of a cycle's slope than the ridge only adds to that cycle's resistance, which
    keeps the factor sparse.
    """

    def __init__(self, routes: HostRoutes, demand: Tensor, slope: Tensor, ridge: Floats) -> None:
        self.cycles = cycles = routes.cycles(demand)
        self.slope = slope.numpy()
        count = cycles.shape[0]
        links = routes.graph.num_links

        # For each entry of the cycles: its row, and its link's place in [samples, links].
        row = np.repeat(np.arange(count), np.diff(cycles.indptr))
        sample = cycles.indices // (routes.classes * links)
        link = sample * links + cycles.indices % links
        link_slope = self.slope.ravel()[link]
        cycle_slope = np.bincount(row, link_slope, count)
        cycle_slope = np.where(cycle_slope > 0, cycle_slope, np.inf)
        share = link_slope / cycle_slope[row]
        kept = share > ridge[sample].clip(max=NOTABLE_SLOPE)
        resistance = ridge[sample[cycles.indptr[:-1]]] + np.bincount(row, share * ~kept, count)

        # The rows are R^(-1/2) B, over the links that count.
        self.links, column = np.unique(link[kept], return_inverse=True)
        entries = (cycles.data * np.sqrt(share / resistance[row]))[kept]
        self.rows = sparse.csr_array((entries, (row[kept], column)), (count, len(self.links)))
        self.scale = (cycle_slope * resistance) ** -0.5
        self.root = np.sqrt(self.slope.ravel()[self.links])
        matrix = self.rows.T @ self.rows + sparse.eye_array(len(self.links))
        self.factors = sparse_linalg.splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
        )

    def time_rise(self, d_cars: Tensor) -> Tensor:
        cars = d_cars.numpy()
        d_times = self.slope * cars
        d_times.flat[self.links] = self.root * self.factors.solve(self.root * cars.flat[self.links])
        return torch.from_numpy(d_times)

    def evened_out(self, costs: Tensor) -> Tensor:
        wanted = self.rows.T @ (self.scale * (self.cycles @ costs.numpy().ravel()))
        d_times = np.zeros(self.slope.shape)
        d_times.flat[self.links] = self.root * self.factors.solve(wanted)
        return costs - torch.from_numpy(d_times)[:, None]


REROUTING_TOLERANCE = 1e-3
MAX_REROUTING_PRODUCTS = 200


class DeviceRerouting(Rerouting):
    """By the proximal method's own linear system, in which the cycles are the used PASs."""

    def __init__(
        self,
        routes: DeviceRoutes,
        demand: Tensor,
        slope: Tensor,
        ridge: Floats,
        going: Flags,
        origins: Origins,
    ) -> None:
        device = slope.device
        segments = DeviceSegments(routes, demand, torch.from_numpy(going).to(device), origins)
        self.segments = segments
        self.root = slope.sqrt()
        used = (segments.shares > 0).double()
        count = segments.sum(used)
        # Between two segments, a weight w lets w / 2 trips shift for a unit of difference in cost.
        cycle_slope = segments.sum(segments.costs(slope, signed=False) * used) / (count - 1)
        resistance = torch.from_numpy(ridge).to(device)[segments.sample] * cycle_slope
        weights = (2 / resistance).nan_to_num(0.0, 0.0, 0.0).where(segments.carries_trips, 0.0)
        self.mean = used / count
        self.weights = used * weights
        system = NewtonSystem(segments, self.root, weights)
        self.inverse = system.solver(used, REROUTING_TOLERANCE, MAX_REROUTING_PRODUCTS)

    def time_rise(self, d_cars: Tensor) -> Tensor:
        return self.root * self.inverse(self.root * d_cars)

    def evened_out(self, costs: Tensor) -> Tensor:
        segments = self.segments
        differences = segments.centred(segments.costs(costs, by_class=True), self.mean)
        return costs - self.time_rise(segments.flows(differences * self.weights))[:, None]


def _reduced_costs(travellers: Travellers, mean_costs: Tensor, skims: Tensor) -> Tensor:
    """The mean cost of each pair's routes, less the demand models' multipliers at the ``skims``.

    The multipliers cancel along any direction that keeps the totals. Left in, they would let
    rounding hide the last digits of the demand.
    """
    problem = travellers.problem
    travellers.demand(skims)  # which finds the multipliers
    reduced = problem.joined([function.reduced_skims() for function in travellers.functions])
    problem.by_road(reduced).add_(problem.to_models((mean_costs - skims).nan_to_num_(0, 0, 0)))
    return reduced


def _gradient(problem: Problem, trips: Tensor, pair_costs: Tensor) -> Tensor:
    """The objective's gradient in the trips, if the pairs' costs stay as they are."""
    return problem.joined(problem.by_model("gradient", trips)).add_(pair_costs)


def _flows(problem: Problem, routes: RouteStore, trips: Tensor, samples: Ints) -> Tensor:
    """The flows of every rank's trips by road, in some samples at least."""
    return problem.origins.sum(routes.load(problem.on_road(trips), samples))


def _total(origins: Origins, matrices: Tensor) -> Tensor:
    """Each sample's sum, over every rank's origins."""
    return origins.sum(matrices.flatten(1).sum(1))


def _per_sample(numbers: Floats | Flags, like: Tensor) -> Tensor:
    """A number for each sample, to broadcast over trips ``like`` these."""
    return torch.from_numpy(numbers).to(like.device).view(-1, 1, 1, 1)
