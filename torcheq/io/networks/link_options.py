"""What a table of links leaves open, as the user or the files beside it have settled it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

from ...delays import Delay
from .roads import Road
from .units import Units


@dataclass(frozen=True)
class LinkOptions:
    """How to read the links.

    Attributes:
        gmns: ``capacity`` is that of one lane, unless ``capacity_per`` says otherwise.
        from_layer: the table is a GIS layer, so pyproj is at hand to measure its shapes.
        hours: the length of the period that the trips cover, where capacities are hourly.
        modes: the uses that each letter in the column ``modes`` stands for.
        roads: the figures for the file's own types of road.
        left_out: the id and the two nodes of each link that was left out. Reading fills it.
    """

    toll_factor: float | None = None
    distance_factor: float | None = None
    delay: Delay | None = None
    units: Units = Units()  # noqa: RUF009 (it is immutable)
    capacity_per: str | None = None
    crs: str | None = None
    gmns: bool = False
    from_layer: bool = False
    hours: float | None = None
    modes: Mapping[str, str] = field(default_factory=dict)
    roads: Mapping[str, Road] = field(default_factory=dict)
    left_out: list[tuple[Hashable, Hashable, Hashable]] = field(default_factory=list)
