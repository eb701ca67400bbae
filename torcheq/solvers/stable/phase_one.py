"""Phase one: flows that fit within hard capacities, or a proof that there are none."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...demand.fixed import Fixed
from ...demand.gravity import DoublyConstrained
from ...errors import InputError, some
from ...kernels.jit import Floats
from ...network import Network, name_link
from ...problem import Problem
from ...routing.models import BestRoutes
from ...threads import check_interrupt
from .master import TOLERANCE, Master
from .program import Optimum, cheapest

# How much the routes' costs count beside the overload. They lead to routes that the second phase
# can use, but only without them is the least overload certain to be found.
WEIGHTS = (1e-1, 1e-3, 0.0)
CLOSE = 0.98  # how near a proof of overload must come to the overload reached


def require_capacity(problem: Problem) -> None:
    """Refuse trips that cannot be routed within hard capacities, and name the bottlenecks."""
    if {model.kind for model in problem.models} not in ({Fixed.kind}, {DoublyConstrained.kind}):
        return  # no linear program says which trips another model allows
    master = Master(replace(problem, routes=BestRoutes()).to("cpu"), "auto")
    for _ in phase_one(master, master.at_free_flow()):
        check_interrupt()


def phase_one(master: Master, trips: Floats) -> Iterator[Floats]:
    """Lower the worst overload until the ``trips`` by route fit, yielding those on the way."""
    if not (overfilled := master.overfilled(trips)).any():
        return
    master.watched |= overfilled
    stretch = np.maximum(master.room, 1e-3 * master.trip).clip(max=master.total_trips)
    for weight in WEIGHTS:
        costs, grown = _weighted(master.free_flow, weight), True
        while grown:
            solution = cheapest(master.program(costs), stretch[master.watched] / master.trip)
            if solution is None:
                break
            trips, tolls = master.unscaled(solution)
            if not master.overfilled(trips).any():
                return
            _require_no_proof(master, solution, tolls)
            yield trips
            overfilled = master.overfilled(trips, solution.overload * stretch)
            grown = master.extend(costs + tolls, master.skim(costs + tolls), overfilled)


def _weighted(costs: Floats, weight: float) -> Floats:
    """Closed links stay closed, even at weight 0."""
    return np.multiply(costs, weight, out=costs.copy(), where=np.isfinite(costs))


def _require_no_proof(master: Master, solution: Optimum, tolls: Floats) -> None:
    """Raise if these tolls prove that the trips cannot fit.

    Flows that fit pay at most the tolls of full links, and at least what the trips pay on their
    cheapest routes. So the second cannot be the larger (Farkas's lemma).
    """
    pairs, tolled = master.pairs, np.flatnonzero(tolls)
    fares = master.skim(_weighted(master.free_flow, 0.0) + tolls).ravel()[pairs.places]
    if pairs.gamma is not None:
        # The cheapest matrix pays at least what these potentials of the zones add up to.
        origin, destination = pairs.counts.tocsc().sorted_indices().indices.reshape(-1, 2).T
        potentials = master.cost * solution.potentials
        potentials[destination] = np.inf
        np.minimum.at(potentials, destination, fares - potentials[origin])
        fares = potentials
    least, most = float(fares @ pairs.totals), float(tolls[tolled] @ master.room[tolled])
    rounding = TOLERANCE * (10 * most + master.trip * tolls.sum())
    if least - most > max(CLOSE * solution.overload * most, rounding):
        raise _infeasible(master.problem.network, tolls, least / most - 1 if most else np.inf)


def _infeasible(network: Network, tolls: Floats, overload: float) -> InputError:
    worst = np.argsort(-tolls, kind="stable")[: (tolls > (1 - CLOSE) * tolls.max()).sum()]
    more = f"about {float(f'{100 * overload:.2g}'):,g}%" if overload < 1e3 else "far"
    return InputError(
        "The trips are infeasible under hard capacities: however they are routed, some link must "
        f"carry {more} more than it has room for. The bottlenecks are "
        f"{some([name_link(network, link) for link in worst.tolist()], most=8)}. Add capacity "
        "there, lower the trips, or use a delay function."
    )
