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
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

if TYPE_CHECKING:
    from ..kernels.jit import Ints
    from ..network.graph import Graph
    from .host_store import HostRoutes
    from .router import Router

NEARLY_BEST = 1e-3  # an empty route within this share of the skim is worth keeping


class RouteStore(ABC):
    """The routes of some samples, with their shares. It is immutable.

    Links are ``[samples, classes, links]`` and pairs are as a ``Problem`` lays them out.

    Attributes:
        graph: what the routes run on.
        classes: the number of user classes.
    """

    graph: Graph
    classes: int

    @property
    def groups(self) -> Sequence[int]:
        """A number for each class, which is the same for those that hold one set of routes."""
        return range(self.classes)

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
    def load(self, demand: Tensor, samples: Ints | None = None) -> Tensor:
        """Each class's link flows: A trips. Given some ``samples``, it may give 0 for the rest."""

    @abstractmethod
    def along(self, values: Tensor) -> Tensor:
        """The mean sum of the links' values along each pair's routes, or 0 if it has none."""

    @abstractmethod
    def with_best_routes(self, costs: Tensor, wanted: Tensor, routers: Sequence[Router]) -> Self:
        """These routes, with a best one at ``costs`` for each ``wanted`` pair of distinct zones.

        A new route has no share, unless its pair has no other open route. Empty routes are dropped,
        unless they are nearly the best. There is a router for each class.
        """

    @abstractmethod
    def on_host(self) -> HostRoutes:
        """The same routes, as the kernels hold them."""

    @abstractmethod
    def to(self, device: torch.device) -> Self:
        """The same routes, with any tensors that they have on that device."""

    def __deepcopy__(self, memo: object) -> Self:
        return self
