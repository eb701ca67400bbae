"""The one integral that the areas under the conical function and Akçelik's both come to.

Each is a hyperbola, so flow is a rational function of delay. Integrating over the delay instead of
the flow leaves

    G(u) = ∫₀¹ t / (1 + u·t)² dt = (ln(1 + u) − u / (1 + u)) / u²,

which falls from ½ at u = 0. The areas are then sums of positive terms in G and ½ − G. The usual
primitives subtract numbers of the size of the capacity, and lose every digit when that is vast.
"""

import torch
from torch import Tensor

# Below this u the closed form cancels, and these terms of the series leave an error of 3e-15.
SERIES_BELOW = 1 / 64
SERIES_TERMS = 8


def log_integral(u: Tensor) -> tuple[Tensor, Tensor]:
    """G(u) and ½ − G(u), each without cancellation, for u ≥ 0."""
    near = u < SERIES_BELOW
    # Each form gets a harmless argument where it is not used, or its NaN would reach gradients.
    small, large = u.where(near, 0.0), u.where(~near, 1.0)
    closed_form = (large.log1p() / large - 1 / (1 + large)) / large
    series = torch.zeros_like(u)  # 2u/3 − 3u²/4 + 4u³/5 − …, by Horner's rule
    for power in range(SERIES_TERMS, 0, -1):
        series = small * ((power + 1) / (power + 2) - series)
    return torch.where(near, 0.5 - series, closed_form), series.where(near, 0.5 - closed_form)
