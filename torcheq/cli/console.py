"""How every command meets its user: errors, warnings, exit statuses and Ctrl-C."""

from __future__ import annotations

import gc
import io
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import click

from ..errors import ConvergenceError, InputError, InputWarning
from ..io.staging import separate_run

FAULT, BAD_INPUT, STOPPED_SHORT, INTERRUPTED = 1, 2, 3, 130
# Arguments that advice names bare, and that are not also a class's key or a file's column.
_BARE = r"max_[a-z]+|route_gamma|route_set|prior_weight|mean_cost|length_unit|speed_unit"


class Command(click.Command):
    """A command whose help lists each option under its ``heading``, where it has one."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                sections.setdefault(getattr(parameter, "heading", "Options"), []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)


class Program(click.Group):
    """A group of commands whose failures are sentences and not tracebacks."""

    def __call__(self, args: Any = None, *more: Any, **options: Any) -> Any:
        """Run a command line. The garbage collector is ours only if the process is."""
        if args is not None or more or not options.get("standalone_mode", True):
            return self.main(args, *more, **options)
        # Searching torch's many objects for cycles, as they load and again at exit, would take
        # a third of a short run.
        gc.set_threshold(1_000_000)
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
        with warnings.catch_warnings(), _on_interrupt(signal.SIG_DFL), separate_run():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = lambda message, *_, **__: warn(message)
            try:
                return super().invoke(ctx)
            except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
                raise
            except KeyboardInterrupt:  # from `writing`, which has tidied up
                os._exit(INTERRUPTED)  # Python's own exit can take a second
            except Exception as error:
                if os.environ.get("TORCHEQ_TRACEBACK"):
                    raise
                fail(*_explained(error))


def _explained(error: Exception) -> tuple[object, int]:
    match error:
        case InputError():
            return error, BAD_INPUT
        case ConvergenceError():
            return error, STOPPED_SHORT
        case OSError():
            return error, BAD_INPUT
        case MemoryError():
            return "the machine ran out of memory.", FAULT
    advice = "This is a fault in torcheq. Set TORCHEQ_TRACEBACK=1 to see where."
    return f"{type(error).__name__}: {error}\n{advice}", FAULT


def fail(message: object, status: int) -> NoReturn:
    click.echo(f"Error: {in_flags(message)}", err=True)
    raise click.exceptions.Exit(status)


def warn(message: object) -> None:
    """Say it once. Past a few of one kind, the rest are counted when the command ends."""
    from ..io.report import ALIKE, kind_of

    context, text = click.get_current_context().find_root(), in_flags(message)
    alike = context.meta.setdefault(__name__, {}).setdefault(kind_of(text), {})
    if text not in alike and len(alike) < ALIKE:
        click.echo(f"Warning: {text}", err=True)
    elif text not in alike and len(alike) == ALIKE:
        context.call_on_close(lambda: _tally(text, len(alike) - ALIKE - 1))
    alike[text] = None


def _tally(text: str, more: int) -> None:
    click.echo(f"Warning: {text}" + f" There are {more:,} more like this." * bool(more), err=True)


def in_flags(message: object) -> str:
    """A message in which advice such as ``unreachable="drop"`` reads ``--unreachable drop``."""
    program = click.get_current_context().find_root().command
    assert isinstance(program, click.Group)
    parameters = [p for command in program.commands.values() for p in command.params]
    options = {p.name: p for p in parameters if isinstance(p, click.Option)}

    def flag(found: re.Match[str]) -> str:
        if (option := options.get(found[1])) is None:
            return found[0]
        if option.is_flag and found[2]:
            values = found[2].split(" or ")
            both = {"True": option.opts, "False": option.secondary_opts or option.opts}
            return " or ".join(both.get(value, option.opts)[0] for value in values)
        if found[2] == "False" and (refusal := options.get(f"no_{found[1]}")):
            return refusal.opts[0]
        if found[2].startswith("{"):
            return f"{option.opts[0]} {found[2][1:-1].replace(': ', '=')}".replace('"', "")
        return f"{option.opts[0]} {found[2]}".replace('"', "").rstrip()

    value = r'\{[^{}]*\}|"[^"]*"(?: or "\w+")?|\w+ or (?:True|False)|\w*(?:\.\d+)?'
    text = re.sub(rf"(?<![\w/.-])(\w+)=({value})", flag, str(message))
    return re.sub(rf"(?<!\S)({_BARE})(?=[.,:]?(?!\S))()", flag, text)


@contextmanager
def writing(folder: object) -> Iterator[None]:
    """Around the writing of files, which must be able to tidy up after Ctrl-C or a full disk."""
    with _on_interrupt(signal.default_int_handler):
        try:
            yield
        except OSError as error:
            reason = error.strerror or error
            fail(f"Cannot write to {folder}: {reason}. Earlier results are whole.", BAD_INPUT)


@contextmanager
def _on_interrupt(handler: Any) -> Iterator[None]:
    before = signal.getsignal(signal.SIGINT)
    if before in (signal.SIG_IGN, None) or threading.current_thread() != threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
