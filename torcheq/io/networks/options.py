"""What a table of links leaves open, as the user or the files beside it have settled it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import pandas as pd

from ...delays import Delay
from ...errors import InputError, Option, require_choice
from ..formats.gis import crs_named
from ..header import Chosen
from ..report import quoted
from ..source import PathLike, Source, as_path
from ..vocabulary import LINK_NAMES, LINKS, NODES, Road


@dataclass(frozen=True)
class NetworkOptions:
    """The arguments of ``read_network``, and after them what reading finds out.

    Attributes:
        gmns: the links are GMNS, whose ``capacity`` is that of one lane.
        from_layer: the links are a GIS layer, so pyproj is at hand to measure their shapes.
        hours: the length of the period that the trips cover, where capacities are hourly.
        modes: the use that each letter in the column ``modes`` stands for.
        roads: the figures for the file's own types of road.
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
    capacity_per: str | None = None
    columns: Chosen = field(default_factory=dict)
    crs: str | None = None
    layer: str | None = None
    sheet: str | None = None

    gmns: bool = False
    from_layer: bool = False
    hours: float | None = None
    modes: Mapping[str, str] = field(default_factory=dict)
    roads: Mapping[str, Road] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        *,
        zones_from: PathLike | Sequence[PathLike] | None = None,
        capacity_per: str | None = None,
        columns: Chosen | None = None,
        crs: str | int | None = None,
        **others: Any,
    ) -> NetworkOptions:
        """The options as a user gives them, checked and each in one form."""
        if capacity_per is not None:
            require_choice("capacity_per", capacity_per, ("lane", "link"))
        paths = zones_from if isinstance(zones_from, list | tuple) else [zones_from]
        return cls(
            zones_from=[as_path(path) for path in paths if path is not None],
            capacity_per=capacity_per,
            columns=_checked_columns(columns or {}),
            crs=crs_named(crs),
            **others,
        )

    def with_factors(self, stated: Mapping[str, Any], source: Source) -> NetworkOptions:
        """The options, with the cost factors that a file states where the user gave none."""
        taken = {name: value for name, value in stated.items() if getattr(self, name) is None}
        for name, value in taken.items():
            source.note(f"{name} is {value:g}, as a TNTP tag states.")
        return replace(self, **taken)

    def warn_of_no_effect(self, source: Source, *names: str) -> None:
        for name in names:
            if getattr(self, name):
                source.warn(
                    Option(name), " has no effect on a file of this format.", kind="unused option"
                )


def _checked_columns(columns: Chosen) -> Chosen:
    """The user's ``columns`` under our own names, if each key is a column of links or of nodes."""
    if not isinstance(columns, Mapping):
        raise InputError(
            f'columns must be a dict, such as {{"capacity": "CAP"}}, not {columns!r}.',
            kind="option",
        )
    chosen = {}
    for key, name in columns.items():
        meanings = [*LINKS.match([key]), *NODES.match([key])]
        if not meanings:
            known = ", ".join([*LINK_NAMES, *NODES.names])
            raise InputError(
                f"There is no column of links or nodes called {quoted(key)}. There are {known}, "
                "and pairs such as capacity_ab, capacity_ba.",
                kind="option",
            )
        chosen[meanings[0]] = None if name is None else str(name)
    return chosen
