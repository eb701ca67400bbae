"""What a reading found, gathered so that all of it can be told at once.

Reading does not stop at the first bad cell. Each reader adds its facts, warnings and errors to one
:class:`Report`, and goes on as far as it can. :func:`reading` then raises one error that lists
everything, and ``torcheq check`` prints the report itself.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import groupby, islice, zip_longest
from pathlib import Path

from ..errors import InputError, Message, Option, Part, some, warn
from .vocabulary import bare

ALIKE = 3  # how many errors of one kind are spelled out, as a rule
_ALIKE_IN_FULL = 1000  # and how many if the user asks for all of them


@dataclass
class Reading:
    """How one file was read, which every run tells.

    Attributes:
        columns: for each field, the file's column that gave it.
        defaults: for each field that the file left open, what stood in.
        unread: the columns that have values and were not read.
    """

    columns: dict[str, str] = field(default_factory=dict)
    defaults: dict[str, str] = field(default_factory=dict)
    unread: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        read = [
            name
            if bare(name) == bare(column) or column.startswith("kept ")
            else f"{name} (as {column})"
            for column, name in self.columns.items()
        ]
        defaults = [f"{name} {text}" for name, text in self.defaults.items()]
        lists = {
            "columns read": some(read, most=30),
            "defaults": "; ".join(defaults),
            "columns not used": some(self.unread, most=30),
        }
        return " ".join(f"{title}: {text}." for title, text in lists.items() if text)


@dataclass
class Report:
    """Everything that was found in the files of one reading.

    Attributes:
        brief: the ``errors``, with only the first few of each kind.
        opened: every file whose content was looked at, whether or not it was used in the end.
        dropped: the trips that were left out because their zones are not the network's. Of
            zone totals, these are the departures.
        dropped_arrivals: the same, but of zone totals the arrivals.
    """

    facts: list[tuple[Path, Message]] = field(default_factory=list)
    readings: dict[Path, Reading] = field(default_factory=lambda: defaultdict(Reading))
    warnings: list[Message] = field(default_factory=list)
    errors: list[Message] = field(default_factory=list)
    brief: list[Message] = field(default_factory=list)
    opened: set[Path] = field(default_factory=set)
    dropped: float = 0.0
    dropped_arrivals: float = 0.0

    @property
    def ok(self) -> bool:
        return not self.errors

    def fail(self, message: Message) -> None:
        if message not in self.brief:  # one that is recorded may also be raised
            self.errors.append(message)
            self.brief.append(message)

    def fail_alike(self, messages: Iterable[Message], count: int, places: str) -> None:
        """Record ``count`` errors of one kind. ``places`` says in short where all of them are.

        Only the first ``messages`` are drawn, so a million bad rows cost no more than a thousand.
        """
        first = list(islice(messages, _ALIKE_IN_FULL))
        for errors, most in (self.errors, _ALIKE_IN_FULL), (self.brief, ALIKE):
            errors.extend(first[:most])
            if count > most:
                tally = f"There are {count:,} like this, on {places}."
                errors.append(Message(tally, kind=first[0].kind))

    @contextmanager
    def catching(self) -> Iterator[None]:
        """Record an error that ends the reading of a file, and carry on after the block."""
        try:
            yield
        except InputError as error:
            self.fail(error.message)
        except MemoryError:
            self.fail(Message("There is not enough memory to read the input.", kind="too large"))

    def finish(self, stacklevel: int = 2) -> None:
        """Raise one error that lists all and has the kind of the first, or issue the warnings."""
        if not self.ok:
            first, *others = _each_once(self.brief)
            # What a warning tells may be the cause of an error, so it belongs in the same message.
            rest = [Message("\n", error) for error in others]
            rest += [Message("\nNote: ", warning) for warning in _each_once(self.warnings)]
            raise InputError(*first.parts, *rest, kind=first.kind, place=first.place) from None
        for warning in _each_once(self.warnings):
            warn(warning, stacklevel=stacklevel + 1)

    def text(self, in_full: bool = False, spell: Callable[[Option], str] = str) -> str:
        """Each file with its facts, and then the warnings and the errors, perhaps ``in_full``."""
        lines = []
        told = self.facts + [(path, Message(str(how))) for path, how in self.readings.items()]
        for path in dict.fromkeys(path for path, _ in told):
            facts = [fact for place, fact in told if place == path]
            lines.append(str(path))
            lines += [f"  {fact.worded(spell)}" for fact in _each_once(facts)]
        errors = self.errors if in_full else _each_once(self.brief)
        lines += [f"Warning: {warning.worded(spell)}" for warning in _each_once(self.warnings)]
        lines += [f"Error: {error.worded(spell)}" for error in errors]
        lines.append("No errors." if self.ok else "The input cannot be used as it is.")
        return "\n".join(lines)

    def __str__(self) -> str:
        return self.text()


@contextmanager
def reading(stacklevel: int = 4) -> Iterator[Report]:
    """A report that is finished after the block. Its warnings point at the reader's caller."""
    report = Report()
    with report.catching():
        yield report
    report.finish(stacklevel)


def sentence(*parts: Part, kind: str = "", place: str = "") -> Message:
    """A message with "or" between options that follow each other, and a full stop after one."""
    punctuated: list[Part] = []
    for part, following in zip_longest(parts, parts[1:]):
        punctuated.append(part)
        if isinstance(part, Option) and isinstance(following, Option | None):
            punctuated.append(" or " if following else ".")
    return Message(*punctuated, kind=kind, place=place)


def _each_once(messages: Iterable[Message]) -> list[Message]:
    """A column may be read more than once, and then repeats its messages."""
    return list({str(message): message for message in messages}.values())


def quoted(value: object, most: int = 40) -> str:
    """A user's text for a message: short, and with its control characters spelled out."""
    text = str(value).strip()
    return repr(text if len(text) <= most else text[:most] + "...")


def some_quoted(names: Iterable[object], most: int = 30) -> str:
    return some([quoted(name) for name in names], most=most)


def listing(classes: Collection[str]) -> str:
    """The first names of user classes, for a message."""
    return some([quoted(name) if name else "blank" for name in classes], most=10)


def spans(numbers: Iterable[int]) -> str:
    """Line numbers in short, such as ``3, 7-12, 40``."""
    runs = []
    # Along a run of consecutive numbers, each number less its rank is the same.
    for _, ranked in groupby(enumerate(sorted(set(numbers))), lambda item: item[1] - item[0]):
        first, *rest = (number for _, number in ranked)
        runs.append(f"{first}-{rest[-1]}" if rest else str(first))
    return some(runs, most=10)
