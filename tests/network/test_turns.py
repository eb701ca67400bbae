"""A network's list of turns, the graph that it expands to, and skims on that."""

import dataclasses

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves

import torcheq as teq
from tests.support import build, grid, random_network
from tests.turning import all_turns, best_skims, logit_skims, with_random_turns
from torcheq.network import LINK_FIELDS
from torcheq.network.network import Features

INF = float("inf")


def crossing():
    """Four two-way roads from the closed zones to node 5. Links 0 to 3 lead in, and 4 to 7 out."""
    links = [(zone, 5, 1, 9) for zone in range(1, 5)] + [(5, zone, 1, 9) for zone in range(1, 5)]
    return build(links, zones=4, closed=4)


def agree(a, b):
    torch.testing.assert_close(a, b, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("engine", ["auto", "scatter"])
@pytest.mark.parametrize("seed", range(6))
def test_skims_are_those_of_the_graph_of_links(seed, engine):
    network, _ = random_network(seed, awkward=seed % 2)
    network = with_random_turns(network, seed, slowed=[0.03, 0.2, 0.6][seed % 3])
    costs = network.free_flow_time + 0.5

    def skim(*args, **options):
        return teq.skim(network, costs, *args, engine=engine, **options)

    agree(skim(), best_skims(network, costs))
    agree(skim(0.2), logit_skims(network, costs, 0.2))
    agree(skim(2.0, max_links=3), logit_skims(network, costs, 2.0, 3))
    efficient = skim(2.0, route_set="efficient")
    assert torch.equal(efficient.isinf(), skim().isinf())
    if not seed % 2:  # the judge has no rule for links that cost nothing
        agree(efficient, logit_skims(network, costs, 2.0, efficient=True))


@pytest.mark.parametrize("options", [{}, {"max_links": 4}, {"route_set": "efficient"}])
@pytest.mark.parametrize("gamma", [0.0, 0.2])
def test_turns_that_cost_nothing_change_no_route_set(gamma, options):
    plain, _ = random_network(1, awkward=True)
    penalty = torch.zeros(len(all_turns(plain)), dtype=torch.float64, requires_grad=True)
    network = plain.replace(turn_links=all_turns(plain), turn_penalty=penalty)
    costs = plain.free_flow_time + 0.5
    agree(*(teq.skim(x, costs, gamma, **options) for x in (network, plain)))


def test_loading_gives_the_flows_of_links_and_of_listed_turns():
    penalty = torch.tensor([0.0, 2.0], dtype=torch.float64, requires_grad=True)
    network = crossing().replace(turn_links=[[0, 5], [2, 7]], turn_penalty=penalty)
    costs, demand = network.free_flow_time.clone().requires_grad_(), torch.arange(16.0).view(4, 4)
    flows, turned = torch.autograd.grad((demand * teq.skim(network, costs)).sum(), (costs, penalty))
    demand.fill_diagonal_(0)
    assert flows.tolist() == [*demand.sum(1), *demand.sum(0)] and turned.tolist() == [1, 11]
    batch = network.replace(turn_penalty=[[1.0, 0.0], [INF, 0.0]])
    assert teq.skim(batch, costs)[:, 0, 1].tolist() == [3, INF]


@pytest.mark.parametrize(("penalty", "added"), [(0.0, (0, 0)), (INF, (1, 1)), (1.0, (3, 4))])
def test_one_turn_adds_the_fewest_nodes_and_links(penalty, added):
    network = crossing().replace(turn_links=[[0, 5]], turn_penalty=penalty)
    plain, graph = network._graph, network._routing_graph
    assert (graph.num_nodes - plain.num_nodes, graph.num_links - plain.num_links) == added


def test_other_penalties_and_more_bans_keep_the_graph():
    network = with_random_turns(grid()[0])
    for penalty in 2 * network.turn_penalty, INF:
        other = network.replace(turn_penalty=penalty)
        assert other._turns.fitted(other.turn_penalty, False).graph is network._routing_graph


@pytest.mark.parametrize(
    ("links", "penalty", "message"),
    [
        ([[0, 1]], [1.0], r"from link 1 \(1 -> 5\) to link 2 \(2 -> 5\) cannot be made"),
        ([[0, 5], [0, 5]], 1.0, "is listed twice"),
        ([[0, 8]], 1.0, "link indices from 0 to 7"),
        ([0, 5], 1.0, r"shape \[turns, 2\]"),
        ([[0, 5]], [1.0, 2.0], "turn_links lists 1 turns"),
        ([[0, 5]], None, "turn_links lists 1 turns"),
        (None, [1.0], "turn_links lists 0 turns"),
    ],
)
def test_turns_that_make_no_sense_are_refused(links, penalty, message):
    with pytest.raises(teq.InputError, match=message):
        crossing().replace(turn_links=links, turn_penalty=penalty)


def test_turns_and_shapes_stay_with_their_links():
    network = crossing().replace(turn_links=[[0, 5], [2, 7], [3, 4]], turn_penalty=[1, 2, 3])
    points = np.arange(32.0).reshape(16, 2)
    features = Features(tuple("abcdefgh"), points, np.arange(0, 17, 2), "EPSG:3735")
    network = dataclasses.replace(network, _features=features, coordinates=torch.zeros(5, 2))
    kept = [7, 6, 4, 3, 2, 1, 0]
    fields = {name: getattr(network, name)[kept] for name in ("tail", "head", *LINK_FIELDS)}
    fewer = network.replace(**fields, link_ids=tuple(k + 1 for k in kept))
    assert fewer.turn_links.tolist() == [[4, 0], [3, 2]] and fewer.turn_penalty.tolist() == [2, 3]
    assert fewer._features.names == tuple("hgedcba")
    assert np.array_equal(fewer._features.points, points.reshape(8, 2, 2)[kept].reshape(-1, 2))
    moved = network.replace(coordinates=torch.eye(5, 2))._features
    assert np.diff(moved.first_point).tolist() == [0, 0, 2, 2] * 2 and moved.crs == "EPSG:3735"
    assert network.replace(coordinates=torch.ones(5, 2))._features.crs is None


def test_a_network_without_turns_has_no_penalties_even_if_it_was_pickled_before_them():
    state, network = dict(vars(crossing())), object.__new__(teq.Network)
    for name in ("turn_links", "turn_penalty", "_turns", "_expanded"):
        state.pop(name, None)
    network.__setstate__(state)
    assert network.turn_links is None and network.turn_penalty.shape == (0,)
    listed = network.to(torch.float32).replace(turn_links=[[0, 5]], turn_penalty=1)
    assert len(tree_leaves(listed)) == len(tree_leaves(network)) + 1
    assert listed.to(torch.float64).turn_penalty.dtype == torch.float64
    assert listed.replace(turn_links=None).turn_penalty.shape == (0,)
