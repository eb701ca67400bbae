"""Picking samples out of a batch: from its tensors, and from what it records of each."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .numerics.inputs import Index

Rows = list[dict[str, float]]


class History:
    """Rows by sample. Their table takes longer than a small solve, so it waits until it is read."""

    def __init__(self, rows: Mapping[int | None, Rows]) -> None:
        self.rows = rows

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        numbered = [{"sample": k} | row for k, rows in self.rows.items() for row in rows]
        return pd.DataFrame(self.rows.get(None) or numbered)


def per_sample(record: Any) -> tuple[Any, ...]:
    """A batch's tuple with an entry for each sample, or else the record of the only one."""
    return record if type(record) is tuple else (record,)


class Samples:
    """Those that an index picks. Each method takes a field of the batch, and gives theirs.

    Args:
        states: the batch's. Under ``vmap`` they also run over hidden dimensions, in front.

    Attributes:
        shape: the batch dimensions that are left.
        numbers: the picked samples' places among the ``states``.
        alone: whether they are one sample, and no batch.
    """

    def __init__(self, batch: Sequence[int], index: Any, states: Any) -> None:
        self._batch, size = tuple(batch), math.prod(batch)
        self._visible = _picked(self._batch, index)
        self._at = np.unravel_index(self._visible, self._batch)
        self._size, hidden = size, max(len(per_sample(states)) // max(size, 1), 1)
        self.shape = self._visible.shape
        self.numbers = np.add.outer(size * np.arange(hidden), self._visible).ravel().tolist()
        self.alone = not self.shape and hidden == 1

    def tensor(self, tensor: Tensor, dims: int) -> Tensor:
        """``dims`` are the tensor's own. What all samples share stays shared."""
        own = tensor.shape[tensor.dim() - dims :]
        if tensor.dim() == dims:
            return tensor
        at: list[Any] = [x.tolist() for x in self._at]
        if self.shape:
            at = [torch.tensor(x, dtype=torch.int64, device=tensor.device) for x in at]
            at = [x.view(self.shape) for x in at]
        return tensor.expand(self._batch + own)[tuple(at)]

    def status(self, value: Any) -> Any:
        picked = self.tensor(value, 0)
        return picked.item() if self.alone else picked

    def each(self, record: Any) -> Any:
        if record is None or self._size == 0:
            return record
        picked = tuple(per_sample(record)[number] for number in self.numbers)
        return picked[0] if self.alone else picked

    def problems(self, record: Any) -> Any:
        """A batch holds each sample's problem as a piece and its place in it, or None."""
        picked = self.each(record)
        if not (self.alone and picked):
            return picked
        piece, place = picked
        return piece if place is None else piece[place]

    def history(self, whole: History | pd.DataFrame) -> History:
        if isinstance(whole, History):
            rows: Any = whole.rows
        else:  # as an earlier release pickled it
            rows = {k: x.drop(columns="sample").to_dict("records") for k, x in _groups(whole)}
        own = [rows.get(number, []) for number in self.numbers]
        return History({None: own[0]} if self.alone else dict(enumerate(own)))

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
            same = self._visible == np.ravel_multi_index(index[hidden:], self._batch)
            found |= {(*index[:hidden], *at): reason for at in np.argwhere(same).tolist()}
        return dict(sorted(found.items()))


def _picked(batch: Index, index: Any) -> np.ndarray:
    """The numbers of the picked samples, in the shape of their batch."""
    parts = [_as_array(part) for part in (index if isinstance(index, tuple) else (index,))]
    masks = [x for x in parts if isinstance(x, np.ndarray) and x.dtype == bool]
    dims = sum(x is not None and x is not ... for x in parts) + sum(x.ndim - 1 for x in masks)
    if dims > len(batch) or not batch:
        raise TypeError(
            f"This result has batch shape {list(batch)}. An index applies to that alone."
        )
    if any(isinstance(x, str) for x in parts):
        raise TypeError(f"An index picks samples, not fields or classes such as {index!r}.")
    return np.asarray(np.arange(math.prod(batch)).reshape(batch)[tuple(parts)])


def _as_array(part: Any) -> Any:
    if isinstance(part, Tensor):
        kind = bool if part.dtype == torch.bool else float if part.is_floating_point() else int
        return np.array(part.tolist(), kind).reshape(part.shape)
    if isinstance(part, list | range | pd.Series | pd.Index):
        return np.array([_as_array(x) for x in part]) if len(part) else np.zeros(0, int)
    return part


def _groups(table: pd.DataFrame) -> Any:
    return table.groupby("sample") if len(table) else ()
