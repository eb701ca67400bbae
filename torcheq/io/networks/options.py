"""What a table of links leaves open, as the user or the files beside it have settled it."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from torch import Tensor

from ...delays import Delay
from ...errors import InputError, Option, require_choice
from ...network import FACTORS
from ..formats.gis import crs_named
from ..header import Chosen
from ..report import quoted
from ..source import PathLike, as_path
from ..vocabulary import LINK_NAMES, LINKS, NODES, TURNS, UNITS, unit_named


@dataclass
class NetworkOptions:
    """The arguments of ``read_network``, and after them what reading finds out.

    Attributes:
        dialect: whose conventions the links follow.
        from_layer: the links are a GIS layer, so pyproj is at hand to measure their shapes.
        declared: the units and ``capacity_per`` as the files have them. A column's name goes first.
        groups: what the files say that each group of uses, or each letter, stands for.
        lanes: the lanes that the files give each type of road.
    """

    toll_factor: float | None = None
    distance_factor: float | None = None
    delay: Delay | None = None
    zones: Sequence[Hashable] | int | PathLike | None = None
    zones_from: Sequence[PathLike] = ()
    through_zones: bool | None = None
    nodes: PathLike | None = None
    turns: PathLike | pd.DataFrame | Literal[False] | None = None
    length_unit: str | None = None
    speed_unit: str | None = None
    time_unit: str | None = None
    capacity_per: str | None = None
    hours: float | None = None
    typical: bool = False
    speeds: Mapping[Any, float] = field(default_factory=dict)
    lane_capacities: Mapping[Any, float] = field(default_factory=dict)
    capacities: PathLike | pd.DataFrame | None = None
    uses: Mapping[str, str | Sequence[str]] = field(default_factory=dict)
    columns: Chosen = field(default_factory=dict)
    keep: Sequence[str] = ()
    crs: str | None = None
    layer: str | None = None
    sheet: str | None = None

    dialect: Literal["table", "tntp", "gmns", "osm", "aequilibrae"] = "table"
    from_layer: bool = False
    declared: dict[str, object] = field(default_factory=dict)
    groups: dict[str, list[str]] = field(default_factory=dict)
    lanes: Mapping[Any, float] = field(default_factory=dict)

    @classmethod
    def of(cls, **given: Any) -> NetworkOptions:
        """The options as a user gives them, checked and each in one form. None is the default."""
        options = cls(**{name: value for name, value in given.items() if value is not None})
        require_choice("capacity_per", options.capacity_per, ("lane", "link", None))
        if options.through_zones not in (True, False, None):
            raise InputError(f"through_zones must be True or False, not {options.through_zones!r}.")
        for name in "columns", "speeds", "lane_capacities", "uses":
            if not isinstance(getattr(options, name), Mapping):
                raise InputError(f"{name} must be a dict, not {given[name]!r}.")
        for name in FACTORS:
            factor = given.get(name)
            if isinstance(factor, Real) and math.isfinite(factor):
                setattr(options, name, float(factor))
            elif not isinstance(factor, Tensor | None):
                raise InputError(f"{name} must be a finite number, not {factor!r}.")
        for value in (
            given.get("hours"),
            *options.speeds.values(),
            *options.lane_capacities.values(),
        ):
            if value is not None and not (isinstance(value, int | float | np.number) and value > 0):
                raise InputError(f"hours, speeds and capacities must be above 0, not {value!r}.")
        for name, (_, units) in UNITS.items():
            if given.get(name) is not None and unit_named(given[name], units) is None:
                unknown = f"The unit {quoted(given[name])} is not known. Give "
                raise InputError(unknown, Option(name), f" as one of {', '.join(units)}.")
        paths = options.zones_from
        options.zones_from = list(
            map(as_path, paths if isinstance(paths, list | tuple) else [paths])
        )
        options.columns = by_role(options.columns)
        options.keep = [options.keep] if isinstance(options.keep, str) else options.keep
        options.crs = crs_named(options.crs)
        return options


def by_role(columns: Chosen) -> Chosen:
    """The user's ``columns`` under our own names. Those for a named file are its source's."""
    chosen = {}
    for key in (key for key in columns if ":" not in key):
        roles = [*LINKS.match([key]), *NODES.match([key]), *TURNS.match([key])]
        if not roles:
            raise InputError(
                f"There is no column of links, nodes or turns called {quoted(key)}. There are "
                f"{', '.join(LINK_NAMES | NODES.names | TURNS.names)}, and pairs like capacity_ab."
            )
        chosen[roles[0]] = columns[key]
    return chosen
