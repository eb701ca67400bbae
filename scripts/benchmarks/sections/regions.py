"""Large regions: against an earlier release, on two threads, in a jam, and at 5,000 zones."""

import statistics

import torch

from torcheq.solving.memory import estimate

from ..case import Case
from ..options import Options, load, unseen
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
    """Two threads on Philadelphia, two stages there and in a jam, and a city of 5,041 zones."""
    note = "Assignment to 1e-8. One thread and two take five turns, and the times are medians."
    rows = (_on_two_threads(options, name) for name in options.names("Philadelphia"))
    table("A metropolitan region on two threads", note, rows)
    note = "With γ = 10. The gap is the solver's."
    names = options.names("Philadelphia", "Hessen-Asymmetric")
    table("Two stages", note, (_two_stages(options, name) for name in names))
    note = "Assignment to 1e-6. The estimate is the one by which large problems are refused."
    table("Memory", note, (_memory(options, name) for name in options.names("city-141")))


def _on_two_threads(options: Options, name: str) -> Row:
    network, demand = load(name)
    options.warm_up("assignment")
    seconds, flows = {1: [], 2: []}, {}
    for count in [1, 2] * (1 if options.quick else 5):
        torch.set_num_threads(count)
        taken, result = once(lambda: options.solve("assignment", unseen(network), demand, 1e-8))
        seconds[count].append(taken)
        flows[count] = result.flows
    torch.set_num_threads(options.threads)
    one, two = map(statistics.median, seconds.values())
    same = "yes" if torch.equal(flows[1], flows[2]) else "NO"
    times = {"one thread, s": one, "two, s": two, "times faster": one / two}
    return {"network": name, **times, "same flows": same}


def _two_stages(options: Options, name: str) -> Row:
    gap = 1e-6 if name == "Philadelphia" else 1e-10
    run, _ = alone(options.threads, measure, options, name, "two-stage", gap)
    row: Row = {"network": name, "gap": digits(run.gap), "iterations": run.iterations}
    return row | {"seconds": run.seconds, "peak MB": megabytes(run.memory)}


def _memory(options: Options, name: str) -> Row:
    run, _ = alone(options.threads, measure, options, name, "assignment", 1e-6)
    network, demand = load(name)
    return {
        "network": name,
        "zones": network.num_zones,
        "gap": digits(Case.of(network, demand).gap(run.flows)),
        "seconds": run.seconds,
        "peak MB": megabytes(run.memory),
        "of which the problem's": megabytes(run.memory - run.idle),
        "estimate": megabytes(estimate(demand.numel(), 0, int(demand.count_nonzero()))),
    }
