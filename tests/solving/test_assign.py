from unittest import mock

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests import judge
from tests.support import braess, build, nine_nodes, public, random_network, trips
from torcheq.equilibrium import solved_of
from torcheq.routing.tensor import scatter


def test_braess_paradox():
    network, demand = braess()
    assert teq.assign(network, demand).skims[0, 1] == pytest.approx(92)
    slow = network.free_flow_time.index_fill(0, torch.tensor(3), 1e3)
    assert teq.assign(network.replace(free_flow_time=slow), demand).skims[0, 1] == pytest.approx(83)


@pytest.mark.parametrize(
    ("case", "optimum", "total_time"),
    [
        (nine_nodes, False, pytest.approx(2455.870, abs=5e-4)),
        (nine_nodes, True, pytest.approx(2253.918, abs=5e-4)),
        (lambda: public("SiouxFalls"), False, pytest.approx(7480225.34, abs=5e-3)),
        (lambda: public("SiouxFalls"), True, pytest.approx(7194256.05, abs=5e-3)),
    ],
)
def test_published_total_times(case, optimum, total_time):
    assert teq.assign(*case(), gap=1e-13, system_optimum=optimum).total_time.item() == total_time


@pytest.mark.parametrize("seed", range(60))
def test_awkward_networks_meet_wardrops_conditions(seed):
    network, demand = random_network(seed, awkward=True)
    demand = demand * (1 + seed % 4)
    result = teq.assign(network, demand, gap=1e-12)
    times = judge.bpr_times(network, result.flows)
    assert judge.excess(network, times, result.flows, demand) == pytest.approx(
        result.gap, abs=1e-14
    )
    assert judge.imbalance(network, result.flows, demand) < 1e-13
    np.testing.assert_allclose(result.times, times, rtol=1e-12)
    np.testing.assert_allclose(result.skims, judge.skims(network, times), rtol=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_a_system_optimum_is_an_equilibrium_of_marginal_times(seed):
    network, demand = random_network(seed, awkward=True)
    result = teq.assign(network, demand, gap=1e-12, system_optimum=True)
    marginal = network.replace(
        alpha=network.alpha * torch.where(network.beta > 0, network.beta + 1, 1)
    )
    times = judge.bpr_times(marginal, result.flows)
    assert judge.excess(network, times, result.flows, demand) < 2e-12
    assert result.total_time <= teq.assign(network, demand).total_time * (1 + 1e-8)


def renumbered(network, seed):
    """The same network with its nodes and links shuffled, and the links' new order."""
    generator = torch.Generator().manual_seed(seed)
    new = torch.randperm(network.num_nodes, generator=generator)
    order = torch.randperm(network.num_links, generator=generator)
    fields = ("free_flow_time", "capacity", "alpha", "beta")
    return order, network.replace(
        tail=new[network.tail][order],
        head=new[network.head][order],
        zone_nodes=new[network.zone_nodes],
        closed=network.closed[new.argsort()],
        **{name: getattr(network, name)[order] for name in fields},
    )


@pytest.mark.parametrize("two_stage", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_units_and_numbering_change_nothing_else(seed, two_stage):
    network, demand = random_network(seed, awkward=True)

    def solve(network, time=1.0, size=1.0):
        network = network.replace(
            free_flow_time=network.free_flow_time * time, capacity=network.capacity * size
        )
        if two_stage:
            ends = size * demand.sum(1), size * demand.sum(0)
            result = teq.two_stage(network, *ends, 5 * time, gap=1e-13, residual=1e-10)
        else:
            result = teq.assign(network, demand * size, gap=1e-13)
        return result.skims / time, result.demand / size, result.objective / time / size

    expected = solve(network)
    for time, size in ((3600.0, 1.0), (1e-5, 1.0), (1.0, 1e6), (1.0, 1e-7)):
        assert_close(solve(network, time, size), expected, rtol=1e-6, atol=1e-7)
    assert_close(solve(renumbered(network, seed)[1]), expected, rtol=1e-6, atol=1e-7)


def test_tolls_distance_and_background_flow_shift_the_split():
    network = build([(1, 2, 10, 10, 1, 1), (1, 2, 10, 10, 1, 1)], zones=2).replace(
        toll=[4.0, 0.0], toll_factor=0.5, length=[0.0, 3.0], distance_factor=2.0, background=[0, 2]
    )
    # 10 + x + 2 = 10 + (10 − x) + 2 + 6
    result = teq.assign(network, trips(2, {(1, 2): 10}), gap=1e-13)
    assert result.flows.tolist() == pytest.approx([8, 2])
    assert result.times.tolist() == pytest.approx([18, 14])
    assert result.costs.tolist() == pytest.approx([20, 20])


def test_no_route_passes_a_closed_zone():
    links = [(1, 2, 1, 10), (2, 3, 1, 10), (1, 4, 5, 10), (4, 3, 5, 10)]
    demand = trips(3, {(1, 3): 1})
    assert teq.assign(build(links, 3), demand).flows.tolist() == [1, 1, 0, 0]
    assert teq.assign(build(links, 3, closed=3), demand).flows.tolist() == [0, 0, 1, 1]


def test_no_trips_is_an_equilibrium():
    network, demand = nine_nodes()
    result = teq.assign(network, 0 * demand)
    assert (result.converged, result.gap, result.flows.count_nonzero()) == (True, 0, 0)


@pytest.mark.parametrize("limit", [{"max_iterations": 1}, {"max_seconds": 0}])
def test_stopping_short_is_never_silent(limit):
    network, demand = teq.datasets.city(8)
    with pytest.raises(teq.ConvergenceError, match=next(iter(limit))) as caught:
        teq.assign(network, demand, gap=1e-12, **limit)
    result = teq.assign(network, demand, gap=1e-12, strict=False, **limit)
    assert not result.converged
    assert_close(caught.value.result.flows, result.flows)
    assert result.gap == pytest.approx(judge.excess(network, result.costs, result.flows, demand))


@pytest.mark.parametrize("seed", range(10))
def test_a_warm_start_from_other_trips_and_costs_finds_the_same_equilibrium(seed):
    network, demand = random_network(seed, awkward=True)
    start = teq.assign(network.replace(capacity=network.capacity / 2), demand.T.triu())
    cold, warm = (teq.assign(network, demand, gap=1e-13, start=s) for s in (None, start))
    assert_close(warm.skims, cold.skims, rtol=1e-7, atol=1e-7)
    assert judge.imbalance(network, warm.flows, demand) < 1e-13
    assert teq.assign(network, demand, gap=1e-12, start=warm).iterations == 0


@pytest.mark.parametrize("gap", [1e-5, 1e-8, 1e-11])
def test_the_gap_of_a_warm_solve_is_true_of_its_flows(gap):
    network, demand = teq.datasets.city(8)
    start = teq.assign(network, demand, gap=gap)
    result = teq.assign(network, 1.1 * demand, gap=gap, start=start)
    true = judge.excess(network, result.costs, result.flows, 1.1 * demand)
    assert result.iterations > 0
    assert result.gap == pytest.approx(true, abs=1e-14)
    assert_close(result.skims, torch.as_tensor(judge.skims(network, result.costs.numpy())))


def test_progress_shows_the_gap(capsys):
    teq.assign(*nine_nodes(), progress=True)
    assert "gap" in capsys.readouterr().err


@pytest.mark.parametrize("two_stage", [False, True])
def test_any_number_of_threads_gives_the_same_bits(two_stage):
    network, demand = teq.datasets.city(22)
    results = []
    try:
        for count in (1, 2, 5):
            torch.set_num_threads(count)
            if two_stage:
                results.append(teq.two_stage(network, demand.sum(1), demand.sum(0), 10.0, gap=1e-5))
            else:
                results.append(teq.assign(network, demand))
            assert torch.get_num_threads() == count
    finally:
        torch.set_num_threads(1)
    assert len(solved_of(results[0]).point.routes.parts) > 1
    for result in results[1:]:
        assert result.gap == results[0].gap
        assert torch.equal(result.flows, results[0].flows)
        assert torch.equal(result.demand, results[0].demand)


@pytest.mark.parametrize("seed", range(4))
def test_the_default_method_finds_its_routes_by_the_engine_asked_for(seed, monkeypatch):
    network, demand = random_network(seed, awkward=True)
    expected = teq.assign(network, demand, gap=1e-12)
    monkeypatch.delattr("torcheq.routing.compiled.best.hierarchy_of")
    with mock.patch.object(scatter, "amin", wraps=scatter.amin) as amin:
        result = teq.assign(
            network, demand.requires_grad_(), gap=1e-12, engine="scatter", method="routes"
        )
        result.skims.nan_to_num(posinf=0.0).sum().backward()
    assert amin.call_count > result.iterations
    torch.testing.assert_close(result.objective.detach(), expected.objective)
