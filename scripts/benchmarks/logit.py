"""A solve with logit routes that any release can make, and its judge in NumPy and SciPy."""

import numpy as np
from scipy.sparse import csc_array, eye_array
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from .case import Case
from .options import Options, load

TIE = 2.0**-22  # free-flow costs this close, as a share, are equal


def timed_solve(
    options: Options, name: str, routes: dict[str, object]
) -> tuple[float, np.ndarray, float]:
    """The seconds, the flows and the objective."""
    seconds, result = options.time("assignment", *load(name), 1e-10, **routes)
    return seconds, result.flows.numpy(), float(result.objective)


def judged(
    case: Case, flows: np.ndarray, objective: float, gamma: float, route_set: str
) -> tuple[float, float]:
    """The gap from the ``objective`` to the dual at the flows' costs, and the flows' residual.

    The objective is the solver's, since link flows alone do not tell the entropy of its routes.
    """
    costs, loaded, paid = case.costs(flows), np.zeros_like(flows), 0.0
    for origin in np.flatnonzero(case.demand.any(1)):
        links = _allowed(case, origin, route_set)
        origin_flows, spent = _loading(case, origin, links, costs, gamma)
        loaded += origin_flows
        paid += spent
    conjugate = flows @ ((costs - case.costs(0.0)) * case.beta / (case.beta + 1))
    gap = (objective + conjugate - paid) / (flows @ costs)
    return float(gap), float(np.abs(loaded - flows).sum() / flows.sum())


def _allowed(case: Case, origin: int, route_set: str) -> np.ndarray:
    """The links that routes from this origin may use."""
    usable = (case.tail >= case.zones) | (case.tail == origin)
    links = np.flatnonzero((usable & (case.head != origin)) | (not case.closed))
    if route_set == "walks":
        return links
    far = _least(case, origin, links, case.costs(0.0))
    return links[far[case.tail[links]] < far[case.head[links]] * (1 - TIE)]


def _least(case: Case, origin: int, links: np.ndarray, costs: np.ndarray) -> np.ndarray:
    # A sparse matrix would add parallel links up, so keep only the cheapest of each set.
    links = links[np.argsort(costs[links])]
    links = links[np.unique(case.tail[links] * case.nodes + case.head[links], return_index=True)[1]]
    return dijkstra(_matrix(case, links, costs[links]), indices=origin)


def _loading(
    case: Case, origin: int, links: np.ndarray, costs: np.ndarray, gamma: float
) -> tuple[np.ndarray, float]:
    """One origin's flows, and Σ trips × skim. Less the least costs, no weight underflows."""
    least = _least(case, origin, links, costs)
    links = links[np.isfinite(least[case.tail[links]])]
    tail, head = case.tail[links], case.head[links]
    weight = np.exp((least[head] - least[tail] - costs[links]) / gamma)
    walks = splu(eye_array(case.nodes, format="csc") - _matrix(case, links, weight))
    before = walks.solve(np.eye(1, case.nodes, origin)[0], "T")
    zones = np.setdiff1d(np.flatnonzero(case.demand[origin]), origin)
    trips = case.demand[origin, zones]
    after = walks.solve(np.bincount(zones, trips / before[zones], case.nodes))
    flows = np.bincount(links, before[tail] * weight * after[head], len(costs))
    return flows, trips @ (least[zones] - gamma * np.log(before[zones]))


def _matrix(case: Case, links: np.ndarray, values: np.ndarray) -> csc_array:
    ends = case.tail[links].astype(np.int32), case.head[links].astype(np.int32)
    return csc_array((values, ends), shape=(case.nodes, case.nodes))
