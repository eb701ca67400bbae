"""One step of training on a batch of days. It uses public names alone, so any release runs it."""

from typing import Any

import torch
from check_cuda import days

import torcheq as teq

from .options import Options, load
from .timing import timed

ROUTE_GAMMAS = {"SiouxFalls": 1.0}  # elsewhere 0.1


def train(
    options: Options, name: str, model: str, count: int, **settings: Any
) -> tuple[teq.Equilibrium, torch.Tensor]:
    """A solve, and the gradient of its total time in the capacities."""
    network, demand = load(name)
    if model == "logit":
        model, settings["route_gamma"] = "assignment", ROUTE_GAMMAS.get(name, 0.1)
    capacity = network.capacity.clone().requires_grad_()
    result = options.solve(
        model, network.replace(capacity=capacity), days(demand, count), 1e-8, **settings
    )
    return result, torch.autograd.grad(result.total_time.sum(), capacity)[0]


def step_seconds(options: Options, name: str, model: str, count: int) -> float:
    train(options, name, model, 2)
    return timed(lambda: train(options, name, model, count))[0]
