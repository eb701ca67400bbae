"""Whether any matrix meets the totals on the allowed pairs."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NoReturn

import torch
from torch import Tensor

from ...errors import InputError, some
from ...linalg import TINY
from ...origins import Origins

if TYPE_CHECKING:
    from .model import Gravity

ROUNDING = 1e-5  # how far apart the sums of departures and arrivals may be, as a share


def feasible(model: Gravity, zone_ids: Sequence[Hashable], owner: str = "") -> Tensor:
    """Arrivals that some matrix meets, or an error that names zones whose totals none can.

    Departures and arrivals must have the same sum. Where the allowed pairs fall into separate
    groups, each group's arrivals are scaled to absorb a rounding error of its own.
    """
    departures, arrivals, pairs = model.departures, model.arrivals, model.pairs
    origins = model.origins
    barred, sent = (~pairs).to(departures.dtype), origins.own(departures)
    # Hall's condition can fail only on a block of barred pairs that outweighs all the trips.
    heaviest = origins.max(((barred @ arrivals) * (sent > 0)).max())
    heaviest = heaviest + (origins.sum(sent @ barred) * (arrivals > 0)).max()
    if heaviest <= (1 - ROUNDING) * departures.sum():
        return arrivals
    pairs = model.support

    def refuse(zones: Tensor, side: int) -> NoReturn:
        own, other = (departures, arrivals) if side == 0 else (arrivals, departures)
        group = torch.zeros_like(own).index_fill_(0, zones, 1.0)
        joined = pairs.to(own.dtype)
        if side == 0:
            partners = origins.sum(origins.own(group) @ joined) > 0
        else:
            partners = origins.gather(joined @ group) > 0
        named = some([zone_ids[zone] for zone in zones.tolist()])
        needs = ("must send", "it can reach receive"), ("must receive", "can reach it send")
        kind = "the group of zones" if len(zones) > 1 else "zone"
        raise InputError(
            f"No matrix meets the totals{owner}: {kind} "
            f"{named} {needs[side][0]} {own[zones].sum():,.10g} trips, but the zones that "
            f"{needs[side][1]} only {other[partners].sum():,.10g}. "
            "Check the totals, the allowed pairs and the roads."
        )

    row_group, column_group = groups(pairs, origins)
    leaving, arriving = (
        x.new_zeros(2 * len(x)).index_add_(0, group, x)
        for x, group in ((departures, row_group), (arrivals, column_group))
    )
    surplus = (leaving - arriving) / torch.maximum(leaving, arriving).clamp(min=TINY)
    if surplus.abs().max() > ROUNDING:
        worst = surplus.abs().argmax()
        side = int(surplus[worst] < 0)
        refuse(((row_group, column_group)[side] == worst).nonzero().flatten(), side)
    arrivals = arrivals * (leaving / arriving).nan_to_num(0.0)[column_group]

    # If the totals cannot be met, balancing drives up the potentials of the starved zones.
    furness = replace(model, arrivals=arrivals, gamma=sent.new_ones(())).function()
    for _ in furness.iterate(torch.zeros_like(barred)):
        order = furness.columns[furness.multipliers[1][furness.columns].argsort(descending=True)]
        senders = pairs[:, order].cumsum(1) > 0
        shortfall = arrivals[order].cumsum(0) - origins.sum(sent @ senders.to(sent.dtype))
        if shortfall.max() > 1e-12 * departures.sum():
            refuse(order[: int(shortfall.argmax()) + 1].sort().values, 1)
    return arrivals


def groups(pairs: Tensor, origins: Origins) -> tuple[Tensor, Tensor]:
    """A label for each row and each column, the same for those that ``pairs`` connect."""
    zones = origins.zones
    rows, columns = torch.arange(2 * zones, device=pairs.device).split(zones)
    while True:
        offered = torch.where(pairs, origins.own(rows)[:, None], 2 * zones).amin(0)
        columns = torch.minimum(columns, origins.min(offered))
        lowered = rows.minimum(origins.gather(torch.where(pairs, columns, 2 * zones).amin(1)))
        if torch.equal(lowered, rows):
            return rows, columns
        rows = lowered[lowered]
