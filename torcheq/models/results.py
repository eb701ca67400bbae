"""The fields of an ``Equilibrium``, from what the solvers found."""

import functools
import itertools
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
from .piece import Piece

# The status of an invalid sample.
INVALID: dict[str, Any] = dict.fromkeys(("gap", "residual"), math.nan)
INVALID |= {"converged": False, "iterations": 0, "dropped": 0.0}


def values(problem: Problem, found: Solution, out: Callable[[Tensor], Tensor]) -> dict[str, Any]:
    """The tensors, in the user's units. Each goes through ``out``, and none shares an input."""
    demands, omegas = problem.split(found.demand), problem.by_class("objective", found.demand)
    classes = []
    for k, (c, trips, omega) in enumerate(zip(problem.classes, demands, omegas, strict=True)):
        skims, size = found.skims[..., k, :, :], c.pce[..., None, None]
        part = ClassResult(
            flows=out(found.flows[..., k, :] / c.pce[..., None]),
            costs=out(found.times + c.fixed_cost),
            demand=out(c.model.on_road(trips) / size),
            skims=out(skims),
            pce=out(c.pce.clone()),
            surplus=out(c.model.surplus(skims, trips, omega) / c.pce),
            modes={name: out(x / size) for name, x in c.model.modes(trips).items()},
        )
        classes.append(part)
    modes: dict[str, Tensor] = {}
    for name, trips in itertools.chain(*(c.modes.items() for c in classes)):
        modes[name] = modes[name] + trips if name in modes else trips
    flows = found.flows.sum(-2)
    return {
        "flows": out(flows),
        "times": out(found.times),
        "costs": out(found.times + problem.network.fixed_cost),
        "demand": functools.reduce(torch.add, [c.demand for c in classes]),
        "skims": classes[0].skims,
        "total_time": out(found.total_time()),
        "objective": out(found.objective(problem)),
        "surplus": functools.reduce(torch.add, [c.surplus for c in classes]),
        "modes": modes,
        "classes": {c.name: r for c, r in zip(problem.classes, classes, strict=True) if c.name},
    }


def status(batch: Batch[Piece], seconds: float) -> dict[str, Any]:
    """The fields that say how the solve went."""
    first = batch.pieces[0]
    columns: dict[str, list[Any]] = {
        name: [INVALID.get(name)] * batch.size for name in first.status
    }
    for piece, (name, column) in itertools.product(batch.pieces, columns.items()):
        for number, value in zip(piece.numbers, piece.status[name], strict=True):
            column[number] = value
    histories, settings = columns.pop("history"), columns.pop("settings")
    fields: dict[str, Any] = {"method": first.settings.method, "seconds": seconds}
    if not batch.shape:
        fields |= {name: column[0] for name, column in columns.items()}
        fields |= {"seconds": histories[0][-1]["seconds"], "_problem": first.problem}
        return fields | {"history": History({None: histories[0]}), "settings": settings[0]}

    def per_sample(name: str) -> Tensor:
        numbers, dtype = batch.numbers, torch.float64 if type(INVALID[name]) is float else None
        column = [*columns[name], INVALID[name]]  # an invalid sample's number is -1
        return torch.tensor(column, dtype=dtype, device=numbers.device)[numbers[..., None]][..., 0]

    def setting(name: str, usual: Any) -> Any:
        """One value, or nested lists of them where the samples differ."""
        column = [own[name] if own else usual for own in settings]
        return usual if len(set(column)) == 1 else np.reshape(column, batch.shape).tolist()

    fields |= {k: per_sample(k) if k in INVALID else tuple(x) for k, x in columns.items()}
    fields["history"] = History({number: rows for number, rows in enumerate(histories) if rows})
    return fields | {"settings": {k: setting(k, x) for k, x in first.status["settings"][0].items()}}
