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
    assert book.sheetnames == ["links", "demand", "demand_by_class", "history", "mine_1_"]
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


def test_every_cell_comes_back_as_it_was(tmp_path, monkeypatch):
    monkeypatch.setattr(writers, "CHUNK", 3)
    texts = [" a ", "<b>&amp;\"'", "=A1", "@x", "a\r\nb", "_x0041_", "{0}", "+1"]
    numbers = [0.1 + 0.2, -1e-300, 1e22, 5e-324, 1 / 3, 0.0, 2.0**53 + 2, 7.0]
    table = pd.DataFrame({"=text": texts, "{1}": numbers, "flag": [True, False] * 4})
    table["gaps"] = pd.Series([1, None, "x", 2.5] * 2, dtype=object)
    table = table.join(pd.DataFrame({f"c{k}": range(k, k + 8) for k in range(30)}))
    with (tmp_path / "book.xlsx").open("wb") as file:
        writers.write_workbook({'R&D "1".csv': table, 'r&d "1"': table[:0]}, file)
    book = openpyxl.load_workbook(tmp_path / "book.xlsx")
    assert book.sheetnames == ['R&D "1"', 'r&d "1" 2']
    assert [[*row] for row in book.active.values] == [[*table], *table.to_numpy().tolist()]
    assert {(cell.data_type, cell.number_format) for cell in book.active["A"]} == {("s", "@")}
    assert [cell.value for cell in book.active["AH"]][:2] == ["c29", 29]
    assert book.worksheets[1].max_row == 1


def test_tables_name_the_roads(tmp_path):
    links = {
        "from_node": 1,
        "to_node": 2,
        "capacity": 9,
        "time": [1, 2],
        "name": ["=Main St", None],
    }
    network = teq.Network.from_frame(pd.DataFrame(links), [1, 2])
    demand = torch.tensor([[0, 99.0], [0, 0]]).double()
    base, scheme = (teq.assign(network.replace(capacity=x), demand) for x in (9.0, 12.0))
    comparison = teq.compare(base, scheme)
    for table in base.to_frame(), comparison.links, comparison.changed, teq.sensitivity(base):
        assert table.sort_values("link_id")["name"].fillna("").tolist() == ["=Main St", ""]
    base.save(tmp_path, formats="xlsx")
    header, first, _ = openpyxl.load_workbook(tmp_path / "tables.xlsx")["links"].values
    assert (header[3], header[-1], first[-1]) == ("flow", "name", "=Main St")
    assert pd.read_csv(tmp_path / "links.csv")["name"][0] == "'=Main St"
    base.save(tmp_path, columns={"name": ["mine", "too"]})
    assert pd.read_csv(tmp_path / "links.csv")["name"].tolist() == ["mine", "too"]
