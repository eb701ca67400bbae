"""Linear algebra on any device: conjugate gradients, and a few small products.

Conjugate gradients solve A x = b, where A is symmetric, not negative, and known only by its
products. With M⁻¹ a preconditioner, and from x = 0, r = b and p = M⁻¹r, each step is

    α = rᵀM⁻¹r / pᵀAp,    x += α p,    r −= α Ap,    p = M⁻¹r + β p,

where β is the new rᵀM⁻¹r over the old. If A is singular and b is not quite in its range, the
residual r falls for a while, and then x grows without bound. That is noticed, and ends the solve.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .threads import check_interrupt

TINY = 1e-300  # stands in for a 0 that is divided by, or whose logarithm is wanted

# A matrix counts as singular once the steps show that its condition number is above this.
WORST_CONDITION = 1e14
# The relative residual that rounding may leave in a solution, however small the tolerance.
ATTAINABLE_RESIDUAL = 1e-8

Array = TypeVar("Array", Tensor, np.ndarray)


class LinearSolution(NamedTuple, Generic[Array]):
    """What conjugate gradients found.

    Attributes:
        solution: ``[..., n]``. Where it has not converged it is still a direction of descent, or 0.
        converged: whether each sample met its tolerance, ``[...]``.
        error: each sample's residual, relative to its right-hand side, ``[...]``.
    """

    solution: Array
    converged: Array
    error: Array


def solve_symmetric(
    product: Callable[[Array], Array],
    wanted: Array,
    tolerance: float | Array,
    *,
    max_steps: int = 1_000,
    precondition: Callable[[Array], Array] | None = None,
    preconditioned_norm: bool = False,
    definite: bool = False,
    verify: bool = True,
) -> LinearSolution[Array]:
    """Solve ``product(x) = wanted`` by :class:`ConjugateGradients`, which explains the arguments.

    The residual that the steps keep can drift from the true one. To ``verify`` is to spend one more
    product on the true one. Only a caller that tests the answer itself should do without, as a
    Newton step does by its line search.
    """
    solver = ConjugateGradients(wanted, tolerance, precondition, preconditioned_norm, definite)
    for direction in solver.directions(max_steps):
        solver.step(product(direction))
    return solver.result(product if verify else None)


class ConjugateGradients(Generic[Array]):
    """The steps, one at a time, for callers that follow them. Others use :func:`solve_symmetric`::

        for direction in solver.directions(max_steps):
            solver.step(product(direction))
        solution, converged, error = solver.result()

    Each sample takes the steps that it would take alone. It stops at its tolerance, or when its
    matrix proves singular or not positive, or its numbers not finite. Its direction is 0 from then.

    Args:
        wanted: the right-hand sides ``[..., n]``, as a tensor on any device or a NumPy array.
        tolerance: the relative residual to reach, for all samples or ``[...]``.
        precondition: multiplies by M⁻¹, which is symmetric and positive.
        preconditioned_norm: whether residuals are measured by rᵀM⁻¹r, rather than by rᵀr.
        definite: whether the matrix is known to be far from singular, as I plus one that is not
            negative is. That spares half the operations of a step.
        inner: the inner product ``[...]`` of two vectors, if it is not the plain one.

    Attributes:
        solution, residual, direction: x, r and p, ``[..., n]``.
        length, weight: the latest step's α and β, ``[...]``. They are 0 where it was not taken.
        size: rᵀM⁻¹r, ``[...]``. A step lowers ½ xᵀAx − bᵀx by half of α times the size before it.
        going: a mask of the samples that take the next step, ``[...]``.
    """

    solution: Array
    residual: Array
    direction: Array
    length: Array
    weight: Array
    size: Array
    going: Array

    @np.errstate(all="ignore")
    def __init__(
        self,
        wanted: Array,
        tolerance: float | Array,
        precondition: Callable[[Array], Array] | None = None,
        preconditioned_norm: bool = False,
        definite: bool = False,
        inner: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        self._definite = definite
        self._inner: Callable[[Array, Array], Array] = inner or _inner
        self._library: ModuleType = torch if isinstance(wanted, Tensor) else np
        self._on_host = not isinstance(wanted, Tensor) or wanted.device.type == "cpu"
        self._wanted: Array = wanted
        self._precondition: Callable[[Array], Array] | None = precondition
        self._size_is_norm = preconditioned_norm or precondition is None

        self.solution = self._library.zeros_like(wanted)
        self.residual = wanted
        # A Python 0 would be made into a tensor anew in each step, which shows in a small solve.
        self._zero: Tensor | float = wanted.new_zeros(()) if isinstance(wanted, Tensor) else 0.0
        scaled, self.size, norm = self._measure(wanted)
        self.going = (norm > 0) & (self.size > 0)
        self.direction = self._library.where(self.going[..., None], scaled, 0.0)

        # All norms here are squared.
        self._norm: Array = norm
        self._first_norm: Array = norm
        self._enough: Array = tolerance**2 * norm
        self._best_norm: Array = norm
        self._best: Array = self.solution
        self._shortest: Array = self._library.full_like(norm, np.inf)

    def directions(self, max_steps: int) -> Iterator[Array]:
        """The vector to multiply for each :meth:`step`, while any sample is going."""
        next_read = 1
        for count in range(max_steps):
            # To read the mask is to wait for the device, so there the reads thin out.
            if self._on_host or count == next_read:
                if not self.going.any():
                    return
                next_read += 1 + count // 4
            yield self.direction
            check_interrupt()

    @np.errstate(all="ignore")
    def step(self, image: Array, persist: Callable[[], Array] | None = None) -> None:
        """Take a step, given the product of the matrix and the ``direction``.

        ``persist`` is asked once the step is taken, for the samples that go on past the tolerance.
        """
        where = self._library.where
        length = self.size / self._inner(self.direction, image)
        stepping = self.going
        if not self._definite:
            # 1 / α lies among the eigenvalues, so the range of α bounds the condition number below.
            stepping = stepping & (length > 0) & (length < WORST_CONDITION * self._shortest)
            self._shortest = self._library.minimum(self._shortest, length)
        self.length = where(stepping, length, self._zero)
        self.solution = _plus(self.solution, self.length, self.direction)
        self.residual = _plus(self.residual, self.length, image, sign=-1)

        size_before = self.size
        scaled, self.size, self._norm = self._measure(self.residual)
        if not self._definite:
            better = self._norm < self._best_norm
            self._best = where(better[..., None], self.solution, self._best)
            self._best_norm = where(better, self._norm, self._best_norm)
            # A squared residual can grow by no more than the condition number.
            stepping = stepping & (self._norm < WORST_CONDITION * self._best_norm) & (self.size > 0)
        unfinished = self._norm > self._enough
        if persist is not None:
            unfinished = unfinished | (persist() & (self.size > 0))
        self.going = stepping & unfinished
        self.weight = where(self.going, self.size / size_before, self._zero)
        direction = _plus(scaled, self.weight, self.direction)
        self.direction = where(self.going[..., None], direction, self._zero)

    @np.errstate(all="ignore")
    def result(self, product: Callable[[Array], Array] | None = None) -> LinearSolution[Array]:
        """The solutions so far. Given the ``product``, their errors are measured afresh."""
        where = self._library.where
        # In a singular system the last steps spoil what the earlier ones found.
        spoilt = ~self.going & ~(self._norm <= self._enough)
        solution = where(spoilt[..., None], self._best, self.solution)
        norm = where(spoilt, self._best_norm, self._norm)
        converged = (norm <= self._enough) & (norm < np.inf)
        if product is not None:
            _, _, norm = self._measure(self._wanted - product(solution))
            allowed = 4 * self._enough + ATTAINABLE_RESIDUAL**2 * self._first_norm
            converged = converged & (norm <= allowed)
        error = where(norm == 0, 0.0, abs(norm / self._first_norm) ** 0.5)
        return LinearSolution(solution, converged, error)

    def _measure(self, residual: Array) -> tuple[Array, Array, Array]:
        """M⁻¹r, rᵀM⁻¹r, and the squared norm that the tolerance applies to."""
        scaled = residual if self._precondition is None else self._precondition(residual)
        size = self._inner(residual, scaled)
        return scaled, size, size if self._size_is_norm else self._inner(residual, residual)


def _inner(first: Array, second: Array) -> Array:
    return first @ second if first.ndim == 1 else (first * second).sum(-1)


def _plus(base: Array, factor: Array, vector: Array, sign: int = 1) -> Array:
    """``base + sign * factor * vector``, with a factor for each sample."""
    if isinstance(base, Tensor):
        return base.addcmul(factor.unsqueeze(-1), vector, value=sign)
    return base + sign * factor[..., None] * vector


def dot(first: Tensor, second: Tensor) -> Tensor:
    """The inner product over the last dimension."""
    return first @ second if first.dim() == second.dim() == 1 else (first * second).sum(-1)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """``[..., m, n]`` times ``[..., n]``."""
    if vector.dim() == 1:
        return matrix @ vector
    # On small matrices, the broadcasting of a general product takes as long as the arithmetic.
    paired = matrix.dim() == 3 and vector.shape[:-1] == matrix.shape[:1]
    product = torch.bmm if paired else torch.matmul
    return product(vector.unsqueeze(-2), matrix.mT).squeeze(-2)


def spent(amounts: Tensor, costs: Tensor) -> Tensor:
    """Σ amount × cost over the last dimension, leaving out the ∞ of closed links and pairs."""
    return (amounts * costs.nan_to_num(nan=torch.nan, posinf=0.0)).sum(-1)


def finite(costs: Tensor) -> Tensor:
    """The costs with 0 in place of ∞."""
    return costs.masked_fill(costs.isinf(), 0.0)


def tangent(value: Tensor) -> Tensor:
    """A straight-through estimator: zeros whose derivative is that of ``value``."""
    return value - value.detach()


def stacked(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
    """``torch.stack``, which copies nothing if there is one part."""
    return torch.stack(list(parts), dim) if len(parts) > 1 else parts[0].unsqueeze(dim)


def read(numbers: Tensor) -> np.ndarray:
    """A few numbers for each sample, from any device, as an array. It waits for the device."""
    return np.array(numbers.tolist())
