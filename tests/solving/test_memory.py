"""A problem that cannot fit in memory is refused before it takes any."""

import pytest
import torch

import torcheq as teq
from tests.support import build
from torcheq.demand import Gravity, Purpose

NETWORK, DEMAND = teq.datasets.city(10)
ZONES = 1_000_000  # of which even a mask of the pairs would take a terabyte


@pytest.fixture(scope="module")
def vast():
    """A network, a sparse matrix with one pair, and totals."""
    one_pair = torch.sparse_coo_tensor([[0], [1]], [1.0], (ZONES, ZONES), check_invariants=True)
    return build([(1, 2, 1, 1)], ZONES), one_pair.double(), torch.ones(ZONES).double()


@pytest.fixture
def limit(monkeypatch):
    """Sets the memory that can be had, in bytes for each pair of the small city's zones."""
    monkeypatch.setattr("torcheq.solving.memory.SLIGHT_BYTES", 0)
    return lambda size: monkeypatch.setattr(
        "torcheq.solving.memory.memory_limit", lambda: size * DEMAND.numel()
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda network, trips, ends: teq.assign(network, ends.expand(ZONES, ZONES)),
        lambda network, trips, ends: teq.assign(network, trips, method="frank-wolfe"),
        lambda network, trips, ends: teq.two_stage(network, ends, ends, 1.0),
        lambda network, trips, ends: teq.two_stage(network, [teq.UserClass("a", trips)], gamma=1.0),
        lambda network, trips, ends: teq.solve(
            network, [teq.UserClass("a", trips), teq.UserClass("b", Gravity(ends, None, 1.0))]
        ),
        lambda network, trips, ends: teq.solve_day(
            {"am": network}, [Purpose("work", Gravity(ends, ends, 1.0), {"am": 1.0})]
        ),
        lambda network, trips, ends: teq.estimate(network, trips, torch.ones(1)),
        lambda network, trips, ends: teq.AssignmentDual(network, trips),
        lambda network, trips, ends: teq.TwoStageDual(network, ends, ends, 1.0),
        lambda network, trips, ends: teq.datasets.city(2000),
    ],
)
def test_no_matrix_is_made_before_the_refusal(vast, call):
    with pytest.raises(teq.InputError, match=r"1,000,000 zones, needs at least [\d,.]+ GB"):
        call(*vast)


def test_only_pairs_with_trips_count_towards_the_routes(limit):
    limit(130)
    assert teq.assign(NETWORK, DEMAND * (DEMAND.quantile(0.9) < DEMAND)).converged
    with pytest.raises(teq.InputError, match="25 zones, needs about"):
        teq.assign(NETWORK, DEMAND)


def test_like_classes_count_their_routes_once(limit):
    def classes(factor):
        return [teq.UserClass("a", DEMAND), teq.UserClass("b", DEMAND, distance_factor=factor)]

    limit(350)
    assert teq.assign(NETWORK, classes(0.0)).converged
    with pytest.raises(teq.InputError, match="needs about"):
        teq.assign(NETWORK, classes(1.0))


@pytest.mark.parametrize(
    "call",
    [
        lambda: teq.assign(NETWORK, DEMAND.expand(3, -1, -1)),
        lambda: teq.assign(NETWORK, DEMAND.clone().requires_grad_()),
        lambda: teq.estimate(NETWORK, DEMAND, NETWORK.capacity),
    ],
)
def test_batches_derivatives_and_estimations_need_more_than_a_solve(limit, call):
    limit(300)
    assert teq.assign(NETWORK, DEMAND).converged
    with pytest.raises(teq.InputError, match="GB of memory"):
        call()


def test_a_saved_result_is_refused_by_its_size(limit, tmp_path):
    teq.assign(NETWORK, DEMAND).save(tmp_path)
    limit(50)
    with pytest.raises(teq.InputError, match=r"To load .*result.npz takes about"):
        teq.load_result(tmp_path)
