"""A network's listed turns, and the expansions of its graph that they need."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from .expansion import Expansion, Topology, expand
from .graph import Graph


@dataclass(frozen=True, eq=False)
class Turns:
    """Which turns get links of their own.

    That is settled when the turns are listed, so that other penalties keep the graph, with all that
    is known of it. :meth:`fitted` revises it where it no longer holds.

    Attributes:
        links, free, banned, uniform: as for :func:`expand`.
    """

    roads: Topology
    links: np.ndarray
    free: np.ndarray
    banned: np.ndarray
    uniform: bool = False
    _variants: dict[tuple[bool, ...], Turns] = field(default_factory=dict)

    @classmethod
    def listed(cls, roads: Topology, links: np.ndarray, penalty: Tensor) -> Turns:
        return cls(roads, links, _always(penalty, 0.0), _always(penalty, np.inf))

    def fitted(self, penalty: Tensor, uniform: bool) -> Turns:
        """A variant that holds for these penalties, and has a link for each that has a gradient."""
        moves = penalty.requires_grad or torch._C._are_functorch_transforms_active()
        free = self.free.any() and not moves and forward_ad._current_level < 0
        free = bool(free and _always(penalty, 0.0)[self.free].all())
        banned = bool(self.banned.any() and _always(penalty, np.inf)[self.banned].all())
        own = (bool(self.free.any()), bool(self.banned.any()), self.uniform)
        self._variants.setdefault(own, self)
        variant = replace(self, free=self.free & free, banned=self.banned & banned, uniform=uniform)
        return self._variants.setdefault((free, banned, uniform), variant)

    @functools.cached_property
    def expansion(self) -> Expansion:
        return expand(self.roads, self.links, self.free, self.banned, self.uniform)

    @functools.cached_property
    def graph(self) -> Graph:
        """The expansion's. It outlives the call, so it must hold ordinary tensors."""
        with torch.inference_mode(False), torch._C._DisableFuncTorch():
            return Graph(*map(torch.from_numpy, self.expansion.topology))

    def __getstate__(self) -> dict[str, Any]:
        kept = {k: x for k, x in vars(self).items() if k not in ("expansion", "graph")}
        return kept | {"_variants": {}}


def as_array(tensor: Tensor) -> np.ndarray:
    """A copy of a tensor's values, also inside a transform of ``torch.func``."""
    if torch._C._are_functorch_transforms_active():
        return np.array(tensor.tolist())
    return tensor.numpy(force=True).copy()


def _always(penalty: Tensor, value: float) -> np.ndarray:
    """The turns that have this penalty in every sample."""
    try:
        same = as_array(penalty.detach() == value).astype(bool)
        return np.asarray(same.reshape(-1, penalty.shape[-1]).all(0))
    except RuntimeError:  # under vmap, and on the meta device, there are no values to read
        return np.zeros(penalty.shape[-1], dtype=bool)
