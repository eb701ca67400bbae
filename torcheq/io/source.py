"""One input file: its bytes, its text, and which format it is in.

A :class:`Source` also carries the report, so that whatever reads the file can tell of it with
``note``, ``warn``, ``fail`` or ``raise source.error(...)``. Their parts are text and options, which
``report.sentence`` punctuates. Every reader gets its bytes from :meth:`Source.open`.
"""

from __future__ import annotations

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

import chardet

from ..errors import InputError, Message, Option, Part, missing_extra, require_choice
from .report import Reading, Report, quoted, sentence, some_quoted
from .staging import note_input
from .vocabulary import bare

if TYPE_CHECKING:
    from .table import Sheet

PathLike: TypeAlias = str | os.PathLike[str]

MAX_MEGABYTES = 512
_LEAST_CELL_BYTES = 16  # what a cell of text takes in memory while it is read

# The kinds of error that are about a whole file.
BAD_FILE = "bad file"
DAMAGED = "damaged file"
TOO_LARGE = "too large"
FOREIGN = "other format"

_GZIP_SIGNATURE = b"\x1f\x8b"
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
    ".dbf": "dbf",
    ".gpkg": "sqlite",
    ".sqlite": "sqlite",
    ".geojson": "geojson",
}
_JSON_START = re.compile(rb'(\xef\xbb\xbf)?\s*\{\s*"')
_TNTP_LINE = r"""(?mx)^[ \t]*+(
        <(NUMBER[ ]OF | END[ ]OF[ ]META | FIRST[ ]THRU)
        | Origin[ \t]+\d+\s+\d+\s*[:,]
        | ([-+.\deE]++[ \t]++){3,};[ \t]*$   # a row of nodes or flows, which have no tags
    ) | \A\s*+~"""
_FORMAT_BY_TEXT = {
    r"(?m)^t +matrices\b": "emme",
    r"\A\s*+\$[OV][MNR]*(;.*|[ \t]*)\n": "visum matrix",
    r"\A\s*+(\*.*\n\s*+)*\$(VISION|\w+:\w+ *[;\t])": "visum",
    _TNTP_LINE: "tntp",
}
_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")

# Sound files that are not read: by how they begin, or by their extension if they are not text.
_EXPORT = "Export links as CSV, DBF or a Shapefile, and matrices as OMX or CSV."
_FOREIGN_BY_START = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as plain xlsx or CSV.",
    rb"PK.{28}mimetype": "an OpenDocument file. Save it as xlsx or CSV.",
    rb"%PDF|\{\\rtf|\s*<(!doctype )?html": "a document or web page. Save its table as CSV.",
    rb"7z\xbc|Rar!|\xfd7zXZ|BZh\d1AY|\(\xb5/\xfd": "an archive, but not gzip. Unpack it first.",
    rb"(\xef\xbb\xbf)?\s*<(\?xml|!--|network|osm|graphml)": "XML, as from MATSim, SUMO or "
    f"OpenStreetMap. {_EXPORT}",
    rb"(\s*c\s[^\n]*+)*\s*t +(nodes|links|turns|lines|modes)\b": f"an Emme network. {_EXPORT}",
    rb".{0,8}(MAT|NET) PGM=": f"a binary file of Cube's. {_EXPORT}",
    rb".{0,4}\$B[IKL]|\$[ES][MNR]*[;\r\n]": "a Visum matrix in another form than $O or $V. Export "
    "it as one of those, or as OMX.",
    rb"%%MatrixMarket": "a Matrix Market file, which names no zones. Export it as OMX or CSV.",
    rb"\x93NUMPY|\x80[\x02-\x05]|ARROW1|MATLAB \d|RD[AX]\d": "data saved by Python, R or MATLAB. "
    "Save it as CSV, Parquet or OMX.",
    rb"\s*\[\s*[\[{]": "JSON, but not GeoJSON. Save it as CSV.",
}
_SUFFIXES_OF_PROGRAM = {
    "Cube": ".mat .net .skm",
    "TransCAD": ".mtx .bin .dbd .cdf",
    "Visum": ".mtx .ver",
    "Emme": ".emx",
    "SATURN": ".ufm .ufn .ufs",
    "Access": ".mdb .accdb",
    "OpenStreetMap": ".pbf",
}


@dataclass
class Source:
    """A file, how its owner says that it is written, and where to report on it.

    Attributes:
        decimal, encoding, ignore, where, columns, header, zeros: the options of those names.
            A name or a word in them may begin with ``FILE:`` to be for that file alone.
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
    zeros: Collection[str] | None = None
    is_first: bool = True
    guessed_encoding: bool = field(default=False, init=False)
    sheets: list[Sheet] | None = field(default=None, init=False)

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

    @property
    def zeros_are(self) -> str | None:
        """``"missing"`` or ``"real"``, if the user has said. What names the file comes first."""
        words = [self.zeros] if isinstance(self.zeros, str) else self.zeros or ()
        for word in map(self.unqualified, sorted(words, key=len, reverse=True)):
            if ":" not in word:
                require_choice("zeros", word, ("missing", "real"))
                return word
        return None

    @property
    def zeros_options(self) -> list[Option]:
        file = "" if self.is_first else f"{self.path.name}:"
        return [Option("zeros", file + word) for word in ("missing", "real")]

    def require_used(self, of_columns: bool = True) -> None:
        """Refuse a choice of rows, and ``of_columns``, that reading had no use for."""
        readings = [*self.report.readings.values()] or [Reading()]  # in a folder, its files'
        picked = {bare(name) for reading in readings for name in reading.defaults}
        idle = [name for name in self.where if bare(str(name).split(":")[-1]) not in picked]
        if of_columns:
            idle += [key for key, x in self.chosen.items() if x and key not in readings[-1].columns]
        if idle and self.report.ok:
            found = str(readings[0]) or "it has no columns."
            self.fail(f"has no use for {some_quoted(idle)}; {found}", kind="option")

    def column_option(self, column: str, name: str = "NAME") -> Option:
        """The advice to read a column of this file as one of ours."""
        return Option("columns", {column if self.is_first else f"{self.path.name}:{column}": name})

    def _is_called(self, file: PathLike) -> bool:
        return Path(file) in (self.path, Path(self.path.name))

    # Other files, and what there is to tell

    def at(self, path: PathLike) -> Source:
        """Another file, read in the same way."""
        return replace(self, path=as_path(path), is_first=False)

    def inside(self, path: Path | None) -> Source:
        """The file that stands for this folder, if there is one."""
        return self if path is None else replace(self.at(path), is_first=self.is_first)

    def beside(self, name: str) -> Source | None:
        """The file of that name in the same folder, if there is one and it is not waived."""
        path = file_in(self.path.parent, name)
        return None if path is None or self.ignores(name) else self.at(path)

    def aside(self) -> Source:
        """The same file, for a look whose findings are not told. It still counts as opened."""
        return replace(self, report=Report(opened=self.report.opened))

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

    def doubt(self, *parts: Part, waiver: str, kind: str = BAD_FILE) -> None:
        """Record an error unless the user has waived it. The parts end with what that means."""
        if not self.ignores(waiver):
            self.fail(*parts, ": ", Option("ignore", [waiver]), kind=kind)

    def doubt_last_line(self, sign: str = "") -> None:
        text = f"may be cut short: its last line has no line end{sign}."
        self.doubt(text, " If it is whole, add one or say", waiver="line-end", kind=DAMAGED)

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
        if wanted is not None and wanted in names:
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

    @property
    def stem(self) -> str:
        """The name that the files of one set share, such as a Shapefile's, in lower case."""
        return Path(self.path.name.lower().removesuffix(".gz")).stem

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
            start = file.read(2000)
        suffix = Path(self.path.name.lower().removesuffix(".gz")).suffix
        by_content = "geojson" if _JSON_START.match(start) else _FORMAT_BY_SIGNATURE.get(start[:4])
        by_suffix = _FORMAT_BY_SUFFIX.get(suffix)
        if (by_content, by_suffix) == ("xlsx", "zip"):  # a workbook is a zip archive too
            return "zip"
        for pattern, what in _FOREIGN_BY_START.items():
            if re.match(pattern, start, re.DOTALL | re.IGNORECASE) and not by_suffix:
                raise self.error(f"is {what}", kind=FOREIGN)
        if by_suffix == "dbf" and file_in(self.path.parent, f"{self.path.stem}.shp"):
            return "shapefile"
        if found := by_content or by_suffix:
            return found
        programs = [name for name, known in _SUFFIXES_OF_PROGRAM.items() if suffix in known.split()]
        if programs and b"\0" in start:
            text = f"seems to be a binary file of {' or '.join(programs)}. {_EXPORT}"
            raise self.error(text, kind=FOREIGN)
        for form, name in _FORMAT_BY_TEXT.items():
            if re.search(form, self.text[:20_000], re.IGNORECASE):
                return name
        return "tntp" if suffix == ".tntp" else "csv"

    @cached_property
    def text(self) -> str:
        """The content as text, with every kind of line end made ``\\n``."""
        data = self.content().removesuffix(b"\x1a")  # DOS's end of file
        # A few names cannot tell one code page from another, so only one is offered beside Unicode.
        page = self.encoding or "cp1252"
        try:
            encoding = chardet.detect(
                data,
                max_bytes=len(data) + 1,
                include_encodings=[*_UNICODE, page],
                no_match_encoding=page,
            )["encoding"]
        except ValueError:
            raise InputError(f"There is no text encoding called {page!r}.", kind="option") from None
        if encoding is None:
            raise self.error(f"is damaged, or is not text. {_EXPORT}", kind=DAMAGED)
        self.guessed_encoding = not (self.encoding or encoding.lower().startswith("utf"))
        text = data.decode(encoding, errors="backslashreplace")
        text = text.lstrip("\ufeff")  # a byte order mark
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


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        text = f"Expected the path of a file, not {type(path).__name__}."
        raise InputError(f"{text} Check the order of the arguments.")
    return Path(os.path.expanduser(path))  # noqa: PTH111 (pathlib's raises on a name like ~x.csv)


def file_in(folder: Path, name: str) -> Path | None:
    """The file of that name, in any letter case and perhaps gzipped."""
    found = (p for p in folder.glob("*") if p.name.lower().removesuffix(".gz") == name.lower())
    return min(found, default=None)
