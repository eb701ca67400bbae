"""No command replaces, moves or removes a file that it read, or loses one of the user's."""

import shutil
import sys
from pathlib import Path

import pytest

from tests.support import ROOT
from torcheq.study import outputs

ASSIGN = "assign net.tntp trips.tntp"
TWO_STAGE = "two-stage net.tntp trips.tntp --gamma 9"
PAIRS = "origin,destination,trips\n1,1,40\n1,2,30\n2,1,20\n2,2,50\n"
COUNTS = "link_id,count\n3,170\n"


@pytest.fixture
def refused(torcheq, monkeypatch):
    """Run a command that must be refused before any solve, and must leave `out` as it is."""

    def run(line):
        before = torcheq.files()
        with monkeypatch.context() as patch:
            patch.setattr(outputs.OutputPlan, "run", lambda *_: pytest.fail("it was solved"))
            assert "read as an input" in torcheq(line, status=2).stderr
        assert torcheq.files() == before

    return run


@pytest.mark.parametrize(
    ("name", "text", "line"),
    [
        ("history.csv", PAIRS, "assign net.tntp {}"),
        ("summary.json", "[car]\n", ASSIGN + " --classes {}"),
        ("links.csv", "link_id,flow\n3,10\n", ASSIGN + " --background {}"),
        ("skims.csv", PAIRS, ASSIGN + " --skims --mode bus,costs={} --mode-gamma 5"),
        ("demand_by_mode.csv", PAIRS, ASSIGN + " --mode bus,costs={} --mode-gamma 5"),
        ("select_link.csv", PAIRS, TWO_STAGE + " --select-link 1 --class a,prior={}"),
        ("validation.csv", COUNTS, ASSIGN + " --counts {}"),
        ("k_factors.csv", PAIRS, "calibrate net.tntp trips.tntp --bands 2 --k-factors {}"),
        ("distribution.csv", PAIRS, "calibrate net.tntp trips.tntp --observed {}"),
        ("count_fit.csv", COUNTS, "estimate net.tntp trips.tntp --counts {}"),
    ],
)
def test_an_input_with_the_name_of_an_output_is_refused(refused, name, text, line):
    Path("out").mkdir()
    Path("out", name).write_text(text)
    refused(f"{line.format(f'out/{name}')} --out out")


@pytest.mark.parametrize(
    "line",
    [
        "assign net.tntp out --out out",
        "assign net.tntp --class car,demand=out --out ./out/../out",
        "estimate net.tntp out --counts counts.csv --out out",
        f"{TWO_STAGE} --pair-costs out/skims.csv:time --out out",  # which this run would remove
        "two-stage net.tntp --pivot out/result.npz --gamma 9 --out out",
        "assign net.tntp --elastic out --gamma 9 --start out --out out",
    ],
)
def test_results_that_are_read_are_not_replaced(torcheq, refused, line):
    Path("counts.csv").write_text(COUNTS)
    torcheq(f"{ASSIGN} --skims --out out")
    refused(line)
    assert not torcheq(f"{ASSIGN} --start out --out out").stderr


def test_a_table_left_by_an_earlier_run_is_not_read_as_this_runs(torcheq):
    torcheq(f"{ASSIGN} --class car,share=0.5 --out out")
    with Path("out/demand_by_class.csv").open("a") as edited:
        edited.write("\n")
    assert "left in place" in torcheq(f"{ASSIGN} --out out").stderr
    torcheq("assign net.tntp out --class car --out again")
    assert torcheq.summary("again")["trips"] == pytest.approx(350)


def test_a_gmns_folder_keeps_its_demand(torcheq, refused):
    Path("out").mkdir()
    Path("out/node.csv").write_text("node_id,zone_id,x_coord,y_coord\n1,1,0,0\n2,2,1,1\n")
    links = "link_id,from_node_id,to_node_id,free_flow_time,capacity,lanes\n1,1,2,5,900,1\n"
    Path("out/link.csv").write_text(links)
    Path("out/demand.csv").write_text("o_zone_id,d_zone_id,volume\n1,2,40\n")
    refused("assign out out --out out")


@pytest.mark.skipif(sys.platform == "win32", reason="symbolic links need a privilege")
def test_links_do_not_hide_an_input(torcheq, refused):
    torcheq(f"{ASSIGN} --out out")
    Path("shortcut").symlink_to("out")
    Path("od.csv").symlink_to("out/demand.csv")
    refused("assign net.tntp out --out shortcut")
    refused("assign net.tntp od.csv --out out")


def test_an_input_that_is_not_in_the_way_may_stay_among_the_results(torcheq):
    torcheq(f"{ASSIGN} --skims --out out")
    Path("out/skims.csv").write_text(PAIRS)  # the user's own now, though the summary lists it
    torcheq(f"{TWO_STAGE} --prior out/skims.csv --out out")
    assert Path("out/skims.csv").read_text() == PAIRS


@pytest.mark.parametrize("index", sorted(ROOT.glob("tests/compat/*/classes/summary.json")))
def test_a_folder_of_an_earlier_release_takes_new_results_and_loses_nothing(torcheq, index):
    shutil.copytree(index.parent, "out")
    before = torcheq.files()
    torcheq(f"{ASSIGN} --out out")
    assert {*before.values()} < {*torcheq.files().values()}
    assert not torcheq(f"{ASSIGN} --out out").stderr


@pytest.mark.parametrize(
    "line",
    [
        f"{ASSIGN} --class car --mode bus,costs=pairs.csv --mode-gamma 5 --turns turns.csv "
        "--skims --tntp --select-link 1 --list-routes 1 2 --sensitivity --counts counts.csv",
        "calibrate net.tntp pairs.csv --bands 1,4 --gamma 9",
        "estimate net.tntp trips.tntp --counts counts.csv",
        "demo --size 3 --no-plot",
    ],
)
def test_every_file_is_foreseen_before_the_solve(torcheq, monkeypatch, line):
    Path("pairs.csv").write_text(PAIRS)
    Path("counts.csv").write_text(COUNTS)
    Path("turns.csv").write_text("from_link,to_link,penalty\n1,2,1\n")
    foreseen = ["summary.json"]
    monkeypatch.setattr(outputs, "require_replaceable", lambda _, names, __: foreseen.extend(names))
    torcheq(f"{line} --out out")
    assert sorted(foreseen) == sorted(torcheq.files())
