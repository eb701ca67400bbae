"""A study needs no command line."""

import subprocess
import sys
from pathlib import Path

import pytest

import torcheq as teq
from torcheq.io.report import reading
from torcheq.study.demand_models import Scenario
from torcheq.study.notation import MatrixFile, Nearest
from torcheq.study.runs import solve_study
from torcheq.study.settings import ClassSettings, ModelSettings, OutputSettings, Study, Task


def test_a_study_is_solved_and_written(tmp_path):
    (tmp_path / "roads.csv").write_text("from,to,time,capacity\n1,2,10,1000\n")
    (tmp_path / "trips.csv").write_text("o,d,trips\n1,2,800\n")
    trucks = ClassSettings("truck", share=0.5, pce=2.5)
    study = Study(tmp_path / "roads.csv", tmp_path / "trips.csv", classes=[trucks])
    with reading() as report:
        scenario = Scenario(study, Task.ASSIGN, report)
    result = teq.solve(scenario.network, scenario.demand, **scenario.options)
    assert result.times.tolist() == pytest.approx([11.5])
    solve_study(study, Task.ASSIGN, OutputSettings(tmp_path / "out")).write()
    assert teq.load_result(tmp_path / "out").flows.tolist() == pytest.approx([1000])


def test_keys_become_typed_settings_whose_paths_start_from_their_folder():
    keys = {"class": "hgv", "pce": "2", "fixed": "yes", "closed_links": [1, "a b"], "gamma": 6}
    keys |= {"k_factors": "k.csv", "intrazonal_costs": "nearest:2"}
    model = ModelSettings(
        gamma=6.0, k_factors=(MatrixFile(Path("in/k.csv")),), intrazonal_costs=Nearest(2)
    )
    assert ClassSettings.from_keys("truck", keys, "fleet.toml", Path("in")) == ClassSettings(
        "truck", class_="hgv", pce=2.0, fixed=True, closed_links=("1", "a b"), model=model
    )


def test_the_package_does_not_import_the_command_line():
    program = "import sys, torcheq.study.runs; sys.exit('click' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)
