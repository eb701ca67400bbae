"""A second device without a GPU: its tensors report another device, and compute on the CPU.

As CUDA does, it refuses to mix with the host's tensors, and has no NumPy view. It borrows the name
of the meta device, which autograd knows on every build of torch.
"""

from contextlib import contextmanager
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE = torch.device("meta")
_TAKES_HOST_INDICES = {"index", "index_put", "index_put_", "_index_put_impl_"}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        new = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        new.held = values
        return new

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise AssertionError("a tensor of the simulated device was used outside of it")

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, force=False):
        assert force, "a device's tensor has no NumPy view"
        return self.detach().cpu().numpy()

    def new_tensor(self, data, dtype=None):
        return torch.tensor(data, dtype=dtype or self.dtype, device=DEVICE)

    def __getitem__(self, index):
        # Torch would make a list into a tensor on the meta device, which has no values.
        parts = index if isinstance(index, tuple) else (index,)
        parts = tuple(torch.tensor(x, dtype=int) if isinstance(x, list) else x for x in parts)
        return super().__getitem__(parts)

    def __format__(self, spec):
        return format(self.item(), spec) if spec else repr(self)

    def __repr__(self):
        return f"OnDevice({self.held})"


class Simulation(TorchDispatchMode):
    """`largest_download` is the most entries that one copy has taken to the host."""

    largest_download = 0

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, name, seen = kwargs or {}, func._opname, set()

        def unwrapped(x):
            if type(x) in (list, tuple):
                return [*map(unwrapped, x)]
            if isinstance(x, OnDevice):
                seen.add("device")
                return x.held
            if isinstance(x, torch.Tensor) and x.dim():
                seen.add(
                    "index" if name in _TAKES_HOST_INDICES and not x.is_floating_point() else "host"
                )
            return x

        plain, options = unwrapped(args), {key: unwrapped(x) for key, x in kwargs.items()}
        if (target := kwargs.get("device")) != DEVICE and "device" not in seen:
            return func(*args, **kwargs)
        mixed = {"device", "host"} <= seen and name != "copy_"
        assert not mixed, f"{func} mixed the device's tensors with the host's"
        result = func(*plain, **options | ({} if target is None else {"device": "cpu"}))
        if target not in (None, DEVICE) or (name == "copy_" and not isinstance(args[0], OnDevice)):
            if name in ("_to_copy", "copy_"):
                self.largest_download = max(self.largest_download, result.numel())
            return result
        if func._schema.is_mutable:
            return kwargs.get("out", args[0])
        if type(result) in (list, tuple):
            return type(result)(map(OnDevice, result))
        return OnDevice(result) if isinstance(result, torch.Tensor) else result


@contextmanager
def simulated():
    """Within it, `.to(DEVICE)` moves a tensor or a network there."""
    tensor = torch.tensor

    def uploaded(data, *, device=None, **options):
        return tensor(data, **options).to(
            device
        )  # made on the meta device, it would have no values

    with mock.patch.object(torch, "tensor", uploaded), Simulation() as simulation:
        yield simulation
