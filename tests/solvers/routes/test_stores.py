"""Both stores of routes do what their interface says."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests import judge
from tests.support import build, random_network
from torcheq.equilibrium import solved_of
from torcheq.routing.host_store import HostRoutes
from torcheq.travellers import Travellers

NETWORK, DEMAND = random_network(3, awkward=True)
DAYS = torch.tensor([4.0, 0.0, 9.0])[:, None, None] * DEMAND


@pytest.fixture(scope="module", params=["routes", "proximal"])
def samples(request):
    """Three samples of two classes, each as it was solved."""
    classes = [teq.UserClass("car", DAYS), teq.UserClass("van", DAYS / 3)]
    return [solved_of(x) for x in teq.assign(NETWORK, classes, method=request.param)]


def joined(samples):
    stores = [x.point.routes for x in samples]
    return stores[0].concatenate([stores[0].concatenate(stores[:2]), stores[2]])


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0], [1], [2, 2, 1, 0]])
def test_samples_can_be_joined_picked_and_taken_to_the_host(samples, order):
    routes = joined(samples)[order]
    demand = torch.cat([samples[k].point.demand for k in order])
    flows = torch.cat([samples[k].point.flows for k in order])
    assert len(routes) == len(order)
    assert_close(routes.load(demand), flows)
    assert_close(routes.on_host().load(demand), flows)


def test_along_is_the_transpose_of_load(samples):
    routes, generator = joined(samples), torch.Generator().manual_seed(0)
    trips = torch.rand(3, 2, *DEMAND.shape, generator=generator).double()
    values = torch.randn(3, 2, NETWORK.num_links, generator=generator).double()
    assert_close((routes.load(trips) * values).sum(2), (routes.along(values) * trips).sum((2, 3)))


def test_new_routes_are_the_best_and_take_no_trips(samples):
    solved = samples[2]
    point, routers = solved.point, Travellers(solved.problem, "scatter").routers
    wanted = (point.demand > 0) & ~torch.eye(len(DEMAND), dtype=torch.bool)
    costs = 0.1 + torch.rand(point.flows.shape, generator=torch.Generator().manual_seed(1)).double()
    routes = point.routes.with_best_routes(costs, wanted, routers)
    assert_close(routes.load(point.demand), point.flows)

    saved = routes.on_host().to_arrays()
    cheapest = np.full(wanted.shape[1:], np.inf)
    for route, step in enumerate(saved["route_end"]):
        pair = tuple(saved[f"route_{name}"][route] for name in ("class", "origin", "destination"))
        cost = 0.0
        while step >= 0:
            cost += costs[0, pair[0], saved["step_link"][step]].item()
            step = saved["step_parent"][step]
        cheapest[pair] = min(cheapest[pair], cost)
    skims = np.stack([judge.skims(NETWORK, row.numpy()) for row in costs[0]])
    np.testing.assert_allclose(cheapest[wanted[0]], skims[wanted[0]])


def test_the_saved_layout_gives_the_same_routes_back(samples):
    point = samples[0].point
    saved = point.routes.on_host().to_arrays()
    routes = HostRoutes.from_arrays(saved, point.routes.graph)
    np.testing.assert_equal(routes.to_arrays(), saved)
    assert_close(routes.load(point.demand), point.flows)


def test_saved_routes_may_come_in_any_order(samples):
    routes = samples[2].point.routes.on_host()
    saved = routes.to_arrays()
    order = np.random.default_rng(0).permutation(len(saved["route_end"]))
    shuffled = saved | {name: x[order] for name, x in saved.items() if name.startswith("route")}
    np.testing.assert_equal(HostRoutes.from_arrays(shuffled, routes.graph).to_arrays(), saved)


@pytest.mark.parametrize(
    ("damage", "fault"),
    [
        ({"step_link": [1, 1, 1]}, "a route is broken"),
        ({"route_destination": [2, 2, 2], "route_share": [0.5, 0.5, 1]}, "a route is broken"),
        ({"route_end": [0, 1, 1]}, "listed twice"),
        ({"route_origin": [0, 1, 1]}, "two origins share a step"),
        ({"route_share": [1, 1, 0.5]}, "do not add up to 1"),
        ({"step_parent": [-1, 1, -1]}, "out of range"),
    ],
)
def test_damaged_routes_are_refused(damage, fault):
    graph = build([(1, 2, 1, 1), (2, 3, 1, 1)], zones=3)._graph
    sound = {
        "step_parent": [-1, 0, -1],
        "step_link": [0, 1, 1],
        "route_class": [0, 0, 0],
        "route_origin": [0, 0, 1],
        "route_destination": [1, 2, 2],
        "route_end": [0, 1, 2],
        "route_share": [1.0, 1.0, 1.0],
        "classes": 1,
    }
    routes = HostRoutes.from_arrays({name: np.array(x) for name, x in sound.items()}, graph)
    assert routes.load(torch.ones(1, 1, 3, 3).double()).tolist() == [[[2, 2]]]
    with pytest.raises(teq.InputError, match=fault):
        HostRoutes.from_arrays({name: np.array(x) for name, x in (sound | damage).items()}, graph)
