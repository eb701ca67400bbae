"""Putting a run's files in a folder: all at once, and without losing any file of the user's.

**What may be touched.** A folder's index, such as ``summary.json``, lists the last run's files with
their checksums. Each file that is in the way of a new run is one of three kinds:

- A file that the run read is never touched. The run is refused.
- A file that still has its checksum is ours, and is replaced or removed.
- Any other may hold the user's work. It stays, or is copied to ``NAME.bak`` if we need its name.

**How the files change.** The new files are written to a hidden folder inside the target. Each name
then becomes a symbolic link through one shared link, ``current``, which a single rename turns from
the earlier files to the new. Last, real files take the links' places. So whenever the process dies,
every name shows the same run. The folder itself never moves, since it may be a mount point or
somebody's working directory. Where links cannot do this, as on Windows and FAT, the files are moved
one by one.
"""

from __future__ import annotations

import filecmp
import hashlib
import itertools
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, BinaryIO

from ..errors import InputError, some, warn
from ..version import __version__

Writer = Callable[[BinaryIO], object]

STAGING = ".torcheq-staging"
SUMMARY = "summary.json"  # the index of a folder of results

# An index holds its own checksum, which is taken with these digits in its place.
_BLANK_CHECKSUM = "0" * 64
_MOST_NAMES_SHOWN = 30


def publish(
    folder: Path, files: Mapping[str, Writer], index: str, facts: Mapping[str, object]
) -> None:
    """Put ``files`` in place of the last run's: all of them, or on failure none.

    Args:
        files: by name, the function that writes each.
        index: the name of the JSON file that is to list them.
        facts: whatever else that file is to say.
    """
    if index in files:
        raise InputError(f"{index} is written by torcheq. Choose another name.")
    names = [index, *files]
    with _created(folder), _locked(folder):
        _finish_switch(folder)
        require_replaceable(folder, names, index)
        try:
            new = folder / STAGING / "new"
            new.mkdir(parents=True)
            checksums = {name: _write(new / name, write) for name, write in files.items()}
            content = _index_content(index, facts, checksums)
            _write(new / index, lambda file: file.write(content))
            leaving = _make_room(folder, names, index)
            _switch(folder, leaving, names)
            _finish_switch(folder)
        except BaseException:
            # This covers the line above too, which may itself have been interrupted.
            _finish_switch(folder)
            raise


def require_writable(folder: Path) -> None:
    """Find out now, and not after a long solve, whether files can be put in ``folder``."""
    try:
        with _created(folder, keep=False), tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"probe")
    except FileExistsError:
        raise InputError(f"Cannot write to {folder}: it is a file. Name a folder.") from None
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}.") from None


def require_replaceable(folder: Path, names: Collection[str], index: str) -> None:
    """Refuse to write files of these names, if that would replace or remove an input."""
    for name in names:
        if not _is_plain_name(name) or (folder / name).is_dir():
            raise InputError(f"{folder / name} cannot be the name of an output file.")
    for name in dict.fromkeys([index, *names, *listed(folder, index)]):
        read_as = _inputs.get().get(_identity(folder / name))
        if read_as is None:
            continue
        if name == index or name in names or _is_as_written(folder, name, index):
            raise InputError(
                f"The results in {folder} would replace {read_as}, which was read as an input. "
                "Write them to another folder."
            )


# The files that a run has read.


def _identity(path: Path) -> tuple[int, ...]:
    """What tells one file from all others, however its path is spelled or linked. Empty for none.

    A system may give a deleted file's number to a new one, so the size and the time count too.
    """
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


# Nothing says which of a program's tensors came from which file, so by default the run is the
# whole process, and all its threads share one record.
_PROCESS_INPUTS: dict[tuple[int, ...], Path] = {}
_inputs = ContextVar("inputs", default=_PROCESS_INPUTS)


def note_input(path: Path) -> None:
    """Record that the run has read a file, which its results may therefore not replace."""
    if identity := _identity(path):
        _inputs.get()[identity] = path


@contextmanager
def separate_run() -> Iterator[None]:
    """Treat the block as a run of its own, whose inputs are only the files that it reads."""
    token = _inputs.set({})
    try:
        yield
    finally:
        _inputs.reset(token)


# The index, which tells our files from the user's.


def read_index(folder: Path, index: str) -> dict[str, Any]:
    """What a folder's index says. It is empty if the file is missing, damaged or not ours."""
    try:
        content = json.loads((folder / index).read_bytes())
    except (OSError, ValueError):
        return {}
    is_ours = isinstance(content, dict) and content.get("program") == "torcheq"
    return content if is_ours else {}


def listed(folder: Path, index: str) -> list[str]:
    """The files in ``folder`` that its index says we wrote. They may have been edited since."""
    names = read_index(folder, index).get("files")
    if not isinstance(names, list):
        return []
    plain_names = dict.fromkeys(filter(_is_plain_name, names))
    return [name for name in plain_names if (folder / name).is_file()]


def _index_content(index: str, facts: Mapping[str, object], checksums: dict[str, str]) -> bytes:
    ours = {
        "program": "torcheq",
        "version": __version__,
        "files": [index, *checksums],
        "sha256": {**checksums, index: _BLANK_CHECKSUM},
    }
    # Our entries go last, so that the index's own checksum is the last thing in it.
    entries = {key: value for key, value in facts.items() if key not in ours} | ours
    blank = f"{json.dumps(entries, indent=2, allow_nan=False)}\n".encode()
    return _replace_last(blank, _BLANK_CHECKSUM, hashlib.sha256(blank).hexdigest())


def _is_as_written(folder: Path, name: str, index: str) -> bool:
    """Whether a file has the checksum that the index gives it. Early releases gave none."""
    checksums = read_index(folder, index).get("sha256")
    expected = checksums.get(name) if isinstance(checksums, dict) else None
    path = folder / name
    if not isinstance(expected, str) or (path.is_symlink() and not _is_our_link(path)):
        return False
    with path.open("rb") as file:
        if name != index:
            return hashlib.file_digest(file, "sha256").hexdigest() == expected
        blank = _replace_last(file.read(), expected, _BLANK_CHECKSUM)
        return hashlib.sha256(blank).hexdigest() == expected


def _replace_last(content: bytes, old: str, new: str) -> bytes:
    before, _, after = content.rpartition(f'"{old}"'.encode())
    return before + f'"{new}"'.encode() + after


def _is_plain_name(name: object) -> bool:
    """Whether a name is that of a visible file in the folder itself."""
    return isinstance(name, str) and name == Path(name).name and name[:1] not in ("", ".")


def _write(path: Path, write: Writer) -> str:
    """Write a file through to the disk, and return its checksum."""
    with path.open("w+b") as file:
        write(file)
        file.flush()
        os.fsync(file.fileno())
        file.seek(0)
        return hashlib.file_digest(file, "sha256").hexdigest()


def _make_room(folder: Path, names: list[str], index: str) -> list[str]:
    """Back up the user's files that have these names, and return all the files that may now go."""
    earlier = listed(folder, index)
    ours = [name for name in earlier if _is_as_written(folder, name, index)]
    in_the_way = [name for name in names if name not in ours and os.path.lexists(folder / name)]
    _back_up(folder, in_the_way)
    if left := [name for name in earlier if name not in ours and name not in names]:
        _warn_of_work(folder, left, "left in place. It is no part of the new results")
    return ours + in_the_way


def _back_up(folder: Path, names: list[str]) -> None:
    """Copy and do not move, so that the folder is still whole if the run then fails."""
    backups = []
    for name in names:
        candidates = (folder / f"{name}.bak{number or ''}" for number in itertools.count())
        backup = next(path for path in candidates if not os.path.lexists(path))
        shutil.copy2(folder / name, backup, follow_symlinks=False)
        backups.append(backup.name)
    if backups:
        _warn_of_work(folder, names, f"kept as {some(backups, most=_MOST_NAMES_SHOWN)}")


def _warn_of_work(folder: Path, names: list[str], fate: str) -> None:
    shown = some(names, most=_MOST_NAMES_SHOWN)
    warn(f"{shown} may hold your own work, which was {fate}.", place=str(folder))


# The switch from the earlier files to the new.


def _switch(folder: Path, leaving: list[str], arriving: list[str]) -> None:
    staging = folder / STAGING
    try:
        (staging / "kept").mkdir()
        # Windows may let us make a link to a folder, but never lets a rename replace one.
        (staging / "probe").symlink_to("kept", target_is_directory=True)
        _point(staging / "probe", Path("kept"), staging)
        for name in leaving:
            (staging / "kept" / name).hardlink_to(os.path.realpath(folder / name))
        (staging / "current").symlink_to("kept", target_is_directory=True)
    except OSError:
        _switch_without_links(folder, leaving)
        return
    for name in dict.fromkeys(leaving + arriving):
        _point(folder / name, Path(STAGING, "current", name), staging)
    _point(staging / "current", Path("new"), staging)  # the turning point


def _switch_without_links(folder: Path, leaving: list[str]) -> None:
    """All the earlier files leave before any new one arrives, so runs still never mix."""
    staging = folder / STAGING
    (staging / "aside").mkdir()
    for name in leaving:
        (folder / name).replace(staging / "aside" / name)
    (staging / "new").replace(staging / "ready")  # the turning point


def _point(link: Path, target: Path, staging: Path) -> None:
    """Make ``link`` a symbolic link to ``target`` in one step, whatever it was before."""
    (staging / "link").symlink_to(target)
    (staging / "link").replace(link)


def _finish_switch(folder: Path) -> None:
    """Complete a switch that passed its turning point, or undo one that did not."""
    staging = folder / STAGING
    if not staging.exists():
        return
    candidates = (staging / name for name in ("current", "ready", "aside"))
    if source := next(filter(Path.exists, candidates), None):
        for path in list(source.iterdir()):
            target = folder / path.name
            # After a run was killed, the user may have put another file in its place.
            is_taken = target.exists() and not _is_our_link(target)
            if is_taken and not filecmp.cmp(target, path, shallow=False):
                _back_up(folder, [path.name])
            path.replace(target)
    for path in list(folder.iterdir()):
        if _is_our_link(path):
            path.unlink()
    # In this order, a clean-up that is cut short cannot pass for a switch to be undone.
    shutil.rmtree(staging / "aside", ignore_errors=True)
    shutil.rmtree(staging)


def _is_our_link(path: Path) -> bool:
    return path.is_symlink() and path.readlink().parts[:1] == (STAGING,)


@contextmanager
def _created(folder: Path, keep: bool = True) -> Iterator[None]:
    """Create a folder. What had to be created goes again if the block fails, or unless ``keep``."""
    to_remove = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
        if keep:
            to_remove = []
    finally:
        for path in to_remove:
            with suppress(OSError):
                path.rmdir()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Let two runs into one folder take turns, where the file system has locks.

    The lock is on the folder itself, because a lock file would be left among the results.
    """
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
