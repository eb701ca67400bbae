"""The estimate by which problems are refused against measured peaks, and an estimation's memory."""

import tempfile
from collections.abc import Callable
from typing import Any

import psutil
import torch
from torch import Tensor

import torcheq as teq
from torcheq.equilibrium import solved_of
from torcheq.solving import memory as guard

from ..launcher import peak
from ..options import TINY, Options, load
from ..report import Row, megabytes, table
from ..timing import alone, once

MOST_SOLVES = 30  # of an estimation
COUNTED = 0.03  # the share of the links that have a count
COUNT_NOISE = 0.15


def _classes(demand: Tensor, *factors: float) -> list[teq.UserClass]:
    share = demand / len(factors)
    return [teq.UserClass(f"c{k}", share, distance_factor=x) for k, x in enumerate(factors)]


def _random(like: Tensor, draw: Callable[..., Tensor] = torch.rand) -> Tensor:
    return draw(like.shape, generator=torch.manual_seed(0), dtype=torch.float32)


# From a matrix to the demand of each kind of solve.
KINDS: dict[str, Callable[[Tensor], Any]] = {
    "fixed trips": lambda trips: trips,
    "a tenth of the pairs": lambda trips: 10 * trips * (_random(trips) < 0.1),
    "two stages": lambda trips: teq.demand.Gravity(trips.sum(1), trips.sum(0), 10.0),
    "four like classes": lambda trips: _classes(trips, 0, 0, 0, 0),
    "three unlike classes": lambda trips: _classes(trips, 0, 0.5, 1),
    "four samples": lambda trips: trips * torch.linspace(0.7, 1, 4)[:, None, None],
    "a derivative": lambda trips: trips.clone().requires_grad_(),
}


def memory(options: Options) -> None:
    """The estimate of memory against measured peaks, and the memory of teq.estimate."""
    note = "What a solve to 1e-6 adds to a process that holds its inputs."
    cases = [(name, kind) for name in options.names("city-76") for kind in KINDS]
    if not (options.networks or options.quick):
        cases += [("Philadelphia", kind) for kind in ("fixed trips", "two stages")]
    rows = (alone(options.threads, _against_estimate, options, *case)[0] for case in cases)
    table("The estimate of memory", note, rows)
    note = (
        f"The peak of a whole process. The estimation has counts on {COUNTED:.0%} of the links, "
        f"which are off by {COUNT_NOISE:.0%}, and stops after {MOST_SOLVES} solves."
    )
    rows = (_estimation_row(options, name) for name in options.names("city-76"))
    table("Estimating and loading", note, rows)


def _against_estimate(options: Options, name: str, kind: str) -> Row:
    def solve(network: teq.Network, demand: Any) -> teq.Equilibrium:
        result = teq.solve(network, demand, gap=1e-6)
        if result.flows.requires_grad:
            result.total_time.backward()
        return result

    for small in [TINY] if options.quick else [TINY, "city-16"]:
        network, trips = load(small)
        solve(network, KINDS[kind](trips))
    network, trips = load(name)
    demand = KINDS[kind](trips)
    guard.return_freed_memory()
    before = psutil.Process().memory_info().rss
    result = solve(network, demand)
    added = max(peak() - before, 1)
    samples = result.flows.shape[:-1].numel()
    problem = solved_of(result[0] if samples > 1 else result).problem
    estimate = guard.estimate(problem, result.method, samples)
    estimate *= guard.DERIVATIVE if result.flows.requires_grad else 1
    row: Row = {"network": name, "solve": kind, "MB": megabytes(added)}
    return row | {"estimate": megabytes(estimate), "estimate over measured": estimate / added}


def _estimation_row(options: Options, name: str) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        (solving, flows), _ = alone(options.threads, _solve, name, folder)
        (seconds, loading), _ = alone(options.threads, _load, folder)
    (solves, estimating), _ = alone(options.threads, _estimate, name, flows)
    return {
        "network": name,
        "a solve, MB": megabytes(solving),
        "an estimation, MB": megabytes(estimating),
        "times a solve's": estimating / solving,
        "its solves": solves,
        "loading the result, MB": megabytes(loading),
        "seconds": seconds,
    }


def _solve(name: str, folder: str) -> tuple[int, Tensor]:
    result = teq.assign(*load(name))
    solving = peak()
    result.save(folder)
    return solving, result.flows


def _load(folder: str) -> tuple[float, int]:
    return once(lambda: teq.load_result(folder))[0], peak()


def _estimate(name: str, flows: Tensor) -> tuple[int, int]:
    counts = flows * (1 + COUNT_NOISE * _random(flows, torch.randn)).abs()
    counts = counts.where(_random(flows).argsort() <= COUNTED * len(flows), torch.nan)
    fit = teq.estimate(*load(name), counts, max_solves=MOST_SOLVES, strict=False)
    return len(fit.history), peak()
