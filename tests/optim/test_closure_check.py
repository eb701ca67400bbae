"""A loss that changes between steps is refused, and one that only seems to is not."""

import contextlib
import copy
import itertools

import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

import torcheq as teq
from tests.optim.problems import lasso, run
from tests.optim.test_sinkhorn import Transport
from tests.support import random_network
from torcheq.optim import ACRCD, USTM, Sinkhorn
from torcheq.optim.search import NoStepError

both = pytest.mark.parametrize("kind", [USTM, ACRCD])
CHANGED = "loss changed between steps"


def zeros(size, dtype=torch.float64):
    return torch.zeros(size, dtype=dtype, requires_grad=True)


class Regression:
    """Logistic regression on 1,000 rows, in two blocks."""

    def __init__(self, seed, dtype=torch.float64):
        self.random = torch.Generator().manual_seed(seed)
        noise = torch.randn(1000, 21, generator=self.random, dtype=dtype)
        self.features = noise[:, 1:] * torch.logspace(0, -2, 20, dtype=dtype)
        self.labels = (self.features.sum(1) + noise[:, 0] / 4 > 0).to(dtype)
        self.parameters = [zeros(8, dtype), zeros(12, dtype)]

    def blocks(self, **keys):
        return [{"params": [p], **keys} for p in self.parameters]

    def draw(self, size):
        return torch.randperm(1000, generator=self.random)[:size]

    def point(self):
        return torch.cat(self.parameters)

    def loss(self, rows=...):
        logits = self.features[rows] @ self.point()
        return binary_cross_entropy_with_logits(logits, self.labels[rows])


@pytest.mark.parametrize(
    ("kind", "keys"), [(USTM, {}), (ACRCD, {}), (ACRCD, {"lipschitz": 1.0})], ids=str
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("size", "first", "every"), [(32, 1, 1), (64, 10, 10), (64, 43, 1), (500, 21, 99)]
)
def test_minibatches_are_refused_within_eight_steps(kind, keys, dtype, size, first, every):
    case = Regression(size + first, dtype)
    optimizer, rows = kind(case.blocks(**keys)), case.draw(size)
    run(optimizer, lambda: case.loss(rows), first)
    with pytest.raises(RuntimeError, match=f"{CHANGED}.*Adam.*new optimizer"):
        for step in range(8):
            if step % every == 0:
                rows = case.draw(size)
            before, state = case.point(), copy.deepcopy(optimizer.state_dict()["state"]["run"])
            optimizer.step(lambda rows=rows: case.loss(rows))
    assert torch.equal(case.point(), before)
    assert optimizer.state_dict()["state"]["run"] == state


@both
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [500, 900])
def test_batches_of_many_of_the_rows_are_refused_too(kind, dtype, size):
    case = Regression(0, dtype)
    optimizer = kind(case.blocks())
    with pytest.raises(RuntimeError, match=CHANGED):
        for _ in range(32):
            rows = case.draw(size)
            optimizer.step(lambda rows=rows: case.loss(rows))


@both
@pytest.mark.parametrize("seed", range(4))
def test_a_closure_that_draws_its_own_minibatch_is_refused(kind, seed):
    case = Regression(seed)
    with pytest.raises(RuntimeError, match="same loss for the same parameters"):
        run(kind(case.blocks()), lambda: case.loss(case.draw(64)), 40)
    assert case.loss() < 0.75  # it began at ln 2


@both
def test_a_jump_in_the_loss_is_refused_at_once_and_again_if_ignored(kind):
    x = zeros(2)
    optimizer = run(kind([x]), lambda: (x - 1).square().sum(), 21)
    for _ in range(2):
        with pytest.raises(RuntimeError, match=CHANGED):
            optimizer.step(lambda: (x - 5).square().sum())


@both
@pytest.mark.parametrize("way", ["new", "set", "loaded", "unchecked", "frozen"])
@pytest.mark.parametrize("steps", [8, 11])
def test_the_ways_to_change_the_loss_on_purpose(kind, way, steps):
    x, target = zeros(2), torch.ones(2, dtype=torch.float64)
    parameters = [x, target] if way == "frozen" else [x]
    optimizer = copy.copy(kind(parameters, check_closure=way != "unchecked"))
    run(optimizer, lambda: (x - target).square().sum(), steps)
    target.fill_(5)
    if way == "new":
        optimizer = kind(parameters)
    elif way == "set":
        x.data.fill_(3)
    elif way == "loaded":
        optimizer.load_state_dict(optimizer.state_dict())
    run(optimizer, lambda: (x - target).square().sum(), 80)
    assert x.tolist() == pytest.approx([5, 5], rel=1e-4)


@both
def test_the_check_changes_no_step_and_costs_few_calls(kind):
    calls, points = [], []
    for check_closure in (False, True):
        problem, count = lasso(), itertools.count()
        optimizer = kind(problem.blocks, check_closure=check_closure)
        run(optimizer, lambda: problem.loss() + 0 * next(count), 200)  # noqa: B023
        calls.append(next(count))
        points.append(problem.point)
    assert torch.equal(*points)
    assert calls[0] < calls[1] < 1.1 * calls[0]


@both
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("expanded", [False, True])
def test_sums_in_no_fixed_order_are_no_change_even_at_a_loss_of_zero(kind, dtype, expanded):
    case = Regression(0, dtype)
    features = case.features[:, :4]
    wanted, x = features.sum(1), zeros(4, dtype)

    def loss():
        rows = case.draw(1000)
        found, target = features[rows] @ x, wanted[rows]
        if expanded:  # three large sums that cancel
            return found @ found - 2 * found @ target + target @ target
        return (found - target).square().sum()

    for _ in range(2):  # the second optimizer starts at the answer, and sees nothing but noise
        with contextlib.suppress(NoStepError):  # where noise is all that is left to descend
            run(kind([x]), loss, 100)
    assert x.tolist() == pytest.approx([1] * 4, abs=1e-2)


@pytest.mark.parametrize("sweeps", [1, 3, None])
@pytest.mark.parametrize("gamma", [1.0, 10.0])
def test_an_inexact_inner_minimisation_is_no_change(sweeps, gamma):
    network, demand = random_network(1)
    dual = teq.TwoStageDual(network, 4 * demand.sum(1), 4 * demand.sum(0), gamma)
    times, potentials = dual.blocks()
    outer, inner = USTM([times]), Sinkhorn([potentials])

    def closure():
        skims, first_error = dual.skims(), None
        for _ in range(sweeps or 50):
            inner.step(lambda: dual.smooth(skims.detach()))
            first_error = first_error or inner.error
            if not sweeps and inner.error <= max(first_error / 100, 1e-14):
                break
        return dual.smooth(skims)

    first_gap = dual.duality_gap()
    for _ in range(25):
        outer.step(closure)
        dual.average_(outer)
    assert dual.duality_gap() < first_gap / 5


@pytest.mark.parametrize("accelerated", [False, True])
def test_sinkhorn_follows_costs_that_change(accelerated):
    case, random = Transport(0.05, accelerated), torch.Generator().manual_seed(0)
    costs, errors = case.costs, []
    for _ in range(100):
        case.costs = costs + 0.01 * torch.randn(costs.shape, generator=random)
        case.optimizer.step(case.loss)
        errors.append(case.optimizer.error)
    assert sum(errors[-30:]) < 1.25 * sum(errors[10:40]), "the noise does not add up"
    assert case.sweeps_to(1e-12) < 300
