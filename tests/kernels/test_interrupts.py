import importlib
import pkgutil
import subprocess
import sys
import textwrap
import typing

import pytest
from numba.core.dispatcher import Dispatcher

from tests.support import ROOT
from torcheq import kernels

posix = pytest.mark.skipif(sys.platform == "win32", reason="sends signals")


def python(*arguments, timeout=900):
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, timeout=timeout)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


@posix
def test_interrupts_at_random_moments_leave_the_process_able_to_solve():
    assert python("-m", "tests.interrupts", "--count=24", "--size=20").startswith("24 interrupts")


def plain(kind):
    if typing.get_origin(kind) in (tuple, list):
        return all(map(plain, typing.get_args(kind)))
    return kind in (type(None), bool, int, float)


def test_no_kernel_returns_what_numba_needs_python_code_to_build():
    found = pkgutil.walk_packages(kernels.__path__, f"{kernels.__name__}.")
    returns = {
        f"{x.__module__}.{x.__name__}": typing.get_type_hints(x.py_func)["return"]
        for module in found
        for x in vars(importlib.import_module(module.name)).values()
        if isinstance(x, Dispatcher) and not x.targetoptions.get("no_cpython_wrapper")
    }
    assert len(returns) > 20
    assert [name for name, kind in returns.items() if not plain(kind)] == []


@posix
def test_an_interrupt_while_llvm_calls_back_is_raised_at_once(tmp_path):
    script = """
        import os, signal, threading, time
        from numba.core.codegen import JITCodeLibrary
        from numba.core.registry import cpu_target
        from torcheq.numerics import threads
        from torcheq.kernels.jit import kernel
        import torch

        signal.signal(signal.SIGINT, signal.default_int_handler)
        hook, armed, raised = JITCodeLibrary._object_getbuffer_hook, [], threading.Event()

        def pressing(module):
            if armed:
                os.kill(os.getpid(), armed.pop())
                raised.wait(20)
            return hook(module)

        engine = cpu_target.target_context.codegen()._engine._ee
        engine.set_object_cache(JITCodeLibrary._object_compiled_hook, pressing)

        @kernel
        def double(x):
            return 2 * x

        for count, value in ((1, 3), (2, 1.5)):
            torch.set_num_threads(count)
            armed.append(signal.SIGINT)
            raised.clear()
            start = time.monotonic()
            try:
                threads.each(double, [value] * 2)
            except KeyboardInterrupt:
                raised.set()
            assert raised.is_set() and time.monotonic() < start + 20
            assert threads.each(double, [value] * 2) == [2 * value] * 2
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(script))
    python("-c", f"import runpy; runpy.run_path({str(tmp_path / 'script.py')!r})")


def test_an_interrupt_at_any_call_leaves_no_task_running_and_no_lock_held():
    script = """
        import itertools, sys, threading, time, torch
        from torcheq.numerics import threads

        torch.set_num_threads(2)
        running, meeting = [], threading.Barrier(2, timeout=30)

        def task(item):
            if threading.current_thread() is not threading.main_thread():
                running.append(item)
                time.sleep(0.005)
                running.remove(item)
            time.sleep(0.001)

        def press(frame, event, _):
            # Python handles a signal as a function starts, and after a call of a built-in one.
            if event in ("call", "c_return") and next(calls) == moment:
                raise KeyboardInterrupt

        for moment in itertools.count():
            threads.each(lambda _: meeting.wait(), range(2))
            calls = itertools.count()
            try:
                sys.setprofile(press)
                threads.each(task, range(3))
            except KeyboardInterrupt:
                assert not running
            else:
                sys.setprofile(None)
                break
        assert moment > 10 and next(calls) <= moment + 1
    """
    python("-c", textwrap.dedent(script), timeout=120)
