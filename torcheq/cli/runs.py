"""What the commands that solve for a demand model share."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import click

import torcheq as teq

from .finish import Outputs, attempt
from .study import Study


def run(
    study: Study,
    flags: dict[str, Any],
    keys: Collection[str],
    solving: dict[str, Any],
    outputs: Outputs,
) -> None:
    """Solve the models that the ``flags`` and the classes' ``keys`` describe, and finish."""
    from .demand_models import DemandModels
    from .demand_report import describe_trips, trip_facts, warn_of_absurd_trips

    models = DemandModels(study, flags, solving, keys)
    prepared = outputs.prepare(study)
    if solving["start"] is None:
        solving = solving | {"start": models.start}
    result, shortfall = attempt(teq.solve, study.network, models.demand, **solving)
    if models.gammas or result.modes:
        facts = trip_facts(result, models)
        prepared["summary"] = {"distribution": {name or "all": x for name, x in facts.items()}}
        if not outputs.quiet:
            click.echo(f"{describe_trips(result, facts)}\n")
        warn_of_absurd_trips(result, models, facts)
    outputs.finish(study.counting_dropped(result), shortfall, **prepared)
