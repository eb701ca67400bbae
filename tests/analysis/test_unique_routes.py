"""The routes of greatest entropy, against a list of every route and a general optimizer."""

import itertools
import pickle
from collections import Counter

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import logsumexp
from torch.testing import assert_close
from torch.utils._pytree import tree_map

import torcheq as teq
from tests.support import build, grid, random_network, trips
from torcheq.equilibrium import solved_of
from torcheq.proportional.tight_routes import tight_routes
from torcheq.proportional.unique import route_flows_of

# Zones 1 and 2 both reach zone 3 by either of two roads, which take 1/4 and 3/4 of the traffic.
FORK = [(1, 4, 1, 50), (2, 4, 2, 50), (4, 5, 3, 10), (4, 5, 3, 30), (5, 3, 1, 50)]


def fork():
    return build(FORK, zones=3), trips(3, {(1, 3): 20, (2, 3): 40})


def entropy_routes(result):
    return route_flows_of(solved_of(result)).routes(0)


def best_routes(result):
    """For each pair with trips, its loop-free routes of least cost, as lists of links."""
    network, graph, costs = result.network, nx.MultiDiGraph(), result.costs.numpy()
    for link in result.flows.nonzero()[:, 0].tolist():
        graph.add_edge(int(network.tail[link]), int(network.head[link]), link)
    found = {}
    for i, j in result.demand.clone().fill_diagonal_(0).nonzero().tolist():
        passable = [node for node in graph if node in (i, j) or not network.closed[node]]
        paths = nx.all_simple_edge_paths(graph.subgraph(passable), i, j)
        routes = ([link for _, _, link in path] for path in paths)
        found[i, j] = [route for route in routes if costs[route].sum() < result.skims[i, j] + 1e-6]
    return found


def greatest_entropy(result):
    """Each pair, route and flow, from the dual of the problem over those lists."""
    routes, flows, demand = best_routes(result), result.flows.numpy(), result.demand.numpy()
    uses = {
        pair: np.array([np.bincount(r, None, len(flows)) for r in own])
        for pair, own in routes.items()
    }

    def split(pair, x):
        return demand[pair] * np.exp(uses[pair] @ x - logsumexp(uses[pair] @ x))

    def dual(x):
        value = sum(demand[pair] * logsumexp(own @ x) for pair, own in uses.items()) - flows @ x
        return value, sum(split(pair, x) @ own for pair, own in uses.items()) - flows

    x = minimize(dual, 0 * flows, jac=True, method="BFGS", options={"gtol": 1e-7}).x
    return [(p, *row) for p, own in routes.items() for row in zip(own, split(p, x), strict=True)]


def turns_of(routes):
    turns = Counter()
    for links, flow in routes:
        for turn in itertools.pairwise(links):
            turns[turn] += flow
    return turns


def assert_turns(table, expected, tolerance):
    found = Counter({(a, b): flow for a, b, flow in table.itertuples(index=False)})
    assert all(abs(found[turn] - expected[turn]) < tolerance for turn in {*found, *expected})


@pytest.mark.parametrize(("seed", "awkward"), [(0, False), (1, True), (2, True), (5, True)])
def test_routes_turns_and_selected_trips_have_the_greatest_entropy(seed, awkward):
    network, demand = random_network(seed, nodes=8, awkward=awkward)
    result = teq.assign(network, 3 * demand, gap=1e-13)
    expected = greatest_entropy(result)
    named = [(tuple(k + 1 for k in links), flow) for _, links, flow in expected]
    assert_turns(teq.turn_flows(result), turns_of(named), 1e-4)
    chosen = set(result.flows.topk(3).indices.tolist())
    selected, loaded = torch.zeros_like(demand), torch.zeros_like(result.flows)
    for pair, links, flow in expected:
        selected[pair] += flow * bool(chosen & {*links})
        loaded[links] += flow * bool(chosen & {*links})
    found = teq.select_link(result, [link + 1 for link in chosen])
    assert_close(tuple(found), (selected, loaded), atol=1e-4, rtol=0)
    (pair, _), *_ = Counter(pair for pair, _, _ in expected).most_common(1)
    table = teq.pair_routes(result, pair[0] + 1, pair[1] + 1)
    own = {x: flow for (p, *_), (x, flow) in zip(expected, named, strict=True) if p == pair}
    listed = dict(zip(table["links"], table["flow"], strict=True))
    assert own == pytest.approx(dict.fromkeys(own, 0) | listed, abs=1e-4)
    assert table["flow"].is_monotonic_decreasing
    assert table["cost"].tolist() == pytest.approx([float(result.skims[pair])] * len(table))


@pytest.mark.parametrize(
    "options", [{}, {"method": "frank-wolfe"}, {"engine": "scatter"}, {"max_links": 3}]
)
def test_every_origin_splits_alike_whatever_the_method(options, tmp_path):
    network, demand = fork()
    network = network.replace(length=[0, 0, 4, 8, 0])
    teq.assign(network, demand, gap=1e-12, **options).save(tmp_path, routes=False)
    result = teq.load_result(tmp_path)
    assert_close(teq.select_link(result, 3).trips, demand / 4, atol=1e-4, rtol=0)
    assert teq.route_skims(result).distance[:2, 2].tolist() == pytest.approx([7, 7], abs=1e-4)
    table = teq.pair_routes(result, 2, 3)
    assert table["nodes"].tolist() == [(2, 4, 5, 3)] * 2
    assert table["share"].tolist() == pytest.approx([0.75, 0.25], abs=1e-5)


def test_listed_turns_leave_the_choices_before_and_after_a_node_independent():
    # Two roads lead to node 3 and two on from it. Nobody wants the turns that are listed there.
    links = [(1, 3, 3, 10), (1, 3, 3, 30), (3, 2, 2, 20), (3, 2, 2, 30), (3, 1, 1, 9), (2, 3, 1, 9)]
    turns = torch.tensor([[0, 4], [1, 4], [5, 2], [5, 3]])
    network = build(links, zones=2).replace(turn_links=turns, turn_penalty=[1.0, 2.0, 3.0, 4.0])
    result = teq.assign(network, trips(2, {(1, 2): 100}), gap=1e-12)
    expected = Counter({(1, 3): 10, (1, 4): 15, (2, 3): 30, (2, 4): 45})
    assert_turns(teq.turn_flows(result), expected, 1e-4)


def test_two_starts_give_the_same_routes_and_class_flows():
    network, demand = grid()
    classes = [teq.UserClass("car", demand.triu()), teq.UserClass("hgv", demand / 4, pce=2.0)]
    tolled = [classes[0], teq.UserClass("hgv", demand / 4, pce=2.0, distance_factor=1.0)]
    other = teq.assign(network.replace(capacity=network.capacity.flip(0)), tolled, gap=1e-4)
    first, second = (teq.assign(network, classes, gap=1e-12, start=x) for x in (None, other))
    solved = [solved_of(x).point.flows[0, 0] for x in (first, second)]
    assert (solved[0] - solved[1]).abs().max() > 1
    assert_close(first.classes["car"].flows, second.classes["car"].flows, atol=1e-3, rtol=0)
    assert_close(first.classes["car"].flows + 2 * first.classes["hgv"].flows, first.flows)
    assert_close(*(teq.select_link(x, 30, "hgv") for x in (first, second)), atol=1e-3, rtol=0)


def fork_classes(cars, trucks):
    one, two = trips(3, {(1, 3): 1}), trips(3, {(2, 3): 1})
    return [teq.UserClass("car", cars * one), teq.UserClass("hgv", trucks * two, pce=2.0)]


def test_class_flows_are_unique_however_they_are_reached(tmp_path):
    cars = torch.tensor([20.0, 40.0])[:, None, None]
    batch = teq.assign(fork()[0], fork_classes(cars, 20), gap=1e-12)
    expected = torch.tensor([[20.0, 0, 5, 15, 20], [40, 0, 10, 30, 40]]).double()
    batch[1].save(tmp_path)
    assert_close(batch.classes["car"].flows, expected)
    assert_close(teq.load_result(tmp_path).classes["car"].flows, expected[1])
    assert_close(pickle.loads(pickle.dumps(batch[0])).classes["car"].flows, expected[0])
    assert_close(tree_map(torch.neg, batch.classes["car"]).flows, -expected)
    assert_close(batch.to(torch.float32).classes["car"].flows, expected.float())


def test_a_solve_does_not_work_out_class_flows_that_nobody_reads(monkeypatch):
    monkeypatch.setattr(
        "torcheq.proportional.unique.EntropyRoutes", lambda *_: pytest.fail("it did")
    )
    result = teq.assign(fork()[0], fork_classes(20, 20))
    again = teq.assign(fork()[0], fork_classes(21, 20), start=result.detach())
    assert again.classes["car"].demand.sum() == 21


def test_class_flows_have_the_derivatives_of_their_unique_values():
    network = build([*FORK, (2, 5, 5.5, 30), (5, 3, 1, 20)], zones=3)

    def flows(x):
        roads = network.replace(capacity=network.capacity * x[2:])
        return teq.assign(roads, fork_classes(*(30 * x[:2])), gap=1e-14).classes["hgv"].flows

    x = torch.ones(9, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(flows, x, eps=1e-4, check_forward_ad=True, fast_mode=True)
    assert_close(torch.func.jacrev(flows)(x), torch.autograd.functional.jacobian(flows, x))


def test_unique_class_flows_keep_the_gap_where_classes_pay_differently():
    network, demand = grid()
    network = network.replace(toll=torch.linspace(0, 0.05, network.num_links))
    classes = [teq.UserClass(str(k), demand / 2, toll_factor=k) for k in (0, 1)]
    result = teq.assign(network, classes, gap=1e-4)
    paid = sum(x.flows @ x.costs for x in result.classes.values())
    least = sum((x.demand * x.skims).sum() for x in result.classes.values())
    assert 1 - least / paid <= 1.01 * result.gap


def test_a_rough_result_is_matched_or_it_says_so(monkeypatch):
    stored = teq.assign(*grid(), gap=1e-2)
    assert_close(teq.select_link(stored, range(1, 77)).flows, stored.flows)
    rough, again = (
        teq.assign(*grid(), method="frank-wolfe", max_iterations=2, strict=False) for _ in range(2)
    )
    assert_close(teq.select_link(again, range(1, 77)).flows, again.flows, atol=0.05, rtol=0)
    monkeypatch.setattr("torcheq.proportional.route_flows.MOST_ROUNDS", 0)
    with pytest.warns(teq.InputWarning, match="do not quite give the result's link flows"):
        selected = teq.select_link(rough, link := int(rough.flows.argmax()) + 1)
    assert_close(selected.trips.sum(), rough.flows[link - 1])


def test_a_large_rough_result_keeps_the_solvers_split_and_says_so(monkeypatch):
    monkeypatch.setattr("torcheq.proportional.unique.LARGE_SIZE", 0)
    network, demand = grid()
    result = teq.assign(network, [teq.UserClass(x, demand / 2) for x in "ab"], gap=1e-2)
    with pytest.warns(teq.InputWarning, match="unique flows by class"):
        own = result.classes["b"]
        assert torch.equal(own.flows, solved_of(result).point.flows[0, 1])
    with pytest.warns(teq.InputWarning, match="unique route skims"):
        distance = teq.route_skims(result, "b").distance
    assert_close((own.demand * distance).sum(), own.flows @ network.length)
    with pytest.warns(teq.InputWarning, match="unique turn flows"):
        turns = teq.turn_flows(result, "b")
    # Each trip makes one turn fewer than it takes links.
    assert turns["flow"].sum() == pytest.approx(
        own.flows.sum() - own.demand.triu(1).sum() - own.demand.tril(-1).sum()
    )
    with pytest.warns(teq.InputWarning, match="too far from equilibrium for unique"):
        assert_one_set_of_route_flows(result)
    unstored = teq.assign(network, demand, method="frank-wolfe", gap=1e-4)
    with pytest.warns(teq.InputWarning, match="one best route for each pair"):
        teq.route_skims(unstored)
    with pytest.warns(teq.InputWarning, match="many times as long as the solve"):
        teq.select_link(unstored, 30)


def test_origins_that_choose_between_the_same_ways_share_one_choice():
    (network, demand), many = fork(), entropy_routes(teq.assign(*grid(), gap=1e-12))
    nests = entropy_routes(teq.assign(network, demand, gap=1e-12)).loading.nested.nests
    assert (nests.links.tolist(), len(nests.prior), nests.demand[-1]) == ([2, 3], 2, 60)
    # The merged choices have the flows and the Jacobian of all origins' own.
    point, bushes = many.loading, many.ties.bushes
    links, x = point.nested.nests.links, np.random.default_rng(0).normal(size=bushes.num_links)
    assert len(point.nested.shares) < np.count_nonzero(point.shares < 1)
    assert_close(point.nested.flows, bushes.on_links(point.arc_flows)[links])
    assert_close(
        point.nested.shift(x[links]), bushes.on_links(point.shift(bushes.on_arcs(x)))[links]
    )


def test_routes_tie_where_they_end_in_links_of_no_cost():
    network = build([(1, 3, 3, 9), (1, 4, 3 + 1e-9, 9), (3, 2, 0, 9), (4, 2, 0, 9)], zones=2)
    costs = network.free_flow_time.numpy()
    for margin, links in [(1e-8, [0, 1, 2, 3]), (1e-10, [0, 2])]:
        assert sorted(tight_routes(network._graph, range(1), costs, margin)[0].link) == links


def test_a_fit_with_sparse_factors_and_a_looser_aim_gives_the_same_routes(monkeypatch):
    exact = teq.select_link(teq.assign(*grid()), 30)
    monkeypatch.setattr("torcheq.proportional.multipliers.MOST_DENSE_WORK", 0)
    monkeypatch.setattr("torcheq.proportional.multipliers.MANY_WAYS", 0)
    assert_close(teq.select_link(teq.assign(*grid()), 30), exact, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "options",
    [{}, {"max_links": 4}, {"route_set": "efficient"}, {"route_set": "efficient", "max_links": 3}],
)
@pytest.mark.parametrize("penalty", [None, 0.5])
def test_logit_turns_are_those_of_the_listed_routes(options, penalty):
    ends = [(1, 3), (1, 4), (3, 4), (3, 4), (4, 3), (3, 2), (4, 2), (1, 3)]
    links = pd.DataFrame(ends, columns=["from", "to"]).assign(capacity=9, time=np.linspace(1, 2, 8))
    turns = pd.DataFrame({"from_link": [1, 3], "to_link": [3, 5], "penalty": [penalty, np.inf]})
    more = {} if penalty is None else {"turns": turns}
    network = teq.Network.from_frame(links, zones=[1, 2], **more)
    result = teq.assign(network, trips(2, {(1, 2): 9}), route_gamma=0.6, residual=1e-11, **options)
    table = teq.pair_routes(result, 1, 2, most=999)
    odds = ((result.skims[0, 1].item() - table["cost"]) / 0.6).map(np.exp)
    assert table["share"].tolist() == pytest.approx(odds.tolist())
    assert table["flow"].sum() == pytest.approx(9)
    routes = zip(table["links"], table["flow"], strict=True)
    assert_turns(teq.turn_flows(result), turns := turns_of(routes), 1e-6)
    assert penalty is None or turns[3, 5] == 0


def test_best_routes_keep_off_a_banned_turn():
    links = pd.DataFrame(FORK, columns=["from", "to", "time", "capacity"])
    turns = pd.DataFrame({"from_link": [1], "to_link": [3], "penalty": [np.inf]})
    result = teq.assign(teq.Network.from_frame(links, [1, 2, 3], turns=turns), fork()[1], gap=1e-12)
    expected = Counter({(1, 4): 20, (2, 3): 15, (2, 4): 25, (3, 5): 15, (4, 5): 45})
    assert_turns(teq.turn_flows(result), expected, 1e-6)
    assert teq.select_link(result, 3).flows.tolist() == pytest.approx([0, 15, 15, 0, 15])


def test_a_list_of_routes_says_what_it_leaves_out():
    result = teq.assign(fork()[0], fork_classes(20, 20))
    with pytest.warns(teq.InputWarning, match="The others have 25.0% of the trips"):
        table = teq.pair_routes(result, 2, 3, most=1)
    assert table["class"].tolist() == ["car", "hgv"]
    assert table["flow"].tolist() == pytest.approx([0, 15], abs=1e-3)
    assert teq.pair_routes(result, 3, 1).empty
    with pytest.raises(teq.InputError, match="no zone with the id 4"):
        teq.pair_routes(result, 4, 1)


def paying_classes(demand, far=0.3):
    """Two classes that pay alike, and trucks that also mind distance and go elsewhere."""
    trucks = teq.UserClass("hgv", demand.T.triu() / 4, pce=2.0, distance_factor=far)
    return [teq.UserClass("car", demand / 2), teq.UserClass("van", demand / 4), trucks]


def assert_one_set_of_route_flows(result):
    """Every question about each class gives its link flows back."""
    network = result.network
    every_link = list(network.link_ids)
    assert_close(sum(part.pce * part.flows for part in result.classes.values()), result.flows)
    for name, part in result.classes.items():
        assert_close(teq.select_link(result, every_link, name).flows, part.flows, atol=0.05, rtol=0)
        turns = teq.turn_flows(result, name)
        for side in ("from_link", "to_link"):
            turning = turns.groupby(side)["flow"].sum().reindex(every_link, fill_value=0)
            assert (turning.to_numpy() < part.flows.numpy() + 0.05).all()
        distance = (teq.route_skims(result, name).distance * part.demand).sum()
        assert_close(distance, part.flows @ network.length, rtol=1e-6, atol=0)


@pytest.mark.parametrize(
    "options",
    [
        {"gap": 1e-2},
        {"gap": 1e-4},
        {"gap": 1e-9},
        {"gap": 1e-4, "engine": "scatter"},
        {"gap": 1e-2, "method": "frank-wolfe"},
    ],
    ids=str,
)
def test_all_that_is_said_of_a_class_agrees_at_any_gap_and_when_saved(options, tmp_path):
    network, demand = grid()
    network = network.replace(length=network.length.flip(0))
    result = teq.assign(network, paying_classes(demand), **options)
    assert_one_set_of_route_flows(result)
    assert_close(result.classes["car"].flows, 2 * result.classes["van"].flows, atol=0.05, rtol=0)
    result.save(tmp_path)
    loaded = teq.load_result(tmp_path)
    assert_one_set_of_route_flows(loaded)
    assert_close(loaded.classes["hgv"].flows, result.classes["hgv"].flows, atol=0.05, rtol=0)


def test_class_flows_and_their_derivatives_under_vmap_are_those_of_each_sample():
    network, demand = grid()
    weights = torch.linspace(-1, 1, network.num_links).double().sin()

    def flows(capacity, day):
        classes = [teq.UserClass("car", day.triu() / 2), teq.UserClass("hgv", day / 4, pce=2.0)]
        return (
            teq.assign(network.replace(capacity=capacity), classes, gap=1e-13).classes["hgv"].flows
        )

    def loss(capacity, day):
        return flows(capacity, day) @ weights

    days = torch.stack([0.7 * demand, demand.T])
    for function in (flows, torch.func.grad(loss)):
        expected = torch.stack([function(network.capacity, day) for day in days])
        found = torch.vmap(function, (None, 0))(network.capacity, days)
        assert_close(found, expected, rtol=1e-5, atol=1e-6)
    change = network.capacity * weights.flip(0)
    ends = [loss(network.capacity + step * change, days[1]) for step in (1e-5, -1e-5)]
    assert_close(found[1] @ change, (ends[0] - ends[1]) / 2e-5, rtol=1e-3, atol=0)


def test_class_flows_have_second_derivatives():
    network = build([*FORK, (2, 5, 5.5, 30), (5, 3, 1, 20)], zones=3)

    def loss(x):
        roads = network.replace(capacity=network.capacity * x[2:])
        result = teq.assign(roads, fork_classes(*(30 * x[:2])), gap=1e-14)
        return result.classes["hgv"].flows @ torch.arange(7.0).double().square()

    x, change = torch.ones(9).double(), torch.linspace(-1, 1, 9).double()
    gradient = torch.func.grad(loss)
    expected = (gradient(x + 1e-4 * change) - gradient(x - 1e-4 * change)) / 2e-4
    assert_close(torch.func.jvp(gradient, (x,), (change,))[1], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_first_trips_of_an_empty_class_split_as_all_others_do(seed):
    network, demand = grid()
    cars = demand.clone()
    cars[seed :: 3 + seed] *= not seed  # the new class may also come from where no car does
    new = demand * torch.rand(demand.shape, generator=torch.Generator().manual_seed(seed))

    def flows(share):
        classes = [teq.UserClass("car", cars), teq.UserClass("new", share * new, pce=2.0)]
        return teq.assign(network, classes, gap=1e-14).classes["new"].flows

    zero = torch.zeros((), dtype=torch.float64)
    expected = flows(zero + 1e-6) / 1e-6
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        assert (jacobian(flows)(zero) - expected).norm() < 1e-3 * expected.norm()


def test_a_derivative_whose_linear_system_is_not_solved_is_an_error(monkeypatch):
    monkeypatch.setattr("torcheq.proportional.multipliers.MOST_DERIVATIVE_PRODUCTS", 0)
    cars = torch.tensor(20.0, dtype=torch.float64, requires_grad=True)
    flows = teq.assign(fork()[0], fork_classes(cars, 20)).classes["hgv"].flows
    with pytest.raises(teq.ConvergenceError, match="derivative of the split among tied routes"):
        flows[2].backward()


@pytest.mark.parametrize("options", [{}, {"route_set": "efficient"}, {"route_gamma": 0.0}], ids=str)
def test_turn_flows_stay_on_the_host_whatever_the_default_device(options):
    options = {"route_gamma": 0.5, "residual": 1e-9} | options
    first, second = (teq.assign(fork()[0], fork_classes(20, 20), **options) for _ in range(2))
    with torch.device("meta"):
        found = teq.turn_flows(first)
    pd.testing.assert_frame_equal(found, teq.turn_flows(second))
