"""What objects that were stored by earlier releases need in order to load.

Pickles name a class by its module. Here each module that has since moved gets an alias, which
imports nothing until a pickle asks for a name in it.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# Each former module's classes that live on. Its others were caches, which are built again.
_CACHES = (
    "congestion",
    "conjugate",
    "routing.by_scatter",
    "routing.compiled_walks",
)
_MOVED: dict[str, dict[str, str]] = {name: {} for name in _CACHES} | {
    "graph": {"Graph": "network.graph.Graph"},
    "solvers.route_set": {"RouteSet": "routing.compiled.route_set.RouteSet"},
    "solvers.descent": {"Plan": "problem.Loading"},
}


class Record:
    """Takes the place of a class that is gone. A named tuple's fields arrive as ``values``."""

    values: tuple[Any, ...]

    def __new__(cls, *values: Any) -> "Record":
        record = super().__new__(cls)
        record.values = values
        return record


class _Alias(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if not name.removeprefix("_")[:1].isupper():
            raise AttributeError(name)
        path = _MOVED[self.__name__.removeprefix("torcheq.")].get(name, "compat.Record")
        module, _, name = path.rpartition(".")
        return getattr(import_module(f"torcheq.{module}"), name)


sys.modules.update({f"torcheq.{name}": _Alias(f"torcheq.{name}") for name in _MOVED})
