import errno
import itertools
import json
import os
import shutil
import sys
from pathlib import Path

import pytest

from torcheq.errors import InputError, InputWarning
from torcheq.io import staging

OLD, NEW = ("a.csv", "stale.csv"), ("a.csv", "fresh.csv")
CHANGES = ("mkdir", "link", "symlink", "replace", "rename", "unlink", "rmdir", "fsync")


def contents(run, names):
    index = {"program": "torcheq", "files": ["index.json", *names], "run": run}
    return {name: f"{run} {name}".encode() for name in names} | {
        "index.json": json.dumps(index).encode()
    }


def publish(folder, run, names):
    files = {n: lambda file, x=x: file.write(x) for n, x in contents(run, names).items()}
    staging.publish(folder, files, "index.json")


def seen(folder):
    """What a reader finds, apart from the user's notes, which must always be there."""
    assert (folder / "notes" / "mine.txt").read_text() == "mine"
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def assert_tidy(folder, expected):
    assert seen(folder) == expected
    assert {path.name for path in folder.iterdir()} == {*expected, "notes"}
    assert not any(path.is_symlink() for path in folder.iterdir())


def earlier_run(folder):
    (folder / "notes").mkdir(parents=True)
    (folder / "notes" / "mine.txt").write_text("mine")
    publish(folder, "old", OLD)
    return folder


def before_each_change(patch, action):
    """Call `action` before every system call that changes the disk."""
    busy = []

    def hooked(call):
        def run(*args, **kwargs):
            if not busy:
                busy.append(True)
                try:
                    action()
                finally:
                    busy.clear()
            return call(*args, **kwargs)

        return run

    for name in CHANGES:
        patch.setattr(os, name, hooked(getattr(os, name)))


@pytest.fixture(params=["links", "no links"])
def links(request, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, "Operation not permitted")

    if request.param == "no links":
        monkeypatch.setattr(os, "symlink", refuse)
    elif sys.platform == "win32":
        pytest.skip("symbolic links need a privilege")
    return request.param == "links"


def test_a_kill_at_any_step_leaves_one_run_and_the_next_run_recovers(tmp_path, links):
    folder, frozen = earlier_run(tmp_path / "out"), []
    old, new = contents("old", OLD), contents("new", NEW)

    def freeze():
        frozen.append(shutil.copytree(folder, tmp_path / str(len(frozen)), symlinks=True))

    with pytest.MonkeyPatch.context() as patch:
        before_each_change(patch, freeze)
        publish(folder, "new", NEW)
    assert_tidy(folder, new)
    states = [seen(copy) for copy in frozen]
    assert old in states
    assert new in states
    for copy, state in zip(frozen, states, strict=True):
        if links:
            assert state in (old, new)
        assert state.items() <= old.items() or state.items() <= new.items()
        with pytest.raises(ZeroDivisionError):
            staging.publish(copy, {"a.csv": lambda _: 1 / 0}, "index.json")
        assert_tidy(copy, old if seen(copy) == old else new)


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_a_failure_at_any_step_leaves_one_run(tmp_path, links, fault):
    old, new, undone = contents("old", OLD), contents("new", NEW), 0
    for step in itertools.count():
        folder, calls = earlier_run(tmp_path / str(step)), itertools.count()

        def fail(step=step, calls=calls):
            if next(calls) == step:
                raise fault

        with pytest.MonkeyPatch.context() as patch:
            before_each_change(patch, fail)
            try:
                publish(folder, "new", NEW)
            except type(fault):
                if seen(folder) == old:
                    assert_tidy(folder, old)
                    undone += 1
        assert seen(folder) in (old, new)
        if next(calls) <= step:
            break
    assert undone > len(NEW)


def test_the_current_folder_stays_in_place(tmp_path, monkeypatch):
    monkeypatch.chdir(earlier_run(tmp_path / "out"))
    publish(Path(), "new", NEW)
    assert_tidy(Path(), contents("new", NEW))
    assert Path.cwd() == (tmp_path / "out").resolve()


def test_a_users_file_with_one_of_our_names_is_kept(tmp_path):
    (tmp_path / "a.csv").write_text("mine")
    (tmp_path / "a.csv.bak").write_text("mine too")
    with pytest.warns(InputWarning, match="kept as a.csv.bak1"):
        publish(tmp_path, "new", NEW)
    kept = [(tmp_path / name).read_text() for name in ("a.csv", "a.csv.bak", "a.csv.bak1")]
    assert kept == ["new a.csv", "mine too", "mine"]


def test_an_edited_index_removes_nothing_outside_its_folder(tmp_path):
    folder = earlier_run(tmp_path / "out")
    (tmp_path / "beside.txt").write_text("mine")
    names = ["index.json", *OLD, "../beside.txt", "notes", "notes/mine.txt", 7]
    (folder / "index.json").write_text(json.dumps({"program": "torcheq", "files": names}))
    publish(folder, "new", NEW)
    assert_tidy(folder, contents("new", NEW))
    assert (tmp_path / "beside.txt").exists()


def test_a_failed_first_run_and_a_probe_leave_no_folder(tmp_path):
    staging.require_writable(tmp_path / "a" / "b")
    with pytest.raises(ZeroDivisionError):
        staging.publish(tmp_path / "a" / "b", {"a.csv": lambda _: 1 / 0}, "index.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["../up.csv", "notes", ""])
def test_an_impossible_name_is_refused(tmp_path, name):
    with pytest.raises(InputError, match="cannot be the name"):
        publish(earlier_run(tmp_path), "new", [name])


@pytest.fixture
def windows(monkeypatch):
    """Its rule for a rename: the target may not be a folder, or a link to one."""
    replace = os.replace

    def move(source, target):
        if Path(target).is_dir():
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", move)


def test_a_link_to_a_folder_need_not_be_replaceable(tmp_path, windows):
    publish(earlier_run(tmp_path), "new", NEW)
    assert_tidy(tmp_path, contents("new", NEW))
