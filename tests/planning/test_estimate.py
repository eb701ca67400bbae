import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torcheq as teq
from tests.support import build, grid, nine_nodes, random_network, trips


def survey(network, demand, seed=0, **options):
    """A poor prior, and true counts on every other link."""
    counts = teq.assign(network, demand, **options).flows
    counts[1::2] = torch.nan
    noise = np.random.default_rng(seed).lognormal(0, 0.3, demand.shape)
    return 0.7 * demand * torch.from_numpy(noise), counts


def test_it_finds_the_minimum_that_a_search_without_gradients_does():
    network, demand = nine_nodes()
    (prior, counts), pairs = survey(network, demand), demand > 0

    def objective(amounts):
        amounts = torch.from_numpy(amounts)
        flows = teq.assign(network, prior.masked_scatter(pairs, amounts), gap=1e-12).flows
        squared_geh = 2 * (flows - counts) ** 2 / (flows + counts)
        return float(
            squared_geh.nansum() + 0.5 * 4 * ((amounts**0.5 - prior[pairs] ** 0.5) ** 2).sum()
        )

    fit = teq.estimate(network, prior, counts, prior_weight=0.5, tolerance=1e-8)
    found = fit.demand[pairs].numpy()
    search = minimize(objective, found + 1, method="Nelder-Mead", options={"xatol": 0.02})
    assert found == pytest.approx(search.x, abs=0.05)
    assert fit.history["objective"].min() == pytest.approx(search.fun, 1e-3)


def test_it_fits_a_jammed_grid_and_reports_what_is_true_of_its_matrix():
    network, truth = grid()
    prior, counts = survey(network, truth)
    fit = teq.estimate(network, prior, counts, tolerance=0.03)
    for stage, demand in ("before", prior), ("after", fit.demand):
        flows, counted = teq.assign(network, demand, gap=1e-12).flows[::2], counts[::2]
        geh = (2 * (flows - counted) ** 2 / (flows + counted)).sqrt()
        rmse = (flows - counted).square().mean().sqrt()
        expected = [rmse, geh.mean(), geh.max(), (geh < 5).double().mean(), demand.sum()]
        assert fit.statistics.loc[stage].tolist() == pytest.approx(np.array(expected), 1e-4)
        assert fit.links[f"geh_{stage}"].tolist() == pytest.approx(geh.tolist(), abs=1e-3)
    before, after = fit.statistics["rmse"]
    assert fit.converged and after < before / 10
    assert (fit.demand - truth).abs().sum() < (prior - truth).abs().sum()
    assert not (fit.demand.requires_grad or fit.result.flows.requires_grad)


@pytest.mark.parametrize("seed", range(4))
def test_trips_stay_positive_and_empty_pairs_empty_whatever_the_counts(seed, recwarn):
    network, prior = random_network(seed, awkward=True)
    counts = torch.from_numpy(
        np.random.default_rng(seed).choice([0, 0, 40, np.nan], network.num_links)
    )
    fit = teq.estimate(network, prior, counts, prior_weight=0.01, tolerance=0.2)
    assert fit.stalled == any("stalled at a kink" in str(x.message) for x in recwarn)
    assert (fit.demand >= 0).all() and not fit.demand[prior == 0].any()
    assert fit.demand.diagonal().equal(prior.diagonal())
    assert fit.links["geh_after"].pow(2).sum() < fit.links["geh_before"].pow(2).sum()


def test_counts_that_no_equilibrium_has_are_called_a_stall():
    network = build([(1, 2, 5, 100), (1, 2, 10, 100)], zones=2)  # the slow road is used past 161
    with pytest.warns(RuntimeWarning, match="stalled at a kink"):
        fit = teq.estimate(network, trips(2, {(1, 2): 150}), [400, 0], tolerance=0.1)
    assert fit.stalled and fit.result.flows.tolist() == pytest.approx([160.7, 0], abs=1)


def test_a_heavier_prior_moves_less_and_fits_worse():
    network, demand = random_network(0)
    prior, counts = survey(network, demand)
    light, heavy = (teq.estimate(network, prior, counts, prior_weight=w) for w in (0.01, 10))
    assert (heavy.demand - prior).norm() < (light.demand - prior).norm() / 2
    assert heavy.statistics["rmse"]["after"] > 10 * light.statistics["rmse"]["after"]


def test_a_lighter_prior_fits_exact_counts_closer_past_kinks():
    network, prior = grid()
    counts = teq.assign(network, 1.25 * prior, gap=1e-12).flows
    fits = [
        teq.estimate(network, prior, counts, prior_weight=w, tolerance=0.03) for w in (0.01, 0.001)
    ]
    heavy, light = (fit.statistics["rmse"]["after"] for fit in fits)
    assert light < heavy / 2
    at_truth = 0.001 * 4 * (1.25**0.5 - 1) ** 2 * prior.sum()  # where the counts are met
    assert fits[1].history["objective"].min() < at_truth


def test_a_fixed_class_stays_and_the_changes_are_reported():
    network = build([(1, 2, 5, 100), (2, 1, 9, 100)], zones=2)
    prior = trips(2, {(1, 2): 50, (2, 1): 70})
    classes = [teq.UserClass("car", prior), teq.UserClass("truck", prior / 10, pce=2.0)]
    fit = teq.estimate(network, classes, [95, 37], fixed=["truck"], prior_weight=1e-5)
    assert fit.demand[1].demand.equal(prior / 10)
    car = [120, 120, 10 / 11, 10 / 11, (50 * 5 + 70 * 9) / 120, (90 * 5 + 30 * 9) / 120]
    assert fit.totals.iloc[0, 1:].tolist() == pytest.approx(car, 1e-3)
    assert fit.trip_ends.iloc[-1, 2:].tolist() == pytest.approx([77, 37, 55, 95], 1e-3)
    lengths = fit.lengths[["from", "before", "after"]].to_numpy()
    assert lengths == pytest.approx(np.array([[0, 55, 95], [9, 77, 37]]), 1e-3)
    with pytest.raises(teq.InputError, match="Every class is fixed"):
        teq.estimate(network, classes, [95, 37], fixed=["car", "truck"])


def test_counts_by_class_move_their_own_class_in_its_vehicles():
    network = build([(1, 2, 5, 100), (2, 1, 5, 100)], zones=2)
    prior = trips(2, {(1, 2): 50, (2, 1): 70})
    classes = [teq.UserClass("car", prior), teq.UserClass("truck", prior / 10, pce=2.0)]
    counts = {"truck": [8, 4], None: [np.nan, 100]}
    fit = teq.estimate(network, classes, counts, prior_weight=1e-4, tolerance=1e-8)
    cars, trucks = ([user.demand[0, 1], user.demand[1, 0]] for user in fit.demand)
    assert trucks == pytest.approx([8, 4], 1e-2) and cars == pytest.approx([50, 96], 1e-2)
    assert fit.links["class"].tolist() == ["truck", "truck", ""]
    assert fit.links["flow_before"].tolist() == pytest.approx([5, 7, 77])
    with pytest.raises(teq.InputError, match="no user class 'bus'"):
        teq.estimate(network, classes, {"bus": [8, 4]})


def test_a_fit_by_class_is_repeatable():
    network, demand = teq.datasets.city(6)
    classes = [teq.UserClass("car", 0.9 * demand), teq.UserClass("truck", demand / 10, pce=2.5)]
    counts = {"truck": 1.5 * teq.assign(network, classes).classes["truck"].flows}
    fit = teq.estimate(network, classes, counts, tolerance=0.1)
    again = teq.assign(network, fit.demand, gap=1e-10).classes["truck"]
    assert fit.statistics["rmse"]["after"] < fit.statistics["rmse"]["before"] / 10
    assert again.flows.tolist() == pytest.approx(fit.links["flow_after"].tolist(), abs=0.01)


def test_a_prior_that_fits_is_kept():
    network, demand = random_network(0)
    fit = teq.estimate(network, demand, teq.assign(network, demand, gap=1e-12).flows)
    assert fit.converged and fit.demand.equal(demand)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_pairs_that_no_count_sees_are_kept(mode):
    with mode():
        network = build([(1, 2, 5, 100), (2, 1, 5, 100)], zones=2)
        fit = teq.estimate(network, [[0, 50], [70, 0]], [80, np.nan], prior_weight=1e-4)
    assert fit.demand.numpy() == pytest.approx(trips(2, {(1, 2): 80, (2, 1): 70}).numpy(), 1e-3)


def test_the_unit_of_trips_changes_nothing():
    network, demand = random_network(1)
    prior, counts = survey(network, demand)
    small = teq.estimate(network, prior, counts, tolerance=1e-6)
    network = network.replace(capacity=network.capacity * 1e4)
    large = teq.estimate(network, prior * 1e4, counts * 1e4, tolerance=1e-6)
    assert large.demand.numpy() == pytest.approx(small.demand.numpy() * 1e4, 1e-2)


def test_classes_and_logit_routes_come_back_ready_to_assign():
    network, demand = random_network(2)
    prior, counts = survey(network, 1.5 * demand, route_gamma=0.5)
    classes = [teq.UserClass("car", prior / 2), teq.UserClass("truck", prior.float() / 4, pce=2.0)]
    fit = teq.estimate(network, classes, counts, route_gamma=0.5)
    again = teq.assign(network, fit.demand, route_gamma=0.5, residual=1e-8)
    assert again.flows.numpy() == pytest.approx(fit.result.flows.numpy(), abs=1e-3)
    assert all(
        new.demand.sum() > old.demand.sum() for new, old in zip(fit.demand, classes, strict=True)
    )
    assert fit.statistics["rmse"]["after"] < fit.statistics["rmse"]["before"] / 5


@pytest.mark.parametrize(
    ("limit", "why"),
    [({"max_solves": 3}, "max_solves=3"), ({"max_iterations": 0}, "a solve did not converge")],
)
def test_stopping_short_is_never_silent(limit, why):
    network, demand = nine_nodes()
    prior, counts = survey(network, demand)
    with pytest.raises(teq.ConvergenceError, match=why) as caught:
        teq.estimate(network, prior, counts, **limit)
    fit = teq.estimate(network, prior, counts, strict=False, **limit)
    assert not fit.converged and fit.demand.equal(caught.value.result.demand)
    assert fit.result.demand.equal(fit.demand)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"counts": torch.ones(3)}, r"counts must have shape \[18\]"),
        ({"counts": torch.full([18], torch.nan)}, "No link has a count"),
        ({"counts": -torch.eye(18)[2]}, r"link 3 \(2 -> 5\) has the count -1"),
        ({"prior": torch.eye(4)}, "no trips between zones"),
        ({"prior": -torch.eye(4)}, "from zone 1 to zone 1 is -1"),
        ({"prior": torch.zeros(2, 4, 4)}, "not a batch"),
        ({"fixed": ["bus"]}, "'bus', which is no user class"),
        ({"prior": teq.demand.Elastic(torch.eye(4), 0.0, 5.0)}, "not demand models"),
        ({"prior_weight": 0}, "prior_weight=0 is not a finite number above 0"),
    ],
)
def test_bad_input_is_named(given, message):
    network, demand = nine_nodes()
    with pytest.raises(teq.InputError, match=message):
        teq.estimate(network, **{"prior": demand, "counts": torch.ones(18)} | given)
