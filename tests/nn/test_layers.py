import copy
import gc
import io
import pickle
import weakref

import pytest
import torch
from torch.utils._pytree import tree_map

import torcheq as teq
from tests.implicit.cases import everything, leaves, number, town
from torcheq.delays import ByType, Custom

NETWORK, DEMAND = town()
TOTALS = (DEMAND.sum(1), DEMAND.sum(0))


def trainable():
    """A layer with a parameter of each kind, and a tensor that is none."""
    curve = torch.nn.Sequential(torch.nn.PReLU(), torch.nn.Softplus()).double()
    delay = ByType({"a": Custom(curve)})
    toll, gamma = map(torch.nn.Parameter, (NETWORK.toll.clone(), number(6.0)))
    network = NETWORK.replace(toll=toll, delay=delay, link_type=tuple("abbbbbbbbbb"))
    return teq.nn.TwoStage(network, gamma=gamma, pairs=DEMAND > 3, gap=1e-12)


def test_a_layer_gives_what_its_function_gives():
    toll = 2 * NETWORK.toll
    layer = teq.nn.Assignment(NETWORK, system_optimum=True, gap=1e-3)
    expected = teq.assign(NETWORK.replace(toll=toll), DEMAND, system_optimum=True, gap=1e-9)
    assert torch.equal(everything(layer(DEMAND, toll=toll, gap=1e-9)), everything(expected))

    expected = everything(teq.two_stage(NETWORK, *TOTALS, 6.0))
    assert torch.equal(everything(teq.nn.TwoStage(NETWORK, gamma=6.0)(*TOTALS)), expected)
    assert torch.equal(everything(teq.nn.TwoStage(NETWORK, gamma=1.0)(*TOTALS, 6.0)), expected)

    expected = teq.distribute(DEMAND, *TOTALS, 6.0, intrazonal=False)
    assert torch.equal(teq.nn.Distribution(intrazonal=False)(DEMAND, *TOTALS, 6.0), expected)


@pytest.mark.parametrize("options", [{}, {"route_gamma": 1.5}], ids=str)
def test_it_starts_from_the_call_before(options):
    layer = teq.nn.Assignment(NETWORK, **options)
    cold = layer(DEMAND).iterations
    assert layer(DEMAND).iterations < cold
    torch.func.grad(lambda x: layer(x).total_time)(2 * DEMAND)
    torch.func.vmap(lambda x: layer(x).total_time)(DEMAND.expand(2, 3, 3))
    assert layer(2 * DEMAND).iterations <= 1
    assert layer(DEMAND.expand(2, 3, 3)).converged.all()
    layer.reset()
    assert layer(DEMAND).iterations == cold


def test_any_demand_model_trains_from_the_call_before():
    layer, (gamma, constant) = teq.nn.Equilibrium(NETWORK, gap=1e-12), leaves(*number([6.0, 9.0]))
    layer.toll = torch.nn.Parameter(NETWORK.toll.clone())
    model = teq.demand.Modes(teq.demand.Gravity(*TOTALS, gamma), {"bus": constant}, 3.0)
    results = layer(model), teq.solve(layer.network, model, gap=1e-12)
    assert torch.equal(*map(everything, results))
    inputs = gamma, constant, layer.toll
    slopes = (torch.autograd.grad(x.modes["bus"].sum(), inputs) for x in results)
    torch.testing.assert_close(*slopes)
    assert layer(model).iterations <= 1 < results[0].iterations
    assert layer.float()(tree_map(torch.Tensor.float, model)).modes["bus"].dtype == torch.float32


def test_a_distribution_starts_from_the_call_before():
    layer, at = teq.nn.Distribution(NETWORK, gamma=0.5), (DEMAND, *TOTALS)
    with pytest.raises(teq.ConvergenceError):
        layer(*at, max_iterations=1)
    torch.testing.assert_close(layer(*at), layer(*at, max_iterations=1))
    assert layer(*at).shape == (3, 3)
    with pytest.raises(teq.InputError, match="departures at zone 1 is -"):
        layer(DEMAND, -TOTALS[0], TOTALS[1])


def test_its_parameters_get_gradients_and_travel_by_state_dict():
    layer, other = trainable(), trainable()
    assert list(layer.state_dict()) == ["toll", "gamma", "delays.0.0.weight"]
    layer(*TOTALS).total_time.backward()
    assert all(x.grad is not None for x in layer.parameters())
    torch.optim.SGD(layer.parameters(), lr=1e-3).step()
    torch.save(layer.state_dict(), file := io.BytesIO())
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert not torch.equal(other.network.toll, NETWORK.toll)
    torch.testing.assert_close(other(*TOTALS).flows, layer(*TOTALS).flows, rtol=1e-4, atol=0)

    def total_time(parameters):
        return torch.func.functional_call(layer, parameters, TOTALS).total_time

    parameters = dict(layer.named_parameters())
    expected = torch.autograd.grad(total_time(parameters), [*parameters.values()])
    found = torch.func.grad(total_time)(parameters)
    torch.testing.assert_close([*found.values()], [*expected], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_is_independent_and_starts_afresh(duplicate):
    layer = trainable()
    first = layer(*TOTALS)
    twin = duplicate(layer)
    again = twin(*TOTALS)
    assert torch.equal(everything(again), everything(first))
    again.total_time.backward()
    assert all(x.grad is not None for x in twin.parameters())
    assert all(x.grad is None for x in layer.parameters())


def test_it_moves_with_the_model_and_leaves_the_network_alone():
    layer = trainable()
    expected = layer(*TOTALS).flows.float()
    torch.nn.ModuleList([layer]).to(torch.float32)
    torch.testing.assert_close(
        layer(*(x.float() for x in TOTALS)).flows, expected, rtol=1e-4, atol=0
    )
    assert NETWORK.dtype == torch.float64
    moved = layer.to("meta")
    assert moved.network.tail.is_meta
    assert moved.network.toll.is_meta


class Scenarios(torch.utils.data.Dataset):
    def __init__(self):
        self.layer = teq.nn.Assignment(NETWORK, gap=1e-13)

    def __len__(self):
        return 3

    def __getitem__(self, index):
        return self.layer(torch.stack([DEMAND, DEMAND * (1 + index)])).flows[1]


def test_it_works_in_a_forked_worker_after_threads_have_run():
    scenarios = Scenarios()
    torch.set_num_threads(2)
    try:
        expected = torch.stack([scenarios[index] for index in range(3)])
    finally:
        torch.set_num_threads(1)
    (loaded,) = torch.utils.data.DataLoader(scenarios, batch_size=3, num_workers=1, timeout=60)
    torch.testing.assert_close(loaded, expected)


def test_training_keeps_nothing_of_earlier_steps():
    layer, (toll,) = teq.nn.Assignment(NETWORK), leaves(NETWORK.toll)
    gc.disable()  # what only the collector frees would pile up between its runs
    try:
        result = layer(DEMAND, toll=toll)
        result.total_time.backward()
        held = [
            weakref.ref(x) for x in (result, result.flows, result._samples[0].together.point.routes)
        ]
        del result
        layer(2 * DEMAND, toll=toll).total_time.backward()
        assert [reference() for reference in held] == [None] * 3
    finally:
        gc.enable()
