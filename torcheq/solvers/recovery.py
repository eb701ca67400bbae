"""From an iterate of the dual to trips and flows that are feasible, and their gap."""

from __future__ import annotations

import torch
from torch import Tensor

from ..dual import Loading
from ..problem import Problem, spent
from ..routing.router import Router
from .linear import TINY
from .loop import Point, Settings
from .measures import Judge, relative_gap

TOLERANCE = 1e-9  # the share by which a total or a hard capacity may be missed


class Recovery:
    """The primal side of a problem with one class."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.origins, self.travellers = problem, problem.origins, problem.classes[0]
        self.router = Router.of(problem, settings)
        # Each starts from its last solution, so each kind of costs gets its own.
        self.balancer, self.judge = Judge(problem), Judge(problem)

    def mend(self, times: Tensor, mean: Loading | None) -> tuple[Loading, Tensor]:
        """A loading that meets the totals, and what logit routes add to its objective.

        The mean's trips give way to the fixed ones, or are scaled by rows and columns. Link flows
        do not tell one pair's trips from another's, so one share of all of them keeps its routes,
        and the rest take those of ``times``. Without a mean, all do.
        """
        costs, totals = times + self.travellers.fixed_cost, self.travellers.totals
        choice = self.router.at(costs)
        if mean is None:
            demand = self._wanted(self.balancer, choice.skims)
            flows = self.origins.sum(choice.load(demand))
            entropy = self.problem.paid(demand, choice.skims) - spent(flows, costs)
            return Loading(flows, demand), entropy * (self.problem.route_gamma is not None)
        gamma = totals.gamma if totals else 0.0
        demand = self._wanted(self.balancer, -gamma * mean.demand.clamp(min=TINY).log())
        ratios = torch.where(mean.demand > 1e-100, demand / mean.demand, 1.0)
        kept = self.origins.min(ratios.min())
        added = self.origins.sum(choice.load((demand - kept * mean.demand).clamp(min=0)))
        return Loading(kept * mean.flows + added, demand), costs.new_zeros(())

    def point(self, times: Tensor, mean: Loading | None) -> Point:
        """The mended loading as a point, whose gap is P + D at its own times.

        Under hard capacities flows do not decide the times, so those are the dual's ``times``.
        """
        if mean is not None and (demand := self.travellers.demand) is not None:
            flows, entropy = mean.flows.clone(), times.new_zeros(())  # a solver's own mean fits
        else:
            (flows, demand), entropy = self.mend(times, mean)
        problem, network, queues = self.problem, self.problem.network, self.problem.hard_capacity
        times = times.clone() if queues else problem.congestion.perceived(flows)
        costs = times + self.travellers.fixed_cost
        choice = self.router.at(costs)
        total = problem.total_cost(flows[None], costs[None])
        excess = total + entropy - problem.paid(demand, choice.skims)
        residual = overload = missed = torch.zeros_like(total)
        wanted = self._wanted(self.judge, choice.skims)
        if (totals := self.travellers.totals) is not None:
            excess = excess + self.judge.divergence(demand[None])
            trips = totals.departures.sum().clamp(min=TINY)
            residual = self.origins.sum((demand - wanted).abs().sum()) / trips
            sums = torch.cat([self.origins.gather(demand.sum(1)), self.origins.sum(demand.sum(0))])
            missed = (sums - torch.cat([totals.departures, totals.arrivals])).norm() / trips
        if problem.route_gamma is not None:
            apart = (flows - self.origins.sum(choice.load(wanted))).abs().sum()
            residual = residual.maximum(apart / flows.sum().clamp(min=TINY))
        if queues:
            spare = network.capacity - network.background - flows
            excess = excess + spent(times - network.free_flow_time, spare.abs())
            overload = (-spare / network.capacity.clamp(min=TINY)).nan_to_num(0.0).max().relu()
        numbers = torch.stack([excess, total, residual, missed, overload]).tolist()
        return Point(
            flows=flows[None],
            demand=demand[None],
            skims=choice.skims[None],
            # At a system optimum the multipliers are tolls, and nobody queues.
            times=times if queues and not problem.system_optimum else None,
            route_entropy=entropy,
            gap=relative_gap(*numbers[:2]),
            residual=numbers[2],
            feasible=max(numbers[3:]) <= TOLERANCE,
            counts={"totals_error": numbers[3]} | ({"overload": numbers[4]} if queues else {}),
        )

    def _wanted(self, judge: Judge, skims: Tensor) -> Tensor:
        demand = self.travellers.demand
        return judge.distribute(skims[None])[0] if demand is None else demand
