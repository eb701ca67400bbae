import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests.solvers.logit.test_newton import assert_close_in_sum, assert_gravity, dense_loading
from tests.support import grid, random_network

EXACT = {"gap": 1e-10, "residual": 1e-9}


def doubles(*values):
    return torch.tensor(values, dtype=torch.float64)


def solve(model, network, demand, gamma, **options):
    options = {"route_gamma": gamma} | EXACT | options
    if model == "assign":
        return teq.assign(network, demand, **options)
    return teq.two_stage(network, demand.sum(-1), demand.sum(-2), 10.0, **options)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("assign", {}),
        ("two-stage", {}),
        ("assign", {"engine": "scatter", "route_set": "efficient"}),
    ],
)
def test_unlike_samples_each_reach_their_fixed_point(model, options):
    network, demand = random_network(1)
    demand = demand * doubles(0, 0.2, 1, 1.3, 1.6)[:, None, None]
    demand[2, 1] = demand[3, :, 0] = 0
    gammas, route_set = doubles(1, 1.5, 1, 0.8, 1.2), options.get("route_set", "walks")
    result = solve(model, network, demand, gammas, **options)
    assert len(set(result.iterations.tolist())) > 2
    for k in range(1, 5):
        own = result[k]
        flows, skims = dense_loading(network, own.costs, own.demand, gammas[k], route_set)
        assert_close_in_sum(own.flows, flows, 2e-9)
        assert_close(own.skims, skims, rtol=1e-9, atol=1e-9)
        if model == "two-stage":
            assert_gravity(own, skims, demand[k], 10.0)


@pytest.mark.parametrize("most", [3, 7])
def test_each_sample_takes_the_steps_that_it_would_take_alone(most, monkeypatch):
    # A stiff sample keeps the products of its whole batch in double precision.
    monkeypatch.setattr("torcheq.routing.compiled.logit.MOST_GAIN", -1)
    network, demand = grid()
    demand, gammas = demand * doubles(0.1, 1, 2, 3)[:, None, None], doubles(0.5, 0.01, 0.9, 0.1)
    options = {"max_iterations": most, "strict": False}
    together = solve("assign", network, demand, gammas, **options)
    for k in range(4):
        alone = solve("assign", network, demand[k], gammas[k], **options)
        assert together[k].iterations == alone.iterations
        assert together[k].gap == pytest.approx(alone.gap, rel=1e-3, abs=1e-12)
        assert_close_in_sum(together[k].flows, alone.flows, 1e-5)


def test_a_sample_that_overflows_harms_no_other():
    network, demand = random_network(1)
    days = demand * doubles(1, 1e200, 2, 1, 1, 1)[:, None, None]
    result = solve("assign", network, days, 1.0, strict=False)
    assert result.converged.tolist() == [True, False, True, True, True, True]
    assert_close_in_sum(result.flows[2], solve("assign", network, days[2], 1.0).flows, 1e-8)


def test_classes_start_from_their_own_samples():
    network, demand = random_network(1)
    days = demand * doubles(1, 2, 0.5)[:, None, None]
    classes = [teq.UserClass("car", days), teq.UserClass("truck", demand.T / 4, closed_links=[3])]
    cold = teq.assign(network, classes, route_gamma=1.5, **EXACT)
    for k in range(3):
        for own in cold[k].classes.values():
            assert_close_in_sum(
                own.flows, dense_loading(network, own.costs, own.demand, 1.5)[0], 1e-8
            )
    warm = teq.assign(network, classes, route_gamma=1.5, start=cold, **EXACT)
    assert warm.iterations.max() <= 1
    assert_close_in_sum(warm.flows, cold.flows, 1e-8)
