"""Damped Newton steps in the demand, for costs that far exceed γ."""

import functools
from collections.abc import Callable

import numpy as np
from torch import Tensor

from ...kernels.jit import Flags, Floats, Ints
from ...routing.compiled.best import as_array
from ...routing.compiled.route_stack import RouteStack
from ...travellers import Travellers
from ..loop import Point
from .demand_system import DemandSystem, Loaded, road_flows

Price = Callable[[Floats], Floats]  # from flows to costs, both [samples, classes, links]
Carry = Callable[[Tensor, Ints], RouteStack]  # balances some samples' new trips on their routes

STEPS = 2  # for each search
FIRST_TRUST, LEAST_TRUST, MOST_TRUST = 0.1, 1e-5, 10.0
GOOD, POOR = 0.6, 0.25  # shares of the promised fall in the objective
GROWTH, CUT = 2.5, 4.0  # of the trust after a good step, and of it and the step after a failure
MOST_TRIALS = 4
ROUNDING = 1e-13  # a fall of this share of the total cost cannot be measured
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
        self, point: Point, routes: RouteStack, samples: Ints, trips: Tensor, carry: Carry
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
        measurable = fall > ROUNDING * np.where(flows > 0, flows * costs, 0.0).sum((1, 2))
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
