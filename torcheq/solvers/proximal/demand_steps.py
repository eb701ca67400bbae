"""Moving each sample's demand towards what its skims call for, on routes of fixed shares."""

import torch
from torch import Tensor

from ...linalg import spent, stacked
from ...routing.tensor.route_table import RouteTable
from ...travellers import Travellers
from .lengths import step_lengths

LONGEST = 2.0  # the longest step along a conjugate direction, where 1 would reach the target
SHORTEST = 0.3  # a direction that leaves less room, or keeps less of the slope, is not worth it
NOISIEST = 10.0  # how far the steps before may magnify a direction's rounding error in the totals


class DemandSteps:
    """Evans's step towards d(T), made conjugate to the step before where that is safe.

    It is the step of ``solvers/routes``, with a mask in place of each branch.
    """

    def __init__(self, travellers: Travellers) -> None:
        self.travellers, self.problem = travellers, travellers.problem
        self.last: tuple[Tensor, ...] = ()

    def step(
        self, table: RouteTable, flows: Tensor, demand: Tensor, skims: Tensor, going: Tensor
    ) -> Tensor:
        """The next demand of the ``going`` samples."""
        problem, functions = self.problem, self.travellers.functions
        costs, target = problem.costs(flows), self.travellers.demand(skims)
        # Slopes leave out the multipliers, which cancel along any direction that keeps the totals.
        level = table.along(costs).sub_(skims).nan_to_num_(0, 0, 0)
        level += stacked([function.reduced_skims() for function in functions], -3)

        def gradient(trips: Tensor) -> Tensor:
            return stacked(problem.by_class("gradient", trips), -3) + level

        here = gradient(demand)
        direction = self._direction(demand, here, (target - demand).nan_to_num_(0, 0, 0))
        shift = problem.origins.sum(table.load(direction))

        def slope(length: Tensor) -> Tensor:
            there = flows.addcmul(length[..., 0], shift).clamp_(min=0)
            rise = spent(shift, (problem.costs(there) - costs).nan_to_num_(0)).sum(-1)
            own = self._dot(direction, gradient(demand.addcmul(length, direction)))
            return own + rise.view(own.shape)

        first = self._dot(direction, here)
        length = step_lengths(slope, first.where(going.view(first.shape), 0.0), 0.02)
        return demand.addcmul(length, direction).clamp_(min=0)

    def _direction(self, demand: Tensor, gradient: Tensor, plain: Tensor) -> Tensor:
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
        direction = conjugate.where(safe, plain)
        self.last = gradient, direction, 1 + (weight * noise).where(safe, 0.0)
        return direction / loss.clamp(min=1 / LONGEST).where(safe, 1.0)

    def _dot(self, first: Tensor, second: Tensor) -> Tensor:
        return self.problem.origins.sum((first * second).sum((-3, -2, -1), keepdim=True))
