"""From the user's ``start`` to the point that each sample starts from."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch

from ..equilibrium import Equilibrium
from ..errors import InputError
from ..inputs import Index
from ..linalg import stacked
from ..network import Network
from ..problem import Problem
from ..samples import per_sample
from ..solvers.loop import Point
from .schemes import Scheme
from .turns import expanded
from .unique import as_solved

Start: TypeAlias = "Equilibrium | Sequence[Start] | None"


class _Earlier(NamedTuple):
    """One sample of an earlier result."""

    point: Point
    network: Network


class Starts:
    """One earlier sample or None for each sample of a batch, or fewer, which then take turns."""

    def __init__(self, start: Start, batch: Index) -> None:
        found = _samples(start) if isinstance(start, Equilibrium) else _listed(start, batch)
        self._earlier = found or [None]
        self._schemes: dict[tuple[object, ...], Scheme] = {}
        self._points: dict[int, Point] = {}

    @property
    def first(self) -> Point | None:
        """The first sample's point, as it was solved."""
        return None if self._earlier[0] is None else self._earlier[0].point

    def of(self, numbers: list[int], problem: Problem) -> list[Point | None]:
        """The points of some samples, on the links and zones of their checked problem."""
        earlier = (self._earlier[number % len(self._earlier)] for number in numbers)
        return [x and self._point(x, problem) for x in earlier]

    def _point(self, earlier: _Earlier, problem: Problem) -> Point:
        if id(earlier) not in self._points:
            point, base = earlier
            if (key := (base._graph, base.link_ids, base.zone_ids)) not in self._schemes:
                self._schemes[key] = Scheme(base, problem)
            self._points[id(earlier)] = self._schemes[key].carried(point)
        return self._points[id(earlier)]


def _listed(start: Any, batch: Index) -> list[_Earlier | None]:
    """An entry for each sample. A list runs over the first batch dimension, or over them all."""
    size = math.prod(batch)
    if start is None:
        return [None] * size
    if isinstance(start, Equilibrium):
        if len(found := _samples(start)) not in (1, size):
            raise InputError(
                f"An entry of start is a batch of {len(found)}, where the batch has {size} "
                f"sample{'s' * (size > 1)}. Give one result or None for each sample."
            )
        return found * (size // len(found))
    if not (isinstance(start, list | tuple) or (isinstance(start, np.ndarray) and start.ndim)):
        raise InputError(
            "start must be an Equilibrium, or a list with one or None for each sample, not "
            f"{type(start).__name__}."
        )
    if len(start) not in (*batch[:1], size):
        raise InputError(
            f"start has {len(start)} entries, but the batch has shape {list(batch)}. Give one "
            "result or None for each sample."
        )
    rest = batch[1:] if (len(start),) == batch[:1] else ()
    return [x for entry in start for x in _listed(entry, rest)]


def _samples(start: Equilibrium) -> list[_Earlier | None]:
    """Each sample of an earlier result, or None where it has no flows."""
    start = expanded(as_solved(start))
    tensors = _in_cars(start)
    flows = tensors["flows"]
    usable = flows.isfinite().flatten(-2).all(-1).flatten().tolist()
    if len(states := per_sample(start._state)) != len(usable):  # `tree_map` has changed its shape
        states = (None,) * len(usable)
    if not (dims := flows.dim() - 2):
        points = [Point(gap=math.nan, residual=float(start.residual), state=states[0], **tensors)]
    else:
        flat = {name: x.flatten(0, dims - 1) for name, x in tensors.items()}
        residuals = np.resize(torch.as_tensor(start.residual).tolist(), len(usable))
        whole = Point(gap=math.nan, residual=residuals, state=[*states], **flat)
        points = [*map(whole.sample, range(len(usable)))]
    return [
        _Earlier(x, start.network) if ok else None for x, ok in zip(points, usable, strict=True)
    ]


def _in_cars(start: Equilibrium) -> dict[str, Any]:
    """The tensors of a ``Point``. Trips by other modes follow those of all classes by road."""
    parts: list[Any] = [*start.classes.values()] or [start]
    flows, roads, others = [], [], []
    for part in parts:
        pce = part.pce[..., None] if start.classes else part.flows.new_ones(1)
        flows.append(part.flows * pce)
        roads.append(part.demand * pce[..., None])
        others += [sum(part.modes.values()) * pce[..., None]] if part.modes else []
    return {
        "flows": stacked(flows, -2).detach(),
        "demand": stacked(roads + others, -3).detach(),
        "skims": stacked([part.skims for part in parts], -3).detach(),
        "times": start.times.detach(),
    }
