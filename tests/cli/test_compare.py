import json
from pathlib import Path

import pytest

LINKS = "link_id,from_node,to_node,free_flow_time,capacity\n"


def numbered(*rows):
    return LINKS + "".join(f"{number},{row},1000\n" for number, row in enumerate(rows))


def test_ids_whose_end_nodes_differ_are_not_one_road(torcheq):
    ring = ("1,2,5", "2,3,5", "3,1,5")
    Path("base.csv").write_text(numbered("1,3,20", *ring))
    Path("scheme.csv").write_text(numbered(*ring))
    Path("trips.csv").write_text("origin,destination,trips\n1,2,150\n2,3,250\n3,1,600\n")
    for name in ("base", "scheme"):
        torcheq(f"assign {name}.csv trips.csv --out {name}")
    done = torcheq("compare base scheme --out out")
    assert "by nodes: 3 kept, 1 removed" in done.stdout
    assert "None exceeds the error" in done.stdout
    assert torcheq.table("out/changes.csv")["flow_change"].tolist() == [0, 0, 0, 0]


def test_a_truck_pays_its_toll_once(torcheq):
    Path("trips.csv").write_text("origin,destination,trips\n1,2,100\n")
    for toll in (0, 1):
        Path("links.csv").write_text(f"{LINKS[:-1]},toll\n1,1,2,5,1000,{toll}\n")
        torcheq(f"assign links.csv trips.csv --class truck,pce=2.5,toll_factor=1 --out toll{toll}")
    assert torcheq.summary("toll1")["total_toll"] == pytest.approx(100)
    done = torcheq("compare toll0 toll1 --out out")
    assert (done.stderr, "1 changed" in done.stdout) == ("", True)
    facts = json.loads(Path("out/comparison.json").read_text())
    assert (facts["benefit"], facts["total_toll"]["change"]) == pytest.approx((-100, 100))
    assert torcheq.table("out/benefits.csv")["revenue_change"].tolist() == pytest.approx([100] * 2)
    assert torcheq.table("out/benefits_by_origin.csv")["benefit_truck"].tolist() == pytest.approx(
        [-100, 0]
    )
    assert torcheq.table("out/changed_links.csv").iloc[0].tolist() == [1, 1, 2, "toll", 0, 1]


def test_each_benefit_is_printed_with_its_unit(torcheq):
    Path("trips.csv").write_text("origin,destination,trips\n1,2,100\n")
    classes = "--class rich,share=0.5,toll_factor=0.5 --class poor,share=0.5,toll_factor=4"
    for name, time in ("base", 9), ("scheme", 5):
        Path("links.csv").write_text(f"from,to,time (min),capacity,toll\n1,2,{time},1e9,1\n")
        torcheq(f"assign links.csv trips.csv {classes} --out {name}")
    printed = torcheq("compare base scheme --out out").stdout.partition("users' benefit")[2]
    rows = [line.split()[:4] for line in printed.splitlines()]
    assert ["rich", "200", "200", "min"] in rows and ["all", "450", "450", "money"] in rows
    facts = json.loads(Path("out/comparison.json").read_text())
    assert (facts["benefit"], facts["unit"]) == (pytest.approx(50 * 4 / 0.5 + 50 * 4 / 4), "money")


def test_runs_that_cannot_be_compared_say_so_once(torcheq):
    torcheq("assign net.tntp trips.tntp --out base")
    torcheq("assign net.tntp trips.tntp --route-gamma 1 --out scheme")
    assert torcheq("compare base scheme --out out").stderr.count("different route models") == 1
    facts = json.loads(Path("out/comparison.json").read_text())
    assert (facts["benefit"], len(facts["warnings"])) == (None, 1)
    assert "--gpkg needs --out" in torcheq("compare base scheme --gpkg", status=2).stderr


def test_the_layer_of_changes_has_removed_and_added_links_with_their_attributes(torcheq):
    pyogrio = pytest.importorskip("pyogrio")
    Path("base.csv").write_text(f"{LINKS}a,1,2,5,100\nold,1,3,5,200\n")
    Path("scheme.csv").write_text(f"{LINKS}a,1,2,5,100\nnew,2,1,5,300\n")
    Path("nodes.csv").write_text("node_id,x,y\n1,8,50\n2,9,50\n3,8,51\n")
    Path("trips.csv").write_text("origin,destination,trips\n1,2,10\n")
    torcheq("assign base.csv trips.csv --nodes nodes.csv --out base")
    torcheq("assign scheme.csv trips.csv --out scheme")
    torcheq("compare base scheme --geojson --gpkg --out out")
    found = [
        [*map(x["properties"].get, ("status", "capacity")), x["geometry"]["coordinates"]]
        for x in json.loads(Path("out/changes.geojson").read_text())["features"]
    ]
    assert found == [
        ["kept", 100, [[8, 50], [9, 50]]],
        ["added", 300, [[9, 50], [8, 50]]],
        ["removed", 200, [[8, 50], [8, 51]]],
    ]
    assert pyogrio.read_info("out/changes.gpkg")["total_bounds"] == (8, 50, 9, 51)
