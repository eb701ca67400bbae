from pathlib import Path

import numpy as np
import pytest
from scipy.stats import linregress

ASSIGN = "assign links.csv trips.csv --counts counts.csv --out out"


@pytest.fixture(autouse=True)
def files(torcheq):
    """A chain of three nodes, whose four links carry 400, 300, 1200 and 0."""
    Path("links.csv").write_text(
        "link_id,from_node,to_node,free_flow_time,capacity,link_type\n"
        "a,1,2,5,1000,street\nb,2,1,5,1000,street\nc,2,3,5,1000,ring\nd,3,2,5,1000,ring\n"
    )
    Path("trips.csv").write_text("origin,destination,trips\n1,2,400\n2,1,300\n2,3,1200\n")


def test_the_fit_is_given_overall_and_by_screenline_type_and_volume(torcheq):
    Path("counts.csv").write_text(
        "link_id,count,two_way,screenline\na,800,yes,river\nc,1000,no,river;cordon\nd,50,no,\n"
    )
    printed = torcheq(ASSIGN).stdout
    flows, counts = np.array([700, 1200, 0]), np.array([800, 1000, 50])
    geh = np.sqrt(2 * (flows - counts) ** 2 / (flows + counts))
    sites = torcheq.table("out/count_sites.csv").sort_values("link_id")
    assert sites["flow"].tolist() == pytest.approx(flows)
    assert sites["geh"].tolist() == pytest.approx(geh)
    assert sites["reverse_link_id"].fillna("").tolist() == ["b", "", ""]

    fit = torcheq.table("out/validation.csv").set_index(["by", "group"])
    overall = {
        "model_over_count": 1900 / 1850,
        "percent_rmse": 100 * np.sqrt(52_500 / 3) / (1850 / 3),
        "r_squared": linregress(counts, flows).rvalue ** 2,
        "mean_geh": geh.mean(),
        "geh_below_5": 1 / 3,
    }
    assert fit.loc[("all", "all"), [*overall]].to_dict() == pytest.approx(overall)
    assert torcheq.summary()["validation"][0] == pytest.approx(fit.iloc[0].to_dict())
    assert fit["model_over_count"].iloc[1:].to_dict() == pytest.approx(
        {
            ("screenline", "river"): 1900 / 1800,
            ("screenline", "cordon"): 1.2,
            ("link_type", "ring"): 1200 / 1050,
            ("link_type", "street"): 7 / 8,
            ("volume", "0 to 100"): 0,
            ("volume", "500 to 1000"): 7 / 8,
            ("volume", "1000 to 2500"): 1.2,
        }
    )
    (line,) = [line.split() for line in printed.splitlines() if "screenline river" in line]
    assert line[2:7] == ["2", "1,800", "1,900", "1.06", "17.57"]


def test_a_class_is_validated_in_its_own_vehicles(torcheq):
    pytest.importorskip("matplotlib")
    Path("counts.csv").write_text("link_id,count,class\na,50,truck\nc,1500,all\n")
    Path("nodes.csv").write_text("node_id,x,y\n1,0,0\n2,10,0\n3,20,10\n")
    classes = "--class car,share=0.9 --class truck,share=0.1,pce=2"
    printed = torcheq(f"{ASSIGN} {classes} --nodes nodes.csv --plot --zoom 1.2").stdout
    fit = torcheq.table("out/validation.csv").fillna({"class": ""}).query("by == 'all'")
    assert dict(zip(fit["class"], fit["flow"], strict=True)) == pytest.approx(
        {"": 1200, "truck": 40}
    )
    assert "Against the counts of truck" in printed
    assert {"errors.png", "errors_class_2.png"} <= {*torcheq.files()}


def test_a_count_on_a_link_that_the_scheme_removed_must_be_waived(torcheq):
    Path("counts.csv").write_text("link_id,count\na,400\nbridge,900\n")
    assert "bridge" in torcheq(ASSIGN, status=2).stderr
    torcheq(f"{ASSIGN} --ignore unknown-links")
    assert torcheq.table("out/count_sites.csv")["link_id"].tolist() == ["a"]
    inputs = torcheq.summary()["inputs"]
    assert [Path(inputs[role]).name for role in ("network", "demand", "counts")] == [
        "links.csv",
        "trips.csv",
        "counts.csv",
    ]


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--zoom 2", "needs --plot"), ("--zoom a,b --plot", "corners"), ("--zoom 2 --plot", "coord")],
)
def test_a_zoom_that_cannot_be_drawn_is_refused(torcheq, flags, message):
    pytest.importorskip("matplotlib")
    assert message in torcheq(f"assign links.csv trips.csv --out out {flags}", status=2).stderr
