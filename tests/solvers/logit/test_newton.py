import json
import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.sparse.csgraph import csgraph_from_dense, dijkstra

import torcheq as teq
from tests import judge
from tests.portability import portable
from tests.support import DEVICES, build, grid, public, random_network, shared, trips

ROUTE_SETS = [{}, {"route_set": "efficient"}, {"max_links": 6}]
EXACT = {"gap": 1e-10, "residual": 1e-10}


def solve(model, network, demand, **options):
    if model == "assign":
        return teq.assign(network, demand, **EXACT | options)
    ends = (demand,) if isinstance(demand, list) else (demand.sum(1), demand.sum(0))
    return teq.two_stage(network, *ends, **{"gamma": 10.0} | EXACT | options)


def dense_loading(network, costs, demand, gamma, route_set="walks", max_links=None):
    """Flows and skims from powers of the matrix of link weights, an origin at a time."""
    costs, nodes, rows = costs.clone().requires_grad_(), network.num_nodes, []
    tail, head, identity = network.tail, network.head, torch.eye(nodes).double()
    for origin in range(network.num_zones):
        usable = ~network.closed[tail] | (tail == origin)
        usable &= ~network.closed[head] | (head != origin)
        if route_set == "efficient":
            times = np.full((nodes, nodes), np.inf)
            empty = network.free_flow_time * (1 + network.alpha * (network.beta == 0))
            np.minimum.at(
                times, (tail[usable].numpy(), head[usable].numpy()), empty[usable].numpy()
            )
            far = torch.tensor(dijkstra(csgraph_from_dense(times, np.inf), indices=origin))
            usable = usable & (far[tail] < far[head])
        step = (0 * identity).index_put((tail, head), (-costs / gamma).exp() * usable, True)
        if max_links is None:
            walks = torch.linalg.inv(identity - step)
        else:
            walks = sum(step.matrix_power(k) for k in range(max_links + 1))
        rows.append(-gamma * walks[origin, : network.num_zones].log())
    skims = torch.stack(rows) * (1 - torch.eye(network.num_zones))
    return torch.autograd.grad(skims, costs, demand)[0], skims.detach()


def assert_close_in_sum(found, expected, tolerance=1e-9):
    assert (found - expected).abs().sum() <= tolerance * expected.abs().sum()


def assert_gravity(result, skims, given, gamma):
    assert judge.gravity_residual(result.demand, skims, gamma) < 1e-8
    for side in (0, 1):
        torch.testing.assert_close(result.demand.sum(side), given.sum(side), rtol=1e-11, atol=0)


def test_two_roads_split_by_the_logit_formula():
    network = build([(1, 2, 10, 50), (1, 2, 12, 80)], zones=2)

    def times(x):
        return np.array([10, 12]) * (1 + 0.15 * (np.array([x, 100 - x]) / [50, 80]) ** 4)

    x = brentq(lambda x: x - 100 / (1 + math.exp(-np.diff(times(x))[0] / 2)), 0, 100, xtol=1e-13)
    result = solve("assign", network, trips(2, {(1, 2): 100}), route_gamma=2.0)
    assert result.method == "newton"
    assert result.flows.tolist() == pytest.approx([x, 100 - x], rel=1e-9)
    flows = np.array([x, 100 - x])
    beckmann = flows @ (np.array([10, 12]) * 0.8 + times(x) / 5)
    assert result.objective == pytest.approx(beckmann + 2 * flows @ np.log(flows / 100), rel=1e-10)


@pytest.mark.parametrize("engine", ["auto", "scatter"])
@pytest.mark.parametrize(
    ("model", "total_time", "first_flow"),
    [("assign", 7437697.925163, 4899.291619), ("two-stage", 3512557.895202, 2799.455576)],
)
def test_sioux_falls_matches_dense_linear_algebra(model, total_time, first_flow, engine):
    result = solve(model, *public("SiouxFalls"), route_gamma=1.0, engine=engine)
    assert result.total_time == pytest.approx(total_time, rel=1e-9)
    assert result.flows[0] == pytest.approx(first_flow, rel=1e-9)
    assert result.iterations <= 15


@pytest.mark.parametrize(("model", "flags"), [("assign", []), ("two-stage", ["--gamma", "10"])])
@pytest.mark.parametrize(("name", "gamma"), [("SiouxFalls", 1.0), ("Anaheim", 0.3)])
def test_the_referee_confirms_the_residual(name, gamma, model, flags, tmp_path):
    solve(model, *public(name), route_gamma=gamma, gap=1e-8, residual=1e-8).save(tmp_path / "out")
    files = [shared(f"data/{name}/{name}_{kind}.tntp") for kind in ("net", "trips")]
    command = [sys.executable, shared("referee.py"), *files, tmp_path / "out", *flags]
    report = json.loads(subprocess.check_output([*command, "--logit", str(gamma)]))
    assert report["logit_residual"] <= 1e-8
    assert report["imbalance"] < 1e-12
    assert not flags or max(report["gravity_residual"], report["totals_error"]) < 1e-7


@pytest.mark.parametrize("model", ["assign", "two-stage"])
@pytest.mark.parametrize("options", ROUTE_SETS)
@pytest.mark.parametrize("seed", range(4))
def test_random_networks_reach_the_fixed_point(seed, options, model):
    network, demand = random_network(seed, awkward=True)
    if "max_links" not in options:  # its free cycles would diverge, or tie
        network = network.replace(free_flow_time=network.free_flow_time + 2.5)
    result = solve(model, network, demand, route_gamma=1.5, **options)
    flows, skims = dense_loading(network, result.costs, result.demand, 1.5, **options)
    assert_close_in_sum(result.flows, flows)
    torch.testing.assert_close(result.skims, skims, rtol=1e-9, atol=1e-9)
    if model == "two-stage":
        assert_gravity(result, skims, demand, 10.0)


@pytest.mark.parametrize("model", ["assign", "two-stage"])
def test_each_class_follows_its_own_costs(model):
    network, demand = random_network(1)
    network = network.replace(background=torch.full_like(network.capacity, 3.0))
    given = {"car": demand, "truck": demand.T / 4}
    truck = {"pce": 2.5, "distance_factor": 0.7, "closed_links": [3], "gamma": 4.0}
    classes = [teq.UserClass("car", demand), teq.UserClass("truck", given["truck"], **truck)]
    result = solve(model, network, classes, route_gamma=1.5)
    assert result.classes["truck"].flows[2] == 0 < result.classes["car"].flows[2]
    for (name, own), gamma in zip(result.classes.items(), (10.0, 4.0), strict=True):
        flows, skims = dense_loading(network, own.costs, own.demand, 1.5)
        assert_close_in_sum(own.flows, flows)
        if model == "two-stage":
            assert_gravity(own, skims, given[name], gamma)


@pytest.mark.parametrize("model", ["assign", "two-stage"])
def test_the_system_optimum_loads_marginal_costs(model):
    network, demand = random_network(2)
    result = solve(model, network, 2 * demand, route_gamma=1.0, system_optimum=True)
    marginal = network.free_flow_time * (1 + 0.75 * (result.flows / network.capacity) ** 4)
    assert_close_in_sum(result.flows, dense_loading(network, marginal, result.demand, 1.0)[0])


@pytest.mark.parametrize("model", ["assign", "two-stage"])
def test_every_gap_and_residual_on_the_way_is_true(model):
    network, demand = random_network(3)
    best = solve(model, network, 2 * demand, route_gamma=1.0)
    for steps in range(4):
        early = solve(
            model, network, 2 * demand, route_gamma=1.0, max_iterations=steps, strict=False
        )
        assert not early.converged
        assert 0 < early.objective - best.objective <= early.gap * (early.flows @ early.costs)
        flows = dense_loading(network, early.costs, early.demand, 1.0)[0]
        off = float((early.flows - flows).abs().sum() / early.flows.sum())
        assert model == "two-stage" or early.residual == pytest.approx(off)


def test_limits_cost_no_loading_and_a_solve_out_of_time_is_measured():
    network, demand = random_network(3)
    free, limited, late = (
        solve("assign", network, 2 * demand, route_gamma=1.0, strict=False, **limits)
        for limits in ({}, {"max_seconds": 1e6, "max_iterations": 99}, {"max_seconds": 0})
    )
    assert limited.history["passes"].tolist() == free.history["passes"].tolist()
    flows = dense_loading(network, late.costs, late.demand, 1.0)[0]
    assert late.residual == pytest.approx(
        float((late.flows - flows).abs().sum() / late.flows.sum())
    )


def test_elastic_trips_that_would_overflow_on_empty_roads_return_to_their_base():
    network, demand = grid()
    base = solve("assign", network, 2 * demand, route_gamma=0.5)
    saved = float((base.skims - teq.skim(network, network.free_flow_time, 0.5)).max())
    gammas = torch.tensor([saved / 200, 10 * saved]).double()
    model = teq.demand.Elastic(2 * demand, base.skims, gammas)
    result = teq.solve(network, model, route_gamma=0.5, gap=1e-12)
    assert_close_in_sum(result.flows, base.flows.expand(2, -1), 1e-5)


def test_steep_costs_still_reach_the_residual():
    network, demand = grid()
    result = solve("assign", network, 3 * demand, route_gamma=0.1)
    costs = result.costs.clone().requires_grad_()
    skims = teq.skim(network, costs, 0.1, engine="scatter")
    assert_close_in_sum(result.flows, torch.autograd.grad(skims, costs, 3 * demand)[0], 2e-10)


def test_a_small_dispersion_approaches_best_routes():
    network, demand = grid()
    result = teq.assign(network, demand, route_gamma=1e-4)
    assert_close_in_sum(result.flows, teq.assign(network, demand, gap=1e-12).flows, 1e-5)
    assert result.iterations < 80


@pytest.mark.parametrize("model", ["assign", "two-stage"])
def test_a_warm_start_saves_steps_and_changes_nothing(model):
    network, demand = grid()
    before = solve(model, network, demand, route_gamma=0.5)
    assert solve(model, network, demand, route_gamma=0.5, start=before).iterations <= 1
    wider = network.replace(capacity=1.01 * network.capacity)
    cold, warm = (solve(model, wider, demand, route_gamma=0.5, start=s) for s in (None, before))
    assert warm.iterations <= 0.6 * cold.iterations
    assert_close_in_sum(warm.flows, cold.flows)
    from_best = solve(model, wider, demand, route_gamma=0.5, start=teq.assign(network, demand))
    assert_close_in_sum(from_best.flows, cold.flows)


@pytest.mark.parametrize("engine", ["auto", "scatter"])
@pytest.mark.parametrize("model", ["assign", "two-stage"])
def test_walks_that_diverge_are_refused_and_the_remedies_work(model, engine):
    network, demand = grid()
    with pytest.raises(teq.InputError, match=r"diverges at route_gamma=4.*efficient.*max_links"):
        solve(model, network, demand, route_gamma=4.0, engine=engine)
    for options in ({"route_set": "efficient"}, {"max_links": 8}):
        assert solve(model, network, demand, route_gamma=4.0, engine=engine, **options).converged


@pytest.mark.parametrize("model", ["assign", "two-stage"])
@pytest.mark.parametrize("options", ROUTE_SETS[:2])
def test_the_number_of_threads_changes_no_bit(options, model, monkeypatch):
    monkeypatch.setattr("torcheq.routing.compiled.logit.LANES", 32)
    network, demand = random_network(0, nodes=80, zones=70)
    results = []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(solve(model, network, demand / 100, route_gamma=1.0, **options))
    finally:
        torch.set_num_threads(1)
    assert torch.equal(results[0].flows, results[1].flows)
    assert torch.equal(results[0].demand, results[1].demand)


def test_trips_beyond_max_links_have_no_route():
    network, demand = build([(1, 3, 1, 9), (3, 2, 1, 9)], zones=2), trips(2, {(1, 2): 5})
    with pytest.raises(teq.InputError, match="no route: zone 1 to zone 2"):
        teq.assign(network, demand, route_gamma=1.0, max_links=1)


@pytest.mark.parametrize("model", ["assign", "two-stage"])
def test_no_trips_give_no_flow(model):
    network, demand = random_network(0)
    assert not solve(model, network, 0 * demand, route_gamma=1.0).flows.any()


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("options", ROUTE_SETS)
@pytest.mark.parametrize(("model", "most_reads"), [("assign", 30), ("two-stage", 60)])
def test_newton_is_portable(model, most_reads, options, device):
    network, demand = random_network(7)
    expected = solve(model, network, demand, route_gamma=1.0, **options)
    network, demand, reads = network.to(device), demand.to(device), []
    options = options | {"route_gamma": 1.0, "engine": "scatter", "strict": False}
    for most in (0, None):
        with portable() as watch:
            result = solve(model, network, demand, max_iterations=most, **options)
        reads.append(watch.reads)
    assert (reads[1] - reads[0]) / result.iterations <= most_reads
    assert result.flows.device.type == device
    assert_close_in_sum(result.flows.cpu(), expected.flows)


@pytest.mark.parametrize("seed", range(4))
def test_by_default_the_flows_are_the_loading_at_their_own_costs(seed):
    network, demand = random_network(seed)
    result = teq.assign(network, 2 * demand, route_gamma=1.0)
    flows = dense_loading(network, result.costs, result.demand, 1.0)[0]
    assert (result.flows - flows).abs().sum() < 1e-6 * flows.sum()


@pytest.mark.parametrize("route_gamma", [0.0, 1.0])
@pytest.mark.parametrize("seed", range(4))
def test_totals_that_leave_no_trips_by_road(seed, route_gamma):
    network, demand = random_network(seed)
    totals = demand.sum(1)
    one_way = torch.ones_like(demand).triu().bool()  # so a trip that left could not be made up for
    for options in ({"gamma": 10.0, "pairs": one_way}, {"gamma": 0.05}):
        result = teq.two_stage(network, totals, totals, route_gamma=route_gamma, **options)
        assert result.flows.sum() < 1e-9 * totals.sum()
        assert result.demand.diagonal().numpy() == pytest.approx(totals.numpy())
