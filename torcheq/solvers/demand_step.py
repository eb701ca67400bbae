"""Moving each sample's demand towards what its skims call for, on the host."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels.jit import Flags, Floats, Ints
from ..numerics.deferred import sparse, sparse_linalg
from ..numerics.linalg import dot
from ..numerics.threads import check_interrupt
from ..problem import Problem
from ..routing.compiled.best import as_array
from ..routing.host_store import HostRoutes
from ..routing.routes import RouteShares
from ..travellers import Travellers
from .line_search import step_lengths
from .loop import Point

# Where each sample's demand should head, on routes of fixed shares.

LONGEST = 2.0  # the longest step along a conjugate direction, where 1 would reach the target
SHORTEST = 0.3  # a direction that leaves less room, or keeps less of the slope, is not worth it
NOISIEST = 10.0  # how far the steps before may magnify a direction's rounding error in the totals


def level_of(travellers: Travellers, paid: Tensor, skims: Tensor) -> Tensor:
    """The objective's gradient in the trips, less that of Ω, where each pair has ``paid`` so much.

    It leaves out the multipliers at the ``skims``, which cancel along any direction that keeps the
    totals. With them, rounding would hide the last digits of the demand.
    """
    problem = travellers.problem
    travellers.demand(skims)
    level = problem.joined([function.reduced_skims() for function in travellers.functions])
    problem.on_road(level).add_((paid - skims).nan_to_num_(0, 0, 0))
    return level


class DemandDirections:
    """Evans's direction towards d(T), made conjugate to the one before where that is safe.

    Routes adapt between steps, so the change in the gradient shows the curvature that matters:
    that of the objective with the routes at equilibrium. Every direction keeps the totals. A
    number for each sample is ``[..., 1, 1, 1]``.
    """

    def __init__(self, travellers: Travellers) -> None:
        self.travellers, self.problem = travellers, travellers.problem
        self.last: tuple[Tensor, ...] = ()

    def towards(
        self, shares: RouteShares, costs: Tensor, demand: Tensor, skims: Tensor
    ) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """A direction, the objective's slope along it, and that at any length if costs stayed."""
        problem, target = self.problem, self.travellers.demand(skims)
        level = level_of(self.travellers, shares.along(costs), skims)

        def gradient(trips: Tensor) -> Tensor:
            return problem.joined(problem.by_class("gradient", trips)).add_(level)

        def slope(length: Tensor) -> Tensor:
            return self._dot(direction, gradient(demand.addcmul(length, direction)))

        here = gradient(demand)
        direction = self._conjugate(demand, here, (target - demand).nan_to_num_(0, 0, 0))
        return direction, self._dot(direction, here), slope

    def forget(self, samples: Tensor) -> None:
        """Make the next direction Evans's own for a mask of samples."""
        if self.last:
            self.last[1].masked_fill_(samples.view_as(self.last[2]), 0.0)

    def _conjugate(self, demand: Tensor, gradient: Tensor, plain: Tensor) -> Tensor:
        """Hestenes and Stiefel's direction, scaled so that 1 is the longest step."""
        if not self.last:
            self.last = gradient, plain, torch.ones_like(plain[..., :1, :1, :1])
            return plain
        change, (before, noise) = gradient - self.last[0], self.last[1:]
        curvature, overlap = self._dot(before, change), -self._dot(plain, change)
        safe = (overlap > 0) & (overlap * noise < NOISIEST * curvature)
        weight = (overlap / curvature).where(safe, 0.0)
        conjugate = plain.addcmul(weight, before)
        kept = (conjugate / demand).nan_to_num_(0).amin((-3, -2, -1), keepdim=True)
        loss = -self.problem.origins.min(kept)
        steep = self._dot(conjugate, gradient) < SHORTEST * self._dot(plain, gradient).clamp(max=0)
        safe &= steep & (loss * SHORTEST < 1)
        weight = weight.where(safe, 0.0)
        direction = torch.addcmul(plain, weight, before, out=conjugate)
        self.last = gradient, direction, 1 + weight * noise
        return direction / loss.clamp(min=1 / LONGEST).where(safe, 1.0)

    def _dot(self, first: Tensor, second: Tensor) -> Tensor:
        return self.problem.origins.sum(dot(first.flatten(-3), second.flatten(-3)))[
            ..., None, None, None
        ]


# How the links' costs respond to new trips, once flow has shifted among the routes in use.

NOTABLE = 0.03  # a link with this share of a cycle's slope always counts


class Rerouting:
    """Flow shifts round the cycles in use until their two sides cost nearly the same.

    A cycle carries only so much before one side is empty, which a linear model cannot know. So each
    resists with a share of its own slope: its sample's ``ridge``. A link with less than that share
    only adds to the resistance, which keeps the factors sparse.

    Let J be the links' slopes, B the cycles times √J in rows of length 1, and R their resistances.
    New flows then change the times by √J (I + BᵀR⁻¹B)⁻¹ √J. Flows and costs are
    ``[samples, classes, links]``, and ``slope`` has no classes.
    """

    def __init__(self, cycles: sparse.csr_array, slope: Floats, ridge: Floats) -> None:
        self.cycles, self.slope, (count, width) = cycles, slope, cycles.shape
        row = np.repeat(np.arange(count), np.diff(cycles.indptr))
        sample = cycles.indices // (width // len(slope))
        link = sample * slope.shape[1] + cycles.indices % slope.shape[1]
        own = np.bincount(row, slope.ravel()[link], count)
        own = np.where(own > 0, own, np.inf)
        share = slope.ravel()[link] / own[row]
        kept = share > ridge[sample].clip(max=NOTABLE)
        resistance = ridge[sample[cycles.indptr[:-1]]] + np.bincount(row, share * ~kept, count)
        self.links, column = np.unique(link[kept], return_inverse=True)
        entries = (cycles.data * np.sqrt(share / resistance[row]))[kept]
        self.rows = sparse.csr_array((entries, (row[kept], column)), (count, len(self.links)))
        self.scale, self.root = (own * resistance) ** -0.5, np.sqrt(slope.ravel()[self.links])
        matrix = self.rows.T @ self.rows + sparse.eye_array(len(self.links))
        self.factors = sparse_linalg.splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
        )

    def balanced(self, costs: Floats) -> Floats:
        """The costs, once flow has shifted to even them out."""
        wanted = self.rows.T @ (self.scale * (self.cycles @ costs.ravel()))
        d_times = np.zeros(self.slope.shape)
        d_times.flat[self.links] = self.root * self.factors.solve(wanted)
        return costs - d_times[:, None]

    def rise(self, d_flows: Floats) -> Floats:
        """What these flows add to each class's costs, after the shifts that they cause."""
        d_times = self.slope * (cars := d_flows.sum(1))
        d_times.flat[self.links] = self.root * self.factors.solve(self.root * cars.flat[self.links])
        return d_times[:, None].repeat(d_flows.shape[1], 1)


# The linear system of a damped Newton step in the demand.
#
# Let A load trips on routes of fixed shares, and K be the response of the links' costs, rerouting
# included. A step solves (∇²Ω / τ + AᵀKA) Δd = −g within the demand models' constraints. A trust τ
# of
# 1 makes it Newton's step, and less adds a proximal term in the geometry of Ω. More than 1 only
# frees
# the rerouting.

RIDGE = 3e-3  # of the rerouting, at a trust of 1
FEW = 1e-4  # a pair with this share of the mean trips has none worth rerouting
TOLERANCE, MOST_STEPS = 0.1, 100  # of the conjugate gradients,
SLIGHT = 0.3  # which also go on while a step gains more than this share of their mean gain


class Loaded(NamedTuple):
    """Trips, as a ``Problem`` lays them out, and their flows ``[samples, classes, links]``."""

    trips: Tensor
    routes: HostRoutes
    flows: Floats


def road_flows(problem: Problem, routes: HostRoutes, trips: Tensor, samples: Ints) -> Floats:
    """The flows of some samples' trips by road. The other samples get 0."""
    on_road = as_array(problem.on_road(trips))
    return routes.flows(on_road.reshape(-1, *on_road.shape[-3:]), samples)


class DemandSystem:
    """The objective near a point, as a quadratic function of the trips of the ``asked`` samples.

    The ``skims`` need only be near those of the ``costs``. Each sample has its own ``trust``.
    """

    def __init__(
        self,
        travellers: Travellers,
        at: Loaded,
        asked: Flags,
        costs: Floats,
        skims: Tensor,
        trust: Floats,
    ) -> None:
        self.problem = problem = travellers.problem
        self.routes, self.asked, on_road = at.routes, asked, problem.on_road(at.trips)
        self.trust = self.each(np.minimum(trust, 1.0))
        few = (FEW * on_road.mean((-2, -1), keepdim=True)).where(self.each(asked), torch.inf)
        cars = torch.from_numpy(at.flows.sum(1)).view(*problem.batch, -1)
        # A power below 1 has no finite slope on an empty link, which no route in use passes.
        slope = problem.congestion.slope(cars).nan_to_num(0.0, 0.0, 0.0).abs()
        cycles = at.routes.cycles(on_road.where(on_road > few, 0.0))
        slopes = as_array(slope).reshape(len(asked), -1)
        self.rerouting = Rerouting(cycles, slopes, RIDGE / trust)
        # What balancing will remove from the costs is no reason for the trips to move.
        paid = self._along(self.rerouting.balanced(np.where(costs < np.inf, costs, 0.0)))
        self.gradient = problem.joined(problem.by_class("gradient", at.trips))
        self.gradient += level_of(travellers, paid, skims)
        self.inverses = problem.by_class("inverse_hessian", at.trips)

    @np.errstate(all="ignore")
    def solve(self) -> tuple[Tensor, Floats]:
        """The step, and the fall in the objective that it promises.

        The conjugate gradients are preconditioned by ∇²Ω, whose product with each direction follows
        from the residuals: for pairs with next to no trips, it could not be computed.
        """
        step, fall = torch.zeros_like(self.gradient), np.zeros(len(self.asked))
        rest = product = -self.gradient
        direction = self._inverse(rest)
        size = first = self._dot(rest, direction)
        going = self.asked & (size > 0)
        for count in range(1, MOST_STEPS + 1):
            if not going.any():
                break
            image = product / self.trust
            self.problem.on_road(image).add_(self._congestion(direction, going.nonzero()[0]))
            length = np.where(going, size / self._dot(direction, image), 0.0)
            step.addcmul_(self.each(length), direction)
            rest = rest.addcmul(self.each(length), image, value=-1)
            scaled, gain = self._inverse(rest), length * size / 2
            size, before, fall = self._dot(rest, scaled), size, fall + gain
            going &= (size > 0) & ((size > TOLERANCE**2 * first) | (count * gain > SLIGHT * fall))
            weight = self.each(np.where(going, size / before, 0.0))
            product, direction = rest.addcmul(weight, product), scaled.addcmul(weight, direction)
            check_interrupt()
        return step, fall

    def each(self, numbers: Floats | Flags) -> Tensor:
        """A number for each sample, to broadcast over its trips."""
        return torch.from_numpy(numbers).view(*self.problem.batch, 1, 1, 1)

    def _dot(self, first: Tensor, second: Tensor) -> Floats:
        return as_array((first * second).reshape(len(self.asked), -1).sum(1))

    def _inverse(self, slopes: Tensor) -> Tensor:
        parts = zip(self.inverses, self.problem.split(slopes), strict=True)
        return self.problem.joined([inverse(own) for inverse, own in parts])

    def _congestion(self, change: Tensor, samples: Ints) -> Tensor:
        """AᵀKA × a change in the trips."""
        d_flows = road_flows(self.problem, self.routes, change, samples)
        return self._along(self.rerouting.rise(d_flows))

    def _along(self, costs: Floats) -> Tensor:
        return self.routes.along(torch.from_numpy(costs if self.problem.batch else costs[0]))


# Damped Newton steps in the demand, for costs that far exceed γ.

Price = Callable[[Floats], Floats]  # from flows to costs, both [samples, classes, links]
Carry = Callable[[Tensor, Ints], HostRoutes]  # balances some samples' new trips on their routes

STEPS = 2  # for each search
FIRST_TRUST, LEAST_TRUST, MOST_TRUST = 0.1, 1e-5, 10.0
GOOD, POOR = 0.6, 0.25  # shares of the promised fall in the objective
GROWTH, CUT = 2.5, 4.0  # of the trust after a good step, and of it and the step after a failure
MOST_TRIALS = 4
UNMEASURABLE_FALL = 1e-13  # a fall of this share of the total cost cannot be measured
LINEAR = 0.7  # the share of its trips that a pair can lose before the rest fall exponentially
SEED = 0.1  # the share of the mean move that any pair can gain, however few its trips


class NewtonSteps:
    """Steps that are cut until the objective falls, with the trips balanced on the known routes.

    Attributes:
        trust: each sample's, which follows how much of its promise the last step kept.
    """

    def __init__(self, travellers: Travellers, price: Price) -> None:
        self.travellers, self.problem, self.price = travellers, travellers.problem, price
        self.trust = np.full(self.problem.batch.numel(), FIRST_TRUST)

    @functools.cached_property
    def _projector(self) -> Travellers:
        """Demand functions of its own, since each starts from its last costs."""
        return Travellers(self.problem, self.travellers.engine)

    def take(
        self, point: Point, routes: HostRoutes, samples: Ints, trips: Tensor, carry: Carry
    ) -> tuple[Tensor, Flags]:
        """The ``trips`` with new ones for the ``samples``, and a mask of those that failed."""
        flows = as_array(point.flows).reshape(-1, *point.flows.shape[-2:])
        at = Loaded(trips, routes, flows)
        for _ in range(STEPS):
            at = self._step(at, point.skims, samples, carry)
        failed = self.trust < LEAST_TRUST
        self.trust[failed] = FIRST_TRUST
        return at.trips, failed

    @np.errstate(all="ignore")
    def _step(self, at: Loaded, skims: Tensor, samples: Ints, carry: Carry) -> Loaded:
        flows, costs = at.flows, self.price(at.flows)
        going = np.isin(np.arange(len(flows)), samples)
        system = DemandSystem(self.travellers, at, going, costs, skims, self.trust)
        step, fall = system.solve()
        measurable = fall > UNMEASURABLE_FALL * np.where(flows > 0, flows * costs, 0.0).sum((1, 2))
        target, before = self.travellers.demand(skims), self._objective(at.trips)

        def tried(trips: Tensor) -> Loaded:
            routes = carry(trips, going.nonzero()[0])
            return Loaded(trips, routes, road_flows(self.problem, routes, trips, samples))

        trips = at.trips
        for _ in range(MOST_TRIALS):
            moved = _moved(at.trips, step, target).where(system.each(going), at.trips)
            moved = self._projector.projected(moved)
            met = going & np.isfinite(after := self._objective(moved))
            trips, _, there = trial = tried(moved.where(system.each(met), trips))
            # By Simpson's rule, since a difference of integrals would be less exact.
            mean = (costs + 4 * self.price((flows + there) / 2) + self.price(there)) / 6
            rise = np.where(there != flows, (there - flows) * mean, 0.0).sum((1, 2))
            kept = np.where(met & ~measurable, 1.0, (before - after - rise) / fall)
            factor = np.select([kept > GOOD, kept > POOR, kept > 0], [GROWTH, 1, 1 / 2], 1 / CUT)
            self.trust = np.where(going, np.minimum(self.trust * factor, MOST_TRUST), self.trust)
            if not (going := going & ~(kept > 0)).any():
                return trial
            step, fall = step / CUT, fall / CUT
        return tried(at.trips.where(system.each(going), trips))

    def _objective(self, trips: Tensor) -> Floats:
        """Ω(d), over all classes."""
        parts = self.problem.by_class("objective", trips)
        return np.add.reduce([as_array(own.reshape(-1)) for own in parts])


def _moved(trips: Tensor, step: Tensor, target: Tensor) -> Tensor:
    """The trips after a step. They stay positive, and so miss their totals a little.

    A step is in proportion to each pair's trips, so one with next to none heads for its ``target``.
    """
    growth = (step / trips).nan_to_num_(0.0, 0.0, 0.0)
    tail = (growth + LINEAR).clamp_(-30.0, 0.0).exp_()
    moved = growth.clamp_(min=-LINEAR).add_(1).mul_(tail).mul_(trips)
    return moved.maximum(target.minimum(SEED * step.abs().mean((-3, -2, -1), keepdim=True)))


WINDOW, GAIN = 3, 2.0  # Evans's steps are slow if so many cut the residual by less than this factor
SHORT = 0.5  # and congestion is why, if the last went less than this share of the way to d(T)
ROUNDING = 1e-11  # a residual this small may stall on rounding error alone


class DemandSteps:
    """Each sample takes Evans's steps while they gain quickly, and otherwise Newton's.

    Attributes:
        jammed: a mask of the samples that take Newton's.
        residuals: each sample's latest ones since it last took Newton's, ``[WINDOW, samples]``.
    """

    def __init__(self, travellers: Travellers, price: Price) -> None:
        self.directions, self.price = DemandDirections(travellers), price
        self.newton, size = NewtonSteps(travellers, price), travellers.problem.batch.numel()
        self.jammed, self.residuals = np.zeros(size, bool), np.full((WINDOW, size), np.inf)
        self.before: Tensor | None = None

    def take(self, point: Point, routes: HostRoutes, samples: Ints, carry: Carry) -> Tensor:
        """The next trips, which ``carry`` has balanced on the routes of the ``samples``."""
        self._choose(point)
        trips, jammed = point.demand, self.jammed[samples]
        if len(flowing := samples[~jammed]):
            flows = as_array(point.flows).reshape(-1, *point.flows.shape[-2:])
            trips = demand_step(self.directions, self.price, routes, flowing, flows, point)
        if jammed.any():
            trips, failed = self.newton.take(point, routes, samples[jammed], trips, carry)
            self.directions.forget(torch.from_numpy(self.jammed))
            self.residuals[:, self.jammed], self.jammed = np.inf, self.jammed & ~failed
        if len(flowing):
            carry(trips, flowing)
        return trips

    def _choose(self, point: Point) -> None:
        residual = np.atleast_1d(point.residual)
        slow = (GAIN * residual > self.residuals[0]) & (residual > ROUNDING)
        if slow.any() and self.before is not None:
            sizes = (point.demand - self.before).abs_(), point.demand
            moved, total = (as_array(x.reshape(len(slow), -1).sum(1)) for x in sizes)
            self.jammed |= slow & (moved < SHORT * self.residuals[-1] * total)
        self.residuals, self.before = np.vstack([self.residuals[1:], residual]), point.demand


@np.errstate(all="ignore")
def demand_step(
    directions: DemandDirections,
    price: Price,
    routes: HostRoutes,
    samples: Ints,
    flows: Floats,
    point: Point,
) -> Tensor:
    """The next demand of the ``samples``, by a line search on routes of fixed shares."""
    demand, costs = point.demand, price(flows)
    at = torch.from_numpy(costs).view_as(point.flows), demand, point.skims
    direction, at_zero, in_trips = directions.towards(routes, *at)
    shift = road_flows(directions.problem, routes, direction, samples)
    moving = (shift != 0) & (costs < np.inf)

    def each(numbers: Floats) -> Tensor:
        return torch.from_numpy(numbers.reshape(at_zero.shape))

    def slope(lengths: Floats) -> Floats:
        rise = price(np.maximum(flows + lengths[:, None, None] * shift, 0.0)) - costs
        on_links = np.where(moving, shift * rise, 0.0).sum((1, 2))
        return in_trips(each(lengths)).numpy().ravel() + on_links

    first = np.zeros(len(flows))
    first[samples] = at_zero.numpy().ravel()[samples]
    return demand.addcmul(direction, each(step_lengths(slope, first))).clamp_(min=0)
