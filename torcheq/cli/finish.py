"""The end of a solving command: solve, write, report, and exit with the right status."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import torcheq as teq

from ..errors import ConvergenceError, InputError, require_extra
from ..io.staging import listed
from .console import STOPPED_SHORT, warn, writing
from .figures import parse_zoom, require_view, result_figures
from .study import Study
from .tracing import Tracing

if TYPE_CHECKING:
    from torch import Tensor

    from ..analysis.validation import Sites

    Counts = Mapping[str | None, Tensor | Sites]  # by class, and under None those of all traffic

MARKED = "The results are written, and marked as not converged."
NO_TRACING = Tracing()


@dataclass(frozen=True)
class Outputs:
    """What to write, and where. ``options.outputs`` describes each field."""

    out: Path
    omx: bool = False
    geojson: bool = False
    gpkg: bool = False
    tntp: bool = False
    xlsx: bool = False
    skims: bool = False
    select_link: Sequence[str] = ()
    list_routes: Sequence[tuple[str, str]] = ()
    sensitivity: bool = False
    counts: Path | None = None
    plot: bool = False
    zoom: str | None = None
    routes: bool = True
    strict: bool = True
    quiet: bool = False

    def prepare(self, study: Study, fitted: bool = False) -> dict[str, Any]:
        """The arguments of :meth:`finish` that can be known, and refused, before the solve."""
        counts = study.counts(self.counts, fitted) if self.counts else {}
        self.check(study)
        tracing = Tracing.of(study, self.select_link, self.list_routes)
        return {"counts": counts, "tracing": tracing, "inputs": study.inputs}

    def check(self, study: Study) -> None:
        """Refuse outputs that cannot be made, or that would replace an input."""
        from ..io.results import require_formats
        from ..io.staging import SUMMARY
        from ..planning.trials import require_derivatives

        require_formats(self._formats, study.network)
        if self.sensitivity:
            require_derivatives(study.network)
        if self.plot:
            require_extra("matplotlib", "--plot")
        if (zoom := parse_zoom(self.zoom, self.plot)) is not None:
            require_view(study.network, zoom)
        names = ["links.csv", "demand.csv", *listed(self.out, SUMMARY)]
        names += ["links.geojson"] * self.geojson + ["links.gpkg"] * self.gpkg
        names += ["validation.csv", "count_sites.csv"] * bool(self.counts)
        names += ["demand.omx"] * self.omx + ["flows.tntp"] * self.tntp
        names += ["tables.xlsx"] * self.xlsx + ["demand_by_class.csv"] * bool(study.classes)
        names += ["routes.csv"] * bool(self.list_routes)
        names += ["turn_flows.csv"] * (study.network.turn_links is not None)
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
        tracing: Tracing = NO_TRACING,
        inputs: Mapping[str, Path] | None = None,
        files: Mapping[str, Any] | None = None,
        summary: Mapping[str, Any] | None = None,
    ) -> None:
        """Write a result, with a command's own ``files`` and ``summary``, and report on it."""
        from ..analysis.validation import Sites, validation
        from ..io.results import result_files, result_summary
        from ..io.staging import SUMMARY
        from ..io.writers import write_folder
        from .report import describe, describe_routes, describe_validation, warn_of_gridlock

        sites = {name: Sites.of(own) for name, own in (counts or {}).items()}
        paths = {role: path.absolute() for role, path in (inputs or {}).items()}
        files, summary = dict(files or {}), {"inputs": paths, **(summary or {})}
        columns: dict[str, Any] = {
            "count" if name is None else f"count_{name}": own.by_link(result.network.num_links)
            for name, own in sites.items()
        }
        sites, sections = {name: own for name, own in sites.items() if len(own)}, []
        if sites:
            files["count_sites.csv"], fit = validation(result, sites)
            files["validation.csv"] = fit
            overall = fit[fit["by"] == "all"].drop(columns=["by", "group"])
            summary["validation"] = overall.to_dict("records")
            sections.append(describe_validation(fit))
        missed = [f"{shortfall} {MARKED}"] if shortfall else []
        if self.sensitivity:
            try:
                columns |= _sensitivities(result)
                if result.network.turn_links is not None:
                    files["turn_sensitivity.csv"] = teq.sensitivity(result, turns=True)
            except ConvergenceError as error:
                missed.append(f"The sensitivities are left out. {error}")
        if tracing.pairs:
            files["routes.csv"] = routes = tracing.routes(result)
            sections.append(describe_routes(routes))
        selected = []
        if tracing.links:
            files["select_link.csv"], flows = tracing.select(result)
            columns |= {f"select_{name}": own for name, own in flows.items()}
            selected = [*zip(tracing.links.values(), flows.values(), strict=True)]
        if self.plot:
            files = result_figures(result, sites, selected, parse_zoom(self.zoom, True)) | files
        # Skims may compile kernels, so they come before the writing, where Ctrl-C must wait.
        files = result_files(result, self._formats, self.skims, self.routes, columns, files)
        with writing(self.out):
            write_folder(self.out, files, SUMMARY, result_summary(result) | summary)
        if not self.quiet:
            click.echo(describe(result, self.out, *sections))
        warn_of_gridlock(result)
        for message in missed:
            warn(message)
        if missed and self.strict:
            raise click.exceptions.Exit(STOPPED_SHORT)

    @property
    def _formats(self) -> list[str]:
        return [name for name in ("omx", "geojson", "gpkg", "tntp", "xlsx") if getattr(self, name)]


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
