"""Moving each sample's demand towards what its skims call for, on the host."""

import numpy as np
import torch
from torch import Tensor

from ...kernels.jit import Floats, Ints
from ...routing.compiled.best import as_array
from ...routing.compiled.route_stack import RouteStack
from ...travellers import Travellers
from ..demand_directions import DemandDirections
from ..loop import Point
from .demand_newton import Carry, NewtonSteps, Price
from .demand_system import road_flows
from .step_lengths import step_lengths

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

    def take(self, point: Point, routes: RouteStack, samples: Ints, carry: Carry) -> Tensor:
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
    routes: RouteStack,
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
