import platform
import re

import numba
import numpy as np
import pytest
import torch

import torcheq as teq
from tests import judge
from tests.support import build, random_network
from torcheq.kernels import shortest_paths as distances
from torcheq.kernels.hierarchy import contract
from torcheq.kernels.stars import Star, grouped, owners
from torcheq.kernels.vectors import LANES
from torcheq.routing.compiled.best import CompiledBest, contracted, flat_hierarchy, hierarchy_of

ENGINES = {"dijkstra": flat_hierarchy, "hierarchy": lambda graph: contracted(graph, 1_000)}


@pytest.mark.parametrize("name", ENGINES)
@pytest.mark.parametrize("seed", range(15))
def test_both_engines_agree_with_scipy(seed, name):
    network, demand = random_network(seed, nodes=45, zones=20, awkward=True)
    network._graph.derived("hierarchy", ENGINES[name])
    # Whole numbers make ties, and some links are closed.
    costs = network.free_flow_time.round().where(torch.arange(network.num_links) % 7 > 0, torch.inf)
    expected = judge.skims(network, costs)
    demand = demand * torch.from_numpy(expected < np.inf)
    routes = CompiledBest(network._graph, costs, range(network.num_zones))
    flows, skims = routes.load(demand), routes.skims
    np.testing.assert_array_equal(skims, expected)
    assert judge.imbalance(network, flows, demand) < 1e-14
    assert abs(judge.excess(network, costs, flows, demand)) < 1e-14


def test_a_city_gets_a_hierarchy_that_survives_replace():
    network, _ = teq.datasets.city(12)
    chosen = hierarchy_of(network._graph)
    assert not chosen.is_flat
    assert hierarchy_of(network.replace(toll=1.0).to(torch.float32)._graph) is chosen


def test_a_graph_that_contracts_badly_gets_dijkstra():
    ends = np.random.default_rng(0).integers(1, 2_001, (8_000, 2))
    network = build([(*pair, 1, 1) for pair in ends.tolist()], zones=10)
    assert hierarchy_of(network._graph).is_flat


@pytest.mark.parametrize(("zones", "repaid"), [(10, False), (400, True)])
def test_a_costly_hierarchy_is_kept_if_enough_zones_repay_it(zones, repaid):
    ends = np.random.default_rng(0).integers(1, 2_001, (6_000, 2))
    graph = build([(*pair, 1, 1) for pair in ends.tolist()], zones)._graph
    assert contracted(graph, 1_000) is None
    assert hierarchy_of(graph).is_flat != repaid


def eliminated(tail, head, rank):
    """The arcs and the number of triangles when nodes are removed by rank, with plain sets."""
    arcs, triangles = {(rank[a], rank[b]) for a, b in zip(tail, head, strict=True) if a != b}, 0
    for node in range(len(rank)):
        befores = [a for a, b in arcs if b == node < a]
        afters = [b for a, b in arcs if a == node < b]
        arcs |= {(a, b) for a in befores for b in afters if a != b}
        triangles += len(befores) * len(afters)
    return arcs, triangles


@pytest.mark.parametrize("seed", range(10))
def test_contraction_adds_just_the_arcs_that_its_order_needs(seed):
    rng, nodes = np.random.default_rng(seed), 40
    # Loops, parallel links, nodes without links, and a hub.
    ends = rng.integers(nodes - 3, size=(2, 150), dtype=np.uint32)
    ends[0, :30] = ends[1, 30:60] = 0
    leaving = grouped(*ends, nodes)
    built = contract(leaving, most_arcs=nodes**2, most_triangles=nodes**3)
    assert sorted(built.rank) == list(range(nodes))
    arcs, triangles = eliminated(*ends, built.rank)
    up = zip(owners(built.up), built.up.node, strict=True)
    down = zip(built.down.node, owners(built.down), strict=True)
    assert sorted([*up, *down]) == sorted(arcs)
    assert built.triangles == triangles
    assert contract(leaving, len(arcs), triangles) is not None
    assert contract(leaving, len(arcs), triangles - 1) is None
    assert contract(leaving, len(arcs) - 1, triangles) is None


def test_the_sweep_compiles_to_vector_instructions():
    packed = {"x86_64": r"(add|min)pd", "aarch64": r"fadd\s+v\d+\.2d", "arm64": r"fadd\.2d"}
    if platform.machine() not in packed:
        pytest.skip("the instructions of this processor are not listed")
    sweep, nothing = numba.njit(distances.sweep_down.py_func), np.zeros(2, np.uint32)
    sweep(Star(nothing, nothing, nothing), np.zeros(2), np.ones(1, bool), np.zeros((1, LANES)))
    (assembly,) = sweep.inspect_asm().values()
    assert re.search(packed[platform.machine()], assembly)
    assert not re.search(r"(add|min)sd", assembly)
