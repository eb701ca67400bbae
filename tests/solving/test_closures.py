"""Closures for each sample, and tolls and costs for each class."""

import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests import judge
from tests.support import build, random_network, trips
from tests.turning import with_random_turns

TIGHT = {"gap": 1e-13, "residual": 1e-11, "strict": False}


def uniform(seed, *shape):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def closures(network, seed, samples):
    """Masks that each close a few links, and leave a route between all zones."""
    masks = (uniform(seed, 40, network.num_links) > 0.12).numpy()
    fit = [x for x in masks if np.isfinite(judge.skims(network, np.where(x, 1, np.inf))).all()]
    return torch.tensor(np.array([x for x in fit if not x.all()][:samples]))


def without_closed(network, mask):
    """The network with the closed links really taken out."""
    names = ("tail", "head", "free_flow_time", "capacity", "alpha", "beta", "toll", "length")
    kept = {name: getattr(network, name)[mask] for name in (*names, "background")}
    return network.replace(link_ids=tuple(np.array(network.link_ids)[mask].tolist()), **kept)


def gravity(demand):
    return teq.demand.Gravity(demand.sum(-1), demand.sum(-2), 4.0)


MODELS = {
    "assign": teq.assign,
    "scatter": lambda *given, **x: teq.assign(*given, engine="scatter", **x),
    "walks": lambda *given, **x: teq.assign(*given, route_gamma=0.3, **x),
    "efficient": lambda *given, **x: teq.assign(
        *given, route_gamma=0.5, route_set="efficient", **x
    ),
    "gravity": lambda network, demand, **x: teq.solve(network, gravity(demand), **x),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("has_turns", [False, True])
def test_a_closed_link_is_as_good_as_removed(model, has_turns):
    network, demand = random_network(3)
    masks = closures(network, 0, 2)
    if has_turns:
        network = with_random_turns(network, banned=0.0)
    batch = MODELS[model](network.replace(open_links=masks), demand, **TIGHT)
    for mask, result in zip(masks, batch, strict=True):
        alone = MODELS[model](without_closed(network, mask), demand, **TIGHT)
        assert_close(result.flows[mask], alone.flows, rtol=1e-6, atol=1e-6)
        assert_close(result.skims, alone.skims)
        assert (result.flows[~mask] == 0).all()
        assert result.costs.isinf().tolist() == (~mask).tolist()


def two_ways():
    """Zone 1 to zone 2, by a link of time 10 + f/10 or one of time 15 + f/10."""
    return build([(1, 2, 10, 100, 1, 1), (1, 2, 15, 150, 1, 1)], 2), trips(2, {(1, 2): 100})


def test_a_sample_that_is_cut_off_spoils_no_other():
    network, demand = two_ways()
    capacity = network.capacity.clone().requires_grad_()
    masks = torch.tensor([[True, True], [False, False], [False, True]])
    network = network.replace(capacity=capacity, open_links=masks)
    with pytest.raises(teq.InputError, match=r"Sample \[1\].*no route.*open_links closes link"):
        teq.assign(network, demand)

    result = teq.assign(network, demand, strict=False)
    assert list(result.failures) == [(1,)]
    assert_close(result.flows[[0, 2]], torch.tensor([[75.0, 25], [0, 100]]).double())
    result.total_time[2].backward()
    assert_close(capacity.grad, torch.tensor([0, -15 * 100**2 / 150**2], dtype=torch.float64))

    with pytest.warns(teq.InputWarning, match="dropped"):
        assert teq.assign(network, demand, unreachable="drop").dropped.tolist() == [0, 100, 0]


def test_only_a_closed_link_may_have_no_capacity():
    network, demand = two_ways()
    network = network.replace(capacity=[0.0, 150.0])
    assert teq.assign(network.replace(open_links=[False, True]), demand).flows.tolist() == [0, 100]
    with pytest.raises(teq.InputError, match="capacity 0"):
        teq.assign(network.replace(open_links=[True, True]), demand)


@pytest.mark.parametrize("mask", [[1, 0], torch.ones(2), [True], "ab"])
def test_what_is_no_mask_of_the_links_is_refused(mask):
    with pytest.raises(teq.InputError, match="open_links"):
        two_ways()[0].replace(open_links=mask)


@pytest.mark.parametrize("options", [{}, {"route_gamma": 0.5, "route_set": "efficient"}])
def test_a_layer_starts_well_from_other_closures(options):
    network, demand = random_network(4)
    masks = closures(network, 1, 3)
    layer = teq.nn.Assignment(network.replace(open_links=masks[2]), **TIGHT, **options).double()
    for mask in masks:
        wanted = teq.assign(network.replace(open_links=mask), demand, **TIGHT, **options)
        assert_close(layer(demand, open_links=mask).flows, wanted.flows, rtol=1e-6, atol=1e-6)


def test_vmap_maps_over_closures():
    network, demand = random_network(4)
    masks = closures(network, 1, 2)

    def flows(mask):
        trucks = teq.UserClass("truck", demand, closed_links=~mask)
        return teq.assign(network.replace(open_links=masks[0] | mask), [trucks]).flows

    wanted = teq.assign(network.replace(open_links=masks), demand, gap=1e-13).flows
    assert_close(torch.func.vmap(flows)(masks), wanted, rtol=1e-3, atol=1e-2)


def fleet(demand, tolls, costs, closed):
    return [
        teq.UserClass("car", 0.3 * demand),
        teq.UserClass("hov", 0.9 * demand, toll=tolls, toll_factor=0.5),
        teq.UserClass("truck", 0.5 * demand, pce=2.0, link_costs=costs, closed_links=closed),
    ]


def study(seed):
    network, demand = random_network(seed)
    links = network.num_links
    network = network.replace(toll=uniform(1, links), toll_factor=2.0, distance_factor=0.0)
    return network, demand, uniform(2, 2, links), uniform(3, links), ~closures(network, 2, 2)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{}, {"engine": "scatter"}, {"route_gamma": 0.3}])
def test_independent_code_confirms_the_gap(seed, options):
    network, demand, tolls, costs, closed = study(seed)
    batch = teq.assign(network, fleet(0.5 * demand, tolls, costs, closed), **TIGHT, **options)
    for k, result in enumerate(batch):
        truck_costs = (2 * network.toll + costs).masked_fill(closed[k], torch.inf)
        fixed = [2 * network.toll, 0.5 * tolls[k], truck_costs]
        classes = [
            judge.Travellers((x.flows * x.pce).numpy(), (x.demand * x.pce).numpy(), cost.numpy())
            for x, cost in zip(result.classes.values(), fixed, strict=True)
        ]
        if "route_gamma" in options:
            times = judge.bpr_times(network, result.flows)
            for flows, cars, cost, _ in classes:
                assert_close(flows, judge.logit(network, times + cost, cars, 0.3)[1])
        else:
            assert abs(judge.duality(network, classes).gap) < 1e-11
        assert (result.classes["truck"].flows[closed[k]] == 0).all()


@pytest.mark.parametrize("variant", ["assign", "scatter", "walks", "turns", "gravity"])
def test_gradients_in_a_classs_costs_match_finite_differences(variant):
    network, demand, tolls, costs, closed = study(5)
    network = network.replace(open_links=~closed[1] | (uniform(9, network.num_links) > 0.5))
    if variant == "turns":
        network = with_random_turns(network, banned=0.0)
    options = {"scatter": {"engine": "scatter"}, "walks": {"route_gamma": 0.3}}.get(variant, {})
    directions = uniform(6, 2, network.num_links) - 0.5

    def loss(steps, **more):
        moved = tolls[0] + steps[0] * directions[0], costs + steps[1] * directions[1]
        classes = fleet(demand, *moved, closed[1])
        if variant == "gravity":
            classes[2] = teq.UserClass("truck", gravity(demand), link_costs=moved[1])
        result = teq.solve(network, classes, **options, **more)
        return (result.flows - 50).square().sum() + result.classes["hov"].flows.square().sum()

    def gradient(steps, **more):
        return torch.autograd.functional.jacobian(lambda x: loss(x, **more), steps)

    zero, nudges = torch.zeros(2).double(), 1e-4 * torch.eye(2).double()
    wanted = torch.stack([loss(h, **TIGHT) - loss(-h, **TIGHT) for h in nudges]) / 2e-4
    assert wanted.abs().min() > 0
    assert_close(gradient(zero), wanted, rtol=1e-4, atol=0)
    if variant in ("assign", "walks"):
        curvature = (gradient(nudges[1], **TIGHT) - gradient(-nudges[1], **TIGHT)) / 2e-4
        assert_close(
            torch.autograd.functional.hessian(loss, zero)[1], curvature, rtol=1e-3, atol=1e-6
        )


def test_the_slope_at_zero_link_costs_lies_between_its_two_sides():
    network, demand = two_ways()

    def first_link(cost):
        trucks = teq.UserClass("truck", 0.9 * demand, link_costs=cost * torch.tensor([1.0, 0]))
        return teq.assign(network, [teq.UserClass("car", 0.1 * demand), trucks]).flows[0]

    # Trucks are on both links on either side, so f = 75 − 5 × cost.
    assert torch.func.grad(first_link)(torch.zeros((), dtype=torch.float64)) == pytest.approx(-5)


def test_training_recovers_three_classes_link_costs():
    """Costs can be told only up to a potential at each node, so compare differences of routes."""
    network = build([(1, 2, 10, 100), (1, 2, 11, 120), (1, 2, 12, 90)], 2)
    demand = trips(2, {(1, 2): 100})
    truth = torch.tensor([[0, 1.0, 0.5], [0, 0.2, 2.0], [0, -1.0, 0.7]], dtype=torch.float64)
    layer = teq.nn.Assignment(network, route_gamma=2.0)

    def flows(costs):
        classes = [teq.UserClass(f"c{k}", demand, link_costs=x) for k, x in enumerate(costs)]
        return torch.stack([part.flows for part in layer(classes).classes.values()])

    observed, costs = flows(truth), torch.zeros_like(truth, requires_grad=True)
    optimizer = torch.optim.LBFGS([costs], max_iter=40, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = (flows(costs) - observed).square().mean()
        loss.backward()
        return loss

    optimizer.step(closure)
    assert_close(costs.detach() - costs.detach()[:, :1], truth, rtol=0, atol=1e-3)


def test_costs_that_are_no_numbers_are_named():
    network, demand = two_ways()
    for terms, fault in [
        ({"toll": [0, torch.nan]}, "toll of class 'hov' is nan on link"),
        ({"link_costs": [torch.inf, 0]}, "use closed_links"),
        ({"link_costs": -11.0}, "costs -1 when empty"),
        ({"toll": [1.0, 2, 3]}, r"toll of class 'hov' has shape \[3\]"),
        ({"toll": torch.ones(3, 2), "link_costs": torch.ones(2, 2)}, "do not broadcast: toll of"),
    ]:
        with pytest.raises(teq.InputError, match=fault):
            teq.assign(network, [teq.UserClass("hov", demand, **terms)])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_closures_and_costs_are_stored_and_inherited_by_a_pivot(tmp_path, dtype):
    network, demand, tolls, costs, closed = study(1)
    network = network.replace(open_links=~closed[0]).to(dtype)
    classes = fleet(demand.to(dtype), tolls[0], costs, closed[0])
    base = teq.assign(network, classes, gap=1e-12)
    base.save(tmp_path)
    for stored in (teq.load_result(tmp_path), pickle.loads(pickle.dumps(base)), base.to(dtype)):
        assert stored.network.open_links.tolist() == (~closed[0]).tolist()
        assert_close(stored.classes["hov"].toll, tolls[0].to(dtype))
        assert stored.classes["car"].toll is None
        pivots = [
            teq.UserClass(name, teq.demand.Gravity.pivot(part, 5.0))
            for name, part in stored.classes.items()
        ]
        assert_close(teq.solve(network, pivots).flows, base.flows, rtol=1e-4, atol=1e-3)
        reopened = teq.solve(network.replace(open_links=None), pivots)
        assert reopened.classes["truck"].costs.isinf().tolist() == closed[0].tolist()


def test_a_pivot_asks_for_a_classs_toll_on_a_new_link():
    demand = trips(2, {(1, 2): 100})
    network = build([(1, 2, 10, 100), (2, 1, 10, 100)], 2)
    scheme = build([(1, 2, 10, 100), (2, 1, 10, 100), (1, 2, 9, 100)], 2).replace(toll=5.0)

    def pivoted(in_base, **stated):
        part = teq.assign(network, [teq.UserClass("hov", demand, toll=in_base)]).classes["hov"]
        hov = teq.UserClass("hov", teq.demand.Gravity.pivot(part, 5.0), **stated)
        return teq.solve(scheme, [hov]).classes["hov"].toll.tolist()

    assert pivoted(0.0) == [0, 0, 0]  # it was exempt, and stays so
    assert pivoted([1.0, 0.0], toll=[1.0, 0.0, 2.0]) == [1, 0, 2]
    with pytest.raises(teq.InputError, match="State the class's toll again"):
        pivoted([1.0, 0.0])
