"""What each demand model costs, beside the plain two-stage model."""

import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

import torcheq as teq
from torcheq.demand import Elastic, Gravity, Modes

from ..options import GAMMA, Options, load, unseen
from ..report import Row, digits, table
from ..timing import in_turn

NOTE = (
    f"To gap 1e-10 from no start, with γ = {GAMMA:g}. The prior is random, from 0.5 to 1.5, and "
    "each pair costs 2 more. The pivot and the elastic model rest on an assignment of the "
    "network's trips, and are solved with 10% less capacity. Transit costs 10 more than 1.5 times "
    "that assignment's skims, walking 5 times those, and γ among modes is 5."
)


def demand(options: Options) -> None:
    """Each demand model's solve, as a ratio to the plain two-stage model's."""
    rows = (row for name in options.names("Chicago-Sketch") for row in _rows(options, name))
    table("Demand models", NOTE, rows)


def problems(network: teq.Network, trips: Tensor) -> dict[str, tuple[teq.Network, Any]]:
    base, ends = teq.assign(network, trips), (trips.sum(1), trips.sum(0))
    prior = 0.5 + torch.rand(trips.shape, dtype=trips.dtype, generator=torch.manual_seed(0))
    narrower = network.replace(capacity=0.9 * network.capacity)
    transit = {"transit": 1.5 * base.skims + 10}
    return {
        "plain two-stage": (network, plain := Gravity(*ends, GAMMA)),
        "prior and pair costs": (network, Gravity(*ends, GAMMA, prior, torch.tensor(2.0))),
        "departures only": (network, Gravity(ends[0], None, GAMMA, ends[1][None, :])),
        "pivot": (narrower, Gravity.pivot(base, GAMMA)),
        "elastic": (narrower, Elastic(trips, base.skims, GAMMA)),
        "modes, fixed trips": (network, Modes(trips, transit, GAMMA / 2)),
        "modes, gravity": (network, Modes(plain, transit, GAMMA / 2)),
        "three modes, gravity": (network, Modes(plain, transit | {"walk": 5 * base.skims}, 5.0)),
    }


def _rows(options: Options, name: str) -> Iterator[Row]:
    def solve(network: teq.Network, model: Any) -> teq.Equilibrium:
        limits: Any = {"max_seconds": options.max_seconds, "strict": False}
        return teq.solve(unseen(network), model, gap=1e-10, **limits)

    options.warm_up("two-stage")
    each = problems(*load(name))
    calls = [functools.partial(solve, *problem) for problem in each.values()]
    runs = in_turn(*calls, tries=1 if options.quick else 3)
    for model, (seconds, result) in zip(each, runs, strict=True):
        yield {
            "network": name,
            "model": model,
            "gap": digits(result.gap),
            "iterations": result.iterations,
            "seconds": seconds,
            "ratio": seconds / runs[0][0],
        }
