import numpy as np
import pytest
import torch

import torcheq as teq
from tests import judge
from tests.support import build
from torcheq.routing.route_models import BestRoutes
from torcheq.routing.router import Router


def reachable(network, closed):
    return Router(network, BestRoutes()).reachable(closed)


@pytest.mark.parametrize("links", [12, 25, 50])
def test_the_pairs_with_a_route_are_those_that_scipy_finds(links):
    rng = np.random.default_rng(links)
    for _ in range(40):
        ends = rng.integers(1, 9, (links, 2)).tolist()
        network = build([(*pair, 1, 1) for pair in ends], zones=3, closed=rng.integers(4))
        closed = torch.from_numpy(rng.random(links) < rng.choice([0, 0.3, 1], p=[0.5, 0.4, 0.1]))
        costs = network.free_flow_time.masked_fill(closed, torch.inf)
        expected = judge.skims(network, costs) < np.inf
        np.testing.assert_array_equal(reachable(network, closed), expected)


def test_a_city_needs_no_skim(monkeypatch):
    network, _ = teq.datasets.city(12)
    monkeypatch.delattr(BestRoutes, "find")
    assert reachable(network, torch.zeros(network.num_links, dtype=torch.bool)).all()
