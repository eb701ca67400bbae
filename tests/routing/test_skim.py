import itertools
import math

import networkx as nx
import numpy as np
import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torcheq as teq
from tests.portability import portable
from tests.support import DEVICES, build, grid, random_network
from torcheq.routing.route_models import LogitRoutes
from torcheq.routing.router import Router

ENGINES = ["auto", "scatter"]
ROUTE_SETS = [{}, {"route_set": "efficient"}, {"max_links": 4}]
ROUTE_SETS += [{"route_set": "efficient", "max_links": 3}]


def enumerated(network, costs, max_links, efficient=False):
    """Every pair's walks, each as its cost and its links."""
    ends = list(zip(network.tail.tolist(), network.head.tolist(), strict=True))
    walks = {pair: [] for pair in itertools.permutations(range(network.num_zones), 2)}
    for origin in range(network.num_zones):
        usable = [e for e, (u, _) in enumerate(ends) if u == origin or not network.closed[u]]
        if efficient:
            times = network.free_flow_time.tolist()
            graph = nx.MultiDiGraph([(*ends[e], {"weight": times[e]}) for e in usable])
            far = nx.single_source_dijkstra_path_length(graph, origin)
            usable = [e for e in usable if far[ends[e][0]] < far[ends[e][1]]]
        front = [(origin, [])]
        for _ in range(max_links):
            front = [(u, walk) for u, walk in front if not (walk and network.closed[u])]
            front = [(ends[e][1], [*w, e]) for u, w in front for e in usable if ends[e][0] == u]
            for node, walk in front:
                walks.get((origin, node), []).append((float(costs[walk].sum()), walk))
    return walks


def loaded(network, costs, demand, *args, **options):
    costs = costs.clone().requires_grad_()
    skims = teq.skim(network, costs, *args, **options)
    return torch.autograd.grad(skims, costs, demand)[0], skims.detach()


def imbalance(network, flows, demand):
    excess = torch.zeros(network.num_nodes).to(flows)
    excess.index_add_(0, network.head, flows).index_add_(0, network.tail, -flows)
    return excess.index_add_(0, network.zone_nodes, demand.sum(1) - demand.sum(0)).abs().max()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("closed", [0, 1])
@pytest.mark.parametrize("options", ROUTE_SETS[1:])
def test_soft_skims_and_flows_equal_enumeration(options, closed, engine):
    network, demand = random_network(3, nodes=7, zones=4)
    network = network.replace(closed=torch.arange(7) < closed)
    costs = network.free_flow_time.flip(0)
    flows, skims = loaded(network, costs, demand, 2.0, engine=engine, **options)
    best = teq.skim(network, costs, engine=engine, **options)
    expected = torch.zeros_like(flows)
    walks = enumerated(network, costs, options.get("max_links", 7), "route_set" in options)
    for pair, routes in walks.items():
        total = sum(math.exp(-cost / 2) for cost, _ in routes)
        assert skims[pair] == pytest.approx(-2 * math.log(total) if routes else math.inf)
        assert best[pair] == pytest.approx(min(routes, default=[math.inf])[0])
        assert not routes or -1e-12 <= best[pair] - skims[pair] <= 2 * math.log(len(routes)) + 1e-12
        for cost, walk in routes:
            for link in walk:
                expected[link] += demand[pair] * math.exp(-cost / 2) / total
    torch.testing.assert_close(flows, expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("engine", ENGINES)
def test_all_walks_equal_the_matrix_inverse(engine):
    network, demand = random_network(1)
    costs = network.free_flow_time.clone().requires_grad_()
    step = torch.zeros(12, 12).double()
    step = step.index_put((network.tail, network.head), (-costs / 2.5).exp(), accumulate=True)
    expected = -2.5 * torch.linalg.inv(torch.eye(12) - step)[:5, :5].log() * (1 - torch.eye(5))
    flows, skims = loaded(network, costs.detach(), demand, 2.5, engine=engine)
    torch.testing.assert_close(skims, expected, rtol=1e-12, atol=0)
    torch.testing.assert_close(flows, torch.autograd.grad(expected, costs, demand)[0])
    torch.testing.assert_close(teq.skim(network, costs, 2.5, max_links=5000), expected)


@pytest.mark.parametrize("seed", range(8))
def test_ties_and_free_cycles_conserve_flow_and_the_engines_agree(seed):
    network, demand = random_network(seed, awkward=True)
    costs = (network.free_flow_time / 4).floor()
    network = network.replace(free_flow_time=costs, alpha=0.0)
    best = teq.skim(network, costs)
    for engine, options in itertools.product(ENGINES, [*ROUTE_SETS[:2], {"max_links": 12}]):
        flows, skims = loaded(network, costs, demand, engine=engine, **options)
        assert torch.equal(skims, best)
        assert imbalance(network, flows, demand) < 1e-11
        assert flows @ costs == pytest.approx((demand * best).sum())
        if options:
            flows, skims = loaded(network, costs, demand, 0.7, engine=engine, **options)
            assert (skims <= best + 1e-12).all()
            assert imbalance(network, flows, demand) < 1e-11
            torch.testing.assert_close(skims, teq.skim(network, costs, 0.7, **options))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("options", ROUTE_SETS[:3])
@pytest.mark.parametrize("gamma", [0.0, 0.5])
def test_unreachable_zones_and_closed_links_give_no_nan(gamma, options, engine):
    network = build([(1, 2, 1, 1), (2, 3, 1, 1), (1, 3, 5, 1), (5, 3, 1, 1)], zones=4)
    costs = torch.tensor([1, math.inf, 5, 1]).double().requires_grad_()
    gamma = torch.tensor(gamma).double().requires_grad_(gamma > 0)
    skims = teq.skim(network, costs, gamma, engine=engine, **options)
    assert skims[0].tolist() == pytest.approx([0, 1, 5, math.inf])
    assert skims.isinf().sum() == 10
    skims.square().sum().backward()  # its gradient is infinite where there is no route
    assert costs.grad.tolist() == pytest.approx([2, 0, 10, 0])
    assert gamma.grad is None or abs(gamma.grad) < 1e-12


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("options", ROUTE_SETS[:3])
def test_first_and_second_derivatives(options, engine):
    network, _ = random_network(2, nodes=5, zones=3)
    inputs = (network.free_flow_time.clone().requires_grad_(), torch.tensor(1.5).double())

    def skim(costs, gamma):
        return teq.skim(network, costs, gamma, engine=engine, **options)

    inputs[1].requires_grad_()
    assert torch.autograd.gradcheck(skim, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(skim, inputs, check_fwd_over_rev=True, fast_mode=True)
    assert torch.autograd.gradcheck(lambda c: skim(c, 0), inputs[:1], check_forward_ad=True)


@pytest.mark.parametrize("options", ROUTE_SETS[:3])
def test_batches_and_torch_func(options):
    network, demand = random_network(4, nodes=6, zones=3)
    costs = network.free_flow_time * torch.tensor([[1.0], [1.7]])
    gammas = torch.tensor([[0.5], [1.0], [0.0]]).double()

    def skim(costs, gamma=1.0):
        return teq.skim(network, costs, gamma, **options)

    singly = torch.stack([torch.stack([skim(c, float(g)) for c in costs]) for g in gammas])
    assert torch.equal(skim(costs, gammas), singly)
    assert torch.equal(torch.func.vmap(skim, (None, 0))(costs, gammas[:, 0]), singly)
    assert skim(costs[:0]).shape == (0, 3, 3)
    flows = torch.func.vmap(torch.func.grad(lambda c: (skim(c) * demand).sum()))(costs)
    torch.testing.assert_close(flows[1], loaded(network, costs[1], demand, 1.0, **options)[0])
    torch.testing.assert_close(torch.func.jacrev(skim)(costs[0]), torch.func.jacfwd(skim)(costs[0]))


def test_efficient_routes_follow_each_network_of_a_batch_and_a_held_set_has_a_gradient():
    network, _ = random_network(4)
    times = torch.stack([network.free_flow_time, network.free_flow_time.flip(0)])

    def skim(times, route_set=network):
        return teq.skim(network.replace(free_flow_time=times), times, 2.0, route_set=route_set)

    assert torch.equal(skim(times, "efficient"), torch.stack([skim(t, "efficient") for t in times]))
    variable = times[0].clone().requires_grad_()
    skim(variable).sum().backward()
    torch.testing.assert_close(torch.func.grad(lambda t: skim(t).sum())(times[0]), variable.grad)


@pytest.mark.parametrize("options", ROUTE_SETS)
@pytest.mark.parametrize("gamma", [0.0, 1.0])
def test_blocks_of_origins_change_nothing(gamma, options, monkeypatch):
    network, demand = random_network(5)
    arguments = (network, network.free_flow_time, demand, gamma)
    whole = loaded(*arguments, engine="scatter", **options)
    monkeypatch.setattr("torcheq.routing.tensor.engine.CPU_SWEEP_ENTRIES", 2 * network.num_links)
    monkeypatch.setattr("torcheq.routing.tensor.engine.CPU_LEVEL_ENTRIES", 2 * network.num_links)
    monkeypatch.setattr("torcheq.routing.blocks.MOST_KEPT", 0)
    torch.testing.assert_close(loaded(*arguments, engine="scatter", **options), whole)


def test_the_tape_holds_the_inputs_alone():
    network, _ = random_network(5)
    costs, saved = network.free_flow_time.clone().requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x.numel()), lambda x: x):
        teq.skim(network, costs, 2.0, engine="scatter")
    assert sum(saved) == network.num_links + 1


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("options", [*ROUTE_SETS[:2], {"max_links": 12}])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("gamma", [1e-7, 1e-2])
def test_a_small_dispersion_neither_underflows_nor_leaks(gamma, dtype, options, engine):
    network, demand = random_network(6)
    costs, demand = network.free_flow_time.to(dtype), demand.to(dtype)
    flows, skims = loaded(network, costs, demand, gamma, engine=engine, **options)
    assert flows.dtype == skims.dtype == dtype
    torch.testing.assert_close(skims, teq.skim(network, costs), rtol=1e-6, atol=gamma)
    assert imbalance(network, flows, demand) < 1e4 * torch.finfo(dtype).eps


@pytest.mark.parametrize("engine", ENGINES)
def test_a_grid_diverges_between_2_and_4(engine):
    network, _ = grid()
    assert teq.skim(network, network.free_flow_time, 2.0, engine=engine).isfinite().all()
    with pytest.raises(teq.InputError, match=r'diverges.*route_set="efficient".*max_links'):
        teq.skim(network, network.free_flow_time, 4.0, engine=engine)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("seed", range(3))
def test_divergence_begins_where_the_spectral_radius_is_1(seed, engine):
    network, _ = random_network(seed)
    step = np.zeros((12, 12))
    np.add.at(step, (network.tail, network.head), (-network.free_flow_time / 2).exp().numpy())
    critical = network.free_flow_time + 2 * math.log(abs(np.linalg.eigvals(step)).max())
    routes = Router(network, LogitRoutes(2.0), engine)  # some of these costs are below 0
    assert routes.skim(critical + 0.1).isfinite().all()
    for costs in (critical, critical - 1e-3):
        with pytest.raises(teq.InputError, match="diverges"):
            routes.skim(costs)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_free_cycle_diverges_unless_no_route_meets_it(engine):
    links = [(1, 2, 50, 1), (1, 3, 90, 1), (3, 4, 0, 1), (4, 5, 0, 1), (5, 3, 0, 1)]
    dead_end, detour = build(links, zones=2), build([*links, (5, 2, 90, 1)], zones=2)
    assert teq.skim(dead_end, dead_end.length, 1e-3, engine=engine)[0, 1] == pytest.approx(50)
    with pytest.raises(teq.InputError, match=r"diverges.*link [345] "):
        teq.skim(detour, detour.length, 1e-3, engine=engine)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"costs": [1.0, -1.0]}, r"link 2 \(2 -> 1\) costs -1"),
        ({"costs": [math.nan, 1.0]}, "link 1 .* costs nan"),
        ({"costs": [1.0]}, "has 2 links"),
        ({"costs": torch.ones(2).half()}, "float32 or float64"),
        ({"costs": torch.ones(3, 2), "route_gamma": torch.ones(2)}, "do not broadcast"),
        ({"route_gamma": -1}, "route_gamma is -1"),
        ({"route_gamma": math.inf}, "route_gamma is inf"),
        ({"route_gamma": torch.zeros((), requires_grad=True)}, "no derivative"),
        ({"route_set": "paths"}, "route_set must be"),
        ({"max_links": 0}, "max_links must be"),
        ({"max_links": 2.5}, "max_links must be"),
        ({"engine": "cuda"}, "engine must be"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(teq.InputError, match=message):
        teq.skim(build([(1, 2, 1, 1), (2, 1, 1, 1)], zones=2), **{"costs": [1, 1]} | change)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("options", ROUTE_SETS[:3])
@pytest.mark.parametrize("gamma", [0.0, 1.0])
def test_the_scatter_engine_is_portable(gamma, options, device):
    network, demand = random_network(7)
    expected = loaded(network, network.free_flow_time, demand, gamma, **options)
    network, demand = random_network(7)[0].to(device), demand.to(device)
    with portable() as watch:
        found = loaded(network, network.free_flow_time, demand, gamma, engine="scatter", **options)
    assert watch.reads <= 10
    torch.testing.assert_close(found, expected, check_device=False)
    assert found[0].device.type == device


def squared_skims(engine="auto"):
    """A function of γ̃ and the costs, and a point."""
    network, _ = random_network(2, nodes=5, zones=3)
    at = torch.cat([network.free_flow_time.new_tensor([1.5]), network.free_flow_time])
    return lambda x: teq.skim(network, x[1:], x[0], engine=engine).square().sum(), at


@pytest.mark.parametrize("engine", ENGINES)
def test_hvp_and_forward_over_forward_give_the_hessian(engine):
    function, at = squared_skims(engine)
    hessian = torch.autograd.functional.hessian(function, at)
    torch.testing.assert_close(torch.func.jacfwd(torch.func.jacfwd(function))(at), hessian)
    product = torch.autograd.functional.hvp(function, at, at.sin())[1]
    torch.testing.assert_close(product, hessian @ at.sin())


def test_skims_and_duals_may_be_checkpointed_and_compiled():
    network, demand = random_network(2, nodes=5, zones=3)
    dual = teq.AssignmentDual(network, demand, 1.5)

    def of_times(x):
        return torch.func.functional_call(dual, {"times": 1.3 * x[1:]}, ())

    for function, at in (squared_skims(), (of_times, squared_skims()[1])):
        wanted = torch.autograd.grad(function(at.requires_grad_()), at)
        recomputed = checkpoint(function, at, use_reentrant=False)
        for value in (recomputed, torch.compile(function, backend="eager")(at)):
            torch.testing.assert_close(torch.autograd.grad(value, at), wanted)
