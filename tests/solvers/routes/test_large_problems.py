"""What the default method does only on large problems, forced on small ones."""

import pytest
import torch

import torcheq as teq
from tests import judge
from tests.support import random_network
from torcheq.routing.compiled import best
from torcheq.solvers import assignment, gradient_projection


@pytest.fixture
def large(monkeypatch):
    """Every gap is measured before its search, the origins come in parts, and room runs out."""
    monkeypatch.setattr(assignment, "SKIM_OVERHEAD", 0)
    monkeypatch.setattr(assignment, "SKIMMED_PER_LINK", 10**12)
    monkeypatch.setattr(best, "TASK_SIZE", 1)
    monkeypatch.setattr(gradient_projection, "LIKELY_LINKS", 1)
    monkeypatch.setattr(gradient_projection, "PARTS_PER_WAVE", 1)


@pytest.mark.parametrize("seed", range(4))
def test_routes_that_wait_are_counted_in_the_gap(large, seed):
    network, demand = random_network(seed, nodes=90, zones=70, awkward=True)
    demand = demand / 100 * 10 ** (-6 * torch.rand(demand.shape, generator=torch.manual_seed(seed)))
    batch = teq.assign(network, torch.stack([20 * demand, 5 * demand]), gap=1e-12)
    early = teq.assign(network, 20 * demand, max_iterations=2, strict=False)
    assert early.gap > 1e-8
    for result in (early, *batch):
        costs = judge.bpr_times(network, result.flows.numpy())
        gap = judge.excess(network, costs, result.flows, result.demand)
        assert result.gap == pytest.approx(gap, abs=1e-13)
        assert judge.imbalance(network, result.flows, result.demand) < 1e-12
    assert torch.equal(batch.flows[0], teq.assign(network, 20 * demand, gap=1e-12).flows)


def test_a_start_without_some_pairs_is_not_taken_for_solved(large):
    network, demand = random_network(0, nodes=40, zones=35)
    start = teq.assign(network, demand.triu() / 20, gap=1e-12)
    result = teq.assign(network, demand / 20, start=start)
    assert judge.imbalance(network, result.flows, demand / 20) < 1e-12
    assert judge.excess(network, result.costs, result.flows, demand / 20) < 1e-8


def test_two_stages_converge(large):
    network, demand = random_network(1, nodes=40, zones=35)
    result = teq.two_stage(network, demand.sum(1) / 10, demand.sum(0) / 10, 2.0, residual=1e-9)
    assert judge.gravity_residual(result.demand, judge.skims(network, result.costs), 2.0) < 1e-8
