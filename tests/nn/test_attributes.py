"""A layer reads its attributes at each call, and survives casts."""

import copy

import pytest
import torch
from torch.nn import Parameter
from torch.nn.utils import parametrizations, parametrize, prune

import torcheq as teq
from tests.implicit.cases import everything, number, town
from torcheq.delays import ByType, Custom

NETWORK, DEMAND = town()
TOTALS = (DEMAND.sum(1), DEMAND.sum(0))
WIDE = NETWORK.replace(capacity=2 * NETWORK.capacity)
GAP = {"gap": 1e-13}


def same(result, expected):
    torch.testing.assert_close(everything(result), everything(expected), rtol=1e-5, atol=1e-5)


def learner():
    return teq.nn.Assignment(NETWORK, capacity=Parameter(NETWORK.capacity.clone()), **GAP)


class Twice(torch.nn.Module):
    def forward(self, x):
        return 2 * x


def parametrized(layer):
    parametrize.register_parametrization(layer, "capacity", Twice())


def normed(layer):
    parametrizations.weight_norm(layer, "capacity", dim=None)
    layer.parametrizations.capacity.original0.detach().mul_(2)


def normed_by_hook(layer):
    with pytest.warns(FutureWarning):
        torch.nn.utils.weight_norm(layer, "capacity", dim=None)
    layer.capacity_g.detach().mul_(2)


def pruned(layer):
    prune.identity(layer, "capacity")
    layer.capacity_orig.detach().mul_(2)


@pytest.mark.parametrize("change", [parametrized, normed, normed_by_hook, pruned])
def test_a_field_may_be_computed_from_other_parameters(change):
    change(layer := learner())
    for _ in range(2):
        same(result := layer.bfloat16().double()(DEMAND), teq.assign(WIDE, DEMAND, **GAP))
        result.total_time.backward()
    assert all(x.grad.any() for x in layer.parameters())
    torch.testing.assert_close(layer.network.capacity, WIDE.capacity)


def test_a_parametrized_layer_can_be_copied_and_so_can_its_gamma_be_parametrized():
    layer = teq.nn.TwoStage(NETWORK, gamma=Parameter(number(3.0)))
    parametrize.register_parametrization(layer, "gamma", Twice())
    same(layer(*TOTALS), expected := teq.two_stage(NETWORK, *TOTALS, Parameter(number(6.0))))
    twin = copy.deepcopy(layer)
    twin.reset()
    same(twin(*TOTALS), expected)


class Scaled(teq.nn.Assignment):
    def __init__(self):
        super().__init__(NETWORK, **GAP)
        self.scale = Parameter(number(2.0))
        self.toll = torch.nn.Linear(1, 1)

    @property
    def capacity(self):
        return self.scale * self.network.capacity

    def start(self):
        pass


def test_a_subclass_has_parameters_modules_and_methods_of_its_own():
    layer = Scaled()
    same(result := layer(DEMAND), teq.assign(WIDE, DEMAND, **GAP))
    result.total_time.backward()
    assert layer.scale.grad < 0
    assert layer.half().toll.weight.dtype == torch.half


@pytest.mark.parametrize("kind", [torch.clone, Parameter, torch.nn.Buffer, torch.Tensor.tolist])
def test_a_field_may_be_set_later(kind):
    layer = teq.nn.Assignment(NETWORK, **GAP)
    layer(DEMAND)
    layer.capacity = kind(WIDE.capacity.clone())
    same(layer(DEMAND), teq.assign(WIDE, DEMAND, **GAP))
    del layer.capacity
    same(layer(DEMAND), teq.assign(NETWORK, DEMAND, **GAP))


def test_an_option_may_be_set_later():
    layer = teq.nn.TwoStage(NETWORK, gamma=6.0, route_gamma=1.0, **GAP)
    layer(*TOTALS)
    layer.gamma, layer.route_gamma, layer.intrazonal = layer.gamma / 3, 0.0, False
    same(layer(*TOTALS), teq.two_stage(NETWORK, *TOTALS, 2.0, intrazonal=False, **GAP))
    assert "gamma=2.0" in repr(layer)

    layer = teq.nn.Distribution(gamma=6.0)
    layer.gamma = 2.0
    assert torch.equal(layer(DEMAND, *TOTALS), teq.distribute(DEMAND, *TOTALS, 2.0))
    with pytest.raises(TypeError, match="gapp"):
        teq.nn.Assignment(NETWORK, gapp=1.0)(DEMAND)


def test_a_delay_may_be_replaced():
    def network(first, second):
        delay = ByType({"a": Custom(first), "b": Custom(torch.exp)}, Custom(second))
        return NETWORK.replace(delay=delay, link_type=tuple("aaaabbbcccc"))

    old, new = torch.nn.Softplus(), torch.nn.Softplus(0.3)
    layer = teq.nn.Assignment(network(old, old), **GAP)
    layer.delays[1] = new
    same(layer(DEMAND), teq.assign(network(old, new), DEMAND, **GAP))
    layer.delays.append(new)
    with pytest.raises(teq.InputError, match="delays has 3 modules"):
        layer(DEMAND)


@pytest.mark.parametrize("kind", [None, torch.clone, Parameter, torch.nn.Buffer])
@pytest.mark.parametrize("dtype", [torch.half, torch.bfloat16])
def test_a_cast_and_back_changes_nothing(kind, dtype):
    network, demand = NETWORK.replace(capacity=1e4 / 1.1 * NETWORK.capacity), 1e4 * DEMAND
    fields = {"capacity": kind(network.capacity.clone())} if kind else {}
    layer, expected = teq.nn.Assignment(network, **fields), teq.assign(network, demand)
    if kind is Parameter:
        layer(demand).total_time.backward()
    torch.nn.Sequential(layer).to(dtype)
    with torch.no_grad():  # with gradients the solution would be settled further
        assert torch.equal(everything(layer(demand)), everything(expected))
    assert layer(demand.float()).flows.dtype == layer.network.dtype == torch.float32
    assert torch.equal(layer.double().network.capacity, network.capacity)
    assert layer(demand.float()).flows.dtype == torch.float64


def test_a_half_layer_rounds_only_its_result_and_says_what_overflows():
    network = NETWORK.replace(capacity=1e4 * NETWORK.capacity)
    layer, demand = teq.nn.Assignment(network).half(), (2048 * DEMAND).half()
    with pytest.warns(teq.InputWarning, match="total_time overflowed"):
        result = layer(demand)
    assert torch.equal(result.times, teq.assign(network, demand).times.half())


def test_float32_does_not_wipe_out_a_parameter():
    layer = teq.nn.Assignment(NETWORK, alpha=Parameter(1e-60 * NETWORK.alpha))
    with pytest.warns(teq.InputWarning, match="alpha has values beyond"):
        assert layer.float().alpha.all()


def test_changing_a_result_does_not_change_the_next_start():
    layer = teq.nn.Assignment(NETWORK, route_gamma=1.0)
    layer(DEMAND).flows.fill_(torch.nan)
    assert layer(DEMAND).iterations <= 1
