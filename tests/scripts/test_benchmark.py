"""The benchmark runs and judges rightly. No test here asserts a time."""

import math
import sys
from importlib import import_module

import numpy as np
import pytest
import torch

import torcheq as teq
from tests.support import braess, random_network

TITLES = {
    "projects": "Ranking projects",
    "solves": "Solves to 1e-10",
    "startup": "times the import",
    "congestion": "Heavy congestion",
    "skims": "A full skim",
    "hierarchy": "The hierarchy against Dijkstra",
    "logit": "Logit routes",
    "threads": "Threads",
    "metropolis": "A metropolitan region",
    "sparse": "Zones on a ring",
    "memory": "Estimating and loading",
    "release": "Against an earlier release",
    "scaling": "1,000,000 zones is refused",
    "gradients": "The memory of training",
    "batches": "2 days, forward and backward",
    "misfit": "A squared misfit",
    "scatter": "host reads",
    "demand": "Demand models",
    "turns": "Turn penalties and bans",
    "tables": "read TNTP",
}


@pytest.fixture
def benchmark_main(monkeypatch):
    """The command in this process, with each measurement made once."""
    timing = import_module("benchmarks.timing")
    monkeypatch.setattr(timing, "REPEATS", 1)
    for name in ("solves", "gradients", "batches", "regions", "memory", "sparse"):
        import_module(f"benchmarks.sections.{name}")
        module = sys.modules[f"benchmarks.sections.{name}"]
        monkeypatch.setattr(module, "alone", lambda _, call, *given: (call(*given), None))

    def main(*arguments):
        monkeypatch.setattr(sys, "argv", ["benchmark.py", "--quick", *map(str, arguments)])
        import_module("benchmark").main()

    return main


@pytest.mark.parametrize("section", TITLES)
def test_a_section_prints_its_table(benchmark_main, capsys, section):
    benchmark_main(section)
    printed = capsys.readouterr().out
    assert TITLES[section] in printed
    assert printed.count("\n| ") >= 3
    assert "nan" not in printed
    assert "NO" not in printed


def test_a_peers_flows_are_judged_and_not_believed(benchmark_main, capsys, tmp_path, monkeypatch):
    links = teq.datasets.city(4)[0].num_links
    liar = tmp_path / "tap"
    liar.write_text(
        f"#!{sys.executable}\n"
        "print('Initialization done in 0.5 s.\\nIteration 1: gap 0.1, time 1.5, 3 shifts')\n"
        f"open('flows.txt', 'w').write('(1,2) 0.0\\n' * {links})\n"
    )
    liar.chmod(0o755)
    monkeypatch.setitem(sys.modules, "aequilibrae", None)
    monkeypatch.setitem(sys.modules, "pytraf", None)
    benchmark_main("peers", "--tap-b", liar, "--figure", tmp_path / "race.png")
    printed = capsys.readouterr().out
    assert "| TAP-B | inf | 2.00 |" in printed
    assert "| over " in printed  # it stopped short, so its time is only a bound
    assert "AequilibraE was not run" in printed
    assert (tmp_path / "race.png").read_bytes().startswith(b"\x89PNG")


def test_a_failed_section_does_not_stop_the_next(benchmark_main, capsys):
    with pytest.raises(SystemExit, match="failed: skims"):
        benchmark_main("skims", "tables", "--networks", "Atlantis")
    assert "read CSV" in capsys.readouterr().out


def test_a_call_alone_has_its_own_peak_memory():
    alone = import_module("benchmarks.timing").alone
    value, small = alone(1, math.sqrt, 9)
    _, large = alone(1, eval, "len(b'x' * 100_000_000)")
    assert value == 3
    assert large.memory - small.memory == pytest.approx(100e6, rel=0.1)


def test_a_call_at_the_baseline_imports_that_checkout(tmp_path):
    timing = import_module("benchmarks.timing")
    (tmp_path / "torcheq").mkdir()
    (tmp_path / "torcheq" / "__init__.py").write_text("__version__ = 'the baseline'")
    with timing.at_baseline(tmp_path):
        assert timing.alone(1, eval, "__import__('torcheq').__version__")[0] == "the baseline"


def test_the_judge_on_braess():
    case = import_module("benchmarks.case").Case.of(*braess())
    assert case.gap(np.array([4.0, 2, 2, 2, 4])) == pytest.approx(0, abs=1e-9)
    # Each trip pays 83, and the shortcut would cost 70.
    assert case.gap(np.array([3.0, 3, 3, 0, 3])) == pytest.approx(13 / 83)
    assert case.gap(np.array([3.0, 3, 3, 1, 3])) == math.inf


@pytest.mark.parametrize("closed", [False, True])
def test_the_peers_files_hold_the_same_problem(tmp_path, closed):
    network, demand = teq.datasets.city(4) if closed else random_network(0)
    network = network.replace(distance_factor=0.3)
    net, trips = import_module("benchmarks.case").Case.of(network, demand).write_tntp(tmp_path)
    read = teq.read_network(net)
    again = teq.assign(read, teq.read_demand(trips, read), gap=1e-12)
    assert torch.allclose(again.costs, teq.assign(network, demand, gap=1e-12).costs)
