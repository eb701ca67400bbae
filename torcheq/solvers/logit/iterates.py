"""The iterates of the samples that are still being solved."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ...linalg import spent
from ...problem import Loading, Problem
from ...travellers import Travellers
from ..gap import measured, relative_gap
from ..loop import Point
from .first_flows import first_flows
from .schedule import Schedule
from .steps import Step
from .trials import Trial, trial

USELESS = 10.0  # a start with this error is far worse than empty roads, whose error is 1


class Iterates:
    """Each sample follows its own :class:`Schedule`, and they make their trials together.

    Attributes:
        schedules: those of the samples in ``problem``, in order.
        now: the latest trial. Between iterations it is every sample's iterate.
        shown: each sample's latest loading at its true γ̃: the flows, the trips, the route entropy
            and the links' part of the gap between it and Z.
    """

    def __init__(self, problem: Problem, engine: str, starts: Sequence[Point | None]) -> None:
        self.problem, self.travellers = problem, Travellers(problem, engine)
        self.products = self._passes = 0
        empty = problem.network.capacity.new_zeros(problem.network.capacity.shape)
        gamma = torch.as_tensor(problem.routes.route_gamma, dtype=empty.dtype, device=empty.device)
        self._gamma = gamma.expand(problem.batch)
        self.schedules = [Schedule(*x) for x in enumerate(self._gamma.flatten().tolist())]
        self._converges: dict[tuple[int, float], bool] = {}
        self.shown: list[Tensor] = []
        self._try(first_flows(self.travellers, empty, starts))
        useless = [x.error > USELESS for x in self.schedules]
        if any(starts) and any(useless):
            starts = [None if bad else x for x, bad in zip(starts, useless, strict=True)]
            self._try(first_flows(self.travellers, empty, starts))
        self._plans = {x.number: x.steps(self) for x in self.schedules}
        for plan in self._plans.values():
            next(plan)
        self._show()

    @property
    def passes(self) -> int:
        return self._passes + self.travellers.passes

    def close(self) -> None:
        """The plans refer back to this object, which would keep its tensors until a collection."""
        self._plans.clear()

    def advance(self) -> bool:
        """Take a step in every sample that can still gain. False if none can."""
        plans, schedules = self._plans, self.schedules
        moving = [x.number in plans for x in schedules]
        mask = None if all(moving) else self._each(moving, torch.bool)
        step = Step(self.travellers, self.now, mask)
        self.products += step.products
        for schedule in schedules:
            schedule.length = 0.0
        asking = [*plans]
        while asking := [number for number in asking if self._asks(number)]:
            if any(x.back is not None for x in schedules):
                rows = zip(schedules, step.assumed.view(len(schedules), -1), strict=True)
                base = torch.stack([row if x.back is None else x.back for x, row in rows])
                step.assumed = base.view(step.assumed.shape)
            lengths = self._each([x.length for x in schedules])[..., None]
            self._try(step.flows(lengths), step)
        self._show()
        return bool(plans)

    def retire(self, finished: Any, at_once: bool) -> None:
        """Stop the finished samples. They leave the batch once that is worth one more trial."""
        self._plans = {k: plan for k, plan in self._plans.items() if not finished[k]}
        places = [k for k, x in enumerate(self.schedules) if not finished[x.number]]
        if len(places) > (len(self.schedules) - 1 if at_once else 0.75 * len(self.schedules)):
            return
        index, earlier = torch.tensor(places, device=self._gamma.device), self.travellers
        self.problem, self._gamma = self.problem[index], self._gamma[index]
        self._passes, self.travellers = self.passes, Travellers(self.problem, earlier.engine)
        for function, before in zip(self.travellers.functions, earlier.functions, strict=True):
            function.resume(before, index)
        self.schedules = [self.schedules[k] for k in places]
        self.shown = [x[index] for x in self.shown]
        self._try(self.now.assumed[index])

    def estimate(self) -> Point:
        """The loadings, with the gap to the dual at the assumed flows, which takes no routes."""
        flows, demand, entropy, excess = self.shown
        total = self.problem.total_cost(flows, self.problem.costs(flows))
        gap, residual = _gaps(excess, total), np.array([x.error for x in self.schedules])
        fields = {"gap": gap, "residual": residual if self.problem.batch else residual.item()}
        return Point(
            flows=flows, demand=demand, skims=self.now.skims, route_entropy=entropy, **fields
        )

    def report(self) -> Point:
        """The loadings, measured at their own costs. Unlike the assumed flows they have routes."""
        flows, demand, entropy, _ = self.shown
        own, loading = trial(self.travellers, flows.sum(-2), self._gamma), Loading(flows, demand)
        return measured(
            self.travellers,
            loading,
            own.costs,
            own.skims,
            route_entropy=entropy,
            reloaded=own.flows,
        )

    def as_assumed(self, point: Point, samples: list[bool]) -> Point:
        """The point with some samples' assumed flows, and the cost of the difference in its gap.

        Where costs are steep against γ̃, loading multiplies the rounding error in the assumed flows
        by thousands, and the residual of the loaded flows does so again.
        """
        now, mask = self.now, self._each(samples, torch.bool)[..., None, None]
        flows = now.flows * (now.assumed / now.loaded).nan_to_num(0.0, 0.0)[..., None, :]
        added = _gaps(*spent(torch.stack([(flows - now.flows).abs(), flows]), now.costs).sum(-1))
        gap = np.where(samples, point.gap + added, point.gap)
        residual = np.where(samples, [x.error for x in self.schedules], point.residual)
        return dataclasses.replace(
            point,
            flows=flows.where(mask, point.flows),
            skims=now.skims.where(mask[..., None], point.skims),
            gap=gap if self.problem.batch else gap.item(),
            residual=residual if self.problem.batch else residual.item(),
        )

    def assumed(self, schedule: Schedule) -> Tensor:
        return self.now.assumed.view(len(self.schedules), -1)[self.schedules.index(schedule)]

    def eases(self, schedule: Schedule, gamma: float) -> bool:
        place, problem = self.schedules.index(schedule), self.problem
        if gamma > self._highest()[place]:
            return False  # the choice of routes is not what is steep
        if (key := (-1 if self._alike else schedule.number, gamma)) not in self._converges:
            alone = Travellers(problem[place] if problem.batch else problem, self.travellers.engine)
            try:
                alone.routes(_free_flow(alone.problem), self._gamma.new_full((), gamma))
            except InputError:  # its walks diverge
                self._converges[key] = False
            self._passes += alone.passes
        return self._converges.setdefault(key, True)

    @functools.cached_property
    def _alike(self) -> bool:
        """Whether all samples have the same costs at free flow."""
        costs = _free_flow(self.problem)
        return not self.problem.batch or torch.equal(costs, costs[:1].expand_as(costs))

    def _asks(self, number: int) -> bool:
        if (asks := next(self._plans[number], None)) is None:
            del self._plans[number]
        return bool(asks)

    def _try(self, assumed: Tensor, step: Step | None = None) -> None:
        schedules, gamma = self.schedules, self._gamma
        if any(x.eased for x in schedules):
            gamma = self._each([x.gamma for x in schedules])
        self.now = now = trial(self.travellers, assumed, gamma)
        promised = now.noise if step is None else step.promised(now)
        numbers = torch.stack([now.merit, now.noise, now.error, promised], -1).view(-1, 4).tolist()
        for x, own in zip(schedules, numbers, strict=True):
            (x.merit, x.noise, x.error, x.promised), x.back = own, None
        self._highest = functools.cache(lambda: _highest_costs(now))

    def _show(self) -> None:
        now, problem = self.now, self.problem
        primal = (problem.congestion.integral(now.loaded) - now.loaded * now.times).sum(-1)
        entropy = problem.route_entropy(now.loading, now.costs, now.skims)
        shown = [*now.loading, entropy, primal + now.dual]
        if any(eased := [x.eased for x in self.schedules]):
            mask, pairs = self._each(eased, torch.bool), zip(self.shown, shown, strict=True)
            shown = [
                old.where(mask[(..., *[None] * (new.dim() - mask.dim()))], new)
                for old, new in pairs
            ]
        self.shown = shown

    def _each(self, values: Sequence[Any], dtype: torch.dtype | None = None) -> Tensor:
        return self._gamma.new_tensor(values, dtype=dtype).view(self._gamma.shape)


def _free_flow(problem: Problem) -> Tensor:
    return problem.costs(torch.zeros_like(problem.fixed_costs))


def _highest_costs(now: Trial) -> list[float]:
    return now.costs.nan_to_num(posinf=0.0).amax((-2, -1)).view(-1).tolist()


def _gaps(excess: Tensor, total: Tensor) -> Any:
    gaps = [relative_gap(*x) for x in torch.stack([excess, total], -1).view(-1, 2).tolist()]
    return np.array(gaps) if excess.dim() else gaps[0]
