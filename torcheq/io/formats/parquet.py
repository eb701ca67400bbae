"""Parquet files, which PyArrow reads a batch at a time so that their size can be checked."""

from __future__ import annotations

from typing import IO

import numpy as np
import pandas as pd

from ..source import Source
from ..table import Grid, Sheet


def parquet_sheets(source: Source) -> list[Sheet]:
    """The file's one table, whose header is its columns' names."""
    with source.open() as file, source.decoding("a Parquet file"):
        frame = _frame(source, file)
        if not _index_only_counts_rows(frame):
            frame = frame.reset_index()
        # A text that many rows share is held once so far, but will be spelled out for each.
        size = 0
        for _, column in frame.select_dtypes("category").items():
            lengths = np.array([len(str(text)) for text in column.cat.categories] + [0])
            size += lengths[column.cat.codes].sum()
        source.require_size(size, "unpacked, it")
    return [Sheet([(0, list(frame.columns))], lambda header, ids: Grid.of_frame(source, frame))]


def _frame(source: Source, file: IO[bytes]) -> pd.DataFrame:
    """The file's table, if neither its declared nor its true size is past the limit."""
    parquet = source.library("pyarrow.parquet")
    arrow = source.library("pyarrow")
    # Asking for a column chunk's own metadata would abort the process if that is damaged.
    metadata = parquet.read_metadata(file)
    columns = [metadata.schema.column(place) for place in range(metadata.num_columns)]
    groups = [metadata.row_group(place) for place in range(metadata.num_row_groups)]
    row_bytes = sum(max(8, column.length) for column in columns)
    declared = sum(max(group.total_byte_size, group.num_rows * row_bytes) for group in groups)
    source.require_size(declared, "unpacked, it")

    texts = [column.path for column in columns if column.physical_type == "BYTE_ARRAY"]
    reader = parquet.ParquetFile(file, read_dictionary=texts, page_checksum_verification=True)
    batches = []
    size = 0
    for batch in reader.iter_batches(use_threads=False):
        batches.append(batch)
        size += batch.nbytes
        source.require_size(size, "unpacked, it")
    return arrow.Table.from_batches(batches, reader.schema_arrow).to_pandas(use_threads=False)


def _index_only_counts_rows(frame: pd.DataFrame) -> bool:
    """Whether the index merely numbers the rows, rather than label those of a matrix."""
    if frame.index.name is not None or not frame.index.equals(pd.RangeIndex(len(frame))):
        return False
    return list(map(str, frame.columns)) != list(map(str, frame.index))
