"""A scheme against its base."""

from collections import defaultdict, deque
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..equilibrium import Equilibrium
from ..errors import InputError, require_choice
from ..network import Network
from .measures import array, label_links, require_single, traffic_totals


class Comparison(NamedTuple):
    """What a scheme changes.

    Attributes:
        links: the scheme's links in its order, then those that it removed. ``status`` is
            ``"kept"``, ``"added"`` or ``"removed"``. A link that is absent has flow 0 and no time.
        totals: trips, time, distance and toll, with the columns ``base``, ``scheme``, ``change``
            and ``percent``.
        match: how links were matched, ``"id"`` or ``"nodes"``.
    """

    links: pd.DataFrame
    totals: pd.DataFrame
    match: str


def compare(base: Equilibrium, scheme: Equilibrium, *, match: str = "auto") -> Comparison:
    """The changes in flow, time and distance from one result to another.

    Args:
        match: ``"id"`` pairs links by their ids, and ``"nodes"`` by their two ends. ``"auto"``
            goes by ids, unless they are only row numbers, which shift when a row is removed.
    """
    require_single(base)
    require_single(scheme)
    rows, match = matched_rows(base.network, scheme.network, match)
    old, new = rows.T
    labels = pd.concat([label_links(scheme.network), label_links(base.network).iloc[old[new < 0]]])
    links = labels.reset_index(drop=True)
    links["status"] = np.select([old < 0, new < 0], ["added", "removed"], "kept")
    for name, absent in (("flow", 0.0), ("time", np.nan)):
        before = np.where(old < 0, absent, array(getattr(base, f"{name}s"))[old])
        after = np.where(new < 0, absent, array(getattr(scheme, f"{name}s"))[new])
        links[f"{name}_base"], links[f"{name}_scheme"] = before, after
        links[f"{name}_change"] = after - before
    return Comparison(links, _totals(base, scheme), match)


def matched_rows(base: Network, scheme: Network, match: str) -> tuple[np.ndarray, str]:
    """Each link's place in the base and in the scheme, −1 where absent, and the rule used."""
    require_choice("match", match, ("auto", "id", "nodes"))
    # As text, since one new id such as "bypass" can turn a whole column of numbers into text.
    labels = [label_links(network).astype(str) for network in (base, scheme)]
    if match == "auto":
        match = "id" if _ids_identify(*labels) else "nodes"
    if match == "id":
        rounds = [[table["link_id"].tolist() for table in labels]]
    else:
        ends = [list(zip(t["from_node"], t["to_node"], strict=True)) for t in labels]
        # Among parallel links, those that the scheme left alone find each other first.
        rounds = [[_with_fields(base, ends[0]), _with_fields(scheme, ends[1])], ends]
    partners = np.full(scheme.num_links, -1)
    for keys in rounds:
        _pair_up(partners, *keys)
    if (partners < 0).all():
        raise InputError(f"The two networks have no link in common when matched by {match}.")
    removed = np.setdiff1d(np.arange(base.num_links), partners)
    old = np.concatenate([partners, removed])
    new = np.concatenate([np.arange(scheme.num_links), np.full(len(removed), -1)])
    return np.stack([old, new], axis=1), match


def _ids_identify(base: pd.DataFrame, scheme: pd.DataFrame) -> bool:
    """Whether an id names the same road in both networks."""
    numbered = [t["link_id"].tolist() == [*map(str, range(1, len(t) + 1))] for t in (base, scheme)]
    if all(numbered):
        return base.equals(scheme)
    if any(numbered):
        return len(base.merge(scheme)) == len(base.merge(scheme, on="link_id")) > 0
    return True


def _with_fields(network: Network, ends: Sequence[Hashable]) -> list[Hashable]:
    fields = (network.free_flow_time, network.capacity, network.length)
    return list(zip(ends, *(field.tolist() for field in fields), strict=True))


def _pair_up(partners: np.ndarray, base: Sequence[Hashable], scheme: Sequence[Hashable]) -> None:
    """Give each scheme link that has no partner the first free base link with its key."""
    free: dict[Hashable, deque[int]] = defaultdict(deque)
    for link in np.setdiff1d(np.arange(len(base)), partners).tolist():
        free[base[link]].append(link)
    for link in np.flatnonzero(partners < 0).tolist():
        if waiting := free[scheme[link]]:
            partners[link] = waiting.popleft()


def _totals(base: Equilibrium, scheme: Equilibrium) -> pd.DataFrame:
    def of(result: Equilibrium) -> dict[str, float]:
        totals = traffic_totals(result)
        for name in result.classes if base.classes and scheme.classes else ():
            totals |= {f"{key}_{name}": x for key, x in traffic_totals(result, name).items()}
        return totals

    totals = pd.DataFrame({"base": of(base), "scheme": of(scheme)}).fillna(0.0)
    totals["change"] = totals["scheme"] - totals["base"]
    totals["percent"] = 100 * totals["change"] / totals["base"].where(totals["base"] != 0)
    return totals
