"""Small operations on an optimizer's tensors."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

NOT_FINITE = (
    "The loss or its gradient is not finite, and no shorter step helps. The parameters are as they "
    "were before this step. Start where both are finite, and give any bound that the minimum lies "
    "on to a prox."
)


def assign(parameters: Iterable[Tensor], values: Iterable[Tensor]) -> None:
    for p, value in zip(parameters, values, strict=True):
        p.copy_(value)


def fetch(*numbers: Tensor) -> list[float]:
    """Bring scalars to the host in one transfer."""
    return torch.stack([x.detach().reshape(()).to(numbers[0].device) for x in numbers]).tolist()


def read(*numbers: Tensor) -> list[float]:
    """The same, for scalars that must be finite."""
    if not all(map(math.isfinite, values := fetch(*numbers))):
        raise FloatingPointError(NOT_FINITE)
    return values


def total(terms: Iterable[Tensor]) -> Tensor:
    """The sum of every element of every term."""
    first, *others = (term.sum() for term in terms)
    return sum((other.to(first.device) for other in others), first)
