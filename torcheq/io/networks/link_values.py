"""The numbers on each link: its free-flow time, its capacity, and the parameters of its delay.

A time is the table's own, in whatever unit that has. Failing that it is in minutes:

    time = 60 · length in km / speed in km/h

A capacity is that of all the link's lanes, for the period that the trips cover:

    capacity = that of one lane · lanes · hours of the period · peak load factor

Where a speed or a capacity is blank, a typical one for the link's class of road stands in.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...errors import Message, Option, some
from ..report import quoted
from ..table import Table
from ..vocabulary import (
    CAPACITIES,
    KILOMETRES,
    KILOMETRES_PER_HOUR,
    SECONDS,
    Road,
    bare,
    typical_road,
    unit_in,
    unit_named,
)
from .options import NetworkOptions

DEFAULTS = {"alpha": 0.15, "beta": 4.0, "length": 0.0, "toll": 0.0, "background": 0.0}

_SHORTEST_MEDIAN_TIME = 0.01  # in minutes, of a network whose units are right
_LONGEST_MEDIAN_TIME = 60.0
_LONGEST_MEDIAN_LENGTH = 30  # in kilometres or miles; above it they are taken for metres or feet

_PER_LANE = re.compile(r"(per|/|each) ?(lane|ln)|phpl", re.IGNORECASE)
_ALL_LANES = re.compile(r"all lanes|total|whole|link", re.IGNORECASE)
_MOST_IN_A_LANE = 2700  # vehicles an hour
_UNLIMITED_CAPACITY = 9999  # from here on, a capacity may only say that the link never fills


class LinkValues(NamedTuple):
    """Each of a network's numbers ``[links]`` by its name, and the units where they are known."""

    values: dict[str, np.ndarray]
    length_unit: str | None
    time_unit: str | None


def link_values(table: Table, options: NetworkOptions) -> LinkValues:
    length_unit = length_unit_of(table, options)
    time_unit = _time_unit_of(table)
    time = _stated_times(table, options)
    untimed = np.isnan(time)
    values = {
        name: _or_default(table, name, default, needed=untimed if name == "length" else False)
        for name, default in DEFAULTS.items()
    }
    if untimed.any():
        if not untimed.all():
            _check_mixed_times(table, untimed, time_unit)
        length = values["length"][untimed].clip(min=0)
        time[untimed], length_unit = _times_from_speeds(table.take(untimed), length, options)
        time_unit = "min"
    if "free_flow_time" in table and not untimed.all():
        table.source.note(f"times are as in {quoted(table.names['free_flow_time'])}, in its unit.")
    if not table.verbatim and 0 < values["beta"].max() < 1 < values["alpha"].min():
        table.source.warn(
            "alpha and beta look swapped: beta is the power, and is usually 4.",
            kind="doubtful delay",
        )
    values["free_flow_time"] = time
    values["capacity"] = _capacities(table, options)
    return LinkValues(values, length_unit, time_unit)


def _or_default(
    table: Table, column: str, default: float, needed: np.ndarray | bool = False
) -> np.ndarray:
    """A column of numbers with ``default`` for each blank, which is an error where ``needed``."""
    values = table.numbers(column, needed)
    blank = np.isnan(values)
    if blank.all() and default:
        table.source.note(f"gives no {column}, so it is {default:g}.")
    elif blank.any() and not blank.all():
        text = f"{column} is blank on {table.places(blank)}, and was read as {default:g}."
        # People leave a toll blank where there is none. Another blank may be an oversight.
        if column in ("toll", "background"):
            table.source.note(text)
        else:
            table.source.warn(text, kind="assumed value")
    return np.where(blank, default, values)


# Times


def _stated_times(table: Table, options: NetworkOptions) -> np.ndarray:
    """The table's own times, NaN where one is to come from a length and a speed."""
    has_speeds = "length" in table and ("free_speed" in table or _names_road_classes(table))
    # In GMNS and GIS layers a link's time is optional. Elsewhere a blank among times is a slip.
    optional = options.gmns or options.from_layer or table.blanks("free_flow_time").all()
    needed = "free_flow_time" in table and not (has_speeds and optional)
    time = table.numbers("free_flow_time", needed)
    if not has_speeds and "free_flow_time" not in table:
        lacking = table.lacks("free_flow_time, nor both length and free_speed")
        table.source.fail(lacking)
        time[:] = 1.0  # so that the other columns can be checked
    return time


def _check_mixed_times(table: Table, untimed: np.ndarray, unit: str | None) -> None:
    name = table.names["free_flow_time"]
    if unit is None:
        table.source.warn(
            f"{name} is blank on {table.places(untimed)}, so those times come from speeds, and the "
            "others were taken for minutes too.",
            kind="guessed units",
        )
    elif unit != "min":
        table.fail(untimed, f"{name} is blank, and a speed gives only minutes.")


def _times_from_speeds(
    table: Table, length: np.ndarray, options: NetworkOptions
) -> tuple[np.ndarray, str]:
    """Each row's time in minutes, and the unit that its length was taken to be in."""
    length_unit, speed_unit = _settled_units(table, length, options)
    typical = _typical(table, table.blanks("free_speed"), "speed", options.roads)
    speed = table.numbers("free_speed", needed=np.isnan(typical))
    speed = np.where(np.isnan(typical), speed, typical / KILOMETRES_PER_HOUR[speed_unit])
    bad = ~(speed > 0)
    name = table.names.get("free_speed")
    table.fail(bad, lambda row: f"{name} is {speed[row]:g}. It must be above 0 to give a time.")
    with np.errstate(all="ignore"):
        km_per_hour = np.where(bad, np.inf, speed) * KILOMETRES_PER_HOUR[speed_unit]
        times = 60 * length * KILOMETRES[length_unit] / km_per_hour
    _warn_if_implausible(table, _median(times), length_unit, speed_unit)
    return times, length_unit


# Units


def length_unit_of(table: Table, options: NetworkOptions) -> str | None:
    """The unit of length, if the user, the files or the column's name tell it."""
    _known_unit(table, options.speed_unit, KILOMETRES_PER_HOUR, "speed_unit")
    stated = _known_unit(table, options.length_unit, KILOMETRES, "length_unit")
    return stated or unit_named(_unit_in_header(table, "length"), KILOMETRES)


def _time_unit_of(table: Table) -> str | None:
    """The unit of the column of times, if its name tells it. It may be one that we don't know."""
    if written := _unit_in_header(table, "free_flow_time"):
        return unit_named(written, SECONDS) or written
    return "min" if bare(table.names.get("free_flow_time", "")).startswith("vdf") else None


def _unit_in_header(table: Table, column: str) -> str | None:
    return unit_in(table.names.get(column, ""))


def _known_unit(
    table: Table, spelling: str | None, units: Mapping[str, float], option: str
) -> str | None:
    if spelling is None:
        return None
    unit = unit_named(spelling, units)
    if unit is None:
        raise table.source.error(
            f"the unit {quoted(spelling)} is not known. Give ",
            Option(option),
            f" as one of {', '.join(units)}.",
        )
    return unit


def _settled_units(table: Table, length: np.ndarray, options: NetworkOptions) -> tuple[str, str]:
    """The units of length and speed: as stated, or else from the header, or else guessed."""
    length_unit = options.length_unit or _unit_in_header(table, "length")
    speed_unit = options.speed_unit or _unit_in_header(table, "free_speed")
    length_unit = _known_unit(table, length_unit, KILOMETRES, "length_unit")
    speed_unit = _known_unit(table, speed_unit, KILOMETRES_PER_HOUR, "speed_unit")
    guessed = []
    if length_unit is None:
        guessed.append(Option("length_unit"))
    if speed_unit is None:
        speed_unit = "mph" if length_unit in ("mi", "ft") else "km/h"
        if "free_speed" in table:
            guessed.append(Option("speed_unit"))
    if length_unit is None:
        short, long = _length_units_with(speed_unit)
        length_unit = short if _median(length) > _LONGEST_MEDIAN_LENGTH else long
    reading = f"times are in minutes, from lengths in {length_unit} and speeds in {speed_unit}."
    if guessed:
        options_to_state = Message(guessed[0], " and ", guessed[1]) if guessed[1:] else guessed[0]
        table.source.warn(
            f"{reading} These units are a guess: state ",
            options_to_state,
            ".",
            kind="guessed units",
        )
    else:
        table.source.note(reading)
    return length_unit, speed_unit


def _length_units_with(speed_unit: str) -> tuple[str, str]:
    return ("ft", "mi") if speed_unit == "mph" else ("m", "km")


def _warn_if_implausible(table: Table, median: float, length_unit: str, speed_unit: str) -> None:
    if not (median < _SHORTEST_MEDIAN_TIME or median > _LONGEST_MEDIAN_TIME):
        return
    advice = []
    for other in _length_units_with(speed_unit):
        time = median * KILOMETRES[other] / KILOMETRES[length_unit]
        if _SHORTEST_MEDIAN_TIME <= time <= _LONGEST_MEDIAN_TIME:
            advice.append(Message(" With ", Option("length_unit", other), f" it takes {time:.2g}."))
    if not advice:
        advice = [Message(" State ", Option("length_unit"), " and ", Option("speed_unit"), ".")]
    table.source.warn(
        f"the units look wrong: with lengths in {length_unit}, the median link takes an "
        f"implausible {median:,.4g} minutes.",
        *advice,
        kind="implausible times",
    )


def _median(values: np.ndarray) -> float:
    usable = values[(values > 0) & (values < np.inf)]
    return float(np.median(usable)) if len(usable) else np.nan


# Capacities


def _capacities(table: Table, options: NetworkOptions) -> np.ndarray:
    capacity = np.full(len(table), np.nan)
    hourly = np.ones(len(table), dtype=bool)
    columns = [column for column in CAPACITIES if column in table]
    for column in columns:
        rows = np.isnan(capacity) & ~table.blanks(column)
        if rows.any():
            capacity[rows] = _capacities_in(table.take(rows), column, options)
            hourly[rows] = not bare(table.names[column]).startswith("vdf")
    typical = _typical(table, np.isnan(capacity), "lane_capacity", options.roads)
    if (rows := ~np.isnan(typical)).any():
        capacity[rows] = typical[rows] * _lanes_or_typical(table.take(rows), options)
    if (rows := np.isnan(capacity)).any():
        if columns:
            table.take(rows).numbers(columns[-1])  # which reports the blanks
        else:
            table.source.fail(table.lacks("capacity"))
        capacity[rows] = np.inf
    return capacity * np.where(hourly, _period_factor(table, hourly, options.hours), 1)


def _capacities_in(table: Table, column: str, options: NetworkOptions) -> np.ndarray:
    """The capacities of whole links, from a column that may hold those of one lane."""
    said = _said_per_lane(table, options) if column == "capacity" else column == "lane_capacity"
    per_lane = options.gmns if said is None else said
    values = table.numbers(column)
    name = quoted(table.names[column])
    table.source.note(f"{name} is the capacity of {'one lane' if per_lane else 'the whole link'}.")
    if not per_lane:
        return values
    lanes = _or_default(table, "lanes", 1.0)
    if said and "lanes" not in table:
        table.source.warn(
            "has a capacity per lane but no column lanes, so each link got one.",
            kind="guessed lanes",
        )
    limit = np.maximum(_UNLIMITED_CAPACITY, _MOST_IN_A_LANE * lanes)
    too_high = (lanes > 1) & (values > _MOST_IN_A_LANE) & (values < limit)
    if not said and too_high.any():
        row = too_high.argmax()
        table.source.warn(
            f"{name} was read as that of one lane, as GMNS has it, but {values[row]:,g} for each "
            f"of {lanes[row]:g} lanes is too many for an hour ({table.places(too_high)}). If it is "
            "the whole link's, say ",
            Option("capacity_per", "link"),
            kind="guessed lanes",
        )
    with np.errstate(all="ignore"):
        return np.where(lanes == 0, 0.0, values * lanes)  # also where a lane's is infinite


def _said_per_lane(table: Table, options: NetworkOptions) -> bool | None:
    """What the user says of the column ``capacity``, or its name: ``Capacity (veh/h/lane)``."""
    if options.capacity_per is not None:
        return options.capacity_per == "lane"
    name = table.names.get("capacity", "")
    if _PER_LANE.search(name):
        return True
    return False if _ALL_LANES.search(name) else None


def warn_of_lanes(table: Table, options: NetworkOptions) -> None:
    """For a table in which no standard says whether ``capacity`` is to be multiplied by lanes."""
    only_capacity = table.columns.keys() & CAPACITIES == {"capacity"}
    in_doubt = only_capacity and _said_per_lane(table, options) is None
    if in_doubt and set(table.ids("lanes", needed=False)) - {None, 1}:
        scope = "one lane" if options.gmns else "the whole link, whatever its lanes"
        table.source.warn(
            f"{quoted(table.names['capacity'])} was read as that of {scope}. To say which, call "
            "the column link_capacity or lane_capacity, or give ",
            Option("capacity_per", "link"),
            Option("capacity_per", "lane"),
            kind="guessed lanes",
        )


def _period_factor(table: Table, hourly: np.ndarray, hours: float | None) -> np.ndarray:
    """The period's hours times the peak load factor, which is its mean flow over its peak flow."""
    peak = table.numbers("vdf_plf", needed=False)
    name = table.names.get("vdf_plf")
    table.fail(
        (peak < 0) | np.isinf(peak), lambda row: f"{name} is {peak[row]:g}. It must be above 0."
    )
    factor = (hours or 1) * np.where((peak > 0) & (peak < np.inf), peak, 1.0)
    reasons = []
    if hours:
        reasons.append(f"the {hours:g} hours of the period in settings.csv")
    if name:
        reasons.append(f"the peak load factor {name}")
    reason = " and ".join(reasons)
    if (factor[hourly] != 1).any():
        doubt = "" if hours else " No settings.csv gives the period, so it is one hour."
        table.source.warn(
            f"hourly capacities were multiplied by {reason}.{doubt}", kind="assumed period"
        )
    if (factor[~hourly] != 1).any():
        table.source.warn(
            f"{quoted(table.names['link_capacity'])} was read as the capacity for the whole "
            f"period, and not multiplied by {reason}.",
            kind="assumed period",
        )
    return factor


# Typical figures for a class of road, in place of blanks

_ROAD_CLASS_COLUMNS = ("facility_type", "link_type")
_WORDS_FOR_FIGURES = {
    "speed": ("speed", "km/h"),
    "lane_capacity": ("capacity", "vehicles an hour in a lane"),
}


def _names_road_classes(table: Table) -> bool:
    classes = {name for column in _ROAD_CLASS_COLUMNS for name in table.ids(column, needed=False)}
    return any(map(typical_road, classes))


def _typical(table: Table, blank: np.ndarray, figure: str, roads: Mapping[str, Road]) -> np.ndarray:
    """A field of :class:`Road` for each ``blank`` row whose class of road is known, else NaN.

    ``roads`` are the classes that the network's own files describe.
    """
    values = np.full(len(table), np.nan)
    used = {}
    for column in _ROAD_CLASS_COLUMNS:
        if column not in table or not blank.any():
            continue
        codes, classes = table.coded(column, needed=False)
        for code, road_class in enumerate(classes[:-1]):
            rows = blank & (codes == code) & np.isnan(values)
            road = roads.get(str(road_class)) or typical_road(road_class)
            if road and rows.any():
                values[rows] = used[road_class] = getattr(road, figure)
    if used and figure in _WORDS_FOR_FIGURES:
        what, unit = _WORDS_FOR_FIGURES[figure]
        figures = some([f"{road_class} {value:g}" for road_class, value in used.items()], most=20)
        table.source.warn(
            f"{what} is blank for {(~np.isnan(values)).sum():,} of the links, which got a typical "
            f"one for their type of road ({unit}): {figures}. "
            "Give your own for results that count.",
            kind="typical figures",
        )
    return values


def _lanes_or_typical(table: Table, options: NetworkOptions) -> np.ndarray:
    lanes = table.numbers("lanes", needed=False)
    blank = ~(lanes > 0)
    typical = _typical(table, blank, "lanes", options.roads)
    if blank.any():
        counts = some([f"{count:g}" for count in np.unique(typical[blank])])
        table.source.warn(
            f"lanes is blank too for {blank.sum():,} of those links, and was read as {counts}.",
            kind="typical figures",
        )
    return np.where(blank, typical, lanes)
