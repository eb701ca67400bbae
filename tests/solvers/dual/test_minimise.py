import pytest
import torch

import torcheq as teq
from tests import judge
from tests.portability import portable
from tests.support import DEVICES, build, grid, nine_nodes, random_network, trips

# "assign" is USTM on fixed trips; the others solve the two-stage model.
CASES = ["assign", "ustm", "ustm-sinkhorn", "acrcd"]
every = pytest.mark.parametrize("case", CASES)


def solve(case, network, demand, gamma=10.0, **options):
    if case == "assign":
        return teq.assign(network, demand, **{"method": "ustm"} | options)
    return teq.two_stage(network, demand.sum(1), demand.sum(0), gamma, **{"method": case} | options)


def assert_within_its_gap(result, exact, total_cost=None):
    total_cost = result.flows @ result.costs if total_cost is None else total_cost
    rounding = 1e-9 * (exact.objective.abs() + total_cost)
    assert -rounding <= result.objective - exact.objective <= result.gap * total_cost + rounding
    for side in (0, 1):
        torch.testing.assert_close(result.demand.sum(side), exact.demand.sum(side))


@every
def test_the_judge_and_the_route_solver_confirm_the_gap(case):
    network, demand = grid()
    result = solve(case, network, demand, gap=2e-3)
    assert_within_its_gap(result, solve(case, network, demand, method="routes", gap=1e-11))
    assert judge.imbalance(network, result.flows, result.demand) < 1e-12
    flows, gamma = result.flows.numpy(), None if case == "assign" else 10.0
    travellers = judge.Travellers(flows, result.demand.numpy(), 0 * flows, gamma)
    assert result.gap == pytest.approx(judge.duality(network, [travellers]).gap, rel=1e-6)

    last = result.history.iloc[-1]
    assert last.gap == result.gap
    assert last.totals_error < 1e-12
    assert last.passes > last.time_gradients > 0
    assert (last.multiplier_gradients > 0) == (case != "assign")
    if case == "acrcd":  # one block a step, after a first look at both
        assert last.time_gradients + last.multiplier_gradients == result.iterations + 2


def test_the_mean_of_means_gives_four_digits_in_a_few_hundred_steps():
    # The plain mean is still at 8e-4 after 320.
    assert solve("assign", *grid(), gap=1e-4, max_iterations=350).converged


@every
@pytest.mark.parametrize("seed", [0, 1, 2, 5])  # 5 starts on a tie between routes
def test_awkward_networks_are_solved_to_the_gap_reported(case, seed):
    network, demand = random_network(seed, awkward=True)
    options = {"system_optimum": seed == 1, "gamma": 3.0}
    if case != "assign" and seed == 2:
        options["intrazonal"] = False
    network = network.replace(toll=network.length / 10, background=2.0 * (seed == 0))
    result = solve(case, network, demand, gap=5e-3, max_iterations=600, **options)
    exact = solve(case, network, demand, method="routes", gap=1e-11, **options)
    marginal = (result.demand * result.skims.nan_to_num(posinf=0)).sum() / (1 - result.gap)
    assert_within_its_gap(result, exact, marginal if seed == 1 else None)


@every
def test_logit_routes_reach_the_point_that_newtons_method_does(case):
    (network, demand), options = grid(), {"route_gamma": 1.0, "gap": 1e-10}
    result = solve(case, network, demand, residual=1e-8, **options)
    loaded = judge.logit(network, judge.bpr_times(network, result.flows), result.demand, 1.0)[1]
    assert abs(loaded - result.flows.numpy()).sum() <= 1e-8 * loaded.sum()
    exact = solve(case, network, demand, method="newton", residual=1e-10, **options)
    assert result.total_time.item() == pytest.approx(exact.total_time.item(), rel=1e-6)
    torch.testing.assert_close(result.flows, exact.flows, rtol=1e-6, atol=0)


@pytest.mark.parametrize("routes", [{"route_set": "efficient"}, {"max_links": 4}])
def test_the_other_route_sets_agree_with_newtons_method(routes):
    options = {"route_gamma": 3.0, **routes}
    exact = solve("assign", *nine_nodes(), method="newton", gap=1e-12, **options)
    assert_within_its_gap(solve("assign", *nine_nodes(), gap=1e-7, **options), exact)


def bottleneck():
    links = [(1, 3, 1, 6), (1, 3, 3, 50), (1, 4, 4, 50), (2, 3, 2, 50), (2, 4, 1, 4), (2, 4, 2, 50)]
    network = build(links, 4, delay=teq.delays.HardCapacity())
    return network, trips(4, {(1, 3): 10, (1, 4): 2, (2, 3): 3, (2, 4): 9})


@every
def test_hard_capacities_are_met_and_the_queues_are_in_the_times(case):
    network, demand = bottleneck()
    result = solve(case, network, demand, gap=2e-2, gamma=2.0)
    assert (result.flows <= network.capacity * (1 + 1e-9)).all()
    exact = solve(case, network, demand, method="column-generation", gamma=2.0)
    assert_within_its_gap(result, exact)
    assert result.times[[0, 4]].tolist() == pytest.approx([3, 2], abs=0.3)


def test_an_overfilled_link_is_not_converged_whatever_the_gap():
    result = solve("assign", *bottleneck(), gap=10.0, max_iterations=0, strict=False)
    assert not result.converged
    assert result.history.overload.tolist() == [pytest.approx(9 / 4 - 1)]


@pytest.mark.parametrize("case", ["assign", "ustm-sinkhorn"])
def test_logit_routes_under_hard_capacities_go_to_a_dual_method(case):
    result = solve(case, *bottleneck(), method="auto", route_gamma=1.0, gamma=2.0, gap=1e-6)
    assert result.method.startswith("ustm")
    # The first two links are parallel, so the logit model fixes the queue on the full one.
    assert result.flows[0].item() == pytest.approx(6, rel=1e-5)
    odds = (result.flows[0] / result.flows[1]).log()
    assert result.times[0].item() == pytest.approx(3 - odds.item(), abs=1e-4)


@pytest.mark.parametrize("route_gamma", [0.0, 1.0])
def test_infeasible_trips_are_refused(route_gamma):
    network, demand = bottleneck()
    with pytest.raises(teq.InputError, match="infeasible"):
        solve("assign", network, 10 * demand, route_gamma=route_gamma)


def test_a_delay_without_a_closed_form_is_solved():
    network, demand = nine_nodes()
    network = network.replace(delay=teq.delays.Conical())
    exact = teq.assign(network, demand)
    assert_within_its_gap(solve("assign", network, demand, gap=3e-2), exact)


@every
def test_stopping_short_raises_and_no_trips_need_no_steps(case):
    network, demand = nine_nodes()
    with pytest.raises(teq.ConvergenceError) as caught:
        solve(case, network, demand, max_iterations=5)
    assert caught.value.result.iterations == 5
    assert solve(case, network, 0 * demand).iterations == 0


@every
def test_a_start_that_is_good_enough_is_kept(case):
    start = solve(case, *nine_nodes(), method="routes")
    result = solve(case, *nine_nodes(), gap=1e-6, start=start, max_iterations=0)
    torch.testing.assert_close(result.flows, start.flows)


def test_the_seed_decides_the_run():
    options = {"max_iterations": 30, "strict": False}
    gaps = [solve("acrcd", *nine_nodes(), seed=seed, **options).gap for seed in (1, 1, 2)]
    assert gaps[0] == gaps[1] != gaps[2]


@every
@pytest.mark.parametrize("device", DEVICES)
def test_the_portable_path_stays_on_the_device_with_few_reads(case, device):
    network, demand = nine_nodes()
    network, demand, reads = network.to(device), demand.to(device), []
    for steps in (0, 8):
        with portable() as watch:
            options = {"engine": "scatter", "max_iterations": steps, "strict": False}
            result = solve(case, network, demand, **options)
        reads.append(watch.reads)
    assert result.flows.device.type == device
    assert (reads[1] - reads[0]) / 8 <= (10 if case == "assign" else 25)
