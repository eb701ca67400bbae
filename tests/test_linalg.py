import numpy as np
import pytest
import torch

from torcheq.numerics.linalg import solve_symmetric


def random(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def test_conjugate_gradients_match_a_direct_solve():
    matrix, wanted = random(30, 30) @ random(30, 30).T + torch.eye(30), random(30)
    found, converged, error = solve_symmetric(matrix.mv, wanted, 1e-13)
    torch.testing.assert_close(found, torch.linalg.solve(matrix, wanted), rtol=1e-9, atol=1e-12)
    assert converged
    assert error < 1e-12
    found, converged, error = solve_symmetric(matrix.mv, 0 * wanted, 1e-13)
    assert not found.any()
    assert converged
    assert error == 0


def test_arrays_are_solved_as_tensors_are():
    matrix, wanted = (random(30, 30) @ random(30, 30).T + torch.eye(30)).numpy(), random(30).numpy()
    found, converged, _ = solve_symmetric(matrix.dot, wanted, 1e-13)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, wanted), rtol=1e-9, atol=1e-12)
    assert converged
    assert not solve_symmetric(matrix.dot, wanted, 1e-13, max_steps=3).converged


@pytest.mark.parametrize("definite", [False, True])
def test_each_sample_takes_the_steps_that_it_would_take_alone(definite):
    matrices = random(4, 30, 30) @ random(4, 30, 30).mT + torch.eye(30)
    wanted, tolerances = random(4, 30, seed=1), torch.tensor([1e-1, 1e-13, 1e-3, 1e-3])
    wanted[2], wanted[3, 0] = 0.0, torch.nan
    found = solve_symmetric(
        lambda x: (matrices @ x[..., None])[..., 0], wanted, tolerances, definite=definite
    )
    assert found.converged.tolist() == [True, True, True, False]
    for k in range(3):
        alone = solve_symmetric(matrices[k].mv, wanted[k], tolerances[k].item())
        torch.testing.assert_close(found.solution[k], alone.solution, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("preconditioned_norm", [False, True])
def test_a_diagonal_undoes_bad_scaling(preconditioned_norm):
    scale, wanted = torch.logspace(0, 6, 30, dtype=torch.float64), random(30, seed=1)
    matrix = scale[:, None] * (random(30, 30) @ random(30, 30).T / 30 + torch.eye(30)) * scale
    found = solve_symmetric(
        matrix.mv,
        wanted,
        1e-10,
        max_steps=20,
        precondition=matrix.diagonal().reciprocal().mul,
        preconditioned_norm=preconditioned_norm,
    ).solution
    torch.testing.assert_close(found, torch.linalg.solve(matrix, wanted), rtol=1e-7, atol=0.0)


@pytest.mark.parametrize("outside", [1e-10, 1e-6, 1e-2, 1.0])
@pytest.mark.parametrize("seed", range(3))
def test_a_singular_system_ends_soon_and_says_so(seed, outside):
    factor = random(60, 40, seed=seed) - 0.5
    matrix, products = factor @ factor.T, []
    exact = factor @ random(40, seed=9)

    def product(vector):
        products.append(vector)
        return matrix.mv(vector)

    wanted = matrix.mv(exact) + outside * random(60, seed=8)
    found, converged, error = solve_symmetric(product, wanted, 1e-13, max_steps=20_000)
    assert not converged
    assert len(products) < 200
    assert error == pytest.approx((matrix.mv(found) - wanted).norm() / wanted.norm())
    assert error < 10 * outside
    assert (found - exact).norm() < 100 * outside * exact.norm()


def test_a_matrix_that_is_not_positive_stops_the_steps():
    diagonal = torch.tensor([1.0, -2.0], dtype=torch.float64)
    found, converged, _ = solve_symmetric(diagonal.mul, torch.ones_like(diagonal), 1e-8)
    assert not converged
    assert not found.any()
