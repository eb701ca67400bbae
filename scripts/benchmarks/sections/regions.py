"""Large regions: against an earlier release, on two threads, on two ranks, and in a jam."""

import functools
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
import torch.distributed as dist

import torcheq as teq
from torcheq.equilibrium import solved_of
from torcheq.numerics import threads

from ..case import Case
from ..launcher import peak
from ..options import TINY, Options, load, unseen
from ..release import Measured, measure
from ..report import Row, digits, megabytes, table
from ..timing import alone, at_baseline, once

MID_SIZE = ("Anaheim", "Barcelona", "Winnipeg", "Chicago-Sketch")
GAPS = {"Philadelphia": 1e-8, "city-105": 1e-6}  # elsewhere 1e-10


def release(options: Options) -> None:
    """Assignments from mid-size to metropolitan, against the release in --baseline."""
    note = (
        "Each solve has a process of its own, whose peak is the memory. The gaps are recomputed. "
        "On the mid-size networks the two take three turns, and each keeps its best."
    )
    rows = (_against_baseline(options, name) for name in options.names(*MID_SIZE, *GAPS))
    table("Against an earlier release", note, rows)


def _against_baseline(options: Options, name: str) -> Row:
    arguments = options.threads, measure, options, name, "assignment", GAPS.get(name, 1e-10)
    runs: list[Measured] = []
    earlier: list[Measured] = []
    for _ in range(1 if name in GAPS or options.quick else 3):
        runs.append(alone(*arguments)[0])
        if options.baseline:
            with at_baseline(options.baseline):
                earlier.append(alone(*arguments)[0])
    case, now = Case.of(*load(name)), min(runs, key=lambda run: run.seconds)
    row: Row = {"network": name, "gap": digits(case.gap(now.flows)), "iterations": now.iterations}
    row |= {"seconds": now.seconds, "peak MB": megabytes(now.memory)}
    if earlier:
        before = min(earlier, key=lambda run: run.seconds)
        row |= {"its gap": digits(case.gap(before.flows)), "its seconds": before.seconds}
        row |= {"times faster": before.seconds / now.seconds}
        row |= {"memory, ours over its": now.memory / before.memory}
    return row


def metropolis(options: Options) -> None:
    """Two threads on Philadelphia, and two stages there and in a jam."""
    note = "Assignment to 1e-8. One thread and two take five turns, and the times are medians."
    note += " The serial share is the processor time in which only one thread has a task."
    rows = (_on_two_threads(options, name) for name in options.names("Philadelphia"))
    table("A metropolitan region on two threads", note, rows)
    note = "With γ = 10. The gap is the solver's."
    names = options.names("Philadelphia", "Hessen-Asymmetric")
    table("Two stages", note, (_two_stages(options, name) for name in names))


def _on_two_threads(options: Options, name: str) -> Row:
    network, demand = load(name)
    options.warm_up("assignment")
    seconds, flows = {1: [], 2: []}, {}
    for count in [1, 2] * (1 if options.quick else 5):
        torch.set_num_threads(count)
        taken, result = once(lambda: options.solve("assignment", unseen(network), demand, 1e-8))
        seconds[count].append(taken)
        flows[count] = result.flows
    serial = _serial_share(lambda: options.solve("assignment", unseen(network), demand, 1e-8))
    torch.set_num_threads(options.threads)
    one, two = map(statistics.median, seconds.values())
    same = "yes" if torch.equal(flows[1], flows[2]) else "NO"
    times = {"one thread, s": one, "two, s": two, "times faster": one / two}
    return {"network": name, **times, "serial share": serial, "same flows": same}


def _serial_share(solve: Callable[[], object]) -> float:
    """The part of a solve's processor time that is outside of tasks for several threads."""
    each, shared = threads.each, []

    def timed_each(task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        is_shared, began = min(threads.available(), len(items)) > 1, time.process_time()
        results = each(task, items)
        shared.append(is_shared * (time.process_time() - began))
        return results

    began = time.process_time()
    with mock.patch.object(threads, "each", timed_each):
        solve()
    return 1 - sum(shared) / (time.process_time() - began)


def ranks(options: Options) -> None:
    """Philadelphia on two gloo ranks, against one process."""
    note = (
        "Assignment to 1e-8 by the default method, with one thread in each process. They take "
        "three turns, and each keeps its best. A figure for the ranks is the larger of the two. "
        "The gaps are recomputed."
    )
    rows = (_on_two_ranks(options, name) for name in options.names("Philadelphia"))
    table("Sharded origins", note, rows)


class Rank(NamedTuple):
    """One process's solve. ``routes`` is the number of nodes in its prefix trees."""

    seconds: float
    processor_seconds: float
    memory: int
    routes: int
    flows: np.ndarray


def _on_two_ranks(options: Options, name: str) -> Row:
    def together(count: int) -> list[Rank]:
        with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(count) as pool:
            store = Path(folder, "store").as_uri()
            start = functools.partial(alone, 1, _as_rank, options, name, store, count)
            return [rank for rank, _ in pool.map(start, range(count))]

    turns = [(together(1), together(2)) for _ in range(1 if options.quick else 3)]
    (one,), two = (
        min(tries, key=lambda job: max(rank.seconds for rank in job))
        for tries in zip(*turns, strict=True)
    )
    case, seconds = Case.of(*load(name)), max(rank.seconds for rank in two)
    return {
        "network": name,
        "one process, s": one.seconds,
        "its gap": digits(case.gap(one.flows)),
        "two ranks, s": seconds,
        "their gap": digits(case.gap(two[0].flows)),
        "times faster": one.seconds / seconds,
        "a rank's share of the processor time": (
            max(rank.processor_seconds for rank in two) / one.processor_seconds
        ),
        "of the routes": max(rank.routes for rank in two) / one.routes,
        "of the peak memory": max(rank.memory for rank in two) / one.memory,
    }


def _as_rank(options: Options, name: str, store: str, count: int, rank: int) -> Rank:
    options.warm_up("assignment")
    network, demand = load(name)
    shard = count > 1
    if shard:
        os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
        dist.init_process_group("gloo", store, world_size=count, rank=rank)
        demand = demand[teq.own_origins(network)].clone()
        small, trips = load(TINY)  # which loads the kernels for ranks, and brings them into step
        options.solve("assignment", small, trips[teq.own_origins(small)], 1e-10, shard=True)
    began = time.process_time()
    seconds, result = once(
        lambda: options.solve("assignment", unseen(network), demand, 1e-8, shard=shard)
    )
    spent = time.process_time() - began
    if shard:
        dist.destroy_process_group()
    routes = solved_of(result).point.routes.tree_sizes.item()
    return Rank(seconds, spent, peak(), routes, result.flows.numpy())


def _two_stages(options: Options, name: str) -> Row:
    gap = 1e-6 if name == "Philadelphia" else 1e-10
    run, _ = alone(options.threads, measure, options, name, "two-stage", gap)
    row: Row = {"network": name, "gap": digits(run.gap), "iterations": run.iterations}
    return row | {"seconds": run.seconds, "peak MB": megabytes(run.memory)}
