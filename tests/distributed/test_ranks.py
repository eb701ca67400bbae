"""Two gloo ranks on loopback, against one process."""

import os
import re
import subprocess
import sys
from collections import Counter
from types import SimpleNamespace

import pytest
import torch

import torcheq as teq
from tests.distributed import cases
from tests.support import ROOT, grid

pytestmark = pytest.mark.skipif(not torch.distributed.is_available(), reason="no torch.distributed")

LINKS, ZONES = 8 * cases.NETWORK.num_links, 8 * cases.ZONES  # the bytes of a vector


def start(*arguments, cwd=ROOT):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    settings = {"GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(
        [sys.executable, *arguments], cwd=cwd, env=os.environ | settings, **pipes
    )


def finish(*processes):
    try:
        return [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.terminate()


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    processes = [start("-m", "tests.distributed.rank", str(rank), folder) for rank in (0, 1)]
    outputs, files = finish(*processes), sorted(folder.glob("*.pt"))
    assert len(files) == 2, "\n".join(outputs)
    ranks = [torch.load(file, weights_only=False) for file in files]
    return SimpleNamespace(ranks=ranks, outputs=outputs, codes=[p.returncode for p in processes])


def assert_parts_of(whole, parts):
    """Matrices are cut into rows, and all else is the same on both ranks to the last bit."""
    for name, expected in whole.items():
        first, second = (part[name] for part in parts)
        if name in ("demand", "skims"):
            first = torch.cat([first, second])
        else:
            torch.testing.assert_close(first, second, rtol=0, atol=0, msg=name)
        torch.testing.assert_close({name: first}, {name: expected}, rtol=1e-8, atol=1e-9)


def test_the_zones_are_dealt_out_in_order(job):
    assert [rank["rows"] for rank in job.ranks] == [slice(0, 3), slice(3, 7)]


@pytest.mark.parametrize("name", cases.SOLVES)
def test_a_sharded_solve_equals_one_process(job, name):
    whole = cases.fields(cases.SOLVES[name](False))
    assert_parts_of(whole, [rank["solves"][name] for rank in job.ranks])


@pytest.mark.parametrize("model", ["assignment", "two-stage"])
def test_a_sharded_dual_trains_as_in_one_process(job, model):
    assert_parts_of(cases.trained(model, False), [rank["duals"][model] for rank in job.ranks])


@pytest.mark.parametrize("kind", ["Assignment", "Distribution", "TwoStage"])
def test_data_parallel_layers_give_the_gradient_of_the_whole_batch(job, kind):
    expected = cases.layer_gradients(kind, False)
    assert expected.any()
    for rank in job.ranks:
        torch.testing.assert_close(rank["layers"][kind], expected, rtol=1e-6, atol=1e-9)


def test_no_rank_holds_a_whole_matrix(job):
    assert (7, 7) in cases.shapes(False)
    for rank, rows in zip(job.ranks, (3, 4), strict=True):
        assert (rows, 7) in rank["shapes"]
        assert (7, 7) not in rank["shapes"]


def test_the_default_method_is_exact_and_each_rank_holds_its_own_routes(job):
    for rank in job.ranks:
        method, gap, warm_iterations, routed = rank["held"]
        assert (method, warm_iterations) == ("routes", 0)
        assert gap <= 1e-8
        assert torch.equal(routed, ~torch.eye(cases.ZONES, dtype=torch.bool)[rank["rows"]])


def test_the_bytes_exchanged_are_those_in_the_manual(job):
    traffic = {name: (Counter(sizes), n) for name, (sizes, n) in job.ranks[0]["traffic"].items()}
    assert traffic["assignment dual"][0] == {LINKS: 1, 8: 1}
    assert traffic["two-stage dual"][0] == {LINKS: 1, ZONES: 2, 8: 2}
    assert traffic["frank-wolfe"][0] == {LINKS: 1, 8: 1}
    sizes, added = traffic["newton"]
    assert added["products"] < sizes.pop(LINKS) <= added["passes"] + added["products"]
    assert sum(sizes.elements()) <= 8 * (added["passes"] + 2)
    sizes, _ = traffic["evans"]
    assert sizes.pop(LINKS) == 1
    assert 1 <= sizes.pop(ZONES) <= 100
    assert sum(sizes.elements()) < 8 * 30


@pytest.mark.parametrize("name", cases.FAULTS)
def test_every_rank_names_a_fault_as_one_process_does(job, name):
    expected = cases.message(cases.FAULTS[name], False)
    assert expected != "no error"
    for rank in job.ranks:
        assert rank["faults"][name].removeprefix("On rank 1: ") == expected


def test_misuse_is_refused_on_every_rank(job):
    assert job.ranks[0]["misuses"]
    for rank in job.ranks:
        for expected, message in rank["misuses"].items():
            assert expected in message


def test_all_ranks_stop_when_one_runs_out_of_time(job):
    assert [rank["out of time"] for rank in job.ranks] == [2, 2]


def test_a_rank_that_dies_ends_the_other_with_an_error(job):
    assert job.codes == [1, 9]
    assert re.search("Connection (closed|reset)|Broken pipe", job.outputs[0]), job.outputs[0]


def test_sharding_without_a_process_group_says_what_to_do():
    with pytest.raises(teq.InputError, match=r"torchrun.*init_process_group"):
        teq.assign(cases.NETWORK, cases.DEMAND, shard=True)


def test_the_manuals_program_runs_under_torchrun(tmp_path):
    network, demand = grid()
    manual = (ROOT / "docs" / "solving.md").read_text(encoding="utf-8")
    program = re.search(r"```py\n(# region\.py.*?)```", manual, re.DOTALL)[1]
    program, replaced = re.subn(r"teq\.datasets\.\w+\(.*?\)", "grid()", program)
    assert replaced == 1
    program = f"from tests.support import grid\n{program}"
    (tmp_path / "region.py").write_text(program, encoding="utf-8")
    options = "--nproc-per-node=2 --rdzv-backend=c10d --rdzv-endpoint=127.0.0.1:0"
    options += " --local-addr=127.0.0.1"
    process = start("-m", "torch.distributed.run", *options.split(), "region.py", cwd=tmp_path)
    (output,) = finish(process)
    assert process.returncode == 0, output
    whole = teq.two_stage(
        network, demand.sum(1), demand.sum(0), 10.0, route_gamma=1.0, **cases.EXACT
    )
    found = torch.cat([torch.load(tmp_path / f"trips-{rank}.pt") for rank in (0, 1)])
    torch.testing.assert_close(found, whole.demand, rtol=1e-6, atol=0)
    torch.testing.assert_close(torch.load(tmp_path / "flows.pt"), whole.flows, rtol=1e-6, atol=0)
