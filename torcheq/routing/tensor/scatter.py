"""Reductions of rows into groups: the one place that knows which library does them.

``values`` is ``[..., rows, columns]``, ``index`` gives each row's group, and the result is
``[..., groups, columns]``. An empty group gets the reduction's identity.
"""

from importlib import import_module
from types import ModuleType

import torch
from torch import Tensor

from ...errors import InputError

_torch_scatter: ModuleType | None = None


def set_scatter_backend(name: str) -> None:
    """Choose the library behind the scatter engine, for the whole process.

    Args:
        name: ``"torch"``, the default, or ``"torch-scatter"``.
    """
    global _torch_scatter
    if name not in ("torch", "torch-scatter"):
        raise InputError(f"The scatter backend must be 'torch' or 'torch-scatter', not {name!r}.")
    try:
        _torch_scatter = None if name == "torch" else import_module("torch_scatter")
    except ImportError as error:
        raise InputError(
            "torch-scatter is not installed. Install it with `conda install -c conda-forge "
            "pytorch_scatter`, or build it with `pip install --no-build-isolation torch-scatter`."
        ) from error


def gather(values: Tensor, index: Tensor) -> Tensor:
    """Each row's group's values: the transpose of :func:`add`."""
    return values.index_select(-2, index)


def add(values: Tensor, index: Tensor, groups: int) -> Tensor:
    return add_into(_filled(values, groups, 0), values, index)


def add_into(out: Tensor, values: Tensor, index: Tensor) -> Tensor:
    if _torch_scatter is not None:
        return _torch_scatter.scatter_sum(values, index, -2, out)
    return out.index_add_(-2, index, values)


def amin(values: Tensor, index: Tensor, groups: int, empty: float = torch.inf) -> Tensor:
    """The least of each group's values and ``empty``."""
    return amin_into(_filled(values, groups, empty), values, index)


def amin_into(out: Tensor, values: Tensor, index: Tensor) -> Tensor:
    if _torch_scatter is not None:
        # Without `out`, it gives 0 for a group that is empty or all ∞.
        return _torch_scatter.scatter_min(values, index, -2, out)[0]
    return out.scatter_reduce_(-2, index[:, None].expand_as(values), values, "amin")


def logsumexp(values: Tensor, index: Tensor, groups: int) -> Tensor:
    # Built from the others, since torch has none, and torch-scatter's gives 0 in place of −∞.
    shift = amin(-values, index, groups, empty=torch.finfo(values.dtype).max)
    return add(gather(shift, index).add_(values).exp_(), index, groups).log_().sub_(shift)


def _filled(values: Tensor, groups: int, value: float) -> Tensor:
    return values.new_full((*values.shape[:-2], groups, values.shape[-1]), value)
