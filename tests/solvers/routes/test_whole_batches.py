"""A batch goes through the kernels whole, and each sample comes out as it would alone."""

from unittest import mock

import numpy as np
import pytest
import torch

import torcheq as teq
from tests import judge
from tests.support import city, grid, random_network
from torcheq.equilibrium import solved_of
from torcheq.implicit import cycles
from torcheq.routing import host_store
from torcheq.solvers import gradient_projection, small_networks

# From no alternative routes at all to a jam, so that the samples finish at different times.
FACTORS = torch.tensor([1.0, 0.0, 2.5, 0.01, 1.4], dtype=torch.float64)


def days(demand):
    return FACTORS[:, None, None] * demand


def assert_same(batch, number, alone):
    assert torch.equal(batch.flows[number], alone.flows)
    assert batch.iterations[number] == alone.iterations
    routes, expected = (solved_of(x).point.routes for x in (batch[number], alone))
    assert isinstance(routes, host_store.HostRoutes)
    np.testing.assert_equal(routes.to_arrays(), expected.to_arrays())


@pytest.mark.parametrize(
    "options", [{}, {"engine": "scatter", "method": "routes"}, {"system_optimum": True}]
)
def test_each_sample_has_the_flows_and_routes_that_it_has_alone(options):
    network, demand = random_network(3, awkward=True)
    capacities = network.capacity * torch.linspace(0.7, 1.3, len(FACTORS))[:, None]
    batch = teq.assign(network.replace(capacity=capacities), days(demand), **options)
    assert len(set(batch.iterations.tolist())) > 1
    for number, trips in enumerate(days(demand)):
        alone = teq.assign(network.replace(capacity=capacities[number]), trips, **options)
        assert_same(batch, number, alone)


def test_classes_are_at_equilibrium_in_every_sample():
    network, demand = grid()
    network = network.replace(toll=(torch.arange(network.num_links) % 3).double())
    trips = days(demand / 2)[2:]
    classes = [teq.UserClass("a", trips, toll_factor=2.0), teq.UserClass("b", trips.flip(0))]
    batch = teq.assign(network, classes, gap=1e-12)
    for number in range(len(trips)):
        sample = batch[number]
        np.testing.assert_allclose(sample.times, judge.bpr_times(network, sample.flows))
        for part in sample.classes.values():
            assert judge.excess(network, part.costs, part.flows, part.demand) < 1e-9
            assert judge.imbalance(network, part.flows, part.demand) < 1e-12


def test_warm_and_cold_samples_share_a_batch():
    network, demand = grid()
    earlier = torch.stack([demand, -demand, 0.5 * demand])
    start = teq.assign(network, earlier, strict=False)
    trips = torch.stack([demand, demand, 0.51 * demand])
    batch = teq.assign(network, trips, start=start)
    for number, own in enumerate([start[0], None, start[2]]):
        assert_same(batch, number, teq.assign(network, trips[number], start=own))


@pytest.mark.parametrize("warm", [False, True])
def test_two_stages_are_at_equilibrium_in_every_sample(warm):
    network, demand = random_network(1)
    trips, gammas = days(demand)[2:], torch.tensor([3.0, 10.0, 1.0], dtype=torch.float64)
    model = network, trips.sum(2), trips.sum(1)
    start = teq.two_stage(*model, 5.0) if warm else None
    batch = teq.two_stage(*model, gammas, residual=1e-9, start=start)
    for number, gamma in enumerate(gammas.tolist()):
        sample = batch[number]
        costs = judge.bpr_times(network, sample.flows)
        assert judge.excess(network, costs, sample.flows, sample.demand) < 1e-8
        assert judge.gravity_residual(sample.demand, judge.skims(network, costs), gamma) < 1e-5
        torch.testing.assert_close(sample.demand.sum(0), trips[number].sum(0))


@pytest.mark.parametrize("stages", [1, 2])
def test_a_sample_that_overflows_harms_no_other(stages):
    network, demand = random_network(2)

    def solve(trips):
        if stages == 1:
            return teq.assign(network, trips, strict=False)
        return teq.two_stage(network, trips.sum(-1), trips.sum(-2), 5.0, strict=False)

    batch = solve(torch.stack([demand, 1e200 * demand, 2 * demand]))
    assert batch.converged.tolist() == [True, False, True]
    torch.testing.assert_close(batch.flows[2], solve(2 * demand).flows, rtol=1e-4, atol=1e-4)


def test_a_sample_whose_routes_cannot_be_traced_harms_no_other(monkeypatch):
    network, demand = grid()
    monkeypatch.setattr(small_networks, "generate", mock.Mock(side_effect=ArithmeticError))
    expected, revise = teq.assign(network, 0.9 * demand), host_store.revise

    def failing(old, task, *arguments):
        revise(old, task, *arguments)
        if 1 in task.samples and old.link.size:
            raise ArithmeticError

    monkeypatch.setattr(host_store, "revise", failing)
    batch = teq.assign(network, torch.stack([demand, demand, 0.9 * demand]), strict=False)
    assert batch.converged.tolist() == [True, False, True]
    assert_same(batch, 2, expected)


def test_neither_threads_nor_pauses_for_interrupts_change_a_bit(monkeypatch):
    network, demand = city()
    classes = [teq.UserClass(name, days(demand / 2)) for name in "ab"]
    expected, before = teq.assign(network, classes), torch.get_num_threads()
    monkeypatch.setattr(gradient_projection, "WORK_BETWEEN_PAUSES", 1)
    monkeypatch.setattr(host_store, "MIN_THREAD_WORK", 1)
    try:
        torch.set_num_threads(3)
        assert torch.equal(teq.assign(network, classes).flows, expected.flows)
    finally:
        torch.set_num_threads(before)


def test_a_survey_on_threads_changes_no_bit(monkeypatch):
    network, demand = city()
    classes = [teq.UserClass("a", demand), teq.UserClass("b", demand, link_costs=network.length)]
    expected, before = teq.assign(network, classes), torch.get_num_threads()
    survey = mock.Mock(wraps=gradient_projection.survey)
    monkeypatch.setattr(gradient_projection, "survey", survey)
    monkeypatch.setattr(gradient_projection, "LINKS_PER_SURVEY", 1)
    try:
        torch.set_num_threads(3)
        assert torch.equal(teq.assign(network, classes).flows, expected.flows)
    finally:
        torch.set_num_threads(before)
    assert survey.called


@pytest.mark.parametrize("dense", [0, cycles.DENSE])
def test_each_samples_derivative_is_its_finite_difference(dense, monkeypatch):
    monkeypatch.setattr(cycles, "DENSE", dense)
    network, demand = random_network(1)
    classes = [teq.UserClass(name, days(demand / 2)) for name in "ab"]
    weights = torch.linspace(-1, 1, network.num_links, dtype=torch.float64)

    def loss(scale):
        capacity = network.capacity * (1 + scale[:, None] * weights.flip(0))
        return teq.assign(network.replace(capacity=capacity), classes, gap=1e-13).flows @ weights

    scale = torch.zeros_like(FACTORS, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(scale).sum(), scale)
    step = torch.full_like(FACTORS, 1e-4)
    torch.testing.assert_close(gradient, (loss(step) - loss(-step)) / 2e-4, rtol=1e-3, atol=1e-4)
    assert gradient.abs().max() > 0.01
