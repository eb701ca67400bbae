"""What the link-based methods share: a feasible plan, where it should head, and how far to go."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..equilibrium import Equilibrium
from ..problem import Problem, spent
from ..routing.router import Router
from .line_search import step_length
from .linear import TINY
from .loop import Point, Settings
from .measures import Judge

EXACT_STEP = 1e-4  # conjugate directions need steps this close to the best
ROUNDING = 1e-12


class Plan(NamedTuple):
    """Trips ``[classes, origins, zones]``, and flows ``[classes, links]`` that carry them."""

    flows: Tensor
    demand: Tensor

    def towards(self, other: Plan, step: float) -> Plan:
        return Plan(*(a if a is b else a.lerp(b, step) for a, b in zip(self, other, strict=True)))


class Descent:
    """The objective P of one problem, as seen from its plans."""

    def __init__(self, problem: Problem, routers: Sequence[Router]) -> None:
        self.problem, self.routers, self.origins = problem, routers, routers[0].origins
        self.judge, self.congestion = Judge(problem), problem.congestion
        self.fixed_costs = problem.fixed_costs
        gammas = [c.totals.gamma for c in problem.classes if c.totals is not None]
        self.gamma = torch.stack(gammas)[:, None, None] if gammas else None

    @classmethod
    def of(cls, problem: Problem, settings: Settings) -> Descent:
        return cls(problem, [Router.of(problem, settings, c) for c in problem.classes])

    def begin(self, old: Plan | None) -> Plan:
        """A first plan, which keeps as much of an old one as this problem allows."""
        flows = torch.zeros_like(self.fixed_costs) if old is None else old.flows
        costs = self.problem.costs(flows)
        if not self.problem.two_stage:
            demand = self.problem.demand
        elif old is not None and self._meets_totals(old.demand):
            demand = old.demand
        else:
            skims = [router.at(c).skims for router, c in zip(self.routers, costs, strict=True)]
            demand = self.judge.distribute(torch.stack(skims))
        rest = demand
        if old is not None:
            # Link flows do not tell one pair's trips from another's, so all are scaled alike.
            ratios = torch.where(old.demand > 0, demand / old.demand, math.inf)
            kept = self.origins.min(ratios.amin((1, 2))).nan_to_num(posinf=0.0)
            allowed = ((flows == 0) | costs.isfinite()).all(1)
            kept = kept.where(allowed & self._conserves(old), 0.0)[:, None]
            flows, rest = kept * flows, (demand - kept[..., None] * old.demand).clamp(min=0)
        added = [r.load(c, d)[0] for r, c, d in zip(self.routers, costs, rest, strict=True)]
        return Plan(flows + torch.stack(added), demand)

    def survey(self, plan: Plan) -> tuple[Point, Plan]:
        """The plan as a measured point, and the plan that would be best if its costs stayed."""
        costs = self.problem.costs(plan.flows)
        choices = [router.at(c) for router, c in zip(self.routers, costs, strict=True)]

        def load(demand: Tensor) -> Tensor:
            flows = [choice.load(d) for choice, d in zip(choices, demand, strict=True)]
            return self.origins.sum(torch.stack(flows))

        # Loading finds the skims on its way, so fixed trips are loaded first.
        flows = None if self.problem.two_stage else load(plan.demand)
        skims = torch.stack([choice.skims for choice in choices])
        gap, residual, target = self.judge.measure(plan.flows, costs, plan.demand, skims)
        passes = sum(router.passes for router in self.routers)
        point = Point(
            **plan._asdict(), skims=skims, gap=gap, residual=residual, passes=passes, state=plan
        )
        return point, Plan(load(target) if flows is None else flows, target)

    def products(self, plan: Plan, aims: Sequence[Plan]) -> list[list[float]]:
        """The inner products, under P's Hessian, of the directions from a plan to its aims."""
        moves = torch.stack([(aim.flows - plan.flows).sum(0) for aim in aims])
        # The infinite slope of an empty link says nothing about a step of any size.
        slopes = self.congestion.slope(plan.flows.sum(0)).nan_to_num(posinf=0.0)
        products = moves * slopes @ moves.T
        if self.gamma is not None:
            weight = (self.gamma / plan.demand.clamp(min=TINY)).sqrt_()
            moves = torch.stack([(aim.demand - plan.demand).mul_(weight).ravel() for aim in aims])
            products = products + self.origins.sum(moves @ moves.T)
        return products.tolist()

    def search(self, plan: Plan, aim: Plan) -> float:
        """The step from 0 to 1 at which P is least."""
        flows, ends = plan.flows.sum(0), aim.flows.sum(0)
        fixed = spent(aim.flows - plan.flows, self.fixed_costs).sum()
        shift = None if self.gamma is None else self.gamma * (aim.demand - plan.demand)

        def slope(step: float) -> float:
            value = (ends - flows) @ self.congestion.perceived(flows.lerp(ends, step)) + fixed
            if shift is not None:
                logs = plan.demand.lerp(aim.demand, step).clamp_(min=TINY).log_()
                value = value + self.origins.sum(logs.mul_(shift).sum())
            return float(value)

        return step_length(slope, EXACT_STEP)

    def _conserves(self, plan: Plan) -> Tensor:
        """Whether each class's flows add up at every node. Those rounded to float32 do not."""
        network, (flows, demand) = self.problem.network, plan
        leaving, arriving = self.origins.gather(demand.sum(2)), self.origins.sum(demand.sum(1))
        left = flows.new_zeros(len(flows), network.num_nodes)
        left.index_add_(1, network.zone_nodes, leaving - arriving)
        left.index_add_(1, network.head, flows).index_add_(1, network.tail, -flows)
        return left.abs().amax(1) <= ROUNDING * leaving.sum(1)

    def _meets_totals(self, demand: Tensor) -> bool:
        for travellers, trips in zip(self.problem.classes, demand, strict=True):
            assert travellers.totals is not None
            departures, arrivals, _, pairs = travellers.totals
            sums = torch.cat([self.origins.gather(trips.sum(1)), self.origins.sum(trips.sum(0))])
            barred = self.origins.sum(trips.masked_fill(pairs, 0.0).sum())
            wanted = torch.cat([departures, arrivals])
            if not ((sums - wanted).abs() <= ROUNDING * wanted).all() & (barred == 0):
                return False
        return True


def plan_of(start: Equilibrium | None, problem: Problem) -> Plan | None:
    """The plan of an earlier result, if it has as many classes as this problem."""
    if start is None:
        return None
    if isinstance(start._state, Plan):
        plan = start._state
    elif start.classes:
        parts = start.classes.values()
        flows, demand = ([getattr(p, name) * p.pce for p in parts] for name in Plan._fields)
        plan = Plan(torch.stack(flows), torch.stack(demand))
    else:
        plan = Plan(start.flows[None], start.demand[None])
    if plan.flows.shape != problem.fixed_costs.shape:
        return None
    return Plan(*(x.detach().to(problem.network.free_flow_time) for x in plan))
