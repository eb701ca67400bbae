"""A vast cost that no choice can change must not end a solve early."""

import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torcheq as teq

TRIPS = torch.tensor([[0.0, 900.0], [0.0, 0.0]], dtype=torch.float64)


def town(connector_time=1.0, connector_alpha=0.0, **fields):
    """A connector that every trip takes, and then three roads side by side."""
    links = {
        "from_node": ["home", "x", "x", "x"],
        "to_node": ["x", "work", "work", "work"],
        "free_flow_time": [connector_time, 10.0, 12.0, 15.0],
        "capacity": [1000.0, 200.0, 250.0, 300.0],
    }
    network = teq.Network.from_frame(pd.DataFrame(links), ["home", "work"])
    return network.replace(alpha=[connector_alpha, 0.15, 0.15, 0.15], **fields)


VAST = {
    "toll": lambda cost: town(toll=[cost, 0, 0, 0], toll_factor=1.0),
    "toll on every road": lambda cost: town(toll=[0, cost, cost, cost], toll_factor=1.0),
    "length": lambda cost: town(length=[cost, 0, 0, 0], distance_factor=1.0),
    "constant connector": lambda cost: town(cost),
    "congested connector": lambda cost: town(cost, 0.15),
}


@pytest.mark.parametrize("kind", VAST)
@pytest.mark.parametrize("options", [{}, {"engine": "scatter"}, {"method": "frank-wolfe"}])
def test_the_roads_come_to_equal_times(kind, options):
    result = teq.assign(VAST[kind](1e6), TRIPS, **options)
    times = result.times[1:]
    assert result.flows[1:].sum() == pytest.approx(900)
    assert times.max() - times.min() < 1e-4
    assert result.gap < 1e-11
    assert result.history["iteration"].tolist() == list(range(result.iterations + 1))
    assert result.history["passes"].is_monotonic_increasing
    assert result.settings["gap"] == 1e-8


@pytest.mark.parametrize("kind", VAST)
def test_logit_routes_ignore_it_too(kind):
    found = teq.assign(VAST[kind](1e6), TRIPS, route_gamma=1.0).flows
    assert_close(found, teq.assign(town(), TRIPS, route_gamma=1.0).flows, rtol=1e-6, atol=0)


def test_a_dual_method_reaches_the_gap_that_it_would_without_the_toll():
    result = teq.assign(VAST["toll"](1e6), TRIPS, method="ustm", gap=1e-3)
    paid = result.flows[1:] @ result.times[1:]
    assert paid - 900 * result.times[1:].min() < 2e-2 * paid


def test_two_stages_on_a_network_with_a_tolled_zone():
    network, trips = teq.datasets.city(4)
    totals = trips.sum(1), trips.sum(0)
    toll = 1e6 * (network.tail == network.zone_nodes[1]).double()
    found = teq.two_stage(
        network.replace(toll=toll, toll_factor=1.0), *totals, 10.0, intrazonal=False
    )
    expected = teq.two_stage(network.replace(toll=0.0), *totals, 10.0, intrazonal=False, gap=1e-12)
    assert (found.flows - expected.flows).abs().max() < 1e-3 * expected.flows.max()


@pytest.mark.parametrize("kind", VAST)
def test_costs_that_leave_no_digits_are_refused(kind):
    with pytest.raises(teq.ConvergenceError, match="vast constant costs"):
        teq.assign(VAST[kind](1e14), TRIPS)


def test_each_sample_goes_on_as_it_would_alone():
    tolls = torch.zeros(4, 4, dtype=torch.float64)
    tolls[:, 0] = torch.tensor([0.0, 1e14, 1e4, 1e6])
    options = {"gap": 1e-5, "strict": False}
    result = teq.assign(town(toll=tolls, toll_factor=1.0), TRIPS, **options)
    assert result.converged.tolist() == [True, False, True, True]
    for sample, toll in enumerate(tolls):
        alone = teq.assign(town(toll=toll, toll_factor=1.0), TRIPS, **options)
        assert alone.iterations == result.iterations[sample]
        assert_close(alone.flows, result.flows[sample])


def test_the_users_limit_covers_both_parts_of_the_solve():
    with pytest.raises(teq.ConvergenceError) as caught:
        teq.assign(VAST["toll"](1e6), TRIPS, method="frank-wolfe", gap=1e-5, max_iterations=2)
    assert caught.value.result.iterations == 2
    assert caught.value.result.gap < 1e-5


def test_a_jam_is_no_vast_constant():
    assert teq.assign(town(1.0, 0.15, capacity=[0.1, 200, 250, 300]), TRIPS).converged
