"""What the commands that fit a model to observations share."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import click

from . import options
from .finish import Outputs
from .study import Study

if TYPE_CHECKING:
    from ..planning.trials import Fit


def fitting(*parameters: options.Decorator) -> options.Decorator:
    """A fit's own options. Those left out keep the defaults of its function."""
    limit = click.option("--max-solves", type=int, help="Stop short after so many equilibria.")
    return options.bundle("fitting", options.given, *parameters, limit)


def finish(study: Study, outputs: Outputs, fit: Fit, report: str, **more: Any) -> None:
    """Write a fit's equilibrium, which counts as converged only if the fit does."""
    result = study.counting_dropped(fit.result)
    if fit.failure is not None:
        result = dataclasses.replace(result, converged=False, failures={(): fit.failure})
    if not outputs.quiet:
        click.echo(f"{report}\n")
    outputs.finish(result, fit.failure, **more)
