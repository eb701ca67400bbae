"""What a solver is, and how one is run."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from ..delays.limits import user_code
from ..errors import InputError
from ..problem import Problem
from . import loop, user_delay
from .loop import Point, Points, Run, Settings

ROUNDING = 1e-10  # a solve that stops short at a smaller gap has not been spoilt by its start
# The most entries (classes × origins × links or zones) in the samples that are solved at once.
HOST_ENTRIES, DEVICE_ENTRIES = 2**21, 2**27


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

    def capacity(self, problem: Problem) -> int:
        """How many samples it takes at once."""
        network = problem.network
        if not self.batched or user_code(network.delay):
            return 1
        entries = (
            len(problem.classes) * network.num_zones * max(network.num_links, network.num_zones)
        )
        on_host = self.on_host or network.device.type == "cpu"
        return max((HOST_ENTRIES if on_host else DEVICE_ENTRIES) // max(entries, 1), 1)

    def run(
        self, problem: Problem, settings: Settings, starts: Sequence[Point | None]
    ) -> list[Run[Point]]:
        """Solve each sample. Those that fail from a start, within the user's limits, do without."""
        runs: dict[int, Run[Point]] = {}
        if any(starts):
            with contextlib.suppress(ArithmeticError, InputError):
                warm = enumerate(self._run(problem, settings, starts))
                runs = {k: run for k, run in warm if not (starts[k] and _spoilt(run, settings))}
        if again := [k for k in range(len(starts)) if k not in runs]:
            if problem.batch and runs:
                problem = problem[torch.tensor(again, device=problem.network.device)]
            runs.update(zip(again, self._run(problem, settings, [None] * len(again)), strict=True))
        return [runs[k] for k in range(len(starts))]

    def _run(
        self, problem: Problem, settings: Settings, starts: Sequence[Point | None]
    ) -> list[Run[Point]]:
        if not problem.batch:
            points = user_delay.points(self.points, problem, settings, starts[0])
            return loop.run(points, settings, self.max_iterations, shard=problem.shard)
        if settings.max_seconds is not None:  # each sample brings its own time
            settings = dataclasses.replace(settings, max_seconds=settings.max_seconds * len(starts))
        return loop.run(self.points(problem, settings, [*starts]), settings, self.max_iterations)


def _spoilt(run: Run[Point], settings: Settings) -> bool:
    last, limits = run.history[-1], (settings.max_iterations, settings.max_seconds)
    used = zip((last["iteration"], last["seconds"]), limits, strict=True)
    limited = any(limit is not None and x >= limit for x, limit in used)
    return not (run.shortfall is None or limited or run.point.gap < ROUNDING)
