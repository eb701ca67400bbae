"""The numbers on each link: its free-flow time, its capacity, and the parameters of its delay.

A time is the table's own, in whatever unit that has. Failing that it is in minutes:

    time = 60 · length in km / speed in km/h

A capacity is that of all the link's lanes, for the period that the trips cover:

    capacity = that of one lane · lanes · hours of the period · peak load factor

No unit is guessed. A blank gets a figure for its type of road only if one is given or asked for.
"""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from ...delays import Conical
from ...errors import Option, Part, some
from ...network.edge_index import DEFAULTS
from ..header import frame_grid, read_grid, table_in
from ..labels import loosely
from ..report import quoted, some_quoted
from ..table import Table
from ..vocabulary import (
    CAPACITIES,
    KILOMETRES,
    KILOMETRES_PER_HOUR,
    ROAD_CAPACITIES,
    ROAD_TYPES,
    SECONDS,
    UNITS,
    bare,
    typical_road,
    unit_in,
    unit_named,
)
from .options import NetworkOptions

# The minutes that the median link can take if the units are right. The range is ten times wider at
# each end for a unit that the user states, as one must for a network of very long roads.
_PLAUSIBLE_MINUTES = np.array([0.01, 60.0])
_PER_LANE = re.compile(r"(per|/|each) ?(lane|ln)|phpl", re.IGNORECASE)
_ALL_LANES = re.compile(r"all lanes|total|whole|link|cap_?prt", re.IGNORECASE)
_MOST_IN_A_LANE = 2700  # vehicles an hour
_UNLIMITED_CAPACITY = 9999  # from here on, a capacity may only say that the link never fills
_TYPICAL = Option("typical", True)


def link_values(table: Table, options: NetworkOptions) -> tuple[dict[str, np.ndarray], str | None]:
    """Each of a network's numbers ``[links]`` by its name, and the unit of time if it is known."""
    values = {name: _or_default(table, name, options) for name in DEFAULTS}
    alpha = values["alpha"]
    if isinstance(options.delay, Conical) and table.blanks("beta").all() and (alpha > 1).all():
        table.source.assume("beta", "(2 alpha - 1) / (2 alpha - 2), as Spiess has it")
        values["beta"] = (2 * alpha - 1) / (2 * alpha - 2)
    elif not table.verbatim and 0 < values["beta"].max() < 1 < alpha.min():
        text = "alpha and beta look swapped: beta is the power, and is usually 4. If not, say"
        table.source.doubt(text, waiver="swapped")
    values["free_flow_time"], time_unit = times_in(table, options)
    values["capacity"] = capacities_in(table, options)
    return values, time_unit


def unit_of(table: Table, options: NetworkOptions, option: str) -> str | None:
    """A unit, such as ``length_unit``: by the option, the column's name, or the other files."""
    column, units = UNITS[option]
    name = table.names.get(column, "")
    of_vdf = "min" if bare(name).startswith("vdf") else None
    spelling = getattr(options, option) or unit_in(name) or of_vdf or options.declared.get(option)
    return unit_named(spelling, units)


def _or_default(table: Table, column: str, options: NetworkOptions) -> np.ndarray:
    default = DEFAULTS[column]
    needed = column == "length" and bool(options.distance_factor)
    if needed:
        table.require(column)
    values = table.numbers(column, needed or (table.verbatim and column in table))
    blank = np.isnan(values)
    if blank.all():
        if default:
            table.source.assume(column, f"{default:g}")
    elif blank.any():
        table.source.assume(column, f"{default:g} on {table.places(blank)}")
        if default and not options.typical:  # a blank toll is none, but a blank alpha may mean 0
            text = f"{table.names[column]} is blank on {table.places(blank)}."
            table.source.fail(f"{text} Fill it in, or take {default:g} with ", _TYPICAL)
    return np.where(blank, default, values)


# Times


def times_in(table: Table, options: NetworkOptions) -> tuple[np.ndarray, str | None]:
    source = table.source
    unit = unit_of(table, options, "time_unit")
    untimed = table.blanks("free_flow_time")
    has_speeds = "length" in table and bool(table.columns.keys() & {"free_speed", *ROAD_TYPES})
    if not has_speeds and "free_flow_time" not in table:
        source.fail(table.lacks("free_flow_time, nor both length and free_speed"))
        return np.ones(len(table)), unit  # so that the other columns can be checked
    # In a plain table, a blank among times is a slip. The other formats make times optional.
    is_optional = options.dialect not in ("table", "tntp") or options.from_layer or untimed.all()
    if not (has_speeds and is_optional and untimed.any()):
        return table.numbers("free_flow_time"), unit
    if unit is None and not untimed.all():
        blanks = f"{table.names['free_flow_time']} is blank on {table.places(untimed)}"
        text = f"{blanks}, so those times come from speeds. Give the unit of the others with "
        source.fail(text, Option("time_unit"))
    times = table.numbers("free_flow_time", needed=False)
    times[untimed] = _minutes(table.take(untimed), options) * (60 / SECONDS[unit or "min"])
    return times, unit or "min"


def _minutes(table: Table, options: NetworkOptions) -> np.ndarray:
    """Each row's time, from its length and its speed."""
    length_unit = unit_of(table, options, "length_unit")
    speed_unit = unit_of(table, options, "speed_unit")
    length = table.numbers("length").clip(min=0)
    speed = table.numbers("free_speed", needed=False)
    table.refuse("free_speed", speed <= 0, "It must be above 0 to give a time.")
    blank = np.isnan(speed)
    speed = np.where(speed > 0, speed, np.inf) * KILOMETRES_PER_HOUR[speed_unit or "km/h"]
    speed[blank] = _by_type(table.take(blank), "free_speed", options)
    if speed_unit is None and not blank.all():
        _ask_for_unit(table, "speed_unit")
    if length_unit is None:
        _ask_for_unit(table, "length_unit")
        return np.ones(len(table))
    with np.errstate(all="ignore"):
        minutes = 60 * length * KILOMETRES[length_unit] / speed
    usable = minutes[(minutes > 0) & (minutes < np.inf)]
    if len(usable) and (speed_unit or blank.all()):
        _refuse_implausible(table, float(np.median(usable)), length_unit, speed_unit, options)
    speeds = f" and speeds in {speed_unit}" if speed_unit else ""
    table.source.assume("free_flow_time", f"from lengths in {length_unit}{speeds}")
    return minutes


def _ask_for_unit(table: Table, option: str) -> None:
    column, units = UNITS[option]
    text = f"times come from {quoted(table.names[column])}, whose unit is not known. Give "
    table.source.fail(text, Option(option), f" as one of {', '.join(units)}.")


def _refuse_implausible(
    table: Table, median: float, length_unit: str, speed_unit: str | None, options: NetworkOptions
) -> None:
    least, most = _PLAUSIBLE_MINUTES * ([0.1, 10] if options.length_unit else 1)
    if least <= median <= most:
        return
    advice: list[Part] = ["If that is right, say so with ", Option("length_unit", length_unit)]
    if options.length_unit:
        advice = ["Check the lengths, the speeds and their units."]
    for other in ("ft", "mi") if speed_unit == "mph" else ("m", "km"):
        minutes = median * KILOMETRES[other] / KILOMETRES[length_unit]
        if least <= minutes <= most:
            advice = ["With ", Option("length_unit", other), f" it takes {minutes:.2g}."]
    text = f"with lengths in {length_unit}, the median link takes an implausible {median:,.4g}"
    table.source.fail(f"{text} minutes. ", *advice)


# Capacities


def capacities_in(table: Table, options: NetworkOptions) -> np.ndarray:
    capacity = np.full(len(table), np.nan)
    per_lane = np.ones(len(table), dtype=bool)
    hourly = np.ones(len(table), dtype=bool)
    for column in CAPACITIES:
        rows = np.isnan(capacity) & ~table.blanks(column)
        if rows.any():
            capacity[rows] = table.take(rows).numbers(column)
            per_lane[rows] = _is_per_lane(table.take(rows), column, options)
            hourly[rows] = not bare(table.names[column]).startswith("vdf")
    blank = np.isnan(capacity)
    if options.capacities is not None:
        capacity[blank], per_lane[blank] = _looked_up(table.take(blank), options)
        blank = np.isnan(capacity)
    capacity[blank] = _by_type(table.take(blank), "capacity", options)
    per_lane &= capacity < np.inf
    if per_lane.any():
        capacity[per_lane] *= _lanes(table.take(per_lane), options)
    # The peak load factor is the period's mean flow over its peak flow.
    peak = table.numbers("vdf_plf", needed=False)
    table.refuse("vdf_plf", (peak < 0) | np.isinf(peak), "It must be above 0.")
    if options.hours and hourly.any():
        table.source.assume("period", f"{options.hours:g} hours, times the hourly capacities")
    factor = (options.hours or 1) * np.where((peak > 0) & (peak < np.inf), peak, 1.0)
    return capacity * np.where(hourly, factor, 1)


def _looked_up(links: Table, options: NetworkOptions) -> tuple[np.ndarray, np.ndarray]:
    """Each link's figure in the table ``capacities`` or NaN, and whether that is for one lane.

    A row for the link's type and lanes goes before one whose lanes are blank.
    """
    if not len(links):
        text = "leaves no capacity blank. To take them all from the table of capacities, give "
        links.source.fail(text, Option("columns", {"capacity": None}))
    if isinstance(options.capacities, pd.DataFrame):
        grid = frame_grid(links.source.at("capacities"), options.capacities)
    else:
        grid = read_grid(links.source.at(options.capacities or ""), ROAD_CAPACITIES)
    table = table_in(grid, ROAD_CAPACITIES)
    table.note_columns(re.compile(r"\bcap|area|speed").search)
    figures = np.stack([table.numbers(column, needed=False) for column in ROAD_CAPACITIES.telling])
    advice = "link_capacity or lane_capacity"
    if np.isnan(figures).all():
        raise table.source.error(table.lacks(advice))
    table.fail((figures > 0).sum(axis=0) != 1, f"needs one number above 0, as {advice}.")
    keys = list(zip(map(loosely, table.ids("link_type")), table.ids("lanes", False), strict=True))
    rows = {key: row for row, key in enumerate(keys)}
    table.fail_repeats(np.array([rows[key] for key in keys]), lambda row: "that type and lanes")
    found = []
    for lanes, kinds in zip(links.peek("lanes"), road_types(links), strict=True):
        fits = (rows.get((loosely(kind), count)) for kind in kinds for count in (lanes, None))
        found.append(next((row for row in fits if row is not None), -1))
    whole, each = np.pad(figures, ((0, 0), (0, 1)), constant_values=np.nan)[:, found]
    links.source.assume("link_capacity", f"from {table.source.path} where blank")
    return np.fmax(whole, each), np.isnan(whole)


def road_types(table: Table) -> list[tuple[Hashable, ...]]:
    """What each row has in the columns that may name its type of road."""
    return list(zip(*(table.ids(kind, needed=False) for kind in ROAD_TYPES), strict=True))


def _is_per_lane(table: Table, column: str, options: NetworkOptions) -> bool:
    name = table.names[column]
    if column != "capacity":
        return column == "lane_capacity"
    if options.capacity_per:
        return options.capacity_per == "lane"
    if _PER_LANE.search(name) or _ALL_LANES.search(name):
        return bool(_PER_LANE.search(name))
    declared = options.declared.get("capacity_per")
    lanes = table.peek("lanes")
    choices = (Option("capacity_per", "link"), Option("capacity_per", "lane"))
    if declared is None and ((lanes > 0) & (lanes != 1)).any():
        table.source.fail(
            f"{quoted(name)} may be for the link or for each lane. Say which: ", *choices
        )
    elif declared == "lane":
        # Older versions of osm2gmns write the whole link's capacity, against the specification.
        values = table.peek(column)
        limit = np.maximum(_UNLIMITED_CAPACITY, _MOST_IN_A_LANE * lanes)
        if (too_high := (lanes > 1) & (values > _MOST_IN_A_LANE) & (values < limit)).any():
            cause = f"{values[too_high][0]:,g} is too many for an hour ({table.places(too_high)})"
            text = f"in GMNS {quoted(name)} is for each lane, but {cause}. Say what it is for: "
            table.source.fail(text, *choices)
        table.source.assume("capacity", "for each lane")
    return declared == "lane"


def _lanes(table: Table, options: NetworkOptions) -> np.ndarray:
    if "lanes" not in table and options.dialect == "gmns":  # where the column is optional
        table.source.assume("lanes", "1")
        return np.ones(len(table))
    lanes = table.numbers("lanes", needed=False)
    blank = np.isnan(lanes)
    lanes[blank] = _by_type(table.take(blank), "lanes", options)
    return lanes


def _by_type(table: Table, column: str, options: NetworkOptions) -> np.ndarray:
    """For rows that lack a speed, a capacity or lanes: the figure for their type of road.

    Speeds are in km/h, and capacities are those of one lane. A row without one is reported.
    """
    option = {"free_speed": "speeds", "capacity": "lane_capacities", "lanes": "lanes"}[column]
    given = {loosely(kind): value for kind, value in getattr(options, option).items()}

    def figure(kinds: tuple[object, ...]) -> float | None:
        figures = [given.get(loosely(kind)) for kind in kinds]
        if options.typical:
            # OpenStreetMap has many rare classes, all of them minor roads.
            roads = map(typical_road, [*kinds, "local" if options.dialect == "osm" else None])
            figures += [1] if column == "lanes" else [road[column] for road in roads if road]
        return next(filter(None, figures), None)

    types = road_types(table)
    figures = {kinds: figure(kinds) for kinds in dict.fromkeys(types)}
    names = {kinds: next((kind for kind in kinds if kind is not None), None) for kinds in figures}
    if used := [f"{names[kinds] or 'others'} {x:g}" for kinds, x in figures.items() if x]:
        table.source.assume(column, f"by type of road where blank ({some(used, most=20)})")
    values = np.array([figures[kinds] for kinds in types], dtype=np.float64)
    lacking = np.isnan(values)
    if lacking.any():
        name = table.names.get(column)
        gap = f"{name} has no value on {table.places(lacking)}." if name else table.lacks(column)
        advice = [] if options.typical else [_TYPICAL]
        if column == "capacity" and options.capacities is None:
            advice.insert(0, Option("capacities"))
        elif column == "capacity":
            gap = f"the table of capacities has no row for {table.places(lacking)}."
        kinds = [names[kinds] for kinds, x in figures.items() if not x and names[kinds] is not None]
        if column == "lanes":
            table.source.fail(f"{gap} Fill it in, or take 1 with ", _TYPICAL)
        elif kinds:
            text = f"{gap} Fill it in, or take figures for the types {some_quoted(kinds, 12)} from "
            table.source.fail(text, Option(option), *advice)
        else:
            choice = table.source.column_option(column)
            table.source.fail(f"{gap} Fill it in, or name another with ", choice)
    return np.where(lacking, 1 if column == "lanes" else np.inf, values)
