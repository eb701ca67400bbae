"""One assignment problem in plain arrays, and the judge of every solver's flows.

It uses NumPy and SciPy alone, so it shares no code with any of the solvers.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

if TYPE_CHECKING:
    from torch import Tensor

    from torcheq import Network


class Solved(NamedTuple):
    """What a solver hands back.

    Attributes:
        seconds: the solve alone, without starting up, reading and writing.
        trace: the seconds and the gap after each iteration, by the solver's own account.
    """

    flows: np.ndarray
    seconds: float
    trace: np.ndarray


class Case(NamedTuple):
    """BPR links on nodes counted from 0, the zones first. ``closed``: routes may not pass zones."""

    tail: np.ndarray
    head: np.ndarray
    capacity: np.ndarray
    free_flow_time: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray
    fixed_cost: np.ndarray
    demand: np.ndarray
    closed: bool

    @classmethod
    def of(cls, network: Network, demand: Tensor) -> Case:
        zones, closed = network.zone_nodes.numpy(), network.closed.numpy()
        if closed.any() and set(np.flatnonzero(closed)) != set(zones):
            raise ValueError("The other solvers can close either every zone or no node at all.")
        number = np.argsort(np.r_[zones, np.setdiff1d(np.arange(len(closed)), zones)])
        ends = number[network.tail.numpy()], number[network.head.numpy()]
        names = ("capacity", "free_flow_time", "alpha", "beta", "fixed_cost")
        fields = (getattr(network, name).numpy() for name in names)
        return cls(*ends, *fields, demand.numpy(), bool(closed.any()))

    @property
    def zones(self) -> int:
        return len(self.demand)

    @property
    def nodes(self) -> int:
        return max(self.tail.max() + 1, self.head.max() + 1, self.zones)

    def costs(self, flows: np.ndarray | float) -> np.ndarray:
        delay = self.alpha * (flows / self.capacity) ** self.beta
        return self.free_flow_time * (1 + delay) + self.fixed_cost

    def regular(self) -> Case:
        """The same links within some solvers' bounds: times above 0, and powers of at least 1."""
        constant = (self.alpha == 0) | (self.beta == 0) | (self.free_flow_time == 0)
        return self._replace(
            free_flow_time=(self.costs(0.0) - self.fixed_cost).clip(min=1e-12),
            alpha=np.where(constant, 0.0, self.alpha),
            beta=np.where(constant, 1.0, self.beta),
        )

    def skim(self, costs: np.ndarray) -> np.ndarray:
        """The cost of the best route between every two zones."""
        # Routes arrive at a copy of a closed zone, which no link leaves.
        shift = self.nodes * self.closed
        head = np.where(self.head < self.zones, self.head + shift, self.head)
        size = max(self.nodes, shift + self.zones)
        # A sparse matrix would add parallel links up, so keep only the cheapest of each set.
        order = np.lexsort((costs, head, self.tail))
        keep = order[np.diff((self.tail * size + head)[order], prepend=-1) > 0]
        graph = csr_array((costs[keep], (self.tail[keep], head[keep])), shape=(size, size))
        skims = dijkstra(graph, indices=np.arange(self.zones))[:, shift : shift + self.zones]
        np.fill_diagonal(skims, 0)
        return skims

    def carries(self, flows: np.ndarray) -> bool:
        """Whether these flows add up to the trips at every node."""
        gained = np.bincount(self.head, flows, self.nodes)
        gained -= np.bincount(self.tail, flows, self.nodes)
        gained[: self.zones] -= self.demand.sum(0) - self.demand.sum(1)
        return not max(np.abs(gained).max(), -flows.min()) > 1e-7 * self.demand.sum()

    def gap(self, flows: np.ndarray) -> float:
        """The relative gap of these flows. It is ∞ if they do not carry the trips."""
        if not self.carries(flows):
            return np.inf
        costs, travelled = self.costs(flows.clip(min=0)), self.demand > 0
        return float(1 - self.demand[travelled] @ self.skim(costs)[travelled] / (flows @ costs))

    def write_tntp(self, folder: Path) -> tuple[Path, Path]:
        """The network and the trips at full precision, with the whole fixed cost as a toll."""
        net, trips = folder / "net.tntp", folder / "trips.tntp"
        tags = {
            "NUMBER OF ZONES": self.zones,
            "NUMBER OF NODES": self.nodes,
            "FIRST THRU NODE": self.zones * self.closed + 1,
            "NUMBER OF LINKS": len(self.tail),
            "TOLL FACTOR": 1,
        }
        one = np.ones_like(self.tail)
        columns = [self.tail + 1, self.head + 1, self.capacity, one, self.free_flow_time]
        columns += [self.alpha, self.beta, one, self.fixed_cost, one]
        rows = zip(*(column.tolist() for column in columns), strict=True)
        net.write_text(_header(tags) + "".join(" ".join(map(repr, row)) + " ;\n" for row in rows))
        with trips.open("w") as file:
            file.write(_header({"NUMBER OF ZONES": self.zones, "TOTAL OD FLOW": self.demand.sum()}))
            for origin, row in enumerate(self.demand.tolist(), 1):
                file.write(f"Origin {origin}\n")
                file.writelines(f"{zone} : {x!r};\n" for zone, x in enumerate(row, 1) if x)
        return net, trips


def _header(tags: dict[str, float]) -> str:
    return "".join(f"<{tag}> {value}\n" for tag, value in tags.items()) + "<END OF METADATA>\n"
