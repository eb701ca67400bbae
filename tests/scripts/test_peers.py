"""The benchmark hands its peers the same problem, and sums their times up rightly."""

import math
import sys
from importlib import import_module

import numpy as np
import pytest

import torcheq as teq
from tests.support import random_network

# Stands for R: it gives each link a flow that tells its time, in cppRouting's order of links.
RSCRIPT = """
rows = [line.split(",") for line in open("links.csv")][1:]
rows.sort(key=lambda row: -int(row[0]))
open("flows.txt", "w").writelines(" ".join(row[:3]) + "\\n" for row in rows)
open("outcome.txt", "w").write("1.5 0.25")
"""


@pytest.fixture(params=["closed zones", "open zones"])
def case(request):
    """With fixed costs, a link of constant time, and two parallel links."""
    network, demand = teq.datasets.city(4) if "closed" in request.param else random_network(0)
    case = import_module("benchmarks.case").Case.of(network.replace(distance_factor=0.3), demand)
    longer = {name: np.append(x, x[3]) for name, x in zip(case._fields[:7], case, strict=False)}
    longer["free_flow_time"][-1] *= 0.5
    longer["beta"][5] = 0.0
    return case._replace(**longer)


def test_cpp_routing_is_given_the_same_costs_and_routes(case):
    links, trips = import_module("benchmarks.cpp_routing")._tables(case)
    tail, head = links[:, :2].T.astype(int)
    time, capacity, alpha, beta = links[:, 2:].T
    flows = np.random.default_rng(0).uniform(0, 2, len(links)) * case.capacity.clip(max=1e4)
    costs = time * (1 + alpha * (flows / capacity) ** beta)
    assert (alpha > 0).all() and (beta >= 1).all()
    assert costs == pytest.approx(case.costs(flows), rel=1e-12)
    best = np.full((2 * case.nodes,) * 2, np.inf)
    np.minimum.at(best, (tail, head), costs)
    for node in range(len(best)):
        best = np.minimum(best, best[:, [node]] + best[node])
    total = trips[:, 2] @ best[*trips[:, :2].T.astype(int)]
    assert total == pytest.approx((case.demand * case.skim(costs))[case.demand > 0].sum())


@pytest.mark.skipif(sys.platform == "win32", reason="the benchmark needs POSIX")
def test_cpp_routings_flows_return_to_their_links(case, tmp_path, monkeypatch):
    monkeypatch.setattr(import_module("benchmarks.timing"), "REPEATS", 1)
    (rscript := tmp_path / "Rscript").write_text(f"#!{sys.executable}{RSCRIPT}")
    rscript.chmod(0o755)
    solved, _ = import_module("benchmarks.cpp_routing").solve(rscript, ("bfw", "d"), case, 0, 1, 9)
    assert solved.flows == pytest.approx(case.costs(0.0))
    assert solved.seconds == 1.5 and solved.trace.tolist() == [[1.5, 0.25]]


@pytest.mark.parametrize(
    ("leads", "expected"),
    [
        ([(4, 4), (9, 9), (300, 300)], [9, 4, 300]),
        ([(4, 4), (9, 9), (300, math.inf)], [9, 4, "over 300"]),
        ([(4, 4), (5, math.inf), (9, 9)], ["5 to 9", 4, "over 9"]),
        ([(0, 2)], ["under 2"] * 3),
        ([(0, math.inf)], ["unknown"] * 3),
    ],
)
def test_the_median_and_the_range_are_bounds_only_where_they_must_be(leads, expected):
    rows = import_module("benchmarks.sections.peers").summary(leads)
    assert [row["times faster"] for row in rows] == expected
