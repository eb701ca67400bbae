"""What ``torcheq check`` tells: what was read, and every problem found.

It reads a study as a solve does, and describes what it found. It then begins a solve for each
class, which refuses trips that have no route and totals that no trips can meet.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..delays import BPR
from ..demand.model import name_pairs
from ..errors import ConvergenceError, Message, some
from ..io.formats.gis import SHAPEFILE_PARTS
from ..io.report import Report
from ..io.source import Source
from ..io.staging import require_writable
from ..network import Network, name_link
from ..routing.skim import skim
from ..solving.calls import solve
from .demand_models import ClassModel, Scenario
from .loading import of_class
from .outputs import Counts, plan_for
from .settings import OutputSettings, Study, Task

_MOST_ZONES_WITHOUT_DEMAND = 4000  # for which all pairs are routed although no trips ask for it


def check_study(study: Study, outputs: OutputSettings | None = None) -> Report:
    """Read a study's files as far as they can be read, and report on them."""
    outputs = outputs or OutputSettings()
    report = Report()
    with report.catching():
        scenario = Scenario(study, Task.CHECK, report, outputs.skim)
        source = scenario.inputs.source(study.network_file)
        _describe_network(scenario.network, source)
        _describe_periods(scenario.periods, source)
        for model in scenario.models:
            _describe_trips(model)
        if scenario.models:
            _begin_solves(scenario)
        elif report.ok:
            _check_zones(scenario.network, source)
        if outputs.out is not None:
            require_writable(outputs.out)
        plan = plan_for(scenario, outputs)
        for period in study.periods:
            if period.counts is not None:
                source = scenario.inputs.source(period.counts)
                _describe_counts(plan.period_counts[period.name], source)
        if outputs.counts is not None:
            _describe_counts(plan.counts, scenario.inputs.source(outputs.counts))
    with report.catching():
        _list_files(report, study.network_file)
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


def _describe_periods(periods: Mapping[str, Network], source: Source) -> None:
    for name, network in periods.items():
        is_open = network.fixed_cost.isfinite()
        source.note(
            f"period {name}: median capacity {network.capacity.median():,.6g}, tolled links "
            f"{network.toll[is_open].count_nonzero():,}, closed links {(~is_open).sum():,}."
        )


def _check_zones(network: Network, source: Source) -> None:
    """Without a demand, a pair that has no route is no error."""
    if network.num_zones > _MOST_ZONES_WITHOUT_DEMAND:
        source.note("has so many zones that routes are checked only along with a demand.")
        return
    cut_off = skim(network, network.fixed_cost.clamp(min=0)).isinf()
    if pairs := name_pairs(cut_off, network.zone_ids):
        source.warn(f"no route leads from {pairs}.", kind="no route")


def _describe_trips(model: ClassModel) -> None:
    inputs, user = model.inputs, model.user
    if (path := inputs.demand_file(user)) is None:
        return
    source = inputs.source(path)
    if inputs.holds_totals(user):
        leaving, arriving = inputs.totals(user).sum(1).tolist()
        source.note(
            f"zone totals{of_class(user)}, with {leaving:,.10g} departures and "
            f"{arriving:,.10g} arrivals."
        )
    elif (matrix := inputs.trips(user, may_be_sparse=True)).sum():
        trips = matrix.values() if matrix.is_sparse else matrix
        within = trips[torch.eq(*matrix.indices())] if matrix.is_sparse else trips.diagonal()
        source.note(
            f"trips{of_class(user)}: {trips.sum():,.10g}, of which {within.sum():,.10g} stay in "
            f"their zone and use no link. Pairs with trips: {trips.count_nonzero():,}."
        )
    elif inputs.report.ok:
        source.warn(f"has no trips{of_class(user)}.", kind="no trips")


def _begin_solves(scenario: Scenario) -> None:
    report, network = scenario.inputs.report, scenario.network
    options: dict[str, Any] = scenario.options | {
        "max_iterations": 0,
        "progress": False,
        "start": None,
    }
    if scenario.periods:
        if report.ok:
            with report.catching(), suppress(ConvergenceError):
                scenario.solve(**options)
        return
    if not report.ok:  # its faults have been told, but its routes can still be tried
        plain = {"free_flow_time": 1, "capacity": 1, "alpha": 0, "beta": 1, "delay": BPR()}
        network = network.replace(**plain, toll=0, length=0, background=0)
    demands = [[user] for user in scenario.classes] if scenario.study.classes else [scenario.demand]
    for demand in demands:
        with report.catching(), suppress(ConvergenceError):
            solve(network, demand, **options)


def _describe_counts(counts: Counts, source: Source) -> None:
    for name, sites in counts.items():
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
