"""Which links of a scheme's network are those of its base."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import require_choice

if TYPE_CHECKING:
    from .network import Network

Places = NDArray[np.int64]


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
        return Matching(_paired([(old.ids, new.ids)]), rule)
    # Among parallel links, those that the scheme left alone find each other first.
    keys = (_keys(base, old), _keys(scheme, new))
    return Matching(_paired([*zip(*keys, strict=True)]), rule)


def match_zones(base: Network, scheme: Network) -> Places:
    """The place in the base of each of the scheme's zones, by its id, or −1 if it was added."""
    return _paired([(_as_text(base.zone_ids), _as_text(scheme.zone_ids))])


def inverse(places: Places, size: int) -> Places:
    """From each new item's old place, the new place of each of ``size`` old items, or −1."""
    back, kept = np.full(size, -1), np.flatnonzero(places >= 0)
    back[places[kept]] = kept
    return back


class _Labels(NamedTuple):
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
    return [*map(str, labels)]


def _ids_identify(base: _Labels, scheme: _Labels) -> bool:
    """Whether an id names the same road in both networks."""
    if base.numbered and scheme.numbered:
        return base == scheme
    ends = dict(zip(*base, strict=True))
    agree = [ends[name] == own for name, own in zip(*scheme, strict=True) if name in ends]
    return all(agree) and (bool(agree) or not (base.numbered or scheme.numbered))


def _keys(network: Network, labels: _Labels) -> list[Sequence[Hashable]]:
    """What to know a link by, from the most telling. Of a batch, the first sample's fields."""
    fields = (network.free_flow_time, network.capacity, network.length)
    values = [*zip(*(x[(0,) * (x.dim() - 1)].tolist() for x in fields), strict=True)]
    extras = ((values, labels.ids), (values,), (labels.ids,), ())
    return [[*zip(labels.ends, *more, strict=True)] for more in extras]


def _paired(rounds: Sequence[tuple[Sequence[Hashable], Sequence[Hashable]]]) -> Places:
    """In each round, a new item that has no partner gets the first free old item with its key."""
    partners = np.full(len(rounds[0][1]), -1)
    for old, new in rounds:
        free: dict[Hashable, deque[int]] = defaultdict(deque)
        for place in np.setdiff1d(np.arange(len(old)), partners).tolist():
            free[old[place]].append(place)
        for place in np.flatnonzero(partners < 0).tolist():
            if waiting := free.get(new[place]):
                partners[place] = waiting.popleft()
    return partners
