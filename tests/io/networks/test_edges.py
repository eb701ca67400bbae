import pytest
import torch

import torcheq as teq
from tests.support import random_network

EDGES = torch.tensor([[0, 0, 2], [1, 2, 1]])
FIELDS = {"free_flow_time": torch.tensor([10.0, 4.0, 4.0]), "capacity": 10}


def test_it_is_the_network_that_its_tensors_came_from():
    network, demand = random_network(2, awkward=True)
    fields = {k: getattr(network, k) for k in ("free_flow_time", "alpha", "beta", "closed")}
    capacity = network.capacity.repeat(2, 1).requires_grad_()
    edges = torch.stack([network.tail, network.head]).int()
    built = teq.Network.from_edge_index(edges, network.zone_nodes, capacity=capacity, **fields)
    edges.zero_()
    result = teq.assign(built, demand)
    with torch.no_grad():  # a result that may be differentiated is settled further
        assert torch.equal(teq.assign(built, demand).flows[1], teq.assign(network, demand).flows)
    result.total_time[0].backward()
    assert capacity.grad[0].any() and not capacity.grad[1].any()


@pytest.mark.parametrize("zones", [2, [0, 1], torch.arange(2), torch.tensor([True, True, False])])
def test_zones_and_defaults(zones):
    network = teq.Network.from_edge_index(EDGES, zones, **FIELDS)
    assert (network.zone_ids, network.link_ids, network.num_nodes) == ((0, 1), (0, 1, 2), 3)
    assert network.dtype == network.capacity.dtype == torch.float32
    result = teq.assign(network, [[0, 10], [0, 0]])
    assert result.skims[0, 1].item() == pytest.approx(8 * 1.15)


def test_labels_closed_zones_and_nodes_without_links():
    network = teq.Network.from_edge_index(
        EDGES.numpy(), [2, 0], node_ids="abcd", through_zones=False, free_flow_time=1, capacity=2
    )
    assert (network.zone_ids, network.dtype) == (("c", "a"), torch.float64)
    assert network.closed.tolist() == [True, False, True, False]
    assert teq.Network.from_edge_index(EDGES, 2, num_nodes=5, **FIELDS).num_nodes == 5


@pytest.mark.parametrize(
    ("edges", "zones", "more", "words"),
    [
        (EDGES.T, 2, {}, r"must be \[2, links\]"),
        (EDGES / 1, 2, {}, "edge_index must hold node indices"),
        (EDGES, [0, -1], {}, "zones must hold node indices"),
        (EDGES, [], {}, "zones must be a list"),
        (EDGES, [0, 0], {}, "Two zones share"),
        (EDGES, [True, True], {}, "has node 2, but there are 2 nodes"),
        (EDGES, 2, {"toll": torch.ones(3, 1)}, r"toll has shape \[3, 1\]"),
        (EDGES, 2, {"link_ids": [1, 1, 2]}, "an id twice"),
        (EDGES, 2, {"closed": [0, 1, 0]}, "closed must be a mask"),
        (EDGES, 2, {"tail": EDGES[1]}, "edge_index and zones give tail"),
        (EDGES, 2, {"speed": 1}, "no field speed"),
    ],
)
def test_bad_arguments(edges, zones, more, words):
    with pytest.raises(teq.InputError, match=words):
        teq.Network.from_edge_index(edges, zones, **FIELDS | more)


def test_times_and_capacities_have_no_default():
    with pytest.raises(teq.InputError, match="needs capacity"):
        teq.Network.from_edge_index(EDGES, 2, free_flow_time=1.0)
