"""A result is a pytree, owns its tensors, and says what its dtype cannot hold."""

import copy
import functools
import pickle

import pandas as pd
import pytest
import torch
from torch.utils import _pytree as pytree

import torcheq as teq
from tests.implicit.cases import everything, leaves, number, town
from torcheq.delays import ByType, Custom, Delay

NETWORK, DEMAND = town()
ALPHA = number(0.15)


def test_no_change_to_an_input_reaches_a_result():
    network, demand = copy.deepcopy(town())
    network = network.replace(toll_factor=number(0.8), coordinates=torch.ones(4, 2))
    pce, ends = number(2.0), demand.sum(1)
    classes = [teq.UserClass("car", demand), teq.UserClass("bus", demand, pce=pce)]
    results = [
        teq.assign(network, demand),
        teq.assign(network, classes),
        teq.two_stage(network, ends, ends, 6.0),
        teq.nn.Assignment(network)(demand),
    ]
    before = copy.deepcopy(results)
    for x in (*vars(network).values(), demand, pce, ends):
        if isinstance(x, torch.Tensor):
            x.zero_()
    for result, expected in zip(results, before, strict=True):
        pd.testing.assert_frame_equal(result.to_frame(), expected.to_frame())
        pd.testing.assert_frame_equal(teq.sensitivity(result), teq.sensitivity(expected))
        assert torch.equal(everything(result), everything(expected))
        assert result.network.coordinates.all()


class Curve(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.alpha = torch.nn.Parameter(number([0.15]))

    def forward(self, x):
        return 1 + self.alpha * x**4


class Own(Delay):
    def __init__(self, alpha):
        self.alpha = alpha

    def time(self, network, flows):
        return network.free_flow_time * power(flows / network.capacity, self.alpha)


def power(x, alpha):
    return 1 + alpha * x**4


def reads_a_global(x):
    return power(x, ALPHA)


@pytest.mark.parametrize(
    "make",
    [
        Custom,
        lambda curve: Custom(curve.forward),
        lambda curve: Custom(lambda x: curve(x)),
        lambda curve: Custom(lambda x, alpha=curve.alpha: power(x, alpha)),
        lambda curve: Custom(functools.partial(power, alpha=curve.alpha)),
        lambda curve: ByType({"a": Custom(curve)}),
        lambda curve: Own(curve.alpha),
    ],
)
def test_a_result_keeps_its_delay_as_it_was_and_passes_gradients_on(make):
    curve = Curve()
    result = teq.assign(NETWORK.replace(delay=make(curve), link_type=("a",) * 11), DEMAND)
    (expected,) = torch.autograd.grad(result.total_time, curve.alpha)
    curve.alpha.detach().mul_(5)
    plain = teq.sensitivity(teq.assign(NETWORK, DEMAND))
    pd.testing.assert_frame_equal(teq.sensitivity(result), plain, rtol=1e-4, atol=1e-4)
    teq.assign(result.network, DEMAND).total_time.backward()
    torch.testing.assert_close(curve.alpha.grad, expected)


def test_a_function_of_a_global_tensor_is_kept_and_can_be_pickled():
    result = teq.assign(NETWORK.replace(delay=Custom(reads_a_global)), DEMAND)
    ALPHA.mul_(2)
    again = teq.assign(result.network, DEMAND)
    ALPHA.div_(2)
    torch.testing.assert_close(again.flows, result.flows)
    loaded = pickle.loads(pickle.dumps(again))
    torch.testing.assert_close(teq.assign(loaded.network, DEMAND).flows, result.flows)


def test_results_and_networks_are_pytrees():
    (demand,) = leaves(DEMAND)
    result = teq.assign(NETWORK, [teq.UserClass("car", demand)])
    tensors, spec = pytree.tree_flatten(result)
    assert any(x is result.classes["car"].flows for x in tensors)
    assert spec == pytree.tree_structure(pytree.tree_map(torch.clone, result))
    plain = pytree.tree_map(torch.detach, result)
    assert (plain.gap, plain.flows.requires_grad) == (result.gap, False)
    assert teq.assign(NETWORK, [teq.UserClass("car", DEMAND)], start=plain).iterations <= 1

    slopes = torch.func.grad(lambda network: teq.assign(network, DEMAND).total_time)(NETWORK)
    expected = teq.sensitivity(result)["total_time_per_capacity"].tolist()
    torch.testing.assert_close(slopes.capacity, number(expected), rtol=1e-4, atol=1e-4)
    stepped = pytree.tree_map(lambda x, slope: x - 0.1 * slope, NETWORK, slopes)
    assert (stepped.capacity > NETWORK.capacity).any()

    batch = torch.func.vmap(lambda x: teq.assign(NETWORK, x))(torch.stack([2 * DEMAND, DEMAND]))
    torch.testing.assert_close(batch[1].flows, plain.flows)


def test_a_result_says_what_overflows_its_dtype():
    network = NETWORK.replace(capacity=512 * NETWORK.capacity).to(torch.float16)
    demand = (512 * DEMAND).half()
    with pytest.warns(teq.InputWarning, match="objective, surplus, total_time overflowed.*float16"):
        result = teq.assign(network, demand)
    assert torch.equal(result.flows, teq.assign(network, demand.double()).flows.half())
    with pytest.warns(teq.InputWarning, match="total_time overflowed"):
        teq.two_stage(network, demand.sum(1), demand.sum(0), 6.0)
    with pytest.warns(teq.InputWarning, match="total_time overflowed"):
        torch.func.vmap(lambda x: teq.assign(network, x).flows)(demand[None])
    ends = torch.full((3,), 1e6)
    assert teq.distribute(DEMAND.half(), ends.tolist(), ends, 6.0).sum() == pytest.approx(3e6)


@pytest.mark.parametrize("field", [{"capacity": 1e5}, {"alpha": 1e-9}])
def test_a_cast_leaves_a_field_that_it_would_ruin(field):
    ((name, value),) = field.items()
    with pytest.warns(teq.InputWarning, match=f"{name} has values beyond the range"):
        network = NETWORK.replace(**field).to(torch.float16)
    assert getattr(network, name)[0] == value
    assert getattr(NETWORK.to(torch.float16).replace(**field), name)[0] == pytest.approx(value)
