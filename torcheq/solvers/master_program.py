"""The problem on the routes and bottlenecks found so far, and its solution by HiGHS."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels.jit import Floats, Ints
from ..numerics.deferred import dense_linalg, optimize, sparse
from ..numerics.threads import check_interrupt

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


# A ``Program`` with the gravity model's entropy added, by a primal-dual interior-point method.
#
# The steps are Mehrotra's. Routes and pairs are eliminated by hand, which leaves one dense system
# with a row for each bottleneck and for each zone's total.

EXACT = 1e-14
MOST_STEPS = 200
PATIENCE = 4  # the steps without gain after which rounding is taken to have won
SHORT = 0.995  # how much of the way to the boundary a step may go
DAMPING = 3e-8  # a proximal term, which bounds the weights and vanishes at the solution


class _Iterate(NamedTuple):
    """``amounts`` are the routes' trips and then the bottlenecks' spare room.

    ``margins`` are their multipliers: the routes' excess costs, and then the queues.
    """

    amounts: Floats
    margins: Floats
    potentials: Floats

    def moved(self, direction: _Iterate, step: float) -> _Iterate:
        return _Iterate(*(x + step * dx for x, dx in zip(self, direction, strict=True)))

    def reach(self, direction: _Iterate) -> float:
        """The longest step that keeps amounts and margins positive."""
        fastest = min((dx / x).min() for x, dx in zip(self[:2], direction[:2], strict=True))
        return -1 / min(fastest, -1e-3)


@np.errstate(all="ignore")  # without a feasible point the iterates blow up, and the best is kept
def most_likely(program: Program, gamma: Floats) -> Optimum:
    """Minimise the cost plus Σ γ d ln d, where d is each pair's trips and ``gamma`` its γ."""
    routes, size = len(program.costs), len(program.costs) + len(program.room)
    margin = 1 + float(gamma.max())
    amounts = np.r_[np.ones(routes), program.room + 1]
    now = _Iterate(amounts, margin / amounts, np.zeros(len(program.totals)))
    best, least, waited = now, np.inf, 0
    for _ in range(MOST_STEPS):
        check_interrupt()
        newton = _Newton(program, gamma, now)
        if newton.error < least:
            best, least, waited = now, newton.error, 0
        elif (waited := waited + 1) >= PATIENCE and least < 1e-8:
            break
        if not newton.error > EXACT:
            break
        products = now.amounts * now.margins
        bold = newton.direction(-products)
        ahead = now.moved(bold, min(now.reach(bold), 1.0))
        mean = products.mean()
        centre = mean * (ahead.amounts @ ahead.margins / size / mean) ** 3
        direction = newton.direction(centre - products - bold.amounts * bold.margins)
        now = now.moved(direction, min(SHORT * now.reach(direction), 1.0))
    spare, queues = best.amounts[routes:], best.margins[routes:]
    queues = np.where(spare < queues * (program.room + 1), queues, 0.0)
    return Optimum(best.amounts[:routes], queues, best.potentials)


def _heaviest(pair: Ints, weight: Floats) -> Ints:
    """For each pair, a route of the greatest weight."""
    most = np.zeros(pair.max() + 1)
    np.maximum.at(most, pair, weight)
    routes, heaviest = np.flatnonzero(weight == most[pair]), np.zeros(len(most), np.int64)
    heaviest[pair[routes]] = routes
    return heaviest


class _Newton:
    """The optimality conditions, linearised at one iterate."""

    def __init__(self, program: Program, gamma: Floats, now: _Iterate) -> None:
        costs, pair, counts, totals, crossings, room = program
        self.program, self.now, self.routes = program, now, len(costs)
        trips, spare = np.split(now.amounts, [self.routes])
        excess, queues = np.split(now.margins, [self.routes])
        demand = np.bincount(pair, trips)
        price = costs + crossings.T @ queues + (gamma * np.log(demand))[pair]
        self.mispriced = price - counts.T @ now.potentials - excess
        self.unmet = np.r_[room - spare - crossings @ trips, totals - counts @ trips]
        self.error = max(
            np.abs(self.unmet / np.r_[room + 1, totals]).max(),
            (trips @ np.abs(self.mispriced) + now.amounts @ now.margins) / trips.sum(),
        )

        # A pair's routes are told apart by how they differ from its main one. Otherwise their
        # huge weights would have to cancel, and would leave no digits.
        self.weight = trips / (excess + DAMPING * (1 + gamma[pair]))
        total = np.bincount(pair, self.weight)
        self.share = self.weight / total[pair]
        self.give = 1 / (1 / total + gamma / demand)
        self.main = _heaviest(pair, self.weight)
        self.rows = sparse.vstack([crossings, counts], "csc")
        self.detours = self.rows - self.rows[:, self.main[pair]]
        mean = self.detours @ sparse.csr_array((self.share, (np.arange(self.routes), pair)))
        typical = self.rows[:, self.main] + mean
        matrix = (typical * self.give) @ typical.T
        matrix += (self.detours * self.weight) @ self.detours.T - (mean * total) @ mean.T
        self._factorise(matrix.toarray() + np.diag(np.r_[spare / queues, np.zeros(len(totals))]))

    def direction(self, wanted: Floats) -> _Iterate:
        """The step that meets the conditions, and changes amount × margin by ``wanted``."""
        now, routes, bottlenecks = self.now, self.routes, len(self.program.room)
        saving = wanted[:routes] / now.amounts[:routes] - self.mispriced
        freed = wanted[routes:] / now.margins[routes:]
        unmet = self.unmet - np.r_[freed, np.zeros(len(now.potentials))]
        give = np.r_[now.amounts[routes:] / now.margins[routes:], np.zeros(len(now.potentials))]
        trips, prices = self._response(saving), np.zeros(len(unmet))
        for _ in range(2):  # the second round corrects the rounding of the first
            left = (self.rows @ trips - give * prices - unmet) * self.scale
            change = dense_linalg.cho_solve(self.factor, left, check_finite=False) * self.scale
            trips, prices = trips - self._response(self.rows.T @ change), prices + change
        amounts = np.r_[trips, freed - (give * prices)[:bottlenecks]]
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
        self.factor = np.full_like(matrix, np.nan), False
        for nudge in np.logspace(-14, 0, 8):
            try:
                nudged = matrix + nudge * np.eye(len(matrix))
                self.factor = dense_linalg.cho_factor(nudged, check_finite=False)
                return
            except dense_linalg.LinAlgError:
                continue
