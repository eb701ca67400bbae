"""A scheme against its base."""

import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..equilibrium import Equilibrium
from ..errors import InputError, InputWarning
from ..network import FACTORS, LINK_FIELDS, Network
from ..network.matching import inverse, match_links
from .benefits import appraise
from .measures import (
    alike,
    array,
    label_links,
    mode_totals,
    require_single,
    road_types,
    traffic_totals,
)

# What a scheme did to the network, and what that did to each link's traffic.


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


# The ways in which two runs may differ by more than a scheme.


def obstacles(base: Equilibrium, scheme: Equilibrium) -> Iterator[str]:
    """What leaves the two runs with no common measure of the users' surplus."""
    # A scheme that drops none may have only the trips that the base kept. Its model will tell.
    if scheme.dropped and not alike(base.dropped, scheme.dropped):
        yield dropped(base, scheme)
    if base.classes.keys() != scheme.classes.keys():
        names = (", ".join(result.classes) or "none" for result in (base, scheme))
        yield _differ("user classes", *names)
    if (old := _route_model(base)) != (new := _route_model(scheme)):
        yield _differ("route models", old, new)
    units = [result.network._features.time_unit for result in (base, scheme)]
    if all(units) and units[0] != units[1]:
        yield _differ("units of time", *units)


def dropped(base: Equilibrium, scheme: Equilibrium) -> str:
    return (
        f"The base dropped {base.dropped:,.6g} trips that had no route, and the scheme "
        f"{scheme.dropped:,.6g}. Trips that are not made show in the totals as a saving."
    )


def caveats(base: Equilibrium, scheme: Equilibrium, links: pd.DataFrame) -> Iterator[str]:
    """What the changes include besides the scheme. ``links`` is ``Comparison.links``."""
    for name, result in (("base", base), ("scheme", scheme)):
        if not result.converged:
            yield f"The {name} did not converge (gap {result.gap:.1e}), so some changes are noise."
    if all(result.settings.get("system_optimum") for result in (base, scheme)):
        yield "Both runs are system optima, so the benefit is in marginal costs, which nobody pays."
    old, new = _assumptions(base), _assumptions(scheme)
    for name in (name for name in new if name in old):
        if not (
            old[name] == new[name] if isinstance(new[name], str) else alike(old[name], new[name])
        ):
            yield f"{_differ(name, old[name], new[name])} The changes include the effect of that."
    fields = links["changed"][links["status"] == "kept"]
    if (count := fields.str.contains("alpha|beta").sum()) > max(len(fields) / 2, 2):
        yield (
            f"The runs have different delay parameters on {count:,} of {len(fields):,} links. "
            "The changes include the effect of that."
        )


def _differ(what: str, base: Any, scheme: Any) -> str:
    base, scheme = (f"{x:g}" if isinstance(x, float) else x for x in (base, scheme))
    return f"The runs have different {what}: {base} in the base, and {scheme} in the scheme."


def _route_model(result: Equilibrium) -> str:
    settings, words = result.settings, "best routes"
    if gamma := settings.get("route_gamma"):
        words = f"logit {settings['route_set']} with a dispersion of {gamma:g}"
        words += f" and at most {most} links" if (most := settings["max_links"]) else ""
    return f"a system optimum on {words}" if settings.get("system_optimum") else words


def _assumptions(result: Equilibrium) -> dict[str, Any]:
    """What turns flows into costs, by its name in a message."""
    settings, network = result.settings, result.network
    delay = re.sub(r" at 0x\w+", "", str(settings.get("delay")))  # a custom function's address
    found: dict[str, Any] = {"delay functions": delay}
    if unit := network._features.length_unit:
        found["units of length"] = unit
    for factor in FACTORS:
        words = f"{factor.replace('_', ' ')}s"
        if not result.classes:
            found[words] = settings.get(factor, 0.0)
        for name in result.classes:
            found[f"{words} for {name!r}"] = settings.get(f"{factor}_{name}", settings[factor])
    return found | {f"pce for {n!r}": float(array(c.pce)) for n, c in result.classes.items()}


class _Unpacked(NamedTuple):
    links: pd.DataFrame
    totals: pd.DataFrame
    match: str


class Comparison(_Unpacked):
    """What a scheme changes. It unpacks as ``links, totals, match``.

    Attributes:
        links: the scheme's links in its order, then those that it removed. ``status`` is
            ``"kept"``, ``"added"`` or ``"removed"``. A link that is absent has flow 0 and no time.
            ``changed`` names the fields that the scheme changed, and ``flow_error`` estimates how
            much of ``flow_change`` may be the two solves' own error.
        totals: trips, time, distance, toll and the trips by other modes, with the columns
            ``base``, ``scheme``, ``change`` and ``percent``.
        match: how links were matched, ``"id"`` or ``"nodes"``.
        benefit: the rise in the users' surplus, in units of cost. It is net of the tolls that they
            pay, and NaN where the runs have no common measure of it.
        benefits: for each class and for ``"all"``: ``benefit``, its estimate ``rule_of_half``,
            and the tolls paid, as ``revenue_base``, ``revenue_scheme`` and ``revenue_change``.
        origins: each origin's trips by all modes, and its share of the benefit, also by class.
        changed: a row for each link added or removed and for each field changed, with its values.
        turns: the turns whose penalty changed. A ban is ∞.
        road_types: time, distance and delay by link type, in the base and the scheme.
        warnings: why the runs cannot be compared, or not without care.
    """

    benefit: float
    benefits: pd.DataFrame
    origins: pd.DataFrame
    changed: pd.DataFrame
    turns: pd.DataFrame
    road_types: pd.DataFrame
    warnings: tuple[str, ...]


def compare(base: Equilibrium, scheme: Equilibrium, *, match: str = "auto") -> Comparison:
    """What a scheme is worth to its users, and what it does to flow, time and distance.

    It warns where the runs differ in more than the network and the other modes' costs.

    Args:
        match: ``"id"`` pairs links by their ids, and ``"nodes"`` by their two ends. ``"auto"``
            goes by ids, unless they are row numbers that have shifted, or name other roads.
    """
    rows = Rows.of(base, scheme, match)
    links, changed = link_changes(base, scheme, rows)
    notes = [f"{text} So no benefit is given." for text in obstacles(base, scheme)]
    benefits, origins, doubts = appraise(base, scheme, exact=not notes)
    if base.dropped and not scheme.dropped and benefits["benefit"].hasnans:
        notes.append(dropped(base, scheme))
    notes += [*doubts, *caveats(base, scheme, links)]
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=2)
    comparison = Comparison(links, _totals(base, scheme), rows.match)
    vars(comparison).update(
        benefit=float(benefits["benefit"].iloc[-1]),
        benefits=benefits,
        origins=origins,
        changed=changed,
        turns=turn_changes(base.network, scheme.network, rows),
        road_types=_by_road_type(base, scheme),
        warnings=tuple(notes),
    )
    return comparison


def _totals(base: Equilibrium, scheme: Equilibrium) -> pd.DataFrame:
    def of(result: Equilibrium) -> dict[str, float]:
        totals = traffic_totals(result)
        for name in result.classes if base.classes and scheme.classes else ():
            totals |= {f"{key}_{name}": x for key, x in traffic_totals(result, name).items()}
        return totals | {f"trips_by_{mode}": x for mode, x in mode_totals(result).items()}

    totals = pd.DataFrame({"base": of(base), "scheme": of(scheme)}).fillna(0.0)
    totals["change"] = totals["scheme"] - totals["base"]
    totals["percent"] = 100 * totals["change"] / totals["base"].where(totals["base"] != 0)
    return totals


def _by_road_type(base: Equilibrium, scheme: Equilibrium) -> pd.DataFrame:
    """In passenger cars. Delay is the time beyond free flow, and turn penalties have a row."""

    def of(result: Equilibrium) -> pd.DataFrame:
        network, flows, times = result.network, array(result.flows), array(result.times)
        codes, names = road_types(network.link_type or ["all"] * network.num_links)
        each = {"time": times, "distance": array(network.length)}
        each["delay"] = times - array(network.free_flow_time)
        table = pd.DataFrame({k: np.bincount(codes, flows * x) for k, x in each.items()}, names)
        if network.turn_links is not None:
            turning = float(array(result.total_time)) - flows @ times
            table.loc["(turns)"] = turning, 0.0, turning
        return table

    before, after = of(base), of(scheme)
    kinds = after.index.union(before.index, sort=False)
    before, after = (table.reindex(kinds, fill_value=0.0) for table in (before, after))
    runs = {"base": before, "scheme": after, "change": after - before}
    columns = {f"{name}_{run}": table[name] for name in after for run, table in runs.items()}
    return pd.DataFrame(columns).rename_axis("link_type")
