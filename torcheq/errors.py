"""What torcheq raises and warns."""

from collections.abc import Sequence
from typing import Any


class InputError(ValueError):
    """The input cannot be used. The message names the place and the cause."""


class InputWarning(UserWarning):
    """The input was used, but on an assumption that its owner should know about."""


class ConvergenceError(RuntimeError):
    """A solve stopped short of the accuracy asked for. ``result`` is the point that it reached."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


def some(names: Sequence[object], total: int | None = None, most: int = 5) -> str:
    """The first few of ``total`` names for a message, such as ``1, 2, 3 and 40 more``."""
    shown = names[:most]
    rest = (len(names) if total is None else total) - len(shown)
    return ", ".join(map(str, shown)) + (f" and {rest:,} more" if rest > 0 else "")


def require_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def require_positive(name: str, value: Any) -> None:
    """Refuse a tensor with an entry that is not a finite number above 0."""
    for number in value.flatten().tolist():
        if not 0 < number < float("inf"):
            raise InputError(f"{name} is {number:g}. It must be a finite number above 0.")
