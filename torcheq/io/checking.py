"""What ``torcheq check`` tells: what was read, and every problem found."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..demand.gravity import ROUNDING, DoublyConstrained, feasible
from ..errors import InputError, Message, some
from ..network import Network, name_link
from ..network.uses import barred_links
from ..numerics.origins import Origins
from ..routing.skim import skim
from ..solving.unreachable import obstacles
from .counts import sites_by_class
from .demand.trips import check_alone, read_trips
from .networks.files import network_in
from .networks.options import Options
from .report import Report
from .source import PathLike, Source, as_path

_MOST_ZONES = 4000
_SHAPEFILE = (".dbf", ".shx", ".prj", ".cpg")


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
    network = None
    with report.catching():
        source = Source(as_path(network_path), report, decimal, encoding)
        options["zones_from"] = options.get("zones_from") or demand_path
        network = network_in(source, Options.of(**options))
        _describe_network(network, source)
    with report.catching():
        if demand_path is not None:
            demand = Source(as_path(demand_path), report, decimal, encoding)
            _check_demand(demand, network, matrix, lookup)
        elif network is not None and report.ok:
            _check_zones(network, source)
    with report.catching():
        if counts is not None:
            _check_counts(Source(as_path(counts), report, decimal, encoding), network)
    with report.catching():
        _list_files(report, as_path(network_path))
    return report


def _list_files(report: Report, path: Path) -> None:
    """Name each file that was opened, and those of the network's folder that were not."""
    told = {place for place, _ in report.facts}
    report.facts += [(file, Message("was read.")) for file in sorted(report.opened - told)]
    is_gmns = path.name.lower().removesuffix(".gz") == "link.csv"
    if (folder := path.parent if is_gmns else path).is_dir():
        opened = {file.resolve() for file in report.opened}
        # The parts of a Shapefile are read with it.
        shapes = {file.with_suffix("") for file in opened if file.suffix.lower() == ".shp"}
        unread = [
            file.name
            for file in sorted(folder.glob("[!.]*"))
            if file.is_file()
            and file.resolve() not in opened
            and not (file.suffix.lower() in _SHAPEFILE and file.resolve().with_suffix("") in shapes)
        ]
        if unread:
            report.facts.append((folder, Message(f"files not read: {some(unread, most=30)}.")))


def _check_counts(source: Source, network: Network | None) -> None:
    if network is None:
        source.note("was not checked, since the network could not be read.")
        return
    for name, sites in sites_by_class(source, network, None, fitted=False).items():
        source.note(
            f"counts of {'all traffic' if name is None else f'class {name!r}'}: {len(sites):,}, of "
            f"which {sites.two_way.sum():,} are two-way. They add up to {sites.counts.sum():,.10g}."
        )
        if lines := [*dict.fromkeys(line for own in sites.screenlines for line in own)]:
            source.note(f"screenlines: {some(lines, most=30)}.")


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


def _describe_network(network: Network, source: Source) -> None:
    source.note(
        f"{network.num_zones:,} zones, {network.num_nodes:,} nodes, {network.num_links:,} links."
    )
    closed = int(network.closed[network.zone_nodes].sum())
    shares = {0: "every zone", network.num_zones: "no zone"}
    source.note(f"routes may pass through {shares.get(closed, f'all but {closed:,} zones')}.")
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
        if (values := values[np.isfinite(values)]).any():
            least, median, most = np.quantile(values, [0, 0.5, 1], method="nearest")
            source.note(f"{name} runs from {least:,.6g} to {most:,.6g}, median {median:,.6g}.")
    if uses := sorted({use for uses in network.allowed_uses or () for use in uses or ()}):
        source.note(f"some links are open only to the user classes {some(uses, most=20)}.")
    tail, head = network.tail.numpy(), network.head.numpy()
    if len(loops := np.flatnonzero(tail == head)):
        names = some([name_link(network, link) for link in loops[:5]], len(loops))
        source.note(f"no route will use a loop: {names}.")
    if parallel := len(tail) - len(np.unique(tail * network.num_nodes + head)):
        source.note(f"links that run parallel to another: {parallel:,}.")
    nodes = {
        "no link": np.setdiff1d(np.arange(network.num_nodes), np.union1d(tail, head)),
        "no way out": np.setdiff1d(head, tail),
        "no way in": np.setdiff1d(tail, head),
    }
    for lack, places in nodes.items():
        if ids := [network.node_ids[node] for node in places]:
            source.note(f"nodes with {lack}: {some(ids)}.")


def _routed(network: Network, cars: bool = False) -> np.ndarray:
    """The pairs that have a route: for any class, or for ``cars``."""
    closed = network.free_flow_time.isinf() | cars & torch.tensor(barred_links(network, None))
    costs = torch.zeros_like(network.toll).masked_fill(closed, torch.inf)
    return skim(network, costs).isfinite().numpy()


def _pairs(mask: np.ndarray, network: Network) -> str:
    pairs, ids = np.argwhere(mask), network.zone_ids
    return some([f"zone {ids[i]} to zone {ids[j]}" for i, j in pairs[:5]], len(pairs))


def _why(mask: np.ndarray, network: Network) -> str:
    """What bars the first of these pairs, if anything does."""
    origin, destination = np.argwhere(mask)[0].tolist()
    return f"{obstacles(network, origin, destination, None)} ".lstrip()


def _check_zones(network: Network, source: Source) -> None:
    """Without a demand, a pair that has no route is no error."""
    if network.num_zones > _MOST_ZONES:
        source.note("has so many zones that routes are checked only along with a demand.")
    elif (cut_off := ~_routed(network)).any():
        source.warn(f"no route leads from {_pairs(cut_off, network)}.")


def _check_trips(trips: np.ndarray, network: Network, source: Source) -> None:
    source.note(
        f"trips: {trips.sum():,.10g}, of which {trips.trace():,.10g} stay in their zone and use no "
        f"link. Pairs with trips: {np.count_nonzero(trips):,}."
    )
    if not trips.any():
        source.warn("has no trips.")
    if (stranded := (trips > 0) & ~_routed(network)).any():
        source.fail(
            f"{trips[stranded].sum():,.6g} trips have no route: {_pairs(stranded, network)}. "
            f'{_why(stranded, network)}Connect those zones, or solve with unreachable="drop".'
        )
    elif (barred := (trips > 0) & ~_routed(network, cars=True)).any():
        source.warn(
            f"{trips[barred].sum():,.6g} trips have no route unless they are given a class: "
            f"{_pairs(barred, network)}. {_why(barred, network)}".strip()
        )


def _check_totals(
    departures: np.ndarray, arrivals: np.ndarray, network: Network, source: Source
) -> None:
    source.require_zones(network.num_zones, ", which the network has,")
    leaving, arriving = departures.sum(), arrivals.sum()
    source.note(f"zone totals, with {leaving:,.10g} departures and {arriving:,.10g} arrivals.")
    if abs(leaving - arriving) > ROUNDING * max(leaving, arriving):
        source.fail(
            "the departures and the arrivals have different sums. Make them equal, or solve with "
            'balance="departures" or "arrivals".'
        )
    routed = _routed(network)
    others = routed & ~np.eye(network.num_zones, dtype=bool)
    cut_off = (departures > 0) & ~others.any(1) | (arrivals > 0) & ~others.any(0)
    if zones := [network.zone_ids[zone] for zone in np.flatnonzero(cut_off)]:
        source.warn(f"zone {some(zones)} has trips, but no route to or from any other zone.")
    if not (leaving and arriving):
        source.fail("has no departures, or no arrivals.")
        return
    balanced = departures, arrivals * (leaving / arriving), np.array(1.0), routed
    try:
        model = DoublyConstrained(
            *map(torch.from_numpy, balanced), origins=Origins(network.num_zones)
        )
        feasible(model, network.zone_ids)
    except InputError as error:
        source.fail(str(error))
