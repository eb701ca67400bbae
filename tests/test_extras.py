import sys
import tomllib

import pytest

import torcheq as teq
from tests.io.samples import DEMAND, TRIPS, frame, omx, refusal, ring, xlsx
from tests.support import ROOT
from torcheq.errors import require_extra

OFFERED = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]


def assert_names_its_install(message, library, extra):
    assert f"pip install {library}" in message
    assert f'pip install ".[{extra}]"' in message
    assert OFFERED[extra][0].startswith(library)


@pytest.mark.parametrize(
    ("extra", "module", "content"),
    [
        ("omx", "h5py", omx({"am": DEMAND})),
        ("xlsx", "openpyxl", xlsx(data=TRIPS)),
        ("parquet", "pyarrow.parquet", frame(TRIPS).to_parquet()),
    ],
    ids=range(3),
)
def test_a_format_names_the_library_that_it_lacks(tmp_path, monkeypatch, extra, module, content):
    (path := tmp_path / f"od.{extra}").write_bytes(content)
    monkeypatch.setitem(sys.modules, module, None)
    message = refusal(teq.read_demand, path, ring())
    assert message.startswith(str(path))
    assert_names_its_install(message, module.partition(".")[0], extra)


def test_a_feature_names_the_library_that_it_lacks(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert_names_its_install(refusal(require_extra, "matplotlib", "Drawing"), "matplotlib", "plot")
