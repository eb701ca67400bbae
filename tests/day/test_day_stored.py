"""A day that was stored is the same day."""

import copy
import pickle

import numpy as np
import pytest
import torch

import torcheq as teq
from tests import support
from tests.compat.test_pickles import names_in
from tests.day.cases import cars, gravity, periods
from torcheq.demand import Gravity, Modes, Purpose
from torcheq.io.archive import write_archive
from torcheq.numerics.torch_private import tree_leaves

NETWORK, TRIPS = support.random_network(4)
NETWORKS = periods(NETWORK.replace(turn_links=[(1, 0)], turn_penalty=2.0))
CLASSES = [
    cars(2 * TRIPS, Modes(gravity(2 * TRIPS, 8.0), {"bus": 20.0, "walk": 30.0}, 5.0)),
    teq.UserClass("truck", [Purpose("freight", TRIPS / 5, {"md": 1})], pce=2, toll={"md": 1.0}),
]


def archived(day, folder):
    with (folder / "result.npz").open("wb") as file:
        write_archive(day, True, file)
    return teq.load_result(folder)


@pytest.mark.parametrize(
    "stored",
    [archived, lambda day, _: pickle.loads(pickle.dumps(day)), lambda day, _: copy.deepcopy(day)],
)
def test_it_has_its_fields_its_routes_and_its_models(stored, tmp_path):
    day = teq.solve_day(NETWORKS, CLASSES, gap=1e-12, residual=1e-10)
    again = stored(day, tmp_path)
    assert repr(again) == repr(day) and again.settings == day.settings
    for name, part in day.purposes.items():
        assert all(map(torch.equal, tree_leaves(part)[:3], tree_leaves(again.purposes[name])))
        assert again.purposes[name].outward == part.outward
    assert torch.equal(again.vehicles, day.vehicles) and torch.equal(again.surplus, day.surplus)
    first, second = (teq.select_link(x.periods["md"], 2, "truck").trips for x in (day, again))
    assert first.any() and torch.allclose(first, second)
    assert teq.solve_day(NETWORKS, CLASSES, start=again).iterations == 0

    pivots = [Purpose(name, Gravity.pivot(part, 6.0)) for name, part in again.purposes.items()]
    pivoted = teq.solve_day(NETWORKS, pivots)
    assert [*pivoted.periods["md"].classes] == ["car", "truck"]
    assert torch.allclose(pivoted.vehicles, day.vehicles)


def test_a_batch_pickles_with_its_invalid_samples():
    work = Purpose("work", gravity(TRIPS, 8.0), {"am": torch.tensor([1.0, 2.0, 1.0])})
    days = teq.solve_day(NETWORKS, [work], strict=False)
    data = pickle.dumps([days, Gravity.pivot(days[0].purposes["work"], 5.0), work])
    assert {module for module, _ in names_in(data)} <= {
        "torcheq",
        "torcheq.demand",
        "torcheq.delays",
    }
    again = pickle.loads(data)[0]
    assert again.converged.tolist() == [True, False, True]
    assert teq.solve_day(NETWORKS, [work], start=again, strict=False).iterations[2] == 0


def test_a_damaged_archive_is_refused(tmp_path):
    archived(teq.solve_day(NETWORKS, CLASSES), tmp_path)
    with np.load(tmp_path / "result.npz") as archive:
        arrays = dict(archive)
    np.savez(tmp_path / "result.npz", **arrays | {"purpose0/demand": np.zeros((2, 2))})
    with pytest.raises(teq.InputError, match="cannot be loaded: its arrays do not fit"):
        teq.load_result(tmp_path)
