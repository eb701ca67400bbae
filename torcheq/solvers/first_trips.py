"""The trips that a method begins with.

They are d(T) at the first skims. But under congestion d(T) overshoots, so from a start that is
nearly solved it would undo the last iterations. A start therefore keeps its trips if they are no
further from d(T) than its residual says that they were: then the problem has hardly changed.
"""

import torch
from torch import Tensor

from ..travellers import Travellers
from .loop import Starts

FLOAT32_NOISE = 1e-5  # what storing a start's trips and skims in float32 can add to its residual
TOTALS_TOLERANCE = 1e-12  # the share of the trips by which the totals may be missed


def first_trips(travellers: Travellers, skims: Tensor, starts: Starts) -> Tensor:
    """Each sample's d(T), capped, or the trips of its start.

    Args:
        starts: one or None for each sample. It may be empty if no sample has one.
    """
    problem = travellers.problem
    trips = travellers.demand(skims)
    if not problem.elastic:
        return trips
    capped = problem.joined(problem.by_model("capped", trips))
    fitting = {
        sample: start
        for sample, start in enumerate(starts)
        if start is not None and start.demand.shape[1:] == trips.shape[1:]
    }
    if not fitting:
        return capped

    old = trips.clone()
    allowed = [-1.0] * len(trips)
    for sample, start in fitting.items():
        old[sample] = start.demand[0].to(trips)
        allowed[sample] = 1.01 * start.residual.item() + FLOAT32_NOISE
    other_pairs = ((old > 0) != (trips > 0)).to(trips)
    sums = torch.stack([x.sum((1, 2, 3)) for x in ((old - trips).abs(), trips, other_pairs)])
    moved, total, changed_pairs = problem.origins.sum(sums)
    near = (moved < total.new_tensor(allowed) * total) & (changed_pairs == 0)
    if not near.any():
        return capped

    # The totals may have changed a little, or the start's trips have been rounded.
    chosen = old.where(near[:, None, None, None], capped)
    missed = torch.cat(problem.by_model("violation", chosen), 1).abs().sum(1)
    astray = near & (missed > TOTALS_TOLERANCE * total)
    if not astray.any():
        return chosen
    return travellers.projected(chosen).where(astray[:, None, None, None], chosen)
