"""Solves, with their time and memory. They use public names alone, so any release runs them."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torcheq as teq

from .launcher import peak
from .options import Options, load
from .timing import once

DISTANCE_FACTORS = [(0.0, 0.2, 0.5)[k % 3] for k in range(10)]  # of the classes


class Measured(NamedTuple):
    """``memory`` is the peak of the whole process."""

    seconds: float
    memory: int
    iterations: int
    gap: float
    flows: np.ndarray


def measure(options: Options, name: str, model: str, gap: float) -> Measured:
    options.warm_up(model)
    seconds, result = options.time(model, *load(name), gap)
    return Measured(seconds, peak(), result.iterations, result.gap, result.flows.numpy())


class Classes(NamedTuple):
    """A solve, and each class's link flows."""

    seconds: float
    memory: int
    flows: np.ndarray


def class_trips(demand: Tensor) -> Iterator[Tensor]:
    generator = torch.Generator().manual_seed(0)
    return (torch.poisson(demand / 10, generator) for _ in DISTANCE_FACTORS)


def solve_classes(options: Options, name: str, form: str) -> Classes:
    """Assign the classes, whose ``form`` is ``"dense"`` or ``"sparse"``."""
    options.warm_up("assignment")
    network, demand = load(name)
    classes = [
        teq.UserClass(f"c{k}", x.to_sparse() if form == "sparse" else x, distance_factor=factor)
        for k, (x, factor) in enumerate(zip(class_trips(demand), DISTANCE_FACTORS, strict=True))
    ]
    seconds, result = once(lambda: options.solve("assignment", network, classes, 1e-5))
    memory = peak()
    with warnings.catch_warnings(action="ignore"):  # that the classes' split is not unique
        flows = torch.stack([part.flows for part in result.classes.values()])
    return Classes(seconds, memory, flows.numpy())
