"""What the commands print."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from ..analysis.compare import Comparison
from ..analysis.measures import array, mode_totals, traffic_totals
from ..equilibrium import Equilibrium
from ..io.staging import SUMMARY, listed
from .console import warn

SHOWN = 5  # links in a printed table
GRIDLOCK = 100  # times the free-flow time, which no real traffic takes


def describe(result: Equilibrium, folder: Path, *sections: str) -> str:
    network, links = result.network, result.to_frame().iloc[:, :7]
    status = "Converged" if result.converged else "NOT converged"
    residual = f", residual {result.residual:.1e}" if result.residual else ""
    totals = [traffic_totals(result, name) for name in (*result.classes, None)]
    rows = [*result.classes, "all (flow in pce)" if result.classes else "all"]
    modes = ", ".join(f"{name} {_number(trips)}" for name, trips in mode_totals(result).items())
    return "\n\n".join(
        [
            f"{network.num_zones:,} zones, {network.num_nodes:,} nodes, "
            f"{network.num_links:,} links.\n"
            f"{status}: gap {result.gap:.1e}{residual} at iteration {result.iterations:,} "
            f"of {result.method!r}, after {result.seconds:.2f} s. "
            f"Objective {float(result.objective):,.6f}.",
            table(pd.DataFrame(totals, rows), index=True),
            *[f"Trips by other modes: {modes}."] * bool(modes),
            "The fullest links:\n" + table(links.nlargest(SHOWN, "volume_capacity")),
            *sections,
            wrote(folder, SUMMARY),
        ]
    )


def warn_of_gridlock(result: Equilibrium) -> None:
    """A slip in a unit or a factor gives a true equilibrium of absurd input."""
    flows, free = array(result.flows), array(result.network.free_flow_time)
    time, least = flows @ array(result.times), flows[flows > 0] @ free[flows > 0]
    if result.converged and time > GRIDLOCK * least > 0:
        warn(
            f"Trips take {time / least:.3g} times their free-flow time. Check that the trips and "
            "the capacities cover the same period, and each class's share and pce."
        )


def describe_counts(links: pd.DataFrame) -> str:
    """The fit of each class's counts, from ``Estimate.links``."""
    rows = {}
    for name, own in links.groupby("class", sort=False):
        row = rows[name or "all (in pce)"] = {"counts": len(own)}
        for stage in "before", "after":
            row[f"RMSE {stage}"] = ((own[f"flow_{stage}"] - own["count"]) ** 2).mean() ** 0.5
            row[f"mean GEH {stage}"] = own[f"geh_{stage}"].mean()
    return table(pd.DataFrame.from_dict(rows, orient="index"), index=True)


def describe_validation(fit: pd.DataFrame) -> str:
    """The table of ``validation.csv``, in short."""
    kinds = {"all": "", "screenline": "screenline ", "link_type": "type ", "volume": "count "}
    shown = fit[["sites", "count", "flow"]].assign(
        **{
            "model/count": fit["model_over_count"],
            "%RMSE": fit["percent_rmse"],
            "R2": fit["r_squared"],
            "mean GEH": fit["mean_geh"],
            "GEH<5": fit["geh_below_5"].map("{:.0%}".format),
        }
    )
    shown.index = [f"{kinds[by]}{group}" for by, group in zip(fit["by"], fit["group"], strict=True)]
    classes = fit["class"].to_numpy() if "class" in fit else [""] * len(fit)
    return "\n\n".join(
        f"Against the counts{f' of {name}' if name else ''}:\n{table(own, index=True)}"
        for name, own in shown.groupby(np.asarray(classes), sort=False)
    )


def describe_routes(routes: pd.DataFrame) -> str:
    short = routes["nodes"].map(lambda text: textwrap.shorten(text, 60, placeholder=" ..."))
    shown = _first(routes.drop(columns="links").assign(nodes=short), 2 * SHOWN)
    return f"The routes:\n{shown or '  None connects these zones.'}"


def describe_changes(comparison: Comparison, units: Mapping[str, str | None]) -> str:
    links, changed, turns = comparison.links, comparison.changed, comparison.turns
    counts = [*links["status"].value_counts().items(), ("changed", (links["changed"] != "").sum())]
    tally = ", ".join(f"{n:,} {status}" for status, n in counts if n)
    kinds, affected = comparison.road_types, comparison.origins
    affected = affected[affected["benefit"].abs() > 0]
    moved = links[links["flow_change"].abs() > links["flow_error"]]
    moved = moved.drop(columns=["time_base", "time_scheme", "flow_error", "changed"])
    benefit = f"The users' benefit, in {units['cost'] or 'units of cost'}, and the toll revenue"
    sections = {
        "What the scheme changed": _first(changed.astype(object).map(_cell)),
        "The turns that it changed": _first(turns),
        "Totals": table(comparison.totals, index=True),
        "By road type": table(kinds.drop(columns=kinds.filter(like="_scheme").columns), index=True),
        "The largest changes in flow": _largest(moved, "flow_change", 2 * SHOWN)
        or "  None exceeds the error of the two solves.",
        "The origins that gain or lose most": _largest(affected, "benefit", SHOWN),
        benefit: table(comparison.benefits, index=True),
    }
    texts = [f"{title}:\n{text}" for title, text in sections.items() if text]
    return "\n\n".join([f"Links matched by {comparison.match}: {tally}.", *texts])


def _first(frame: pd.DataFrame, most: int = 4 * SHOWN) -> str:
    rest = f"\n  and {len(frame) - most:,} more" * (len(frame) > most)
    return table(frame.head(most)) + rest if len(frame) else ""


def _largest(frame: pd.DataFrame, column: str, most: int) -> str:
    return _first(frame.loc[frame[column].abs().nlargest(most).index])


def _cell(value: object) -> object:
    return "" if value is None else f"{value:,.6g}" if isinstance(value, float) else value


def wrote(folder: Path, index: str) -> str:
    names = ", ".join(sorted(listed(folder, index)))
    return f"Wrote to {folder}:\n" + textwrap.indent(textwrap.fill(names, 90), "  ")


def table(frame: pd.DataFrame, index: bool = False) -> str:
    return textwrap.indent(
        frame.to_string(index=index, index_names=False, float_format=_number, na_rep=""), "  "
    )


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:z.2f}"
