import numpy as np
import pytest
import torch
from torch.func import grad, grad_and_value, jacfwd, jvp, vmap
from torch.testing import assert_close

import torcheq as teq
from tests.support import build, nine_nodes, random_network, trips
from tests.turning import with_random_turns


def tolled(seed):
    network, demand = random_network(seed, awkward=True)
    noise = torch.rand(2, network.num_links, generator=torch.Generator().manual_seed(seed))
    return network.replace(toll=noise[0].double(), length=noise[1].double()), demand


@pytest.mark.parametrize("seed", range(3))
def test_skims_make_up_the_cost_and_the_totals(seed):
    network, demand = tolled(seed)
    classes = [
        teq.UserClass("car", demand, toll_factor=2.0, distance_factor=0.5),
        teq.UserClass("hgv", demand.T, pce=2.0, toll_factor=0.25, distance_factor=3.0),
    ]
    result = teq.assign(network, classes, gap=1e-13)
    for user in classes:
        own, skims = result.classes[user.name], teq.route_skims(result, user.name)
        cost = skims.time + user.toll_factor * skims.toll + user.distance_factor * skims.distance
        assert_close(cost, own.skims, rtol=1e-6, atol=1e-6)
        for skim, per_link in zip(skims, (result.times, network.length, network.toll), strict=True):
            assert_close((own.demand * skim).sum(), own.flows @ per_link)


@pytest.mark.parametrize("method", ["routes", "frank-wolfe"])
def test_pairs_without_trips_or_without_a_route(method):
    network = build([(1, 2, 3, 10), (2, 3, 4, 10), (1, 3, 9, 10)], zones=3, toll=[1, 0.5, 0])
    skims = teq.route_skims(teq.assign(network, trips(3, {(1, 2): 10}), method=method))
    assert skims.time[0].tolist() == pytest.approx([0, 3.45, 7.45])
    assert skims.toll.tolist() == [[0, 1, 1.5], [torch.inf, 0, 0.5], [torch.inf, torch.inf, 0]]


def test_a_system_optimum_routes_by_marginal_cost():
    # The first link takes 2 with its traffic, but one more vehicle costs 3: more than the second.
    links = [(1, 2, 1, 10, 1, 1), (3, 1, 1, 1, 0, 1), (3, 2, 3.5, 1, 0, 1)]
    result = teq.assign(build(links, zones=3), trips(3, {(1, 2): 10}), system_optimum=True)
    assert teq.route_skims(result).time[:, 1].tolist() == pytest.approx([2, 0, 3.5])


def test_a_logit_skim_is_the_mean_over_the_listed_routes():
    network, demand = nine_nodes()
    values = noise(0, network.num_links)
    result = teq.assign(network, demand, route_gamma=2.0, route_set="efficient")
    routes = teq.pair_routes(result, 2, 3)
    sums = [sum(values[link - 1] for link in links) for links in routes.links]
    assert len(routes) > 1
    assert_close(teq.attribute_skim(result, values)[1, 2], sum(routes.share * sums))


def test_a_toll_moves_trips_to_the_longer_of_two_tied_routes():
    # With times 1 + f and 2 + f and 5 trips, the first link has (6 − toll) / 2 of them.
    network = build([(1, 2, 1, 1, 1, 1), (1, 2, 2, 2, 1, 1)], zones=2, length=[3.0, 7.0])
    toll = torch.tensor([1.0, 0.0], dtype=torch.float64, requires_grad=True)
    skims = teq.route_skims(teq.assign(network.replace(toll=toll), trips(2, {(1, 2): 5})))
    expected = [(4.0, [0.1, -0.1]), (5.0, [0.4, -0.4]), (0.5, [0.4, 0.6])]
    for skim, (value, slopes) in zip(skims, expected, strict=True):
        (gradient,) = torch.autograd.grad(skim[0, 1], toll, retain_graph=True)
        assert [skim[0, 1].item(), *gradient.tolist()] == pytest.approx([value, *slopes])


def noise(seed, *shape):
    return torch.from_numpy(np.random.default_rng(seed).random(shape))


CASES = {
    "empty pairs": {},
    "scatter": {"engine": "scatter"},
    "optimum": {"system_optimum": True},
    "turns": {},
    "classes turns closures": {},
    "gravity": {},
    "logit": {"route_gamma": 1.0},
    "logit classes turns closures": {"route_gamma": 0.5},
    "logit optimum": {"route_gamma": 2.0, "system_optimum": True, "max_links": 6},
    "logit gravity": {"route_gamma": 2.0, "route_set": "held"},
}


def skims_of(case, **accuracy):
    """A function from three numbers, which move every kind of input, to some skims."""
    network, demand = random_network(2)
    links = network.num_links
    network = network.replace(capacity=network.capacity / 4, toll=noise(1, links))
    if "turns" in case:
        network = with_random_turns(network)
    if "closures" in case:
        is_open = torch.arange(links) < links - 2
        network = network.replace(open_links=is_open, capacity=network.capacity * is_open)
    if case == "empty pairs":
        demand = 1.5 * demand * (noise(2, 5, 5) < 0.6)
    held = {"route_set": network} if "route_set" in CASES[case] else {}

    def skims(point):
        changed = network.replace(
            toll=network.toll + point[0] * noise(3, links),
            capacity=network.capacity * (1 + 0.1 * point[1] * noise(4, links)),
        )
        if "turns" in case:
            changed = changed.replace(turn_penalty=network.turn_penalty + point[0] / 2)
        wanted = demand * (1 + 0.2 * point[2] * noise(5, 5, 5))
        name = None
        if "gravity" in case:
            wanted = teq.demand.Gravity(wanted.sum(1), wanted.sum(0), gamma=8 + point[1])
        if "classes" in case:
            name = "hgv"
            terms = {}
            if "closures" in case:
                terms["toll"] = (1 + point[2]) * noise(10, links)
                terms["link_costs"] = (1 + point[0]) * noise(11, links)
                terms["closed_links"] = torch.arange(links) == links - 3
            hgv = teq.UserClass(name, demand.T / 4, pce=2 + point[1], toll_factor=0.3, **terms)
            wanted = [teq.UserClass("car", wanted / 2), hgv, teq.UserClass("van", demand / 5)]
        options = CASES[case] | held | accuracy
        if "route_gamma" in options:
            options["route_gamma"] = options["route_gamma"] * (1 + 0.1 * point[2])
        result = teq.solve(changed, wanted, **options)
        values = noise(6, links) + point[1] * noise(7, links)
        return torch.stack(
            [teq.attribute_skim(result, values, name), *teq.route_skims(result, name)]
        )

    return skims


def assert_near(found, expected):
    assert_close(found, expected, rtol=0, atol=1e-6 * float(expected.abs().max()))


@pytest.mark.parametrize("case", CASES)
def test_derivatives_match_finite_differences(case):
    skims, exact = skims_of(case), skims_of(case, gap=1e-13, residual=1e-11)
    point, direction = torch.zeros(3, dtype=torch.float64), 0.5 + noise(9, 3)
    weights = noise(8, 4, 5, 5)

    def loss(point, skims=skims):
        found = skims(point)
        return (weights * found.square()).sum(), found

    def along(function):
        return lambda point: jvp(function, (point,), (direction,))[1]

    ends = [grad_and_value(loss, has_aux=True)(x * direction, exact) for x in (1e-4, -1e-4)]
    ahead, behind = ([gradient, *values] for gradient, values in ends)
    d_gradient, d_loss, d_skims = ((x - y) / 2e-4 for x, y in zip(ahead, behind, strict=True))
    assert d_skims[2].abs().max() > 0.01  # lengths are constant, so this is the shares' change
    assert_near(along(skims)(point), d_skims)
    leaf = point.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(loss(leaf)[0], leaf, create_graph=True)
    assert_near(gradient @ direction, d_loss)
    assert_near(torch.autograd.grad(gradient, leaf, direction)[0], d_gradient)
    if "classes" in case:
        assert_near(along(grad(lambda x: loss(x)[0]))(point), d_gradient)
        assert_near(along(along(lambda x: loss(x)[0]))(point), d_gradient @ direction)


@pytest.mark.parametrize("case", ["classes turns closures", "logit"])
def test_vmap_gives_each_sample_its_own_skims_and_gradients(case):
    skims, points = skims_of(case), noise(0, 2, 3)
    together = vmap(grad_and_value(lambda point: skims(point).square().sum()))(points)
    for point, gradient, value in zip(points, *together, strict=True):
        alone = skims(point.requires_grad_()).square().sum()
        assert_close([value, gradient], [alone, *torch.autograd.grad(alone, point)])


@pytest.mark.parametrize("route_gamma", [0.0, 1.0])
def test_a_batch_broadcasts_with_the_values_and_an_invalid_sample_spoils_nothing(route_gamma):
    network, demand = nine_nodes()
    toll = torch.zeros(network.num_links, requires_grad=True)
    network = network.to(torch.float32).replace(toll=toll)
    demands = torch.tensor([1.0, torch.nan, 1.3])[:, None, None] * demand.float()
    values = noise(0, 2, 1, network.num_links).requires_grad_()
    options = {"route_gamma": route_gamma, "strict": False}
    skims = teq.attribute_skim(teq.assign(network, demands, **options), values)
    assert skims.shape == (2, 3, 4, 4) and skims.dtype == torch.float32
    assert skims[:, 1].isnan().all()

    results = [teq.assign(network, demands[k], **options) for k in (0, 2)]
    alone = torch.stack([teq.attribute_skim(result, values[:, 0]) for result in results], 1)
    assert_close(skims[:, [0, 2]], alone)
    assert alone.isinf().any()
    losses = [x.square()[x.isfinite()].sum() for x in (skims, alone)]
    gradients = [torch.autograd.grad(loss, [toll, values]) for loss in losses]
    assert_close(*gradients, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("route_gamma", [0.0, 1.0])
def test_a_loaded_result_has_gradients_in_the_values(route_gamma, tmp_path):
    network, demand = random_network(1)
    teq.assign(with_random_turns(network), demand, route_gamma=route_gamma, gap=1e-12).save(
        tmp_path
    )
    result, values = teq.load_result(tmp_path), noise(0, network.num_links).requires_grad_()
    (teq.attribute_skim(result, values) * demand).sum().backward()
    assert_close(values.grad, result.flows, rtol=1e-5, atol=1e-5)


def test_a_closed_link_may_have_an_infinite_value():
    network, demand = nine_nodes()
    for route_gamma in (0.0, 1.0):
        user = teq.UserClass("hgv", demand, closed_links=[7])
        result = teq.assign(network, [user], route_gamma=route_gamma)
        costs = teq.attribute_skim(result, result.classes["hgv"].costs)
        assert_close(costs, teq.route_skims(result).time)


def test_a_class_is_billed_its_own_toll():
    network = build([(1, 2, 1, 10)], zones=2, toll=[3.0])
    demand = trips(2, {(1, 2): 5})
    classes = [teq.UserClass("hov", demand, toll=torch.ones(1)), teq.UserClass("car", demand)]
    result = teq.assign(network, classes)
    assert [teq.route_skims(result, x).toll[0, 1] for x in (None, "hov", "car")] == [1, 1, 3]


def test_bad_arguments_are_refused():
    network, demand = nine_nodes()
    result = teq.assign(network, torch.stack([demand, demand]))
    for arguments, message in [
        ((result, network.length[1:]), "values has shape"),
        ((result, network.length.expand(3, -1)), "do not broadcast"),
        ((result, network.length, "bus"), "no user class"),
        ((network, network.length), "needs an Equilibrium"),
    ]:
        with pytest.raises(teq.InputError, match=message):
            teq.attribute_skim(*arguments)


def test_observed_travel_times_recover_the_value_of_time_and_the_delay():
    network, demand = nine_nodes()
    network = network.replace(toll=5 * noise(0, network.num_links))
    days = demand * (0.5 + noise(1, 4, 4, 4))

    def times(logarithms):
        toll_factor, alpha = logarithms.exp()
        result = teq.assign(network.replace(toll_factor=toll_factor, alpha=alpha), days)
        return teq.route_skims(result).time[days > 0]

    truth = torch.tensor([0.6, 0.4], dtype=torch.float64)
    observed = times(truth.log())
    guess = torch.tensor([1.0, 0.15], dtype=torch.float64).log()
    for _ in range(8):  # Gauss-Newton
        errors = times(guess) - observed
        guess = guess - torch.linalg.pinv(jacfwd(times)(guess)) @ errors
    assert_close(guess.exp(), truth, rtol=1e-3, atol=0)
