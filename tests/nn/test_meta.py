"""A layer made on the meta device gets its parameters from a state dict, and keeps the rest."""

import copy

import pytest
import torch
from torch.nn import Parameter

import torcheq as teq
from tests.implicit.cases import everything, town
from torcheq.delays import Custom

NETWORK, DEMAND = town()
TURNS = (NETWORK.head[:, None] == NETWORK.tail).nonzero()
NETWORK = NETWORK.replace(turn_links=TURNS, turn_penalty=0.5)
TOTALS, PAIRS = (DEMAND.sum(1), DEMAND.sum(0)), DEMAND > 3


def make(network=NETWORK):
    def parameter(size, value):
        return Parameter(torch.full(size, value, dtype=torch.float64))

    delay = Custom(torch.nn.Sequential(torch.nn.PReLU(), torch.nn.Softplus()).double())
    network = network.replace(toll=parameter([11], 0.3), delay=delay)
    own = {"gamma": parameter([], 6.0), "turn_penalty": parameter([len(TURNS)], 0.1)}
    return teq.nn.TwoStage(network, pairs=PAIRS, **own)


def under_meta(network=NETWORK):
    with torch.device("meta"):
        return make(network)


@pytest.mark.parametrize(
    "on_meta",
    [
        under_meta,
        lambda: under_meta(NETWORK.to("meta")),
        lambda: make().to("meta"),
        lambda: copy.deepcopy(make().to("meta").half().double()),
    ],
    ids=["made there", "with its network", "moved", "cast and copied"],
)
@pytest.mark.parametrize("assign", [False, True])
def test_it_survives_to_empty(on_meta, assign):
    layer, real = on_meta(), make()
    assert all(x.is_meta for x in layer.parameters())
    layer.to_empty(device="cpu").load_state_dict(real.state_dict(), assign=assign)
    result = layer(*TOTALS)
    assert torch.equal(everything(result), everything(real(*TOTALS)))
    assert result.to_frame().equals(real.to("cpu")(*TOTALS).to_frame())
    result.total_time.backward()
    assert layer.turn_penalty.grad.any() and layer.toll.grad.any()


def test_a_tensor_that_never_had_values_is_named():
    layer = teq.nn.Assignment(NETWORK, capacity=torch.ones(11, device="meta"))
    with pytest.warns(teq.InputWarning, match="capacity was made on the meta device"):
        layer.to_empty(device="cpu")
    with pytest.raises(teq.InputError, match="capacity nan"):
        layer(DEMAND)
