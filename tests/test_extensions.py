"""A demand model, a route model and a solver, each defined here alone, solve and differentiate."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests import judge
from tests.support import nine_nodes
from torcheq.demand.model import DemandModel
from torcheq.problem import Loading
from torcheq.routing.route_models import LogitRoutes
from torcheq.solvers import methods
from torcheq.solvers.gap import measured
from torcheq.solvers.methods import Solver
from torcheq.solving.pipeline import solve_problem
from torcheq.travellers import Travellers

NETWORK, TRIPS = nine_nodes()
GAMMA = torch.tensor(30.0, dtype=torch.float64)


@dataclass(frozen=True, eq=False)
class Exponential(DemandModel):
    """Trips fall off from ``most`` as exp(−skim / gamma)."""

    most: torch.Tensor
    gamma: torch.Tensor
    _dims: ClassVar = {"most": 2, "gamma": 0}
    _amounts = ("most",)

    @property
    def support(self):
        return self.most > 0

    def objective(self, trips):
        share = (trips / self.most.where(self.support, 1.0)).where(trips > 0, 1.0)
        return self.gamma * (trips * (share.log() - 1)).sum((-2, -1))

    def trips(self, skims):
        return self.most * (-skims / self.gamma[..., None, None]).exp()


def assert_derivatives(function, *inputs):
    """Both modes against central differences, along a random relative change of each input."""
    torch.manual_seed(0)
    changes = [x * torch.randn_like(x) for x in inputs]

    def along(step):
        return function(*(x + step * dx for x, dx in zip(inputs, changes, strict=True)))

    zero = torch.zeros((), dtype=torch.float64)
    expected = (along(1e-4) - along(-1e-4)) / 2e-4
    assert expected.abs().max() > 0.1
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        assert_close(jacobian(along)(zero), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("method", "gap"), [("routes", 1e-12), ("frank-wolfe", 1e-6), ("evans", 1e-3), ("ustm", 1e-3)]
)
def test_a_new_demand_model_is_solved_with_a_true_gap(method, gap):
    result = teq.assign(NETWORK, Exponential(2 * TRIPS, GAMMA), method=method, gap=gap)
    flows, demand = result.flows.numpy(), result.demand.numpy()
    costs, used = judge.bpr_times(NETWORK, flows), TRIPS.numpy() > 0
    wanted = 2 * TRIPS.numpy()[used] * np.exp(-judge.skims(NETWORK, costs)[used] / 30)
    divergence = 30 * (demand[used] * np.log(demand[used] / wanted) - demand[used] + wanted).sum()
    true_gap = judge.excess(NETWORK, costs, flows, demand) + divergence / (flows @ costs)
    assert result.gap == pytest.approx(true_gap, abs=1e-13)
    assert judge.imbalance(NETWORK, flows, demand) < 1e-12


@pytest.mark.parametrize("route_gamma", [0.0, 1.0])
def test_a_new_demand_model_is_differentiated_beside_a_fixed_class(route_gamma):
    def outputs(most, gamma, fixed, capacity):
        classes = [teq.UserClass("a", Exponential(most, gamma), pce=2.0), teq.UserClass("b", fixed)]
        options = {"route_gamma": route_gamma, "gap": 1e-14, "residual": 1e-10}
        result = teq.assign(NETWORK.replace(capacity=capacity), classes, **options)
        return torch.cat([result.flows, result.demand.ravel(), result.objective[None]])

    assert_derivatives(outputs, TRIPS / 2, GAMMA, TRIPS / 2, NETWORK.capacity)


def test_a_new_demand_model_is_batched_and_kept_by_its_result():
    batch = teq.assign(NETWORK, Exponential(TRIPS, torch.stack([GAMMA, 2 * GAMMA])), gap=1e-13)

    def total_time(step):
        network = NETWORK.replace(capacity=NETWORK.capacity + step)
        return teq.assign(network, Exponential(TRIPS, 2 * GAMMA), gap=1e-14).total_time.item()

    assert batch[1].total_time.item() == pytest.approx(total_time(0))
    slope = teq.sensitivity(batch[1])["total_time_per_capacity"].sum()
    assert slope == pytest.approx((total_time(0.01) - total_time(-0.01)) / 0.02, rel=1e-3)


class Averse(LogitRoutes):
    """Logit routes of travellers who also mind each link that they take, as half a minute."""

    def find(self, allowed, costs, gamma, compiled):
        return super().find(allowed, costs + 0.5, gamma, compiled)


def test_a_new_route_model_is_solved_and_differentiated():
    problem = teq.assign(NETWORK, TRIPS, route_gamma=1.0)._problem

    def flows(capacity):
        routes, network = Averse(problem.routes.route_gamma), NETWORK.replace(capacity=capacity)
        return solve_problem(replace(problem, network=network, routes=routes), residual=1e-11).flows

    tolled = teq.assign(NETWORK.replace(toll=0.5), TRIPS, route_gamma=1.0, residual=1e-11)
    assert_close(flows(NETWORK.capacity), tolled.flows)
    assert_derivatives(flows, NETWORK.capacity)


@pytest.fixture
def masks(monkeypatch):
    """Adds a method that moves a whole batch at once. It notes the masks that it is sent."""
    seen = []

    def averages(problem, settings, start):
        travellers = Travellers(problem, settings.engine)
        (router,), demand = travellers.routers, travellers.fixed

        def loaded(flows):
            costs = problem.costs(flows)
            skims, load = torch.func.vjp(
                lambda x: router.skim(x[..., 0, :])[..., None, :, :], costs
            )
            return costs, skims, load(demand)[0]

        assumed = torch.zeros_like(problem.fixed_costs)
        while True:
            *at, flows = loaded(assumed)
            entropy = problem.route_entropy(loading := Loading(flows, demand), *at)
            *own, again = loaded(flows)
            finished = yield measured(
                travellers, loading, *own, route_entropy=entropy, reloaded=again
            )
            seen.append(finished.copy())
            assumed = assumed.lerp(flows, 0.3)

    handles = {methods.ASSIGNMENT, methods.LOGIT, methods.CURVES}
    monkeypatch.setitem(methods.METHODS, "averages", Solver(averages, handles, 999, batched=True))
    return seen


OPTIONS = {"route_gamma": 2.0, "route_set": "efficient", "residual": 1e-10}


def test_a_new_solver_takes_a_batch_whole_and_each_sample_stops_alone(masks):
    demand = torch.stack([TRIPS * torch.nan, TRIPS / 100, TRIPS / 2])
    result = teq.assign(NETWORK, demand, method="averages", strict=False, **OPTIONS)
    assert [*dict.fromkeys(map(tuple, masks))] == [(False, False), (True, False)]
    assert result.converged.tolist() == [False, True, True]
    for number in (1, 2):
        alone = teq.assign(NETWORK, demand[number], method="averages", **OPTIONS)
        assert result[number].iterations == alone.iterations == len(result[number].history) - 1
        assert_close(result[number].flows, teq.assign(NETWORK, demand[number], **OPTIONS).flows)


def test_a_new_solver_is_differentiated(masks):
    def flows(demand, capacity):
        network = NETWORK.replace(capacity=capacity)
        return teq.assign(network, demand, method="averages", **OPTIONS).flows

    assert_derivatives(flows, torch.stack([TRIPS / 3, TRIPS / 2]), NETWORK.capacity)
    assert masks
