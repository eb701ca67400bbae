"""torcheq beside TAP-B, AequilibraE, cppRouting and pytraf, on the same problems and threads."""

import functools
import math
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import NamedTuple

from .. import cpp_routing, tap_b
from ..case import Case, Solved
from ..options import Options, load, scipy_seconds
from ..report import Row, digits, draw, megabytes, table
from ..timing import PATIENCE, Process, alone, best, run

NETWORKS = ("Anaheim", "Barcelona", "Winnipeg", "Chicago-Sketch", "Berlin-Center")
# A peer can creep on for many minutes over the last digit, so its iterations are cut short.
TAP_B_SECONDS, CPP_ROUTING_SECONDS, CONGESTED_SECONDS = 60, 30, 20
CPP_ROUTING = {"cppRouting B": "dial", "cppRouting BFW": "bfw"}
NOTE = (
    "Every gap is recomputed from the solver's flows with SciPy. `solve` leaves out starting up, "
    "reading and writing; for torcheq it includes building the hierarchy. `process` and `MB` are "
    "the seconds and peak memory of a whole run from files; the memory cannot read below about "
    "10 MB. "
)
SHORT = "A ratio is a bound where a solver was stopped short of the gap. "
SEARCH = (
    " Its search is Dijkstra or a contraction hierarchy, whichever won a short trial. It is handed "
    "a graph and a table of trips. A run that is stopped short is made twice, to get its flows, "
    "and `process` counts both."
)
CAVEATS = {
    "TAP-B": "TAP-B has its default settings. Its `solve` is by its own clock, which stops while "
    "it finds its gap. Its flows have six decimals, which limits the gap that can be confirmed.",
    "AequilibraE": "AequilibraE runs biconjugate Frank-Wolfe, and is handed its input as arrays.",
    "cppRouting B": "cppRouting runs Algorithm B." + SEARCH,
    "cppRouting BFW": "cppRouting runs biconjugate Frank-Wolfe." + SEARCH,
    "pytraf": "pytraf runs gradient projection on paths, and is handed its input as arrays.",
}


class Entry(NamedTuple):
    solved: Solved
    process: Process
    gap: float
    label: str


def peers(options: Options) -> None:
    """Against TAP-B, AequilibraE, cppRouting and pytraf, with a figure of gap against time."""
    races: dict[str, dict[str, tuple[Solved, float]]] = {}

    def rows(peer: str, gap: float) -> Iterator[Row]:
        leads = []
        for name in options.names(*NETWORKS):
            ours, theirs = (_enter(options, solver, name, gap) for solver in ("torcheq", peer))
            race = races.setdefault(name, {"torcheq": (ours.solved, ours.gap)})
            race[peer] = theirs.solved, theirs.gap
            leads.append(_lead(ours.solved, theirs.solved, gap))
            yield {"network": name, **_columns(ours), "times faster": ""}
            yield {**_columns(theirs), "times faster": _bound(*leads[-1])}
        yield from summary(leads)

    no_r = None if options.cpp_routing else "pass --cpp-routing RSCRIPT"
    for peer, gap, absent in (
        ("TAP-B", 1e-10, None if options.tap_b else "pass --tap-b PATH"),
        ("AequilibraE", 1e-6, None if find_spec("aequilibrae") else 'pip install ".[aequilibrae]"'),
        ("cppRouting B", 1e-10, no_r),
        ("cppRouting BFW", 1e-6, no_r),
        ("pytraf", 1e-8, None if find_spec("pytraf") else "pip install pytraf"),
    ):
        if absent:
            print(f"\n{peer} was not run. To include it, {absent}.")
        else:
            table(f"Against {peer}, to {gap:.0e}", NOTE + SHORT + CAVEATS[peer], rows(peer, gap))
    if races and find_spec("matplotlib"):
        draw(options.figure, races)
        print(
            f"\n{options.figure} shows each solver's own gaps as a line, the judged one as a dot."
        )
    elif races:
        print('\nNo figure was drawn. To get one, pip install ".[plot]".')


def summary(leads: Sequence[tuple[float, float]]) -> Iterator[Row]:
    """The median and the range of ratios, each known to lie between two bounds."""
    for label, statistic in ("median", median), ("least", min), ("greatest", max):
        yield {"network": label, "times faster": _bound(*map(statistic, zip(*leads, strict=True)))}


def _lead(ours: Solved, theirs: Solved, gap: float) -> tuple[float, float]:
    """The least and the most times faster that we were. They differ if a solver stopped short."""
    ratio = theirs.seconds / ours.seconds
    we_stopped, they_stopped = (solved.trace[-1, 1] > gap for solved in (ours, theirs))
    return 0.0 if we_stopped else ratio, math.inf if they_stopped else ratio


def _bound(least: float, most: float) -> str | float:
    if least == most:
        return least
    if most == math.inf:
        return f"over {least:.3g}" if least else "unknown"
    return f"{least:.3g} to {most:.3g}" if least else f"under {most:.3g}"


def _columns(entry: Entry) -> Row:
    return {
        "solver": entry.label,
        "gap": digits(entry.gap),
        "solve, s": entry.solved.seconds,
        "process, s": entry.process.seconds,
        "MB": megabytes(entry.process.memory),
    }


def _enter(options: Options, solver: str, name: str, gap: float) -> Entry:
    case = Case.of(*load(name))
    if solver == "torcheq":
        solved, process = _ours(options, name, gap), _our_command(options, case, gap)
    elif solver == "TAP-B":
        solved, process = _tap_b(options, case, gap, TAP_B_SECONDS)
    elif solver in CPP_ROUTING:
        assert options.cpp_routing is not None
        limits = options.threads, min(CPP_ROUTING_SECONDS, options.max_seconds)
        search = _search(options.cpp_routing, name, *limits)
        method = CPP_ROUTING[solver], search
        solved, process = cpp_routing.solve(options.cpp_routing, method, case, gap, *limits)
        solver += f", {cpp_routing.SEARCHES[search]}"
    elif solver == "pytraf":
        from .. import pytraf_paths

        solved, process = _in_python(options, pytraf_paths.solve, case, gap)
    else:
        os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"  # read on import; the bars would count against it
        from .. import aequilibrae_bfw

        solved, process = _in_python(options, aequilibrae_bfw.solve, [(case, 1.0)], gap)
    return Entry(solved, process, case.gap(solved.flows), solver)


@functools.cache
def _search(rscript: Path, name: str, threads: int, max_seconds: float) -> str:
    return cpp_routing.faster_search(rscript, Case.of(*load(name)), threads, max_seconds)


def _ours(options: Options, name: str, gap: float, factor: float = 1.0) -> Solved:
    network, demand = load(name)
    seconds, result = options.time("assignment", network, factor * demand, gap)
    trace = result.history[["seconds", "gap"]].to_numpy(copy=True)
    trace[:, 0] += seconds - trace[-1, 0]
    return Solved(result.flows.numpy(), seconds, trace)


def _our_command(options: Options, case: Case, gap: float) -> Process:
    with tempfile.TemporaryDirectory() as name:
        command = [sys.executable, "-m", "torcheq", "assign", *case.write_tntp(Path(name))]
        command += ["--out", "out", "--gap", gap, "--max-seconds", options.max_seconds]
        return run(command, Path(name), options.threads, fine=(0, 3))


def _tap_b(options: Options, case: Case, gap: float, seconds: float) -> tuple[Solved, Process]:
    assert options.tap_b is not None
    return tap_b.solve(options.tap_b, case, gap, options.threads, min(seconds, options.max_seconds))


def _in_python(
    options: Options, solve: Callable[..., Solved], problem: object, gap: float
) -> tuple[Solved, Process]:
    """Run a peer that is a Python package, in a process of its own."""
    arguments = problem, gap, options.threads
    solved, process = alone(options.threads, solve, *arguments)
    if solved.seconds < PATIENCE:  # so short that a first call's delays would count against it
        solved = best(lambda: solve(*arguments), lambda solved: solved.seconds)
    return solved, process


def congestion(options: Options) -> None:
    """Twice the trips, to 1e-10: against the usual trips, and against TAP-B."""

    def row(name: str) -> Row:
        network, demand = load(name)
        case = Case.of(network, 2 * demand)
        usual, heavy = (_ours(options, name, 1e-10, factor) for factor in (1.0, 2.0))
        cells = {
            "network": name,
            "gap": digits(case.gap(heavy.flows)),
            "seconds": heavy.seconds,
            "SciPy skims": heavy.seconds / scipy_seconds(name),
            "times the usual trips' time": heavy.seconds / usual.seconds,
        }
        if options.tap_b:
            theirs, _ = _tap_b(options, case, 1e-10, CONGESTED_SECONDS)
            cells["TAP-B's gap"] = digits(case.gap(theirs.flows))
            cells["TAP-B, s"] = theirs.seconds
            cells["times faster"] = _bound(*_lead(heavy, theirs, 1e-10))
        return cells

    note = "Assignment of twice the trips to 1e-10. Gaps are recomputed from the flows. "
    table("Heavy congestion", note + SHORT, map(row, options.names(*NETWORKS[:4])))
