"""What a scheme did to the network, and what that did to each link's traffic."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..equilibrium import Equilibrium
from ..errors import InputError
from ..network import LINK_FIELDS, Network
from ..network.matching import inverse, match_links
from .measures import alike, array, label_links, require_single


class Rows(NamedTuple):
    """The scheme's links, then those that it removed.

    Attributes:
        old, new: each one's place in the base and in the scheme, or −1.
        match: how they were paired.
    """

    old: np.ndarray
    new: np.ndarray
    match: str

    @classmethod
    def of(cls, base: Equilibrium, scheme: Equilibrium, match: str) -> "Rows":
        require_single(base)
        require_single(scheme)
        partners, match = match_links(base.network, scheme.network, match)
        if (partners < 0).all():
            raise InputError(f"The two networks have no link in common when matched by {match}.")
        removed = np.flatnonzero(inverse(partners, base.network.num_links) < 0)
        new = np.concatenate([np.arange(len(partners)), np.full(len(removed), -1)])
        return cls(np.concatenate([partners, removed]), new, match)

    def table(self, base: pd.DataFrame, scheme: pd.DataFrame) -> pd.DataFrame:
        """From a table of each network's links, the scheme's rows and then the removed ones."""
        return pd.concat([scheme, base.iloc[self.old[self.new < 0]]], ignore_index=True)

    def both(self, base: Any, scheme: Any, absent: float) -> tuple[np.ndarray, np.ndarray]:
        """The values that each row has in the base and in the scheme."""
        before = np.where(self.old < 0, absent, base[self.old])
        return before, np.where(self.new < 0, absent, scheme[self.new])


def link_changes(
    base: Equilibrium, scheme: Equilibrium, rows: Rows
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """``Comparison.links`` and ``Comparison.changed``."""
    labels = rows.table(label_links(base.network), label_links(scheme.network))
    links = labels.assign(
        status=np.select([rows.old < 0, rows.new < 0], ["added", "removed"], "kept")
    )
    for name, absent in (("flow", 0.0), ("time", np.nan)):
        old, new = (array(getattr(result, f"{name}s")) for result in (base, scheme))
        before, after = rows.both(old, new, absent)
        links[f"{name}_base"], links[f"{name}_scheme"] = before, after
        links[f"{name}_change"] = after - before
    links["flow_error"] = np.add(*rows.both(flow_error(base), flow_error(scheme), 0.0))

    edits = pd.DataFrame(
        _edits(base, scheme, rows), columns=["row", "change", "base", "scheme"], dtype=object
    )
    edits = edits.astype({"row": int}).set_index("row").sort_index(kind="stable")
    fields = edits["change"].groupby("row").agg(", ".join).reindex(links.index, fill_value="")
    links["changed"] = fields.where(links["status"] == "kept", "")
    return links, labels.join(edits, how="right").reset_index(drop=True)


def flow_error(result: Equilibrium) -> np.ndarray:
    """An estimate of how far each link's flow may be from the exact equilibrium's.

    The gap bounds ½ Σ slope × error², so an error goes as its square root. No one link takes a
    quarter of that sum in practice. Where the slope is too slight to say anything, the error has
    stayed below about 10 √gap of the largest flow, with several networks and methods.
    """
    network, flows = result.network, array(result.flows)
    gap = max(abs(float(result.gap)), 1e-16)
    try:
        slopes = array(network.delay.slope(network, result.flows.detach() + network.background))
    except InputError:  # a saved result has lost its custom delay
        slopes = np.zeros_like(flows)
    slopes = np.nan_to_num(slopes, posinf=0.0).clip(min=1e-200)
    by_slope = np.sqrt(gap * abs(flows @ array(result.costs)) / (2 * slopes))
    return np.minimum(by_slope, 10 * gap**0.5 * flows.max(initial=0.0))


def _edits(base: Equilibrium, scheme: Equilibrium, rows: Rows) -> Iterator[tuple[Any, ...]]:
    """Each edit's row, what it changed, and that before and after."""
    for places, change in ((rows.old, "added"), (rows.new, "removed")):
        yield from ((row, change, None, None) for row in np.flatnonzero(places < 0))
    kept = np.flatnonzero((rows.old >= 0) & (rows.new >= 0))
    old, new = _fields(base), _fields(scheme)
    for name in (name for name in new if name in old):
        before, after = old[name][rows.old[kept]], new[name][kept]
        same = alike(before, after) if before.dtype.kind == "f" else before == after
        for row, was, now in zip(*(x[~same].tolist() for x in (kept, before, after)), strict=True):
            yield row, name, was, now


def _fields(result: Equilibrium) -> dict[str, np.ndarray]:
    """All that the input says of each link, as numbers or as text."""
    network = result.network
    fields = {name: array(getattr(network, name)) for name in LINK_FIELDS}
    texts: dict[str, Any] = dict(label_links(network)[["from_node", "to_node"]].items())
    if network.link_type is not None:
        texts["link_type"] = network.link_type
    uses = network.allowed_uses or [None] * network.num_links
    texts["allowed_uses"] = ["all" if own is None else ", ".join(sorted(own)) for own in uses]
    for name, part in result.classes.items():
        texts[f"access for {name}"] = np.where(np.isinf(array(part.costs)), "closed", "open")
    return fields | {name: np.array([*map(str, x)], dtype=object) for name, x in texts.items()}


def turn_changes(base: Network, scheme: Network, rows: Rows) -> pd.DataFrame:
    """``Comparison.turns``. A turn that is not listed costs 0, and one of an absent link NaN."""
    removed = rows.new < 0
    old, new = _penalties(base, inverse(rows.old, base.num_links)), _penalties(scheme, rows.new)
    ids, edits = rows.table(label_links(base), label_links(scheme)), []
    for turn in sorted(old.keys() | new.keys()):
        before = np.nan if (rows.old[[*turn]] < 0).any() else old.get(turn, 0.0)
        after = new.get(turn, 0.0)
        if not removed[[*turn]].any() and not alike(0.0 if before != before else before, after):
            first, second = ids["link_id"].iloc[[*turn]]
            edits.append((first, second, ids["to_node"].iloc[turn[0]], before, after))
    columns = ["from_link", "to_link", "via_node", "penalty_base", "penalty_scheme"]
    return pd.DataFrame(edits, columns=columns)


def _penalties(network: Network, row_of_link: np.ndarray) -> dict[tuple[int, ...], float]:
    if network.turn_links is None:
        return {}
    turns = row_of_link[network.turn_links.cpu().numpy()].tolist()
    return dict(zip(map(tuple, turns), network.turn_penalty.tolist(), strict=True))
