"""Gradients at the default gap, where nearly empty links leave the flows unsettled."""

import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests.implicit.cases import everything, leaves, number, town
from tests.support import build, city, trips


def nearly_empty(share):
    """Two pairs: one that sets the scale of the gap, and one with two nearly empty routes."""
    links = [(1, 2, 50, 1000), (3, 4, 1, 100), (3, 4, 1, 100 * share)]
    return build(links, zones=4), trips(4, {(1, 2): 1000, (3, 4): 10})


@pytest.mark.parametrize("engine", ["auto", "scatter"])
def test_a_route_that_the_gap_does_not_see_counts_in_the_derivative(engine):
    network, demand = nearly_empty(2.0)
    toll, capacity = leaves(network.toll, network.capacity)
    result = teq.assign(network.replace(toll=toll, capacity=capacity), demand, engine=engine)
    assert abs(teq.assign(network, demand, engine=engine).flows[1] - 10 / 3) > 0.1

    # At equilibrium both have the ratio 1/30.
    assert_close(result.flows[1:], number([10, 20]) / 3, rtol=1e-6, atol=0)
    slopes = 0.15 * 4 / 30**3 / number([100, 200])
    of_toll, of_capacity = torch.autograd.grad(result.flows[1], (toll, capacity), retain_graph=True)
    assert_close(of_toll, number([0, -1, 1]) / slopes.sum(), rtol=1e-2, atol=0)
    assert_close(of_capacity, number([0, 2, -1]) / 90, rtol=1e-2, atol=0)
    # Their marginal times are equal too, so a shift between them saves no time.
    assert torch.autograd.grad(result.total_time, toll)[0].abs().max() < 0.1


@pytest.mark.parametrize("options", [{}, {"gap": 1e-3}, {"route_gamma": 0.5}], ids=str)
def test_the_gradient_of_the_objective_in_the_tolls_is_the_flows(options):
    network, demand = city()
    (toll,) = leaves(network.toll)
    totals = demand.sum(1), demand.sum(0), 5.0
    options = options | {"route_set": network} if "route_gamma" in options else options
    result = teq.two_stage(network.replace(toll=toll), *totals, **options)
    result.objective.backward()
    assert_close(toll.grad, result.flows.detach())


@pytest.mark.parametrize("engine", ["auto", "scatter"])
@pytest.mark.parametrize("alpha", [0.0, 0.15])
def test_damping_is_added_to_every_slope(engine, alpha):
    network = build([(1, 2, 5, 10), (1, 2, 5, 10, alpha, 4)], zones=2)
    (toll,) = leaves(network.toll)
    network = network.replace(toll=toll, free_flow_time=number([5, 5 if alpha else 5.75]))
    teq.assign(network, trips(2, {(1, 2): 20}), damping=0.5, engine=engine).flows[0].backward()
    assert_close(toll.grad, number([-1, 1]) / (2 * 0.5 + 0.3 + 2 * alpha))


@pytest.mark.parametrize("route_gamma", [0.0, 1.5])
def test_damping_changes_no_value_and_bounds_the_derivative(route_gamma):
    network, demand = town()

    def solve(toll, damping):
        layer = teq.nn.TwoStage(network, route_gamma=route_gamma, damping=damping)
        return layer(demand.sum(1), demand.sum(0), 6.0, toll=toll)

    (toll,) = leaves(network.toll)
    results = [solve(toll, damping) for damping in (0.0, 10.0)]
    assert torch.equal(*map(everything, results))
    plain, damped = (torch.autograd.grad(x.flows[0], toll)[0].norm() for x in results)
    assert 0 < damped < network.toll_factor / 10 < plain


@pytest.mark.parametrize("damping", [-1, float("nan"), float("inf"), "1"])
def test_bad_damping_is_refused(damping):
    with pytest.raises(teq.InputError, match="damping must be"):
        teq.assign(*town(), damping=damping)


def test_dropped_zones_have_the_gradient_of_the_totals_that_are_left():
    network = build([(1, 2, 5, 10), (2, 1, 6, 10)], zones=3)

    def flows(departures, arrivals):
        options = {"intrazonal": False, "unreachable": "drop", "balance": "departures"}
        with pytest.warns(teq.InputWarning, match="dropped"):
            return teq.two_stage(network, departures, arrivals, 4.0, **options).flows

    assert torch.autograd.gradcheck(flows, leaves(number([5, 7, 2]), number([7, 5, 2])))
