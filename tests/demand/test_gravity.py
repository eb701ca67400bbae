import torch

import torcheq as teq
from torcheq.demand.gravity import Gravity
from torcheq.origins import Origins


def random(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def test_the_jacobian_matches_central_differences():
    costs, change, given = 10 * random(6, 6), random(6, 6, seed=1), random(6, 6, seed=2)
    given[1] = given[:, 4] = 0

    def trips(step):
        return teq.distribute(costs + step * change, given.sum(1), given.sum(0), 2.0)

    model = Gravity(given.sum(1), given.sum(0), torch.tensor(2.0), given >= 0, origins=Origins(6))
    (found,) = model.linearise(costs, trips(0))(change)
    torch.testing.assert_close(found, (trips(1e-4) - trips(-1e-4)) / 2e-4, rtol=1e-6, atol=1e-9)
