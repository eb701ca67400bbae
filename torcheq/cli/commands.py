"""The commands. Each turns its flags into settings, calls ``study.runs``, and prints a report.

``study.runs`` and ``printing`` import torch, so a command imports them only once it is running.
"""

from __future__ import annotations

import sys
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import cloup

from ..study.settings import (
    CalibrationSettings,
    ComparisonSettings,
    EstimationSettings,
    OutputSettings,
    ProjectSettings,
    Task,
)
from ..version import __version__
from .console import BAD_INPUT, STOPPED_SHORT, Program, as_flag, tell, writing
from .flags import (
    PATH,
    options_of,
    solving_flags,
    take,
    take_either,
    take_model_file,
    take_study,
    together,
)

if TYPE_CHECKING:
    from ..study.outputs import Run


@cloup.group(
    cls=Program,
    context_settings={"help_option_names": ["-h", "--help"], "align_option_groups": False},
)
@click.version_option(__version__, prog_name="torcheq")
def main() -> None:
    """Exact traffic equilibria. Try `torcheq demo` first.

    Exit status: 0 converged, 2 bad input, 3 stopped short (results are written and marked).
    """


@main.command()
@cloup.option(
    "--out",
    type=PATH,
    metavar="DIR",
    default="torcheq-demo",
    show_default=True,
    help="The folder for the results.",
)
@cloup.option("--size", type=click.IntRange(3, 200), default=24, help="Blocks along a side.")
@cloup.option("--seed", type=click.IntRange(0), default=0, help="Another seed, another city.")
@cloup.option("--gamma", default=10.0, help="The dispersion of destinations, in minutes.")
@cloup.option("--plot/--no-plot", default=None, help="By default, if matplotlib is installed.")
def demo(out: Path, size: int, seed: int, gamma: float, plot: bool | None) -> None:
    """Solve the two-stage model on a generated city.

    The city's own files and a model file are written beside the results, for the other commands.
    """
    click.echo(f"Where the people of a city of {size} x {size} blocks go, and by which routes.\n")
    from ..study.runs import solve_demo

    can_draw = find_spec("matplotlib") is not None
    outputs = OutputSettings(out, plot=can_draw if plot is None else plot)
    _write_and_report(solve_demo(size, seed, gamma, outputs, progress=sys.stderr.isatty()))
    if plot is None and not can_draw:
        click.echo("\nFor a map as well: pip install matplotlib")


@main.command()
@cloup.option("--all", "in_full", is_flag=True, help="List each message, and not a few of a kind.")
@solving_flags(Task.CHECK)
def check(in_full: bool, **flags: Any) -> None:
    """Say what was read and what was not, and list the problems in the files.

    NETWORK may be a model file. It takes all that a solve takes, and writes nothing.
    """
    from ..study.checking import check_study

    report = check_study(*take_either(flags))
    click.echo(report.text(in_full, as_flag))
    if not report.ok:
        raise click.exceptions.Exit(BAD_INPUT)


@main.command("run")
@solving_flags(Task.RUN)
def run_model(model: Path, strict: bool, quiet: bool, **flags: Any) -> None:
    """Solve a model file: a day of periods and purposes, or one period.

    MODEL is a TOML file whose keys are these flags' names. A flag replaces its key.
    """
    study, outputs = take_model_file(model, flags)
    from ..study.runs import solve_study

    _write_and_report(solve_study(study, Task.RUN, outputs), strict=strict, quiet=quiet)


@main.command()
@solving_flags(Task.ASSIGN)
def assign(strict: bool, quiet: bool, **flags: Any) -> None:
    """Find the routes that given trips take.

    NETWORK is a TNTP file, a GMNS folder or a table of links. DEMAND is a TNTP or OMX file or a
    table of trips, and may be left out where every user class names its own.
    """
    from ..study.runs import solve_study

    run = solve_study(take_study(flags), Task.ASSIGN, take(OutputSettings, flags))
    _write_and_report(run, strict=strict, quiet=quiet)


@main.command()
@solving_flags(Task.TWO_STAGE)
def two_stage(strict: bool, quiet: bool, **flags: Any) -> None:
    """Find where people travel and by which routes, at once.

    DEMAND gives each zone's departures and arrivals: it is a table of zones, or trips whose row
    and column sums are taken. With --pivot it may be left out, and whatever else is not stated is
    as in the base. A FILE of factors or costs may be FILE:NAME, for one matrix, sheet or column.
    """
    from ..study.runs import solve_study

    run = solve_study(take_study(flags), Task.TWO_STAGE, take(OutputSettings, flags))
    _write_and_report(run, strict=strict, quiet=quiet)


@main.command()
@cloup.option_group("Fitting", *options_of(CalibrationSettings))
@solving_flags(Task.CALIBRATE)
def calibrate(strict: bool, quiet: bool, **flags: Any) -> None:
    """Fit gamma to observed trips, and solve the two-stage model with it.

    DEMAND gives each zone's departures and arrivals, as for two-stage. At the fitted gamma, the
    mean cost of a trip is --mean-cost, or that of the observed trips. With --bands, factors by
    distance then give each band its observed share. They are written to k_factors.csv.
    """
    from ..study.runs import calibrate_study
    from .printing import describe_calibration

    settings = take(CalibrationSettings, flags)  # first, since --gamma is the fit's here
    run, fit = calibrate_study(take_study(flags), settings, take(OutputSettings, flags))
    _write_and_report(run, describe_calibration(fit, run.folder), strict=strict, quiet=quiet)


@main.command()
@cloup.option_group("Fitting", *options_of(EstimationSettings))
@solving_flags(Task.ESTIMATE)
def estimate(strict: bool, quiet: bool, **flags: Any) -> None:
    """Adjust trips to traffic counts, and assign them.

    DEMAND is the prior, and --counts names the counts. The adjusted trips are written to
    demand.csv, and with --omx to demand.omx. Counts with a column `class` are fitted by class.
    A class with fixed=true keeps its trips.
    """
    from ..study.runs import estimate_study
    from .printing import describe_estimate

    settings = take(EstimationSettings, flags)
    run, fit = estimate_study(take_study(flags), settings, take(OutputSettings, flags))
    _write_and_report(run, describe_estimate(fit), strict=strict, quiet=quiet)


@main.command()
@cloup.option_group("Projects", *options_of(ProjectSettings, ["projects", "closures"]))
@solving_flags(Task.CHECK)
def rank_projects(strict: bool, quiet: bool, **flags: Any) -> None:
    """Show what each project is worth, or what closing each busy link would cost.

    NETWORK may be a model file. Trips follow a gravity model if they have a gamma or are zone
    totals. It writes ranking.csv beside the results of the base.
    """
    from ..study.runs import rank_study
    from .printing import describe_ranking

    typed = {name: flags[name] for name in ("projects", "closures")}
    study, outputs = take_either(flags)
    if any(typed.values()):  # either flag replaces both keys
        study = replace(study, projects=replace(study.projects, **typed))
    run = rank_study(study, outputs)
    _write_and_report(run, describe_ranking(run), strict=strict, quiet=quiet)


@main.command()
@cloup.option_group("Projects", *options_of(ProjectSettings, ["projects", "budget", "max_solves"]))
@solving_flags(Task.CHECK)
def choose_projects(strict: bool, quiet: bool, **flags: Any) -> None:
    """Find the set of projects that is worth most within a budget.

    NETWORK and the trips are as for rank-projects. It writes sets.csv beside the results with the
    chosen projects built.
    """
    from ..study.runs import choose_study
    from .printing import describe_choice

    run = choose_study(*take_either(flags))
    _write_and_report(run, describe_choice(run), strict=strict, quiet=quiet)


@main.command()
@cloup.argument("base", type=PATH)
@cloup.argument("scheme", type=PATH)
@together(*options_of(ComparisonSettings))
def compare(base: Path, scheme: Path, **flags: Any) -> None:
    """Show what a scheme changes, and what it is worth.

    BASE and SCHEME are folders of results. The scheme may add or remove links.
    """
    settings = take(ComparisonSettings, flags)
    from ..io.writers import write_folder
    from ..study.runs import COMPARISON_INDEX, compare_folders
    from .printing import describe_comparison, describe_files

    run = compare_folders(base, scheme, settings)
    report = describe_comparison(run.comparison, run.summary["units"])
    if settings.out is not None:
        with writing(settings.out):
            write_folder(settings.out, run.files, COMPARISON_INDEX, run.summary)
        report += "\n\n" + describe_files(settings.out, [COMPARISON_INDEX, *run.files])
    click.echo(report)


def _write_and_report(run: Run, lead: str = "", strict: bool = True, quiet: bool = False) -> None:
    """The end of every command that solves. ``lead`` is the command's own part of the report."""
    from .printing import describe_run

    with writing(run.folder):
        run.write()
    if not quiet:
        click.echo(describe_run(run, lead))
    for shortfall in run.shortfalls:
        tell(shortfall)
    if run.shortfalls and strict:
        raise click.exceptions.Exit(STOPPED_SHORT)
