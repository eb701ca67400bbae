"""The links' delays, differentiated at the flows where the derivative is taken.

Those flows are found only once they are needed, which in reverse mode is in the backward pass.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..autodiff import Batched, in_transform
from ..delays.limits import user_code
from ..inputs import inputs_of, mapped
from ..linalg import tangent
from ..network.congestion import Congestion
from .functions import Responses, Tensors, plainly

Curve = Callable[[Congestion, Tensor], Tensor]


def curve_tangent(
    curve: Curve, congestion: Congestion, settled: Responses, numbers: Tensor, flows: Tensor
) -> Tensor:
    """Zeros that change as a curve does, with the network and with the total ``flows``.

    ``settled`` gives the flows to take it at, and ones, for each sample that is asked about.
    """

    def fetch(numbers: Tensor, asked: Tensor) -> Tensors:
        with contextlib.suppress(NotImplementedError):  # the derivative itself will refuse
            return settled(numbers, (asked, asked), (True, True))
        return torch.zeros_like(asked), torch.zeros_like(asked)

    def evaluate(asked: Tensor, numbers: Tensor, flows: Tensor, *fields: Tensor) -> Tensor:
        supply, (closer, known) = iter(fields), plainly(fetch, numbers, asked)
        network = mapped(congestion.network, lambda _: next(supply))
        flows = (closer + tangent(flows)).where(known > 0, flows)
        return curve(Congestion(network, congestion.system_optimum), flows)

    fields = [x.tensor for x in inputs_of(congestion.network)]
    if in_transform() or user_code(congestion.network.delay):  # whose tensors cannot be listed
        return tangent(evaluate(torch.ones_like(flows.detach()), numbers, flows, *fields))
    return _Deferred.apply(evaluate, numbers, flows, *map(torch.clone, fields))


class _Deferred(Batched):
    """Zeros whose gradient is that of a function, which is not evaluated until then."""

    @staticmethod
    def forward(evaluate: Callable[..., Tensor], numbers: Tensor, flows: Tensor, *_: Any) -> Tensor:
        return flows.new_zeros(flows.shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.evaluate, *tensors = inputs
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, ...]:
        saved, wanted = ctx.saved_tensors, ctx.needs_input_grad
        onward, mapped_over = torch.is_grad_enabled(), torch._C._are_functorch_transforms_active()
        if gradient is None or not (onward or mapped_over or gradient.any()):
            return (None,) * len(wanted)
        # A loss may leave out samples that stopped short, and they must not be solved further.
        asked = torch.ones_like(saved[1]) if onward or mapped_over else gradient
        with torch.enable_grad():
            tensors = [x.view_as(x) for x in saved]  # so that each gets its own partial derivative
            value = ctx.evaluate(asked.detach(), *tensors)
        if not value.requires_grad:
            return (None,) * len(wanted)
        inputs = [x for x, own in zip(tensors, wanted[1:], strict=True) if own]
        grad = functools.partial(torch.autograd.grad, create_graph=onward, allow_unused=True)
        found = iter(grad(value, inputs, gradient))
        return tuple(next(found) if own else None for own in wanted)
