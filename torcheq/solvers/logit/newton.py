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

import dataclasses
from collections.abc import Sequence
from contextlib import closing
from typing import Any

import numpy as np

from ...delays.limits import user_code
from ...problem import Problem
from ..loop import Point, Points, Settings
from .iterates import Iterates
from .trials import ROUNDING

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
