"""Different networks in one call."""

import pickle

import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests import judge
from tests.support import random_network
from tests.turning import with_random_turns


def cities():
    found = [random_network(seed, nodes=8 + 3 * seed, zones=3 + seed) for seed in range(3)]
    return [network for network, _ in found], [2 * trips for _, trips in found]


def gravity(trips):
    return teq.demand.Gravity(trips.sum(-1), trips.sum(-2), 5.0)


def fleet(trips):
    return [teq.UserClass("car", trips), teq.UserClass("van", trips / 4, link_costs=1.0, pce=1.5)]


def test_each_network_reaches_its_own_gap():
    networks, trips = cities()
    gaps = [1e-3, 1e-12, 1e-7]
    results = teq.assign(networks, trips, gap=gaps)
    for network, demand, gap, result in zip(networks, trips, gaps, results, strict=True):
        times = judge.bpr_times(network, result.flows)
        assert judge.excess(network, times, result.flows, demand) <= gap
        assert judge.imbalance(network, result.flows, demand) < 1e-12
        assert result.settings["gap"] == gap


@pytest.mark.parametrize("options", [{}, {"engine": "scatter"}, {"route_gamma": 0.4}])
@pytest.mark.parametrize("model", [lambda trips: trips, gravity, fleet])
def test_results_and_gradients_are_those_of_a_loop(model, options):
    networks, trips = cities()
    networks[1] = with_random_turns(networks[1], banned=0.0)
    trips[2] = torch.stack([trips[2], trips[2] / 2])
    scale = torch.ones((), dtype=torch.float64, requires_grad=True)
    scaled = [network.replace(capacity=scale * network.capacity) for network in networks]
    models = [model(x) for x in trips]

    def figures(results):
        loss = sum(result.flows.square().sum() for result in results)
        return [x.flows for x in results], torch.autograd.grad(loss, scale, retain_graph=True)

    in_turn = [teq.solve(*pair, **options) for pair in zip(scaled, models, strict=True)]
    assert_close(
        figures(teq.solve(scaled, models, **options)), figures(in_turn), rtol=1e-12, atol=0
    )


def total_time(scale, **options):
    networks, trips = cities()
    scaled = [network.replace(capacity=scale * network.capacity) for network in networks]
    return sum(result.total_time for result in teq.assign(scaled, trips, **options))


def test_derivatives_match_finite_differences_under_torch_func():
    one, step = torch.ones((), dtype=torch.float64), 1e-5
    around = torch.stack([one + step, one - step])
    above, below = (total_time(scale, gap=1e-14) for scale in around)
    assert_close(torch.func.grad(total_time)(one), (above - below) / (2 * step), rtol=1e-6, atol=0)
    above, below = torch.func.vmap(torch.func.grad(total_time))(around)
    wanted = (above - below) / (2 * step)
    assert_close(torch.func.hessian(total_time)(one), wanted, rtol=1e-5, atol=0)


def test_threads_change_no_bit():
    def figures(threads):
        torch.set_num_threads(threads)
        scale = torch.ones((), dtype=torch.float64, requires_grad=True)
        value = total_time(scale)
        return value.item(), torch.autograd.grad(value, scale)[0].item()

    try:
        assert figures(3) == figures(1)
    finally:
        torch.set_num_threads(1)


def test_each_network_has_its_own_start():
    networks, trips = cities()
    first = teq.two_stage(networks, [x.sum(1) for x in trips], [x.sum(0) for x in trips], 5.0)
    again = teq.solve(networks, [gravity(x) for x in trips], start=[first[0], None, first[2]])
    assert [result.iterations > 1 for result in again] == [False, True, False]


def test_a_network_that_is_cut_off_spoils_no_other():
    networks, trips = cities()
    networks[1] = networks[1].replace(open_links=networks[1].head != 0)
    demands = [fleet(x.requires_grad_()) for x in trips]
    with pytest.raises(teq.InputError, match=r"^Network 1 of the list: .* have no route"):
        teq.assign(networks, demands)

    results = teq.assign(networks, demands, strict=False)
    assert [result.converged for result in results] == [True, False, True]
    assert "no route" in results[1].failures[()]
    lost = pickle.loads(pickle.dumps(results[1]))
    assert lost.classes["van"].flows.isnan().tolist() == [True] * networks[1].num_links
    sum(result.total_time for result in results if result.converged).backward()
    assert (trips[0].grad > 0).any()
    assert teq.assign(networks[2], fleet(trips[2]), start=results[1]).converged

    with pytest.raises(teq.InputError, match="no route"):
        teq.assign(networks[1:2], demands[1:2], strict=False)


def test_a_network_that_stops_short_is_named_and_all_results_are_kept():
    networks, trips = cities()
    with pytest.raises(teq.ConvergenceError, match=r"^Network 2 of the list") as caught:
        teq.assign(networks, trips, max_iterations=[None, None, 0])
    assert [result.converged for result in caught.value.result] == [True, True, False]


def test_lists_that_could_mean_two_things_are_refused():
    (network, *_), (trips, *_) = cities()
    for demand, options, advice in [
        (torch.stack([trips, trips]), {}, r"list\(demand\)"),
        (fleet(trips), {}, r"\[classes\] \* 2"),
        ([trips], {}, "demand is a list of 1, but there are 2"),
        ([trips, trips], {"start": [None]}, "start is a list of 1"),
        ([trips, trips[:2]], {}, "^Network 1 of the list: demand"),
    ]:
        with pytest.raises(teq.InputError, match=advice):
            teq.assign([network, network], demand, **options)
    with pytest.raises(teq.InputError, match="empty"):
        teq.assign([], [])


def test_a_layer_trains_shared_and_separate_parameters_and_stays_warm():
    networks, trips = cities()
    tolls = [torch.nn.Parameter(torch.ones_like(network.toll)) for network in networks]
    gamma = torch.nn.Parameter(torch.tensor(5.0, dtype=torch.float64))
    layer = teq.nn.TwoStage(networks, toll=tolls, gamma=gamma)
    assert {*layer.parameters()} == {gamma, *tolls}

    totals = [x.sum(1) for x in trips], [x.sum(0) for x in trips]
    capacities = [0.9 * network.capacity for network in networks]
    sum(x.total_time for x in layer(*totals, capacity=capacities)).backward()
    changed = zip(networks, tolls, capacities, strict=True)
    changed = [network.replace(toll=toll, capacity=x) for network, toll, x in changed]
    loss = sum(x.total_time for x in teq.two_stage(changed, *totals, gamma))
    wanted = torch.autograd.grad(loss, [gamma, *tolls])
    assert_close([x.grad for x in (gamma, *tolls)], list(wanted))

    assert max(x.iterations for x in layer(*totals, capacity=capacities)) <= 1
    layer.reset()
    assert max(x.iterations for x in layer(*totals, capacity=capacities)) > 1
    copy = pickle.loads(pickle.dumps(layer)).float()
    results = copy(*([x.float() for x in side] for side in totals))
    assert {x.flows.dtype for x in results} == {torch.float32}
    assert [x.num_links for x in copy.network] == [x.num_links for x in networks]
