"""The routes that are in use, which best routes need besides their costs.

At an equilibrium several routes of a pair tie, and the costs do not say how its trips split among
them. So a method for best routes keeps each pair's routes, and the share of its trips on each.
With shares in place of flows, the link flows are linear in the trips:

    flows = A trips,    mean cost of each pair's routes = Aᵀ costs.

``HostRoutes`` holds them in arrays for the kernels, and ``DeviceRoutes`` in tensors on any device.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

from torch import Tensor


class RouteStore(ABC):
    """The routes of some samples, with their shares. It is immutable.

    Links are ``[samples, classes, links]`` and pairs are ``[samples, classes, origins, zones]``.
    """

    @abstractmethod
    def __len__(self) -> int:
        """The number of samples."""

    @abstractmethod
    def __getitem__(self, samples: Sequence[int]) -> Self:
        """The routes of some samples, which keep no others in memory."""

    @classmethod
    @abstractmethod
    def concatenate(cls, stores: Sequence[Self]) -> Self:
        """The samples of several stores, in one."""

    @abstractmethod
    def load(self, demand: Tensor) -> Tensor:
        """Each class's link flows: A trips."""

    @abstractmethod
    def along(self, values: Tensor) -> Tensor:
        """The mean sum of the links' values along each pair's routes, or 0 if it has none."""

    def __deepcopy__(self, memo: object) -> Self:
        return self
