"""The solution at which a derivative is taken, which is closer than the one that was asked for."""

from dataclasses import replace

import numpy as np

from ..demand.fixed import Fixed
from ..errors import ConvergenceError
from ..problem import Problem
from ..solvers.loop import Point, Run, Settings
from ..solvers.methods import METHODS, choose

EXACT_ENOUGH = 1e-8  # the largest gap at which a derivative is taken
# The gap hardly sees flows on nearly empty links, which have the largest derivatives. So best
# routes go on towards rounding error, for a bounded number of iterations.
SETTLED, MOST_ITERATIONS = 1e-13, 20


def settled(problem: Problem, point: Point, settings: Settings) -> tuple[Problem, Point]:
    """A solution that tells which routes are in use. If need be, the default method finds it."""
    shares = point.routes is not None
    method = settings.method if shares else choose(problem, "auto", settings.engine)
    settings = replace(settings, method=method, residual=None, max_iterations=None, progress=False)
    if not (np.max(point.gap) <= EXACT_ENOUGH and (shares or problem.routes.smooth)):
        problem = problem.on_host() if METHODS[method].on_host else problem
        run = _continued(problem, point, replace(settings, gap=EXACT_ENOUGH))
        for shortfall in (x for x in run.shortfalls if x and settings.strict):
            raise ConvergenceError(
                f"The derivative needs a closer solution. Method {method!r} {shortfall}."
            )
        point = run.point
    if not problem.routes.smooth and np.max(point.gap) > SETTLED:
        point = _with_settled_routes(problem, point, settings)
    return problem, point


def _with_settled_routes(problem: Problem, point: Point, settings: Settings) -> Point:
    """The same trips, on better balanced routes."""
    trips = problem.on_road(point.demand)
    fixed = problem.with_models(Fixed(own, origins=problem.origins) for own in trips.unbind(-3))
    closer = replace(settings, gap=SETTLED, max_iterations=MOST_ITERATIONS)
    new = _continued(fixed, replace(point, demand=trips), closer).point
    better = np.flatnonzero(new.gap < point.gap).tolist()
    settled = replace(point, flows=new.flows, routes=new.routes)
    if len(better) == len(point):
        return settled
    return point.with_samples(better, settled[better]) if better else point


def _continued(problem: Problem, point: Point, settings: Settings) -> Run[Point]:
    return METHODS[settings.method].run(problem, settings, [point[[k]] for k in range(len(point))])
