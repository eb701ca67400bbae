"""Newton's method for logit routes.

The unknowns are link flows x. Their costs give skims, the skims give the demand, and loading that
gives flows F(x). Equilibrium is x = F(x), the minimum of Sheffi and Powell's objective

    Z(x) = Σ (x τ(x) − σ(x)) − V(T),

which is the dual at the times τ(x). With J the links' slopes and H = −∂F/∂τ, a step solves
(I + HJ) Δx = F − x by conjugate gradients, and is shortened until Z falls. Where a small γ̃ makes
the steps short, a larger one is solved roughly first.

A point is F(x), and measuring it at its own costs takes another loading. So a point that cannot be
the last gets its gap from Z(x), and the distance from x for its residual.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..delays.custom import user_code
from ..demand.model import Jacobian
from ..errors import InputError
from ..numerics.linalg import TINY, conjugate_gradients, dot, spent, stacked
from ..problem import Loading, Problem
from ..routing.routes import Routes
from ..travellers import Travellers, skims_of
from .first_trips import first_trips
from .gap import measured, relative_gap
from .loop import Point, Points, Settings

# The link flows that Newton's method begins with.

EXCESS = 3.0  # times the capped trips, that the first flows may call for
MOST_LOADINGS = 30


def first_flows(travellers: Travellers, empty: Tensor, starts: Sequence[Point | None]) -> Tensor:
    """Each start's flows. Without one the roads are empty, unless that calls for too many trips."""
    problem, cold = travellers.problem, empty
    if any(model.optional for model in problem.models) and not all(starts):
        cold = _congested(travellers, empty)
    elif any(starts):
        # Costs only rise from free flow, so this is where walks that diverge are refused.
        travellers.skims(problem.costs(empty[..., None, :]))
    rows = zip(starts, cold.view(len(starts), -1), strict=True)
    flows = [row if x is None else x.flows[0].sum(0).to(row) for x, row in rows]
    return torch.stack(flows).view(empty.shape)


def _congested(travellers: Travellers, flows: Tensor) -> Tensor:
    """Add loadings of the capped trips until few more are wanted.

    Elastic trips grow exponentially as costs fall, and would overflow. From here Z bounds them.
    """
    problem, most = travellers.problem, None
    for _ in range(MOST_LOADINGS):
        skims = skims_of(routes := travellers.routes(problem.costs(flows[..., None, :])))
        trips = travellers.demand(skims), first_trips(travellers, skims, [])
        wanted, capped = (problem.origins.sum(x.sum((-3, -2, -1))) for x in trips)
        most = EXCESS * capped if most is None else most
        if not (many := wanted > most).any():
            break
        flows = flows + travellers.load(routes, trips[1]).sum(-2) * many[..., None]
    return flows


# Where one sample tries its link flows next. It needs only a few numbers of each trial.

PATIENCE = 4  # how many steps in a row may neither lower Z nor halve the error
SHORTEST = 1e-15
DEEPEST_CUT = 0.1  # the least share of a step that is tried next
CRAMPED = 0.2  # a step shorter than this calls for a larger γ̃,
EASING = 4.0  # larger by this factor,
ROUGH = 0.01  # and solved to this error

# True asks for a trial. False ends an iteration, at the latest trial, and asks for a direction.
Steps = Generator[bool, None, None]


class Surroundings(Protocol):
    """What a schedule may ask about its sample's latest trial."""

    def assumed(self, schedule: Schedule) -> Tensor:
        """Its link flows."""

    def eases(self, schedule: Schedule, gamma: float) -> bool:
        """Whether this γ̃ is worth solving for first."""


class Schedule:
    """Each step is shortened until Z falls. Where that makes it short, a larger γ̃ is solved first.

    Attributes:
        number: the sample's place in the whole batch.
        gamma, length: the γ̃ of the trial that it asks for, and how far along the direction it is.
        back: flows to return to instead, or None.
        merit, noise, error: those of its latest trial. Whoever makes one sets them.
        promised: how far Z would have fallen in that trial, were it linear in the times.
        stalled: whether its latest step at the true γ̃ gained nothing.
    """

    def __init__(self, number: int, gamma: float) -> None:
        self.number, self.true_gamma, self.gamma = number, gamma, gamma
        self.length = self.merit = self.noise = self.error = self.promised = 0.0
        self.stalled = False
        self.back: Tensor | None = None

    @property
    def eased(self) -> bool:
        return self.gamma != self.true_gamma

    def steps(self, surroundings: Surroundings) -> Steps:
        """From the latest trial, until nothing is gained or a larger γ̃ is solved well enough."""
        least, idle, has_eased, length = self.error, 0, False, 1.0
        while idle < PATIENCE and not (self.eased and self.error <= ROUGH):
            yield False
            merit = self.merit
            lower, higher = merit - self.noise, merit + self.noise
            self.length = min(4 * length, 1.0)
            yield True
            while self.length and not self.merit <= higher:
                self.length = self._shorter(self.merit - merit)
                yield True
            length = max(self.length, SHORTEST)
            if length < CRAMPED and self.error > ROUGH and not has_eased:
                yield from self._ease(surroundings)
                has_eased, length = True, 1.0
            idle = 0 if self.merit < lower or self.error < least / 2 else idle + 1
            least, self.stalled = min(least, self.error), self.stalled if self.eased else idle > 0

    def _shorter(self, rise: float) -> float:
        """The length at which a parabola has Z least, within reason."""
        share = self.promised / (2 * (self.promised + rise)) if self.promised > 0 else 0.5
        length = self.length * (min(share, 0.5) if share > DEEPEST_CUT else DEEPEST_CUT)
        return length if length > SHORTEST else 0.0

    def _ease(self, surroundings: Surroundings) -> Steps:
        """Move to a rough solution at a larger γ̃, if that lowers Z."""
        gamma, merit = self.gamma, self.merit
        if not surroundings.eases(self, EASING * gamma):
            return
        assumed, self.gamma = surroundings.assumed(self), EASING * gamma
        yield True
        yield from self.steps(surroundings)
        self.gamma = gamma
        yield True
        if not self.merit <= merit:
            self.back, self.length = assumed, 0.0
            yield True


# What travellers do at assumed link flows.

ROUNDING = 1e-13  # a change in Z below this share of its terms is noise


class Trial(NamedTuple):
    """What travellers do at the costs of the ``assumed`` flows, and at this ``gamma``.

    Attributes:
        costs, flows: ``[..., classes, links]``.
        demand, skims: as a ``Problem`` lays them out.
        loaded: the flows of all classes.
        dual: Σ (x τ(x) − σ(x)), the links' part of Z.
        merit, noise: Z, and its rounding error.
        error: how far the loaded flows are from the assumed ones, as a share.
    """

    assumed: Tensor
    gamma: Tensor
    times: Tensor
    costs: Tensor
    routes: list[Routes]
    demand: Tensor
    skims: Tensor
    flows: Tensor
    loaded: Tensor
    dual: Tensor
    merit: Tensor
    noise: Tensor
    error: Tensor

    @property
    def loading(self) -> Loading:
        return Loading(self.flows, self.demand)


def trial(travellers: Travellers, assumed: Tensor, gamma: Tensor) -> Trial:
    problem = travellers.problem
    times = problem.congestion.perceived(assumed)
    routes = travellers.routes(costs := times[..., None, :] + problem.fixed_costs, gamma)
    (flows, demand), skims = travellers.loading(routes)
    links = [-dot(assumed, times), problem.congestion.integral(assumed).sum(-1)]
    terms = -torch.stack(
        [*links, problem.paid(demand, skims), *problem.by_class("objective", demand)]
    )
    loaded = flows.sum(-2)
    error = (loaded - assumed).abs_().sum(-1) / loaded.sum(-1).clamp_(min=TINY)
    numbers = terms[0] + terms[1], terms.sum(0), ROUNDING * terms.abs().sum(0), error
    return Trial(assumed, gamma, times, costs, routes, demand, skims, flows, loaded, *numbers)


# Newton's step from a trial, and the curve along which it is tried.

TOLERANCES = (1e-5, 0.1)  # the least and the greatest of the linear solve
CHOOSING = 0.3  # a guess at the share of a link's users who have another route that is as good


class Step:
    """Newton's step for the ``moving`` samples, or for all.

    It solves the symmetric system (I + √J H √J) √J Δx = √J (F − x), the more closely the smaller
    the error is.

    Attributes:
        assumed: the flows that it starts from.
        products: how many times it multiplied by H.
    """

    def __init__(self, travellers: Travellers, now: Trial, moving: Tensor | None) -> None:
        self.congestion, self.products = travellers.problem.congestion, 0
        self.assumed, self.times, wanted = now.assumed, now.times, now.loaded - now.assumed
        self.wanted = wanted if moving is None else wanted.where(moving[..., None], 0.0)
        # A power below 1 has no finite slope on an empty link.
        slope = self.congestion.slope(now.assumed.maximum(1e-9 * now.loaded)).nan_to_num(posinf=0.0)
        root, elastic = slope.sqrt(), now.loaded / now.gamma[..., None]
        tolerance = now.error.sqrt().clamp_(*TOLERANCES)
        gain = elastic * slope
        scaled, direct = self._solve(_repulsion(travellers, now, gain), root, tolerance)
        # Δx is both scaled / √J and F − x − H √J scaled. Each is used where its error is less.
        change = (direct + elastic * root * scaled) / (1 + gain)
        self.change, self.response = change.nan_to_num_(0.0, 0.0, 0.0), CHOOSING * elastic
        self.tangent = 1 + CHOOSING * gain

    def flows(self, lengths: Tensor) -> Tensor:
        """The flows so far along the step, ``[..., 1]``, held back where times outgrow their slope.

        With e a guess at H's diagonal, a link's rise u should have u + e Δτ(u) as its tangent has
        it. One Newton step in the logarithms finds that u, exactly so for a power of u.
        """
        assumed, response, rise = self.assumed, self.response, lengths * self.change
        # No link loses more than 90% of its flow.
        straight = (assumed + rise).maximum(assumed / 10)
        found = ((self.congestion.perceived(straight) - self.times) / rise).mul_(response).add_(1)
        root = found / self.congestion.slope(straight).mul(response).add_(1)
        kept = (self.tangent / found).clamp_(max=1.0).pow_(root).nan_to_num_(1.0, 1.0)
        return assumed.addcmul(rise, kept).where(rise > 1e-3 * assumed, straight)

    def promised(self, tried: Trial) -> Tensor:
        """How far Z would have fallen in a trial, were it linear in the times."""
        return dot(self.wanted, tried.times - self.times)

    def _solve(
        self, repel: Callable[[Tensor], Tensor], root: Tensor, tolerance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """√J Δx, and F − x − HJ Δx."""
        direct, repelled = self.wanted.clone(), self.wanted

        def product(u: Tensor) -> Tensor:
            nonlocal repelled
            repelled, self.products = repel(root * u), self.products + 1
            return u.addcmul(root, repelled)

        def follow(length: Tensor) -> None:
            direct.addcmul_(length, repelled, value=-1)

        return conjugate_gradients(product, root * self.wanted, tolerance, follow=follow), direct


def _repulsion(travellers: Travellers, now: Trial, gain: Tensor) -> Callable[[Tensor], Tensor]:
    """H: the flow that a change in the times drives off each link."""
    problem = travellers.problem
    parts = zip(now.routes, problem.on_road(now.demand).unbind(-3), strict=True)
    loadings = [routes.rough(gain).linearise(trips) for routes, trips in parts]
    jacobians: list[Jacobian | None] = [None] * len(loadings)
    if problem.elastic:
        jacobians = problem.by_class("linearise", now.skims, now.demand)
    classes = [*zip(loadings, jacobians, strict=True)]

    def product(d_times: Tensor) -> Tensor:
        d_flows = [load(d_times, jacobian) for load, jacobian in classes]
        return -problem.origins.sum(stacked(d_flows).sum(0))

    return product


# The iterates of the samples that are still being solved.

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


MAX_ITERATIONS = 500
SETTLED = 1e-8  # assumed flows this close to their loading stand in for it once steps stall


def solve(
    problem: Problem, settings: Settings, start: Point | Sequence[Point | None] | None
) -> Points:
    starts = start if isinstance(start, Sequence) else [start]
    with closing(Iterates(problem, settings.engine, starts)) as iterates:
        yield from _points(iterates, settings)


def _points(iterates: Iterates, settings: Settings) -> Points:
    finished, whole = np.zeros(len(iterates.schedules), bool), None
    # Between a custom delay's surrogates, any point may be the last.
    last = always = bool(user_code(iterates.problem.network.delay))
    while True:
        point = _point(iterates, settings, finished, last)
        numbers = [schedule.number for schedule in iterates.schedules]
        narrowed = len(numbers) < len(finished)
        whole = whole.with_samples(numbers, point) if whole and narrowed else point
        counts, passes = {"products": iterates.products}, iterates.passes
        sent = yield dataclasses.replace(
            whole, passes=passes, counts=counts, estimated=point.estimated
        )
        if point.estimated and sent is None:
            last = True
            continue
        last = always
        if iterates.problem.batch and sent is not None:
            finished = sent
            iterates.retire(finished, at_once=bool(np.isnan(point.gap).any()))
        if not iterates.advance():
            return


def _point(iterates: Iterates, settings: Settings, finished: Any, last: bool) -> Point:
    schedules = iterates.schedules
    if not (last or any(x.stalled and not finished[x.number] for x in schedules)):
        point = iterates.estimate()
        far = np.atleast_1d(point.gap > max(settings.gap, ROUNDING))
        if (far | finished[[x.number for x in schedules]]).all():
            return dataclasses.replace(point, estimated=True)
    point, settled = iterates.report(), min(settings.residual or 0.0, SETTLED)
    samples = [
        x.stalled and not x.eased and x.error <= settled < residual
        for x, residual in zip(schedules, np.atleast_1d(point.residual).tolist(), strict=True)
    ]
    return iterates.as_assumed(point, samples) if any(samples) else point
