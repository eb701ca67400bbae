"""The cost of training through an equilibrium."""

import functools

import numpy as np
import torch

import torcheq as teq

from ..launcher import peak
from ..options import Options, load
from ..report import Row, megabytes, table
from ..timing import alone, best, in_turn, once

GAP = 1e-10


def gradients(options: Options) -> None:
    """Backward and warm solves against a cold one, and the memory of training."""
    note = (
        "On a graph whose hierarchy is built. Backward is from total time to the capacities, and "
        "the Hessian product is a second pass through it. The warm solves follow six changes of "
        "every capacity by 1%: all up, all down, and four with random signs. Each is timed beside "
        "a cold solve of the same problem."
    )
    rows = (
        _speeds(options, name, model, gap)
        for name in options.names("Chicago-Sketch")
        for model in ("assignment", "two-stage")
        for gap in (1e-8, GAP)
    )
    table("Backward and warm solves", note, rows)

    note = (
        "On days whose trips vary by up to 30%, the gradient of randomly weighted flows in the "
        "free-flow times, at default options, against that at a gap of 1e-13."
    )
    days = 2 if options.quick else 40
    table("Steady gradients", note, (_steadiness(name, days) for name in options.names("Anaheim")))

    names = options.names("Berlin-Center")
    rows = (alone(options.threads, _backward_memory, options, name)[0] for name in names)
    table("The memory of backward", "The peak of the whole process, in an assignment.", rows)

    names, steps = options.names("SiouxFalls"), 20 if options.quick else 1_000
    rows = (alone(options.threads, _training_memory, name, steps)[0] for name in names)
    table("The memory of training", "Adam on tolls, through `nn.Assignment`.", rows)


def _backward(options: Options, name: str, model: str, gap: float = GAP) -> tuple[float, int]:
    """The seconds of one backward pass, and the peak memory before it."""
    network, demand = load(name)
    capacity = network.capacity.clone().requires_grad_()
    result = options.solve(model, network.replace(capacity=capacity), demand, gap)
    memory = peak()
    return once(result.total_time.backward)[0], memory


def _hessian_product(options: Options, name: str, model: str, gap: float) -> float:
    network, demand = load(name)
    capacity = network.capacity.clone().requires_grad_()
    result = options.solve(model, network.replace(capacity=capacity), demand, gap)
    (gradient,) = torch.autograd.grad(result.total_time, capacity, create_graph=True)
    return once((gradient @ network.capacity).backward)[0]


def _steadiness(name: str, days: int) -> Row:
    (network, demand), generator = load(name), torch.manual_seed(0)

    def gradient(trips: torch.Tensor, weights: torch.Tensor, **options: float) -> torch.Tensor:
        times = network.free_flow_time.clone().requires_grad_()
        flows = teq.assign(network.replace(free_flow_time=times), trips, **options).flows
        return torch.autograd.grad(flows @ weights, times)[0]

    errors = np.empty(days)
    for day in range(days):
        trips = demand * (0.7 + 0.6 * torch.rand(demand.shape, generator=generator))
        weights = torch.randn(network.num_links, generator=generator).double()
        exact = gradient(trips, weights, gap=1e-13, strict=False)
        errors[day] = (gradient(trips, weights) - exact).norm() / exact.norm()
    return {
        "network": name,
        "days": days,
        "days over 10% off": int((errors > 0.1).sum()),
        "worst error": f"{errors.max():.0e}",
    }


def _speeds(options: Options, name: str, model: str, gap: float) -> Row:
    network, demand = load(name)
    _backward(options, name, model, gap)
    backward, _ = best(lambda: _backward(options, name, model, gap), lambda pair: pair[0])
    product = best(lambda: _hessian_product(options, name, model, gap), float)
    start = options.solve(model, network, demand, gap)
    signs = torch.randn(6, network.num_links, generator=torch.manual_seed(0)).sign().double()
    signs[0], signs[1] = 1, -1

    def seconds(sign: torch.Tensor) -> list[float]:
        changed = network.replace(capacity=network.capacity * (1 + 0.01 * sign))
        solve = functools.partial(options.solve, model, changed, demand, gap)
        return [seconds for seconds, _ in in_turn(solve, lambda: solve(start=start), tries=3)]

    cold, warm = np.transpose([seconds(sign) for sign in signs])
    return {
        "network": name,
        "model": model,
        "gap": f"{gap:.0e}",
        "cold, s": cold.mean(),
        "backward / cold": backward / cold.mean(),
        "Hessian product / cold": product / cold.mean(),
        "warm / cold, mean": warm.mean() / cold.mean(),
        "warm / cold, worst": (warm / cold).max(),
    }


def _backward_memory(options: Options, name: str) -> Row:
    seconds, forward = _backward(options, name, "assignment")
    return {
        "network": name,
        "MB after forward": megabytes(forward),
        "MB after backward": megabytes(peak()),
        "first backward, s": seconds,
    }


def _training_memory(name: str, steps: int) -> Row:
    network, demand = load(name)
    layer = teq.nn.Assignment(network)
    toll = torch.zeros_like(network.toll, requires_grad=True)
    optimizer, peaks = torch.optim.Adam([toll], lr=0.01), {}
    for step in range(1, steps + 1):
        optimizer.zero_grad()
        layer(demand, toll=toll).total_time.backward()
        optimizer.step()
        toll.detach().clamp_(min=0)
        if step in (steps // 10, steps // 2, steps):
            peaks[f"MB at step {step:,}"] = peak() / 1e6
    first, *_, last = peaks.values()
    return {"network": name, **peaks, "last / first": last / first}
