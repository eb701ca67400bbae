import torch

from torcheq.numerics.linalg import conjugate_gradients


def random(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def test_conjugate_gradients_match_a_direct_solve():
    matrix, wanted = random(30, 30) @ random(30, 30).T + torch.eye(30), random(30)
    found = conjugate_gradients(matrix.mv, wanted, 1e-13)
    torch.testing.assert_close(found, torch.linalg.solve(matrix, wanted), rtol=1e-9, atol=1e-12)
    assert not conjugate_gradients(matrix.mv, 0 * wanted, 1e-13).any()


def test_each_sample_takes_the_steps_that_it_would_take_alone():
    matrices = random(4, 30, 30) @ random(4, 30, 30).mT + torch.eye(30)
    wanted, tolerances = random(4, 30, seed=1), torch.tensor([1e-1, 1e-13, 1e-3, 1e-3])
    wanted[2], wanted[3, 0] = 0.0, torch.nan
    found = conjugate_gradients(lambda x: (matrices @ x[..., None])[..., 0], wanted, tolerances)
    for k in range(3):
        alone = conjugate_gradients(matrices[k].mv, wanted[k], tolerances[k].item())
        torch.testing.assert_close(found[k], alone, rtol=1e-4, atol=1e-6)


def test_a_diagonal_undoes_bad_scaling():
    scale, wanted = torch.logspace(0, 6, 30, dtype=torch.float64), random(30, seed=1)
    matrix = scale[:, None] * (random(30, 30) @ random(30, 30).T / 30 + torch.eye(30)) * scale
    found = conjugate_gradients(matrix.mv, wanted, 1e-10, 20, matrix.diagonal())
    torch.testing.assert_close(found, torch.linalg.solve(matrix, wanted), rtol=1e-7, atol=0.0)
