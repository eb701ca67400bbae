import errno
import hashlib
import itertools
import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

import torcheq as teq
from torcheq.errors import InputError, InputWarning
from torcheq.io import staging

OLD, NEW = ("a.csv", "stale.csv"), ("a.csv", "fresh.csv")
CHANGES = ("mkdir", "link", "symlink", "replace", "rename", "unlink", "rmdir", "fsync")


def publish(folder, run, names):
    files = {name: lambda file, name=name: file.write(f"{run} {name}".encode()) for name in names}
    staging.publish(folder, files, "index.json", {"run": run})


def contents(run, names):
    """The files of a run, with the index that it writes in an empty folder."""
    with tempfile.TemporaryDirectory() as empty:
        publish(Path(empty), run, names)
        index = Path(empty, "index.json").read_bytes()
    assert json.loads(index)["files"] == ["index.json", *names]
    return {name: f"{run} {name}".encode() for name in names} | {"index.json": index}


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
            staging.publish(copy, {"a.csv": lambda _: 1 / 0}, "index.json", {})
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
    index = json.loads((folder / "index.json").read_text())
    index["sha256"] |= dict.fromkeys(map(str, names[3:]), hashlib.sha256(b"mine").hexdigest())
    (folder / "index.json").write_text(edited := json.dumps(index | {"files": names}))
    with pytest.warns(InputWarning, match="kept as index.json.bak"):
        publish(folder, "new", NEW)
    assert_tidy(folder, contents("new", NEW) | {"index.json.bak": edited.encode()})
    assert (tmp_path / "beside.txt").exists()


def test_a_file_that_was_edited_or_replaced_is_never_removed(tmp_path, links):
    folder = earlier_run(tmp_path)
    for name in OLD:
        written = (folder / name).stat()
        (folder / name).write_text(f"own {name}")  # of the same size, and with the same time
        os.utime(folder / name, ns=(written.st_atime_ns, written.st_mtime_ns))
    with pytest.warns(InputWarning) as told:
        publish(folder, "new", NEW)
    assert len(told) == 2
    publish(folder, "new", NEW)
    mine = {"a.csv.bak": b"own a.csv", "stale.csv": b"own stale.csv"}
    assert_tidy(folder, contents("new", NEW) | mine)


def test_a_folder_whose_index_has_no_checksums_loses_nothing(tmp_path, links):
    folder = earlier_run(tmp_path)
    index = json.dumps({"program": "torcheq", "files": ["index.json", *OLD]}).encode()
    (folder / "index.json").write_bytes(index)
    with pytest.warns(InputWarning):
        publish(folder, "new", NEW)
    kept = {"a.csv.bak": b"old a.csv", "stale.csv": b"old stale.csv", "index.json.bak": index}
    assert_tidy(folder, contents("new", NEW) | kept)


def test_a_file_put_in_place_after_a_kill_is_kept(tmp_path, links):
    folder, frozen = earlier_run(tmp_path / "out"), []

    def freeze():
        frozen.append(shutil.copytree(folder, tmp_path / str(len(frozen)), symlinks=True))

    with pytest.MonkeyPatch.context() as patch:
        before_each_change(patch, freeze)
        publish(folder, "new", NEW)
    for copy in frozen:
        (copy / "a.csv").unlink(missing_ok=True)
        (copy / "a.csv").write_text("mine")
        with pytest.warns(InputWarning):
            publish(copy, "new", NEW)
        assert b"mine" in seen(copy).values()


@pytest.mark.parametrize("name", OLD)
@pytest.mark.parametrize("spelling", ["out/{}", "out/notes/../{}", "shortcut/{}", "alias"])
def test_a_file_that_was_read_is_neither_replaced_nor_removed(tmp_path, name, spelling):
    if sys.platform == "win32":
        pytest.skip("symbolic links need a privilege")
    folder = earlier_run(tmp_path / "out")
    (tmp_path / "shortcut").symlink_to(folder)
    (tmp_path / "alias").symlink_to(folder / name)
    with staging.separate_run():
        staging.note_input(tmp_path / spelling.format(name))
        with pytest.raises(InputError, match="read as an input"):
            publish(folder, "new", NEW)
    assert_tidy(folder, contents("old", OLD))
    publish(folder, "new", NEW)


def test_a_result_is_not_saved_over_the_files_that_it_came_from(tmp_path):
    files = {"links.csv": "from,to,time,capacity\n1,2,5,90\n", "od.csv": "o,d,trips\n1,2,40\n"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    network = teq.read_network(tmp_path / "links.csv")
    result = teq.assign(network, teq.read_demand(tmp_path / "od.csv", network))
    with pytest.raises(InputError, match=r"links\.csv, which was read"):
        result.save(tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == files

    result.save(out := tmp_path / "out")
    teq.assign(network, result.demand, start=teq.load_result(out)).save(out)
    halved = teq.assign(network, teq.read_demand(out, network) / 2)
    with pytest.raises(InputError, match=r"demand\.csv, which was read"):
        halved.save(out)


def test_a_failed_first_run_and_a_probe_leave_no_folder(tmp_path):
    staging.require_writable(tmp_path / "a" / "b")
    with pytest.raises(ZeroDivisionError):
        staging.publish(tmp_path / "a" / "b", {"a.csv": lambda _: 1 / 0}, "index.json", {})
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
