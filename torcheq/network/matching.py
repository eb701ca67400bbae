"""Which links and zones of a scheme's network are those of its base.

Comparisons and warm starts need this. Links are paired by their ids where those name the same roads
in both networks, and otherwise by their two end nodes. All labels are compared as text.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ..errors import InputError, require_choice

if TYPE_CHECKING:
    from .network import Network

Places = NDArray[np.int64]
Keys = Sequence[Hashable]  # one for each link or zone of a network

_NOT_JOINED = ("turn_penalty", "open_links")  # the other fields are plain numbers by link


class Matching(NamedTuple):
    """The links that two networks share.

    Attributes:
        in_base: each scheme link's place in the base, or −1 if it was added.
        rule: ``"id"`` or ``"nodes"``.
    """

    in_base: Places
    rule: str


def match_links(base: Network, scheme: Network, rule: str = "auto") -> Matching:
    """Pair links by their ids, or by their two end nodes.

    ``"auto"`` goes by ids unless they cannot be trusted: some id has other end nodes in the
    scheme, or the ids are row numbers, which shift when a row is removed.
    """
    require_choice("match", rule, ("auto", "id", "nodes"))
    old, new = _Labels.of(base), _Labels.of(scheme)
    if rule == "auto":
        rule = "id" if _ids_identify(old, new) else "nodes"
    if rule == "id":
        return Matching(_paired([(old.ids, new.ids)], scheme.num_links), rule)
    # Among parallel links, those that the scheme left alone find each other first.
    rounds = zip(_keys(base, old), _keys(scheme, new), strict=True)
    return Matching(_paired(rounds, scheme.num_links), rule)


def match_zones(base: Network, scheme: Network) -> Places:
    """The place in the base of each of the scheme's zones, by its id, or −1 if it was added."""
    old, new = _as_text(base.zone_ids), _as_text(scheme.zone_ids)
    return _paired([(old, new)], len(new))


def with_common_links(networks: Sequence[Network]) -> list[Network]:
    """The periods' networks, in each of which the links that only others have are closed.

    A reader leaves out a link without capacity, such as a reversible lane in its other period.
    """
    first = networks[0]
    if all(network.link_ids == first.link_ids for network in networks):
        return list(networks)
    # Each link's place among all the periods' links, end to end, where it first stands.
    all_ids = [link for network in networks for link in network.link_ids]
    places = {link: place for place, link in reversed([*enumerate(all_ids)])}
    ids = tuple(dict.fromkeys(all_ids))
    link_fields = [name for name, dims in first._dims.items() if dims and name not in _NOT_JOINED]
    fields = {
        name: torch.cat([getattr(network, name) for network in networks])
        for name in ("tail", "head", *link_fields)
    }
    firsts = [places[link] for link in all_ids]
    same_ends = all(fields[end].equal(fields[end][firsts]) for end in ("tail", "head"))
    if not same_ends or any(network.node_ids != first.node_ids for network in networks):
        raise InputError(
            "The periods' networks differ in their nodes, or give one id to different links. Give "
            "each road the same link_id in every period."
        )
    labels = {
        name: [
            x for network in networks for x in getattr(network, name) or [None] * network.num_links
        ]
        for name in ("link_type", "allowed_uses")
        if any(getattr(network, name) for network in networks)
    }
    whole = []
    offset = 0
    for network in networks:
        own = {link: offset + place for place, link in enumerate(network.link_ids)}
        taken = [own.get(link, places[link]) for link in ids]
        is_open = torch.zeros(len(all_ids), dtype=torch.bool, device=first.device)
        is_open[offset : offset + network.num_links] = network.fixed_cost.isfinite()
        changes: dict[str, Any] = {name: values[taken] for name, values in fields.items()}
        changes |= {name: tuple(values[k] for k in taken) for name, values in labels.items()}
        changes["background"] = changes["background"] * is_open[taken]
        whole.append(network.replace(**changes, link_ids=ids, open_links=is_open[taken]))
        offset += network.num_links
    return whole


def inverse(places: Places, size: int) -> Places:
    """From each new item's old place, the new place of each of ``size`` old items, or −1."""
    kept = np.flatnonzero(places >= 0)
    back = np.full(size, -1)
    back[places[kept]] = kept
    return back


class _Labels(NamedTuple):
    """Each link's id, and the ids of its two end nodes."""

    ids: list[str]
    ends: list[tuple[str, str]]

    @classmethod
    def of(cls, network: Network) -> _Labels:
        nodes = _as_text(network.node_ids)
        ends = zip(network.tail.tolist(), network.head.tolist(), strict=True)
        return cls(_as_text(network.link_ids), [(nodes[tail], nodes[head]) for tail, head in ends])

    @property
    def numbered(self) -> bool:
        """Whether the ids are only the numbers of the rows, from 0 or from 1."""
        return any(self.ids == _as_text(range(first, first + len(self.ids))) for first in (0, 1))


def _as_text(labels: Iterable[Hashable]) -> list[str]:
    """One new id such as ``"bypass"`` can turn a whole column of numbers into text."""
    return [str(label) for label in labels]


def _ids_identify(base: _Labels, scheme: _Labels) -> bool:
    """Whether an id names the same road in both networks."""
    if base.numbered and scheme.numbered:
        return base == scheme
    base_ends = dict(zip(base.ids, base.ends, strict=True))
    agreements = [
        base_ends[link] == ends
        for link, ends in zip(scheme.ids, scheme.ends, strict=True)
        if link in base_ends
    ]
    if not agreements:  # all the links are new, unless one file merely has no ids
        return not (base.numbered or scheme.numbered)
    return all(agreements)


def _keys(network: Network, labels: _Labels) -> list[Keys]:
    """What to know a link by, from the most telling. Of a batch, the first sample's fields."""
    fields = (network.free_flow_time, network.capacity, network.length)
    first_samples = [field[(0,) * (field.dim() - 1)].tolist() for field in fields]
    values = list(zip(*first_samples, strict=True))
    return [
        list(zip(labels.ends, values, labels.ids, strict=True)),
        list(zip(labels.ends, values, strict=True)),
        list(zip(labels.ends, labels.ids, strict=True)),
        labels.ends,
    ]


def _paired(rounds: Iterable[tuple[Keys, Keys]], count: int) -> Places:
    """The old place of each of ``count`` new items, or −1.

    In each round, a new item that has no partner yet gets the first free old item with its key.
    """
    partners = np.full(count, -1)
    for old, new in rounds:
        free: dict[Hashable, deque[int]] = defaultdict(deque)
        for place in np.setdiff1d(np.arange(len(old)), partners).tolist():
            free[old[place]].append(place)
        for place in np.flatnonzero(partners < 0).tolist():
            if waiting := free.get(new[place]):
                partners[place] = waiting.popleft()
    return partners
