"""Between the float64 of a solve and the caller's dtype and device."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from ..equilibrium import STATUS
from ..errors import ConvergenceError, some, warn
from ..network import Network
from ..numerics.autodiff import plainly
from ..numerics.devices import NO_FLOAT64
from ..numerics.inputs import inputs_of
from ..numerics.torch_private import keystr, tree_leaves, tree_map, tree_map_with_path

P = ParamSpec("P")
R = TypeVar("R")


def rounded(result: R, dtype: torch.dtype) -> R:
    """A result, or a matrix of trips, in ``dtype``. It warns of the fields that overflow that."""
    if dtype == torch.float64:
        return result
    originals: dict[str, Tensor] = {}

    def narrow(path: tuple[object, ...], leaf: Tensor | Network) -> Tensor | Network:
        name = keystr(path).lstrip(".").removesuffix(".values") or "trips"  # type: ignore[arg-type]
        field = name.rpartition(".")[2]
        if isinstance(leaf, Network) or field in STATUS or leaf.dtype == torch.bool:
            return leaf
        if not field.startswith("_"):
            originals[name] = leaf.detach()
        return leaf.to(dtype)

    def check(*tensors: Tensor) -> tuple[Tensor]:
        overflows = torch.stack([(x.isfinite() & x.to(dtype).isinf()).any() for x in tensors])
        names = [name for name, bad in zip(originals, overflows.tolist(), strict=True) if bad]
        if names:
            warn(
                f"The result's {some(names)} overflowed to infinity: {dtype} ends at "
                f"{torch.finfo(dtype).max:g}. Use a wider dtype, or larger units."
            )
        return (tensors[0].new_empty(tensors[0].shape),)

    result = tree_map_with_path(narrow, result, is_leaf=_is_network)
    plainly(check, *originals.values())
    return result


def hosted(function: Callable[P, R]) -> Callable[P, R]:
    """``function``, run on the host where its tensors are on a device without float64."""

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        devices = (x.device for x in _tensors_in((*args, *kwargs.values())) if not x.is_cpu)
        device = next((device for device in devices if device.type in NO_FLOAT64), None)
        if device is None:
            return function(*args, **kwargs)
        try:
            return moved(function(*moved(args, "cpu"), **moved(kwargs, "cpu")), device)
        except ConvergenceError as error:
            error.result = moved(error.result, device)
            raise

    return run


def _tensors_in(arguments: Iterable[object]) -> Iterator[Tensor]:
    for argument in arguments:
        if isinstance(argument, Network):  # which ``tree_leaves`` would be slow to take apart
            yield from (found.tensor for found in inputs_of(argument))
        else:
            leaves = [argument] if isinstance(argument, Tensor) else tree_leaves(argument)
            yield from (leaf for leaf in leaves if isinstance(leaf, Tensor))


def moved(tree: R, device: torch.device | str) -> R:
    """The tensors and networks of ``tree`` on a device, in float32 if it has no float64."""
    must_narrow = torch.device(device).type in NO_FLOAT64

    def move(leaf: object) -> object:
        if not isinstance(leaf, Tensor | Network):
            return leaf
        if must_narrow and any(tensor.dtype == torch.float64 for tensor in tree_leaves(leaf)):
            leaf = leaf.to(
                torch.float32
            )  # apart from the move, so that gradients widen on the host
        return leaf.to(device)

    return tree_map(move, tree, is_leaf=_is_network)


def _is_network(node: object) -> bool:
    return isinstance(node, Network)
