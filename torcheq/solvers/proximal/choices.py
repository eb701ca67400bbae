"""The choices among known routes, with those that differ by the same links made as one."""

from functools import cached_property

import torch
from torch import Tensor

from ...origins import Origins
from ...routing.tensor.route_table import RouteTable
from ...routing.tensor.steps import added, distinct, least, take, where

SCRAMBLE = 0x2545F4914F6CDD1D  # an odd number with no pattern in its bits
FEWEST_TRIPS = 1e-100  # a pair without trips still has shares


class Choices:
    """Each *choice* splits the trips of some pairs among a few *options*.

    An option is a *detour*: a route's links, less those of its pair's route with the lowest key.
    Links are ``[samples, links]``. Tensors over links or samples are the same on every rank.

    Attributes:
        choice, sample, trips, shares: each option's choice, its sample, the trips of that choice,
            and the part of them that it takes.
    """

    def __init__(self, table: RouteTable, demand: Tensor, going: Tensor, origins: Origins) -> None:
        layout, own, self.table, self.origins = table.layout, table.columns, table, origins
        counts = added(torch.ones_like(own.pair), own.pair, demand.numel())
        several = (counts.view(table.samples, -1) > 1) & going[:, None]
        self._routes = where(take(several.flatten(), own.pair))
        pair, end, share = (take(x, self._routes) for x in (own.pair, own.end, own.share))
        user, key = pair // (layout.pairs // layout.classes), take(own.key, end)

        key = key - take(least(key, pair, len(counts)), pair)
        base = take(added(end * (key == 0), pair, len(counts)), pair)
        key = _scrambled(_scrambled(key) + user)
        of_pair = take(added(key, pair, len(counts)), pair)
        first, self._option = distinct(_scrambled(of_pair) + key)
        heads, self.choice = distinct(take(of_pair, first))
        rows, self._detour = distinct(take(key, first))
        self.count, self._detours = len(heads), len(rows)
        self.sample = take(user, first) // layout.classes

        trips = take(demand.flatten(), pair).clamp_(min=FEWEST_TRIPS)
        self.trips = added(trips, self._option, len(first))
        self.shares = added(trips * share, self._option, len(first)) / self.trips

        rows, links = take(first, rows), layout.graph.num_links
        self._row, link, self._sign = table.steps.differences(take(end, rows), take(base, rows))
        user = take(take(user, rows), self._row)
        self._own_link, self._link = user * links + link, user // layout.classes * links + link
        self._shape = table.samples, links
        self._counts = added(torch.ones_like(self.sample), self.sample, table.samples)

    def costs(self, values: Tensor, by_class: bool = False) -> Tensor:
        """The sum of the links' values along each option's detour."""
        entries = take(values.flatten(), self._own_link if by_class else self._link)
        return take(added(entries.mul_(self._sign), self._row, self._detours), self._detour)

    def flows(self, trips: Tensor, signed: bool = True) -> Tensor:
        """The transpose of :meth:`costs`: the link flows of trips that move to each option."""
        entries = take(added(trips, self._detour, self._detours), self._row)
        entries = entries.mul_(self._sign) if signed else entries
        flows = added(entries, self._link, self._shape[0] * self._shape[1])
        return self.origins.sum(flows.view(self._shape))

    def sum(self, values: Tensor) -> Tensor:
        """For each option, the sum over its choice."""
        return take(added(values, self.choice, self.count), self.choice)

    def above_least(self, values: Tensor) -> Tensor:
        """Each option's value, less the least in its choice."""
        return values - take(least(values, self.choice, self.count), self.choice)

    def total(self, values: Tensor) -> Tensor:
        """Each sample's Σ trips × value over its options."""
        return self.origins.sum(added(values * self.trips, self.sample, self._shape[0]))

    @cached_property
    def room(self) -> int:
        """The most options that a sample has."""
        return int(self._counts.max())

    @cached_property
    def seat(self) -> Tensor:
        """Each option's place in a flattened ``[samples, room]``."""
        sample, order = self.sample.sort(stable=True)
        first = take(self._counts.cumsum(0) - self._counts, sample)
        seats = sample * self.room - first + torch.arange(len(order), device=order.device)
        return seats.scatter(0, order, seats)

    def overlaps(self, root: Tensor) -> Tensor:
        """D J Dᵀ for the options' detours D, ``[samples, room, room]``, given √J."""
        samples, links = self._shape
        places = self._row * links + self._link % links
        detours = added(
            self._sign * take(root.flatten(), self._link), places, self._detours * links
        )
        rows = detours.view(-1, links).index_select(0, self._detour)
        rows = rows.new_zeros(samples * self.room, links).index_copy_(0, self.seat, rows)
        rows = rows.view(samples, self.room, links)
        return rows @ rows.mT

    def applied(self, shares: Tensor) -> RouteTable:
        """The table in which the options have these shares."""
        shares = take(shares / self.sum(shares), self._option)
        return self.table.with_shares(self.table.columns.share.scatter(0, self._routes, shares))


def _scrambled(keys: Tensor) -> Tensor:
    """Other keys, whose sums share nothing with the sums of these."""
    keys = (keys ^ (keys >> 29)).add_(1).mul_(SCRAMBLE)
    return keys.bitwise_xor_(keys >> 32).mul_(SCRAMBLE)
