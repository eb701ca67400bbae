"""The examples run, and find what they set out to."""

import contextlib
import functools
import io
import re
import runpy
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torcheq as teq
from tests.support import ROOT, public

plt = pytest.importorskip("matplotlib.pyplot")


@functools.cache
def run(name, **short):
    """The numbers that an example prints, by what stands before the colon, and its variables.

    One that has a `main` is run with the `short` arguments.
    """
    plt.switch_backend("agg")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            variables = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
            variables.get("main", dict)(**short)
        assert Path(f"{name}.png").read_bytes().startswith(b"\x89PNG")
    plt.close("all")
    lines = (line.partition(":") for line in output.getvalue().splitlines())
    printed = {
        label: [float(x) for x in re.findall(r"-?\d[\d.e+-]*", rest.replace(",", ""))]
        for label, _, rest in lines
    }
    return printed, variables


def test_every_example_is_indexed_drawn_and_tested():
    index = (ROOT / "examples" / "README.md").read_text("utf-8")
    for path in (ROOT / "examples").glob("*.py"):
        figure = f"docs/figures/example_{path.stem}.png"
        assert f"({path.name})" in index and figure in index and (ROOT / figure).is_file()
        assert f"test_{path.stem}" in globals()


def test_two_stage():
    printed, variables = run("two_stage")
    assert printed["Relative gap"][0] <= 1e-8
    assert printed["Trips"] == pytest.approx([float(variables["trips"].sum())], abs=1)
    assert 5 < printed["Mean trip"][0] < 20 and printed["Links over capacity"][0] > 0


def test_toll_design():
    printed = run("toll_design")[0]
    assert printed["Total time without tolls"] == [2455.87]  # as Hearn and Ramana publish them
    assert printed["Total time at the system optimum"] == [2253.92]
    assert printed["Distance closed with best routes alone"][0] < 90
    assert printed["Distance closed with fading logit routes"][0] >= 99


def test_descent_on_tolls_closes_99_percent_of_the_distance_on_sioux_falls():
    (network, demand), selfish, optimum = public("SiouxFalls"), 7480225.34, 7194256.05
    tolls = run("toll_design")[1]["descend"](network, demand, dispersion=1.0)
    assert not tolls[0].any() and (tolls >= 0).all()
    time = teq.assign(network.replace(toll=tolls[-1]), demand, gap=1e-12).total_time
    assert 0.99 <= (selfish - time) / (selfish - optimum) <= 1.0001


def test_capacity_design():
    printed = run("capacity_design")[0]
    plans = ("all roads alike", "by overload", "by gradient")
    alike, by_overload, by_gradient = (printed[f"Time saved, {plan}"][0] for plan in plans)
    assert 0 < alike < by_overload < by_gradient / 1.05 and printed["Budget spent"] == [100]


def test_demand_from_counts():
    printed = run("demand_from_counts")[0]
    for roads, gain in ("counted", 10), ("other", 3):
        before, after = printed[f"RMSE on {roads} roads"]
        assert after < before / gain
    before, after, truth = printed["Trips"]
    assert abs(after - truth) < abs(before - truth) / 2


def test_learned_delay():
    printed = run("learned_delay")[0]
    before, after = printed["RMSE of the flows"]
    assert after < before / 20
    assert printed["Largest error in time, up to twice the capacity"][0] < 5


def test_graph_network():
    printed = run("graph_network", days=2, epochs=16)[0]
    ways = ("the equilibrium alone", "without the layer", "with the layer")
    untrained, without, with_layer = (printed[f"RMSE in new cities, {way}"][0] for way in ways)
    assert with_layer < min(untrained, without)


def made_up_roanoke(folder):
    """A grid of 16 corners in the form of Roanoke's files. Each has a station, and half a zone."""
    rng = np.random.default_rng(0)
    stations, zones = [*range(250, 255), *range(257, 268)], range(1, 9)
    places = {1000 + k: np.array([k % 4, k // 4]) / 50 + [-80, 37] for k in range(16)}
    roads = [(k, k + 1, "minor_arterial") for k in places if k % 4 < 3]
    roads += [(k, k + 4, "major_collector") for k in range(1000, 1012)]
    roads[0] = (1000, 1001, "interstate_principal_freeway")
    for zone, corner in zip([*zones, *stations], [*range(1000, 1016, 2), *places], strict=True):
        places[zone] = places[corner] + rng.uniform(-0.004, 0.004, 2)
        roads += [
            (zone, corner, f"{'centroid' if zone in zones else 'external_station'}_connector")
        ]
    roads += [(b, a, kind) for a, b, kind in roads] + [(1000, 1005, "unknown_type")]
    links = pd.DataFrame(roads, columns=["from_node_id", "to_node_id", "facility_type"])
    links = links.assign(name="Main St", directed=0, capacity=0, free_speed=35, lanes=1)
    links = links.assign(length=rng.uniform(1, 1.4, len(links)), allowed_uses="cpb")
    links.loc[len(links) - 1, ["allowed_uses", "lanes"]] = "pb", 0
    links.index = pd.RangeIndex(1, len(links) + 1, name="link_id")
    links.to_csv(folder / "link.csv")

    nodes = pd.DataFrame(places, index=["x_coord", "y_coord"]).T
    nodes = nodes.assign(zone_id=pd.Series(zones, zones), is_centroid=1 * nodes.index.isin(zones))
    nodes.to_csv(folder / "node.csv", index_label="node_id")
    columns = [
        "HH",
        "WORK",
        "VEH",
        "SCHOOL",
        "IND",
        "RET",
        "HTRET",
        "OFF",
        "SER",
        "SG_COL",
        "ACRES",
    ]
    land_use = pd.DataFrame(rng.integers(100, 900, (8, 11)), columns=columns)
    land_use = land_use.assign(DISTRICT=zones, N=zones, Z=zones).set_index("Z")
    (folder / "zones.csv").write_text(land_use.to_csv() + "\x1a" + "," * 13 + "\n")

    volumes = pd.DataFrame({f"mpo_vol_{x}": 50 for x in ("am", "md", "pm", "nt")}, links.index)
    volumes.assign(AAWDT=0).to_csv(folder / "links_vol.csv")
    return links.join(volumes)


@pytest.mark.filterwarnings("ignore:.*(not for cars|left out)")  # of the footpath
def test_roanoke(tmp_path, capsys):
    (folder := tmp_path / "hwy").mkdir()  # as the public repository has it
    given = made_up_roanoke(folder)
    example = runpy.run_path(str(ROOT / "examples" / "roanoke" / "run.py"))

    # The streets are counted in a town that makes a third more trips than the first guess.
    town = example["read_city"](folder)
    town.land_use[example["LAND_USES"]] *= 4 / 3
    truth = pd.Series(example["Model"](town)().vehicles.tolist(), town.network.link_ids).round()
    counts = truth[given["facility_type"].isin(["minor_arterial", "major_collector"]) & (truth > 0)]
    volumes = given.filter(like="mpo_vol").assign(AAWDT=counts).fillna(0)
    volumes.to_csv(folder / "links_vol.csv")

    example["main"](tmp_path, tmp_path / "out", steps=5)
    guessed, held_out, fitted = map(float, re.findall(r": (\S+)%", capsys.readouterr().out))
    assert max(held_out, fitted) < guessed / 2
    vehicles = pd.read_csv(tmp_path / "out" / "links.csv", index_col="link_id")["vehicles"]
    assert vehicles.index.equals(given.index) and vehicles.iloc[-1] == 0
    at_stations = vehicles[given["facility_type"] == "external_station_connector"]
    assert at_stations.tolist() == pytest.approx([4 * 50] * 32)
    errors = vehicles[counts.index] - counts
    assert 100 * np.sqrt((errors**2).mean()) / counts.mean() == pytest.approx(fitted, abs=0.05)
    for name in "map", "errors", "held_out":
        assert (tmp_path / "out" / f"{name}.png").read_bytes().startswith(b"\x89PNG")

    city = example["read_city"](folder)
    thirds = [example["held_out"](city, fold) for fold in range(3)]
    assert sum(thirds).tolist() == city.counts.isfinite().tolist()
    ends = zip(city.network.tail.tolist(), city.network.head.tolist(), strict=True)
    roads = np.array([*map(frozenset, ends)])
    assert set(roads[thirds[0].numpy()]).isdisjoint(roads[(thirds[1] | thirds[2]).numpy()])
