"""The commands for projects, against `compare` on networks that are edited by hand."""

from pathlib import Path

import pytest

from tests.cli import four_zones
from tests.cli.conftest import NET

pytestmark = pytest.mark.usefixtures("run")  # for its files

# "wide" makes roads.csv into wide.csv.
PROJECTS = """project,cost,link_id,from,to,two_way,capacity,free_flow_time,toll
wide,5,2,,,yes,140,4,
=wider,9,2,,,yes,200,4,
bridge,3,,2,4,yes,60,5,
toll,1,5,,,yes,,,2
"""
DAY = """network = "roads.csv"
demand = "trips.csv"
projects = "projects.csv"
budget = 5
toll_factor = 1

[periods.am]
hours = 1
[periods.pm]
hours = 2
classes.car = { toll_multiple = 3 }

[classes.car]
[purposes.work]
gamma = 8
outward = { am = 0.5 }
returning = { pm = 0.5 }
"""


@pytest.fixture(autouse=True)
def files(run):
    Path("projects.csv").write_text(PROJECTS)
    Path("day.toml").write_text(DAY)
    header, *roads = four_zones.ROADS.splitlines()
    tolled = [f"{header},toll", *(f"{road},{2 * road.startswith('1,3')}" for road in roads)]
    Path("tolled.csv").write_text("\n".join(tolled) + "\n")


def benefit(torcheq, scheme):
    """Of a scheme's command line, against the base in `out`."""
    torcheq(f"{scheme} --gap 1e-12 --out scheme")
    torcheq("compare out scheme --out compared")
    return pytest.approx(torcheq.table("compared/benefits.csv")["benefit"].iloc[-1], abs=1e-3)


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ("assign", "--class car --class truck,share=0.2,pce=2,toll_multiple=3"),
        ("two-stage", "--gamma 8 --growth 1.5 --mode bus,costs=bus.csv --mode-gamma 4"),
    ],
)
def test_a_ranking_is_that_of_compare(torcheq, command, flags):
    flags = f"trips.csv --toll-factor 1 {flags}"
    done = torcheq(f"rank-projects roads.csv {flags} --projects projects.csv --progress --out out")
    assert "4/4" in done.stderr and "=wider" in done.stdout
    ranking = torcheq.table("out/ranking.csv").set_index("project")
    assert ranking["benefit"]["wide"] == benefit(torcheq, f"{command} wide.csv {flags}")
    assert ranking["benefit"]["toll"] == benefit(torcheq, f"{command} tolled.csv {flags}")


def test_a_model_files_day_is_ranked_and_chosen_from(torcheq):
    torcheq("rank-projects day.toml --out out")
    ranking = torcheq.table("out/ranking.csv").set_index("project")
    for name, network in ("wide", "wide.csv"), ("toll", "tolled.csv"):
        assert ranking["benefit"][name] == benefit(torcheq, f"run day.toml --network {network}")

    assert "was tried, 5 in all" in torcheq("choose-projects day.toml --out chosen").stdout
    choice = torcheq.summary("chosen")["choice"]
    assert choice["projects"] == [ranking["benefit"][["wide", "bridge"]].idxmax()]
    assert choice["optimal"] and len(torcheq.table("chosen/sets.csv")) == 5
    torcheq("compare out chosen --out compared")
    assert torcheq.table("compared/benefits.csv")["benefit"].iloc[-1] == pytest.approx(
        choice["benefit"]
    )
    searched = torcheq("choose-projects day.toml --budget 99 --max-solves 3 --out chosen")
    assert "Another may be better" in searched.stdout


def test_growth_multiplies_a_files_trips_or_a_bases(run):
    total = four_zones.TRIPS.sum()
    assert run("assign roads.csv trips.csv --growth 1.5", "base").demand.sum() == 1.5 * total
    for demand, growth in ("", 3), ("trips.csv", 2):
        grown = run(f"assign roads.csv {demand} --elastic base --gamma 1e9 --growth 2")
        assert float(grown.demand.sum()) == pytest.approx(growth * total)


def test_closures_are_ranked_from_the_worst_and_mapped(torcheq):
    pytest.importorskip("matplotlib")
    Path("net.tntp").write_text(NET.replace("THRU NODE> 3", "THRU NODE> 1"))
    Path("nodes.csv").write_text("node_id,x,y\n1,0,0\n2,2,0\n3,1,1\n")
    torcheq("rank-projects net.tntp trips.tntp --closures 9 --nodes nodes.csv --plot --out out")
    ranking = torcheq.table("out/ranking.csv")
    assert ranking["link_id"][:2].tolist() == [4, 3] and len(ranking) == 4
    assert (ranking["verdict"][0], ranking["stranded_trips"][0]) == ("strands trips", 50)
    assert ranking["benefit"][1] == benefit(torcheq, "assign net.tntp trips.tntp --closed-links 3")
    assert "projects.png" in torcheq.files()


def test_what_is_missing_or_stops_short_is_told(torcheq):
    files = "roads.csv trips.csv --out out"
    Path("bad.csv").write_text("project,cost,link_id,capacity\nA,1,99,5\n")
    for line, cause in {
        f"rank-projects {files}": "--projects or --closures",
        f"rank-projects {files} --projects bad.csv": "bad.csv, line 2: link_id is 99",
        f"rank-projects {files} --closures 2 --growth 0": "--growth 0 is no factor",
        f"choose-projects {files} --budget 1": "--projects is missing",
        f"choose-projects {files} --projects projects.csv": "--budget is missing",
    }.items():
        assert cause in torcheq(line, status=2).stderr
    torcheq(f"rank-projects {files} --projects projects.csv")
    torcheq(f"rank-projects {files} --closures 3 --start out --max-iterations 0", status=3)
    assert "unknown" in set(torcheq.table("out/ranking.csv")["verdict"])
    assert not torcheq.summary()["converged"]


def test_a_day_whose_projects_stop_short_is_marked(torcheq):
    torcheq("run day.toml --gap 1e-13 --residual 1e-11 --out base")
    flags = "--gap 1e-6 --start base --max-iterations 0"
    done = torcheq(f"rank-projects day.toml {flags} --out out", status=3)
    assert "marked as not converged" in done.stderr
    assert not torcheq.summary()["converged"]
