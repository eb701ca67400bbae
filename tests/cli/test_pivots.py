"""A pivot takes from its base whatever it does not state."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torcheq as teq
from tests.cli.four_zones import BUS, ROADS, TRIPS, deterrence, furness, write

FLEET = "--class car,share=0.8 --class 'truck,share=0.2,pce=2.5,distance_factor=2,closed_links={}'"
MODES = "--mode bus,costs=bus.csv,constant=2 --mode-gamma 4"
PIVOT = "two-stage roads.csv --pivot base --gamma 8"


@pytest.fixture(autouse=True)
def named_roads(run):
    """The same roads with ids, lengths and tolls."""
    header, *rows = ROADS.splitlines()
    lines = [f"r{n},{row},{n + 1},{n % 2}" for n, row in enumerate(rows)]
    Path("named.csv").write_text("\n".join([f"link_id,{header},length,toll", *lines, ""]))
    Path("turns.csv").write_text("from_link,to_link,penalty\nr0,r1,3\n")
    Path("buses.csv").write_text("link_id,flow\nr1,30\nr1:back,20\n")


def assert_same(result, base):
    assert [*result.classes] == [*base.classes]
    np.testing.assert_allclose(result.flows, base.flows, atol=1e-4)
    pairs = zip([result, *result.classes.values()], [base, *base.classes.values()], strict=True)
    for part, before in pairs:
        np.testing.assert_allclose(part.demand, before.demand, atol=1e-5)
        np.testing.assert_allclose(part.costs, before.costs, atol=1e-5)
        assert [*part.modes] == [*before.modes]
        for name, trips in before.modes.items():
            np.testing.assert_allclose(part.modes[name], trips, atol=1e-5)


@pytest.mark.parametrize(
    "flags",
    [
        "--class truck,pce=2.5",
        FLEET.format("r1 r1:back"),
        f"{FLEET.format('r1 r1:back')} --mode bus,costs=bus.csv,class=car --mode-gamma 4",
        f"{MODES} --delay akcelik:15 --distance-factor 0.4",
        "--turns turns.csv --background buses.csv",
        "--route-gamma 1 --max-links 4",
        "--system-optimum",
    ],
)
def test_with_nothing_stated_a_pivot_gives_its_base_back(run, flags):
    base = run(f"assign named.csv trips.csv --toll-factor 2 {flags}", "base")
    for response in "two-stage named.csv --pivot", "assign named.csv --elastic":
        assert_same(run(f"{response} base --gamma 8"), base)
    assert_same(run(f"two-stage named.csv --pivot base --gamma 8 --toll-factor 2 {flags}"), base)


def test_a_scheme_inherits_as_if_it_had_stated_everything(run, torcheq):
    flags = f"{FLEET.format('r1 r1:back')} {MODES} --turns turns.csv --background buses.csv"
    flags += " --toll-factor 2 --delay akcelik:15"
    run(f"assign named.csv trips.csv {flags}", "base")
    header, *rows = Path("named.csv").read_text().splitlines()
    Path("scheme.csv").write_text("\n".join([header, "new,2,4,5,90,yes,1,1", *rows[::-1]]))
    line = "two-stage scheme.csv --pivot base --gamma 8"
    stated = run(f"{line} {flags}")
    assert_same(run(line), stated)
    assert_same(run(f"{line} --class truck"), stated)
    assert "pce 2.5 of class truck" in " ".join(torcheq(f"{line} --out out").stdout.split())


def test_what_a_scheme_states_replaces_the_bases(run):
    base = run(f"assign named.csv trips.csv --toll-factor 2 {FLEET.format('r1 r1:back')}", "base")
    result = run("two-stage named.csv --pivot base --gamma 8 --class 'truck,pce=3,closed_links=;'")
    truck = result.classes["truck"]
    assert truck.pce == 3 and truck.costs.isfinite().all()
    assert base.classes["truck"].costs.isinf().sum() == 2


def test_a_better_ferry_draws_trips_where_there_is_no_road(run):
    Path("roads.csv").write_text("from,to,time,capacity,two_way\n1,2,4,90,yes\n3,4,3,80,yes\n")
    across = np.add.outer([0, 0, 1, 1], [0, 0, 1, 1]) == 1
    write("slow.csv", np.where(across, 20, np.inf))
    write("fast.csv", np.where(across, 12, np.inf))
    model = "two-stage roads.csv trips.csv --gamma 8 --mode-gamma 4 --mode ferry,costs="
    base = run(f"{model}slow.csv", "base")
    full = run(f"{model}fast.csv", "full")
    assert full.modes["ferry"].sum() > 1.5 * base.modes["ferry"].sum()
    assert_same(run(f"{PIVOT} --mode ferry,costs=fast.csv"), full)


def test_a_fixed_class_sees_the_changes_in_the_modes_that_it_had(run):
    run(f"assign roads.csv trips.csv --class car {MODES}", "base")
    faster = "--mode bus,costs=bus.csv,constant=-3"
    expected = run(f"assign roads.csv trips.csv --class car {faster} --mode-gamma 4", "full")
    assert_same(run(f"two-stage roads.csv --pivot base --class car,fixed=true {faster}"), expected)


def test_a_tntp_network_pivots_in_silence(run):
    base = run("assign net.tntp trips.tntp --distance-factor 0.5 --delay 1=akcelik", "base")
    for demand in "", "trips.tntp":
        assert_same(run(f"two-stage net.tntp {demand} --pivot base --gamma 8"), base)


def test_the_bases_factor_holds_against_that_of_the_file(run):
    Path("net.tntp").write_text("<DISTANCE FACTOR> 2\n" + Path("net.tntp").read_text())
    base = run("assign net.tntp trips.tntp --distance-factor 0", "base")
    assert_same(run("two-stage net.tntp --pivot base --gamma 8"), base)


def test_losing_a_zones_trips_is_no_gain(run, torcheq):
    run("assign roads.csv trips.csv --class car", "base")
    Path("fewer.csv").write_text("".join(x for x in ROADS.splitlines(True) if ",4," not in x[:4]))
    line = "two-stage fewer.csv --pivot base --gamma 8 --unreachable drop"
    result = run(line, warning="255 trips were dropped")
    assert result.surplus == result.classes["car"].surplus == -np.inf
    done = torcheq("compare base out")
    assert "no benefit is given" in done.stderr and "rule_of_half" not in done.stdout


def test_a_mode_can_be_withdrawn(run):
    base = run(f"assign roads.csv trips.csv {MODES}", "base")
    result = run(f"{PIVOT} --mode bus,costs=none")
    log_sum = -4 * np.log(deterrence(base, 4) + np.exp(-(BUS + 2) / 4))
    assert not result.modes
    assert result.demand.numpy() == furness(TRIPS * deterrence(result, 8, -log_sum), TRIPS)


@pytest.mark.parametrize("key", ["", ",fixed=true"])
def test_a_share_grows_the_bases_trips_once(run, key):
    run("assign roads.csv trips.csv --class car", "base")
    grown = run(f"{PIVOT} --class car,share=1.3{key}", "grown", warning="multiplies the trips")
    assert grown.demand.sum(1).numpy() == pytest.approx(1.3 * TRIPS.sum(1))
    again = "two-stage roads.csv --pivot grown --gamma 8"
    assert_same(run(again), grown)
    assert_same(run(f"{again} --class car,share=1.3"), grown)


def test_a_share_that_could_mean_two_things_is_refused(run, torcheq):
    fleet = "--class car,share=0.8 --class truck,share=0.2"
    base = run(f"assign roads.csv trips.csv {fleet}", "base")
    assert "base had 0.8" in torcheq(f"{PIVOT} --class car,share=1.3 --out out", 2).stderr

    summary = torcheq.summary("base")
    del summary["shares"]  # as in the folders of earlier releases
    Path("base/summary.json").write_text(json.dumps(summary))
    assert_same(run(f"{PIVOT} {fleet}"), base)
    grown = "--class car,share=1.04 --class truck,share=0.26"
    assert "does not say" in torcheq(f"{PIVOT} {grown} --out out", 2).stderr


def test_a_base_saved_from_python_keeps_its_zones_closed(run, torcheq):
    links = pd.DataFrame({"from": [1, 2, 1], "to": [2, 3, 3], "time": [1, 1, 5], "capacity": 90})
    links.to_csv("roads.csv", index=False)
    network = teq.read_network("roads.csv", through_zones=False)
    trips = [[0, 10, 20], [0, 0, 30], [0, 0, 0]]
    base = teq.assign(network, trips, gap=1e-12)
    base.save("base")
    assert_same(run(PIVOT), base)

    teq.assign(network.replace(delay=teq.delays.Custom(lambda x: 1 + x)), trips).save("base")
    assert "with --delay" in torcheq(f"{PIVOT} --out out", status=2).stderr
