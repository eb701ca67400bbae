"""Windows, control groups and NCCL, all mocked."""

import tomllib
import types
import warnings

import psutil
import pytest
import torch
import torch.distributed as dist

import torcheq as teq
from tests.support import ROOT, nine_nodes
from torcheq.solving import memory


def test_scipy_can_factor_an_empty_matrix():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert "scipy>=1.14" in project["dependencies"]


def test_the_memory_guard_asks_windows(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(total=500))
    monkeypatch.delattr(psutil, "RLIMIT_AS", raising=False)
    monkeypatch.setattr(memory, "SLIGHT_BYTES", 0)
    assert memory.memory_limit() == 500
    with pytest.raises(teq.InputError, match="GB of memory"):
        teq.assign(*nine_nodes())


V1, V2, UNLIMITED = "memory.limit_in_bytes", "memory.max", 2**63 - 4096


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("4:memory:/docker/a:b\n0::/", {f"memory/{V1}": 500}),
        ("4:memory:/job/step\n3:cpu:/x", {f"memory/job/step/{V1}": 500, f"memory/x/{V1}": 1}),
        ("4:memory:/job/step", {f"memory/job/{V1}": 500, f"memory/job/step/{V1}": UNLIMITED}),
        ("0::/job/step", {f"job/{V2}": 500, f"job/step/{V2}": "max"}),
    ],
    ids=["v1 container", "v1 own", "v1 above", "v2 above"],
)
def test_the_memory_guard_reads_control_groups(monkeypatch, tmp_path, groups, files):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    path = type(tmp_path)

    def rooted(first, *rest):
        return path(f"{tmp_path}{first}" if first.startswith("/") else first, *rest)

    monkeypatch.setattr(memory, "Path", rooted)
    if finder := getattr(memory, "_cgroup_files", None):
        monkeypatch.setattr(memory, "_cgroup_files", finder.__wrapped__)
    monkeypatch.setattr(memory, "SLIGHT_BYTES", 0)
    assert memory.memory_limit() == 500


@pytest.fixture
def nccl(monkeypatch):
    """The second of two ranks that agree on everything, on a machine with two GPUs."""

    def gather(values, value):
        values[:] = [value] * 2

    def reduce(*_):
        raise RuntimeError("No backend type associated with device type cpu")

    answers = {"is_initialized": True, "get_world_size": 2, "get_rank": 1}
    for name, answer in (answers | {"get_backend_config": "cuda:nccl"}).items():
        monkeypatch.setattr(dist, name, lambda answer=answer: answer)
    monkeypatch.setattr(dist, "all_gather_object", gather)
    monkeypatch.setattr(dist, "all_reduce", reduce)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 1)
    monkeypatch.setenv("LOCAL_RANK", "1")


@pytest.mark.parametrize(
    "call",
    [
        lambda network, rows, ends: teq.assign(network, rows, shard=True),
        lambda network, rows, ends: teq.AssignmentDual(network, rows, shard=True),
        lambda network, rows, ends: teq.two_stage(network, *ends, 1.0, shard=True),
        lambda network, rows, ends: teq.TwoStageDual(network, *ends, 1.0, shard=True),
    ],
)
def test_nccl_refuses_tensors_on_the_host(nccl, call):
    network, demand = nine_nodes()
    with pytest.raises(teq.InputError, match=r"on cpu, but nccl .*\.to\('cuda'\)"):
        call(network, demand[2:], (demand.sum(1), demand.sum(0)))


def test_nccl_needs_a_device_set_on_each_rank(nccl, monkeypatch):
    network, _ = nine_nodes()
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    with pytest.warns(teq.InputWarning, match=r"Rank 1 .*set_device\(1\)"):
        teq.own_origins(network)
    monkeypatch.setattr(dist, "get_backend_config", lambda: "cpu:gloo,cuda:gloo")
    with warnings.catch_warnings(action="error"):
        assert teq.own_origins(network) == slice(2, 4)
