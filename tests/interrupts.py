"""Presses Ctrl-C at random moments of solves: ``python -m tests.interrupts --count 200``.

Every press must raise ``KeyboardInterrupt`` and leave torch's modes and earlier results as they
were, and the same solve must then give the same answer to the last bit.
"""

import argparse
import collections
import faulthandler
import itertools
import os
import random
import signal
import subprocess
import sys
import time

import torch

import torcheq as teq

# Another process, since a thread of this one could press only while the solve lets go of the GIL.
FINGER = """
import os, signal, sys, time
for line in sys.stdin:
    time.sleep(float(line))
    os.kill(os.getppid(), signal.SIGINT)
"""


def workloads(size):
    """Functions that solve from an earlier result or differentiate one, and those results."""
    network, demand = teq.datasets.city(size)
    small, few = teq.datasets.city(size // 2)
    totals = demand.sum(1), demand.sum(0)
    capacity = network.capacity.clone().requires_grad_()
    tracked = network.replace(capacity=capacity)
    logit = {"route_gamma": 0.5, "route_set": "efficient"}
    best, both = teq.assign(network, 0.5 * demand), teq.two_stage(tracked, *totals, 10.0)

    def backward():
        fresh = teq.assign(tracked, 0.5 * demand, start=best)
        loss = fresh.flows.square().sum() + both.flows.square().sum()
        return torch.autograd.grad(loss, capacity, retain_graph=True)[0]

    runs = {
        "best routes": lambda: teq.assign(network, demand, start=best).flows,
        "logit": lambda: teq.assign(small, torch.stack([few, 0.8 * few]), **logit).flows,
        "two stages": lambda: teq.two_stage(network, *totals, 8.0, start=both).flows,
        "backward": backward,
    }
    return runs, [best, both]


def interrupt(run, delay, finger):
    """Run again and again until the press comes."""
    try:
        os.write(finger.stdin.fileno(), f"{delay}\n".encode())
        deadline = time.monotonic() + delay + 30
        while time.monotonic() < deadline:
            run()
    except KeyboardInterrupt:
        return
    raise AssertionError("The interrupt was swallowed.")


def main(count, seed, size):
    faulthandler.enable()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    runs, earlier = workloads(size)
    kept = [result.flows.detach().clone() for result in earlier]
    cases, known, rng = itertools.cycle(itertools.product(runs, (1, 2))), {}, random.Random(seed)
    tally = collections.Counter()
    with subprocess.Popen([sys.executable, "-c", FINGER], stdin=subprocess.PIPE) as finger:
        for name, threads in itertools.islice(cases, count):
            torch.set_num_threads(threads)
            if (name, threads) not in known:
                runs[name]()  # loads the kernels
                start = time.perf_counter()
                known[name, threads] = runs[name](), time.perf_counter() - start
            answer, seconds = known[name, threads]
            interrupt(runs[name], rng.uniform(0, seconds), finger)
            assert torch.get_num_threads() == threads and torch.is_grad_enabled(), name
            assert torch.equal(runs[name](), answer), name
            assert all(torch.equal(x.flows, y) for x, y in zip(earlier, kept, strict=True)), name
            tally[name] += 1
    print(f"{tally.total()} interrupts survived: {dict(tally)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for option, default in {"count": 200, "seed": 0, "size": 24}.items():
        parser.add_argument(f"--{option}", type=int, default=default)
    main(**vars(parser.parse_args()))
