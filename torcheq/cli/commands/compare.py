"""``torcheq compare``."""

from pathlib import Path

import click

import torcheq as teq

from ...errors import require_extra
from .. import options
from ..console import writing
from ..figures import parse_zoom

INDEX = "comparison.json"


@click.command()
@click.argument("base", type=options.PATH)
@click.argument("scheme", type=options.PATH)
@click.option(
    "--match",
    type=click.Choice(["auto", "id", "nodes"]),
    default="auto",
    help="Pair links by id or by their two nodes. By default, by id where ids can be trusted.",
)
@options.out()
@options.switch("--plot", "Draw difference.png in the --out folder.")
@click.option("--zoom", metavar="N|X0,Y0,X1,Y1", help="Magnify it N times, or to a box.")
@options.switch("--geojson", "Also write changes.geojson, in longitude and latitude.")
@options.switch("--gpkg", "Also write changes.gpkg, a GeoPackage.")
@options.switch("--xlsx", "Also write the tables to tables.xlsx.")
def command(
    base: Path, scheme: Path, match: str, out: Path | None, zoom: str | None, **extras: bool
) -> None:
    """Show what a scheme changes, and what it is worth.

    BASE and SCHEME are folders of results. The scheme may add or remove links.
    """
    wanted, view = [name for name in extras if extras[name]], parse_zoom(zoom, extras["plot"])
    if wanted and out is None:
        raise click.UsageError(f"--{wanted[0]} needs --out, a folder to write to.")
    if "xlsx" in wanted:
        require_extra("openpyxl", "--xlsx")

    from ...io.results import comparison_files, comparison_summary, units
    from ...io.writers import write_folder
    from ..report import describe_changes, wrote

    before, after = teq.load_result(base), teq.load_result(scheme)
    comparison = teq.compare(before, after, match=match)
    report = describe_changes(comparison, units(after))
    if out is not None:
        files = comparison_files(comparison, before, after, wanted)
        if "plot" in wanted:
            files["difference.png"] = teq.plot.difference_map(before, after, match=match, zoom=view)
        facts = {"base": base, "scheme": scheme, "units": units(after)}
        with writing(out):
            write_folder(out, files, INDEX, facts | comparison_summary(comparison))
        report += f"\n\n{wrote(out, INDEX)}"
    click.echo(report)
