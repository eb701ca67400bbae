"""Model files, and the days that they describe. Flows and skims are judged with NumPy alone."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torcheq as teq
from tests.cli.four_zones import BUS, ROADS, TRIPS, furness, write
from torcheq.study import outputs
from torcheq.study.runs import load_model

# Two ways each way between two zones. The lane is open inward in the morning, and outward later.
LINKS = """link_id,from,to,time,length,CAP_AM,CAP_PM,TOLL_AM,TOLL_PM,TRK_PM
in,1,2,10,8,1e9,1e9,0,0,0
lane_in,1,2,6,9,1e9,0,1,0,0
out,2,1,10,8,1e9,1e9,0,0,0
lane_out,2,1,6,9,0,1e9,0,2,5
"""
TWO_ZONES = """
network = "links.csv"
demand = "od.csv"
toll-factor = 1

[periods.am]
column = { capacity = "CAP_AM", toll = "TOLL_AM" }

[periods.pm]
column = { capacity = "CAP_PM", toll = "TOLL_PM" }
classes.truck.toll = "TRK_PM"

[classes.car]
[classes.truck]
pce = 2
toll_factor = 2

[purposes.work]
class = "car"
matrix = "work"
outward = { am = 0.5 }
returning = { am = 0.1, pm = 0.4 }
occupancy = 1.25

[purposes.freight]
class = "truck"
matrix = "freight"
outward = { am = 0.5 }
returning = { pm = 0.5 }
"""
FOUR_ZONES = """
network = "roads.csv"
gap = 1e-12
residual = 1e-9

[periods.am]
hours = 1
[periods.pm]
hours = 2

[purposes.work]
demand = "zones.csv"
column = { departures = "HBW_P", arrivals = "HBW_A" }
gamma = 8
outward = { am = 0.45, pm = 0.05 }
returning = { pm = 0.5 }
occupancy = 1.1

[purposes.goods]
demand = "trips.csv"
share = 0.2
outward = { am = 0.5, pm = 0.5 }
"""


@pytest.fixture
def model(torcheq):
    """Writes the two zones' model in a folder of its own, with keys on top and text replaced."""
    Path("in").mkdir()
    Path("in/links.csv").write_text(LINKS)
    Path("in/od.csv").write_text("o,d,work,freight\n1,2,1000,100\n")

    def written(top="", old="", new=""):
        Path("in/model.toml").write_text(top + TWO_ZONES.replace(old, new))
        return "in/model.toml"

    return written


@pytest.fixture
def town(torcheq):
    Path("roads.csv").write_text(ROADS)
    Path("wide.csv").write_text(ROADS.replace("2,3,6,70", "2,3,4,140"))
    write("trips.csv", TRIPS)
    totals = {"zone": [1, 2, 3, 4], "HBW_P": TRIPS.sum(1), "HBW_A": TRIPS.sum(0)}
    pd.DataFrame(totals).to_csv("zones.csv", index=False)
    Path("model.toml").write_text(FOUR_ZONES)


def test_each_period_has_its_own_capacities_and_tolls_also_by_class(torcheq, model):
    done = torcheq(f"run {model()} --select-link lane_out --list-routes 2 1 --out out")
    links = torcheq.table("out/links.csv").set_index("link_id").loc[["lane_in", "out", "lane_out"]]
    assert links["vehicles_am"].tolist() == pytest.approx([450, 80, 0])
    assert links["vehicles_pm"].tolist() == pytest.approx([0, 50, 320])
    assert links["vehicles"].tolist() == pytest.approx([450, 130, 320])
    assert links["flow"].tolist() == pytest.approx([500, 180, 320])
    summary = torcheq.summary()
    assert [x["total_toll"] for x in summary["periods"].values()] == pytest.approx([450, 640])
    assert summary["vehicle_distance"] == pytest.approx(770 * 9 + 130 * 8)
    assert summary["purposes"]["work"]["persons"] == pytest.approx(1000)
    traced = torcheq.table("out/select_link.csv")
    assert traced[["period", "origin", "trips"]].values.tolist() == [["pm", 2, pytest.approx(320)]]
    assert "CAP_PM (as capacity of pm)" in " ".join(done.stdout.split())
    day = teq.load_result("out")
    assert teq.select_link(day, "out").trips[1, 0] == pytest.approx(180)


def test_closures_of_the_day_a_period_and_a_class_add_up(torcheq, model):
    closing = '[periods.pm]\nclasses.car.closed_links = ["lane_out"]\n'
    file = model("", "[periods.pm]\n", f'closed_links = ["lane_in"]\n{closing}')
    torcheq(f"run {file} --out out")
    assert teq.load_result("out").vehicles.tolist() == pytest.approx([450, 0, 450, 0])
    assert "no route" in torcheq(f"check {file} --closed-links in", status=2).stdout


def test_a_day_is_validated_against_daily_and_period_counts(torcheq, model):
    Path("in/counts.csv").write_text("link_id,AADT\nlane_in,440\nout,130\n")
    Path("in/pm.csv").write_text("link_id,class,count\nout,truck,47\n")
    file = model('counts = "counts.csv"', "[periods.pm]", '[periods.pm]\ncounts = "pm.csv"')
    assert "counts of truck in pm" in torcheq(f"run {file} --out out").stdout
    day, pm = torcheq.summary()["validation"]
    assert (day["period"], day["rmse"], day["mean_geh"]) == ("", pytest.approx(50**0.5), None)
    assert (pm["period"], pm["class"], pm["rmse"]) == ("pm", "truck", pytest.approx(3))
    file = model("", "[periods.pm]", '[periods.pm]\ncounts = "counts.csv"')
    assert "a day's counts" in torcheq(f"run {file} --out out", status=2).stderr


def test_skims_go_into_one_file_under_their_patterns_with_diagonals(torcheq, model):
    openmatrix = pytest.importorskip("openmatrix")
    names = ["time={CLASS}_TIME__{PERIOD}", "distance/car/pm=DIST", "toll/car=T{period}"]
    torcheq(f"run {model(f'skim_names = {names}')} --out out")
    with openmatrix.open_file("out/skims.omx") as file:
        skims = {name: file[name][:].tolist() for name in file.list_matrices()}
    assert skims == {
        "CAR_TIME__AM": [[3, 6], [10, 5]],
        "TRUCK_TIME__AM": [[3, 6], [10, 5]],
        "CAR_TIME__PM": [[5, 10], [6, 3]],
        "TRUCK_TIME__PM": [[5, 10], [10, 5]],
        "DIST": [[4, 8], [9, 4.5]],
        "Tam": [[0, 1], [0, 0]],
        "Tpm": [[0, 0], [2, 0]],
    }


def test_a_scheme_s_benefit_is_in_money_by_class_and_purpose(torcheq, model):
    Path("scheme.csv").write_text(LINKS.replace("out,2,1,10", "out,2,1,9"))
    torcheq(f"run {model()} --out base")
    torcheq(f"run {model()} --network scheme.csv --out scheme")
    torcheq("compare base scheme --out changes")
    # 80 cars and 50 trucks save a minute, which is worth 1 and a half.
    purposes = torcheq.table("changes/benefits_by_purpose.csv")
    assert purposes["benefit_money"].tolist() == pytest.approx([80, 25])
    summary = json.loads(Path("changes/comparison.json").read_text())
    assert (summary["benefit"], summary["unit"]) == (pytest.approx(105), "money")
    edits = torcheq.table("changes/changed_links.csv")
    assert edits[["link_id", "change", "period"]].values.tolist() == [
        ["out", "free_flow_time", "am, pm"]
    ]
    torcheq(f"run {model('', '1.25', '2')} --out fuller")
    assert "no benefit is given" in torcheq("compare base fuller").stderr


@pytest.mark.parametrize(
    ("top", "old", "new", "errors"),
    [
        ("gama = 3", "occupancy", "ocupancy", ["Did you mean gamma?", "Did you mean occupancy?"]),
        ("", "pce = 2", "omx = true", ["above the file's first table"]),
        ("threads = 0.5", "pce = 2", "pce = [2]", ["whole number", "[classes.truck]: pce"]),
        ("", "pm = 0.4", "pn = 0.3", ["period 'pn'", "add up to 0.9"]),
        ("", 'class = "car"', 'class = "cars"', ["Did you mean car?", "'car' has no trips"]),
        ("", "pce = 2", "share = 0.1", ["takes no share"]),
        ("", 'capacity = "CAP_AM", ', "", ["'am' needs hours"]),
        ("", "CAP_PM", "CAP_MD", ["CAP_MD"]),
        ("", 'matrix = "work"', 'matrix = "work"\nwhere = { yaer = 1 }', ["yaer"]),
        ('skim_names = "{measure}"', "", "", ["would both be called"]),
        ('skim_names = "{zone}"', "", "", ["{period}"]),
        ("tntp = true", "", "", ["one period"]),
        ("", '"links.csv"', '"data\\links.csv"', ["single quotes"]),
    ],
)
def test_the_faults_of_a_model_file_are_named(torcheq, model, top, old, new, errors):
    for command in "run", "check":
        told = torcheq(f"{command} {model(top, old, new)} --out out", status=2).output
        assert [error for error in errors if error not in told] == []


def test_a_file_without_periods_is_a_plain_solve_and_flags_replace_its_keys(torcheq, town):
    keys = 'network = "roads.csv"\ndemand = "trips.csv"\ngamma = 3\ngap = 1e-2\nout = "out"'
    Path("plain.toml").write_text(f"{keys}\n[classes.van]\npce = 3")
    torcheq("run plain.toml --gamma 8 --gap 1e-8 --class van,share=0.5")
    torcheq("two-stage roads.csv trips.csv --gamma 8 --class van,pce=3,share=0.5 --out flags")
    assert torcheq.files()["links.csv"] == torcheq.files("flags")["links.csv"]


def felt(day, outward, returning):
    skims = {name: period.skims.numpy() for name, period in day.periods.items()}
    out = sum(share * skims[name] for name, share in outward.items())
    return out + sum(share * skims[name].T for name, share in returning.items())


def test_a_purpose_feels_both_ways_and_a_pivot_moves_it_as_costs_change(torcheq, town):
    shares = {"am": 0.45, "pm": 0.05}, {"pm": 0.5}
    assert not torcheq("run model.toml --out base").stderr
    base = teq.load_result("base")
    assert base.trips["work"].numpy() == furness(np.exp(-felt(base, *shares) / 8), TRIPS)
    assert base.trips["goods"].numpy() == pytest.approx(0.2 * TRIPS)

    # A scheme's file need not say the purposes again.
    Path("scheme.toml").write_text(FOUR_ZONES.partition("[purposes")[0])
    pivot = "run scheme.toml --pivot base --gamma 5"
    torcheq(f"{pivot} --out same")
    assert teq.load_result("same").vehicles.tolist() == pytest.approx(base.vehicles.tolist())
    torcheq(f"{pivot} --network wide.csv --out out")
    scheme = teq.load_result("out")
    change = felt(scheme, *shares) - felt(base, *shares)
    weights = base.trips["work"].numpy() * np.exp(-change / 5)
    assert scheme.trips["work"].numpy() == furness(weights, TRIPS)
    told = torcheq("two-stage roads.csv --pivot base --gamma 5 --out one", status=2).stderr
    assert "other periods" in told


@pytest.mark.parametrize("system_optimum", [False, True])
def test_a_day_s_benefit_of_fixed_trips_is_the_fall_in_their_cost(town, system_optimum):
    Path("model.toml").write_text(
        FOUR_ZONES.replace("gamma = 8", "")
        .replace("zones.csv", "trips.csv")
        .replace("column =", "#")
    )
    model = load_model(Path("model.toml"))
    faster = {k: x.replace(capacity=1.2 * x.capacity) for k, x in model.periods.items()}
    options = model.options | {"system_optimum": system_optimum}
    base, scheme = (teq.solve_day(x, model.demand, **options) for x in (model.periods, faster))
    saving = float(base.total_time - scheme.total_time)
    assert teq.compare(base, scheme).benefit == pytest.approx(saving, rel=1e-6)


def test_productions_and_attractions_of_one_period_are_said_to_go_one_way(torcheq):
    Path("zones.csv").write_text("zone,productions,attractions\n1,60,20\n2,30,70\n")
    told = torcheq("two-stage net.tntp zones.csv --gamma 9 --out out").stderr
    assert "one way" in told and "torcheq run" in told


def test_the_demo_writes_a_model_that_runs(torcheq):
    pytest.importorskip("matplotlib")
    torcheq("demo --size 4 --no-plot --out city")
    assert "period midday" in torcheq("check city/model.toml").stdout
    assert not torcheq("run city/model.toml --plot --out out").stderr
    assert {"map.png", "map_am.png", "trip_costs.png"} < torcheq.files().keys()


def test_every_file_of_a_day_with_modes_and_turns_is_foreseen(torcheq, town, monkeypatch):
    pytest.importorskip("h5py")
    write("bus.csv", BUS)
    Path("turns.csv").write_text("from_node,via_node,to_node,penalty\n1,2,3,2\n")
    Path("counts.csv").write_text("from,to,count\n1,2,100\n")
    Path("model.toml").write_text(FOUR_ZONES.replace("hours = 2", 'hours = 2\nturns = "turns.csv"'))
    foreseen = ["summary.json"]
    monkeypatch.setattr(outputs, "require_replaceable", lambda _, names, __: foreseen.extend(names))
    modes = "--mode bus,costs=bus.csv,class=work --mode-gamma 4"
    torcheq(f"run model.toml {modes} --omx --skims --counts counts.csv --out out")
    assert sorted(foreseen) == sorted(torcheq.files())
    work = torcheq.table("out/demand_by_purpose.csv").query("purpose == 'work'")
    assert work["trips_by_bus"].sum() == pytest.approx(torcheq.summary()["modes"]["bus"])
    assert work[["trips", "trips_by_bus"]].sum().sum() == pytest.approx(TRIPS.sum())
    torcheq("run model.toml --pivot out --gamma 8 --out again")
    assert torcheq.summary("again")["modes"] == pytest.approx(torcheq.summary()["modes"])


def test_a_day_that_drops_a_zone_s_trips_says_so(torcheq, town):
    Path("zones.csv").write_text(Path("zones.csv").read_text() + "9,7,7\n")
    assert "--unreachable drop" in torcheq("run model.toml --zones 4 --out out", 2).stderr
    torcheq("run model.toml --zones 4 --unreachable drop --out out")
    day = teq.load_result("out")
    assert (day.dropped, day.surplus) == (7, -np.inf)


def test_the_zones_are_those_of_a_purpose_s_own_columns(torcheq, town):
    Path("roads.csv").write_text(ROADS + "1,5,1,90,yes\n5,3,1,90,yes\n")
    Path("zones.csv").write_text(Path("zones.csv").read_text().replace("zone", "place"))
    work = FOUR_ZONES.partition("[purposes.goods]")[0].replace("{ dep", '{ zone = "place", dep')
    Path("model.toml").write_text(f"through_zones = true{work}")
    assert load_model(Path("model.toml")).network.zone_ids == (1, 2, 3, 4)
    assert "torcheq run" in torcheq("assign model.toml --out out", status=2).stderr
