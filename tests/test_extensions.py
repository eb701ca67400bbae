"""A demand model, a route model and a solver, each defined here alone, solve and differentiate."""

import itertools
from collections import Counter
from dataclasses import dataclass
from typing import ClassVar

import networkx as nx
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests import judge
from tests.support import nine_nodes
from torcheq.demand.fixed import Fixed
from torcheq.demand.model import DemandModel
from torcheq.numerics.origins import Origins
from torcheq.problem import Loading, Problem, Segment
from torcheq.routing.route_models import RouteModel
from torcheq.routing.routes import Routes
from torcheq.solvers import methods
from torcheq.solvers.gap import measured
from torcheq.solvers.methods import Solver
from torcheq.solving.pipeline import Job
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


def loop_free_routes(network, origin, destination):
    """Each as a list of links. Within a zone there is one, without links."""
    graph = nx.MultiDiGraph()
    for link, ends in enumerate(zip(network.tail.tolist(), network.head.tolist(), strict=True)):
        graph.add_edge(*ends, link)
    start, end = network.zone_nodes[[origin, destination]].tolist()
    return [[link for _, _, link in path] for path in nx.all_simple_edge_paths(graph, start, end)]


class PathSizeLogit(RouteModel):
    """Logit over the loop-free routes, in which routes that overlap count for less."""

    smooth = True

    def find(self, allowed, costs, gamma, compiled):
        network, rows = allowed.network, allowed.origins.rows
        pairs = itertools.product(rows, range(network.num_zones))
        listed = [loop_free_routes(network, *pair) for pair in pairs]
        uses = costs.new_zeros(len(listed), max(map(len, listed)), network.num_links)
        sizes = costs.new_zeros(uses.shape[:2])
        for pair, routes in enumerate(listed):
            users = Counter(itertools.chain(*routes))
            for number, route in enumerate(routes):
                uses[pair, number, route] = 1.0
                sizes[pair, number] = np.mean([1 / users[link] for link in route] or [1.0])
        by_pair = (len(rows), network.num_zones)
        return ListedRoutes(costs, gamma, uses.unflatten(0, by_pair), sizes.unflatten(0, by_pair))


class ListedRoutes(Routes):
    """`uses` is `[origins, zones, routes, links]`, and `sizes` multiply the routes' odds."""

    def __init__(self, costs, gamma, uses, sizes):
        super().__init__(costs)
        self.uses, self.gamma = uses, gamma[..., None, None, None]
        self.utilities = sizes.log() - self.by_route(costs) / self.gamma
        self.shares = self.utilities.softmax(-1).nan_to_num()

    def by_route(self, values):
        return torch.einsum("ozrl,...l->...ozr", self.uses, values)

    def by_link(self, route_flows):
        return torch.einsum("ozrl,...ozr->...l", self.uses, route_flows)

    def find_skims(self):
        return -self.gamma[..., 0] * self.utilities.logsumexp(-1)

    def load(self, demand):
        return self.by_link(demand[..., None] * self.shares)

    def along(self, values):
        return (self.shares * self.by_route(values)).sum(-1)

    def rerouted(self, demand, d_costs):
        savings = self.along(d_costs)[..., None] - self.by_route(d_costs)
        return self.by_link(demand[..., None] * self.shares * savings / self.gamma)


def path_size_flows(capacity, demand, gamma):
    network = NETWORK.replace(capacity=capacity)
    trips = Fixed(demand, origins=Origins(network.num_zones))
    everyone = Segment(None, trips, network.fixed_cost, pce=torch.ones_like(GAMMA))
    return Job(Problem(network, (everyone,), PathSizeLogit(gamma)), residual=1e-11).run().flows


def test_a_new_route_model_is_solved():
    flows = path_size_flows(NETWORK.capacity, TRIPS, GAMMA / 10).numpy()
    costs, expected = judge.bpr_times(NETWORK, flows), np.zeros_like(flows)
    for pair in TRIPS.nonzero().tolist():
        routes = loop_free_routes(NETWORK, *pair)
        users = np.bincount(np.concatenate(routes))
        odds = np.array([np.mean(1 / users[x]) * np.exp(-costs[x].sum() / 3) for x in routes])
        for route, share in zip(routes, odds / odds.sum(), strict=True):
            expected[route] += share * TRIPS[*pair].item()
    assert_close(flows, expected)


def test_a_new_route_model_is_batched_and_differentiated():
    def flows(capacity, demand, gamma):
        return path_size_flows(capacity, demand, torch.stack([gamma, 2 * gamma]))

    assert_derivatives(flows, NETWORK.capacity, TRIPS, GAMMA / 10)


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
