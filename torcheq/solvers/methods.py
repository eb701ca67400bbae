"""The table of methods, and the choice among them."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from ..delays.custom import user_code
from ..demand.fixed import Fixed
from ..demand.gravity import DoublyConstrained
from ..demand.model import DemandModel
from ..errors import InputError, require_choice
from ..numerics.inputs import shape_of
from ..problem import Problem
from . import column_generation as stable
from . import dual as optimizers
from . import frank_wolfe, loop, user_delay
from . import frank_wolfe as feedback
from . import logit_newton as newton
from . import route_generation as generation
from .dual import minimise
from .loop import Point, Points, Run, Settings

# What a solver is, and how one is run.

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
    ) -> Run[Point]:
        """Solve each sample. Those that fail from a start, within the user's limits, do without."""
        samples = range(len(starts))
        if not any(starts):
            return self._run(problem, settings, starts)
        try:
            warm = self._run(problem, settings, starts)
        except (ArithmeticError, InputError):
            return self._run(problem, settings, [None] * len(starts))
        again = [k for k in samples if starts[k] and _spoilt(warm, k, settings)]
        if not again:
            return warm
        cold = self._run(problem[again], settings, [None] * len(again))
        kept = [k for k in samples if k not in again]
        return Run.merged([(kept, warm.only(kept)), (again, cold)]) if kept else cold

    def _run(
        self, problem: Problem, settings: Settings, starts: Sequence[Point | None]
    ) -> Run[Point]:
        if settings.max_seconds is not None:  # each sample brings its own time
            settings = dataclasses.replace(settings, max_seconds=settings.max_seconds * len(starts))
        method = self.points if self.batched else partial(_without_axis, self.points)
        points = user_delay.points(method, problem, settings, [*starts])
        return loop.run(points, settings, self.max_iterations, shard=problem.shard)


def _without_axis(
    method: Callable[[Problem, Settings, Any], Points],
    problem: Problem,
    settings: Settings,
    starts: list[Point | None],
) -> Points:
    """The points of a method whose tensors have no axis for the samples."""

    def changed(point: Point, index: int | None) -> Point:
        tensors = {k: x[index] for k, x in vars(point).items() if isinstance(x, Tensor)}
        return dataclasses.replace(point, **tensors)

    with contextlib.closing(
        method(problem[0], settings, starts[0] and changed(starts[0], 0))
    ) as points:
        for point in points:
            yield changed(point, None)


def _spoilt(run: Run[Point], sample: int, settings: Settings) -> bool:
    last, limits = run.histories[sample][-1], (settings.max_iterations, settings.max_seconds)
    used = zip((last["iteration"], last["seconds"]), limits, strict=True)
    limited = any(limit is not None and x >= limit for x, limit in used)
    return not (run.shortfalls[sample] is None or limited or run.point.gap[sample] < ROUNDING)


ASSIGNMENT, TWO_STAGE, OTHER_DEMAND = Fixed.kind, DoublyConstrained.kind, DemandModel.kind
BEST, LOGIT = "best routes", "logit routes"
CURVES, QUEUES, CLASSES = "delay functions", "hard capacities", "several user classes"
SHARDS = "sharded origins"

ELASTIC = {TWO_STAGE, OTHER_DEMAND}
ANY_DEMAND = {ASSIGNMENT, *ELASTIC}
PRIMAL, DUAL = {CURVES, CLASSES, SHARDS}, {BEST, LOGIT, CURVES, QUEUES, SHARDS}

# A GPU repays its fixed costs from so many samples, and so much work in all. A sample's work is its
# classes × zones × links, and a fixed part. These are estimates, from counts of operations.
FEWEST_SAMPLES, LEAST_WORK, SAMPLE_WORK = 8, 2**23, 2**14

# "auto" takes the first that handles the problem, or "proximal" where the host is to be avoided.
METHODS = {
    "routes": Solver(
        generation.solve, {*ANY_DEMAND, BEST, CURVES, CLASSES}, 5_000, on_host=True, batched=True
    ),
    "column-generation": Solver(
        stable.solve, {ASSIGNMENT, TWO_STAGE, BEST, QUEUES, CLASSES}, 500, on_host=True
    ),
    "newton": Solver(
        newton.solve, {*ANY_DEMAND, LOGIT, *PRIMAL}, newton.MAX_ITERATIONS, batched=True
    ),
    "proximal": Solver(
        generation.solve_on_device, {*ANY_DEMAND, BEST, *PRIMAL}, 2_000, batched=True
    ),
    "frank-wolfe": Solver(frank_wolfe.solve, {*ANY_DEMAND, BEST, *PRIMAL}, 100_000),
    "evans": Solver(frank_wolfe.evans, {*ELASTIC, BEST, *PRIMAL}, 100_000),
    "feedback": Solver(feedback.feedback, {*ELASTIC, BEST, *PRIMAL}, 200),
    "ustm-sinkhorn": Solver(
        partial(minimise, optimizers.ustm_sinkhorn), {TWO_STAGE, *DUAL}, 20_000
    ),
    "ustm": Solver(partial(minimise, optimizers.ustm), {*ANY_DEMAND, *DUAL}, 20_000),
    "acrcd": Solver(partial(minimise, optimizers.acrcd), {TWO_STAGE, *DUAL}, 50_000),
}


def choose(problem: Problem, name: str, engine: str) -> str:
    """The name of the method to use. One that cannot solve the problem is an error."""
    require_choice("method", name, ("auto", *METHODS))
    kinds = {model.kind for model in problem.models}
    needs = [
        kinds.pop() if len(kinds) == 1 else OTHER_DEMAND,
        LOGIT if problem.routes.smooth else BEST,
        QUEUES if problem.hard_capacity else CURVES,
        *([CLASSES] if len(problem.classes) > 1 else []),
        *([SHARDS] if problem.shard is not None else []),
    ]
    able = [key for key, method in METHODS.items() if method.handles.issuperset(needs)]
    if not able:
        raise InputError(f"No method handles all of: {', '.join(needs)}.")
    if name == "auto":
        return "proximal" if "proximal" in able and _stays_on_device(problem, engine) else able[0]
    if name not in able:
        missing = " or ".join(need for need in needs if need not in METHODS[name].handles)
        raise InputError(f"Method {name!r} does not handle {missing}. Use {', '.join(able)}.")
    return name


def _stays_on_device(problem: Problem, engine: str) -> bool:
    network = problem.network
    if engine == "scatter" or network.device.type == "cpu" or user_code(network.delay):
        return engine == "scatter"
    samples = math.prod(shape_of(problem.inputs()))
    work = len(problem.classes) * network.num_zones * network.num_links + SAMPLE_WORK
    return samples >= FEWEST_SAMPLES and samples * work >= LEAST_WORK
