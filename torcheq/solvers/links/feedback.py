"""The feedback loop of practice: distribute, assign, and repeat, with no averaging.

It is a baseline. Under heavy congestion it swings between two states for ever.
"""

from torch import Tensor

from ...demand.fixed import Fixed
from ...problem import Loading, Problem
from ...travellers import Travellers
from ..loop import Point, Points, Settings, run
from .descent import Descent, loading_of
from .frank_wolfe import descend

FINER = 0.01  # each assignment's gap, as a share of the gap that the loop has reached
MOST_STEPS = 200  # of each assignment; the next goes on from where it stopped


def solve(problem: Problem, settings: Settings, start: Point | None) -> Points:
    descent = Descent(Travellers(problem, settings.engine))
    loading = descent.begin(loading_of(start, problem))
    while True:
        point, best = descent.survey(loading)
        yield point
        loading = _assign(descent, best.demand, loading, FINER * point.gap)


def _assign(descent: Descent, demand: Tensor, old: Loading, gap: float) -> Loading:
    problem = descent.problem
    fixed = problem.with_models(Fixed(x, origins=descent.origins) for x in problem.on_road(demand))
    inner = Descent(Travellers(fixed, descent.travellers.engine))
    inner.travellers.routers = descent.travellers.routers  # which count the passes
    steps = descend(inner, inner.begin(old))
    return Loading(run(steps, Settings(gap=gap), MOST_STEPS)[0].point.flows, demand)
