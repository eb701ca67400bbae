"""The one loop for stopping, history and progress, over a batch of samples or a single one."""

from __future__ import annotations

import contextlib
import itertools
import math
import numbers
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from tqdm import tqdm

from ..errors import InputError, require_choice
from ..numerics.origins import Origins
from ..numerics.threads import check_interrupt
from ..routing.router import ENGINES
from ..solved import Point as Point
from ..solved import Progress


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


P = TypeVar("P", bound=Progress)
Points = Generator[Point, Any, None]  # it is sent the mask of the samples that have finished


Rows = list[dict[str, float]]  # one sample's history


class Run(NamedTuple, Generic[P]):
    """Each sample's last point, its history, and why it stopped short, or None."""

    point: P
    histories: list[Rows]
    shortfalls: list[str | None]

    def only(self, samples: Sequence[int]) -> Run[P]:
        histories = [self.histories[sample] for sample in samples]
        return Run(self.point[samples], histories, [self.shortfalls[sample] for sample in samples])

    @staticmethod
    def merged(parts: Sequence[tuple[Sequence[int], Run[P]]]) -> Run[P]:
        """One run, from runs that each have the samples with some numbers."""
        numbers = [number for samples, _ in parts for number in samples]
        runs = [run for _, run in parts]
        whole = Run(
            runs[0].point.concatenate([run.point for run in runs]),
            [rows for run in runs for rows in run.histories],
            [shortfall for run in runs for shortfall in run.shortfalls],
        )
        return whole.only(np.argsort(numbers).tolist())


def run(
    points: Generator[P, Any, None],
    settings: Settings,
    max_iterations: int,
    exhaust: bool = False,
    shard: Origins | None = None,
) -> Run[P]:
    """Draw points until each sample has a good one, a limit is met, or the method gives no more.

    The first point is iteration 0. ``max_iterations`` is the method's own limit, which holds
    where the user set none. With ``exhaust``, a good point does not end the run. Ranks that
    share a problem pass their ``shard``, so that all run out of time at the same point.
    """
    if settings.max_iterations is not None:
        max_iterations = settings.max_iterations
    rows: list[dict[str, Any]] = []
    runs: list[tuple[list[int], Run[P]]] = []
    began = time.perf_counter()

    def finish(samples: Any, reason: str = "") -> None:
        if numbers := np.flatnonzero(samples & ~finished).tolist():
            histories = [_history(rows, number) for number in numbers]
            shortfalls = [_shortfall(point, k, len(rows) - 1, settings, reason) for k in numbers]
            runs.append((numbers, Run(point[numbers], histories, shortfalls)))
            finished[numbers] = True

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
            finish(good | np.isnan(point.gap), "the costs overflowed or are not numbers")
            if iteration >= max_iterations:
                finish(True, f"max_iterations is {max_iterations}")
            if late:
                finish(True, f"max_seconds is {settings.max_seconds:g}")
            if finished.all():
                break
            try:
                point = points.send(finished)
            except StopIteration:
                finish(True, "the method can improve no further")
                break
    return Run.merged(runs)


def _history(rows: list[dict[str, Any]], sample: int) -> Rows:
    return [
        {name: x.item(sample) if type(x) is np.ndarray else x for name, x in row.items()}
        for row in rows
    ]


def _shortfall(
    point: Progress, sample: int, iterations: int, settings: Settings, reason: str
) -> str | None:
    """Why a sample's point is not what was asked for, or None if it is."""
    gap, residual = point.gap[sample], point.residual[sample]
    if not gap <= settings.gap:
        missed = f"gap {gap:.2e}, above {settings.gap:g}"
    elif settings.residual is not None and not residual <= settings.residual:
        missed = f"residual {residual:.2e}, above {settings.residual:g}"
    elif not np.broadcast_to(point.feasible, len(point))[sample]:
        missed = "the totals or a hard capacity not met"
    else:
        return None
    return f"stopped after {iterations} iterations with {missed}: {reason}"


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
