"""Read a user's files. The manual's page on formats says what they may look like."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..delays import Delay
from ..errors import InputError
from ..network import Network
from .counts import counts_in, flows_in
from .demand.omx import NO_ROUTE, read_omx
from .demand.trips import read_trips
from .networks.files import network_in
from .networks.options import Options
from .report import reading
from .source import PathLike, Source, as_path


def read_network(
    path: PathLike,
    *,
    toll_factor: float | None = None,
    distance_factor: float | None = None,
    delay: Delay | None = None,
    zones: Sequence[Hashable] | int | PathLike | None = None,
    zones_from: PathLike | Sequence[PathLike] | None = None,
    through_zones: bool | None = None,
    nodes: PathLike | None = None,
    length_unit: str | None = None,
    speed_unit: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Network:
    """The network in a TNTP file, a GMNS folder, or a CSV, TSV, xlsx or Parquet table of links.

    A table of links names no zones. They come from ``zones``, then from a table of nodes, then from
    ``zones_from``; failing those, every node is a zone. Routes may pass through them unless
    ``through_zones=False``.

    Units come from the options, then from a GMNS ``config.csv``, then from the header, as in
    ``Length (km)`` or ``speed_mph``. Failing those, speeds are in km/h, and lengths are in metres
    if their median is above 30 and in kilometres otherwise (with mph, feet and miles). That guess
    gives a warning, and so does a median link time outside 0.01 to 60 minutes.

    Args:
        toll_factor, distance_factor: the time that a unit of toll or of length is worth. They
            default to 1 and 0, but a file with tolls and no stated factor gets a ``toll_factor``
            of 0 and a warning.
        delay: the delay function, against which the links are checked. The default is BPR.
        zones: the zones, in place of the file's: node ids, a count n for nodes 1 to n, or a file
            of trips that names them.
        zones_from: the file or files of trips that will be used. They supply what the network's
            file leaves out: its zones, and any cost factors in a TNTP trip file's tags.
        through_zones: whether routes may pass through zones' nodes, whatever the file implies.
        nodes: a table or TNTP file of nodes, with coordinates.
        length_unit, speed_unit: ``m``, ``km``, ``ft`` or ``mi``, and ``km/h``, ``mph`` or ``m/s``,
            where times come from lengths and speeds.
        sheet: the sheet of a workbook.
        decimal: the decimal mark, ``"."`` or ``","``, where the file leaves it in doubt.
        encoding: the code page of a text file that is not Unicode, such as ``"cp1251"``.
    """
    options = Options.of(
        toll_factor=toll_factor,
        distance_factor=distance_factor,
        delay=delay,
        zones=zones,
        zones_from=zones_from,
        through_zones=through_zones,
        nodes=nodes,
        length_unit=length_unit,
        speed_unit=speed_unit,
        sheet=sheet,
    )
    with reading() as report:
        return network_in(Source(as_path(path), report, decimal, encoding), options)


def read_demand(
    path: PathLike,
    network: Network,
    *,
    matrix: str | None = None,
    lookup: str | None = None,
    user_class: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Tensor:
    """An OD matrix: trips ``[zones, zones]``, in the order of the network's zones.

    The file is TNTP, OMX, a GMNS folder, or a table: a list of pairs, or a matrix with labels.
    In OMX, 999999 means no route, and gives no trips and a warning.

    Args:
        matrix: which matrix of an OMX file, sheet of a workbook, or column of a list holds them.
            An OMX file with several needs it.
        lookup: which of an OMX file's lookups holds the zone ids. By default it is the one that
            fits the network, in any order. In a file without any, the zones must be 1 to n.
        user_class: whose rows to read, in a table with a column ``class``. ``"all"`` adds them up.
            So does the default, with a warning.
        decimal, encoding: as for :func:`read_network`.
    """
    with reading() as report:
        source = Source(as_path(path), report, decimal, encoding)
        trips = read_trips(source, _checked(network), matrix, lookup, user_class)
        if isinstance(trips, tuple):
            raise source.error(
                "holds zone totals, not trips between zones. Totals are for the two-stage model, "
                "and read_totals reads them."
            )
        return torch.from_numpy(trips)


def read_totals(
    path: PathLike,
    network: Network,
    *,
    intrazonal: bool = True,
    matrix: str | None = None,
    lookup: str | None = None,
    user_class: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> tuple[Tensor, Tensor]:
    """Departures and arrivals, each ``[zones]``, from a table of zones or from any file of trips.

    Trips are summed by origin and by destination; without ``intrazonal``, those that stay in their
    zone are left out. The other arguments are as for :func:`read_demand`.
    """
    with reading() as report:
        source = Source(as_path(path), report, decimal, encoding)
        trips = read_trips(source, _checked(network), matrix, lookup, user_class)
        if not isinstance(trips, tuple):
            if not intrazonal:
                np.fill_diagonal(trips, 0)
            trips = trips.sum(1), trips.sum(0)
        return torch.from_numpy(trips[0]), torch.from_numpy(trips[1])


def read_counts(
    path: PathLike,
    network: Network,
    *,
    sheet: str | None = None,
    user_class: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Tensor:
    """Traffic counts ``[links]``, NaN where a link has none.

    The table has the column ``count``, and ``link_id`` or else ``from_node`` and ``to_node``.
    A TNTP flow file will also do.

    Args:
        user_class: whose rows to read, in a table with a column ``class``. A count whose class is
            blank or ``all`` is of all traffic. By default those rows are read or, if there are none
            or the column holds road classes such as ``arterial``, every row, with a warning.
        sheet, decimal, encoding: as for :func:`read_network`.
    """
    with reading() as report:
        source = Source(as_path(path), report, decimal, encoding)
        return torch.from_numpy(counts_in(source, _checked(network), sheet, user_class))


def read_flows(
    path: PathLike,
    network: Network,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Tensor:
    """Flows ``[links]``, from a TNTP flow file, a table, or a folder of results.

    The options are as for :func:`read_network`.
    """
    with reading() as report:
        source = Source(as_path(path), report, decimal, encoding)
        return torch.from_numpy(flows_in(source, _checked(network), sheet))


def read_matrix(
    path: PathLike, *, matrix: str | None = None, lookup: str | None = None
) -> tuple[Tensor, tuple[Hashable, ...]]:
    """Any matrix in an OMX file, such as a skim, and its zone ids. 999999 (no route) reads as ∞.

    The options are as for :func:`read_demand`.
    """
    with reading() as report:
        values, zones = read_omx(Source(as_path(path), report), matrix, lookup)
        values[values == NO_ROUTE] = np.inf
        return torch.from_numpy(values), tuple(zones)


def _checked(network: Any) -> Network:
    if not isinstance(network, Network):
        raise InputError(
            f"The second argument must be a Network, not {type(network).__name__}. "
            "read_network reads one from a file."
        )
    return network.to("cpu")
