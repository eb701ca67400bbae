"""The problem on the routes and bottlenecks found so far, and its solution by HiGHS."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...deferred import optimize, sparse
from ...kernels.jit import Floats, Ints

TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Program(NamedTuple):
    """Choose trips x ≥ 0 by route, with ``counts @ x = totals`` and ``crossings @ x ≤ room``.

    Trips and costs are scaled to be about 1.

    Attributes:
        costs: each route's cost without queues.
        pair: each route's pair, counted from 0. Every pair has a route.
        counts: the totals that each route counts towards: its pair's, or its two zones'.
        crossings: the routes that pass each bottleneck.
    """

    costs: Floats
    pair: Ints
    counts: sparse.csr_array
    totals: Floats
    crossings: sparse.csr_array
    room: Floats


class Optimum(NamedTuple):
    """The trips on each route, and the multipliers of the bottlenecks and of the totals."""

    trips: Floats
    queues: Floats
    potentials: Floats
    overload: float = 0.0


def cheapest(program: Program, stretch: Floats | None = None) -> Optimum | None:
    """The solution of least cost, or None if HiGHS finds none.

    With ``stretch``, each bottleneck may take that much more for each unit of overload, and each
    unit costs as much as one unit of cost on every trip. There is then always a solution.
    """
    costs, _, counts, totals, crossings, room = program
    # Most pairs have one route and no choice, and HiGHS is much faster if it never sees them.
    alone = np.diff(counts.indptr) == 1
    trips = counts.T @ np.where(alone, totals, 0.0) * (counts.nnz == len(costs))
    free, asked = trips == 0, counts @ trips == 0
    extra = sparse.csr_array((len(room), 1) if stretch is None else -stretch[:, None])
    answer = optimize.linprog(
        np.r_[costs[free], totals.sum()],
        A_ub=sparse.hstack([crossings[:, free], extra]),
        b_ub=room - crossings @ trips,
        A_eq=sparse.hstack([counts[asked][:, free], sparse.csr_array((int(asked.sum()), 1))]),
        b_eq=totals[asked],
        method="highs-ds",
        options=TOLERANCES,
    )
    if not answer.success:
        return None
    trips[free], potentials = answer.x[:-1].clip(min=0), np.zeros(len(totals))
    potentials[asked] = answer.eqlin.marginals
    return Optimum(trips, (-answer.ineqlin.marginals).clip(min=0), potentials, answer.x[-1])
