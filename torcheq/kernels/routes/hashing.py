"""A table from 64-bit signatures, which are already random, to numbers."""

import numpy as np

from ..jit import Ints, hot, inline


def new_tables(count: int, entries: int) -> Ints:
    """Room for so many tables, each to be cleared, and each for twice the entries."""
    return np.empty((count, 2 << max(entries - 1, 0).bit_length(), 2), np.int64)


@hot
def clear(table: Ints) -> None:
    """A table's rows hold a signature and its number, or -1."""
    for slot in range(len(table)):
        table[slot, 1] = -1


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
