"""How flow shifts among equally cheap routes, for a whole batch in tensor operations."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg import conjugate_gradients
from ..routing.tensor.route_table import RouteTable, SampleRoutes
from ..routing.tensor.steps import GraphTensors, Steps, added, distinct, least, take, where
from ..solvers.loop import Point
from .ties import DEPENDENT, Ties

DENSE = 2**26  # the most entries in all samples' CᵀJC, if they are to be factorised
PIECE = 2**24  # and in a dense piece of C
MOST_STEPS = 20_000


class TensorCycles(Ties):
    """CᵀJC is factorised unless it is too large, and then inverted by conjugate gradients."""

    def _find(self, point: Point, costs: Tensor) -> Tensor:
        table = point.state.table if isinstance(point.state, SampleRoutes) else point.state
        cycles = _Matrix.in_use(table.to(costs.device), point.demand)
        # Flat cycles come first, since they would be lost as the differences of steep ones.
        sizes = cycles.sizes(self.slope)
        self._cycles = cycles.only(sizes > 0, sizes)
        self._dense = table.samples * self._cycles.room**2 <= DENSE
        if self._dense:
            # With equal slopes, a pivot is either about the size of the ridge or far above it.
            gram = self._cycles.gram((self.slope > 0).double())[0]
            self._cycles = self._cycles.only(_pivots(gram, 1e-11) > 1e-6)
        return torch.nn.functional.pad(cycles.along(costs).abs(), (0, 1)).amax(1)

    def shift(self, d_costs: Tensor) -> Tensor:
        wanted = -self._cycles.along(d_costs)
        if self._dense:
            solve, lower = torch.linalg.solve_triangular, self._factor
            half = solve(lower, (wanted * self._scale)[..., None], upper=False)
            amounts = solve(lower.mT, half, upper=True)[..., 0] * self._scale
        else:
            amounts = self._in_range(self._iterated(self._in_range(wanted)))
        return self._cycles.load(amounts).view(d_costs.shape)

    def _prepare(self) -> None:
        if not self._dense:
            self._sizes = self._cycles.sizes(self.slope)
            return
        gram, scale = self._cycles.gram(self.slope)
        kept = _pivots(gram, 1e-13) > DEPENDENT
        gram.mul_(kept[:, None] & kept[..., None]).diagonal(0, 1, 2).fill_(1 + 1e-15)
        self._factor, failed = torch.linalg.cholesky_ex(gram)
        if failed.any():
            gram.diagonal(0, 1, 2).add_(1e-12 * (failed[:, None] > 0))
            self._factor = torch.linalg.cholesky_ex(gram).L
        self._scale = scale * kept

    def _iterated(self, wanted: Tensor) -> Tensor:
        cycles, slope = self._cycles, self.slope.reshape(len(wanted), -1)
        diagonal = self._sizes.where(self._sizes > 0, 1.0)

        def product(amounts: Tensor) -> Tensor:
            return cycles.along(slope * cycles.load(amounts, False), False)

        return conjugate_gradients(product, wanted, 1e-11, MOST_STEPS, diagonal)

    def _in_range(self, amounts: Tensor) -> Tensor:
        """The projection onto the range of CᵀJC, which needs only to know where J is not 0."""
        cycles, counted = self._cycles, self.slope.reshape(len(amounts), -1) > 0

        def product(times: Tensor) -> Tensor:
            return counted * cycles.load(cycles.along(times, False), False)

        wanted = counted * cycles.load(amounts, False)
        return cycles.along(conjugate_gradients(product, wanted, 1e-13, MOST_STEPS), False)


class _Matrix(NamedTuple):
    """The entries of C, in order of their cycles. Each sample has ``room`` for so many of those.

    Attributes:
        cycle: an entry's place in a flattened ``[samples, room]``.
        link, own_link: that in ``[samples, links]``, and in ``[samples, classes, links]``.
        shape: the last of those.
    """

    cycle: Tensor
    link: Tensor
    own_link: Tensor
    sign: Tensor
    room: int
    shape: tuple[int, int, int]

    @classmethod
    def in_use(cls, table: RouteTable, demand: Tensor) -> _Matrix:
        """The distinct cycles that an origin's used links close with a tree of such links.

        Differences between routes would not do, as two routes can pass two diamonds.
        """
        own, (graph, classes, origins) = table.columns, table.layout
        links, nodes, places = graph.num_links, graph.num_nodes, table.samples * table.layout.places
        carried = take(demand.flatten(), own.pair) * own.share > 0
        steps = where(table.steps.used(own.end, carried) & (own.link < links))
        link, place = take(own.link, steps), take(own.place, steps)
        # A node is entered by the last of its fewest used links, so the tree has no loop.
        depth = take(table.steps.sums((own.link < links).long()), steps)
        entries = least(depth * links + link, place, places)
        entries = (entries % links).where(entries <= nodes * links, links)
        tree = Steps.of_trees(graph, entries.view(-1, nodes), table.steps.rounds)
        salt = GraphTensors.on(graph, link.device).salt
        keys, before = tree.sums(take(salt, tree.link)), take(own.place, take(own.parent, steps))
        signature = (take(keys, before) + take(salt, link) - take(keys, place)).abs_()
        closing = where(signature != 0)
        user = take(place, closing) // (len(origins) * nodes)
        first = distinct(take(signature, closing) + user)[0]
        user, order = take(user, first).sort(stable=True)
        closing = take(closing, take(first, order))

        # Each closing link becomes a leaf of the tree.
        parents, leaves = torch.cat([tree.parent, take(before, closing)]), take(link, closing)
        grown = Steps(parents, torch.cat([tree.link, leaves]), tree.rounds)
        numbers = torch.arange(len(closing), device=link.device)
        row, link, sign = grown.differences(places + numbers, take(place, closing))
        sample = user // classes
        counts = added(torch.ones_like(sample), sample, table.samples)
        count = int(counts.max())
        cycle = take(sample * count + numbers - take(counts.cumsum(0) - counts, sample), row)
        at = (take(x, row) * links + link for x in (sample, user))
        return cls(cycle, next(at), next(at), sign, count, (table.samples, classes, links))

    def only(self, kept: Tensor, rank: Tensor | None = None) -> _Matrix:
        """The ``kept`` cycles, in order of their ``rank``."""
        order = (~kept).byte() if rank is None else rank.where(kept, torch.inf)
        count, samples = int(kept.sum(1).max()), torch.arange(len(kept), device=kept.device)
        moved = order.argsort(dim=1, stable=True).argsort(1) + count * samples[:, None]
        entries = where(take(kept.flatten(), self.cycle))
        cycle, order = take(moved.flatten(), take(self.cycle, entries)).sort(stable=True)
        link, own_link, sign = (take(x, take(entries, order)) for x in self[1:4])
        return _Matrix(cycle, link, own_link, sign, count, self.shape)

    def along(self, values: Tensor, by_class: bool = True) -> Tensor:
        """Cᵀ values, ``[samples, room]``."""
        return self._sums(
            take(values.flatten(), self.own_link if by_class else self.link) * self.sign
        )

    def load(self, amounts: Tensor, by_class: bool = True) -> Tensor:
        """C amounts, with a row for each sample."""
        (samples, classes, links), entries = self.shape, take(amounts.flatten(), self.cycle)
        index, width = (self.own_link, classes * links) if by_class else (self.link, links)
        return added(entries * self.sign, index, samples * width).view(samples, width)

    def sizes(self, slope: Tensor) -> Tensor:
        """The diagonal of CᵀJC."""
        return self._sums(take(slope.flatten(), self.link))

    def gram(self, slope: Tensor) -> tuple[Tensor, Tensor]:
        """CᵀJC with each cycle scaled to a slope of 1, or to 0 if it has none, and the scales."""
        (samples, _, links), count = self.shape, self.room
        scale = self.sizes(slope).rsqrt().nan_to_num(0.0, 0.0)
        values = (
            take(scale.flatten(), self.cycle) * take(slope.flatten(), self.link).sqrt() * self.sign
        )
        offsets = torch.searchsorted(self.cycle, torch.arange(samples * count, device=slope.device))
        gram, width = values.new_empty(samples, count, count), max(PIECE // (samples * links), 1)
        for first in range(0, count, width):
            column, own = self.cycle % count - first, min(width, count - first)
            inside = values * ((column >= 0) & (column < own))
            piece = added(inside, self.link * own + column.clamp(0, own - 1), samples * links * own)
            product = torch.nn.functional.embedding_bag(
                self.link, piece.view(-1, own), offsets, mode="sum", per_sample_weights=values
            )
            gram[..., first : first + own] = product.view(samples, count, own)
        return gram, scale

    def _sums(self, entries: Tensor) -> Tensor:
        return added(entries, self.cycle, self.shape[0] * self.room).view(self.shape[0], self.room)


def _pivots(gram: Tensor, ridge: float) -> Tensor:
    """The share of each cycle's slope that earlier ones do not account for, plus a ridge."""
    gram.diagonal(0, 1, 2).add_(ridge)
    factor, failed = torch.linalg.cholesky_ex(gram)
    if ridge < 1e-8 and failed.any():
        return _pivots(gram, 100 * ridge)
    return factor.diagonal(0, 1, 2).square()
