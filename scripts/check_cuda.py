"""Check torcheq on a GPU: values and gradients against the host, then throughput and memory.

    python scripts/check_cuda.py                  on the first GPU
    python scripts/check_cuda.py --device cpu     the same torch operations, without a GPU

Each model is solved at default options, and differentiated for two losses. Total time is linear in
the flows' errors and forgives much. A squared misfit to counts also shows flows that are slightly
off, and routes that are wrongly taken to be in use. Assignment is then repeated on a second stream,
with inputs that are still being written, and by the derivative's branch for large batches.

Then a step on each dual is captured as a CUDA graph. Its replays are compared with ordinary steps,
and timed. Without a GPU a list of the step's operations stands in for the graph.

It needs no data files and no network, prints Markdown, and fails if any check does.
"""

import argparse
import copy
import functools
import itertools
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector
from torch.utils._python_dispatch import TorchDispatchMode

import torcheq as teq

MODELS: dict[str, dict[str, float]] = {
    "assignment": {},
    "two stages": {"gamma": 10.0},
    "logit routes": {"route_gamma": 0.1},
}
# The largest relative distance from the host's, on any one day.
TOLERANCES = {
    "flows": 1e-4,
    "misfit": 1e-3,
    "total time, in capacities": 1e-2,
    "total time, in trips": 1e-2,
    "misfit, in capacities": 1e-2,
    "misfit, in trips": 1e-2,
}
COUNT_ERROR = 0.02  # small, so that an error in the flows is a large part of the misfit
# Above this many entries, a batch's linear systems are factorised a few samples at a time.
LARGE_BATCH_LIMIT = "torcheq.implicit.cycles.DENSE"

ROUTE_SETS: dict[str, dict[str, Any]] = {
    "all walks": {},
    "efficient": {"route_set": "efficient"},
    "up to 30 links": {"max_links": 30},
}
ROUTE_GAMMA = MODELS["logit routes"]["route_gamma"]
REPLAY_TOLERANCE = 1e-8  # of the way that the steps move the parameters

Step = Callable[[], None]
Delivery = Callable[[Tensor], Tensor]  # takes an input to the device


class Check(NamedTuple):
    """One way to solve on the device. ``setting`` holds meanwhile, and delivers the inputs."""

    model: str
    condition: str
    engine: str
    setting: Callable[[str], AbstractContextManager[Delivery]]


def as_usual(device: str) -> AbstractContextManager[Delivery]:
    return nullcontext(lambda tensor: tensor.to(device))


@contextmanager
def on_second_stream(device: str) -> Iterator[Delivery]:
    """Each input is queued behind other work, so a read on another stream finds it halved."""
    streams = torch.get_device_module(device)
    on_gpu = torch.device(device).type == "cuda"
    busy_work = torch.zeros((8192, 8192) if on_gpu else (8, 8), device=device)

    def deliver(tensor: Tensor) -> Tensor:
        late = (tensor / 2).to(device)
        for _ in range(20):
            busy_work.mm(busy_work)
        return late.mul_(2)

    streams.synchronize(device)
    with streams.stream(streams.Stream(device) if on_gpu else streams.Stream()):
        yield deliver


@contextmanager
def as_large_batch(device: str) -> Iterator[Delivery]:
    """A small batch takes the branch of the derivative that thousands of samples would."""
    with mock.patch(LARGE_BATCH_LIMIT, 0), as_usual(device) as deliver:
        yield deliver


CHECKS = [
    *(Check(model, "as usual", "scatter", as_usual) for model in MODELS),
    # "auto" hands a small problem to the host's threads, which must wait for the stream too.
    Check("assignment", "second stream", "auto", on_second_stream),
    Check("assignment", "second stream", "scatter", on_second_stream),
    Check("assignment", "large batch", "scatter", as_large_batch),
]


def days(demand: Tensor, count: int) -> Tensor:
    """The trips with each row and column scaled by a log-normal factor of spread 0.15."""
    noise = torch.randn(2, count, len(demand), generator=torch.manual_seed(0), dtype=demand.dtype)
    rows, columns = (0.15 * noise).exp()
    return demand * rows[:, :, None] * columns[:, None, :]


def solve(network: teq.Network, trips: Tensor, **options: Any) -> teq.Equilibrium:
    if "gamma" in options:
        return teq.two_stage(network, trips.sum(-1), trips.sum(-2), **options)
    return teq.assign(network, trips, **options)


def measured(
    network: teq.Network, trips: Tensor, counts: Tensor, deliver: Delivery, **options: Any
) -> tuple[str, list[Tensor]]:
    """The method, and what ``TOLERANCES`` lists, back on the host as ``[days, numbers]``."""
    counts = deliver(counts)
    network, capacity = network.to(counts.device), network.capacity.repeat(len(trips), 1)
    inputs = [deliver(tensor).detach().requires_grad_() for tensor in (capacity, trips)]
    result = solve(network.replace(capacity=inputs[0]), inputs[1], **options)
    misfit = (result.flows - counts).square().sum(-1)
    values = [result.flows, misfit]
    values += torch.autograd.grad(result.total_time.sum(), inputs, retain_graph=True)
    values += torch.autograd.grad(misfit.sum(), inputs)
    return result.method, [value.detach().cpu().reshape(len(trips), -1) for value in values]


def agrees(network: teq.Network, trips: Tensor, device: str) -> bool:
    """Make every check, and print a row for each."""
    print("\nRelative distance from the host's values and gradients, on the worst day:\n")
    print_header(["model", "condition", "method", *TOLERANCES, "verdict"])
    counts, expected = {}, {}
    for model, options in MODELS.items():
        flows = solve(network, trips, **options).flows
        noise = torch.randn(flows.shape, generator=torch.manual_seed(1), dtype=flows.dtype)
        counts[model] = flows * (1 + COUNT_ERROR * noise)
        _, expected[model] = measured(network, trips, counts[model], Tensor.cpu, **options)

    passed = True
    for model, condition, engine, setting in CHECKS:
        try:
            with setting(device) as deliver:
                options = {"engine": engine, **MODELS[model]}
                method, found = measured(network, trips, counts[model], deliver, **options)
        except RuntimeError as error:  # the other checks may still tell where the fault lies
            print_row([model, condition, engine, *[""] * len(TOLERANCES), f"FAILS: {error!r}"])
            passed = False
            continue
        errors = list(map(worst_distance, found, expected[model]))
        # Written so that NaN fails.
        good = all(error <= most for error, most in zip(errors, TOLERANCES.values(), strict=True))
        cells = [f"{error:.1e}" for error in errors]
        print_row([model, condition, method, *cells, "agrees" if good else "FAILS"])
        passed &= good
    return passed


def worst_distance(found: Tensor, expected: Tensor) -> float:
    return float(((found - expected).norm(dim=1) / expected.norm(dim=1)).max())


def throughput(network: teq.Network, demand: Tensor, device: str, batches: list[int]) -> None:
    print("\nSamples a second, with the backward pass, at the default gap:\n")
    print_header(["model", "batch", "host", device, "ratio", "peak MB on the GPU"])
    on_gpu = torch.device(device).type == "cuda"
    for model, options in MODELS.items():
        for count in batches:
            if on_gpu:
                torch.cuda.reset_peak_memory_stats(device)
            trips = days(demand, count)
            host_rate = count / seconds(network, trips, "cpu", **options)
            device_rate = count / seconds(network, trips, device, engine="scatter", **options)
            rates = [f"{rate:.3g}" for rate in (host_rate, device_rate, device_rate / host_rate)]
            peak = f"{torch.cuda.max_memory_allocated(device) / 1e6:,.0f}" if on_gpu else ""
            print_row([model, str(count), *rates, peak])


def seconds(network: teq.Network, trips: Tensor, device: str, **options: Any) -> float:
    began = time.perf_counter()
    capacity = network.capacity.to(device, copy=True).requires_grad_()
    result = solve(network.to(device).replace(capacity=capacity), trips.to(device), **options)
    (gradient,) = torch.autograd.grad(result.total_time.sum(), capacity)
    gradient.cpu()  # waits for the GPU
    return time.perf_counter() - began


def replays(network: teq.Network, demand: Tensor, device: str, count: int) -> bool:
    """Take ``count`` steps on each dual, as usual and by replays, and print a row for each."""
    print(f"\nA dual's step, {count} times, as usual and replayed:\n")
    print_header(["dual", "routes", "ms as usual", "ms replayed", "distance", "verdict"])
    problems = {
        teq.AssignmentDual: (demand,),
        teq.TwoStageDual: (demand.sum(-1), demand.sum(-2), MODELS["two stages"]["gamma"]),
    }
    passed = True
    for (kind, trips), routes in itertools.product(problems.items(), ROUTE_SETS):
        dual = kind(network, *trips, ROUTE_GAMMA, engine="scatter", **ROUTE_SETS[routes])
        dual.to(device)
        start = copy.deepcopy(dual.state_dict())
        step = descent(dual)
        try:
            ways = [step, captured(step, device)]
            (usual, expected), (replayed, found) = (moved(dual, start, way, count) for way in ways)
        except RuntimeError as error:
            print_row([kind.__name__, routes, "", "", "", f"FAILS: {error!r}"])
            passed = False
            continue
        distance = worst_distance(found[None], expected[None])
        good = distance <= REPLAY_TOLERANCE  # written so that NaN fails
        cells = [f"{1e3 * usual / count:.3g}", f"{1e3 * replayed / count:.3g}", f"{distance:.1e}"]
        print_row([kind.__name__, routes, *cells, "repeats" if good else "FAILS"])
        passed &= good
    return passed


def descent(dual: torch.nn.Module) -> Step:
    """A proximal gradient step. It changes the parameters in place, as a graph needs."""
    prox, parameters = dual.blocks()[0]["prox"], list(dual.parameters())

    def step() -> None:
        gradients = torch.autograd.grad(dual.smooth(), parameters)
        with torch.no_grad():
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter.sub_(gradient, alpha=ROUTE_GAMMA)
            dual.times.copy_(prox(dual.times, ROUTE_GAMMA))

    return step


def captured(step: Step, device: str) -> Step:
    """A replay of the step's operations, on the same memory."""
    if torch.device(device).type != "cuda":
        step()
        with OperationList() as operations:
            step()
        return operations.replay
    with torch.cuda.device(device):
        # The first calls read the device and allocate, which they must do outside the graph.
        stream = torch.cuda.Stream()
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            for _ in range(3):
                step()
        torch.cuda.current_stream().wait_stream(stream)
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph):
            step()
    return graph.replay


class OperationList(TorchDispatchMode):
    """Stands in for a CUDA graph. It too replays no Python, and refuses to read or to upload."""

    REFUSED = ("_local_scalar_dense", "equal", "is_nonzero", "nonzero", "lift_fresh")

    def __init__(self) -> None:
        super().__init__()
        self.operations: list[tuple[Callable[[], Any], Any]] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.overloadpacket.__name__ in self.REFUSED:
            raise RuntimeError(f"{func} is not permitted while capturing.")
        operation = functools.partial(func, *args, **(kwargs or {}))
        result = operation()
        if not func.is_view:
            self.operations.append((operation, result))
        return result

    @torch.no_grad()
    def replay(self) -> None:
        for operation, kept in self.operations:
            result = operation()
            pairs = [(kept, result)] if isinstance(kept, Tensor) else zip(kept, result, strict=True)
            for old, new in pairs:
                old.copy_(new)


def moved(
    dual: torch.nn.Module, start: dict[str, Tensor], step: Step, count: int
) -> tuple[float, Tensor]:
    """The seconds that some steps from the start take, and how far they move each parameter."""
    dual.load_state_dict(start)
    before = parameters_to_vector(dual.parameters()).detach().cpu()
    began = time.perf_counter()
    for _ in range(count):
        step()
    after = parameters_to_vector(dual.parameters()).detach().cpu()  # waits for the GPU
    return time.perf_counter() - began, after - before


def print_header(columns: list[str]) -> None:
    print_row(columns)
    print_row(["---"] * len(columns))


def print_row(cells: list[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--device", default="cuda", help="default: cuda")
    parser.add_argument("--size", type=int, default=12, help="of the generated city (default: 12)")
    parser.add_argument("--days", type=int, default=24, help="that are checked (default: 24)")
    parser.add_argument("--batches", type=int, nargs="+", default=[1, 16, 256], metavar="N")
    parser.add_argument("--steps", type=int, default=50, help="that are replayed (default: 50)")
    options = parser.parse_args()
    on_gpu = torch.device(options.device).type == "cuda"
    if on_gpu and not torch.cuda.is_available():
        parser.error(f"torch {torch.__version__} sees no GPU. Try --device cpu.")
    network, demand = teq.datasets.city(options.size)
    name = torch.cuda.get_device_name(options.device) if on_gpu else options.device
    print(f"torcheq {teq.__version__} and torch {torch.__version__} on {name}, with {network}.")
    passed = agrees(network, days(demand, options.days), options.device)
    throughput(network, demand, options.device, options.batches)
    # A capture that fails may leave the GPU unusable, so this comes last.
    passed &= replays(network, demand, options.device, options.steps)
    if not passed:
        raise SystemExit("The device's values or gradients differ, or a replay does.")


if __name__ == "__main__":
    main()
