"""The reports that the commands print. Each is a few paragraphs, most of them short tables."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ..analysis.benefits import COST, MONEY
from ..analysis.compare import Comparison
from ..analysis.measures import (
    Result,
    by_period,
    class_names,
    mode_totals,
    periods_of,
    traffic_totals,
    travel_totals,
)
from ..day import Day
from ..io.report import Reading
from ..io.results import link_table
from ..io.staging import SUMMARY
from ..study.outputs import Run

if TYPE_CHECKING:
    from ..planning.calibrate import Calibration
    from ..planning.estimate import Estimate

# The rows of a printed table. The files have them all.
_FEW_ROWS = 5
_SOME_ROWS = 10
_MANY_ROWS = 20

_LINE_WIDTH = 90
_ROUTE_WIDTH = 60

_LINK_COLUMNS = ["link_id", "from_node", "to_node", "flow", "time", "cost", "volume_capacity"]


def describe_run(run: Run, lead: str) -> str:
    """The report of a solve. ``lead`` is the command's own part, which goes first."""
    result = run.result
    paragraphs = [lead]
    for base, settings in run.taken.items():
        if settings:
            paragraphs.append(textwrap.fill(f"As in {base}: {'; '.join(settings)}.", _LINE_WIDTH))
    if isinstance(distribution := run.summary.get("distribution"), Mapping):
        paragraphs += [_distribution(result, distribution), _mode_shares(result)]
    paragraphs += [_status(result), _totals(result)]
    if mode_totals(result):
        trips = [f"{name} {_number(total)}" for name, total in mode_totals(result).items()]
        paragraphs.append(f"Trips by other modes: {', '.join(trips)}.")
    links = by_period(result, lambda period: link_table(period)[_LINK_COLUMNS])
    fullest = links.nlargest(_FEW_ROWS, "volume_capacity")
    paragraphs.append(f"The fullest links:\n{_table(fullest)}")
    if isinstance(validation := run.files.get("validation.csv"), pd.DataFrame):
        paragraphs.append(_validation(validation))
    if isinstance(routes := run.files.get("routes.csv"), pd.DataFrame):
        paragraphs.append(_routes(routes))
    paragraphs += [_readings(run.readings), describe_files(run.folder, [SUMMARY, *run.files])]
    return "\n\n".join(filter(None, paragraphs))


def _readings(readings: Mapping[Path, Reading]) -> str:
    lines = (f"{path}: {how}" for path, how in readings.items())
    wrap = textwrap.TextWrapper(_LINE_WIDTH, subsequent_indent="  ", break_long_words=False)
    return "\n".join(map(wrap.fill, lines))


def describe_files(folder: Path, names: Iterable[str]) -> str:
    lines = textwrap.fill(", ".join(sorted(names)), _LINE_WIDTH)
    return f"Wrote to {folder}:\n{textwrap.indent(lines, '  ')}"


def _distribution(result: Result, by_class: Mapping[str, Mapping[str, float]]) -> str:
    lines = []
    for name, facts in by_class.items():
        owner = f" of class {name}" if class_names(result) else ""
        if isinstance(result, Day):
            owner = f" of purpose {name}"
        lines.append(
            f"The mean trip{owner} costs {facts['mean_cost']:.4g}, and "
            f"{facts['within_zones']:.1%} of trips stay within their zone."
        )
    return "\n".join(lines)


def _mode_shares(result: Result) -> str:
    if not mode_totals(result):
        return ""
    by_road = result.trips.values() if isinstance(result, Day) else [result.demand]
    totals = {"by road": sum(float(trips.sum()) for trips in by_road)}
    totals |= {f"by {name}": total for name, total in mode_totals(result).items()}
    trips = pd.Series(totals)
    shares = (trips / trips.sum()).map("{:.1%}".format)
    return _table(pd.DataFrame({"trips": trips, "share": shares}), index=True)


def _status(result: Result) -> str:
    network = result.network
    status = "Converged" if result.converged else "NOT converged"
    residual = f", residual {result.residual:.1e}" if result.residual else ""
    return (
        f"{network.num_zones:,} zones, {network.num_nodes:,} nodes, {network.num_links:,} links.\n"
        f"{status}: gap {result.gap:.1e}{residual} at iteration {result.iterations:,} "
        f"of {result.method!r}, after {result.seconds:.2f} s. "
        f"Objective {float(result.objective):,.6f}."
    )


def _totals(result: Result) -> str:
    classes = class_names(result)
    periods = {name: period for name, period in periods_of(result).items() if name}
    rows = [*map(traffic_totals, periods.values())]
    rows += [traffic_totals(result, name) for name in (*classes, None)]
    labels = [*periods, *classes, "all (flow in pce)" if classes else "all"]
    travel = [f"{name} {_number(total)}" for name, total in travel_totals(result).items()]
    return f"{_table(pd.DataFrame(rows, labels), index=True)}\nAll vehicles: {', '.join(travel)}."


def _validation(fit: pd.DataFrame) -> str:
    """The table of ``validation.csv`` in short, by period and class."""
    whose = [fit.get(column, pd.Series("", fit.index)) for column in ("class", "period")]
    return "\n\n".join(
        f"Against the counts{f' of {name}' if name else ''}{f' in {period}' if period else ''}, "
        f"in vehicles:\n{_fit_table(rows)}"
        for (name, period), rows in fit.groupby(whose, sort=False)
    )


def _fit_table(fit: pd.DataFrame) -> str:
    shown = fit[["sites", "count", "flow"]].copy()
    shown["model/count"] = fit["model_over_count"]
    shown["%RMSE"] = fit["percent_rmse"]
    shown["R2"] = fit["r_squared"]
    if fit["mean_geh"].notna().any():  # which is for hourly counts
        shown["mean GEH"] = fit["mean_geh"]
        shown["GEH<5"] = fit["geh_below_5"].map("{:.0%}".format)
    prefixes = {"all": "", "screenline": "screenline ", "link_type": "type ", "volume": "count "}
    groups = zip(fit["by"], fit["group"], strict=True)
    shown.index = [f"{prefixes[by]}{group}" for by, group in groups]
    return _table(shown, index=True)


def _routes(routes: pd.DataFrame) -> str:
    nodes = [textwrap.shorten(text, _ROUTE_WIDTH, placeholder=" ...") for text in routes["nodes"]]
    shown = _first_rows(routes.drop(columns="links").assign(nodes=nodes), _SOME_ROWS)
    return f"The routes:\n{shown or '  None connects these zones.'}"


# Fits.


def describe_calibration(fit: Calibration, folder: Path) -> str:
    bands = fit.distribution
    shown = bands[["from", "to"]].map("{:g}".format)
    for name in ("observed", "modelled"):
        if name in bands:
            shown[name] = bands[f"{name}_share"].map("{:.1%}".format)
    advice = ""
    if fit.factors is not None:
        shown["factor"] = bands["factor"].map("{:.4g}".format)
        advice = (
            f"\n\nTo use the fit, add to two-stage's flags: --gamma {fit.gamma:.8g} "
            f"--k-factors {folder / 'k_factors.csv'}"
        )
    status = "Fitted" if fit.converged else "NOT fitted:"
    return (
        f"{status} gamma {fit.gamma:.6g}, at solve {len(fit.history)}. The mean trip costs "
        f"{fit.mean_cost:.6g}, against {fit.target:.6g} observed.\n\n"
        f"The shares of the trips by distance:\n{_table(shown)}{advice}"
    )


def describe_estimate(fit: Estimate) -> str:
    status = "Fitted" if fit.converged else "NOT fitted"
    if fit.stalled:
        status = "Stalled in fitting"
    statistics = fit.statistics.copy()
    statistics["geh_below_5"] = statistics["geh_below_5"].map("{:.0%}".format, "ignore")
    statistics.columns = ["RMSE", "mean GEH", "max GEH", "GEH < 5", "trips"]
    headline = f"{status} to {len(fit.links):,} counts, at solve {len(fit.history):,}."
    links = fit.links.dropna(axis=1, how="all")  # daily counts have no GEH
    misfits = links.get("geh_after", (links["flow_after"] - links["count"]).abs())
    sections = {
        "By class": _fit_by_class(fit.links) if "class" in fit.links else "",
        "The counts that fit worst": _table(links.iloc[(-misfits).argsort()[:_FEW_ROWS]]),
        "How the trips moved": _moved_totals(fit.totals),
        "The zones whose trip ends moved most": _moved_trip_ends(fit.trip_ends),
    }
    statistics = statistics.dropna(axis=1, how="all")
    return _with_sections(f"{headline}\n{_table(statistics, index=True)}", sections)


def _fit_by_class(links: pd.DataFrame) -> str:
    rows = {}
    for name, counts in links.groupby("class", sort=False):
        row: dict[str, float] = {"counts": len(counts)}
        for stage in "before", "after":
            errors = counts[f"flow_{stage}"] - counts["count"]
            row[f"RMSE {stage}"] = (errors**2).mean() ** 0.5
            row[f"mean GEH {stage}"] = counts[f"geh_{stage}"].mean()
        rows[name or "all"] = row
    return _table(pd.DataFrame.from_dict(rows, orient="index"), index=True)


def _moved_totals(totals: pd.DataFrame) -> str:
    shares = ["share_before", "share_after"]
    if "class" not in totals:
        return _table(totals.drop(columns=shares))
    shown = totals.copy()
    shown["class"] = shown["class"].replace("", "all")
    shown[shares] = shown[shares].map("{:.1%}".format)
    return _table(shown)


def _moved_trip_ends(ends: pd.DataFrame) -> str:
    if "class" in ends:  # the rows of all classes together have a blank one
        ends = ends[ends["class"] == ""].drop(columns="class")
    changes = ends.filter(like="_after") - ends.filter(like="_before").to_numpy()
    moved = changes.abs().sum(axis=1)
    return _table(ends.loc[moved.nlargest(_FEW_ROWS).index])


# Projects.


def describe_ranking(run: Run) -> str:
    ranking, facts = run.files["ranking.csv"], run.summary["ranking"]
    assert isinstance(ranking, pd.DataFrame) and isinstance(facts, Mapping)
    shown = ranking.drop(columns="unit")
    shown = shown.loc[:, shown.fillna(0).ne(0).any() | (shown.columns == shown.columns[0])]
    shown = shown.rename(columns=lambda name: name.removesuffix("_change"))
    shown = shown.rename(columns={"benefit_cost_ratio": "benefit/cost"})
    title = "Each project alone" if "project" in shown else "Closing each link"
    return (
        f"{title}, against the base:\n{_first_rows(shown)}\n"
        f"Benefits are in {facts['unit']}, to within {facts['error']:.2g}.\n\nThe base:"
    )


def describe_choice(run: Run) -> str:
    sets, facts = run.files["sets.csv"], run.summary["choice"]
    assert isinstance(sets, pd.DataFrame) and isinstance(facts, Mapping)
    how = f"None is better: every set within the budget was tried, {len(sets):,} in all."
    if not facts["optimal"]:
        how = f"A search tried {len(sets):,} sets within the budget. Another may be better."
    names = ", ".join(map(str, facts["projects"])) or "nothing"
    return (
        f"{textwrap.fill(f'Build {names}.', _LINE_WIDTH)}\n"
        f"It costs {facts['cost']:,.12g} of {facts['budget']:,.12g}. "
        f"The benefit is {_number(facts['benefit'])}, in {facts['unit']}.\n{how}\n\n"
        f"The best sets:\n{_table(sets.head(_FEW_ROWS))}\n\n"
        "With the choice built:"
    )


# A comparison.


def describe_comparison(comparison: Comparison, units: Mapping[str, str | None]) -> str:
    links = comparison.links
    counts = {**links["status"].value_counts(), "changed": (links["changed"] != "").sum()}
    tally = ", ".join(f"{count:,} {status}" for status, count in counts.items() if count)
    road_types = comparison.road_types
    road_types = road_types.drop(columns=road_types.filter(like="_scheme").columns)
    moved = links[links["flow_change"].abs() > links["flow_error"]]
    moved = moved.drop(columns=["time_base", "time_scheme", "flow_error", "changed"])
    cost_unit = units["cost"] or COST
    origins = _with_cost_unit(comparison.origins, cost_unit)
    origins = origins[origins["benefit"].abs() > 0]
    purposes = comparison.purposes if origins.size else None
    sections = {
        "What the scheme changed": _first_rows(comparison.changed.astype(object).map(_edit)),
        "The turns that it changed": _first_rows(comparison.turns),
        "Totals": _table(comparison.totals, index=True),
        "By road type": _table(road_types, index=True),
        "The largest changes in flow": _largest_rows(moved, "flow_change", _SOME_ROWS)
        or "  None exceeds the error of the two solves.",
        "The origins that gain or lose most": _largest_rows(origins, "benefit", _FEW_ROWS),
        "By purpose": "" if purposes is None else _table(purposes.dropna(axis=1), index=True),
        **_benefits(comparison, cost_unit),
    }
    return _with_sections(f"Links matched by {comparison.match}: {tally}.", sections)


def _benefits(comparison: Comparison, cost_unit: str) -> dict[str, str]:
    """The section on benefits, under its title. It shows only the figures that there are."""
    benefits = comparison.benefits
    revenues = ["revenue_base", "revenue_scheme", "revenue_change"]
    if benefits["benefit"].isna().all():
        title = "No benefit is given. The toll revenue, in the tolls' unit"
        return {title: _table(benefits[revenues], index=True)}
    columns = ["benefit", "rule_of_half", "unit"]
    in_money = benefits["benefit_money"].fillna(benefits["benefit"])
    if comparison.unit == MONEY or not in_money.equals(benefits["benefit"]):
        columns.append("benefit_money")
    benefits = benefits[columns + revenues]
    title = "The users' benefit, and the toll revenue in money (the tolls' unit)"
    return {title: _table(_with_cost_unit(benefits, cost_unit), index=True)}


def _with_cost_unit(frame: pd.DataFrame, cost_unit: str) -> pd.DataFrame:
    return frame.replace({column: {COST: cost_unit} for column in ("unit", "class_unit")})


def _edit(value: object) -> object:
    """A field's value before or after a scheme, with enough digits to show a slight change."""
    if isinstance(value, float):
        return f"{value:,.6g}"
    return "" if value is None else value


# Tables.


def _with_sections(headline: str, sections: Mapping[str, str]) -> str:
    """The headline, and each section that has any text under its title."""
    titled = [f"{title}:\n{text}" for title, text in sections.items() if text]
    return "\n\n".join([headline, *titled])


def _first_rows(frame: pd.DataFrame, most: int = _MANY_ROWS) -> str:
    if frame.empty:
        return ""
    rest = f"\n  and {len(frame) - most:,} more" if len(frame) > most else ""
    return _table(frame.head(most)) + rest


def _largest_rows(frame: pd.DataFrame, column: str, most: int) -> str:
    return _first_rows(frame.loc[frame[column].abs().nlargest(most).index])


def _table(frame: pd.DataFrame, index: bool = False) -> str:
    text = frame.to_string(index=index, index_names=False, float_format=_number, na_rep="")
    return textwrap.indent(text, "  ")


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:z.2f}"
