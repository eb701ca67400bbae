"""Newton's step from a trial, and the curve along which it is tried."""

from collections.abc import Callable

from torch import Tensor

from ...demand.base import Jacobian
from ...linalg import conjugate_gradients, dot, stacked
from ...travellers import Travellers
from .trials import Trial

TOLERANCES = (1e-5, 0.1)  # the least and the greatest of the linear solve
CHOOSING = 0.3  # a guess at the share of a link's users who have another route that is as good


class Step:
    """Newton's step for the ``moving`` samples, or for all.

    It solves the symmetric system (I + √J H √J) √J Δx = √J (F − x), the more closely the smaller
    the error is.

    Attributes:
        assumed: the flows that it starts from.
        products: how many times it multiplied by H.
    """

    def __init__(self, travellers: Travellers, now: Trial, moving: Tensor | None) -> None:
        self.congestion, self.products = travellers.problem.congestion, 0
        self.assumed, self.times, wanted = now.assumed, now.times, now.loaded - now.assumed
        self.wanted = wanted if moving is None else wanted.where(moving[..., None], 0.0)
        # A power below 1 has no finite slope on an empty link.
        slope = self.congestion.slope(now.assumed.maximum(1e-9 * now.loaded)).nan_to_num(posinf=0.0)
        root, elastic = slope.sqrt(), now.loaded / now.gamma[..., None]
        tolerance = now.error.sqrt().clamp_(*TOLERANCES)
        gain = elastic * slope
        scaled, direct = self._solve(_repulsion(travellers, now, gain), root, tolerance)
        # Δx is both scaled / √J and F − x − H √J scaled. Each is used where its error is less.
        change = (direct + elastic * root * scaled) / (1 + gain)
        self.change, self.response = change.nan_to_num_(0.0, 0.0, 0.0), CHOOSING * elastic
        self.tangent = 1 + CHOOSING * gain

    def flows(self, lengths: Tensor) -> Tensor:
        """The flows so far along the step, ``[..., 1]``, held back where times outgrow their slope.

        With e a guess at H's diagonal, a link's rise u should have u + e Δτ(u) as its tangent has
        it. One Newton step in the logarithms finds that u, exactly so for a power of u.
        """
        assumed, response, rise = self.assumed, self.response, lengths * self.change
        # No link loses more than 90% of its flow.
        straight = (assumed + rise).maximum(assumed / 10)
        found = ((self.congestion.perceived(straight) - self.times) / rise).mul_(response).add_(1)
        root = found / self.congestion.slope(straight).mul(response).add_(1)
        kept = (self.tangent / found).clamp_(max=1.0).pow_(root).nan_to_num_(1.0, 1.0)
        return assumed.addcmul(rise, kept).where(rise > 1e-3 * assumed, straight)

    def promised(self, tried: Trial) -> Tensor:
        """How far Z would have fallen in a trial, were it linear in the times."""
        return dot(self.wanted, tried.times - self.times)

    def _solve(
        self, repel: Callable[[Tensor], Tensor], root: Tensor, tolerance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """√J Δx, and F − x − HJ Δx."""
        direct, repelled = self.wanted.clone(), self.wanted

        def product(u: Tensor) -> Tensor:
            nonlocal repelled
            repelled, self.products = repel(root * u), self.products + 1
            return u.addcmul(root, repelled)

        def follow(length: Tensor) -> None:
            direct.addcmul_(length, repelled, value=-1)

        return conjugate_gradients(product, root * self.wanted, tolerance, follow=follow), direct


def _repulsion(travellers: Travellers, now: Trial, gain: Tensor) -> Callable[[Tensor], Tensor]:
    """H: the flow that a change in the times drives off each link."""
    problem = travellers.problem
    parts = zip(now.routes, problem.on_road(now.demand).unbind(-3), strict=True)
    loadings = [routes.rough(gain).linearise(trips) for routes, trips in parts]
    jacobians: list[Jacobian | None] = [None] * len(loadings)
    if problem.elastic:
        jacobians = problem.by_class("linearise", now.skims, now.demand)
    classes = [*zip(loadings, jacobians, strict=True)]

    def product(d_times: Tensor) -> Tensor:
        d_flows = [load(d_times, jacobian) for load, jacobian in classes]
        return -problem.origins.sum(stacked(d_flows).sum(0))

    return product
