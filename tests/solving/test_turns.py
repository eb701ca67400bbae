"""Equilibria on networks with turn penalties and bans, judged on the graph of links."""

import pickle

import numpy as np
import pytest
import torch

import torcheq as teq
from tests.simulated_device import DEVICE, simulated
from tests.support import build, nine_nodes, random_network, trips
from tests.turning import (
    all_turns,
    best_skims,
    logit_skims,
    relative_gap,
    turning_time,
    with_random_turns,
)
from torcheq.delays import Akcelik, ByType, Conical, Custom, HardCapacity
from torcheq.solvers.methods import METHODS

INF = float("inf")


def turning(seed=0, **options):
    network, demand = random_network(seed, nodes=8, zones=4, **options)
    return with_random_turns(network, seed, slowed=0.3), demand


def fork(penalty, **fields):
    """From link 1, a turn into link 2 takes 1 + f / 10, and going round by 3 and 4 takes 4."""
    links = [(1, 3, 1, 100, 0, 1), (3, 2, 1, 10, 1, 1), (3, 4, 2, 100, 0, 1), (4, 2, 2, 100, 0, 1)]
    network = build(links, zones=2, **fields)
    return network.replace(turn_links=[[0, 1]], turn_penalty=penalty), trips(2, {(1, 2): 40})


def agree(a, b, tolerance=1e-6):
    torch.testing.assert_close(a, torch.as_tensor(b).to(a), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(("penalty", "turned"), [(0, 30), (1, 20), (2.5, 5), (7, 0), (INF, 0)])
def test_a_penalty_diverts_as_much_as_the_closed_form_says(penalty, turned):
    result = teq.assign(*fork(penalty), gap=1e-12)
    agree(result.flows, [40, turned, 40 - turned, 40 - turned])
    agree(result.total_time, 40 * 5)
    agree(result.skims[0, 1], 5)
    assert result.network.turn_penalty.tolist() == [penalty]


def test_a_ban_sends_a_route_round_the_block_and_through_its_node_twice():
    links = [(1, 3, 1, 9), (3, 2, 1, 9), (3, 4, 1, 9), (4, 5, 1, 9), (5, 3, 1, 9)]
    network = build(links, zones=2).replace(turn_links=[[0, 1]], turn_penalty=INF)
    for options in {}, {"route_gamma": 0.1, "route_set": "efficient"}:
        agree(teq.assign(network, trips(2, {(1, 2): 3}), **options).flows, [3] * 5)
    with pytest.raises(teq.InputError, match="3 trips have no route"):
        teq.assign(network, trips(2, {(1, 2): 3}), route_gamma=0.1, max_links=4)


@pytest.mark.parametrize("engine", ["auto", "scatter"])
@pytest.mark.parametrize("seed", range(3))
def test_dijkstra_on_the_graph_of_links_confirms_the_gap(seed, engine):
    result = teq.assign(*turning(seed, awkward=seed > 0), engine=engine, unreachable="drop")
    assert -1e-12 < relative_gap(result) <= 1e-8
    agree(result.skims, best_skims(result.network, result.costs), 1e-10)


@pytest.mark.parametrize("method", sorted(METHODS.keys() - {"column-generation", "newton"}))
def test_every_method_finds_the_same_two_stage_equilibrium(method):
    network, demand = nine_nodes()
    network, totals = with_random_turns(network, slowed=0.4), (demand.sum(1), demand.sum(0), 5.0)
    exact = teq.two_stage(network, *totals, gap=1e-12)
    result = teq.two_stage(network, *totals, method=method, max_iterations=25, strict=False)
    assert result.flows.shape == (network.num_links,) and turning_time(exact) > 1
    assert (
        -1e-9 < result.objective - exact.objective <= 1.01 * result.gap * result.total_time + 1e-9
    )
    assert result.gap < 0.3


@pytest.mark.parametrize("options", [{}, {"max_links": 5}, {"route_set": "efficient"}])
def test_logit_flows_are_the_loading_of_the_routes_on_the_graph_of_links(options):
    network, demand = turning()
    result = teq.assign(network, demand, route_gamma=0.7, residual=1e-10, **options)
    limits = options.get("max_links"), "route_set" in options

    def paid(costs):
        return (demand * logit_skims(network, costs, 0.7, *limits)).sum()

    agree(result.skims, logit_skims(network, result.costs, 0.7, *limits))
    step = 1e-5 * torch.rand(network.num_links, generator=torch.Generator().manual_seed(0))
    agree(
        (paid(result.costs + step) - paid(result.costs - step)) / 2,
        result.flows @ step.double(),
        1e-7,
    )
    assert result.settings["max_links"] == limits[0]


def test_the_system_optimum_counts_the_penalty():
    result = teq.assign(*fork(1.0), system_optimum=True, gap=1e-12)
    agree(result.flows[1], 10)  # 1 + 1 + f / 5 = 4
    agree(result.objective, result.total_time)


def test_hard_capacities_queue_on_links_and_never_on_turns():
    result = teq.assign(*fork(1.0, delay=HardCapacity()))
    agree(result.flows, [40, 10, 30, 30])
    agree(result.times, [1, 3, 2, 2])


def test_classes_keep_their_closed_links_and_their_own_vehicles():
    network, demand = fork(1.0)
    truck = teq.UserClass("truck", demand / 8, pce=2.0, closed_links=[False, False, True, False])
    result = teq.assign(network, [teq.UserClass("car", demand), truck], gap=1e-12)
    agree(result.classes["truck"].flows, [5, 5, 0, 0])
    agree(result.classes["car"].flows, [40, 10, 30, 30])
    assert result.classes["truck"].costs.isinf().tolist() == [False, False, True, False]
    assert teq.assign(network, [teq.UserClass("car", demand), truck], start=result).iterations <= 1


@pytest.mark.parametrize("delay", [Akcelik(), ByType({"a": Conical()}, Akcelik())])
def test_no_delay_function_slows_a_turn(delay):
    network, demand = turning()
    kinds = tuple("ab"[k % 2] for k in range(network.num_links))
    assert (
        abs(relative_gap(teq.assign(network.replace(delay=delay, link_type=kinds), demand))) < 1e-8
    )


def test_a_custom_delay_sees_only_the_networks_own_links():
    slopes = torch.tensor([0.0, 1.0, 0.0, 0.0], dtype=torch.float64, requires_grad=True)
    result = teq.assign(*fork(1.0, delay=Custom(lambda x: 1 + slopes * x)), gap=1e-12)
    agree(result.flows, [40, 20, 20, 20])
    agree(torch.autograd.grad(result.flows[1], slopes)[0][1], -20)
    assert isinstance(result.network.delay, Custom)


@pytest.mark.parametrize("options", [{}, {"route_gamma": 0.7}, {"engine": "scatter"}])
def test_gradients_in_the_penalties_match_finite_differences(options):
    network, demand = turning(2)
    rng = np.random.default_rng(0)
    weights, step = (torch.tensor(rng.random(len(x))) for x in (network.tail, network.turn_links))

    def loss(penalty):
        result = teq.assign(network.replace(turn_penalty=penalty), demand, gap=1e-13, **options)
        return weights @ result.flows + result.total_time

    penalty = network.turn_penalty.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(loss(penalty), penalty)
    up, down = (loss(network.turn_penalty + h * step) for h in (1e-3, -1e-3))
    agree(gradient @ step, (up - down) / 2e-3, 1e-3)
    assert not gradient[penalty.isinf()].any()


def test_a_penalty_of_zero_has_a_gradient_in_every_mode():
    network, demand = fork(0.0)

    def turned(penalty):
        return teq.assign(network.replace(turn_penalty=penalty), demand, gap=1e-12).flows[1]

    zero = torch.zeros(1, dtype=torch.float64)
    agree(torch.autograd.functional.jacobian(turned, zero), [-10])
    agree(torch.func.grad(turned)(zero), [-10])
    agree(torch.func.jacfwd(turned)(zero), [-10])
    agree(torch.vmap(turned)(zero.new_tensor([[0], [1], [INF]])), [30, 20, 0])


@pytest.mark.parametrize("listed", [0.0, 1.0, INF])
def test_a_batch_may_ban_a_turn_in_some_samples(listed):
    network, demand = fork(listed)
    batch = network.replace(turn_penalty=[[0.0], [INF], [-1.0], [2.0]])
    result = teq.assign(batch, demand, strict=False)
    agree(result.flows[[0, 1, 3], 1], [30, 0, 10])
    assert "from link 1 (1 -> 3) to link 2 (3 -> 2) has the penalty -1" in result.failures[2,]
    assert result[1].network.turn_penalty.tolist() == [INF]
    assert teq.assign(result[3].network, demand, start=result[3]).iterations <= 1


def test_a_scheme_that_changes_turns_starts_from_its_base():
    network, demand = turning(4)
    plain, everywhere = network.replace(turn_links=None), all_turns(network)
    lifted = network.replace(turn_penalty=network.turn_penalty.clamp(max=1e3))
    banned = network.replace(turn_penalty=network.turn_penalty.where(network.turn_penalty < 1, INF))
    free = plain.replace(turn_links=everywhere, turn_penalty=1e-9)
    base = teq.assign(network, demand, gap=1e-10)
    assert teq.assign(lifted, demand, start=base).iterations <= 1
    assert teq.assign(free, demand, start=teq.assign(plain, demand, gap=1e-10)).iterations <= 1
    for scheme in plain, banned:
        for method, gap in ("routes", 1e-8), ("proximal", 1e-6), ("frank-wolfe", 1e-2):
            result = teq.assign(scheme, demand, start=base, method=method, gap=gap)
            assert -1e-12 < relative_gap(result) <= gap


def test_a_solve_that_stops_short_gives_its_result_on_the_networks_links():
    network, demand = turning()
    with pytest.raises(teq.ConvergenceError) as caught:
        teq.assign(network, 3 * demand, max_iterations=1, gap=1e-14)
    assert caught.value.result.flows.shape == (network.num_links,)


def test_a_result_keeps_its_turns_when_it_is_cast_or_pickled():
    network, demand = turning()
    result = pickle.loads(pickle.dumps(teq.assign(network, demand, gap=1e-10)))
    assert teq.assign(network, demand, start=result).iterations <= 1
    single = teq.assign(network.to(torch.float32), demand.float())
    assert single.flows.dtype == single.network.turn_penalty.dtype == torch.float32
    agree(single.flows, result.flows, 1e-3)


def test_a_layer_trains_its_penalties():
    network, demand = fork(1.0)
    penalty = torch.nn.Parameter(network.turn_penalty.clone())
    layer = teq.nn.Assignment(network, turn_penalty=penalty)
    layer(demand).flows[1].backward()
    agree(next(layer.parameters()).grad, [-10])


@pytest.mark.parametrize("options", [{}, {"route_gamma": 0.7, "route_set": "efficient"}])
def test_a_saved_result_keeps_its_turns_and_its_routes(tmp_path, options):
    network, demand = turning()
    penalty = network.turn_penalty.where(network.turn_penalty < 1.5, INF)  # more bans, by value
    classes = [teq.UserClass("car", demand), teq.UserClass("van", demand / 4, pce=2.0)]
    result = teq.assign(network.replace(turn_penalty=penalty), classes, gap=1e-11, **options)
    result.save(tmp_path)
    loaded = teq.load_result(tmp_path)
    assert torch.equal(loaded.network.turn_links, network.turn_links)
    assert torch.equal(loaded.network.turn_penalty, penalty)
    assert teq.assign(loaded.network, classes, start=loaded, **options).iterations <= 1
    slopes = (teq.sensitivity(x)["total_time_per_capacity"].to_numpy() for x in (loaded, result))
    np.testing.assert_allclose(*slopes, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(
    "options", [{"engine": "scatter"}, {"route_gamma": 0.01, "route_set": "efficient"}, {}]
)
def test_turns_are_solved_and_differentiated_on_another_device(options):
    network, demand = fork(1.5)
    with simulated():
        slopes = network.alpha.to(DEVICE)
        network = network.to(DEVICE).replace(delay=Custom(lambda x: 1 + slopes * x))
        if "route_set" in options:
            options = options | {"route_set": fork(1.5)[0].to(DEVICE)}
        penalty = network.turn_penalty.requires_grad_()
        turned = teq.assign(network, demand.to(DEVICE), **options).flows[1]
        found = torch.stack([turned.detach(), *torch.autograd.grad(turned, penalty)[0]]).cpu()
    agree(found, [15, -10], 0.02)


def test_a_dual_bounds_the_objective_and_gives_the_networks_own_flows():
    network, demand = fork(1.0)
    dual, exact = teq.AssignmentDual(network, demand), teq.assign(network, demand, gap=1e-12)
    agree(dual.primal().flows, [40, 40, 0, 0])
    with torch.no_grad():
        dual.times.copy_(exact.times)
    agree(dual().detach(), -exact.objective / 40)


@pytest.mark.parametrize("penalty", [INF, torch.tensor([[1.0], [INF]])])
def test_a_ban_that_leaves_no_route_is_named_and_not_the_zone_at_it(penalty):
    network = build([(1, 2, 1, 9), (2, 3, 1, 9)], zones=3)
    network = network.replace(turn_links=[[0, 1]], turn_penalty=penalty)
    cause = r"zone 1 to zone 3\. There is a ban on the turn from link 1 \(1 -> 2\) to link 2"
    with pytest.raises(teq.InputError, match=cause):
        teq.assign(network, trips(3, {(1, 3): 3}))
