"""Trips, counts and closed links by class."""

from pathlib import Path

import pytest

FLEET = "--class car,share=0.8 --class truck,share=0.2,pce=2"
BOTH = "--class car --class truck,pce=2"
ESTIMATE = "estimate net.tntp trips.tntp --counts counts.csv --prior-weight 1e-4 --out out"


def trips(torcheq):
    return {name: facts["trips"] for name, facts in torcheq.summary()["classes"].items()}


@pytest.mark.parametrize("command", ["assign", "two-stage --gamma 9 --no-intrazonal"])
@pytest.mark.parametrize("demand", ["base/demand_by_class.csv", "base"])
def test_a_results_trips_read_back_class_by_class(torcheq, command, demand):
    others = "--class =Van --class =van --class all --class 007 --class idle"
    shares = "--class =Van,share=0.01 --class =van,share=0.02 --class all,share=0.03"
    shares += " --class 007,share=0.04 --class idle,share=0"
    torcheq(f"assign net.tntp trips.tntp {FLEET} {shares} --out base")
    done = torcheq(f"{command} net.tntp {demand} {BOTH} {others} --out out")
    assert [*trips(torcheq).values()] == pytest.approx([280, 70, 3.5, 7, 10.5, 14, 0])
    assert "Warning" not in done.stderr


BY_CLASS = "o,d,Vehicle type,trips\n1,2,car,300\n2,1,truck,30\n1,2,Truck,10\n"


@pytest.mark.parametrize(
    ("classes", "expected"),
    [
        ("--class CAR --class lorry,class=truck", [300, 40]),
        ("--class any,class=all", [340]),
        ("--class car --class truck,share=0", [300, 0]),
        ("--class a,share=0.5,class=all --class b,share=0.5,class=all", [170, 170]),
        ("--class car,share=0.5,class=car --class truck,share=0.5", [150, 20]),
        ("--class car --class van,class=car,share=0.1 --class truck", [300, 30, 40]),
    ],
)
def test_classes_take_the_rows_that_they_name(torcheq, classes, expected):
    Path("by.csv").write_text(BY_CLASS)
    assert not torcheq(f"assign net.tntp by.csv {classes} --out out").stderr
    assert [*trips(torcheq).values()] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("given", "error"),
    [
        ("by.csv --class car --class truk", "no rows of the class 'truk', only of 'car', 'truck'"),
        ("by.csv --class car", "no class takes the trips of 'truck'"),
        ("by.csv --class a,share=0.5 --class b,share=0.5", "class=all"),
        ("by.csv --class car,share=0.5 --class truck,share=0.5", "shares that add up to 1"),
        ("trips.tntp --class car --class truck", "Give each a share"),
        ("trips.tntp --class car,share=92 --class truck,share=8", "0.92 for 92%"),
    ],
)
def test_classes_whose_trips_are_in_doubt_are_refused(torcheq, given, error):
    Path("by.csv").write_text(BY_CLASS)
    assert error in torcheq(f"assign net.tntp {given} --out out", status=2).stderr


def test_counts_are_fitted_and_reported_by_class(torcheq):
    pytest.importorskip("matplotlib")
    Path("counts.csv").write_text("class,link_id,count\nTruck,4,15\nall,4,80\n")
    done = torcheq(f"{ESTIMATE} {FLEET} --plot")
    link = torcheq.table("out/links.csv").iloc[3]
    found = link[["flow_truck", "count_truck", "vehicles", "count", "flow_car"]].tolist()
    assert found == pytest.approx([15, 15, 80, 80, 65], abs=0.2)
    assert torcheq.table("out/count_fit.csv")["class"].fillna("").tolist() == ["", "truck"]
    assert ["truck", "1", "5.00"] in [line.split()[:3] for line in done.stdout.splitlines()]
    assert {"counts.png", "counts_class_2.png", "counts_before_class_2.png"} <= {*torcheq.files()}


@pytest.mark.parametrize(
    ("rows", "classes"), [("bus,4,5", FLEET), ("car,4,5\nbus,3,5", FLEET), ("car,4,5\nbus,3,5", "")]
)
def test_counts_of_a_class_that_is_not_modelled_are_never_fitted(torcheq, rows, classes):
    Path("counts.csv").write_text(f"class,link_id,count\n{rows}\n")
    assert "'bus'" in torcheq(f"{ESTIMATE} {classes}", status=2).stderr
    line = f"assign net.tntp trips.tntp --counts counts.csv {classes} --out out"
    if classes and "car" in rows:
        assert "rows were left out" in torcheq(line).stderr
    else:  # no count would be left
        assert "'bus'" in torcheq(line, status=2).stderr


@pytest.mark.parametrize(("name", "classes"), [("Minor arterial", FLEET), ("car", "")])
def test_a_class_column_that_may_mean_all_traffic_is_fitted_so_once_waived(torcheq, name, classes):
    Path("counts.csv").write_text(f"class,link_id,count\n{name},4,80\n")
    assert "--ignore class" in torcheq(f"{ESTIMATE} {classes}", status=2).stderr
    torcheq(f"{ESTIMATE} {classes} --ignore class")
    assert torcheq.table("out/links.csv")["vehicles"][3] == pytest.approx(80, abs=0.2)


@pytest.fixture
def closing(torcheq):
    ids = ["10 11", "12 13", "1", "2", "1 2", "2 3 4", "3 4", "High St", "open"]
    rows = "".join(f"{id},1,2,100,5\n" for id in ids)
    Path("roads.csv").write_text(f"id,from,to,capacity,time\n{rows}back,2,1,100,5\n")

    def run(text, status=0):
        line = f'assign roads.csv trips.tntp --class "truck,closed_links={text}" --out out'
        told = torcheq(line, status).stderr
        return [] if status else torcheq.table("out/links.csv").query("flow == 0").link_id, told

    return run


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("10 11", ["10 11"]),
        ("10 11 12 13 1 high st", ["10 11", "12 13", "1", "High St"]),
        ("2 3 4", ["2 3 4"]),
        ("1 2;", ["1 2"]),
        ("1; 2 3 4", ["1", "2 3 4"]),
        ("'1 2' '3 4'", ["1 2", "3 4"]),
    ],
)
def test_closed_links_may_hold_spaces(closing, text, ids):
    closed, told = closing(text)
    assert [*closed] == ids and "Warning" not in told


@pytest.mark.parametrize("text", ["1 2", "1 2 3 4"])
def test_closed_links_that_split_in_two_ways_are_refused(closing, text):
    assert "may mean" in closing(text, status=2)[1]


@pytest.mark.parametrize(
    ("classes", "warning"),
    [
        ("--class car,share=92", "If it means 92%, write 0.92"),
        ("--classes fleet.toml", "If it means 8%, write 0.08"),
        ("--class car,share=0.92 --class truck,share=0.8", "together take 1.72 times"),
        ("--class truck,share=0.001,pce=250", "counts as 250 cars"),
    ],
)
def test_an_unlikely_factor_is_told(torcheq, classes, warning):
    Path("fleet.toml").write_text("[truck]\nshare = 8\n")
    assert warning in torcheq(f"assign net.tntp trips.tntp {classes} --out out --quiet").stderr


def test_a_days_trips_on_an_hours_capacity_are_told(torcheq):
    Path("day.csv").write_text("o,d,trips\n1,2,5000\n")
    assert "times their free-flow time" in torcheq("assign net.tntp day.csv --out out").stderr


# Three ways from 1 to 2, none of which fills.
PRICED = """id,from,to,time,capacity,toll,trk_toll,hill,co2
fast,1,2,10,1e9,2,12,0,7
steep,1,2,14,1e9,0,0,9,5
flat,1,2,20,1e9,0,0,0,3
back,2,1,10,1e9,0,0,0,1
"""
PAYERS = (
    "--toll-factor 1 --class car,share=0.5 --class hov,share=0.3,toll_multiple=0 "
    "--class van,share=0.1,toll_multiple=1.5 --class truck,share=0.1,toll=trk_toll,link_costs=hill"
)


def test_each_class_pays_its_own_tolls_and_any_column_is_skimmed(torcheq):
    Path("links.csv").write_text(PRICED)
    torcheq(f"assign links.csv trips.tntp {PAYERS} --skim co2 --out out")
    summary = torcheq.summary()
    assert [x["total_toll"] for x in summary["classes"].values()] == pytest.approx([300, 0, 90, 0])
    assert summary["total_toll"] == pytest.approx(390)
    skims = torcheq.table("out/skims.csv").iloc[1]
    for measure, expected in ("cost", [12, 10, 13, 20]), ("co2", [7, 7, 7, 3]):
        assert skims.filter(like=measure).tolist() == pytest.approx(expected)


def test_a_pivot_applies_its_bases_rules_to_the_schemes_tolls(torcheq):
    Path("links.csv").write_text(PRICED)
    Path("scheme.csv").write_text(PRICED.replace(",2,12,", ",1,5,") + "new,1,2,50,1e9,0,0,0,0\n")
    torcheq(f"assign links.csv trips.tntp {PAYERS} --out base")
    torcheq("two-stage scheme.csv --pivot base --gamma 9 --out out")
    torcheq("compare base out --out changes")
    benefits = torcheq.table("changes/benefits.csv")
    assert benefits["benefit"].tolist() == pytest.approx([150, 0, 45, 150, 345], abs=1e-4)
    assert benefits["revenue_scheme"].tolist() == pytest.approx([150, 0, 45, 150, 345])
    edits = torcheq.table("changes/changed_links.csv")["change"].tolist()
    assert edits == ["toll", "toll for van", "toll for truck", "added"]


@pytest.mark.parametrize(("keys", "error"), [("toll=fee", "--toll-factor"), ("toll=fe", "'fe'")])
def test_a_class_s_tolls_need_their_column_and_a_factor(torcheq, keys, error):
    Path("links.csv").write_text("from,to,time,capacity,fee\n1,2,5,900,1\n2,1,5,900,0\n")
    assert error in torcheq(f"assign links.csv trips.tntp --class a,{keys} --out out", 2).stderr


def test_a_closure_for_everyone_is_a_scheme_and_a_pivot_keeps_it(torcheq):
    line = "assign net.tntp trips.tntp --class car"
    torcheq(f"{line} --out base")
    torcheq(f"{line} --closed-links 1 --out closed")
    torcheq("two-stage net.tntp --pivot closed --gamma 9 --out out")
    assert torcheq.table("out/links.csv")["flow"].tolist() == pytest.approx([0, 0, 300, 50])
    torcheq("compare base closed --out changes")
    assert torcheq.table("changes/changed_links.csv")["change"].tolist() == ["access"]
    assert torcheq.table("changes/changes.csv")["flow_error"].notna().all()
