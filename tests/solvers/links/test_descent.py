"""Frank-Wolfe, Evans's method and the feedback loop, against the route solver."""

import functools

import pytest
import torch

import torcheq as teq
from tests.portability import portable
from tests.support import DEVICES, braess, grid, nine_nodes, random_network

GAMMA = 10.0
METHODS = [("frank-wolfe", False), ("frank-wolfe", True), ("evans", True), ("feedback", True)]


def model(network, demand, two_stage):
    if not two_stage:
        return functools.partial(teq.assign, network, demand)
    totals = [demand] if isinstance(demand, list) else [demand.sum(1), demand.sum(0)]
    return functools.partial(teq.two_stage, network, *totals, gamma=GAMMA)


def assert_as_good_as_it_says(result, exact, marginal=1):
    """By convexity the objective is above the least by no more than the gap × the total cost."""
    parts = result.classes.values()
    total = sum((c.flows * c.pce * c.costs).nan_to_num().sum() for c in parts)
    total = marginal * (total if parts else result.flows @ result.costs)
    assert -1e-10 < (result.objective - exact.objective) / total < result.gap + 1e-10
    for side in (0, 1):
        assert torch.allclose(result.demand.sum(side), exact.demand.sum(side))


@pytest.mark.parametrize(("method", "two_stage"), METHODS)
@pytest.mark.parametrize("seed", range(6))
def test_each_agrees_with_the_route_solver(seed, method, two_stage):
    solve = model(*random_network(seed, awkward=seed > 1), two_stage)
    result = solve(method=method, gap=1e-5, max_iterations=40, strict=False)
    assert result.method == method
    assert result.gap < 1e-2
    assert_as_good_as_it_says(result, solve(gap=1e-12))


@pytest.mark.parametrize(("method", "two_stage"), METHODS)
def test_classes(method, two_stage):
    network, demand = random_network(1)
    links = torch.arange(network.num_links)
    shut = links >= network.num_links - 6
    classes = [
        teq.UserClass("cars", demand),
        teq.UserClass("trucks", 0.2 * demand.T, pce=2.5, toll_factor=0.2, closed_links=shut),
    ]
    solve = model(network.replace(toll=links % 3.0), classes, two_stage)
    result = solve(method=method, gap=1e-4, max_iterations=30, strict=False)
    assert result.gap < (0.1 if method == "feedback" else 3e-3)
    assert not result.classes["trucks"].flows[shut].any()
    assert_as_good_as_it_says(result, solve(gap=1e-12))


@pytest.mark.parametrize(("method", "two_stage"), METHODS)
def test_the_system_optimum(method, two_stage):
    solve = functools.partial(model(*random_network(0), two_stage), system_optimum=True)
    # With the power 4, marginal costs are at most five times the costs.
    assert_as_good_as_it_says(solve(method=method, gap=1e-4), solve(gap=1e-12), marginal=5)


def test_known_equilibria():
    solve = functools.partial(teq.assign, method="frank-wolfe", gap=1e-9)
    assert solve(*braess()).flows.tolist() == pytest.approx([4, 2, 2, 2, 4])
    assert solve(*nine_nodes()).total_time == pytest.approx(2455.870, abs=1e-2)
    assert solve(*nine_nodes(), system_optimum=True).total_time == pytest.approx(2253.918, abs=1e-3)


def test_conjugate_steps_reach_six_digits_on_a_grid():
    # In 500 iterations plain steps get to 4e-5, and those with one conjugate direction to 7e-6.
    network, demand = grid()
    result = teq.assign(network, demand / 2, method="frank-wolfe", gap=1e-6, max_iterations=600)
    exact = teq.assign(network, demand / 2, gap=1e-12)
    assert result.objective.item() == pytest.approx(exact.objective.item(), rel=2e-6)


def test_feedback_swings_where_evans_converges():
    network, demand = grid()
    solve = functools.partial(model(network, 2 * demand, two_stage=True), intrazonal=False)
    assert_as_good_as_it_says(solve(method="evans", gap=1e-3), solve(gap=1e-12))
    with pytest.raises(teq.ConvergenceError) as caught:
        solve(method="feedback", gap=1e-3, max_iterations=10)
    assert caught.value.result.history["gap"].min() > 1e-2


@pytest.mark.parametrize(("method", "two_stage"), METHODS)
def test_a_warm_start_is_kept_or_mended(method, two_stage):
    network, demand = random_network(2)
    start = model(network, demand, two_stage)(gap=1e-12)
    assert model(network, demand, two_stage)(method=method, start=start).iterations == 0
    other = model(network, demand * torch.linspace(0.5, 1.5, len(demand)).double(), two_stage)
    assert_as_good_as_it_says(other(method=method, gap=1e-4, start=start), other(gap=1e-12))


@pytest.mark.parametrize(("method", "two_stage"), METHODS)
def test_no_trips(method, two_stage):
    network, demand = random_network(0)
    assert not model(network, 0 * demand, two_stage)(method=method).flows.any()


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(("method", "two_stage"), METHODS)
def test_each_stays_on_its_device(method, two_stage, device):
    network, demand = nine_nodes()
    options = {"method": method, "gap": 0.0, "strict": False}
    expected = model(network, demand, two_stage)(max_iterations=3, **options)
    solve, reads = model(network.to(device), demand.to(device), two_stage), []
    for iterations in (1, 3):
        with portable() as watch:
            result = solve(max_iterations=iterations, engine="scatter", **options)
        reads.append(watch.reads)
    assert result.flows.device.type == device
    assert torch.allclose(result.flows.cpu(), expected.flows)
    # One iteration of the feedback loop holds a whole assignment.
    assert (reads[1] - reads[0]) / 2 <= (200 if method == "feedback" else 20)
