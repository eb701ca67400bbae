"""What torch's habits do to optimizers that choose where the closure is evaluated."""

import copy
import functools
import pickle

import pytest
import torch

import torcheq as teq
from tests.optim.problems import lasso, run
from tests.optim.test_sinkhorn import Transport
from torcheq.optim import ACRCD, USTM, Sinkhorn

KINDS = {
    "USTM": USTM,
    "ACRCD": ACRCD,
    "Sinkhorn": Sinkhorn,
    "accelerated": functools.partial(Sinkhorn, accelerated=True),
}
every = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
both = pytest.mark.parametrize("kind", [USTM, ACRCD])


class Case(Transport):
    def __init__(self, kind, **keys):
        super().__init__(0.05, False)
        pairs = zip(self.potentials, self.totals, strict=True)
        self.optimizer = kind(
            [{"params": [p], "totals": [x], "gamma": 0.05, **keys} for p, x in pairs]
        )

    def usual(self):
        (loss := self.loss()).backward()
        return loss.item()

    def point(self):
        return torch.cat(self.potentials).detach()


@every
@pytest.mark.parametrize("steps", [0, 3])
def test_accumulated_gradients_are_not_dropped_in_silence(kind, steps):
    case = Case(kind)
    run(case.optimizer, case.usual, steps)
    case.potentials[1].sum().backward()
    with pytest.warns(teq.InputWarning, match="accumulated"):
        case.optimizer.step(case.usual)
    run(case.optimizer, case.usual, 2)
    twin = Case(kind)
    run(twin.optimizer, twin.loss, steps + 3)
    assert torch.equal(case.point(), twin.point())


@every
@pytest.mark.filterwarnings("error")
def test_leftover_and_zeroed_gradients_are_no_cause_for_warning(kind):
    case = Case(kind)
    run(case.optimizer, case.usual, 3)
    case.optimizer.zero_grad(set_to_none=False)
    case.optimizer.step(case.usual)
    with pytest.raises(FloatingPointError):
        case.optimizer.step(lambda: case.usual() * torch.nan)
    USTM(case.potentials).step(case.usual)
    case.optimizer.step(case.usual)


@every
@pytest.mark.parametrize("keys", [{}, {"lipschitz": 20.0}])
@pytest.mark.parametrize("steps", [0, 3])
@pytest.mark.parametrize(
    "cut", [torch.Tensor.item, torch.Tensor.detach, lambda x: x.detach().requires_grad_()]
)
def test_a_closure_without_a_gradient_is_refused(kind, keys, steps, cut):
    case = Case(kind, **keys)
    run(case.optimizer, case.loss, steps)
    before = case.point()
    with pytest.raises(ValueError, match="no gradient"):
        case.optimizer.step(lambda: cut(case.loss()))
    assert torch.equal(case.point(), before)


@both
def test_a_constant_loss_still_leaves_the_prox_to_work(kind):
    x = torch.ones(2, requires_grad=True)
    optimizer = kind([{"params": [x], "prox": lambda point, step: point / (1 + step)}])
    with pytest.warns(teq.InputWarning, match="no gradient"):
        run(optimizer, lambda: 0.0, 60)
    assert x.abs().max() < 1e-2


@every
@pytest.mark.parametrize("steps", [1, 5, 16])
@pytest.mark.parametrize("how", ["in place", "data", "new data", "after loading"])
def test_setting_a_parameter_restarts_from_there(kind, steps, how):
    case, fresh = Case(kind), Case(kind)
    run(case.optimizer, case.loss, steps)
    p = case.potentials[1]
    value = torch.linspace(0, 1, len(p), dtype=p.dtype)
    if how == "after loading":
        case.optimizer.load_state_dict(copy.deepcopy(case.optimizer.state_dict()))
    if how == "new data":
        p.data = value
    else:
        (p.detach() if how == "in place" else p.data).copy_(value)
    for new, old in zip(fresh.potentials, case.potentials, strict=True):
        new.data.copy_(old)
    for _ in range(4):
        assert case.optimizer.step(case.loss) == fresh.optimizer.step(fresh.loss)
    assert torch.equal(case.point(), fresh.point())


@every
def test_writing_the_same_values_or_an_older_state_dict_restarts_nothing(kind):
    case, twin = Case(kind), Case(kind)
    saved = copy.deepcopy(run(case.optimizer, case.loss, 4).state_dict())
    for own in saved["state"].values():
        own.pop("answer", None), own.pop("calm", None)
    case.optimizer.load_state_dict(saved)
    for _ in range(4):
        case.optimizer.step(case.loss)
        case.potentials[0].detach().mul_(1)
    run(twin.optimizer, twin.loss, 8)
    assert torch.equal(case.point(), twin.point())
    assert pickle.loads(pickle.dumps(case.optimizer)).state


@both
def test_a_loop_that_clamps_after_each_step_converges(kind):
    x, y = (torch.zeros(1, dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimizer = kind([{"params": [x]}, {"params": [y]}])
    for _ in range(150):
        optimizer.step(lambda: (x - 5).square() + (y - x - 20).square())
        x.data.clamp_(max=1)
    assert [x.item(), y.item()] == pytest.approx([1, 21], abs=0.05)


@both
def test_a_parameter_may_be_thawed_or_cast_between_steps(kind):
    x, y = torch.zeros(1, requires_grad=True), torch.zeros(1)
    optimizer = kind([{"params": [x]}, {"params": [y]}])
    for change in (int, y.requires_grad_, lambda: setattr(x, "data", x.data.double())):
        change()
        run(optimizer, lambda: (x - 1).square() + (y - 2).square(), 60)
    assert [x.item(), y.item()] == pytest.approx([1, 2], abs=1e-3)


@every
@pytest.mark.parametrize("keys", [{"weight_decay": 0.1}, {"maximize": True}])
def test_keys_that_ask_for_another_answer_are_refused(kind, keys):
    with pytest.raises(ValueError, match=next(iter(keys))):
        Case(kind, **keys)
    case = Case(kind, weight_decay=0, maximize=False, name="potentials")
    case.optimizer.param_groups[1].update(keys)
    with pytest.raises(ValueError, match=next(iter(keys))):
        case.optimizer.step(case.loss)


@every
@pytest.mark.parametrize("keys", [{"lr": 0.1}, {"betas": (0.9, 0.99)}, {"lipshitz": 3}])
def test_idle_keys_are_named_once(kind, keys):
    with pytest.warns(teq.InputWarning, match=f"ignores {next(iter(keys))}"):
        case = Case(kind, **keys)
    case.optimizer.step(case.loss)


@both
def test_an_option_that_a_later_group_cannot_change_is_named(kind):
    blocks = lasso().blocks
    blocks[1]["restart"] = False
    with pytest.warns(teq.InputWarning, match="ignores restart"):
        kind(blocks)


@both
def test_autocast_changes_no_step(kind):
    plain, cast = lasso(dtype=torch.float32), lasso(dtype=torch.float32)
    run(kind(plain.blocks), plain.loss, 20)
    with torch.autocast("cpu"):
        run(kind(cast.blocks), cast.loss, 20)
    assert torch.equal(plain.point, cast.point)
