"""``torcheq check``."""

from pathlib import Path

import click

from .. import options
from ..console import BAD_INPUT, in_flags
from ..study import Study


@click.command()
@options.bundle("study", Study, *options.READING)
@options.file("--counts", "Counted flows, to check against the network.")
@click.option("--all", "in_full", is_flag=True, help="List each message, and not a few of a kind.")
def command(study: Study, counts: Path | None, in_full: bool) -> None:
    """Say what was read and what was not, and list the problems in the files."""
    from ...io.checking import check

    given = study.network_options | study.demand_options
    report = check(study.network_file, study.demand_file, counts=counts, **given)
    click.echo(in_flags(report.text(in_full)))
    if not report.ok:
        raise click.exceptions.Exit(BAD_INPUT)
