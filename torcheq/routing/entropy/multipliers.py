"""The weight of each link at which a logit loading gives the wanted link flows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...deferred import sparse, sparse_linalg
from ...kernels.jit import Floats
from ...threads import check_interrupt
from .choices import Choices

ACCURACY = 1e-12  # the error that is aimed at on any link, over the greatest flow
FIRST_PENALTY, PENALTY_FALL, LAST_PENALTY = 1e-2, 30, 1e-15
MOST_STEPS, MOST_PRODUCTS = 120, 100
LEAST_RIDGE = 1e-12


class Loading:
    """The choices at some multipliers, with the arcs' ``prior`` weights added to those."""

    def __init__(self, choices: Choices, prior: Floats, multipliers: Floats) -> None:
        self.bushes, self.multipliers = choices.bushes, multipliers
        self.shares, sums = self.bushes.logit(prior + self.bushes.on_arcs(multipliers))
        self.arc_flows = self.bushes.load(self.shares, choices.demand)
        self.flows = self.bushes.on_links(self.arc_flows)
        self.terms = choices.demand * sums

    def shift(self, d_weights: Floats) -> Floats:
        """How the arcs' flows change with their weights."""
        return self.bushes.shift(self.shares, self.arc_flows, d_weights)

    def solver(self, ridge: Floats, tolerance: float) -> Callable[[Floats], Floats]:
        """Solves (the link flows' Jacobian in the multipliers + ``ridge``) x = b."""

        def product(x: Floats) -> Floats:
            return self.bushes.on_links(self.shift(self.bushes.on_arcs(x))) + ridge * x

        matrix, inverse = (
            sparse_linalg.LinearOperator((len(ridge),) * 2, function, dtype=float)
            for function in (product, self._preconditioner(ridge))
        )
        options = {"rtol": tolerance, "maxiter": MOST_PRODUCTS, "M": inverse}
        return lambda b: sparse_linalg.cg(matrix, b, **options)[0]

    def _preconditioner(self, ridge: Floats) -> Callable[[Floats], Floats]:
        """The inverse of the Jacobian that there would be if no choice bore on another."""
        bushes = self.bushes
        closing, cycles = bushes.cycles(self.shares, self.arc_flows > 0)
        entries = cycles.data, bushes.link[cycles.indices].astype(int), cycles.indptr
        cycles = sparse.csr_array(entries, shape=(len(closing), bushes.num_links + 1))[:, :-1]
        # Many origins choose between the same two stretches.
        keys = abs(cycles @ np.random.default_rng(0).integers(2**40, size=bushes.num_links))
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        variance = np.bincount(same, (self.arc_flows * (1 - self.shares))[closing], len(first))
        return _inverse(cycles[first] * np.sqrt(variance)[:, None], ridge)


def _inverse(rows: sparse.csr_array, ridge: Floats) -> Callable[[Floats], Floats]:
    """Nearly the inverse of rowsᵀ rows + ``ridge``, through whichever product is the sparser."""
    rows = sparse.csr_array(rows)
    if (np.diff(rows.indptr) ** 2.0).sum() <= (np.bincount(rows.indices) ** 2.0).sum():
        return _factored(rows.T @ rows + sparse.diags_array(ridge))
    # Woodbury's identity subtracts, so it needs a ridge that rounding does not hide.
    scale = 1 / np.maximum(ridge, LEAST_RIDGE * (rows * rows).sum(0))
    scaled = sparse.csr_array(rows * scale)
    solve = _factored(scaled @ rows.T + sparse.eye_array(rows.shape[0]))
    return lambda b: scale * b - scaled.T @ solve(scaled @ b)


def _factored(matrix: sparse.sparray) -> Callable[[Floats], Floats]:
    matrix, options = sparse.csc_array(matrix), {"SymmetricMode": True}
    return sparse_linalg.splu(matrix, "MMD_AT_PLUS_A", 0.0, options=options).solve


def sizes(flows: Floats) -> Floats:
    """What a link's error is measured against."""
    return flows + 1e-6 * flows.max(initial=0.0)


def fit(choices: Choices, prior: Floats, flows: Floats, feasible: bool) -> Loading:
    """The loading that comes closest to the link ``flows``, by Newton's method on the dual.

    A penalty on the multipliers keeps them finite where an arc must be empty. It falls each time
    that a step meets it. Unless some loading is known to be ``feasible``, the search also ends when
    that no longer helps.
    """
    wanted, enough = flows - choices.settled.sum(0), ACCURACY * flows.max(initial=0.0)
    free, ridge = choices.free, FIRST_PENALTY * sizes(flows)
    best = point = Loading(choices, prior, np.zeros(len(flows)))
    errors: list[float] = []

    def error(point: Loading) -> float:
        return float(abs(point.flows - wanted)[free].max(initial=0.0))

    def terms(point: Loading) -> Floats:
        own = point.multipliers * (ridge * point.multipliers / 2 - wanted)
        return np.concatenate([point.terms, own])

    for _ in range(MOST_STEPS):
        if error(best) <= enough:
            break
        pull = ridge * point.multipliers
        if abs(point.flows - wanted + pull)[free].max() <= abs(pull).max() / 2:
            errors.append(error(best))
            stalled = not feasible and len(errors) > 2 and errors[-1] > errors[-3] / 2
            if stalled or (ridge <= LAST_PENALTY * sizes(flows)).all():
                break
            ridge = ridge / PENALTY_FALL
        gradient = (point.flows - wanted + ridge * point.multipliers) * free
        direction, before = point.solver(ridge, 1e-2)(-gradient), terms(point)
        for length in 0.5 ** np.arange(40):
            trial = Loading(choices, prior, point.multipliers + length * direction)
            promised = length * (gradient @ direction)
            if (terms(trial) - before).sum() <= promised / 4 + 1e-15 * abs(before).sum():
                break
        else:
            break
        point, best = trial, min(best, trial, key=error)
        check_interrupt()
    return best
