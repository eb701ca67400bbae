"""Lengths from the links' shapes, in their coordinate system."""

from __future__ import annotations

import re
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from ..report import quoted
from ..source import Source
from ..tables.table import Table
from .columns import blanks, with_column
from .link_options import LinkOptions
from .shapes import packed
from .units import KILOMETRES, length_unit_of

_DISTORTION = 0.01  # beyond this, as in Mercator's, a projection's own lengths will not do


def crs_named(value: object) -> str | None:
    """A system as pyproj reads it. A bare number is an EPSG code."""
    text = "" if value is None else str(value).strip()
    return f"EPSG:{text}" if text.isdecimal() else re.sub(r"(?i)^epsg\W*", "EPSG:", text) or None


def crs_of(name: str, source: Source) -> Any:
    pyproj = source.library("pyproj")
    try:
        return pyproj.CRS(name)
    except pyproj.exceptions.CRSError:
        raise source.error(
            f'the coordinate system {quoted(name)} is not known. Give one like crs="EPSG:4326".'
        ) from None


def with_lengths(table: Table, options: LinkOptions) -> tuple[Table, LinkOptions]:
    """The table with its blank lengths measured, and the options with the unit of length."""
    shaped, unit = ~blanks(table, "geometry"), length_unit_of(table, options.units)
    missing = blanks(table, "length") & shaped
    if table.verbatim or not (missing.any() or (options.from_layer and shaped.any() and not unit)):
        return table, options
    has_speeds = bool(table.columns.keys() & {"free_speed", "facility_type", "link_type"})
    untimed = blanks(table, "free_flow_time") & has_speeds
    needed = (missing & (untimed | bool(options.distance_factor))).any()
    if not needed and not (options.crs and find_spec("pyproj")):
        return table, options
    given = table.numbers("length", needed=False)
    measured, in_metres = _measured(table, options.crs)
    with np.errstate(all="ignore"):
        ratios = given / measured
    ratios = ratios[(ratios > 0) & (ratios < np.inf)]
    if in_metres and not unit:
        unit = _unit_near(np.median(ratios)) if len(ratios) else "m"
    if in_metres and unit:
        scale = 0.001 / KILOMETRES[unit]
        table.source.note(f"lengths are in {unit}, and the shapes give {missing.sum():,} of them.")
    else:
        scale = float(np.median(ratios)) if len(ratios) else 1.0
        if missing.any():
            like = "the other lengths" if len(ratios) else "the coordinates. Give their crs="
            table.source.warn(f"{missing.sum():,} lengths come from shapes, in the unit of {like}.")
    table = with_column(table, "length", np.where(missing, scale * measured, given))
    return table, replace(options, units=options.units._replace(length=unit))


def _unit_near(per_metre: float) -> str | None:
    fits = (unit for unit, km in KILOMETRES.items() if 0.85 < per_metre * km * 1000 < 1.25)
    return next(fits, None)


def _measured(table: Table, name: str | None) -> tuple[np.ndarray, bool]:
    """Each shape's length, and whether that is in metres rather than the coordinates' unit."""
    points, rows = packed(table.columns["geometry"])
    within = (rows[1:] == rows[:-1]) & ~np.isnan(points[1:, 0] + points[:-1, 0])
    starts, ends, rows = points[:-1][within], points[1:][within], rows[1:][within]
    steps, degrees = np.hypot(*(ends - starts).T), not (np.abs(points) > (180, 90)).any()
    if name is None and degrees:
        raise table.source.error(
            "needs lengths from its shapes, but names no coordinate system. For longitude and "
            'latitude, give crs="EPSG:4326".'
        )
    if name is not None:
        crs, pyproj = crs_of(name, table.source), table.source.library("pyproj")
        if crs.is_geographic and (np.abs(points) > (360, 90)).any():
            raise table.source.error(
                f"its coordinates are no longitudes and latitudes, as {quoted(crs.name)} would "
                "have them. Give their system with crs=."
            )
        steps *= crs.axis_info[0].unit_conversion_factor
        if crs.is_geographic or crs.is_projected:
            to_degrees = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform
            arcs = pyproj.Geod(ellps="WGS84").inv(*to_degrees(*starts.T), *to_degrees(*ends.T))[2]
            if crs.is_geographic or abs(steps.sum() - arcs.sum()) > _DISTORTION * arcs.sum():
                steps = arcs
    return np.bincount(rows, steps, len(table)), name is not None
