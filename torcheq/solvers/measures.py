"""The gap and the residual of a point whose trips take best routes."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem
from .gravity import MET, Gravity
from .linear import TINY


class Measures(NamedTuple):
    """``target`` is the demand that the skims call for: the gravity solution, or fixed trips."""

    gap: float
    residual: float
    target: Tensor


class Judge:
    """Measures the points of one problem. Their demand must meet the totals."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.origins = problem, problem.origins
        self.gravities = [
            Gravity(c.totals, problem.shard) for c in problem.classes if c.totals is not None
        ]

    def measure(self, flows: Tensor, costs: Tensor, demand: Tensor, skims: Tensor) -> Measures:
        """Flows and their costs are ``[classes, links]``, the rest ``[classes, zones, zones]``."""
        total = self.problem.total_cost(flows, costs)
        excess = total - self.problem.paid(demand, skims)
        target, residual = demand, torch.zeros_like(total)
        if self.gravities:
            target = self.distribute(skims)
            excess = excess + self.divergence(demand)
            sums = self.origins.sum(torch.stack([(demand - target).abs_().sum(), demand.sum()]))
            residual = sums[0] / sums[1].clamp(min=TINY)
        numbers = torch.stack([excess, total, residual]).tolist()
        return Measures(relative_gap(*numbers[:2]), numbers[2], target)

    def distribute(self, skims: Tensor) -> Tensor:
        """Each class's gravity solution. It is NaN if the totals could not be met."""
        trips = torch.stack([g.solve(s) for g, s in zip(self.gravities, skims, strict=True)])
        return trips if all(g.error <= MET for g in self.gravities) else trips * math.nan

    def divergence(self, demand: Tensor) -> Tensor:
        """The demand's part of the excess, against the latest :meth:`distribute`."""
        parts = [g.divergence(d) for g, d in zip(self.gravities, demand, strict=True)]
        return torch.stack(parts).sum()


def relative_gap(excess: float, total_cost: float) -> float:
    """The excess over the total cost. Rounding can take it below 0, and with no cost it is 0."""
    if not math.isfinite(excess + total_cost):
        return math.nan
    return max(excess, 0.0) / total_cost if total_cost > 0 else 0.0
