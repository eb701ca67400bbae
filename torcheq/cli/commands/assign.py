"""``torcheq assign``."""

from typing import Any

import click

from .. import options
from ..console import Command
from ..finish import Outputs
from ..model_options import RESPONSE_KEYS
from ..runs import run
from ..study import Study


@click.command(cls=Command)
@options.study
@options.responses
@options.solving
@options.outputs
def command(
    study: Study, responses: dict[str, Any], solving: dict[str, Any], outputs: Outputs
) -> None:
    """Find the routes that given trips take.

    NETWORK is a TNTP file, a GMNS folder or a table of links. DEMAND is a TNTP or OMX file or a
    table of trips, and may be left out where every user class names its own.
    """
    run(study, responses, RESPONSE_KEYS, solving, outputs)
