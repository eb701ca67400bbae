"""A scheme against its base."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..equilibrium import Equilibrium
from ..errors import InputWarning
from .benefits import appraise
from .changes import Rows, link_changes, turn_changes
from .comparable import caveats, dropped, obstacles
from .measures import array, mode_totals, road_types, traffic_totals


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
