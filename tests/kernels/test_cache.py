import errno
import importlib.util
import sys

import pytest
from numba.core import caching, config

from torcheq.kernels import jit

SOURCE = """
from torcheq.kernels.jit import kernel

@kernel
def double(x):
    return 2 * x
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Gives a small kernel as a new process would find it."""
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    (tmp_path / "tiny.py").write_text(SOURCE)

    def load():
        spec = importlib.util.spec_from_file_location("tiny", tmp_path / "tiny.py")
        monkeypatch.setitem(sys.modules, "tiny", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.double

    return load


def disk_full(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda x: b"", lambda x: x[: len(x) // 2], lambda x: x[:-1], lambda x: bytes(len(x))],
    ids=["empty", "half", "short", "zeros"],
)
def test_a_damaged_file_is_compiled_and_cached_again(fresh, tmp_path, suffix, damage):
    fresh()(1)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert fresh()(2) == 4
    double = fresh()
    assert double(3) == 6 and double.stats.cache_hits


@pytest.mark.parametrize("step", ["_save_index", "_save_data"])
def test_a_failed_write_is_reported_once_and_the_kernel_runs(fresh, monkeypatch, caplog, step):
    monkeypatch.setattr(caching.IndexDataCacheFile, step, disk_full)
    double = fresh()
    assert (double(2), double(0.25)) == (4, 0.5)
    assert caplog.text.count("NUMBA_CACHE_DIR") == 1


def test_a_failed_write_does_not_pair_the_index_with_older_code(fresh, tmp_path, monkeypatch):
    fresh()(1)
    next(tmp_path.rglob("*.nbi")).write_bytes(b"")
    with monkeypatch.context() as patch:
        patch.setattr(caching.IndexDataCacheFile, "_save_data", disk_full)
        assert fresh()(0.25) == 0.5
    assert fresh()(0.25) == 0.5  # the code for whole numbers would give 0


def test_a_cached_kernel_is_loaded_though_the_quick_way_fails(fresh, monkeypatch):
    fresh()(1)
    monkeypatch.setattr(jit, "runtime", None)
    double = fresh()
    assert double(3) == 6 and double.stats.cache_hits
