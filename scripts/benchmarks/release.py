"""One solve, with its time and memory. It uses public names alone, so any release runs it."""

from typing import NamedTuple

import numpy as np

from .launcher import peak
from .options import Options, load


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
