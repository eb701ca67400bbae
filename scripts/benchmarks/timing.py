"""Seconds and peak memory, of a call or of a whole process."""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from unittest import mock

T = TypeVar("T")

PATIENCE = 2.0  # the seconds after which a measurement is not repeated
REPEATS = 7


class Process(NamedTuple):
    """A finished process: its wall-clock seconds, peak resident bytes, and what it printed."""

    seconds: float
    memory: int
    output: str


def best(measure: Callable[[], T], seconds: Callable[[T], float]) -> T:
    """The fastest of several tries. A slow measurement is made only once."""
    began, fastest = time.perf_counter(), measure()
    for _ in range(REPEATS - 1):
        if time.perf_counter() - began > PATIENCE:
            break
        fastest = min(fastest, measure(), key=seconds)
    return fastest


def once(call: Callable[[], T]) -> tuple[float, T]:
    began, value = time.perf_counter(), call()
    return time.perf_counter() - began, value


def timed(call: Callable[[], T]) -> tuple[float, T]:
    """The seconds that a call takes at best, and what it returns."""
    return best(lambda: once(call), lambda pair: pair[0])


def in_turn(*calls: Callable[[], T], tries: int) -> list[tuple[float, T]]:
    """:func:`timed` for several calls, taking turns so that a slow spell hits them all alike."""
    began, fastest = time.perf_counter(), [once(call) for call in calls]
    for _ in range(tries - 1):
        if time.perf_counter() - began > 10 * PATIENCE:
            break
        pairs = zip(fastest, map(once, calls), strict=True)
        fastest = [min(pair, key=lambda one: one[0]) for pair in pairs]
    return fastest


def run(
    command: Sequence[object], folder: Path, threads: int, fine: Sequence[int] = (0,)
) -> Process:
    """Run a program in a folder. An exit status that is not ``fine`` is an error."""
    here = Path(__file__).resolve().parent
    environment = os.environ | {
        f"{library}_NUM_THREADS": str(threads) for library in ("OMP", "MKL", "OPENBLAS")
    }
    paths = [str(here.parent), os.environ.get("PYTHONPATH")]
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    if data := environment.get("TORCHEQ_DATA"):
        environment["TORCHEQ_DATA"] = str(Path(data).resolve())
    launch = [sys.executable, "-IS", here / "launcher.py", *map(str, command)]
    done = subprocess.run(launch, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode not in fine:
        raise RuntimeError(f"{command[0]} failed:\n{(done.stdout + done.stderr)[-3000:]}")
    output, _, figures = done.stdout.rstrip().rpartition("\n")
    seconds, memory = figures.split()
    return Process(float(seconds), int(memory), output)


def at_baseline(folder: Path) -> AbstractContextManager[object]:
    """Meanwhile, a process that :func:`alone` starts has the torcheq in this folder."""
    paths = filter(None, [str(folder.resolve()), os.environ.get("PYTHONPATH")])
    return mock.patch.dict(os.environ, PYTHONPATH=os.pathsep.join(paths))


def alone(threads: int, function: Callable[..., T], *arguments: Any) -> tuple[T, Process]:
    """Call a function in a process of its own, so that the peak memory is that call's."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "call").write_bytes(pickle.dumps((function, arguments)))
        process = run([sys.executable, "-m", __name__], folder, threads)
        return pickle.loads((folder / "value").read_bytes()), process


if __name__ == "__main__":
    function, arguments = pickle.loads(Path("call").read_bytes())
    Path("value").write_bytes(pickle.dumps(function(*arguments)))
