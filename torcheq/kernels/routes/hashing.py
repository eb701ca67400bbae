"""A table from 64-bit signatures, which are already random, to numbers."""

import numpy as np

from ..jit import Ints, inline


def new_table(entries: int) -> Ints:
    """Rows of a signature and its number, or -1. There is room for twice the entries."""
    size = 2
    while size < 2 * entries:
        size *= 2
    table = np.empty((size, 2), np.int64)
    table[:, 1] = -1
    return table


@inline
def number(table: Ints, signature: int, fresh: int) -> int:
    """The number that a signature has. One that is new gets ``fresh``."""
    slot = (signature >> 16) & (len(table) - 1)
    while table[slot, 1] >= 0:
        if table[slot, 0] == signature:
            return table[slot, 1]
        slot = (slot + 1) & (len(table) - 1)
    table[slot, 0], table[slot, 1] = signature, fresh
    return fresh


@inline
def mix(signature: int, value: int) -> int:
    """A signature extended by one more value."""
    signature = (signature + value) * 0x2545F4914F6CDD1D
    return signature ^ (signature >> 29)
