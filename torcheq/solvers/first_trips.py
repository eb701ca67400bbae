"""The trips that a method begins with."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..travellers import Travellers
from .loop import Point

ROUNDING = 1e-5  # of trips and skims in float32
MET = 1e-12  # the share of the trips by which the totals may be missed


def first_trips(travellers: Travellers, skims: Tensor, starts: Sequence[Point | None]) -> Tensor:
    """d(T), capped, or a start's own trips where those are no further from it than they were.

    Under congestion d(T) overshoots, so it would undo the last iterations of a solved problem.
    """
    trips, origins = travellers.demand(skims), travellers.problem.origins
    own = [x if x and x.demand.shape[-3:] == trips.shape[-3:] else None for x in starts]
    if travellers.fixed is not None:
        return trips
    capped = travellers.problem.joined(travellers.problem.by_class("capped", trips))
    if not any(own):
        return capped
    each = trips.reshape(len(own), *trips.shape[-3:])
    old = torch.stack([x.demand[0].to(new) if x else new for x, new in zip(own, each, strict=True)])
    sizes = (old - each).abs(), each, ((old > 0) != (each > 0)).to(each)
    moved, total, other_pairs = origins.sum(torch.stack([x.sum((1, 2, 3)) for x in sizes]))
    allowed = total.new_tensor([1.01 * x.residual.item() + ROUNDING if x else -1.0 for x in own])
    if not (near := ((moved < allowed * total) & (other_pairs == 0))[:, None, None, None]).any():
        return capped
    old = old.where(near, capped.view(each.shape)).view(trips.shape)
    missed = torch.cat(travellers.problem.by_class("violation", old), -1).abs().sum(-1).view(-1)
    if not (astray := near & (missed > MET * total)[:, None, None, None]).any():
        return old
    return travellers.projected(old).where(astray if old.dim() > 3 else astray[0], old)
