"""What is left, counted and gained when routes cannot carry all the trips."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests.support import build, trips
from torcheq.demand import Elastic, Gravity, Modes

pytestmark = pytest.mark.filterwarnings("ignore::torcheq.errors.InputWarning")

# Zone 4 is far from the other three.
CORE = [(a, b, 5, 300) for a in (1, 2, 3) for b in (1, 2, 3) if a != b]
INWARD, OUTWARD, DEAD_END = (4, 1, 40, 300), (1, 4, 40, 300), (4, 5, 1, 300)
WHOLE = build([*CORE, INWARD, OUTWARD], zones=4)
CUTS = {
    "no way there": build([*CORE, INWARD], zones=4),
    "no way back": build([*CORE, OUTWARD], zones=4),
    "an island": build([*CORE, DEAD_END], zones=4),
}
TRIPS = 10 + 30 * torch.rand(4, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
DEPARTURES, ARRIVALS = TRIPS.sum(1), TRIPS.sum(0)
BUS = {"bus": torch.full((4, 4), math.inf).index_put((torch.tensor(0),) * 2, torch.tensor(9.0))}


def models(intrazonal):
    both = Gravity(DEPARTURES, ARRIVALS, 10.0, intrazonal=intrazonal)
    return {
        "fixed": TRIPS,
        "both totals": both,
        "departures": Gravity(DEPARTURES, None, 10.0, intrazonal=intrazonal),
        "arrivals": Gravity(None, ARRIVALS, 10.0, intrazonal=intrazonal),
        "modes": Modes(TRIPS, BUS, 4.0),
        "modes over totals": Modes(both, BUS, 4.0),
    }


@pytest.mark.parametrize("cut", CUTS)
@pytest.mark.parametrize("intrazonal", [True, False])
def test_trips_and_dropped_trips_add_up_and_a_cut_is_no_gain(cut, intrazonal):
    for name, model in models(intrazonal).items():
        users = [teq.UserClass("van", model, pce=1.5)]
        base, result = (teq.solve(x, users, unreachable="drop") for x in (WHOLE, CUTS[cut]))
        made = sum(result.modes.values(), result.demand).sum().item()
        assert made + result.dropped == pytest.approx(TRIPS.sum().item()), name
        assert result.surplus < base.surplus, name
        benefits = teq.compare(base, result).benefits
        assert not (benefits[["benefit", "rule_of_half"]] > 0).any(axis=None), name
        assert benefits["rule_of_half"].isna().equals(benefits["benefit"].isna()), name


def test_elastic_trips_without_a_route_are_counted_and_worth_gamma_each():
    network = build([(1, 2, 5, 1, 0, 1), (1, 3, 7, 1, 0, 1)], zones=3)
    cut = build([(1, 2, 5, 1, 0, 1)], zones=3)
    model = Elastic(trips(3, {(1, 2): 10, (1, 3): 4}), torch.tensor([0.0, 5.0, 7.0]), 9.0)
    base, result = (teq.solve(x, model) for x in (network, cut))
    assert (base.dropped, result.dropped, result.demand.sum()) == (0, 4, 10)
    assert teq.compare(base, result).benefit == pytest.approx(-9.0 * 4)


def test_arrivals_are_scaled_to_the_departures_that_can_reach_them():
    departures = torch.tensor([100.0, 100, 100, 20], dtype=torch.float64)
    arrivals = torch.tensor([60.0, 80, 100, 80], dtype=torch.float64)
    network = CUTS["no way there"]
    with pytest.raises(teq.InputError, match="zone 4 must receive 80 trips"):
        teq.two_stage(network, departures, arrivals, 10.0)
    with pytest.warns(teq.InputWarning, match="scaled to the departures that can reach them"):
        result = teq.two_stage(network, departures, arrivals, 10.0, unreachable="drop")
    assert_close(result.demand.sum(1), departures)
    assert result.demand.sum(0).tolist() == pytest.approx([75, 100, 125, 20])
    assert (result.dropped, result.surplus) == (0, -math.inf)

    def flows(departures, arrivals):
        options = {"unreachable": "drop", "balance": "departures", "gap": 1e-14, "residual": 1e-11}
        return teq.two_stage(network, departures, arrivals, 10.0, **options).flows

    inputs = departures.requires_grad_(), arrivals.requires_grad_()
    assert torch.autograd.gradcheck(flows, inputs, eps=1e-4, fast_mode=True)


def test_totals_that_no_roads_could_meet_are_not_rebalanced():
    totals = [400.0, 10, 10, 10]
    with pytest.raises(teq.InputError, match="No matrix meets the totals"):
        teq.two_stage(CUTS["an island"], totals, totals, 9.0, intrazonal=False, unreachable="drop")


@pytest.mark.parametrize("seed", range(6))
def test_rebalanced_trips_are_the_limit_of_furness_on_random_one_way_roads(seed):
    rng = np.random.default_rng(seed)
    links = [(a, b, 5, 1, 0, 1) for a in range(1, 7) for b in range(a + 1, 7) if rng.random() < 0.5]
    network = build([*links, (1, 6, 5, 1, 0, 1)], zones=6)
    departures, arrivals = 100 * rng.dirichlet(np.ones(6), 2)
    result = teq.two_stage(network, departures, arrivals, 10.0, unreachable="drop")
    expected = np.exp(-result.skims.numpy() / 10)
    for _ in range(5000):
        expected *= arrivals / expected.sum(0)
        expected *= (departures / expected.sum(1))[:, None]
    np.testing.assert_allclose(result.demand, expected, atol=1e-4)


def test_only_the_samples_that_drop_trips_lose_their_surplus_and_gradients_stay():
    network = build([(1, 2, 5, 1, 0, 1)], zones=3)
    days = torch.stack([trips(3, {(1, 2): 10}), trips(3, {(1, 2): 10, (1, 3): 4})])
    times = network.free_flow_time.clone().requires_grad_()
    result = teq.assign(network.replace(free_flow_time=times), days, unreachable="drop")
    assert result.surplus.tolist() == [-50, -math.inf]
    for sample in result.surplus:
        assert torch.autograd.grad(sample, times, retain_graph=True)[0].tolist() == [-10]


def test_runs_that_drop_the_same_trips_are_compared_on_the_rest(tmp_path):
    demand = trips(3, {(1, 2): 10, (1, 3): 4})
    slow, fast = (
        teq.assign(build([(1, 2, time, 1, 0, 1)], zones=3), demand, unreachable="drop")
        for time in (5, 3)
    )
    slow.save(tmp_path)
    assert teq.compare(teq.load_result(tmp_path), fast).benefit == pytest.approx(20)
