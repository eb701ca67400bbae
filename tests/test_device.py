"""Whole solves and backward passes on a second device: a simulated one, and any GPU."""

import contextlib

import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests.simulated_device import DEVICE, simulated
from tests.support import nine_nodes
from torcheq.solvers import methods
from torcheq.solving import arguments

NETWORK, TRIPS = nine_nodes()
DAYS = torch.stack([0.6 * TRIPS, 0.4 * TRIPS])
EXACT = {"gap": 1e-10}


@pytest.fixture(
    params=[
        "simulated",
        pytest.param(
            "cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
        ),
    ]
)
def device(request):
    with simulated() if request.param == "simulated" else contextlib.nullcontext():
        yield DEVICE if request.param == "simulated" else torch.device("cuda")


def assignment(network, trips, **options):
    return teq.assign(network, trips, **EXACT | options).flows


def two_stages(network, trips, **options):
    return teq.two_stage(network, trips.sum(-1), trips.sum(-2), 6.0, **EXACT | options).flows


def logit(network, trips, **options):
    return assignment(network, trips, route_gamma=1.0, **options)


def logit_two_stages(network, trips, **options):
    return two_stages(network, trips, route_gamma=1.0, **options)


def warm_classes(network, trips, **options):
    classes = [
        teq.UserClass("car", trips / 2),
        teq.UserClass("bus", trips / 4, pce=2.0, closed_links=[7]),
    ]
    return assignment(
        network, classes, start=teq.assign(network, classes, gap=1e-2, **options), **options
    )


def custom_delay(network, trips, **options):
    steepness = network.capacity.detach() / 100  # a closure over a tensor on the device
    return assignment(
        network.replace(delay=teq.delays.Custom(lambda x: 1 + steepness * x**3)),
        trips[0],
        **options,
    )


def distribution(network, trips, **options):
    costs = teq.skim(network, network.capacity, **options)
    return teq.distribute(costs, trips.sum(-1), trips.sum(-2), 20.0)


MODELS = [assignment, two_stages, logit, logit_two_stages, warm_classes, custom_delay, distribution]


def value_and_gradients(model, device, **options):
    inputs = [x.to(device).detach().requires_grad_() for x in (NETWORK.capacity, DAYS)]
    value = model(NETWORK.to(device).replace(capacity=inputs[0]), inputs[1], **options)
    found = (value.detach(), *torch.autograd.grad(value.square().sum(), inputs))
    assert {x.device.type for x in found} == {torch.device(device).type}
    return [x.cpu() for x in found]


@pytest.mark.parametrize("model", MODELS)
def test_values_and_gradients_agree_with_the_host(device, model):
    found, expected = (
        value_and_gradients(model, device, engine="scatter"),
        value_and_gradients(model, "cpu"),
    )
    assert_close(found[0], expected[0], rtol=1e-3, atol=1e-3)
    assert_close(found[1], expected[1], rtol=1e-2, atol=1e-1)
    assert_close(found[2][DAYS > 0], expected[2][DAYS > 0], rtol=1e-2, atol=1e-1)


@pytest.mark.parametrize("model", [assignment, two_stages, warm_classes, custom_delay])
def test_a_small_problem_goes_to_the_host_and_comes_back(device, model):
    assert_close(value_and_gradients(model, device), value_and_gradients(model, "cpu"))


def test_the_simulated_device_refuses_the_hosts_tensors():
    with simulated(), pytest.raises(AssertionError, match="mixed"):
        TRIPS.to(DEVICE) + TRIPS


def test_a_large_batch_stays_on_the_device(monkeypatch):
    # Launches so quick that the device wins from 8 samples on, against one thread.
    monkeypatch.setattr("torcheq.numerics.threads.available", lambda: 1)
    monkeypatch.setattr("torcheq.solvers.methods.SECONDS_PER_LAUNCH", 5.9e-8)
    with simulated() as simulation:
        network, days = NETWORK.to(DEVICE), DAYS.repeat(4, 1, 1).to(DEVICE).requires_grad_()
        result = teq.assign(network, days, gap=1e-8)
        result.total_time.sum().backward()
        assert result.method == "proximal"
        assert 0 < simulation.largest_download < result.flows.numel() / 2
        assert teq.assign(network, days[:7]).method == "routes"


def test_routes_from_the_device_are_saved_analysed_and_started_from(tmp_path):
    result = teq.assign(NETWORK, DAYS, engine="scatter", gap=1e-10)[1]
    result.save(tmp_path)
    for found in (result, teq.load_result(tmp_path)):
        assert_close(teq.select_link(found, 7).trips.sum(), result.flows[6])
        assert teq.assign(NETWORK, DAYS[1], start=found).iterations == 0


def planned(monkeypatch, threads, samples, route_gamma=0.0, **options):
    """The method for so many samples on the simulated device, and whether they stay there."""
    monkeypatch.setattr("torcheq.numerics.threads.available", lambda: threads)
    with simulated():
        days = TRIPS.to(DEVICE).expand(samples, -1, -1)
        routes = route_gamma, "walks", None, False, False
        problem = arguments.problem(NETWORK.to(DEVICE), days, arguments.given_trips, *routes)
        method, device, _ = methods.plan(problem, **options)
    return method, device == DEVICE


@pytest.mark.parametrize(
    ("threads", "samples", "options", "expected"),
    [
        (1, 4096, {}, ("proximal", True)),
        (16, 4096, {}, ("routes", False)),
        (1, 460, {}, ("routes", False)),
        (1, 1, {"route_gamma": 1.0}, ("newton", False)),
        (1, 4096, {"route_gamma": 1.0}, ("newton", True)),
        (1, 4096, {"method": "frank-wolfe"}, ("frank-wolfe", False)),
        (1, 4096, {"method": "routes"}, ("routes", False)),
        (16, 1, {"engine": "scatter"}, ("proximal", True)),
        (16, 1, {"engine": "scatter", "route_gamma": 1.0}, ("newton", True)),
        (16, 1, {"method": "proximal"}, ("proximal", True)),
        (16, 1, {"method": "ustm"}, ("ustm", True)),
    ],
)
def test_launches_are_weighed_against_the_hosts_threads(
    monkeypatch, threads, samples, options, expected
):
    assert planned(monkeypatch, threads, samples, **options) == expected


def test_a_piece_is_sized_by_the_cards_free_memory(monkeypatch):
    def fitting(free, cached):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (free, 80 * 2**30))
        monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: cached + 2**30)
        monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 2**30)
        return methods.samples_that_fit(10**5, torch.device("cuda"))

    assert fitting(0, 0) == 1
    assert fitting(2**32, 2**32) == fitting(2**33, 0) == pytest.approx(2 * fitting(2**32, 0), abs=1)
