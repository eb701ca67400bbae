"""Starts for each sample, and starts from a network with other links."""

import numpy as np
import pytest
import torch

import torcheq as teq
from tests.implicit.cases import number, town
from tests.support import build, random_network, trips
from torcheq.equilibrium import solved_of
from torcheq.network import LINK_FIELDS
from torcheq.network.matching import inverse

NETWORK, DEMAND = random_network(3)
DAYS = DEMAND * torch.tensor(np.random.default_rng(0).uniform(1, 4, (4, *DEMAND.shape)))


def classes(days):
    return [teq.UserClass("car", days), teq.UserClass("bus", days.mT / 9, pce=2.5)]


def two_stage(network, days, **options):
    return teq.two_stage(network, days.sum(-1), days.sum(-2), 6.0, **options)


def modes(network, days, **options):
    model = teq.demand.Modes(teq.demand.Elastic(days, 15.0, 30.0), {"bus": 20.0}, 5.0)
    return teq.solve(network, [teq.UserClass("car", model, pce=1.2)], **options)


MODELS = {
    "best": teq.assign,
    "logit": lambda *given, **options: teq.assign(*given, route_gamma=0.7, **options),
    "two stages": two_stage,
    "modes": modes,
    "classes": lambda network, days, **options: teq.assign(network, classes(days), **options),
}


@pytest.mark.parametrize("engine", ["auto", "scatter"])
@pytest.mark.parametrize("model", MODELS)
def test_a_reordered_or_partial_batch_takes_at_most_one_iteration(model, engine):
    def solve(order, start=None):
        return MODELS[model](NETWORK, DAYS[order], engine=engine, start=start)

    first = solve([0, 1, 2, 3])
    assert first.iterations.min() > 1
    assert solve([3, 0, 0], first[[3, 0, 0]]).iterations.max() <= 1
    again = solve([2, 1, 3], [first[2], None, first.detach()[-1:]])
    assert again.iterations[1] > 1 >= again.iterations[[0, 2]].max()
    torch.testing.assert_close(again.flows, first.flows[[2, 1, 3]], rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("engines", [("auto", "scatter"), ("scatter", "auto")])
def test_routes_pass_between_the_engines(engines):
    first = teq.assign(NETWORK, classes(DAYS[:2]), engine=engines[0])
    again = teq.assign(NETWORK, classes(DAYS[[1, 0]]), engine=engines[1], start=[*first][::-1])
    assert again.iterations.tolist() == [0, 0]


@pytest.mark.parametrize("method", ["frank-wolfe", "ustm"])
def test_methods_that_take_one_sample_at_a_time_take_a_list(method):
    first = teq.assign(NETWORK, DAYS[:2])
    again = teq.assign(NETWORK, DAYS[[1, 0]], method=method, gap=1e-4, start=[first[1], first[0]])
    assert again.iterations.tolist() == [0, 0]


def test_a_list_runs_over_the_first_dimension_or_over_all():
    days = DAYS.view(2, 2, *DEMAND.shape)
    first = teq.assign(NETWORK, days)
    for start in ([None, first[1]], [[None, None], [*first[1]]], (None, None, *first[1])):
        warm = teq.assign(NETWORK, days, start=start).iterations == 0
        assert warm.tolist() == [[False, False], [True, True]]
    assert teq.assign(NETWORK, DAYS[0], start=[first[0, 0]]).iterations == 0
    for start, words in [
        ([None] * 3, r"3 entries, but the batch has shape \[2, 2\]"),
        ([first, first], "is a batch of 4, where the batch has 2"),
        ([None, first.flows], "not Tensor"),
    ]:
        with pytest.raises(teq.InputError, match=words):
            teq.assign(NETWORK, days, start=start)


def changed(network, links, seed=0, renumber=False):
    """With these links, in this order, and with nodes and zones shuffled. Also the zones' order."""
    rng = np.random.default_rng(seed)
    nodes, zones = rng.permutation(network.num_nodes), rng.permutation(network.num_zones)
    place = torch.tensor(nodes.argsort())
    ids = range(len(links)) if renumber else [network.link_ids[k] for k in links]
    return zones, network.replace(
        **{name: getattr(network, name)[links] for name in LINK_FIELDS},
        tail=place[network.tail[links]],
        head=place[network.head[links]],
        zone_nodes=place[network.zone_nodes[zones]],
        closed=network.closed[nodes],
        link_ids=tuple(ids),
        node_ids=tuple(network.node_ids[k] for k in nodes),
        zone_ids=tuple(network.zone_ids[k] for k in zones),
    )


@pytest.mark.parametrize("engine", ["auto", "scatter"])
@pytest.mark.parametrize("model", MODELS)
def test_a_network_in_another_order_is_already_solved(model, engine):
    first = MODELS[model](NETWORK, DAYS[0], engine=engine)
    links = np.random.default_rng(1).permutation(NETWORK.num_links)
    zones, network = changed(NETWORK, links, renumber=model == "best")
    again = MODELS[model](network, DAYS[0][zones][:, zones], engine=engine, start=first)
    assert again.iterations <= 1 < first.iterations


@pytest.mark.parametrize("seed", range(6))
def test_schemes_that_add_and_remove_links_are_exact(seed):
    whole, demand = random_network(seed, awkward=True)
    rng, results = np.random.default_rng(seed), [None]
    options = {"gap": 1e-11, "engine": ("auto", "scatter")[seed % 2]}
    ring = 2 * whole.num_nodes  # these links connect every node
    for turn in range(3):
        extra = ring + np.flatnonzero(rng.random(whole.num_links - ring) < 0.6)
        zones, network = changed(whole, rng.permutation(np.r_[:ring, extra]), turn)
        own = demand[zones][:, zones]
        results.append(teq.assign(network, own, start=results[-1], **options))
        cold = teq.assign(network, own, gap=1e-11)
        torch.testing.assert_close(results[-1].objective, cold.objective, rtol=1e-9, atol=0)


@pytest.mark.parametrize("method", ["routes", "frank-wolfe"])
def test_flows_that_add_up_without_a_bridge_are_not_taken_for_routes(method):
    rows = [(1, 3, 1, 9), (3, 4, 1, 9), (4, 2, 1, 9), (1, 2, 9, 9)]
    rows += [(b, a, *rest) for a, b, *rest in rows]
    base, demand = build(rows, zones=2), trips(2, {(1, 2): 5, (2, 1): 5})
    zones, scheme = changed(base, [0, 2, 3, 4, 6, 7])
    start = teq.assign(base, demand, method=method)
    result = teq.assign(scheme, demand[zones][:, zones], method="frank-wolfe", start=start)
    assert result.flows.tolist() == [0, 0, 5, 0, 0, 5]


def test_routes_close_a_gap_of_one_link_and_merge():
    rows = [(1, 3, 1, 9), (3, 4, 1, 9), (3, 4, 1, 9), (4, 2, 1, 9), (1, 5, 1, 9), (5, 2, 2, 9)]
    demand = trips(2, {(1, 2): 60})
    routes = solved_of(teq.assign(build(rows, zones=2), demand)).point.routes
    assert len(routes.to_arrays()["route_end"]) == 3
    for links, flows in [([0, 2, 3, 4], [60, 60, 60, 0]), ([0, 4], [0, 0])]:
        graph = build([rows[k] for k in links], zones=2)._graph
        moved = routes.transferred(graph, inverse(np.array(links), 6), np.arange(2))
        moved = moved.from_arrays(moved.to_arrays(), graph)  # which checks that they are routes
        assert moved.load(demand[None, None])[0, 0].tolist() == flows
        assert len(moved.to_arrays()["route_end"]) == any(flows)


@pytest.mark.parametrize("model", ["best", "two stages"])
def test_a_scheme_may_add_or_remove_a_zone(model):
    fewer = NETWORK.replace(zone_nodes=NETWORK.zone_nodes[1:], zone_ids=NETWORK.zone_ids[1:])
    cases = [(NETWORK, DAYS[0]), (fewer, DAYS[0, 1:, 1:])]
    cold = [MODELS[model](*case, gap=1e-11) for case in cases]
    for case, expected, start in zip(cases, cold, cold[::-1], strict=True):
        warm = MODELS[model](*case, gap=1e-11, start=start)
        torch.testing.assert_close(warm.objective, expected.objective, rtol=1e-9, atol=0)


def test_hard_capacities_start_from_another_network():
    network, demand = town()
    network = network.replace(
        delay=teq.delays.HardCapacity(), capacity=number(2) * network.capacity
    )
    zones, scheme = changed(network, np.arange(network.num_links)[::-1].copy())
    first = teq.assign(network, demand)
    again = teq.assign(scheme, demand[zones][:, zones], start=first)
    torch.testing.assert_close(again.objective, first.objective)


@pytest.mark.parametrize("engine", ["auto", "scatter"])
def test_routes_survive_turns_being_listed_and_dropped(engine):
    turns = (NETWORK.head[:, None] == NETWORK.tail).nonzero()[::3]
    slight = NETWORK.replace(turn_links=turns, turn_penalty=1e-10)
    plain = teq.assign(NETWORK, DAYS[:2], gap=1e-12)
    turning = teq.assign(slight, DAYS[:2], engine=engine, start=plain)
    assert turning.iterations.max() == 0
    assert teq.assign(NETWORK, DAYS[1], engine=engine, start=turning[1]).iterations == 0
    assert teq.assign(slight, DAYS[[1, 0]], start=[turning[1], turning[0]]).iterations.max() == 0

    banned = slight.replace(turn_penalty=torch.where(turns[:, 0] % 4 == 0, torch.inf, 1.0))
    results = [
        teq.assign(banned, DAYS[0], gap=1e-11, engine=engine, start=x) for x in (plain, None)
    ]
    torch.testing.assert_close(*(x.objective for x in results), rtol=1e-9, atol=0)


@pytest.mark.parametrize("method", ["routes", "frank-wolfe"])
@pytest.mark.parametrize("first", ["routes", "frank-wolfe"])
def test_trips_that_respond_recover_from_removed_links(first, method):
    start = modes(NETWORK, DAYS[0], method=first, gap=1e-3)
    zones, network = changed(NETWORK, np.arange(28))
    results = [
        modes(
            network, DAYS[0][zones][:, zones], method=method, gap=1e-3, start=x, max_iterations=300
        )
        for x in (start, None)
    ]
    torch.testing.assert_close(*(x.objective for x in results), rtol=1e-3, atol=0)
    assert results[0].iterations <= 2 * results[1].iterations
