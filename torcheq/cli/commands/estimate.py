"""``torcheq estimate``."""

from __future__ import annotations

from typing import Any

import click

import torcheq as teq

from ...errors import InputError
from .. import fits, options
from ..console import Command
from ..figures import count_figures
from ..finish import Outputs
from ..study import Study


@click.command(cls=Command)
@fits.fitting(
    click.option("--prior-weight", type=float, help="Below 0.1, the default, fits counts closer."),
    click.option("--tolerance", type=float, help="The share of the objective worth going on for."),
)
@options.study
@options.solving
@options.outputs
def command(
    study: Study, fitting: dict[str, Any], solving: dict[str, Any], outputs: Outputs
) -> None:
    """Adjust trips to traffic counts, and assign them.

    DEMAND is the prior, and --counts names the counts. The adjusted trips are written to
    demand.csv, and with --omx to demand.omx. Counts with a column `class` are fitted by class.
    A class with fixed=true keeps its trips.
    """
    from ..demand_models import DemandModels

    if outputs.counts is None:
        raise InputError("--counts is missing. It names a table of links and their counts.")
    prior = DemandModels(study, {}, solving, keys=()).demand
    extras = outputs.prepare(study, fitted=True)
    counts, settings = extras["counts"], fitting | solving
    fit = teq.estimate(study.network, prior, counts, fixed=study.fixed, strict=False, **settings)

    files: dict[str, Any] = {
        "count_fit.csv": fit.links,
        "estimation.csv": fit.history,
        "trip_totals.csv": fit.totals,
        "trip_ends.csv": fit.trip_ends,
        "trip_lengths.csv": fit.lengths,
    }
    if outputs.plot:
        files |= count_figures("counts_before", fit.prior, counts)
    summary = {"estimation": fit.statistics.to_dict("index") | {"stalled": fit.stalled}}
    report = f"{_describe_fit(fit)}\n\n{_describe_changes(fit)}"
    fits.finish(study, outputs, fit, report, files=files, summary=summary, **extras)


def _describe_fit(fit: teq.Estimate) -> str:
    from ..report import SHOWN, describe_counts, table

    shown = fit.statistics.assign(geh_below_5=fit.statistics["geh_below_5"].map("{:.0%}".format))
    status = "Stalled in fitting" if fit.stalled else "Fitted" if fit.converged else "NOT fitted"
    return (
        f"{status} to {len(fit.links):,} counts, at solve {len(fit.history):,}.\n"
        + table(shown.set_axis(["RMSE", "mean GEH", "max GEH", "GEH < 5", "trips"], axis=1), True)
        + (f"\n\nBy class:\n{describe_counts(fit.links)}" if "class" in fit.links else "")
        + "\n\nThe counts that fit worst:\n"
        + table(fit.links.nlargest(SHOWN, "geh_after"))
    )


def _describe_changes(fit: teq.Estimate) -> str:
    from ..report import SHOWN, table

    totals, ends = fit.totals.copy(), fit.trip_ends
    shares = ["share_before", "share_after"]
    if "class" in totals:
        totals["class"] = totals["class"].replace("", "all")
        totals[shares] = totals[shares].map("{:.1%}".format)
        ends = ends[ends["class"] == ""].drop(columns="class")
    else:
        totals = totals.drop(columns=shares)
    after, before = (ends.filter(like=stage) for stage in ("_after", "_before"))
    moved = (after - before.to_numpy()).abs().sum(axis=1)
    return (
        f"How the trips moved:\n{table(totals)}\n\n"
        f"The zones whose trip ends moved most:\n{table(ends.loc[moved.nlargest(SHOWN).index])}"
    )
