"""The public readers. The manual's page on formats says what the files may look like.

Each reads its file as far as it can, and then raises one error that lists every fault found.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Literal, TypedDict, Unpack

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..delays import Delay
from ..network.network import Network, require_network
from .counts import counts_in, flows_in
from .matrices import matrix_in
from .networks.files import network_in
from .networks.options import NetworkOptions
from .report import reading
from .source import PathLike, Source, as_path
from .trips import NOT_TRIPS, read_trips


class TableOptions(TypedDict, total=False):
    columns: Mapping[str, str | None]
    header: Sequence[str]
    where: Mapping[str, object]
    ignore: Sequence[str]
    zeros: str
    decimal: str | None
    encoding: str | None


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
    turns: PathLike | pd.DataFrame | Literal[False] | None = None,
    length_unit: str | None = None,
    speed_unit: str | None = None,
    time_unit: str | None = None,
    capacity_per: str | None = None,
    hours: float | None = None,
    typical: bool = False,
    speeds: Mapping[Hashable, float] | None = None,
    lane_capacities: Mapping[Hashable, float] | None = None,
    capacities: PathLike | pd.DataFrame | None = None,
    uses: Mapping[str, str | Sequence[str]] | None = None,
    columns: Mapping[str, str | None] | None = None,
    keep: Sequence[str] = (),
    crs: str | int | None = None,
    layer: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    ignore: Sequence[str] = (),
    where: Mapping[str, object] | None = None,
    header: Mapping[str, Sequence[str]] | Sequence[str] = (),
) -> Network:
    """The network in a TNTP file, a GMNS folder, a table of links, or a GIS layer.

    Nothing is guessed. Where the file leaves something open, one error names each option that is
    needed. Zones come from ``zones``, then from the network's files, then from ``zones_from``;
    failing those, every node is a zone.

    Args:
        toll_factor, distance_factor: the time that a unit of toll or of length is worth. A file
            with tolls needs the first, and the second is 0 by default.
        delay: the delay function, against which the links are checked. The default is BPR.
        zones: the zones, in place of the file's: node ids, a count n for nodes 1 to n, or a file
            of trips that names them.
        zones_from: the file or files of trips that will be used. They supply what the network's
            file leaves out: its zones, and any cost factors in a TNTP trip file's tags.
        through_zones: whether routes may pass through zones' nodes, whatever the file implies.
        nodes: a table, layer or TNTP file of nodes, with coordinates.
        turns: a table of turn penalties and bans. By default they are those in a GMNS
            ``movement.csv`` or an AequilibraE project, which False leaves unread.
        length_unit, speed_unit: ``m``, ``km``, ``ft`` or ``mi``, and ``km/h``, ``mph`` or ``m/s``,
            where times come from lengths and speeds and the files do not tell their units.
        time_unit: ``s``, ``min`` or ``h``, the unit of the links' times.
        capacity_per: ``"lane"`` or ``"link"``: what the column ``capacity`` is for.
        hours: the length of the period that the trips cover. It multiplies hourly capacities.
        speeds, lane_capacities: by type of road, for blank cells, in km/h and vehicles an hour.
        capacities: a table of capacities by type of road and number of lanes, for blank cells.
        typical: fill any other blanks with round figures for the type of road.
        uses: what names or letters in ``allowed_uses`` or ``modes`` stand for, such as
            ``{"k": "truck", "sov": ["sov_low", "sov_high"]}``.
        columns: which column of links, nodes or turns is which: ``{"capacity_ab": "AB_CAP_AM"}``.
            A name's stem, such as ``{"capacity": "CAP_AM"}``, finds a pair. None leaves one unread.
            A key such as ``"turns.csv:from_node"`` is for that file alone.
        keep: further columns of numbers to keep with the links. A blank is 0.
        crs: the system of the coordinates, such as ``"EPSG:3735"``, in place of the file's.
        layer: the layer of links, in a GIS file that has several.
        sheet: the sheet of a workbook.
        decimal: the decimal mark, ``"."`` or ``","``, where the file leaves it in doubt.
        encoding: the code page of a text file that is not Unicode, such as ``"cp1251"``.
        ignore: columns, layers or side files to do without, though they may change the answer.
        where: which rows to read, such as ``{"period": "AM"}``.
        header: the columns' names for a table that has none, or a dict of such lists by file.
    """
    arguments = dict(locals())
    names = "decimal", "encoding", "ignore", "where", "header"
    spelling = {name: arguments.pop(name) for name in names}
    with reading() as report:
        source = Source(as_path(arguments.pop("path")), report, columns=columns or {}, **spelling)
        network = network_in(source, NetworkOptions.of(**arguments))
        source.require_used(of_columns=False)
        return network


def read_demand(
    path: PathLike,
    network: Network,
    *,
    matrix: str | None = None,
    lookup: str | None = None,
    user_class: str | None = None,
    unreachable: str = "error",
    sparse: bool = False,
    **options: Unpack[TableOptions],
) -> Tensor:
    """An OD matrix: trips ``[zones, zones]``, in the order of the network's zones.

    The file is TNTP, OMX, an Emme or Visum matrix, a GMNS folder, or a table: a list of pairs, or a
    matrix with labels.

    Args:
        matrix: which matrix of an OMX file, sheet of a workbook, or column of a list holds them.
            An OMX file with several needs it.
        lookup: which of an OMX file's lookups holds the zone ids. By default it is the one that
            fits the network, in any order. In a file without any, row n is zone n, unless this
            is ``"network"`` for the network's zones in rising order.
        user_class: whose rows to read, in a table with a column ``class``. ``"all"`` adds them up.
        unreachable: ``"drop"`` leaves out the trips of zones that the network lacks, and warns.
        sparse: give a sparse tensor, which holds only the pairs that have trips.
        options: ``columns``, ``header``, ``where``, ``ignore``, ``decimal`` and ``encoding``, as
            for :func:`read_network`.
    """
    with _opened(path, options) as source:
        network = _checked(network)
        what = f"without sparse=True, a matrix for {network.num_zones:,} zones, which the network"
        source.require_size(0 if sparse else 8 * network.num_zones**2, f"{what} has,")
        trips = read_trips(source, network, matrix, lookup, user_class, unreachable, sparse)
        if isinstance(trips, tuple):
            raise source.error(NOT_TRIPS)
        return torch.as_tensor(trips, device="cpu")


def read_totals(
    path: PathLike,
    network: Network,
    *,
    intrazonal: bool = True,
    matrix: str | None = None,
    lookup: str | None = None,
    user_class: str | None = None,
    unreachable: str = "error",
    **options: Unpack[TableOptions],
) -> tuple[Tensor, Tensor]:
    """Departures and arrivals, each ``[zones]``, from a table of zones or from any file of trips.

    Trips are summed by origin and by destination; without ``intrazonal``, those that stay in their
    zone are left out. The other arguments are as for :func:`read_demand`.
    """
    with _opened(path, options) as source:
        trips = read_trips(source, _checked(network), matrix, lookup, user_class, unreachable)
        if isinstance(trips, np.ndarray):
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
    **options: Unpack[TableOptions],
) -> Tensor:
    """Traffic counts ``[links]``, NaN where a link has none.

    The table has the column ``count``, and ``link_id`` or else ``from_node`` and ``to_node``.
    A TNTP flow file will also do. Counts are vehicles.

    Args:
        user_class: whose rows to read, in a table with a column ``class``. ``"all"`` takes those of
            all traffic, whose class is blank or ``all``.
        sheet: as for :func:`read_network`.
        options: those of :func:`read_demand`, and ``zeros``: ``"missing"`` if 0 means not counted,
            or ``"real"``. A file of mostly zeros needs it.
    """
    with _opened(path, options) as source:
        return torch.from_numpy(counts_in(source, _checked(network), sheet, user_class))


def read_flows(
    path: PathLike,
    network: Network,
    *,
    sheet: str | None = None,
    **options: Unpack[TableOptions],
) -> Tensor:
    """Flows ``[links]``, from a TNTP flow file, a table, or a folder of results.

    The options are as for :func:`read_network`.
    """
    with _opened(path, options) as source:
        return torch.from_numpy(flows_in(source, _checked(network), sheet))


def read_matrix(
    path: PathLike,
    network: Network | None = None,
    *,
    matrix: str | None = None,
    lookup: str | None = None,
    missing: float | None = None,
    **options: Unpack[TableOptions],
) -> tuple[Tensor, tuple[Hashable, ...]]:
    """Any number for each pair of zones, such as a skim or a K-factor, and the zone ids.

    The files and the other options are as for :func:`read_demand`. 999999 and 1e20 (no route) read
    as ∞. With ``zeros="missing"``, a number that is 0 or less is missing.

    Args:
        network: whose zones to give, in its order. By default they are the file's.
        missing: the value of a pair that is absent, blank, NaN or OMX's ``NA``: ``math.inf`` for a
            mode that does not serve it, or 1 for a K-factor. By default it is NaN, with a warning.
    """
    with _opened(path, options) as source:
        network = None if network is None else _checked(network)
        values, zones = matrix_in(source, network, matrix, lookup, missing)
        return torch.from_numpy(values), tuple(zones)


@contextmanager
def _opened(path: PathLike, options: TableOptions) -> Iterator[Source]:
    if unknown := options.keys() - TableOptions.__annotations__.keys():
        raise TypeError(f"Unexpected keyword argument {min(unknown)!r}.")
    with reading(stacklevel=6) as report:
        source = Source(as_path(path), report, **options)
        yield source
        source.require_used()


def _checked(network: Network) -> Network:
    require_network(network)
    return network.to("cpu")
