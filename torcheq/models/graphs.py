"""Whether a tensor that was worked out earlier can still pass gradients on."""

import functools
from typing import Any

from torch import Tensor


class Derived:
    """A tensor that is no leaf, with its graph as that was when this was made."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor, self.nodes = tensor, list[Any]([tensor.grad_fn])
        seen = {None, *self.nodes}
        for node in self.nodes:
            self.nodes += (new := {earlier for earlier, _ in node.next_functions} - seen)
            seen |= new
        leaves = [node.variable for node in self.nodes if hasattr(node, "variable")]
        self.versions = [(x, x._version) for x in leaves if x is not tensor._base]

    @property
    def outdated(self) -> bool:
        """Whether its leaves have changed without it, or a backward pass has freed its graph."""
        if any(leaf._version != version for leaf, version in self.versions):
            return True
        try:
            for node in self.nodes:
                for raw, name in _saved(node.__class__):
                    # Unpacking what a checkpoint holds would run its function again.
                    if not getattr(getattr(node, raw), "unpack_hook", None):
                        getattr(node, name)
        except RuntimeError:
            return True
        return False


@functools.lru_cache(1024)
def _saved(kind: type) -> list[tuple[str, str]]:
    """The attributes under which a kind of node offers its saved tensors, packed and unpacked."""
    names = [x.removeprefix("_raw_") for x in dir(kind) if x.startswith("_raw_saved_")]
    return [(f"_raw_{x}", x if hasattr(kind, x) else f"_{x}") for x in names]
