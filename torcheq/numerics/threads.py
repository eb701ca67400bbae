"""Running independent tasks on as many threads as ``torch.get_num_threads()`` allows.

Work is always cut up by the problem's size and never by the number of threads, and results are
combined in order, so that the answer is the same to the last bit for any number.

Ctrl-C can strike between any two calls. ``concurrent.futures`` and ``threading.Event`` may then
keep a lock for ever, so threads meet here only through lists, plain locks and ``SimpleQueue``.
"""

from __future__ import annotations

import functools
import os
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import torch

T = TypeVar("T")
R = TypeVar("R")


class _Local(threading.local):
    claimed: int | None = None  # the threads that this one may use while torch is held to one
    faults: list[BaseException] | None = None  # of the work that this thread is part of


_local = _Local()


@contextmanager
def claimed() -> Iterator[None]:
    """Keep the threads for :func:`each`, and run torch's own operations on one meanwhile.

    Torch's sums depend on its thread count, and its idle threads spin on the cores.
    """
    before, count = _local.claimed, torch.get_num_threads()
    try:
        _local.claimed = before or count
        torch.set_num_threads(1)
        yield
    finally:
        _local.claimed = before
        torch.set_num_threads(count)


def available() -> int:
    """How many threads :func:`each` would use for many items."""
    return 1 if _local.faults is not None else _local.claimed or torch.get_num_threads()


def each(task: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """``[task(item) for item in items]``, on threads. Within a task it is serial.

    The first failure is raised once the other tasks have stopped.
    """
    if len(items) == 1:
        check_interrupt()
        return [task(items[0])]
    if (count := min(available(), len(items))) <= 1:
        return [_start(task, item) for item in items]
    results: list[Any] = [None] * len(items)
    queue, faults = iter(range(len(items))), list[BaseException]()

    def work() -> None:
        try:
            _local.faults = faults
            for place in queue:
                results[place] = _start(task, items[place])
        except BaseException as fault:
            faults.append(fault)
        finally:
            _local.faults = None

    locks = [threading.Lock() for _ in range(count - 1)]
    try:
        _share(work, locks)
        work()
        _wait(locks)
    except BaseException as fault:
        faults.append(fault)
        _wait(locks)
    if faults:  # an interrupt goes before an error
        raise min(faults, key=lambda fault: isinstance(fault, Exception))
    return results


def aside(task: Callable[..., R], *arguments: Any) -> R:
    """Run a task that must not be interrupted. Ctrl-C ends the wait, and the task runs on."""
    outcome: SimpleQueue[Any] = SimpleQueue()

    def work() -> None:
        try:
            outcome.put(task(*arguments))
        except BaseException as fault:
            outcome.put(fault)

    try:
        threading.Thread(target=work, name="torcheq", daemon=False).start()
    except RuntimeError:  # no thread can be had, as when Python is shutting down
        work()
    while True:
        with suppress(Empty):
            result = outcome.get(timeout=0.1)
            break
        check_interrupt()
    if isinstance(result, BaseException):
        raise result
    return result


def check_interrupt() -> None:
    """End a task early if a sibling failed or the user pressed Ctrl-C."""
    if _local.faults:
        raise _AbandonedError


def _start(task: Callable[[T], R], item: T) -> R:
    check_interrupt()
    return task(item)


class _AbandonedError(Exception):
    pass


def _share(work: Callable[[], None], locks: list[threading.Lock]) -> None:
    """Offer the work to one helper for each lock, which it holds while it works."""
    jobs, helpers = _pool(os.getpid())
    while len(helpers) < len(locks):
        helper = threading.Thread(target=_serve, args=[jobs], name="torcheq", daemon=True)
        helper.start()
        helpers.append(helper)
    for lock in locks:
        # Weakly, or a late helper could free tensors while Python exits, which aborts.
        jobs.put((lock, weakref.ref(work)))


def _serve(jobs: SimpleQueue[Any]) -> None:
    while True:
        lock, job = jobs.get()
        with lock:
            if work := job():
                work()
            del work


def _wait(locks: list[threading.Lock]) -> None:
    """Wait for the helpers that are at work. One that comes later finds nothing to do."""
    for lock in locks:
        with lock:
            pass


@functools.cache
def _pool(process: int) -> tuple[SimpleQueue[Any], list[threading.Thread]]:
    """The jobs and helpers of one process, since threads do not survive a fork."""
    return SimpleQueue(), []
