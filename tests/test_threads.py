import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torcheq as teq
from tests.support import random_network
from torcheq.numerics import threads


@pytest.fixture(autouse=True)
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


def test_tasks_run_side_by_side_and_return_in_order():
    meeting = threading.Barrier(2, timeout=30)
    assert threads.each(lambda x: (meeting.wait(), x)[1], range(6)) == list(range(6))


def test_a_failure_stops_the_other_tasks():
    meeting = threading.Barrier(2, timeout=30)

    def task(item):
        meeting.wait()
        while item:
            threads.check_interrupt()
        raise KeyError(item)

    with pytest.raises(KeyError, match="0"):
        threads.each(task, [0, 1])


def test_torch_gets_its_threads_back():
    with pytest.raises(KeyError), threads.claimed():
        raise KeyError(torch.get_num_threads())
    assert torch.get_num_threads() == 2


def on_new_thread(task):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(task).result()


@pytest.mark.parametrize("overlap", [False, True])
def test_a_thread_that_meets_torch_during_a_claim_does_not_keep_it_at_one(overlap):
    claim = threads.claimed()
    with ThreadPoolExecutor(1) as other:
        with threads.claimed():
            assert other.submit(torch.get_num_threads).result() == 1
            if overlap:
                other.submit(claim.__enter__).result()
        if not overlap:
            other.submit(claim.__enter__).result()
        assert other.submit(threads.available).result() == 2
        assert other.submit(torch.get_num_threads).result() == 1
        other.submit(claim.__exit__, None, None, None).result()
        assert other.submit(torch.get_num_threads).result() == 2
    assert torch.get_num_threads() == on_new_thread(torch.get_num_threads) == 2


def test_one_thread_that_the_user_asked_for_stays_one():
    with threads.claimed():
        torch.get_num_threads()
    torch.set_num_threads(1)
    assert on_new_thread(threads.claimed()(threads.available)) == 1


def test_helpers_run_torch_on_one_thread_within_a_claim():
    meeting = threading.Barrier(2, timeout=30)

    def count(new):
        meeting.wait()
        if new:
            torch.set_num_threads(new)
        return torch.get_num_threads()

    assert threads.each(count, [2, 2]) == [2, 2]
    with threads.claimed():
        assert threads.each(count, [None, None]) == [1, 1]
    assert on_new_thread(torch.get_num_threads) == 2


def test_concurrent_solves_leave_torch_as_it_was():
    network, demand = random_network(0)
    days = torch.stack([demand, 2 * demand])

    def solve(_):
        return teq.assign(network, days).flows, torch.get_num_threads()

    with ThreadPoolExecutor(4) as pool:
        flows, counts = zip(*pool.map(solve, range(12)), strict=True)
    assert all(torch.equal(flows[0], other) for other in flows)
    assert set(counts) == {2}
    assert torch.get_num_threads() == on_new_thread(torch.get_num_threads) == 2
