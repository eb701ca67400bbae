"""Solves, batches and steps of training. They use public names alone, so any release runs them."""

import functools
import time
from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from check_cuda import days
from torch import Tensor
from torch.nn.functional import softplus

import torcheq as teq

from .options import Options, load
from .timing import best

GAP = 1e-8  # the default
ROUTE_GAMMAS = {"SiouxFalls": 1.0}  # elsewhere 0.1
ON_CITIES = ("list", "loop")
CITY_SIZES = range(4, 8)


class Workload(NamedTuple):
    """A call to time.

    Attributes:
        model: ``"assignment"``, ``"two-stage"``, ``"logit"`` or ``"neural delay"``. With
            ``"list"`` or ``"loop"`` the samples are different cities, in one call or in one each.
        days: the size of the batch, or None for the network's own trips alone.
        loss: what is differentiated in the capacities, or None for a solve with no derivative.
    """

    network: str
    model: str
    days: int | None
    loss: Literal["total time", "misfit"] | None


class NeuralDelay(torch.nn.Module):
    """One hidden layer, whose positive weights make the time rise. It is about as steep as BPR."""

    def __init__(self, units: int = 16) -> None:
        super().__init__()
        self.bias = torch.nn.Parameter(-torch.linspace(0, 8, units))
        self.log_inner = torch.nn.Parameter(torch.full([units], 1.2))
        self.log_outer = torch.nn.Parameter(torch.full([units], -2.5))

    def forward(self, load: Tensor) -> Tensor:
        hidden = softplus(load[..., None] * self.log_inner.exp() + self.bias) - softplus(self.bias)
        return 1 + hidden @ self.log_outer.exp()


def perform(
    options: Options, workload: Workload, **settings: object
) -> tuple[teq.Equilibrium, Tensor | None]:
    """The result, and the gradient of the loss if there is one."""
    network, trips = load(workload.network)
    model = workload.model
    if model == "logit":
        model = "assignment"
        settings["route_gamma"] = ROUTE_GAMMAS.get(workload.network, 0.1)
    parameters: list[Tensor] = []
    if model == "neural delay":
        model, delay = "assignment", NeuralDelay().double()
        network = network.replace(delay=teq.delays.Custom(delay))
        parameters += delay.parameters()
    if workload.days is not None:
        trips = days(trips, workload.days)
    if workload.loss is None:
        return options.solve(model, network, trips, GAP, **settings), None
    capacity = network.capacity.clone().requires_grad_()
    result = options.solve(model, network.replace(capacity=capacity), trips, GAP, **settings)
    if workload.loss == "misfit":
        loss = (result.flows - _counts(workload.network)).square().sum()
    else:
        loss = result.total_time.sum()
    return result, torch.autograd.grad(loss, [capacity, *parameters])[0]


def seconds_of(
    options: Options, workloads: list[Workload], clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """Each workload's best time, once its kernels are loaded and the graph's hierarchy is built."""

    def seconds(workload: Workload) -> float:
        began = clock()
        (_on_cities if workload.model in ON_CITIES else perform)(options, workload)
        return clock() - began

    for workload in workloads:
        is_cities = workload.model in ON_CITIES  # which each have a hierarchy of their own
        seconds(workload if is_cities else workload._replace(days=workload.days and 2))
    return [best(functools.partial(seconds, workload), float) for workload in workloads]


def _on_cities(options: Options, workload: Workload) -> None:
    """A squared misfit on each of some cities, and its gradient in their capacities."""
    roads, trips, counts = zip(*map(_city, range(workload.days or 1)), strict=True)
    capacities = [network.capacity.clone().requires_grad_() for network in roads]
    networks = [x.replace(capacity=y) for x, y in zip(roads, capacities, strict=True)]
    if workload.model == "list":
        results = teq.assign(networks, list(trips))
    else:
        results = list(map(teq.assign, networks, trips))
    misfits = [(x.flows - y).square().sum() for x, y in zip(results, counts, strict=True)]
    torch.autograd.grad(torch.stack(misfits).sum(), capacities)


@functools.cache
def _city(number: int) -> tuple[teq.Network, Tensor, Tensor]:
    """One of a series of cities, with its trips and its counts."""
    network, trips = teq.datasets.city(CITY_SIZES[number % len(CITY_SIZES)], seed=number)
    return network, trips, _noisy_flows(network, trips)


@functools.cache
def _counts(name: str) -> Tensor:
    return _noisy_flows(*load(name))


def _noisy_flows(network: teq.Network, trips: Tensor) -> Tensor:
    """The flows of the trips, each off by about 5%."""
    flows = teq.assign(network, trips).flows
    noise = torch.randn(len(flows), generator=torch.manual_seed(0), dtype=flows.dtype)
    return flows * (1 + 0.05 * noise)
