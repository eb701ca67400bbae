"""Linear systems in the Jacobian of the link flows in their multipliers."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ...deferred import lapack, sparse, sparse_linalg
from ...kernels.jit import Floats, Ints
from .nests import Split

MOST_PRODUCTS = 100
LEAST_RIDGE = 1e-12  # over the diagonal
DENSE = 4e6  # the most multiplications in a dense product

Map = Callable[[Floats], Floats]


def solved(
    point: Split,
    ridge: Floats,
    inverse: Map,
    b: Floats,
    tolerance: float,
    most: int = MOST_PRODUCTS,
) -> tuple[Floats, bool]:
    """The x of (Jacobian + ``ridge``) x = b by conjugate gradients, and whether they converged."""
    x, direction, last, enough = np.zeros(len(b)), np.zeros(len(b)), 1.0, tolerance**2 * (b @ b)
    for _ in range(most):
        if b @ b <= enough:
            break
        size = float(b @ (eased := inverse(b)))
        direction, last = eased + size / last * direction, size
        image = point.shift(direction) + ridge * direction
        if not (size > 0 and (curvature := direction @ image) > 0):
            break
        x, b = x + size / curvature * direction, b - size / curvature * image
    return x, bool(b @ b <= enough)


def preconditioner(point: Split, ridge: Floats) -> Map:
    """Nearly the inverse of the Jacobian + ``ridge``."""
    values, links, first = point.cycles()
    shape, squares = (len(first) - 1, len(ridge)), np.bincount(links, values**2, len(ridge))
    # Rounding must not hide the ridge.
    ridge = np.maximum(ridge, LEAST_RIDGE * squares)
    if shape[0] * shape[1] * min(shape) <= DENSE:
        return _dense_inverse(values, links, first, ridge)
    rows = sparse.csr_array((values, links, first), shape)
    if (np.diff(first) ** 2.0).sum() <= (np.bincount(links) ** 2.0).sum():
        return _factored(rows.T @ rows + sparse.diags_array(ridge))
    scaled = sparse.csr_array((values / ridge[links], links, first), shape)
    solve, back = _factored(scaled @ rows.T + sparse.eye_array(shape[0])), scaled.T
    return lambda b: b / ridge - back @ solve(scaled @ b)  # Woodbury's identity


def _dense_inverse(values: Floats, links: Ints, first: Ints, ridge: Floats) -> Map:
    rows, scale = np.zeros((len(first) - 1, len(ridge))), ridge**-0.5
    rows[np.arange(len(rows)).repeat(np.diff(first)), links] = values * scale[links]
    if not len(rows):
        return lambda b: b / ridge
    wide = len(rows) < len(ridge)
    matrix = rows @ rows.T if wide else rows.T @ rows
    solve = partial(lapack.dgetrs, *lapack.dgetrf(matrix + np.eye(len(matrix)))[:2])
    if wide:
        return lambda b: scale * (scale * b - solve(rows @ (scale * b))[0] @ rows)
    return lambda b: scale * solve(scale * b)[0]


def _factored(matrix: sparse.sparray) -> Map:
    matrix, options = sparse.csc_array(matrix), {"SymmetricMode": True}
    return sparse_linalg.splu(matrix, "MMD_AT_PLUS_A", 0.0, options=options).solve
