"""``torcheq calibrate``."""

from typing import Any

import click

import torcheq as teq

from ...errors import InputError
from .. import fits, options
from ..console import Command
from ..finish import Outputs
from ..study import Study


@click.command(cls=Command)
@fits.fitting(
    click.option("--mean-cost", type=float, help="The observed mean cost of a trip."),
    options.file("--observed", "Observed trips, or a sample of them. By default, DEMAND."),
    click.option("--tolerance", type=float, help="The share by which the means may differ."),
)
@options.gravity
@options.study
@options.solving
@options.outputs
def command(
    fitting: dict[str, Any],
    gravity: dict[str, Any],
    study: Study,
    solving: dict[str, Any],
    outputs: Outputs,
) -> None:
    """Fit gamma to observed trips, and solve the two-stage model with it.

    DEMAND gives each zone's departures and arrivals, as for two-stage. At the fitted gamma, the
    mean cost of a trip is --mean-cost, or that of the observed trips.
    """
    totals = study.totals(gravity["intrazonal"])
    if "observed" in fitting:
        fitting["observed"] = study.read(teq.read_demand, fitting["observed"], "observed")
    elif "mean_cost" not in fitting:
        fitting["observed"] = _demand_as_observed(study)
    gravity["pairs"] = gravity["pairs"] and study.read(teq.read_demand, gravity["pairs"], "pairs")
    extras = outputs.prepare(study, solving)
    settings: dict[str, Any] = fitting | gravity | solving | {"strict": False}
    fit = teq.calibrate(study.network, *totals, **settings)

    files: dict[str, Any] = {"calibration.csv": fit.history}
    if outputs.plot and "observed" in fitting:
        observed = fitting["observed"].cpu() * (fit.result.demand.cpu() > 0)
        files["trip_costs.png"] = teq.plot.trip_costs(fit.result, observed)
    facts = {"gamma": fit.gamma, "mean_cost": fit.mean_cost, "target": fit.target}
    report = (
        f"{'Fitted' if fit.converged else 'NOT fitted:'} gamma {fit.gamma:.6g}, at solve "
        f"{len(fit.history)}. The mean trip costs {fit.mean_cost:.6g}, against {fit.target:.6g} "
        "observed."
    )
    fits.finish(outputs, fit, report, files=files, summary={"calibration": facts}, **extras)


def _demand_as_observed(study: Study) -> Any:
    advice = "Say what to fit, with --mean-cost or --observed."
    if study.classes:
        raise InputError(f"With user classes, DEMAND is not taken as observed. {advice}")
    try:
        return study.demand()
    except InputError:  # its totals have been read, so it is a table of zones
        raise InputError(f"{study.demand_file} holds zone totals, not trips. {advice}") from None
