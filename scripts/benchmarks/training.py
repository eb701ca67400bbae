"""Solves, batches and steps of training. They use public names alone, so any release runs them."""

import functools
from typing import Literal, NamedTuple

import torch
from check_cuda import days
from torch import Tensor
from torch.nn.functional import softplus

import torcheq as teq

from .options import Options, load
from .timing import timed

GAP = 1e-8  # the default
ROUTE_GAMMAS = {"SiouxFalls": 1.0}  # elsewhere 0.1


class Workload(NamedTuple):
    """A call to time.

    Attributes:
        model: ``"assignment"``, ``"two-stage"``, ``"logit"`` or ``"neural delay"``.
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


def seconds_of(options: Options, workloads: list[Workload]) -> list[float]:
    """Each workload's best time, once its kernels are loaded and the graph's hierarchy is built."""
    seconds = []
    for workload in workloads:
        perform(options, workload._replace(days=workload.days and 2))
        seconds.append(timed(functools.partial(perform, options, workload))[0])
    return seconds


@functools.cache
def _counts(name: str) -> Tensor:
    """The flows of the network's own trips, each off by about 5%."""
    flows = teq.assign(*load(name)).flows
    noise = torch.randn(len(flows), generator=torch.manual_seed(0), dtype=flows.dtype)
    return flows * (1 + 0.05 * noise)
