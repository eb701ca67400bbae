"""The linear system of a damped Newton step in the demand.

Let A load trips on routes of fixed shares, and K be the response of the links' costs, rerouting
included. A step solves (∇²Ω / τ + AᵀKA) Δd = −g within the demand models' constraints. A trust τ of
1 makes it Newton's step, and less adds a proximal term in the geometry of Ω. More than 1 only frees
the rerouting.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels.jit import Flags, Floats, Ints
from ...problem import Problem
from ...routing.compiled.best import as_array
from ...routing.compiled.route_stack import RouteStack
from ...threads import check_interrupt
from ...travellers import Travellers
from ..demand_directions import level_of
from .rerouting import Rerouting

RIDGE = 3e-3  # of the rerouting, at a trust of 1
FEW = 1e-4  # a pair with this share of the mean trips has none worth rerouting
TOLERANCE, MOST_STEPS = 0.1, 100  # of the conjugate gradients,
SLIGHT = 0.3  # which also go on while a step gains more than this share of their mean gain


class Loaded(NamedTuple):
    """Trips, as a ``Problem`` lays them out, and their flows ``[samples, classes, links]``."""

    trips: Tensor
    routes: RouteStack
    flows: Floats


def road_flows(problem: Problem, routes: RouteStack, trips: Tensor, samples: Ints) -> Floats:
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
