"""``torcheq calibrate``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import torcheq as teq

from ...errors import InputError
from .. import fits, options
from ..console import Command
from ..finish import Outputs
from ..model_options import GRAVITY_KEYS
from ..study import Study
from ..values import MatrixFile, number

if TYPE_CHECKING:
    from torch import Tensor


@click.command(cls=Command)
@fits.fitting(
    click.option("--mean-cost", type=float, help="The observed mean cost of a trip."),
    click.option("--observed", metavar="FILE", help="Observed trips, or a sample. Else DEMAND."),
    click.option("--bands", metavar="N|EDGES", help="Fit a factor to each band: 10, or 2,5,10."),
    click.option("--distances", metavar="FILE|free-flow", help="The bands' measure. Else length."),
    click.option("--gamma", type=float, help="With --bands: keep this, and fit only the factors."),
    click.option("--tolerance", type=float, help="The share by which means or bands may differ."),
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
    mean cost of a trip is --mean-cost, or that of the observed trips. With --bands, factors by
    distance then give each band its observed share. They are written to k_factors.csv.
    """
    from ...io.results import pair_table
    from ..demand_models import DemandModels

    models = DemandModels(study, gravity, solving, GRAVITY_KEYS, fits_gamma=True)
    fitting = _read(study, fitting, solving["unreachable"])
    extras = outputs.prepare(study)
    settings: dict[str, Any] = fitting | solving | {"strict": False, "fixed": study.fixed}
    fit = teq.calibrate(study.network, models.demand, **settings)

    files: dict[str, Any] = {"calibration.csv": fit.history, "distribution.csv": fit.distribution}
    if fit.factors is not None:
        columns = {"factor": fit.factors}
        files["k_factors.csv"] = pair_table(study.network.zone_ids, columns, fit.factors >= 0)
    if outputs.plot and "observed" in fitting:
        observed = fitting["observed"].cpu() * (fit.result.demand.cpu() > 0)
        files["trip_costs.png"] = teq.plot.trip_costs(fit.result, observed)
    facts = {"gamma": fit.gamma, "mean_cost": fit.mean_cost, "target": fit.target}
    summary = {"calibration": facts}
    fits.finish(study, outputs, fit, _report(fit, outputs), files=files, summary=summary, **extras)


def _read(study: Study, fitting: dict[str, Any], unreachable: str) -> dict[str, Any]:
    """The arguments of ``calibrate`` that the fit's flags stand for."""
    from ...io.demand.trips import demand_in

    found = {}
    if "observed" in fitting:
        file = MatrixFile.of(fitting["observed"])
        found["observed"] = study.read(demand_in, "observed", file, unreachable=unreachable)
    elif "mean_cost" not in fitting:
        found["observed"] = _demand_as_observed(study, unreachable)
    if "distances" in fitting:
        found["distances"] = _distances(study, fitting["distances"])
    return fitting | found | ({"bands": _bands(fitting["bands"])} if "bands" in fitting else {})


def _demand_as_observed(study: Study, unreachable: str) -> Tensor:
    advice = "Say what to fit, with --mean-cost or --observed."
    if study.classes:
        raise InputError(f"With user classes, DEMAND is not taken as observed. {advice}")
    try:
        return study.trips(None, unreachable)
    except InputError:  # its totals have been read, so it is a table of zones
        raise InputError(f"{study.demand_file} holds zone totals, not trips. {advice}") from None


def _distances(study: Study, text: str) -> Tensor:
    from ...io.demand.pair_values import pair_values_in
    from ...planning.trip_lengths import free_flow_costs

    if text == "free-flow":
        return free_flow_costs(study.network)
    distances = study.read(pair_values_in, "distances", MatrixFile.of(text))
    distances.diagonal().nan_to_num_(posinf=0.0)  # a list of pairs often leaves those out
    return distances


def _bands(text: str) -> int | list[float]:
    if text.isdecimal():
        return int(text)
    return [number(edge, "An edge in --bands") for edge in text.split(",") if edge.strip()]


def _report(fit: teq.Calibration, outputs: Outputs) -> str:
    from ..report import table

    bands = fit.distribution
    shown = bands[["from", "to"]].map("{:g}".format)
    for name in (name for name in ("observed", "modelled") if name in bands):
        shown[name] = bands[f"{name}_share"].map("{:.1%}".format)
    report = (
        f"{'Fitted' if fit.converged else 'NOT fitted:'} gamma {fit.gamma:.6g}, at solve "
        f"{len(fit.history)}. The mean trip costs {fit.mean_cost:.6g}, against {fit.target:.6g} "
        "observed.\n\nThe shares of the trips by distance:\n"
    )
    if fit.factors is None:
        return report + table(shown)
    return (
        f"{report}{table(shown.assign(factor=bands['factor'].map('{:.4g}'.format)))}\n\n"
        f"To use the fit, add to two-stage's flags: --gamma {fit.gamma:.8g} "
        f"--k-factors {outputs.out / 'k_factors.csv'}"
    )
