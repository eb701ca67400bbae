import csv

import pandas as pd
import pytest
import torch

import torcheq as teq
from torcheq.io import writers

openpyxl = pytest.importorskip("openpyxl")

IDS = ["007", "1E5", "Łódzka", "=1+1", "3-4", "#N/A", 12345678901234567, 8]


@pytest.fixture
def result():
    links = {"link_id": IDS, "from_node": "007", "to_node": "Ż", "capacity": 9, "time": 1}
    network = teq.Network.from_frame(pd.DataFrame(links), ["007", "Ż"])
    demand = torch.tensor([[0, 99.0], [0, 0]]).double()
    return teq.assign(network, [teq.UserClass("car", demand, closed_links=[8])])


def test_ids_are_text_cells_and_the_csv_files_stay_plain(tmp_path, result):
    result.save(tmp_path, formats=["xlsx"], files={"mine[1].csv": pd.DataFrame({"x": [None]})})
    book = openpyxl.load_workbook(tmp_path / "tables.xlsx")
    assert book.sheetnames == ["links", "demand", "history", "demand_by_class", "mine_1_"]
    cells = [(cell.value, cell.data_type) for cell in book["links"]["A"][1:]]
    assert cells == [*((str(id), "s") for id in IDS[:-1]), (8, "n")]
    assert book["links"]["I"][-1].value == "inf"
    flows = teq.read_flows(tmp_path / "tables.xlsx", result.network, sheet="links")
    assert flows.tolist() == pytest.approx(result.flows.tolist(), 1e-14)
    with (tmp_path / "links.csv").open(encoding="utf-8", newline="") as file:
        assert [row["link_id"] for row in csv.DictReader(file)][:3] == IDS[:3]


def test_a_long_table_goes_on_over_more_sheets(tmp_path, result, monkeypatch):
    monkeypatch.setattr(writers, "SHEET_ROWS", 5)
    result.save(tmp_path, formats="xlsx")
    book = openpyxl.load_workbook(tmp_path / "tables.xlsx")
    assert [cell.value for cell in book["links 2"]["A"]] == ["link_id", *map(str, IDS[5:7]), 8]
