"""Small files that ask for a great deal of memory."""

import gzip
import io
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest

import torcheq as teq
from tests.io.samples import (
    DEMAND,
    TNTP_LINKS,
    TNTP_TRIPS,
    TRIPS,
    refusal,
    ring,
    xlsx,
)

BILLION = 10**9
CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9,) * 2)
from pathlib import Path
from torcheq.study.checking import Study, check_study
for files in sys.argv[1:]:
    print([str(error) for error in check_study(Study(*map(Path, files.split()))).errors[:1]])
"""


def hollow_omx(zones):
    with h5py.File(content := io.BytesIO(), "w") as file:
        file.create_dataset("data/am", (zones, zones), "f8", chunks=(10, 10))
    return content.getvalue()


def swollen_xlsx():
    """A workbook whose directory says that a part takes 4 GB."""
    with zipfile.ZipFile(content := io.BytesIO(xlsx(data=TRIPS)), "a") as archive:
        archive.writestr("xl/sharedStrings2.xml", "")
        archive.filelist[-1].file_size = 4 * BILLION
    return content.getvalue()


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on memory")
def test_huge_files_are_refused_under_a_cap_of_2_gb(write):
    long_text = pd.Categorical.from_codes(np.zeros(10_000, dtype=int), ["x" * 10**6])
    networks = {
        "zones.tntp": TNTP_LINKS.replace("ZONES> 3", f"ZONES> {BILLION}"),
        "spaces.gz": gzip.compress(b" " * 10**7) * 400,
    }
    demands = {
        "trips.tntp": TNTP_TRIPS.replace("ZONES> 3", f"ZONES> {BILLION}"),
        "cells.gz": gzip.compress(TRIPS.encode()) + gzip.compress(b"1,2,3\n" * 10**6) * 80,
        "hollow.omx": hollow_omx(BILLION),
        "swollen.xlsx": swollen_xlsx(),
        "repeats.parquet": pd.DataFrame({"origin": long_text}).to_parquet(),
    }
    for name, content in {**networks, **demands, "net": TNTP_LINKS}.items():
        write(name, content)
    cases = [*networks, *(f"net {name}" for name in demands)]
    command = [sys.executable, "-c", CAPPED, *cases]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True)
    for name, error in zip([*networks, *demands], done.stdout.splitlines(), strict=True):
        assert name in error
        assert "more than the size limit of 512 MB" in error


def test_a_workbook_is_refused_before_its_cells_are_read(write, monkeypatch):
    path = write("od.xlsx", xlsx(data=[[1] * 200] * 80))
    monkeypatch.setenv("TORCHEQ_MAX_MB", "1")
    monkeypatch.setattr("openpyxl.load_workbook", lambda *_, **__: pytest.fail("it was opened"))
    assert "its cells would take more than" in refusal(teq.read_demand, path, ring())


def test_a_billion_declared_nodes_are_not_made(write):
    path = write("net", TNTP_LINKS.replace("NODES> 3", f"NODES> {BILLION}"))
    assert teq.read_network(path).num_nodes == 3


def test_the_limit_can_be_set(write, monkeypatch):
    path, network = write("od", TRIPS), ring(list(range(1, 501)))
    monkeypatch.setenv("TORCHEQ_MAX_MB", "1")
    message = refusal(teq.read_demand, path, network)
    assert (
        "500 zones, which the network has, would take more than the size limit of 1 MB" in message
    )
    monkeypatch.setenv("TORCHEQ_MAX_MB", "2")
    assert teq.read_demand(path, network)[:3, :3].tolist() == DEMAND
    monkeypatch.setenv("TORCHEQ_MAX_MB", "2 GB")
    assert "must be a whole number" in refusal(teq.read_demand, path, network)
