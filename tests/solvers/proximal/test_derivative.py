"""The derivative on the proximal method's routes, against central differences."""

import pytest
import torch

import torcheq as teq
from tests.support import build, random_network, trips
from torcheq.implicit import cycles as tensor_cycles


def diamonds():
    """Two in series. Two routes can use all their links, and differ by only one cycle."""
    links = [(1, 3, 1, 5), (1, 3, 1, 5), (3, 2, 2, 4), (3, 2, 2, 4)]
    return build(links, zones=2), trips(2, {(1, 2): 10})


def flat():
    """Some links have constant time."""
    network, demand = random_network(2)
    return network.replace(
        alpha=network.alpha * (torch.arange(network.num_links) % 4 > 0)
    ), 4 * demand


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("case", [diamonds, flat])
def test_a_batch_of_classes_has_the_gradient_of_central_differences(case, dense, monkeypatch):
    if not dense:
        monkeypatch.setattr(tensor_cycles, "DENSE", 0)
    network, demand = case()
    generator = torch.Generator().manual_seed(0)
    direction, weights = torch.rand(2, network.num_links, generator=generator).double()
    batch = torch.stack([demand, 1.5 * demand])

    def score(step, method):
        moved = network.replace(capacity=network.capacity * (1 + step * direction))
        users = [teq.UserClass("car", 0.7 * batch), teq.UserClass("van", 0.2 * batch, pce=1.5)]
        return teq.assign(moved, users, method=method, gap=1e-13).times @ weights

    step = torch.zeros(2, 1, dtype=torch.float64, requires_grad=True)
    score(step, "proximal").sum().backward()
    expected = (score(1e-4, "routes") - score(-1e-4, "routes")) / 2e-4
    torch.testing.assert_close(step.grad[:, 0], expected, rtol=1e-4, atol=0)
