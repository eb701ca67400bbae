import math
from functools import partial

import numpy as np
import pytest
import torch

import torcheq as teq
from tests.support import build, grid, random_network, trips
from torcheq.demand import Gravity

EXACT = {"gap": 1e-12, "residual": 1e-9}


def town(seed=0, awkward=False):
    network, demand = random_network(seed, awkward=awkward)
    return network, 2 * demand.sum(1), 2 * demand.sum(0)


def mean_cost(result):
    """From the links, where the fit goes by pairs."""
    return float(result.flows @ result.costs / result.demand.sum())


@pytest.mark.parametrize("gamma", [3, 200])
@pytest.mark.parametrize("seed", [0, 1])
def test_it_recovers_gamma_from_a_mean_or_a_matrix(seed, gamma):
    network, *totals = town(seed, awkward=seed > 0)
    truth = teq.two_stage(network, *totals, gamma, **EXACT)
    for fit in (
        teq.calibrate(network, *totals, mean_cost=mean_cost(truth)),
        teq.calibrate(network, observed=truth.demand),
        teq.calibrate(network, *totals, observed=truth.demand / 50),
    ):
        assert fit.converged and fit.gamma == pytest.approx(gamma, 1e-3)
        assert fit.result.settings["gamma"] == fit.gamma == fit.history["gamma"].iloc[-1]
        assert mean_cost(fit.result) == pytest.approx(fit.target, 2e-6)


def test_a_mean_in_a_narrow_dip_is_found():
    network, *totals = town()
    means = [mean_cost(teq.two_stage(network, *totals, g, **EXACT)) for g in (0.7, 1.5, 2)]
    assert means[0] > means[1] < means[2]
    fit = teq.calibrate(network, *totals, mean_cost=means[1])
    assert mean_cost(fit.result) == pytest.approx(means[1], 2e-6)


def test_two_zones_have_a_closed_form():
    network = build([(1, 2, 10, 30), (2, 1, 10, 30)], zones=2)
    observed = trips(2, {(1, 1): 70, (1, 2): 30, (2, 1): 30, (2, 2): 70})
    fit = teq.calibrate(network, observed=observed)
    assert fit.gamma == pytest.approx(11.5 / math.log(70 / 30), 1e-5)  # at the congested time


@pytest.mark.parametrize(
    "options",
    [
        {"route_gamma": 0.7},
        {"system_optimum": True},
        {"intrazonal": False, "pairs": torch.eye(5).roll(1, 0) == 0},
    ],
)
def test_the_mean_is_what_travellers_pay_in_any_model(options):
    network, *totals = town()
    truth = teq.two_stage(network, *totals, 4, **EXACT, **options)
    fit = teq.calibrate(network, *totals, mean_cost=mean_cost(truth), **options)
    assert fit.gamma == pytest.approx(4, 1e-4)


def test_only_classes_without_a_gamma_are_fitted():
    network, demand = random_network(0)
    classes = [
        teq.UserClass("truck", demand / 4, pce=2.0, gamma=30.0),
        teq.UserClass("car", demand),
        teq.UserClass("van", demand.T, distance_factor=0.5, closed_links=[30]),
    ]
    _, car, van = teq.two_stage(network, classes, gamma=5.0, **EXACT).classes.values()
    fit = teq.calibrate(network, classes, observed=car.demand + van.demand)
    assert fit.gamma == pytest.approx(5, 1e-4)
    with pytest.raises(teq.InputError, match="Every class has its own gamma"):
        teq.calibrate(network, classes[:1], mean_cost=5)


def test_trips_that_follow_no_gravity_model_cost_what_the_fitted_ones_do():
    network, demand = grid()
    observed = 4 * demand / (1 + teq.skim(network, network.free_flow_time) / 3)
    gamma = teq.calibrate(network, observed=observed, intrazonal=False).gamma
    totals = observed.sum(1), observed.sum(0)
    result = teq.two_stage(network, *totals, gamma, intrazonal=False, **EXACT)
    assert (observed * result.skims).sum() / observed.sum() == pytest.approx(
        mean_cost(result), 1e-5
    )


@pytest.mark.parametrize("both", [True, False])
def test_it_recovers_gamma_under_priors_and_pair_costs(both):
    network, departures, arrivals = town()
    prior, costs = torch.rand(2, 5, 5, generator=torch.Generator().manual_seed(0)).double() * 3
    model = partial(Gravity, departures, arrivals if both else None, prior=prior, pair_costs=costs)
    truth = teq.solve(network, model(6.0), **EXACT)
    mean = mean_cost(truth) + float((truth.demand * costs).sum() / truth.demand.sum())
    assert teq.calibrate(network, model(None), mean_cost=mean).gamma == pytest.approx(6, 1e-4)
    if both:
        fit = teq.calibrate(network, observed=truth.demand, prior=prior, pair_costs=costs)
        assert fit.gamma == pytest.approx(6, 1e-4) and fit.factors is None


def test_it_recovers_the_factors_of_bands_beside_a_fixed_class():
    network, demand = grid()
    distances = teq.skim(network, network.length)
    band, factors = (distances >= 6).long() + (distances >= 12), torch.tensor([1.0, 0.4, 2.5])
    truck = teq.UserClass("truck", demand / 10, pce=2.0)
    car = teq.UserClass("car", Gravity(demand.sum(1), demand.sum(0), 9.0, factors[band]))
    observed = teq.solve(network, [car, truck], **EXACT).classes["car"].demand
    classes, given = [teq.UserClass("car", demand), truck], {"fixed": ["truck"], "bands": [6, 12]}
    fit = teq.calibrate(network, classes, observed=observed / 20, gamma=9, **given)
    assert (fit.factors / fit.factors[0, 0]).numpy() == pytest.approx(factors[band].numpy(), 1e-3)
    assert fit.result.classes["truck"].demand.allclose(demand / 10)


def test_each_band_gets_its_observed_share():
    network, demand = random_network(0)
    fit = teq.calibrate(network, observed=demand.fill_diagonal_(20), bands=4)
    again = teq.two_stage(
        network, demand.sum(1), demand.sum(0), fit.gamma, prior=fit.factors, **EXACT
    )
    distances, edges = teq.skim(network, network.length), [*fit.distribution["from"], np.inf]
    for name, trips_ in (
        ("observed", demand),
        ("modelled", again.demand),
        ("observed", again.demand),
    ):
        counted = np.histogram(distances, edges, weights=trips_)[0]
        assert fit.distribution[name].tolist() == pytest.approx(counted, 1e-4)


def test_bands_that_the_totals_rule_out_are_not_called_fitted():
    network = build([(1, 2, 10, 30), (2, 1, 10, 30)], zones=2)
    totals, observed = torch.tensor([[90.0, 10], [10, 90]]), torch.tensor([[9.0, 1], [1, 9]])
    with pytest.raises(teq.ConvergenceError, match="no factors give the observed shares"):
        teq.calibrate(network, *totals, observed=observed, bands=[5], gamma=10)


@pytest.mark.parametrize(("target", "way"), [(0.5, "down"), (500, "up")])
def test_a_mean_out_of_reach_is_an_error(target, way):
    with pytest.raises(teq.InputError, match=rf"No gamma {way} to .* cost of {target}\. .* was"):
        teq.calibrate(*town(), mean_cost=target)


def test_trips_without_a_choice_do_not_determine_gamma():
    network = build([(1, 2, 10, 30), (2, 1, 10, 30)], zones=2)
    with pytest.raises(teq.InputError, match="does not determine gamma"):
        teq.calibrate(network, observed=trips(2, {(1, 2): 30, (2, 1): 20}), intrazonal=False)


@pytest.mark.parametrize(
    ("limit", "why"),
    [({"max_solves": 3}, "max_solves=3"), ({"max_iterations": 0}, "a solve did not converge")],
)
def test_stopping_short_is_never_silent(limit, why):
    with pytest.raises(teq.ConvergenceError, match=why) as caught:
        teq.calibrate(*town(), mean_cost=5, **limit)
    fit = teq.calibrate(*town(), mean_cost=5, strict=False, **limit)
    assert not fit.converged and why in fit.failure and fit.gamma == caught.value.result.gamma


def test_it_warns_of_observed_trips_that_the_model_cannot_resemble():
    network, *totals = town()
    observed = teq.two_stage(network, *totals, 3).demand
    with pytest.warns(teq.InputWarning, match="intrazonal=False") as caught:
        teq.calibrate(network, *totals, observed=(1 - torch.eye(5)) * observed**4)
    assert caught[0].filename == __file__
    with pytest.warns(teq.InputWarning, match="outside the allowed pairs"):
        teq.calibrate(network, observed=observed, pairs=torch.eye(5).roll(1, 0) == 0)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "one thing to fit"),
        ({"mean_cost": 5, "observed": torch.ones(5, 5)}, "one thing to fit"),
        ({"mean_cost": math.nan}, "mean_cost=nan is not a finite number above 0"),
        ({"mean_cost": 5, "gamma": 2}, "gamma is what calibrate finds"),
        ({"mean_cost": 5, "max_solves": 0}, "max_solves=0 is not a whole number"),
        ({"mean_cost": 5, "gap": "tight"}, "gap must be a number"),
        ({"mean_cost": 5, "route_gamma": torch.tensor([0.4, 0.5])}, "not a batch"),
        ({"observed": torch.ones(4, 4)}, r"observed must have shape \[5, 5\]"),
        ({"observed": -torch.eye(5)}, "observed from zone 1 to zone 1 is -1"),
        ({"mean_cost": 5, "bands": [3]}, "not to a mean"),
        ({"observed": torch.ones(5, 5), "bands": [5, 3]}, "rising distances"),
        ({"observed": torch.ones(5, 5), "distances": -torch.eye(5)}, "distances from zone 1"),
        ({"observed": torch.zeros(5, 5)}, "observed has no trips"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(teq.InputError, match=message):
        teq.calibrate(*town(), **given)


def test_an_observed_trip_needs_a_route():
    network, totals = build([(1, 2, 10, 30)], zones=2), torch.tensor([[9.0, 3.0], [3.0, 9.0]])
    with pytest.raises(teq.InputError, match="from zone 2 to zone 1, but no route"):
        teq.calibrate(network, *totals, observed=torch.ones(2, 2))


def test_a_model_that_is_no_gravity_model_is_named_as_the_fault():
    network = build([(1, 2, 5, 100), (2, 1, 5, 100)], zones=2)
    model = teq.demand.Modes(Gravity([1, 1], [1, 1], None), {"bus": torch.ones(2, 2)}, 1.0)
    with pytest.raises(teq.InputError, match=r"no gamma to fit.*Modes"):
        teq.calibrate(network, model, mean_cost=2.0)
