"""The distribution of trips by length, in a measure that congestion does not change."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..errors import InputError
from ..network import Network
from ..routing.skim import skim


def free_flow_costs(network: Network) -> Tensor:
    """The cost between zones on empty roads, ``[zones, zones]``."""
    costs = network.free_flow_time + network.fixed_cost
    return skim(network, costs.nan_to_num(posinf=torch.inf).clamp(min=0))


def shortest_distances(network: Network) -> Tensor:
    """The least length between zones, or the free-flow cost if the links have no lengths."""
    return skim(network, network.length) if network.length.any() else free_flow_costs(network)


def mean_of(values: Tensor, trips: Tensor) -> float:
    """The mean of a value for each pair, over the trips for which it is finite."""
    known = values.isfinite()
    return float((trips * values)[known].sum() / trips[known].sum())


@dataclass(frozen=True, eq=False)
class Bands:
    """Ranges of distance, each from its start up to but not including the next one's.

    Attributes:
        starts: rising from 0, ``[bands]``. The last band has no end.
        of_pairs: the band of each pair of zones, ``[zones, zones]``.
    """

    starts: np.ndarray
    of_pairs: Tensor

    @classmethod
    def cut(cls, distances: Tensor, edges: Iterable[float]) -> Self:
        """Bands that meet at ``edges``."""
        try:
            starts = np.array([float(edge) for edge in edges if edge != math.inf])
        except (TypeError, ValueError):
            starts = np.array([np.nan])  # which fails the test below
        if not ((starts >= 0).all() and (np.diff(starts) > 0).all()):
            raise InputError(f"bands must be rising distances, such as 2, 5, 10, not {edges!r}.")
        starts = np.union1d(0.0, starts)
        of_pairs = torch.bucketize(distances, distances.new_tensor(starts[1:]), right=True)
        return cls(starts, of_pairs)

    @classmethod
    def quantiles(cls, distances: Tensor, trips: Tensor, count: int = 10) -> Self:
        """At most ``count`` bands that hold about as many trips each, and meet at round numbers."""
        used = (trips > 0) & distances.isfinite()
        lengths, order = distances[used].sort()
        cumulative = trips[used][order].cumsum(0)
        targets = torch.arange(1, count).to(cumulative) / count * cumulative[-1]
        quantiles = lengths[torch.searchsorted(cumulative, targets)].tolist()
        edges = sorted({float(f"{quantile:.2g}") for quantile in quantiles})
        return cls.cut(distances, [edge for edge in edges if lengths[0] < edge <= lengths[-1]])

    def __len__(self) -> int:
        return len(self.starts)

    def sums(self, trips: Tensor) -> Tensor:
        """The trips in each band, ``[bands]``."""
        return trips.new_zeros(len(self)).index_add(0, self.of_pairs.flatten(), trips.flatten())

    def table(self, **matrices: Tensor) -> pd.DataFrame:
        """Each band's ends, and each matrix's trips in it and share of them."""
        columns = {"from": self.starts, "to": np.append(self.starts[1:], np.inf)}
        columns |= {name: self.sums(trips).cpu().numpy() for name, trips in matrices.items()}
        shares = {f"{name}_share": columns[name] / columns[name].sum() for name in matrices}
        return pd.DataFrame(columns | shares)
