"""What travellers do at assumed link flows, and Newton's direction from there."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg import TINY, conjugate_gradients, dot, stacked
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


def direction(travellers: Travellers, now: Trial, moving: Tensor | None) -> tuple[Tensor, int]:
    """Newton's step for the ``moving`` samples, or for all, and the products that it took.

    It solves the symmetric system (I + √J H √J) √J Δx = √J (F − x), the more closely the smaller
    the error is.
    """
    wanted, repel = now.loaded - now.assumed, _repulsion(travellers, now)
    wanted = wanted if moving is None else wanted.where(moving[..., None], 0.0)
    # A power below 1 has no finite slope on an empty link.
    slope = travellers.problem.congestion.slope(now.assumed.maximum(1e-9 * now.loaded))
    root = (slope := slope.nan_to_num(posinf=0.0)).sqrt()
    direct, repelled, products = wanted.clone(), wanted, 0

    def product(u: Tensor) -> Tensor:
        nonlocal repelled, products
        repelled, products = repel(root * u), products + 1
        return u.addcmul(root, repelled)

    def follow(length: Tensor) -> None:
        direct.addcmul_(length, repelled, value=-1)

    tolerance = now.error.sqrt().clamp_(1e-5, 0.1)
    scaled = conjugate_gradients(product, root * wanted, tolerance, follow=follow)
    # Δx is both scaled / √J and F − x − H √J scaled. Each is used where the solve's error is less.
    elastic = now.loaded / now.gamma[..., None]
    step = (direct + elastic * root * scaled) / (1 + elastic * slope)
    return step.nan_to_num_(0.0, 0.0, 0.0), products


def _repulsion(travellers: Travellers, now: Trial) -> Callable[[Tensor], Tensor]:
    """H: the flow that a change in the times drives off each link."""
    problem = travellers.problem
    parts = zip(now.routes, problem.on_road(now.demand).unbind(-3), strict=True)
    loadings = [routes.linearise(trips) for routes, trips in parts]
    classes = [*zip(loadings, problem.by_class("linearise", now.skims, now.demand), strict=True)]

    def product(d_times: Tensor) -> Tensor:
        d_flows = [load(d_times, jacobian) for load, jacobian in classes]
        return -problem.origins.sum(stacked(d_flows).sum(0))

    return product
