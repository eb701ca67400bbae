"""Pivots, the users' benefit, and models that are saved with their results."""

import pickle

import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests.demand.cases import NAMES, model, parts
from tests.support import ROOT, nine_nodes, random_network
from torcheq.demand import Gravity, Modes

NETWORK, TRIPS = random_network(3)
EXACT = {"gap": 1e-13, "residual": 1e-10}


@pytest.mark.parametrize("options", [{}, {"route_gamma": 0.5}, {"system_optimum": True}])
def test_a_pivot_gives_its_base_back(options):
    base = teq.assign(NETWORK, TRIPS, **EXACT, **options)
    pivot = Gravity.pivot(base, 5.0)
    assert_close(teq.solve(NETWORK, pivot, **options).demand, TRIPS, rtol=1e-8, atol=1e-8)
    elsewhere = teq.assign(NETWORK, 2 * TRIPS, **options)
    again = teq.solve(NETWORK, pivot, start=elsewhere, **EXACT, **options)
    assert again.iterations > 1
    assert_close(again.demand, TRIPS, rtol=1e-6, atol=1e-6)


def test_each_class_pivots_on_its_own_part():
    def classes(car, truck):
        return [teq.UserClass("car", car), teq.UserClass("truck", truck, pce=2.5, toll_factor=3.0)]

    network = NETWORK.replace(toll=torch.linspace(0, 1, NETWORK.num_links).double())
    base = teq.assign(network, classes(TRIPS / 2, TRIPS.T / 5), **EXACT)
    with pytest.raises(teq.InputError, match=r"base.classes\['car'\]"):
        Gravity.pivot(base, 5.0)
    pivots = [Gravity.pivot(part, 5.0) for part in base.classes.values()]
    result = teq.solve(network, classes(*pivots), **EXACT)
    assert_close(result.classes["truck"].demand, TRIPS.T / 5, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_a_small_benefit_is_the_rule_of_a_half(name):
    users = [teq.UserClass("a", model(name, parts(TRIPS / 2)), pce=2.0)]
    capacity = NETWORK.capacity * torch.tensor([[1.0], [1.01]])
    both = teq.solve(NETWORK.replace(capacity=capacity), users, **EXACT)
    half = (both.demand.mean(0) * (both.skims[0] - both.skims[1])).sum()
    assert half > 0
    assert_close(both.surplus[1] - both.surplus[0], half, rtol=1e-3, atol=0)


def test_a_saved_result_holds_its_models(tmp_path):
    users = [teq.UserClass(x, model(x, parts(TRIPS / 7)), pce=1.5) for x in NAMES]
    result = teq.solve(NETWORK, [*users, teq.UserClass("fixed", TRIPS / 7)], **EXACT)
    result.save(tmp_path)
    teq.load_result(tmp_path).save(tmp_path / "again")
    for loaded in (teq.load_result(tmp_path / "again"), pickle.loads(pickle.dumps(result))):
        assert_close((loaded.surplus, loaded.modes), (result.surplus, result.modes))
        own, expected = loaded.classes["modes"], result.classes["modes"]
        assert_close((own.surplus, own.modes), (expected.surplus, expected.modes))
        slopes = [teq.sensitivity(x)["total_time_per_capacity"] for x in (loaded, result)]
        assert slopes[0].to_numpy() == pytest.approx(slopes[1].to_numpy(), rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("name", ["classes", "two-stage"])
def test_a_result_of_format_1_has_a_surplus(name):
    old = teq.load_result(ROOT / "tests/compat/0d62b76" / name)
    each = [*old.classes.values()] or [old]
    expected = -sum((x.demand * x.skims).sum() for x in each)
    if name == "two-stage":
        expected -= old.settings["gamma"] * old.demand.xlogy(old.demand / old.demand.sum()).sum()
    assert_close(old.surplus, expected)
    assert old.modes == {}


def test_training_recovers_a_mode_constant_and_gamma():
    network, trips = nine_nodes()
    transit = parts(trips)["transit"]

    def flows(constant, gamma):
        modes = Modes(trips, {"transit": transit + constant}, gamma)
        return teq.solve(network, modes, gap=1e-12, residual=1e-8).flows

    observed = flows(3.0, 6.0)
    guess = torch.tensor([0.0, 1.0], dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([guess], max_iter=40, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        (error := (flows(guess[0], guess[1].exp()) - observed).square().sum()).backward()
        return error

    optimizer.step(loss)
    assert [guess[0].item(), guess[1].exp().item()] == pytest.approx([3.0, 6.0], rel=1e-3)
