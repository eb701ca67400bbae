"""Trips, as a list of pairs or a labelled matrix, and zone totals."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ...errors import InputError, require_choice
from ...network import Network
from ..archive import saved_zones
from ..report import quoted
from ..source import Source, file_in
from ..staging import SUMMARY, listed
from ..tables.classes import BY_CLASS, class_rows, listing, of_class, warn_of_no_classes
from ..tables.columns import TEXT, TOTALS, TRIPS
from ..tables.header import no_such, sheets_of
from ..tables.table import Table
from ..tables.tntp import Tntp
from .matrices import Matrix
from .omx import omx_trips, omx_zones, read_omx
from .tabular import note_columns, require_values, tabular
from .tntp import checked_multiplier, tntp_trips
from .zones import Zones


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
    multiplier = network.demand_multiplier
    if source.format == "tntp":
        multiplier = checked_multiplier(Tntp(source), network)
    elif source.path.name in listed(source.path.parent, SUMMARY):
        multiplier = 1.0  # a result's trips have been multiplied already
    if multiplier != 1:
        source.note(f"trips were multiplied by the <DEMAND MULTIPLIER>, {multiplier:g}.")
    zones = Zones(source, network, unreachable == "drop", multiplier)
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
        raise source.error(
            "holds zone totals, not trips between zones. Totals are for the two-stage model, "
            "and read_totals reads them."
        )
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
    heads = (cells[:500] for sheet in sheets_of(source) for _, cells in sheet.head)
    if not any("class" in TRIPS.match(cells) for cells in heads):  # without reading the rows
        return []
    content = tabular(source, sheets_of(source), matrix)
    return [name for name in class_rows(content) if name] if isinstance(content, Table) else []


def _for_class(content: Table | Matrix, user_class: str | None) -> Table | Matrix:
    if isinstance(content, Matrix):
        if user_class is not None:
            warn_of_no_classes(content.source, user_class)
    elif user_class is not None:
        return of_class(content, user_class)
    elif len(names := class_rows(content)) > 1:
        content.source.warn(
            f"the classes in its column {quoted(content.names['class'])}, {listing(names)}, were "
            "added up. To keep them apart, name each with --class, or in Python with user_class=."
        )
    return content


def check_alone(source: Source, matrix: str | None, lookup: str | None) -> None:
    """Report the faults that show without a network."""
    content = _content(_in_folder(source), matrix, lookup, None)
    if isinstance(content, Table):
        for column in content.columns:
            (content.coded if column in TEXT else content.amounts)(column, column != "class")


def _content(
    source: Source, matrix: str | None, lookup: str | None, zones: Sequence[Hashable] | None
) -> Table | Matrix:
    if source.format == "omx":
        return omx_trips(read_omx(source, matrix, lookup, zones))
    if lookup is not None:
        source.warn("is not an OMX file, so lookup= was not used.")
    if source.format != "tntp":
        return tabular(source, sheets_of(source), matrix)
    if matrix is not None:
        raise no_such(source, f"matrix {quoted(matrix)}", [])
    return tntp_trips(Tntp(source))


def zones_in(source: Source, nodes: Sequence[Hashable]) -> list[Hashable]:
    """The zones that a file of trips or totals names, on any of its sheets, or a saved result."""
    if source.path.suffix == ".npz":
        with source.decoding("a saved result"):
            return list(saved_zones(source.path))
    source = _in_folder(source)
    if source.format == "omx":
        return omx_zones(source, nodes)
    if source.format == "tntp":
        return _zones_of(tntp_trips(Tntp(source)))
    if source.format != "xlsx":
        return _zones_of(tabular(source, sheets_of(source), None))
    zones = []
    for sheet in sheets_of(source):
        with suppress(InputError):  # a workbook may hold much besides trips
            zones += _zones_of(tabular(source, [sheet], None))
    return zones


def _zones_of(content: Table | Matrix) -> list[Hashable]:
    if isinstance(content, Matrix):
        return content.origins + content.destinations
    ends = [column for column in ("zone", *TRIPS.keys) if column in content]
    return [id for end in ends for id in content.coded(end)[1] if id is not None]


def _in_folder(source: Source, by_class: bool = False) -> Source:
    inside = (by_class and file_in(source.path, BY_CLASS)) or file_in(source.path, "demand.csv")
    return source.at(inside) if inside else source


def _from_matrix(matrix: Matrix, zones: Zones) -> np.ndarray:
    rows, columns = zones.of_matrix(matrix)
    zones.warn_of_absent(np.intersect1d(rows, columns), "row or no column")
    return matrix.spread(rows, columns, zones.network.num_zones, 0.0)


def _from_list(table: Table, zones: Zones) -> np.ndarray:
    require_values(table, "trips")
    ids, size, trips = zones.network.zone_ids, zones.network.num_zones, table.amounts("trips")
    origin, destination = zones.of_rows(table, TRIPS.keys, trips)
    known = np.flatnonzero((origin >= 0) & (destination >= 0))
    pairs = (origin * size + destination)[known]
    demand = np.bincount(pairs, trips[known], minlength=size * size).astype(float, copy=False)
    listed = np.zeros(size * size, dtype=bool)
    listed[pairs] = True
    if np.count_nonzero(listed) < len(pairs):
        keys = pairs + size * size * _class_numbers(table)[known]
        if len(repeats := np.delete(known, np.unique(keys, return_index=True)[1])):
            first = [ids[end[repeats[0]]] for end in (origin, destination)]
            table.source.warn(
                f"some pairs are listed again, such as zone {first[0]} to zone {first[1]}, on "
                f"{table.places(repeats)}. Their trips were added up."
            )
    return demand.reshape(size, size)


def _from_totals(table: Table, zones: Zones) -> np.ndarray:
    note_columns(table)
    network, ends = zones.network, [table.amounts(end) for end in TOTALS.telling]
    (zone,) = zones.of_rows(table, ["zone"], np.maximum(*ends))
    keys = np.where(zone < 0, -1, zone + network.num_zones * _class_numbers(table))
    table.fail_repeats(keys, lambda row: f"zone {network.zone_ids[zone[row]]}")
    totals = np.zeros((2, network.num_zones))
    for sums, trips in zip(totals, ends, strict=True):
        np.add.at(sums, zone[zone >= 0], trips[zone >= 0])
    zones.warn_of_absent(zone, "row")
    return totals


def _class_numbers(table: Table) -> np.ndarray:
    masks = enumerate(class_rows(table).values())
    return sum((number * mask for number, mask in masks), np.zeros(len(table), dtype=int))
