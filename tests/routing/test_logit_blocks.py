"""The kernels' products for logit routes, against the scatter engine's."""

import pytest
import torch
from torch.testing import assert_close

from tests.routing.test_batched_routes import noise
from tests.support import random_network
from torcheq.routing.route_models import LogitRoutes
from torcheq.routing.router import Router

ROUTE_SETS = [{}, {"route_set": "efficient"}, {"max_links": 5}]
MILD = torch.ones(1)


def both(options):
    """Each engine's routes from 21 origins, the trips and a tangent. One sample underflows."""
    network, _ = random_network(1, nodes=30, zones=21)
    costs = torch.tensor([[3.0], [400]]) + noise(2, network.num_links)
    costs[:, ::9] = torch.inf
    model = LogitRoutes(torch.tensor([0.7, 0.4]).double(), **options)
    routes = [Router(network, model, engine).at(costs) for engine in ("auto", "scatter")]
    return *routes, noise(2, 21, 21), noise(*costs.shape) - 0.5


def products(routes, demand, values):
    product = routes.linearise(demand)
    elastic = product(values, lambda d_skims: (-demand * d_skims,))
    return torch.stack([routes.load(demand) * values, product(values, None), elastic])


@pytest.mark.parametrize("options", ROUTE_SETS, ids=str)
def test_the_engines_agree_in_blocks_with_and_without_underflow(options, monkeypatch):
    monkeypatch.setattr("torcheq.routing.compiled.logit.LANES", 16)
    routes, portable, demand, values = both(options)
    expected = products(portable, demand, values)
    assert_close(routes.skims, portable.skims, rtol=1e-13, atol=0)
    assert_close(products(routes, demand, values), expected, rtol=1e-9, atol=1e-9)
    assert_close(portable.linearise(demand)(values, 0 * demand), expected[1])


@pytest.mark.parametrize(("trips", "tangent"), [(1, 1), (1e60, 1e-70), (1e-60, 1e70)])
@pytest.mark.parametrize("options", ROUTE_SETS[::2], ids=str)
def test_rough_products_have_single_precision_at_any_scale(options, trips, tangent):
    routes, _, demand, values = both(options)
    at = trips * demand, tangent * values
    exact, rough = products(routes, *at), products(routes.rough(MILD), *at)
    errors = (rough - exact).norm(dim=-1) / exact.norm(dim=-1)
    assert 0 < errors.min() <= errors.max() < 1e-5


def test_products_stay_exact_where_errors_are_magnified_or_shares_would_not_fit(monkeypatch):
    routes, *_ = both({})
    assert routes.rough(1e9 * MILD) is routes.rough(torch.nan * MILD) is routes
    monkeypatch.setattr("torcheq.routing.compiled.logit.MOST_SHARES", 100)
    assert routes.rough(MILD) is routes
