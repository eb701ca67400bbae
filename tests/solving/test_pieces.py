"""How a batch meets its device: one copy on the calling thread, and pieces that fit."""

import threading

import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests.simulated_device import DEVICE, simulated
from tests.support import nine_nodes
from torcheq.solvers.methods import Solver
from torcheq.solving import pipeline

NETWORK, TRIPS = nine_nodes()
DAYS = TRIPS * torch.linspace(0.5, 1, 7, dtype=torch.float64)[:, None, None]


def test_the_inputs_are_read_on_the_calling_thread_alone(monkeypatch):
    readers, move = set(), pipeline._on_device

    def noted(*arguments):
        readers.add(threading.current_thread())
        return move(*arguments)

    monkeypatch.setattr(pipeline, "_on_device", noted)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    assert teq.assign(NETWORK, DAYS, method="frank-wolfe", gap=1e-4).converged.all()
    assert readers == {threading.current_thread()}


@pytest.mark.parametrize("room", [2, 0])
def test_a_piece_that_runs_out_of_memory_is_halved(monkeypatch, room):
    expected, run, sizes = teq.assign(NETWORK, DAYS).flows, Solver.run, []

    def cramped(solver, problem, settings, starts):
        if len(starts) > room:
            raise torch.OutOfMemoryError
        sizes.append(len(starts))
        return run(solver, problem, settings, starts)

    monkeypatch.setattr(Solver, "run", cramped)
    if not room:
        with pytest.raises(torch.OutOfMemoryError):
            teq.assign(NETWORK, DAYS)
        return
    assert_close(teq.assign(NETWORK, DAYS).flows, expected)
    assert sizes == [1, 2, 2, 2]


@pytest.mark.parametrize("engine", ["auto", "scatter"])
def test_a_factor_may_be_a_0_dim_tensor_on_the_host(engine):
    def solve(device):
        factor = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
        network = NETWORK.replace(toll=NETWORK.capacity / 20).to(device)
        network = network.replace(toll_factor=factor)
        trucks = teq.UserClass("truck", DAYS[:2].to(device) / 9, distance_factor=factor / 9)
        classes = [teq.UserClass("car", DAYS[:2].to(device)), trucks]
        total = teq.assign(network, classes, engine=engine, gap=1e-12).total_time.sum()
        fixed_cost = network.fixed_cost.detach().cpu()
        return total.detach().cpu(), torch.autograd.grad(total, factor)[0], fixed_cost

    with simulated():
        found = solve(DEVICE)
    assert_close(found, solve("cpu"), rtol=1e-6, atol=1e-6)


def test_a_result_that_stopped_short_has_the_unique_split():
    twins = [teq.UserClass(name, TRIPS / 2) for name in "ab"]
    with pytest.raises(teq.ConvergenceError) as stopped:
        teq.assign(NETWORK, twins, gap=1e-30, max_iterations=2)
    classes = stopped.value.result.classes
    assert_close(classes["a"].flows, classes["b"].flows, rtol=0, atol=1e-5)


def test_a_result_whose_samples_were_moved_by_hand_is_not_taken_for_another():
    batch = teq.assign(NETWORK, DAYS[:3])
    last = torch.utils._pytree.tree_map(lambda x: x[2] if x.shape[:1] == (3,) else x, batch)
    link = int(last.flows.argmax())
    through = teq.select_link(last, NETWORK.link_ids[link]).trips.sum()
    assert_close(through, last.flows[link])
    with pytest.raises(teq.InputError, match="not those that were solved for"):
        teq.turn_flows(torch.utils._pytree.tree_map(lambda x: 2 * x, batch[0]))
