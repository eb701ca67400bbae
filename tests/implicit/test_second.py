"""Second derivatives, in every mix of modes, against differences of the first."""

import itertools

import pytest
import torch
from torch.autograd import functional, gradgradcheck
from torch.func import hessian, jacfwd, jacrev, vmap
from torch.testing import assert_close

import torcheq as teq
from tests.demand import cases
from tests.implicit.cases import everything, leaves, number, town
from tests.support import build, trips
from torcheq.delays import Akcelik, Conical, Custom

NETWORK, DEMAND = town()
EXACT = {"gap": 1e-14, "residual": 1e-11}
FIELDS = {name: getattr(NETWORK, name) for name in ("free_flow_time", "capacity", "beta", "toll")}


def check_products(function, inputs, directions=None, sides=(1, -1), step=1e-5, tolerance=1e-5):
    """A Hessian's product with a random change in all inputs, against differences of gradients."""
    generator, values = torch.manual_seed(0), [*inputs.values()]

    def noise(like):
        return torch.randn(like.shape, generator=generator, dtype=like.dtype)

    def loss(*values):
        output = function(**dict(zip(inputs, values, strict=True)))
        weights = torch.arange(output.numel(), dtype=output.dtype).sin()
        return (weights * output.flatten() * (1 + output.flatten() / 100)).sum()

    changes = [(directions or {}).get(name, x * noise(x)) for name, x in inputs.items()]

    def gradient(length, **options):
        at = leaves(*(x + length * v for x, v in zip(values, changes, strict=True)))
        return at, torch.autograd.grad(loss(*at), at, materialize_grads=True, **options)

    at, first = gradient(0, create_graph=True)
    along = sum((x * v).sum() for x, v in zip(first, changes, strict=True))
    products = torch.autograd.grad(along, at, materialize_grads=True)
    high, low = (gradient(step * side)[1] for side in sides)
    for name, product, above, below in zip(inputs, products, high, low, strict=True):
        wanted = (above - below) / (step * (sides[0] - sides[1]))
        error = (product - wanted).abs().max()
        assert error <= tolerance * (1e-2 + wanted.abs().max()), name


def solved(demand, network=NETWORK, **given):
    fields = {name: given.pop(name) for name in [*given] if hasattr(network, name)}
    return everything(teq.solve(network.replace(**fields), demand, **EXACT | given))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"system_optimum": True},
        {"engine": "scatter"},
        {"delay": Conical()},
        {"delay": Akcelik()},
    ],
    ids=str,
)
def test_best_routes(options):
    inputs = FIELDS | {"demand": DEMAND, "background": NETWORK.background}
    check_products(lambda **x: solved(**x, **options), inputs)


@pytest.mark.parametrize(
    "options",
    [{"system_optimum": True}, {"engine": "scatter"}, {"route_set": NETWORK}, {"max_links": 3}],
    ids=["system optimum", "scatter", "efficient", "max_links"],
)
def test_logit_routes(options):
    inputs = FIELDS | {"demand": DEMAND, "route_gamma": number(1.5)}
    check_products(lambda **x: solved(**x, **options), inputs)


@pytest.mark.parametrize("name", cases.NAMES)
def test_every_demand_model(name):
    parts = cases.parts(2 * DEMAND)
    routes = {"route_gamma": number(1.5)} if name in ("rows", "modes-gravity") else {}

    def outputs(**x):
        model = cases.model(name, {key: x.pop(key) for key in parts})
        result = teq.solve(NETWORK.replace(capacity=x.pop("capacity")), model, **EXACT, **x)
        more = [result.surplus[None], *(x.flatten() for x in result.modes.values())]
        return torch.cat([everything(result), *more])

    check_products(outputs, parts | routes | {"capacity": NETWORK.capacity})


def test_classes_that_share_tied_routes():
    def outputs(cars, vans, capacity):
        return solved([teq.UserClass("car", cars), teq.UserClass("van", vans)], capacity=capacity)

    check_products(
        outputs, {"cars": DEMAND / 2, "vans": DEMAND.T / 2, "capacity": NETWORK.capacity}
    )


def test_a_batch_of_classes_with_their_own_models():
    def outputs(cars, trucks, pce, gamma, toll):
        gravity = teq.demand.Gravity(cars.sum(-1), cars.sum(-2), gamma)
        truck = teq.UserClass("truck", trucks, pce=pce, toll_factor=3.0, closed_links=[5])
        return solved([teq.UserClass("car", gravity), truck], toll=toll)

    inputs = {"cars": torch.stack([DEMAND, 1.2 * DEMAND]), "trucks": DEMAND.T / 3}
    check_products(outputs, inputs | {"pce": number(2.2), "gamma": number(6), "toll": NETWORK.toll})


@pytest.mark.parametrize("system_optimum", [False, True])
def test_a_fitted_power_beside_an_empty_link(system_optimum):
    network = build([(1, 2, 5, 10), (1, 2, 6, 10), (1, 2, 900, 10)], zones=2)
    at = {"demand": trips(2, {(1, 2): 30}), "network": network, "system_optimum": system_optimum}

    def custom(power, **x):
        return solved(delay=Custom(lambda ratio: 1 + ratio**power), **x, **at)

    check_products(custom, {"power": number(1.5), "capacity": network.capacity})
    inputs = {"beta": number([2, 4, 1.5]), "capacity": network.capacity}
    check_products(lambda **x: solved(**x, **at), inputs)


def test_distribution_in_groups_of_zones_whose_arrivals_are_scaled():
    demand = torch.block_diag(number([[3, 1], [2, 5]]), number([[4, 2, 1], [1, 1, 6], [2, 3, 2]]))

    def solve(costs, departures, arrivals, gamma):
        return teq.distribute(costs, departures, arrivals, gamma, pairs=demand > 0)

    inputs = leaves(demand, demand.sum(1), demand.sum(0), number(2.0))
    assert gradgradcheck(solve, inputs, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("side", ["departures", "arrivals"])
def test_a_zone_without_trips_has_the_second_derivative_from_above(side):
    totals = dict.fromkeys(("departures", "arrivals"), number([3, 4, 5])) | {
        side: number([0, 7, 5])
    }
    inputs = {"costs": DEMAND, "gamma": number(6.0)} | totals
    check_products(teq.distribute, inputs, {side: number([1, -2, 0.5])}, (1, 0), 1e-6, 1e-4)


def test_every_way_to_a_hessian_agrees():
    def solve(x):
        totals = x[0] * DEMAND.sum(1), x[0] * DEMAND.sum(0)
        return teq.two_stage(NETWORK, *totals, 6.0, route_gamma=x[1])

    def loss(x):
        result = solve(x)
        return result.total_time + result.objective + result.flows.square().sum()

    at, direction = number([1.0, 1.1]), number([0.3, -1.0])
    wanted = functional.hessian(loss, at)
    assert_close(jacfwd(jacfwd(loss))(at), wanted)
    assert_close(jacrev(jacfwd(loss))(at), wanted)
    assert_close(vmap(hessian(loss))(at[None])[0], wanted)
    assert_close(functional.hvp(loss, at, direction)[1], wanted @ direction)
    (x,) = leaves(at)
    change = functional.jvp(loss, x, direction, create_graph=True)[1]
    assert_close(torch.autograd.grad(change, x)[0], wanted @ direction)


def test_gradgradcheck():
    def flows(capacity, demand):
        return teq.assign(NETWORK.replace(capacity=capacity), demand, **EXACT).flows

    inputs = leaves(NETWORK.capacity, DEMAND)
    assert gradgradcheck(flows, inputs, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("modes", [*itertools.product((jacrev, jacfwd), repeat=3), None])
def test_third_derivatives_are_refused(modes):
    def value(x):
        result = teq.assign(NETWORK, DEMAND * x)
        return result.flows[0] if modes else result.objective

    def backward(function):
        return lambda x: torch.autograd.grad(function(x), x, create_graph=True)[0]

    outer, middle, inner = modes or [backward] * 3
    with pytest.raises(NotImplementedError, match="second derivatives only"):
        outer(middle(inner(value)))(*leaves(number(1.0)))
