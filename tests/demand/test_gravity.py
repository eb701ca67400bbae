import numpy as np
import pytest
import torch

import torcheq as teq
from tests import judge
from torcheq.demand.gravity import DoublyConstrained
from torcheq.numerics.inputs import mapped
from torcheq.numerics.origins import Origins


def random(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def test_the_jacobian_matches_central_differences():
    costs, change, given = 10 * random(6, 6), random(6, 6, seed=1), random(6, 6, seed=2)
    given[1] = given[:, 4] = 0

    def trips(step):
        return teq.distribute(costs + step * change, given.sum(1), given.sum(0), 2.0)

    model = DoublyConstrained(
        given.sum(1), given.sum(0), torch.tensor(2.0), given >= 0, origins=Origins(6)
    )
    (found,) = model.linearise(costs, trips(0))(change)
    torch.testing.assert_close(found, (trips(1e-4) - trips(-1e-4)) / 2e-4, rtol=1e-6, atol=1e-9)


def mixed_batch(zones=9):
    """Costs and a model whose samples differ in γ, in their empty zones and in their pairs."""
    costs, pairs = 60 * random(6, zones, zones), random(6, zones, zones, seed=1) < 0.8
    pairs[3, :4, 4:] = pairs[3, 4:, :4] = False
    given = random(6, zones, zones, seed=2) * pairs
    given[:, :, 0] = given[0, 1] = given[1, :, 4] = given[2, 5] = given[2, :, 5] = given[5] = 0
    gamma = torch.tensor([20.0, 0.3, 5.0, 8.0, 1000.0, 1.0], dtype=torch.float64)
    model = DoublyConstrained(given.sum(2), given.sum(1), gamma, pairs, origins=Origins(zones))
    return costs, model.checked(pairs, range(zones))


def sample(model, k):
    return mapped(model, lambda x: x.tensor[k])


def answers(model, costs, tangents):
    (function := model.function())(2 * costs)
    trips = function(costs)
    leaving, arriving = function.multipliers
    return [
        trips,
        function.reduced_skims(),
        function.excess(model.function()(costs / 2)),
        (leaving[..., None] + arriving[..., None, :]) * model.support,
        model.violation(2 * trips),
        model.gradient(trips + 1),
        model.hvp(trips + 1, costs),
        model.objective(trips),
        model.value(costs, leaving, arriving).nan_to_num(),
        model.trips(costs, leaving, arriving).nan_to_num(),
        *model.linearise(costs, trips)(tangents[0]),
        *model.linearise(costs, trips)(*tangents),
    ]


def test_a_batch_gives_what_each_sample_gives_alone():
    costs, model = mixed_batch()
    tangents = random(6, 9, 9, seed=3), random(6, 9, seed=4), random(6, 9, seed=5)
    together = answers(model, costs, tangents)
    for k in range(6):
        alone = answers(sample(model, k), costs[k], [x[k] for x in tangents])
        torch.testing.assert_close([x[k] for x in together], alone, rtol=1e-6, atol=1e-7)
    for k in (0, 2, 3, 4):
        barred, own = costs[k].where(model.pairs[k], torch.inf), sample(model, k)
        expected = judge.gravity(barred, own.departures, own.arrivals, own.gamma.item())
        np.testing.assert_allclose(together[0][k], expected, atol=1e-8)


def test_a_sample_that_cannot_be_balanced_harms_no_other():
    costs, model = mixed_batch()
    expected, function = model.function()(costs), model.function()
    spoilt = costs.clone()
    spoilt[2, 0], spoilt[4, :, 3] = torch.nan, torch.inf
    found = function(spoilt)
    assert found[[2, 4]].isnan().all()
    torch.testing.assert_close(found[[0, 1, 3, 5]], expected[[0, 1, 3, 5]])
    torch.testing.assert_close(function(costs), expected)


@pytest.mark.parametrize("fault", ["gamma", "negative", "sums", "pairs"])
def test_one_bad_sample_fails_the_check(fault):
    model = mapped(mixed_batch()[1], lambda x: x.tensor.clone())
    model.gamma[4] *= fault != "gamma"
    model.arrivals[4, 2] *= {"negative": -1, "sums": 2}.get(fault, 1)
    model.pairs[4, 1:, 1:4] &= fault != "pairs"
    with pytest.raises(teq.InputError):
        model.checked(model.pairs, range(9))
