"""``torcheq compare``."""

from pathlib import Path
from typing import Any

import click

import torcheq as teq

from ...extras import require_extra
from .. import options
from ..console import warn, writing

INDEX = "comparison.json"


@click.command()
@click.argument("base", type=options.PATH)
@click.argument("scheme", type=options.PATH)
@click.option(
    "--match",
    type=click.Choice(["auto", "id", "nodes"]),
    default="auto",
    help="Pair links by id or by their two nodes. By default, by id unless ids are row numbers.",
)
@options.out()
@options.switch("--plot", "Draw difference.png in the --out folder.")
@options.switch("--xlsx", "Also write the changes to tables.xlsx in the --out folder.")
def command(base: Path, scheme: Path, match: str, out: Path | None, plot: bool, xlsx: bool) -> None:
    """Show what a scheme changes.

    BASE and SCHEME are folders of results. The scheme may add or remove links.
    """
    if plot and out is None:
        raise click.UsageError("--plot needs --out, a folder for the map.")
    if xlsx and out is None:
        raise click.UsageError("--xlsx needs --out, a folder for the workbook.")
    if xlsx:
        require_extra("openpyxl", "--xlsx")

    from ...io.workbook import with_workbook
    from ...io.writers import write_folder
    from ..report import describe_changes, wrote

    results = [teq.load_result(folder) for folder in (base, scheme)]
    for folder, result in zip((base, scheme), results, strict=True):
        if not result.converged:
            warn(f"{folder} did not converge (gap {result.gap:.1e}), so some changes are noise.")
    comparison = teq.compare(*results, match=match)
    report = describe_changes(comparison)
    if out is not None:
        files: dict[str, Any] = {"changes.csv": comparison.links}
        if plot:
            files["difference.png"] = teq.plot.difference_map(*results, match=match)
        files = with_workbook(files, ["xlsx"] * xlsx)
        facts = {"base": base, "scheme": scheme, "match": comparison.match}
        with writing(out):
            write_folder(out, files, INDEX, facts | comparison.totals.to_dict("index"))
        report += f"\n\n{wrote(out, INDEX)}"
    click.echo(report)
