"""Costs beyond floating point end a solve unconverged, with no false gap and no endless loop."""

import pytest
import torch
from scipy.optimize import linprog

import torcheq as teq
from tests import judge
from tests.support import build, public, random_network

NETWORK, DEMAND = teq.datasets.city(3)
ASSIGNMENT = [("routes", 0), ("frank-wolfe", 0), ("ustm", 0), ("newton", 0.3), ("ustm", 0.3)]
TWO_STAGE = [*ASSIGNMENT, ("evans", 0), ("feedback", 0), ("ustm-sinkhorn", 0), ("acrcd", 0)]
OPTIONS = {"strict": False, "max_iterations": 5, "gap": 1e-15}


@pytest.mark.parametrize("factor", [1e60, 1e200])
@pytest.mark.parametrize(("method", "route_gamma"), ASSIGNMENT)
def test_assignment(method, route_gamma, factor):
    result = teq.assign(NETWORK, factor * DEMAND, method=method, route_gamma=route_gamma, **OPTIONS)
    assert not result.converged


@pytest.mark.parametrize(
    ("method", "route_gamma", "factor"),
    [*((*row, 1e200) for row in TWO_STAGE), ("evans", 0, 1e60), ("ustm-sinkhorn", 0, 1e60)],
)
def test_two_stage(method, route_gamma, factor):
    totals = factor * DEMAND.sum(1), factor * DEMAND.sum(0)
    result = teq.two_stage(
        NETWORK, *totals, 10.0, method=method, route_gamma=route_gamma, **OPTIONS
    )
    assert not result.converged


@pytest.mark.parametrize(("dtype", "vast"), [(torch.float32, 1e20), (torch.float64, 1e30)])
def test_walks_beyond_a_vast_cost_spoil_no_other_origin(dtype, vast):
    usual = NETWORK.free_flow_time.to(dtype)
    costs = usual.masked_fill(NETWORK.tail == NETWORK.zone_nodes[0], vast)
    skims, expected = (
        teq.skim(NETWORK, x, route_gamma=0.3, engine="scatter") for x in (costs, usual)
    )
    assert skims[0, 1:].isnan().all()
    torch.testing.assert_close(skims[1:], expected[1:])


def test_a_vast_cost_closes_a_link_to_walks_also_without_host_reads():
    network = build([(1, 2, 1, 9), (1, 3, 1, 9), (3, 2, 1, 9), (2, 1, 1, 9)], zones=2)
    teq.skim(network, network.free_flow_time, route_gamma=0.3, engine="scatter")
    costs = torch.tensor([1e30, 1.0, 2.0, 9.0], dtype=torch.float64, requires_grad=True)
    skim = teq.skim(network, costs, route_gamma=0.3, engine="scatter")[0, 1]
    assert skim.item() == pytest.approx(3.0)
    assert torch.autograd.grad(skim, costs)[0].tolist() == pytest.approx([0, 1, 1, 0], abs=1e-12)


def jammed(seed):
    """Totals in whole numbers, so that groups of zones nearly balance among themselves."""
    network, demand = random_network(seed, nodes=16, zones=12)
    return network, demand.round()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("scale", [1e6, 1e9])
def test_totals_are_met_at_costs_that_dwarf_gamma(seed, scale):
    network, demand = jammed(seed)
    costs = teq.skim(network, network.free_flow_time)
    trips = teq.distribute(scale * costs, demand.sum(1), demand.sum(0), 1.0)
    zones = torch.eye(len(costs))
    sums = torch.cat([zones.repeat_interleave(len(costs), 1), zones.repeat(1, len(costs))])
    totals = torch.cat([demand.sum(1), demand.sum(0)])
    cheapest = linprog(costs.ravel().numpy(), A_eq=sums.numpy(), b_eq=totals.numpy())
    torch.testing.assert_close(trips.sum(0), demand.sum(0))
    assert (trips * costs).sum().item() == pytest.approx(cheapest.fun, rel=1e-5)


def test_two_stages_solve_with_thirty_times_the_trips():
    network, demand = public("SiouxFalls")
    result = teq.two_stage(network, 30 * demand.sum(1), 30 * demand.sum(0), 10.0)
    assert judge.excess(network, result.costs, result.flows, result.demand) < 1e-8
    torch.testing.assert_close(result.demand.sum(0), 30 * demand.sum(0))


@pytest.mark.parametrize("factor", [20, 1e3, 1e5, 1e80])
@pytest.mark.parametrize(("method", "route_gamma"), [("routes", 0), ("newton", 0.3)])
def test_a_bad_start_costs_only_time(method, route_gamma, factor):
    network, demand = jammed(0)
    start = teq.assign(network, factor * demand, gap=1e-3, strict=False)
    model = (network, demand.sum(1), demand.sum(0), 5.0)
    options = {"method": method, "route_gamma": route_gamma, "gap": 1e-12}
    warm, cold = (teq.two_stage(*model, start=x, **options) for x in (start, None))
    torch.testing.assert_close(warm.demand, cold.demand, rtol=1e-4, atol=1e-4)
