"""A scheme against its base: what it changed in the network, and what that did to the traffic.

The links of the two runs are paired first, by their ids or by their ends, and every table of links
follows those :class:`Rows`. The users' benefit comes from ``benefits.py``. Anything else in which
the runs differ is a warning, since the changes include its effect. Two days are compared period by
period, and their flows and totals are the sums.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..day import Day
from ..demand.purpose import DIRECTIONS
from ..equilibrium import Equilibrium, toll_of
from ..errors import InputError, warn
from ..migration import pickled_as
from ..network import FACTORS, LINK_FIELDS, Network
from ..network.matching import inverse, match_links
from .benefits import COST, appraise
from .measures import (
    Result,
    alike,
    array,
    class_names,
    label_links,
    link_times,
    mode_totals,
    periods_of,
    require_single,
    road_types,
    stacked,
    total_cost,
    traffic_totals,
)


class _Unpacked(NamedTuple):
    """The attributes of a :class:`Comparison` that it unpacks into."""

    links: pd.DataFrame
    totals: pd.DataFrame
    match: str


@pickled_as("torcheq")
class Comparison(_Unpacked):
    """What a scheme changes. It unpacks as ``links, totals, match``.

    Attributes:
        links: the scheme's links in its order, then those that it removed. ``status`` is
            ``"kept"``, ``"added"`` or ``"removed"``. A link that is absent has flow 0 and no time.
            ``changed`` names the fields that the scheme changed, and ``flow_error`` estimates how
            much of ``flow_change`` may be the two solves' own error.
        totals: trips, time, distance, toll and the trips by other modes, with the columns
            ``base``, ``scheme``, ``change`` and ``percent``. Two system optima add the total cost.
        match: how links were matched, ``"id"`` or ``"nodes"``.
        benefit: the rise in the users' surplus. It is net of the tolls that they pay, and NaN
            where the runs have no common measure of it. Between two system optima of fixed trips,
            it is the fall in total cost.
        unit: that of ``benefit``. It is ``"cost"``, which means vehicles × the links' unit of cost,
            unless the classes' toll factors differ. Then it is ``"money"``, the tolls' unit.
        benefits: for each class and for ``"all"``: ``benefit``, its estimate ``rule_of_half``, and
            the ``unit`` of both. In money: ``benefit_money``, and the tolls paid, as
            ``revenue_base``, ``revenue_scheme`` and ``revenue_change``.
        origins: each origin's trips by all modes, and its share of the benefit, in ``unit``. Its
            share of each class's is in ``class_unit``.
        purposes: for two days, each purpose's ``benefit``, ``rule_of_half`` and ``benefit_money``.
        changed: a row for each link added or removed and for each field changed, with its values,
            and for two days the periods in which it was.
        turns: the turns whose penalty changed. A ban is ∞.
        road_types: time, distance and delay by link type, in the base and the scheme.
        warnings: why the runs cannot be compared, or not without care.
    """

    benefit: float
    unit: str = COST
    benefits: pd.DataFrame
    origins: pd.DataFrame
    purposes: pd.DataFrame | None = None
    changed: pd.DataFrame
    turns: pd.DataFrame
    road_types: pd.DataFrame
    warnings: tuple[str, ...]


def compare(
    base: Equilibrium | Day, scheme: Equilibrium | Day, *, match: str = "auto"
) -> Comparison:
    """What a scheme is worth to its users, and what it does to flow, time and distance.

    It warns where the runs differ in more than the network and the other modes' costs.

    Args:
        match: ``"id"`` pairs links by their ids, and ``"nodes"`` by their two ends. ``"auto"``
            goes by ids, unless they are row numbers that have shifted, or name other roads.
    """
    rows = Rows.of(base, scheme, match)
    links, changed = link_changes(base, scheme, rows)
    appraisal = appraise(base, scheme, [*_obstacles(base, scheme)])
    notes = (*appraisal.notes, *dict.fromkeys(_caveats(base, scheme, links)))
    for note in notes:
        warn(note)

    comparison = Comparison(links, _totals(base, scheme), rows.match)
    comparison.benefit = float(appraisal.benefits["benefit"].iloc[-1])
    comparison.unit = appraisal.unit
    comparison.benefits = appraisal.benefits
    comparison.origins = appraisal.origins
    comparison.purposes = appraisal.purposes
    comparison.changed = changed
    turns = {name: turn_changes(x.network, y.network, rows) for name, x, y in _pairs(base, scheme)}
    comparison.turns = stacked(turns, "period")
    comparison.road_types = _by_road_type(base, scheme)
    comparison.warnings = notes
    return comparison


def _pairs(base: Result, scheme: Result) -> list[tuple[str | None, Equilibrium, Equilibrium]]:
    """Each period's name, and its results in the two runs."""
    before, after = periods_of(base), periods_of(scheme)
    if before.keys() != after.keys():
        names = (", ".join(filter(None, periods)) or "none" for periods in (before, after))
        raise InputError(_about_difference("periods", *names), " So they cannot be compared.")
    return [(name, before[name], period) for name, period in after.items()]


# The tables of links and turns.


class Rows(NamedTuple):
    """The rows of a table of both networks' links: the scheme's, then those that it removed.

    Attributes:
        old, new: each row's place in the base and in the scheme, or −1.
        match: how the links were paired.
    """

    old: np.ndarray
    new: np.ndarray
    match: str

    @classmethod
    def of(cls, base: Result, scheme: Result, match: str) -> Rows:
        require_single(base, or_day=True)
        require_single(scheme, or_day=True)
        in_base, match = match_links(base.network, scheme.network, match)
        if (in_base < 0).all():
            raise InputError(f"The two networks have no link in common when matched by {match}.")
        removed = np.flatnonzero(inverse(in_base, base.network.num_links) < 0)
        old = np.concatenate([in_base, removed])
        new = np.concatenate([np.arange(len(in_base)), np.full(len(removed), -1)])
        return cls(old, new, match)

    def table(self, base: pd.DataFrame, scheme: pd.DataFrame) -> pd.DataFrame:
        """From a table of each network's links, the scheme's rows and then the removed ones."""
        return pd.concat([scheme, base.iloc[self.old[self.new < 0]]], ignore_index=True)

    def both(
        self, base: np.ndarray, scheme: np.ndarray, absent: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """From values for each network's links, those that each row has in the two."""
        before = np.where(self.old < 0, absent, base[self.old])
        after = np.where(self.new < 0, absent, scheme[self.new])
        return before, after


def link_changes(base: Result, scheme: Result, rows: Rows) -> tuple[pd.DataFrame, pd.DataFrame]:
    """``Comparison.links`` and ``Comparison.changed``."""
    labels = rows.table(label_links(base.network), label_links(scheme.network))
    status = np.select([rows.old < 0, rows.new < 0], ["added", "removed"], "kept")
    links = labels.assign(status=status)
    quantities = {
        "flow": rows.both(array(base.flows), array(scheme.flows), 0.0),
        "time": rows.both(link_times(base), link_times(scheme), np.nan),
    }
    for name, (before, after) in quantities.items():
        links[f"{name}_base"] = before
        links[f"{name}_scheme"] = after
        links[f"{name}_change"] = after - before
    links["flow_error"] = np.add(*rows.both(flow_error(base), flow_error(scheme), 0.0))

    periods: dict[tuple[int, str, object, object], list[str]] = {}
    for period, old, new in _pairs(base, scheme):
        for edit in _edits(old, new, rows):
            periods.setdefault(edit, []).append(period or "")
    edits = pd.DataFrame([*periods], columns=["row", "change", "base", "scheme"], dtype=object)
    if isinstance(scheme, Day):
        edits["period"] = [", ".join(names) for names in periods.values()]
    edits = edits.astype({"row": int}).set_index("row").sort_index(kind="stable")
    fields = edits["change"].groupby("row").agg(lambda names: ", ".join(dict.fromkeys(names)))
    fields = fields.reindex(links.index, fill_value="")
    links["changed"] = fields.where(links["status"] == "kept", "")
    return links, labels.join(edits, how="right").reset_index(drop=True)


def flow_error(result: Result) -> np.ndarray:
    """An estimate of how far each link's flow may be from the exact equilibrium's.

    The gap bounds ½ Σ slope × error², so an error goes as its square root. No one link takes a
    quarter of that sum in practice. Where the slope is too slight to say anything, the error has
    stayed below about 10 √gap of the largest flow, with several networks and methods.
    """
    if isinstance(result, Day):
        return np.sum([flow_error(period) for period in result.periods.values()], axis=0)
    network = result.network
    flows = array(result.flows)
    gap = max(abs(float(result.gap)), 1e-16)
    try:
        slopes = array(network.delay.slope(network, result.flows.detach() + network.background))
    except InputError:  # a saved result has lost its custom delay
        slopes = np.zeros_like(flows)
    slopes = np.nan_to_num(slopes, posinf=0.0).clip(min=1e-200)
    by_slope = np.sqrt(gap * abs(flows[flows > 0] @ array(result.costs)[flows > 0]) / (2 * slopes))
    return np.minimum(by_slope, 10 * gap**0.5 * flows.max(initial=0.0))


def _edits(
    base: Equilibrium, scheme: Equilibrium, rows: Rows
) -> Iterator[tuple[int, str, object, object]]:
    """Each edit's row, what it changed, and the values before and after."""
    for row in np.flatnonzero(rows.old < 0).tolist():
        yield row, "added", None, None
    for row in np.flatnonzero(rows.new < 0).tolist():
        yield row, "removed", None, None
    kept = np.flatnonzero((rows.old >= 0) & (rows.new >= 0))
    old_fields = _link_fields(base)
    new_fields = _link_fields(scheme)
    for name, new_values in new_fields.items():
        if name not in old_fields:
            continue
        before = old_fields[name][rows.old[kept]]
        after = new_values[kept]
        edited = ~alike(before, after) if before.dtype.kind == "f" else before != after
        # What the network changes for everyone is not told again for each class.
        common = name.partition(" for ")[0]
        if common != name and common in old_fields:
            was_common = before == old_fields[common][rows.old[kept]]
            edited &= ~(was_common & (after == new_fields[common][kept]))
        values = zip(before[edited].tolist(), after[edited].tolist(), strict=True)
        for row, (was, now) in zip(kept[edited].tolist(), values, strict=True):
            yield row, name, was, now


def _link_fields(result: Equilibrium) -> dict[str, np.ndarray]:
    """All that the input says of each link, as numbers or as text."""
    network = result.network
    labels = label_links(network)
    texts = {end: list(labels[end]) for end in ("from_node", "to_node")}
    if network.link_type is not None:
        texts["link_type"] = list(network.link_type)
    texts["allowed_uses"] = [
        "all" if uses is None else ", ".join(sorted(uses))
        for uses in network.allowed_uses or [None] * network.num_links
    ]
    numbers = {name: array(getattr(network, name)) for name in LINK_FIELDS}
    is_closed = np.isinf(array(network.fixed_cost))
    texts["access"] = list(np.where(is_closed, "closed", "open"))
    for name, part in result.classes.items():
        texts[f"access for {name}"] = list(np.where(np.isinf(array(part.costs)), "closed", "open"))
        numbers[f"toll for {name}"] = array(toll_of(result, name))
        added = part.link_costs
        numbers[f"link_costs for {name}"] = np.zeros(len(labels)) if added is None else array(added)
    return numbers | {name: np.array([*map(str, text)], object) for name, text in texts.items()}


def turn_changes(base: Network, scheme: Network, rows: Rows) -> pd.DataFrame:
    """``Comparison.turns``. A turn that is not listed costs 0, and one of an added link NaN."""
    old = _penalties(base, inverse(rows.old, base.num_links))
    new = _penalties(scheme, rows.new)
    labels = rows.table(label_links(base), label_links(scheme))
    edits = []
    for turn in sorted(old.keys() | new.keys()):
        links = list(turn)
        if (rows.new[links] < 0).any():  # it went with a link that was removed
            continue
        before = old.get(turn, 0.0)
        after = new.get(turn, 0.0)
        if not alike(before, after):
            from_link, to_link = labels["link_id"].iloc[links]
            via_node = labels["to_node"].iloc[links[0]]
            is_added = (rows.old[links] < 0).any()
            edits.append((from_link, to_link, via_node, np.nan if is_added else before, after))
    columns = ["from_link", "to_link", "via_node", "penalty_base", "penalty_scheme"]
    return pd.DataFrame(edits, columns=columns)


def _penalties(network: Network, row_of_link: np.ndarray) -> dict[tuple[int, ...], float]:
    """Each listed turn's penalty, by the rows of its two links."""
    if network.turn_links is None:
        return {}
    turns = row_of_link[network.turn_links.cpu().numpy()].tolist()
    return dict(zip(map(tuple, turns), network.turn_penalty.tolist(), strict=True))


# The tables of sums.


def _totals(base: Result, scheme: Result) -> pd.DataFrame:
    def of_run(result: Result) -> dict[str, float]:
        totals = traffic_totals(result)
        if base.settings.get("system_optimum") and scheme.settings.get("system_optimum"):
            totals["total_cost"] = total_cost(result)
        for name in class_names(result) if class_names(base) and class_names(scheme) else ():
            totals |= {f"{key}_{name}": sum_ for key, sum_ in traffic_totals(result, name).items()}
        return totals | {f"trips_by_{mode}": trips for mode, trips in mode_totals(result).items()}

    totals = pd.DataFrame({"base": of_run(base), "scheme": of_run(scheme)}).fillna(0.0)
    totals["change"] = totals["scheme"] - totals["base"]
    totals["percent"] = 100 * totals["change"] / totals["base"].where(totals["base"] != 0)
    return totals


def _by_road_type(base: Result, scheme: Result) -> pd.DataFrame:
    before = _sums_by_road_type(base)
    after = _sums_by_road_type(scheme)
    kinds = after.index.union(before.index, sort=False)
    before = before.reindex(kinds, fill_value=0.0)
    after = after.reindex(kinds, fill_value=0.0)
    runs = {"base": before, "scheme": after, "change": after - before}
    columns = {f"{name}_{run}": table[name] for name in after for run, table in runs.items()}
    return pd.DataFrame(columns).rename_axis("link_type")


def _sums_by_road_type(result: Result) -> pd.DataFrame:
    """In passenger cars. Delay is the time beyond free flow, and turn penalties have a row."""
    if isinstance(result, Day):
        tables = map(_sums_by_road_type, result.periods.values())
        return pd.concat(tables).groupby(level=0, sort=False).sum()
    network = result.network
    flows = array(result.flows)
    times = array(result.times)
    codes, names = road_types(network.link_type or ["all"] * network.num_links)
    per_car = {
        "time": times,
        "distance": array(network.length),
        "delay": times - array(network.free_flow_time),
    }
    sums = {name: np.bincount(codes, flows * values) for name, values in per_car.items()}
    table = pd.DataFrame(sums, index=names)
    if network.turn_links is not None:
        turning = float(array(result.total_time)) - flows @ times
        table.loc["(turns)"] = [turning, 0.0, turning]
    return table


# The ways in which two runs may differ by more than a scheme.


def _obstacles(base: Result, scheme: Result) -> Iterator[str]:
    """What leaves the two runs with no common measure of surplus, whatever their demand."""
    if set(class_names(base)) != set(class_names(scheme)):
        names = (", ".join(class_names(result)) or "none" for result in (base, scheme))
        yield _about_difference("user classes", *names)
    if _route_model(base) != _route_model(scheme):
        yield _about_difference("route models", _route_model(base), _route_model(scheme))
    old_unit = base.network._features.time_unit
    new_unit = scheme.network._features.time_unit
    if old_unit and new_unit and old_unit != new_unit:
        yield _about_difference("units of time", old_unit, new_unit)
    if isinstance(base, Day) and isinstance(scheme, Day):
        yield from _other_purposes(base, scheme)


def _other_purposes(base: Day, scheme: Day) -> Iterator[str]:
    if base.purposes.keys() != scheme.purposes.keys():
        yield _about_difference("purposes", ", ".join(base.purposes), ", ".join(scheme.purposes))
        return
    for name in scheme.purposes:
        old, new = base.purposes[name], scheme.purposes[name]
        shares = [
            [float(array(getattr(part, way)[x])) for way in DIRECTIONS for x in scheme.periods]
            for part in (old, new)
        ]
        same = alike(*shares).all() and alike(array(old.occupancy), array(new.occupancy))
        if not same or old.user_class != new.user_class:
            yield f"Purpose {name!r} has other shares, occupancy or class in the scheme."


def _caveats(base: Result, scheme: Result, links: pd.DataFrame) -> Iterator[str]:
    """What the changes include besides the scheme. ``links`` is ``Comparison.links``."""
    for name, result in ("base", base), ("scheme", scheme):
        if not result.converged:
            yield f"The {name} did not converge (gap {result.gap:.1e}), so some changes are noise."
    for _, old_period, new_period in _pairs(base, scheme):
        old = _assumptions(old_period)
        for name, after in _assumptions(new_period).items():
            before = old.get(name, after)
            if not (before == after if isinstance(after, str) else alike(before, after)):
                difference = _about_difference(name, before, after)
                yield f"{difference} The changes include the effect of that."
    # New parameters on a few links are a scheme. On most, they are another model of delay.
    fields = links["changed"][links["status"] == "kept"]
    count = fields.str.contains("alpha|beta").sum()
    if count > max(len(fields) / 2, 2):
        yield (
            f"The runs have different delay parameters on {count:,} of {len(fields):,} links. "
            "The changes include the effect of that."
        )


def _about_difference(what: str, *values: str | float) -> str:
    base, scheme = (f"{value:g}" if isinstance(value, float) else value for value in values)
    return f"The runs have different {what}: {base} in the base, and {scheme} in the scheme."


def _route_model(result: Result) -> str:
    """The route model in words, which are the same only for the same model."""
    settings = result.settings
    words = "best routes"
    if gamma := settings.get("route_gamma"):
        words = f"logit {settings['route_set']} with a dispersion of {gamma:g}"
        if settings["max_links"]:
            words += f" and at most {settings['max_links']} links"
    return f"a system optimum on {words}" if settings.get("system_optimum") else words


def _assumptions(result: Equilibrium) -> dict[str, str | float]:
    """What turns flows into costs, by its name in a message."""
    settings = result.settings
    delay = re.sub(r" at 0x\w+", "", str(settings.get("delay")))  # a custom function's address
    assumptions: dict[str, str | float] = {"delay functions": delay}
    if unit := result.network._features.length_unit:
        assumptions["units of length"] = unit
    for factor in FACTORS:
        words = f"{factor.replace('_', ' ')}s"
        of_network = settings.get(factor, 0.0)
        if not result.classes:
            assumptions[words] = of_network
        for name in result.classes:
            assumptions[f"{words} for {name!r}"] = settings.get(f"{factor}_{name}", of_network)
    for name, part in result.classes.items():
        assumptions[f"pce for {name!r}"] = float(array(part.pce))
    return assumptions
