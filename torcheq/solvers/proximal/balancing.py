"""Moving trips among the known routes, towards equal costs."""

import torch
from torch import Tensor

from ...linalg import TINY, dot
from ...problem import Problem
from ...routing.tensor.route_table import RouteTable
from ...routing.tensor.steps import take
from ...threads import check_interrupt
from .choices import Choices
from .lengths import step_lengths
from .subproblem import Subproblem

MOST_STEPS = 4
EASY, HARD = 2, 5  # Newton steps, at which the reach grows and shrinks
UP, DOWN = 3.0, 0.4  # and by what factors
LEAST_REACH, MOST_REACH = 1e-3, 1e12
FIRST_FLOW = 1e-9  # as a share of the largest flow


class Balancing:
    """Proximal Newton steps, each followed by a line search on the true objective.

    Attributes:
        reach: each sample's proximal parameter ρ, times the mean cost of a trip.
    """

    def __init__(self, problem: Problem, reach: Tensor) -> None:
        self.problem, self.congestion, self.reach = problem, problem.congestion, reach
        self.fixed_costs = problem.fixed_costs

    def __call__(
        self, table: RouteTable, demand: Tensor, flows: Tensor, aim: Tensor, going: Tensor
    ) -> RouteTable:
        """Step until the ``going`` samples pay less than ``aim`` above their best known routes."""
        choices = Choices(table, demand, going, self.problem.origins)
        trips = self.problem.origins.sum(demand.reshape(table.samples, -1).sum(1))
        self._shape = *flows.shape[:-2], -1
        fixed_flows = (flows * self.fixed_costs.nan_to_num(posinf=0.0)).sum((-2, -1)).view(-1)
        shares, flows = choices.shares, flows.sum(-2).view(table.samples, -1)
        fixed = choices.costs(self.fixed_costs, by_class=True)
        for count in range(MOST_STEPS):
            check_interrupt()
            times = self._times(flows)
            costs = choices.above_least(fixed + choices.costs(times))
            if count and not (going := going & (choices.total(shares * costs) > aim)).any():
                break
            reach = self.reach * trips / (dot(flows, times) + fixed_flows).clamp(min=TINY)
            step = Subproblem(choices, shares, costs, self._slopes(flows, times), reach).solve(
                going
            )
            first = choices.total(step.shares * costs).where(going, 0.0)
            length = self._length(flows, times, step.flows, first)
            moved = take(length, choices.sample)
            shares = shares.addcmul(moved, step.shares).clamp_(min=0).where(moved > 0, shares)
            flows = flows.addcmul(length[:, None], step.flows.nan_to_num()).clamp_(min=0)
            easy, hard = (
                (step.effort <= EASY) & (length > 0.5),
                (step.effort > HARD) | (length < 0.1),
            )
            factor = torch.where(hard, DOWN, torch.where(easy, UP, 1.0))
            self.reach = (self.reach * factor.where(going, 1.0)).clamp_(LEAST_REACH, MOST_REACH)
        return choices.applied(shares)

    def _times(self, flows: Tensor) -> Tensor:
        return self.congestion.perceived(flows.view(self._shape)).view(flows.shape)

    def _slopes(self, flows: Tensor, times: Tensor) -> Tensor:
        """The links' slopes. An empty link with a power below 1 has that of its first trips."""
        first = flows.where(flows > 0, FIRST_FLOW * flows.amax(1, keepdim=True))
        slopes = self.congestion.slope(first.view(self._shape)).view(flows.shape)
        return slopes.nan_to_num(0.0, 0.0, 0.0).clamp_(min=0)

    def _length(self, flows: Tensor, times: Tensor, shift: Tensor, first: Tensor) -> Tensor:
        def slope(length: Tensor) -> Tensor:
            there = self._times(flows.addcmul(length[:, None], shift).clamp_(min=0))
            return first + dot(there - times, shift)

        return step_lengths(slope, first, 0.25)
