import pickle

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.optimize import brentq
from torch.testing import assert_close

import torcheq as teq
from tests import judge
from tests.support import build, random_network, trips
from torcheq.delays import BPR, Akcelik, ByType, Conical, Custom, Delay, formulas
from torcheq.delays.custom import user_code


def conical(x, time, capacity, alpha, beta):
    offset = (2 * beta - 1) / (2 * beta - 2)
    return time * (2 + np.hypot(beta * (1 - x), offset) - beta * (1 - x) - offset)


def akcelik(x, time, capacity, alpha, beta):
    return time + 15 * (x - 1 + np.sqrt((x - 1) ** 2 + 8 * alpha * x / capacity))


def bpr(x, time, capacity, alpha, beta):
    return time * (1 + alpha * x**beta)


CURVES = [
    (BPR(), bpr),
    (Conical(), conical),
    (Akcelik(), akcelik),
    (Custom(torch.exp), lambda x, time, *_: time * np.exp(x)),
]
LINKS = [(3.0, 20.0, 0.4, 2.5), (4.0, 50.0, 0.9, 6.0)]


def two_roads(delay):
    return build([(1, 2, *link) for link in LINKS], zones=2, delay=delay)


@pytest.mark.parametrize("flow", [0.5, 20.0, 90.0])
@pytest.mark.parametrize(("delay", "formula"), CURVES)
def test_time_slope_and_integral(delay, formula, flow):
    network, flows = two_roads(delay), torch.full((2,), flow, dtype=torch.float64)

    def time(flow):
        return formula(flow / LINKS[0][1], *LINKS[0])

    slope = (time(flow + 1e-4) - time(flow - 1e-4)) / 2e-4
    assert delay.time(network, flows)[0].item() == pytest.approx(time(flow), rel=1e-13)
    assert delay.slope(network, flows)[0].item() == pytest.approx(slope, rel=1e-6)
    assert delay.integral(network, flows)[0].item() == pytest.approx(quad(time, 0, flow)[0])


@pytest.mark.parametrize(("delay", "formula"), CURVES)
def test_two_roads_share_the_trips_where_their_times_meet(delay, formula):
    def difference(flow):
        return formula(flow / 20, *LINKS[0]) - formula((80 - flow) / 50, *LINKS[1])

    result = teq.assign(two_roads(delay), trips(2, {(1, 2): 80}), gap=1e-13)
    assert result.flows[0].item() == pytest.approx(brentq(difference, 0, 80), rel=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_each_link_type_has_its_own_function(seed):
    network, demand = random_network(seed)
    kinds = np.arange(network.num_links) % 3
    delay = ByType({0: Conical(), 1: Akcelik()})
    network = network.replace(link_type=tuple(kinds.tolist()), delay=delay)
    assert delay._curves(network) is not None, "it is on the compiled path"
    result = teq.assign(network, 3 * demand, gap=1e-12)
    fields = [getattr(network, n).numpy() for n in ("free_flow_time", "capacity", "alpha", "beta")]
    ratio = result.flows.numpy() / fields[1]
    times = np.choose(kinds, [curve(ratio, *fields) for curve in (conical, akcelik, bpr)])
    assert judge.excess(network, times, result.flows, 3 * demand) < 2e-12


@pytest.mark.parametrize("system_optimum", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_a_custom_copy_of_bpr_gives_the_same_equilibrium(seed, system_optimum):
    network, demand = random_network(seed)
    options = {"gamma": 5.0, "gap": 1e-13, "residual": 1e-10, "system_optimum": system_optimum}
    own, built_in = (
        teq.two_stage(network.replace(delay=delay), 4 * demand.sum(1), 4 * demand.sum(0), **options)
        for delay in (Custom(lambda x: 1 + 0.15 * x**4), BPR())
    )
    assert_close((own.flows, own.objective), (built_in.flows, built_in.objective))


@pytest.mark.parametrize(
    ("delay", "fields", "words"),
    [
        (Custom(lambda x: 1 + x * (5 - x)), {}, "does not increase"),
        (Custom(torch.sum), {}, "must return a tensor"),
        (Conical(), {"beta": 1}, "needs a beta above 1"),
        (ByType({"ramp": BPR()}), {}, "needs link types"),
        (ByType({"ramp": BPR()}), {"link_type": ("a", "b")}, "No link has the type 'ramp'"),
    ],
)
def test_a_senseless_delay_is_refused(delay, fields, words):
    with pytest.raises(teq.InputError, match=words):
        teq.assign(two_roads(delay).replace(**fields), trips(2, {(1, 2): 80}))


@pytest.mark.parametrize(
    ("delay", "formula"), [pair for pair in CURVES if pair[0]._curves(two_roads(pair[0]))]
)
def test_the_kernels_formula_is_the_same_function(delay, formula):
    network = two_roads(delay)
    number, free_flow_time, _, first, second = (x[0].item() for x in delay._curves(network))
    time, slope = formulas.time_and_slope(number, 1.5, free_flow_time, first, second)
    assert time == pytest.approx(formula(1.5, *LINKS[0]), rel=1e-13)
    assert slope / 20 == pytest.approx(delay.slope(network, 1.5 * network.capacity)[0].item())


def test_a_subclass_that_changes_a_built_in_time_inherits_none_of_its_closed_forms():
    class Steeper(BPR):
        def time(self, network, flows):
            return super().time(network, flows) + flows**2 / 100

    def time(flow, link):
        return bpr(flow / LINKS[link][1], *LINKS[link]) + flow**2 / 100

    result = teq.assign(two_roads(Steeper()), trips(2, {(1, 2): 80}), gap=1e-13)
    flow = brentq(lambda flow: time(flow, 0) - time(80 - flow, 1), 0, 80)
    assert result.flows[0].item() == pytest.approx(flow, rel=1e-9)
    objective = quad(time, 0, flow, args=0)[0] + quad(time, 0, 80 - flow, args=1)[0]
    assert result.objective.item() == pytest.approx(objective, rel=1e-9)


@pytest.mark.parametrize("options", [{}, {"engine": "scatter"}, {"route_gamma": 1.0}])
def test_a_new_built_in_function_needs_only_its_time(options):
    class Exponential(Delay):
        __module__ = "torcheq.delays.exponential"

        def time(self, network, flows):
            return network.free_flow_time * torch.exp(flows / network.capacity)

    def difference(flow, total):
        entropy = options.get("route_gamma", 0) * np.log(flow / (total - flow))
        return 3 * np.exp(flow / 20) - 4 * np.exp((total - flow) / 50) + entropy

    def first_flow(total):
        return brentq(difference, 1e-9, total - 1e-9, args=total, xtol=1e-13)

    totals = torch.tensor([40.0, 80.0], dtype=torch.float64, requires_grad=True)
    days = totals[:, None, None] * trips(2, {(1, 2): 1})
    flows = teq.assign(two_roads(Exponential()), days, gap=1e-12, **options).flows[:, 0]
    flows.sum().backward()
    assert flows.tolist() == pytest.approx([first_flow(40), first_flow(80)], rel=1e-5)
    slopes = [(first_flow(total + 1e-4) - first_flow(total - 1e-4)) / 2e-4 for total in (40, 80)]
    assert totals.grad.tolist() == pytest.approx(slopes, rel=1e-5)


@pytest.mark.parametrize("delay", [BPR(), Conical(), Akcelik(15.0), teq.delays.HardCapacity()])
def test_a_built_in_function_is_no_user_code_and_pickles_by_its_public_name(delay):
    assert not user_code(ByType({"a": Conical()})) and not user_code(delay)
    assert b"torcheq.delays." not in pickle.dumps(delay)
    assert pickle.loads(pickle.dumps(delay)) == delay
