"""A dual's value, derivatives and gap stay true however it is loaded, batched or differentiated."""

import functools
import itertools

import pytest
import torch
from torch.func import functional_call, jacfwd, jacrev

import torcheq as teq
from tests.duals.test_objective import both, imbalance, shake, train, two_stage_dual
from tests.support import build, nine_nodes, random_network, trips

NETWORK, DEMAND = random_network(3)


def trained(make, *problem):
    dual = make(*problem)
    return train(dual, teq.optim.USTM(dual.blocks()), 30)


@functools.cache
def usual(make):
    return trained(make, NETWORK, DEMAND)


def saved(dual, bare):
    """A bare state dict has the tensors alone, as those of the first release do."""
    return dict(dual.state_dict()) if bare else dual.state_dict()


@both
@pytest.mark.parametrize(("seed", "single"), [(0, False), (0, True), (1, True), (2, True)])
def test_a_state_dict_loads_whole_into_the_same_problem(make, seed, single):
    problem = random_network(seed, awkward=True)
    old = make(*problem).to(torch.float32 if single else torch.float64)
    wanted = train(old, teq.optim.USTM(old.blocks()), 20).double().primal()
    for bare in (False, True):
        (new := make(*problem)).load_state_dict(saved(old, bare))
        assert new.averaged == 20
        assert all(map(torch.equal, wanted, new.primal()))


OTHERS = {
    "more trips": (NETWORK, 1.05 * DEMAND),
    "barely more trips": (NETWORK, 1.00002 * DEMAND),
    "trips reversed": (NETWORK, DEMAND.T),
    "an empty zone": (NETWORK, DEMAND * torch.arange(5).clamp(max=1)),
    "capacities": (NETWORK.replace(capacity=NETWORK.capacity / 2), DEMAND),
    "links reordered": (
        NETWORK.replace(tail=NETWORK.tail.flip(0), head=NETWORK.head.flip(0)),
        DEMAND,
    ),
    "zones moved": (NETWORK.replace(zone_nodes=NETWORK.zone_nodes + 5), DEMAND),
    "a zone closed": (NETWORK.replace(closed=torch.arange(12) == 1), DEMAND),
}


@both
@pytest.mark.filterwarnings("ignore:The state dict's mean")
@pytest.mark.parametrize("other", OTHERS)
def test_a_state_dict_of_another_problem_gives_a_true_gap(make, other):
    network, demand = OTHERS[other]
    model = (demand,) if make is teq.AssignmentDual else (demand.sum(1), demand.sum(0), 10.0)
    solve = teq.assign if make is teq.AssignmentDual else teq.two_stage
    least = solve(network, *model).objective / demand.sum()
    for bare in (False, True):
        (new := make(network, demand)).load_state_dict(saved(usual(make), bare))
        assert torch.equal(new.times, usual(make).times)
        primal = new.primal()
        assert imbalance(network, primal) < 1e-8
        torch.testing.assert_close(primal.demand.sum(1), demand.sum(1))
        assert -new() - 1e-9 <= least <= primal.objective + 1e-7
    assert train(new, teq.optim.USTM(new.blocks()), 20).duality_gap() < 0.1 * primal.objective.abs()


@both
def test_logit_routes_take_no_mean_of_best_routes(make):
    old, new = usual(make), make(NETWORK, DEMAND, route_gamma=0.2)
    with pytest.warns(teq.InputWarning, match="other trips or routes"):
        new.load_state_dict(old.state_dict(), assign=True)
    assert (new.averaged, old.averaged) == (0, 30)


@pytest.mark.parametrize("bare", [False, True])
def test_flows_that_balance_at_every_node_may_still_be_another_networks(bare):
    links = [(a, b, 1, 10) for a, b in [(1, 2), (2, 1), (3, 4), (4, 3), (2, 3), (3, 2)]]
    network, demand = build(links, 4), trips(4, {(1, 2): 9, (2, 1): 9, (3, 4): 9, (4, 3): 9})
    state = saved(trained(teq.AssignmentDual, network, demand), bare)
    new = teq.AssignmentDual(network.replace(zone_nodes=torch.tensor([0, 2, 1, 3])), demand)
    with pytest.warns(teq.InputWarning):
        new.load_state_dict(state)
    assert new.primal().flows.tolist() == [9, 9, 9, 9, 18, 18]


def of_times(dual):
    return lambda times: functional_call(dual, {"times": times}, ())


def backward(function):
    return lambda x: torch.autograd.functional.jacobian(function, x, create_graph=True)


def differences(function, x, step=1e-5):
    moves = step * torch.eye(len(x), dtype=x.dtype)
    return torch.stack([function(x + d) - function(x - d) for d in moves], -1) / (2 * step)


def smooth_function(name):
    network, demand = random_network(1, nodes=4, zones=3)
    times = 1.3 * network.free_flow_time
    if name == "skim":
        return lambda x: teq.skim(network, x[1:], x[0]).square().sum(), torch.cat(
            [times[:1] / 9, times]
        )
    if name == "two-stage":
        return of_times(two_stage_dual(network, demand, route_gamma=0.9, intrazonal=False)), times
    return of_times(teq.AssignmentDual(network, demand, 0.9 * (name == "logit"))), times


@pytest.mark.parametrize("name", ["skim", "best", "logit", "two-stage"])
def test_every_mix_of_modes_gives_the_second_derivative(name):
    function, x = smooth_function(name)
    torch.testing.assert_close(jacfwd(function)(x), differences(function, x), rtol=1e-6, atol=1e-7)
    wanted = differences(jacrev(function), x)
    mixes = [(jacrev, jacrev), (jacrev, jacfwd), (jacfwd, jacrev), (jacfwd, jacfwd)]
    for outer, inner in [*mixes, *((backward, mode) for mode in (jacrev, jacfwd, backward))]:
        torch.testing.assert_close(outer(inner(function))(x), wanted, rtol=1e-6, atol=1e-7)
    with torch.no_grad():
        for outer, inner in mixes:
            torch.testing.assert_close(outer(inner(function))(x), wanted, rtol=1e-6, atol=1e-7)


def test_forward_mode_refuses_route_gamma_at_zero():
    with pytest.raises(teq.InputError, match="route_gamma at 0"):
        jacfwd(lambda x: teq.skim(NETWORK, NETWORK.length, x))(DEMAND.new_zeros(()))


@pytest.mark.parametrize("delay", [teq.delays.Conical(), teq.delays.Custom(lambda x: 1 + x**3)])
@pytest.mark.parametrize("system_optimum", [False, True])
def test_other_delays_serve_every_mode_too(delay, system_optimum):
    network, demand = random_network(1, nodes=4, zones=3)
    dual = teq.AssignmentDual(
        network.replace(delay=delay, beta=4.0), demand, 0.9, system_optimum=system_optimum
    )
    function, x = of_times(dual), 1.3 * dual.times.detach()
    move = torch.linspace(1, 2, len(x), dtype=x.dtype)
    wanted = (jacrev(function)(x + 1e-5 * move) - jacrev(function)(x - 1e-5 * move)) / 2e-5
    for found in (jacrev(jacfwd(function))(x), torch.func.hessian(function)(x)):
        torch.testing.assert_close(found @ move, wanted, rtol=1e-5, atol=1e-7)
    with torch.inference_mode():
        value = function(x)
    torch.testing.assert_close(torch.vmap(function)(x[None])[0], value)


@pytest.mark.parametrize("name", ["skim", "best", "logit"])
@pytest.mark.parametrize("modes", [*itertools.product((jacrev, jacfwd), repeat=3)])
def test_third_derivatives_are_refused(name, modes):
    function, x = smooth_function(name)
    with pytest.raises(NotImplementedError, match="second derivatives only"):
        modes[0](modes[1](modes[2](lambda s: function(s * x))))(x.new_ones(()))


@both
def test_a_batch_of_times_has_a_value_for_each_sample(make):
    dual = make(*nine_nodes())
    times = dual.times.detach() * dual.times.new_tensor([[1.1], [1.5], [2.0], [torch.nan]])
    wanted = torch.stack([of_times(dual)(x) for x in times])
    dual.times = torch.nn.Parameter(times)
    torch.testing.assert_close(dual(), wanted, equal_nan=True)
    for call in (dual.duality_gap, dual.average_):
        with pytest.raises(teq.InputError, match=r"times has shape \[4, 18\]"):
            call()
    with pytest.raises(ValueError, match="single number"):
        teq.optim.USTM(dual.blocks()).step(dual.smooth)


@both
@pytest.mark.parametrize("kind", ["USTM", "ACRCD"])
def test_the_conjugate_is_not_counted_twice(make, kind):
    dual = shake(make(*nine_nodes()))
    optimizer = getattr(teq.optim, kind)(dual.blocks())
    for closure in (dual, lambda: 2 * dual()):
        with pytest.raises(teq.InputError, match="twice"):
            optimizer.step(closure)
    optimizer.step(lambda: (dual.smooth(), dual().item())[0])  # only to look at it
    getattr(teq.optim, kind)(dual.parameters()).step(dual)


def by_matmul(ratio):
    return 1 + torch.stack([ratio, ratio**4], -1) @ ratio.new_tensor([0.013, 0.15])


@both
@pytest.mark.parametrize("delay", [teq.delays.BPR(), teq.delays.Custom(by_matmul)])
@pytest.mark.parametrize("options", [{}, {"route_gamma": 0.5, "engine": "scatter"}])
def test_autocast_changes_nothing(make, delay, options):
    network, demand = nine_nodes()
    network = network.replace(delay=delay, background=3.0).to(torch.float32)

    def results():
        dual = make(network, demand.float(), **options)
        train(dual, teq.optim.USTM(dual.blocks()), 4)
        skims = teq.skim(network, dual.times, 0.5, route_set="efficient")
        return [*dual.primal(), skims, *torch.autograd.grad(dual(), [*dual.parameters()])]

    with torch.autocast("cpu"):
        found = results()
    assert all(map(torch.equal, found, results()))
