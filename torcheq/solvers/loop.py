"""The one loop, which drives every method: it stops it, keeps its history and shows its progress.

A method is a generator of points, each of which knows its own gap::

    def method(problem, settings, starts):
        while True:
            finished = yield measured(...)
            ...  # take a step

The loop draws points until each sample has a good one. It keeps that point, and from then on sends
the method a mask in which the sample is ``finished``. The method may then neglect that sample's
rows, or drop them with the help of :class:`Working`. A method that can improve no further returns.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import numbers
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from tqdm import tqdm

from ..errors import InputError, Message, Option, require_choice
from ..kernels.jit import Flags, Floats, Ints
from ..numerics.origins import Origins
from ..numerics.threads import check_interrupt
from ..routing.router import ENGINES
from ..solved import Point, Progress

P = TypeVar("P", bound=Progress)
Points = Generator[Point, Flags | None, None]
Starts = Sequence[Point | None]  # for each sample, an earlier solution of one sample, or None
Rows = list[dict[str, float]]  # one sample's history

AT_LIMIT = "limit reached"  # the kind of a shortfall that is due to the user's own limits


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


class Run(NamedTuple, Generic[P]):
    """Each sample's last point, its history, and why it stopped short, or None."""

    point: P
    histories: list[Rows]
    shortfalls: list[Message | None]

    def only(self, samples: Sequence[int]) -> Run[P]:
        """The run of some samples, in the order given."""
        histories = [self.histories[sample] for sample in samples]
        shortfalls = [self.shortfalls[sample] for sample in samples]
        return Run(self.point[samples], histories, shortfalls)

    def with_samples(self, samples: Sequence[int], part: Run[P]) -> Run[P]:
        """This run, except that some ``samples`` have been solved again, in ``part``."""
        others = sorted(set(range(len(self.point))).difference(samples))
        if not others:
            return Run.merged([(samples, part)])
        return Run.merged([(others, self.only(others)), (samples, part)])

    @staticmethod
    def merged(parts: Sequence[tuple[Sequence[int], Run[P]]]) -> Run[P]:
        """One run, from runs of some samples each, which come with those samples' numbers."""
        samples = [sample for some, _ in parts for sample in some]
        runs = [run for _, run in parts]
        whole = Run(
            runs[0].point.concatenate([run.point for run in runs]),
            [rows for run in runs for rows in run.histories],
            [shortfall for run in runs for shortfall in run.shortfalls],
        )
        return whole.only(np.argsort(samples).tolist())


def run(
    points: Generator[P, Flags | None, None],
    settings: Settings,
    max_iterations: int,
    exhaust: bool = False,
    shard: Origins | None = None,
    residual_aim: float | None = None,
    gap_aim: float = math.inf,
) -> Run[P]:
    """Draw points until each sample has a good one, a limit is met, or the method gives no more.

    The first point is iteration 0. The samples pool their ``max_seconds``, as they run together.

    Args:
        max_iterations: the method's own limit, which holds where the user set none.
        exhaust: whether to go on past a good point, for as long as the method does.
        shard: where ranks share the problem, so that all run out of time at the same point.
        residual_aim: a residual to go on to where the user set none. To miss it is no failure.
        gap_aim: a sample whose first good point has a larger gap takes one more iteration.
    """
    if settings.max_iterations is not None:
        max_iterations = settings.max_iterations
    if settings.residual is not None:
        residual_aim = settings.residual
    began = time.perf_counter()

    with contextlib.closing(points), _progress_bar(settings) as show:
        point = next(points)
        record = _Record[P](len(point), settings)
        was_good = np.zeros(len(point), bool)
        max_seconds = math.inf
        if settings.max_seconds is not None:
            max_seconds = settings.max_seconds * len(point)

        for iteration in itertools.count():
            seconds = time.perf_counter() - began
            if shard is not None and settings.max_seconds is not None:
                seconds = max(shard.collect(seconds))
            limit = None
            if iteration >= max_iterations:
                kind = "" if settings.max_iterations is None else AT_LIMIT
                limit = Message(_Limit("max_iterations"), f" is {max_iterations}", kind=kind)
            elif seconds >= max_seconds:
                limit = Message(_Limit("max_seconds"), f" is {max_seconds:g}", kind=AT_LIMIT)
            if limit and point.estimated:
                point = next(points)  # the same point again, with its gap measured
            record.add(point, seconds)
            show(iteration, point.gap)
            check_interrupt()

            good = (point.gap <= settings.gap) & point.feasible & (not exhaust)
            if residual_aim is not None:
                good &= point.residual <= residual_aim
            may_end = was_good | (point.gap <= gap_aim)
            was_good |= good
            overflowed = np.isnan(point.gap)
            record.finish(
                point, (good & may_end) | overflowed, "the costs overflowed or are not numbers"
            )
            if limit:
                record.finish(point, True, limit)
            if record.finished.all():
                break
            try:
                point = points.send(record.finished)
            except StopIteration:
                record.finish(point, True, "the method can improve no further")
                break
    return Run.merged(record.runs)


class Working:
    """The samples that a method still works on, where it must cut its tensors down to drop one.

    Args:
        narrow_at: the finished ones are dropped once no more than this share is unfinished.

    Attributes:
        numbers: their places in the whole batch.
    """

    def __init__(self, samples: int, narrow_at: float = 0.75) -> None:
        self.narrow_at = narrow_at
        self.numbers: Ints = np.arange(samples)
        self._whole: Point | None = None

    def narrow(self, finished: Flags, at_once: bool = False) -> list[int] | None:
        """Drop the whole batch's ``finished`` samples, if that is worth it or wanted ``at_once``.

        Returns the places, among the working samples, of those that are left. None keeps them all.
        """
        left = np.flatnonzero(~finished[self.numbers])
        most = len(self.numbers) - 1 if at_once else self.narrow_at * len(self.numbers)
        if len(left) > most:
            return None
        self.numbers = self.numbers[left]
        return left.tolist()

    def whole(self, point: Point) -> Point:
        """The working samples' point, with the last one that each dropped sample had."""
        if self._whole is not None and len(point) < len(self._whole):
            point = self._whole.with_samples(self.numbers.tolist(), point)
        self._whole = point
        return point


class _Limit(Option):
    """An option that a message speaks of, rather than advises."""

    def __str__(self) -> str:
        return self.name


class _Record(Generic[P]):
    """The history of a batch, and the runs of its finished samples."""

    def __init__(self, samples: int, settings: Settings) -> None:
        self.settings = settings
        self.finished: Flags = np.zeros(samples, bool)
        self.runs: list[tuple[list[int], Run[P]]] = []
        self._rows: list[Mapping[str, float | np.ndarray]] = []

    def add(self, point: P, seconds: float) -> None:
        self._rows.append(
            {
                "iteration": len(self._rows),
                "seconds": seconds,
                "gap": point.gap,
                "residual": point.residual,
                "passes": point.passes,
                **point.counts,
            }
        )

    def finish(self, point: P, mask: Flags | bool, reason: str | Message) -> None:
        """End some samples at this point. The ``reason`` is given for those that fall short."""
        samples = np.flatnonzero(mask & ~self.finished).tolist()
        if not samples:
            return
        histories = [self._history(sample) for sample in samples]
        shortfalls = [self._shortfall(point, sample, reason) for sample in samples]
        self.runs.append((samples, Run(point[samples], histories, shortfalls)))
        self.finished[samples] = True

    def _history(self, sample: int) -> Rows:
        return [
            {
                name: value.item(sample) if isinstance(value, np.ndarray) else value
                for name, value in row.items()
            }
            for row in self._rows
        ]

    def _shortfall(self, point: P, sample: int, reason: str | Message) -> Message | None:
        """Why a sample's point is not what was asked for, or None if it is."""
        settings = self.settings
        gap = point.gap[sample]
        residual = point.residual[sample]
        if not gap <= settings.gap:
            missed = f"gap {gap:.2e}, above {settings.gap:g}"
        elif settings.residual is not None and not residual <= settings.residual:
            missed = f"residual {residual:.2e}, above {settings.residual:g}"
        elif not np.broadcast_to(point.feasible, len(point))[sample]:
            missed = "the totals or a hard capacity not met"
        else:
            return None
        return Message(f"stopped after {len(self._rows) - 1} iterations with {missed}: ", reason)


@contextlib.contextmanager
def _progress_bar(settings: Settings) -> Iterator[Callable[[int, Floats], None]]:
    """Progress in digits gained, since the number of iterations is not known ahead."""
    if not settings.progress:
        yield lambda iteration, gaps: None
        return
    digits = max(_digits(settings.gap), 1.0)

    def show(iteration: int, gaps: Floats) -> None:
        gap = np.max(gaps)
        bar.set_postfix_str(f"iteration {iteration}, gap {gap:.1e}", refresh=False)
        bar.update(max(min(_digits(gap), digits) - bar.n, 0.0))

    with tqdm(total=digits, bar_format="{percentage:3.0f}%|{bar}| {elapsed}{postfix}") as bar:
        yield show


def _digits(gap: float) -> float:
    return -math.log10(max(gap, 1e-16)) if gap < 1 else 0.0
