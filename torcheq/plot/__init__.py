"""Figures of results. Each function returns a matplotlib figure, and draws on ``ax`` if given."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ..errors import require_extra

if TYPE_CHECKING:
    from .charts import convergence, counts, trip_costs
    from .maps import difference_map, error_map, flow_map

__all__ = ["convergence", "counts", "difference_map", "error_map", "flow_map", "trip_costs"]


def __getattr__(name: str) -> Any:
    """Matplotlib is an extra, so only asking for a figure needs it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_extra("matplotlib", "Drawing")
    return getattr(import_module(".maps" if name.endswith("_map") else ".charts", __name__), name)


def __dir__() -> list[str]:
    return __all__
