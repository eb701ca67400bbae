"""``torcheq two-stage``."""

from typing import Any

import click

from .. import options
from ..console import Command
from ..finish import Outputs
from ..model_options import MODEL_KEYS, PIVOT_FLAG, RESPONSE_FLAGS
from ..runs import run
from ..study import Study


@click.command(cls=Command)
@options.bundle("responses", options.given, *RESPONSE_FLAGS, PIVOT_FLAG)
@options.gravity
@options.study
@options.solving
@options.outputs
def command(
    responses: dict[str, Any],
    gravity: dict[str, Any],
    study: Study,
    solving: dict[str, Any],
    outputs: Outputs,
) -> None:
    """Find where people travel and by which routes, at once.

    DEMAND gives each zone's departures and arrivals: it is a table of zones, or trips whose row
    and column sums are taken. With --pivot it may be left out. A FILE of factors or costs may be
    FILE:NAME, for one matrix, sheet or column of it.
    """
    run(study, responses | gravity, MODEL_KEYS, solving, outputs)
