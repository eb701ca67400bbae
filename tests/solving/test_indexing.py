"""A batch of results is indexed, moved and detached as a tensor is."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map

import torcheq as teq
from tests.implicit.cases import everything, leaves, number, town
from torcheq.delays import Custom

NETWORK, DEMAND = town()
SIZES = number([[1.0, 1.3, 0.7], [1.6, torch.nan, 0.9]])
FACTORS = number([0.5, 1.0, 2.0])


def solve(sizes=SIZES, factors=FACTORS, **options):
    cars = teq.UserClass("car", sizes[..., None, None] * DEMAND)
    return teq.assign(NETWORK.replace(toll_factor=factors), cars, strict=False, **options)


INDICES = [
    1,
    slice(None, None, 2),
    (slice(None), -1),
    (..., slice(1, None)),
    (None, 0),
    [1, 1, 0],
    [True, False],
    range(2),
    np.array([[0], [-1]]),
    torch.tensor([1]),
    (torch.tensor(1), torch.tensor([2, 1, 1])),
    ([0, 1], [2, 0]),
    SIZES > 0.95,
]


@pytest.fixture(scope="module")
def batch():
    return solve()


@pytest.mark.parametrize("index", INDICES, ids=str)
def test_an_index_gives_what_those_samples_give(batch, index):
    part, expected = batch[index], solve(SIZES[index], FACTORS.expand(2, 3)[index])
    assert len(part) == len(SIZES[index])
    for name in ("flows", "skims", "total_time", "gap", "converged", "iterations"):
        torch.testing.assert_close(getattr(part, name), getattr(expected, name), equal_nan=True)
    assert part.failures == expected.failures
    valid = ~SIZES[index].isnan()
    factors = (number(x.settings["toll_factor"]).expand(valid.shape) for x in (part, expected))
    assert torch.equal(*(x[valid] for x in factors))
    pd.testing.assert_frame_equal(*(x.history.drop(columns="seconds") for x in (part, expected)))
    warm = solve(SIZES[index], FACTORS.expand(2, 3)[index], start=part)
    assert not warm.iterations.any()


def test_length_truth_and_iteration(batch):
    assert [[x.converged for x in row] for row in batch] == batch.converged.tolist()
    none, one = batch[batch.gap > 1], batch[0][2]
    assert one and none and len(none) == 0 and not [*none[:]] and none.history.empty
    assert solve(start=none).converged.sum() == 5
    for refused in (len, iter, lambda x: x[0]):
        with pytest.raises(TypeError, match="batch"):
            refused(one)
    with pytest.raises(IndexError):
        batch[2]
    with pytest.raises(TypeError, match="picks samples"):
        batch["flows"]


@pytest.mark.parametrize("engine", ["auto", "scatter"])
@pytest.mark.parametrize(
    "change",
    [
        lambda x: x.detach(),
        lambda x: x.to(torch.float32),
        lambda x: x.to("cpu", copy=True),
        lambda x: tree_map(torch.clone, x),
        lambda x: pickle.loads(pickle.dumps(x.detach())),
    ],
)
def test_a_changed_sample_serves_files_analyses_and_starts(change, engine, tmp_path):
    (sizes,) = leaves(SIZES[0])
    whole, alone = solve(sizes, engine=engine), solve(sizes[2], FACTORS[2], engine=engine)
    sample = change(change(whole)[[2, 0]])[0]
    assert solve(SIZES[0, 2], FACTORS[2], engine=engine, start=change(sample)).iterations == 0
    sample.save(tmp_path / "saved")
    assert teq.load_result(tmp_path / "saved").gap == sample.gap
    for ask in (teq.sensitivity, lambda x: teq.compare(alone, x).links):
        pd.testing.assert_frame_equal(ask(sample), ask(alone), rtol=1e-3, atol=1e-3)


def test_gradients_pass_an_index_and_a_cast_but_not_detach():
    sizes, alpha = leaves(SIZES[0], number(0.2))
    network = NETWORK.replace(delay=Custom(lambda x: 1 + alpha * x**2))
    result = teq.assign(network, sizes[:, None, None] * DEMAND)
    part = result[[2, 2, 0]].to(torch.float32)
    assert part.flows.dtype == part.network.dtype == torch.float32
    assert (part.gap.dtype, part.converged.dtype) == (torch.float64, torch.bool)
    totals = part.total_time.sum(), result.total_time @ number([1, 0, 2])
    torch.testing.assert_close(*(torch.autograd.grad(x, sizes, retain_graph=True) for x in totals))
    plain = result.detach()
    assert not any(x.requires_grad for x in tree_leaves(copy.deepcopy(plain)))
    assert not teq.assign(plain.network, DEMAND).flows.requires_grad
    assert {x.device.type for x in tree_leaves(plain.to("meta"))} == {"meta"}


def test_an_index_under_vmap_keeps_each_samples_routes():
    sizes = SIZES.nan_to_num(1.1)
    part = torch.func.vmap(lambda x: solve(x)[1:])(sizes)
    torch.testing.assert_close(everything(part[1, 0]), everything(solve(sizes)[1, 1]))
    assert not solve(sizes[:, 1:], FACTORS[1:], start=part).iterations.any()


def test_surplus_and_modes_follow():
    (sizes,) = leaves(SIZES[0])
    model = teq.demand.Modes(sizes[:, None, None] * DEMAND, {"bus": 9.0, "rail": 11.0}, 3.0)
    whole = teq.solve(NETWORK, [teq.UserClass("car", model)])
    part = tree_map(torch.clone, whole[[2, 0]].to(torch.float32).detach())
    for own, expected in (part, whole), (part.classes["car"], whole.classes["car"]):
        assert torch.equal(own.surplus, expected.surplus[[2, 0]].float())
        assert torch.equal(own.modes["rail"], expected.modes["rail"][[2, 0]].float())
        assert not (own.surplus.requires_grad or own.modes["bus"].requires_grad)
