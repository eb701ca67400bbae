"""Pickles name public classes alone, and each release's open whole.

A release's `variety.pickle.xz` is a dict of pickles that it wrote: one of each kind of public
object, on `datasets.city(4)`.
"""

import copy
import functools
import io
import lzma
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests.support import ROOT

HERE = Path(__file__).parent


@functools.cache
def variety(release):
    return pickle.loads(lzma.decompress((HERE / release / "variety.pickle.xz").read_bytes()))


CASES = [
    (path.parent.name, name)
    for path in sorted(HERE.glob("*/*.xz"))
    for name in variety(path.parent.name)
]


def names_in(data):
    """The names from torcheq that a pickle holds."""
    found = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            if module.partition(".")[0] == "torcheq":
                found.add((module, name))
            return super().find_class(module, name)

    Spy(io.BytesIO(data)).load()
    return found


def is_public(module, name):
    return module.count(".") <= 1 and name in getattr(sys.modules[module], "__all__", ())


def check_result(result):
    if result.flows.dim() > 1:
        for sample in result[result.converged]:
            check_result(sample)
        return
    link = int(result.flows.argmax())
    through = teq.select_link(result, result.network.link_ids[link]).trips.sum()
    assert through.item() == pytest.approx(result.flows[link].item(), rel=1e-4)
    assert result.surplus.isfinite() and len(result.history) == result.iterations + 1
    if result.classes:
        assert_close(sum(part.flows * part.pce for part in result.classes.values()), result.flows)
    if not isinstance(result.network.delay, teq.delays.HardCapacity):
        assert teq.sensitivity(result)["total_time_per_capacity"].min() < 0


def check_dual(stored):
    dual = stored["dual"]
    assert_close(dual().detach(), stored["loss"])
    assert_close(dual.duality_gap(), stored["gap"])
    if "optimizer" in stored:
        for found, expected in zip(dual.primal(), stored["primal"], strict=True):
            assert (found - expected).abs().max() <= 1e-6 * max(expected.abs().max(), 1)
        for _ in range(10):
            stored["optimizer"].step(dual.smooth)
        assert dual() <= stored["loss"] + 1e-6


def check(thing, trips):
    if isinstance(thing, teq.Equilibrium):
        check_result(thing)
    elif isinstance(thing, dict):
        check_dual(thing)
    elif isinstance(thing, teq.nn.Distribution):
        assert_close(thing(trips, trips.sum(1), trips.sum(0)).sum(1), trips.sum(1))
    elif isinstance(thing, teq.nn.TwoStage):
        assert thing(trips.sum(1), trips.sum(0)).converged
    elif isinstance(thing, torch.nn.Module):
        assert thing(trips).converged
    elif isinstance(thing, teq.demand.Gravity | teq.demand.Modes):
        assert teq.solve(teq.datasets.city(4)[0], thing).converged
    elif isinstance(thing, teq.Comparison):
        links, totals, _ = thing
        assert len(links) and len(totals)
    elif isinstance(thing, teq.Calibration | teq.Estimate | teq.ConvergenceError):
        check_result(thing.result)
    elif isinstance(thing, teq.ClassResult):
        assert thing.flows.sum() > 0 and thing.pce == 2.5
    elif isinstance(thing, teq.Network):
        assert teq.assign(thing, trips).converged
    else:
        assert len(thing) > 0


@pytest.mark.filterwarnings("ignore::torcheq.errors.InputWarning")
@pytest.mark.parametrize(("release", "name"), CASES)
def test_an_old_pickle_opens_and_pickles_again_by_public_names(release, name):
    trips = pickle.loads(variety(release)["demand"])
    again = pickle.dumps(pickle.loads(variety(release)[name]))
    assert [found for found in names_in(again) if not is_public(*found)] == []
    check(pickle.loads(variety(release)[name]), trips)
    check(pickle.loads(again), trips)


def test_nothing_for_old_pickles_is_loaded_until_one_is():
    program = (
        "import pickle, sys, torcheq as teq\n"
        "pickle.loads(pickle.dumps(teq.assign(*teq.datasets.city(4))))\n"
        "assert not [x for x in sys.modules if x.startswith('torcheq.migration.')]\n"
        "assert pickle.load(sys.stdin.buffer).converged.all()"
    )
    old = variety("9042ec8")["two-stage batch"]
    subprocess.run([sys.executable, "-c", program], input=old, check=True, cwd=ROOT)


@pytest.mark.parametrize("engine", ["auto", "scatter"])
def test_one_sample_of_a_batch_pickles_alone(engine):
    network, trips = teq.datasets.city(5)
    growth = torch.linspace(0.5, 1, 30).double()
    wider = network.replace(capacity=network.capacity * growth[:, None])
    batch = teq.two_stage(wider, trips.sum(1), trips.sum(0), 10 * growth, engine=engine)
    alone = teq.two_stage(network, trips.sum(1), trips.sum(0), 10.0, engine=engine)
    assert len(pickle.dumps(batch[-1])) < 1.2 * len(pickle.dumps(alone))


def test_a_pickled_pivot_keeps_its_bases_pce():
    network, trips = teq.datasets.city(4)
    base = teq.assign(network, [teq.UserClass("truck", trips / 3, pce=2.5)], gap=1e-12)
    trucks = teq.UserClass("truck", teq.demand.Gravity.pivot(base.classes["truck"], 10.0))
    for twin in (pickle.loads(pickle.dumps(trucks)), copy.deepcopy(trucks)):
        assert_close(teq.solve(network, [twin]).flows, base.flows)


def test_a_later_form_is_refused():
    network = teq.datasets.city(4)[0]
    with pytest.raises(teq.InputError, match="later torcheq"):
        copy.copy(network).__setstate__(network.__getstate__() | {"torcheq form": 99})
