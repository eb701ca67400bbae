"""How flow shifts among tied routes when the link costs change a little.

While the same routes stay in use, flow can move only round the cycles that each origin's used links
form, and the routes stay tied. With C a basis of those cycles and J the links' slopes, a change dc
in the costs therefore moves the flows by

    df = −C (CᵀJC)⁻¹ Cᵀ dc.

CᵀJC is small, so it is factorised once and then serves every dc. ``HostCycles`` does that with
SciPy, sample by sample, and ``DeviceCycles`` in tensor operations on the whole batch.

A cycle belongs to one class. One that changes no link's time, alone or together with others, would
make CᵀJC singular. It is left out of the basis, so that the flow round it stays as it is.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import ConvergenceError, Message, Option
from ..kernels.jit import Flags, Floats, Ints
from ..numerics.deferred import lapack, sparse, sparse_linalg
from ..numerics.linalg import finite
from ..numerics.threads import check_interrupt
from ..routing.device_store import (
    DeviceRoutes,
    GraphTensors,
    PrefixTrees,
    distinct,
    group_minima,
    group_sums,
    take,
    true_places,
)
from ..routing.host_store import HostRoutes
from ..routing.store import RouteStore

# A link counts as constant if its flow adds less than this share to its cost. Below that, the
# rounding of the costs would decide how many vehicles it has, and so its slope.
CONSTANT_LINK = 1e-10
# A cycle is dependent once others account for all but this share of its slope.
DEPENDENT_CYCLE = 1e-11
MAX_STEEPENINGS = 3
MAX_RIDGES = 5  # that a factorisation tries, each a hundred times the last
MAX_SOLVE_ERROR = 1e-3


def cycles_in_use(
    routes: RouteStore, trips: Tensor, flows: Tensor, costs: Tensor, slope: Tensor, damping: float
) -> Cycles:
    """The cycles that some trips use, ready to shift flow round.

    Args:
        trips: ``[samples, classes, origins, zones]``.
        flows, slope: those of all classes together, ``[samples, links]``.
        costs: ``[samples, classes, links]``.
        damping: what to add to every slope.
    """
    costs = finite(costs)
    constant = (flows > 0) & (slope * flows < CONSTANT_LINK * costs.amax(1))
    slope = slope.masked_fill(constant, 0.0) + damping
    cycles: Cycles
    if isinstance(routes, DeviceRoutes):
        cycles = DeviceCycles(routes, trips, costs, slope)
    else:
        cycles = HostCycles(routes.on_host(), trips, costs, slope)
    cycles.steepen_unsettled(flows, costs)
    return cycles


class Cycles(ABC):
    """A basis C of the cycles in use, with a factor of CᵀJC.

    Attributes:
        slope: J, ``[samples, links]``.
        imbalance: each sample's largest difference in cost round a cycle, ``[samples]``.
    """

    slope: Tensor
    imbalance: Tensor

    def shift(self, d_costs: Tensor) -> Tensor:
        """−C (CᵀJC)⁻¹ Cᵀ d_costs: the flows that even out a change in the classes' costs."""
        d_flows = self._solve(d_costs)
        # Once the routes tie again, nothing is gained along the shift: dfᵀ(dc + J df) = 0.
        savings = d_flows * d_costs
        delay = (self.slope * d_flows.sum(1).square()).sum(1)
        error = (savings.sum((1, 2)) + delay).abs()
        rounding = 1e-10 * savings.abs().sum((1, 2))
        right = error <= MAX_SOLVE_ERROR * delay + rounding
        # What is not finite in a gradient passes through, as it does everywhere in torch.
        if (~right & d_costs.sum((1, 2)).square().isfinite()).any():
            raise ConvergenceError(
                Message(
                    "The derivative cannot be found: the links' slopes differ too much to solve "
                    "for the flows among tied routes. Pass a small ",
                    Option("damping"),
                    ".",
                )
            )
        return d_flows

    def steepen_unsettled(self, flows: Tensor, costs: Tensor) -> None:
        """Guard against routes that do not quite tie. At a settled point it does nothing.

        Nearly empty links are so flat that a slight imbalance can call for more than their whole
        flow, and swamp the gradient. They are made just steep enough that it cannot.
        """
        imbalance = self.imbalance[:, None]
        for _ in range(MAX_STEEPENINGS):
            flat = (self.slope > 0) & (flows > 0) & (self.slope * flows < imbalance)
            if not flat.any():
                return
            unsettled = flat & (self._solve(costs).sum(1).abs() > flows)
            if not unsettled.any():
                return
            self.slope = torch.where(unsettled, 2 * imbalance / flows, self.slope)
            self._factorise()

    @abstractmethod
    def _factorise(self) -> None:
        """Choose the basis and factorise CᵀJC, at the present slopes."""

    @abstractmethod
    def _solve(self, d_costs: Tensor) -> Tensor:
        """:meth:`shift`, unchecked."""


MANY = 1_500  # from so many cycles on, it pays to strike out the redundant ones sparsely first


class HostCycles(Cycles):
    """Cᵀ is one sparse matrix ``[cycles, samples × classes × links]``, in order of the samples."""

    def __init__(self, routes: HostRoutes, trips: Tensor, costs: Tensor, slope: Tensor) -> None:
        self.slope = slope
        self._samples, self._classes, self._links = costs.shape
        cycles = routes.cycles(trips)
        imbalance = np.zeros(self._samples)
        np.maximum.at(imbalance, self._sample_of(cycles), np.abs(cycles @ costs.numpy().ravel()))
        self.imbalance = torch.from_numpy(imbalance)
        self._cycles = self._thinned(cycles)
        self._factorise()

    def _factorise(self) -> None:
        bounds = self._bounds(self._cycles)
        cycles, gram = self._normalised(self._cycles, self.slope.numpy())
        # Slide each sample's block of the diagonal to the left edge, so that only they are dense.
        columns = gram.indices - np.repeat(bounds[:-1], np.diff(gram.indptr[bounds]))
        shape = cycles.shape[0], np.diff(bounds).max()
        blocks = sparse.csr_array((gram.data, columns, gram.indptr), shape).toarray()

        self._factors: list[tuple[slice, Floats]] = []
        basis = [np.empty(0, int)]
        size = 0
        for first, last in itertools.pairwise(np.unique(bounds).tolist()):
            check_interrupt()
            block = blocks[first:last, : last - first].T
            # Cholesky with pivoting stops where only dependent cycles are left.
            factor, order, rank, _ = lapack.dpstrf(block, tol=DEPENDENT_CYCLE, overwrite_a=True)
            if rank:
                factor = np.array(factor[:rank, :rank], order="F")
                self._factors.append((slice(size, size + rank), factor))
                basis.append(first + order[:rank] - 1)  # LAPACK counts from 1
                size += rank
        self._basis = cycles[np.concatenate(basis)]
        self._transposed = self._basis.T

    def _solve(self, d_costs: Tensor) -> Tensor:
        amounts = -(self._basis @ d_costs.numpy().ravel())
        for rows, factor in self._factors:
            amounts[rows] = lapack.dpotrs(factor, amounts[rows])[0]
        return torch.from_numpy((self._transposed @ amounts).reshape(d_costs.shape))

    def _sample_of(self, cycles: sparse.csr_array) -> Ints:
        return cycles.indices[cycles.indptr[:-1]] // (self._classes * self._links)

    def _bounds(self, cycles: sparse.csr_array) -> Ints:
        """Where each sample's cycles begin, and where the last end."""
        return np.searchsorted(self._sample_of(cycles), np.arange(self._samples + 1))

    def _thinned(self, cycles: sparse.csr_array) -> sparse.csr_array:
        """The cycles, without the redundant ones of the samples that have many."""
        if cycles.shape[0] <= MANY:
            return cycles
        kept = np.ones(cycles.shape[0], bool)
        equal_slopes = (self.slope > 0).double().numpy()
        for first, last in itertools.pairwise(self._bounds(cycles).tolist()):
            if last - first > MANY:
                _, gram = self._normalised(cycles[first:last], equal_slopes)
                kept[first:last] = _spanning(gram)
        return cycles if kept.all() else cycles[kept]

    def _normalised(
        self, cycles: sparse.csr_array, slope: Floats
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The cycles scaled to a slope of 1, or to nothing if they have none, and their CᵀJC."""
        starts = cycles.indptr
        sample = cycles.indices // (self._classes * self._links)
        link = sample * self._links + cycles.indices % self._links
        slopes = slope.ravel()[link]
        size = np.sqrt(np.add.reduceat(slopes, starts[:-1]))
        scaled = cycles.data / np.repeat(np.where(size > 0, size, np.inf), np.diff(starts))
        root = sparse.csr_array((scaled * np.sqrt(slopes), link, starts), (len(size), slope.size))
        return sparse.csr_array((scaled, cycles.indices, starts), cycles.shape), root @ root.T


def _spanning(gram: sparse.csr_array) -> Flags:
    """A mask of cycles that span all the others, given their CᵀJC for slopes of 0 or 1.

    With equal slopes, a pivot is either about the size of the ridge or far above it.
    """
    gram = gram + 1e-14 * sparse.eye_array(gram.shape[0])
    options = {"SymmetricMode": True}
    factors = sparse_linalg.splu(gram.tocsc(), "MMD_AT_PLUS_A", 0.0, options=options)
    return factors.U.diagonal()[factors.perm_c] > 1e-9


DENSE = 2**26  # the most entries of CᵀJC that are worked on at once, unless one sample has more


class DeviceCycles(Cycles):
    """A batched Cholesky factor has no pivoting, so dependent cycles are found by their pivots."""

    def __init__(self, routes: DeviceRoutes, trips: Tensor, costs: Tensor, slope: Tensor) -> None:
        self.slope = slope
        cycles = _fundamental_cycles(routes.to(costs.device), trips)
        self.imbalance = torch.nn.functional.pad(cycles.along(costs).abs(), (0, 1)).amax(1)
        # Flat cycles come first, since they would be lost as the differences of steep ones.
        steepness = cycles.diagonal(slope)
        cycles = cycles.only(steepness > 0, order=steepness)
        # With equal slopes, a pivot is either about the size of the ridge or far above it.
        grams = _normalised_grams(cycles, (slope > 0).double())
        pivots = torch.cat([_pivots(gram, ridge=1e-11) for gram, _ in grams])
        self._cycles = cycles.only(pivots > 1e-6, order=pivots.new_zeros(()))
        self._factorise()

    def _factorise(self) -> None:
        factors, scales = [], []
        for gram, scale in _normalised_grams(self._cycles, self.slope):
            independent = _pivots(gram, ridge=1e-13) > DEPENDENT_CYCLE
            # The others get rows of the identity, and a scale of 0.
            gram *= independent[:, None] & independent[..., None]
            gram.diagonal(0, 1, 2).fill_(1.0)
            factors.append(cholesky_with_ridge(gram.clone, ridge=1e-15))
            scales.append(scale * independent)
        self._factor = torch.cat(factors)
        self._scale = torch.cat(scales)

    def _solve(self, d_costs: Tensor) -> Tensor:
        imbalance = self._scale * self._cycles.along(d_costs)
        amounts = -self._scale * cholesky_solve(self._factor, imbalance)
        return self._cycles.load(amounts).view(d_costs.shape)


class CycleMatrix(NamedTuple):
    """The entries of a sparse C in tensors, in order of their cycles.

    Values over cycles are ``[blocks, width]``: a block for each sample, padded with empty cycles.

    Attributes:
        cycle: each entry's place in a flattened ``[blocks, width]``.
        link: its place in a flattened ``[samples, links]``.
        class_link: its place in a flattened ``[samples, classes, links]``, of ``size`` entries.
        sign: 1 where the cycle runs along the link, and −1 where it runs against it.
    """

    cycle: Tensor
    link: Tensor
    class_link: Tensor
    sign: Tensor
    blocks: int
    width: int
    size: int

    def along(self, values: Tensor) -> Tensor:
        """Cᵀ values: the sum round each cycle of values ``[samples, classes, links]``."""
        return self._sums(take(values.flatten(), self.class_link) * self.sign)

    def load(self, amounts: Tensor) -> Tensor:
        """C amounts: the flows of amounts that move round the cycles, flattened."""
        return group_sums(
            take(amounts.flatten(), self.cycle) * self.sign, self.class_link, self.size
        )

    def diagonal(self, slope: Tensor) -> Tensor:
        """The diagonal of CᵀJC."""
        return self._sums(take(slope.flatten(), self.link))

    def gram(self, slope: Tensor) -> Tensor:
        """CᵀJC, ``[blocks, width, width]``: a sparse CᵀJ times a dense C."""
        if not len(self.link):
            return slope.new_zeros(self.blocks, self.width, self.width)
        # The dense C has a row only for the links that lie on some cycle.
        on_cycle = self.link.new_zeros(slope.numel()).index_fill_(0, self.link, 1).cumsum(0)
        row = take(on_cycle, self.link) - 1
        place = row * self.width + self.cycle % self.width
        dense = group_sums(self.sign, place, int(on_cycle[-1]) * self.width).view(-1, self.width)

        every_cycle = torch.arange(self.blocks * self.width, device=slope.device)
        starts = torch.searchsorted(self.cycle, every_cycle)
        weights = self.sign * take(slope.flatten(), self.link)
        product = torch.nn.functional.embedding_bag(
            row, dense, starts, mode="sum", per_sample_weights=weights
        )
        return product.view(self.blocks, self.width, self.width)

    def only(self, kept: Tensor, order: Tensor) -> CycleMatrix:
        """The ``kept`` cycles of each block, from the least ``order`` to the greatest."""
        width = int(kept.sum(1).max())
        column = order.where(kept, torch.inf).argsort(dim=1, stable=True).argsort(1)
        place = column + width * torch.arange(self.blocks, device=kept.device)[:, None]
        entries = true_places(take(kept.flatten(), self.cycle))
        cycle, by_cycle = take(place.flatten(), take(self.cycle, entries)).sort(stable=True)
        return self._with_entries(take(entries, by_cycle))._replace(cycle=cycle, width=width)

    def split(self, blocks: int) -> Iterator[CycleMatrix]:
        """Matrices of so many blocks each."""
        if blocks >= self.blocks:
            yield self
            return
        for first in range(0, self.blocks, blocks):
            count = min(blocks, self.blocks - first)
            cycle = self.cycle - first * self.width
            entries = true_places((cycle >= 0) & (cycle < count * self.width))
            yield self._with_entries(entries)._replace(cycle=take(cycle, entries), blocks=count)

    def _with_entries(self, entries: Tensor) -> CycleMatrix:
        return self._replace(
            link=take(self.link, entries),
            class_link=take(self.class_link, entries),
            sign=take(self.sign, entries),
        )

    def _sums(self, entries: Tensor) -> Tensor:
        return group_sums(entries, self.cycle, self.blocks * self.width).view(
            self.blocks, self.width
        )


def places_in_blocks(block: Tensor, blocks: int) -> tuple[Tensor, int]:
    """For items in order of their ``block``, places in a padded ``[blocks, width]``, and width."""
    counts = group_sums(torch.ones_like(block), block, blocks)
    width = int(counts.max())
    column = torch.arange(len(block), device=block.device) - take(counts.cumsum(0) - counts, block)
    return block * width + column, width


def _fundamental_cycles(routes: DeviceRoutes, trips: Tensor) -> CycleMatrix:
    """The distinct cycles that an origin's used links close with a spanning tree of such links.

    ``kernels.cycle_basis`` does the same on the host, and explains it.
    """
    columns = routes.columns
    graph, classes, origins = routes.layout
    links, nodes = graph.num_links, graph.num_nodes
    places = len(routes) * routes.layout.places  # a node for each sample, class and origin

    has_trips = take(trips.flatten(), columns.pair) * columns.share > 0
    has_link = columns.link < links
    used = true_places(routes.trees.used(columns.end, has_trips) & has_link)
    link = take(columns.link, used)
    head = take(columns.place, used)
    tail = take(columns.place, take(columns.parent, used))

    # The tree enters a node by the last of its fewest used links, so it has no loop.
    depth = take(routes.trees.sums(has_link.long()), used)
    entry = group_minima(depth * links + link, head, places)
    entry = (entry % links).where(entry <= nodes * links, links)
    tree = PrefixTrees.of_shortest_paths(graph, entry.view(-1, nodes), routes.trees.rounds)

    # The sum of the salts round a cycle names it, and is 0 for a link of the tree.
    salt = GraphTensors.on(graph, link.device).salt
    keys = tree.sums(take(salt, tree.link))
    signature = (take(keys, tail) + take(salt, link) - take(keys, head)).abs_()
    closing = true_places(signature != 0)
    owner = take(head, closing) // (len(origins) * nodes)  # sample × classes + class
    first, _ = distinct(take(signature, closing) + owner)
    owner, by_owner = take(owner, first).sort(stable=True)
    closing = take(closing, take(first, by_owner))

    # As a leaf of the tree, each closing link ends a second route to its head.
    parents = torch.cat([tree.parent, take(tail, closing)])
    grown = PrefixTrees(parents, torch.cat([tree.link, take(link, closing)]), tree.rounds)
    leaves = places + torch.arange(len(closing), device=link.device)
    cycle, link, sign = grown.differences(leaves, take(head, closing))

    sample = owner // classes
    place, width = places_in_blocks(sample, len(routes))
    return CycleMatrix(
        cycle=take(place, cycle),
        link=take(sample, cycle) * links + link,
        class_link=take(owner, cycle) * links + link,
        sign=sign,
        blocks=len(routes),
        width=width,
        size=len(routes) * classes * links,
    )


def _normalised_grams(cycles: CycleMatrix, slope: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """For a few samples at a time: CᵀJC scaled to a diagonal of 1 or 0, and the cycles' scales."""
    for part in cycles.split(max(DENSE // max(cycles.width**2, 1), 1)):
        scale = part.diagonal(slope).rsqrt().nan_to_num(0.0, posinf=0.0)
        yield part.gram(slope).mul_(scale[:, None]).mul_(scale[..., None]), scale


def _pivots(gram: Tensor, ridge: float) -> Tensor:
    """The share of each cycle's slope that earlier ones do not account for, plus a ridge."""
    empty = gram.diagonal(0, 1, 2) == 0
    factor = cholesky_with_ridge(lambda: gram + torch.diag_embed(empty.to(gram)), ridge)
    return factor.diagonal(0, 1, 2).square().masked_fill_(empty, 0.0)


def cholesky_with_ridge(new_matrices: Callable[[], Tensor], ridge: float) -> Tensor:
    """The factors of semidefinite matrices, once their positive diagonals are raised by a share.

    On the CPU they take the matrices' memory, as a copy would take as long as the factorisation.
    Where rounding outweighs the ``ridge``, the matrices are made again and get a larger one.
    """
    ridges: Tensor | float = ridge
    for _ in range(MAX_RIDGES):
        factor = new_matrices().mT  # the same matrices, in the order in which LAPACK takes them
        factor.diagonal(0, 1, 2).mul_(1 + ridges)
        room = (factor, factor.new_empty(len(factor), dtype=torch.int32)) if factor.is_cpu else None
        factor, failed = torch.linalg.cholesky_ex(factor, out=room)
        if not failed.any():
            break
        ridges = ridges * (1 + 99 * (failed[:, None] > 0).to(factor))
    return factor


def cholesky_solve(factor: Tensor, vectors: Tensor) -> Tensor:
    """(L Lᵀ)⁻¹ vectors. Torch's own function would copy L, and wait for the device."""
    half = torch.linalg.solve_triangular(factor, vectors[..., None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]
