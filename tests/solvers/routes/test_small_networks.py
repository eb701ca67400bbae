"""The compiled loop: it finishes the usual sample by itself, and leaves the rest unharmed."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests import judge
from tests.support import random_network
from torcheq.solvers import methods, small_networks

FACTORS = torch.tensor([1.0, 0.0, 2.5, 0.01, 1.4], dtype=torch.float64)


@pytest.fixture
def only_compiled(monkeypatch):
    monkeypatch.delattr(methods.Solver, "_by_steps")


def misfit(network, trips, **options):
    """A result, and the gradient of a squared misfit of its flows in the capacities."""
    capacity = network.capacity.clone().requires_grad_()
    result = teq.assign(network.replace(capacity=capacity), trips, **options)
    return result, torch.autograd.grad((result.flows - 1).square().sum(), capacity)[0]


def gap_of(network, result):
    result = result.detach()
    assert judge.imbalance(network, result.flows, result.demand) < 1e-12
    return judge.excess(network, result.costs, result.flows, result.demand)


@pytest.mark.parametrize("seed", range(6))
def test_it_reports_true_gaps_and_settles_to_rounding_error(only_compiled, seed):
    network, demand = random_network(seed, awkward=seed % 2 == 1)
    rough = teq.assign(network, demand, gap=1e-3)
    np.testing.assert_allclose(rough.times, judge.bpr_times(network, rough.flows))
    assert rough.gap == pytest.approx(gap_of(network, rough), abs=1e-13)
    assert gap_of(network, misfit(network, demand)[0]) < 1e-14


@pytest.mark.parametrize("options", [{}, {"system_optimum": True}])
@pytest.mark.parametrize("seed", range(3))
def test_it_has_the_gradient_of_a_solve_step_by_step(monkeypatch, seed, options):
    network, demand = random_network(seed)
    trips = FACTORS[:, None, None] * demand
    result, gradient = misfit(network, trips, **options)
    monkeypatch.setattr(small_networks, "_applies", lambda *_: False)
    watched, expected = misfit(network, trips, **options)
    assert_close(result.times, watched.times, rtol=1e-10, atol=0)
    assert_close(gradient, expected, rtol=1e-6, atol=1e-6)


def test_a_start_whose_busiest_link_has_closed_is_rerouted(only_compiled):
    network, demand = teq.datasets.city(4)
    start = teq.assign(network, demand)
    assert teq.assign(network, demand, start=start).iterations == 0
    is_road = (network.tail >= network.num_zones) & (network.head >= network.num_zones)
    busiest = (start.flows * is_road).argmax()
    closed = network.replace(open_links=torch.arange(network.num_links) != busiest)
    warm, _ = misfit(closed, demand, start=start)
    assert warm.flows[busiest] == 0
    assert_close(warm.flows, misfit(closed, demand)[0].flows, rtol=1e-9, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "limit"), [("ROOM", 1), ("LINKS_PER_NODE", 0), ("MAX_ITERATIONS", 1)]
)
def test_a_sample_that_it_leaves_unfinished_is_solved_all_the_same(monkeypatch, name, limit):
    network, demand = random_network(1)
    trips = FACTORS[:, None, None] * demand
    expected, slope = misfit(network, trips)
    monkeypatch.setattr(small_networks, name, limit)
    result, gradient = misfit(network, trips)
    assert_close(result.flows, expected.flows, rtol=1e-9, atol=1e-7)
    assert_close(gradient, slope, rtol=1e-6, atol=1e-6)


def test_no_bit_depends_on_the_number_of_threads(only_compiled):
    network, demand = teq.datasets.city(4)
    trips = FACTORS[:, None, None] * demand
    before, found = torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            result, gradient = misfit(network, trips)
            found.append((result.flows, result.skims, gradient))
    finally:
        torch.set_num_threads(before)
    assert all(map(torch.equal, *found))
