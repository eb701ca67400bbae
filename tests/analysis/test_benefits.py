import math
from functools import cache

import numpy as np
import pytest
import torch

import torcheq as teq
from tests.support import build, random_network, trips

NETWORK, DEMAND = random_network(0)
WIDER = NETWORK.replace(capacity=1.01 * NETWORK.capacity)
BUS = torch.full_like(DEMAND, 15.0)


@cache
def base():
    return teq.assign(NETWORK, DEMAND, gap=1e-12)


def gravity(gamma=5.0, **options):
    return teq.demand.Gravity(DEMAND.sum(1), DEMAND.sum(0), gamma, **options)


def solve(network, model, **options):
    return teq.solve(network, model, gap=1e-12, **options)


MODELS = {
    "fixed": lambda: DEMAND,
    "gravity": gravity,
    "rows": lambda: teq.demand.Gravity(DEMAND.sum(1), None, 5.0, prior=DEMAND.sum(0)),
    "pivot": lambda: teq.demand.Gravity.pivot(base(), 5.0),
    "elastic": lambda: teq.demand.Elastic(DEMAND, base().skims, 9.0),
    "modes": lambda: teq.demand.Modes(gravity(), {"bus": BUS}, 3.0),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_small_schemes_benefit_goes_to_origins_by_the_rule_of_a_half(name, tmp_path):
    old, new = solve(NETWORK, MODELS[name]()), solve(WIDER, MODELS[name]())
    halves = ((old.demand + new.demand) / 2 * (old.skims - new.skims)).sum(1).numpy()
    old.save(tmp_path)
    comparison = teq.compare(teq.load_result(tmp_path), new)
    assert comparison.benefit == pytest.approx(float(new.surplus - old.surplus))
    assert comparison.origins["benefit"].sum() == pytest.approx(comparison.benefit)
    assert comparison.origins["benefit"].to_numpy() == pytest.approx(halves, rel=2e-3)
    assert comparison.benefits.loc["all", "rule_of_half"] == pytest.approx(halves.sum(), rel=2e-3)


def test_each_class_gains_in_its_own_vehicles_and_pays_its_toll_once():
    network, demand = build([(1, 2, 5, 100, 0, 1)], zones=2), trips(2, {(1, 2): 100})
    classes = [
        teq.UserClass("car", teq.demand.Elastic(demand, torch.tensor(5.0), 4.0), toll_factor=2),
        teq.UserClass("truck", demand, pce=2.5, toll_factor=1),
    ]
    comparison = teq.compare(solve(network, classes), solve(network.replace(toll=1.0), classes))
    cars = 100 * math.exp(-2 / 4)
    benefits, expected = comparison.benefits, [4 * (cars - 100), -100]
    money = [expected[0] / 2, expected[1]]
    assert benefits["benefit"].tolist() == pytest.approx([*expected, sum(money)])
    assert benefits["benefit_money"].tolist() == pytest.approx([*money, sum(money)])
    assert benefits["unit"].tolist() == ["cost", "cost", "money"] and comparison.unit == "money"
    assert comparison.origins["benefit"].sum() == pytest.approx(sum(money))
    assert benefits["revenue_change"].tolist() == pytest.approx([cars, 100, cars + 100])
    assert comparison.origins.loc[0, ["benefit_car", "benefit_truck"]].tolist() == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("factors", "unit", "benefit"),
    [
        ((2, 2, 2), "cost", 300 * (3 - 2)),
        ((2, 2, 0), "cost", 200 * (3 - 2) + 100 * 3),
        ((6, 0.5, 2), "money", 100 * (3 / 6 + 3 / 0.5 + 3 / 2 - 3)),
        ((6, 0.5, 0), "money", math.nan),
    ],
)
@pytest.mark.filterwarnings("ignore::torcheq.errors.InputWarning")
def test_classes_that_value_time_differently_are_added_in_money(factors, unit, benefit):
    """A road gets 3 minutes faster, and a toll of 1."""
    demand = trips(2, {(1, 2): 100})
    classes = [teq.UserClass(f"c{k}", demand, toll_factor=x) for k, x in enumerate(factors)]
    free, tolled = build([(1, 2, 8, 1, 0, 1)], zones=2), build([(1, 2, 5, 1, 0, 1)], zones=2)
    comparison = teq.compare(solve(free, classes), solve(tolled.replace(toll=1.0), classes))
    assert (comparison.unit, len(comparison.warnings)) == (unit, math.isnan(benefit))
    assert comparison.benefit == pytest.approx(benefit, nan_ok=True)


def test_between_system_optima_the_benefit_is_the_fall_in_total_cost():
    old, new = (solve(network, DEMAND, system_optimum=True) for network in (NETWORK, WIDER))
    saving = float(old.flows @ old.costs - new.flows @ new.costs)
    comparison = teq.compare(old, new)
    assert comparison.benefit == pytest.approx(saving)
    assert comparison.totals.loc["total_cost", "change"] == pytest.approx(-saving)
    assert comparison.benefits.loc["all", "rule_of_half"] == pytest.approx(saving, rel=1e-4)


def test_between_optima_of_elastic_trips_the_benefit_is_the_fall_in_the_objective():
    old, new = (solve(x, MODELS["elastic"](), system_optimum=True) for x in (NETWORK, WIDER))
    comparison = teq.compare(old, new)
    saving = float(old.objective - new.objective)
    assert comparison.benefit == pytest.approx(saving, rel=1e-4)
    assert comparison.benefits.loc["all", "rule_of_half"] == pytest.approx(saving, rel=2e-3)


def test_a_new_mode_is_a_scheme_and_its_benefit_goes_to_the_origins_that_it_serves():
    network = build([(1, 2, 5, 1, 0, 1), (2, 1, 5, 1, 0, 1)], zones=2)
    demand, rail = trips(2, {(1, 2): 100, (2, 1): 50}), torch.tensor([[np.inf, 5], [np.inf] * 2])
    old, new = (
        solve(network, teq.demand.Modes(demand, {"rail": costs}, 2.0))
        for costs in (rail + np.inf, rail)
    )
    comparison = teq.compare(old, new)
    assert comparison.origins["benefit"].tolist() == pytest.approx([100 * 2 * math.log(2), 0])
    assert comparison.totals.loc["trips_by_rail", "change"] == pytest.approx(50)


def test_zones_are_matched_by_their_ids():
    order = torch.tensor([3, 0, 4, 1, 2])
    ids = tuple(NETWORK.zone_ids[zone] for zone in order)
    shuffled = WIDER.replace(zone_nodes=NETWORK.zone_nodes[order], zone_ids=ids)
    found = teq.compare(base(), solve(shuffled, DEMAND[order][:, order])).origins
    expected = teq.compare(base(), solve(WIDER, DEMAND)).origins.iloc[order.numpy()]
    assert found["origin"].tolist() == expected["origin"].tolist()
    assert found["benefit"].tolist() == pytest.approx(expected["benefit"].tolist(), rel=1e-6)


@pytest.mark.parametrize("name", ["pivot", "elastic"])
def test_a_fixed_base_is_measured_by_a_model_that_pivots_on_it(name):
    old, new = solve(NETWORK, MODELS[name]()), solve(WIDER, MODELS[name]())
    with pytest.warns(teq.InputWarning, match="measured by that model"):
        benefit = teq.compare(base(), new).benefit
    assert benefit == pytest.approx(float(new.surplus - old.surplus), rel=1e-3)


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ((DEMAND, 1.1 * DEMAND), {}, "different trips"),
        ((DEMAND, gravity()), {}, r"kind \(assignment and two-stage\)"),
        ((gravity(), gravity(6.0)), {}, "differ in gamma"),
        ((gravity(), gravity(prior=DEMAND)), {}, "differ in prior"),
        ((gravity(), gravity(intrazonal=False)), {}, "the pairs allowed"),
        ((DEMAND, teq.demand.Modes(DEMAND, {"bus": BUS}, 3.0)), {}, "other modes"),
        ((DEMAND, [teq.UserClass("car", DEMAND)]), {}, "user classes: none in the base, and car"),
        (
            (DEMAND, DEMAND),
            {"route_gamma": 0.5},
            "route models: best routes in the base, and logit",
        ),
        ((DEMAND, DEMAND), {"system_optimum": True}, "a system optimum"),
    ],
)
def test_runs_with_no_common_surplus_get_a_warning_and_no_benefit(models, options, message):
    old, new = teq.solve(NETWORK, models[0]), teq.solve(NETWORK, models[1], **options)
    with pytest.warns(teq.InputWarning, match=f"{message}.*no benefit is given"):
        comparison = teq.compare(old, new)
    assert len(comparison.warnings) == 1
    assert math.isnan(comparison.benefit)
    assert comparison.origins["benefit"].isna().all()
    assert comparison.benefits["rule_of_half"].isna().all()


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"delay": teq.delays.Conical()}, "delay functions: BPR"),
        ({"beta": 5.0}, "delay parameters"),
        ({"distance_factor": 0.5}, "distance factors: 0 in the base, and 0.5 in"),
    ],
)
def test_other_assumptions_about_costs_get_a_warning(fields, message):
    with pytest.warns(teq.InputWarning, match=message):
        assert teq.compare(base(), teq.assign(NETWORK.replace(**fields), DEMAND)).benefit < 0


def test_pivots_on_different_bases_get_a_warning():
    models = (teq.demand.Gravity.pivot(x, 5.0) for x in (base(), teq.assign(WIDER, DEMAND)))
    with pytest.warns(teq.InputWarning, match="pivot on different bases"):
        teq.compare(*(teq.solve(WIDER, model) for model in models))


def test_cutting_a_zone_off_is_no_saving():
    rows, demand = [(1, 2, 5, 10), (1, 3, 5, 10)], trips(3, {(1, 2): 10, (1, 3): 4})
    with pytest.warns(teq.InputWarning, match="dropped"):
        cut = teq.assign(build(rows[:1], zones=3), demand, unreachable="drop")
    with pytest.warns(teq.InputWarning, match="dropped 0 trips .* the scheme 4"):
        assert math.isnan(teq.compare(teq.assign(build(rows, zones=3), demand), cut).benefit)


@pytest.mark.filterwarnings("ignore::torcheq.errors.InputWarning")
def test_a_base_that_dropped_trips_can_be_pivoted_on_but_not_set_against_more_trips():
    demand = trips(3, {(1, 2): 10, (1, 3): 4})
    cut = teq.assign(build([(1, 2, 5, 10)], zones=3), demand, unreachable="drop")
    faster = teq.solve(build([(1, 2, 3, 10)], zones=3), teq.demand.Gravity.pivot(cut, 5.0))
    assert teq.compare(cut, faster).benefit == pytest.approx(10 * (5 - 3) * 1.15)
    joined = build([(1, 2, 5, 10), (1, 3, 5, 10)], zones=3)
    totals = teq.demand.Gravity(demand.sum(1), demand.sum(0), 5.0)
    for model, cause in (demand, "base dropped 4 trips"), (totals, "arrivals were moved"):
        before = teq.solve(cut.network, model, unreachable="drop")
        comparison = teq.compare(before, teq.solve(joined, model))
        assert math.isnan(comparison.benefit) and cause in comparison.warnings[0]
