import csv
import io
import json

import numpy as np
import pandas as pd
import pytest
import torch

from torcheq.io import writers
from torcheq.io.labels import Index, spelled


@pytest.fixture(params=["python", "arrow"])
def written(request, monkeypatch):
    """The rows of a table as `csv` reads them, through each way of printing it."""
    monkeypatch.setattr(writers, "CHUNK", 7)
    if request.param == "arrow":
        pytest.importorskip("pyarrow")
    else:
        monkeypatch.setattr(writers, "find_spec", lambda _: None)

    def rows(table):
        writers.write_csv(table, file := io.BytesIO())
        return list(csv.reader(io.StringIO(file.getvalue().decode(), newline="")))

    return rows


def test_every_float_comes_back_exactly(written):
    bits = np.random.default_rng(0).integers(-(2**63), 2**63, 500).view(np.float64)
    values = np.concatenate([bits[np.isfinite(bits)], [0.1, 5e-324, 1e22, 0.0, np.inf, np.nan]])
    header, *rows = written(pd.DataFrame({"n": range(len(values)), "x": values}))
    assert header == ["n", "x"]
    assert [int(row[0]) for row in rows] == list(range(len(values)))
    assert [float(row[1]) for row in rows[:-1]] == values[:-1].tolist()
    assert rows[-1][1] == ""


def test_ids_stay_text_and_read_back_as_themselves(written):
    guarded = ["=1+1", "+a", "-a", "@x", "-inf", "'=a", '=A1&","']
    untouched = ["<b>", "$x$", "a,b", 'say "x"', "two\nlines", "Straße", "007", "'a", -5, "-1.5"]
    _, *rows = written(pd.DataFrame({"id": guarded + untouched, "x": 1.0}))
    cells = [row[0] for row in rows]
    assert cells == [f"'{text}" for text in guarded] + [str(text) for text in untouched]
    assert [spelled(cell) for cell in cells] == guarded + untouched
    assert written(pd.DataFrame({"=h": ["\tx", "\rx"]})) == [["'=h"], ["'\tx"], ["'\rx"]]


@pytest.mark.parametrize(
    "blank", ["\n", " ", " \r\n\t", "\v", "\u00a0", "\u3000", "\ufeff", "\x01"]
)
def test_a_formula_behind_white_space_is_escaped_and_found_again(written, blank):
    ids = [f"{blank}=1+1", f"{blank}@x", f"'{blank}-x"]
    cells = [row[0] for row in written(pd.DataFrame({"id": ids}))[1:]]
    assert cells == [f"'{id}" for id in ids]
    assert Index(ids).find(cells).tolist() == [0, 1, 2]


def test_json_is_strict():
    content = {"gap": np.nan, 1: [np.float32(0.5), torch.tensor(np.inf), (np.int64(2), True)]}
    writers.write_json(content, file := io.BytesIO())
    assert json.loads(file.getvalue()) == {"gap": None, "1": [0.5, None, [2, True]]}
