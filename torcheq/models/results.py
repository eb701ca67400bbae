"""The fields of an ``Equilibrium``, from what the solvers found."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..equilibrium import ClassResult, History
from ..implicit.attach import Solution
from ..problem import Problem
from .batches import Batch
from .sample import Sample

# The status of an invalid sample.
INVALID: dict[str, Any] = dict.fromkeys(("gap", "residual"), math.nan)
INVALID |= {"converged": False, "iterations": 0, "dropped": 0.0}


def values(problem: Problem, found: Solution, out: Callable[[Tensor], Tensor]) -> dict[str, Any]:
    """The tensors, in the user's units. Each goes through ``out``, and none shares an input."""
    classes = [
        ClassResult(
            flows=out(found.flows[..., k, :] / c.pce[..., None]),
            costs=out(found.times + c.fixed_cost),
            demand=out(found.demand[..., k, :, :] / c.pce[..., None, None]),
            skims=out(found.skims[..., k, :, :]),
            pce=out(c.pce.clone()),
        )
        for k, c in enumerate(problem.classes)
    ]
    flows = found.flows.sum(-2)
    return {
        "flows": out(flows),
        "times": out(found.times),
        "costs": out(found.times + problem.network.fixed_cost),
        "demand": functools.reduce(torch.add, [c.demand for c in classes]),
        "skims": classes[0].skims,
        "total_time": out((flows * found.times).sum(-1)),
        "objective": out(problem.objective(found.flows, found.demand) + found.route_entropy),
        "classes": {c.name: r for c, r in zip(problem.classes, classes, strict=True) if c.name},
    }


def of_batch(batch: Batch[Sample], seconds: float) -> dict[str, Any]:
    """What ``Sample.status`` gives, for a whole batch."""
    if not batch.shape and batch.samples[0]:
        return batch.samples[0].status()
    each = [sample.status() if sample else INVALID for sample in batch.samples]
    first = next(status for status in each if status is not INVALID)

    def per_sample(name: str) -> Tensor:
        numbers, dtype = batch.numbers, torch.float64 if type(INVALID[name]) is float else None
        column = [status[name] for status in (*each, INVALID)]  # an invalid sample's number is -1
        return torch.tensor(column, dtype=dtype, device=numbers.device)[numbers[..., None]][..., 0]

    def setting(name: str) -> Any:
        """One value, or nested lists of them where the samples differ."""
        column = [status.get("settings", first["settings"])[name] for status in each]
        return column[0] if len(set(column)) == 1 else np.reshape(column, batch.shape).tolist()

    history = History({k: x.history for k, x in enumerate(batch.samples) if x})
    return {name: per_sample(name) for name in INVALID} | {
        "method": first["method"],
        "seconds": seconds,
        "history": history,
        "settings": {name: setting(name) for name in first["settings"]},
        **{name: tuple(status.get(name) for status in each) for name in ("_state", "_problem")},
    }
