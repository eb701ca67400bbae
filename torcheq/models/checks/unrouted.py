"""Trips that no route can carry: refused, or dropped with a warning."""

import itertools
import warnings

import numpy as np
import torch
from torch import Tensor

from ...demand.base import DemandModel
from ...errors import InputError, InputWarning, some
from ...inputs import inputs_of
from ...network import Network
from ...problem import Segment
from ..obstacles import obstacles


def without_unrouted(
    network: Network, segment: Segment, routed: Tensor, unreachable: str
) -> tuple[DemandModel, np.ndarray]:
    """A class's model on the ``routed`` pairs, and the vehicles dropped from each sample."""
    model, origins = segment.model, segment.model.origins
    dropped = np.zeros(segment.pce.numel())
    if origins.ranks == 1 and routed.all():
        return model, dropped
    kept = model.reachable(routed)
    given, left = ([x for x in inputs_of(own) if x.name in own._amounts] for own in (model, kept))
    valid = torch.stack([((x.tensor >= 0) & x.tensor.isfinite()).all() for x in given])
    if not origins.min(valid.all().long()):
        return model, dropped  # its own check names the value
    lost = [
        (x.tensor * (y.tensor == 0)).reshape(len(dropped), *x.tensor.shape[-x.dims :])
        for x, y in zip(given, left, strict=True)
    ]
    some_lost = origins.max(torch.cat([x.flatten(1) for x in lost], 1).sum(1)).tolist()
    for k in itertools.compress(itertools.count(), some_lost):
        named = _pairs if given[0].dims == 2 else _zones
        count, places = named(network, segment, *(x[k] for x in lost))
        count /= segment.pce.flatten()[k].item()
        what = f"{count:,.6g} trips{segment.owner} have no route: {places}"
        if model.optional:
            warnings.warn(f"{what} The demand model makes none there.", InputWarning, stacklevel=2)
            continue
        if unreachable == "error":
            cause = "" if given[0].dims == 2 else "No matrix meets the totals. "
            raise InputError(f'{cause}{what} Connect those zones, or pass unreachable="drop".')
        scaled = " The other zones' arrivals were scaled to match." if lost[1:] else ""
        warnings.warn(f"{what} They were dropped.{scaled}", InputWarning, stacklevel=2)
        dropped[k] = count
    return (model if model.optional else kept), dropped


def _pairs(network: Network, segment: Segment, *lost: Tensor) -> tuple[float, str]:
    (trips,), ids, origins = lost, network.zone_ids, segment.model.origins
    count = sum(origins.collect(len(pairs := trips.nonzero())))
    own = [f"zone {ids[origins.rows[i]]} to zone {ids[j]}" for i, j in pairs[:5].tolist()]
    named = some([name for names in origins.collect(own) for name in names], count)
    why = ""
    if origins.ranks == 1:
        (i, j), closed = pairs[0].tolist(), segment.fixed_cost.isinf()
        why = obstacles(network, i, j, segment.name, closed)
    return origins.sum(trips.sum()).item(), f"{named}. {why}".rstrip()


def _zones(network: Network, segment: Segment, *lost: Tensor) -> tuple[float, str]:
    """From the zones' lost departures, or arrivals, or both."""
    zones = [*itertools.compress(network.zone_ids, torch.stack(lost).any(0).tolist())]
    return max(x.sum().item() for x in lost), f"those of zone {some(zones)}."
