"""Batches give what their samples give alone, whatever happens to the other samples."""

import pickle

import pytest
import torch

import torcheq as teq
from tests.implicit.cases import everything, leaves, number, town
from torcheq.delays import Akcelik, ByType, Conical, Custom

NETWORK, DEMAND = town()
SIZES = number([1.0, 1.3, 0.7])
DEMANDS = SIZES[:, None, None] * DEMAND
TOTALS = (DEMAND.sum(1), DEMAND.sum(0))


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    assert torch.get_num_threads() == 2
    torch.set_num_threads(1)


@pytest.mark.parametrize(
    "delay",
    [teq.delays.BPR(), ByType({"a": Conical(), "b": Akcelik()}), Custom(torch.exp)],
    ids=["bpr", "by type", "custom"],
)
def test_dimensions_broadcast_and_each_sample_is_its_own_solve(delay, two_threads):
    network = NETWORK.replace(delay=delay, link_type=tuple("abcabcabcab"))
    capacities = number([[[1.0]], [[1.5]]]) * network.capacity
    batch = teq.assign(network.replace(capacity=capacities, toll_factor=SIZES), DEMANDS)
    assert batch.flows.shape == (2, 3, 11)
    assert batch.converged.tolist() == [[True] * 3] * 2
    for row, column in ((0, 1), (1, 2)):
        changed = network.replace(capacity=capacities[row, 0], toll_factor=SIZES[column])
        alone, sample = teq.assign(changed, DEMANDS[column]), batch[row, column]
        torch.testing.assert_close(everything(sample), everything(alone), rtol=1e-14, atol=0)
        for name in ("gap", "converged", "iterations", "settings", "failures"):
            assert getattr(sample, name) == getattr(alone, name)
        assert sample.history["gap"].equals(alone.history["gap"])
        assert sample.to_frame().shape == alone.to_frame().shape


def test_classes_dispersions_and_masks_may_be_batches():
    masks = torch.stack([DEMAND > 0, DEMAND > 3, DEMAND > 4])

    def solve(size, pairs):
        classes = [teq.UserClass("car", DEMAND), teq.UserClass("bus", DEMAND.T, pce=size)]
        return teq.two_stage(NETWORK, classes, gamma=5 * size, route_gamma=size, pairs=pairs)

    batch = solve(SIZES, masks)
    assert batch.settings["gamma"] == (5 * SIZES).tolist()
    torch.testing.assert_close(everything(batch[2]), everything(solve(SIZES[2], masks[2])))


def test_gradients_do_not_depend_on_the_number_of_threads(two_threads):
    def gradients():
        toll, demands = leaves(NETWORK.toll, DEMANDS)
        result = teq.two_stage(NETWORK.replace(toll=toll), demands.sum(2), demands.sum(1), 6.0)
        return torch.autograd.grad(result.total_time.sum(), (toll, demands))

    threaded = gradients()
    torch.set_num_threads(1)
    torch.testing.assert_close(threaded, gradients(), rtol=0, atol=0)
    torch.set_num_threads(2)


@pytest.mark.parametrize("model", [teq.assign, teq.two_stage])
@pytest.mark.parametrize("fault", ["demand", "capacity", "toll"])
def test_an_invalid_sample_spoils_no_other(model, fault):
    shared = factor, alpha, pce = leaves(*number([0.8, 0.2, 1.5]))
    inputs = {"demand": DEMANDS.clone(), "capacity": NETWORK.capacity.repeat(3, 1)}
    inputs["toll"] = NETWORK.toll.repeat(3, 1)
    inputs[fault][1, 1] = torch.nan

    def solve(samples, **options):
        own = {name: inputs[name][samples] for name in ("capacity", "toll")}
        network = NETWORK.replace(**own, toll_factor=factor, delay=Custom(lambda x: 1 + alpha * x))
        car = teq.UserClass("car", inputs["demand"][samples], gamma=6.0, pce=pce)
        return model(network, car, **options)

    batch, good = solve([0, 1, 2], strict=False), solve([0, 2])
    assert batch.converged.tolist() == [True, False, True]
    assert list(batch.failures) == [(1,)]
    assert "nan" in batch.failures[1,]
    assert everything(batch[1]).isnan().all()
    assert torch.equal(batch.flows[[0, 2]], good.flows)
    gradients = (torch.autograd.grad(r.times.square().sum(), shared) for r in (batch, good))
    torch.testing.assert_close(*gradients)
    with pytest.raises(teq.InputError, match=r"Sample \[1\]: .* nan"):
        solve([0, 1, 2])
    with pytest.raises(teq.InputError, match=r"Sample \[0\]: .* nan"):
        solve([1, 1], strict=False)


@pytest.mark.parametrize("route_gamma", [0.0, 1.5])
def test_a_sample_that_overflows_spoils_no_other(route_gamma):
    (capacity,) = leaves(NETWORK.capacity)
    network, demands = NETWORK.replace(capacity=capacity), torch.stack([DEMAND, 1e200 * DEMAND])
    batch = teq.assign(network, demands, route_gamma=route_gamma, strict=False)
    assert batch.converged.tolist() == [True, False]
    times = (batch.total_time[0], teq.assign(network, DEMAND, route_gamma=route_gamma).total_time)
    torch.testing.assert_close(*(torch.autograd.grad(x, capacity) for x in times))


def test_a_sample_that_stops_short_is_named():
    demands = DEMANDS * number([1e-3, 1, 1e-3])[:, None, None]
    with pytest.raises(
        teq.ConvergenceError, match=r"Sample \[1\]: .*max_iterations is 0"
    ) as raised:
        teq.assign(NETWORK, demands, max_iterations=0)
    assert raised.value.result.converged.tolist() == [True, False, True]
    assert raised.value.result.gap[1] > 1e-3


def test_a_batch_of_distributions():
    costs, gamma = leaves(DEMANDS, number(4.0))
    departures = torch.stack([TOTALS[0], -TOTALS[0], TOTALS[0]])
    with pytest.warns(teq.InputWarning, match=r"Sample \[1\]: departures"):
        trips = teq.distribute(costs, departures, TOTALS[1], gamma, strict=False)
    assert trips[1].isnan().all()
    alone = teq.distribute(costs[2], *TOTALS, gamma)
    assert torch.equal(trips[2], alone)
    torch.testing.assert_close(*(torch.autograd.grad(x[0, 1], gamma) for x in (trips[2], alone)))


def test_a_start_may_be_a_batch_of_any_shape():
    batch = pickle.loads(pickle.dumps(teq.assign(NETWORK, DEMANDS)))
    assert (batch.iterations > 0).all()
    assert teq.assign(NETWORK, DEMANDS, start=batch).iterations.tolist() == [0, 0, 0]
    assert teq.assign(NETWORK, DEMANDS[:2], start=batch).iterations.tolist() == [0, 0]
    assert teq.assign(NETWORK, DEMANDS, start=batch[1]).iterations[1] == 0
    assert teq.assign(NETWORK, DEMANDS[0], start=batch).iterations == 0


def test_shapes_that_make_no_batch_are_named():
    with pytest.raises(teq.InputError, match=r"broadcast: capacity \[2\], demand \[3\]"):
        teq.assign(NETWORK.replace(capacity=NETWORK.capacity.repeat(2, 1)), DEMANDS)
    with pytest.raises(teq.InputError, match=r"broadcast: .*toll \[2\], toll_factor \[3\]"):
        teq.assign(NETWORK.replace(toll=NETWORK.toll.repeat(2, 1), toll_factor=SIZES), DEMAND)
    with pytest.raises(teq.InputError, match=r"broadcast: .*\[3\].*\[2\]"):
        teq.assign(NETWORK, teq.UserClass("bus", DEMANDS, pce=SIZES[:2]))
    with pytest.raises(teq.InputError, match=r"broadcast: departures \[3\], arrivals \[2\]"):
        teq.distribute(DEMAND, DEMANDS.sum(1), DEMANDS[:2].sum(2), 1.0, balance="arrivals")
    with pytest.raises(teq.InputError, match="nothing to solve"):
        teq.assign(NETWORK, DEMANDS[:0])
    with pytest.raises(TypeError, match=r"batch shape \[3\]"):
        teq.assign(NETWORK, DEMANDS)[0, 0]


@pytest.mark.parametrize("method", ["routes", "frank-wolfe"])
def test_results_share_no_memory_with_the_inputs(method):
    demand, pce = DEMAND.clone(), number(1.0)
    for trips in (demand, teq.UserClass("car", demand, pce=pce)):
        result = teq.assign(NETWORK, trips, method=method, gap=1e-3)
        result.demand.zero_()
        for own in result.classes.values():
            own.pce.zero_()
    assert torch.equal(demand, DEMAND)
    assert pce == 1


@pytest.mark.parametrize("method", ["routes", "ustm"])
def test_inference_mode(method, two_threads):
    with torch.inference_mode():
        assert teq.assign(NETWORK, DEMANDS * 1, method=method, gap=1e-2).converged.all()
