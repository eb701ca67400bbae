"""How flow shifts among equally cheap routes."""

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import cho_solve, lapack
from scipy.sparse.linalg import splu
from torch import Tensor

from ..kernels.jit import Flags, Floats
from ..solvers.loop import Point

FLAT = 1e-13  # a link whose flow adds less than this share to its cost counts as constant
DEPENDENT = 1e-11  # and so does a cycle, once others account for all but this share of its slope
MANY = 1_500  # from so many cycles on, it pays to strike out the redundant ones sparsely first
MOST_ROUNDS = 3


class Cycles:
    """A basis C of the cycles in use, with CᵀJC factorised for the links' slopes J.

    A cycle belongs to one class. One that changes no link's time, alone or with others, is left
    out: flows are not unique round it, and the derivative holds them still.

    Attributes:
        slope: J, as far as the solution resolves it.
    """

    def __init__(self, point: Point, costs: Tensor, slope: Tensor) -> None:
        flows, costs = point.flows.sum(0), costs.nan_to_num(posinf=0.0)
        self.slope = slope.masked_fill((flows > 0) & (slope * flows < FLAT * costs.amax(0)), 0.0)
        cycles = point.state.cycles(point.demand)
        imbalance = np.abs(cycles @ costs.numpy().ravel()).max(initial=0.0)
        if cycles.shape[0] > MANY:
            cycles = cycles[_independent(cycles, (self.slope > 0).double().numpy())]
        self._factorise(cycles)
        # Nearly empty links are so flat that the slight imbalance which the solver left can call
        # for more than their whole flow, and swamp the gradient. Steepen them until it cannot.
        for _ in range(MOST_ROUNDS):
            gentle = (self.slope > 0) & (flows > 0) & (self.slope * flows < imbalance)
            loose = gentle & (self.shift(costs).sum(0).abs() > flows)
            if not loose.any():
                break
            self.slope = torch.where(loose, 2 * imbalance / flows, self.slope)
            self._factorise(cycles)

    def shift(self, d_costs: Tensor) -> Tensor:
        """−C (CᵀJC)⁻¹ Cᵀ d_costs: the flows that even out a change in the classes' costs."""
        imbalance = self._basis @ d_costs.numpy().ravel()
        amounts = cho_solve((self._factor, False), -imbalance, check_finite=False)
        return torch.from_numpy((self._transposed @ amounts).reshape(d_costs.shape))

    def _factorise(self, cycles: sparse.csr_array) -> None:
        cycles, gram = _normalised(cycles, self.slope.numpy())
        factor, order, rank, _ = lapack.dpstrf(gram.toarray("F"), tol=DEPENDENT, overwrite_a=True)
        self._factor = np.asfortranarray(factor[:rank, :rank])
        self._basis = cycles[order[:rank] - 1]
        self._transposed = self._basis.T


def _normalised(
    cycles: sparse.csr_array, slope: Floats
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The cycles scaled to a slope of 1, or to nothing if they have none, and their CᵀJC."""
    link, first = cycles.indices % len(slope), cycles.indptr
    size = np.sqrt(np.add.reduceat(slope[link], first[:-1]))
    scaled = cycles.data / np.repeat(np.where(size > 0, size, np.inf), np.diff(first))
    on_links = sparse.csr_array(
        (scaled * np.sqrt(slope[link]), link, first), (len(size), len(slope))
    )
    return sparse.csr_array((scaled, cycles.indices, first), cycles.shape), on_links @ on_links.T


def _independent(cycles: sparse.csr_array, counted: Floats) -> Flags:
    """A mask of cycles that span all the others, on the links where ``counted`` is 1.

    With equal slopes, a pivot is either about the size of the ridge or far above it.
    """
    gram = _normalised(cycles, counted)[1] + 1e-14 * sparse.eye_array(cycles.shape[0])
    factors = splu(gram.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return factors.U.diagonal()[factors.perm_c] > 1e-9
