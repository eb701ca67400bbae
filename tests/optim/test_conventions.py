"""Losses with a domain, frozen parameters, closures of several losses, schedulers and scalers."""

import copy
import math

import pytest
import torch
from torch.optim import lr_scheduler, swa_utils

import torcheq as teq
from tests.optim.problems import lasso, run
from tests.optim.test_sinkhorn import Transport
from tests.optim.test_training_loops import Case, both, every
from torcheq.optim import ACRCD, USTM, Sinkhorn


def parameter(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def barrier(x):
    return 100 * x - x.log()


# A loss, a start and the minimum.
DOMAINS = {
    "nan": (barrier, 5.0, 0.01),
    "inf": (lambda x: barrier(x) if x > 0 else math.inf, 5.0, 0.01),
    "minus inf": (lambda x: barrier(x).where(x > 0, -math.inf), 5.0, 0.01),
    "overflow": (lambda x: (50 * x).exp() - 100 * x, -300.0, math.log(2) / 50),
    "root": (lambda x: 10 * x - 2 * x.sqrt(), 5.0, 0.01),
}


@pytest.mark.parametrize(
    ("kind", "keys"), [(USTM, {}), (ACRCD, {}), (ACRCD, {"lipschitz": 1.0})], ids=str
)
@pytest.mark.parametrize("name", DOMAINS)
def test_a_step_out_of_the_domain_is_shortened(kind, keys, name):
    loss, start, answer = DOMAINS[name]
    x = parameter(start)
    optimizer = kind([{"params": [x], **keys}])
    for _ in range(100):
        assert math.isfinite(optimizer.step(lambda: loss(x)))
        assert keys or math.isfinite(loss(x.detach()))
    assert x.item() == pytest.approx(answer, rel=1e-3)


@both
@pytest.mark.parametrize("keys", [{}, {"lipschitz": 1.0}])
def test_a_step_to_a_bound_where_only_the_gradient_is_infinite_is_taken_back(kind, keys):
    x, y = parameter(5.0), parameter(4.0)
    groups = [{"params": [p], "prox": lambda p, _: p.relu()} for p in (x, y)]
    groups[0] |= keys
    run(kind(groups), lambda: x.xlogy(x) + 3 * x + y.xlogy(y) + y, 200)
    assert [x.item(), y.item()] == pytest.approx([math.exp(-4), math.exp(-2)], rel=1e-3)


@both
@pytest.mark.parametrize("start", [-1.0, 0.0])
def test_a_start_with_no_finite_step_is_an_error(kind, start):
    x = parameter(start)
    with pytest.raises(FloatingPointError, match="no shorter step"):
        kind([x]).step(lambda: x.where(x >= 0, math.nan))
    assert x == start


def test_sinkhorn_drops_momentum_that_overshoots():
    case = Transport(0.05, accelerated=True)
    run(case.optimizer, case.loss, 3)
    last, calls = [p.detach().clone() for p in case.potentials], []

    def loss():
        calls.append(all(map(torch.equal, case.potentials, last)))
        return case.loss() + (0.0 if any(calls) else math.inf)

    assert case.optimizer.step(loss).isfinite()
    assert not calls[0]
    assert case.sweeps_to(1e-9) < 100


@every
@pytest.mark.parametrize("steps", [0, 1, 17])
def test_a_frozen_parameter_stays_and_an_unfrozen_one_moves(kind, steps):
    case = Case(kind)
    run(case.optimizer, case.usual, steps)
    for moving in [(0,), (1,), (0, 1), (1,)]:
        for k, p in enumerate(case.potentials):
            p.requires_grad_(k in moving)
        before = [p.clone() for p in case.potentials]
        case.optimizer.load_state_dict(copy.deepcopy(case.optimizer.state_dict()))
        run(case.optimizer, case.usual, 8)
        for k, (p, old) in enumerate(zip(case.potentials, before, strict=True)):
            assert p.requires_grad == (k in moving) == (not torch.equal(p, old))


@every
def test_with_everything_frozen_a_step_gives_the_loss_and_changes_nothing(kind):
    case, twin = Case(kind), Case(kind)
    run(case.optimizer, case.loss, 3)
    for p in case.potentials:
        p.requires_grad_(False)
    assert case.optimizer.step(case.loss) == case.loss()
    for p in case.potentials:
        p.requires_grad_()
    run(case.optimizer, case.loss, 3)
    run(twin.optimizer, twin.loss, 6)
    assert torch.equal(case.point(), twin.point())


@both
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("turn", [1, 10])
def test_parameters_that_take_turns_reach_the_minimum(kind, grouped, turn):
    x, y = parameter(0.0), parameter(0.0)
    optimizer = kind([x, y] if grouped else [{"params": [x]}, {"params": [y]}])
    for step in range(100):
        y.requires_grad_(not x.requires_grad_(step // turn % 2 == 0).requires_grad)
        optimizer.step(lambda: (x - 100) ** 2 + (y - 200) ** 2 + (x - y + 100) ** 2 / 10)
    assert [x.item(), y.item()] == pytest.approx([100, 200], abs=0.1)


def test_acrcd_resumes_a_state_dict_that_leaves_a_frozen_block_out():
    whole, resumed = lasso(), lasso()
    for problem in (whole, resumed):
        problem.blocks[1]["params"][0].requires_grad_(False)
    optimizer = run(ACRCD(resumed.blocks), resumed.loss, 5)
    saved = copy.deepcopy(optimizer.state_dict())
    del saved["state"]["run"]["blocks"][1]
    optimizer.load_state_dict(saved)
    run(optimizer, resumed.loss, 20)
    run(ACRCD(whole.blocks), whole.loss, 25)
    assert torch.equal(whole.point, resumed.point)


@every
def test_a_group_may_be_added_in_mid_run(kind):
    case, fresh = Case(kind), Case(kind)
    first, second = case.optimizer.param_groups
    optimizer = run(kind([first]), case.loss, 3)
    optimizer.add_param_group(second)
    fresh.potentials[0].data.copy_(case.potentials[0])
    run(optimizer, case.loss, 5)
    run(fresh.optimizer, fresh.loss, 5)
    assert torch.equal(case.point(), fresh.point())


def test_a_constant_set_in_mid_run_takes_effect():
    x = parameter(1.0)
    optimizer = run(ACRCD([x]), lambda: x**2, 2)
    optimizer.param_groups[0]["lipschitz"] = 2.0
    optimizer.step(lambda: x**2)
    assert x == 0


@every
@pytest.mark.parametrize("how", ["backward", "grad", "in place"])
def test_a_closure_may_work_out_each_blocks_gradient_in_turn(kind, how):
    case, twin = Case(kind), Case(kind)

    def closure():
        case.optimizer.zero_grad()
        paid = [-p @ x for p, x in zip(case.potentials, case.totals, strict=True)]
        parts = [*paid, case.gamma * case.logits().logsumexp((0, 1))]
        if how == "grad":
            gradients = torch.autograd.grad(sum(parts), case.potentials)
            case.potentials[0].grad, case.potentials[1].grad = gradients
        elif how == "in place":
            parts[2].backward()
            for p, x in zip(case.potentials, case.totals, strict=True):
                p.grad -= x
        else:
            for part in parts:
                part.backward()
        return sum(parts)

    run(case.optimizer, closure, 8)
    run(twin.optimizer, twin.loss, 8)
    torch.testing.assert_close(case.point(), twin.point())


SCHEDULERS = [
    lambda x: lr_scheduler.StepLR(x, 3),
    lambda x: lr_scheduler.LambdaLR(x, float),
    lambda x: lr_scheduler.CosineAnnealingWarmRestarts(x, 3),
    lambda x: lr_scheduler.OneCycleLR(x, 0.1, 10),
    lambda x: lr_scheduler.CyclicLR(x, 0.1, 1.0),
    lambda x: swa_utils.SWALR(x, 0.1),
    lr_scheduler.ReduceLROnPlateau,
]


@every
def test_schedulers_and_scalers_are_told_why_they_cannot_apply(kind):
    case = Case(kind)
    for schedule in SCHEDULERS:
        with pytest.raises(teq.InputError, match=r"own step lengths.*scheduler"):
            schedule(case.optimizer)
    scaler = torch.amp.GradScaler("cpu")
    scaler.scale(case.loss()).backward()
    for call in (scaler.unscale_, scaler.step, lambda x: scaler.step(x, case.usual)):
        with pytest.raises(teq.InputError, match=r"GradScaler.*line search"):
            call(case.optimizer)
    case.optimizer.zero_grad()
    assert torch.amp.GradScaler("cpu", enabled=False).step(case.optimizer, case.loss).isfinite()


def test_sinkhorn_may_be_made_while_its_potentials_are_frozen():
    case = Transport(0.1, accelerated=False)
    groups = case.optimizer.param_groups
    for p in case.potentials:
        p.requires_grad_(False)
    assert Sinkhorn(groups).step(case.loss) == case.loss()
