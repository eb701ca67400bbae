"""How flow shifts among equally cheap routes, on the host."""

from __future__ import annotations

import itertools

import numpy as np
import torch
from torch import Tensor

from ..deferred import lapack, sparse, sparse_linalg
from ..kernels.jit import Flags, Floats, Ints
from ..solvers.loop import Point
from ..threads import check_interrupt
from .ties import DEPENDENT, Ties

MANY = 1_500  # from so many cycles on, it pays to strike out the redundant ones sparsely first


class Cycles(Ties):
    """A sparse basis of the cycles, with a dense factor for each sample."""

    def _find(self, point: Point, costs: Tensor) -> Tensor:
        self._shape = costs.shape[:-2].numel(), *costs.shape[-2:]
        cycles, worst = point.state.cycles(point.demand), np.zeros(self._shape[0])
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
