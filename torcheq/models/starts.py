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
    """Each sample of an earlier result in passenger cars, or None where it has no flows."""
    start = expanded(start)
    parts: list[Any] = [*start.classes.values()] or [start]
    flows, demand, skims = (
        stacked([getattr(part, name).detach() for part in parts], dim)
        for name, dim in (("flows", -2), ("demand", -3), ("skims", -3))
    )
    if start.classes:
        pce = torch.stack([part.pce.detach() for part in parts], -1)[..., None]
        flows, demand = flows * pce, demand * pce[..., None]
    tensors: Any = {"flows": flows, "demand": demand, "skims": skims, "times": start.times.detach()}
    usable = flows.isfinite().flatten(-2).all(-1).flatten().tolist()
    if len(states := per_sample(start._state)) != len(usable):  # `tree_map` has changed its shape
        states = (None,) * len(usable)
    if not (dims := flows.dim() - 2):
        points = [Point(gap=math.nan, state=states[0], **tensors)]
    else:
        flat = {name: x.flatten(0, dims - 1) for name, x in tensors.items()}
        points = [*map(Point(gap=math.nan, state=[*states], **flat).sample, range(len(usable)))]
    return [
        _Earlier(x, start.network) if ok else None for x, ok in zip(points, usable, strict=True)
    ]
