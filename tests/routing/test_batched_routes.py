"""Whole batches of routes, on both engines, against dense algebra and SciPy."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests import judge
from tests.support import build, random_network
from torcheq.routing.route_models import BestRoutes, LogitRoutes
from torcheq.routing.router import Router

ENGINES = ["auto", "scatter"]


def noise(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(sum(shape))).double()


def dense_skims(network, costs, gamma):
    nodes, zones = network.num_nodes, network.num_zones
    step = costs.new_zeros(nodes, nodes)
    step = step.index_put((network.tail, network.head), (-costs / gamma).exp(), accumulate=True)
    walks = torch.linalg.inv(torch.eye(nodes) - step)[:zones, :zones]
    return -gamma * walks.log() * (1 - torch.eye(zones))


def answers(routes, demand, values):
    product = routes.linearise(demand)
    return routes.skims, routes.load(demand), routes.along(values), product(values, demand)


@pytest.mark.parametrize("engine", ENGINES)
def test_logit_products_equal_those_of_the_matrix_inverse(engine):
    network, _ = random_network(1, nodes=50, zones=43)
    costs = network.free_flow_time * (1 + noise(3, network.num_links))
    gamma, demand, values = 1 + noise(3), noise(3, 43, 43), noise(*costs.shape) - 0.5
    routes = Router(network, LogitRoutes(gamma), engine).at(costs)
    found = *answers(routes, demand, values), routes.linearise(demand)(values, lambda x: (-x,))
    for k in range(3):

        def loaded(costs, trips, k=k):
            skims, load = torch.func.vjp(lambda own: dense_skims(network, own, gamma[k]), costs)
            return skims, load(trips)[0]

        at = (costs[k], demand[k])
        (skims, flows), (along, product) = torch.func.jvp(loaded, at, (values[k], demand[k]))
        elastic = torch.func.jvp(loaded, at, (values[k], -along))[1][1]
        assert_close([x[k] for x in found], [skims, flows, along, product, elastic])


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("options", [{}, {"route_set": "efficient"}, {"max_links": 4}], ids=str)
def test_second_derivatives_of_logit_routes_are_differences_of_the_first(engine, options):
    network, _ = random_network(1, nodes=9, zones=4)
    costs = network.free_flow_time * (1 + noise(2, network.num_links))
    costs[0, 3] = torch.inf
    demand, (u, v) = noise(2, 4, 4), noise(2, *costs.shape) - 0.5
    router = Router(network, LogitRoutes(1 + noise(2), **options), engine)
    high, low = (answers(router.at(costs + step * v), demand, u) for step in (1e-5, -1e-5))
    _, flows, along, product = ((a - b) / 2e-5 for a, b in zip(high, low, strict=True))
    routes = router.at(costs)
    assert_close(routes.second_skims(u, v), along)
    assert_close(routes.second_flows(demand, u, v), product - flows)


@pytest.mark.parametrize("engine", ENGINES)
def test_weights_on_either_side_of_underflow_share_a_batch(engine):
    network = build([(1, 3, 1, 1), (3, 2, 1, 1), (3, 2, 1, 1)], zones=2)
    far = torch.tensor([10, 550, 560, 700, 740, 800, 1e9]).double()
    costs = torch.stack([far / 2, far / 2, far / 2 + 1], 1)
    routes, share = Router(network, LogitRoutes(1.0), engine).at(costs), 1 / (1 + math.exp(-1))
    demand = torch.tensor([[0.0, 1], [0, 0]]).double()
    assert_close(routes.skims[:, 0, 1], far + math.log(share), rtol=1e-15, atol=0)
    assert_close(routes.load(demand), far.new_tensor([1, share, 1 - share]).expand(7, 3))
    moved = routes.linearise(demand)(far.new_tensor([0, 0, 1]), 0 * demand)
    assert_close(moved, share * (1 - share) * far.new_tensor([0, 1, -1]).expand(7, 3))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("options", [{}, {"route_set": "efficient"}, {"max_links": 4}])
@pytest.mark.parametrize("model", [BestRoutes, LogitRoutes])
def test_a_sample_gets_what_it_would_alone_in_blocks_of_any_size(
    model, options, engine, monkeypatch
):
    network, _ = random_network(2)
    times = network.free_flow_time * (0.5 + noise(3, network.num_links))
    costs = times.flip(0).masked_fill(noise(*times.shape) < 0.2, torch.inf)
    gamma, demand, values = 0.5 + noise(3), noise(3, 5, 5), noise(*times.shape)

    def found(k):
        router = Router(
            network.replace(free_flow_time=times[k]), model(gamma[k], **options), engine
        )
        closed = costs[k].isinf()
        return *answers(router.at(costs[k]), demand[k], values[k]), router.reachable(closed)

    alone = [torch.stack(parts) for parts in zip(*map(found, range(3)), strict=True)]
    assert_close(found(slice(3)), alone)
    monkeypatch.setattr("torcheq.routing.blocks.MOST_KEPT", 0)
    for size in (100, 1_000):
        for name in (
            "tensor.engine.CPU_LEVEL_ENTRIES",
            "tensor.engine.CPU_SWEEP_ENTRIES",
            "compiled.logit.MOST_IN_BLOCK",
        ):
            monkeypatch.setattr(f"torcheq.routing.{name}", size)
        monkeypatch.setattr("torcheq.routing.compiled.best.TASK_SIZE", size // 2)
        assert_close(found(slice(3)), alone)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_sample_of_nan_harms_no_other_and_one_that_diverges_is_named(engine):
    network, demand = random_network(3)
    costs = network.free_flow_time * torch.tensor([[1.0], [torch.nan]])
    routes = Router(network, LogitRoutes(1.0), engine).at(costs)
    assert_close(routes.skims[0], dense_skims(network, costs[0], 1.0))
    assert routes.load(demand).isnan().any(1).tolist() == [False, True]
    with pytest.raises(teq.InputError, match="diverges at route_gamma=50"):
        teq.skim(network, costs[0], [1.0, 50.0, 0.0], engine=engine)


@pytest.mark.parametrize("engine", ENGINES)
def test_jacobians_of_a_mixed_batch_of_networks_are_each_sample_s(engine, monkeypatch):
    monkeypatch.setattr("torcheq.routing.derivatives.MOST_REPEATED_COSTS", 500)
    network, _ = random_network(4, nodes=7, zones=3)
    times = network.free_flow_time * (0.2 + noise(2, 1, network.num_links))
    gamma = torch.tensor([1.0, 0.0, 2.0]).double()

    def jacobian(times, gamma):
        own, options = network.replace(free_flow_time=times), {"route_set": "efficient"}
        skim = torch.func.jacrev(lambda x: teq.skim(own, x, gamma, engine=engine, **options))
        return skim(network.free_flow_time)

    whole = jacobian(times, gamma)
    for row, column in np.ndindex(2, 3):
        assert_close(whole[row, column], jacobian(times[row, 0], gamma[column]))


@pytest.mark.parametrize("hierarchy", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_trees_are_best_routes_without_cycles(seed, hierarchy, monkeypatch):
    if not hierarchy:
        monkeypatch.setattr("torcheq.routing.tensor.levels.MOST_TRIANGLES", 0)
    network, _ = random_network(seed, nodes=30, zones=8, awkward=True)
    graph, chance = network._graph, noise(5, network.num_links)
    # Links that are free, links that rounding swallows, and links that are closed.
    costs = network.free_flow_time / 3 * (chance > torch.tensor([[0], [0.5], [1], [0.3], [0.3]]))
    costs[3][chance[3] > 0.6], costs[4][chance[4] > 0.6] = 1e20, torch.inf
    routes = Router(network, BestRoutes(), "scatter").at(costs)
    for own, trees, skims in zip(costs, routes.trees().tolist(), routes.skims, strict=True):
        expected = judge.skims(network, own)
        np.testing.assert_allclose(skims, expected, rtol=1e-14)
        for origin, zone in np.ndindex(8, 8):
            node, route = int(graph.destinations[zone]), []
            while (link := trees[origin][node]) < network.num_links:
                assert graph.head[link] == node and link not in route
                node, route = int(graph.tail[link]), [*route, link]
            if zone != origin:
                cost = float(own[route].sum()) if node == graph.origins[origin] else math.inf
                assert cost == pytest.approx(expected[origin, zone], rel=1e-12)


def test_walks_need_no_hierarchy(monkeypatch):
    monkeypatch.setattr("torcheq.routing.tensor.levels.MOST_TRIANGLES", 0)
    network, _ = random_network(5)
    skims = teq.skim(network, network.free_flow_time, [0.5, 1.0], engine="scatter")
    assert_close(skims[1], dense_skims(network, network.free_flow_time, 1.0))
