"""Demand models from flags. Trips are judged at each run's own skims, with NumPy alone."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.cli.four_zones import BUS, ROADS, TRIPS, ZONES, deterrence, furness, write

GRAVITY = "two-stage roads.csv trips.csv --gamma 8"


def test_factors_and_costs_from_files_add_up(run, torcheq):
    Path("k.csv").write_text("origin,destination,k\n1,2,0.2\n3,4,3\n2,4,0\n")
    Path("u.csv").write_text("o,d,parking,fare\n2,1,-1.5,7\n")
    Path("ends.csv").write_text("zone,origin_cost,destination_cost\n1,1,5\n3,2,\n")
    Path("within.csv").write_text("zone,cost\n4,1\n3,2\n2,3\n1,4\n")
    flags = "--k-factors k.csv --k-factors k.csv --prior trips.csv --pair-costs u.csv:parking"
    result = run(f"{GRAVITY} {flags} --terminal-costs ends.csv --intrazonal-costs within.csv")
    factors, extra = (
        TRIPS.copy(),
        np.diag([4.0, 3, 2, 1]) + np.add.outer([1, 0, 2, 0], [5, 0, 0, 0]),
    )
    factors[[0, 2, 1], [1, 3, 3]] *= [0.04, 9, 0]
    extra[1, 0] -= 1.5
    trips = result.demand.numpy()
    assert trips == furness(factors * deterrence(result, 8, extra), TRIPS)
    summary, paid = torcheq.summary(), trips * (result.skims.numpy() + extra)
    assert [*summary["distribution"]["all"].values()] == pytest.approx(
        [paid.sum() / trips.sum(), trips.trace() / trips.sum()]
    )
    assert {"k factors", "k factors (2)", "terminal costs"} < summary["inputs"].keys()


@pytest.mark.parametrize(
    ("rule", "costs"), [("nearest:1", [2, 2, 1.5, 1.5]), ("nearest:2:0.2", [1.1, 1, 0.9, 1.2])]
)
def test_the_nearest_zones_price_a_trip_within_a_zone(run, rule, costs):
    result = run(f"{GRAVITY} --intrazonal-costs {rule}")
    assert result.demand.numpy() == furness(deterrence(result, 8, np.diag(costs)), TRIPS)


@pytest.mark.parametrize(("margins", "axis"), [("departures", 1), ("arrivals", 0)])
def test_with_one_margin_the_other_totals_are_sizes(run, margins, axis):
    result = run(f"{GRAVITY} --margins {margins}")
    weights = deterrence(result) * TRIPS.sum(1 - axis, keepdims=True)
    shares = weights / weights.sum(axis, keepdims=True)
    assert result.demand.numpy() == pytest.approx(shares * TRIPS.sum(axis, keepdims=True))


def test_a_pivot_gives_its_base_back_and_moves_it_as_costs_change(run):
    base = run("assign roads.csv trips.csv", "base")
    for flags in "", "--margins departures", "trips.csv":
        same = run(f"two-stage roads.csv {flags} --pivot base --gamma 8")
        assert same.demand.numpy() == pytest.approx(TRIPS, abs=1e-5)
    Path("charge.csv").write_text("o,d,cost\n1,3,2\n")
    scheme = run("two-stage wide.csv --pivot base --gamma 8 --pair-costs charge.csv")
    change = -base.skims.numpy()
    change[0, 2] += 2
    assert scheme.demand.numpy() == furness(TRIPS * deterrence(scheme, 8, change), TRIPS)


def test_a_pivot_meets_new_totals_in_any_order_of_zones(run):
    base = run("assign roads.csv trips.csv --zones 3,1,4,2", "base")
    write("future.csv", future := TRIPS * [1.0, 1.1, 1.2, 1.3])
    result = run("two-stage roads.csv future.csv --pivot base --gamma 8", warning="were scaled")
    before = base.skims.numpy()[np.ix_([1, 3, 0, 2], [1, 3, 0, 2])]
    assert result.demand.numpy() == furness(TRIPS * deterrence(result, 8, -before), future)


def test_elastic_trips_follow_a_base_or_a_file_of_costs(run):
    costs = run("assign roads.csv trips.csv", "base").skims.numpy()
    write("costs.csv", costs)
    for given in (
        "assign wide.csv --elastic base",
        "two-stage wide.csv trips.csv --elastic costs.csv",
    ):
        result = run(f"{given} --gamma 8")
        assert result.demand.numpy() == pytest.approx(TRIPS * deterrence(result, 8, -costs))


def test_modes_take_costs_from_omx_or_a_table(run):
    openmatrix = pytest.importorskip("openmatrix")
    with openmatrix.open_file("skims.omx", "w") as file:
        file["rail"], file["fare"] = BUS.T.copy(), TRIPS
    modes = "--mode bus,costs=bus.csv,constant=-2 --mode rail,costs=skims.omx:rail --mode-gamma 4"
    result = run(f"assign roads.csv trips.csv {modes}")
    weights = np.stack([deterrence(result, 4), np.exp((2 - BUS) / 4), np.exp(-BUS.T / 4)])
    found = np.stack([result.demand, result.modes["bus"], result.modes["rail"]])
    assert found == pytest.approx(TRIPS * weights / weights.sum(0), abs=1e-5)


@pytest.mark.parametrize("response", ["--pivot", "--elastic"])
def test_a_base_with_modes_comes_back_with_them(run, response):
    modes = "--mode bus,costs=bus.csv --mode-gamma 4"
    base = run(f"{GRAVITY} {modes}", "base")
    for flags in "", modes:
        same = run(f"two-stage roads.csv {response} base --gamma 8 {flags}")
        assert same.demand.numpy() == pytest.approx(base.demand.numpy(), abs=1e-5)
        assert same.modes["bus"].numpy() == pytest.approx(base.modes["bus"].numpy(), abs=1e-5)


def test_each_class_has_its_own_model(run):
    classes = "--class work,share=0.5 --class shop,share=0.3 --class truck,share=0.2,pce=2"
    base = run(f"assign roads.csv trips.csv {classes}", "base").classes
    Path("in").mkdir()
    Path("in/classes.toml").write_text(
        '[work]\n[shop]\nelastic = "../base"\ngamma = 5\n[truck]\npce = 2\nfixed = true\n'
        '[visit]\ndemand = "../trips.csv"\nshare = 0.1\npivot = "../base"\nfixed = true\n'
    )
    flags = "--classes in/classes.toml --mode bus,costs=bus.csv,class=visit --mode-gamma 4"
    work, shop, truck, visit = run(
        f"two-stage wide.csv --pivot base --gamma 8 {flags}"
    ).classes.values()
    before = -base["work"].skims.numpy()
    assert work.demand.numpy() == furness(TRIPS * deterrence(work, 8, before), TRIPS / 2)
    assert shop.demand.numpy() == pytest.approx(0.3 * TRIPS * deterrence(shop, 5, before))
    assert truck.demand.numpy() == pytest.approx(0.2 * TRIPS) and not truck.modes
    assert (visit.demand + visit.modes["bus"]).numpy() == pytest.approx(0.1 * TRIPS)


@pytest.mark.parametrize(
    ("line", "warning"),
    [
        (f"{GRAVITY} --gamma 0.1", "stay within their zone, which no city does"),
        (f"{GRAVITY} --gamma 0.1 --no-intrazonal", "gamma is its inverse, 10"),
        (f"{GRAVITY} --pairs trips.csv", "weights count only as a mask"),
        (f"{GRAVITY} --mode-gamma 3", "--mode-gamma had no effect"),
        ("assign roads.csv trips.csv --gamma 3", "--gamma had no effect"),
        ("assign roads.csv trips.csv --class a,prior=bus.csv", "does not use the key prior"),
        (f"{GRAVITY} --class a,fixed=yes,prior=bus.csv", "the key prior had no effect"),
    ],
)
def test_what_is_absurd_or_idle_is_told(run, line, warning):
    run(line, warning=warning)


def test_the_bases_own_factors_would_count_twice_and_it_is_never_replaced(run, torcheq):
    run(f"{GRAVITY} --prior trips.csv", "base")
    line = "two-stage roads.csv --pivot base --gamma 8"
    assert "again" in torcheq(f"{line} --prior trips.csv --out out", status=2).stderr
    run(f"{line} --route-gamma 1", warning="--route-gamma 0, not 1")
    assert "would replace" in torcheq(f"{line} --out base", status=2).stderr
    assert "no user classes" in torcheq(f"{line} --class car --out out", status=2).stderr
    assert "gives none" in torcheq(f"{line} --intrazonal-costs nearest --out out", 2).stderr


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--k-factors bus.csv", "bus.csv: the factor from zone 2 to zone 4 must be a finite"),
        ("--k-factors absent.csv", "absent.csv"),
        ("--elastic bus.csv", "trips from zone 2 to zone 4, but no cost"),
        ("--elastic bus.csv --pivot .", "Choose --pivot or --elastic"),
        ("--pivot .", "holds no saved result"),
        ("--intrazonal-costs nearest:0", "as in nearest:3:0.5"),
        ("--intrazonal-costs nearest --no-intrazonal", "leaves no trips"),
        ("--terminal-costs trips.csv", "zone"),
        ("--mode bus,costs=bus.csv", "--mode-gamma is missing"),
        ("--mode bus --mode-gamma 3", "name the file of its costs"),
        ("--mode bus=bus.csv --mode-gamma 3", "write the name, then each key"),
        ("--mode bus,costs=bus.csv,class=van --mode-gamma 3", "no user class 'van'"),
        ("--class a,margins=rows", "both, departures or arrivals"),
    ],
)
def test_bad_input_is_named(run, torcheq, flags, words):
    assert words in torcheq(f"{GRAVITY} {flags} --out out", status=2).stderr
    assert not Path("out").exists()


def test_two_stage_repeats_a_calibration_by_bands(run, torcheq):
    flags = "roads.csv trips.csv --intrazonal-costs nearest"
    printed = torcheq(f"calibrate {flags} --bands 1,5,8 --out fit").stdout
    trips = run(f"two-stage {flags} {printed.split('flags:')[1].splitlines()[0]}").demand.numpy()
    table = torcheq.table("fit/distribution.csv")
    bands = [[0, 1, 2, 3], [1, 0, 2, 3], [2, 2, 0, 1], [3, 3, 1, 0]]
    observed, modelled = (np.bincount(np.ravel(bands), x.ravel()) for x in (TRIPS, trips))
    assert table["from"].tolist() == [0, 1, 5, 8] and table["observed"].tolist() == [*observed]
    assert modelled == pytest.approx(observed, 1e-4) == table["modelled"].to_numpy()


def test_a_pivot_has_the_zones_of_its_base_that_have_no_trips(run):
    Path("roads.csv").write_text(ROADS + "2,4,9,90,yes\n1,5,1,90,yes\n5,3,1,90,yes\n")
    pd.DataFrame(np.pad(TRIPS, (0, 1)), [*ZONES, 5], [*ZONES, 5]).to_csv("trips.csv")
    base = run("assign roads.csv trips.csv --no-through-zones", "base")
    Path("base.npz").write_bytes(Path("base/result.npz").read_bytes())
    for saved in "base", "base.npz":
        same = run(f"two-stage roads.csv --pivot {saved} --gamma 8 --no-through-zones")
        assert same.network.zone_ids == (*ZONES, 5)
        np.testing.assert_allclose(same.flows, base.flows, atol=1e-6)


@pytest.mark.parametrize("line", ["two-stage fewer.csv --pivot", "assign fewer.csv --elastic"])
def test_a_base_may_drop_a_zone_that_the_scheme_lacks(torcheq, run, line):
    run("assign roads.csv trips.csv", "base")
    Path("fewer.csv").write_text("".join(x for x in ROADS.splitlines(True) if ",4," not in x[:4]))
    assert "--unreachable drop" in torcheq(f"{line} base --gamma 8 --out out", status=2).stderr
    result = run(f"{line} base --gamma 8 --unreachable drop", warning="255 trips were dropped")
    assert result.dropped == TRIPS.sum() - TRIPS[:3, :3].sum()


def test_a_column_of_costs_is_chosen_after_the_name_of_its_file(torcheq, run):
    base = run("assign roads.csv trips.csv --skims", "base")
    same = run("assign roads.csv trips.csv --elastic base/skims.csv --gamma 8")
    np.testing.assert_allclose(same.demand, base.demand, atol=1e-5)
    run(f"{GRAVITY} --pair-costs base/demand.csv")
    assert '"cost": "cost"' in Path("out/summary.json").read_text()
    Path("k.csv").write_text("origin,destination,am,pm\n1,2,1,2\n")
    assert "with k.csv:NAME" in torcheq(f"{GRAVITY} --k-factors k.csv --out out", status=2).stderr
