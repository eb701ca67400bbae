"""How flow shifts among equally cheap routes, wherever their cycles are held."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..solvers.loop import Point

FLAT = 1e-13  # a link whose flow adds less than this share to its cost counts as constant
DEPENDENT = 1e-11  # and so does a cycle, once others account for all but this share of its slope
MOST_ROUNDS = 3


class Ties(ABC):
    """The cycles C in use, and the means to invert CᵀJC for the links' slopes J.

    A cycle belongs to one class. Flows are not unique round one that changes no link's time, alone
    or with others, and the derivative holds them still.

    Attributes:
        slope: J, as far as the solution resolves it, plus the damping, ``[..., links]``.
    """

    def __init__(self, point: Point, costs: Tensor, slope: Tensor, damping: float) -> None:
        flows, costs = point.flows.sum(-2), costs.nan_to_num(posinf=0.0)
        self.slope = slope.masked_fill((flows > 0) & (slope * flows < FLAT * costs.amax(-2)), 0.0)
        self.slope += damping
        imbalance = self._find(point, costs).view(*flows.shape[:-1], 1)
        self._prepare()
        # Nearly empty links are so flat that the slight imbalance which the solver left can call
        # for more than their whole flow, and swamp the gradient. Steepen them until it cannot.
        for _ in range(MOST_ROUNDS):
            gentle = (self.slope > 0) & (flows > 0) & (self.slope * flows < imbalance)
            loose = gentle & (self.shift(costs).sum(-2).abs() > flows)
            if not loose.any():
                break
            self.slope = torch.where(loose, 2 * imbalance / flows, self.slope)
            self._prepare()

    @abstractmethod
    def shift(self, d_costs: Tensor) -> Tensor:
        """−C (CᵀJC)⁺ Cᵀ d_costs: the flows that even out a change in the classes' costs."""

    @abstractmethod
    def _find(self, point: Point, costs: Tensor) -> Tensor:
        """Find the cycles, and give each sample's largest difference in cost round one."""

    @abstractmethod
    def _prepare(self) -> None:
        """Get ready to shift at the present slopes."""
