"""Evidence, without a GPU, that code would run on one."""

from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torcheq.routing.tensor import levels

# The operations whose result, or whose result's shape, makes the host wait for the device.
_WAITS = {"_local_scalar_dense", "equal", "is_nonzero", "nonzero", "masked_select", "bincount"}
_WAITS |= {"_unique2", "unique_dim", "unique_consecutive", "_linalg_check_errors", "allclose"}


class Watch(TorchDispatchMode):
    """Counts in `reads` the times that the host reads a tensor, and fails on a stray tensor."""

    reads = 0

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # nothing here is compiled, and importing the compiler takes seconds

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        masks = args[1] if name in ("index", "index_put", "index_put_") else ()
        self.reads += name in _WAITS or any(getattr(x, "dtype", 0) == torch.bool for x in masks)
        _refuse_strays(func, (args, kwargs))
        result = func(*args, **(kwargs or {}))
        _refuse_strays(func, result)
        return result


def _refuse_strays(func, values):
    for tensor in tree_leaves(values):
        assert not getattr(tensor, "is_meta", False), f"{func} met the default device"


@contextmanager
def portable():
    """Within it, making a tensor on the default device fails, and so does going through NumPy.

    Make the inputs first. `with portable() as watch` gives the host reads as `watch.reads`; to
    count them by iteration, take the difference between a longer run and a shorter. Only
    the building of a graph's hierarchy, which happens once, may use NumPy.
    """
    watch, tolist = Watch(), torch.Tensor.tolist
    numpy, build = torch.Tensor.numpy, levels._levels

    def counted(tensor):
        watch.reads += 1
        with torch._C.DisableTorchFunction():  # or the default device's hook would call it again
            return tolist(tensor)

    def refused(*args, **kwargs):
        raise AssertionError("the portable path went through NumPy")

    def prepared(graph, device):
        with mock.patch.object(torch.Tensor, "numpy", numpy), torch._C.DisableTorchFunction():
            return build(graph, device)

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(levels, "_levels", prepared))
        stack.enter_context(mock.patch.object(torch.Tensor, "tolist", counted))
        stack.enter_context(mock.patch.object(torch.Tensor, "numpy", refused))
        stack.enter_context(mock.patch.object(torch, "from_numpy", refused))
        stack.enter_context(torch.device("meta"))
        yield stack.enter_context(watch)
