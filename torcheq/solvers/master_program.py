"""The master program of column generation, and two ways to solve it.

With x the trips on each known route, the program is

    minimise  cᵀx + Σ γ d ln d,   such that   A x = totals,   B x ≤ room,   x ≥ 0,

where d is each pair's trips. An assignment has no entropy term. It is a linear program, which
:func:`cheapest` hands to HiGHS. The two-stage model has the term, and :func:`most_likely` solves it
by Mehrotra's primal-dual interior-point method. There the routes and the pairs are eliminated by
hand, which leaves one dense system with a row for each bottleneck and for each zone's total.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels.jit import Floats, Ints
from ..numerics.deferred import dense_linalg, optimize, sparse
from ..numerics.threads import check_interrupt

HIGHS_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}

MAX_STEPS = 200  # of the interior-point method
EXACT = 1e-14  # the error at which it stops
CLOSE = 1e-8  # below this error, steps that gain nothing are put down to rounding
PATIENCE = 4  # and it stops after this many of them
TO_BOUNDARY = 0.995  # how much of the way to the boundary a step may go
DAMPING = 3e-8  # a proximal term, which bounds the weights and vanishes at the solution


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
    """A program's solution.

    Attributes:
        trips: on each route.
        queues, potentials: the multipliers of the bottlenecks, and of the totals.
        overload: how many times its ``stretch`` each bottleneck was allowed, if it had one.
    """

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
    each_counts_once = counts.nnz == len(costs)  # in the two-stage model, a route counts twice
    trips = counts.T @ np.where(alone & each_counts_once, totals, 0.0)
    free = trips == 0
    asked = counts @ trips == 0
    # The overload is one more unknown, after the free routes.
    extra = sparse.csr_array((len(room), 1) if stretch is None else -stretch[:, None])
    answer = optimize.linprog(
        np.r_[costs[free], totals.sum()],
        A_ub=sparse.hstack([crossings[:, free], extra]),
        b_ub=room - crossings @ trips,
        A_eq=sparse.hstack([counts[asked][:, free], sparse.csr_array((int(asked.sum()), 1))]),
        b_eq=totals[asked],
        method="highs-ds",
        options=HIGHS_TOLERANCES,
    )
    if not answer.success:
        return None
    trips[free] = answer.x[:-1].clip(min=0)
    potentials = np.zeros(len(totals))
    potentials[asked] = answer.eqlin.marginals
    queues = (-answer.ineqlin.marginals).clip(min=0)
    return Optimum(trips, queues, potentials, overload=answer.x[-1])


@np.errstate(all="ignore")  # without a feasible point the iterates blow up, and the best is kept
def most_likely(program: Program, gamma: Floats) -> Optimum:
    """Minimise the cost plus Σ γ d ln d, where d is each pair's trips and ``gamma`` its γ."""
    routes = len(program.costs)
    amounts = np.r_[np.ones(routes), program.room + 1]
    now = _Iterate(amounts, (1 + gamma.max()) / amounts, np.zeros(len(program.totals)))
    best, least_error, idle_steps = now, np.inf, 0
    for _ in range(MAX_STEPS):
        check_interrupt()
        newton = _Newton(program, gamma, now)
        idle_steps += 1
        if newton.error < least_error:
            best, least_error, idle_steps = now, newton.error, 0
        if not newton.error > EXACT or (idle_steps >= PATIENCE and least_error < CLOSE):
            break

        # The predictor heads straight for the boundary, where amount × margin is 0.
        products = now.amounts * now.margins
        predictor = newton.direction(-products)
        ahead = now.moved(predictor, min(now.reach(predictor), 1.0))
        # The less of the way it gets, the more the corrector keeps to the central path.
        mean = products.mean()
        centre = mean * (ahead.amounts @ ahead.margins / len(products) / mean) ** 3
        corrector = newton.direction(centre - products - predictor.amounts * predictor.margins)
        now = now.moved(corrector, min(TO_BOUNDARY * now.reach(corrector), 1.0))

    # Of a bottleneck's spare room and its queue, the smaller is on its way to 0.
    spare = best.amounts[routes:]
    queues = best.margins[routes:]
    queues = np.where(spare < queues * (program.room + 1), queues, 0.0)
    return Optimum(best.amounts[:routes], queues, best.potentials)


class _Iterate(NamedTuple):
    """A point of the interior-point method, or a direction from one.

    Attributes:
        amounts: the routes' trips, and then the bottlenecks' spare room.
        margins: their multipliers, which are the routes' excess costs and then the queues.
        potentials: the multipliers of the totals.
    """

    amounts: Floats
    margins: Floats
    potentials: Floats

    def moved(self, direction: _Iterate, length: float) -> _Iterate:
        pairs = zip(self, direction, strict=True)
        return _Iterate(*(value + length * change for value, change in pairs))

    def reach(self, direction: _Iterate) -> float:
        """The longest step, up to 1,000, that keeps the amounts and the margins positive."""
        amounts = (direction.amounts / self.amounts).min()
        margins = (direction.margins / self.margins).min()
        return -1 / min(amounts, margins, -1e-3)


class _Newton:
    """The optimality conditions, linearised at one iterate.

    Attributes:
        mispriced: for each route, by how much its price misses its potentials and its excess cost.
        unmet: for each bottleneck and then each total, by how many trips its equation is missed.
        error: the larger of their relative sizes, with the complementarity gap added to the first.
        weight: the trips that a route gains for each unit that it becomes cheaper than its rivals.
        give: the trips that a pair gains for each unit that all its routes become cheaper.
    """

    def __init__(self, program: Program, gamma: Floats, now: _Iterate) -> None:
        costs, pair, counts, totals, crossings, room = program
        self.program = program
        self.now = now
        routes = len(costs)
        trips, spare = np.split(now.amounts, [routes])
        excess, queues = np.split(now.margins, [routes])
        demand = np.bincount(pair, trips)

        price = costs + crossings.T @ queues + (gamma * np.log(demand))[pair]
        self.mispriced = price - counts.T @ now.potentials - excess
        self.unmet = np.r_[room - spare - crossings @ trips, totals - counts @ trips]
        self.error = max(
            np.abs(self.unmet / np.r_[room + 1, totals]).max(),
            (trips @ np.abs(self.mispriced) + now.amounts @ now.margins) / trips.sum(),
        )

        self.weight = trips / (excess + DAMPING * (1 + gamma[pair]))
        pair_weight = np.bincount(pair, self.weight)
        self.share = self.weight / pair_weight[pair]
        self.give = 1 / (1 / pair_weight + gamma / demand)

        # A pair's routes are told apart by how they differ from its main one. Otherwise their
        # huge weights would have to cancel, and would leave no digits.
        self.main = _heaviest(pair, self.weight)
        self.rows = sparse.vstack([crossings, counts], "csc")
        detours = self.rows - self.rows[:, self.main[pair]]
        mean_detour = detours @ sparse.csr_array((self.share, (np.arange(routes), pair)))
        mean_route = self.rows[:, self.main] + mean_detour
        between_pairs = (mean_route * self.give) @ mean_route.T
        within_pairs = (detours * self.weight) @ detours.T
        within_pairs -= (mean_detour * pair_weight) @ mean_detour.T
        self.slack = np.r_[spare / queues, np.zeros(len(totals))]
        self._factorise((between_pairs + within_pairs).toarray() + np.diag(self.slack))

    def direction(self, wanted: Floats) -> _Iterate:
        """The step that meets the conditions, and changes amount × margin by ``wanted``."""
        now = self.now
        routes = len(self.program.costs)
        bottlenecks = len(self.program.room)
        saving = wanted[:routes] / now.amounts[:routes] - self.mispriced
        freed = wanted[routes:] / now.margins[routes:]
        unmet = self.unmet - np.r_[freed, np.zeros(len(now.potentials))]

        trips = self._response(saving)
        prices = np.zeros(len(unmet))
        for _ in range(2):  # the second round corrects the rounding of the first
            left = (self.rows @ trips - self.slack * prices - unmet) * self.scale
            change = dense_linalg.cho_solve(self.factor, left, check_finite=False) * self.scale
            trips = trips - self._response(self.rows.T @ change)
            prices = prices + change

        amounts = np.r_[trips, freed - (self.slack * prices)[:bottlenecks]]
        margins = (wanted - now.margins * amounts) / now.amounts
        return _Iterate(amounts, margins, -prices[bottlenecks:])

    def _response(self, saving: Floats) -> Floats:
        """The change in trips when each route becomes cheaper by ``saving``."""
        pair = self.program.pair
        relative = saving - saving[self.main][pair]
        mean = np.bincount(pair, self.share * relative)
        grown = self.give * (saving[self.main] + mean)
        return self.weight * (relative - mean[pair]) + self.share * grown[pair]

    def _factorise(self, matrix: Floats) -> None:
        """The totals depend on one another, so the matrix is singular and needs a nudge."""
        self.scale = matrix.diagonal() ** -0.5
        matrix = matrix * self.scale * self.scale[:, None]
        self.factor = np.full_like(matrix, np.nan), False  # which ends the method, if none works
        for nudge in np.logspace(-14, 0, 8):
            try:
                nudged = matrix + nudge * np.eye(len(matrix))
                self.factor = dense_linalg.cho_factor(nudged, check_finite=False)
                return
            except dense_linalg.LinAlgError:
                continue


def _heaviest(pair: Ints, weight: Floats) -> Ints:
    """For each pair, a route of the greatest weight."""
    most = np.zeros(pair.max() + 1)
    np.maximum.at(most, pair, weight)
    routes = np.flatnonzero(weight == most[pair])
    heaviest = np.zeros(len(most), np.int64)
    heaviest[pair[routes]] = routes
    return heaviest
