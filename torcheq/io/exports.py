"""The formats that other tools open: OMX and TNTP."""

from __future__ import annotations

import io
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
from torch import Tensor

from ..analysis.measures import array
from ..version import __version__


def write_omx(matrices: Mapping[str, Tensor], zone_ids: Sequence[Hashable], file: BinaryIO) -> None:
    """Open Matrix 0.2, with the zones' ids in the lookup ``zone``."""
    import h5py

    # HDF5 does not survive a failed write, so it works in memory and never meets a full disk.
    image = io.BytesIO()
    with h5py.File(image, "w") as omx:
        omx.attrs["OMX_VERSION"] = np.bytes_("0.2")
        omx.attrs["OMX_CREATED_WITH"] = np.bytes_(f"torcheq {__version__}")
        omx.attrs["SHAPE"] = np.array([len(zone_ids)] * 2, dtype=np.int32)
        for name, matrix in matrices.items():
            omx.create_dataset(f"data/{_escaped(name, '[%/]')}", data=array(matrix), chunks=True)
        omx["lookup/zone"] = _lookup(zone_ids)
    file.write(image.getbuffer())


def _lookup(ids: Sequence[Any]) -> np.ndarray:
    if all(isinstance(zone, int | np.integer) for zone in ids):
        largest = max(abs(int(zone)) for zone in ids)
        if largest < 2**63:
            return np.array(ids, dtype=np.int32 if largest < 2**31 else np.int64)
    return np.array([str(zone).encode() for zone in ids])


def write_tntp(links: pd.DataFrame, file: BinaryIO) -> None:
    """A flow file like those published with the TNTP networks."""
    rows = zip(*(links[name] for name in ("from_node", "to_node", "flow", "cost")), strict=True)
    file.write(b"From\tTo\tVolume\tCost\n")
    for *ends, flow, cost in rows:
        tail, head = (_escaped(str(end), r"""[%\s;:~"]|^[=+@]|^-(?!\d+$)""") for end in ends)
        file.write(f"{tail}\t{head}\t{flow!r}\t{cost!r}\n".encode())


def _escaped(text: str, special: str) -> str:
    """``text`` with the characters that a format cannot hold written as in a URL."""
    return re.sub(special, lambda found: "%" + found[0].encode().hex("%").upper(), text)
