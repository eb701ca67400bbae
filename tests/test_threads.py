import itertools
import sys
import threading
import time

import pytest
import torch

from torcheq import threads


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


def test_an_interrupt_at_any_call_is_raised_and_leaves_no_task_running():
    running = []

    def task(item):
        if threading.current_thread() is not threading.main_thread():
            running.append(item)
            time.sleep(0.005)
            running.remove(item)
        time.sleep(0.001)
        return item

    def press(frame, event, _):
        # Python handles a signal as a function starts, and after a call of a built-in one.
        if event in ("call", "c_return") and next(calls) == moment:
            raise KeyboardInterrupt

    moment = 0
    while True:
        test_tasks_run_side_by_side_and_return_in_order()
        calls = itertools.count()
        try:
            sys.setprofile(press)
            threads.each(task, range(3))
        except KeyboardInterrupt:
            assert not running
            moment += 1
        else:
            sys.setprofile(None)
            break
    assert moment > 10 and next(calls) <= moment + 1
