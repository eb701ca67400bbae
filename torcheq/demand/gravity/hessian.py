"""The Hessian of the gravity model's dual."""

import torch
from torch import Tensor

from ...linalg import TINY, conjugate_gradients
from ...origins import Origins


class ArrivalsHessian:
    """How a gravity solution's arrivals move with μ / γ, while λ holds the departures.

    It is a Laplacian, so singular: ``damping`` × ``arrivals`` is added to its diagonal. One process
    factorises it. Several solve by products, to a tolerance, since it is as large as the whole
    trip matrix.
    """

    def __init__(self, trips: Tensor, arrivals: Tensor, origins: Origins, damping: float) -> None:
        self.origins, self.root = origins, arrivals.clamp(min=TINY).sqrt()
        weighted = trips / trips.sum(1, keepdim=True).clamp(min=TINY).sqrt()
        if origins.ranks > 1:
            self.weighted = weighted.div_(self.root)
            self.diagonal = origins.sum(trips.sum(0)) / self.root.square() + damping
            return
        coupling = (weighted.T @ weighted).fill_diagonal_(0.0)
        hessian = (coupling.sum(1).diag() - coupling) / self.root / self.root[:, None]
        hessian.diagonal().add_(damping)
        self.factor = torch.linalg.cholesky_ex(hessian).L

    def solve(self, d_arrivals: Tensor, tolerance: float = 1e-7) -> Tensor:
        """The change in μ / γ that changes the arrivals by so much."""
        wanted = d_arrivals / self.root
        if self.origins.ranks > 1:
            return conjugate_gradients(self._times, wanted, tolerance) / self.root
        half = torch.linalg.solve_triangular(self.factor, wanted[:, None], upper=False)
        return torch.linalg.solve_triangular(self.factor.T, half, upper=True)[:, 0] / self.root

    def _times(self, vector: Tensor) -> Tensor:
        return self.diagonal * vector - self.origins.sum(self.weighted @ vector @ self.weighted)
