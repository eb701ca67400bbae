"""Between the float64 of a solve and the caller's dtype and device."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.utils import _pytree

from ..errors import ConvergenceError, InputWarning, some
from ..implicit.functions import plainly
from ..network import Network
from ..numerics.devices import NO_FLOAT64

P = ParamSpec("P")
R = TypeVar("R")


def rounded(result: R, dtype: torch.dtype) -> R:
    """A result's tensors in ``dtype``, with a warning of those that overflow it."""
    if dtype == torch.float64:
        return result
    wide: dict[str, Tensor] = {}

    def narrow(path: Any, x: Any) -> Any:
        name = _pytree.keystr(path).lstrip(".") or "trips"
        if isinstance(x, Network) or name in ("gap", "residual", "dropped"):
            return x
        return wide.setdefault(name, x).to(dtype) if x.is_floating_point() else x

    def check(*tensors: Tensor) -> tuple[Tensor]:
        lost = torch.stack([(x.isfinite() & x.to(dtype).isinf()).any() for x in tensors])
        if names := [name for name, bad in zip(wide, lost.tolist(), strict=True) if bad]:
            warnings.warn(
                f"The result's {some(names)} overflowed to infinity: {dtype} ends at "
                f"{torch.finfo(dtype).max:g}. Use a wider dtype, or larger units.",
                InputWarning,
                stacklevel=2,
            )
        return (tensors[0].new_empty(tensors[0].shape),)

    result = _pytree.tree_map_with_path(narrow, result, is_leaf=_is_network)
    plainly(check, *(x.detach() for x in wide.values()))
    return result


def hosted(function: Callable[P, R]) -> Callable[P, R]:
    """``function``, run on the host where its tensors are on a device without float64."""

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        devices = (x.device for x in _pytree.tree_leaves((args, kwargs)) if isinstance(x, Tensor))
        if (device := next((d for d in devices if d.type in NO_FLOAT64), None)) is None:
            return function(*args, **kwargs)
        try:
            return moved(function(*moved(args, "cpu"), **moved(kwargs, "cpu")), device)
        except ConvergenceError as error:
            error.result = moved(error.result, device)
            raise

    return run


def moved(tree: R, device: torch.device | str) -> R:
    """The tensors and networks of ``tree`` on a device, in float32 if it has no float64."""

    def move(x: Any) -> Any:
        if not isinstance(x, Tensor | Network):
            return x
        narrow = torch.device(device).type in NO_FLOAT64
        if narrow and any(leaf.dtype == torch.float64 for leaf in _pytree.tree_leaves(x)):
            x = x.to(torch.float32)  # apart from the move, so that gradients widen on the host
        return x.to(device)

    return _pytree.tree_map(move, tree, is_leaf=_is_network)


def _is_network(node: object) -> bool:
    return isinstance(node, Network)
