import json
import shlex
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

import torcheq as teq
from tests.cli import four_zones
from torcheq.cli import main

# Two ways from zone 1 to zone 2: through node 3, or by a slow direct road.
NET = """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 3
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 4
<END OF METADATA>
~ from to capacity length time b power speed toll type ;
1 3 100 1 4 0.15 4 0 0 1 ;
3 2 100 2 4 0.15 4 0 0 1 ;
1 2 200 5 12 0.15 4 0 0 2 ;
2 1 200 5 12 0.15 4 0 0 2 ;
"""
TRIPS = """<NUMBER OF ZONES> 2
<TOTAL OD FLOW> 350
<END OF METADATA>
Origin 1
2 : 300;
Origin 2
1 : 50;
"""


class Terminal:
    """Runs command lines in this process, in a folder that holds `net.tntp` and `trips.tntp`."""

    def __call__(self, line, status=0):
        done = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert done.exit_code == status, done.output
        return done

    def table(self, path):
        return pd.read_csv(path)

    def summary(self, folder="out"):
        return json.loads(Path(folder, "summary.json").read_text())

    def files(self, folder="out"):
        return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


@pytest.fixture
def torcheq(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("net.tntp").write_text(NET)
    Path("trips.tntp").write_text(TRIPS)
    return Terminal()


@pytest.fixture
def run(torcheq):
    """Solves a command line exactly on the four zones, and loads its result."""
    Path("roads.csv").write_text(four_zones.ROADS)
    Path("wide.csv").write_text(four_zones.ROADS.replace("2,3,6,70", "2,3,4,140"))
    four_zones.write("trips.csv", four_zones.TRIPS)
    four_zones.write("bus.csv", four_zones.BUS)

    def solved(line, out="out", warning=None):
        told = torcheq(f"{line} --gap 1e-12 --residual 1e-9 --out {out}").stderr
        assert warning in told if warning else not told, told
        return teq.load_result(out)

    return solved
