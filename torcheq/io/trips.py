"""Trips and zone totals, in the order of a network's zones.

``matrices`` tells what a file holds. Here a pair that it leaves out has no trips, and one that it
lists twice has their sum. Trips of a zone that the network lacks are an error, unless they may be
dropped. All are multiplied by a TNTP file's ``<DEMAND MULTIPLIER>``.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, Message, Option, require_choice, some
from ..network import Network
from .archive import saved_zones
from .formats.omx import omx_zones
from .formats.tntp import Tntp
from .header import WIDEST_HEADER, sheets_of
from .labels import Index
from .matrices import NO_ROUTE, Matrix, content_of, require_values, tell_of_columns
from .source import Source, file_in
from .staging import SUMMARY, listed
from .table import BY_CLASS, Table, class_rows, of_class
from .vocabulary import TEXT, TRIPS

_DROP = Option("unreachable", "drop")


def read_trips(
    source: Source,
    network: Network,
    matrix: str | None = None,
    lookup: str | None = None,
    user_class: str | None = None,
    unreachable: str = "error",
) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
    """Trips ``[zones, zones]``, or departures and arrivals if those are what the file holds.

    With ``unreachable="drop"``, the trips of unknown zones are added to the report's ``dropped``.
    """
    require_choice("unreachable", unreachable, ("error", "drop"))
    source = _in_folder(source, by_class=user_class is not None)
    content = _for_class(_content(source, matrix, lookup, network.zone_ids), user_class)
    multiplier = _multiplier(source, network)
    zones = _ZoneFinder(source, network, unreachable == "drop", multiplier)
    if isinstance(content, Table) and "zone" in content:
        departures, arrivals = multiplier * _from_totals(content, zones)
        return departures, arrivals
    source.require_zones(network.num_zones, ", which the network has,")
    if isinstance(content, Matrix):
        trips = _from_matrix(content, zones)
    else:
        trips = _from_list(content, zones)
    return trips if multiplier == 1 else multiplier * trips


def demand_in(source: Source, network: Network, *args: Any, **options: Any) -> np.ndarray:
    """Trips ``[zones, zones]``. The arguments are those of :func:`read_trips`."""
    trips = read_trips(source, network, *args, **options)
    if isinstance(trips, tuple):
        raise source.error("holds zone totals, not trips. Totals are for the two-stage model.")
    return trips


def totals_in(
    source: Source, network: Network, *args: Any, intrazonal: bool = True, **options: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Departures and arrivals. The other arguments are those of :func:`read_trips`."""
    trips = read_trips(source, network, *args, **options)
    if isinstance(trips, tuple):
        return trips
    if not intrazonal:
        np.fill_diagonal(trips, 0)
    return trips.sum(1), trips.sum(0)


def classes_in(source: Source, matrix: str | None) -> list[str]:
    """The names in the class column of a file of trips or totals, if it has one."""
    source = _in_folder(source, by_class=True)
    if source.format in ("omx", "tntp"):
        return []
    heads = (cells[:WIDEST_HEADER] for sheet in sheets_of(source) for _, cells in sheet.head)
    if not any("class" in TRIPS.match(cells) for cells in heads):  # without reading the rows
        return []
    content = content_of(source, matrix=matrix)
    return [name for name in class_rows(content) if name] if isinstance(content, Table) else []


def zones_in(source: Source, nodes: Sequence[Hashable]) -> list[Hashable]:
    """The zones that a file of trips or totals names, on any of its sheets, or a saved result."""
    if source.path.suffix == ".npz":
        # Like a start, this may be the result that the run replaces, so it is not held as an input.
        source.report.opened.add(source.path)
        with source.decoding("a saved result"):
            return list(saved_zones(source.path))
    source = _in_folder(source)
    if source.format == "omx":
        return omx_zones(source, nodes)
    if source.format != "xlsx":
        return _zones_of(content_of(source))
    zones = []
    for sheet in sheets_of(source):
        with suppress(InputError):  # a workbook may hold much besides trips
            zones += _zones_of(content_of(source, matrix=sheet.name))
    return zones


def check_alone(source: Source, matrix: str | None, lookup: str | None) -> None:
    """Report the faults that show without a network."""
    content = _content(_in_folder(source), matrix, lookup, None)
    if isinstance(content, Table):
        for column in content.columns:
            if column in TEXT:
                content.coded(column, needed=column != "class")
            else:
                content.amounts(column)


def _in_folder(source: Source, by_class: bool = False) -> Source:
    """The file of trips in a GMNS folder or a folder of results. Any other stays as it is."""
    results = listed(source.path, SUMMARY)  # an earlier run may have left files that are not listed
    by_class = by_class and (not results or BY_CLASS in results)
    inside = file_in(source.path, BY_CLASS) if by_class else None
    inside = inside or file_in(source.path, "demand.csv")
    return source if inside is None else source.at(inside)


def _content(
    source: Source, matrix: str | None, lookup: str | None, zones: Sequence[Hashable] | None
) -> Table | Matrix:
    content = content_of(source, TRIPS, matrix, lookup, zones)
    if source.format == "omx" and isinstance(content, Matrix):
        _clear_what_is_no_trips(content)
    return content


def _clear_what_is_no_trips(matrix: Matrix) -> None:
    """Set to 0 an OMX matrix's cells that are impossible, missing, or the mark for no route."""
    source, values = matrix.source, matrix.values
    bad = np.flatnonzero((values < 0) | np.isinf(values))
    if len(bad):
        cells = some([f"{values.flat[cell]:g} {matrix.pair(cell)}" for cell in bad[:5]], len(bad))
        source.fail(f"has {cells}. Trips must be finite numbers, 0 or more.")
        values.flat[bad] = 0
    missing = np.flatnonzero(np.isnan(values))
    if len(missing):
        source.warn(
            f"cells that are NaN or marked as missing were read as no trips: {len(missing):,}, "
            f"such as that {matrix.pair(missing[0])}.",
            kind="missing pairs",
        )
        values.flat[missing] = 0
    marked = values == NO_ROUTE
    if marked.any():
        source.warn(
            f"{marked.sum():,} cells hold {NO_ROUTE}, the mark for no route, and were read as no "
            "trips. Check that this matrix holds trips and not costs.",
            kind="perhaps costs",
        )
        values[marked] = 0


def _for_class(content: Table | Matrix, user_class: str | None) -> Table | Matrix:
    return content if isinstance(content, Matrix) else of_class(content, user_class)


def _multiplier(source: Source, network: Network) -> float:
    multiplier = network.demand_multiplier
    if source.format == "tntp":
        multiplier = Tntp(source).multiplier_on(network)
    elif source.path.name in listed(source.path.parent, SUMMARY):
        multiplier = 1.0  # a result's trips have been multiplied already
    if multiplier != 1:
        source.note(f"trips were multiplied by the <DEMAND MULTIPLIER>, {multiplier:g}.")
    return multiplier


def _zones_of(content: Table | Matrix) -> list[Hashable]:
    if isinstance(content, Matrix):
        return content.origins + content.destinations
    columns = [column for column in ("zone", *TRIPS.keys) if column in content]
    return [id for column in columns for id in content.coded(column)[1] if id is not None]


def _from_matrix(matrix: Matrix, zones: _ZoneFinder) -> np.ndarray:
    rows, columns = zones.of_matrix(matrix)
    zones.warn_of_absent(np.intersect1d(rows, columns), "row or no column")
    return matrix.spread(rows, columns, zones.network.num_zones, 0.0)


def _from_list(table: Table, zones: _ZoneFinder) -> np.ndarray:
    require_values(table, "trips")
    size = zones.network.num_zones
    trips = table.amounts("trips")
    origin, destination = zones.of_rows(table, TRIPS.keys, trips, trips)
    known = np.flatnonzero((origin >= 0) & (destination >= 0))
    pairs = (origin * size + destination)[known]
    demand = np.bincount(pairs, trips[known], minlength=size * size).astype(float, copy=False)
    # Counting the pairs is quicker than sorting them, which is needed only if some repeat.
    is_listed = np.zeros(size * size, dtype=bool)
    is_listed[pairs] = True
    if np.count_nonzero(is_listed) < len(pairs):
        keys = pairs + size * size * _class_numbers(table)[known]
        repeats = np.delete(known, np.unique(keys, return_index=True)[1])
        if len(repeats):
            ids, row = zones.network.zone_ids, repeats[0]
            table.source.warn(
                f"some pairs are listed again, such as zone {ids[origin[row]]} to zone "
                f"{ids[destination[row]]}, on {table.places(repeats)}. Their trips were added up.",
                kind="repeated row",
            )
    return demand.reshape(size, size)


def _from_totals(table: Table, zones: _ZoneFinder) -> np.ndarray:
    """Departures and arrivals, ``[2, zones]``."""
    tell_of_columns(table)
    network = zones.network
    departures = table.amounts("departures")
    arrivals = table.amounts("arrivals")
    (zone,) = zones.of_rows(table, ["zone"], departures, arrivals)
    keys = np.where(zone < 0, -1, zone + network.num_zones * _class_numbers(table))
    table.fail_repeats(keys, lambda row: f"zone {network.zone_ids[zone[row]]}")
    known = zone >= 0
    totals = np.zeros((2, network.num_zones))
    np.add.at(totals[0], zone[known], departures[known])
    np.add.at(totals[1], zone[known], arrivals[known])
    zones.warn_of_absent(zone, "row")
    return totals


def _class_numbers(table: Table) -> np.ndarray:
    numbers = np.zeros(len(table), dtype=int)
    for number, rows in enumerate(class_rows(table).values()):
        numbers[rows] = number
    return numbers


@dataclass
class _ZoneFinder:
    """Finds zones' places, -1 for an unknown one. Its trips are an error, unless they ``may_drop``.

    ``multiplier`` is what the file's numbers are multiplied by to give trips.
    """

    source: Source
    network: Network
    may_drop: bool
    multiplier: float

    def of_rows(
        self, table: Table, columns: Sequence[str], departures: np.ndarray, arrivals: np.ndarray
    ) -> list[np.ndarray]:
        """The zones in these columns. A row's departures and arrivals are equal if it is a pair."""
        index = Index(self.network.zone_ids)
        places = [table.positions(column, index, among=None) for column in columns]
        outside = np.min(places, axis=0) < 0
        if not outside.any():
            return places
        if outside.all():  # the file is for another network, so dropping would not help
            refused = outside
            among = Message(self._a_zone)
        else:
            refused = outside & ((departures > 0) | (arrivals > 0)) & (not self.may_drop)
            among = Message(f"{self._a_zone}. ", _DROP, " leaves its trips out")
        ids: list[Hashable] = []
        for column, place in zip(columns, places, strict=True):
            table.take(refused & (place < 0)).positions(column, index, among, needed=False)
            _, left_out = table.take(~refused & (place < 0)).coded(column, needed=False)
            ids += [id for id in left_out if id is not None]
        dropped = outside & ~refused
        self._leave_out(ids, departures[dropped].sum(), arrivals[dropped].sum())
        return places

    def of_matrix(self, matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
        """The zones of a matrix's rows, and of its columns."""
        rows, columns = matrix.places(self.network.zone_ids)
        unknown = matrix.unknown(rows, columns)
        trips = matrix.values[rows < 0].sum() + matrix.values[np.ix_(rows >= 0, columns < 0)].sum()
        if (rows < 0).all():
            self.source.fail(self._are_no_zones(unknown))
        elif trips and not self.may_drop:
            self.source.fail(self._are_no_zones(unknown), " ", _DROP, " leaves its trips out.")
        else:
            self._leave_out(unknown, trips, trips)
        return rows, columns

    def warn_of_absent(self, present: np.ndarray, what: str) -> None:
        ids = self.network.zone_ids
        if absent := [ids[zone] for zone in np.setdiff1d(np.arange(len(ids)), present)]:
            self.source.warn(
                f"has no {what} for zone {some(absent)}. That was read as no trips.",
                kind="missing zones",
            )

    @property
    def _a_zone(self) -> str:
        return f"a zone of the network, whose zones are {some(self.network.zone_ids, most=3)}"

    def _are_no_zones(self, ids: list[Hashable]) -> str:
        return f"zone {some(list(dict.fromkeys(ids)))} is not {self._a_zone}."

    def _leave_out(self, ids: list[Hashable], departures: float, arrivals: float) -> None:
        departures = float(self.multiplier * departures)
        arrivals = float(self.multiplier * arrivals)
        self.source.report.dropped += departures
        self.source.report.dropped_arrivals += arrivals
        if departures != arrivals:
            fate = f"Its {departures:,.6g} departures and {arrivals:,.6g} arrivals were dropped."
        elif departures:
            fate = f"Its {departures:,.6g} trips were dropped."
        else:
            fate = "It has no trips, and was left out."
        if ids:
            self.source.warn(f"{self._are_no_zones(ids)} {fate}", kind="zones left out")
