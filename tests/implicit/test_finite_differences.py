"""Every derivative, in both modes, against differences of the solver's own answers."""

import pytest
import torch
from torch.autograd import gradcheck

import torcheq as teq
from tests.implicit.cases import EXACT, diamonds, everything, leaves, number, town
from tests.support import build, city, grid, random_network, rough_city, trips
from torcheq.delays import Akcelik, ByType, Conical, Custom
from torcheq.equilibrium import solved_of
from torcheq.routing.host_store import HostRoutes

FIELDS = ("free_flow_time", "capacity", "alpha", "beta", "toll", "length", "background")
FIELDS += ("toll_factor", "distance_factor")


def fields_of(network):
    return {name: torch.as_tensor(getattr(network, name), dtype=torch.float64) for name in FIELDS}


def check_every_entry(function, inputs):
    def positional(*values):
        return function(**dict(zip(inputs, values, strict=True)))

    assert gradcheck(positional, leaves(*inputs.values()), atol=2e-5, rtol=1e-4, eps=1e-5)


def check_directions(function, inputs, step=1e-5, sides=(1, -1), tolerance=1e-5, directions=None):
    """For each input: forward mode against a difference, and reverse mode against forward."""
    generator = torch.manual_seed(0)
    tracked = dict(zip(inputs, leaves(*inputs.values()), strict=True))
    output = function(**tracked)
    weights = torch.randn(output.shape, generator=generator, dtype=output.dtype)
    gradients = torch.autograd.grad(output, [*tracked.values()], weights, materialize_grads=True)
    for (name, value), gradient in zip(inputs.items(), gradients, strict=True):
        scatter = torch.randn(value.shape, generator=generator, dtype=value.dtype)
        direction = (directions or {}).get(name, value * scatter)

        def along(length, name=name, value=value, direction=direction):
            return function(**inputs | {name: value + length * direction})

        change = torch.func.jvp(along, (number(0.0),), (number(1.0),))[1]
        high, low = (along(step * side) for side in sides)
        difference = (high - low) / (step * (sides[0] - sides[1]))
        torch.testing.assert_close(
            change, difference, rtol=tolerance, atol=tolerance * (1 + change.abs().median().item())
        )
        torch.testing.assert_close((gradient * direction).sum(), (weights * change).sum())


def assignment(network, **options):
    layer = teq.nn.Assignment(network, **EXACT | options)
    return lambda demand, **inputs: everything(layer(demand, **inputs))


def two_stage(network):
    layer = teq.nn.TwoStage(network, balance="departures", **EXACT)
    return lambda **inputs: everything(layer(**inputs))


def totals_of(demand):
    return {"departures": demand.sum(1), "arrivals": demand.sum(0), "gamma": number(6.0)}


def test_assignment_in_every_input():
    network, demand = town()
    check_directions(assignment(network), fields_of(network) | {"demand": demand})
    check_every_entry(assignment(network), {"demand": demand})


def test_two_stage_in_every_input():
    network, demand = town()
    check_directions(two_stage(network), fields_of(network) | totals_of(2 * demand))


def test_two_diamonds_in_series():
    network, demand = diamonds()
    solve = assignment(network)
    inputs = {"capacity": network.capacity, "toll": network.toll + 1, "size": number(1.0)}
    check_every_entry(lambda size, **fields: solve(size * demand, **fields), inputs)


def test_two_routes_through_two_diamonds_still_give_both_cycles():
    network, demand = diamonds()
    start = teq.assign(network, demand)
    arrays = {
        "step_parent": [-1, 0, 1, 2, -1, 4, 5, 6],
        "step_link": [0, 1, 4, 5, 2, 3, 6, 7],
        "route_class": [0, 0],
        "route_origin": [0, 0],
        "route_destination": [1, 1],
        "route_end": [3, 7],
        "route_share": [0.5, 0.5],
        "classes": 1,
    }
    arrays = {name: torch.tensor(values).numpy() for name, values in arrays.items()}
    vars(solved_of(start).point)["routes"] = HostRoutes.from_arrays(arrays, network._graph)
    (toll,) = leaves(network.toll)
    result = teq.assign(network.replace(toll=toll), demand, start=start)
    result.flows[0].backward()
    shift = 1 / (4 * 2 * 0.15 * 4 * 6**3 / 5**4)
    assert result.iterations == 0
    torch.testing.assert_close(toll.grad, shift * number([-1, -1, 1, 1, 0, 0, 0, 0]))


@pytest.mark.parametrize("route_gamma", [0.0, 1.5])
def test_a_pair_without_trips_has_the_derivative_from_above(route_gamma):
    network, demand = town()
    empty = trips(3, {(1, 3): 1, (2, 2): 1})
    solve, inputs = assignment(network), {"demand": demand * (1 - empty)}
    check_directions(
        lambda demand: solve(demand, route_gamma=route_gamma),
        inputs,
        step=1e-6,
        sides=(1, 0),
        tolerance=1e-4,
        directions={"demand": empty},
    )


def test_a_zone_without_trips_has_the_derivative_from_above():
    network, demand = town()
    demand[0] = demand[:, 2] = 0

    model = two_stage(network)

    def solve(**totals):  # the entropy is infinitely steep there, so the objective is left out
        return model(**totals, gamma=6.0)[:-1]

    inputs = {"departures": 2 * demand.sum(1), "arrivals": 2 * demand.sum(0)}
    directions = dict.fromkeys(inputs, number([1, 0.3, 2]))
    check_directions(solve, inputs, 1e-6, (1, 0), 1e-4, directions)


@pytest.mark.parametrize(
    "options",
    [{}, {"route_set": "efficient"}, {"max_links": 3}, {"engine": "scatter"}],
    ids=str,
)
def test_logit_routes(options):
    network, demand = town()
    inputs = {"capacity": network.capacity, "toll": network.toll, "route_gamma": number(1.5)}
    check_directions(assignment(network, **options), inputs | {"demand": demand})
    if not options:
        check_directions(two_stage(network), inputs | totals_of(demand))


@pytest.mark.parametrize("route_gamma", [0.0, 1.5])
def test_the_system_optimum(route_gamma):
    network, demand = town()
    inputs = {name: getattr(network, name) for name in ("capacity", "beta", "toll", "background")}
    solve = assignment(network, system_optimum=True)
    check_directions(lambda **x: solve(**x, route_gamma=route_gamma), inputs | {"demand": demand})


@pytest.mark.parametrize("delay", [Conical(), Akcelik(20), ByType({"a": Conical()})], ids=repr)
def test_other_delays(delay):
    network, demand = town()
    network = network.replace(delay=delay, link_type=tuple("ababababbab"))
    check_directions(assignment(network), fields_of(network) | {"demand": demand})


class Polynomial(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weights = torch.nn.Parameter(torch.tensor([0.1, 0.3]))

    def forward(self, ratio):
        return 1 + self.weights[0] * ratio + self.weights[1] * ratio**3


@pytest.mark.parametrize("system_optimum", [False, True])
def test_the_parameters_of_a_custom_delay(system_optimum):
    network, demand = town()
    module = Polynomial()

    def solve(weights, capacity):
        delay = Custom(lambda x: torch.func.functional_call(module, {"weights": weights}, (x,)))
        changed = network.replace(delay=delay, capacity=capacity)
        return assignment(changed, system_optimum=system_optimum)(demand)

    weights = module.weights.detach().double()
    check_directions(solve, {"weights": weights, "capacity": network.capacity})

    # A float32 module gets the same gradient, even if it changes before the backward pass.
    (expected,) = torch.autograd.grad(solve(weights.requires_grad_(), network.capacity)[0], weights)
    changed = network.replace(delay=Custom(module))
    flow = teq.assign(changed, demand, system_optimum=system_optimum, gap=1e-12).flows[0]
    module.weights.data *= 2
    flow.backward()
    torch.testing.assert_close(module.weights.grad, expected.float())


@pytest.mark.parametrize("model", [teq.nn.Assignment, teq.nn.TwoStage])
@pytest.mark.parametrize("route_gamma", [0.0, 1.5])
def test_user_classes(model, route_gamma):
    network, demand = town()
    layer = model(network, route_gamma=route_gamma, **EXACT)

    def solve(cars, trucks, pce, toll_factor, gamma, **fields):
        classes = [
            teq.UserClass("car", cars, gamma=gamma),
            teq.UserClass(
                "truck", trucks, gamma=9.0, pce=pce, toll_factor=toll_factor, closed_links=[5]
            ),
        ]
        return everything(layer(classes, **fields))

    inputs = {"cars": demand, "trucks": demand.T / 3, "pce": number(2.2), "gamma": number(6.0)}
    inputs |= {"toll_factor": number(3.0), "toll": network.toll, "capacity": network.capacity}
    check_directions(solve, inputs)


def test_two_halves_of_one_class_have_its_gradient():
    network, demand = town()
    (toll,) = leaves(network.toll)
    halves = [teq.UserClass(name, demand / 2) for name in "ab"]
    results = [teq.assign(network.replace(toll=toll), x, gap=1e-13) for x in (demand, halves)]
    torch.testing.assert_close(*(torch.autograd.grad(r.total_time, toll) for r in results))


def test_distribution_in_every_input():
    costs = torch.rand(4, 4, generator=torch.manual_seed(1), dtype=torch.float64) * 20
    closed = trips(4, {(1, 3): torch.inf})
    inputs = {"costs": costs} | totals_of(costs.T)

    def solve(costs, **totals):
        return teq.distribute(costs + closed, **totals, intrazonal=False, balance="arrivals")

    check_every_entry(solve, inputs)


def test_distribution_in_separate_groups_of_zones():
    demand = torch.block_diag(number([[3, 1], [2, 5]]), number([[4, 2, 1], [1, 1, 6], [2, 3, 2]]))

    def solve(costs, departures, arrivals):
        return teq.distribute(costs, departures, arrivals, 2.0, pairs=demand > 0)

    # Each group's arrivals absorb a difference in the sums as small as this step makes.
    inputs = leaves(demand, demand.sum(1), demand.sum(0))
    assert gradcheck(solve, inputs, check_forward_ad=True, fast_mode=True)


def test_dropped_trips_have_no_effect():
    network = build([(1, 2, 5, 10), (1, 2, 6, 10)], zones=3)
    (demand,) = leaves(trips(3, {(1, 2): 30, (1, 3): 4}))
    with pytest.warns(teq.InputWarning, match="dropped"):
        result = teq.assign(network, demand, unreachable="drop")
    (result.total_time + result.objective + result.demand.sum()).backward()
    assert demand.grad[0, 1] > 0
    assert demand.grad[0, 2] == demand.grad[2, 0] == 0


@pytest.mark.parametrize("seed", range(5))
def test_awkward_networks(seed):
    """Their flows need not be unique, but times and skims are."""
    network, demand = random_network(seed, awkward=True)

    def solve(demand, **fields):
        result = teq.assign(network.replace(**fields), demand, gap=1e-14)
        return torch.cat([result.times, result.skims.flatten(), result.objective[None]])

    inputs = {"demand": demand, "capacity": network.capacity, "alpha": network.alpha}
    check_directions(solve, inputs, tolerance=1e-4)
    tracked = dict(zip(FIELDS, leaves(*fields_of(network).values()), strict=True))
    result = teq.two_stage(network.replace(**tracked), demand.sum(1), demand.sum(0), 5.0)
    gradients = torch.autograd.grad(everything(result).sum(), [*tracked.values()])
    assert all(x.isfinite().all() for x in gradients)


@pytest.mark.parametrize("case", [grid, city, rough_city])
@pytest.mark.parametrize("model", ["assign", "two_stage"])
def test_larger_networks(case, model):
    network, demand = case()
    generator = torch.manual_seed(0)
    fields = (network.capacity, demand, number(10.0))
    directions = [x * torch.randn(x.shape, generator=generator, dtype=x.dtype) for x in fields]
    # Flows are unique only on links whose time depends on them.
    weights = torch.randn(network.num_links, generator=generator, dtype=torch.float64)
    weights *= network.alpha * network.beta * network.free_flow_time > 0

    def solve(length, **options):
        capacity, trips, gamma = (x + length * v for x, v in zip(fields, directions, strict=True))
        changed = network.replace(capacity=capacity)
        if model == "assign":
            return teq.assign(changed, trips, gap=1e-13, **options)
        totals = (trips.sum(1), trips.sum(0), gamma)
        return teq.two_stage(changed, *totals, gap=1e-13, residual=1e-12, **options)

    def measures(result):
        return result.total_time, weights @ result.flows, (result.skims * demand).nansum()

    (length,), step = leaves(number(0.0)), 2e-6
    result = solve(length)
    high, low = (measures(solve(side * step, start=result)) for side in (1, -1))
    for value, above, below in zip(measures(result), high, low, strict=True):
        (derivative,) = torch.autograd.grad(value, length, retain_graph=True)
        assert derivative.item() == pytest.approx((above - below).item() / (2 * step), rel=1e-4)


def test_both_ways_of_striking_out_redundant_cycles_agree():
    network, demand = rough_city()
    (capacity,) = leaves(network.capacity)
    halves = [teq.UserClass(name, demand / 2) for name in "ab"]

    def gradient(engine):
        result = teq.assign(network.replace(capacity=capacity), halves, engine=engine)
        return torch.autograd.grad(result.total_time, capacity)

    torch.testing.assert_close(gradient("scatter"), gradient("auto"), rtol=1e-6, atol=1e-6)
