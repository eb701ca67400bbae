"""Power curves as surrogates of a delay function that the kernels do not know."""

import torch
from torch import Tensor

from ...delays import formulas
from ...delays.base import Curves
from ...errors import InputError
from ...network import name_link
from ...network.congestion import Congestion


def fit(congestion: Congestion, flows: Tensor) -> tuple[Curves, Tensor]:
    """BPR curves, and the time to add to each, that agree with the perceived time at ``flows``.

    They share its value and slope there, so both have the same equilibrium conditions, and where
    they can they also pass through its value on the empty link.
    """
    capacity, used = congestion.network.capacity, flows > 0
    usable = (capacity > 0) & capacity.isfinite()
    at = torch.where(used, flows, torch.where(usable, capacity / 2, 1.0))
    empty, time = congestion.perceived(torch.zeros_like(at)), congestion.perceived(at)
    # A delay that couples links may have a negative slope here, though each rises with its flow.
    slope = congestion.slope(at) if congestion.system_optimum else congestion.slope(at).abs()
    for link in (used & ~(slope >= 0)).nonzero()[:1, 0].tolist():
        raise InputError(
            f"The time on {name_link(congestion.network, link)} does not increase up to a flow "
            f"of {at[link]:g}. A delay function must increase with flow."
        )
    power = (slope * at / (time - empty)).nan_to_num(1.0).clamp(0.1, 20.0)
    rise = torch.where(used, slope * at / power, time - empty).clamp(min=0.0)
    formula = torch.full_like(congestion.network.tail, formulas.BPR)
    offset = congestion.perceived(flows) - torch.where(used, 2 * rise, rise)
    return Curves(formula, rise, at, torch.ones_like(at), power), offset
