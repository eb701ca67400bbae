"""A scheme against its base."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..equilibrium import Equilibrium
from ..errors import InputError
from ..network import Network
from ..network.matching import match_links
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
    partners, match = match_links(base, scheme, match)
    if (partners < 0).all():
        raise InputError(f"The two networks have no link in common when matched by {match}.")
    removed = np.setdiff1d(np.arange(base.num_links), partners)
    old = np.concatenate([partners, removed])
    new = np.concatenate([np.arange(scheme.num_links), np.full(len(removed), -1)])
    return np.stack([old, new], axis=1), match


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
