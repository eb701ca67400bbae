"""Whether any matrix on the allowed pairs meets a gravity model's departures and arrivals.

By Hall's theorem one does, unless some set of zones must receive more trips than all the zones that
can reach it send. :func:`feasible_arrivals` looks for such a set, in order to name it. Where
missing routes are the cause and trips may be dropped, :func:`rebalanced_on_routes` scales the
arrivals until there is none.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, some
from ..numerics.deferred import csgraph, sparse
from ..numerics.linalg import TINY, times
from .gravity_derivative import connected_groups, group_sums

if TYPE_CHECKING:
    from .gravity import DoublyConstrained

# How far apart the sums of departures and arrivals may be, as a share of them.
SUM_TOLERANCE = 1e-5
# The share of all trips by which a set of zones may be short of them through rounding alone.
SHORTFALL_TOLERANCE = 1e-12
# SciPy's maximum flow takes 32-bit integers, so the trips are counted in this many parts.
FLOW_UNITS = 2**30


def feasible_arrivals(
    model: DoublyConstrained, zone_ids: Sequence[Hashable], owner: str = ""
) -> Tensor:
    """Arrivals that some matrix meets, or an error that names zones whose totals none can.

    The departures and arrivals must have the same sum. Where the allowed pairs fall into separate
    groups, each group's arrivals are scaled to absorb a rounding error of its own.
    """
    if _plainly_feasible(model).all():
        return model.arrivals

    row_groups, column_groups = connected_groups(model.support, model.origins)
    num_labels = row_groups.shape[-1] + column_groups.shape[-1]
    sent = group_sums(model.departures, row_groups, num_labels)
    received = group_sums(model.arrivals, column_groups, num_labels)
    imbalance = (sent - received) / torch.maximum(sent, received).clamp(min=TINY)
    if imbalance.abs().max() > SUM_TOLERANCE:
        by_sample = imbalance.reshape(-1, num_labels)
        sample, group = divmod(int(by_sample.abs().argmax()), num_labels)
        senders = bool(by_sample[sample, group] > 0)
        members = (row_groups if senders else column_groups) == group
        raise _unmet(model, sample, members, senders, zone_ids, owner)

    arrivals = model.arrivals * (sent / received).nan_to_num(0.0).gather(-1, column_groups)
    starved = _starved_zones(replace(model, arrivals=arrivals))
    if starved is not None:
        sample = int(starved.any(-1).flatten().nonzero()[0])
        raise _unmet(model, sample, starved, False, zone_ids, owner)
    return arrivals


def _plainly_feasible(model: DoublyConstrained) -> Tensor:
    """A cheap test that settles most samples, ``[...]``.

    Hall's condition fails only on a block of barred pairs whose rows' departures and columns'
    arrivals together exceed all the trips. The heaviest barred row and column bound that sum.
    """
    origins = model.origins
    barred = (~model.pairs).to(model.departures.dtype)
    departures = origins.own(model.departures)
    barred_arrivals = times(barred, model.arrivals) * (departures > 0)
    barred_departures = origins.sum(times(barred.mT, departures)) * (model.arrivals > 0)
    heaviest = origins.max(barred_arrivals.amax(-1)) + barred_departures.amax(-1)
    return heaviest <= (1 - SUM_TOLERANCE) * model.total()


def _starved_zones(model: DoublyConstrained) -> Tensor | None:
    """A mask ``[..., zones]`` of zones that too few departures can reach, or None if none are.

    Balancing drives up the potentials of such zones. So after each of its steps, Hall's condition
    is tried on the k zones with the highest potentials, for every k.
    """
    pairs = model.support
    departures = model.origins.own(model.departures)
    tolerance = SHORTFALL_TOLERANCE * model.total()[..., None]
    furness = replace(model.without_offsets(), gamma=torch.ones_like(model.total())).function()
    for _ in furness.iterate(torch.zeros_like(pairs, dtype=departures.dtype)):
        potentials = furness.multipliers[1].where(model.arrivals > 0, -torch.inf)
        order = potentials.argsort(-1, descending=True)
        reaches = pairs.gather(-1, order[..., None, :].expand_as(pairs)).cumsum(-1) > 0
        supply = model.origins.sum(times(reaches.to(departures.dtype).mT, departures))
        shortfall = model.arrivals.gather(-1, order).cumsum(-1) - supply
        worst, last = shortfall.max(-1, keepdim=True)
        if (worst > tolerance).any():
            return (order.argsort(-1) <= last) & (worst > tolerance)
    return None


def _unmet(
    model: DoublyConstrained,
    sample: int,
    members: Tensor,
    senders: bool,
    zone_ids: Sequence[Hashable],
    owner: str,
) -> InputError:
    """The error for one sample's zones, a mask, that must send or receive too many trips."""
    origins = model.origins
    pairs = model.support.to(model.departures.dtype)
    if senders:
        partners = origins.sum(times(pairs.mT, origins.own(members).to(pairs))) > 0
        needed = model.departures * members
        available = model.arrivals * partners
        duty, partners_do = "send", "it can reach receive"
    else:
        partners = origins.gather(times(pairs, members.to(pairs))) > 0
        needed = model.arrivals * members
        available = model.departures * partners
        duty, partners_do = "receive", "can reach it send"
    members, needed, available = (
        values.reshape(-1, values.shape[-1])[sample] for values in (members, needed, available)
    )
    zones = [zone_ids[zone] for zone in members.nonzero().flatten().tolist()]
    subject = "the group of zones" if len(zones) > 1 else "zone"
    return InputError(
        f"No matrix meets the totals{owner}: {subject} {some(zones)} must {duty} "
        f"{needed.sum():,.10g} trips, but the zones that {partners_do} only "
        f"{available.sum():,.10g}. Check the totals, the allowed pairs and the roads."
    )


def rebalanced_on_routes(
    model: DoublyConstrained, stated: DoublyConstrained
) -> tuple[Tensor, Tensor]:
    """Arrivals that the departures can meet on the model's pairs, and the pairs that they use.

    A sample is left alone if its totals can be met, or if they could not be even on the pairs of
    the ``stated`` model, which no missing route has shut. That is a fault in the input.
    """
    doubtful = ~_plainly_feasible(model) & (model.total() > 0) & (model.arrivals.sum(-1) > 0)
    if not doubtful.any():
        return model.arrivals, model.pairs
    arrivals = model.arrivals.clone()
    pairs = model.pairs.clone()
    rows = model.origins.rows
    for index in map(tuple, doubtful.nonzero().tolist()):
        transport = _Transport.of(model, index)
        if transport.is_feasible() or not _Transport.of(stated, index).is_feasible():
            continue
        scaled, used = transport.balanced_by_blocks()
        arrivals[index] = arrivals.new_tensor(scaled)
        pairs[index] = pairs.new_tensor(used[rows.start : rows.stop])
    return arrivals, pairs


class _Transport:
    """One sample's totals and allowed pairs, on the host, as a problem of maximum flow."""

    def __init__(self, departures: np.ndarray, arrivals: np.ndarray, pairs: np.ndarray) -> None:
        self.departures = departures
        self.arrivals = arrivals
        self.pairs = pairs

    @classmethod
    def of(cls, model: DoublyConstrained, index: tuple[int, ...]) -> _Transport:
        pairs = np.concatenate(model.origins.collect(model.support[index].numpy(force=True)))
        departures = model.departures[index].numpy(force=True)
        return cls(departures, model.arrivals[index].numpy(force=True), pairs)

    def is_feasible(self) -> bool:
        """Whether the totals can be met, but for the rounding that `feasible_arrivals` absorbs."""
        rows, columns = self._overloaded()
        sent = self.departures[rows].sum() / self.departures.sum()
        received = self.arrivals[columns].sum() / self.arrivals.sum()
        return bool(sent <= (1 + SUM_TOLERANCE) * received)

    def balanced_by_blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """Arrivals that can be met, with the same sum, and the mask of the pairs that meet them.

        The most overloaded origins get the zones that they can reach to themselves, and both that
        block and the rest are split again until each can be met. Within a block, all arrivals are
        scaled alike. This is the matrix that Furness's method approaches if it ends on the rows.
        """
        arrivals = np.zeros_like(self.arrivals)
        used = np.zeros_like(self.pairs)
        per_departure = self.arrivals.sum() / self.departures.sum()
        pending = [(np.flatnonzero(self.departures), np.flatnonzero(self.arrivals))]
        while pending:
            rows, columns = pending.pop()
            within = np.ix_(rows, columns)
            block = _Transport(self.departures[rows], self.arrivals[columns], self.pairs[within])
            overloaded, reached = block._overloaded()
            if overloaded.any() and not overloaded.all():
                pending.append((rows[overloaded], columns[reached]))
                pending.append((rows[~overloaded], columns[~reached]))
            else:
                scale = per_departure * block.departures.sum() / block.arrivals.sum()
                arrivals[columns] = scale * block.arrivals
                used[within] = block.pairs
        return arrivals, used

    def _overloaded(self) -> tuple[np.ndarray, np.ndarray]:
        """Masks of some origins and of the zones that they can reach, or two empty masks.

        Those origins' share of the departures exceeds those zones' share of the arrivals by as
        much as any can. They are the source's side of a minimum cut.
        """
        num_rows, num_columns = self.pairs.shape
        source = num_rows + num_columns
        sink = source + 1
        rows, columns = self.pairs.nonzero()
        origins = np.arange(num_rows)
        destinations = num_rows + np.arange(num_columns)
        tails = np.concatenate([np.full(num_rows, source), rows, destinations])
        heads = np.concatenate([origins, destinations[columns], np.full(num_columns, sink)])
        # Supply is rounded down and demand up, so that rounding overloads no origin.
        supply = np.floor(FLOW_UNITS * self.departures / self.departures.sum())
        demand = np.ceil(FLOW_UNITS * self.arrivals / self.arrivals.sum())
        capacity = np.concatenate([supply, np.full(len(rows), FLOW_UNITS + 1), demand])
        arcs = (tails.astype(np.int32), heads.astype(np.int32))
        graph = sparse.csr_array((capacity.astype(np.int32), arcs), shape=(sink + 1, sink + 1))

        residual = graph - csgraph.maximum_flow(graph, source, sink).flow
        source_side = csgraph.breadth_first_order(residual > 0, source, return_predecessors=False)
        reached = np.isin(destinations, source_side)
        confined = ~self.pairs[:, ~reached].any(1) & (self.departures > 0)
        return confined, reached
