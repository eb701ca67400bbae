"""Networks and independent judges that many tests share."""

import functools
import importlib.util
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import torcheq as teq
from torcheq.study.checking import check_study
from torcheq.study.settings import NetworkSettings, OutputSettings, Study

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
DATA = SHARED / "data"

DEVICES = [
    "cpu",
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")),
]


def check(*files, counts=None, **options):
    """The report of `torcheq check` on a network and any trips, with options of the network."""
    study = Study(*map(Path, files), network=NetworkSettings(**options))
    return check_study(study, OutputSettings(counts=counts and Path(counts)))


def shared(path):
    """A file beside the repository. The test is skipped where it is absent."""
    if not (SHARED / path).exists():
        pytest.skip(f"../shared/{path} is absent")
    return SHARED / path


@functools.cache
def public(name):
    """A public network and its demand."""
    shared(f"data/{name}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return teq.datasets.load(name)


@functools.cache
def referee():
    """The module that judges optimality with NumPy and SciPy alone."""
    spec = importlib.util.spec_from_file_location("referee", shared("referee.py"))
    sys.modules["referee"] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def build(links, zones, closed=0, **fields):
    """A network from rows (from, to, time, capacity[, alpha, beta]) on nodes numbered from 1.

    The first `zones` nodes are the zones, and the first `closed` cannot be passed.
    """
    rows = torch.tensor([(*row, 0.15, 4.0)[:6] for row in links], dtype=torch.float64)
    nodes = max(int(rows[:, :2].max()), zones)
    tail, head, time, capacity, alpha, beta = rows.T.contiguous()
    network = teq.Network(
        tail=tail.long() - 1,
        head=head.long() - 1,
        zone_nodes=torch.arange(zones),
        closed=torch.arange(nodes) < closed,
        free_flow_time=time,
        capacity=capacity,
        alpha=alpha,
        beta=beta,
        toll=torch.zeros_like(time),
        length=time.clone(),
        background=torch.zeros_like(time),
        node_ids=tuple(range(1, nodes + 1)),
        zone_ids=tuple(range(1, zones + 1)),
        link_ids=tuple(range(1, len(rows) + 1)),
    )
    return network.replace(**fields)


def trips(zones, entries):
    """A matrix from {(origin, destination): trips}, with zones numbered from 1."""
    demand = torch.zeros(zones, zones, dtype=torch.float64)
    for (origin, destination), amount in entries.items():
        demand[origin - 1, destination - 1] = amount
    return demand


def braess():
    """Braess's paradox. The fourth link is the shortcut."""
    links = [(1, 3, 1e-8, 1, 1e9, 1), (1, 4, 50, 1, 0.02, 1), (3, 2, 50, 1, 0.02, 1)]
    links += [(3, 4, 10, 1, 0.1, 1), (4, 2, 1e-8, 1, 1e9, 1)]
    return build(links, zones=2), trips(2, {(1, 2): 6})


def nine_nodes():
    """The network of Hearn and Ramana."""
    links = [(1, 5, 5, 12), (1, 6, 6, 18), (2, 5, 3, 35), (2, 6, 9, 35), (5, 6, 9, 20)]
    links += [(6, 5, 4, 11), (5, 7, 2, 11), (5, 9, 8, 26), (6, 8, 6, 33), (6, 9, 7, 32)]
    links += [(9, 7, 4, 26), (9, 8, 8, 30), (7, 8, 2, 19), (8, 7, 4, 36), (7, 3, 3, 25)]
    links += [(7, 4, 6, 24), (8, 3, 8, 39), (8, 4, 6, 43)]
    return build(links, zones=4), trips(4, {(1, 3): 10, (1, 4): 20, (2, 3): 30, (2, 4): 40})


def random_network(seed, nodes=12, zones=5, awkward=False):
    """A small connected network and its demand.

    An awkward one has parallel links, a self-loop, zero-cost cycles, constant-time links, powers
    below 1, closed zones and a zone without trips.
    """
    rng = np.random.default_rng(seed)
    closed = int(rng.integers(zones + 1)) if awkward else 0
    ring = rng.permutation(np.arange(closed, nodes)) + 1
    ends = list(zip(ring, np.roll(ring, 1), strict=True))
    ends += [(zone + 1, rng.choice(ring)) for zone in range(closed)]
    ends += [(head, tail) for tail, head in ends]
    ends += [tuple(rng.choice(nodes, 2, replace=False) + 1) for _ in range(nodes)]
    links = [[*pair, rng.uniform(1, 10), rng.uniform(10, 40), 0.15, 4.0] for pair in ends]
    demand = torch.tensor(rng.uniform(1, 15, (zones, zones)))
    if awkward:
        for link in links:
            link[4:] = rng.choice([0, 0.15, 1.0, 2.0]), rng.choice([0, 0.3, 0.5, 1, 2.5, 4, 7])
        links += [list(links[i]) for i in rng.integers(len(links), size=3)]
        a, b, c = rng.choice(ring, 3, replace=False)
        links += [[*pair, 0, 10, 0.15, 4] for pair in [(a, b), (b, a), (b, c), (c, a), (c, c)]]
        demand *= torch.tensor(rng.random((zones, zones)) < 0.8)
        empty = int(rng.integers(zones))
        demand[empty] = demand[:, empty] = 0
    return build([[float(x) for x in link] for link in links], zones, closed), demand


@functools.cache
def grid():
    """A jammed grid of Sioux Falls' size: 24 nodes, all of them zones, and 76 links.

    Most links are over capacity, and trips take more than twice their free-flow time.
    """
    rng, nodes, links = np.random.default_rng(1), np.arange(1.0, 25).reshape(4, 6), []
    for side in (nodes, nodes.T):
        for a, b in zip(side[:-1].flat, side[1:].flat, strict=True):
            road = rng.uniform(2, 6), rng.uniform(5_000, 15_000)
            links += [(a, b, *road), (b, a, *road)]
    sizes = rng.uniform(0.5, 1.5, 24)
    demand = np.round(620 * np.outer(sizes, sizes) * rng.uniform(0.5, 1.5, (24, 24)))
    return build(links, zones=24), torch.tensor(demand).fill_diagonal_(0)


@functools.cache
def city():
    """36 zones, which routes may not pass, and 748 links, some of them nearly empty."""
    return teq.datasets.city(12)


@functools.cache
def rough_city():
    """64 zones and 1,324 links, with what real data has.

    That is powers from 2 to 16, links of constant time, and pairs and zones without trips.
    """
    (network, demand), rng = teq.datasets.city(16, seed=1), np.random.default_rng(0)
    beta = torch.tensor(rng.choice([0, 2, 3.5, 4, 4.7, 6.9, 16], network.num_links))
    beta[network.closed[network.tail] | network.closed[network.head]] = 0
    demand = 2 * demand * torch.tensor(rng.random(demand.shape) < 0.5)
    demand[[3, 20, 41]] = demand[:, [3, 9]] = 0
    return network.replace(beta=beta, alpha=network.alpha * (beta > 0)), demand
