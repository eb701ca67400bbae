"""Carrying out a study: solve it, fit it to observations, or compare it with its base.

Each function reads all its inputs, refuses impossible outputs, does its work, and returns the files
unwritten. A solve that stops short raises nothing: its result is marked, and the run says why.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import pandas as pd
from torch import Tensor

from ..analysis.benefits import MONEY
from ..analysis.compare import Comparison, compare
from ..analysis.geometry import has_coordinates, road_links
from ..analysis.measures import (
    Result,
    array,
    label_links,
    mode_totals,
    part_of,
    total_cost,
)
from ..day import Day
from ..demand import Gravity
from ..equilibrium import Equilibrium
from ..errors import (
    ConvergenceError,
    InputError,
    Message,
    Option,
    recording_warnings,
    warn,
)
from ..io.archive import archive_in, load_result
from ..io.matrices import pair_values_in
from ..io.report import Report, reading
from ..io.results import comparison_files, comparison_summary, pair_table, units
from ..io.staging import note_input, require_writable
from ..io.trips import demand_in
from ..io.writers import Content
from ..network import Network
from ..numerics.inputs import with_fields
from ..planning.edits import LINK_OPTIONS, Periods, Projects, projects_in
from ..planning.projects import Choice, Schemes, TollMultiple, require_budget
from ..planning.trials import free_flow_costs
from ..solving.calls import solve
from .demand_models import ClassModel, Scenario
from .loading import Inputs, of_class
from .model_file import read_model_file
from .notation import MatrixFile
from .outputs import OutputPlan, Run, count_figures, plan_for
from .settings import (
    CalibrationSettings,
    ComparisonSettings,
    EstimationSettings,
    OutputSettings,
    Study,
    Task,
    stated,
)

if TYPE_CHECKING:
    from ..planning.calibrate import Calibration
    from ..planning.estimate import Estimate
    from ..planning.trials import Fit
    from ..user_class import UserClass

T = TypeVar("T")

COMPARISON_INDEX = "comparison.json"
_NOT_OF_CLOSURES = ["link_id", "cost", "benefit_cost_ratio"]  # of the columns of a ranking

# Of the trips that would leave their zone if costs did not matter, no real city keeps more at home.
_MOST_KEPT_HOME = 0.6
# The mean cost of a trip over gamma, which in real cities is about 1 to 4.
_MOST_COST_OVER_GAMMA = 20


def load_model(file: Path) -> Scenario:
    """A model file's periods, classes and options, read and ready to be solved."""
    study, outputs = read_model_file(file)
    with reading() as report:
        return Scenario(study, Task.RUN, report, outputs.skim)


def solve_study(study: Study, task: Task, outputs: OutputSettings) -> Run:
    """Find a study's equilibrium, for the task ``ASSIGN``, ``TWO_STAGE`` or ``RUN``."""
    with recording_warnings() as warnings:
        with _reading(outputs) as report:
            scenario = Scenario(study, task, report, outputs.skim)
            plan = plan_for(scenario, outputs)
        result, shortfall = _attempt(scenario.solve)
        summary = {}
        if any(model.kind != "matrix" for model in scenario.models) or mode_totals(result):
            summary["distribution"] = _distribution(result, scenario)
        return _finish(scenario, plan, result, shortfall, {}, summary, warnings)


@contextmanager
def _reading(outputs: OutputSettings) -> Iterator[Report]:
    """A report for all that is done before a solve, which ends in one error if it has any."""
    require_writable(outputs.folder)
    with reading() as report:
        yield report


def _attempt(
    solver: Callable[..., T], *arguments: object, **options: object
) -> tuple[T, Message | None]:
    """A solve's result, and why it stopped short if it did."""
    try:
        return solver(*arguments, **options), None
    except ConvergenceError as error:
        if not isinstance(error.result, Equilibrium | Day | Choice | pd.DataFrame):
            raise
        return cast("T", error.result), error.message


def _finish(
    scenario: Scenario,
    plan: OutputPlan,
    result: Result,
    shortfall: Message | None,
    files: Mapping[str, Content],
    summary: Mapping[str, object],
    warnings: list[Message],
) -> Run:
    """The run, with what only the study knows: its files, shares, dropped trips and warnings."""
    inputs = scenario.inputs
    result = _with_dropped(result, scenario)
    readings = {path: how for path, how in inputs.report.readings.items() if str(how)}
    origins: dict[str, object] = {
        "inputs": {role: path.absolute() for role, path in inputs.paths.items()},
        "reading": {path: asdict(how) for path, how in readings.items()},
    }
    if scenario.study.classes or scenario.periods:
        origins["shares"] = {model.name: model.share for model in scenario.models}
        origins["prices"] = {user.name: user.prices for user in scenario.study.classes}
    if scenario.study.network.hours is not None:
        origins["hours"] = scenario.study.network.hours
    run = plan.run(result, shortfall, files, {**origins, **summary})
    run.summary["warnings"] = list(dict.fromkeys(map(str, [*warnings, *run.shortfalls])))
    taken = {base.path: list(dict.fromkeys(base.taken)) for base in inputs.bases.loaded.values()}
    return replace(run, taken=taken, readings=readings)


def _with_dropped(result: Result, scenario: Scenario) -> Result:
    """The result, as if the solve had dropped the trips that the readers left out."""
    dropped = scenario.inputs.dropped
    if not any(dropped.values()):
        return result
    # Only elastic trips have a price at which they are given up, so losing others is never a gain.
    losers = [m.name for m in scenario.models if dropped.get(m.name) and m.kind != "elastic"]
    total = result.dropped + sum(dropped.values())
    parts: dict[str, Any] = dict(result.purposes if isinstance(result, Day) else result.classes)
    for name in parts.keys() & losers:
        parts[name] = with_fields(parts[name], surplus=parts[name].surplus - math.inf)
    if isinstance(result, Day):
        return replace(result, dropped=total, purposes=parts)
    surplus = result.surplus - math.inf if losers else result.surplus
    # `replace` would read, and so make, the dense matrices of sparse trips.
    parts = {name: with_fields(part, _source=None) for name, part in parts.items()}
    return with_fields(result, dropped=total, surplus=surplus, classes=parts)


# What the trips look like, where they respond to costs.


def _distribution(result: Result, scenario: Scenario) -> dict[str, dict[str, float]]:
    """For each class or purpose with trips by road: their mean cost, and the share within zones."""
    facts = {}
    for model in scenario.models:
        if isinstance(result, Day):
            part = result.purposes[model.name or ""]
            trips, paid = part.demand, float((part.demand * part.skims)[part.demand > 0].sum())
        else:
            trips, paid = part_of(result, model.name).demand, total_cost(result, model.name)
        if not (total := float(trips.sum())):
            continue
        if model.pair_costs is not None:
            paid += float((trips * model.pair_costs)[trips > 0].sum())
        mean_cost = paid / total
        within_zones = float(trips.trace()) / total
        facts[model.name or "all"] = {"mean_cost": mean_cost, "within_zones": within_zones}
        if model.kind != "matrix":
            _warn_of_absurd_trips(model, trips, mean_cost, within_zones)
    return facts


def _warn_of_absurd_trips(
    model: ClassModel, trips: Tensor, mean_cost: float, within_zones: float
) -> None:
    """The usual slip is to give the deterrence β, such as 0.1, for its inverse γ."""
    gamma = model.settings.gamma
    assert gamma is not None
    advice = "Gamma is in units of cost, about that of a mean trip."
    if gamma < 1:
        advice += f" If {gamma:g} is a deterrence (beta), gamma is its inverse, {1 / gamma:.4g}."
    within_by_chance = float(trips.sum(1) @ trips.sum(0) / trips.sum() ** 2)
    kept_home = within_zones - within_by_chance
    if model.kind == "gravity" and kept_home > _MOST_KEPT_HOME * (1 - within_by_chance) > 0:
        warn(
            f"{within_zones:.1%} of the trips{of_class(model.user)} stay within their zone, which "
            f"no city does. {advice} Give such trips a cost with ",
            Option("intrazonal_costs"),
            ", or pass ",
            Option("intrazonal", False),
            ".",
        )
    elif mean_cost > _MOST_COST_OVER_GAMMA * gamma:
        warn(
            f"The mean trip{of_class(model.user)} costs {mean_cost / gamma:,.0f} times gamma, so "
            f"the least difference in cost decides where trips go. {advice}"
        )


# Fits. They import SciPy's optimisers, which a plain solve need not wait for.


def calibrate_study(
    study: Study, settings: CalibrationSettings, outputs: OutputSettings
) -> tuple[Run, Calibration]:
    """Fit the gamma of a study's gravity model, and solve the two-stage model with it."""
    from ..planning.calibrate import calibrate

    names = ["calibration.csv", "distribution.csv"]
    with recording_warnings() as warnings:
        with _reading(outputs) as report:
            scenario = Scenario(study, Task.CALIBRATE, report, outputs.skim)
            targets = _calibration_targets(scenario.inputs, settings)
            factors = [] if settings.bands is None else ["k_factors.csv"]
            plan = plan_for(scenario, outputs, names + factors)
        models = cast("Gravity | list[UserClass]", scenario.demand)  # this task has no other kinds
        fit = calibrate(scenario.network, models, **targets, **_fit_options(scenario))

        files: dict[str, Content] = dict(zip(names, (fit.history, fit.distribution), strict=True))
        if fit.factors is not None:
            zone_ids = scenario.network.zone_ids
            files["k_factors.csv"] = pair_table(zone_ids, {"factor": fit.factors}, fit.factors >= 0)
        if outputs.plot and "observed" in targets:
            from .. import plot

            observed = targets["observed"].cpu() * (fit.result.demand.cpu() > 0)
            files["trip_costs.png"] = plot.trip_costs(fit.result, observed)
        facts = {"gamma": fit.gamma, "mean_cost": fit.mean_cost, "target": fit.target}
        return _finish(scenario, plan, *_outcome(fit), files, {"calibration": facts}, warnings), fit


def _calibration_targets(inputs: Inputs, settings: CalibrationSettings) -> dict[str, Any]:
    """The options of :func:`torcheq.calibrate` for these settings, with their files read."""
    targets = stated(settings)
    if settings.observed is not None:
        unreachable = inputs.study.solver.unreachable
        observed = inputs.read(demand_in, "observed", settings.observed, unreachable=unreachable)
        targets["observed"] = observed
    elif settings.mean_cost is None:
        targets["observed"] = _demand_as_observed(inputs)
    if isinstance(settings.distances, MatrixFile):
        distances = inputs.read(pair_values_in, "distances", settings.distances)
        distances.diagonal().nan_to_num_(posinf=0.0)  # a list of pairs often leaves those out
        targets["distances"] = distances
    elif settings.distances == "free-flow":
        targets["distances"] = free_flow_costs(inputs.network)
    return targets


def _demand_as_observed(inputs: Inputs) -> Tensor:
    advice = Message("Say what to fit, with ", Option("mean_cost"), " or ", Option("observed"), ".")
    if inputs.study.classes:
        raise InputError("With user classes, DEMAND is not taken as observed. ", advice)
    if inputs.holds_totals(None):
        raise InputError(f"{inputs.study.demand_file} holds zone totals, not trips. ", advice)
    return inputs.trips(None)


# The tables of an estimate: each one's file, and its attribute.
_ESTIMATE_TABLES = {
    "count_fit.csv": "links",
    "estimation.csv": "history",
    "trip_totals.csv": "totals",
    "trip_ends.csv": "trip_ends",
    "trip_lengths.csv": "lengths",
}


def estimate_study(
    study: Study, settings: EstimationSettings, outputs: OutputSettings
) -> tuple[Run, Estimate]:
    """Adjust a study's trips to the counts of ``outputs``, and assign them."""
    from ..planning.estimate import estimate

    if outputs.counts is None:
        advice = " is missing. It names a table of links and their counts."
        raise InputError(Option("counts"), advice)
    with recording_warnings() as warnings:
        with _reading(outputs) as report:
            scenario = Scenario(study, Task.ESTIMATE, report, outputs.skim)
            plan = plan_for(scenario, outputs, _ESTIMATE_TABLES, fits_counts=True)
        prior = cast("Tensor | list[UserClass]", scenario.demand)  # this task has no other kinds
        options = stated(settings) | _fit_options(scenario)
        fit = estimate(scenario.network, prior, plan.counts, **options)

        files = {name: getattr(fit, table) for name, table in _ESTIMATE_TABLES.items()}
        if outputs.plot:
            from .. import plot

            files |= count_figures("counts_before", plot.counts, fit.prior, plan.counts)
        facts = fit.statistics.to_dict("index") | {"stalled": fit.stalled}
        return _finish(scenario, plan, *_outcome(fit), files, {"estimation": facts}, warnings), fit


def _fit_options(scenario: Scenario) -> dict[str, Any]:
    fixed = [user.name for user in scenario.study.classes if user.fixed]
    return scenario.options | {"fixed": fixed, "strict": False}


def _outcome(fit: Fit) -> tuple[Equilibrium, Message | None]:
    """A fit's equilibrium, which counts as converged only if the fit does, and why it does not."""
    if fit.failure is None:
        return fit.result, None
    return replace(fit.result, converged=False, failures={(): str(fit.failure)}), fit._message


# Projects.


def rank_study(study: Study, outputs: OutputSettings) -> Run:
    """Rank a study's projects, or the closures of its busiest links. The result is the base."""
    count = study.projects.closures
    if (count is None) == (study.projects.projects is None):
        raise InputError("Say what to rank: ", Option("projects"), " or ", Option("closures"), ".")
    with recording_warnings() as warnings:
        with _reading(outputs) as report:
            scenario = Scenario(study, Task.RUN, report, outputs.skim)
            projects = None if count else _read_projects(scenario)
            plan = plan_for(scenario, outputs, ["ranking.csv"])
        if projects is None:
            base = scenario.options["start"] = scenario.solve()
            busiest = _busiest_links(base, count or 0)
            projects = Projects.closures(_networks(scenario), busiest["link_id"].tolist())
        schemes = Schemes(projects, _demand_on_projects(scenario), scenario.options)
        ranking, shortfall = _attempt(schemes.ranking)

        facts = {"unit": _unit_of_benefit(schemes), "error": schemes.noise}
        files: dict[str, Content] = {"ranking.csv": ranking}
        if count:
            files["ranking.csv"] = _by_harm(ranking, busiest)
        if outputs.plot and has_coordinates(scenario.network):
            from ..plot.maps import project_map

            title = "The harm of closing each link" if count else "The benefit of each project"
            files["projects.png"] = project_map(
                *projects.links(), ranking, title, _unit_of_benefit(schemes), outputs.zoom
            )
        return _finish(
            scenario, plan, *_marked(schemes.base, shortfall), files, {"ranking": facts}, warnings
        )


def choose_study(study: Study, outputs: OutputSettings) -> Run:
    """Choose among a study's projects. The result has the chosen ones built."""
    budget, max_solves = study.projects.budget, study.projects.max_solves
    if budget is None:
        raise InputError(Option("budget"), " is missing. It is in the unit of the projects' costs.")
    require_budget(budget, max_solves)
    with recording_warnings() as warnings:
        with _reading(outputs) as report:
            scenario = Scenario(study, Task.RUN, report, outputs.skim)
            projects = _read_projects(scenario)
            plan = plan_for(scenario, outputs, ["sets.csv"])
        schemes = Schemes(projects, _demand_on_projects(scenario), scenario.options)
        choice, shortfall = _attempt(schemes.choice, budget, max_solves)

        names = [" + ".join(map(str, names)) for names in choice.sets["projects"]]
        files: dict[str, Content] = {"sets.csv": choice.sets.assign(projects=names)}
        if outputs.plot and has_coordinates(scenario.network):
            from .. import plot

            figure = plot.difference_map(choice.base, choice.result, match="id", zoom=outputs.zoom)
            files["difference.png"] = figure
        facts = {name: getattr(choice, name) for name in ("projects", "cost", "benefit", "optimal")}
        facts |= {"budget": budget, "unit": _unit_of_benefit(schemes)}
        plan.network = choice.result.network  # the new links follow the others
        return _finish(
            scenario, plan, *_marked(choice.result, shortfall), files, {"choice": facts}, warnings
        )


def _networks(scenario: Scenario) -> Periods:
    return dict(scenario.periods.items()) if scenario.periods else {None: scenario.network}


def _read_projects(scenario: Scenario) -> Projects:
    """A table of projects is in the terms of the network's file, such as its units and hours."""
    inputs, path = scenario.inputs, scenario.study.projects.projects
    if path is None:
        raise InputError(Option("projects"), " is missing. It names a table of edits and costs.")
    inputs.paths["projects"] = path
    options = {}
    for name in (networks := _networks(scenario)):
        settings = (inputs if name is None else scenario.by_period[name]).study.network
        options[name] = {key: x for key, x in stated(settings).items() if key in LINK_OPTIONS}
    return projects_in(inputs.source(path), None, networks, options)


def _demand_on_projects(scenario: Scenario) -> Any:
    """A class that pays a multiple of each toll pays that of a project's too."""
    classes = []
    for user, settings in zip(scenario.classes, scenario.study.classes, strict=True):
        tolls: Any = user.toll if scenario.periods else {None: user.toll}
        for name in _networks(scenario):
            inputs = scenario.inputs if name is None else scenario.by_period[name]
            (then,) = (other for other in inputs.study.classes if other.name == settings.name)
            if then.toll is None and then.toll_multiple is not None:
                tolls = tolls | {name: TollMultiple(then.toll_multiple)}
        classes.append(replace(user, toll=tolls if scenario.periods else tolls[None]))
    return classes or scenario.demand


def _busiest_links(base: Result, count: int) -> pd.DataFrame:
    """Those with the most vehicles, other than centroid connectors."""
    network = base.network
    links = label_links(network).assign(vehicles=array(base.vehicles))
    links = links[road_links(network) & (links["vehicles"] > 0)]
    if links.empty:
        raise InputError(
            "No link but the zones' connectors has traffic, so there is none to close."
        )
    return links.nlargest(count, "vehicles")


def _by_harm(ranking: pd.DataFrame, links: pd.DataFrame) -> pd.DataFrame:
    """A ranking of closures, from the worst, with each one's link."""
    ranking = ranking[::-1].rename(columns={"project": "link_id"})
    table = links.set_index("link_id").loc[ranking["link_id"]].reset_index()
    return table.join(ranking.reset_index(drop=True).drop(columns=_NOT_OF_CLOSURES))


def _unit_of_benefit(schemes: Schemes) -> str:
    if schemes.unit == MONEY:
        return "the tolls' unit of money"
    return f"vehicle-{units(schemes.base)['cost'] or 'time'}"


def _marked(result: Result, shortfall: Message | None) -> tuple[Result, Message | None]:
    """A run has converged only if the solves of all its projects have."""
    if shortfall is None:
        return result, None
    if isinstance(result, Day):  # whose status is that of its periods
        periods = {name: replace(x, converged=False) for name, x in result.periods.items()}
        return replace(result, periods=periods), shortfall
    return replace(result, converged=False), shortfall


# A scheme against its base.


class ComparisonRun(NamedTuple):
    """A comparison of two saved results, and its files if a folder was named for them."""

    comparison: Comparison
    files: dict[str, Content]
    summary: dict[str, Any]


def compare_folders(base: Path, scheme: Path, settings: ComparisonSettings) -> ComparisonRun:
    if settings.out is not None:
        require_writable(settings.out)
    before = load_result(base)
    after = load_result(scheme)
    for path in (base, scheme):
        note_input(archive_in(path))
    comparison = compare(before, after, match=settings.match)

    files = {}
    if settings.out is not None:
        formats = [name for name in ("geojson", "gpkg", "xlsx") if getattr(settings, name)]
        files = comparison_files(comparison, before, after, formats)
    if settings.plot:
        from .. import plot

        figure = plot.difference_map(before, after, match=settings.match, zoom=settings.zoom)
        files["difference.png"] = figure
    summary = {"base": base, "scheme": scheme, "units": units(after)}
    return ComparisonRun(comparison, files, summary | comparison_summary(comparison))


# The demonstration.


def solve_demo(size: int, seed: int, gamma: float, outputs: OutputSettings, progress: bool) -> Run:
    """Solve the two-stage model on a generated city, whose own files go beside the results."""
    from ..datasets import city

    network, trips = city(size, seed)
    files = _city_files(network, trips)
    plan = OutputPlan(outputs, network)
    require_writable(outputs.folder)
    plan.require_possible(files)
    model = Gravity(trips.sum(1), trips.sum(0), gamma, intrazonal=False)
    result, shortfall = _attempt(solve, network, model, gap=1e-10, progress=progress)
    return plan.run(result, shortfall, files, {"inputs": {}})


# A day in the generated city, whose own trips are those of the morning's peak hour.
_PEAK_HOURS_IN_DAY = 10
_CITY_MODEL = """\
# A day in the generated city. Solve it with: torcheq run model.toml --out day
network = "city_links.csv"
nodes = "city_nodes.csv"
through_zones = false
length_unit = "km"
time_unit = "min"

demand = "city_zones.csv"
intrazonal = false

[periods.am]
hours = 2

[periods.midday]
hours = 6

[periods.pm]
hours = 2

[purposes.work]
share = 0.45
gamma = 10
outward = { am = 0.4, midday = 0.1 }
returning = { midday = 0.15, pm = 0.35 }
occupancy = 1.1

[purposes.other]
share = 0.55
gamma = 6
outward = { am = 0.05, midday = 0.4, pm = 0.05 }
returning = { midday = 0.4, pm = 0.1 }
occupancy = 1.5
"""


def _city_files(network: Network, trips: Tensor) -> dict[str, Content]:
    ends = {"productions": array(trips.sum(1)), "attractions": array(trips.sum(0))}
    zones = pd.DataFrame({name: _PEAK_HOURS_IN_DAY * totals for name, totals in ends.items()})
    zones.insert(0, "zone", network.zone_ids)
    links = label_links(network).assign(link_type=network.link_type)
    for name in ("length", "free_flow_time", "capacity", "alpha", "beta", "toll"):
        links[name] = array(getattr(network, name))
    assert network.coordinates is not None
    x, y = array(network.coordinates).T
    return {
        "city_links.csv": links,
        "city_nodes.csv": pd.DataFrame({"node_id": network.node_ids, "x": x, "y": y}),
        "city_trips.csv": pair_table(network.zone_ids, {"trips": trips}, trips > 0),
        "city_zones.csv": zones.round(6),
        "model.toml": lambda file: file.write(_CITY_MODEL.encode()),
    }
