"""Tables, JSON and figures as files."""

from __future__ import annotations

import functools
import json
import math
import re
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from ..errors import InputError
from ..version import __version__
from .labels import FORMULA
from .staging import Writer, publish

CHUNK = 100_000  # rows formatted at a time, which bounds memory and the wait after Ctrl-C

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')


def write_folder(folder: Path, files: Mapping[str, Any], index: str, facts: dict[str, Any]) -> None:
    """Publish ``files``, and ``facts`` as the JSON file ``index``, which also lists them."""
    if index in files:
        raise InputError(f"{index} is written by torcheq. Choose another name.")
    stamp = {"program": "torcheq", "version": __version__, "files": [index, *files]}
    contents = {**files, index: facts | stamp}
    publish(folder, {name: _writer(name, content) for name, content in contents.items()}, index)


def _writer(name: str, content: Any) -> Writer:
    if isinstance(content, pd.DataFrame):
        return functools.partial(write_csv, content)
    if isinstance(content, Mapping):
        return functools.partial(write_json, content)
    if hasattr(content, "savefig"):
        return functools.partial(content.savefig, format=Path(name).suffix[1:])
    if callable(content):
        return content
    raise InputError(f"{name} must be given as a DataFrame, a dict, a figure or a function.")


def write_json(content: Any, file: BinaryIO, indent: int | None = 2) -> None:
    """Strict JSON, in which null stands for a number that is not finite."""
    text = json.dumps(plain(content), indent=indent, allow_nan=False)
    file.write(f"{text}\n".encode())


def plain(value: Any) -> Any:
    """A value in the types that JSON has. What has no like there becomes text."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return plain(value.tolist()) if hasattr(value, "tolist") else str(value)


def write_csv(table: pd.DataFrame, file: BinaryIO) -> None:
    """UTF-8, with each number in the fewest digits that give it back exactly."""
    columns = [_prepared(column) for _, column in table.items()]
    # Printing floats is nearly all the work, and Arrow does it several times faster than Python.
    lines = _lines_by_arrow if len(table) > CHUNK and find_spec("pyarrow") else _lines
    file.write(f"{','.join(map(_cell, table.columns))}\n".encode())
    for first in range(0, len(table), CHUNK):
        file.write(lines([column[first : first + CHUNK] for column in columns]))


def _prepared(column: pd.Series) -> np.ndarray:
    """Floats as float64, and anything else as the text of its cells."""
    if column.dtype.kind == "f":
        return column.to_numpy(np.float64)
    codes, labels = column.factorize()
    return np.array([*map(_cell, labels), ""], dtype=object)[codes]


def _cell(label: object) -> str:
    """A label as text that no spreadsheet takes for a formula."""
    text = str(label)
    if FORMULA.match(text) and not _NUMBER.fullmatch(text.lstrip(" ")):
        text = f"'{text}"
    return '"{}"'.format(text.replace('"', '""')) if _NEEDS_QUOTES.search(text) else text


def _lines(columns: list[np.ndarray]) -> bytes:
    def cells(column: np.ndarray) -> list[str]:
        if column.dtype == object:
            return column.tolist()
        return [repr(number) if number == number else "" for number in column.tolist()]

    return ("\n".join(map(",".join, zip(*map(cells, columns), strict=True))) + "\n").encode()


def _lines_by_arrow(columns: list[np.ndarray]) -> bytes:
    import pyarrow as pa
    import pyarrow.compute as pc

    cells = [pa.array(column, from_pandas=True).cast(pa.string()) for column in columns]
    rows = pc.binary_join_element_wise(*cells, ",", null_handling="replace")
    text = pc.binary_join(pa.ListArray.from_arrays([0, len(rows)], rows), "\n")
    return text[0].as_buffer().to_pybytes() + b"\n"
