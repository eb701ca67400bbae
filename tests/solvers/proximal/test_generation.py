"""The proximal method, judged by independent code."""

import pickle

import pytest
import torch

import torcheq as teq
from tests import judge
from tests.support import braess, build, grid, random_network, trips
from torcheq.equilibrium import solved_of
from torcheq.solvers import proximal


def assign(network, demand, **options):
    return teq.assign(network, demand, method="proximal", **options)


def assert_equilibrium(network, flows, demand, gap):
    assert flows.min() >= 0
    assert judge.imbalance(network, flows, demand) < 1e-12
    assert judge.excess(network, judge.bpr_times(network, flows), flows, demand) <= gap + 1e-14


def days(demand, count):
    generator = torch.Generator().manual_seed(0)
    return demand * (0.3 * torch.randn(count, *demand.shape, generator=generator)).exp()


@pytest.mark.parametrize("factorised", [True, False])
@pytest.mark.parametrize(("seed", "load"), [(0, 1), (1, 5), (2, 30), (3, 200)])
def test_awkward_and_jammed_networks_reach_a_tight_gap(seed, load, factorised, monkeypatch):
    if not factorised:
        monkeypatch.setattr(proximal, "MAX_DENSE_SEGMENTS", 0)
    network, demand = random_network(seed, awkward=True)
    result = assign(network, load * demand, gap=1e-10)
    assert_equilibrium(network, result.flows, load * demand, 1e-10)


def test_a_batch_too_large_to_be_dense_at_once_keeps_its_preconditioner(monkeypatch):
    network, demand = random_network(1)
    batch = days(5 * demand, 5)
    products, step = [], proximal.ConjugateGradients.step

    def counted(*arguments, **options):
        products.append(1)
        step(*arguments, **options)

    def products_with(name, value):
        monkeypatch.setattr(proximal, name, value)
        products.clear()
        assert_equilibrium(network, assign(network, batch).flows[4], batch[4], 1e-8)
        return len(products)

    monkeypatch.setattr(proximal.ConjugateGradients, "step", counted)
    at_once = products_with("DENSE_ENTRIES", 2**24)
    for entries in (1, 300 * network.num_links):
        assert products_with("DENSE_ENTRIES", entries) < 1.2 * at_once
    assert products_with("MAX_DENSE_SEGMENTS", 0) > 2 * at_once


def test_a_custom_delay_with_a_pole_gives_the_default_methods_flows():
    network, demand = random_network(7)
    delay = teq.delays.Custom(lambda ratio: 1 / (1 - ratio / 2))
    network = network.replace(delay=delay)
    found, expected = (
        teq.assign(network, demand, method=x, gap=1e-12) for x in ("proximal", "routes")
    )
    torch.testing.assert_close(found.flows, expected.flows, rtol=0, atol=1e-4)


def test_braess_paradox():
    assert assign(*braess(), gap=1e-12).flows.tolist() == pytest.approx([4, 2, 2, 2, 4], abs=1e-6)


def test_no_trips_and_no_choice_take_no_iteration():
    network = build([(1, 2, 1, 9)], zones=2)
    result = assign(network, torch.stack([trips(2, {}), trips(2, {(1, 2): 5})]))
    assert result.flows.tolist() == [[0], [5]]
    assert not result.iterations.any()


def test_each_sample_stops_by_itself_and_an_overflow_harms_no_other():
    network, demand = random_network(4)
    batch = (
        days(demand, 5) * torch.tensor([0.01, 3, 1e100, 10, 1], dtype=demand.dtype)[:, None, None]
    )
    result = assign(network, batch, gap=1e-10, strict=False)
    assert result.converged.tolist() == [True, True, False, True, True]
    assert len(set(result.iterations.tolist())) > 2
    for number in (0, 1, 3, 4):
        assert_equilibrium(network, result.flows[number], batch[number], 1e-10)


def test_a_batch_of_two_stages_meets_the_gravity_model():
    network, demand = random_network(5)
    batch = days(3 * demand, 3) * torch.tensor([0.1, 1, 2])[:, None, None]
    ends, options = (batch.sum(2), batch.sum(1)), {"gap": 1e-10, "residual": 1e-8}
    result = teq.two_stage(network, *ends, 5.0, method="proximal", **options)
    for flows, found, *totals in zip(result.flows, result.demand, *ends, strict=True):
        assert_equilibrium(network, flows, found, 1e-10)
        skims = judge.skims(network, judge.bpr_times(network, flows))
        assert found.numpy() == pytest.approx(judge.gravity(skims, *totals, 5.0), abs=1e-5)


def test_a_start_serves_other_trips_and_a_link_that_has_closed():
    network, demand = grid()
    first = assign(network, demand)
    assert assign(network, demand, start=first).iterations == 0
    batch = days(demand, 2)
    batch[0, 3] = 0
    result = assign(network, batch, start=first)
    for flows, own in zip(result.flows, batch, strict=True):
        assert_equilibrium(network, flows, own, 1e-8)
    busiest = int(first.flows.argmax())
    barred = teq.UserClass("car", demand, closed_links=[network.link_ids[busiest]])
    assert assign(network, [barred], start=first).flows[busiest] == 0


def test_a_pickled_sample_holds_only_its_own_routes_and_the_kernels_can_take_them():
    network, demand = random_network(6)
    batch = days(4 * demand, 8)
    result = assign(network, batch)
    state, alone = (solved_of(x).point.routes for x in (result[5], assign(network, batch[5])))
    assert len(pickle.dumps(state)) < 1.5 * len(pickle.dumps(alone))
    state = pickle.loads(pickle.dumps(state))
    for routes in (state, state.on_host()):
        torch.testing.assert_close(routes.load(batch[5:6, None])[0, 0], result.flows[5])
        times = result.times[5:6, None]
        torch.testing.assert_close(routes.along(times)[0, 0], result.skims[5], rtol=1e-4, atol=0)
