import copy
import io
import math
import pickle
import sys

import numpy as np
import pytest
import torch
from scipy.special import logsumexp, softmax

import torcheq as teq
from tests import judge
from tests.optim.problems import run
from tests.portability import portable
from tests.support import DEVICES, city, grid, nine_nodes, random_network

GAMMA = 10.0


def two_stage_dual(network, demand, **options):
    return teq.TwoStageDual(network, demand.sum(1), demand.sum(0), GAMMA, **options)


both = pytest.mark.parametrize("make", [teq.AssignmentDual, two_stage_dual])


def shake(dual, seed=0):
    generator = torch.Generator().manual_seed(seed)
    for p in dual.parameters():
        p.data += 0.1 + torch.rand(p.shape, generator=generator).to(p)
    return dual


def train(dual, optimizer, steps):
    for _ in range(steps):
        optimizer.step(dual.smooth)
        dual.average_(optimizer)
    return dual


def imbalance(network, primal):
    left = primal.flows.new_zeros(network.num_nodes).index_add(0, network.head, primal.flows)
    left[network.zone_nodes] -= primal.demand.sum(0) - primal.demand.sum(1)
    return left.index_add(0, network.tail, -primal.flows).abs().max()


@pytest.mark.parametrize("route_gamma", [0.0, 1.0])
@pytest.mark.parametrize("engine", ["auto", "scatter"])
def test_the_value_and_gradient_are_the_papers_formulas(route_gamma, engine):
    network, demand = grid()
    free, alpha = network.free_flow_time.numpy(), network.alpha.numpy()
    dual = shake(two_stage_dual(network, demand, route_gamma=route_gamma, engine=engine))
    times, origins, destinations = (p.detach().numpy() for p in dual.parameters())
    shares, capacity = ((x / demand.sum()).numpy() for x in (demand, network.capacity))

    skims = judge.skims(network, times)
    if route_gamma:
        skims = judge.logit(network, times, shares, route_gamma)[0]
    logits = (origins[:, None] + destinations - skims) / GAMMA
    trips = softmax(logits)
    if route_gamma:
        loaded = judge.logit(network, times, trips, route_gamma)[1]
    else:
        nudged = [judge.skims(network, times + 1e-6 * link) for link in np.eye(len(times))]
        loaded = np.array([(trips * ((x - skims) > 5e-7)).sum() for x in nudged])
    flows = capacity * ((times - free) / (alpha * free)) ** (1 / 4)
    smooth = GAMMA * logsumexp(logits) - shares.sum(1) @ origins - shares.sum(0) @ destinations

    assert dual.smooth().item() == pytest.approx(smooth, rel=1e-12)
    assert dual().item() == pytest.approx(smooth + 0.8 * flows @ (times - free), rel=1e-12)
    dual().backward()
    expected = (flows - loaded, (trips - shares).sum(1), (trips - shares).sum(0))
    for p, gradient in zip(dual.parameters(), expected, strict=True):
        np.testing.assert_allclose(p.grad, gradient, atol=1e-12)


@both
def test_gradcheck_passes_twice_over_when_smoothed(make):
    dual = shake(make(*random_network(1, nodes=5, zones=3), route_gamma=0.5))
    names, values = zip(*dual.named_parameters(), strict=True)

    def call(*values):
        return torch.func.functional_call(dual, dict(zip(names, values, strict=True)), ())

    assert torch.autograd.gradcheck(call, values)
    assert torch.autograd.gradgradcheck(call, values, fast_mode=True)


@pytest.mark.parametrize("case", [grid, city])
def test_no_duality_gap_is_left_at_the_route_solvers_solution(case):
    network, demand = case()
    fixed = teq.assign(network, demand, gap=1e-12)
    free = teq.two_stage(network, demand.sum(1), demand.sum(0), GAMMA, gap=1e-12)
    for dual, result in [
        (teq.AssignmentDual(network, demand), fixed),
        (two_stage_dual(network, demand), free),
    ]:
        dual.times.data.copy_(result.times)
        if result is free:
            run(teq.optim.Sinkhorn(dual.blocks()), dual.smooth, 30)
        assert abs(result.objective / demand.sum() + dual()) < 1e-9


@both
@pytest.mark.parametrize("kind", ["Adam", "LBFGS"])
def test_stock_optimizers_close_most_of_the_distance(make, kind):
    network, demand = grid()
    dual = make(network, demand)
    model = (demand,) if make is teq.AssignmentDual else (demand.sum(1), demand.sum(0), GAMMA)
    solve = teq.assign if make is teq.AssignmentDual else teq.two_stage
    least = -(solve(network, *model, gap=1e-11).objective / demand.sum()).item()
    first, gap = dual().item(), dual.duality_gap()
    if kind == "Adam":
        optimizer, steps = torch.optim.Adam(dual.parameters(), lr=0.2), 100
    else:
        optimizer, steps = torch.optim.LBFGS(dual.parameters(), line_search_fn="strong_wolfe"), 4

    def closure():
        optimizer.zero_grad()
        (loss := dual()).backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)
        dual.project_().average_(optimizer)
    assert (dual.times >= network.free_flow_time).all()
    assert 0 < dual().item() - least < 0.1 * (first - least)
    assert dual().item() - least < dual.duality_gap() < gap


@both
@pytest.mark.parametrize("seed", range(2))
def test_the_primal_point_is_feasible_and_its_gap_bounds_both_errors(make, seed):
    network, demand = random_network(seed, awkward=True)
    model = (demand,) if make is teq.AssignmentDual else (demand.sum(1), demand.sum(0), GAMMA)
    solve = teq.assign if make is teq.AssignmentDual else teq.two_stage
    least, dual = solve(network, *model, gap=1e-11).objective / demand.sum(), make(network, demand)
    optimizer = (teq.optim.USTM, teq.optim.ACRCD)[seed % 2](dual.blocks())
    first = dual.duality_gap()
    run(optimizer, dual.smooth, 5)  # the mean may begin late
    for steps in (0, 1, 60):
        primal = train(dual, optimizer, steps).primal()
        assert imbalance(network, primal) < 1e-9
        for side in (0, 1):
            torch.testing.assert_close(primal.demand.sum(side), demand.sum(side))
        assert -dual() - 1e-9 <= least <= primal.objective + 1e-9
        assert primal.duality_gap.item() == pytest.approx((primal.objective + dual()).item())
    assert primal.duality_gap < first / 5 + 1e-9


@both
def test_a_loop_resumes_bit_for_bit_with_its_mean(make):
    whole, resumed, file = make(*nine_nodes()), make(*nine_nodes()), io.BytesIO()
    first, second = (teq.optim.ACRCD(dual.blocks()) for dual in (whole, resumed))
    torch.save((train(whole, first, 20).state_dict(), first.state_dict()), file)
    file.seek(0)
    for owner, state in zip((resumed, second), torch.load(file), strict=True):
        owner.load_state_dict(state)
    primals = train(whole, first, 20).primal(), train(resumed, second, 20).primal()
    assert all(map(torch.equal, *primals))


@both
def test_it_survives_copying_and_changes_of_dtype(make):
    dual = shake(make(*nine_nodes()))
    value, gap = dual().item(), dual.duality_gap().item()
    assert copy.deepcopy(dual)().item() == pickle.loads(pickle.dumps(dual))().item() == value
    network, demand = nine_nodes()
    for single in (dual.float(), shake(make(network.to(torch.float32), demand.float()))):
        assert single().dtype == single.primal().flows.dtype == torch.float32
        assert single().item() == pytest.approx(value, rel=1e-5)
        assert single.duality_gap().item() == pytest.approx(gap, rel=1e-4)
        assert train(single, teq.optim.USTM(single.blocks()), 40).duality_gap() < gap / 10


@both
@pytest.mark.parametrize("trained", [False, True])
def test_it_copies_the_tensors_that_need_no_gradient(make, trained):
    network, demand = nine_nodes()
    network = network.replace(toll=network.toll.clone().requires_grad_(trained))
    value = (dual := shake(make(network, demand)))()
    demand *= 2
    network.capacity.data *= 2
    assert dual() == value


@both
@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("route_gamma", [0.0, 0.5])
def test_a_loop_stays_on_the_device(make, device, route_gamma):
    dual = make(*nine_nodes(), route_gamma=route_gamma, engine="scatter").to(device)
    twin = make(*nine_nodes(), route_gamma=route_gamma)
    with portable():
        primal = train(dual, teq.optim.USTM(dual.blocks()), 3).primal()
    assert {x.device.type for x in primal} == {device}
    expected = train(twin, teq.optim.USTM(twin.blocks()), 3).primal()
    torch.testing.assert_close(primal.objective.cpu(), expected.objective)


@both
@pytest.mark.parametrize("engine", ["auto", "scatter"])
@pytest.mark.parametrize("route_gamma", [0.0, 0.5])
def test_times_that_are_not_numbers_give_no_finite_value(make, engine, route_gamma):
    dual = make(*nine_nodes(), engine=engine, route_gamma=route_gamma)
    dual.times.data[0] = math.nan
    assert dual().isnan()
    with pytest.raises(FloatingPointError):
        teq.optim.USTM(dual.blocks()).step(dual.smooth)


def test_bad_arguments_are_named():
    network, demand = nine_nodes()
    ends = demand.sum(1), demand.sum(0)
    for call, words in [
        (lambda: teq.AssignmentDual(demand, network), "must be a Network"),
        (lambda: teq.AssignmentDual(network, -demand), "zone 1 to zone 3"),
        (lambda: teq.AssignmentDual(network, demand.T), "no route"),
        (lambda: teq.AssignmentDual(network, torch.stack([demand, -demand])), r"Sample \[1\]"),
        (lambda: teq.TwoStageDual(network, *ends), "gamma is missing"),
        (lambda: teq.TwoStageDual(network, *ends, 0.0), "gamma is 0"),
        (lambda: teq.TwoStageDual(network, ends[0], 2 * ends[1], 1.0), "sum to"),
    ]:
        with pytest.raises(teq.InputError, match=words):
            call()


@both
def test_a_pickle_holds_its_arguments_as_they_were_and_names_nothing_private(make):
    network, demand = nine_nodes()
    network = network.replace(capacity=network.capacity.clone())
    dual = make(network, demand)
    train(dual, teq.optim.USTM(dual.blocks()), 5)
    network.capacity.mul_(2)
    names = []

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            names.append((module, name))
            return super().find_class(module, name)

    loaded = Watching(io.BytesIO(pickle.dumps(dual))).load()
    assert all(map(torch.equal, loaded.primal(), dual.primal()))
    for module, name in names:
        if module.startswith("torcheq"):
            assert name in sys.modules[module].__all__, f"{module}.{name}"


def test_a_dual_and_its_optimizer_are_pickled_together():
    dual = two_stage_dual(*nine_nodes())
    optimizer = teq.optim.ACRCD(dual.blocks())
    train(dual, optimizer, 5)
    loaded = pickle.loads(pickle.dumps((dual, optimizer)))
    assert all(map(torch.equal, train(*loaded, 5).primal(), train(dual, optimizer, 5).primal()))


def test_it_keeps_the_efficient_routes_that_it_was_built_on():
    network, demand = nine_nodes()
    toll = torch.zeros_like(network.toll).requires_grad_()
    tolled = network.replace(toll=toll, toll_factor=1.0)
    dual = teq.AssignmentDual(tolled, demand, 5.0, route_set="efficient")
    toll.data = 20 * torch.rand(toll.shape, generator=torch.Generator().manual_seed(0)).double()
    later = network.replace(toll=toll.detach(), toll_factor=1.0)
    held, rebuilt = (
        teq.AssignmentDual(later, demand, 5.0, route_set=route_set)().item()
        for route_set in (network, "efficient")
    )
    assert dual().item() == pytest.approx(held)
    assert pickle.loads(pickle.dumps(dual))().item() == pytest.approx(held)
    assert held != pytest.approx(rebuilt)
    assert torch.autograd.grad(dual(), toll)[0].any()


def test_a_users_delay_is_shown_no_axis_for_the_samples():
    shapes = set()

    def quartic(ratio):
        shapes.add(ratio.shape)
        return 1 + 0.15 * ratio**4

    network, demand = nine_nodes()
    custom = network.replace(delay=teq.delays.Custom(quartic))
    dual = teq.AssignmentDual(custom, demand)
    train(dual, teq.optim.USTM(dual.blocks()), 2).primal()
    teq.assign(custom, demand, method="frank-wolfe", gap=1e-2)
    assert (network.num_links,) in shapes
    assert (1, network.num_links) not in shapes
