"""Run the experiments of arXiv:2307.10469, draw their figures, and print a table of the results.

    python scripts/reproduce_paper.py --out docs/figures

It needs the "plot" extra, and fetches Sioux Falls and Anaheim unless TORCHEQ_DATA names a copy.
"""

from __future__ import annotations

import functools
import itertools
import math
import statistics
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import click
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torcheq as teq
from torcheq.plot import style
from torcheq.solvers import dual as optimizers

GAMMA = 10.0
SPACING = 1.05  # the measure is taken whenever the steps have grown by this factor
COLOURS = dict(
    zip(("USTM", "ACRCD*", "USTM-Sinkhorn", "ACRCD*, given L"), style.SERIES, strict=False)
)


class Run(NamedTuple):
    """A method at work. ``counts`` follows the effort of its calls."""

    step: Callable[[], object]
    measure: Callable[[], float]
    counts: Counter[str]


class Experiment(NamedTuple):
    """One figure.

    Attributes:
        start: makes a run from a method's name and a seed.
        budgets: the methods, each with the calls that it is allowed on the first axis.
        goal: the measure at which the table reads off the effort.
        published: points read from the paper's curves, as calls and measure.
    """

    title: str
    measure: str
    axes: tuple[str, str]
    start: Callable[[str, int], Run]
    budgets: dict[str, int]
    goal: float
    published: dict[str, tuple[int, float]]


def counting(**parameters: Tensor) -> Counter[str]:
    """Counts of the gradients that autograd works out for each parameter."""
    counts = Counter(dict.fromkeys(parameters, 0))
    for name, parameter in parameters.items():
        parameter.register_hook(lambda _, name=name: counts.update([name]))
    return counts


@functools.cache
def city(name: str) -> tuple[Callable[[], teq.TwoStageDual], float]:
    """The paper's set-up, where routes may pass through centroids, and the norm of (λ*, μ*)."""
    network, demand = teq.datasets.load(name)
    network = network.replace(closed=torch.zeros_like(network.closed))
    model = (network, demand.sum(1), demand.sum(0), GAMMA)
    gravity = teq.TwoStageDual(*model)._exact.models[0].function()
    gravity(teq.two_stage(*model).skims[None])
    # Each potential is free up to a constant, so the shortest solution has a mean of 0.
    norm = torch.cat([side[0] - side.mean() for side in gravity.multipliers]).norm()
    return functools.partial(teq.TwoStageDual, *model), float(norm)


def traffic(name: str, method: str, seed: int) -> Run:
    make, norm = city(name)
    dual = make()
    name = {"USTM": "ustm", "USTM-Sinkhorn": "ustm_sinkhorn", "ACRCD*": "acrcd"}[method]
    optimizer, closure = getattr(optimizers, name)(dual, seed)
    counts = counting(**{"gradient calls in t": dual.times})

    def step() -> None:
        before = dual._function.passes
        optimizer.step(closure)
        dual.average_(optimizer)
        counts["shortest-path passes"] += dual._function.passes - before

    def measure() -> float:
        potentials = (dual.origin_potentials, dual.destination_potentials)
        missed = float(torch.cat(torch.autograd.grad(dual.smooth(), potentials)).norm())
        return 1 / (2 * missed * norm + max(float(dual.duality_gap()), 0.0))

    return Run(step, measure, counts)


def synthetic(method: str, seed: int) -> Run:
    """γ·logsumexp((Aᵀx − b) / γ) + ½·[x; y]ᵀB[x; y], which is stiff in x alone."""
    gamma, top, generator = 1e-3, 0.1, torch.Generator().manual_seed(seed)
    normal = functools.partial(torch.randn, generator=generator, dtype=torch.float64)
    a, b, root = torch.linalg.qr(normal(100, 10)).Q, normal(100), normal(210, 210)
    square = root @ root.T
    square *= top / torch.linalg.eigvalsh(square)[-1]
    x, y = normal(10, requires_grad=True), normal(200, requires_grad=True)
    counts = counting(**{"gradient calls in x": x, "gradient calls in y": y})

    def loss() -> Tensor:
        both = torch.cat([x, y])
        return gamma * ((a @ x - b) / gamma).logsumexp(0) + both @ square @ both / 2

    blocks = [{"params": [x]}, {"params": [y]}]
    if method == "ACRCD*, given L":
        blocks = [blocks[0] | {"lipschitz": top + 1 / gamma}, blocks[1] | {"lipschitz": top}]
    optimizer = teq.optim.USTM(blocks) if method == "USTM" else teq.optim.ACRCD(blocks, seed=seed)
    return Run(
        lambda: optimizer.step(loss),
        lambda: 1 / float(torch.cat(torch.autograd.grad(loss(), (x, y))).norm()),
        counts,
    )


def on_network(
    name: str, title: str, budgets: dict[str, int], published: dict[str, tuple[int, float]]
) -> Experiment:
    measure = "1 / (2 ‖∇λμ D‖ ‖(λ*, μ*)‖ + P + D)"
    axes = ("gradient calls in t", "shortest-path passes")
    start = functools.partial(traffic, name)
    return Experiment(title, measure, axes, start, budgets, 100, published)


EXPERIMENTS = {
    "sioux-falls": on_network(
        "SiouxFalls",
        "Sioux Falls",
        {"USTM-Sinkhorn": 249, "USTM": 1_000, "ACRCD*": 1_000},
        {"USTM-Sinkhorn": (249, 100.8), "USTM": (6_829, 125), "ACRCD*": (6_300, 6)},
    ),
    "anaheim": on_network(
        "Anaheim",
        "Anaheim",
        {"USTM-Sinkhorn": 81, "USTM": 2_000, "ACRCD*": 5_000},
        {"USTM-Sinkhorn": (81, 105.7), "USTM": (13_131, 45), "ACRCD*": (7_900, 1.5)},
    ),
    "synthetic": Experiment(
        "The synthetic test",
        "1 / ‖∇f‖",
        ("gradient calls in x", "gradient calls in y"),
        synthetic,
        {"USTM": 5_913, "ACRCD*": 11_457, "ACRCD*, given L": 11_457},
        6_200,
        {"USTM": (5_913, 2_750), "ACRCD*": (11_457, 6_200)},
    ),
}


def trace(experiment: Experiment, method: str, seed: int) -> Iterator[dict[str, float]]:
    """The measure against the effort, until the budget is spent. Measuring is not counted."""
    run, effort, due = experiment.start(method, seed), Counter[str](), 1.0
    for step in itertools.count(1):
        run.counts.clear()
        began = time.process_time()
        run.step()
        effort.update(run.counts, seconds=time.process_time() - began)
        spare = experiment.budgets[method] - effort[experiment.axes[0]]
        if spare >= 0 and (step >= due or spare == 0):
            due = SPACING * step
            used = {axis: effort[axis] for axis in (*experiment.axes, "seconds")}
            yield used | {"measure": run.measure()}
        if spare <= 0:
            return


def summary(experiment: Experiment, curves: list[pd.DataFrame]) -> str:
    """The medians of the effort at which the goal is first met, and of the best measure."""
    reached = [curve[curve.measure >= experiment.goal] for curve in curves]
    first, second, seconds = (
        statistics.median(min(rows[axis], default=math.inf) for rows in reached)
        for axis in (*experiment.axes, "seconds")
    )
    best = statistics.median(curve.measure.max() for curve in curves)
    if math.isinf(first):
        return f"not reached | | | {best:,.0f}"
    return f"{first:,.0f} | {second:,.0f} | {seconds:.2f} | {best:,.0f}"


def draw(experiment: Experiment, curves: dict[str, list[pd.DataFrame]]) -> Figure:
    figure = Figure(figsize=(11, 3.9), dpi=100, layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for panel, axis in zip(panels, (*experiment.axes, "seconds"), strict=True):
        for method, runs in curves.items():
            for seed, curve in enumerate(runs):
                look = {"linewidth": 0.6, "alpha": 0.35} if seed else {"label": method}
                shown = curve[curve[axis] > 0]
                panel.loglog(shown[axis], shown.measure.cummax(), color=COLOURS[method], **look)
        panel.axhline(experiment.goal, color=style.MUTED, linewidth=0.8, linestyle=":")
        style.label_axes(panel, axis, experiment.measure if panel is panels[0] else "")
    for method, point in experiment.published.items():
        panels[0].plot(*point, "*", color=COLOURS[method], markersize=12)
    note = "The best so far; higher is better. Stars are the paper's, faint lines other seeds."
    style.headline(panels[0], experiment.title, note)
    panels[0].texts[-1].set_in_layout(False)  # the note may run on over the next panel
    panels[2].legend(frameon=False, fontsize=9, loc="upper left")
    return figure


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(EXPERIMENTS)))
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), default="paper-figures")
@click.option("--seeds", type=click.IntRange(1), default=5, help="Runs of each random method.")
@click.option("--calls", type=click.IntRange(3), help="Stop every run after so many calls.")
def main(names: tuple[str, ...], out: Path, seeds: int, calls: int | None) -> None:
    torch.set_num_threads(1)
    out.mkdir(parents=True, exist_ok=True)
    for name in names or EXPERIMENTS:
        experiment, curves = EXPERIMENTS[name], {}
        budgets = {method: min(most, calls or most) for method, most in experiment.budgets.items()}
        experiment = experiment._replace(budgets=budgets)
        click.echo(f"\n{experiment.title}: median effort to reach {experiment.goal:,}\n")
        columns = ("method", *experiment.axes, "seconds", "best measure within the budget")
        click.echo(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
        for method in budgets:
            runs = seeds if name == "synthetic" or method == "ACRCD*" else 1
            curves[method] = [pd.DataFrame(trace(experiment, method, s)) for s in range(runs)]
            click.echo(f"| {method} | {summary(experiment, curves[method])} |")
        draw(experiment, curves).savefig(out / f"paper-{name}.png")


if __name__ == "__main__":
    main()
