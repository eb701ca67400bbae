import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests import judge
from tests.support import city, grid, nine_nodes, public, random_network, rough_city


def solve(network, demand, gamma, **options):
    return teq.two_stage(network, demand.sum(1), demand.sum(0), gamma, **options)


@pytest.mark.parametrize(
    ("name", "intrazonal", "per_trip"),
    [
        ("SiouxFalls", True, -50.5772099670),
        ("SiouxFalls", False, -48.5122522481),
        ("Anaheim", True, -51.5105843607),
        ("Anaheim", False, -49.6450500673),
        ("Chicago-Sketch", True, -80.4597730803),
        ("Chicago-Sketch", False, -78.9951822969),
    ],
)
def test_reference_objectives(name, intrazonal, per_trip):
    network, demand = public(name)
    result = solve(network, demand, 10.0, intrazonal=intrazonal, gap=1e-10)
    assert (result.objective / demand.sum()).item() == pytest.approx(per_trip, abs=1e-7)


@pytest.mark.parametrize(
    ("case", "scale", "gamma"),
    [
        (rough_city, 1, 10),
        (rough_city, 2, 1),
        (grid, 1, 0.5),
        (grid, 3, 10),
        (grid, 10, 1000),
        (city, 3, 0.1),
    ],
)
@pytest.mark.parametrize("intrazonal", [True, False])
def test_hard_cases_converge_by_default(case, scale, gamma, intrazonal):
    network, demand = case()
    result = solve(network, scale * demand, gamma, intrazonal=intrazonal)
    assert result.gap <= 1e-8
    assert_close(result.demand.sum(0), scale * demand.sum(0), rtol=1e-9, atol=0)


@pytest.mark.parametrize("case", [grid, rough_city])
def test_the_residual_reaches_ten_digits(case):
    network, demand = case()
    result = solve(network, demand, 10.0, residual=1e-10)
    wanted = judge.gravity(result.skims, demand.sum(1), demand.sum(0), 10.0)
    distance = np.abs(result.demand.numpy() - wanted).sum() / wanted.sum()
    assert distance == pytest.approx(result.residual, abs=3e-12)
    assert result.residual <= 1e-10


@pytest.mark.parametrize("seed", range(40))
def test_awkward_networks_meet_both_conditions(seed):
    network, demand = random_network(seed, awkward=True)
    demand, gamma = demand * (1 + seed % 3), (2.0, 10.0, 1000.0, 50.0)[seed % 4]
    result = solve(network, demand, gamma, gap=1e-13, residual=1e-11)
    times = judge.bpr_times(network, result.flows)
    assert judge.excess(network, times, result.flows, result.demand) < 2e-13
    assert judge.imbalance(network, result.flows, result.demand) < 1e-13
    wanted = judge.gravity(judge.skims(network, times), demand.sum(1), demand.sum(0), gamma)
    np.testing.assert_allclose(result.demand, wanted, atol=1e-10 * wanted.sum())


@pytest.mark.parametrize("iterations", [0, 1, 3])
def test_the_gap_of_an_early_stop_bounds_its_error(iterations):
    network, demand = random_network(0)
    exact = solve(network, 3 * demand, 5.0, gap=1e-13)
    early = solve(network, 3 * demand, 5.0, max_iterations=iterations, strict=False)
    assert 0 < early.objective - exact.objective <= early.gap * (early.flows @ early.costs)
    wanted = judge.gravity(
        judge.skims(network, early.costs), 3 * demand.sum(1), 3 * demand.sum(0), 5
    )
    divergence = 5 * (early.demand * (early.demand / torch.from_numpy(wanted)).log()).sum()
    on_routes = judge.excess(network, early.costs, early.flows, early.demand)
    assert early.gap == pytest.approx(on_routes + float(divergence / (early.flows @ early.costs)))


def test_barred_pairs_get_no_trips():
    network, demand = random_network(1)
    pairs = torch.ones(5, 5, dtype=torch.bool)
    pairs[0, 3] = pairs[2, 1] = False
    result = solve(network, demand, 5.0, pairs=pairs, intrazonal=False, residual=1e-10)
    costs = result.skims.masked_fill(~pairs, torch.inf).fill_diagonal_(torch.inf)
    wanted = judge.gravity(costs, demand.sum(1), demand.sum(0), 5.0)
    np.testing.assert_allclose(result.demand, wanted, rtol=1e-7)


@pytest.mark.parametrize("gamma", [3.0, 5.0, 10.0, 20.0, 50.0])
def test_steps_keep_the_totals_after_one_that_was_only_rounding_error(gamma):
    network, demand = nine_nodes()
    result = solve(network, demand, gamma)
    for side in (0, 1):
        assert_close(result.demand.sum(side), demand.sum(side), rtol=1e-12, atol=0)


def test_a_warm_start_saves_iterations():
    network, demand = teq.datasets.city(10)
    start = solve(network, demand, 10.0, gap=1e-10)
    network = network.replace(capacity=network.capacity * 1.001)
    cold, warm = (solve(network, demand, 10.0, gap=1e-10, start=s) for s in (None, start))
    assert warm.iterations < cold.iterations
    assert warm.objective.item() == pytest.approx(cold.objective.item(), rel=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_a_start_from_another_problem_finds_the_same_equilibrium(seed):
    network, demand = random_network(seed, awkward=True)
    other = network.replace(capacity=network.capacity / 2)
    cold = solve(network, demand, 5.0, residual=1e-10)
    for start in (teq.assign(other, demand.T.triu()), solve(other, demand.T.triu(), 50.0)):
        warm = solve(network, demand, 5.0, residual=1e-10, start=start)
        assert_close(warm.demand, cold.demand, rtol=1e-7, atol=1e-7)
        assert judge.imbalance(network, warm.flows, warm.demand) < 1e-13


def test_an_accuracy_beyond_float64_ends_with_an_error():
    with pytest.raises(teq.ConvergenceError, match="can improve no further") as caught:
        solve(*teq.datasets.city(8), 5.0, residual=1e-20)
    assert caught.value.result.residual < 1e-12
