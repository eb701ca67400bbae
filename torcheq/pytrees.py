"""Until the demand models take ``pytree`` from ``numerics.inputs``."""

from typing import Any

from .numerics import inputs


def pytree(*nested: str) -> Any:
    return inputs.pytree
