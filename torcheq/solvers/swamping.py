"""Going on with a solve whose gap is swamped by vast constant costs.

The gap is an excess cost over the total cost. A toll of a million that no trip can avoid changes no
choice, so it leaves the excess as it is, but it multiplies the total. A point that is far from
equilibrium then has a small gap. A vast length, or a connector with a vast time, does the same.

So once a sample has reached its gap, its total cost is taken again with such costs cut down. If
only a small share s is left, the method goes on from that point to s times the gap. Where float64
has too few digits for that, the sample has not converged. The reported gap keeps its meaning.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..errors import Message
from ..kernels.jit import Floats
from ..numerics.linalg import read
from ..problem import Problem
from ..solved import Point
from .loop import Rows, Run, Settings, Starts

DEAR = 20.0  # costs are suspect if the mean link passed costs this many times the quickest one
VAST = 10.0  # a constant cost is vast from this multiple of the typical link's time
LEAST_CONGESTION = 1e-9  # a link whose flow adds a smaller share to its time is as good as constant
SWAMPED = 0.25  # the gap is swamped if a smaller share of the total cost is left
FINEST_AIM = 1e-14  # a swamped gap is taken no lower, unless the default accuracy needs it
RESOLUTION = 2e-15  # a smaller gap cannot be told from rounding error

# How the names end of the columns of a history that add up as a solve goes on.
RUNNING_TOTALS = ("iteration", "seconds", "passes", "products", "gradients")

Solve = Callable[[Problem, Settings, Starts], Run[Point]]


def resolved(solve: Solve, problem: Problem, settings: Settings, run: Run[Point]) -> Run[Point]:
    """The ``run``, with each swamped sample taken further by ``solve``, or else marked as short."""
    dear = [k for k in _dear(problem, run.point) if run.shortfalls[k] is None]
    if not dear:
        return run
    shares = ordinary_share(problem, run.point)
    swamped = [sample for sample in dear if shares[sample] < SWAMPED]
    while groups := _behind(run, swamped, shares, settings):
        for (aim, _), samples in groups.items():
            further = _continued(solve, problem, replace(settings, gap=aim), run, samples)
            run = run.with_samples(samples, further)
        # A closer point is less congested, which can lower its share again.
        shares = ordinary_share(problem, run.point)
    for sample in swamped:
        run.shortfalls[sample] = _shortfall(run, sample, shares[sample], settings)
    return run


def ordinary_share(problem: Problem, point: Point) -> Floats:
    """The share of each sample's total cost that is left if its vast constant costs are cut down.

    A link's fixed cost and its time when empty are each cut to ``VAST`` times the median time of
    the links that congest. Congestion multiplies what is left, so a jam counts in full.
    """
    flows, network = point.flows, problem.network
    cars = flows.sum(1)
    empty = problem.congestion.perceived(torch.zeros_like(cars))
    times = problem.congestion.perceived(cars) if point.times is None else point.times

    takes_time = (times > 0) & (times < torch.inf)
    congests = (times > empty * (1 + LEAST_CONGESTION)).where(
        cars > 0, network.delay._varies(network)
    )
    congests &= takes_time
    most = VAST * _median(times, congests.where(congests.any(1, keepdim=True), takes_time))
    fixed_costs = problem.fixed_costs
    cut_times = times.where(empty <= most, times * most / empty)
    costs = times[:, None] + fixed_costs
    cut_costs = cut_times[:, None] + fixed_costs.minimum(most[:, None])
    # A subsidy may offset a vast time, and must not then make the cut cost negative.
    cut_costs = cut_costs.maximum(costs.minimum(most[:, None]))
    share = problem.total_cost(flows, cut_costs) / problem.total_cost(flows, costs)
    return read(share.nan_to_num(1.0))


def _dear(problem: Problem, point: Point) -> list[int]:
    """The samples whose costs are high enough for a closer look. This test is all that most get."""
    times = problem.network.free_flow_time
    quickest = times.masked_fill(times == 0, torch.inf).amin(1)
    paid = problem.paid(point.demand, point.skims)
    dear = paid > DEAR * quickest * point.flows.sum((1, 2))
    return np.flatnonzero(dear.tolist()).tolist()


def _median(values: Tensor, counted: Tensor) -> Tensor:
    """The lower median of each row's ``counted`` values, or ∞ if it has none, ``[rows, 1]``."""
    ordered = values.where(counted, torch.inf).sort(1).values
    middle = (counted.sum(1, keepdim=True) - 1).clamp(min=0) // 2
    return ordered.gather(1, middle)


def _behind(
    run: Run[Point], samples: list[int], shares: Floats, settings: Settings
) -> dict[tuple[float, int], list[int]]:
    """The samples that should go on, by their aim and by the length of their history."""
    groups = defaultdict(list)
    for sample in samples:
        needed = _needed(settings, shares[sample])
        aim = min(max(settings.gap * shares[sample], FINEST_AIM), needed)
        if run.shortfalls[sample] is None and needed >= RESOLUTION and run.point.gap[sample] > aim:
            # A power of 2 lets like samples go on together, each as it would alone.
            aim = 2.0 ** math.floor(math.log2(aim))
            groups[aim, len(run.histories[sample])].append(sample)
    return groups


def _needed(settings: Settings, share: float) -> float:
    """The gap at which a swamped sample is as exact as was asked, or as it is by default."""
    return max(settings.gap, Settings.gap) * share


def _continued(
    solve: Solve, problem: Problem, settings: Settings, run: Run[Point], samples: list[int]
) -> Run[Point]:
    """The run of some samples from their last points on, within what is left of the limits."""
    last = run.histories[samples[0]][-1]
    if settings.max_iterations is not None:
        iterations_left = settings.max_iterations - int(last["iteration"])
        settings = replace(settings, max_iterations=iterations_left)
    if settings.max_seconds is not None:
        seconds_left = settings.max_seconds - last["seconds"] / len(run.point)
        settings = replace(settings, max_seconds=max(seconds_left, 0.0))
    further = solve(problem[samples], settings, [run.point[[sample]] for sample in samples])
    pairs = zip(samples, further.histories, strict=True)
    histories = [_joined(run.histories[sample], rows) for sample, rows in pairs]
    return Run(further.point, histories, further.shortfalls)


def _joined(earlier: Rows, later: Rows) -> Rows:
    """One history, from one that begins at the last point of another."""
    totals = [name for name in earlier[-1] if name.endswith(RUNNING_TOTALS)]
    shifted = [row | {name: row[name] + earlier[-1][name] for name in totals} for row in later]
    return earlier[:-1] + shifted


def _shortfall(run: Run[Point], sample: int, share: float, settings: Settings) -> Message | None:
    """Why a swamped sample has not converged, or None if it has."""
    point = run.point[[sample]]
    needed = _needed(settings, share)
    gap = point.gap.item()
    if needed < RESOLUTION or not gap <= min(needed, settings.gap):
        return Message(
            f"stopped after {len(run.histories[sample]) - 1} iterations with gap {gap:.2e}, which "
            f"does not show an equilibrium: vast constant costs are all but {share:.1e} of the "
            "total cost, and hide the rest. Lower the tolls, lengths or times that trips cannot "
            "avoid, or close such links"
        )
    # It may have stopped short of a finer aim than it needs.
    residual_met = settings.residual is None or point.residual.item() <= settings.residual
    return None if residual_met and np.all(point.feasible) else run.shortfalls[sample]
