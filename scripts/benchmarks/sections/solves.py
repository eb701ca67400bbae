"""Whole solves, in units of one SciPy skim, and how they grow."""

from collections.abc import Iterator

import torch

import torcheq as teq

from ..case import Case
from ..launcher import peak
from ..options import Options, load, scipy_seconds, star
from ..report import Row, digits, megabytes, table
from ..timing import alone, once

NOTE = (
    "Each solve starts on a new graph, so building the hierarchy is included. A SciPy skim is "
    "Dijkstra from every zone. The gap of an assignment is recomputed from its flows. The memory "
    "is the peak of a process that loads the libraries, reads the files and solves."
)


def solves(options: Options) -> None:
    """Assignment and the two-stage model to 1e-10, in SciPy skims (the default)."""
    runs = [(name, "assignment") for name in options.names("Chicago-Sketch", "Berlin-Center")]
    runs += [(name, "two-stage") for name in options.names("Chicago-Sketch")]
    table("Solves to 1e-10", NOTE, (_solve(options, *run, 1e-10) for run in runs))


def _solve(options: Options, name: str, model: str, gap: float) -> Row:
    row, _ = alone(options.threads, _measure, options, name, model, gap)
    return row


def _measure(options: Options, name: str, model: str, gap: float) -> Row:
    network, demand = load(name)
    seconds, result = options.time(model, network, demand, gap)
    memory = peak()
    if model == "assignment":
        gap = Case.of(network, demand).gap(result.flows.numpy())
    return {
        "network": name,
        "model": model,
        "gap": digits(gap if model == "assignment" else result.gap),
        "iterations": result.iterations,
        "seconds": seconds,
        "SciPy skim, s": scipy_seconds(name),
        "SciPy skims": seconds / scipy_seconds(name),
        "peak MB": megabytes(memory),
    }


def scaling(options: Options) -> None:
    """Time per pass and memory on ever larger generated cities, and a problem that cannot fit."""
    note = (
        "Assignment to 1e-6. The memory is what the problem and its solve add to the process. "
        "Each ratio is to the row above."
    )
    table("Growth with zones × links", note, _growth(options))
    zones = 10**6
    network, demand = star(zones), torch.ones((), dtype=torch.float64).expand(zones, zones)
    seconds, message = once(lambda: _refusal(network, demand))
    print(f"\nA problem with {zones:,} zones is refused in {seconds:.2f} s: {message}")


def _growth(options: Options) -> Iterator[Row]:
    before = None
    for size in (4, 7) if options.quick else (24, 43, 76):
        figures, _ = alone(options.threads, _city, options, size)
        zones, links, seconds, memory = figures
        now = (zones * links, seconds, max(memory, 1))
        ratios = [new / old for new, old in zip(now, before, strict=True)] if before else [""] * 3
        before = now
        yield {
            "zones": zones,
            "links": links,
            "seconds per pass": seconds,
            "MB": megabytes(memory),
            **dict(zip(("size ratio", "time ratio", "memory ratio"), ratios, strict=True)),
        }


def _city(options: Options, size: int) -> tuple[int, int, float, int]:
    options.warm_up("assignment")
    idle = peak()
    network, demand = load(f"city-{size}")
    seconds, result = once(lambda: options.solve("assignment", network, demand, 1e-6))
    passes = float(result.history["passes"].iloc[-1])
    return network.num_zones, network.num_links, seconds / passes, peak() - idle


def _refusal(network: teq.Network, demand: torch.Tensor) -> str:
    try:
        teq.assign(network, demand)
    except teq.InputError as error:
        return str(error)
    raise AssertionError("The problem was solved, so it is too small for this test.")
