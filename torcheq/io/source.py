"""One input file: its bytes, its text, and which format it is in.

A :class:`Source` also carries the report, so that whatever reads the file can tell of it with
``note``, ``warn``, ``fail`` or ``raise source.error(...)``. Their parts are text and options, which
``report.sentence`` punctuates. Every reader gets its bytes from :meth:`Source.open`.
"""

from __future__ import annotations

import codecs
import gzip
import io
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import IO, TYPE_CHECKING, TypeAlias

from ..errors import InputError, Message, Option, Part, missing_extra
from .report import Report, quoted, sentence, some_quoted
from .staging import note_input

if TYPE_CHECKING:
    from .table import Sheet

PathLike: TypeAlias = str | os.PathLike[str]

MAX_MEGABYTES = 512
_LEAST_CELL_BYTES = 16  # what a cell of text takes in memory while it is read

# The kinds of error that are about a whole file.
BAD_FILE = "bad file"
DAMAGED = "damaged file"
TOO_LARGE = "too large"

_GZIP_SIGNATURE = b"\x1f\x8b"
_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"
_FORMAT_BY_SIGNATURE = {
    b"\x89HDF": "omx",
    b"PAR1": "parquet",
    b"PK\x03\x04": "xlsx",
    b"\0\0\x27\x0a": "shapefile",
    b"SQLi": "sqlite",
}
# For where the content does not tell, because it is that of another format too, or is damaged.
_FORMAT_BY_SUFFIX = {
    ".zip": "zip",
    ".shz": "zip",
    ".shp": "shapefile",
    ".dbf": "shapefile",
    ".gpkg": "sqlite",
    ".sqlite": "sqlite",
    ".geojson": "geojson",
}
_JSON_START = re.compile(rb'(\xef\xbb\xbf)?\s*\{\s*"')
_TNTP_LINE = re.compile(
    r"""^[ \t]*+(
        <(NUMBER[ ]OF | END[ ]OF[ ]META | FIRST[ ]THRU)
        | Origin[ \t]+\d+\s+\d+\s*[:,]
        | ([-+.\deE]++[ \t]++){3,};[ \t]*$   # a row of nodes or flows, which have no tags
    ) | \A\s*+~""",
    re.IGNORECASE | re.MULTILINE | re.VERBOSE,
)
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass
class Source:
    """A file, how its owner says that it is written, and where to report on it.

    Attributes:
        decimal, encoding, ignore, where, columns, header: the options of those names. A name in
            ``ignore``, ``where`` or ``columns`` may begin with ``FILE:`` to be for that file.
        is_first: other files are reached from this one. Only it takes the ``columns`` and the
            ``header`` that name no file.
        guessed_encoding: the text is not Unicode, and no encoding was given.
        sheets: kept by ``header.sheets_of``, since a workbook is slow to open.
    """

    path: Path
    report: Report
    decimal: str | None = None
    encoding: str | None = None
    ignore: Collection[str] = ()
    where: Mapping[str, object] = field(default_factory=dict)
    columns: Mapping[str, str | None] = field(default_factory=dict)
    header: Mapping[str, Sequence[str]] | Sequence[str] = ()
    is_first: bool = True
    guessed_encoding: bool = False
    sheets: list[Sheet] | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f'decimal must be "." or ",", not {self.decimal!r}.', kind="option")
        self.ignore = [self.ignore] if isinstance(self.ignore, str) else self.ignore or ()
        self.where = self.where or {}
        self.columns = self.columns or {}
        for option, example in ("where", '{"period": "AM"}'), ("columns", '{"origin": "I"}'):
            if not isinstance(value := getattr(self, option), Mapping):
                raise InputError(f"{option} must be a dict like {example}, not {value!r}.")

    # What the user has said of this file

    def unqualified(self, name: str) -> str:
        """A name without its ``FILE:``, if that is this file."""
        file, _, rest = str(name).rpartition(":")
        return rest if self._is_called(file) else str(name)

    def ignores(self, name: str) -> bool:
        """Whether the user has waived a column, a file or a layer."""
        return name.casefold() in (self.unqualified(waived).casefold() for waived in self.ignore)

    @property
    def chosen(self) -> dict[str, str | None]:
        """The file's names for our columns, or None to leave one unread."""
        keys = (key for key in self.columns if self.is_first or ":" in key)
        chosen = {self.unqualified(key): self.columns[key] for key in keys}
        return {column: name for column, name in chosen.items() if ":" not in column}

    @property
    def given_header(self) -> Sequence[str]:
        if isinstance(self.header, Mapping):
            names = next((self.header[file] for file in self.header if self._is_called(file)), ())
        else:
            names = self.header if self.is_first else ()
        return names.split(",") if isinstance(names, str) else names or ()

    def column_option(self, column: str, name: str = "NAME") -> Option:
        """The advice to read a column of this file as one of ours."""
        return Option("columns", {column if self.is_first else f"{self.path.name}:{column}": name})

    def _is_called(self, file: PathLike) -> bool:
        return Path(file) in (self.path, Path(self.path.name))

    # Other files, and what there is to tell

    def at(self, path: PathLike) -> Source:
        """Another file, read in the same way."""
        return replace(
            self, path=as_path(path), is_first=False, guessed_encoding=False, sheets=None
        )

    def beside(self, name: str) -> Source | None:
        """The file of that name in the same folder, if there is one and it is not waived."""
        path = file_in(self.path.parent, name)
        return None if path is None or self.ignores(name) else self.at(path)

    def aside(self) -> Source:
        """The same file, for a look whose findings are not told. It still counts as opened."""
        return replace(self, report=Report(opened=self.report.opened), sheets=None)

    def note(self, *parts: Part) -> None:
        self.report.facts.append((self.path, sentence(*parts)))

    def assume(self, what: str, value: str) -> None:
        """Record a default that stands in for what the file leaves open."""
        self.report.readings[self.path].defaults[what] = value

    def warn(self, *parts: Part, kind: str) -> None:
        self.report.warnings.append(self.message(*parts, kind=kind))

    def fail(self, *parts: Part, kind: str = BAD_FILE, line: int | None = None) -> None:
        """Record an error after which reading can go on."""
        self.report.fail(self.message(*parts, kind=kind, line=line))

    def error(self, *parts: Part, kind: str = BAD_FILE, line: int | None = None) -> InputError:
        """An error to raise, which ends the reading of this file."""
        return InputError(self.message(*parts, kind=kind, line=line))

    def misplaced(self, content: str) -> InputError:
        return self.error(f"holds {content}. Check the order of the arguments.")

    def message(self, *parts: Part, kind: str = BAD_FILE, line: int | None = None) -> Message:
        place = str(self.path) if line is None else f"{self.path}, line {line}"
        return sentence(*parts, kind=kind, place=place)

    def choose(self, what: str, names: Sequence[str], wanted: str | None, option: str = "") -> str:
        """The name of the matrix, sheet or layer that is ``wanted``, or else the only one."""
        if wanted in names:
            return wanted
        fits = [name for name in names if wanted is None or name.lower() == str(wanted).lower()]
        if len(fits) == 1:
            return fits[0]
        problem = f"has more than one {what}" if fits else f"has no {what} {quoted(wanted)}"
        listed = some_quoted(names) or "none"
        raise self.error(f"{problem}. It has {listed}. Choose with ", Option(option or what))

    def require_size(self, size: float, what: str) -> None:
        """Refuse a file that would expand into ``size`` bytes, if that is past the limit."""
        setting = os.environ.get("TORCHEQ_MAX_MB") or str(MAX_MEGABYTES)
        if not setting.isdecimal():
            raise InputError(f"TORCHEQ_MAX_MB must be a whole number, not {setting!r}.")
        if size > int(setting) * 10**6:
            raise self.error(
                f"{what} would take more than the size limit of {int(setting):,} MB. If the file "
                "is sound, raise the limit with the environment variable TORCHEQ_MAX_MB.",
                kind=TOO_LARGE,
            )

    def require_zones(self, zones: int, which: str = "") -> None:
        """Refuse so many zones that a matrix of them would be past the limit."""
        self.require_size(8 * zones**2, f"a matrix for {zones:,} zones{which}")

    def library(self, module: str) -> ModuleType:
        try:
            return import_module(module)
        except ImportError:
            raise missing_extra(module.partition(".")[0], f"{self.path}: this format") from None

    @contextmanager
    def decoding(self, format: str) -> Iterator[None]:
        """Wrap a library's work on the file. Libraries raise all sorts on a damaged one."""
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:
            cause = " ".join(str(error).split())[:200] or type(error).__name__
            text = f"is damaged, cut short or not {format} ({cause})."
            raise self.error(text, kind=DAMAGED) from None

    def open(self) -> IO[bytes]:
        """The content, unpacked if it is gzip."""
        try:
            if not self.path.is_file():
                cause = "is not a file." if self.path.exists() else "no such file."
                raise self.error(cause)
            self.count_as_opened()
            return self.path.open("rb") if self._unpacked is None else io.BytesIO(self._unpacked)
        except OSError as error:
            raise self.error(f"cannot be read ({error.strerror}).") from None

    def count_as_opened(self) -> None:
        """Record that the file is an input, so that no result of this run takes its place."""
        self.report.opened.add(self.path)
        note_input(self.path)

    def content(self) -> bytes:
        with self.open() as file:
            self.require_size(file.seek(0, io.SEEK_END), "reading it")
            file.seek(0)
            return file.read()

    @cached_property
    def format(self) -> str:
        """``csv``, ``tntp``, ``xlsx`` or another, by the content before the extension."""
        with self.open() as file:
            start = file.read(200)
        suffix = Path(self.path.name.lower().removesuffix(".gz")).suffix
        by_content = "geojson" if _JSON_START.match(start) else _FORMAT_BY_SIGNATURE.get(start[:4])
        by_suffix = _FORMAT_BY_SUFFIX.get(suffix)
        if (by_content, by_suffix) == ("xlsx", "zip"):  # a workbook is a zip archive too
            return "zip"
        if found := by_content or by_suffix:
            return found
        if start.startswith(_OLD_EXCEL_SIGNATURE):
            raise self.error("is an old or encrypted Excel file. Save it as plain xlsx or CSV.")
        return "tntp" if _TNTP_LINE.search(self.text, 0, 20_000) or suffix == ".tntp" else "csv"

    @cached_property
    def text(self) -> str:
        """The content as text, with every kind of line end made ``\\n``."""
        with self.open() as file:
            text = self._decode(file.read())
        text = text.lstrip("\ufeff").rstrip("\x1a")  # a byte order mark, and DOS's end of file
        if "\r" in text:
            text = re.sub("\r\r\n|\r\n?", "\n", text)
        if not text or text.isspace():
            raise self.error("is empty.")
        if (nul := text.find("\0")) >= 0:
            line = text.count("\n", 0, nul) + 1
            raise self.error("has a NUL, so it is damaged or not text.", kind=DAMAGED, line=line)
        return text

    @cached_property
    def _unpacked(self) -> bytes | None:
        """The content of a gzip file, and None for any other."""
        with self.path.open("rb") as file:
            if file.read(2) != _GZIP_SIGNATURE:
                return None
        with self.decoding("gzip"), gzip.open(self.path) as packed:
            # Measure first, so that a file which is refused takes no memory.
            size = cells = 0
            while chunk := packed.read(1 << 22):
                size += len(chunk)
                cells += len(chunk) - len(chunk.translate(None, b",;|\t\r\n"))
                self.require_size(max(size, _LEAST_CELL_BYTES * cells), "unpacked, it")
            packed.seek(0)
            return packed.read(size)

    def _decode(self, data: bytes) -> str:
        encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
        if encoding is None and data[:200].count(0) > len(data[:200]) / 4:
            encoding = "utf-16-le" if data[0] else "utf-16-be"
        if encoding is None and not data.startswith(codecs.BOM_UTF8):
            encoding = self.encoding
        try:
            return data.decode(encoding or "utf-8")
        except LookupError:
            raise InputError(
                f"There is no text encoding called {encoding!r}.", kind="option"
            ) from None
        except UnicodeError as error:
            if encoding is not None:
                raise self.error(
                    f"is damaged, or not {encoding} text ({error}).", kind=DAMAGED
                ) from None
        self.guessed_encoding = True
        # Windows-1252 leaves five bytes undefined, which other code pages use.
        return data.decode("cp1252", errors="backslashreplace")


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        text = f"Expected the path of a file, not {type(path).__name__}."
        raise InputError(f"{text} Check the order of the arguments.")
    return Path(os.path.expanduser(path))  # noqa: PTH111 (pathlib's raises on a name like ~x.csv)


def file_in(folder: Path, name: str) -> Path | None:
    """The file of that name, in any letter case and perhaps gzipped."""
    found = (p for p in folder.glob("*") if p.name.lower().removesuffix(".gz") == name.lower())
    return min(found, default=None)
