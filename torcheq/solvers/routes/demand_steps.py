"""Moving the demand towards what its skims call for, on routes of fixed shares."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...kernels.jit import Floats, Ints
from ...linalg import stacked
from ...routing.compiled.best import as_array
from ...routing.compiled.route_stack import RouteStack
from ...travellers import Travellers
from ..loop import Point
from .step_lengths import step_lengths

LONGEST = 2.0  # the longest step along a conjugate direction, where 1 would reach the target
SHORTEST = 0.3  # a direction that leaves less room, or keeps less of the slope, is not worth it
NOISIEST = 10.0  # how far the steps before may magnify a direction's rounding error in the totals


class DemandSteps:
    """Evans's step towards d(T), made conjugate to the step before.

    Routes adapt between steps, so the change in the gradient shows the curvature that matters:
    that of the objective with the routes at equilibrium. Every direction keeps the totals, and a
    line search makes every step a descent. Each sample has its own directions and lengths.

    Args:
        price: the links' costs at some flows, both ``[samples, classes, links]``.
    """

    def __init__(self, travellers: Travellers, price: Callable[[Floats], Floats]) -> None:
        self.travellers, self.problem, self.price = travellers, travellers.problem, price
        self.size, self.shape = self.problem.batch.numel(), (*self.problem.batch, 1, 1, 1)
        self.last: tuple[Tensor, Tensor, Floats] | None = None

    @np.errstate(all="ignore")
    def step(self, routes: RouteStack, samples: Ints, flows: Floats, point: Point) -> Tensor:
        """The next demand after a point with these flows. Only the ``samples`` move."""
        demand, skims, costs = point.demand, point.skims, self.price(flows)
        target = self.travellers.demand(skims)
        # Slopes leave out the multipliers, which cancel along any direction that keeps the totals.
        # With them, rounding would hide the last digits of the demand.
        level = routes.along(torch.from_numpy(costs).view_as(point.flows))
        level = level.sub_(skims).nan_to_num_(0, 0, 0)
        level += stacked([function.reduced_skims() for function in self.travellers.functions], -3)

        def gradient(trips: Tensor) -> Tensor:
            return stacked(self.problem.by_class("gradient", trips), -3).add_(level)

        here = gradient(demand)
        direction = self._direction(demand, here, target - demand)
        shift = routes.flows(as_array(direction).reshape(-1, *demand.shape[-3:]), samples)
        moving = (shift != 0) & (costs < np.inf)

        def slope(lengths: Floats) -> Floats:
            rise = self.price(np.maximum(flows + lengths[:, None, None] * shift, 0.0)) - costs
            on_links = np.where(moving, shift * rise, 0.0).sum((1, 2))
            there = gradient(demand.addcmul(direction, self._each(lengths)))
            return self._dot(direction, there) + on_links

        first = np.zeros(self.size)
        first[samples] = self._dot(direction, here)[samples]
        return demand.addcmul(direction, self._each(step_lengths(slope, first))).clamp_(min=0)

    def _direction(self, demand: Tensor, gradient: Tensor, plain: Tensor) -> Tensor:
        """Hestenes and Stiefel's direction if it is safe, scaled so that 1 is the longest step."""
        direction, room, noise = plain, np.ones(self.size), np.ones(self.size)
        if self.last is not None:
            change, (before, noise_before) = gradient - self.last[0], self.last[1:]
            curvature, overlap = self._dot(before, change), -self._dot(plain, change)
            safe = (overlap > 0) & (overlap * noise_before < NOISIEST * curvature)
            if safe.any():
                weight = np.where(safe, overlap / curvature, 0.0)
                conjugate = plain.addcmul(before, self._each(weight))
                loss = -(conjugate / demand).nan_to_num_(0).reshape(self.size, -1).amin(1).numpy()
                descent = np.minimum(self._dot(plain, gradient), 0.0)
                good = (self._dot(conjugate, gradient) < SHORTEST * descent) & (loss * SHORTEST < 1)
                taken = safe & good
                weight = np.where(taken, weight, 0.0)
                same = np.array_equal(taken, safe)
                direction = conjugate if same else plain.addcmul(before, self._each(weight))
                room = np.where(taken, 1 / np.maximum(loss, 1 / LONGEST), 1.0)
                noise += weight * noise_before
        self.last = gradient, direction, noise
        return direction * self._each(room)

    def _each(self, numbers: Floats) -> Tensor:
        """A number for each sample, to multiply its matrices by."""
        return torch.from_numpy(numbers.reshape(self.shape))

    def _dot(self, first: Tensor, second: Tensor) -> Floats:
        if self.size == 1:
            return (first.ravel() @ second.ravel()).numpy().reshape(1)
        return np.einsum("ij,ij->i", *(x.numpy().reshape(self.size, -1) for x in (first, second)))
