"""The check of a GPU passes on the CPU, and fails there for each fault that it looks for."""

import contextlib
import itertools
import math
import pkgutil
import sys
from importlib import import_module
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

import torcheq as teq


@pytest.fixture
def script():
    return import_module("check_cuda")


def run(monkeypatch, script):
    small = ["--device", "cpu", "--size", "3", "--days", "2", "--batches", "2", "--steps", "2"]
    monkeypatch.setattr(sys, "argv", ["check_cuda.py", *small])
    script.main()


def test_it_compares_every_model_and_times_it(monkeypatch, capsys, script):
    run(monkeypatch, script)
    printed = capsys.readouterr().out
    assert printed.count("agrees") == 6 and "| two stages | 2 |" in printed
    assert printed.count("repeats") == 6


def with_gradient(values, factor):
    """The same values, with a gradient that is off by this factor on the last day alone."""
    factors = torch.ones_like(values)
    factors[-1] = factor
    values = values.clone()
    values.register_hook(lambda gradient: gradient * factors)
    return values


def refuse(_):
    raise RuntimeError("Expected all tensors to be on the same device")


FAULTS = {
    # Within the tolerance of the flows themselves, and with the right total time.
    "rough flows": ("as usual", lambda flows: flows + 9e-5 * flows * flows.detach().sin().sign()),
    "wrong gradient": ("as usual", lambda flows: with_gradient(flows, 1.1)),
    "stale input": ("second stream", lambda flows: flows / 2),
    "mixed devices": ("second stream", refuse),
    "vast gradient": ("large batch", lambda flows: with_gradient(flows, 1e37)),
    "no gradient": ("large batch", lambda flows: with_gradient(flows, math.nan)),
}


@pytest.mark.parametrize(("condition", "spoil"), FAULTS.values(), ids=FAULTS)
def test_it_fails_on_a_difference(monkeypatch, capsys, script, condition, spoil):
    solve, streams = script.solve, []

    @contextlib.contextmanager
    def stream(second):
        streams.append(second)
        try:
            yield
        finally:
            streams.pop()

    def faulty(network, trips, engine=None, **options):
        result = solve(network, trips, **options)
        large = pkgutil.resolve_name(script.LARGE_BATCH_LIMIT) == 0
        now = "second stream" if streams else "large batch" if large else "as usual"
        flows = spoil(result.flows) if engine and now == condition else result.flows
        return SimpleNamespace(flows=flows, total_time=result.total_time, method=result.method)

    monkeypatch.setattr(torch.cpu, "stream", stream)
    monkeypatch.setattr(script, "solve", faulty)
    monkeypatch.setattr(script, "throughput", lambda *_: None)
    monkeypatch.setattr(script, "replays", lambda *_: True)
    with pytest.raises(SystemExit, match="differ"):
        run(monkeypatch, script)
    rows = [row for row in capsys.readouterr().out.splitlines() if "FAILS" in row]
    assert rows and all(condition in row for row in rows)


@pytest.mark.parametrize("fault", ["a read", "a number that Python changes"])
def test_it_fails_on_a_step_that_no_graph_can_replay(monkeypatch, capsys, script, fault):
    descent = script.descent

    def faulty(dual):
        step, calls = descent(dual), itertools.count()

        def spoilt():
            step()
            dual.times.data += 0 * dual.times.sum().item() if fault == "a read" else next(calls)

        return spoilt

    monkeypatch.setattr(script, "descent", faulty)
    monkeypatch.setattr(script, "ROUTE_SETS", {"all walks": {}})
    assert not script.replays(*teq.datasets.city(3), "cpu", 2)
    assert capsys.readouterr().out.count("FAILS") == 2


def test_a_gpu_warms_up_on_a_side_stream_and_then_captures_one_step(script):
    with mock.patch.object(torch, "cuda") as cuda:
        replay = script.captured(cuda.step, "cuda")
    calls = [name for name, *_ in cuda.mock_calls if name.startswith(("step", "stream(", "graph("))]
    warm_up = ["stream().__enter__", "step", "step", "step", "stream().__exit__"]
    assert calls == [*warm_up, "graph().__enter__", "step", "graph().__exit__"]
    assert replay is cuda.CUDAGraph().replay
