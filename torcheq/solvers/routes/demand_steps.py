"""Moving the demand towards what its skims call for, on routes of fixed shares."""

from torch import Tensor

from ...linalg import spent, stacked
from ...routing.routes import RouteShares
from ...travellers import Travellers
from ..line_search import step_length

LONGEST = 2.0  # the longest step along a conjugate direction, where 1 would reach the target
SHORTEST = 0.3  # a direction that leaves less room, or keeps less of the slope, is not worth it
NOISIEST = 10.0  # how far the steps before may magnify a direction's rounding error in the totals


class DemandSteps:
    """Evans's step towards d(T), made conjugate to the step before.

    Routes adapt between steps, so the change in the gradient shows the curvature that matters:
    that of the objective with the routes at equilibrium. Every direction keeps the totals, and a
    line search makes every step a descent.
    """

    def __init__(self, travellers: Travellers) -> None:
        self.travellers, self.problem = travellers, travellers.problem
        self.last: tuple[Tensor, Tensor, float] | None = None

    def step(self, routes: RouteShares, flows: Tensor, demand: Tensor, skims: Tensor) -> Tensor:
        """The next demand."""
        costs, target = self.problem.costs(flows), self.travellers.demand(skims)
        # Slopes leave out the multipliers, which cancel along any direction that keeps the totals.
        # With them, rounding would hide the last digits of the demand.
        level = routes.along(costs).sub_(skims).nan_to_num_(0, 0, 0)
        level += stacked([function.reduced_skims() for function in self.travellers.functions])

        def gradient(trips: Tensor) -> Tensor:
            return stacked(self.problem.by_class("gradient", trips)).add_(level)

        here = gradient(demand)
        direction = self._direction(demand, here, target - demand)
        shift = routes.load(direction)

        def slope(length: float) -> float:
            if length == 0:
                return _dot(direction, here)
            rise = self.problem.costs((flows + length * shift).clamp_(min=0)) - costs
            there = gradient(demand.add(direction, alpha=length))
            return _dot(direction, there) + float(spent(shift, rise.nan_to_num_(0)).sum())

        return demand.add(direction, alpha=step_length(slope)).clamp_(min=0)

    def _direction(self, demand: Tensor, gradient: Tensor, plain: Tensor) -> Tensor:
        """Hestenes and Stiefel's direction if it is safe, scaled so that 1 is the longest step."""
        direction, room, noise = plain, 1.0, 1.0
        if self.last is not None:
            change, (before, noise_before) = gradient - self.last[0], self.last[1:]
            curvature, overlap = _dot(before, change), -_dot(plain, change)
            if 0 < overlap * noise_before < NOISIEST * curvature:
                weight = overlap / curvature
                conjugate = plain.add(before, alpha=weight)
                loss = float((conjugate / demand).nan_to_num_(0).min().neg())
                steep = _dot(conjugate, gradient) < SHORTEST * min(_dot(plain, gradient), 0.0)
                if steep and loss * SHORTEST < 1:
                    direction, room = conjugate, 1 / max(loss, 1 / LONGEST)
                    noise += weight * noise_before
        self.last = gradient, direction, noise
        return room * direction


def _dot(first: Tensor, second: Tensor) -> float:
    return float(first.ravel() @ second.ravel())
