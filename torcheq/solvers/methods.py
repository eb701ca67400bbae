"""The methods by name, the choice of a method and a device, and how a method is run.

:func:`plan` chooses. :meth:`Solver.run` runs a method under the loop, and guards against the two
things that would spoil any method's answer: a bad start, and a gap that vast costs have swamped.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch

from ..delays.custom import SCAN_STEPS, user_code
from ..demand.fixed import Fixed
from ..demand.gravity import DoublyConstrained
from ..demand.model import DemandModel
from ..errors import InputError, require_choice
from ..numerics import threads
from ..numerics.inputs import shape_of
from ..problem import Problem
from ..solved import Point
from . import (
    column_generation,
    dual,
    frank_wolfe,
    like_classes,
    logit_newton,
    loop,
    route_generation,
    small_networks,
    swamping,
    user_delay,
)
from .loop import AT_LIMIT, Points, Run, Settings, Starts

HOST = torch.device("cpu")

UNSPOILT_GAP = 1e-10  # a solve that stops short at a smaller gap has not been spoilt by its start

# The most entries (classes × origins × links or zones) in the samples that are solved at once.
HOST_ENTRIES = 2**21
DEVICE_ENTRIES = 2**27
BYTES_PER_ENTRY = 320  # an estimate: twenty tensors in float64, and as much again to spare


# It gives the samples that it finished and their run, or None if there are none.
CompiledLoop = Callable[[Problem, Settings, Starts, bool], tuple[list[int], Run[Point]] | None]


class Effort(NamedTuple):
    """What a kind of solve takes, against one for best routes on the same network.

    Attributes:
        launches: the ratio of their tensor operations on a device.
        arithmetic: the ratio of their times on one of the host's cores.
    """

    launches: float = 1.0
    arithmetic: float = 1.0


class Solver(NamedTuple):
    """A method, and what there is to know about it.

    Attributes:
        points: from a checked problem, the settings and the starts, to its generator of points.
        handles: the features of the problems that it solves, from the constants below.
        max_iterations: its patience, where the user sets none.
        on_host: whether it runs only on the CPU.
        batched: whether it takes several samples at once. Otherwise their axis has length 1.
        effort: for the choice of a device. With None it stays where the problem is.
        residual_aim: from the settings, the residual that it goes on to if the user sets none.
        gap_aim: a gap that it works towards, and spends one more iteration on than it must.
        compiled: its loop in compiled code, which is tried first.
        settles: whether that loop is to go on until the routes tie.
        merges: whether it solves classes that pay the same as one. It must keep its routes.
    """

    points: Callable[[Problem, Settings, Starts], Points]
    handles: set[str]
    max_iterations: int
    on_host: bool = False
    batched: bool = False
    effort: Effort | None = None
    residual_aim: Callable[[Settings], float] | None = None
    gap_aim: float = math.inf
    compiled: CompiledLoop | None = None
    settles: bool = False
    merges: bool = False

    def capacity(self, problem: Problem, device: torch.device) -> int:
        """How many samples it takes at once on a device."""
        network = problem.network
        if not self.batched:
            return 1
        columns = max(network.num_links, network.num_zones)
        entries = len(problem.classes) * network.num_zones * columns
        if user_code(network.delay):  # whose scan holds a few numbers for each step and link
            entries = max(entries, SCAN_STEPS // 4 * network.num_links)
        return samples_that_fit(entries, device)

    def run(self, problem: Problem, settings: Settings, starts: Starts) -> Run[Point]:
        """Solve each sample of a checked problem, from its start if it has one."""
        if self.merges:
            return like_classes.solved_as_one(self._resolved, problem, settings, starts)
        return self._resolved(problem, settings, starts)

    def _resolved(self, problem: Problem, settings: Settings, starts: Starts) -> Run[Point]:
        run = self._from_starts(problem, settings, starts)
        return swamping.resolved(self._once, problem, settings, run)

    def _from_starts(self, problem: Problem, settings: Settings, starts: Starts) -> Run[Point]:
        """Samples that fail from their start, within the user's limits, do without it."""
        if not any(starts):
            return self._once(problem, settings, starts)
        try:
            warm = self._once(problem, settings, starts)
        except (ArithmeticError, InputError):
            return self._once(problem, settings, [None] * len(starts))
        spoilt = [k for k, start in enumerate(starts) if start and _is_spoilt(warm, k)]
        if not spoilt:
            return warm
        cold = self._once(problem[spoilt], settings, [None] * len(spoilt))
        return warm.with_samples(spoilt, cold)

    def _once(self, problem: Problem, settings: Settings, starts: Starts) -> Run[Point]:
        """The samples that the compiled loop leaves unfinished begin again, step by step."""
        found = self.compiled and self.compiled(problem, settings, starts, self.settles)
        if not found:
            return self._by_steps(problem, settings, starts)
        finished, run = found
        if len(finished) == len(starts):
            return run
        rest = sorted(set(range(len(starts))).difference(finished))
        others = self._by_steps(problem[rest], settings, [starts[k] for k in rest])
        return Run.merged([found, (rest, others)])

    def _by_steps(self, problem: Problem, settings: Settings, starts: Starts) -> Run[Point]:
        aiming = replace(settings, gap=min(settings.gap, self.gap_aim))
        points = user_delay.points(self.points, problem, aiming, starts)
        return loop.run(
            points,
            settings,
            self.max_iterations,
            shard=problem.shard,
            residual_aim=None if self.residual_aim is None else self.residual_aim(settings),
            gap_aim=self.gap_aim,
        )


# The features of a problem, as messages name them.
ASSIGNMENT = Fixed.kind
TWO_STAGE = DoublyConstrained.kind
OTHER_DEMAND = DemandModel.kind
BEST = "best routes"
LOGIT = "logit routes"
CURVES = "delay functions"
QUEUES = "hard capacities"
CLASSES = "several user classes"
SHARDS = "sharded origins"
PERIODS = "a day of periods"

ELASTIC = {TWO_STAGE, OTHER_DEMAND}
ANY_DEMAND = {ASSIGNMENT, *ELASTIC}
PRIMAL = {CURVES, CLASSES, SHARDS, PERIODS}
DUAL = {BEST, LOGIT, CURVES, QUEUES, SHARDS}

# "auto" takes the first that handles the problem. On a device, "proximal" stands in for "routes".
METHODS = {
    "routes": Solver(
        route_generation.solve,
        {*ANY_DEMAND, BEST, *PRIMAL},
        max_iterations=5_000,
        on_host=True,
        batched=True,
        compiled=small_networks.solve,
        merges=True,
    ),
    "column-generation": Solver(
        column_generation.solve,
        {ASSIGNMENT, TWO_STAGE, BEST, QUEUES, CLASSES},
        max_iterations=500,
        on_host=True,
    ),
    "newton": Solver(
        logit_newton.solve,
        {*ANY_DEMAND, LOGIT, *PRIMAL},
        max_iterations=500,
        batched=True,
        effort=Effort(launches=0.12, arithmetic=5.0),
        residual_aim=logit_newton.residual_aim,
    ),
    "proximal": Solver(
        route_generation.solve_on_device,
        {*ANY_DEMAND, BEST, *PRIMAL},
        max_iterations=2_000,
        batched=True,
    ),
    "frank-wolfe": Solver(
        frank_wolfe.solve, {*ANY_DEMAND, BEST, *PRIMAL}, max_iterations=100_000, effort=Effort()
    ),
    "evans": Solver(
        frank_wolfe.evans, {*ELASTIC, BEST, *PRIMAL}, max_iterations=100_000, effort=Effort()
    ),
    "feedback": Solver(
        frank_wolfe.feedback, {*ELASTIC, BEST, *PRIMAL}, max_iterations=200, effort=Effort()
    ),
    "ustm-sinkhorn": Solver(
        partial(dual.minimise, dual.ustm_sinkhorn), {TWO_STAGE, *DUAL}, max_iterations=20_000
    ),
    "ustm": Solver(partial(dual.minimise, dual.ustm), {*ANY_DEMAND, *DUAL}, max_iterations=20_000),
    "acrcd": Solver(partial(dual.minimise, dual.acrcd), {TWO_STAGE, *DUAL}, max_iterations=50_000),
}


class Plan(NamedTuple):
    """The name of the method to run, the device to run it on, and the most samples in a piece."""

    method: str
    device: torch.device
    capacity: int


def plan(problem: Problem, method: str = "auto", engine: str = "auto") -> Plan:
    """How to solve a problem or a batch. A method that cannot solve it is an error.

    A problem on a GPU goes to the host, unless :func:`_device_wins` says that it should not. It
    always stays with ``engine="scatter"``, with sharded origins, whose ranks may exchange only its
    tensors, and where the user has asked for ``"proximal"`` or a dual method, made for a device.
    """
    able = _able(problem, method)
    device = problem.network.device
    stays = engine == "scatter" or (problem.shard is not None and device.type != "cpu")
    if method == "auto":
        method = able[0]
        if "proximal" in able and (stays or _device_wins(problem, METHODS["proximal"], Effort())):
            method = "proximal"
    solver = METHODS[method]
    if not (stays or solver.effort is None or _device_wins(problem, solver, solver.effort)):
        device = HOST
    if solver.on_host:
        device = HOST
    return Plan(method, device, solver.capacity(problem, device))


def samples_that_fit(entries: int, device: torch.device) -> int:
    """How many samples of so many entries are solved at once. On a GPU its free memory decides."""
    most = HOST_ENTRIES if device.type == "cpu" else DEVICE_ENTRIES
    if device.type == "cuda":
        free, _ = torch.cuda.mem_get_info(device)
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        most = min(most, (free + cached) // BYTES_PER_ENTRY)
    return max(most // max(entries, 1), 1)


def _able(problem: Problem, method: str) -> list[str]:
    """The methods that can solve a problem, which must include the one that was asked for."""
    require_choice("method", method, ("auto", *METHODS))
    kinds = {model.kind for model in problem.models}
    needs = [
        kinds.pop() if len(kinds) == 1 else OTHER_DEMAND,
        LOGIT if problem.routes.smooth else BEST,
        QUEUES if problem.hard_capacity else CURVES,
    ]
    if len(problem.classes) > 1:
        needs.append(CLASSES)
    if problem.shard is not None:
        needs.append(SHARDS)
    if problem.periods:
        needs.append(PERIODS)

    able = [name for name, solver in METHODS.items() if solver.handles.issuperset(needs)]
    if not able:
        raise InputError(f"No method handles all of: {', '.join(needs)}.")
    if method not in ("auto", *able):
        missing = " or ".join(need for need in needs if need not in METHODS[method].handles)
        raise InputError(f"Method {method!r} does not handle {missing}. Use {', '.join(able)}.")
    return able


# The time of a solve for best routes, with its backward pass. An entry is one of classes × zones ×
# links. The host's figures are fitted to measured times. The device's come from counted operations
# and bytes, at the slow end of what an H100 should need. None has been timed on a GPU.
HOST_SECONDS_PER_SAMPLE = 2.2e-3
HOST_SECONDS_PER_ENTRY = 1.3e-7
SERIAL_SHARE = 0.24  # of the host's time, which more threads do not shorten
SECONDS_PER_LAUNCH = 11e-6
LAUNCHES_PER_PIECE = 200_000
LAUNCHES_PER_DEPTH = 6_000
DEVICE_SHARE = 0.2  # of one core's time, that the device needs for the same arithmetic
DEVICE_SECONDS_PER_SWEPT_ENTRY = 2e-10


def _device_wins(problem: Problem, solver: Solver, effort: Effort) -> bool:
    """Whether the problem's device should beat the host's threads, even if it is slow.

    A device pays for each operation that it launches, however small, and a piece of a batch needs
    about as many as one sample does. So it wins only with many samples, against few threads.
    """
    network = problem.network
    if network.device.type == "cpu":
        return False
    samples = math.prod(shape_of(problem.inputs()))
    entries = len(problem.classes) * network.num_zones * network.num_links
    one_core = samples * (HOST_SECONDS_PER_SAMPLE + HOST_SECONDS_PER_ENTRY * entries)
    host = effort.arithmetic * one_core * (SERIAL_SHARE + (1 - SERIAL_SHARE) / threads.available())

    # The device sweeps all entries once for each link of the longest route, as on a square grid.
    depth = math.sqrt(network.num_links)
    sweeps = samples * entries * depth * DEVICE_SECONDS_PER_SWEPT_ENTRY
    pieces = math.ceil(samples / solver.capacity(problem, network.device))
    launches = effort.launches * pieces * (LAUNCHES_PER_PIECE + LAUNCHES_PER_DEPTH * depth)
    device = launches * SECONDS_PER_LAUNCH + effort.arithmetic * (DEVICE_SHARE * one_core + sweeps)
    return device < host


def _is_spoilt(run: Run[Point], sample: int) -> bool:
    """Whether a sample stopped short in a way that its start may be to blame for."""
    shortfall = run.shortfalls[sample]
    if shortfall is None or shortfall.kind == AT_LIMIT:
        return False
    return not run.point.gap[sample] < UNSPOILT_GAP
