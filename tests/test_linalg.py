import torch

from torcheq.linalg import conjugate_gradients


def random(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def test_conjugate_gradients_match_a_direct_solve():
    matrix, wanted = random(30, 30) @ random(30, 30).T + torch.eye(30), random(30)
    found = conjugate_gradients(matrix.mv, wanted, 1e-13)
    torch.testing.assert_close(found, torch.linalg.solve(matrix, wanted), rtol=1e-9, atol=1e-12)
    assert not conjugate_gradients(matrix.mv, 0 * wanted, 1e-13).any()
