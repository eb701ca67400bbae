"""The trips of each demand model at given skims, and −V, in NumPy alone."""

import numpy as np
from scipy.special import logsumexp, xlogy

from torcheq.demand import Elastic, Modes


def array(value, otherwise=None):
    return otherwise if value is None else np.asarray(value, dtype=float)


@np.errstate(all="ignore")
def respond(model, skims):
    """The trips by road, those by each other mode, and the surplus."""
    if isinstance(model, Modes):
        gamma, costs = (
            float(model.gamma),
            [array(x) + 0 * np.isfinite(skims) for x in model.costs.values()],
        )
        utilities = -np.stack([skims, *costs]) / gamma
        log_sums = logsumexp(utilities, 0)
        trips, _, surplus = respond(model.model, -gamma * log_sums)
        road, *others = trips * np.nan_to_num(np.exp(utilities - log_sums))
        return road, dict(zip(model.costs, others, strict=True)), surplus
    if isinstance(model, Elastic):
        change = np.nan_to_num(array(model.costs) - skims, nan=0.0, neginf=-np.inf)
        trips = array(model.trips) * np.exp(change / float(model.gamma))
        return trips, {}, float(model.gamma) * trips.sum()
    if not hasattr(model, "gamma"):
        return array(model), {}, -(array(model) * np.nan_to_num(skims, posinf=0.0)).sum()
    gamma, prior = float(model.gamma), array(model.prior, 1.0)
    costs = skims + array(model.pair_costs, 0.0)
    trips = prior * np.exp(-costs / gamma) * (1 - (not model.intrazonal) * np.eye(*skims.shape))
    ends = [
        (array(x), dim) for x, dim in ((model.departures, 1), (model.arrivals, 0)) if x is not None
    ]
    for _ in range(20_000):
        factors = []
        for totals, dim in ends:
            factors.append(np.nan_to_num(totals / trips.sum(dim), nan=1.0))
            trips = trips * np.expand_dims(factors[-1], dim)
        if max(abs(x - 1).max() for x in factors) < 1e-13:
            break
    entropy = xlogy(trips, np.nan_to_num(trips / prior / trips.sum())).sum()
    return trips, {}, -(trips * np.nan_to_num(costs, posinf=0.0)).sum() - gamma * entropy
