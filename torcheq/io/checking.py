"""What ``torcheq check`` tells: what was read, and every problem found.

It reads the files as a solve would, but goes on past an error in one of them. It then describes
the network, and looks for trips that have no route and for totals that no trips can meet.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..demand.feasibility import SUM_TOLERANCE, feasible_arrivals
from ..demand.gravity import DoublyConstrained
from ..errors import InputError, Message, Option, some
from ..network import Network, name_link
from ..network.uses import barred_links
from ..numerics.origins import Origins
from ..routing.skim import skim
from ..solving.unreachable import obstacles
from .counts import sites_by_class
from .formats.gis import SHAPEFILE_PARTS
from .networks.files import network_in
from .networks.options import NetworkOptions
from .report import Report
from .source import PathLike, Source, as_path
from .trips import check_alone, read_trips

_MOST_ZONES_WITHOUT_DEMAND = 4000  # for which all pairs are routed although no trips ask for it


def check(
    network_path: PathLike,
    demand_path: PathLike | None = None,
    *,
    counts: PathLike | None = None,
    matrix: str | None = None,
    lookup: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    **options: Any,
) -> Report:
    """Read the files as far as they can be read. The options are those of the readers."""
    report = Report()

    def source(path: PathLike) -> Source:
        return Source(as_path(path), report, decimal, encoding)

    network = None
    options["zones_from"] = options.get("zones_from") or demand_path
    with report.catching():
        network = network_in(source(network_path), NetworkOptions.of(**options))
        _describe_network(network, source(network_path))
    with report.catching():
        if demand_path is not None:
            _check_demand(source(demand_path), network, matrix, lookup)
        elif network is not None and report.ok:
            _check_zones(network, source(network_path))
    with report.catching():
        if counts is not None:
            _check_counts(source(counts), network)
    with report.catching():
        _list_files(report, as_path(network_path))
    return report


def _describe_network(network: Network, source: Source) -> None:
    source.note(
        f"{network.num_zones:,} zones, {network.num_nodes:,} nodes, {network.num_links:,} links."
    )
    closed = int(network.closed[network.zone_nodes].sum())
    words = {0: "every zone", network.num_zones: "no zone"}
    source.note(f"routes may pass through {words.get(closed, f'all but {closed:,} zones')}.")
    source.note(
        f"cost = time + {float(network.toll_factor):g} * toll + "
        f"{float(network.distance_factor):g} * length, in the unit of time. Capacities are for "
        "the period that the trips cover."
    )
    if source.report.ok:  # else some values only stand in for those that could not be read
        _describe_links(network, source)


def _describe_links(network: Network, source: Source) -> None:
    for name in "free_flow_time", "capacity", "length", "toll":
        values = getattr(network, name).numpy()
        finite = values[np.isfinite(values)]
        if finite.any():
            least, median, most = np.quantile(finite, [0, 0.5, 1], method="nearest")
            source.note(f"{name} runs from {least:,.6g} to {most:,.6g}, median {median:,.6g}.")
    if uses := sorted({use for uses in network.allowed_uses or () for use in uses or ()}):
        source.note(f"some links are open only to the user classes {some(uses, most=20)}.")
    tail, head = network.tail.numpy(), network.head.numpy()
    loops = np.flatnonzero(tail == head)
    if len(loops):
        names = some([name_link(network, link) for link in loops[:5]], len(loops))
        source.note(f"no route will use a loop: {names}.")
    if parallel := len(tail) - len(np.unique(tail * network.num_nodes + head)):
        source.note(f"links that run parallel to another: {parallel:,}.")
    nodes_by_lack = {
        "no link": np.setdiff1d(np.arange(network.num_nodes), np.union1d(tail, head)),
        "no way out": np.setdiff1d(head, tail),
        "no way in": np.setdiff1d(tail, head),
    }
    for lack, nodes in nodes_by_lack.items():
        if ids := [network.node_ids[node] for node in nodes]:
            source.note(f"nodes with {lack}: {some(ids)}.")


def _check_zones(network: Network, source: Source) -> None:
    """Without a demand, a pair that has no route is no error."""
    if network.num_zones > _MOST_ZONES_WITHOUT_DEMAND:
        source.note("has so many zones that routes are checked only along with a demand.")
    elif (cut_off := ~_routed(network)).any():
        source.warn(f"no route leads from {_pairs(cut_off, network)}.", kind="no route")


def _check_demand(
    source: Source, network: Network | None, matrix: str | None, lookup: str | None
) -> None:
    if network is None:
        source.note("its zones and routes were not checked, since the network could not be read.")
        check_alone(source, matrix, lookup)
        return
    trips = read_trips(source, network, matrix, lookup)
    if isinstance(trips, tuple):
        _check_totals(*trips, network, source)
    else:
        _check_trips(trips, network, source)


def _check_trips(trips: np.ndarray, network: Network, source: Source) -> None:
    source.note(
        f"trips: {trips.sum():,.10g}, of which {trips.trace():,.10g} stay in their zone and use no "
        f"link. Pairs with trips: {np.count_nonzero(trips):,}."
    )
    if not trips.any():
        source.warn("has no trips.", kind="no trips")
    if (stranded := (trips > 0) & ~_routed(network)).any():
        source.fail(
            f"{trips[stranded].sum():,.6g} trips have no route: {_pairs(stranded, network)}.",
            _why(stranded, network),
            " Connect those zones, or solve with ",
            Option("unreachable", "drop"),
            ".",
            kind="no route",
        )
    elif (barred := (trips > 0) & ~_routed(network, for_cars=True)).any():
        source.warn(
            f"{trips[barred].sum():,.6g} trips have no route unless they are given a class: "
            f"{_pairs(barred, network)}.",
            _why(barred, network),
            kind="no route",
        )


def _check_totals(
    departures: np.ndarray, arrivals: np.ndarray, network: Network, source: Source
) -> None:
    source.require_zones(network.num_zones, ", which the network has,")
    leaving, arriving = departures.sum(), arrivals.sum()
    source.note(f"zone totals, with {leaving:,.10g} departures and {arriving:,.10g} arrivals.")
    if abs(leaving - arriving) > SUM_TOLERANCE * max(leaving, arriving):
        source.fail(
            "the departures and the arrivals have different sums. Make them equal, or solve with ",
            Option("balance", "departures"),
            " or ",
            Option("balance", "arrivals"),
            ".",
            kind="unequal totals",
        )
    routed = _routed(network)
    to_others = routed & ~np.eye(network.num_zones, dtype=bool)
    cut_off = ((departures > 0) & ~to_others.any(1)) | ((arrivals > 0) & ~to_others.any(0))
    if zones := [network.zone_ids[zone] for zone in np.flatnonzero(cut_off)]:
        source.warn(
            f"zone {some(zones)} has trips, but no route to or from any other zone.",
            kind="no route",
        )
    if not (leaving and arriving):
        source.fail("has no departures, or no arrivals.", kind="no trips")
        return
    try:
        model = DoublyConstrained(
            torch.from_numpy(departures),
            torch.from_numpy(arrivals * (leaving / arriving)),
            torch.ones((), dtype=torch.float64),  # whether totals can be met does not depend on γ
            torch.from_numpy(routed),
            origins=Origins(network.num_zones),
        )
        feasible_arrivals(model, network.zone_ids)
    except InputError as error:
        source.fail(error.message, kind="infeasible totals")


def _check_counts(source: Source, network: Network | None) -> None:
    if network is None:
        source.note("was not checked, since the network could not be read.")
        return
    for name, sites in sites_by_class(source, network, None, fitted=False).items():
        whose = "all traffic" if name is None else f"class {name!r}"
        source.note(
            f"counts of {whose}: {len(sites):,}, of which {sites.two_way.sum():,} are two-way. "
            f"They add up to {sites.counts.sum():,.10g}."
        )
        screenlines = list(dict.fromkeys(line for lines in sites.screenlines for line in lines))
        if screenlines:
            source.note(f"screenlines: {some(screenlines, most=30)}.")


def _list_files(report: Report, path: Path) -> None:
    """Name each file that was opened, and those of the network's folder that were not."""
    told = {place for place, _ in report.facts}
    report.facts += [(file, Message("was read.")) for file in sorted(report.opened - told)]
    is_gmns_links = path.name.lower().removesuffix(".gz") == "link.csv"
    folder = path.parent if is_gmns_links else path
    if not folder.is_dir():
        return
    opened = {file.resolve() for file in report.opened}
    shapefiles = {file.with_suffix("") for file in opened if file.suffix.lower() == ".shp"}

    def was_read(file: Path) -> bool:
        is_part = file.suffix.lower() in SHAPEFILE_PARTS  # which is read with its .shp
        return file in opened or (is_part and file.with_suffix("") in shapefiles)

    files = (file for file in sorted(folder.glob("[!.]*")) if file.is_file())
    if unread := [file.name for file in files if not was_read(file.resolve())]:
        report.facts.append((folder, Message(f"files not read: {some(unread, most=30)}.")))


def _routed(network: Network, for_cars: bool = False) -> np.ndarray:
    """The mask ``[zones, zones]`` of the pairs that have a route: for any class, or for cars."""
    closed = network.free_flow_time.isinf()
    if for_cars:
        closed |= torch.tensor(barred_links(network, None))
    costs = torch.zeros_like(network.toll).masked_fill(closed, torch.inf)
    return skim(network, costs).isfinite().numpy()


def _pairs(mask: np.ndarray, network: Network) -> str:
    pairs = np.argwhere(mask)
    ids = network.zone_ids
    return some([f"zone {ids[i]} to zone {ids[j]}" for i, j in pairs[:5]], len(pairs))


def _why(mask: np.ndarray, network: Network) -> Message:
    """What bars the first of these pairs, if anything does, with a space before it."""
    origin, destination = np.argwhere(mask)[0].tolist()
    cause = obstacles(network, origin, destination, None)
    return Message(" ", cause) if cause.parts else cause
