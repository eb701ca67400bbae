"""Check torcheq on a GPU: values and gradients against the host, then throughput and memory.

    python scripts/check_cuda.py                  on the first GPU
    python scripts/check_cuda.py --device cpu     the same torch operations, without a GPU

It needs no data files and no network, prints Markdown, and fails if any check does.
"""

import argparse
import time
from typing import Any

import torch
from torch import Tensor

import torcheq as teq

MODELS: dict[str, dict[str, float]] = {
    "assignment": {},
    "two stages": {"gamma": 10.0},
    "logit routes": {"route_gamma": 0.1},
}
TOLERANCES = {"flows": 1e-4, "gradient in capacities": 1e-2, "gradient in trips": 1e-2}


def days(demand: Tensor, count: int) -> Tensor:
    """The trips with each row and column scaled by a log-normal factor of spread 0.15."""
    noise = torch.randn(2, count, len(demand), generator=torch.manual_seed(0), dtype=demand.dtype)
    rows, columns = (0.15 * noise).exp()
    return demand * rows[:, :, None] * columns[:, None, :]


def solved(
    network: teq.Network, trips: Tensor, device: str, **options: Any
) -> tuple[str, list[Tensor]]:
    """The method, and the flows and the gradients of total time, back on the host."""
    capacity, trips = (x.to(device).detach().requires_grad_() for x in (network.capacity, trips))
    network = network.to(device).replace(capacity=capacity)
    if "gamma" in options:
        result = teq.two_stage(network, trips.sum(-1), trips.sum(-2), **options)
    else:
        result = teq.assign(network, trips, **options)
    gradients = torch.autograd.grad(result.total_time.sum(), (capacity, trips))
    return result.method, [x.detach().cpu() for x in (result.flows, *gradients)]


def agrees(network: teq.Network, trips: Tensor, device: str) -> bool:
    print("\nRelative distance from the host's solution, at gap 1e-10:\n")
    print(f"| model | method | {' | '.join(TOLERANCES)} | verdict |\n{'|---' * 6}|")
    passed = True
    for name, options in MODELS.items():
        _, expected = solved(network, trips, "cpu", gap=1e-10, **options)
        method, found = solved(network, trips, device, gap=1e-10, engine="scatter", **options)
        errors = [float((x - y).norm() / y.norm()) for x, y in zip(found, expected, strict=True)]
        good = all(x <= most for x, most in zip(errors, TOLERANCES.values(), strict=True))
        shown = " | ".join(f"{error:.1e}" for error in errors)
        print(f"| {name} | {method} | {shown} | {'agrees' if good else 'FAILS'} |", flush=True)
        passed &= good
    return passed


def throughput(network: teq.Network, demand: Tensor, device: str, batches: list[int]) -> None:
    print("\nSamples a second, with the backward pass, at the default gap:\n")
    print(f"| model | batch | host | {device} | ratio | peak MB on the GPU |\n{'|---' * 6}|")
    on_gpu = torch.device(device).type == "cuda"
    for name, options in MODELS.items():
        for count in batches:
            if on_gpu:
                torch.cuda.reset_peak_memory_stats(device)
            trips, rates = days(demand, count), []
            for where, engine in (("cpu", "auto"), (device, "scatter")):
                began = time.perf_counter()
                solved(
                    network, trips, where, engine=engine, **options
                )  # its copies wait for the GPU
                rates.append(count / (time.perf_counter() - began))
            peak = f"{torch.cuda.max_memory_allocated(device) / 1e6:,.0f}" if on_gpu else ""
            figures = " | ".join(f"{x:.3g}" for x in (*rates, rates[1] / rates[0]))
            print(f"| {name} | {count} | {figures} | {peak} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--device", default="cuda", help="default: cuda")
    parser.add_argument("--size", type=int, default=12, help="of the generated city (default: 12)")
    parser.add_argument("--batches", type=int, nargs="+", default=[1, 16, 256], metavar="N")
    options = parser.parse_args()
    on_gpu = torch.device(options.device).type == "cuda"
    if on_gpu and not torch.cuda.is_available():
        parser.error(f"torch {torch.__version__} sees no GPU. Try --device cpu.")
    network, demand = teq.datasets.city(options.size)
    name = torch.cuda.get_device_name(options.device) if on_gpu else options.device
    print(f"torcheq {teq.__version__} and torch {torch.__version__} on {name}, with {network}.")
    passed = agrees(network, days(demand, 3), options.device)
    throughput(network, demand, options.device, options.batches)
    if not passed:
        raise SystemExit("The device's values or gradients differ from the host's.")


if __name__ == "__main__":
    main()
