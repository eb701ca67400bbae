"""A different delay function for each type of link.

Each function is evaluated on the whole network, and each link then takes its own type's value. So a
function always sees tensors of the network's shape, and may hold a parameter for each link.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..errors import InputError, some
from ..migration import pickled_as
from ..numerics.torch_private import SequenceKey, register_pytree_node
from .bpr import BPR
from .delay import BAD_FEATURES, Curves, Delay, Fault
from .hard_capacity import HardCapacity

if TYPE_CHECKING:
    from ..network import Network


@pickled_as("torcheq.delays")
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
        if not isinstance(self.delays, dict):
            object.__setattr__(self, "delays", dict(self.delays))

    @property
    def _dims(self) -> dict[str, int]:
        has_features = any(delay._dims for delay in (*self.delays.values(), self.default))
        return {"delays": 0, "default": 0} if has_features else {}

    def time(self, network: Network, flows: Tensor) -> Tensor:
        return self._merged(network, flows, lambda delay: delay.time)

    def slope(self, network: Network, flows: Tensor) -> Tensor:
        return self._merged(network, flows, lambda delay: delay.slope)

    def integral(self, network: Network, flows: Tensor) -> Tensor:
        return self._merged(network, flows, lambda delay: delay.integral)

    def _varies(self, network: Network) -> Tensor:
        masks = [links & delay._varies(part) for delay, links, part in self._parts(network)]
        return functools.reduce(torch.logical_or, masks)

    def _faults(self, network: Network) -> Iterator[Fault]:
        for delay, links, part in self._parts(network):
            for bad, fault in delay._faults(part):
                # A function sees all links, so a NaN on another type's would reach its gradients.
                yield bad if fault is BAD_FEATURES else bad & links, fault

    def _curves(self, network: Network) -> Curves | None:
        merged = None
        for delay, links, part in self._parts(network):
            curves = delay._curves(part)
            if curves is None:
                return None
            columns = zip(curves, merged or curves, strict=True)
            merged = Curves(*(torch.where(links, new, old) for new, old in columns))
        return merged

    def _merged(
        self,
        network: Network,
        flows: Tensor,
        method_of: Callable[[Delay], Callable[[Network, Tensor], Tensor]],
    ) -> Tensor:
        """Each link's value by the same method of its own type's function."""
        merged = None
        for delay, links, part in self._parts(network):
            safe_flows = flows
            if type(delay)._curves is Delay._curves:  # not one of the formulas, which have no pole
                # Another type's link may be beyond this one's pole, and 0 × NaN spoils gradients.
                safe_flows = flows.where(links | delay.time(part, flows).isfinite(), 0.0)
            values = method_of(delay)(part, safe_flows)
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
        numbers = {kind: number for number, kind in enumerate(self.delays)}
        default = len(numbers)
        chosen = torch.tensor([numbers.get(kind, default) for kind in types], device=network.device)
        for number, delay in enumerate((*self.delays.values(), self.default)):
            links = chosen == number
            alpha = network.alpha.where(links, 0.0)
            beta = network.beta.where(links, 0.0)
            yield delay, links, network.replace(alpha=alpha, beta=beta)


def _flatten(node: ByType) -> tuple[list[Delay], object]:
    """For ``torch.func``, the children are the functions with features. None marks their places."""
    parts = (*node.delays.values(), node.default)
    others = tuple(None if part._dims else part for part in parts)
    return [part for part in parts if part._dims], (tuple(node.delays), others)


def _flatten_with_keys(node: ByType) -> tuple[list[tuple[Any, Delay]], object]:
    children, context = _flatten(node)
    return [(SequenceKey(place), child) for place, child in enumerate(children)], context


def _unflatten(children: Iterable[Delay], context: Any) -> ByType:
    supply, (kinds, others) = iter(children), context
    *parts, default = (next(supply) if part is None else part for part in others)
    return ByType(dict(zip(kinds, parts, strict=True)), default)


register_pytree_node(ByType, _flatten, _unflatten, flatten_with_keys_fn=_flatten_with_keys)
