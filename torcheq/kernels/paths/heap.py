"""A binary min-heap in two arrays. Stale entries stay in it, for the caller to skip."""

from ..jit import Floats, Indices, hot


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
        place, below = below, 2 * below + 1
    keys[place], items[place] = key, item
    return size
