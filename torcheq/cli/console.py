"""How every command meets its user: errors, warnings, exit statuses and Ctrl-C.

The rest of the package raises and warns as it does for Python users. :class:`Program` catches both,
and prints each message as a sentence in which :func:`as_flag` has spelled the options.
"""

from __future__ import annotations

import gc
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any, NoReturn

import click
import cloup

from ..errors import ConvergenceError, InputError, InputWarning, Message, Option
from ..io.staging import separate_run
from .flags import flag_of

# Exit statuses.
FAULT = 1
BAD_INPUT = 2
STOPPED_SHORT = 3
INTERRUPTED = 130

_MOST_ALIKE = 3  # warnings of one kind that are printed before the rest are only counted
_RARE_COLLECTIONS = 1_000_000  # new objects between two runs of the garbage collector

# The options whose flags have other names than in Python.
_FLAG_NAMES = {"columns": "column", "user_class": "class"}


class Program(cloup.Group):
    """A group of commands whose failures are sentences and not tracebacks."""

    def __call__(self, args: Any = None, *more: Any, **options: Any) -> Any:
        """Run a command line. The garbage collector is ours to tune only if the process is."""
        if args is not None or more or not options.get("standalone_mode", True):
            return self.main(args, *more, **options)
        # Searching torch's many objects for cycles, as they load and again at exit, would take
        # a third of a short run.
        gc.set_threshold(_RARE_COLLECTIONS)
        try:
            return self.main(**options)
        finally:
            gc.freeze()

    def main(self, *args: Any, **kwargs: Any) -> Any:
        # A pipe on Windows has a code page, which may lack the letters of an id or a path.
        for stream in sys.stdout, sys.stderr:
            if isinstance(stream, io.TextIOWrapper) and "replace" not in str(stream.errors):
                stream.reconfigure(errors="backslashreplace")
        return super().main(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        # Python sees Ctrl-C only between bytecodes, and a compiler or a kernel can run for many
        # seconds without one. Until files are written there is nothing to tidy, so just die.
        with _printing_warnings(ctx), _on_interrupt(signal.SIG_DFL), separate_run():
            try:
                return super().invoke(ctx)
            except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
                raise
            except KeyboardInterrupt:  # from `writing`, which has tidied up
                os._exit(INTERRUPTED)  # Python's own exit can take a second
            except Exception as error:
                if os.environ.get("TORCHEQ_TRACEBACK"):
                    raise
                _fail(*_explained(error))


def as_flag(option: Option) -> str:
    """An option as it is typed: ``unreachable="drop"`` is ``--unreachable drop``.

    One that no command has as a flag, such as a key of a class, stays as it is in Python.
    """
    name = _FLAG_NAMES.get(option.name, option.name)
    flags = _all_flags()
    if option.value is False and flag_of(f"no_{name}") in flags:
        return flag_of(f"no_{name}")
    if flag_of(name) not in flags:
        return str(option)
    if option.value is ... or option.value is True:
        return flag_of(name)
    text = _as_text(option.value)
    return f'{flag_of(name)} "{text}"' if " " in text else f"{flag_of(name)} {text}"


def _as_text(value: object) -> str:
    if isinstance(value, Mapping):
        return ",".join(f"{key}={_as_text(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return ",".join(map(_as_text, value))
    if isinstance(value, float):
        return f"{value:.12g}"
    return "" if value is None else str(value)


def _all_flags() -> set[str]:
    """Those of every command, since ``check`` advises on the flags of a solve."""
    program = click.get_current_context().find_root().command
    assert isinstance(program, click.Group)
    parameters = [
        parameter for command in program.commands.values() for parameter in command.params
    ]
    return {flag for parameter in parameters for flag in parameter.opts + parameter.secondary_opts}


# Errors.


def _explained(error: Exception) -> tuple[Message, int]:
    """What to say of an error, and the exit status."""
    match error:
        case InputError():
            return error.message, BAD_INPUT
        case ConvergenceError():
            return error.message, STOPPED_SHORT
        case OSError():
            return Message(str(error)), BAD_INPUT
        case MemoryError():
            return Message("the machine ran out of memory."), FAULT
    advice = "This is a fault in torcheq. Set TORCHEQ_TRACEBACK=1 to see where."
    return Message(f"{type(error).__name__}: {error}\n{advice}"), FAULT


def _fail(message: Message, status: int) -> NoReturn:
    click.echo(f"Error: {message.worded(as_flag)}", err=True)
    raise click.exceptions.Exit(status)


# Warnings.


def tell(message: Message, ending: str = "") -> None:
    click.echo(f"Warning: {message.worded(as_flag)}{ending}", err=True)


@contextmanager
def _printing_warnings(context: click.Context) -> Iterator[None]:
    """Print each warning once. Past a few of one kind, count the rest until the command ends."""
    alike: dict[tuple[str, str], dict[str, Message]] = {}

    def show(*details: Any, **_: Any) -> None:
        warning = details[0]  # the rest say where in the code it arose
        message = warning.message if isinstance(warning, InputWarning) else Message(str(warning))
        text = str(message)
        seen = alike.setdefault((message.kind or text, message.place), {})
        if text not in seen and len(seen) < _MOST_ALIKE:
            with context.scope(cleanup=False):  # a solver's thread has no context of its own
                tell(message)
        seen[text] = message

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show
        try:
            yield
        finally:
            for seen in alike.values():
                if unsaid := list(seen.values())[_MOST_ALIKE:]:
                    more = len(unsaid) - 1
                    tell(unsaid[0], f" There are {more:,} more like this." if more else "")


# Ctrl-C.


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Around the writing of files, which must be able to tidy up after Ctrl-C or a full disk."""
    with _on_interrupt(signal.default_int_handler):
        try:
            yield
        except OSError as error:
            fault = f"Cannot write to {folder}: {error.strerror or error}."
            _fail(Message(fault, " Earlier results are whole."), BAD_INPUT)


@contextmanager
def _on_interrupt(
    handler: Callable[[int, FrameType | None], object] | signal.Handlers,
) -> Iterator[None]:
    before = signal.getsignal(signal.SIGINT)
    # Only the main thread may set a handler, and a program that ignores Ctrl-C has its reasons.
    if before in (signal.SIG_IGN, None) or threading.current_thread() != threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
