import json
from pathlib import Path

import pytest
import torch

import torcheq as teq

ASSIGN = "assign net.tntp trips.tntp --out out"
TWO_STAGE = "two-stage net.tntp trips.tntp --out out"


def inputs():
    network = teq.read_network("net.tntp")
    return network, teq.read_demand("trips.tntp", network)


def flows(torcheq, column="flow"):
    return torcheq.table("out/links.csv")[column].tolist()


@pytest.mark.parametrize(
    ("flags", "fields", "options"),
    [
        ("--system-optimum --gap 1e-11", {}, {"system_optimum": True, "gap": 1e-11}),
        ("--distance-factor 0.5", {"distance_factor": 0.5}, {}),
        ("--route-gamma 2 --max-links 1", {}, {"route_gamma": 2, "max_links": 1}),
        ("--method frank-wolfe --engine scatter", {}, {"method": "frank-wolfe"}),
        ("--delay akcelik:15", {"delay": teq.delays.Akcelik(15)}, {}),
        ("--delay hard-capacity", {"delay": teq.delays.HardCapacity()}, {}),
        (
            "--delay 1=conical --delay akcelik",
            {"delay": teq.delays.ByType({1: teq.delays.Conical()}, teq.delays.Akcelik())},
            {},
        ),
        ("--background buses.csv", {"background": [0, 30, 0, 0]}, {}),
    ],
)
def test_flags_mean_what_the_options_do(torcheq, flags, fields, options):
    Path("buses.csv").write_text("from_node,to_node,flow\n3,2,30\n")
    torcheq(f"{ASSIGN} {flags}")
    network, demand = inputs()
    expected = teq.assign(network.replace(**fields), demand, **options)
    assert flows(torcheq) == pytest.approx(expected.flows.tolist())
    assert torcheq.summary()["method"] == expected.method


def test_two_stage_takes_a_table_of_zones_and_a_mask(torcheq):
    Path("zones.csv").write_text("zone,departures,arrivals\n1,300,200\n2,100,600\n")
    Path("pairs.csv").write_text("origin,destination,trips\n1,1,1\n1,2,1\n2,2,1\n")
    torcheq(
        "two-stage net.tntp zones.csv --gamma 5 --balance departures --pairs pairs.csv --out out"
    )
    assert torcheq.table("out/demand.csv")["trips"].tolist() == pytest.approx([100, 200, 100])


@pytest.mark.parametrize("command", [ASSIGN, f"{TWO_STAGE} --gamma 9"])
def test_classes_by_options_or_by_file(torcheq, command):
    Path("fleet").mkdir()
    Path("fleet/trucks.csv").write_text("origin,destination,trips\n1,2,40\n")
    Path("fleet/classes.toml").write_text(
        '[car]\nshare = 0.5\n[truck]\ndemand = "trucks.csv"\npce = 2\nclosed_links = [1, 2]\n'
    )
    torcheq(f"{command} --classes fleet/classes.toml")
    by_file = torcheq.files()["links.csv"]
    truck = "'truck,demand=fleet/trucks.csv,pce=2,closed-links=1 2'"
    torcheq(f"{command} --class car,share=0.5 --class {truck}")
    assert torcheq.files()["links.csv"] == by_file
    assert flows(torcheq, "flow_truck") == pytest.approx([0, 0, 40, 0])
    assert flows(torcheq)[2] == pytest.approx(flows(torcheq, "flow_car")[2] + 80)
    assert torcheq.summary()["classes"]["car"]["trips"] == pytest.approx(175)


def test_tolls_count_where_every_class_values_them(torcheq):
    Path("net.tntp").write_text(Path("net.tntp").read_text().replace("4 0 0 1", "4 0 9 1"))
    assert "--toll-factor" in torcheq(ASSIGN, status=2).stderr
    done = torcheq(f"{ASSIGN} --class all,toll_factor=0.1 --class rich,toll_factor=0,share=0.1")
    assert done.stderr == ""
    assert flows(torcheq, "cost_all")[0] == pytest.approx(flows(torcheq, "cost_rich")[0] + 0.9)


def test_stopping_short_writes_marked_results_that_a_later_run_starts_from(torcheq):
    done = torcheq(f"{ASSIGN} --max-iterations 0", status=3)
    assert "NOT converged" in done.stdout
    assert "--max-iterations is 0" in done.stderr
    assert torcheq.summary()["converged"] is False
    assert "did not converge" in torcheq("compare out out").stderr
    torcheq(f"{ASSIGN} --max-iterations 0 --no-strict")
    torcheq(f"{ASSIGN} --start out")
    assert torcheq(f"{ASSIGN} --start out --max-iterations 0 --quiet").output == ""


def test_analyses_are_written_and_do_not_outlive_their_run(torcheq):
    Path("counts.csv").write_text("link_id,count\n3,170\n")
    torcheq(f"{ASSIGN} --select-link 1 --select-link 04 --skims --tntp --counts counts.csv")
    through = flows(torcheq)[0]
    assert flows(torcheq, "select_1") == pytest.approx([through, through, 0, 0])
    assert flows(torcheq, "count")[2] == 170
    selected = torcheq.table("out/select_link.csv").to_numpy().ravel()
    assert selected.tolist() == pytest.approx([1, 1, 2, through, 4, 2, 1, 50])
    distances = torcheq.table("out/skims.csv")["distance"].tolist()
    assert distances == pytest.approx([0, 5 - 2 * through / 300, 5, 0])
    assert teq.read_flows("out/flows.tntp", inputs()[0]).tolist() == pytest.approx(flows(torcheq))
    Path("out/notes.txt").write_text("mine")
    torcheq(ASSIGN)
    assert {*torcheq.files()} == {*torcheq.summary()["files"], "notes.txt"}
    assert "skims.csv" not in torcheq.files()


def test_a_set_of_links_counts_a_trip_once_and_a_pairs_routes_are_listed(torcheq):
    done = torcheq(f"{ASSIGN} --select-link 1,2,4 --list-routes 1 2 --list-routes 2 1")
    through = flows(torcheq)[0]
    assert flows(torcheq, "select_1+2+4") == pytest.approx([through, through, 0, 50])
    assert torcheq.table("out/select_link.csv")["trips"].tolist() == pytest.approx([through, 50])
    routes = torcheq.table("out/routes.csv").set_index("nodes")
    expected = {"1 > 3 > 2": through, "1 > 2": 300 - through, "2 > 1": 50}
    assert routes["flow"].to_dict() == pytest.approx(expected)
    assert routes.loc["1 > 3 > 2", ["origin", "destination", "links"]].tolist() == [1, 2, "1 > 2"]
    assert "1 > 3 > 2" in done.stdout


def test_select_link_under_hard_capacities(torcheq):
    torcheq(f"{ASSIGN} --select-link 1 --delay hard-capacity")
    assert flows(torcheq, "select_1") == pytest.approx([100, 100, 0, 0])


def test_sensitivity_adds_its_columns(torcheq):
    torcheq(f"{ASSIGN} --sensitivity")
    added = torcheq.table("out/links.csv").iloc[:, 11:]
    expected = teq.sensitivity(teq.assign(*inputs()))
    assert added.shape[1] >= 2
    assert added.to_numpy() == pytest.approx(expected[added.columns].to_numpy())


def test_results_are_written_even_without_their_sensitivities(torcheq):
    done = torcheq(f"{ASSIGN} --sensitivity --max-iterations 0", status=3)
    assert "sensitivities are left out" in done.stderr
    assert torcheq.table("out/links.csv").shape == (4, 11)


def test_ids_go_through_a_whole_study_as_text(torcheq):
    pytest.importorskip("matplotlib")
    rows = "link_id,from_node,to_node,free_flow_time,capacity\n=1+1,$x$,<b>,5,10\n"
    Path("base.csv").write_text(rows)
    Path("scheme.csv").write_text(rows + "@new,$x$,<b>,5,10\n")
    Path("trips.csv").write_text("origin,destination,trips\n$x$,<b>,20\n")
    Path("nodes.csv").write_text("node_id,x,y\n$x$,0,0\n<b>,10,10\n")
    for name in ("base", "scheme"):
        torcheq(f"assign {name}.csv trips.csv --nodes nodes.csv --select-link =1+1 --out {name}")
    assert torcheq.table("base/select_link.csv").iloc[0].tolist() == ["'=1+1", "$x$", "<b>", 20]
    assert "1 added" in torcheq("compare base scheme --plot --out scheme").stdout
    changes = torcheq.table("scheme/changes.csv")
    assert changes["link_id"].tolist() == ["'=1+1", "'@new"]
    assert changes["flow_change"].tolist() == pytest.approx([-10, 10])
    totals = json.loads(Path("scheme/comparison.json").read_text())
    assert totals["total_time"]["change"] == pytest.approx(20 * (5.75 - 17))
    assert {"links.csv", "difference.png"} <= {*torcheq.files("scheme")}


def test_the_demo_can_be_repeated_from_the_files_that_it_writes(torcheq):
    torcheq("demo --size 4 --no-plot --out city")
    files = "city/city_links.csv city/city_trips.csv --no-through-zones"
    torcheq(f"two-stage {files} --gamma 10 --no-intrazonal --gap 1e-10 --out out")
    demo, again = teq.load_result("city"), teq.load_result("out")
    torch.testing.assert_close(again.times, demo.times, rtol=1e-4, atol=0)
    torch.testing.assert_close(again.objective, demo.objective)


def test_check_lists_every_problem(torcheq):
    assert "4 links" in torcheq("check net.tntp trips.tntp").stdout
    text = Path("net.tntp").read_text()
    Path("net.tntp").write_text(text.replace("1 3 100", "1 3 -1").replace("2 1 200", "2 1 nan"))
    report = torcheq("check net.tntp", status=2).stdout
    assert "line 7" in report
    assert "line 10" in report
