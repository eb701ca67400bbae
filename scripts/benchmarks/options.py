"""What the command line chose, and the problems that the sections share."""

import functools
import os
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

import torcheq as teq

from .case import Case
from .timing import timed

GAMMA = 10.0
TINY = "city-4"


@dataclass(frozen=True)
class Options:
    tap_b: Path | None
    threads: int
    networks: list[str] | None
    max_seconds: float
    figure: Path
    quick: bool
    baseline: Path | None = None
    cpp_routing: Path | None = None

    def names(self, *usual: str) -> list[str]:
        """The networks for a section: its usual ones, unless the user chose others."""
        return self.networks or ([TINY] if self.quick else list(usual))

    def solve(
        self, model: str, network: teq.Network, demand: Tensor, gap: float, **settings: object
    ) -> teq.Equilibrium:
        """Solve ``"assignment"`` or ``"two-stage"``. The tables show a solve that stopped short."""
        settings |= {"gap": gap, "max_seconds": self.max_seconds, "strict": False}
        if model == "assignment":
            return teq.assign(network, demand, **settings)
        return teq.two_stage(network, demand.sum(-1), demand.sum(-2), GAMMA, **settings)

    def time(
        self, model: str, network: teq.Network, demand: Tensor, gap: float, **settings: object
    ) -> tuple[float, teq.Equilibrium]:
        """A solve with the kernels loaded but nothing known about the graph."""
        self.warm_up(model, **settings)
        return timed(lambda: self.solve(model, unseen(network), demand, gap, **settings))

    def warm_up(self, model: str, **settings: object) -> None:
        """Load the kernels, those for small graphs and those for large ones."""
        for name in [TINY] if self.quick else [TINY, "city-16"]:
            self.solve(model, *load(name), gap=1e-10, max_iterations=5, **settings)


@functools.cache
def load(name: str) -> tuple[teq.Network, Tensor]:
    """A public network, ``city-SIZE``, or a folder of TNTP files in ``TORCHEQ_DATA``."""
    kind, _, size = name.partition("-")
    if kind == "city" and size.isdigit():
        return teq.datasets.city(int(size), seed=0)
    try:
        return teq.datasets.load(name)
    except teq.InputError:
        folder = Path(os.environ.get("TORCHEQ_DATA", "."), name)
        if len(files := [*folder.glob("*_net.tntp"), *folder.glob("*_trips.tntp")]) != 2:
            raise
    return (network := teq.read_network(files[0])), teq.read_demand(files[1], network)


@functools.cache
def scipy_seconds(name: str) -> float:
    """The yardstick: SciPy's Dijkstra from every zone, at free flow."""
    case = Case.of(*load(name))
    costs = case.costs(0.0)
    return timed(lambda: case.skim(costs))[0]


def unseen(network: teq.Network) -> teq.Network:
    """The same network on a new graph, for which no hierarchy has been built."""
    return network.replace(closed=network.closed)


def star(zones: int) -> teq.Network:
    """Any number of zones round one crossing: many pairs, and nothing to solve."""
    spokes, hub = torch.arange(zones), torch.full((zones,), zones)
    return _bare(torch.cat([spokes, hub]), torch.cat([hub, spokes]), zones)


def tangle(nodes: int) -> teq.Network:
    """A ring with two random links from each node. Unlike roads, it contracts badly."""
    ring = torch.arange(nodes)
    anywhere = torch.randint(nodes, (2 * nodes,), generator=torch.manual_seed(0))
    return _bare(ring.repeat(3), torch.cat([ring.roll(1), anywhere]), nodes // 10)


def lattice(side: int) -> teq.Network:
    """A square grid of two-way streets, none missing. For a road network it contracts badly."""
    nodes = torch.randperm(side * side, generator=torch.manual_seed(0)).view(side, side)
    one = torch.cat([nodes[:-1], nodes.T[:-1]]).ravel()
    other = torch.cat([nodes[1:], nodes.T[1:]]).ravel()
    return _bare(torch.cat([one, other]), torch.cat([other, one]), side)


def _bare(tail: Tensor, head: Tensor, zones: int) -> teq.Network:
    """Links with random constant times. The first nodes are the zones."""
    nodes = int(tail.max()) + 1
    times = 1 + torch.rand(len(tail), dtype=torch.float64, generator=torch.manual_seed(0))
    return teq.Network(
        tail=tail,
        head=head,
        zone_nodes=torch.arange(zones),
        closed=torch.zeros(nodes, dtype=torch.bool),
        free_flow_time=times,
        **dict.fromkeys(("capacity", "beta", "length"), torch.ones_like(times)),
        **dict.fromkeys(("alpha", "toll", "background"), torch.zeros_like(times)),
        node_ids=tuple(range(1, nodes + 1)),
        zone_ids=tuple(range(1, zones + 1)),
        link_ids=tuple(range(1, len(tail) + 1)),
    )
