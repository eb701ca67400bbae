import copy
import io
import itertools
import math
import random
from collections import Counter

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from tests.optim.problems import lasso, logistic, run
from tests.portability import portable
from tests.support import DEVICES
from torcheq.optim import ACRCD, USTM

both = pytest.mark.parametrize("kind", [USTM, ACRCD])


@both
@pytest.mark.parametrize("make", [lasso, logistic])
@pytest.mark.parametrize("given", [False, True])
def test_it_reaches_scipys_answer(kind, make, given):
    problem = make(seed=int(given), given=given)
    most = 250 if kind is USTM else 600
    run(kind(problem.blocks), problem.loss, most, lambda: problem.error() < 1e-6)
    assert problem.error() < 1e-6


@both
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_units_of_the_loss_do_not_matter(kind, scale):
    plain, scaled = lasso(), lasso(scale=2.0 ** (2 * round(math.log2(scale) / 2)))
    for problem in (plain, scaled):
        run(kind(problem.blocks), problem.loss, 60)
    torch.testing.assert_close(scaled.point, plain.point, rtol=1e-9, atol=1e-12)


@both
def test_float32_stays_at_the_answer_once_rounding_rules(kind):
    problem = lasso(dtype=torch.float32)
    run(kind(problem.blocks), problem.loss, 300)
    assert problem.error() < 2e-3


@both
def test_a_loss_with_kinks_is_minimised(kind):
    rng = np.random.default_rng(0)
    a, b, eye = rng.normal(size=(30, 4)), rng.normal(size=30), np.eye(30)
    bounds = [(None, None)] * 4 + [(0, None)] * 60
    least = linprog([0] * 4 + [1] * 60, A_eq=np.c_[a, eye, -eye], b_eq=b, bounds=bounds).fun
    xs = [torch.zeros(2, dtype=torch.float64, requires_grad=True) for _ in range(2)]

    def loss():
        return (torch.tensor(a) @ torch.cat(xs) - torch.tensor(b)).abs().sum()

    run(kind([{"params": [x]} for x in xs]), loss, 500, lambda: loss() < 1.005 * least)
    assert loss().item() == pytest.approx(least, rel=5e-3)


@both
def test_a_start_on_a_kink_where_the_gradient_points_uphill_is_left_behind(kind):
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)

    def loss():
        return torch.where(x[0] >= 0, x[0], -5 * x[0]) + (x[1] - 1).square()

    run(kind([x]), loss, 600, lambda: loss() < 0.1)
    assert loss() < 0.1


@both
@pytest.mark.parametrize("size", [1e-7, 1e5])
def test_an_answer_of_any_size_is_found_and_kept_by_a_new_optimizer(kind, size):
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    weights = x.new_tensor([1, 3, 9])

    def found():
        return torch.allclose(x / size, 1 / weights, rtol=1e-6, atol=0)

    for steps, until in [(600, found), (20, None)]:
        run(kind([x]), lambda: weights @ (x / size - 1 / weights).square(), steps, until)
        assert found()


@both
def test_a_closure_may_call_backward_itself(kind):
    plain, usual = lasso(), lasso()
    optimizer = kind(usual.blocks)

    def closure():
        optimizer.zero_grad()
        (loss := usual.loss()).backward()
        return loss

    run(optimizer, closure, 30)
    run(kind(plain.blocks), plain.loss, 30)
    assert torch.equal(plain.point, usual.point)


@both
@pytest.mark.parametrize("given", [False, True])
def test_a_saved_run_continues_bit_for_bit(kind, given):
    whole, resumed, file = lasso(given=given), lasso(given=given), io.BytesIO()
    first = run(kind(whole.blocks, **{"seed": 7} if kind is ACRCD else {}), whole.loss, 23)
    torch.save((first.state_dict(), [b["params"][0] for b in whole.blocks]), file)
    run(first, whole.loss, 40)

    file.seek(0)
    state, values = torch.load(file, weights_only=True)
    for block, value in zip(resumed.blocks, values, strict=True):
        block["params"][0].data.copy_(value)
    second = kind(resumed.blocks)
    second.load_state_dict(state)
    run(second, resumed.loss, 40)
    assert torch.equal(whole.point, resumed.point)


def test_a_state_dict_of_another_method_or_version_is_refused():
    saved = USTM(lasso().blocks).state_dict()
    assert saved["version"] == 1
    with pytest.raises(ValueError, match="from USTM, version 1"):
        ACRCD(lasso().blocks).load_state_dict(saved)
    with pytest.raises(ValueError, match="version 2"):
        USTM(lasso().blocks).load_state_dict(saved | {"version": 2})


@both
@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("steps", [0, 16])
@pytest.mark.parametrize("fault", ["nan", "inf", "gradient", "interrupt"])
def test_a_failed_step_changes_nothing(kind, given, steps, fault):
    problem, twin = lasso(given=given), lasso(given=given)
    optimizer = run(kind(problem.blocks), problem.loss, steps)
    before = problem.point

    def broken():
        loss = problem.loss()
        if fault == "interrupt":
            raise KeyboardInterrupt
        return loss + ((loss - loss.detach()).sqrt() if fault == "gradient" else float(fault))

    with pytest.raises(KeyboardInterrupt if fault == "interrupt" else FloatingPointError):
        optimizer.step(broken)
    assert torch.equal(problem.point, before)
    run(optimizer, problem.loss, 3)
    run(kind(twin.blocks), twin.loss, steps + 3)
    assert torch.equal(problem.point, twin.point)


@both
def test_a_closure_that_never_repeats_itself_is_an_error(kind):
    x, drift = torch.ones(1, requires_grad=True), itertools.count()
    optimizer = run(kind([x]), lambda: x.square().sum(), 2)
    with pytest.raises(RuntimeError, match="same loss for the same parameters"):
        optimizer.step(lambda: x.square().sum() + 1e3 * next(drift))


@both
def test_a_start_at_the_minimum_stays_there(kind):
    x, frozen, unused = torch.ones(3, requires_grad=True), torch.ones(1), torch.ones(2)
    blocks = [{"params": [p]} for p in (x, frozen, unused.requires_grad_())]
    run(kind(blocks), lambda: (x - frozen).square().sum(), 50)
    assert x.tolist() == [1, 1, 1]
    assert not frozen.requires_grad


@both
@pytest.mark.parametrize("group", [{"lipschitz": 0}, {"lipschitz": math.nan}, {"prox": 1}])
def test_bad_settings_are_named(kind, group):
    x = torch.zeros(1, requires_grad=True)
    with pytest.raises(ValueError, match=next(iter(group))):
        kind([{"params": [x], **group}])
    with pytest.raises(ValueError, match="eps"):
        kind([x], eps=-1)
    with pytest.raises(ValueError, match="closure"):
        kind([x]).step()
    with pytest.raises(ValueError, match="single number"):
        kind([x]).step(lambda: None)


@both
def test_the_shares_give_the_mean_gradient_that_moved_the_leader(kind):
    problem = logistic()
    x, mean = problem.blocks[0]["params"][0], torch.zeros(2, dtype=torch.float64)
    optimizer = kind(problem.blocks, restart=False)
    for _ in range(20):
        optimizer.step(problem.loss)
        at = logistic()
        for mine, theirs in zip(at.blocks, problem.blocks, strict=True):
            mine["params"][0].data.copy_(optimizer.probe(theirs["params"][0]))
        mean.lerp_(torch.autograd.grad(at.loss(), at.blocks[0]["params"])[0], optimizer.share(x))
    leader = optimizer.state[x]["leader"]
    torch.testing.assert_close(leader / leader.norm(), -mean / mean.norm())


@both
@pytest.mark.parametrize("device", DEVICES)
def test_the_host_reads_once_for_each_trial(kind, device):
    problem, calls = lasso(device=device), Counter()
    optimizer = run(kind(problem.blocks), problem.loss, 1)
    with portable() as watch:
        run(optimizer, lambda: calls.update("x") or problem.loss(), 40)
    assert 40 <= watch.reads <= min(calls["x"] - 40, 60)


def test_acrcd_follows_the_formulas_and_differentiates_only_the_drawn_block():
    matrix = np.array([[9.0, 1.0, 0.5], [1.0, 4.0, 0.3], [0.5, 0.3, 1.0]])
    constants, roots, drawn = matrix.diagonal(), np.sqrt(matrix.diagonal()), []
    xs = [torch.ones(1, dtype=torch.float64, requires_grad=True) for _ in range(3)]
    for i, x in enumerate(xs):
        x.register_hook(lambda _, i=i: drawn.append(i))
    blocks = [{"params": [x], "lipschitz": c} for x, c in zip(xs, constants, strict=True)]
    optimizer, y, z = ACRCD(blocks, restart=False), np.ones(3), np.ones(3)
    for k in range(600):
        optimizer.step(lambda: torch.cat(xs) @ torch.tensor(matrix) @ torch.cat(xs) / 2)
        assert len(drawn) == k + 1
        i, y = drawn[k], y + 2 / (k + 2) * (z - y)
        gradient = matrix[i] @ y
        y[i] -= gradient / constants[i]
        z[i] -= (k + 2) / (2 * roots.sum() * roots[i]) * gradient
        if k < 30:
            np.testing.assert_allclose(torch.cat(xs).detach(), y, atol=1e-12)
    np.testing.assert_allclose(np.bincount(drawn) / 600, roots / roots.sum(), atol=0.06)


def test_acrcd_draws_by_its_seed_alone():
    def point(seed):
        problem = lasso()
        run(ACRCD(problem.blocks, seed=seed), problem.loss, 20)
        return problem.point

    states = torch.get_rng_state(), random.getstate()
    assert torch.equal(point(1), point(np.int64(1)))
    assert not torch.equal(point(1), point(2))
    assert torch.equal(states[0], torch.get_rng_state())
    assert states[1] == random.getstate()


def test_acrcd_does_not_starve_a_block_that_starts_flat():
    x, y = (torch.zeros(1, dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimizer = ACRCD([{"params": [x]}, {"params": [y]}])
    run(optimizer, lambda: (x - 1).square() + (x - y - 1e-15).square(), 300)
    assert y.item() == pytest.approx(1, abs=1e-6)


@both
def test_a_deep_copy_goes_its_own_way(kind):
    problem = lasso()
    optimizer = run(kind(problem.blocks), problem.loss, 5)
    twin, before = copy.deepcopy(optimizer), problem.point
    xs = [group["params"][0] for group in twin.param_groups]
    run(twin, lambda: torch.cat(xs).square().sum(), 5)
    assert torch.equal(problem.point, before)
    assert torch.cat(xs).norm() < before.norm()
