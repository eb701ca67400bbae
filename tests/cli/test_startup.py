"""What a process loads, and what it does to its garbage collector. No test here asserts a time."""

import gc
import json
import subprocess
import sys

import pytest

from tests.support import ROOT
from torcheq.cli import main

ASSIGN = "assign net.tntp trips.tntp --out out --quiet"
PROGRAM = f"""
import atexit, gc, json, runpy, sys
sys.path.insert(0, {str(ROOT)!r})
collections = []
gc.callbacks.append(lambda *_: "torch" in sys.modules and collections.append(1))
facts = lambda: [[*sys.modules], len(collections), gc.get_freeze_count()]
atexit.register(lambda: print(json.dumps(facts())))
runpy.run_module("torcheq", run_name="__main__")
"""
HEAVY = {f"scipy.{x}" for x in ("linalg", "optimize", "sparse", "spatial", "special")}
HEAVY |= {"h5py", "matplotlib", "openpyxl", "pooch", "pyogrio", "shapely", "torch._dynamo"}
HEAVY |= {"numba.np.linalg"}  # one of the many that only the compiler needs


def test_a_plain_assignment_loads_nothing_that_it_does_not_use(torcheq):
    command = [sys.executable, "-c", PROGRAM, *ASSIGN.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    if "compiling kernels" in done.stderr:
        done = subprocess.run(command, capture_output=True, text=True, check=True)
    modules, collections, frozen = json.loads(done.stdout)
    assert torcheq.summary()["converged"]
    assert HEAVY & {*modules} == set()
    assert collections < 10 and frozen > 100_000


def test_a_program_that_calls_main_keeps_its_garbage_collector(monkeypatch, capsys):
    before = gc.get_threshold(), gc.get_freeze_count()
    with pytest.raises(SystemExit):
        main(["--version"])
    monkeypatch.setattr(sys, "argv", ["host", "--version"])
    main(standalone_mode=False)
    assert capsys.readouterr().out.count("torcheq, version") == 2
    assert (gc.get_threshold(), gc.get_freeze_count()) == before
