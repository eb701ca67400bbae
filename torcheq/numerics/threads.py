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
from typing import ParamSpec, TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")


def each(task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """``[task(item) for item in items]``, on threads. Within a task it is serial.

    The first failure is raised once the other tasks have stopped.
    """
    count = 1 if len(items) == 1 else min(available(), len(items))
    if count <= 1:
        return [_start(task, item) for item in items]
    results: dict[int, Result] = {}
    failures: list[BaseException] = []
    waiting = iter(range(len(items)))  # shared: each thread takes the next item that is left
    within_claim = _thread.claimed is not None

    def work() -> None:
        try:
            _thread.failures = failures
            for number in waiting:
                if within_claim and torch.get_num_threads() != 1:
                    torch.set_num_threads(1)  # a helper may have met torch outside of any claim
                results[number] = _start(task, items[number])
        except BaseException as failure:
            failures.append(failure)
        finally:
            _thread.failures = None

    locks = [threading.Lock() for _ in range(count - 1)]
    try:
        _offer(work, locks)
        work()
        _wait(locks)
    except BaseException as failure:
        failures.append(failure)
        _wait(locks)
    if failures:  # an interrupt goes before an error
        raise min(failures, key=lambda failure: isinstance(failure, Exception))
    return [results[number] for number in range(len(items))]


def available() -> int:
    """How many threads :func:`each` would use for many items."""
    if _thread.failures is not None:
        return 1
    return _thread.claimed or torch.get_num_threads()


@contextmanager
def claimed() -> Iterator[None]:
    """Keep the threads for :func:`each`, and run torch's own operations on one meanwhile.

    Torch's sums depend on its thread count, and its idle threads spin on the cores.
    """
    process, outer, token = _process(os.getpid()), _thread.claimed, object()
    count = 1
    try:
        with process.lock:
            count = _intended_count(process)
            _thread.claimed = outer or count
            if count > 1:
                process.claims[token] = count
                process.ever_claimed = True
                torch.set_num_threads(1)
        yield
    finally:
        _thread.claimed = outer
        if count > 1:
            with process.lock:
                process.claims.pop(token, None)
                torch.set_num_threads(count)


def check_interrupt() -> None:
    """End a task early if a sibling failed or the user pressed Ctrl-C."""
    if _thread.failures:
        raise _AbandonedError


def aside(
    task: Callable[Arguments, Result], *arguments: Arguments.args, **options: Arguments.kwargs
) -> Result:
    """Run a task that must not be interrupted. Ctrl-C ends the wait, and the task runs on."""
    outcomes: SimpleQueue[Result | BaseException] = SimpleQueue()

    def work() -> None:
        try:
            outcomes.put(task(*arguments, **options))
        except BaseException as failure:
            outcomes.put(failure)

    try:
        threading.Thread(target=work, name="torcheq", daemon=False).start()
    except RuntimeError:  # no thread can be had, as when Python is shutting down
        work()
    while True:
        with suppress(Empty):
            outcome = outcomes.get(timeout=0.1)
            break
        check_interrupt()
    if isinstance(outcome, BaseException):
        raise outcome
    return outcome


class _AbandonedError(Exception):
    """Ends a task whose result is no longer wanted."""


class _ThreadState(threading.local):
    """What each thread knows of itself.

    Attributes:
        claimed: the threads that it may use while it holds torch to one.
        failures: those of the :func:`each` that it is working for, or None outside of one.
        trusted: whether its count in torch is known to be the one that is meant.
    """

    claimed: int | None = None
    failures: list[BaseException] | None = None
    trusted = False


_thread = _ThreadState()


class _ProcessState:
    """What the threads of one process share.

    Attributes:
        jobs: work on offer, each with the lock that a helper holds while it works.
        claims: the thread count that each claim now in force will give back to torch.
        lock: makes a change of ``claims`` and of torch's count one step.
    """

    def __init__(self) -> None:
        self.jobs: SimpleQueue[tuple[threading.Lock, weakref.ref[Callable[[], None]]]]
        self.jobs = SimpleQueue()
        self.helpers: list[threading.Thread] = []
        self.claims: dict[object, int] = {}
        self.ever_claimed = False
        self.lock = threading.Lock()


@functools.cache
def _process(process_id: int) -> _ProcessState:
    """One state for each process, since threads do not survive a fork."""
    return _ProcessState()


def _intended_count(process: _ProcessState) -> int:
    """The number of threads that the user means this thread to have.

    Torch keeps a count for each thread, which starts as the last one set by any thread. So a thread
    that first met torch during another's claim has a count of 1 that nobody asked for.
    """
    count = torch.get_num_threads()
    trusted = _thread.trusted or threading.current_thread() is threading.main_thread()
    _thread.trusted = True
    if count > 1 or trusted or not process.ever_claimed:
        return count
    if process.claims:
        return max(process.claims.values())
    return aside(torch.get_num_threads)  # what a new thread would start with


def _start(task: Callable[[Item], Result], item: Item) -> Result:
    check_interrupt()
    return task(item)


def _offer(work: Callable[[], None], locks: list[threading.Lock]) -> None:
    """Offer the work to one helper for each lock."""
    process = _process(os.getpid())
    while len(process.helpers) < len(locks):
        helper = threading.Thread(target=_serve, args=[process], name="torcheq", daemon=True)
        helper.start()
        process.helpers.append(helper)
    for lock in locks:
        # Weakly, or a late helper could free tensors while Python exits, which aborts.
        process.jobs.put((lock, weakref.ref(work)))


def _serve(process: _ProcessState) -> None:
    _thread.trusted = True
    while True:
        lock, reference = process.jobs.get()
        with lock:
            if work := reference():
                work()
            del work


def _wait(locks: list[threading.Lock]) -> None:
    """Wait for the helpers that are at work. One that comes later finds nothing to do."""
    for lock in locks:
        with lock:
            pass
