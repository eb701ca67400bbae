"""What each release offered and stored still works. A folder holds what that release wrote."""

import inspect
import json
import operator
import pickle
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from torcheq.cli import main

RELEASES = [path.parent for path in Path(__file__).parent.glob("*/interface.json")]


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture
def pickled(release):
    return torch.load(release / "pickled.pt", weights_only=False)


def test_every_call_still_binds(release):
    for name, was in json.loads((release / "interface.json").read_text())["python"].items():
        thing = operator.attrgetter(name)(teq)
        if was["positional"] or set(was["keyword"]) - {"**"}:
            signature = inspect.signature(thing)
            keywords = dict.fromkeys(set(was["keyword"]) - {"**"})
            assert [*signature.parameters][: len(was["positional"])] == was["positional"], name
            signature.bind(*was["positional"], **keywords)
            signature.bind(**dict.fromkeys(was["required"]))


def test_every_flag_is_still_there(release):
    for name, flags in json.loads((release / "interface.json").read_text())["commands"].items():
        options = main.get_command(None, name).params
        assert set(flags) <= {flag for o in options for flag in o.opts + o.secondary_opts}


@pytest.mark.parametrize("name", ["classes", "two-stage"])
def test_saved_and_pickled_results_answer_as_a_new_one_does(release, pickled, name):
    network, demand = pickled["network"], pickled["demand"]
    if name == "classes":
        new = teq.assign(network, pickled["classes"], gap=1e-12)
    else:
        new = teq.two_stage(network, demand.sum(1), demand.sum(0), 10.0, residual=1e-10)
    link = int(new.flows.argmax())
    expected = teq.sensitivity(new)["total_time_per_capacity"].to_numpy()
    for old in (teq.load_result(release / name), pickled["results"][name]):
        assert_close(old.flows, new.flows, rtol=1e-5, atol=1e-3)
        assert_close(teq.select_link(old, network.link_ids[link]).trips.sum(), old.flows[link])
        slopes = teq.sensitivity(old)["total_time_per_capacity"].to_numpy()
        assert slopes == pytest.approx(expected, rel=1e-3, abs=1e-4)


def test_a_pickled_result_is_a_warm_start(pickled):
    start = pickled["results"]["classes"]
    assert teq.assign(pickled["network"], pickled["classes"], start=start).iterations == 0


def test_pickled_modules_give_their_values_and_pickle_again(pickled):
    for copy in (pickled, pickle.loads(pickle.dumps(pickled))):
        assert copy["layer"](copy["demand"]).total_time.item() == pytest.approx(copy["layer_time"])
        assert copy["dual"]().item() == pytest.approx(copy["dual_loss"])
        assert copy["dual"].duality_gap() > 0


@pytest.mark.parametrize("name", ["USTM", "ACRCD", "Sinkhorn"])
def test_training_goes_on_from_a_state_dict(release, pickled, name):
    state, demand = torch.load(release / "states.pt")[name], pickled["demand"]
    dual = teq.TwoStageDual(pickled["network"], demand.sum(1), demand.sum(0), 10.0, 0.05)
    optimizer = getattr(teq.optim, name)(dual.blocks())
    dual.load_state_dict(state["dual"])
    optimizer.load_state_dict(state["optimizer"])
    assert dual().item() == pytest.approx(state["loss"])
    for _ in range(30):
        optimizer.step(dual.smooth)
    assert dual().item() <= state["loss"] + 1e-9


def test_a_layer_takes_its_state_dict(release, pickled):
    network = pickled["network"]
    layer = teq.nn.Assignment(network, toll=torch.nn.Parameter(network.toll.clone()), gap=1e-12)
    layer.load_state_dict(torch.load(release / "states.pt")["layer"])
    assert layer(pickled["demand"]).total_time.item() == pytest.approx(pickled["layer_time"])
