"""Each link's capacity, for all its lanes and for the period that the trips cover."""

from __future__ import annotations

import re

import numpy as np

from ...errors import some
from ..report import quoted
from ..tables.columns import bare
from ..tables.table import Table
from .columns import CAPACITIES, blanks, or_default
from .link_options import LinkOptions
from .roads import typical

_PER_LANE = re.compile(r"(per|/|each) ?(lane|ln)|phpl", re.IGNORECASE)
_ALL_LANES = re.compile(r"all lanes|total|whole|link", re.IGNORECASE)
_MOST_IN_A_LANE = 2700  # vehicles an hour
_UNLIMITED = 9999  # from here on, a capacity may only say that the link never fills


def link_capacity(table: Table, options: LinkOptions) -> np.ndarray:
    said = _said_per_lane(table, options)
    by_lane = ["lane_capacity", *(["capacity"] if said or (options.gmns and said is None) else [])]
    columns = [column for column in CAPACITIES if column in table]
    capacity, hourly = np.full(len(table), np.nan), np.ones(len(table), dtype=bool)
    for column in columns:
        if (rows := np.isnan(capacity) & ~blanks(table, column)).any():
            capacity[rows] = _from_column(table.take(rows), column, column in by_lane, said)
            hourly[rows] = not bare(table.names[column]).startswith("vdf")
    by_type = typical(table, np.isnan(capacity), "lane_capacity", options.roads)
    if (rows := ~np.isnan(by_type)).any():
        capacity[rows] = by_type[rows] * _lanes_by_type(table.take(rows), options)
    if (rows := np.isnan(capacity)).any():
        if columns:
            table.take(rows).numbers(columns[-1])  # which reports the blanks
        else:
            table.source.fail(table.lacks("capacity"))
        capacity[rows] = np.inf
    return capacity * np.where(hourly, _period_factor(table, hourly, options.hours), 1)


def _from_column(table: Table, column: str, per_lane: bool, said: bool | None) -> np.ndarray:
    values, name = table.numbers(column), quoted(table.names[column])
    table.source.note(f"{name} is the capacity of {'one lane' if per_lane else 'the whole link'}.")
    if not per_lane:
        return values
    lanes, stated = or_default(table, "lanes", 1.0), said or column == "lane_capacity"
    if "lanes" not in table and stated:
        table.source.warn("has a capacity per lane but no column lanes, so each link got one.")
    limit = np.maximum(_UNLIMITED, _MOST_IN_A_LANE * lanes)
    if not stated and (high := (lanes > 1) & (values > _MOST_IN_A_LANE) & (values < limit)).any():
        row = high.argmax()
        table.source.warn(
            f"{name} was read as that of one lane, as GMNS has it, but {values[row]:,g} for each "
            f"of {lanes[row]:g} lanes is too many for an hour ({table.places(high)}). If it is the "
            'whole link\'s, say capacity_per="link".'
        )
    with np.errstate(all="ignore"):
        return np.where(lanes == 0, 0.0, values * lanes)


def _lanes_by_type(table: Table, options: LinkOptions) -> np.ndarray:
    lanes = table.numbers("lanes", needed=False)
    usual = typical(table, blank := ~(lanes > 0), "lanes", options.roads)
    if blank.any():
        counts = some([f"{count:g}" for count in np.unique(usual[blank])])
        table.source.warn(
            f"lanes is blank too for {blank.sum():,} of those links, and was read as {counts}."
        )
    return np.where(blank, usual, lanes)


def _period_factor(table: Table, hourly: np.ndarray, hours: float | None) -> np.ndarray:
    """The period's hours times the peak load factor, which is its mean flow over its peak flow."""
    peak = table.numbers("vdf_plf", needed=False)
    name = table.names.get("vdf_plf")
    table.fail((peak < 0) | np.isinf(peak), lambda r: f"{name} is {peak[r]:g}. It must be above 0.")
    peak = np.where((peak > 0) & (peak < np.inf), peak, 1.0)
    if (changed := (hours or 1) * peak != 1).any():
        reasons = [f"the {hours:g} hours of the period in settings.csv"] if hours else []
        reasons += [f"the peak load factor {name}"] if name else []
        reason = " and ".join(reasons)
        if (changed & hourly).any():
            doubt = "" if hours else " No settings.csv gives the period, so it is one hour."
            table.source.warn(f"hourly capacities were multiplied by {reason}.{doubt}")
        if (changed & ~hourly).any():
            table.source.warn(
                f"{quoted(table.names['link_capacity'])} was read as the capacity for the whole "
                f"period, and not multiplied by {reason}."
            )
    return (hours or 1) * peak


def _said_per_lane(table: Table, options: LinkOptions) -> bool | None:
    """What the user says of the column ``capacity``, or its name: ``Capacity (veh/h/lane)``."""
    if options.capacity_per is not None:
        return options.capacity_per == "lane"
    name = table.names.get("capacity", "")
    return True if _PER_LANE.search(name) else False if _ALL_LANES.search(name) else None


def warn_of_lanes(table: Table, options: LinkOptions) -> None:
    """For a table in which no standard says whether ``capacity`` is to be multiplied by lanes."""
    in_doubt = table.columns.keys() & CAPACITIES == {"capacity"}
    in_doubt = in_doubt and _said_per_lane(table, options) is None
    if in_doubt and set(table.ids("lanes", needed=False)) - {None, 1}:
        scope = "one lane" if options.gmns else "the whole link, whatever its lanes"
        table.source.warn(
            f"{quoted(table.names['capacity'])} was read as that of {scope}. To say which, call "
            'the column link_capacity or lane_capacity, or give capacity_per="link" or "lane".'
        )
