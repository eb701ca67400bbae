"""Ids that a pipe's code page, or Excel, would not keep."""

import io
import sys
from pathlib import Path

import pytest

from torcheq.cli import main

READ = "Łódź.csv trips.csv"


@pytest.fixture(autouse=True)
def files(torcheq):
    links = "id,from,to,capacity,time,東\nŁódzka,1,2,100,5,x\nТверская,2,1,100,5,\n"
    Path("Łódź.csv").write_text(links, "utf-8")
    Path("trips.csv").write_text("o,d,trips\n1,1,300\n1,2,150\n2,1,90\n2,2,200\n")
    Path("counts.csv").write_text("id,count,東\nŁódzka,140,\n", "utf-8")
    torcheq(f"assign {READ} --out base")


@pytest.mark.parametrize("encoding", ["cp1251", "cp1252", "cp437", "ascii"])
@pytest.mark.parametrize(
    ("line", "status"),
    [
        (f"check {READ}", 0),
        (f"assign {READ} --class 東 --out 東", 0),
        (f"two-stage {READ} --gamma 9 --out 東", 0),
        (f"calibrate {READ} --out 東", 0),
        (f"estimate {READ} --counts counts.csv --out 東", 0),
        ("compare base base --out 東", 0),
        ("demo --size 3 --no-plot --out 東", 0),
        ("assign 東.csv trips.csv --out out", 2),
        ("assign --東", 2),
    ],
)
def test_every_command_prints_to_a_pipe_with_a_code_page(monkeypatch, encoding, line, status):
    pipes = [io.BytesIO(), io.BytesIO()]
    for name, pipe in zip(["stdout", "stderr"], pipes, strict=True):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(pipe, encoding, write_through=True))
    with pytest.raises(SystemExit) as done:
        main.main(line.split())
    printed = b"".join(pipe.getvalue() for pipe in pipes)
    assert done.value.code == status, printed
    assert b"\\u6771" in printed or "東".encode() in printed  # click sends UTF-8 for ASCII


@pytest.mark.parametrize(
    ("line", "sheet"),
    [(f"estimate {READ} --counts counts.csv", "count_fit"), ("compare base base", "changes")],
)
def test_a_commands_tables_go_into_the_workbook(torcheq, line, sheet):
    openpyxl = pytest.importorskip("openpyxl")
    torcheq(f"{line} --xlsx --out out")
    assert openpyxl.load_workbook("out/tables.xlsx")[sheet]["A2"].value == "Łódzka"
