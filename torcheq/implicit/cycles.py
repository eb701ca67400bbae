"""How flow shifts among tied routes when the link costs change a little.

While the same routes stay in use, flow can move only round the cycles that each origin's used links
form, and the routes stay tied. With C a basis of those cycles and J the links' slopes, a change dc
in the costs therefore moves the flows by

    df = −C (CᵀJC)⁻¹ Cᵀ dc.

CᵀJC is small, so it is factorised once, for the whole batch, and then serves every dc.

A cycle belongs to one class. One that changes no link's time, alone or together with others, would
make CᵀJC singular. It is left out of the basis, so that the flow round it stays as it is.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import ConvergenceError, Message, Option
from ..kernels.cycle_basis import add_gram, mark_independent
from ..kernels.jit import Ints
from ..numerics.linalg import finite
from ..routing.compiled.best import as_array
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
DENSE = 2**26  # the most entries of CᵀJC that are worked on at once, unless one sample has more
DENSE_COLUMNS = 2**22  # and the most of a dense C


class Cycles:
    """A basis C of the cycles that some trips use, with a factor of CᵀJC.

    The ``flows`` and the ``slope`` are those of all classes together, ``[samples, links]``.

    Attributes:
        slope: J, as far as the solution resolves it, plus the ``damping``.
    """

    def __init__(
        self,
        routes: RouteStore,
        trips: Tensor,
        flows: Tensor,
        costs: Tensor,
        slope: Tensor,
        damping: float,
    ) -> None:
        costs = finite(costs)
        constant = (flows > 0) & (slope * flows < CONSTANT_LINK * costs.amax(1))
        self.slope = slope.masked_fill(constant, 0.0) + damping
        if isinstance(routes, DeviceRoutes):
            cycles = _device_cycles(routes.to(costs.device), trips)
            self._cycles = _device_basis(cycles, self.slope)
            imbalance = torch.nn.functional.pad(cycles.along(costs).abs(), (0, 1)).amax(1)
        else:
            self._cycles, imbalance = _host_basis(routes.on_host(), trips, self.slope, costs)
        self._factorise()
        self._steepen_unsettled(flows, costs, imbalance[:, None])

    def shift(self, d_costs: Tensor) -> Tensor:
        """−C (CᵀJC)⁻¹ Cᵀ d_costs: the flows that even out a change in the classes' costs."""
        d_flows = self._solve(d_costs)
        # Once the routes tie again, nothing is gained along the shift: dfᵀ(dc + J df) = 0.
        savings = d_flows * d_costs
        delay = (self.slope * d_flows.sum(1).square()).sum(1)
        error = (savings.sum((1, 2)) + delay).abs()
        if (error <= MAX_SOLVE_ERROR * delay).all():
            return d_flows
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

    def _solve(self, d_costs: Tensor) -> Tensor:
        imbalance = self._scale * self._cycles.along(d_costs)
        amounts = -self._scale * cholesky_solve(self._factor, imbalance)
        return self._cycles.load(amounts).view(d_costs.shape)

    def _factorise(self) -> None:
        """Factorise CᵀJC. A cycle that adds almost no slope to earlier ones gets a scale of 0."""
        scale = self._cycles.unit_scale(self.slope)
        self._factor = _scaled_factor(self._cycles, self.slope, scale, ridge=1e-15)
        independent = self._factor.diagonal(0, 1, 2).square() > DEPENDENT_CYCLE
        self._scale = scale * independent
        if not independent.all():
            self._factor = _scaled_factor(self._cycles, self.slope, self._scale, ridge=1e-15)

    def _steepen_unsettled(self, flows: Tensor, costs: Tensor, imbalance: Tensor) -> None:
        """Guard against routes that miss a tie by an ``imbalance``. A settled point has none.

        Nearly empty links are so flat that a slight imbalance can call for more than their whole
        flow, and swamp the gradient. They are made just steep enough that it cannot.
        """
        for _ in range(MAX_STEEPENINGS):
            delays = self.slope * flows
            flat = (delays > 0) & (delays < imbalance)
            if not flat.any():
                return
            unsettled = flat & (self._solve(costs).sum(1).abs() > flows)
            if not unsettled.any():
                return
            self.slope = torch.where(unsettled, 2 * imbalance / flows, self.slope)
            self._factorise()


# In a basis, flat cycles come first, since they would be lost as the differences of steep ones.


def _host_basis(
    routes: HostRoutes, trips: Tensor, slope: Tensor, costs: Tensor
) -> tuple[CycleMatrix, Tensor]:
    """The cycles that are independent on the links with a slope, by sparse elimination.

    They come with each sample's largest cost round any cycle. ``kernels.cycle_basis`` finds them.
    """
    samples, classes, links = costs.shape
    rows = routes.cycle_rows(trips)
    starts = rows.starts[:-1]
    sample = rows.columns[starts] // (classes * links)
    imbalance = np.zeros(samples)
    round_cycles = np.add.reduceat(as_array(costs).ravel()[rows.columns] * rows.signs, starts)
    np.maximum.at(imbalance, sample, abs(round_cycles))

    def link_places(columns: Ints) -> Ints:
        return columns if classes == 1 else columns // (classes * links) * links + columns % links

    link = link_places(rows.columns)
    slopes = as_array(slope).ravel()[link]
    order = np.lexsort((np.add.reduceat(slopes, starts), sample))
    kept = np.empty(len(order), bool)
    firsts = sample.searchsorted(np.arange(samples + 1))
    mark_independent(rows.starts, link, rows.signs * (slopes > 0), order, firsts, kept)

    chosen = order[kept[order]]
    basis, sample = rows.only(chosen), sample[chosen]
    column = np.arange(len(chosen)) - sample.searchsorted(sample)
    width = int(column.max(initial=-1)) + 1
    cycle = (sample * width + column).repeat(np.diff(basis.starts))
    entries = cycle, link_places(basis.columns), basis.columns, basis.signs
    cycle_of, link_of, class_link_of, sign_of = map(torch.from_numpy, entries)
    matrix = _HostMatrix(cycle_of, link_of, class_link_of, sign_of, samples, width, costs.numel())
    return matrix, torch.from_numpy(imbalance)


def _device_basis(cycles: CycleMatrix, slope: Tensor) -> CycleMatrix:
    """A basis by a dense factor. With equal slopes, a pivot is about the ridge or far above."""
    steepness = cycles.diagonal(slope)
    cycles = cycles.only(steepness > 0, order=steepness)
    equal_slopes = (slope > 0).double()
    scale = cycles.unit_scale(equal_slopes)
    pivots = _scaled_factor(cycles, equal_slopes, scale, ridge=1e-11).diagonal(0, 1, 2).square()
    return cycles.only((pivots > 1e-6) & (scale > 0), order=pivots.new_zeros(()))


def _scaled_factor(cycles: CycleMatrix, slope: Tensor, scale: Tensor, ridge: float) -> Tensor:
    """The factor of CᵀJC for cycles scaled to a slope of 1. A scale of 0 gives a unit row."""

    def gram(part: CycleMatrix, scale: Tensor) -> Tensor:
        scaled = part.gram(slope).mul_(scale[:, None]).mul_(scale[..., None])
        scaled.diagonal(0, 1, 2).fill_(1.0)
        return scaled

    blocks = max(DENSE // max(cycles.width**2, 1), 1)
    parts = zip(cycles.split(blocks), scale.split(blocks), strict=True)
    factors = [cholesky_with_ridge(functools.partial(gram, *part), ridge) for part in parts]
    return _joined(factors, 0)


def _joined(parts: list[Tensor], dim: int) -> Tensor:
    return torch.cat(parts, dim) if len(parts) > 1 else parts[0]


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

    def unit_scale(self, slope: Tensor) -> Tensor:
        """What scales each cycle to a slope of 1, or 0 if it has none."""
        return self.diagonal(slope).rsqrt().nan_to_num(0.0, posinf=0.0)

    def gram(self, slope: Tensor) -> Tensor:
        """CᵀJC, ``[blocks, width, width]``: a sparse CᵀJ times a dense C."""
        if not len(self.link):
            return slope.new_zeros(self.blocks, self.width, self.width)
        # The dense C has a row only for the links that lie on some cycle.
        on_cycle = self.link.new_zeros(slope.numel()).index_fill_(0, self.link, 1).cumsum(0)
        row = take(on_cycle, self.link) - 1
        rows = int(on_cycle[-1])
        starts = torch.searchsorted(
            self.cycle, torch.arange(self.blocks * self.width, device=row.device)
        )
        weights = self.sign * take(slope.flatten(), self.link)

        def product(first: int, count: int) -> Tensor:
            """Some of the columns, since all of a large C would not fit in memory."""
            column = self.cycle % self.width - first
            inside = (column >= 0) & (column < count)
            dense = group_sums(self.sign * inside, row * count + column * inside, rows * count)
            return torch.nn.functional.embedding_bag(
                row, dense.view(rows, count), starts, mode="sum", per_sample_weights=weights
            )

        step = max(DENSE_COLUMNS // rows, 1)
        parts = [product(k, min(step, self.width - k)) for k in range(0, self.width, step)]
        return _joined(parts, 1).view(self.blocks, self.width, self.width)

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


class _HostMatrix(CycleMatrix):
    def gram(self, slope: Tensor) -> Tensor:
        """By a kernel, which visits only the cycles that meet on a link."""
        gram = np.zeros((self.blocks, self.width, self.width))
        cycle, link, sign = self.cycle.numpy(), self.link.numpy(), self.sign.numpy()
        add_gram(cycle, link, sign, as_array(slope), gram)
        return torch.from_numpy(gram)


def places_in_blocks(block: Tensor, blocks: int) -> tuple[Tensor, int]:
    """For items in order of their ``block``, places in a padded ``[blocks, width]``, and width."""
    counts = group_sums(torch.ones_like(block), block, blocks)
    width = int(counts.max())
    column = torch.arange(len(block), device=block.device) - take(counts.cumsum(0) - counts, block)
    return block * width + column, width


def _device_cycles(routes: DeviceRoutes, trips: Tensor) -> CycleMatrix:
    """The distinct fundamental cycles, which ``kernels.cycle_basis`` explains."""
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
