import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests import judge
from tests.support import build, random_network, trips


@pytest.mark.parametrize("seed", range(5))
def test_two_halves_give_the_flows_of_one_class(seed):
    network, demand = random_network(seed)
    halves = [teq.UserClass(name, demand / 2) for name in "ab"]
    assert_close(
        teq.assign(network, halves, gap=1e-14).flows, teq.assign(network, demand, gap=1e-14).flows
    )
    exact = {"gamma": 5.0, "gap": 1e-13, "residual": 1e-11}
    whole = teq.two_stage(network, demand.sum(1), demand.sum(0), **exact)
    split = teq.two_stage(network, halves, **exact)
    assert_close((split.flows, split.demand), (whole.flows, whole.demand))


@pytest.mark.parametrize("two_stage", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_each_class_is_at_equilibrium_on_its_own_costs_and_links(seed, two_stage):
    network, demand = random_network(seed)
    network = network.replace(toll=np.random.default_rng(seed).uniform(0, 5, network.num_links))
    closed = list(network.link_ids[-8:])
    users = [
        teq.UserClass("car", demand, gamma=4.0),
        teq.UserClass(
            "truck",
            demand.T / 3,
            pce=2.5,
            toll_factor=3.0,
            distance_factor=0.5,
            closed_links=closed,
        ),
    ]
    if two_stage:
        result = teq.two_stage(network, users, gamma=20.0, gap=1e-13, residual=1e-10)
    else:
        result = teq.assign(network, users, gap=1e-13)
    car, truck = result.classes["car"], result.classes["truck"]
    assert not truck.flows[-8:].any()
    assert_close(result.flows, car.flows + 2.5 * truck.flows)
    times = judge.bpr_times(network, result.flows)
    by_truck = times + (3 * network.toll + 0.5 * network.length).numpy()
    by_truck[-8:] = np.inf
    for user, own, costs, gamma in (
        (users[0], car, times + network.toll.numpy(), 4.0),
        (users[1], truck, by_truck, 20.0),
    ):
        skims, wanted = judge.skims(network, costs), user.demand
        if two_stage:
            wanted = judge.gravity(skims, wanted.sum(1), wanted.sum(0), gamma)
        assert judge.excess(network, costs, own.flows, own.demand) < 1e-12
        assert judge.imbalance(network, own.flows, own.demand) < 1e-12
        np.testing.assert_allclose(own.skims, skims)
        np.testing.assert_allclose(own.demand, wanted, atol=1e-7)


@pytest.mark.parametrize(("before", "after"), [([], [1]), ([1], []), ([], [1, 2]), ([1, 2], [])])
def test_a_two_stage_start_survives_links_that_close_and_open(before, after):
    network = build([(1, 2, 1, 5), (1, 2, 2, 5), (2, 1, 1, 5)], zones=2)
    totals = dict.fromkeys(("departures", "arrivals"), torch.tensor([6.0, 4.0]).double())

    def solve(closed, **options):
        trucks = teq.UserClass("truck", gamma=2.0, pce=2.0, closed_links=closed, **totals)
        classes = [teq.UserClass("car", gamma=5.0, **totals), trucks]
        return teq.two_stage(network, classes, residual=1e-10, **options)

    warm, cold = solve(after, start=solve(before)), solve(after)
    np.testing.assert_allclose(warm.flows, cold.flows, atol=1e-7)
    np.testing.assert_allclose(
        warm.classes["truck"].demand, cold.classes["truck"].demand, atol=1e-7
    )


def test_a_warm_start_leaves_a_link_that_has_been_closed():
    network, demand = build([(1, 2, 1, 5), (1, 2, 1, 5)], zones=2), trips(2, {(1, 2): 10})
    start = teq.assign(network, [teq.UserClass("truck", demand)])
    barred = [teq.UserClass("truck", demand, closed_links=[1])]
    assert teq.assign(network, barred, start=start).flows.tolist() == [0, 10]


def test_allowed_uses_close_links_by_the_name_of_the_class():
    network = build([(1, 2, 1, 5), (1, 2, 9, 5)], zones=2)
    network = network.replace(allowed_uses=(frozenset({"Bus"}), None))
    users = [teq.UserClass(name, trips(2, {(1, 2): 1})) for name in ("bus", "car")]
    flows = torch.stack([own.flows for own in teq.assign(network, users).classes.values()])
    assert flows.tolist() == [[1, 0], [0, 1]]
