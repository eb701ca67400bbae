"""Sparse trips: ten classes in a large city, and very many zones with one pair each."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import torcheq as teq

from ..case import Case
from ..launcher import peak
from ..options import Options, load
from ..release import DISTANCE_FACTORS, class_trips, solve_classes
from ..report import Row, digits, megabytes, table
from ..timing import alone, at_baseline, once, run

RING_ZONES = 20_000
FARTHEST = 20  # in links, that a trip on the ring goes


def sparse(options: Options) -> None:
    """Ten classes of sparse trips, against --baseline, and 20,000 zones on a ring."""
    note = (
        "Each class is a Poisson sample of a tenth of the trips, and they have three distinct "
        "costs. Assignment to 1e-5, in a process whose peak is the memory. The gaps are recomputed."
    )
    rows = (row for name in options.names("city-105") for row in _ten_classes(options, name))
    table("Ten classes", note, rows)
    zones = 600 if options.quick else RING_ZONES
    note = f"{zones:,} zones, each with trips to one other. The memory is the peak so far."
    table("Zones on a ring", note, _ring_rows(options, zones))


def _gap_of_classes(name: str, flows: np.ndarray) -> float:
    network, demand = load(name)
    case = Case.of(network.replace(distance_factor=0.0), demand)
    costs = case.costs(flows.sum(0)) + np.outer(DISTANCE_FACTORS, network.length.numpy())
    skims = {
        factor: case.skim(costs[DISTANCE_FACTORS.index(factor)]) for factor in {*DISTANCE_FACTORS}
    }
    least = 0.0
    for trips, factor, own in zip(class_trips(demand), DISTANCE_FACTORS, flows, strict=True):
        if not case._replace(demand=trips.numpy()).carries(own):
            return np.inf
        least += (trips.numpy() * skims[factor]).sum()
    return float(1 - least / (flows * costs).sum())


def _ten_classes(options: Options, name: str) -> Iterator[Row]:
    """The baseline is given dense matrices, which is what it would make of sparse ones."""
    before = None
    if options.baseline:
        with at_baseline(options.baseline):
            before, _ = alone(options.threads, solve_classes, options, name, "dense")
        its_gap = digits(_gap_of_classes(name, before.flows))
    for form in ("dense", "sparse"):
        now, _ = alone(options.threads, solve_classes, options, name, form)
        row: Row = {"network": name, "given": form, "gap": digits(_gap_of_classes(name, now.flows))}
        row |= {"seconds": now.seconds, "peak MB": megabytes(now.memory)}
        if before:
            row |= {"its gap": its_gap, "its seconds": before.seconds}
            row |= {"its peak MB": megabytes(before.memory)}
            row |= {"times faster": before.seconds / now.seconds}
            row |= {"memory, ours over its": now.memory / before.memory}
        yield row


def _ring(zones: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Its links, those that run forward first, and its trips. All run forward, as is shorter."""
    rng, here = np.random.default_rng(0), np.arange(zones)
    ahead = np.roll(here, -1)
    links = pd.DataFrame({"from_node": np.r_[here, ahead], "to_node": np.r_[ahead, here]}) + 1
    links = links.assign(capacity=600.0, free_flow_time=rng.uniform(1, 2, 2 * zones))
    ends = {"origin": here, "destination": (here + rng.integers(1, FARTHEST, zones)) % zones}
    return links, (pd.DataFrame(ends) + 1).assign(trips=rng.uniform(10, 100, zones))


def _ring_error(trips: pd.DataFrame, flows: np.ndarray) -> str:
    """The most that a link misses the sum of the trips that pass it by, over the greatest flow."""
    zones = len(trips)
    origins, destinations, amounts = trips.to_numpy().T
    exact = np.zeros(2 * zones)
    for step in range(FARTHEST):
        passing = amounts * (step < (destinations - origins) % zones)
        exact[:zones] += np.roll(passing, step)
    return digits(abs(flows - exact).max() / exact.max())


def ring_steps(options: Options, folder: Path) -> list[Row]:
    """What a user would do with the ring's files, step by step in one process."""
    rows: list[Row] = []
    listed = pd.read_csv(folder / "trips.csv")

    def note(step: str, seconds: float, result: teq.Equilibrium) -> None:
        error = _ring_error(listed, result.flows.detach().numpy())
        rows.append(
            {"step": step, "error": error, "seconds": seconds, "peak MB": megabytes(peak())}
        )

    options.warm_up("assignment")
    network = teq.read_network(folder / "links.csv", zones=len(listed), through_zones=True)
    trips = teq.read_demand(folder / "trips.csv", network, sparse=True)
    seconds, result = once(lambda: teq.assign(network, trips))
    note("solve", seconds, result)

    def differentiated() -> teq.Equilibrium:
        varied = network.replace(capacity=network.capacity.clone().requires_grad_())
        result = teq.assign(varied, trips.clone().requires_grad_())
        (result.total_time + result.by_pair().skims.sum()).backward()
        return result

    def reloaded() -> teq.Equilibrium:
        result.save(folder / "saved")
        return teq.load_result(folder / "saved")

    note("solve and backward", *once(differentiated))
    note("save and load", *once(reloaded))
    seconds, _ = once(lambda: teq.select_link(result, network.link_ids[0], sparse=True))
    note("select link", seconds, result)
    return rows


def _ring_rows(options: Options, zones: int) -> Iterator[Row]:
    links, trips = _ring(zones)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        links.to_csv(folder / "links.csv", index=False)
        trips.to_csv(folder / "trips.csv", index=False)
        yield from alone(options.threads, ring_steps, options, folder)[0]
        command = ["assign", "links.csv", "trips.csv", "--through-zones", "--out", "out"]
        process = run([sys.executable, "-m", "torcheq", *command], folder, options.threads)
        error = _ring_error(trips, pd.read_csv(folder / "out" / "links.csv")["flow"].to_numpy())
    row: Row = {"step": "command line, from files to files", "error": error}
    yield row | {"seconds": process.seconds, "peak MB": megabytes(process.memory)}
