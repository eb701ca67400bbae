"""Picking samples out of a batched result: from its tensors, and from what it records of each.

Samples are numbered in row-major order. Under ``vmap`` a result's tensors hide some batch
dimensions, while its records still run over all of them, with the hidden ones in front.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .numerics.inputs import Index, Input

T = TypeVar("T")
Rows = list[dict[str, float]]


class History:
    """Each sample's rows. Their table takes longer than a small solve, so it waits to be read.

    Args:
        numbered: whether the table has a column ``sample``, as that of a batch has.
    """

    def __init__(self, rows: Sequence[Rows], numbered: bool) -> None:
        self.rows, self.numbered = rows, numbered

    @classmethod
    def of(cls, table: pd.DataFrame) -> History:
        if "sample" not in table:
            return cls([table.to_dict("records")], numbered=False)
        rows: list[Rows] = [[] for _ in range(table["sample"].max() + 1)]
        for row in table.to_dict("records"):
            rows[row.pop("sample")].append(row)
        return cls(rows, numbered=True)

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        if not self.numbered:
            return pd.DataFrame(self.rows[0])
        samples = enumerate(self.rows)
        return pd.DataFrame([{"sample": k} | row for k, rows in samples for row in rows])


class Selection:
    """The samples that an index picks. Each method takes a field of the batch, and gives theirs.

    Args:
        batch: the batch dimensions that the result shows.
        recorded: how many samples it has records of, the hidden ones included.
    """

    def __init__(self, batch: Sequence[int], index: Any, recorded: int) -> None:
        self._batch = tuple(batch)
        self._size = math.prod(batch)
        self._visible = _picked(self._batch, index)
        self._coordinates = np.unravel_index(self._visible, self._batch)
        hidden = max(recorded // max(self._size, 1), 1)
        firsts = self._size * np.arange(hidden)
        self._numbers = np.add.outer(firsts, self._visible).ravel().tolist()
        self._is_one = self._visible.ndim == 0 and hidden == 1

    def tensor(self, found: Input) -> Tensor:
        """What all samples share stays shared."""
        if not found.batch:
            return found.tensor
        shape, device = self._visible.shape, found.tensor.device
        index: list[Any] = [axis.tolist() for axis in self._coordinates]
        if shape:
            index = [torch.tensor(x, dtype=torch.int64, device=device).view(shape) for x in index]
        whole = found.tensor.expand(self._batch + found.tensor.shape[len(found.batch) :])
        return whole[tuple(index)]

    def status(self, picked: Tensor) -> Any:
        """One sample's gap, and the like, is a plain number."""
        return picked.item() if self._is_one else picked

    def records(self, records: Sequence[T], missing: T) -> list[T]:
        return [records[k] if k < len(records) else missing for k in self._numbers]

    def history(self, whole: History) -> History:
        return History(self.records(whole.rows, []), numbered=not self._is_one)

    def setting(self, value: Any) -> Any:
        """One value, or nested lists of them where the samples differ."""
        if not isinstance(value, list):
            return value
        values = np.array(value)
        hidden = values.shape[: values.ndim - len(self._batch)]
        values = values.reshape(*hidden, self._size)[..., self._visible]
        return values.flat[0].item() if len(np.unique(values)) == 1 else values.tolist()

    def failures(self, whole: Mapping[Index, str]) -> dict[Index, str]:
        found: dict[Index, str] = {}
        for index, reason in whole.items():
            hidden = len(index) - len(self._batch)
            number = np.ravel_multi_index(index[hidden:], self._batch)
            for place in np.argwhere(self._visible == number).tolist():
                found[(*index[:hidden], *place)] = reason
        return dict(sorted(found.items()))


def _picked(batch: Index, index: Any) -> np.ndarray:
    """The numbers of the picked samples, in the shape of their batch."""
    parts = [_as_array(part) for part in (index if isinstance(index, tuple) else (index,))]
    if not batch or sum(map(_dimensions_taken, parts)) > len(batch):
        raise TypeError(
            f"This result has batch shape {list(batch)}. An index applies to that alone."
        )
    if any(isinstance(part, str) for part in parts):
        raise TypeError(f"An index picks samples, not fields or classes such as {index!r}.")
    numbers = np.arange(math.prod(batch)).reshape(batch)
    return np.asarray(numbers[tuple(parts)])


def _dimensions_taken(part: object) -> int:
    if isinstance(part, np.ndarray) and part.dtype == bool:
        return part.ndim
    return 0 if part is None or part is ... else 1


def _as_array(part: Any) -> Any:
    """One part of an index, as NumPy takes it."""
    if isinstance(part, Tensor):
        kind = bool if part.dtype == torch.bool else float if part.is_floating_point() else int
        return np.array(part.tolist(), kind).reshape(part.shape)
    if isinstance(part, list | range | pd.Series | pd.Index):
        return np.array([_as_array(item) for item in part]) if len(part) else np.zeros(0, int)
    return part
