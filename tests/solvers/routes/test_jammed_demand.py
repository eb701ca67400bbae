"""Trips that respond to costs which far exceed γ, where Evans's steps alone would need hundreds."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests import judge
from tests.demand.cases import NAMES, model, parts
from tests.demand.oracle import respond
from tests.simulated_device import DEVICE, simulated
from tests.support import grid, nine_nodes, random_network
from torcheq.solvers import demand_step, proximal

FEW = {"gap": 1e-10, "max_iterations": 40}


def jam(seed=2):
    network, demand = random_network(seed, 20, 10, awkward=seed % 2)
    return network, 3 * demand


def gravity(demand, gamma=1.0):
    return teq.demand.Gravity(demand.sum(-1), demand.sum(-2), gamma, intrazonal=False)


def assert_optimal(network, part, demand, gamma=1.0, costs=None):
    """By the optimality conditions, since proportional fitting would not converge here."""
    costs = judge.bpr_times(network, part.flows) if costs is None else costs
    for dim in (0, 1):
        assert_close(part.demand.sum(dim), demand.sum(dim), rtol=1e-11, atol=0)
    assert judge.imbalance(network, part.flows, part.demand) < 1e-12
    assert judge.excess(network, costs, part.flows, part.demand) < 1e-10
    trips = part.demand * (part.demand > 1e-3)
    assert judge.gravity_residual(trips, judge.skims(network, costs), gamma) < 1e-2


@pytest.fixture
def newton_steps(monkeypatch):
    """The samples that took each Newton step."""
    calls, take = [], demand_step.NewtonSteps.take

    def noted(self, point, samples, *rest):
        calls.append(samples.tolist())
        return take(self, point, samples, *rest)

    monkeypatch.setattr(demand_step.NewtonSteps, "take", noted)
    return calls


@pytest.mark.parametrize(
    ("method", "seed"), [*(("routes", seed) for seed in (2, 4, 5, 8, 23)), ("proximal", 5)]
)
def test_two_stages_reach_a_tight_gap_in_few_iterations(method, seed):
    network, demand = jam(seed)
    result = teq.solve(network, gravity(demand), method=method, residual=1e-7, **FEW)
    assert_optimal(network, result, demand)


def test_a_custom_delay_does_so_too():
    network, demand = jam()
    custom = network.replace(delay=teq.delays.Custom(lambda ratio: 1 + 0.15 * ratio**4))
    assert_optimal(network, teq.solve(custom, gravity(demand), residual=1e-7, **FEW), demand)


def test_the_system_optimum_does_so_too():
    network, demand = jam()
    result = teq.solve(network, gravity(demand, 5.0), system_optimum=True, residual=1e-7, **FEW)
    marginal = 5 * judge.bpr_times(network, result.flows) - 4 * network.free_flow_time.numpy()
    assert_optimal(network, result, demand, 5.0, marginal)


@pytest.mark.parametrize("name", NAMES)
def test_every_model_takes_newton_steps_beside_other_classes(name, newton_steps):
    network, demand = jam()
    given = model(name, parts(demand / 3, 30.0) | {"gamma": 8.0, "mode_gamma": 4.0})
    own = {"a": given, "b": gravity(demand / 3), "c": demand / 3}
    classes = [teq.UserClass(*x) for x in own.items()]
    result = teq.solve(network, classes, residual=1e-8, **FEW)
    costs, part = judge.bpr_times(network, result.flows), result.classes["a"]
    assert newton_steps
    expected = respond(given, judge.skims(network, costs))[0]
    assert np.abs(part.demand.numpy() - expected).sum() < 1e-7 * demand.sum()
    assert_optimal(network, result.classes["b"], demand / 3, costs=costs)
    assert torch.equal(result.classes["c"].demand, demand / 3)


def test_only_the_jammed_samples_of_a_batch_take_them_and_each_when_it_would_alone(newton_steps):
    network, demand = jam()
    days = torch.tensor([0.05, 1.0, 0.0, 0.5])[:, None, None] * demand
    batch = teq.solve(network, gravity(days), **FEW)
    counts = [sum(number in samples for samples in newton_steps) for number in range(len(days))]
    assert [count > 0 for count in counts] == [False, True, False, True]
    for number, trips in enumerate(days):
        newton_steps.clear()
        alone = teq.solve(network, gravity(trips), **FEW)
        # A jam magnifies rounding, so the last steps differ.
        assert batch.iterations[number] - counts[number] == alone.iterations - len(newton_steps)
        assert_close(batch.flows[number], alone.flows, rtol=1e-3, atol=1e-2)


def test_a_batch_on_a_device_takes_them_there_with_no_factor(newton_steps, monkeypatch):
    monkeypatch.setattr(proximal, "MAX_DENSE_SEGMENTS", 0)
    monkeypatch.setattr(demand_step.DemandSteps, "_find_jams", lambda x, _: x.jammed.fill(True))
    network, demand = nine_nodes()
    days = torch.stack([0.01 * demand, demand])
    with simulated() as simulation:
        model = gravity(days.to(DEVICE))
        batch = teq.solve(network.to(DEVICE), model, engine="scatter", residual=1e-7, **FEW)
        assert simulation.largest_download < network.num_links
        jammed = SimpleNamespace(flows=batch.flows[1].cpu(), demand=batch.demand[1].cpu())
    assert newton_steps
    assert_optimal(network, jammed, days[1])


def test_an_ordinary_problem_takes_none(newton_steps):
    network, demand = grid()
    teq.solve(network, gravity(demand, 10.0), **FEW)
    assert not newton_steps


def test_steps_that_keep_failing_are_undone_and_leave_it_to_evans(monkeypatch, newton_steps):
    network, demand = jam(3)
    monkeypatch.setattr(demand_step, "_moved", lambda trips, *_: trips * torch.nan)
    result = teq.solve(network, gravity(demand / 2), residual=1e-7, gap=1e-10)
    assert newton_steps
    assert_optimal(network, result, demand / 2)
