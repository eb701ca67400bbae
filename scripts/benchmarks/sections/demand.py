"""What each demand model costs, and a day of periods, beside the plain two-stage model."""

import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

import torcheq as teq
from torcheq.demand import Elastic, Gravity, Modes, Purpose

from ..options import GAMMA, Options, load, unseen
from ..report import Row, digits, table
from ..timing import in_turn, once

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


# Each period's capacity, as a multiple of the network's.
HOURS = {"am": 2.0, "md": 5.0, "pm": 2.5, "night": 6.0}
# Each purpose's multiple of the network's trips, γ, occupancy, and shares out and back by period.
PURPOSES = {
    "work": (3.5, 1.2 * GAMMA, 1.1, (0.33, 0.08, 0.03, 0.06), (0.01, 0.08, 0.29, 0.12)),
    "shop": (3.5, 0.7 * GAMMA, 1.5, (0.04, 0.25, 0.11, 0.10), (0.02, 0.19, 0.14, 0.15)),
    "other": (4.0, GAMMA, 1.6, (0.13, 0.17, 0.10, 0.10), (0.03, 0.15, 0.13, 0.19)),
    "not from home": (3.0, 0.8 * GAMMA, 1.3, (0.12, 0.50, 0.25, 0.13), (0, 0, 0, 0)),
}
ROUNDS = 20
ROUND_GAP = 1e-4
DAY_NOTE = (
    "Four periods and four purposes, each a gravity model, from no start. Both peaks are about as "
    "congested as the plain model. A round of feedback distributes each purpose at the last skims, "
    "takes the mean of all rounds' trips, and assigns each period from its last flows, to a gap "
    f"of {ROUND_GAP:.0e}. Its gap is the day's, and is not timed. The error is the largest in a "
    "link's vehicles over the day."
)


def day(options: Options) -> None:
    """A day as one equilibrium, beside the plain two-stage model and the usual feedback."""
    rows = (row for name in options.names("Chicago-Sketch") for row in _day_rows(options, name))
    table("A day", DAY_NOTE, rows)


def day_problem(
    network: teq.Network, trips: Tensor
) -> tuple[dict[str, teq.Network], list[Purpose]]:
    periods = {name: network.replace(capacity=x * network.capacity) for name, x in HOURS.items()}
    purposes = []
    for name, (size, gamma, occupancy, *shares) in PURPOSES.items():
        model = Gravity(size * trips.sum(1), size * trips.sum(0), gamma)
        outward, returning = (dict(zip(HOURS, way, strict=True)) for way in shares)
        purposes.append(Purpose(name, model, outward, returning, occupancy))
    return periods, purposes


def _day_rows(options: Options, name: str) -> Iterator[Row]:
    network, trips = load(name)
    limits: Any = {"gap": 1e-10, "max_seconds": options.max_seconds, "strict": False}
    options.warm_up("two-stage")
    (plain_seconds, plain), (seconds, whole) = in_turn(
        lambda: teq.solve(unseen(network), Gravity(trips.sum(1), trips.sum(0), GAMMA), **limits),
        lambda: teq.solve_day(*day_problem(unseen(network), trips), **limits),
        tries=1 if options.quick else 3,
    )
    periods, purposes = day_problem(unseen(network), trips)
    feedback_seconds, (persons, results) = once(lambda: _feedback(periods, purposes))
    error = sum(result.flows for result in results.values()) - whole.vehicles
    for method, gap, rounds, took, missed in [
        ("plain two-stage", plain.gap, plain.iterations, plain_seconds, ""),
        ("solve_day", whole.gap, whole.iterations, seconds, ""),
        (
            "feedback",
            _gap_of_feedback(purposes, persons, results),
            ROUNDS,
            feedback_seconds,
            float(error.abs().max()),
        ),
    ]:
        yield {
            "network": name,
            "method": method,
            "gap": digits(gap),
            "iterations": rounds,
            "seconds": took,
            "ratio": took / plain_seconds,
            "error": missed,
        }


def _feedback(
    periods: dict[str, teq.Network], purposes: list[Any]
) -> tuple[list[Tensor], dict[str, Any]]:
    """Each purpose's persons and each period's result, by the method of successive averages."""
    skims = {name: teq.skim(x, x.free_flow_time + x.fixed_cost) for name, x in periods.items()}
    results: dict[str, Any] = dict.fromkeys(periods)
    persons = [torch.zeros(()) for _ in purposes]
    for count in range(1, ROUNDS + 1):
        wanted = [_distributed(purpose, skims) for purpose in purposes]
        persons = [old + (new - old) / count for old, new in zip(persons, wanted, strict=True)]
        for name, network in periods.items():
            vehicles = sum(
                (x.outward[name] * trips + x.returning[name] * trips.T) / x.occupancy
                for x, trips in zip(purposes, persons, strict=True)
            )
            results[name] = teq.assign(network, vehicles, gap=ROUND_GAP, start=results[name])
            skims[name] = results[name].skims
    return persons, results


def _distributed(purpose: Any, skims: dict[str, Tensor]) -> Tensor:
    model = purpose.model
    costs = sum(purpose.outward[k] * x + purpose.returning[k] * x.T for k, x in skims.items())
    return teq.distribute(costs, model.departures, model.arrivals, model.gamma)


def _gap_of_feedback(purposes: list[Any], persons: list[Tensor], results: dict[str, Any]) -> float:
    """The routes' excess cost and each purpose's γ · KL(its trips ‖ its model's), over all cost."""
    costs = [float(result.flows @ result.costs) for result in results.values()]
    excess = sum(cost * x.gap for cost, x in zip(costs, results.values(), strict=True))
    skims = {name: result.skims for name, result in results.items()}
    for purpose, trips in zip(purposes, persons, strict=True):
        ratio = (trips / _distributed(purpose, skims)).nan_to_num(1.0)
        excess += purpose.model.gamma * float(trips.xlogy(ratio).sum()) / purpose.occupancy
    return excess / sum(costs)
