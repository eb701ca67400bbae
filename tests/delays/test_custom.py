"""Custom delays that have a pole, fall, or couple links."""

import math

import pytest
import torch
from scipy.integrate import quad
from scipy.optimize import brentq
from torch.testing import assert_close

import torcheq as teq
from tests import judge
from tests.support import build, random_network, trips
from torcheq.delays import ByType, Custom, Delay


def davidson(x):
    return 1 + 0.25 * x / (1 - x)


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


# Each function, and its poles on the two roads.
POLES = {
    "davidson": (davidson, (1, 1)),
    "below capacity": (lambda x: davidson(x / 0.8), (0.8, 0.8)),
    "by link": (lambda x: davidson(x / tensor(0.3, 1.7)), (0.3, 1.7)),
    "even": (lambda x: 1 + 0.1 * x / (1 - x) ** 2, (1, 1)),
    "weak": (lambda x: 1 + 0.15 * x**4 + 0.002 * x / (1.1 - x), (1.1, 1.1)),
    "periodic": (lambda x: 1 + torch.tan(x), (math.pi / 2, math.pi / 2)),
    "nan beyond": (lambda x: 1 - torch.log(1 - x), (1, 1)),
    "inf beyond": (lambda x: torch.where(x < 1, davidson(x), torch.inf), (1, 1)),
}


def roads(function, **fields):
    return build([(1, 2, 10, 1000), (1, 2, 15, 1000)], 2, delay=Custom(function), **fields)


def assign(network, total, **options):
    return teq.assign(network, trips(2, {(1, 2): total}), **options)


def split(function, total, poles=(1, 1), route_gamma=0.0):
    """The first road's flow at equilibrium."""

    def difference(flow):
        first, second = (tensor(10, 15) * function(tensor(flow, total - flow) / 1000)).tolist()
        return first - second + route_gamma * math.log(flow / (total - flow))

    low, high = max(total - 1000 * poles[1], 0), min(1000 * poles[0], total)
    return brentq(difference, low + 1e-9, high - 1e-9, xtol=1e-12)


@pytest.mark.parametrize(("load", "route_gamma"), [(0.6, 0), (0.75, 0), (0.9995, 0), (0.75, 2.0)])
@pytest.mark.parametrize("name", POLES)
def test_flows_stay_below_a_pole(name, load, route_gamma):
    function, poles = POLES[name]
    total = load * 1000 * sum(poles)
    result = assign(roads(function), total, route_gamma=route_gamma, gap=1e-11)
    expected = split(function, total, poles, route_gamma)
    assert_close(result.flows, tensor(expected, total - expected), rtol=1e-5, atol=0)
    assert_close(result.times, tensor(10, 15) * function(result.flows / 1000))


def test_the_objective_near_a_pole():
    result = assign(roads(davidson), 1999)
    parts = [quad(davidson, 0, flow / 1000)[0] for flow in result.flows.tolist()]
    assert result.objective.item() == pytest.approx(1e4 * parts[0] + 1.5e4 * parts[1], rel=1e-8)


def test_a_system_optimum_below_a_pole():
    result = assign(roads(davidson), 1980, system_optimum=True, gap=1e-12)
    expected = split(lambda x: davidson(x) + 0.25 * x / (1 - x) ** 2, 1980)
    assert result.flows[0].item() == pytest.approx(expected)


def test_a_subclass_with_a_pole():
    class Davidson(Delay):
        def time(self, network, flows):
            return network.free_flow_time * davidson(flows / network.capacity)

    result = assign(roads(davidson).replace(delay=Davidson()), 1500)
    assert result.flows[0].item() == pytest.approx(2500 / 3)


@pytest.mark.parametrize(
    "method", ["routes", "frank-wolfe", "evans", "feedback", "ustm", "ustm-sinkhorn", "acrcd"]
)
def test_every_method_in_two_stages(method):
    totals = tensor(1500, 0), tensor(0, 1500)
    result = teq.two_stage(roads(davidson), *totals, gamma=5.0, method=method, gap=1e-3)
    assert result.flows[0].item() == pytest.approx(2500 / 3, rel=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_classes_background_and_a_start_beyond_the_poles(seed):
    network, demand = random_network(seed)
    start = teq.assign(network, 20 * demand)
    capacity = 1.25 * teq.assign(network, 6 * demand).flows + 1
    network = network.replace(delay=Custom(davidson), capacity=capacity, background=0.19 * capacity)
    classes = [teq.UserClass("car", 4 * demand), teq.UserClass("truck", demand, pce=2.0)]
    result = teq.assign(network, classes, start=start, gap=1e-10)
    ratio = result.flows / capacity + 0.19
    assert ratio.max() < 1
    times = (network.free_flow_time * davidson(ratio)).numpy()
    assert judge.excess(network, times, result.flows, 6 * demand) < 2e-10
    assert teq.assign(network, classes, start=result).iterations == 0


@pytest.mark.parametrize("route_gamma", [0.0, 2.0])
def test_gradients_where_another_type_is_beyond_the_pole(route_gamma):
    def flow(weight, capacity):
        delay = ByType({"a": Custom(lambda x: 1 + weight * x / (1 - x).sqrt())})
        network = roads(davidson).replace(delay=delay, link_type=("a", "b"), capacity=capacity)
        return assign(network, 3000, route_gamma=route_gamma, gap=1e-11, residual=1e-9).flows[0]

    def exact(weight, first, second):
        def difference(flow):
            x, y = flow / first, (3000 - flow) / second
            entropy = route_gamma * math.log(flow / (3000 - flow))
            return 10 * (1 + weight * x / math.sqrt(1 - x)) - 15 * (1 + 0.15 * y**4) + entropy

        return brentq(difference, 1, first - 1e-6, xtol=1e-12)

    at = tensor(0.25, 1000, 1000).requires_grad_()
    flow(at[0], at[1:]).backward()
    steps = 1e-5 * at.detach().diag()
    changes = [exact(*(at + step).tolist()) - exact(*(at - step).tolist()) for step in steps]
    assert_close(at.grad, tensor(*changes) / (2 * steps.diag()), rtol=1e-5, atol=0)


@pytest.mark.parametrize("options", [{}, {"route_gamma": 2.0}, {"method": "frank-wolfe"}])
@pytest.mark.parametrize("total", [2000, 2500])
def test_trips_that_do_not_fit(total, options):
    with pytest.raises(teq.InputError, match=r"do not fit below the poles.*link 1 "):
        assign(roads(davidson), total, **options)


def test_a_background_beyond_the_pole():
    with pytest.raises(teq.InputError, match=r"link 2 .* flow of 1000, and its background"):
        assign(roads(davidson, background=[0, 1500]), 100)


def test_a_function_that_ends_at_a_finite_time():
    network = roads(lambda x: torch.where(x < 1, 1 + 0.1 * x, torch.nan))
    assert assign(network, 999.9).flows.tolist() == [999.9, 0]
    with pytest.raises(teq.InputError, match=r"link 1 .* no equilibrium"):
        assign(network, 1500)


def test_a_point_beyond_a_pole_has_no_finite_gap():
    result = assign(roads(davidson), 1500, max_iterations=0, strict=False)
    assert result.gap == math.inf and not result.converged


@pytest.mark.parametrize("options", [{}, {"method": "frank-wolfe"}, {"method": "ustm"}])
@pytest.mark.parametrize(
    "function",
    [lambda x: 1 + x * (2.4 - x), lambda x: 1 + 0.3 * x - 0.25 * (x > 1.2)],
    ids=["smooth", "step"],
)
def test_a_delay_that_falls_at_a_flow_met(function, options):
    with pytest.raises(teq.InputError, match=r"link 1 .* does not increase up to a flow of 1500"):
        assign(roads(function), 1500, **options)


def test_a_dip_below_every_flow_met_is_a_warning():
    def function(x):
        return davidson(x) - 0.2 * torch.exp(-(((x - 0.2) / 0.03) ** 2))

    with pytest.warns(teq.InputWarning, match="other equilibria"):
        assert assign(roads(function), 1500).flows[0].item() == pytest.approx(2500 / 3)


def table(x):
    if x.max() > 2:
        raise IndexError("beyond the table")
    return 1 + x[:, None].squeeze(1)


@pytest.mark.parametrize("function", [lambda x: 1 + x * (4 - x), table])
def test_flows_that_are_never_met_do_not_matter(function):
    result = assign(roads(function), 1500, gap=1e-12)
    assert result.flows[0].item() == pytest.approx(split(function, 1500, (2, 2)))


COUPLED = {
    "roll": lambda x: 1 + x**2 + 0.2 * x.roll(1, -1),
    "mean": lambda x: 1 + x**2 + 0.2 * x.mean(),
    "detached": lambda x: 1 + x**2 + 0.2 * x.max().detach(),
    "softmax": lambda x: 1 + x.softmax(-1),
    "norm": lambda x: 2 + x + 0.1 * torch.nn.functional.layer_norm(x, x.shape[-1:], eps=1.0),
    "one pair": lambda x: 1 + x**2 + 0.2 * x[..., 5:6] * (torch.arange(x.shape[-1]) == 7),
}


@pytest.mark.parametrize("name", COUPLED)
def test_coupled_links_solve_but_have_no_gradient(name):
    network, demand = random_network(0)
    network = network.replace(delay=Custom(COUPLED[name]))

    def total_time(capacity):
        with pytest.warns(teq.InputWarning, match="couples links"):
            return teq.assign(network.replace(capacity=capacity), demand, gap=1e-4).total_time

    loss = total_time(network.capacity.clone().requires_grad_())
    with pytest.raises(NotImplementedError, match="couples links"):
        loss.backward()
    with pytest.raises(NotImplementedError, match="couples links"):
        torch.func.jvp(total_time, (network.capacity,), (network.capacity,))


def test_coupled_links_have_no_system_optimum():
    with pytest.raises(teq.InputError, match="couples links"):
        assign(roads(COUPLED["roll"]), 1500, system_optimum=True)


def test_a_module_with_parameters_by_link_is_not_coupled():
    network, demand = random_network(0)
    torch.manual_seed(0)
    layers = torch.nn.Linear(1, 32), torch.nn.Softplus(), torch.nn.Linear(32, 1)
    module = torch.nn.Sequential(*layers).requires_grad_(False)
    for parameter in module.parameters():
        parameter.abs_()
    weights = torch.linspace(0.5, 1, network.num_links).requires_grad_()
    delay = Custom(lambda x: 1 + weights * module(x.float()[..., None])[..., 0].double())
    teq.assign(network.replace(delay=delay), demand, gap=1e-6).total_time.backward()
    assert weights.grad.isfinite().all()


def test_a_dual_gives_no_false_gap_beyond_a_pole():
    delay = Custom(lambda x: 1 + 0.25 * x / (1 - x))
    network, demand = (
        build([(1, 2, 10, 1000), (1, 2, 15, 1000)], 2, delay=delay),
        trips(2, {(1, 2): 1500}),
    )
    best, dual = teq.assign(network, demand), teq.AssignmentDual(network, demand)
    primal = dual.primal()
    assert primal.flows[0] > 1000 and primal.objective > 100 * best.objective / 1500
    dual.times.data = best.times
    assert -dual().item() == pytest.approx(best.objective.item() / 1500, rel=1e-6)
