"""Shut pairs, zones without roads, labels, and what is refused."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests.demand.cases import model, parts
from tests.demand.oracle import respond
from tests.demand.test_models import EXACT, assert_follows
from tests.support import build, random_network
from torcheq.demand import Elastic, Gravity, Modes

NETWORK, TRIPS = random_network(3)
ENDS = TRIPS.sum(1), TRIPS.sum(0)
# Zone 4 has no road to the others.
ISLAND = build([(1, 2, 5, 99), (2, 1, 5, 99), (2, 3, 5, 99), (3, 2, 5, 99), (4, 5, 1, 99)], zones=4)
ALL = torch.full((4, 4), 20.0, dtype=torch.float64)


def spoilt(value, usual=1.0):
    matrix = torch.full_like(TRIPS, usual)
    matrix[1, 2] = value
    return matrix


@pytest.mark.parametrize("name", ["prior", "rows", "modes", "modes-gravity"])
def test_shut_pairs_and_modes_get_no_trips_and_finite_gradients(name):
    own = parts(TRIPS + 1)
    own["prior"][0, 1], own["pair_costs"][1, 2], own["transit"][2] = 0.0, math.inf, math.inf
    own["walk"][2, 3] = math.inf
    assert_follows(model(name, own), teq.solve(NETWORK, model(name, own), **EXACT))
    result = teq.solve(NETWORK, model(name, {k: x.requires_grad_() for k, x in own.items()}))
    loss = result.total_time + result.surplus + result.objective
    (loss + sum(x.square().sum() for x in result.modes.values())).backward()
    assert all(x.grad.isfinite().all() for x in own.values() if x.grad is not None)
    assert name == "modes" or result.demand[0, 1] == result.demand[1, 2] == 0


@pytest.mark.parametrize("options", [{}, {"route_gamma": 1.0}, {"engine": "scatter"}])
def test_another_mode_carries_the_trips_that_have_no_road(options):
    for inner in (ALL, Gravity(ALL.sum(1), ALL.sum(0), 9.0), Elastic(ALL, 10.0, 9.0)):
        given = Modes(inner, {"ferry": 12.0}, 4.0)
        result = teq.solve(ISLAND, given, **EXACT, **options)
        assert_follows(given, result)
        assert result.demand[3, 0] == 0 < result.modes["ferry"][3, 0]


def test_trips_that_no_mode_can_carry_are_refused_or_dropped():
    given = Modes(ALL, {"ferry": torch.tensor([12.0, math.inf, 12.0, 12.0])}, 4.0)
    with pytest.raises(teq.InputError, match="20 trips have no route: zone 4 to zone 2"):
        teq.solve(ISLAND, given)
    with pytest.warns(teq.InputWarning, match="dropped"):
        result = teq.solve(ISLAND, given, unreachable="drop")
    assert result.dropped == 20
    assert (result.demand + result.modes["ferry"]).sum().item() == pytest.approx(300)


def test_elastic_trips_without_a_route_are_not_made():
    with pytest.warns(teq.InputWarning, match="120 trips have no route.*makes none"):
        result = teq.solve(ISLAND, given := Elastic(ALL, 10.0, 9.0), **EXACT)
    assert_follows(given, result)


@pytest.mark.parametrize("arrivals", [None, [90.0, 100.0, 100.0, 20.0]])
def test_a_gravity_model_drops_a_zone_without_roads(arrivals):
    given = Gravity([100.0, 100.0, 100.0, 10.0], arrivals, 10.0, intrazonal=False)
    with pytest.raises(teq.InputError, match=r"zone 4.*unreachable"):
        teq.solve(ISLAND, given)
    with pytest.warns(teq.InputWarning, match="zone 4. They were dropped"):
        result = teq.solve(ISLAND, given, unreachable="drop")
    assert result.demand.sum(1).tolist() == pytest.approx([100, 100, 100, 0])
    assert result.dropped == 10


def test_hard_capacities_honour_a_prior():
    network = NETWORK.replace(delay=teq.delays.HardCapacity(), capacity=NETWORK.capacity * 0.8)
    given = model("prior", parts(TRIPS))
    result = teq.solve(network, given, gap=1e-12)
    assert result.method == "column-generation"
    assert (result.times > network.free_flow_time + 1e-3).any()
    assert_follows(given, result, 1e-5)


def test_the_short_forms_and_labelled_tables_agree_with_solve():
    own, ids = parts(TRIPS), list(NETWORK.zone_ids)
    expected = teq.solve(NETWORK, model("prior", own), **EXACT).demand
    tables = {
        k: pd.DataFrame(own[k].numpy(), ids, ids).iloc[::-1, ::-1] for k in ("prior", "pair_costs")
    }
    assert_close(teq.two_stage(NETWORK, *ENDS, own["gamma"], **tables, **EXACT).demand, expected)
    sizes = pd.Series(ENDS[1].numpy(), ids)
    users = [teq.UserClass("a", departures=ENDS[0], gamma=9.0)]
    assert_follows(Gravity(ENDS[0], None, 9.0), teq.solve(NETWORK, users, **EXACT))
    result = teq.solve(NETWORK, Gravity(ENDS[0], None, 9.0, sizes[::-1]), **EXACT)
    assert_follows(Gravity(ENDS[0], None, 9.0, ENDS[1][None, :]), result)


@pytest.mark.parametrize("shape", [(3, 7), (7, 3), (4, 4)])
@pytest.mark.parametrize("name", ["prior", "rows", "columns"])
def test_distribute_between_any_origins_and_destinations(name, shape):
    own = parts(1 + torch.arange(math.prod(shape), dtype=torch.float64).view(shape))
    own["prior"][0, 1], own["costs"][2, 0] = 0.0, math.inf

    def trips(*tensors):
        x = dict(zip(own, tensors, strict=True))
        fields = vars(model(name, x))
        return teq.distribute(x["costs"], **fields)

    expected = respond(model(name, own), own["costs"].numpy())[0]
    np.testing.assert_allclose(trips(*own.values()), expected, atol=1e-10)
    own["prior"][0, 1] = 1.0
    assert torch.autograd.gradcheck(
        trips, [x.requires_grad_() for x in own.values()], fast_mode=True
    )


def test_distribute_reads_the_labels_of_different_zones():
    costs = pd.DataFrame([[1.0, 2, 3], [2, 0, 1]], ["a", "b"], ["c", "b", "d"])
    leaving, arriving = pd.Series({"b": 4.0, "a": 6.0}), pd.Series({"b": 2.0, "c": 5.0, "d": 3.0})
    trips = teq.distribute(costs, leaving, arriving, 1.0, intrazonal=False)
    assert trips.sum(1).tolist() == pytest.approx([6, 4])
    assert trips.sum(0).tolist() == pytest.approx([5, 2, 3])
    assert trips[1, 1] == 0
    with pytest.raises(teq.InputError, match="which origins are also destinations"):
        teq.distribute(costs.to_numpy(), [6, 4], [5, 2, 3], 1.0, intrazonal=False)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (Gravity(*ENDS, 9.0, spoilt(-1)), "prior from zone 2 to zone 3 is -1"),
        (Gravity(*ENDS, 9.0, None, spoilt(math.nan)), "pair_costs from zone 2 to zone 3 is nan"),
        (Gravity(*ENDS, 9.0, torch.ones(3, 5)), r"prior has shape \[3, 5\]"),
        (Gravity(None, None, 9.0), "departures, arrivals or both"),
        (Gravity(ENDS[0], None, 9.0, balance="arrivals"), "balance needs both"),
        (Gravity(ENDS[0], None, 9.0, torch.arange(5.0)[:, None]), "departures of zone 1: every"),
        (Gravity(None, ENDS[1], 0.0), "gamma is 0"),
        (Elastic(spoilt(-1), 1.0, 9.0), "trips from zone 2 to zone 3 is -1"),
        (Elastic(spoilt(1), spoilt(math.inf), 9.0), "costs from zone 2 to zone 3 is inf"),
        (Modes(TRIPS, {}, 9.0), "at least one mode"),
        (Modes(TRIPS, {"bus": spoilt(math.nan)}, 9.0), "cost of 'bus' from zone 2 to zone 3"),
        (Modes(TRIPS, {"bus": 1.0}, -1.0), "gamma among modes is -1"),
        (Modes(Modes(TRIPS, {"a": 1.0}, 1.0), {"b": 1.0}, 1.0), "List all modes in one"),
    ],
)
def test_a_bad_model_is_refused_with_its_place(given, words):
    with pytest.raises(teq.InputError, match=words):
        teq.solve(NETWORK, given)


def test_no_option_is_ignored_in_silence():
    with pytest.raises(teq.InputError, match="Pass it to solve"):
        teq.two_stage(NETWORK, [teq.UserClass("a", Gravity(*ENDS, 9.0))], gamma=3.0)
    with pytest.warns(teq.InputWarning, match="only as a mask"):
        teq.two_stage(NETWORK, *ENDS, 9.0, pairs=spoilt(2.5))
    with pytest.warns(teq.InputWarning, match="gamma of class 'a' is not used"):
        teq.solve(NETWORK, [teq.UserClass("a", TRIPS, gamma=3.0)])


def test_an_invalid_sample_spoils_no_other():
    transit = torch.full_like(TRIPS, 12.0).requires_grad_()
    given = Modes(Gravity(*ENDS, torch.tensor([9.0, -1.0])), {"transit": transit}, 4.0)
    batch = teq.solve(NETWORK, given, strict=False)
    assert batch.converged.tolist() == [True, False]
    assert batch.modes["transit"][1].isnan().all()
    batch.surplus[0].backward()
    assert transit.grad.isfinite().all()
    assert transit.grad.sum() < 0
