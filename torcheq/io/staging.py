"""Replacing a set of files in a folder all at once.

The new files are written to a hidden folder inside the target. Each name then becomes a symbolic
link through one shared link, ``current``, which a single rename turns from the earlier files to
the new. Last, real files take the links' places. So whenever the process dies, every name shows
the same run. The folder itself, and everything else in it, never moves: it may be a mount point
or somebody's working directory.

Where links cannot do this, as on Windows and FAT, the files are moved one by one.
"""

from __future__ import annotations

import itertools
import json
import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from ..errors import InputError, InputWarning

Writer = Callable[[BinaryIO], object]

STAGING = ".torcheq-staging"
SUMMARY = "summary.json"  # the index of a folder of results


def publish(folder: Path, files: Mapping[str, Writer], index: str) -> None:
    """Put ``files`` in place of the last run's: all of them, or on failure none.

    ``index`` names the JSON file among them that lists them all under ``"files"``. The earlier
    one tells the last run's files from the user's own.
    """
    for name in files:
        if not _is_plain(name) or (folder / name).is_dir():
            raise InputError(f"{folder / name} cannot be the name of an output file.")
    with _made(folder), _locked(folder):
        _settle(folder)
        try:
            (folder / STAGING / "new").mkdir(parents=True)
            for name, write in files.items():
                with (folder / STAGING / "new" / name).open("w+b") as file:
                    write(file)
                    file.flush()
                    os.fsync(file.fileno())
            earlier = listed(folder, index)
            for name in files.keys() - earlier:
                _back_up(folder / name)
            _switch(folder, earlier, [*files])
            _settle(folder)
        except BaseException:
            _settle(folder)
            raise


def listed(folder: Path, index: str) -> list[str]:
    """The files in ``folder`` that its ``index`` says we wrote."""
    try:
        content: Any = json.loads((folder / index).read_bytes())
        names = [*content["files"]] if content["program"] == "torcheq" else []
    except (OSError, ValueError, KeyError, TypeError):
        return []
    return [name for name in dict.fromkeys(names) if _is_plain(name) and (folder / name).is_file()]


def require_writable(folder: Path) -> None:
    """Find out now, and not after a long solve, whether files can be put in ``folder``."""
    try:
        with _made(folder, keep=False), tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"probe")
    except FileExistsError:
        raise InputError(f"Cannot write to {folder}: it is a file. Name a folder.") from None
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}.") from None


def _is_plain(name: object) -> bool:
    return isinstance(name, str) and name == Path(name).name and name[:1] not in ("", ".")


def _back_up(path: Path) -> None:
    if os.path.lexists(path):
        names = (f"{path}.bak{number or ''}" for number in itertools.count())
        backup = path.rename(next(name for name in names if not os.path.lexists(name)))
        message = f"{path} was not from an earlier run, so it was kept as {backup.name}."
        warnings.warn(message, InputWarning, stacklevel=2)


def _switch(folder: Path, earlier: list[str], later: list[str]) -> None:
    staging = folder / STAGING
    try:
        (staging / "kept").mkdir()
        # Windows may let us make a link to a folder, but never lets a rename replace one.
        (staging / "probe").symlink_to("kept", target_is_directory=True)
        _point(staging / "probe", Path("kept"), staging)
        for name in earlier:
            (staging / "kept" / name).hardlink_to((folder / name).resolve())
        (staging / "current").symlink_to("kept", target_is_directory=True)
    except OSError:
        _switch_without_links(folder, earlier)
        return
    for name in dict.fromkeys(earlier + later):
        _point(folder / name, Path(STAGING, "current", name), staging)
    _point(staging / "current", Path("new"), staging)


def _switch_without_links(folder: Path, earlier: list[str]) -> None:
    """All the earlier files leave before any new one arrives, so runs still never mix."""
    staging = folder / STAGING
    (staging / "aside").mkdir()
    for name in earlier:
        (folder / name).replace(staging / "aside" / name)
    (staging / "new").replace(staging / "ready")


def _point(link: Path, target: Path, staging: Path) -> None:
    (staging / "link").symlink_to(target)
    (staging / "link").replace(link)


def _settle(folder: Path) -> None:
    """Finish a switch that passed its turning point, or undo one that did not."""
    staging = folder / STAGING
    if not staging.exists():
        return
    marks = [staging / name for name in ("current", "ready", "aside")]
    for source in [mark for mark in marks if mark.exists()][:1]:
        for path in list(source.iterdir()):
            path.replace(folder / path.name)
    for path in list(folder.iterdir()):
        if path.is_symlink() and path.readlink().parts[:1] == (STAGING,):
            path.unlink()
    # In this order, a clean-up that is cut short cannot pass for a switch to be undone.
    shutil.rmtree(staging / "aside", ignore_errors=True)
    shutil.rmtree(staging)


@contextmanager
def _made(folder: Path, keep: bool = True) -> Iterator[None]:
    """Create a folder. What had to be created goes again if the block fails."""
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
        missing = [] if keep else missing
    finally:
        for path in missing:
            with suppress(OSError):
                path.rmdir()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Let two runs into one folder take turns, where the file system has locks."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)
