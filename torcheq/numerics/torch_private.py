"""Every private name of torch that torcheq uses.

Torch may change these in any release, so they are kept in one place, each behind a plain name.
"""

import functools
from contextlib import AbstractContextManager

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.autograd.graph import Node
from torch.utils._pytree import (
    GetAttrKey,
    SequenceKey,
    keystr,
    register_pytree_node,
    tree_flatten,
    tree_leaves,
    tree_map,
    tree_map_only,
    tree_map_with_path,
    tree_unflatten,
)

__all__ = [
    "GetAttrKey",
    "SequenceKey",
    "keystr",
    "register_pytree_node",
    "tree_flatten",
    "tree_leaves",
    "tree_map",
    "tree_map_only",
    "tree_map_with_path",
    "tree_unflatten",
]


def in_forward_mode() -> bool:
    """Whether tangents may be travelling with the values."""
    return forward_ad._current_level >= 0


def in_func_transform() -> bool:
    """Whether any transform of ``torch.func`` is at work, ``vmap`` included."""
    return torch._C._are_functorch_transforms_active()


def in_func_derivative() -> bool:
    """Whether a transform of ``torch.func`` other than ``vmap`` is at work."""
    if not in_func_transform():
        return False
    levels = torch._C._functorch.get_interpreter_stack() or ()
    return any(level.key() != level.key().Vmap for level in levels)


def outside_func_transforms() -> AbstractContextManager[None]:
    """A block in which new tensors are ordinary ones, whatever transform is at work."""
    return torch._C._DisableFuncTorch()


def version_of(tensor: Tensor) -> int:
    """A count that rises whenever the tensor is changed in place."""
    return tensor._version


def base_of(tensor: Tensor) -> Tensor | None:
    """The tensor of which this is a view, if it is one."""
    return tensor._base


def is_freed(node: Node) -> bool:
    """Whether a node of the autograd graph has lost the tensors that its backward pass needs."""
    try:
        for packed, unpacked in _saved_attributes(node.__class__):
            # Unpacking what a checkpoint holds would run its function again.
            if not getattr(getattr(node, packed), "unpack_hook", None):
                getattr(node, unpacked)
    except RuntimeError:
        return True
    return False


@functools.lru_cache(1024)
def _saved_attributes(kind: type) -> list[tuple[str, str]]:
    """The attributes under which a kind of node offers its saved tensors, packed and unpacked."""
    names = [name.removeprefix("_raw_") for name in dir(kind) if name.startswith("_raw_saved_")]
    return [(f"_raw_{name}", name if hasattr(kind, name) else f"_{name}") for name in names]


def has_derivative(tensor: Tensor) -> bool:
    """Whether a tensor requires a gradient or carries a tangent, also beneath a transform."""
    while not tensor.requires_grad:
        is_mapped = torch._C._functorch.is_batchedtensor(tensor)
        if not is_mapped and forward_ad.unpack_dual(tensor).tangent is not None:
            return True
        if not torch._C._functorch.is_functorch_wrapped_tensor(tensor):
            return False
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return True
