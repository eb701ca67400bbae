"""A value and its derivative belong to one point, whatever the method, the engine or the start."""

import numpy as np
import pytest
import torch
from scipy.sparse import csr_array
from torch.testing import assert_close

import torcheq as teq
from tests.implicit.cases import leaves, number
from tests.simulated_device import DEVICE, simulated
from tests.support import build, random_network, trips
from tests.turning import all_turns, with_random_turns
from torcheq.implicit import cycles, settling
from torcheq.kernels.cycle_basis import mark_independent

TIGHT = {"gap": 1e-15, "residual": 1e-12, "strict": False, "max_iterations": 150}


def noise(seed, *shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def slope(function, at):
    (at,) = leaves(at)
    return torch.autograd.grad(function(at), at)[0]


def uneven_city(seed, size=4):
    """A city without exact ties, on some of whose streets there is hardly any traffic."""
    network, demand = teq.datasets.city(size)
    times = network.free_flow_time * (0.1 * noise(seed, network.num_links)).exp()
    capacity = network.capacity * (0.7 * noise(seed + 1, network.num_links)).exp()
    days = demand * (0.15 * noise(seed + 2, 2, len(demand), 1)).exp()
    return network.replace(free_flow_time=times, capacity=capacity), days


def two_classes(network, days, **options):
    trucks = teq.UserClass("truck", 0.1 * days, pce=2.0, distance_factor=0.05)
    return teq.assign(network, [teq.UserClass("car", 0.8 * days), trucks], **options)


MODELS = {
    "assign": teq.assign,
    "classes": two_classes,
    "two stages": lambda network, days, **x: teq.two_stage(
        network, days.sum(-1), days.sum(-2), 8.0, **x
    ),
    "logit": lambda *given, **x: teq.assign(*given, route_gamma=0.3, max_links=12, **x),
    "elastic": lambda network, days, **x: teq.solve(
        network, teq.demand.Elastic(days, torch.full_like(days, 8.0), 15.0), **x
    ),
    "custom delay": lambda network, days, **x: teq.assign(
        network.replace(delay=teq.delays.Custom(lambda ratio: 1 + 0.3 * ratio**3)), days, **x
    ),
    "turns": lambda network, days, **x: teq.assign(with_random_turns(network), days, **x),
    "system optimum": lambda *given, **x: teq.assign(*given, system_optimum=True, **x),
}


@pytest.mark.parametrize(
    ("model", "engine"),
    [(name, "auto") for name in MODELS] + [("assign", "scatter"), ("two stages", "scatter")],
)
def test_the_gradient_of_a_squared_misfit_is_its_finite_difference(model, engine):
    seed = [*MODELS].index(model)
    network, days = uneven_city(seed)
    direction = noise(seed + 3, network.num_links)

    def solve(step, trips=days, **options):
        capacity = network.capacity * (1 + step * direction)
        return MODELS[model](network.replace(capacity=capacity), trips, **options)

    # The counts are close, so that an error in the flows is a large part of the misfit.
    exact = solve(0.0, **TIGHT)
    counts = exact.flows * (1 + 0.01 * noise(seed + 4, *exact.flows.shape))

    def misfit(step, **options):
        return (solve(step, **options).flows - counts).square().sum(-1)

    high, low = (misfit(step, start=exact, **TIGHT) for step in (1e-5, -1e-5))
    for start in (None, solve(0.0, days.flip(0))):
        steps = torch.zeros(2, 1, dtype=torch.float64)
        found = slope(lambda x, start=start: misfit(x, engine=engine, start=start).sum(), steps)
        assert_close(found[:, 0], (high - low) / 2e-5, rtol=2e-3, atol=0)


@pytest.mark.parametrize(
    "options", [{}, {"engine": "scatter"}, {"method": "frank-wolfe", "gap": 1e-3}], ids=str
)
def test_the_gap_is_true_of_the_settled_point(options):
    network, days = uneven_city(7)
    result = teq.assign(network, *leaves(days[0]), **options).detach()
    skims = teq.skim(network, result.costs)
    assert_close(result.skims, skims, rtol=1e-13, atol=0)
    assert abs(1 - (days[0] * skims).sum() / (result.flows @ result.costs)) < 1e-14
    assert result.gap < 1e-14
    assert_close(teq.select_link(result, 7).trips.sum(), result.flows[6])


@pytest.mark.parametrize("engine", ["auto", "scatter"])
def test_a_slightly_dearer_route_is_emptied(engine):
    """The gap cannot see its few trips, but they would make a toll seem to move vast flows."""
    links = [(1, 2, 50, 1000), (3, 4, 1, 100), (3, 4, 1, 100)]
    network, demand = build(links, zones=4), trips(4, {(1, 2): 1000, (3, 4): 1})
    start = teq.assign(network, 300 * demand)
    (toll,) = leaves(number([0, 0, 5e-8]))
    result = teq.assign(network.replace(toll=toll), demand, start=start, engine=engine)
    assert result.flows.tolist() == [1000, 1, 0]
    assert not torch.autograd.grad(result.flows[1], toll)[0].any()


@pytest.mark.parametrize(("size", "seed"), [(4, 1), (5, 2)])
@pytest.mark.parametrize("factor", ["toll_factor", "distance_factor"])
def test_equal_factors_have_the_mean_of_the_two_slopes(size, seed, factor):
    network, days = uneven_city(seed, size)
    price = 0.1 * noise(seed, network.num_links).abs() * network.free_flow_time
    network = network.replace(toll=price, length=price.flip(0), **{factor: 1.0})

    def total(value):
        trucks = teq.UserClass("truck", 0.15 * days[0], pce=2.0, **{factor: value})
        result = teq.assign(network, [teq.UserClass("car", 0.7 * days[0]), trucks])
        assert result.gap < 1e-15
        return result.total_time

    # So near the kink, only settled values are exact enough for a difference.
    below, one, above = leaves(*number([1 - 1e-5, 1, 1 + 1e-5]))
    left, right = (torch.stack([*map(total, (below, one, above))]).diff() / 1e-5).tolist()
    one = one.detach()
    assert abs(left - right) > 0.05 * abs(right)
    for found in (slope(total, one), torch.func.jvp(total, (one,), (one,))[1]):
        assert abs(found - (left + right) / 2) < 1e-3 * abs(left - right)


@pytest.mark.parametrize("engine", ["auto", "scatter"])
@pytest.mark.parametrize("favoured", [0, 1])
def test_tied_constant_links_share_a_tolls_slope_whatever_the_start(engine, favoured):
    """A toll on one of the two does nothing, and a subsidy acts as one on both."""
    links = [(1, 3, 2, 1, 0, 4), (1, 3, 2, 1, 0, 4), (3, 2, 1, 1, 1, 1), (1, 2, 4, 4, 1, 1)]
    network, demand = build(links, zones=2), trips(2, {(1, 2): 9})
    subsidy = -0.5 * torch.eye(4, dtype=torch.float64)[favoured]
    start = teq.assign(network.replace(toll=subsidy), demand)
    (toll,) = leaves(network.toll)
    flows = teq.assign(network.replace(toll=toll), demand, start=start, engine=engine).flows
    assert_close(flows, number([2.5, 2.5, 5, 4]))
    assert_close(torch.autograd.grad(flows[3], toll)[0], number([0.25, 0.25, 0.5, -0.5]))


@pytest.mark.parametrize("share", [0.1, 0.9])
def test_a_first_toll_acts_through_the_class_that_is_on_the_margin(share):
    """A small class fits on either road, so only the large one's toll factor matters."""
    network = build([(1, 2, 1, 1, 1, 1), (1, 2, 1, 1, 1, 1)], zones=2)
    demand = trips(2, {(1, 2): 10})
    classes = [
        teq.UserClass("poor", share * demand, toll_factor=3.0),
        teq.UserClass("rich", (1 - share) * demand, toll_factor=1.0),
    ]
    found = slope(lambda x: teq.assign(network.replace(toll=x), classes).flows[0], network.toll)
    assert_close(found, number([-0.5, 0.5]) * (3 if share > 0.5 else 1))


def test_a_large_batch_on_a_device_is_factorised_in_parts(monkeypatch):
    network, days = uneven_city(3)
    weights = noise(0, network.num_links)

    def gradient(engine):
        def score(capacity):
            return teq.assign(network.replace(capacity=capacity), days, engine=engine).flows

        return slope(lambda x: (score(x) @ weights).sum(), network.capacity.expand(2, -1))

    monkeypatch.setattr(cycles, "DENSE", 0)
    assert_close(gradient("scatter"), gradient("auto"))


@pytest.mark.parametrize("engine", ["auto", "scatter"])
def test_a_wrong_linear_solve_is_an_error(engine, monkeypatch):
    solve = cycles.Cycles._solve
    monkeypatch.setattr(cycles.Cycles, "_solve", lambda self, d_costs: 1.1 * solve(self, d_costs))
    network, days = uneven_city(3)
    flows = teq.assign(network, *leaves(days), engine=engine).flows
    with pytest.raises(teq.ConvergenceError, match="derivative cannot be found"):
        flows.square().sum().backward()


def test_a_network_with_too_many_cycles_is_settled_by_the_solver(monkeypatch):
    network, days = uneven_city(5)

    def total(capacity):
        result = teq.assign(network.replace(capacity=capacity), days)
        assert result.gap.max() < 1e-13
        return result.total_time.sum()

    expected = slope(total, network.capacity)
    monkeypatch.setattr(settling, "MAX_CYCLES", 0)
    assert_close(slope(total, network.capacity), expected, rtol=1e-4, atol=1e-6)


def test_turn_penalties_of_zero_have_the_slope_from_above():
    network, demand = teq.datasets.city(4)
    turns = all_turns(network)[::3]

    def total(penalty):
        turning = network.replace(turn_links=turns, turn_penalty=penalty.expand(len(turns)))
        result = teq.assign(turning, demand)
        assert result.gap < 1e-15
        return result.total_time

    zero, small = leaves(*number([0, 1e-5]))
    assert_close(slope(total, zero), (total(small) - total(zero)) / 1e-5, rtol=1e-3, atol=0)


@pytest.mark.parametrize("engine", ["auto", "scatter"])
def test_a_factor_on_the_host_has_its_gradient_through_another_device(engine):
    network, days = uneven_city(2, size=3)
    network = network.replace(toll=network.free_flow_time / 5)

    def gradient(device):
        def total(factor):
            moved = network.to(device).replace(toll_factor=factor)
            return teq.assign(moved, days.to(device), engine=engine).total_time.sum()

        return slope(total, number(1.0))

    with simulated():
        found = gradient(DEVICE)
    assert_close(found, gradient("cpu"))


def test_the_kernels_steps_and_those_in_tensors_reach_the_same_point():
    network, days = uneven_city(6, size=5)

    def flows(engine):
        return two_classes(network, *leaves(days), gap=1e-4, engine=engine).flows

    assert_close(flows("auto"), flows("scatter"), rtol=1e-9, atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_the_cycles_that_are_kept_are_the_first_to_raise_the_rank(seed):
    rng = np.random.default_rng(seed)
    cycles = (
        rng.integers(-1, 2, (20, 6)) @ rng.integers(-1, 2, (6, 15)) * rng.integers(0, 2, (20, 1))
    )
    matrix, order, kept = csr_array(cycles * 1.0), rng.permutation(20), np.empty(20, bool)
    entries = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data
    mark_independent(*entries, order, np.array([0, 20]), kept)
    ranks = [np.linalg.matrix_rank(cycles[order[: k + 1]]) for k in range(20)]
    assert kept[order].tolist() == (np.diff(ranks, prepend=0) > 0).tolist()


@pytest.mark.parametrize("seed", [91, 148])
def test_the_engines_agree_where_free_links_run_both_ways(seed):
    network, demand = random_network(seed, awkward=True)

    def gradient(engine):
        def score(toll):
            result = teq.assign(network.replace(toll=toll), demand, engine=engine)
            return result.times.square().sum()

        return slope(score, network.toll)

    assert_close(gradient("scatter"), gradient("auto"))
