"""A whole run of the command line, against importing torch."""

import compileall
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import torcheq as teq

from .. import timing
from ..case import Case
from ..options import Options, load
from ..report import Row, megabytes, table

NOTE = (
    "`torcheq assign` from TNTP files to a folder of results, with its kernels cached and its "
    "bytecode compiled. The processes take turns, and each figure is a median."
)


def startup(options: Options) -> None:
    """A whole `torcheq assign` process, against one that only imports torch."""
    rows = (row for name in options.names("Anaheim") for row in _rows(options, name))
    table("Starting up", NOTE, rows)


def _rows(options: Options, name: str) -> Iterator[Row]:
    # `python -m` takes the package in the folder where it runs.
    folders = {"torcheq assign": Path(teq.__file__).parents[1]}
    if options.baseline:
        folders["the baseline's assign"] = options.baseline
    with tempfile.TemporaryDirectory() as temporary:
        work = Path(temporary)
        files = Case.of(*load(name)).write_tntp(work)
        commands = {"import torch": ([sys.executable, "-c", "import torch"], work)}
        for label, folder in folders.items():
            assign = [sys.executable, "-m", "torcheq", "assign", *files, "--out", work / label]
            commands[label] = assign, folder

        def turn() -> list[timing.Process]:
            return [timing.run(*command, options.threads) for command in commands.values()]

        if not options.quick:
            for folder in folders.values():
                compileall.compile_dir(folder / "torcheq", quiet=2)
            turn()  # fills the kernels' cache
        turns = [turn() for _ in range(1 if options.quick else 2 * timing.REPEATS + 1)]
    yardstick = median(processes[0].seconds for processes in turns)
    for label, *processes in zip(commands, *turns, strict=True):
        seconds = median(process.seconds for process in processes)
        yield {
            "network": name,
            "process": label,
            "seconds": seconds,
            "times the import": seconds / yardstick,
            "MB": megabytes(median(process.memory for process in processes)),
        }
