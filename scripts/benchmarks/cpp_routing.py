"""cppRouting (github.com/vlarmet/cppRouting), C++ behind an R package, run through Rscript."""

import tempfile
from pathlib import Path

import numpy as np

from .case import Case, Solved
from .timing import Process, best, run

SCRIPT = Path(__file__).resolve().with_suffix(".R")
SEARCHES = {"d": "Dijkstra", "cphast": "hierarchy"}  # those for a full matrix of trips
TRIAL_GAP = 1e-2
LEAST_TIME, LEAST_ALPHA = 1e-12, 1e-100  # in place of zeros


def solve(
    rscript: Path, method: tuple[str, str], case: Case, gap: float, threads: int, max_seconds: float
) -> tuple[Solved, Process]:
    """The ``method`` is an ``algorithm`` and an ``aon_method``. Only the last gap has a time."""
    links, trips = _tables(case)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write(folder / "links.csv", "from,to,time,capacity,alpha,beta", links)
        _write(folder / "trips.csv", "from,to,trips", trips)

        def attempt() -> tuple[Solved, Process]:
            command = [rscript.absolute(), SCRIPT, *method, gap, threads, max_seconds]
            process = run(command, folder, threads)
            outcome = np.loadtxt(folder / "outcome.txt", ndmin=2)
            flows = _in_order(np.loadtxt(folder / "flows.txt", ndmin=2), links)
            return Solved(flows, float(outcome[0, 0]), outcome), process

        return best(attempt, lambda pair: pair[0].seconds)


def faster_search(rscript: Path, case: Case, threads: int, max_seconds: float) -> str:
    """Dijkstra or a hierarchy, whichever wins a short trial, as cppRouting's manual advises."""

    def seconds(search: str) -> float:
        return solve(rscript, ("bfw", search), case, TRIAL_GAP, threads, max_seconds)[0].seconds

    return min(SEARCHES, key=seconds)


def _tables(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The same links and trips for a solver that has no fixed costs and no closed nodes."""
    constant = (case.alpha == 0) | (case.beta == 0) | (case.free_flow_time == 0)
    time = case.costs(0.0).clip(min=LEAST_TIME)
    alpha = np.where(constant, LEAST_ALPHA, case.alpha * case.free_flow_time / time)
    capacity, beta = (np.where(constant, 1.0, x) for x in (case.capacity, case.beta))
    links = case.tail, _arrival(case, case.head), time, capacity, alpha, beta
    origin, destination = np.nonzero(case.demand * (1 - np.eye(case.zones)))
    trips = origin, _arrival(case, destination), case.demand[origin, destination]
    return np.column_stack(links), np.column_stack(trips)


def _arrival(case: Case, nodes: np.ndarray) -> np.ndarray:
    """Routes arrive at a copy of a closed zone, which no link leaves."""
    return nodes + case.nodes * case.closed * (nodes < case.zones)


def _write(path: Path, header: str, rows: np.ndarray) -> None:
    np.savetxt(path, rows, "%.17g", ",", header=header, comments="")


def _in_order(rows: np.ndarray, links: np.ndarray) -> np.ndarray:
    """The flows of rows ``tail, head, flow``, in which only parallel links keep their order."""
    theirs, ours = (np.lexsort((x[:, 1], x[:, 0])) for x in (rows, links))
    return rows[theirs, 2][np.argsort(ours)]
