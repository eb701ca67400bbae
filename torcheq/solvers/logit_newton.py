"""Newton's method for logit routes.

The unknowns are link flows x, the *assumed* flows. Their costs give skims, the skims give the
demand, and loading that gives the flows F(x). Equilibrium is x = F(x), which is the minimum of
Sheffi and Powell's objective

    Z(x) = Σ (x τ(x) − σ(x)) − V(T),

the dual at the times τ(x). With J the links' slopes and H = −∂F/∂τ, a step solves

    (I + HJ) Δx = F − x

by conjugate gradients, and is shortened until Z falls. Where a small route dispersion γ̃ makes the
steps short, the problem is *eased*: a larger γ̃ is solved roughly first.

The point that is shown is F(x), since it has routes. To measure it at its own costs takes another
loading. So a point that cannot be the last is only estimated: it gets its gap from Z(x), and its
distance from x for a residual.

Each sample has a :class:`Schedule`, which decides from a few numbers where to try next.
:class:`Iterates` makes the trials of all samples together.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..delays.custom import user_code
from ..errors import InputError
from ..kernels.jit import Flags, Floats
from ..numerics.linalg import TINY, ConjugateGradients, dot, read, spent, stacked
from ..problem import Loading, Problem
from ..routing.routes import Routes, TripChange
from ..solved import Point
from ..travellers import Travellers, first_trips, skims_of
from .gap import measured, relative_gaps
from .loop import Points, Settings, Starts, Working

# The gap is quadratic in the flows' error, and can be tiny while the flows still differ visibly
# from the loading at their own costs. So by default the residual is also taken to this many gaps.
RESIDUAL_PER_GAP = 100.0
FINEST_RESIDUAL = 1e-10  # but no lower than this, which rounding may not allow
SETTLED = 1e-8  # assumed flows this close to their loading stand in for it once the steps stall
MERIT_NOISE = 1e-13  # a change in Z below this share of its terms is rounding error

USELESS_ERROR = 10.0  # a start with this error is far worse than empty roads, whose error is 1
EXCESS_TRIPS = 3.0  # the first flows may call for this multiple of the capped trips
MAX_FIRST_LOADINGS = 30

PATIENCE = 4  # how many steps in a row may neither lower Z nor halve the error
GROWTH = 4.0  # a step is first tried at this multiple of the last one's length
DEEPEST_CUT = 0.1  # the least share of a failed length that is tried next
SHORTEST = 1e-15
CRAMPED = 0.2  # a step shorter than this calls for a larger γ̃
EASING = 4.0  # the factor by which γ̃ then grows
ROUGH = 0.01  # the error to which the larger γ̃ is solved

TIGHTEST_FORCING = 1e-5  # the least and the greatest relative residual of a linear solve
LOOSEST_FORCING = 0.1
MAX_PRODUCTS = 1_000
CHOOSING = 0.3  # a guess at the share of a link's users who have another route that is as good


def residual_aim(settings: Settings) -> float:
    """The residual to go on to: the user's, or else one that suits the gap."""
    if settings.residual is not None:
        return settings.residual
    return max(RESIDUAL_PER_GAP * settings.gap, FINEST_RESIDUAL)


def solve(problem: Problem, settings: Settings, starts: Starts) -> Points:
    """The points of Newton's method, for a batch."""
    working = Working(len(starts))
    finished = np.zeros(len(starts), bool)
    # Between a custom delay's surrogates, any point may be the last.
    always_measure = bool(user_code(problem.network.delay))
    measure = always_measure
    with closing(Iterates(problem, settings.engine, starts)) as iterates:
        while True:
            point = _point(iterates, settings, finished[working.numbers], measure)
            counts = {"products": iterates.products}
            point = dataclasses.replace(point, passes=iterates.passes, counts=counts)
            sent = yield working.whole(point)
            if point.estimated and sent is None:
                measure = True
                continue
            measure = always_measure
            if sent is not None:
                finished = sent
                iterates.stop(finished[working.numbers])
                # A sample that has overflowed would go on to spoil the trials.
                left = working.narrow(finished, at_once=bool(np.isnan(point.gap).any()))
                if left is not None:
                    iterates.keep(left)
            if not iterates.advance():
                return


def _point(iterates: Iterates, settings: Settings, finished: Flags, measure: bool) -> Point:
    """The iterates as a point. It is only estimated if no sample can end at it."""
    stalled = np.array([schedule.stalled for schedule in iterates.schedules])
    if not (measure or (stalled & ~finished).any()):
        point = iterates.estimate()
        far = point.gap > max(settings.gap, MERIT_NOISE)
        far |= point.residual > max(residual_aim(settings), SETTLED)
        if (far | finished).all():
            return point
    point = iterates.report()
    settled = min(settings.residual or 0.0, SETTLED)
    eased = np.array([schedule.eased for schedule in iterates.schedules])
    better_assumed = stalled & ~eased & (iterates.errors <= settled) & (point.residual > settled)
    return iterates.as_assumed(point, better_assumed) if better_assumed.any() else point


class Trial(NamedTuple):
    """What travellers do at the costs of the ``assumed`` flows, and at this ``gamma``.

    Attributes:
        assumed, times: x and τ(x), ``[samples, links]``.
        costs, flows: ``[samples, classes, links]``.
        demand, skims: as a ``Problem`` lays them out.
        loaded: F(x), the flows of all classes.
        links_part: Σ (x τ(x) − σ(x)), which like the rest is ``[samples]``.
        merit, noise: Z, and its rounding error.
        error: the relative L1 distance from x to F(x).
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
    links_part: Tensor
    merit: Tensor
    noise: Tensor
    error: Tensor

    @classmethod
    def at(cls, travellers: Travellers, assumed: Tensor, gamma: Tensor) -> Trial:
        problem = travellers.problem
        times = problem.congestion.perceived(assumed)
        costs = times[:, None] + problem.fixed_costs
        routes = travellers.routes(costs, gamma)
        (flows, demand), skims = travellers.loading(routes)
        loaded = flows.sum(1)
        terms = torch.stack(
            [
                dot(assumed, times),
                -problem.congestion.integral(assumed).sum(1),
                -problem.paid(demand, skims),
                *(-omega for omega in problem.by_model("objective", demand)),
            ]
        )
        return cls(
            assumed=assumed,
            gamma=gamma,
            times=times,
            costs=costs,
            routes=routes,
            demand=demand,
            skims=skims,
            flows=flows,
            loaded=loaded,
            links_part=terms[0] + terms[1],
            merit=terms.sum(0),
            noise=MERIT_NOISE * terms.abs().sum(0),
            error=(loaded - assumed).abs_().sum(1) / loaded.sum(1).clamp_(min=TINY),
        )


class Shown(NamedTuple):
    """A trial's loading, its route entropy, and the ``excess`` of its objective over −Z."""

    flows: Tensor
    demand: Tensor
    route_entropy: Tensor
    excess: Tensor


class Iterates:
    """The samples that are being solved. Each follows its schedule, and they make trials together.

    Attributes:
        schedules: one for each sample of ``problem``.
        now: the latest trial. Between iterations it is every sample's iterate.
        shown: each sample's latest loading at its true γ̃.
        products: how many times H has been multiplied by.
    """

    now: Trial
    shown: Shown

    def __init__(self, problem: Problem, engine: str, starts: Starts) -> None:
        self.problem = problem
        self.travellers = Travellers(problem, engine)
        self.products = 0
        self._other_passes = 0  # those of travellers that are gone
        capacity = problem.network.capacity
        gamma = torch.as_tensor(
            problem.routes.route_gamma, dtype=capacity.dtype, device=capacity.device
        )
        self._gamma = gamma.expand(len(starts))
        self.schedules = [Schedule(gamma) for gamma in self._gamma.tolist()]
        self._converges: dict[tuple[Schedule | None, float], bool] = {}
        self._alike: bool | None = None

        self._try(_first_flows(self.travellers, starts))
        useless = self.errors > USELESS_ERROR
        if any(starts) and useless.any():
            starts = [None if bad else start for start, bad in zip(starts, useless, strict=True)]
            self._try(_first_flows(self.travellers, starts))
        self._plans = {schedule: schedule.steps(self) for schedule in self.schedules}
        for plan in self._plans.values():
            next(plan)
        self._show()

    @property
    def passes(self) -> int:
        return self._other_passes + self.travellers.passes

    @property
    def errors(self) -> Floats:
        return np.array([schedule.error for schedule in self.schedules])

    def close(self) -> None:
        """The plans refer back to this object, which would keep its tensors until a collection."""
        self._plans.clear()

    def advance(self) -> bool:
        """Take a step in every sample that can still gain. False if none can."""
        moving = [schedule in self._plans for schedule in self.schedules]
        step = Step(self.travellers, self.now, None if all(moving) else self._mask(moving))
        self.products += step.products
        for schedule in self.schedules:
            schedule.length = 0.0
        asking = list(self._plans)
        while asking := [schedule for schedule in asking if self._asks(schedule)]:
            if any(schedule.back is not None for schedule in self.schedules):
                pairs = zip(self.schedules, step.assumed, strict=True)
                step.assumed = torch.stack([row if s.back is None else s.back for s, row in pairs])
            lengths = self._gamma.new_tensor([schedule.length for schedule in self.schedules])
            self._try(step.flows(lengths[:, None]), step)
        self._show()
        return bool(self._plans)

    def stop(self, samples: Flags) -> None:
        """Take no more steps in a mask of samples."""
        for sample in np.flatnonzero(samples):
            self._plans.pop(self.schedules[sample], None)

    def keep(self, samples: list[int]) -> None:
        """Drop all but these samples. It costs one more trial."""
        index = torch.tensor(samples, device=self._gamma.device)
        earlier = self.travellers
        self._other_passes += earlier.passes
        self.problem = self.problem[index]
        self.travellers = Travellers(self.problem, earlier.engine)
        for function, before in zip(self.travellers.functions, earlier.functions, strict=True):
            function.resume(before, index)
        self._gamma = self._gamma[index]
        self.schedules = [self.schedules[sample] for sample in samples]
        self.shown = Shown(*(tensor[index] for tensor in self.shown))
        self._try(self.now.assumed[index])

    def estimate(self) -> Point:
        """The loadings, with their gap to the dual at the assumed flows, which takes no routes."""
        flows, demand, route_entropy, excess = self.shown
        total = self.problem.total_cost(flows, self.problem.costs(flows))
        return Point(
            gap=_gaps(excess, total),
            residual=self.errors,
            estimated=True,
            flows=flows,
            demand=demand,
            skims=self.now.skims,
            route_entropy=route_entropy,
        )

    def report(self) -> Point:
        """The loadings, measured at their own costs."""
        flows, demand, route_entropy, _ = self.shown
        again = Trial.at(self.travellers, flows.sum(1), self._gamma)
        return measured(
            self.travellers,
            Loading(flows, demand),
            again.costs,
            again.skims,
            route_entropy=route_entropy,
            reloaded=again.flows,
        )

    def as_assumed(self, point: Point, samples: Flags) -> Point:
        """The point with some samples' assumed flows, and the cost of the difference in its gap.

        Where costs are steep against γ̃, loading multiplies the rounding error in the assumed flows
        by thousands, and the residual of the loaded flows does so again.
        """
        now = self.now
        mask = self._mask(samples.tolist())[:, None, None]
        flows = now.flows * (now.assumed / now.loaded).nan_to_num(0.0, 0.0)[:, None]
        difference = spent((flows - now.flows).abs(), now.costs).sum(1)
        added = _gaps(difference, spent(flows, now.costs).sum(1))
        return dataclasses.replace(
            point,
            flows=flows.where(mask, point.flows),
            skims=now.skims.where(mask[..., None], point.skims),
            gap=np.where(samples, point.gap + added, point.gap),
            residual=np.where(samples, self.errors, point.residual),
        )

    def assumed(self, schedule: Schedule) -> Tensor:
        """The link flows of a schedule's latest trial."""
        return self.now.assumed[self.schedules.index(schedule)]

    def eases(self, schedule: Schedule, gamma: float) -> bool:
        """Whether a schedule would do well to solve for this larger γ̃ first."""
        sample = self.schedules.index(schedule)
        if gamma > self.now.costs[sample].nan_to_num(posinf=0.0).max():
            return False  # the choice of routes is not what is steep
        if self._alike is None:
            costs = _free_flow_costs(self.problem)
            self._alike = torch.equal(costs, costs[:1].expand_as(costs))
        key = (None if self._alike else schedule, gamma)
        if key not in self._converges:
            self._converges[key] = self._walks_converge(sample, gamma)
        return self._converges[key]

    def _walks_converge(self, sample: int, gamma: float) -> bool:
        """Whether the sum over a sample's walks is finite at this γ̃, even at free flow."""
        alone = Travellers(self.problem[[sample]], self.travellers.engine)
        try:
            alone.routes(_free_flow_costs(alone.problem), self._gamma.new_full((1,), gamma))
        except InputError:
            return False
        finally:
            self._other_passes += alone.passes
        return True

    def _asks(self, schedule: Schedule) -> bool:
        """Move a schedule on, and say whether it wants another trial in this iteration."""
        asks = next(self._plans[schedule], None)
        if asks is None:
            del self._plans[schedule]
        return bool(asks)

    def _try(self, assumed: Tensor, step: Step | None = None) -> None:
        """Make a trial, and tell each schedule how it went."""
        gamma = self._gamma
        if any(schedule.eased for schedule in self.schedules):
            gamma = gamma.new_tensor([schedule.gamma for schedule in self.schedules])
        self.now = now = Trial.at(self.travellers, assumed, gamma)
        promised = now.noise if step is None else step.promised(now)
        outcomes = torch.stack([now.merit, now.noise, now.error, promised], 1).tolist()
        for schedule, outcome in zip(self.schedules, outcomes, strict=True):
            schedule.merit, schedule.noise, schedule.error, schedule.promised = outcome
            schedule.back = None

    def _show(self) -> None:
        """Take the latest trial as the loading to show, in the samples that are at their true γ̃."""
        now, problem = self.now, self.problem
        entropy = problem.route_entropy(Loading(now.flows, now.demand), now.costs, now.skims)
        primal = (problem.congestion.integral(now.loaded) - now.loaded * now.times).sum(1)
        shown = Shown(now.flows, now.demand, entropy, primal + now.links_part)
        eased = [schedule.eased for schedule in self.schedules]
        if any(eased):
            mask = self._mask(eased)
            pairs = zip(self.shown, shown, strict=True)
            shown = Shown(*(_rows_where(mask, old, new) for old, new in pairs))
        self.shown = shown

    def _mask(self, flags: Sequence[bool]) -> Tensor:
        return self._gamma.new_tensor(flags, dtype=torch.bool)


# True asks for a trial. False ends an iteration at the latest trial, and asks for a new direction.
Steps = Generator[bool, None, None]


class Schedule:
    """Where one sample tries its link flows next.

    Each step is shortened until Z falls. Where that makes it short, a larger γ̃ is solved first.

    Attributes:
        gamma, length: the γ̃ of the trial that it asks for, and how far along the direction that is.
        back: flows to return to instead, or None.
        merit, noise, error: those of its latest trial. Whoever makes one sets them.
        promised: how far Z would have fallen in that trial, were it linear in the times.
        stalled: whether its latest step at the true γ̃ gained nothing.
    """

    def __init__(self, gamma: float) -> None:
        self.true_gamma = self.gamma = gamma
        self.length = 0.0
        self.back: Tensor | None = None
        self.merit = self.noise = self.error = self.promised = 0.0
        self.stalled = False

    @property
    def eased(self) -> bool:
        return self.gamma != self.true_gamma

    def steps(self, iterates: Iterates) -> Steps:
        """From the latest trial on, until nothing is gained or a larger γ̃ is solved well enough."""
        least_error = self.error
        idle_steps = 0
        has_eased = False
        length = 1.0
        while idle_steps < PATIENCE and not (self.eased and self.error <= ROUGH):
            yield False
            merit, noise = self.merit, self.noise
            self.length = min(GROWTH * length, 1.0)
            yield True
            while self.length and not self.merit <= merit + noise:
                self.length = self._shorter(self.merit - merit)
                yield True
            length = max(self.length, SHORTEST)
            if length < CRAMPED and self.error > ROUGH and not has_eased:
                yield from self._ease(iterates)
                has_eased = True
                length = 1.0

            gained = self.merit < merit - noise or self.error < least_error / 2
            idle_steps = 0 if gained else idle_steps + 1
            least_error = min(least_error, self.error)
            if not self.eased:
                self.stalled = not gained

    def _shorter(self, rise: float) -> float:
        """The length at which a parabola has Z least, within reason."""
        share = self.promised / (2 * (self.promised + rise)) if self.promised > 0 else 0.5
        share = min(share, 0.5) if share > DEEPEST_CUT else DEEPEST_CUT  # which NaN gets too
        length = share * self.length
        return length if length > SHORTEST else 0.0

    def _ease(self, iterates: Iterates) -> Steps:
        """Move to a rough solution at a larger γ̃, if that lowers Z."""
        gamma, merit = self.gamma, self.merit
        if not iterates.eases(self, EASING * gamma):
            return
        assumed = iterates.assumed(self)
        self.gamma = EASING * gamma
        yield True
        yield from self.steps(iterates)
        self.gamma = gamma
        yield True
        if not self.merit <= merit:
            self.back = assumed
            self.length = 0.0
            yield True


class Step:
    """Newton's step from a trial, for a mask of ``moving`` samples or for all.

    It solves the symmetric system (I + √J H √J) √J Δx = √J (F − x), the more closely the smaller
    the error is. A solve that falls short still gives a direction, and the schedule tests it on Z.

    Attributes:
        assumed: the flows that it starts from.
        products: how many times it multiplied by H.
    """

    def __init__(self, travellers: Travellers, now: Trial, moving: Tensor | None) -> None:
        self.congestion = travellers.problem.congestion
        self.assumed = now.assumed
        self.times = now.times
        self.mismatch = now.loaded - now.assumed
        if moving is not None:
            self.mismatch = self.mismatch.where(moving[:, None], 0.0)
        self.products = 0

        # A power below 1 has no finite slope on an empty link.
        slope = self.congestion.slope(now.assumed.maximum(1e-9 * now.loaded)).nan_to_num(posinf=0.0)
        root = slope.sqrt()
        response = now.loaded / now.gamma[:, None]  # a bound on H's diagonal
        gain = response * slope
        forcing = now.error.sqrt().clamp_(TIGHTEST_FORCING, LOOSEST_FORCING)
        scaled, direct = self._solve(_repulsion(travellers, now, gain), root, forcing)
        # Δx is both scaled / √J and F − x − H √J scaled. Each is used where its error is less.
        change = (direct + response * root * scaled) / (1 + gain)
        self.change = change.nan_to_num_(0.0, 0.0, 0.0)
        self.diagonal = CHOOSING * response
        self.linear_growth = 1 + CHOOSING * gain

    def flows(self, lengths: Tensor) -> Tensor:
        """The flows at ``lengths`` ``[samples, 1]``, held back where times outgrow their slope.

        With h a guess at H's diagonal, a link's rise u should make u + h Δτ(u) what the linear
        model expects. One Newton step in the logarithms finds that u, exactly so for a power of u.
        """
        assumed = self.assumed
        rise = lengths * self.change
        straight = (assumed + rise).maximum(assumed / 10)  # no link loses more than 90% of its flow
        secant = (self.congestion.perceived(straight) - self.times) / rise
        growth = secant.mul_(self.diagonal).add_(1)
        exponent = growth / self.congestion.slope(straight).mul(self.diagonal).add_(1)
        kept = (self.linear_growth / growth).clamp_(max=1.0).pow_(exponent).nan_to_num_(1.0, 1.0)
        # The secant of a small rise is mostly rounding error, and that link needs no holding back.
        return assumed.addcmul(rise, kept).where(rise > 1e-3 * assumed, straight)

    def promised(self, tried: Trial) -> Tensor:
        """How far Z would have fallen in a trial, were it linear in the times."""
        return dot(self.mismatch, tried.times - self.times)

    def _solve(
        self, repel: Callable[[Tensor], Tensor], root: Tensor, forcing: Tensor
    ) -> tuple[Tensor, Tensor]:
        """√J Δx, and F − x − HJ Δx. The second follows the steps, so it takes no more products."""
        solver = ConjugateGradients(root * self.mismatch, forcing, definite=True)
        direct = self.mismatch.clone()
        for direction in solver.directions(MAX_PRODUCTS):
            repelled = repel(root * direction)
            solver.step(direction.addcmul(root, repelled))
            direct.addcmul_(solver.length[:, None], repelled, value=-1)
            self.products += 1
        return solver.solution, direct


def _repulsion(travellers: Travellers, now: Trial, gain: Tensor) -> Callable[[Tensor], Tensor]:
    """The product with H: the flow that a change in the times drives off each link."""
    problem = travellers.problem
    classes = zip(now.routes, problem.on_road(now.demand).unbind(1), strict=True)
    loadings = [routes.rough(gain).linearise(trips) for routes, trips in classes]
    jacobians = problem.jacobians(now.skims, now.demand) if problem.elastic else []

    def product(d_times: Tensor) -> Tensor:
        # A class whose trips answer to its own skims alone is left to its loading, which is faster.
        d_trips: Sequence[TripChange] = jacobians or [None] * len(loadings)
        if problem.periods:
            d_skims = stacked([routes.along(d_times) for routes in now.routes], 1)
            d_trips = problem.response(jacobians, d_skims).unbind(1)
        d_flows = [load(d_times, change) for load, change in zip(loadings, d_trips, strict=True)]
        return -problem.origins.sum(stacked(d_flows).sum(0))

    return product


def _first_flows(travellers: Travellers, starts: Starts) -> Tensor:
    """Each start's flows. Without one the roads are empty, unless that calls for too many trips."""
    problem = travellers.problem
    cold = problem.network.capacity.new_zeros(problem.network.capacity.shape)
    if any(model.optional for model in problem.models) and not all(starts):
        cold = _congested(travellers, cold)
    elif any(starts):
        # Costs only rise from free flow, so this is where walks that diverge are refused.
        travellers.skims(_free_flow_costs(problem))
    pairs = zip(starts, cold.split(1), strict=True)
    return torch.cat([row if start is None else start.flows.sum(1).to(row) for start, row in pairs])


def _congested(travellers: Travellers, flows: Tensor) -> Tensor:
    """The ``flows``, with loadings of the capped trips added until few more trips are wanted.

    Elastic trips grow exponentially as costs fall, and would overflow. From here on, Z bounds them.
    """
    problem = travellers.problem
    most = None
    for _ in range(MAX_FIRST_LOADINGS):
        routes = travellers.routes(problem.costs(flows[:, None]))
        skims = skims_of(routes)
        wanted = problem.origins.sum(travellers.demand(skims).sum((1, 2, 3)))
        capped = first_trips(travellers, skims, [None] * len(flows))
        if most is None:
            most = EXCESS_TRIPS * problem.origins.sum(capped.sum((1, 2, 3)))
        too_many = wanted > most
        if not too_many.any():
            break
        flows = flows + travellers.load(routes, capped).sum(1) * too_many[:, None]
    return flows


def _free_flow_costs(problem: Problem) -> Tensor:
    return problem.costs(torch.zeros_like(problem.fixed_costs))


def _gaps(excess: Tensor, total: Tensor) -> Floats:
    return relative_gaps(*read(torch.stack([excess, total])))


def _rows_where(mask: Tensor, chosen: Tensor, others: Tensor) -> Tensor:
    return chosen.where(mask.view(-1, *[1] * (chosen.dim() - 1)), others)
