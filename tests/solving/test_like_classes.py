"""Classes that pay the same are solved as one, and share one set of routes."""

import pickle

import numpy as np
import pytest
import torch

import torcheq as teq
from tests import judge
from tests.day import cases as days
from tests.support import random_network
from torcheq.day import solved_day
from torcheq.equilibrium import solved_of

NETWORK, DEMAND = random_network(4, nodes=14, zones=6)
NETWORK = NETWORK.replace(toll=torch.arange(NETWORK.num_links).remainder(3).double())
PCE = {"a": 1.0, "b": 2.5, "c": 1.0, "d": 0.5}
FACTOR = {"a": 0.5, "b": 2.0, "c": 0.5, "d": 2.0}


def matrices(seed=0):
    """Each class has trips between other pairs."""
    rng = np.random.default_rng(seed)
    return {name: 1.5 * DEMAND * torch.tensor(rng.random(DEMAND.shape) < 0.6) for name in PCE}


def classes(demands, factors=FACTOR):
    return [
        teq.UserClass(name, demands[name], pce=PCE[name], toll_factor=factors[name]) for name in PCE
    ]


def groups(result):
    return list(solved_of(result).point.routes.groups)


def judged_gap(result, gammas=None):
    """The duality gap of the solver's own flows by class, which must carry their trips."""
    travellers = []
    for name, cars in zip(PCE, solved_of(result).point.flows[0].numpy(), strict=True):
        trips = PCE[name] * result.classes[name].demand.numpy()
        assert judge.imbalance(NETWORK, cars, trips) < 1e-12
        fixed_cost = FACTOR[name] * NETWORK.toll.numpy()
        travellers.append(judge.Travellers(cars, trips, fixed_cost, (gammas or {}).get(name)))
    verdict = judge.duality(NETWORK, travellers)
    for name, skims in zip(PCE, verdict.skims, strict=True):
        np.testing.assert_allclose(result.classes[name].skims, skims, rtol=1e-12)
    return verdict.gap


@pytest.mark.parametrize("seed", range(3))
def test_fixed_trips_are_at_equilibrium_on_shared_routes(seed):
    result = teq.assign(NETWORK, classes(matrices(seed)))
    assert groups(result) == [0, 1, 0, 1]
    assert judged_gap(result) == pytest.approx(result.gap, abs=1e-13)
    assert result.gap <= 1e-8


def test_like_classes_keep_their_own_demand_models():
    gammas = {"a": 4.0, "b": 9.0, "c": 20.0}
    demands = matrices() | {name: days.gravity(DEMAND / 2, x) for name, x in gammas.items()}
    result = teq.solve(NETWORK, classes(demands))
    assert groups(result) == [0, 1, 0, 1]
    assert judged_gap(result, gammas) <= 1e-8
    assert teq.solve(NETWORK, classes(demands), start=result).iterations == 0


def test_each_sample_of_a_batch_is_merged_as_if_it_were_alone():
    factors = torch.tensor([0.5, 2.0, 1.0]).double()
    batch = teq.assign(NETWORK, classes(matrices(), FACTOR | {"c": factors}))
    for sample, factor in zip(batch, factors, strict=True):
        alone = teq.assign(NETWORK, classes(matrices(), FACTOR | {"c": factor}))
        assert torch.equal(sample.flows, alone.flows)


def test_a_start_serves_when_classes_part_or_meet():
    like = teq.assign(NETWORK, classes(matrices()))
    parted = classes(matrices(), FACTOR | {"c": 0.6})
    warm = teq.assign(NETWORK, parted, start=like)
    assert groups(warm) == [0, 1, 2, 1]
    assert groups(like) == [0, 1, 0, 1]
    torch.testing.assert_close(warm.flows, teq.assign(NETWORK, parted).flows, rtol=1e-4, atol=1e-4)
    assert judged_gap(teq.assign(NETWORK, classes(matrices()), start=warm)) <= 1e-8


def test_routes_stay_shared_when_stored(tmp_path):
    result = teq.assign(NETWORK, classes(matrices()))
    result.save(tmp_path)
    for stored in (teq.load_result(tmp_path), pickle.loads(pickle.dumps(result))):
        assert groups(stored) == [0, 1, 0, 1]
        again = teq.assign(NETWORK, classes(matrices()), start=stored)
        assert (again.iterations, groups(again)) == (0, [0, 1, 0, 1])
        torch.testing.assert_close(stored.classes["c"].flows, result.classes["c"].flows)


@pytest.mark.parametrize(
    ("varied", "shared"), [("capacity", [0, 1, 0, 1]), ("trips", [0, 1, 0, 1]), ("factor", None)]
)
def test_derivatives_are_those_of_central_differences(varied, shared):
    def loss(x):
        demands = matrices()
        demands["c"] = demands["c"] * (x if varied == "trips" else 1)
        network = NETWORK.replace(capacity=NETWORK.capacity * (x if varied == "capacity" else 1))
        factors = FACTOR | {"c": x / 2} if varied == "factor" else FACTOR
        result = teq.assign(network, classes(demands, factors), gap=1e-14)
        return result, result.total_time + result.classes["c"].skims.sum()

    x = torch.ones((), dtype=torch.float64, requires_grad=True)
    result, value = loss(x)
    value.backward()
    assert groups(result) == (shared or [0, 1, 2, 1])
    step = 1e-5
    expected = (loss(x.detach() + step)[1] - loss(x.detach() - step)[1]) / (2 * step)
    torch.testing.assert_close(x.grad, expected, rtol=1e-4, atol=0)


def test_the_like_classes_of_a_day_share_each_periods_routes():
    networks = days.periods(NETWORK)
    vans = teq.demand.Purpose("goods", DEMAND / 3, **days.WORK)
    users = [days.cars(DEMAND), teq.UserClass("van", [vans], pce=1.5)]
    day = teq.solve_day(networks, users, residual=1e-9)
    days.check(day, networks, users)
    assert list(solved_day(day).point.routes.groups) == [0, 0, 1, 1, 2, 2]
    assert groups(day.periods["pm"]) == [0, 0]
    assert teq.solve_day(networks, users, start=day).iterations == 0
