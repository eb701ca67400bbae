"""``torcheq estimate``."""

from typing import Any

import click

import torcheq as teq

from ...errors import InputError
from .. import fits, options
from ..console import Command
from ..finish import Outputs, count_figures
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
    """
    from ..report import SHOWN, describe_counts, table

    if outputs.counts is None:
        raise InputError("--counts is missing. It names a table of links and their counts.")
    prior, extras = study.demand(), outputs.prepare(study, solving, fitted=True)
    counts = extras["counts"]
    fit = teq.estimate(study.network, prior, counts, strict=False, **fitting, **solving)

    files: dict[str, Any] = {"count_fit.csv": fit.links, "estimation.csv": fit.history}
    if outputs.plot:
        files |= count_figures("counts_before", fit.prior, counts)
    shown = fit.statistics.assign(geh_below_5=fit.statistics["geh_below_5"].map("{:.0%}".format))
    report = (
        f"{'Fitted' if fit.converged else 'NOT fitted'} to {len(fit.links):,} counts, at solve "
        f"{len(fit.history):,}.\n"
        + table(shown.set_axis(["RMSE", "mean GEH", "max GEH", "GEH < 5", "trips"], axis=1), True)
        + (f"\n\nBy class:\n{describe_counts(fit.links)}" if "class" in fit.links else "")
        + "\n\nThe counts that fit worst:\n"
        + table(fit.links.nlargest(SHOWN, "geh_after"))
    )
    summary = {"estimation": fit.statistics.to_dict("index")}
    fits.finish(outputs, fit, report, files=files, summary=summary, **extras)
