"""Inputs of kinds that agencies have, which must not go wrong in silence."""

import math
from pathlib import Path

import pytest

BRIDGE = "link_id,from,to,time,capacity,two_way\nring,1,2,9,1000,yes\nbridge,1,2,5,1000,yes\n"


def closing(ids):
    return f'--class "truck,closed_links={ids}"'


@pytest.mark.parametrize(
    ("closed", "crossing"),
    [("bridge:forward", [0, 50]), ("bridge:back", [300, 0]), ("bridge bridge:back", [0, 0])],
)
def test_a_closure_takes_the_ways_that_it_names(torcheq, closed, crossing):
    Path("links.csv").write_text(BRIDGE)
    assert not torcheq(f"assign links.csv trips.tntp {closing(closed)} --out out").stderr
    flows = torcheq.table("out/links.csv").set_index("link_id")["flow"]
    assert flows[["bridge", "bridge:back"]].tolist() == pytest.approx(crossing)


@pytest.mark.parametrize(
    ("closed", "error"),
    [("bridge", "add 'bridge:back'"), ("brigde", "no link with the id 'brigde'")],
)
def test_a_closure_of_one_way_or_of_no_link_is_refused(torcheq, closed, error):
    Path("links.csv").write_text(BRIDGE)
    line = f"assign links.csv trips.tntp {closing(closed)} --out out"
    assert error in torcheq(line, status=2).stderr


@pytest.mark.parametrize("command", ["assign", "two-stage --gamma 9 --no-intrazonal"])
def test_trips_of_an_unknown_zone_are_dropped_on_request(torcheq, command):
    Path("some.csv").write_text("o,d,trips\n1,2,100\n1,8,0\n1,9,5\n")
    line = f"{command} net.tntp some.csv --class car,share=0.8 --out out"
    assert "9" in torcheq(line, status=2).stderr
    assert "5 trips were dropped" in torcheq(f"{line} --unreachable drop").stderr
    assert torcheq.summary()["dropped_trips"] == pytest.approx(4)
    assert torcheq.table("out/links.csv")["flow"][0] == pytest.approx(80)


@pytest.mark.parametrize(
    ("flags", "dropped"),
    [("--balance departures", 10), ("--balance arrivals", 40), ("--margins arrivals", 40)],
)
def test_the_dropped_totals_of_an_unknown_zone_are_the_trips_not_made(torcheq, flags, dropped):
    Path("zones.csv").write_text("zone,departures,arrivals\n1,60,20\n2,30,40\n9,10,40\n")
    torcheq(f"two-stage net.tntp zones.csv --gamma 9 {flags} --unreachable drop --out out")
    summary = torcheq.summary()
    assert (summary["dropped_trips"], summary["trips"]) == pytest.approx((dropped, 100 - dropped))


def test_an_isolated_zone_is_dropped_on_request(torcheq):
    Path("links.csv").write_text(
        "from,to,time,capacity,two_way\n1,2,5,900,1\n2,3,5,900,1\n4,5,1,900,1\n"
    )
    Path("zones.csv").write_text("zone,departures,arrivals\n1,90,90\n2,90,90\n3,90,90\n4,7,7\n")
    line = "two-stage links.csv zones.csv --gamma 10 --no-intrazonal --out out"
    assert "--unreachable drop" in torcheq(line, status=2).stderr
    assert "zone 4" in torcheq(f"{line} --unreachable drop").stderr
    assert torcheq.summary()["dropped_trips"] == pytest.approx(7)
    assert torcheq.table("out/demand.csv")["trips"].tolist() == pytest.approx([45] * 6, 1e-3)


@pytest.mark.parametrize(
    ("flags", "key", "tolled"),
    [("", "", [100, 0]), ("--toll-factor 1", "", [100, 100]), ("", ",toll_factor=8", [0, 0])],
)
def test_each_class_takes_its_own_trip_files_toll_factor(torcheq, flags, key, tolled):
    Path("links.csv").write_text("from,to,time,capacity,toll\n1,2,10,1e5,2\n1,2,20,1e5,0\n")
    for name, factor in ("low", 1), ("high", 9):
        tags = f"<NUMBER OF ZONES> 2\n<TOLL FACTOR> {factor}\n<END OF METADATA>\n"
        Path(f"{name}.tntp").write_text(f"{tags}Origin 1\n2 : 100;\n")
    classes = f"--class low,demand=low.tntp{key} --class high,demand=high.tntp"
    told = torcheq(f"assign links.csv {classes} {flags} --out out").stderr
    assert ("states a toll_factor" in told) == bool(flags or key)
    link = torcheq.table("out/links.csv").iloc[0]
    assert link[["flow_low", "flow_high"]].tolist() == pytest.approx(tolled)


def test_a_two_way_count_is_fitted_to_the_sum_of_its_links(torcheq):
    Path("links.csv").write_text(BRIDGE)
    Path("counts.csv").write_text("link_id,count,two_way\nbridge,420,yes\nferry,30,no\n")
    line = "estimate links.csv trips.tntp --counts counts.csv --prior-weight 1e-4 --out out"
    assert "ferry" in torcheq(line, status=2).stderr
    torcheq(f"{line} --ignore unknown-links")
    assert torcheq.table("out/demand.csv")["trips"].tolist() == pytest.approx([360, 60], 1e-3)
    assert torcheq.table("out/count_fit.csv")["two_way"].tolist() == [True]


def test_a_selected_link_that_is_one_way_of_a_road_is_refused(torcheq):
    Path("links.csv").write_text(BRIDGE)
    line = "assign links.csv trips.tntp --out out --select-link"
    assert "add 'bridge:back'" in torcheq(f"{line} bridge", status=2).stderr
    torcheq(f"{line} bridge:forward --select-link bridge,bridge:back")
    trips = torcheq.table("out/select_link.csv").groupby("link_id")["trips"].sum()
    assert trips.to_dict() == pytest.approx({"bridge:forward": 300, "bridge+bridge:back": 350})


@pytest.mark.parametrize(
    ("alpha", "beta", "delay", "a"),
    [
        (9, 1.0625, "conical", 9),
        (4, 1.2, "conical", 4),
        (0.15, 4, "conical", 4),
        (2, 4, "conical", 4),
        (2, 4, "conical:alpha", 2),
        (9, 4, "conical", None),
    ],
)
def test_conical_takes_spiess_s_parameters_or_the_power(torcheq, alpha, beta, delay, a):
    rows = f"1,2,10,600,{alpha},{beta}\n2,1,10,600,{alpha},{beta}\n"
    Path("links.csv").write_text(f"from,to,time,capacity,alpha,beta\n{rows}")
    done = torcheq(f"assign links.csv trips.tntp --delay {delay} --out out", 0 if a else 2)
    if a is None:
        assert "conical:alpha" in done.stderr
        return
    b = (2 * a - 1) / (2 * a - 2)
    expected = 10 * (2 + math.hypot(a / 2, b) - a / 2 - b)
    assert torcheq.table("out/links.csv")["time"][0] == pytest.approx(expected)


@pytest.mark.parametrize(("unit", "hour"), [("h", 1), ("min", 60), ("s", 3600)])
@pytest.mark.parametrize("turns", ["", "--turns turns.csv"])
def test_akcelik_s_period_is_in_the_network_s_unit(torcheq, unit, hour, turns):
    rows = "".join(f"{ends},{0.1 * hour},250,5\n" for ends in ("1,3", "3,2", "2,1"))
    Path("links.csv").write_text(f"from,to,time ({unit}),capacity,length (km)\n{rows}")
    Path("turns.csv").write_text(f"from_node,via_node,to_node,penalty ({unit})\n1,3,2,1\n")
    torcheq(f"assign links.csv trips.tntp --through-zones --delay akcelik {turns} --out out")
    hours = 0.1 + (0.2 + math.sqrt(0.2**2 + 8 * 0.15 * 1.2 / 250)) / 4
    link = torcheq.table("out/links.csv").iloc[0]
    assert link["time"] / hour == pytest.approx(hours)
    assert link["vehicle_hours"] == pytest.approx(300 * hours)
    assert link["speed_kmh"] == pytest.approx(5 / hours)


@pytest.mark.parametrize(
    ("length", "distance", "speed", "each"),
    [
        ("length (m)", "vehicle_km", "speed_kmh", 2.64),
        ("length (ft)", "vehicle_miles", "speed_mph", 0.5),
    ],
)
def test_results_and_counts_are_in_vehicles(torcheq, length, distance, speed, each):
    rows = "a,1,2,3,1e9,2640\nb,2,1,3,1e9,2640\n"
    Path("links.csv").write_text(f"id,from,to,time (min),capacity,{length}\n{rows}")
    Path("counts.csv").write_text("link_id,count\na,300\nb,50\n")
    fleet = "--class car,share=0.8 --class truck,share=0.2,pce=2.5"
    for command in "assign", "estimate":
        torcheq(f"{command} links.csv trips.tntp {fleet} --counts counts.csv --out out")
        link = torcheq.table("out/links.csv").iloc[0]
        found = link[["flow", "vehicles", distance, "vehicle_hours", speed]].tolist()
        assert found == pytest.approx([390, 300, 300 * each, 15, 20 * each])
        summary = torcheq.summary()
        assert summary["validation"][0]["rmse"] == pytest.approx(0, abs=1e-6)
        found = [summary[name] for name in ("trips", distance, "vehicle_hours", speed)]
        assert found == pytest.approx([350, 350 * each, 17.5, 20 * each])


@pytest.mark.parametrize(
    ("flags", "between"),
    [("", 500), ("--intrazonal", 500 / (1 + math.e)), ("--intrazonal-costs nearest:1:1", 250)],
)
def test_a_matrix_without_trips_within_zones_gives_a_model_without(torcheq, flags, between):
    Path("links.csv").write_text("from,to,time,capacity\n1,2,10,1e9\n2,1,10,1e9\n")
    Path("od.csv").write_text("o,d,trips\n1,2,500\n2,1,500\n")
    done = torcheq(f"two-stage links.csv od.csv --gamma 10 {flags} --out out")
    assert torcheq.table("out/links.csv")["flow"].tolist() == pytest.approx([between] * 2)
    assert ("as the matrix has none" in " ".join(done.stdout.split())) == (not flags)


def test_a_pivot_on_a_base_that_stopped_short_is_refused(torcheq):
    torcheq("assign net.tntp trips.tntp --max-iterations 0 --out base", status=3)
    told = torcheq("two-stage net.tntp --pivot base --gamma 9 --out out", status=2).stderr
    assert "--start base" in told


@pytest.mark.parametrize("command", ["two-stage --out out", "check"])
def test_one_error_lists_the_faults_of_all_the_files(torcheq, command):
    Path("links.csv").write_text(BRIDGE.replace("9,1000", "9,many"))
    Path("cars.csv").write_text("o,d,trips\n1,2,-5\n")
    Path("vans.csv").write_text("o,d,trips\n1,2,5\n7,1,5\n")
    Path("counts.csv").write_text("link_id,count\nring,lots\n")
    classes = "--class car,demand=cars.csv --class van,demand=vans.csv,closed_links=brigde"
    more = "--zones 1,2 --k-factors k.csv --prior p.csv --counts counts.csv --select-link tunnel"
    told = torcheq(f"{command} links.csv --gamma 9 {classes} {more}", status=2).output
    for fault in (
        "'many'",
        "-5",
        "vans.csv, line 3",
        "brigde",
        "k.csv",
        "p.csv",
        "'lots'",
        "'tunnel'",
    ):
        assert fault in told
    assert not Path("out").exists()


def test_check_finds_the_trips_that_a_class_s_closures_strand(torcheq):
    line = "check net.tntp trips.tntp --class car --class 'truck,share=0.1,closed_links={}'"
    assert "trips of class truck: 35," in torcheq(line.format("3")).stdout
    assert "5 trips of class 'truck' have no route" in torcheq(line.format("4"), 2).stdout
    torcheq(line.format("4") + " --unreachable drop --gap 1e-6 --omx --out out")
    assert not Path("out").exists()


def test_a_run_says_how_it_read_its_files_and_keeps_its_warnings(torcheq):
    Path("links.csv").write_text("A,B,T0,capacity,colour\n1,2,5,900,red\n2,1,5,900,blue\n")
    line = "assign links.csv trips.tntp --column free_flow_time=T0 --class car,share=2 --out out"
    printed = " ".join(torcheq(line).stdout.split())
    assert "T0 (as free_flow_time)" in printed and "columns not used: colour" in printed
    summary = torcheq.summary()
    reading = summary["reading"]["links.csv"]
    assert reading["columns"]["free_flow_time"] == "T0" and reading["unread"] == ["colour"]
    assert ["multiplies the trips by 2" in text for text in summary["warnings"]] == [True]


def test_rows_and_columns_are_chosen_file_by_file_and_a_slip_is_refused(torcheq):
    Path("od.txt").write_text("1,2,AM,300\n1,2,PM,20\n")
    Path("counts.csv").write_text("link_id,seen\n4,10\n")
    line = "assign net.tntp od.txt --header od.txt=origin,destination,period,trips --out out"
    line += " --counts counts.csv --column counts.csv:count=seen --where period=AM"
    torcheq(line)
    assert (torcheq.summary()["trips"], torcheq.summary()["validation"][0]["rmse"]) == (300, 10)
    assert "'yaer'" in torcheq(f"{line} --where yaer=2020", status=2).stderr
    assert "cuonts.csv" in torcheq(f"{line} --column cuonts.csv:count=seen", status=2).stderr
