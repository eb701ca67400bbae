"""Efficient routes that are held while the costs change, against a list of Dial's routes."""

import networkx as nx
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests.support import build, random_network, trips

GAMMA = 2.0
EXACT = {"route_gamma": GAMMA, "gap": 1e-14, "residual": 1e-11}


def tolled(seed):
    """A network, its trips, and tolls large enough to change which routes are efficient."""
    network, demand = random_network(seed, nodes=8, zones=3)
    generator = torch.Generator().manual_seed(seed)
    return network, demand, 8 * torch.rand(network.num_links, generator=generator).double()


def dial_flows(network, fixing, costs, demand):
    """The logit loading at `costs` of every route whose links lead away at the `fixing` costs."""
    ends = list(zip(network.tail.tolist(), network.head.tolist(), strict=True))
    whole = nx.MultiDiGraph([(*pair, {"weight": float(fixing[k])}) for k, pair in enumerate(ends)])
    flows = np.zeros(len(ends))
    for origin, destination in demand.clone().fill_diagonal_(0).nonzero().tolist():
        far = nx.single_source_dijkstra_path_length(whole, origin)
        away = nx.MultiDiGraph([(a, b, k, {}) for k, (a, b) in enumerate(ends) if far[a] < far[b]])
        paths = nx.all_simple_edge_paths(away, origin, destination)
        routes = [[link for _, _, link in path] for path in paths]
        odds = np.exp([-float(costs[route].sum()) / GAMMA for route in routes])
        for route, share in zip(routes, odds / odds.sum(), strict=True):
            flows[route] += share * float(demand[origin, destination])
    return torch.from_numpy(flows)


@pytest.mark.parametrize("engine", ["auto", "scatter"])
@pytest.mark.parametrize("seed", range(3))
def test_a_solve_on_a_held_set_loads_the_routes_of_the_held_network(seed, engine):
    network, demand, toll = tolled(seed)
    roads = network.replace(toll=toll)
    held = teq.assign(roads, demand, route_set=network, engine=engine, **EXACT)
    assert_close(held.flows, dial_flows(network, network.free_flow_time, held.costs, demand))
    rebuilt = teq.assign(roads, demand, route_set="efficient", **EXACT)
    assert (rebuilt.flows - held.flows).abs().max() > 0.01
    skims = teq.skim(roads, held.costs, GAMMA, route_set=network, engine=engine)
    assert_close(skims, held.skims)


def test_analyses_starts_and_saved_results_keep_the_held_set(tmp_path):
    network, demand, toll = tolled(0)
    roads = network.replace(toll=toll)
    result = teq.assign(roads, demand, route_set=network, **EXACT)
    result.save(tmp_path)
    for kept in (result, teq.load_result(tmp_path)):
        assert_close(teq.select_link(kept, list(network.link_ids)).flows, result.flows)
        assert_close((teq.route_skims(kept).toll * demand).sum(), result.flows @ toll)
        again = teq.assign(roads, demand, route_set=network, start=kept, **EXACT)
        assert_close(again.flows, result.flows)


@pytest.mark.parametrize("field", ["toll", "free_flow_time", "background"])
def test_a_derivative_in_what_defines_the_set_is_right_if_held_and_else_refused(field):
    network, demand, change = tolled(1)

    def total_time(step, route_set=network):
        roads = network.replace(**{field: getattr(network, field) + step * change})
        return teq.assign(roads, demand, route_set=route_set, **EXACT).total_time

    one = torch.ones((), dtype=torch.float64)
    expected = (total_time(one + 1e-5) - total_time(one - 1e-5)) / 2e-5
    for derivative in (torch.func.grad, torch.func.jacfwd):
        assert_close(derivative(total_time)(one), expected, rtol=1e-5, atol=0)
        with pytest.raises(NotImplementedError, match="Hold the set"):
            derivative(total_time)(one, "efficient")


def test_only_what_defines_the_set_is_refused():
    network, demand, toll = tolled(1)
    toll, capacity = toll.requires_grad_(), network.capacity.clone().requires_grad_()
    roads = network.replace(toll=toll, capacity=capacity)
    held = teq.assign(roads, demand, route_set=network.replace(toll=toll.detach()), **EXACT)
    for route_set in ("efficient", roads):  # a network that is being trained holds nothing
        loss = teq.assign(roads, demand, route_set=route_set, **EXACT).total_time
        found = torch.autograd.grad(loss, capacity, retain_graph=True)
        assert_close(found, torch.autograd.grad(held.total_time, capacity, retain_graph=True))
        with pytest.raises(NotImplementedError, match="Hold the set"):
            loss.backward()
    with pytest.raises(NotImplementedError, match="Hold the set"):
        teq.skim(roads, toll, GAMMA, route_set="efficient").sum().backward()


def test_a_layer_keeps_its_set_while_its_parameters_are_trained_in_place():
    network, demand, toll = tolled(2)
    trained = torch.nn.Parameter(torch.zeros_like(toll))
    layer = teq.nn.Assignment(network.replace(toll=trained), route_set="efficient", **EXACT)
    with torch.no_grad():
        trained += toll
    result = layer(demand)
    result.total_time.backward()
    expected = dial_flows(network, network.free_flow_time, result.costs.detach(), demand)
    assert_close(result.flows, expected)
    assert trained.grad.any()


def test_each_class_has_the_held_routes_of_its_factors_or_of_its_own_network():
    network, demand, toll = tolled(0)
    network = network.replace(toll=toll, toll_factor=0.0)

    def solve(factor, route_set):
        classes = [teq.UserClass("car", demand), teq.UserClass("hgv", demand, toll_factor=factor)]
        return teq.assign(network, classes, route_set=route_set, **EXACT)

    factor = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    each = {"car": network, "hgv": network.replace(toll_factor=0.5)}
    for route_set, fixing in [(network, 2.0), (each, 0.5)]:
        trucks = solve(2.0, route_set).classes["hgv"]
        fixing_costs = network.free_flow_time + fixing * toll
        assert_close(trucks.flows, dial_flows(network, fixing_costs, trucks.costs, demand))
    expected = (solve(2 + 1e-5, each).total_time - solve(2 - 1e-5, each).total_time) / 2e-5
    (found,) = torch.autograd.grad(solve(factor, each).total_time, factor)
    assert_close(found, expected, rtol=1e-5, atol=0)
    with pytest.raises(NotImplementedError, match=r"class 'hgv'.*a dict"):
        solve(factor, network).total_time.backward()
    with pytest.raises(teq.InputError, match="none for class 'hgv'"):
        solve(2.0, {"car": network})


# From zone 1 to zone 2 by node 3 or by node 4, with a road both ways between those two.
DIAMOND = [(1, 3, 1, 9), (1, 4, 4, 9), (3, 4, 1, 9), (4, 3, 1, 9), (3, 2, 9, 9), (4, 2, 5, 9)]


def test_a_link_that_a_class_may_not_use_is_left_out_before_its_routes_are_fixed():
    network = build(DIAMOND, zones=2)
    classes = [teq.UserClass("hgv", trips(2, {(1, 2): 5}), closed_links=[1])]
    flows = teq.assign(network.replace(toll=1.0), classes, route_set=network, **EXACT).flows
    assert flows[0] == flows[2] == 0 and flows[3] > 0


@pytest.mark.parametrize("listed_at", [0.0, 1.0])
def test_turn_penalties_are_held_too(listed_at):
    network = build(DIAMOND, zones=2).replace(turn_links=[[0, 2], [0, 4]], turn_penalty=listed_at)
    held = network.replace(turn_penalty=6.0)  # so that node 4 is nearer by its own link
    demand = trips(2, {(1, 2): 5})

    def flows(penalty, route_set=held):
        roads = network.replace(turn_penalty=penalty)
        return teq.assign(roads, demand, route_set=route_set, **EXACT).flows

    assert_close(flows(6.0), flows(6.0, "efficient"))
    assert torch.equal(flows(0.0) > 0, flows(6.0) > 0)
    assert not torch.equal(flows(0.0) > 0, flows(0.0, "efficient") > 0)
    one = torch.ones(2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(flows, one, eps=1e-5, fast_mode=True)


def test_a_set_that_cannot_be_held_is_refused():
    network, demand, _ = tolled(0)
    with pytest.raises(teq.InputError, match="other links or zones"):
        teq.assign(network, demand, route_gamma=GAMMA, route_set=tolled(1)[0])
    with pytest.raises(teq.InputError, match="route_set must be"):
        teq.assign(network, demand, route_gamma=GAMMA, route_set=[network])


def test_a_dual_keeps_its_set_while_its_tolls_are_trained_in_place():
    network, demand, toll = tolled(2)
    trained = torch.nn.Parameter(torch.zeros_like(toll))
    roads = network.replace(toll=trained)
    dual = teq.AssignmentDual(roads, demand, GAMMA, route_set="efficient")
    with torch.no_grad():
        trained += toll
    (gradient,) = torch.autograd.grad(dual(), trained)
    flows = dial_flows(network, network.free_flow_time, network.free_flow_time + toll, demand)
    assert_close(gradient / gradient.sum(), flows / flows.sum())
