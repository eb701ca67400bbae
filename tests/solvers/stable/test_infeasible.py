"""Hard capacities that the trips do not fit in."""

import re

import pytest

import torcheq as teq
from tests.solvers.stable.oracle import hard, least_stretch, tight
from tests.solvers.stable.test_equilibria import SEEDS
from tests.support import build, city, grid, trips


def refusal(model, *arguments, **options):
    with pytest.raises(teq.InputError, match="infeasible") as caught:
        model(*arguments, **options)
    return str(caught.value)


def test_the_error_names_the_cut_and_the_overload():
    links = [(1, 3, 1, 500), (3, 4, 1, 10), (3, 4, 9, 30), (4, 2, 1, 500)]
    message = refusal(teq.assign, hard(build(links, zones=2)), trips(2, {(1, 2): 60}))
    assert sorted(re.findall(r"link \d \(.*?\)", message)) == ["link 2 (3 -> 4)", "link 3 (3 -> 4)"]
    assert "about 50% more" in message


def test_a_link_without_room_on_the_only_route():
    network = hard(build([(1, 3, 1, 50), (3, 2, 1, 0)], zones=2))
    assert "link 2 (3 -> 2)" in refusal(teq.assign, network, trips(2, {(1, 2): 1}), strict=False)


@pytest.mark.parametrize(("case", "margin"), [(grid, 0.5), (grid, 0.995), (city, None)])
def test_larger_networks(case, margin):
    network, demand = case()
    scale = margin * least_stretch(network, [demand]) if margin else 1.0
    assert "bottleneck" in refusal(teq.assign, hard(network, scale), demand)


@pytest.mark.parametrize("two_stage", [False, True])
@pytest.mark.parametrize("margin", [0.99999, 0.4])
@pytest.mark.parametrize("seed", SEEDS)
def test_the_stated_overload_is_the_least_possible(seed, margin, two_stage):
    network, demand = tight(seed, margin, two_stage)
    if two_stage:
        message = refusal(teq.two_stage, network, demand.sum(1), demand.sum(0), 10.0)
    else:
        message = refusal(teq.assign, network, demand)
    stated = float(re.search(r"about (\S+)%", message)[1])
    assert stated == pytest.approx(100 / margin - 100, rel=0.07)


@pytest.mark.parametrize("route_gamma", [0.0, 0.5])
@pytest.mark.parametrize("method", ["ustm", "ustm-sinkhorn", "acrcd"])
def test_the_dual_methods_refuse_too(method, route_gamma):
    network, demand = tight(0, 0.8, free_pairs=True)
    totals = demand.sum(1), demand.sum(0), 10.0
    options = {"method": method, "route_gamma": route_gamma}
    assert "about 25% more" in refusal(teq.two_stage, network, *totals, **options)


def test_so_does_the_dual_itself():
    assert "about 25% more" in refusal(teq.AssignmentDual, *tight(0, 0.8))
