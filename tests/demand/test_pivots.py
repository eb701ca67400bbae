"""A pivot with nothing changed gives its base back, whatever the base had."""

import dataclasses
import math

import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests.demand.cases import parts
from tests.support import build, random_network, trips
from torcheq.demand import Gravity, Modes

NETWORK, TRIPS = random_network(3)
NETWORK = NETWORK.replace(toll=torch.linspace(0, 1, NETWORK.num_links).double())
MODES = {name: parts(TRIPS)[name] for name in ("transit", "walk")}
EXACT = {"gap": 1e-13, "residual": 1e-10}
ELSEWHERE = teq.assign(NETWORK, TRIPS / 2)


def assert_same(result, base):
    assert result.classes.keys() == base.classes.keys()
    parts = [(result, base), *zip(result.classes.values(), base.classes.values(), strict=True)]
    for found, expected in parts:
        assert_close(found.demand, expected.demand, rtol=1e-6, atol=1e-6)
        assert_close(found.modes, expected.modes, rtol=1e-6, atol=1e-6)
    assert_close(result.flows, base.flows, rtol=1e-6, atol=1e-6)


def truck(demand):
    """A class that may not use the busiest link that it can do without."""
    for link in ELSEWHERE.flows.argsort(descending=True).tolist():
        costs = NETWORK.free_flow_time.index_fill(0, torch.tensor(link), math.inf)
        if teq.skim(NETWORK, costs).isfinite().all():
            closed = [NETWORK.link_ids[link]]
            return teq.UserClass("truck", demand, pce=2.5, toll_factor=3.0, closed_links=closed)
    raise AssertionError("every link is needed")


@pytest.mark.parametrize("stated", [True, False])
def test_a_base_with_modes_comes_back(stated, tmp_path):
    base = teq.solve(NETWORK, Modes(TRIPS, MODES, 4.0), **EXACT)
    base.save(tmp_path)
    for source in base, teq.load_result(tmp_path):
        pivot = dataclasses.replace(Gravity.pivot(source, 1.0), gamma=9.0)
        model = Modes(pivot, MODES, 4.0) if stated else pivot
        assert_same(teq.solve(NETWORK, model, start=ELSEWHERE, **EXACT), base)
        assert_same(teq.solve(NETWORK, model), base)


def test_a_batch_with_modes_comes_back():
    gammas = torch.tensor([3.0, 6.0], dtype=torch.float64)
    base = teq.solve(NETWORK, Modes(TRIPS, MODES, gammas), **EXACT)
    assert_same(teq.solve(NETWORK, Gravity.pivot(base, 9.0), **EXACT), base)


def test_a_lone_class_comes_back_with_its_pce_toll_factor_and_closures():
    base = teq.assign(NETWORK, [truck(TRIPS / 3)], **EXACT)
    for part in base, base.classes["truck"]:
        assert_same(teq.solve(NETWORK, Gravity.pivot(part, 5.0), **EXACT), base)


def test_classes_have_from_the_base_only_what_they_do_not_state():
    car = teq.UserClass("car", Modes(TRIPS / 2, MODES, 4.0))
    base = teq.solve(NETWORK, [car, truck(TRIPS.T / 5)], **EXACT)
    pivots = {name: Gravity.pivot(part, 5.0) for name, part in base.classes.items()}
    users = [teq.UserClass(name, pivot) for name, pivot in pivots.items()]
    assert_same(teq.solve(NETWORK, users), base)

    users[1] = teq.UserClass("truck", pivots["truck"], pce=1.0, closed_links=())
    changed = teq.solve(NETWORK, users).classes["truck"]
    assert changed.pce == 1 and changed.costs.isfinite().all()
    with pytest.raises(teq.InputError, match="shared the base's roads with 'car'"):
        teq.solve(NETWORK, pivots["truck"])


def test_a_better_ferry_moves_people_where_there_is_no_road():
    network = build([(1, 2, 10, 1, 0, 1), (3, 4, 1, 1, 0, 1)], zones=3)

    def ferry(cost):
        return {"ferry": torch.tensor([math.inf, math.inf, cost], dtype=torch.float64)}

    base = teq.solve(network, Modes(trips(3, {(1, 2): 600, (1, 3): 400}), ferry(40.0), 4.0))
    pivot = dataclasses.replace(Gravity.pivot(base, 10.0), arrivals=None)
    same, better = (teq.solve(network, Modes(pivot, ferry(cost), 4.0)) for cost in (40.0, 30.0))
    weights = 600 + 400 * math.e
    assert better.modes["ferry"][0, 2].item() == pytest.approx(1000 * 400 * math.e / weights)
    assert teq.compare(same, better).benefit == pytest.approx(1e4 * math.log(weights / 1000))


def test_a_base_with_modes_refuses_a_derivative_that_would_miss_their_costs():
    costs = MODES["transit"].clone().requires_grad_()
    base = teq.solve(NETWORK, Modes(TRIPS, {"transit": costs}, 4.0))
    with pytest.raises(NotImplementedError, match=r"base.detach\(\)"):
        teq.solve(NETWORK, Gravity.pivot(base, 5.0)).total_time.backward()


def test_zones_in_another_order_are_refused():
    flipped = NETWORK.replace(
        zone_nodes=NETWORK.zone_nodes.flip(0), zone_ids=NETWORK.zone_ids[::-1]
    )
    with pytest.raises(teq.InputError, match="in another order"):
        teq.solve(flipped, Gravity.pivot(ELSEWHERE, 5.0))


def test_a_pivot_may_close_a_link_that_only_its_base_has():
    user = truck(TRIPS)
    base = teq.assign(NETWORK, [user])
    ids = ["new" if link in user.closed_links else link for link in NETWORK.link_ids]
    scheme = NETWORK.replace(link_ids=tuple(ids))
    with pytest.raises(teq.InputError, match="has no link with the id"):
        teq.assign(scheme, [user])
    pivot = dataclasses.replace(user, demand=Gravity.pivot(base, 5.0))
    assert teq.solve(scheme, [pivot]).classes["truck"].costs.isfinite().all()


def test_a_pivot_is_not_saved_over_its_base(tmp_path):
    ELSEWHERE.save(tmp_path / "base")
    teq.assign(NETWORK, TRIPS, start=teq.load_result(tmp_path / "base")).save(tmp_path / "base")
    scheme = teq.solve(NETWORK, Gravity.pivot(teq.load_result(tmp_path / "base"), 5.0))
    with pytest.raises(teq.InputError, match="was read as an input"):
        scheme.save(tmp_path / "base")
    assert teq.load_result(tmp_path / "base").settings["model"] == "assignment"


def test_a_matrix_without_trips_within_zones_gives_a_model_without_any():
    between = TRIPS.clone().fill_diagonal_(0)
    days = torch.stack([between, between + torch.eye(len(TRIPS))])
    users = [teq.UserClass("car", days)]
    within = teq.two_stage(NETWORK, users, gamma=5.0).demand.diagonal(0, -2, -1)
    assert not within[0].any() and within[1].all()
    assert teq.two_stage(NETWORK, users, gamma=5.0, intrazonal=True).demand[0].trace() > 0
