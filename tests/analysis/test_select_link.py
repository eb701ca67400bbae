import itertools

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests.support import braess, build, random_network, rough_city, trips


def test_each_of_braesss_three_routes_carries_two_trips():
    result = teq.assign(*braess(), gap=1e-12)
    shortcut, first = teq.select_link(result, 4), teq.select_link(result, 1)
    assert shortcut.flows.tolist() == pytest.approx([2, 0, 0, 2, 2])
    assert first.flows.tolist() == pytest.approx([4, 0, 2, 2, 2])
    assert_close(first.trips, trips(2, {(1, 2): 4}))


def assert_consistent(network, flows, selected, link):
    """The trips add up to the link's flow, and the flows carry just those trips."""
    assert float(selected.trips.sum()) == pytest.approx(float(flows[link]), abs=1e-8)
    assert float(selected.flows[link]) == pytest.approx(float(flows[link]), abs=1e-8)
    assert ((selected.flows >= 0) & (selected.flows <= flows + 1e-8)).all()
    net = np.bincount(network.head, selected.flows, network.num_nodes)
    net -= np.bincount(network.tail, selected.flows, network.num_nodes)
    net[network.zone_nodes] -= (selected.trips.sum(0) - selected.trips.sum(1)).numpy()
    assert abs(net).max() < 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_trips_add_up_to_the_flow_for_each_class_and_for_all(seed):
    network, demand = random_network(seed, awkward=True)
    classes = [teq.UserClass("car", demand), teq.UserClass("hgv", demand.T, pce=2.5)]
    result = teq.assign(network, classes)
    for link in range(0, network.num_links, 5):
        assert_consistent(network, result.flows, teq.select_link(result, link + 1), link)
        own = teq.select_link(result, link + 1, "hgv")
        assert_consistent(network, result.classes["hgv"].flows, own, link)


def test_trips_add_up_in_a_city_after_saving(tmp_path):
    network, demand = rough_city()
    teq.assign(network, demand, gap=1e-5).save(tmp_path)
    result = teq.load_result(tmp_path)
    for link in result.flows.topk(300).indices[::100].tolist():
        assert_consistent(network, result.flows, teq.select_link(result, link + 1), link)


def test_logit_routes_agree_with_a_list_of_every_route():
    ends = [(1, 3), (1, 3), (3, 4), (3, 4), (3, 4), (4, 2), (4, 2)]
    network = build([(*pair, 1 + k / 3, 5) for k, pair in enumerate(ends)], zones=2)
    result = teq.assign(network, trips(2, {(1, 2): 12}), route_gamma=1.0, residual=1e-10)
    routes = list(itertools.product([0, 1], [2, 3, 4], [5, 6]))
    uses = torch.tensor([[link in route for link in range(7)] for route in routes]).double()
    carried = 12 * (-uses @ result.costs).softmax(0)
    selected = teq.select_link(result, 4)
    assert_close(selected.flows, (carried * uses[:, 3]) @ uses)
    assert_consistent(network, result.flows, selected, 3)
    assert_close(teq.route_skims(result).distance[0, 1], carried @ uses @ network.length / 12)


@pytest.mark.parametrize("options", [{}, {"route_set": "efficient"}, {"max_links": 6}])
def test_logit_trips_add_up_in_every_route_set(options):
    network, demand = random_network(0)
    rough, exact = (
        teq.assign(network, demand, route_gamma=1.0, **accuracy, **options)
        for accuracy in ({"gap": 1e-4}, {"residual": 1e-10})
    )
    link = int(exact.flows.argmax())
    for result in (rough, exact):
        selected = teq.select_link(result, link + 1)
        assert_close(selected.trips.sum(), result.flows[link])
        assert_close(selected.flows[link], result.flows[link])


@pytest.mark.parametrize("options", [{}, {"route_gamma": 1.0, "residual": 1e-10}])
def test_a_trip_that_uses_several_of_a_set_counts_once(options):
    result = teq.assign(*braess(), gap=1e-12, **options)
    both = teq.select_link(result, {1, 5})  # every route takes one of them, and the shortcut both
    assert_close(both.trips, result.demand)
    assert_close(both.flows, result.flows)
    apart = [teq.select_link(result, link) for link in (2, 3)]
    assert_close(teq.select_link(result, [2, 3, 2]).flows, apart[0].flows + apart[1].flows)


def test_what_cannot_be_known_is_an_error():
    result = teq.assign(*braess())
    with pytest.raises(teq.InputError, match="no link with the id 0"):
        teq.select_link(result, [4, 0])
    with pytest.raises(teq.InputError, match="set of links is empty"):
        teq.select_link(result, [])
    with pytest.raises(teq.InputError, match="no user class 'bus'"):
        teq.select_link(result, 4, "bus")
