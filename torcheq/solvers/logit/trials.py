"""What travellers do at assumed link flows."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg import TINY, dot
from ...problem import Loading
from ...routing.routes import Routes
from ...travellers import Travellers

ROUNDING = 1e-13  # a change in Z below this share of its terms is noise


class Trial(NamedTuple):
    """What travellers do at the costs of the ``assumed`` flows, and at this ``gamma``.

    Attributes:
        costs, flows: ``[..., classes, links]``.
        demand, skims: as a ``Problem`` lays them out.
        loaded: the flows of all classes.
        dual: Σ (x τ(x) − σ(x)), the links' part of Z.
        merit, noise: Z, and its rounding error.
        error: how far the loaded flows are from the assumed ones, as a share.
    """

    assumed: Tensor
    gamma: Tensor
    times: Tensor
    costs: Tensor
    routes: list[Routes]
    demand: Tensor
    skims: Tensor
    flows: Tensor
    loaded: Tensor
    dual: Tensor
    merit: Tensor
    noise: Tensor
    error: Tensor

    @property
    def loading(self) -> Loading:
        return Loading(self.flows, self.demand)


def trial(travellers: Travellers, assumed: Tensor, gamma: Tensor) -> Trial:
    problem = travellers.problem
    times = problem.congestion.perceived(assumed)
    routes = travellers.routes(costs := times[..., None, :] + problem.fixed_costs, gamma)
    (flows, demand), skims = travellers.loading(routes)
    links = [-dot(assumed, times), problem.congestion.integral(assumed).sum(-1)]
    terms = -torch.stack(
        [*links, problem.paid(demand, skims), *problem.by_class("objective", demand)]
    )
    loaded = flows.sum(-2)
    error = (loaded - assumed).abs_().sum(-1) / loaded.sum(-1).clamp_(min=TINY)
    numbers = terms[0] + terms[1], terms.sum(0), ROUNDING * terms.abs().sum(0), error
    return Trial(assumed, gamma, times, costs, routes, demand, skims, flows, loaded, *numbers)
