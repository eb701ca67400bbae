import sys
from importlib import import_module

import pytest
import torch


def run(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["check_cuda.py", "--size", "3", "--batches", "2", *arguments])
    import_module("check_cuda").main()


def test_it_compares_every_model_and_times_it(monkeypatch, capsys):
    run(monkeypatch, "--device", "cpu")
    printed = capsys.readouterr().out
    assert printed.count("agrees") == 3 and "| two stages | 2 |" in printed


def test_it_fails_on_a_difference(monkeypatch, capsys):
    def solved(network, trips, device, engine="auto", **options):
        return "any", [torch.ones(2), torch.ones(2) + (engine == "scatter"), torch.ones(2)]

    monkeypatch.setattr("check_cuda.solved", solved)
    with pytest.raises(SystemExit, match="differ"):
        run(monkeypatch, "--device", "cpu")
    assert capsys.readouterr().out.count("FAILS") == 3
