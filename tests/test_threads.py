import threading

import pytest
import torch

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
