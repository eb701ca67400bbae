"""A mock of Apple's MPS: tensors that name that device and refuse float64."""

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import torcheq as teq
from tests.implicit.cases import town

MPS = torch.device("mps")
NETWORK, DEMAND = town()
NETWORK, DEMAND = NETWORK.to(torch.float32), DEMAND.float()


class OnMps(torch.Tensor):
    device, is_cpu = MPS, False


class Mock(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, device = dict(kwargs or {}), None
        if func is torch.Tensor.to:
            device, dtype, *_ = torch._C._nn._parse_to(*args[1:], **kwargs)
            args, kwargs = (args[0], dtype or args[0].dtype), {}
        elif kwargs.get("device") == MPS:
            device = kwargs.pop("device")
        result = func(*args, **kwargs)
        if device is not None:
            result = result.as_subclass(OnMps if device == MPS else torch.Tensor)
        if isinstance(result, OnMps) and result.dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype.")
        return result


def distribution(network, demand):
    return teq.distribute(demand, demand.sum(1), demand.sum(0), network.capacity[0])


def distribution_layer(network, demand):
    layer = teq.nn.Distribution(gamma=network.capacity[0])
    return [layer(demand, demand.sum(1), demand.sum(0)) for _ in range(2)][1]


def assignment_layer(network, demand):
    layer, classes = teq.nn.Assignment(network), [teq.UserClass("bus", demand[None], pce=2.0)]
    return layer(classes, start=layer(classes))


def two_stage_layer(network, demand):
    layer = teq.nn.TwoStage(network, gamma=6.0, route_gamma=1.0)
    return [layer(demand.sum(1), demand.sum(0)) for _ in range(2)][1]


def two_stage(network, demand):
    return teq.two_stage(network, demand.sum(1), demand.sum(0), 6.0)


MODELS = [distribution, distribution_layer, assignment_layer, two_stage_layer]
MODELS += [teq.assign, two_stage]


@pytest.mark.parametrize("model", MODELS)
def test_values_and_gradients_come_back_to_the_device(model):
    def run(device):
        inputs = [x.clone().requires_grad_() for x in (NETWORK.capacity, DEMAND)]
        result = model(NETWORK.replace(capacity=inputs[0]).to(device), inputs[1].to(device))
        assert {x.device.type for x in tree_leaves(result)} == {device}
        value = getattr(result, "flows", result).to("cpu")
        return value, torch.autograd.grad(value.square().sum(), inputs)

    with Mock():
        found = run("mps")
    torch.testing.assert_close(found, run("cpu"))


def test_a_float64_network_stays_on_the_host_and_a_failure_comes_back():
    with Mock():
        layer = teq.nn.Assignment(town()[0]).float()._apply(lambda x: x.to("mps"))
        assert layer(DEMAND.to("mps")).flows.device == MPS
        with pytest.raises(teq.ConvergenceError) as caught:
            layer(3 * DEMAND.to("mps"), max_iterations=0)
        assert caught.value.result.flows.device == MPS
