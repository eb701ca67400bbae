"""Which pairs of zones a problem's matrices have entries for: every pair, or a list of them.

Over every pair, a matrix is ``[..., origins, zones]``. Over a list it is ``[..., 1, pairs]``, with
the pairs in row-major order. Sums and products of matrices read the same either way, so only code
that asks where an entry lies needs this module. A pair that is not listed has no trips.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Pairs:
    """Every pair. Its methods say what those of a list do.

    Attributes:
        first, destinations: for the kernels. In a list, origin o has the pairs from ``first[o]``.
    """

    listed: ClassVar[bool] = False

    @functools.cached_property
    def first(self) -> Ints:
        return np.empty(0, np.int64)

    @functools.cached_property
    def destinations(self) -> Ints:
        return np.empty(0, np.int64)

    def shape(self, origins: int, zones: int) -> tuple[int, int]:
        """That of a matrix from so many origins."""
        return origins, zones

    def ends(self, rows: Ints, columns: Ints) -> tuple[Ints, Ints]:
        """The origins and destinations of some entries of a matrix."""
        return rows, columns

    def rows(self, matrices: Floats, origins: range) -> Floats:
        """The dense rows of some origins, ``[..., origins, zones]``. They may be a view."""
        return matrices[..., origins.start : origins.stop, :]

    def pick(self, rows: NDArray[np.generic], origins: range) -> NDArray[np.generic]:
        """Of the dense ``rows`` of some origins, the entries that a matrix has :meth:`at` them."""
        return rows

    def at(self, origins: range) -> tuple[slice, slice]:
        """Where a matrix has the entries of some origins."""
        return slice(origins.start, origins.stop), slice(None)

    def by_origin(self, matrix: Floats) -> Floats:
        """The sum of each origin's entries."""
        return matrix.sum(1)

    def of(self, matrices: Tensor, pairs: Pairs, absent: float = 0.0) -> Tensor:
        """The ``matrices`` of other ``pairs`` on these, with ``absent`` where they have none."""
        if not isinstance(pairs, PairList):
            return matrices
        keys = torch.from_numpy(pairs.keys).to(matrices.device)
        blank = matrices.new_full((), absent).expand(*matrices.shape[:-2], pairs.zones**2)
        return blank.index_copy(-1, keys, matrices[..., 0, :]).unflatten(-1, (pairs.zones,) * 2)


EVERY_PAIR = Pairs()


@dataclass(frozen=True, eq=False)
class PairList(Pairs):
    """Some pairs, each with the key origin × zones + destination, in rising order.

    It has at least one, since torch takes no minimum of nothing.
    """

    zones: int
    keys: Ints
    listed = True

    @classmethod
    def union(cls, zones: int, keys: Sequence[Ints]) -> PairList:
        """The pairs with any of these keys."""
        every = np.sort(np.concatenate(keys), kind="stable")  # which merges sorted runs
        distinct = every[np.diff(every, prepend=-1) > 0]
        return cls(zones, distinct if len(distinct) else np.zeros(1, np.int64))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PairList) or self.zones != other.zones:
            return False
        return self.keys is other.keys or np.array_equal(self.keys, other.keys)

    def __hash__(self) -> int:
        return hash((self.zones, len(self.keys)))

    @functools.cached_property
    def first(self) -> Ints:
        return self.keys.searchsorted(self.zones * np.arange(self.zones + 1))

    @functools.cached_property
    def destinations(self) -> Ints:
        return self.keys % self.zones

    def shape(self, origins: int, zones: int) -> tuple[int, int]:
        return 1, len(self.keys)

    def ends(self, rows: Ints, columns: Ints) -> tuple[Ints, Ints]:
        return np.divmod(self.keys[columns], self.zones)

    def rows(self, matrices: Floats, origins: range) -> Floats:
        batch = matrices.shape[:-2]
        dense = np.zeros((*batch, len(origins) * self.zones))
        dense[..., self._within(origins)] = matrices[..., 0, self.at(origins)[1]]
        return dense.reshape(*batch, len(origins), self.zones)

    def pick(self, rows: NDArray[np.generic], origins: range) -> NDArray[np.generic]:
        return rows.reshape(*rows.shape[:-2], 1, -1)[..., self._within(origins)]

    def at(self, origins: range) -> tuple[slice, slice]:
        return slice(None), slice(self.first[origins.start], self.first[origins.stop])

    def by_origin(self, matrix: Floats) -> Floats:
        return np.bincount(self.keys // self.zones, matrix[0], self.zones).astype(float)

    def of(self, matrices: Tensor, pairs: Pairs, absent: float = 0.0) -> Tensor:
        if pairs == self:
            return matrices
        return self.renumbered(matrices, pairs, np.arange(self.zones), absent)

    def renumbered(self, matrices: Tensor, pairs: Pairs, zones: Ints, absent: float) -> Tensor:
        """:meth:`of`, where each of these ``zones`` has another number in the matrices, or −1."""
        origins, destinations = zones[self.keys // self.zones], zones[self.destinations]
        found = (origins >= 0) & (destinations >= 0)
        if isinstance(pairs, PairList):
            keys = origins * pairs.zones + destinations
            columns = pairs.keys.searchsorted(keys).clip(max=len(pairs.keys) - 1)
            found &= pairs.keys[columns] == keys
            origins, destinations = np.zeros_like(columns), columns
        rows, columns, missing = (
            torch.from_numpy(x[None]).to(matrices.device) for x in (origins, destinations, ~found)
        )
        return matrices[..., rows, columns].masked_fill(missing, absent)

    def _within(self, origins: range) -> Ints:
        """The places of some origins' pairs in their flattened dense rows."""
        return self.keys[self.at(origins)[1]] - origins.start * self.zones
