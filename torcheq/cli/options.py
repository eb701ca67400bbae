"""The flags that commands share, in bundles that each reach a command as one argument."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click import Choice, IntRange, option

from ..io.staging import require_writable
from .finish import Outputs
from .model_options import GRAVITY_FLAGS, RESPONSE_FLAGS
from .network_options import NETWORK_FLAGS
from .study import Study, solver_options

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

# The readers say more about a missing or unreadable file than click would.
PATH = click.Path(path_type=Path, readable=False)


def bundle(name: str, build: Callable[..., Any], *parameters: Decorator) -> Decorator:
    """Add ``parameters`` to a command, and pass it ``build(**their values)`` as ``name``."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def gather(**values: Any) -> Any:
            bundled = build(**{key: values.pop(key) for key in keys})
            return command(**values, **{name: bundled})

        declared = gather.__dict__.setdefault("__click_params__", [])
        others = len(declared)
        for parameter in reversed(parameters):
            parameter(gather)
        keys = [parameter.name for parameter in declared[others:]]
        for parameter in declared[others:]:
            parameter.heading = name.capitalize()
        return gather

    return decorate


def out(**how: Any) -> Decorator:
    """``--out``, refused at once if nothing can be written there."""

    def writable(_: click.Context, __: click.Parameter, folder: Path | None) -> Path | None:
        if folder is not None:
            require_writable(folder)
        return folder

    text = "The folder for the results."
    return option("--out", type=PATH, metavar="DIR", callback=writable, help=text, **how)


def given(**values: Any) -> dict[str, Any]:
    """The flags that the user gave."""
    return {name: value for name, value in values.items() if value not in (None, ())}


def file(flag: str, text: str) -> Decorator:
    return option(flag, type=PATH, metavar="FILE", help=text)


def switch(flag: str, text: str) -> Decorator:
    return option(flag, is_flag=True, help=text)


READING = (
    click.argument("network", type=PATH),
    click.argument("demand", type=PATH, required=False),
    *NETWORK_FLAGS,
    option("--matrix", metavar="NAME", help="The matrix, sheet or column of DEMAND."),
    option("--lookup", metavar="NAME", help="The zone ids in an OMX file."),
    option("--decimal", type=Choice([".", ","]), help="The decimal mark in tables."),
    option("--encoding", metavar="NAME", help="Of text files that are not Unicode: cp1251, ..."),
)

study = bundle(
    "study",
    Study,
    *READING,
    file("--background", "Fixed flow on links, which slows them but is not assigned."),
    option(
        "--class",
        "class_options",
        multiple=True,
        metavar="NAME,KEY=VALUE,...",
        help="A user class, such as truck,demand=trucks.csv,pce=2. Repeat for each.",
    ),
    file("--classes", "User classes, as TOML."),
    option("--device", default="cpu", metavar="NAME", help="A torch device, such as cuda."),
)

gravity = bundle("gravity", given, *GRAVITY_FLAGS)
responses = bundle("responses", given, *RESPONSE_FLAGS)

solving = bundle(
    "solving",
    solver_options,
    option("--gap", default=1e-8, show_default=True, help="Stop at this relative gap."),
    option("--residual", type=float, help="Two-stage and logit: also reach this residual."),
    option("--max-iterations", type=int, help="Stop short after so many iterations."),
    option("--max-seconds", type=float, help="Stop short after so many seconds."),
    option("--method", default="auto", metavar="NAME", help="routes, frank-wolfe, ustm, ..."),
    option("--engine", type=Choice(["auto", "scatter"]), default="auto", help="For route search."),
    option("--route-gamma", default=0.0, help="Above 0: logit routes, with this dispersion."),
    option("--route-set", type=Choice(["walks", "efficient"]), default="walks", help="For logit."),
    option("--max-links", type=int, help="Logit: the most links in a walk."),
    switch("--system-optimum", "Minimise everyone's total cost instead."),
    option(
        "--unreachable",
        type=Choice(["error", "drop"]),
        default="error",
        help="What to do with trips that have no route, or no zone.",
    ),
    option("--start", type=PATH, metavar="DIR", help="Start from the result saved there."),
    option("--seed", default=0, help="For methods that draw random numbers."),
    option("--threads", type=IntRange(1, 1024), metavar="N", help="By default, every core."),
    option("--progress/--no-progress", default=None, help="A bar. By default, in a terminal."),
)

outputs = bundle(
    "outputs",
    Outputs,
    out(required=True),
    switch("--omx", "Also write demand.omx and skims.omx."),
    switch("--geojson", "Also write links.geojson, in longitude and latitude."),
    switch("--gpkg", "Also write links.gpkg, a GeoPackage in the network's coordinate system."),
    switch("--tntp", "Also write flows.tntp."),
    switch("--xlsx", "Also write tables.xlsx, in which Excel leaves ids as they are."),
    switch("--skims", "Write time, distance and toll along the routes, for all pairs."),
    option("--select-link", multiple=True, metavar="ID,...", help="Trace who uses these links."),
    option("--list-routes", nargs=2, multiple=True, metavar="FROM TO", help="Of a pair of zones."),
    switch("--sensitivity", "Add the change in total time per unit of capacity and of toll."),
    file("--counts", "Counted flows, to validate the modelled ones against."),
    switch("--plot", "Draw the map and the charts as PNG files."),
    option("--zoom", metavar="N|X0,Y0,X1,Y1", help="Magnify the maps N times, or to a box."),
    option("--routes/--no-routes", default=True, help="Keep the routes, for --start."),
    option("--strict/--no-strict", default=True, help="Exit with status 3 on stopping short."),
    switch("--quiet", "Print only warnings and errors."),
)
