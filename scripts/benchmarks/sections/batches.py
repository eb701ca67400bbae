"""Whole batches: on the host against an earlier release, and in torch operations alone."""

from typing import Any
from unittest import mock

import torch
from check_cuda import days
from torch.utils._python_dispatch import TorchDispatchMode

import torcheq as teq

from ..case import Case
from ..options import Options, load
from ..report import Row, digits, table
from ..timing import alone, at_baseline, once
from ..training import step_seconds, train

DAYS = "A day scales each row and column of the trips by a log-normal factor of spread 0.15."
WAITS = {"_local_scalar_dense", "equal", "is_nonzero", "nonzero", "masked_select", "bincount"}
WAITS |= {"_unique2", "unique_dim", "unique_consecutive", "_linalg_check_errors"}


def batches(options: Options) -> None:
    """64 days with the backward pass, against the release in --baseline."""
    count = 2 if options.quick else 64
    rows = (
        _against_baseline(options, name, model, count)
        for name in options.names("SiouxFalls", "Anaheim")
        for model in ("assignment", "two-stage", "logit")
    )
    table(f"{count} days, forward and backward", DAYS, rows)


def _against_baseline(options: Options, name: str, model: str, count: int) -> Row:
    seconds, _ = alone(options.threads, step_seconds, options, name, model, count)
    row: Row = {"network": name, "model": model, "ms a sample": 1e3 * seconds / count}
    if options.baseline:
        with at_baseline(options.baseline):
            before, _ = alone(options.threads, step_seconds, options, name, model, count)
        row |= {"baseline, ms": 1e3 * before / count, "times faster": before / seconds}
    return row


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

    def over(self, call: Any) -> Row:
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
    _, expected = train(options, name, "assignment", count)
    result, gradient = train(options, name, "assignment", count, engine="scatter")
    counts = _Counter().over(lambda: train(options, name, "assignment", count, engine="scatter"))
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
