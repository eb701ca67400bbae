"""A batch of routes, a sample at a time."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .routes import Linearisation, Routes


class EachSample(Routes):
    def __init__(self, costs: Tensor, samples: Sequence[Routes]) -> None:
        self.costs, self.samples = costs, samples

    def load(self, demand: Tensor) -> Tensor:
        return self._joined([own.load(x) for own, x in self._paired(demand, 2)])

    def along(self, values: Tensor) -> Tensor:
        return self._joined([own.along(x) for own, x in self._paired(values, 1)])

    def trees(self) -> Tensor:
        return self._joined([own.trees() for own in self.samples])

    def linearise(self, demand: Tensor) -> Linearisation:
        products = [own.linearise(x) for own, x in self._paired(demand, 2)]

        def product(d_costs: Tensor, d_trips: Any) -> Tensor:
            if callable(d_trips):
                (d_trips,) = d_trips(self.along(d_costs.masked_fill(self.costs.isinf(), 0.0)))
            parts = zip(products, self._paired(d_costs, 1), self._paired(d_trips, 2), strict=True)
            return self._joined([own(costs, trips) for own, (_, costs), (_, trips) in parts])

        return product

    def _skim(self) -> Tensor:
        return self._joined([own.skims for own in self.samples])

    def _paired(self, values: Tensor, dims: int) -> list[tuple[Routes, Tensor]]:
        own = values.shape[-dims:]
        flat = values.expand(self.costs.shape[:-1] + own).reshape(-1, *own)
        return list(zip(self.samples, flat, strict=True))

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return torch.stack(parts).unflatten(0, self.costs.shape[:-1])
