"""Where traffic was counted: on one link, or on both directions of a road together."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Sites:
    """Counts, each of which is to be set against the sum of the flows on its links.

    Attributes:
        links: each site's link, then the link that runs the other way or else -1, ``[sites, 2]``.
        counts: ``[sites]``, none of them NaN.
        screenlines: for each site, the screenlines that it belongs to. Most have none or one.
    """

    links: np.ndarray
    counts: np.ndarray
    screenlines: tuple[tuple[Hashable, ...], ...]

    @classmethod
    def of(cls, counts: Any) -> Sites:
        """The sites of counts ``[links]`` that are NaN where there is none."""
        if isinstance(counts, Sites):
            return counts
        values = torch.as_tensor(counts, dtype=torch.float64).detach().cpu().numpy()
        links = np.flatnonzero(~np.isnan(values))
        return cls(np.stack([links, np.full_like(links, -1)], 1), values[links], ((),) * len(links))

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def two_way(self) -> np.ndarray:
        return self.links[:, 1] >= 0

    def modelled(self, flows: Tensor) -> Tensor:
        """What flows ``[..., links]`` put past each site, ``[..., sites]``. Gradients pass."""
        links = torch.as_tensor(self.links, device=flows.device)
        return flows[..., links].masked_fill(links < 0, 0).sum(-1)

    def by_link(self, num_links: int) -> np.ndarray:
        """Counts ``[links]``, NaN where there is none.

        A two-way count gives each direction half, or what the other's own count leaves.
        """
        values = np.full(num_links, np.nan)
        values[self.links[~self.two_way, 0]] = self.counts[~self.two_way]
        links, totals = self.links[self.two_way], self.counts[self.two_way, None]
        own, other = values[links], values[links[:, ::-1]]
        rest = np.where(np.isnan(other), totals / 2, (totals - other).clip(min=0))
        values[links] = np.where(np.isnan(own), rest, own)
        return values
