"""The Hessian of the gravity model's dual."""

import torch
from torch import Tensor

from ...linalg import TINY, conjugate_gradients, times
from ...origins import Origins


class ArrivalsHessian:
    """How a gravity solution's arrivals move with μ / γ, while λ holds the departures.

    It is a Laplacian, so singular: ``damping`` × ``arrivals`` is added to its diagonal. One process
    factorises it. Several solve by products, to a tolerance, since it is as large as the whole
    trip matrix.
    """

    def __init__(
        self, trips: Tensor, arrivals: Tensor, origins: Origins, damping: float | Tensor
    ) -> None:
        self.origins, self.root = origins, arrivals.clamp(min=TINY).sqrt()
        if origins.ranks > 1:
            self.weighted = _weighted(trips).div_(self.root)
            self.diagonal = origins.sum(trips.sum(0)) / self.root.square() + damping
        else:
            self.factor = _factor(trips, self.root, damping)

    def renew(self, samples: Tensor, trips: Tensor, damping: Tensor) -> None:
        """Factorise some samples of a batch again."""
        self.factor[samples] = _factor(trips[samples], self.root[samples], damping[samples])

    def solve(self, d_arrivals: Tensor, tolerance: float = 1e-7) -> Tensor:
        """The change in μ / γ that changes the arrivals by so much."""
        wanted = d_arrivals / self.root
        if self.origins.ranks > 1:
            return conjugate_gradients(self._times, wanted, tolerance) / self.root
        half = torch.linalg.solve_triangular(self.factor, wanted[..., None], upper=False)
        return torch.linalg.solve_triangular(self.factor.mT, half, upper=True)[..., 0] / self.root

    def _times(self, vector: Tensor) -> Tensor:
        coupled = times(self.weighted.mT, times(self.weighted, vector))
        return self.diagonal * vector - self.origins.sum(coupled)


def _weighted(trips: Tensor) -> Tensor:
    return trips / trips.sum(-1, keepdim=True).clamp_(min=TINY).sqrt_()


def _factor(trips: Tensor, root: Tensor, damping: float | Tensor) -> Tensor:
    weighted = _weighted(trips)
    hessian = weighted.mT @ weighted
    diagonal = hessian.diagonal(0, -2, -1).zero_()
    diagonal.sub_(hessian.sum(-1))
    hessian.div_(root[..., None, :]).div_(-root[..., None])
    diagonal.add_(damping)
    return torch.linalg.cholesky_ex(hessian).L
