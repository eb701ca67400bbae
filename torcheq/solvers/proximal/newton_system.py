"""The linear systems of the semismooth Newton steps."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...linalg import TINY, dot
from ...routing.tensor.steps import added, take
from .choices import Choices

FORCING = 0.03  # the part of its residual that a solve may leave
MOST_PRODUCTS, BETWEEN_TESTS = 70, 10
FEW, DENSE = 256, 2**24  # the most options in a sample, and entries in a batch, that are factorised
RIDGE = 1e-12


class NewtonSystem:
    """I + √J Dᵀ W P D √J, solved by preconditioned conjugate gradients.

    D holds the options' detours, W their weights, and P centres a vector on each choice's free
    options. The preconditioner is the diagonal or, where options are few, nearly the inverse.

    Args:
        root: √J, ``[samples, links]``.
        weights: the trips that a unit of cost drives off each option.
    """

    def __init__(self, choices: Choices, root: Tensor, weights: Tensor) -> None:
        self.choices, self.root, self.weights = choices, root, weights
        room = choices.room
        few = 0 < room <= FEW and len(root) * room * max(room, root.shape[1]) <= DENSE
        self._overlaps = choices.overlaps(root) if few and choices.origins.ranks == 1 else None

    def solve(self, free: Tensor, wanted: Tensor) -> Tensor:
        """``free`` is 1 for the options whose shares may change, and 0 for the rest."""
        choices, root = self.choices, self.root
        part, weights = free / choices.sum(free), free * self.weights
        precondition: Callable[[Tensor], Tensor]
        if self._overlaps is None:
            diagonal = 1 + root.square() * choices.flows(weights * (1 - part), signed=False)
            precondition, between = diagonal.reciprocal().mul, BETWEEN_TESTS
        else:
            precondition, between = self._inverse(self._overlaps, part, weights.sqrt()), 1
        rest, solution, direction = wanted, torch.zeros_like(wanted), precondition(wanted)
        size = dot(rest, direction)[:, None]
        enough = FORCING**2 * size
        for step in range(1, MOST_PRODUCTS + 1):
            costs = choices.costs(root * direction)
            moved = costs.sub_(choices.sum(costs * part)).mul_(weights)
            image = direction.addcmul(root, choices.flows(moved))
            length = (size / dot(direction, image)[:, None]).nan_to_num_(0.0, 0.0, 0.0)
            solution.addcmul_(length, direction)
            scaled = precondition(rest := rest.addcmul(length, image, value=-1))
            size, before = dot(rest, scaled)[:, None], size
            direction = scaled.addcmul_(size / before.clamp(min=TINY), direction)
            if step % between == 0:  # a test waits for the device
                if not (short := size > enough).any():
                    break
                rest, direction = rest * short, direction * short
        return solution

    def _inverse(self, overlaps: Tensor, part: Tensor, scale: Tensor) -> Callable[[Tensor], Tensor]:
        """With M = √W P D √J, Woodbury's I − Mᵀ (I + M Mᵀ)⁻¹ M."""
        choices, root, seat = self.choices, self.root, self.choices.seat
        samples, room, _ = overlaps.shape
        for _ in range(2):
            rows = overlaps.reshape(-1, room).index_select(0, seat)
            means = rows.new_zeros(choices.count, room)
            means.index_add_(0, choices.choice, rows * part[:, None])
            rows.sub_(means.index_select(0, choices.choice)).mul_(scale[:, None])
            overlaps = rows.new_zeros(samples * room, room).index_copy_(0, seat, rows)
            overlaps = overlaps.view(samples, room, room).mT
        diagonal = overlaps.diagonal(0, 1, 2)
        diagonal.mul_(1 + RIDGE).add_(1)
        factor, failed = torch.linalg.cholesky_ex(overlaps)

        def inverse(rest: Tensor) -> Tensor:
            costs = choices.costs(root * rest)
            costs = added(costs.sub_(choices.sum(costs * part)).mul_(scale), seat, samples * room)
            half = torch.linalg.solve_triangular(factor, costs.view(samples, room, 1), upper=False)
            moved = torch.linalg.solve_triangular(factor.mT, half, upper=True)
            moved = take(moved.flatten(), seat).mul_(scale)
            flows = choices.flows(moved.sub_(choices.sum(moved) * part))
            return rest.addcmul(root, flows, value=-1).where(failed[:, None] == 0, rest)

        return inverse
