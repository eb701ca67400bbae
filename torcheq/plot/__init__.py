"""Figures of results. Each function returns a matplotlib figure, and draws on ``ax`` if given."""

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING

from ..errors import require_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .charts import convergence, counts, trip_costs
    from .maps import difference_map, error_map, flow_map

__all__ = ["convergence", "counts", "difference_map", "error_map", "flow_map", "trip_costs"]


def __getattr__(name: str) -> "Callable[..., Figure]":
    """Matplotlib is an extra, so only asking for a figure needs it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_extra("matplotlib", "Drawing")
    module = import_module(".maps" if name.endswith("_map") else ".charts", __name__)
    return getattr(module, name)


def __dir__() -> list[str]:
    return __all__
