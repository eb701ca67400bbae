"""The one loop for stopping, history and progress, over a batch of samples or a single one."""

from __future__ import annotations

import contextlib
import itertools
import math
import numbers
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..errors import InputError, require_choice
from ..numerics.origins import Origins
from ..numerics.threads import check_interrupt
from ..routing.router import ENGINES


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to solve, as opposed to what. ``assign`` describes each option."""

    gap: float = 1e-8
    residual: float | None = None
    max_iterations: int | None = None
    max_seconds: float | None = None
    strict: bool = True
    method: str = "auto"
    engine: str = "auto"
    unreachable: str = "error"
    damping: float = 0.0
    seed: int = 0
    progress: bool = False

    def __post_init__(self) -> None:
        for name in ("gap", "residual", "max_iterations", "max_seconds"):
            value = getattr(self, name)
            if value is None and name != "gap":
                continue
            if not isinstance(value, numbers.Real) or not float(value) >= 0:
                raise InputError(f"{name} must be a number, 0 or more, not {value!r}.")
        if not isinstance(self.damping, numbers.Real) or not 0 <= float(self.damping) < math.inf:
            raise InputError(f"damping must be a finite number, 0 or more, not {self.damping!r}.")
        require_choice("engine", self.engine, ENGINES)
        require_choice("unreachable", self.unreachable, ("error", "drop"))


@dataclass(frozen=True, eq=False, kw_only=True)
class Progress:
    """What the loop needs to know of an iterate.

    In a batch, ``gap``, ``residual`` and ``feasible`` may be arrays ``[samples]``.

    Attributes:
        passes: the shortest-path passes made so far.
        feasible: False while the iterate misses the totals or a hard capacity, whatever its gap.
        estimated: True if it may not be the last. Sent None, its method gives it again, measured.
        counts: more columns for the history.
    """

    gap: Any
    residual: Any = 0.0
    passes: int = 0
    feasible: Any = True
    estimated: bool = False
    counts: Mapping[str, float] = field(default_factory=dict)

    def sample(self, number: int) -> Self:
        """One sample of a batch, in which tensors, arrays and lists have an entry for each."""
        each = {k: x for k, x in vars(self).items() if isinstance(x, Tensor | np.ndarray | list)}
        own: dict[str, Any] = {
            k: x.item(number) if type(x) is np.ndarray else x[number] for k, x in each.items()
        }
        return replace(self, **own)


@dataclass(frozen=True, eq=False, kw_only=True)
class Point(Progress):
    """One iterate, in passenger cars. Its gap and residual are true of its own numbers.

    Attributes:
        flows: ``[classes, links]``.
        demand, skims: as a ``Problem`` lays them out. The skims are those at this point's costs.
        times: link times, where they are no function of the flows (queues), ``[links]``.
        route_entropy: for logit routes, what they add to ``Problem.objective``.
        state: whatever the method can start from again. ``RouteShares`` also serve derivatives.
    """

    flows: Tensor
    demand: Tensor
    skims: Tensor
    times: Tensor | None = None
    route_entropy: float | Tensor = 0.0
    state: Any = None

    @staticmethod
    def stack(points: Sequence[Point]) -> Point:
        """The samples' points as that of a batch."""
        fields: dict[str, Any] = {"state": [point.state for point in points]}
        for name, first in vars(points[0]).items():
            column = [getattr(point, name) for point in points]
            if isinstance(first, Tensor):
                fields[name] = torch.stack(column)
            elif name in ("gap", "residual", "feasible"):
                fields[name] = np.array(column)
        return Point(**fields)

    def with_samples(self, numbers: list[int], part: Point) -> Point:
        """The point of a batch, in which these samples have moved on to ``part``."""
        index = torch.tensor(numbers, device=self.flows.device)
        fields: dict[str, Any] = {"passes": part.passes}
        for name, values in vars(part).items():
            if isinstance(values, Tensor):
                fields[name] = getattr(self, name).index_copy(0, index, values)
            elif isinstance(values, np.ndarray | list):
                fields[name] = getattr(self, name).copy()
                for number, value in zip(numbers, values, strict=True):
                    fields[name][number] = value
        return replace(self, **fields)


P = TypeVar("P", bound=Progress)
Points = Generator[Point, Any, None]  # it is sent the mask of the samples that have finished


class Run(NamedTuple, Generic[P]):
    """One sample's last point. ``shortfall`` says why it stopped short, or is None."""

    point: P
    history: list[dict[str, float]]
    shortfall: str | None


def run(
    points: Generator[P, Any, None],
    settings: Settings,
    max_iterations: int,
    exhaust: bool = False,
    shard: Origins | None = None,
) -> list[Run[P]]:
    """Draw points until each sample has a good one, a limit is met, or the method gives no more.

    The first point is iteration 0. ``max_iterations`` is the method's own limit, which holds
    where the user set none. With ``exhaust``, a good point does not end the run. Ranks that
    share a problem pass their ``shard``, so that all run out of time at the same point.
    """
    if settings.max_iterations is not None:
        max_iterations = settings.max_iterations
    rows: list[dict[str, Any]] = []
    runs: dict[int, Run[P]] = {}
    began = time.perf_counter()

    def finish(samples: Any, reason: str = "") -> None:
        for number in np.flatnonzero(samples & ~finished).tolist():
            runs[number], finished[number] = _ended(point, rows, number, settings, reason), True

    with closing(points), _progress_bar(settings) as show:
        point = next(points)
        finished = np.zeros(np.size(point.gap), bool)
        for iteration in itertools.count():
            seconds = time.perf_counter() - began
            if shard is not None and settings.max_seconds is not None:
                seconds = max(shard.collect(seconds))
            late = settings.max_seconds is not None and seconds >= settings.max_seconds
            if point.estimated and (late or iteration >= max_iterations):
                point = next(points)
            row = {"iteration": iteration, "seconds": seconds, "gap": point.gap}
            rows.append(row | {"residual": point.residual, "passes": point.passes, **point.counts})
            show(iteration, point.gap)
            check_interrupt()
            good = (point.gap <= settings.gap) & point.feasible & (not exhaust)
            good &= settings.residual is None or point.residual <= settings.residual
            if (ending := good | (point.gap != point.gap)) is not False:
                finish(ending, "the costs overflowed or are not numbers")
            if iteration >= max_iterations:
                finish(True, f"max_iterations is {max_iterations}")
            if late:
                finish(True, f"max_seconds is {settings.max_seconds:g}")
            if len(runs) == len(finished):
                break
            try:
                point = points.send(finished)
            except StopIteration:
                finish(True, "the method can improve no further")
                break
    return [runs[number] for number in sorted(runs)]


def _ended(point: P, rows: list[Any], number: int, settings: Settings, reason: str) -> Run[P]:
    if type(point.gap) is np.ndarray:
        point = point.sample(number)
        rows = [
            {k: x[number] if type(x) is np.ndarray else x for k, x in row.items()} for row in rows
        ]
    missed = None if point.feasible else "the totals or a hard capacity not met"
    if not point.gap <= settings.gap:
        missed = f"gap {point.gap:.2e}, above {settings.gap:g}"
    elif settings.residual is not None and not point.residual <= settings.residual:
        missed = f"residual {point.residual:.2e}, above {settings.residual:g}"
    return Run(
        point, rows, missed and f"stopped after {len(rows) - 1} iterations with {missed}: {reason}"
    )


@contextlib.contextmanager
def _progress_bar(settings: Settings) -> Iterator[Callable[[int, Any], None]]:
    """Progress in digits gained, since the number of iterations is not known ahead."""
    digits = max(-math.log10(max(settings.gap, 1e-16)), 1.0)

    def show(iteration: int, gaps: Any) -> None:
        gap = np.max(gaps)
        gained = min(-math.log10(max(gap, 1e-16)), digits) if gap < 1 else 0.0
        bar.set_postfix_str(f"iteration {iteration}, gap {gap:.1e}", refresh=False)
        bar.update(max(gained - bar.n, 0.0))

    if not settings.progress:
        yield lambda iteration, gaps: None
        return
    with tqdm(total=digits, bar_format="{percentage:3.0f}%|{bar}| {elapsed}{postfix}") as bar:
        yield show
