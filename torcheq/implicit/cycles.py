"""How flow shifts among equally cheap routes."""

import itertools

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu
from torch import Tensor

from ..kernels.jit import Flags, Floats, Ints
from ..solvers.loop import Point
from ..threads import check_interrupt

FLAT = 1e-13  # a link whose flow adds less than this share to its cost counts as constant
DEPENDENT = 1e-11  # and so does a cycle, once others account for all but this share of its slope
MANY = 1_500  # from so many cycles on, it pays to strike out the redundant ones sparsely first
MOST_ROUNDS = 3


class Cycles:
    """A basis C of the cycles in use, with CᵀJC factorised for the links' slopes J.

    A cycle belongs to one class. One that changes no link's time, alone or with others, is left
    out: flows are not unique round it, and the derivative holds them still. In a batch, C is
    block diagonal, and each sample has its own factor.

    Attributes:
        slope: J, as far as the solution resolves it, ``[..., links]``.
    """

    def __init__(self, point: Point, costs: Tensor, slope: Tensor) -> None:
        flows, costs = point.flows.sum(-2), costs.nan_to_num(posinf=0.0)
        self.slope = slope.masked_fill((flows > 0) & (slope * flows < FLAT * costs.amax(-2)), 0.0)
        self._shape = flows.shape[:-1].numel(), *costs.shape[-2:]
        cycles, worst = point.state.cycles(point.demand), np.zeros(self._shape[0])
        np.maximum.at(worst, self._samples(cycles), np.abs(cycles @ costs.numpy().ravel()))
        imbalance = torch.from_numpy(worst).view(*flows.shape[:-1], 1)
        self._factorise(cycles := self._thinned(cycles))
        # Nearly empty links are so flat that the slight imbalance which the solver left can call
        # for more than their whole flow, and swamp the gradient. Steepen them until it cannot.
        for _ in range(MOST_ROUNDS):
            gentle = (self.slope > 0) & (flows > 0) & (self.slope * flows < imbalance)
            loose = gentle & (self.shift(costs).sum(-2).abs() > flows)
            if not loose.any():
                break
            self.slope = torch.where(loose, 2 * imbalance / flows, self.slope)
            self._factorise(cycles)

    def shift(self, d_costs: Tensor) -> Tensor:
        """−C (CᵀJC)⁻¹ Cᵀ d_costs: the flows that even out a change in the classes' costs."""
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
    factors = splu(gram.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return factors.U.diagonal()[factors.perm_c] > 1e-9
