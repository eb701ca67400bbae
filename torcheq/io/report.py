"""What reading found: facts, assumptions and errors, gathered so that all can be told at once."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import groupby, islice
from pathlib import Path

from ..errors import InputError, InputWarning, some

_IN_FULL, ALIKE = 1000, 3  # how many messages of one kind are spelled out: at most, and as a rule
_NUMBER, _QUOTED = re.compile(r"(?<!\w)[-+]?\d[\d,.e+-]*"), re.compile(r"'[^']*'")
_ROW = re.compile(r", \w+ \d+$")
_TALLY = "There are "


@dataclass
class Report:
    """What was read (``facts``), what was assumed (``warnings``) and what is wrong (``errors``)."""

    facts: list[tuple[Path, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    brief: list[str] = field(default_factory=list)  # the errors, with fewer of each kind
    opened: set[Path] = field(default_factory=set)  # the files that were looked into
    dropped: float = 0.0  # trips left out, as their zones are not the network's

    @property
    def ok(self) -> bool:
        return not self.errors

    def fail(self, message: str) -> None:
        self.fail_alike([message], 1, "")

    def fail_alike(self, messages: Iterable[str], count: int, places: str) -> None:
        """Record ``count`` errors of one kind. ``places`` says in short where all of them are."""
        first = list(islice(messages, _IN_FULL))
        for errors, most in (self.errors, _IN_FULL), (self.brief, ALIKE):
            errors += first[:most]
            if count > most:
                errors.append(f"{_TALLY}{count:,} like this, on {places}.")

    @contextmanager
    def catching(self) -> Iterator[None]:
        """Record an error that ends the reading of a file, and carry on after the block."""
        try:
            yield
        except InputError as error:
            self.fail(str(error))
        except MemoryError:
            self.fail("There is not enough memory to read the input.")

    def __str__(self) -> str:
        return self.text()

    def text(self, in_full: bool = False) -> str:
        """Each file with its facts, then the warnings and errors: grouped, unless ``in_full``."""
        lines = []
        for path in dict.fromkeys(path for path, _ in self.facts):
            lines.append(str(path))
            lines += dict.fromkeys(f"  {text}" for place, text in self.facts if place == path)
        warned = dict.fromkeys(self.warnings) if in_full else grouped(self.warnings)
        errors = self.errors if in_full else grouped(self.brief)
        lines += [f"Warning: {text}" for text in warned] + [f"Error: {text}" for text in errors]
        return "\n".join(
            [*lines, "No errors." if self.ok else "The input cannot be used as it is."]
        )


@contextmanager
def reading() -> Iterator[Report]:
    """A report whose warnings are issued, and whose errors are raised, at the end of the block."""
    report = Report()
    with report.catching():
        yield report
    if not report.ok:
        # An assumption may be the cause of an error, so it belongs in the same message.
        notes = [f"Note: {text}" for text in grouped(report.warnings)]
        raise InputError("\n".join(grouped(report.brief) + notes)) from None
    for text in grouped(report.warnings):
        warnings.warn(text, InputWarning, stacklevel=4)


def kind_of(message: str) -> str:
    """What is left of a message without its numbers, and without the cells of one about a row.

    Messages about two files, or two columns, stay apart.
    """
    place, _, rest = message.partition(": ") if ": " in message else ("", "", message)
    file, rows = _ROW.subn("", place)
    place = file if rows or " " not in place else _NUMBER.sub("", place)
    return place + _NUMBER.sub("", _QUOTED.sub("", rest) if rows else rest)


def grouped(messages: Iterable[str]) -> list[str]:
    """Each message once, and of those of one kind only the first few and a count."""
    distinct = list(dict.fromkeys(messages))
    kinds = [text if text.startswith(_TALLY) else kind_of(text) for text in distinct]
    counts, seen, kept = Counter(kinds), Counter[str](), []
    for text, kind in zip(distinct, kinds, strict=True):
        seen[kind] += 1
        if seen[kind] <= ALIKE or counts[kind] == ALIKE + 1:
            kept.append(text)
        elif seen[kind] == ALIKE + 1:
            kept.append(f"{text} {_TALLY}{counts[kind] - seen[kind]:,} more like this.")
    return kept


def spans(numbers: Iterable[int]) -> str:
    """Line numbers in short, such as ``3, 7-12, 40``."""
    ordered = enumerate(sorted(set(numbers)))
    runs = [[n for _, n in run] for _, run in groupby(ordered, lambda item: item[1] - item[0])]
    return some([f"{run[0]}-{run[-1]}" if run[1:] else run[0] for run in runs], most=30)


def quoted(value: object, most: int = 40) -> str:
    """A user's text for a message: short, and with its control characters spelled out."""
    text = str(value).strip()
    return repr(text if len(text) <= most else text[:most] + "...")
