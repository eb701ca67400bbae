"""The solution at which a derivative is taken, which is closer than the one that was asked for."""

from dataclasses import replace

import numpy as np

from ..demand.fixed import Fixed
from ..errors import ConvergenceError
from ..problem import Problem
from ..routing.routes import RouteShares
from ..solvers.loop import Point, Run, Settings
from ..solvers.methods import METHODS, choose

EXACT_ENOUGH = 1e-8  # the largest gap at which a derivative is taken
# The gap hardly sees flows on nearly empty links, which have the largest derivatives. So best
# routes go on towards rounding error, for a bounded number of iterations.
SETTLED, MOST_ITERATIONS = 1e-13, 20


def settled(problem: Problem, point: Point, settings: Settings) -> tuple[Problem, Point]:
    """A solution that tells which routes are in use. If need be, the default method finds it."""
    shares = isinstance(_samples(problem, point)[0].state, RouteShares)
    method = settings.method if shares else choose(problem, "auto", settings.engine)
    settings = replace(settings, method=method, residual=None, max_iterations=None, progress=False)
    if not (np.max(point.gap) <= EXACT_ENOUGH and (shares or problem.routes.smooth)):
        problem = problem.on_host() if METHODS[method].on_host else problem
        runs = _continued(problem, point, replace(settings, gap=EXACT_ENOUGH))
        for shortfall in (run.shortfall for run in runs if run.shortfall and settings.strict):
            raise ConvergenceError(
                f"The derivative needs a closer solution. Method {method!r} {shortfall}."
            )
        point = _joined(problem, [run.point for run in runs])
    if not problem.routes.smooth and np.max(point.gap) > SETTLED:
        point = _with_settled_routes(problem, point, settings)
    return problem, point


def _with_settled_routes(problem: Problem, point: Point, settings: Settings) -> Point:
    """The same trips, on better balanced routes."""
    trips = problem.on_road(point.demand)
    fixed = problem.with_models(Fixed(own, origins=problem.origins) for own in trips.unbind(-3))
    closer = replace(settings, gap=SETTLED, max_iterations=MOST_ITERATIONS)
    runs = _continued(fixed, replace(point, demand=trips), closer)
    points = [
        replace(old, flows=new.flows, state=new.state) if new.gap < old.gap else old
        for old, (new, *_) in zip(_samples(problem, point), runs, strict=True)
    ]
    return _joined(problem, points)


def _continued(problem: Problem, point: Point, settings: Settings) -> list[Run[Point]]:
    return METHODS[settings.method].run(problem, settings, _samples(problem, point))


def _samples(problem: Problem, point: Point) -> list[Point]:
    return [point.sample(k) for k in range(len(point.flows))] if problem.batch else [point]


def _joined(problem: Problem, points: list[Point]) -> Point:
    return Point.stack(points) if problem.batch else points[0]
