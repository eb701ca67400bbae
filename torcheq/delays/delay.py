"""The interface of a volume-delay function, and how to add one.

A solve needs three things of each link: its time τ(f) at the flow f, the slope τ′(f), and the
integral σ(f) of τ from 0 to f, which is the link's part of Beckmann's objective. Only τ has to be
written. The slope then comes from autograd, and the integral from quadrature.

To add a function to torcheq itself:

1. Write a frozen dataclass like ``conical.Conical`` in a file of its own, with at least ``time``,
   and list it in ``__all__`` of ``__init__.py``. Keep the ``pickled_as`` decorator. Its fields are
   saved as JSON, so they must be plain values. Every method, derivative and saved result now takes
   it. A function in this folder is trusted to be finite and never to fall. One with a pole, such as
   Davidson's, should be a ``Custom``, which a solve examines first.
2. Override ``_varies`` and ``_faults`` if it does not read ``alpha`` and ``beta`` as BPR does.
3. For the kernels' full speed, give it a number in ``formulas`` and a branch in
   ``formulas.time_and_slope``, and return its :class:`Curves` from ``_curves``. A number without a
   branch is taken for BPR. Without ``_curves``, the kernels work on BPR curves fitted to it.
4. Add it to ``CURVES`` in ``tests/delays/test_delays.py``, which checks its formulas and a solve,
   and to ``DELAYS`` in ``tests/implicit/test_delays.py``.
5. To offer it as ``--delay``, name it in ``DELAYS`` of ``study/notation.py``, and in the manual.
"""

from __future__ import annotations

import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from ..numerics.autodiff import saves_through_hooks
from ..numerics.torch_private import in_func_transform

if TYPE_CHECKING:
    from ..network import Network

# A flow that changes no time, and at which a power still has finite derivatives of every order.
NEARLY_EMPTY = 1e-60
QUADRATURE_POINTS = 48
# Below this u the closed form of G cancels, and these terms of its series err by 3e-15.
SERIES_BELOW = 1 / 64
SERIES_TERMS = 8

Fault = tuple[Tensor, str]  # a mask of links, and what is wrong with each of them
BAD_FEATURES = "has a feature that is not finite. Give every link numbers, even if they go unused."


class Delay(ABC):
    """A volume-delay function: a link's time, which increases with its own flow.

    A subclass needs only :meth:`time`. The rest then come from autograd and quadrature::

        class Exponential(Delay):
            def time(self, network, flows):
                return network.free_flow_time * torch.exp(flows / network.capacity)

    ``flows`` is ``[..., links]``, and includes any background flow. Each method returns that shape.
    """

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        # Whoever changes the time of, say, BPR must not inherit the closed forms of the old time.
        if "time" in vars(cls):
            for name in ("slope", "integral", "_curves"):
                if name not in vars(cls) and _is_torcheqs(getattr(cls, name)):
                    setattr(cls, name, getattr(Delay, name))

    @abstractmethod
    def time(self, network: Network, flows: Tensor) -> Tensor:
        """The time on each link, τ(f) in the paper."""

    def slope(self, network: Network, flows: Tensor) -> Tensor:
        """The time that one more vehicle adds to each link, τ′(f)."""
        return derivative(lambda flows: self.time(network, flows), flows)

    def integral(self, network: Network, flows: Tensor) -> Tensor:
        """The integral of the time from no flow to ``flows``, σ(f)."""
        end = flows + NEARLY_EMPTY
        mean_time = sum(weight * self.time(network, point * end) for point, weight in _quadrature())
        return flows * mean_time

    @property
    def _dims(self) -> Mapping[str, int]:
        """The fields whose tensors are batched with a network's: see ``numerics/inputs.py``."""
        return {}

    def _varies(self, network: Network) -> Tensor:
        """A mask of the links whose time may depend on their flow."""
        return (network.alpha > 0) & (network.beta > 0) & (network.free_flow_time > 0)

    def _faults(self, network: Network) -> Iterator[Fault]:
        """The links on which the function makes no sense. Each text follows a link's name."""
        if network.capacity.all():
            return
        is_open = True if network.open_links is None else network.open_links
        yield (
            (network.capacity == 0) & self._varies(network) & is_open,
            "has capacity 0 but its time depends on flow. Give it a capacity, or close it.",
        )

    def _curves(self, network: Network) -> Curves | None:
        """The same function for the compiled kernels, or None if it is not among their formulas."""
        return None


class Curves(NamedTuple):
    """Each link's delay function as the kernels take it. All fields are ``[..., links]``.

    Attributes:
        formula: a number from ``formulas``, such as ``formulas.BPR``.
        first, second: that formula's two parameters, as ``formulas.time_and_slope`` lists them.
    """

    formula: Tensor
    free_flow_time: Tensor
    capacity: Tensor
    first: Tensor
    second: Tensor


def usable_capacity(network: Network) -> Tensor:
    """Capacity that is safe to divide by. A link with constant time may have been given none."""
    return torch.where(network.capacity > 0, network.capacity, torch.inf)


def log_integral(u: Tensor) -> tuple[Tensor, Tensor]:
    """G(u) and ½ − G(u), each without cancellation, for u ≥ 0.

    The conical function and Akçelik's are hyperbolas, so flow is a rational function of delay.
    Integrating over the delay instead of the flow leaves

        G(u) = ∫₀¹ t / (1 + u·t)² dt = (ln(1 + u) − u / (1 + u)) / u²,

    which falls from ½ at u = 0. The areas are then sums of positive terms in G and ½ − G. The usual
    primitives subtract numbers of the size of the capacity, and lose every digit when that is vast.
    """
    near = u < SERIES_BELOW
    # Each form gets a harmless argument where it is not used, or its NaN would reach gradients.
    small, large = u.where(near, 0.0), u.where(~near, 1.0)
    closed_form = (large.log1p() / large - 1 / (1 + large)) / large
    series = torch.zeros_like(u)  # 2u/3 − 3u²/4 + 4u³/5 − …, by Horner's rule
    for power in range(SERIES_TERMS, 0, -1):
        series = small * ((power + 1) / (power + 2) - series)
    return torch.where(near, 0.5 - series, closed_form), series.where(near, 0.5 - closed_form)


def derivative(function: Callable[[Tensor], Tensor], at: Tensor) -> Tensor:
    """The slope of an elementwise function, itself differentiable."""
    with torch.inference_mode(False):
        # torch.func refuses to run under hooks on saved tensors. It also refuses a function that
        # closes over tensors of nested transforms, once a solve has left those.
        is_hooked = saves_through_hooks()
        if not is_hooked:
            try:
                values, pull_back = torch.func.vjp(function, at.clone())[:2]
                return pull_back(torch.ones_like(values))[0]
            except RuntimeError:
                if in_func_transform():
                    raise
        # Plain autograd then serves. Hooks that do nothing hide a checkpoint's, which would run all
        # that it wraps once more.
        hooks = saved_tensors_hooks(Tensor.detach, lambda saved: saved)
        differentiable = torch.is_grad_enabled()
        with torch.enable_grad(), hooks if is_hooked else contextlib.nullcontext():
            point = at.clone().requires_grad_()
            values = function(point) + 0 * point  # a constant must have a gradient too
            return torch.autograd.grad(values.sum(), point, create_graph=differentiable)[0]


def _is_torcheqs(method: Callable[..., object]) -> bool:
    return getattr(method, "__module__", "").startswith(f"{__package__}.")


@functools.cache
def _quadrature() -> list[tuple[float, float]]:
    """Points on [0, 1] and their weights: Gauss's, after the substitution t = 1 − (1 − s²)³.

    That crowds them near 0, for a power below 1, and near 1, for a pole just beyond.
    """
    from scipy.special import roots_legendre  # slow to import, and seldom needed

    roots, weights = roots_legendre(QUADRATURE_POINTS)
    s = (roots + 1) / 2
    points = 1 - (1 - s**2) ** 3
    weights = 3 * weights * s * (1 - s**2) ** 2
    return list(zip(points.tolist(), weights.tolist(), strict=True))
