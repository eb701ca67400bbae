"""A run's folder: the result's own files, and the analyses and figures that were asked for.

A solve may take an hour, so an :class:`OutputPlan` is made before it, and refuses whatever could
not be written afterwards. The plan then turns the result into a :class:`Run`, which holds all the
files in memory until it is told to write them.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike
from torch import Tensor

from ..analysis.geometry import has_coordinates, joined, link_shapes, require_coordinates
from ..analysis.measures import (
    Result,
    array,
    by_period,
    class_names,
    name_of_set,
    periods_of,
    place_of,
    stacked,
)
from ..analysis.pair_routes import pair_routes
from ..analysis.select_link import selected_by_pair
from ..analysis.skim_tables import SkimOptions
from ..analysis.validation import Sites, validation
from ..day import Day
from ..demand import Modes
from ..equilibrium import Equilibrium
from ..errors import ConvergenceError, InputError, Message, Option, require_extra, some, warn
from ..io.labels import Index
from ..io.report import Reading
from ..io.results import (
    FORMATS,
    pair_table,
    require_formats,
    result_file_names,
    result_files,
    result_summary,
)
from ..io.staging import SUMMARY, require_replaceable
from ..io.writers import Content, write_folder
from ..network import Network
from ..planning.sensitivity import sensitivity
from ..planning.trials import require_derivatives
from ..solving.arguments import named_links
from .demand_models import Scenario
from .loading import Inputs, merge_readings, typed_id
from .settings import OutputSettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Counts: TypeAlias = Mapping[str | None, Sites]  # by class, and under None those of all traffic

_GRIDLOCK = 100  # times the free-flow time, which no real traffic takes


@dataclass(frozen=True)
class Run:
    """A result, and the files that are to be written for it.

    Attributes:
        files: the content of each, by its name.
        summary: the content of ``summary.json``.
        shortfalls: why the solve, or an analysis of it, stopped short.
        taken: by its path, the settings that were taken from each saved base, in words.
        readings: how each file was read.
    """

    result: Result
    folder: Path
    files: dict[str, Content]
    summary: dict[str, object]
    shortfalls: list[Message]
    taken: dict[Path, list[str]] = dataclasses.field(default_factory=dict)
    readings: Mapping[Path, Reading] = dataclasses.field(default_factory=dict)

    def write(self) -> None:
        """Write all the files, or on failure none."""
        write_folder(self.folder, self.files, SUMMARY, self.summary)


@dataclass
class OutputPlan:
    """What will be written of a result on ``network``.

    Attributes:
        periods: the names of a day's periods.
        counts, period_counts: those to validate the flows against, and those of each period.
        link_sets: each set of links to trace, by its name in the tables.
        zone_pairs: the origins and destinations whose routes are to be listed.
    """

    settings: OutputSettings
    network: Network
    periods: Sequence[str] = ()
    counts: Counts = dataclasses.field(default_factory=dict)
    period_counts: dict[str, Counts] = dataclasses.field(default_factory=dict)
    link_sets: dict[Hashable, list[Hashable]] = dataclasses.field(default_factory=dict)
    zone_pairs: list[tuple[Hashable, Hashable]] = dataclasses.field(default_factory=list)

    def require_possible(
        self, more_names: Iterable[str], *, classes: Sequence[str] = (), modes: bool = False
    ) -> None:
        """Once all inputs are read, refuse outputs that cannot be made or would replace one.

        The caller will add files of ``more_names``, to a result with any ``classes`` and ``modes``.
        """
        settings = self.settings
        is_day = bool(self.periods)
        require_formats(self._formats, self.network, is_day)
        if "omx" in self._formats:
            self._skims.names(classes, self.periods or [None])  # which refuses a bad pattern
        if settings.sensitivity:
            if is_day:
                raise InputError(Option("sensitivity", True), " is for one period, and not a day.")
            require_derivatives(self.network)
        if settings.plot:
            require_extra("matplotlib", "Drawing figures")
        if settings.zoom is not None:
            _require_view(self.network, settings.zoom)
        parts = {"classes": bool(classes), "modes": modes, "is_day": is_day}
        names = result_file_names(self.network, self._formats, self._skims, **parts)
        names += [*self._analysis_names(), *more_names]
        if settings.out is not None:  # which a check may leave out
            require_replaceable(settings.out, names, SUMMARY)

    def run(
        self,
        result: Result,
        shortfall: Message | None,
        more_files: Mapping[str, Content],
        more_summary: Mapping[str, object],
    ) -> Run:
        """Analyse a result, and make its files. ``shortfall`` says why it did not converge."""
        settings = self.settings
        files = dict(more_files)
        summary = result_summary(result) | dict(more_summary)
        columns: dict[str, Tensor | ArrayLike] = {}
        shortfalls = []
        if shortfall is not None:
            marked = " The results are written, and marked as not converged."
            shortfalls.append(Message(shortfall, marked))

        for name, sites in self.counts.items():
            column = "count" if name is None else f"count_{name}"
            columns[column] = sites.by_link(self.network.num_links)
        if counted := self._counted(result):
            tables = {name: validation(*pair) for name, pair in counted.items()}
            files["count_sites.csv"] = _by_period_and_class({k: x[0] for k, x in tables.items()})
            files["validation.csv"] = fit = _by_period_and_class(
                {k: x[1] for k, x in tables.items()}
            )
            overall = fit[fit["by"] == "all"].drop(columns=["by", "group"])
            summary["validation"] = overall.to_dict("records")
        if settings.sensitivity and not isinstance(result, Day):
            try:
                columns |= _link_sensitivities(result)
                if self.network.turn_links is not None:
                    files["turn_sensitivity.csv"] = sensitivity(result, turns=True)
            except ConvergenceError as error:
                shortfalls.append(Message("The sensitivities are left out. ", error.message))
        if self.zone_pairs:
            files["routes.csv"] = by_period(result, partial(_route_table, pairs=self.zone_pairs))
        selected_flows: dict[Hashable, Tensor] = {}
        if self.link_sets:
            files["select_link.csv"], selected_flows = _select_links(result, self.link_sets)
            columns |= {f"select_{name}": flows for name, flows in selected_flows.items()}
        if settings.plot:
            files = {**self._figures(result, selected_flows), **files}  # the caller's replace ours

        for period in periods_of(result).values():
            _warn_of_gridlock(period)
        files = result_files(result, self._formats, self._skims, settings.routes, columns, files)
        return Run(result, settings.folder, files, summary, shortfalls)

    @property
    def _formats(self) -> list[str]:
        formats = [name for name in FORMATS if getattr(self.settings, name)]
        return list(dict.fromkeys([*formats, "omx"])) if self.settings.skim_names else formats

    @property
    def _skims(self) -> SkimOptions:
        given = self.settings
        wanted = given.skim or given.skims
        return SkimOptions.of(wanted, given.skim_names, given.intrazonal_skims, bool(self.periods))

    def _counted(self, result: Result) -> dict[str | None, tuple[Result, Counts]]:
        """The whole result under None, and each period, with their counts if they have any."""
        pairs: dict[str | None, tuple[Result, Counts]] = {None: (result, _with_sites(self.counts))}
        for name, counts in self.period_counts.items():
            pairs[name] = periods_of(result)[name], _with_sites(counts)
        return {name: pair for name, pair in pairs.items() if pair[1]}

    def _analysis_names(self) -> Iterator[str]:
        if self.counts or self.period_counts:
            yield from ("count_sites.csv", "validation.csv")
        if self.settings.sensitivity and self.network.turn_links is not None:
            yield "turn_sensitivity.csv"
        if self.zone_pairs:
            yield "routes.csv"
        if self.link_sets:
            yield "select_link.csv"

    def _figures(
        self, result: Result, selected_flows: Mapping[Hashable, Tensor]
    ) -> dict[str, Figure]:
        from .. import plot

        zoom = self.settings.zoom
        figures = {
            "convergence.png": plot.convergence(result),
            "trip_costs.png": plot.trip_costs(result),
        }
        counted = {f"_{name}" if name else "": x for name, x in self._counted(result).items()}
        for suffix, pair in counted.items():
            figures |= count_figures(f"counts{suffix}", plot.counts, *pair)
        if not has_coordinates(self.network):
            fault = "No map was drawn, since the nodes have no coordinates. Give them with "
            warn(fault, Option("nodes"), ".")
            return figures
        figures["map.png"] = plot.flow_map(result, zoom=zoom)
        for name in self.periods:
            figures[f"map_{name}.png"] = plot.flow_map(periods_of(result)[name], zoom=zoom)
        for suffix, pair in counted.items():
            figures |= count_figures(f"errors{suffix}", partial(plot.error_map, zoom=zoom), *pair)
        # The files are numbered, since an id may not suit a file's name.
        for number, (label, ids) in enumerate(self.link_sets.items(), 1):
            which = "link" if len(ids) == 1 else "any of"
            title = f"The trips that use {which} {some(ids, most=3)}"
            figure = plot.flow_map(result, selected_flows[label], title=title, mark=ids, zoom=zoom)
            figures[f"select_link_{number}.png"] = figure
        return figures


def plan_for(
    scenario: Scenario,
    settings: OutputSettings,
    more_names: Iterable[str] = (),
    fits_counts: bool = False,
) -> OutputPlan:
    """The last step of reading a study: its counts, and the links and zones that outputs name.

    The caller will add files of ``more_names``.
    """
    inputs = scenario.inputs
    # A day lists turns if any of its periods does.
    with_turns = (x for x in scenario.periods.values() if x.turn_links is not None)
    plan = OutputPlan(settings, next(with_turns, inputs.network), [*scenario.periods])
    if settings.counts is not None:
        plan.counts = inputs.counts(settings.counts, fits_counts)
        if plan.periods:
            plan.counts = _without_geh(plan.counts)
    for name, of_period in scenario.by_period.items():
        if of_period.period.counts is not None:
            plan.period_counts[name] = _period_counts(of_period, of_period.period.counts)
            merge_readings(inputs.report.readings, of_period.report.readings, name)
    for text in settings.select_link:
        with inputs.report.catching():
            ids = _link_ids(inputs.network, text)
            plan.link_sets[name_of_set(ids)] = ids
    for origin, destination in settings.list_routes:
        with inputs.report.catching():
            pair = _zone_id(inputs.network, origin), _zone_id(inputs.network, destination)
            if pair not in plan.zone_pairs:
                plan.zone_pairs.append(pair)

    has_modes = any(isinstance(model.demand, Modes) for model in scenario.models)
    classes = [user.name for user in scenario.study.classes]
    plan.require_possible(more_names, classes=classes, modes=has_modes)
    if inputs.report.ok:
        inputs.refuse_idle_choices(scenario.study.reading)
        for of_period in scenario.by_period.values():
            of_period.refuse_idle_choices(of_period.period.reading)
    return plan


def _period_counts(inputs: Inputs, path: Path) -> Counts:
    counts = inputs.counts(path, fitted=False)
    if any(sites.daily for sites in counts.values()):
        inputs.source(path).fail("has a day's counts. Name it above the periods, and not in one.")
    return counts if inputs.study.network.hours == 1 else _without_geh(counts)


def _without_geh(counts: Counts) -> Counts:
    """GEH is a measure for the counts of one hour."""
    return {name: dataclasses.replace(sites, daily=True) for name, sites in counts.items()}


def _by_period_and_class(tables: Mapping[str | None, pd.DataFrame]) -> pd.DataFrame:
    """One table. The whole day has a blank period, as all traffic has a blank class."""
    table = stacked(tables, "period")
    return table.fillna({"class": ""}) if "class" in table else table


def _link_sensitivities(result: Equilibrium) -> dict[str, pd.Series]:
    if not result.converged:  # they would finish the solve, past the user's limits
        raise ConvergenceError("They need a converged result.")
    table = sensitivity(result)
    known = result.to_frame().columns
    return {name: table[name] for name in table if name not in known}


def _warn_of_gridlock(result: Equilibrium) -> None:
    """A slip in a unit or a factor gives a true equilibrium of absurd input."""
    flows = array(result.flows)
    used = flows > 0
    time = flows[used] @ array(result.times)[used]
    free_flow_time = flows[used] @ array(result.network.free_flow_time)[used]
    if result.converged and time > _GRIDLOCK * free_flow_time > 0:
        warn(
            f"Trips take {time / free_flow_time:.3g} times their free-flow time. Check that the "
            "trips and the capacities cover the same period, and each class's share and pce."
        )


# Who goes which way.


def _link_ids(network: Network, text: str) -> list[Hashable]:
    """One link's id, or several between commas. An id may itself hold a comma."""
    links = Index(network.link_ids)
    ids = [typed_id(links, text)]
    if ids[0] not in network.link_ids and text.strip(", "):
        ids = [typed_id(links, part) for part in text.split(",") if part.strip()]
    named_links(network, ids, "the selected links")  # which refuses any in doubt
    return list(dict.fromkeys(ids))


def _zone_id(network: Network, text: str) -> Hashable:
    (place,) = Index(network.zone_ids).find([text])
    if place < 0:
        place = place_of(text, network.zone_ids, "zone")  # which refuses an unknown one
    return network.zone_ids[place]


def _select_links(
    result: Result, link_sets: Mapping[Hashable, list[Hashable]]
) -> tuple[pd.DataFrame, dict[Hashable, Tensor]]:
    """A table of the trips that use each set of links, and those trips' flows on every link."""
    flows: dict[Hashable, Tensor] = {}

    def of_period(period: Equilibrium) -> pd.DataFrame:
        tables = {}
        for label, ids in link_sets.items():
            trips, on_links, pairs = selected_by_pair(period, ids, None)
            flows[label] = flows.get(label, 0) + on_links
            columns = {"trips": trips}
            for name in period.classes:
                columns[f"trips_{name}"] = selected_by_pair(period, ids, name)[0]
            tables[label] = pair_table(period.network.zone_ids, columns, trips > 0, pairs)
        return pd.concat(tables, names=["link_id"]).reset_index(level=0)

    return by_period(result, of_period), flows


def _route_table(result: Equilibrium, pairs: Iterable[tuple[Hashable, Hashable]]) -> pd.DataFrame:
    """Each pair's routes, class by class, with their nodes and links as text."""
    tables = []
    for origin, destination in pairs:
        table = pair_routes(result, origin, destination)
        for name in ("nodes", "links"):  # the long columns go last
            table[name] = [" > ".join(map(str, ids)) for ids in table.pop(name)]
        table.insert(0, "origin", [origin] * len(table))
        table.insert(1, "destination", [destination] * len(table))
        tables.append(table)
    # An empty table would change the columns' types, but the header needs at least one.
    return pd.concat([table for table in tables if len(table)] or tables, ignore_index=True)


# Figures. They import matplotlib, which is optional and slow to load.


def count_figures(
    stem: str, draw: Callable[..., Figure], result: Result, counts: Counts
) -> dict[str, Figure]:
    """A figure for all traffic and one for each class, as far as they were counted."""
    suffixes: dict[str | None, str] = {
        name: f"_class_{k}" for k, name in enumerate(class_names(result), 1)
    }
    return {
        f"{stem}{suffixes.get(name, '')}.png": draw(result, sites, user_class=name)
        for name, sites in _with_sites(counts).items()
    }


def _with_sites(counts: Counts) -> dict[str | None, Sites]:
    return {name: sites for name, sites in counts.items() if len(sites)}


def _require_view(network: Network, zoom: float | tuple[float, ...]) -> None:
    from ..plot.streets import window

    require_coordinates(network, "A zoom")
    points, _ = joined(link_shapes(network))
    window(points, zoom, points)
