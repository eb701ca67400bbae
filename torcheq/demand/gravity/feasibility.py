"""Whether any matrix meets the totals on the allowed pairs."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NoReturn

import torch
from torch import Tensor

from ...errors import InputError, some
from ...linalg import TINY, times
from ...origins import Origins

if TYPE_CHECKING:
    from .doubly import DoublyConstrained

ROUNDING = 1e-5  # how far apart the sums of departures and arrivals may be, as a share


def feasible(model: DoublyConstrained, zone_ids: Sequence[Hashable], owner: str = "") -> Tensor:
    """Arrivals that some matrix meets, or an error that names zones whose totals none can.

    Departures and arrivals must have the same sum. Where the allowed pairs fall into separate
    groups, each group's arrivals are scaled to absorb a rounding error of its own.
    """
    departures, arrivals, pairs = model.departures, model.arrivals, model.pairs
    origins = model.origins
    barred, sent = (~pairs).to(departures.dtype), origins.own(departures)
    # Hall's condition can fail only on a block of barred pairs that outweighs all the trips.
    heaviest = origins.max((times(barred, arrivals) * (sent > 0)).amax(-1))
    heaviest = heaviest + (origins.sum(times(barred.mT, sent)) * (arrivals > 0)).amax(-1)
    if (heaviest <= (1 - ROUNDING) * departures.sum(-1)).all():
        return arrivals
    pairs = model.support

    def refuse(zones: Tensor, side: int) -> NoReturn:
        if departures.dim() > 1:
            raise InputError(f"No matrix meets the totals{owner} in one of the samples.")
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

    (row_group, column_group), count = groups(pairs, origins), origins.zones + pairs.shape[-1]
    leaving = group_sums(departures, row_group, count)
    arriving = group_sums(arrivals, column_group, count)
    surplus = (leaving - arriving) / torch.maximum(leaving, arriving).clamp(min=TINY)
    if surplus.abs().max() > ROUNDING:
        worst = surplus.abs().argmax()
        side = int(surplus.flatten()[worst] < 0)
        refuse(((row_group, column_group)[side] == worst).nonzero().flatten(), side)
    arrivals = arrivals * (leaving / arriving).nan_to_num(0.0).gather(-1, column_group)

    # If the totals cannot be met, balancing drives up the potentials of the starved zones.
    gamma = sent.new_ones(sent.shape[:-1])
    furness = replace(model.plain(), arrivals=arrivals, gamma=gamma).function()
    for _ in furness.iterate(torch.zeros_like(barred)):
        order = furness.multipliers[1].where(arrivals > 0, -torch.inf).argsort(-1, descending=True)
        senders = pairs.gather(-1, order[..., None, :].expand_as(pairs)).cumsum(-1) > 0
        supply = origins.sum(times(senders.to(sent.dtype).mT, sent))
        shortfall = arrivals.gather(-1, order).cumsum(-1) - supply
        if (shortfall.amax(-1) > 1e-12 * departures.sum(-1)).any():
            refuse(order[: int(shortfall.argmax()) + 1].sort().values, 1)
    return arrivals


def groups(pairs: Tensor, origins: Origins) -> tuple[Tensor, Tensor]:
    """A label for each row and each column, the same for those that ``pairs`` connect."""
    zones, sizes = origins.zones, [origins.zones, pairs.shape[-1]]
    labels = torch.arange(sum(sizes), device=pairs.device).expand(*pairs.shape[:-2], -1)
    rows, columns = labels.split(sizes, -1)
    while True:
        offered = torch.where(pairs, origins.own(rows)[..., None], sum(sizes)).amin(-2)
        columns = torch.minimum(columns, origins.min(offered))
        offered = torch.where(pairs, columns[..., None, :], zones).amin(-1)
        if torch.equal(lowered := rows.minimum(origins.gather(offered)), rows):
            return rows, columns
        rows = lowered.gather(-1, lowered)


def group_sums(values: Tensor, labels: Tensor, count: int) -> Tensor:
    """The sum of the zones' values under each of the ``count`` labels of :func:`groups`."""
    return values.new_zeros(*values.shape[:-1], count).scatter_add(-1, labels, values)
