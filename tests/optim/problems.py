"""Convex problems with no traffic in them, each with SciPy's answer."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit


class Problem(NamedTuple):
    blocks: list
    loss: object
    answer: np.ndarray

    @property
    def point(self):
        return torch.cat([p.detach() for block in self.blocks for p in block["params"]])

    def error(self):
        return np.abs(self.point.cpu().numpy() - self.answer).max()


def _split(matrix, sizes, curvature, given, dtype, device, **more):
    """Blocks of zeros for groups of the matrix's columns, and the matrix as a tensor."""
    matrix, blocks = torch.tensor(matrix, dtype=dtype, device=device), []
    for columns in matrix.split(sizes, 1):
        block = {"params": [matrix.new_zeros(columns.shape[1], requires_grad=True)], **more}
        if given:
            block["lipschitz"] = curvature(float(torch.linalg.matrix_norm(columns, 2)) ** 2)
        blocks.append(block)
    return matrix, blocks, [block["params"][0] for block in blocks]


def _least(function, size, **options):
    tight = {"ftol": 0, "gtol": 1e-12, "maxiter": 10_000}
    return minimize(
        function, np.zeros(size), jac=True, method="L-BFGS-B", options=tight, **options
    ).x


def shrink(penalty, point, step):
    return torch.nn.functional.softshrink(point, penalty * step)


@functools.cache
def _lasso(seed):
    rng, penalty = np.random.default_rng(seed), 4.0
    a = rng.normal(size=(40, 12)) * np.linspace(1, 0.4, 12)
    b = a @ (rng.normal(size=12) * (np.arange(12) % 2)) + 0.3 * rng.normal(size=40)

    def in_parts(z):
        rest = a @ (z[:12] - z[12:]) - b
        return rest @ rest / 2 + penalty * z.sum(), np.r_[a.T @ rest, -a.T @ rest] + penalty

    parts = _least(in_parts, 24, bounds=[(0, None)] * 24)
    return a, b, penalty, parts[:12] - parts[12:]


def lasso(seed=0, given=False, scale=1.0, dtype=torch.float64, device="cpu"):
    a, b, penalty, answer = _lasso(seed)
    prox = functools.partial(shrink, scale * penalty)
    matrix, blocks, xs = _split(a, [3, 4, 5], lambda x: scale * x, given, dtype, device, prox=prox)
    wanted = matrix.new_tensor(b)

    def loss():
        return scale * (matrix @ torch.cat(xs) - wanted).square().sum() / 2

    return Problem(blocks, loss, answer)


def logistic(seed=0, given=False):
    rng, ridge = np.random.default_rng(seed), 0.02
    a = rng.normal(size=(100, 8)) * np.linspace(2, 0.5, 8)
    a *= np.sign(a @ rng.normal(size=8) + 2 * rng.normal(size=100))[:, None]

    def both(x):
        value = np.logaddexp(0, -a @ x).mean() + ridge * x @ x / 2
        return value, ridge * x - a.T @ expit(-a @ x) / 100

    matrix, blocks, xs = _split(a, [2, 6], lambda x: x / 400 + ridge, given, torch.float64, "cpu")

    def loss():
        x = torch.cat(xs)
        return ridge * x @ x / 2 - torch.nn.functional.logsigmoid(matrix @ x).mean()

    return Problem(blocks, loss, _least(both, 8))


def run(optimizer, closure, steps, until=None):
    """So many steps, or fewer if ``until()`` holds after five in a row."""
    streak = 0
    for _ in range(steps):
        optimizer.step(closure)
        if until and (streak := streak + 1 if until() else 0) == 5:
            break
    return optimizer
