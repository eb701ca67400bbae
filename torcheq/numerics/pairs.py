"""Which pairs of zones a problem's matrices have entries for: every pair, or a list of them.

Over every pair, a matrix is ``[..., origins, zones]``. Over a list it is ``[..., 1, pairs]``, with
the pairs in row-major order. Sums and products of matrices read the same either way, so only code
that asks where an entry lies needs this module. A pair that is not listed has no trips.

Users give and get matrices over every pair. :func:`listed` takes a sparse one in, and a result
holds a :class:`Listed` in place of each dense one, until that is read.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .autodiff import is_tracked, uncompiled
from .inputs import as_floats, pytree

Ints = NDArray[np.int64]
Entry = TypeVar("Entry", bound=np.generic)
Floats = NDArray[np.float64]

LEAST_ZONES = 500  # with fewer, dense matrices are small, and the compiled loop may take them
MOST_SHARE = 0.4  # of all pairs, that are worth listing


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

    def pick(self, rows: NDArray[Entry], origins: range) -> NDArray[Entry]:
        """Of the dense ``rows`` of some origins, the entries that a matrix has :meth:`at` them."""
        return rows

    def at(self, origins: range) -> tuple[slice, slice]:
        """Where a matrix has the entries of some origins."""
        return slice(origins.start, origins.stop), slice(None)

    def within(self, origins: range) -> Ints | slice:
        """The places of some origins' pairs in their flattened dense rows."""
        return slice(None)

    def by_origin(self, matrix: Floats) -> Floats:
        """The sum of each origin's entries."""
        return matrix.sum(1)

    def sparse(self, matrix: Tensor) -> Tensor:
        """A matrix as one of torch's sparse tensors ``[zones, zones]``, which stores no zero."""
        return matrix.to_sparse()

    def of(self, matrices: Tensor, pairs: Pairs, absent: float = 0.0) -> Tensor:
        """The ``matrices`` of other ``pairs`` on these, with ``absent`` where they have none."""
        if not isinstance(pairs, PairList):
            return matrices
        if absent or is_tracked([matrices]) or not matrices.is_cpu:
            return pairs.put(matrices, matrices.new_full((), absent))
        # NumPy's zeros take memory only where they are written over.
        zeros = np.zeros((*matrices.shape[:-2], pairs.zones**2 * matrices.itemsize), np.uint8)
        dense = torch.from_numpy(zeros).view(matrices.dtype)
        *samples, _, places = nonzero = matrices.nonzero(as_tuple=True)
        dense[*samples, torch.from_numpy(pairs.keys)[places]] = matrices[nonzero]
        return dense.unflatten(-1, (pairs.zones,) * 2)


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

    @property
    def is_sound(self) -> bool:
        """Whether keys from a file are as described. The kernels check no index."""
        if self.keys.dtype != np.int64 or self.keys.ndim != 1 or not len(self.keys):
            return False
        keys = np.concatenate([[-1], self.keys, [self.zones**2]])
        return bool((keys[:-1] < keys[1:]).all())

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
        dense[..., self.within(origins)] = matrices[..., 0, self.at(origins)[1]]
        return dense.reshape(*batch, len(origins), self.zones)

    def pick(self, rows: NDArray[Entry], origins: range) -> NDArray[Entry]:
        return rows.reshape(*rows.shape[:-2], 1, -1)[..., self.within(origins)]

    def at(self, origins: range) -> tuple[slice, slice]:
        return slice(None), slice(self.first[origins.start], self.first[origins.stop])

    def by_origin(self, matrix: Floats) -> Floats:
        return np.bincount(self.keys // self.zones, matrix[0], self.zones).astype(float)

    def sparse(self, matrix: Tensor) -> Tensor:
        values = matrix[0].cpu().double().numpy()
        return sparse_matrix(*np.divmod(self.keys, self.zones), values, self.zones).to(matrix)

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
        row, column, missing = (
            torch.from_numpy(x[None]).to(matrices.device) for x in (origins, destinations, ~found)
        )
        return matrices[..., row, column].masked_fill(missing, absent)

    def put(self, matrices: Tensor, rest: Tensor) -> Tensor:
        """Dense matrices with these entries, and those of ``rest`` at the other pairs."""
        keys = torch.from_numpy(self.keys).to(matrices.device)
        flat = rest.expand(*matrices.shape[:-2], self.zones, self.zones).flatten(-2)
        return flat.index_copy(-1, keys, matrices[..., 0, :]).unflatten(-1, (self.zones,) * 2)

    def within(self, origins: range) -> Ints:
        return self.keys[self.at(origins)[1]] - origins.start * self.zones


def sparse_matrix(origins: Ints, destinations: Ints, values: Floats, zones: int) -> Tensor:
    """A sparse tensor ``[zones, zones]`` on the host, with the sum of each pair's values."""
    stored = values != 0
    places = torch.from_numpy(np.stack([origins[stored], destinations[stored]]).astype(np.int64))
    options: dict[str, Any] = {"size": (zones, zones), "device": "cpu", "check_invariants": False}
    return torch.sparse_coo_tensor(places, torch.from_numpy(values[stored]), **options).coalesce()


def is_worth_listing(pairs: int, zones: int) -> bool:
    return zones >= LEAST_ZONES and pairs <= MOST_SHARE * zones**2


def shared_pairs(each: Sequence[Pairs]) -> Pairs:
    """Pairs that include all of these: a list, if they are lists and it is worth having."""
    lists = [pairs for pairs in each if isinstance(pairs, PairList)]
    if len(lists) < len(each):
        return EVERY_PAIR
    if all(pairs == lists[0] for pairs in lists):
        return lists[0]
    union = PairList.union(lists[0].zones, [pairs.keys for pairs in lists])
    return union if is_worth_listing(len(union.keys), union.zones) else EVERY_PAIR


def listed(name: str, given: Any, zones: int, like: Tensor) -> tuple[Tensor, PairList] | None:
    """A user's matrices over a list, with their gradients, or None if they are to stay dense.

    The list has the entries that a sparse matrix stores, and those of a dense one that are not 0.
    Whole numbers get the dtype of ``like``.
    """
    is_tensor = isinstance(given, Tensor)
    if zones < LEAST_ZONES or not like.is_cpu or (is_tensor and not given.is_cpu):
        return None
    if tuple(getattr(given, "shape", ()))[-2:] != (zones, zones) or 0 in given.shape:
        return None
    if hasattr(given, "tocoo"):  # SciPy's sparse matrices
        entries = given.tocoo()
        places, values = np.array(entries.coords, np.int64), entries.data
    elif is_tensor and given.layout != torch.strided and not given.dense_dim():
        entries = given.to_sparse().coalesce()
        places, values = _as_array(entries.indices()), entries.values()
    else:
        return _without_zeros(as_floats(name, given, like), zones)

    keys = places[-2] * zones + places[-1]
    pairs = PairList.union(zones, [keys])
    if not is_worth_listing(len(pairs.keys), zones):
        return None
    values = as_floats(name, values, like)
    shape = (*given.shape[:-2], 1, len(pairs.keys))
    flat = np.ravel_multi_index((*places[:-2], 0, pairs.keys.searchsorted(keys)), shape)
    matrices = values.new_zeros(shape).flatten().index_add(0, torch.from_numpy(flat), values)
    return matrices.view(shape), pairs


def _without_zeros(dense: Tensor, zones: int) -> tuple[Tensor, PairList] | None:
    if is_tracked([dense]):  # a zero has a gradient too
        return None
    if 0 in dense.stride():  # an expanded tensor may stand for more than memory holds
        return None
    nonzero = dense.ne(0).numpy().reshape(-1, zones**2).any(0)
    if not is_worth_listing(int(np.count_nonzero(nonzero)), zones):
        return None
    pairs = PairList.union(zones, [np.flatnonzero(nonzero)])
    return pairs.of(dense, EVERY_PAIR), pairs


def _as_array(indices: Tensor) -> Ints:
    """Under a transform of ``torch.func``, even a constant tensor lends NumPy no memory."""
    if not is_tracked([indices]):
        return indices.numpy()
    return np.array(indices.tolist(), np.int64)


@pytree
@dataclass(frozen=True, eq=False)
class Listed:
    """A result's trips, of which it holds only the ``values`` at a list of ``pairs``."""

    values: Tensor
    pairs: PairList

    _dims: ClassVar[dict[str, int]] = {"values": 2}

    @uncompiled
    def dense(self) -> Tensor:
        """The matrices over every pair, with gradients. It is the same tensor each time."""
        if self not in _DENSE:
            with torch.inference_mode(False), torch.enable_grad():
                _DENSE[self] = self._filled()
        return _DENSE[self]

    def _filled(self) -> Tensor:
        unknown = self.values.isnan().all(-1, keepdim=True)  # in a sample that was not solved
        rest = self.values.new_zeros(()).where(~unknown, torch.nan)
        return self.pairs.put(self.values, rest)


_DENSE: WeakKeyDictionary[Listed, Tensor] = WeakKeyDictionary()


def pairs_of(part: object) -> Pairs:
    """Those at which a result, or a part of one, holds its trips."""
    held = vars(part)["demand"]
    return held.pairs if isinstance(held, Listed) else EVERY_PAIR


def entries(part: object, name: str, pairs: Pairs | None = None) -> Tensor:
    """A result's ``"demand"`` or ``"skims"`` at some pairs: by default, those with its trips."""
    pairs = pairs or pairs_of(part)
    held = vars(part)[name]
    if isinstance(held, Listed) and held.pairs == pairs:
        return held.values
    return pairs.of(getattr(part, name), EVERY_PAIR)
