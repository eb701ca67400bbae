"""How flow shifts among equally cheap routes, wherever their cycles are held."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels.jit import Flags, Floats, Ints
from ..numerics.deferred import lapack, sparse, sparse_linalg
from ..numerics.linalg import conjugate_gradients
from ..numerics.threads import check_interrupt
from ..routing.device_store import (
    DeviceRoutes,
    GraphTensors,
    Steps,
    added,
    distinct,
    least,
    take,
    where,
)
from ..solvers.loop import Point

FLAT = 1e-13  # a link whose flow adds less than this share to its cost counts as constant
DEPENDENT = 1e-11  # and so does a cycle, once others account for all but this share of its slope
MOST_ROUNDS = 3


class Ties(ABC):
    """The cycles C in use, and the means to invert CᵀJC for the links' slopes J.

    A cycle belongs to one class. Flows are not unique round one that changes no link's time, alone
    or with others, and the derivative holds them still.

    Attributes:
        slope: J, as far as the solution resolves it, plus the damping, ``[..., links]``.
    """

    def __init__(self, point: Point, costs: Tensor, slope: Tensor, damping: float) -> None:
        flows, costs = point.flows.sum(-2), costs.nan_to_num(posinf=0.0)
        self.slope = slope.masked_fill((flows > 0) & (slope * flows < FLAT * costs.amax(-2)), 0.0)
        self.slope += damping
        imbalance = self._find(point, costs).view(*flows.shape[:-1], 1)
        self._prepare()
        # Nearly empty links are so flat that the slight imbalance which the solver left can call
        # for more than their whole flow, and swamp the gradient. Steepen them until it cannot.
        for _ in range(MOST_ROUNDS):
            gentle = (self.slope > 0) & (flows > 0) & (self.slope * flows < imbalance)
            loose = gentle & (self.shift(costs).sum(-2).abs() > flows)
            if not loose.any():
                break
            self.slope = torch.where(loose, 2 * imbalance / flows, self.slope)
            self._prepare()

    @abstractmethod
    def shift(self, d_costs: Tensor) -> Tensor:
        """−C (CᵀJC)⁺ Cᵀ d_costs: the flows that even out a change in the classes' costs."""

    @abstractmethod
    def _find(self, point: Point, costs: Tensor) -> Tensor:
        """Find the cycles, and give each sample's largest difference in cost round one."""

    @abstractmethod
    def _prepare(self) -> None:
        """Get ready to shift at the present slopes."""


# How flow shifts among equally cheap routes, on the host.

MANY = 1_500  # from so many cycles on, it pays to strike out the redundant ones sparsely first


class Cycles(Ties):
    """A sparse basis of the cycles, with a dense factor for each sample."""

    def _find(self, point: Point, costs: Tensor) -> Tensor:
        self._shape = costs.shape[:-2].numel(), *costs.shape[-2:]
        cycles, worst = point.routes.cycles(point.demand), np.zeros(self._shape[0])
        np.maximum.at(worst, self._samples(cycles), np.abs(cycles @ costs.numpy().ravel()))
        self._cycles = self._thinned(cycles)
        return torch.from_numpy(worst)

    def _prepare(self) -> None:
        self._factorise(self._cycles)

    def shift(self, d_costs: Tensor) -> Tensor:
        amounts = -(self._basis @ d_costs.numpy().ravel())
        for rows, factor in self._factors:
            amounts[rows] = lapack.dpotrs(factor, amounts[rows])[0]
        return torch.from_numpy((self._transposed @ amounts).reshape(d_costs.shape))

    def _samples(self, cycles: sparse.csr_array) -> Ints:
        """The sample of each cycle."""
        return cycles.indices[cycles.indptr[:-1]] // (self._shape[1] * self._shape[2])

    def _bounds(self, cycles: sparse.csr_array) -> Ints:
        """Where each sample's cycles begin, and where the last end."""
        return np.searchsorted(self._samples(cycles), np.arange(self._shape[0] + 1))

    def _thinned(self, cycles: sparse.csr_array) -> sparse.csr_array:
        """Without the redundant cycles of the samples that have many."""
        if cycles.shape[0] <= MANY:
            return cycles
        kept, counted = np.ones(cycles.shape[0], bool), (self.slope > 0).double().numpy()
        for low, high in itertools.pairwise(self._bounds(cycles).tolist()):
            if high - low > MANY:
                kept[low:high] = _independent(self._normalised(cycles[low:high], counted)[1])
        return cycles if kept.all() else cycles[kept]

    def _factorise(self, cycles: sparse.csr_array) -> None:
        bounds = self._bounds(cycles)
        cycles, gram = self._normalised(cycles, self.slope.numpy())
        # Slide the blocks of the diagonal to the left edge, so that only they are made dense.
        columns = gram.indices - np.repeat(bounds[:-1], np.diff(gram.indptr[bounds]))
        shape = cycles.shape[0], np.diff(bounds).max()
        blocks = sparse.csr_array((gram.data, columns, gram.indptr), shape).toarray()
        self._factors, chosen, size = [], [np.empty(0, int)], 0
        for low, high in itertools.pairwise(np.unique(bounds).tolist()):
            check_interrupt()
            block = blocks[low:high, : high - low].T
            factor, order, rank, _ = lapack.dpstrf(block, tol=DEPENDENT, overwrite_a=True)
            if rank:
                rows, size = slice(size, size + rank), size + rank
                self._factors.append((rows, np.array(factor[:rank, :rank], order="F")))
                chosen.append(order[:rank] + (low - 1))
        self._basis = cycles[np.concatenate(chosen)]
        self._transposed = self._basis.T

    def _normalised(
        self, cycles: sparse.csr_array, slope: Floats
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The cycles scaled to a slope of 1, or to nothing if they have none, and their CᵀJC."""
        (_, classes, links), first, slope = self._shape, cycles.indptr, slope.ravel()
        link = cycles.indices // (classes * links) * links + cycles.indices % links
        size = np.sqrt(np.add.reduceat(slope[link], first[:-1]))
        scaled = cycles.data / np.repeat(np.where(size > 0, size, np.inf), np.diff(first))
        on_links = sparse.csr_array(
            (scaled * np.sqrt(slope[link]), link, first), (len(size), len(slope))
        )
        gram = on_links @ on_links.T
        return sparse.csr_array((scaled, cycles.indices, first), cycles.shape), gram


def _independent(gram: sparse.csr_array) -> Flags:
    """A mask of cycles that span all the others, given their CᵀJC for slopes of 0 or 1.

    With equal slopes, a pivot is either about the size of the ridge or far above it.
    """
    gram = gram + 1e-14 * sparse.eye_array(gram.shape[0])
    options = {"SymmetricMode": True}
    factors = sparse_linalg.splu(gram.tocsc(), "MMD_AT_PLUS_A", 0.0, options=options)
    return factors.U.diagonal()[factors.perm_c] > 1e-9


# How flow shifts among equally cheap routes, for a whole batch in tensor operations.

DENSE = 2**26  # the most entries in all samples' CᵀJC, if they are to be factorised
PIECE = 2**24  # and in a dense piece of C
MOST_STEPS = 20_000


class TensorCycles(Ties):
    """CᵀJC is factorised unless it is too large, and then inverted by conjugate gradients."""

    def _find(self, point: Point, costs: Tensor) -> Tensor:
        table = point.routes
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
    def in_use(cls, table: DeviceRoutes, demand: Tensor) -> _Matrix:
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
