"""``torcheq two-stage``."""

from typing import Any

import click

import torcheq as teq

from ...errors import InputError
from .. import options
from ..console import Command
from ..finish import Outputs
from ..study import Study


@click.command(cls=Command)
@click.option("--gamma", type=float, help="The dispersion of destinations, in units of cost.")
@options.gravity
@options.study
@options.solving
@options.outputs
def command(
    gamma: float | None,
    gravity: dict[str, Any],
    study: Study,
    solving: dict[str, Any],
    outputs: Outputs,
) -> None:
    """Find where people travel and by which routes, at once.

    DEMAND gives each zone's departures and arrivals: it is a table of zones, or trips whose row
    and column sums are taken.
    """
    own = study.classes and all("gamma" in spec.numbers for spec in study.classes)
    if gamma is None and not own:
        raise InputError("--gamma is missing. About the mean cost of a trip is a fair first guess.")
    totals = study.totals(gravity["intrazonal"])
    gravity["pairs"] = gravity["pairs"] and study.read(teq.read_demand, gravity["pairs"], "pairs")
    outputs.run(study, teq.two_stage, *totals, gamma=gamma, **gravity, **solving)
