"""Column generation for hard capacities.

Under hard capacities an assignment is a linear program in the routes' trips, and the queue delays
are the multipliers of the capacities. The two-stage model adds the entropy. Each iteration solves
that on the known routes, then adds the routes that the queues make attractive and the links that
were overfilled.
"""

import numpy as np
import torch

from ...kernels.jit import Floats
from ...problem import Loading, Problem
from ..gap import measured
from ..loop import Point, Points, Settings
from .interior import most_likely
from .master import TOLERANCE, Master
from .phase_one import phase_one
from .program import Optimum, cheapest


def solve(problem: Problem, settings: Settings, start: Point | None) -> Points:
    master = Master(problem, settings.engine)
    if start is not None:
        master.resume(start)
    first, queues = master.at_free_flow(), np.zeros_like(master.room)
    skims = master.skim(master.free_flow)
    yield _point(master, first, queues, skims)
    for trips in phase_one(master, first):
        yield _point(master, trips, queues, skims)
    grown = True
    while grown and (solution := _optimum(master)) is not None:
        trips, queues = master.unscaled(solution)
        skims = master.skim(master.free_flow + queues)
        yield _point(master, trips, queues, skims)
        grown = master.extend(master.free_flow + queues, skims, master.overfilled(trips))


def _optimum(master: Master) -> Optimum | None:
    program, (gamma, offsets) = master.program(master.free_flow), master.pairs[-2:]
    if gamma is None or offsets is None:
        return cheapest(program)
    costs = program.costs + offsets[program.pair] / master.cost
    return most_likely(program._replace(costs=costs), gamma / master.cost)


def _point(master: Master, trips: Floats, queues: Floats, at_queues: Floats) -> Point:
    pairs, demand = master.pairs, master.demand(trips)
    missed = np.abs(pairs.counts @ demand.ravel()[pairs.places] - pairs.totals)
    feasible = not ((missed > TOLERANCE * pairs.totals).any() or master.overfilled(trips).any())
    return measured(
        master.travellers,
        Loading(*map(torch.from_numpy, (master.flows(trips), demand))),
        *map(torch.from_numpy, (master.free_flow + queues, at_queues)),
        queues=torch.from_numpy(queues),
        feasible=feasible,
        passes=master.passes,
        counts={"routes": len(trips), "bottlenecks": int(master.watched.sum())},
        # Packing the routes costs as much as an iteration, so it waits for flows that fit.
        state=master.columns.to_routes(master.graph, trips) if feasible else None,
    )
