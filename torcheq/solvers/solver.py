"""What a solver is, and how one is run on the samples of a batch."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from tqdm import tqdm

from .. import threads
from ..delays.limits import user_code
from ..errors import InputError
from ..problem import Problem
from . import loop, user_delay
from .loop import Point, Points, Run, Settings

T = TypeVar("T")
R = TypeVar("R")

ROUNDING = 1e-10  # a solve that stops short at a smaller gap has not been spoilt by its start


class Workers(NamedTuple):
    """How the samples of a batch share the threads.

    Attributes:
        claim: whether the threads go to samples and kernels, rather than to torch's operations.
        parallel: whether samples may run side by side.
    """

    claim: bool
    parallel: bool

    def each(self, task: Callable[[T], R], items: Sequence[T], progress: bool = False) -> list[R]:
        bar = tqdm(total=len(items), unit="sample") if progress else None

        def untracked(item: T) -> R:
            # Some methods use autograd themselves, which inference mode would not let them.
            with torch.inference_mode(False), torch.no_grad():
                outcome = task(item)
            if bar is not None:
                bar.update()
            return outcome

        nothing = contextlib.nullcontext()
        with threads.claimed() if self.claim else nothing, nothing if bar is None else bar:
            return threads.each(untracked, items) if self.parallel else [*map(untracked, items)]

    def one_by_one(
        self, solve: Callable[[T, Settings], R], samples: Sequence[T], settings: Settings
    ) -> list[R | InputError]:
        """Solve each sample alone. Where there are several, progress is counted in samples."""
        progress = settings.progress and len(samples) > 1
        own = dataclasses.replace(settings, progress=False) if progress else settings
        return self.each(lambda sample: attempt(solve, sample, own), samples, progress)


def attempt(task: Callable[..., R], *arguments: Any) -> R | InputError:
    """The task's outcome, or why its sample is invalid, which may be known already."""
    try:
        return arguments[-1] if isinstance(arguments[-1], InputError) else task(*arguments)
    except InputError as error:
        return error


class Solver(NamedTuple):
    """A method, as a generator of points from a checked problem, the settings and a start or None.

    Attributes:
        handles: the features of problems that it solves, as ``methods`` names them.
        max_iterations: its patience, where the user sets none.
        on_host: whether the problem must be on the CPU.
        batched: whether it also takes a problem with one batch dimension, and a list of starts.
    """

    points: Callable[[Problem, Settings, Any], Points]
    handles: set[str]
    max_iterations: int
    on_host: bool = False
    batched: bool = False

    def placed(self, problem: Problem) -> Problem:
        """The problem on the device where it is to be solved."""
        return (
            problem.to("cpu") if self.on_host and problem.network.device.type != "cpu" else problem
        )

    def run_batch(
        self, samples: Sequence[tuple[Problem, Point | None]], settings: Settings, workers: Workers
    ) -> Sequence[Run[Point] | InputError]:
        """Solve each problem from its start: all at once if the method can, or else one by one."""
        if self.batched and len(samples) > 1 and not user_code(samples[0][0].network.delay):
            problems, starts = zip(*samples, strict=True)
            points = self.points(
                problems[0].with_inputs(
                    map(
                        torch.stack,
                        zip(*([x.tensor for x in p.inputs()] for p in problems), strict=True),
                    )
                ),
                settings,
                [*starts],
            )
            return workers.each(lambda x: loop.run(x, settings, self.max_iterations), [points])[0]
        return workers.one_by_one(lambda x, own: self.run(x[0], own, x[1]), samples, settings)

    def run(self, problem: Problem, settings: Settings, start: Point | None) -> Run[Point]:
        """Solve one sample. If that fails from a start, within the user's limits, do without."""

        def solved(start: Point | None) -> Run[Point]:
            points = user_delay.points(self.points, problem, settings, start)
            return loop.run(points, settings, self.max_iterations, shard=problem.shard)[0]

        if start is not None:
            with contextlib.suppress(ArithmeticError, InputError):
                warm = solved(start)
                last = warm.history[-1]
                limits = settings.max_iterations, settings.max_seconds
                used = zip((last["iteration"], last["seconds"]), limits, strict=True)
                limited = any(limit is not None and x >= limit for x, limit in used)
                if not warm.shortfall or limited or warm.point.gap < ROUNDING:
                    return warm
        return solved(None)
