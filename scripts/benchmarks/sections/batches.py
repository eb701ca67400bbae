"""Whole batches: on the host against an earlier release, and in torch operations alone."""

import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import torch
from check_cuda import days
from torch.utils._python_dispatch import TorchDispatchMode

import torcheq as teq

from ..case import Case
from ..options import Options, load
from ..report import Row, digits, table
from ..timing import alone, at_baseline, once
from ..training import Workload, perform, seconds_of

DAYS = "A day scales each row and column of the trips by a log-normal factor of spread 0.15."
MODELS = ("assignment", "two-stage", "logit")
ONE_DAY = ("Chicago-Sketch",)  # too large for a batch to be usual
TURNS = 3
# The operations that make the host wait for a device.
WAITS = {"_local_scalar_dense", "equal", "is_nonzero", "nonzero", "masked_select", "bincount"}
WAITS |= {"_unique2", "unique_dim", "unique_consecutive", "_linalg_check_errors"}


def batches(options: Options) -> None:
    """Single solves, 64 days, and those with the backward pass, against --baseline."""
    count = 2 if options.quick else 64
    problems = [
        (name, model) for name in options.names("SiouxFalls", "Anaheim") for model in MODELS
    ]
    for title, note, size, loss in (
        ("One solve", "On a graph whose hierarchy is built.", None, None),
        (f"{count} days", DAYS, count, None),
        (
            f"{count} days, forward and backward",
            "From total time to the capacities.",
            count,
            "total time",
        ),
    ):
        workloads = [Workload(name, model, size, loss) for name, model in problems]
        table(title, note, _against_baseline(options, workloads))


def misfit(options: Options) -> None:
    """Forward and backward for a squared misfit of flows, against --baseline."""
    count = 2 if options.quick else 64
    workloads = [
        Workload(name, "assignment", None if name in ONE_DAY else count, "misfit")
        for name in options.names("SiouxFalls", "Anaheim", *ONE_DAY)
    ]
    batched = [workload for workload in workloads if workload.days]
    for name in options.names("SiouxFalls"):
        workloads.append(Workload(name, "assignment", None, "misfit"))
        workloads.append(Workload(name, "neural delay", count, "misfit"))
    workloads.append(Workload("cities of sizes 4 to 7", "list", count, "misfit"))
    note = (
        f"At default options, from counts that are 5% off to the capacities. {DAYS} The baseline "
        "solves the cities in a loop."
    )
    table("A squared misfit, forward and backward", note, _against_baseline(options, workloads))
    if not options.quick:
        table("That on two threads", "By the clock on the wall.", _on_two_threads(options, batched))


def _on_two_threads(options: Options, workloads: list[Workload]) -> Iterator[Row]:
    turns = [
        [alone(threads, seconds_of, options, workloads)[0] for threads in (1, 2)]
        for _ in range(TURNS)
    ]
    one, two = np.min(turns, 0)
    for workload, first, second in zip(workloads, one, two, strict=True):
        row: Row = {"network": workload.network, "samples": workload.days}
        yield row | {
            "one, ms": 1e3 * first,
            "two, ms": 1e3 * second,
            "times faster": first / second,
        }


def _against_baseline(options: Options, workloads: list[Workload]) -> Iterator[Row]:
    """The two versions take turns, each in a process of its own, and each keeps its best."""
    # One thread's own time is not lengthened by waiting for a busy machine.
    clock = time.process_time if options.threads == 1 else time.perf_counter
    in_loops = [x._replace(model="loop") if x.model == "list" else x for x in workloads]
    ours, theirs = [], []
    for _ in range(TURNS if options.baseline and not options.quick else 1):
        ours.append(alone(options.threads, seconds_of, options, workloads, clock)[0])
        if options.baseline:
            with at_baseline(options.baseline):
                theirs.append(alone(options.threads, seconds_of, options, in_loops, clock)[0])
    for number, workload in enumerate(workloads):
        samples = workload.days or 1
        seconds = min(turn[number] for turn in ours)
        row: Row = {"network": workload.network, "model": workload.model, "samples": samples}
        row |= {"ms a sample": 1e3 * seconds / samples}
        if theirs:
            before = min(turn[number] for turn in theirs)
            row |= {"baseline, ms": 1e3 * before / samples, "times faster": before / seconds}
        yield row


class _Counter(TorchDispatchMode):
    """Counts the operations that are no views, and those that would make the host wait."""

    operations = reads = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        masks = args[1] if name in ("index", "index_put", "index_put_") else ()
        self.operations += not func.is_view
        self.reads += name in WAITS or any(getattr(x, "dtype", 0) == torch.bool for x in masks)
        self.reads += name == "repeat_interleave" and "output_size" not in (kwargs or {})
        return func(*args, **(kwargs or {}))

    def over(self, call: Callable[[], object]) -> Row:
        tolist = torch.Tensor.tolist

        def counted(tensor: torch.Tensor) -> Any:
            self.reads += 1
            return tolist(tensor)

        with mock.patch.object(torch.Tensor, "tolist", counted), self:
            call()
        return {"operations": self.operations, "host reads": self.reads}


def scatter(options: Options) -> None:
    """The path that CUDA takes, on the CPU: operations, host reads and time."""
    names = ("SiouxFalls", "Anaheim", "Barcelona", "Winnipeg", "Chicago-Sketch")
    rows = (
        _solve(options, name, model)
        for name in options.names(*names)
        for model in ("assignment", "two-stage")
    )
    table('Solves to 1e-8 with engine="scatter"', "The gap of an assignment is recomputed.", rows)
    counts = (1, 2 if options.quick else 32)
    rows = (_days(options, name, count) for name in options.names("Anaheim") for count in counts)
    table('Assignment and its backward pass with engine="scatter"', DAYS, rows)


def _solve(options: Options, name: str, model: str) -> Row:
    network, demand = load(name)
    host, _ = options.time(model, network, demand, 1e-8)

    def solve() -> teq.Equilibrium:
        return options.solve(model, network, demand, 1e-8, engine="scatter")

    counts = _Counter().over(solve)
    seconds, result = once(solve)
    gap = (
        Case.of(network, demand).gap(result.flows.numpy()) if model == "assignment" else result.gap
    )
    row: Row = {"network": name, "model": model, "gap": digits(gap), **counts}
    return row | {"seconds": seconds, "times the host's": seconds / host}


def _days(options: Options, name: str, count: int) -> Row:
    network, demand = load(name)
    workload = Workload(name, "assignment", count, "total time")
    _, expected = perform(options, workload)
    result, gradient = perform(options, workload, engine="scatter")
    counts = _Counter().over(lambda: perform(options, workload, engine="scatter"))
    pairs = zip(days(demand, count), result.flows.detach(), strict=True)
    worst = max(Case.of(network, trips).gap(flows.numpy()) for trips, flows in pairs)
    apart = float((gradient - expected).norm() / expected.norm())
    return {
        "network": name,
        "days": count,
        **counts,
        "worst gap": digits(worst),
        "gradient, from the host's": digits(apart),
    }
