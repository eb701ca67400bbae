"""One input file: its bytes, its text, and which format it is in."""

from __future__ import annotations

import codecs
import gzip
import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import IO, Any, TypeAlias

from ..errors import InputError, missing_extra
from .report import Report

PathLike: TypeAlias = str | os.PathLike[str]

MAX_MEGABYTES = 512
_CELL_BYTES = 16  # the least that a cell of text takes while it is read

_SIGNATURES = {b"\x89HDF": "omx", b"PAR1": "parquet", b"PK\x03\x04": "xlsx"}
_SIGNATURES |= {b"\0\0\x27\x0a": "shapefile", b"SQLi": "sqlite"}
# Where the content does not tell, because it is that of another format too, or damaged.
_SUFFIXES = {".zip": "zip", ".shz": "zip", ".shp": "shapefile", ".dbf": "shapefile"}
_SUFFIXES |= {".gpkg": "sqlite", ".sqlite": "sqlite", ".geojson": "geojson"}
_JSON = re.compile(rb'(\xef\xbb\xbf)?\s*\{\s*"')
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TNTP = re.compile(
    r"""^[ \t]*+(
        <(NUMBER[ ]OF | END[ ]OF[ ]META | FIRST[ ]THRU)
        | Origin[ \t]+\d+\s+\d+\s*[:,]
        | ([-+.\deE]++[ \t]++){3,};[ \t]*$   # a row of nodes or flows, which have no tags
    ) | \A\s*+~""",
    re.IGNORECASE | re.MULTILINE | re.VERBOSE,
)


@dataclass
class Source:
    """A file, how its owner says that it is written, and where to report on it."""

    path: Path
    report: Report
    decimal: str | None = None
    encoding: str | None = None
    guessed_encoding: bool = False
    sheets: list[Any] | None = None  # kept by sheets_of, since a workbook is slow to open

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f'decimal must be "." or ",", not {self.decimal!r}.')

    def aside(self) -> Source:
        """The same file with a report of its own, for a look whose findings are not to be told."""
        return replace(self, report=Report(), sheets=None)

    def at(self, path: PathLike) -> Source:
        """Another file, read in the same way."""
        return replace(self, path=as_path(path), guessed_encoding=False, sheets=None)

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(f"{self.path}{'' if line is None else f', line {line}'}: {message}")

    def fail(self, message: str, line: int | None = None) -> None:
        """Report an error after which reading can go on."""
        self.report.fail(str(self.error(message, line)))

    def warn(self, message: str) -> None:
        self.report.warnings.append(f"{self.path}: {message}")

    def note(self, message: str) -> None:
        self.report.facts.append((self.path, message))

    def require_size(self, size: float, what: str) -> None:
        """Refuse a file that would expand into ``size`` bytes, if that is past the limit."""
        setting = os.environ.get("TORCHEQ_MAX_MB") or str(MAX_MEGABYTES)
        if not setting.isdecimal():
            raise InputError(f"TORCHEQ_MAX_MB must be a whole number, not {setting!r}.")
        if size > int(setting) * 10**6:
            raise self.error(
                f"{what} would take more than the size limit of {int(setting):,} MB. If the file "
                "is sound, raise the limit with the environment variable TORCHEQ_MAX_MB."
            )

    def require_zones(self, zones: int, which: str = "") -> None:
        self.require_size(8 * zones**2, f"a matrix for {zones:,} zones{which}")

    def library(self, module: str) -> Any:
        """A library that only some formats need."""
        try:
            return import_module(module)
        except ImportError:
            raise missing_extra(module.partition(".")[0], f"{self.path}: this format") from None

    @contextmanager
    def decoding(self, format: str) -> Iterator[None]:
        """Around a library's work on the file. Libraries raise all sorts on a damaged one."""
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:
            cause = " ".join(str(error).split())[:200] or type(error).__name__
            raise self.error(f"is damaged, cut short or not {format} ({cause}).") from None

    def open(self) -> IO[bytes]:
        """The content, unpacked if it is gzip."""
        self.report.opened.add(self.path)
        try:
            if not self.path.is_file():
                raise self.error("is not a file." if self.path.exists() else "no such file.")
            return self.path.open("rb") if self._unpacked is None else io.BytesIO(self._unpacked)
        except OSError as error:
            raise self.error(f"cannot be read ({error.strerror}).") from None

    @cached_property
    def _unpacked(self) -> bytes | None:
        with self.path.open("rb") as file:
            if file.read(2) != b"\x1f\x8b":
                return None
        with self.decoding("gzip"), gzip.open(self.path) as packed:
            # Measure first, so that a file which is refused takes no memory.
            size = cells = 0
            while chunk := packed.read(1 << 22):
                size += len(chunk)
                cells += len(chunk) - len(chunk.translate(None, b",;|\t\r\n"))
                self.require_size(max(size, _CELL_BYTES * cells), "unpacked, it")
            packed.seek(0)
            return packed.read(size)

    @cached_property
    def format(self) -> str:
        """``csv``, ``tntp``, ``xlsx`` or another, by content before extension."""
        with self.open() as file:
            start = (head := file.read(200))[:4]
        suffix = Path(self.path.name.lower().removesuffix(".gz")).suffix
        if start in _SIGNATURES and not (start[:2] == b"PK" and _SUFFIXES.get(suffix) == "zip"):
            return _SIGNATURES[start]
        if _JSON.match(head):
            return "geojson"
        if suffix in _SUFFIXES:
            return _SUFFIXES[suffix]
        if start == b"\xd0\xcf\x11\xe0":
            raise self.error("is an old or encrypted Excel file. Save it as plain xlsx or CSV.")
        return "tntp" if _TNTP.search(self.text, 0, 20_000) or suffix == ".tntp" else "csv"

    @cached_property
    def text(self) -> str:
        """The content as text, with every kind of line end made ``\\n``."""
        with self.open() as file:
            text = self._decode(file.read()).lstrip("\ufeff").rstrip("\x1a")
        if "\r" in text:
            text = re.sub("\r\r\n|\r\n?", "\n", text)
        if not text or text.isspace():
            raise self.error("is empty.")
        if (place := text.find("\0")) >= 0:
            line = text.count("\n", 0, place) + 1
            raise self.error("has a NUL character, so it is damaged or not text.", line)
        return text

    def _decode(self, data: bytes) -> str:
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
        if encoding is None and data[:200].count(0) > len(data[:200]) / 4:
            encoding = "utf-16-le" if data[0] else "utf-16-be"
        if encoding is None and not data.startswith(codecs.BOM_UTF8):
            encoding = self.encoding
        try:
            return data.decode(encoding or "utf-8")
        except LookupError:
            raise InputError(f"There is no text encoding called {encoding!r}.") from None
        except UnicodeError as error:
            if encoding is not None:
                raise self.error(f"is damaged, or not {encoding} text ({error}).") from None
        self.guessed_encoding = True
        # Windows-1252 leaves five bytes undefined, which other code pages use.
        return data.decode("cp1252", errors="backslashreplace")


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"Expected the path of a file, not {type(path).__name__}. "
            "Check the order of the arguments."
        )
    return Path(os.path.expanduser(path))  # noqa: PTH111 (pathlib's raises on a name like ~x.csv)


def file_in(folder: Path, name: str) -> Path | None:
    """The file of that name, in any letter case and perhaps gzipped."""
    found = (p for p in folder.glob("*") if p.name.lower().removesuffix(".gz") == name.lower())
    return min(found, default=None)
