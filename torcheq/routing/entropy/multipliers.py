"""The weight of each link at which a logit loading gives the wanted link flows."""

from __future__ import annotations

import numpy as np

from ...kernels.jit import Floats
from ...threads import check_interrupt
from .choices import Choices
from .jacobian import Map, preconditioner, solved
from .nests import Nests, Split

FIRST_PENALTY, PENALTY_FALL, LAST_PENALTY = 1e-2, 100, 1e-15
FINEST = 1e-12  # an error on a link, over the greatest flow
MANY = 5000  # ways
MOST_STEPS = 120
FORCING = 0.1  # the residual of a Newton step, over the gradient
STALE = 25  # the products after which a preconditioner from an earlier step is made anew


class Loading:
    """The choices at some multipliers, with the arcs' ``prior`` weights added to those."""

    def __init__(self, choices: Choices, prior: Floats, split: Split) -> None:
        self.bushes, self.split = choices.bushes, split
        self.multipliers = self._on_links(split.multipliers)
        self.shares = self.bushes.logit(prior + self.bushes.on_arcs(self.multipliers))[0]
        self.arc_flows = self.bushes.load(self.shares, choices.demand)

    def shift(self, d_weights: Floats) -> Floats:
        """How the arcs' flows change with their weights."""
        return self.bushes.shift(self.shares, self.arc_flows, d_weights)

    def solver(self, ridge: Floats, tolerance: float) -> Map:
        """Solves (the link flows' Jacobian in the multipliers + ``ridge``) x = b on free links."""
        point, links = self.split, self.split.nests.links
        inverse = preconditioner(point, ridge := ridge[links])
        return lambda b: self._on_links(solved(point, ridge, inverse, b[links], tolerance)[0])

    def _on_links(self, values: Floats) -> Floats:
        return np.bincount(self.split.nests.links, values, self.bushes.num_links).astype(float)


def sizes(flows: Floats) -> Floats:
    """What a link's error is measured against."""
    return flows + 1e-6 * flows.max(initial=0.0)


def fit(choices: Choices, prior: Floats, flows: Floats, accuracy: float, feasible: bool) -> Loading:
    """The loading that comes closest to the link ``flows``, to rounding if the choices are few.

    Otherwise an error of ``accuracy`` times the greatest flow will do. Unless some loading is
    known to be ``feasible``, the search also ends when it stalls.
    """
    nests = Nests.of(choices.bushes, choices.demand, prior)
    wanted, size = (flows - choices.settled.sum(0))[nests.links], sizes(flows)[nests.links]
    enough = (accuracy if len(nests.prior) > MANY else FINEST) * flows.max(initial=0.0)
    return Loading(choices, prior, _newton(nests, wanted, size, enough, feasible))


def _newton(nests: Nests, wanted: Floats, size: Floats, enough: float, feasible: bool) -> Split:
    """Newton's method on the dual.

    A penalty on the multipliers keeps them finite where a way must be empty. It falls each time
    that a step meets it.
    """
    best = point = Split(nests, np.zeros(len(wanted)))
    penalty, ridge, inverse = FIRST_PENALTY, FIRST_PENALTY * size, None
    errors: list[float] = []

    def error(point: Split) -> float:
        return float(abs(point.flows - wanted).max(initial=0.0))

    def terms(point: Split) -> Floats:
        own = point.multipliers * (ridge * point.multipliers / 2 - wanted)
        return np.concatenate([point.terms, own])

    for _ in range(MOST_STEPS):
        if error(best) <= enough:
            break
        pull = ridge * point.multipliers
        if abs(point.flows - wanted + pull).max() <= abs(pull).max() / 2:
            errors.append(error(best))
            stalled = not feasible and len(errors) > 2 and errors[-1] > errors[-3] / 2
            if stalled or penalty <= LAST_PENALTY:
                break
            penalty, ridge, inverse = penalty / PENALTY_FALL, ridge / PENALTY_FALL, None
        gradient, done = point.flows - wanted + ridge * point.multipliers, False
        if inverse is not None:
            direction, done = solved(point, ridge, inverse, -gradient, FORCING, STALE)
        if not done:
            inverse = preconditioner(point, ridge)
            direction = solved(point, ridge, inverse, -gradient, FORCING)[0]
        before = terms(point)
        for length in 0.5 ** np.arange(40):
            trial = Split(nests, point.multipliers + length * direction)
            promised = length * (gradient @ direction)
            if (terms(trial) - before).sum() <= promised / 4 + 1e-15 * abs(before).sum():
                break
        else:
            break
        point, best = trial, min(best, trial, key=error)
        check_interrupt()
    return best
