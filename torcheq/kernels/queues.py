"""Two priority queues: a binary heap for Dijkstra's method, and buckets for contraction.

The heap lies in two arrays, of keys and of items. Keys are never lowered: an item is pushed again,
and the caller skips its stale entries.

The buckets hold items with small whole keys, which can change. Of equals, the newest goes first.
"""

from typing import NamedTuple

import numpy as np

from .jit import Floats, Indices, Ints, hot, inline, int64


@hot
def push(keys: Floats, items: Indices, size: int, key: float, item: int) -> int:
    """Add an entry, and return the new size."""
    place = size
    while place > 0 and keys[(place - 1) >> 1] > key:
        above = (place - 1) >> 1
        keys[place], items[place] = keys[above], items[above]
        place = above
    keys[place], items[place] = key, item
    return size + 1


@hot
def pop(keys: Floats, items: Indices, size: int) -> int:
    """Remove the least entry, which is at place 0, and return the new size."""
    size -= 1
    key, item = keys[size], items[size]
    place, below = 0, 1
    while below < size:
        below += keys[below + 1] < keys[below]
        if keys[below] >= key:
            break
        keys[place], items[place] = keys[below], items[below]
        place = below
        below = 2 * below + 1
    keys[place], items[place] = key, item
    return size


class Buckets(NamedTuple):
    """Each key has a ring of its items, joined by ``after`` and ``before``.

    Place i is item i, and place ``items + k`` anchors the ring of key k. An item that is not queued
    is a ring of its own. No key below ``least[0]`` has an item.
    """

    items: int
    after: Indices
    before: Indices
    least: Ints


def empty_buckets(items: int, keys: int) -> Buckets:
    """Room for so many items, with keys from 0 to ``keys`` − 1."""
    alone = np.arange(items + keys, dtype=np.uint32)
    return Buckets(items, alone, alone.copy(), np.zeros(1, np.int64))


@inline
def put(queue: Buckets, item: int, key: int) -> None:
    """Queue an item, or move it if it is queued."""
    _unlink(queue, item)
    anchor = queue.items + key
    last = queue.before[anchor]
    queue.before[item], queue.after[item] = last, anchor
    queue.after[last] = queue.before[anchor] = item
    queue.least[0] = key if key < queue.least[0] else queue.least[0]


@inline
def take(queue: Buckets) -> int:
    """Remove an item with the least key. There must be one."""
    while queue.after[queue.items + queue.least[0]] >= queue.items:
        queue.least[0] += 1
    item = int64(queue.before[queue.items + queue.least[0]])
    _unlink(queue, item)
    return item


@inline
def _unlink(queue: Buckets, item: int) -> None:
    before, after = queue.before[item], queue.after[item]
    queue.after[before], queue.before[after] = after, before
    queue.after[item] = queue.before[item] = item
