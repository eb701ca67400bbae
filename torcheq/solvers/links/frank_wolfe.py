"""Biconjugate Frank-Wolfe (Mitradjieva and Lindberg, 2013).

Each step heads for a mix of the best loading at today's costs and the last two aims, chosen so that
it undoes nothing that the last two steps gained. Where trips respond, that best is Evans's.
"""

from ...problem import Loading, Problem
from ...travellers import Travellers
from ..loop import Point, Points, Settings
from .descent import Descent, loading_of

HEAVIEST = 1e5  # the most that the earlier aims may outweigh the new one


def solve(problem: Problem, settings: Settings, start: Point | None, memory: int = 2) -> Points:
    descent = Descent(Travellers(problem, settings.engine))
    yield from descend(descent, descent.begin(loading_of(start, problem)), memory)


def evans(problem: Problem, settings: Settings, start: Point | None) -> Points:
    """Evans's method (1976): an exact step towards the best loading alone."""
    return solve(problem, settings, start, memory=0)


def descend(descent: Descent, loading: Loading, memory: int = 2) -> Points:
    """Step with exact line searches, each step conjugate to the ``memory`` before it."""
    earlier: list[Loading] = []
    while True:
        point, best = descent.survey(loading)
        yield point
        aim = _conjugate(descent, loading, best, earlier)
        step = descent.search(loading, aim)
        if step == 0 and aim is not best:
            aim, earlier, step = best, [], descent.search(loading, best)
        if step == 0:
            return
        loading = loading.towards(aim, step)
        earlier = [aim, *earlier][:memory] if step < 1 else []


def _conjugate(
    descent: Descent, loading: Loading, best: Loading, earlier: list[Loading]
) -> Loading:
    if not earlier:
        return best
    aim, total = best, 1.0
    weights = _weights(descent.products(loading, [best, *earlier]))
    for other, weight in zip(earlier, weights, strict=False):
        total += weight
        aim = aim.towards(other, weight / total)
    return aim


def _weights(products: list[list[float]]) -> list[float]:
    """How much of each earlier direction to add to the new one, to make it conjugate to them.

    A negative weight would lead out of the feasible set. The older direction is then given up,
    and if need be the later one too.
    """
    weights = [-products[0][1] / products[1][1]] if products[1][1] > 0 else []
    if len(products) == 3:
        (_, with_last, with_older), (_, last, between), (_, _, older) = products
        if (determinant := last * older - between * between) > 1e-12 * last * older:
            both = [
                (between * with_older - older * with_last) / determinant,
                (between * with_last - last * with_older) / determinant,
            ]
            weights = both if min(both) >= 0 else weights
    return weights if 0 < sum(weights) < HEAVIEST else []
