"""Newton's method for logit routes.

The unknowns are link flows x. Their costs give skims, the skims give the demand, and loading that
gives flows F(x). Equilibrium is x = F(x), the minimum of Sheffi and Powell's objective

    Z(x) = Σ (x τ(x) − σ(x)) − V(T),

which is the dual at the times τ(x). With J the links' slopes and H = −∂F/∂τ, a step solves
(I + HJ) Δx = F − x by conjugate gradients, and is halved until Z falls. Where a small γ̃ makes
the steps short, a larger one is solved roughly first.
"""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...errors import InputError
from ...linalg import TINY, conjugate_gradients, spent
from ...problem import Loading, Problem
from ...routing.routes import Routes
from ...travellers import Travellers
from ..gap import measured, relative_gap
from ..loop import Point, Points, Settings

ROUNDING = 1e-13  # a change in Z below this share of its terms is noise
PATIENCE = 4  # how many steps in a row may neither lower Z nor halve the error
SHORTEST = 1e-15
CRAMPED = 0.2  # a step shorter than this calls for a larger γ̃,
EASING = 4.0  # larger by this factor,
ROUGH = 0.03  # and solved to this error
SETTLED = 1e-8  # assumed flows this close to their loading stand in for it once steps stall


class Trial(NamedTuple):
    """What travellers do at the costs of the ``assumed`` flows.

    Attributes:
        costs, flows: ``[classes, links]``.
        demand, skims: ``[classes, origins, zones]``.
        merit, noise: Z, and its rounding error.
        error: how far the flows are from the assumed ones, as a share.
    """

    assumed: Tensor
    costs: Tensor
    routes: list[Routes]
    demand: Tensor
    skims: Tensor
    flows: Tensor
    merit: float
    noise: float
    error: float


def solve(problem: Problem, settings: Settings, start: Point | None) -> Points:
    newton = _Newton(problem, settings)
    # Costs only rise from free flow, so this is where walks that diverge are refused.
    now = newton.trial(torch.zeros_like(problem.network.free_flow_time))
    if start is not None:
        now = newton.trial(start.flows.sum(0).to(now.assumed))
    reported = None
    for state, stalled in _steps(newton, now):
        if state is not reported:
            point, reported = newton.report(state), state
        if stalled and state.error <= min(settings.residual or 0.0, SETTLED) < point.residual:
            point = _as_assumed(point, state)
        yield dataclasses.replace(
            point, passes=newton.travellers.passes, counts=dict(newton.counts)
        )


def _steps(newton: _Newton, now: Trial) -> Iterator[tuple[Trial, bool]]:
    """The iterates, each with whether the step to it gained nothing."""
    least, idle, eased, length = now.error, 0, False, 1.0
    while idle < PATIENCE:
        yield now, idle > 0
        lower = now.merit - now.noise
        now, length = newton.search(now, newton.direction(now), min(4 * length, 1.0))
        if length < CRAMPED and now.error > ROUGH and not eased:
            now = yield from _ease(newton, now)
            eased, length = True, 1.0
        idle = 0 if now.merit < lower or now.error < least / 2 else idle + 1
        least = min(least, now.error)


def _ease(newton: _Newton, now: Trial) -> Generator[tuple[Trial, bool], None, Trial]:
    """A better iterate, from a rough solution at a larger γ̃. Meanwhile ``now`` stands."""
    smoother = copy.copy(newton)  # it shares the route sets and the counts
    smoother.gamma = EASING * newton.gamma
    if smoother.gamma > now.costs.nan_to_num(posinf=0.0).max():
        return now  # the choice of routes is not what is steep
    try:
        smoother.trial(torch.zeros_like(now.assumed))
    except InputError:  # its walks diverge
        return now
    for rough, _ in _steps(smoother, smoother.trial(now.assumed)):
        if rough.error <= ROUGH:
            break
        yield now, False
    return min(now, newton.trial(rough.assumed), key=lambda trial: trial.merit)


def _as_assumed(point: Point, now: Trial) -> Point:
    """The point with the assumed flows, and the cost of the difference added to its gap.

    Where costs are steep against γ̃, loading multiplies the rounding error in the assumed flows by
    thousands, and the residual of the loaded flows does so again.
    """
    flows = now.flows * (now.assumed / now.flows.sum(0)).nan_to_num(0.0, 0.0)
    moved, total = spent(torch.stack([(flows - now.flows).abs(), flows]), now.costs).sum(1).tolist()
    gap = point.gap + relative_gap(moved, total)
    return dataclasses.replace(point, flows=flows, skims=now.skims, gap=gap, residual=now.error)


class _Newton:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.congestion, self.origins = problem, problem.congestion, problem.origins
        self.travellers, self.counts = Travellers(problem, settings.engine), {"products": 0}
        self.gamma: Any = problem.routes.route_gamma

    def trial(self, assumed: Tensor) -> Trial:
        problem, times = self.problem, self.congestion.perceived(assumed)
        routes = self.travellers.routes(costs := times + problem.fixed_costs, self.gamma)
        (flows, demand), skims = self.travellers.loading(routes)
        value = [problem.paid(demand, skims), *problem.by_class("objective", demand)]
        terms = -torch.stack([-assumed @ times, self.congestion.integral(assumed).sum(), *value])
        error = (flows.sum(0) - assumed).abs().sum() / flows.sum().clamp(min=TINY)
        numbers = torch.stack([terms.sum(), ROUNDING * terms.abs().sum(), error]).tolist()
        return Trial(assumed, costs, routes, demand, skims, flows, *numbers)

    def report(self, now: Trial) -> Point:
        """The loaded flows as a point. Unlike the assumed ones they have routes, and an entropy."""
        own, loading = self.trial(now.flows.sum(0)), Loading(now.flows, now.demand)
        entropy = self.problem.route_entropy(loading, now.costs, now.skims)
        return measured(
            self.travellers,
            loading,
            own.costs,
            own.skims,
            route_entropy=entropy,
            reloaded=own.flows,
        )

    def direction(self, now: Trial) -> Tensor:
        """Newton's step, from the symmetric system (I + √J H √J) √J Δx = √J (F − x)."""
        flows, repel = now.flows.sum(0), self._repulsion(now)
        wanted = flows - now.assumed
        # A power below 1 has no finite slope on an empty link.
        slope = self.congestion.slope(now.assumed.maximum(1e-9 * flows)).nan_to_num(posinf=0.0)
        root, tolerance = slope.sqrt(), min(max(math.sqrt(now.error), 1e-5), 0.1)
        scaled = conjugate_gradients(lambda u: u + root * repel(root * u), root * wanted, tolerance)
        # Δx is both scaled / √J and what follows. Each is used where the solve's error is less.
        direct = wanted - repel(root * scaled)
        elastic = flows / self.gamma
        return (direct + elastic * root * scaled) / (1 + elastic * slope)

    def search(self, now: Trial, step: Tensor, length: float) -> tuple[Trial, float]:
        """The longest step that does not raise Z. No link loses more than 90% of its flow."""
        while length > SHORTEST:
            trial = self.trial((now.assumed + length * step).maximum(now.assumed / 10))
            if trial.merit <= now.merit + now.noise:
                return trial, length
            length /= 2
        return now, length

    def _repulsion(self, now: Trial) -> Callable[[Tensor], Tensor]:
        """H: the flow that a change in the times drives off each link."""
        loadings = [own.linearise(trips) for own, trips in zip(now.routes, now.demand, strict=True)]
        classes = [
            *zip(loadings, self.problem.by_class("linearise", now.skims, now.demand), strict=True)
        ]

        def product(d_times: Tensor) -> Tensor:
            self.counts["products"] += 1
            d_flows = [load(d_times, jacobian) for load, jacobian in classes]
            return -self.origins.sum(torch.stack(d_flows).sum(0))

        return product
