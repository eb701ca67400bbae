import re
from pathlib import Path

import click
import pytest

import torcheq as teq
from tests.support import ROOT
from torcheq.cli import main

CALIBRATE = "calibrate net.tntp seen.csv --out out"
ESTIMATE = "estimate net.tntp trips.tntp --counts counts.csv --out out"


@pytest.fixture(autouse=True)
def observations(torcheq):
    Path("seen.csv").write_text("origin,destination,trips\n1,1,300\n1,2,150\n2,1,90\n2,2,200\n")
    Path("counts.csv").write_text("from_node,to_node,count\n1,2,260\n2,1,80\n")
    Path("zones.csv").write_text("zone,departures,arrivals\n1,450,390\n2,290,350\n")


def mean_cost(trips):
    return trips["trips"] @ trips["cost"] / trips["trips"].sum()


def test_calibrate_finds_the_gamma_that_two_stage_ran_with(torcheq):
    torcheq("two-stage net.tntp zones.csv --gamma 7 --residual 1e-9 --out truth")
    mean = mean_cost(torcheq.table("truth/demand.csv"))
    for given in (
        "truth/demand.csv",
        "zones.csv --observed truth/demand.csv",
        f"zones.csv --mean-cost {mean}",
    ):
        printed = torcheq(f"calibrate net.tntp {given} --out out").stdout
        summary = torcheq.summary()
        assert summary["converged"] and summary["calibration"]["gamma"] == pytest.approx(7, 1e-5)
        assert float(re.match(r"Fitted gamma ([\d.]+),", printed)[1]) == pytest.approx(7, 1e-5)
        assert mean_cost(torcheq.table("out/demand.csv")) == pytest.approx(mean, 1e-5)
        assert torcheq.table("out/calibration.csv")["gamma"].iloc[-1] == pytest.approx(7, 1e-5)


def test_estimate_writes_a_matrix_that_assigns_to_its_flows(torcheq):
    printed = torcheq(f"{ESTIMATE} --prior-weight 0.001 --sensitivity").stdout
    fit, statistics = torcheq.table("out/count_fit.csv"), torcheq.summary()["estimation"]
    assert fit["flow_after"].tolist() == pytest.approx([260, 80], abs=0.5)
    rmse = ((fit["flow_before"] - fit["count"]) ** 2).mean() ** 0.5
    assert statistics["before"]["rmse"] == pytest.approx(rmse)
    assert re.search(rf"RMSE +mean GEH.*\n +before +{rmse:.2f} .*\n +after +0\.", printed)
    torcheq("assign net.tntp out/demand.csv --out again")
    flows = [torcheq.table(f"{folder}/links.csv")["flow"].tolist() for folder in ("out", "again")]
    assert flows[0] == pytest.approx(flows[1], 1e-5)


def test_estimate_adjusts_each_class(torcheq):
    torcheq(f"{ESTIMATE} --class car,share=0.8 --class truck,share=0.1,pce=2 --quiet")
    trips = torcheq.table("out/demand_by_class.csv").groupby("class")["trips"].sum()
    assert trips["car"] > 280 and trips["truck"] > 35


def test_estimate_holds_a_class_and_tells_how_the_rest_moved(torcheq):
    classes = "--class car,share=0.8 --class truck,share=0.1,pce=2,fixed=true"
    printed = torcheq(f"{ESTIMATE} {classes}").stdout
    totals = torcheq.table("out/trip_totals.csv").set_index("class")
    assert (
        totals["trips_after"]["truck"] == pytest.approx(35) and totals["trips_after"]["car"] > 300
    )
    assert re.search(r"truck +35.00 +35.00 +11.1% ", printed) and "trip ends moved most" in printed
    assert {"trip_ends.csv", "trip_lengths.csv"} < torcheq.files().keys()


@pytest.mark.parametrize(
    ("line", "figures"),
    [(CALIBRATE, ["trip_costs.png"]), (ESTIMATE, ["counts.png", "counts_before.png"])],
)
def test_the_figures_are_drawn(torcheq, line, figures):
    pytest.importorskip("matplotlib")
    torcheq(f"{line} --plot")
    assert all(torcheq.files()[name].startswith(b"\x89PNG") for name in figures)


@pytest.mark.parametrize("line", [CALIBRATE, ESTIMATE])
def test_a_fit_that_stops_short_is_written_and_marked(torcheq, line):
    done = torcheq(f"{line} --max-solves 2", status=3)
    assert "NOT fitted" in done.stdout and "--max-solves 2" in done.stderr
    assert torcheq.summary()["converged"] is False and not teq.load_result("out").converged


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{CALIBRATE} --mean-cost 900", "No gamma up to"),
        (f"{CALIBRATE} --mean-cost 3 --observed seen.csv", "either --mean-cost or --observed"),
        (f"{CALIBRATE} --class car", "Say what to fit"),
        ("calibrate net.tntp zones.csv --out out", "zones.csv holds zone totals"),
        ("estimate net.tntp trips.tntp --out out", "--counts is missing"),
        (f"{ESTIMATE} --delay hard-capacity", "hard capacities"),
    ],
)
def test_bad_input_writes_nothing(torcheq, line, message):
    assert message in torcheq(line, status=2).stderr
    assert not Path("out").exists()


@pytest.mark.parametrize("name", ["calibrate", "estimate"])
def test_every_flag_is_in_the_manual(name):
    pages = "".join((ROOT / "docs" / page).read_text("utf-8") for page in ("cli.md", "planning.md"))
    options = [p for p in main.commands[name].params if isinstance(p, click.Option)]
    assert [p.opts for p in options if not any(x in pages for x in p.opts + p.secondary_opts)] == []


def test_an_estimate_that_stalls_is_not_called_fitted(torcheq):
    Path("roads.csv").write_text("id,from,to,time,capacity\nfast,1,2,5,100\nslow,1,2,10,100\n")
    Path("prior.csv").write_text("origin,destination,trips\n1,2,150\n")
    Path("counts.csv").write_text("link_id,count\nfast,400\nslow,0\n")  # no equilibrium has these
    done = torcheq("estimate roads.csv prior.csv --counts counts.csv --tolerance 0.1 --out out")
    assert done.stdout.startswith("Stalled") and "Fitted" not in done.stdout
    assert "stalled at a kink" in done.stderr and "--route-gamma" in done.stderr
    assert torcheq.summary()["estimation"]["stalled"]
