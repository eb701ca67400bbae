import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from torch.testing import assert_close

import torcheq as teq
from tests import judge
from tests.support import rough_city


def case(seed, zones=7, open_share=1.0):
    """Costs, and totals that a matrix with empty zones and barred pairs meets."""
    rng = np.random.default_rng(seed)
    allowed = rng.random((zones, zones)) < open_share
    matrix = rng.lognormal(0, 2, (zones, zones)) * allowed
    matrix[rng.integers(zones)] = matrix[:, rng.integers(zones)] = 0
    costs = np.where(allowed, rng.uniform(0, 60, (zones, zones)), np.inf)
    return [torch.tensor(x) for x in (costs, matrix.sum(1), matrix.sum(0))]


def transport(costs, departures, arrivals):
    """The limit as gamma falls to 0, by linear programming."""
    zones, barred = len(costs), costs.isinf().ravel().numpy()
    sums = np.vstack([np.kron(np.eye(zones), np.ones(zones)), np.tile(np.eye(zones), zones)])
    totals = np.concatenate([departures, arrivals])
    return linprog(costs.ravel().numpy()[~barred], A_eq=sums[:, ~barred], b_eq=totals)


@pytest.mark.parametrize("gamma", [15.0, 1000.0])
@pytest.mark.parametrize("seed", range(8))
def test_it_agrees_with_proportional_fitting(seed, gamma):
    arguments = *case(seed, open_share=0.8), gamma
    np.testing.assert_allclose(teq.distribute(*arguments), judge.gravity(*arguments), atol=1e-8)


@pytest.mark.parametrize("open_share", [1.0, 0.6, 0.25])
@pytest.mark.parametrize("seed", range(10))
def test_a_small_gamma_comes_within_its_entropy_of_the_cheapest_transport(seed, open_share):
    costs, departures, arrivals = case(seed, open_share=open_share)
    trips = teq.distribute(costs, departures, arrivals, 0.1)
    assert_close((trips.sum(1), trips.sum(0)), (departures, arrivals), rtol=1e-9, atol=0)
    assert not trips[costs.isinf()].any()
    above = trips[trips > 0] @ costs[trips > 0] - transport(costs, departures, arrivals).fun
    assert -1e-6 <= above / trips.sum() <= 0.1 * np.log(costs.numel())


@pytest.mark.parametrize("gamma", [0.1, 1.0, 1000.0])
def test_a_city_meets_its_totals_in_the_gravity_form(gamma):
    network, demand = rough_city()
    costs = teq.skim(network, network.free_flow_time)
    trips = teq.distribute(costs, demand.sum(1), demand.sum(0), gamma, intrazonal=False)
    assert_close((trips.sum(1), trips.sum(0)), (demand.sum(1), demand.sum(0)), rtol=1e-10, atol=0)
    # In the gravity form, ln(trips) + costs / gamma has no interaction of rows and columns.
    rest = torch.where(trips > 1e-100, trips.log() + costs / gamma, torch.nan)
    interaction = rest.diff(dim=0).diff(dim=1)
    assert interaction.isfinite().sum() > 1000
    assert interaction.nan_to_num().abs().max() < 1e-9


@pytest.mark.parametrize("seed", range(40))
def test_totals_are_refused_exactly_when_no_matrix_meets_them(seed):
    costs, (_, departures, arrivals) = case(seed, 5, open_share=0.75)[0], case(seed + 100, 5)
    if transport(costs, departures, arrivals).success:
        assert_close(teq.distribute(costs, departures, arrivals, 10.0).sum(0), arrivals)
    else:
        with pytest.raises(teq.InputError, match=r"No matrix meets the totals.*zone"):
            teq.distribute(costs, departures, arrivals, 10.0)


def test_totals_that_force_an_allowed_pair_to_zero():
    costs = torch.tensor([[1.0, 2.0], [torch.inf, 1.0]], dtype=torch.float64)
    ones = torch.ones(2, dtype=torch.float64)
    assert_close(teq.distribute(costs, ones, ones, 1.0), ones.diag())


def test_balance_says_which_sum_to_keep():
    costs, departures, arrivals = case(0)
    trips = teq.distribute(costs, departures, 2 * arrivals, 10.0, balance="arrivals")
    assert_close(trips.sum(1), 2 * departures)


def cases(seeds):
    return [torch.stack(x) for x in zip(*(case(k, open_share=0.7) for k in seeds), strict=True)]


def test_a_batch_has_the_values_and_gradients_of_its_samples():
    inputs = [*cases(range(5)), torch.tensor([15.0, 0.5, 4.0, 100.0, 8.0], dtype=torch.float64)]
    weights = torch.arange(49.0).view(7, 7).cos()

    def answers(*inputs):
        inputs = [x.clone().requires_grad_() for x in inputs]
        trips = teq.distribute(*inputs)
        return trips, *torch.autograd.grad((weights * trips).sum(), inputs)

    together = answers(*inputs)
    for k in range(5):
        alone = answers(*(x[k] for x in inputs))
        assert_close([x[k] for x in together], alone, rtol=1e-5, atol=1e-6)


def test_a_bad_sample_and_a_slow_one_are_named_and_harm_no_other():
    costs, departures, arrivals = cases(range(6))
    gamma = torch.tensor([1e3, 1e3, 1e3, 1e3, 1e-3, 1e3], dtype=torch.float64)
    departures[1, 0] = -1.0
    with pytest.raises(teq.InputError, match=r"Sample \[1\]: departures at zone 0 is -1"):
        teq.distribute(costs, departures, arrivals, gamma)
    with pytest.warns(teq.InputWarning) as caught:
        trips = teq.distribute(
            costs.requires_grad_(), departures, arrivals, gamma, strict=False, max_iterations=40
        )
    assert [str(x.message)[:10] for x in caught] == ["Sample [1]", "Sample [4]"]
    assert trips[1].isnan().all()
    trips[[0, 2, 3, 5]].square().sum().backward()
    assert costs.grad.isfinite().all()
    for k in (0, 2, 3, 5):
        expected = judge.gravity(costs[k].detach(), departures[k], arrivals[k], 1e3)
        np.testing.assert_allclose(trips[k].detach(), expected, atol=1e-8)
