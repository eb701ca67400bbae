"""The examples run, and find what they set out to."""

import contextlib
import functools
import io
import re
import runpy
import tempfile
from pathlib import Path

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
