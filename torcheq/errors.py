"""What torcheq raises and warns.

A message is made of text and of the options that would settle the matter:

    raise InputError(f"{count} trips have no route. Pass ", Option("unreachable", "drop"), ".")

Python users read ``unreachable="drop"``, and the command line words the same option as
``--unreachable drop``. No code reads a message's text: it reads its ``kind`` and its ``place``.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class Option:
    """An option that a message advises, by its name in Python, and perhaps a value for it."""

    name: str
    value: object = ...

    def __str__(self) -> str:
        if self.value is ...:
            return f"{self.name}="
        return f"{self.name}={_as_typed(self.value)}"


def _as_typed(value: object) -> str:
    """A value as one would write it in Python, with double quotes."""
    if isinstance(value, str):
        return f'"{value}"'
    if isinstance(value, Mapping):
        entries = (f"{_as_typed(key)}: {_as_typed(item)}" for key, item in value.items())
        return "{" + ", ".join(entries) + "}"
    return repr(value)


@dataclass(frozen=True, init=False)
class Message:
    """Something to tell the user.

    Attributes:
        parts: its text, with an :class:`Option` wherever it names one.
        kind: a few words that messages of one cause share, or "" if no code needs to know it.
        place: what it is about, such as ``links.csv, line 12``, or "". It is put first.
    """

    parts: tuple[str | Option, ...]
    kind: str
    place: str

    def __init__(self, *parts: Part, kind: str = "", place: str = "") -> None:
        """A message among the ``parts`` is quoted whole, and passes on its kind."""
        flat: list[str | Option] = []
        for part in parts:
            if isinstance(part, Message):
                flat += [f"{part.place}: ", *part.parts] if part.place else part.parts
                kind = kind or part.kind
            else:
                flat.append(part)
        object.__setattr__(self, "parts", tuple(flat))
        object.__setattr__(self, "kind", kind)
        object.__setattr__(self, "place", place)

    def worded(self, spell: Callable[[Option], str]) -> str:
        """The whole text, with each option as ``spell`` writes it."""
        text = "".join(spell(part) if isinstance(part, Option) else part for part in self.parts)
        return f"{self.place}: {text}" if self.place else text

    def __str__(self) -> str:
        return self.worded(str)


Part = str | Option | Message


class _Told(Exception):
    """An error or warning that keeps its :class:`Message`, and takes the same arguments."""

    def __init__(self, *parts: Part, kind: str = "", place: str = "") -> None:
        if len(parts) == 1 and isinstance(parts[0], Message) and not (kind or place):
            self.message = parts[0]
        else:
            self.message = Message(*parts, kind=kind, place=place)
        super().__init__(str(self.message))

    def __reduce__(self) -> tuple[object, ...]:
        fields = {name: value for name, value in vars(self).items() if name != "message"}
        return type(self), self.args, fields


class InputError(_Told, ValueError):
    """The input cannot be used. The message names the place and the cause."""


class InputWarning(_Told, UserWarning):
    """The result is right, but something about the input may surprise its owner."""


class ConvergenceError(_Told, RuntimeError):
    """A solve stopped short of the accuracy asked for. ``result`` is the point that it reached."""

    def __init__(self, message: str | Message, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


def warn(*parts: Part, kind: str = "", place: str = "", stacklevel: int = 2) -> None:
    """Issue an :class:`InputWarning`. ``stacklevel`` counts from the caller, as Python's does."""
    if _SILENCES:
        return
    warning = InputWarning(*parts, kind=kind, place=place)
    for record in [*_RECORDS.values()]:
        record.append(warning.message)
    warnings.warn(warning, stacklevel=stacklevel + 1)


_RECORDS: dict[int, list[Message]] = {}  # shared by all threads, since a solve has several
_SILENCES: list[None] = []


@contextmanager
def without_warnings() -> Iterator[None]:
    """A block whose warnings are neither shown nor recorded, since its caller tells of the same."""
    _SILENCES.append(None)
    try:
        yield
    finally:
        _SILENCES.pop()


@contextmanager
def recording_warnings() -> Iterator[list[Message]]:
    """A list of the warnings that are issued in the block, whether or not they are shown."""
    record: list[Message] = []
    _RECORDS[id(record)] = record
    try:
        yield record
    finally:
        del _RECORDS[id(record)]


def some(names: Sequence[object], total: int | None = None, most: int = 5) -> str:
    """The first few of ``total`` names for a message, such as ``1, 2, 3 and 40 more``."""
    shown = names[:most]
    rest = (len(names) if total is None else total) - len(shown)
    return ", ".join(map(str, shown)) + (f" and {rest:,} more" if rest > 0 else "")


def require_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def require_positive(name: str, value: Tensor) -> None:
    """Refuse a tensor with an entry that is not a finite number above 0."""
    for number in value.flatten().tolist():
        if not 0 < number < float("inf"):
            raise InputError(f"{name} is {number:g}. It must be a finite number above 0.")


# The optional libraries, each with the extra that installs it.
_EXTRAS = {
    "h5py": "omx",
    "openpyxl": "xlsx",
    "pyarrow": "parquet",
    "matplotlib": "plot",
    "pyogrio": "gis",
    "pyproj": "gis",
    "shapely": "gis",
}


def require_extra(module: str, purpose: str) -> None:
    """Refuse early if an optional library is missing, without the cost of importing it."""
    if find_spec(module) is None:
        raise missing_extra(module, purpose)


def missing_extra(module: str, purpose: str) -> InputError:
    return InputError(
        f"{purpose} needs {module}. Install it: pip install {module} "
        f'(or, in the folder of torcheq\'s source, pip install ".[{_EXTRAS[module]}]")'
    )


# Their public names, which tracebacks show and pickles hold.
for _told in (InputError, InputWarning, ConvergenceError):
    _told.__module__ = "torcheq"
