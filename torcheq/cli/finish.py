"""The end of a solving command: solve, write, report, and exit with the right status."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import torcheq as teq

from ..errors import ConvergenceError, InputError
from ..extras import require_extra
from ..io.staging import listed
from .console import STOPPED_SHORT, warn, writing
from .study import Study

if TYPE_CHECKING:
    import pandas as pd
    from torch import Tensor

    Counts = Mapping[str | None, Tensor]  # by class, and under None those of all traffic

MARKED = "The results are written, and marked as not converged."


@dataclass(frozen=True)
class Outputs:
    """What to write, and where. ``options.outputs`` describes each field."""

    out: Path
    omx: bool = False
    geojson: bool = False
    tntp: bool = False
    xlsx: bool = False
    skims: bool = False
    select_link: Sequence[str] = ()
    sensitivity: bool = False
    counts: Path | None = None
    plot: bool = False
    routes: bool = True
    strict: bool = True
    quiet: bool = False

    def run(
        self, study: Study, model: Callable[..., teq.Equilibrium], *trips: Any, **options: Any
    ) -> None:
        """Solve ``model(study.network, *trips, **options)`` and finish."""
        prepared = self.prepare(study, options)
        self.finish(*attempt(model, study.network, *trips, **options), **prepared)

    def prepare(
        self, study: Study, options: Mapping[str, Any], fitted: bool = False
    ) -> dict[str, Any]:
        """The arguments of :meth:`finish` that can be known, and refused, before the solve."""
        counts = study.counts(self.counts, fitted) if self.counts else {}
        self.check(study)
        return {"counts": counts, "links": self._selected(study, options)}

    def check(self, study: Study) -> None:
        """Refuse outputs that cannot be made, or that would replace an input."""
        from ..io.results import require_formats
        from ..io.staging import SUMMARY
        from ..planning.accuracy import require_derivatives

        require_formats(self._formats, study.network)
        if self.sensitivity:
            require_derivatives(study.network)
        if self.plot:
            require_extra("matplotlib", "--plot")
        names = ["links.csv", "demand.csv", *listed(self.out, SUMMARY)]
        names += ["demand.omx"] * self.omx + ["flows.tntp"] * self.tntp
        names += ["tables.xlsx"] * self.xlsx + ["demand_by_class.csv"] * bool(study.classes)
        written = {(self.out / name).resolve() for name in names}
        for path in study.files:
            if path.resolve() in written:
                raise InputError(f"The results would replace {path}. Choose another --out.")

    def finish(
        self,
        result: teq.Equilibrium,
        shortfall: str | None = None,
        *,
        counts: Counts | None = None,
        links: Sequence[Hashable] = (),
        files: Mapping[str, Any] | None = None,
        summary: Mapping[str, Any] | None = None,
    ) -> None:
        """Write a result, with a command's own ``files`` and ``summary``, and report on it."""
        from ..io.results import result_files, result_summary
        from ..io.staging import SUMMARY
        from ..io.workbook import with_workbook
        from ..io.writers import write_folder
        from .report import describe, warn_of_gridlock

        counts, files = counts or {}, dict(files or {})
        columns = {"count" if name is None else f"count_{name}": x for name, x in counts.items()}
        missed = [f"{shortfall} {MARKED}"] if shortfall else []
        if self.sensitivity:
            try:
                columns |= _sensitivities(result)
            except ConvergenceError as error:
                missed.append(f"The sensitivities are left out. {error}")
        if links:
            files["select_link.csv"] = _select(result, links, columns)
        if self.plot:
            files = _figures(result, counts, {x: columns[f"select_{x}"] for x in links}) | files
        # Skims may compile kernels, so they come before the writing, where Ctrl-C must wait.
        files = result_files(result, self._formats, self.skims, self.routes, columns) | files
        files = with_workbook(files, self._formats)
        with writing(self.out):
            write_folder(self.out, files, SUMMARY, result_summary(result) | dict(summary or {}))
        if not self.quiet:
            click.echo(describe(result, self.out))
        warn_of_gridlock(result)
        for message in missed:
            warn(message)
        if missed and self.strict:
            raise click.exceptions.Exit(STOPPED_SHORT)

    @property
    def _formats(self) -> list[str]:
        return [name for name in ("omx", "geojson", "tntp", "xlsx") if getattr(self, name)]

    def _selected(self, study: Study, options: Mapping[str, Any]) -> list[Hashable]:
        """The ids of the links to trace, if the solve will find routes to trace them by."""
        from ..analysis.select_link import link_number

        links = [*dict.fromkeys(map(study.link_id, self.select_link))]
        for link in links:
            link_number(study.network, link)
        routeless = options["method"] not in ("auto", "routes", "column-generation")
        if links and routeless and not options["route_gamma"]:
            raise InputError(
                "--select-link needs to know the routes: use the default method, or logit routes. "
                "The other methods find link flows alone."
            )
        return links


def attempt(
    model: Callable[..., teq.Equilibrium], *arguments: Any, **options: Any
) -> tuple[teq.Equilibrium, str | None]:
    """A model's result, and why it stopped short if it did."""
    try:
        return model(*arguments, **options), None
    except ConvergenceError as error:
        if not isinstance(error.result, teq.Equilibrium):
            raise
        return error.result, str(error)


def _sensitivities(result: teq.Equilibrium) -> dict[str, Any]:
    if not result.converged:  # they would finish the solve, past the user's limits
        raise ConvergenceError("They need a converged result.")
    table, known = teq.sensitivity(result), result.to_frame()
    return {name: table[name] for name in table if name not in known}


def _figures(
    result: teq.Equilibrium, counts: Counts, selected: Mapping[Hashable, Tensor]
) -> dict[str, Any]:
    from ..analysis.measures import has_coordinates

    figures = {
        "convergence.png": teq.plot.convergence(result),
        "trip_costs.png": teq.plot.trip_costs(result),
        **count_figures("counts", result, counts),
    }
    if has_coordinates(result.network):
        figures["map.png"] = teq.plot.flow_map(result)
        for number, (link, flows) in enumerate(selected.items(), 1):  # an id may not suit a name
            title = f"The trips that use link {link}"
            figures[f"select_link_{number}.png"] = teq.plot.flow_map(result, flows, title=title)
    else:
        warn("No map was drawn, since the nodes have no coordinates. Give them with --nodes.")
    return figures


def count_figures(stem: str, result: teq.Equilibrium, counts: Counts) -> dict[str, Any]:
    """Flows against counts: a figure for all traffic, and one for each counted class."""
    figures = {}
    for number, name in enumerate([None, *result.classes]):  # a class's name may not suit a file
        if name not in counts or counts[name].isnan().all():
            continue
        if name is None:
            figures[f"{stem}.png"] = teq.plot.counts(result, counts[name])
        else:
            own = dataclasses.replace(result, flows=result.classes[name].flows)
            figures[f"{stem}_class_{number}.png"] = figure = teq.plot.counts(own, counts[name])
            figure.axes[0].xaxis.label.set(text=f"count of {name}", parse_math=False)
    return figures


def _select(
    result: teq.Equilibrium, links: Sequence[Hashable], columns: dict[str, Any]
) -> pd.DataFrame:
    """The trips that use each link. Their link flows are added to ``columns``."""
    import pandas as pd

    from ..io.results import pair_table

    tables = {}
    for link in links:
        trips, columns[f"select_{link}"] = teq.select_link(result, link)
        by_class = {f"trips_{n}": teq.select_link(result, link, n).trips for n in result.classes}
        tables[link] = pair_table(result.network.zone_ids, {"trips": trips} | by_class, trips > 0)
    return pd.concat(tables, names=["link_id"]).reset_index(level=0)
