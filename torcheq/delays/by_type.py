"""A different delay function for each type of link."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..errors import InputError, some
from .bpr import BPR
from .delay import Curves, Delay
from .hard_capacity import HardCapacity

if TYPE_CHECKING:
    from ..network import Network


@dataclass(frozen=True, eq=False)
class ByType(Delay):
    """Each link's delay function, looked up by the network's ``link_type``.

    For example ``ByType({"motorway": Conical(), "street": Akcelik()})``. Links of other types get
    ``default``.
    """

    delays: Mapping[Hashable, Delay]
    default: Delay = field(default_factory=BPR)

    def __post_init__(self) -> None:
        for delay in (*self.delays.values(), self.default):
            if not isinstance(delay, Delay) or isinstance(delay, HardCapacity):
                raise InputError(
                    f"ByType cannot use {delay!r}. It takes the functions in torcheq.delays "
                    "other than HardCapacity, which holds for a whole network."
                )

    def time(self, network: Network, flows: Tensor) -> Tensor:
        return self._merge(network, "time", flows)

    def slope(self, network: Network, flows: Tensor) -> Tensor:
        return self._merge(network, "slope", flows)

    def integral(self, network: Network, flows: Tensor) -> Tensor:
        return self._merge(network, "integral", flows)

    def _varies(self, network: Network) -> Tensor:
        return self._merge(network, "_varies")

    def _curves(self, network: Network) -> Curves | None:
        merged = None
        for delay, links, part in self._parts(network):
            if (curves := delay._curves(part)) is None:
                return None
            columns = zip(curves, merged or curves, strict=True)
            merged = Curves(*(torch.where(links, new, old) for new, old in columns))
        return merged

    def _faults(self, network: Network) -> Iterator[tuple[Tensor, str]]:
        for delay, links, part in self._parts(network):
            for bad, fault in delay._faults(part):
                yield bad & links, fault

    def _merge(self, network: Network, method: str, *flows: Tensor) -> Tensor:
        merged = None
        for delay, links, part in self._parts(network):
            own = flows
            if flows and type(delay)._curves is Delay._curves:
                # Another type's link may be beyond this one's pole, and 0 × NaN spoils gradients.
                own = (flows[0].where(links | delay.time(part, *flows).isfinite(), 0.0),)
            values = getattr(delay, method)(part, *own)
            merged = values if merged is None else torch.where(links, values, merged)
        assert merged is not None
        return merged

    def _parts(self, network: Network) -> Iterator[tuple[Delay, Tensor, Network]]:
        """Each function, its links, and the network with every other link made harmless to it."""
        types = network.link_type
        if types is None:
            raise InputError("ByType needs link types. Give the network a link_type column.")
        if unknown := [repr(kind) for kind in self.delays if kind not in types]:
            known = [repr(kind) for kind in dict.fromkeys(types)]
            raise InputError(f"No link has the type {some(unknown)}. The types are {some(known)}.")
        places = {kind: place for place, kind in enumerate(self.delays)}
        chosen = torch.tensor([places.get(k, len(places)) for k in types], device=network.device)
        for place, delay in enumerate((*self.delays.values(), self.default)):
            links = chosen == place
            alpha, beta = (torch.where(links, x, 0.0) for x in (network.alpha, network.beta))
            yield delay, links, network.replace(alpha=alpha, beta=beta)
