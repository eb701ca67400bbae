"""No delay function loses digits at vast or tiny capacities and flows."""

import itertools

import mpmath
import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests.support import build, random_network
from torcheq.delays import BPR, Akcelik, ByType, Conical, formulas
from torcheq.duals.conjugate import conjugate
from torcheq.problem import Congestion

FREE_FLOW_TIME = 3


def bpr(x, capacity, alpha, beta):
    """The time at x = flow / capacity and its primitive, as textbooks give them."""
    time, area = 1 + alpha * x**beta, x + alpha * x ** (beta + 1) / (beta + 1)
    return FREE_FLOW_TIME * time, FREE_FLOW_TIME * area


def conical(x, capacity, alpha, a):
    b, spare = (2 * a - 1) / (2 * a - 2), a * (1 - x)
    root = mpmath.hypot(spare, b)
    area = (2 - b) * x - (spare * (root - spare) + b**2 * mpmath.asinh(spare / b)) / (2 * a)
    return FREE_FLOW_TIME * (2 + root - spare - b), FREE_FLOW_TIME * area


def akcelik(x, capacity, alpha, beta):
    shift = 4 * alpha / capacity - 1
    root = mpmath.sqrt(x**2 + 2 * shift * x + 1)
    under_root = ((x + shift) * root + (1 - shift**2) * mpmath.log(x + shift + root)) / 2
    area = FREE_FLOW_TIME * x + 15 * (x**2 / 2 - x + under_root)
    return FREE_FLOW_TIME + 15 * (x - 1 + root), area


def exact(formula, flow, capacity, alpha, beta, background=0.0):
    """Time, slope and integral, with enough digits that cancellation does not matter."""
    with mpmath.workdps(400):
        flow, background, *link = map(mpmath.mpf, (flow, background, capacity, alpha, beta))
        step = mpmath.mpf(10) ** -120
        time, area = formula((background + flow) / capacity, *link)
        slope = (formula((background + flow + step) / capacity, *link)[0] - time) / step
        area = capacity * (area - formula(background / capacity, *link)[1])
        return float(time), float(slope), float(area)


def links_of(cases, delay, **fields):
    """One link for each (flow, capacity, alpha, beta), and the flows."""
    network = build([(1, 2, FREE_FLOW_TIME, *case[1:]) for case in cases], 2, delay=delay, **fields)
    return network, network.capacity.new_tensor([case[0] for case in cases])


SIZES = [1e-20, 1e-9, 1e-3, 0.97, 1.0, 40.0, 1e3, 1e9, 1e20]
SHAPES = [(0.15, 4.0), (1e-6, 1.001), (5.0, 1.5)]
every = pytest.mark.parametrize(
    ("delay", "formula"), [(BPR(), bpr), (Conical(), conical), (Akcelik(), akcelik)]
)


@every
def test_time_slope_and_integral_keep_their_digits(delay, formula):
    shapes = SHAPES + [(1.0, 1e6)] * (formula is conical)
    cases = [(f, c, *shape) for f, c, shape in itertools.product(SIZES, SIZES, shapes)]
    network, flows = links_of(cases, delay)
    times, slopes, areas = flows.new_tensor([exact(formula, *case) for case in cases]).T
    close = {"rtol": 1e-12, "atol": 0}
    assert_close(delay.time(network, flows), times, **close)
    assert_close(delay.slope(network, flows), slopes, rtol=1e-12, atol=1e-250)
    assert_close(delay.integral(network, flows), areas, **close)

    numbers, free, capacity, first, second = (x.tolist() for x in delay._curves(network))
    ratios = (flows / network.capacity).tolist()
    kernels = flows.new_tensor(
        [*map(formulas.time_and_slope, numbers, ratios, free, first, second)]
    )
    assert_close(kernels, torch.stack([times, slopes * flows.new_tensor(capacity)], 1), **close)

    flows.requires_grad_()
    (gradient,) = torch.autograd.grad(delay.integral(network, flows).sum(), flows)
    assert_close(gradient, times, rtol=1e-9, atol=0)


@every
def test_a_slight_flow_beside_a_vast_background_keeps_its_area(delay, formula):
    cases = [(flow, 2e15, 0.15, 4.0) for flow in (1e-6, 1.0, 1e9, 1e10, 1e15)]
    network, flows = links_of(cases, delay, background=1e15)
    areas = flows.new_tensor([exact(formula, *case, background=1e15)[2] for case in cases])
    assert_close(Congestion(network).integral(flows), areas, rtol=1e-10, atol=0)


@pytest.mark.parametrize("delay", [Conical(), Akcelik()])
@pytest.mark.parametrize("flow", [0.0, 3.0, 40.0])
def test_derivatives_hold_on_an_empty_link_and_at_capacity(delay, flow):
    network, flows = links_of([(flow, 40.0, 0.5, 4.0)], delay)

    def values(flows, capacity, alpha, beta):
        changed = network.replace(capacity=capacity, alpha=alpha, beta=beta)
        return delay.time(changed, flows), delay.integral(changed, flows)

    inputs = [flows, network.capacity, network.alpha, network.beta]
    inputs = [x.clone().requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(values, inputs)
    assert torch.autograd.gradgradcheck(values, inputs)


@pytest.mark.parametrize("delay", [Conical(), Akcelik(), ByType({0: Conical()})])
def test_a_vast_capacity_gives_the_objective_of_an_infinite_one(delay):
    network, demand = random_network(0)
    types = tuple(link % 2 for link in range(network.num_links))
    network = network.replace(delay=delay, link_type=types)
    vast, infinite = (
        network.replace(capacity=network.capacity.index_fill(0, torch.arange(0, 12, 3), size))
        for size in (1e20, torch.inf)
    )
    assert_close(teq.assign(vast, demand).objective, teq.assign(infinite, demand).objective)


@every
@pytest.mark.parametrize(
    ("flow", "capacity"), [(3e-9, 1e-9), (3e-20, 1e-20), (1e3, 1e3), (5e19, 1e20)]
)
def test_the_conjugate_meets_the_integral_at_any_scale(delay, formula, flow, capacity):
    """σ*(τ(f)) = f·τ(f) − σ(f). Alpha makes Akçelik's randomness the same at every capacity."""
    case = (flow, capacity, 0.15 * (capacity if formula is akcelik else 1), 4.0)
    network, flows = links_of([case], delay)
    time, _, area = exact(formula, *case)
    links = conjugate(Congestion(network), trips=max(flow, 100.0))
    times = flows.new_tensor([time])
    assert_close(links.flow_at(times), flows, rtol=1e-10, atol=0)
    assert links(times).item() == pytest.approx(flow * time - area, rel=1e-10, abs=0)
