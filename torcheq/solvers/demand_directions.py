"""Where each sample's demand should head, on routes of fixed shares."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..linalg import dot
from ..routing.routes import RouteShares
from ..travellers import Travellers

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
