"""Each demand model in an equilibrium, against NumPy, SciPy and finite differences."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests import judge
from tests.demand.cases import NAMES, model, parts
from tests.demand.oracle import respond
from tests.support import nine_nodes

NETWORK, TRIPS = nine_nodes()
PARTS = parts(TRIPS)
EXACT = {"gap": 1e-13, "residual": 1e-10}


def assert_follows(given, part, tolerance=1e-8):
    road, others, surplus = respond(given, part.skims.numpy())
    assert part.modes.keys() == others.keys()
    for own, expected in zip(
        [part.demand, *part.modes.values()], [road, *others.values()], strict=True
    ):
        assert abs(own.numpy() - expected).sum() <= tolerance * road.sum()
    assert part.surplus.item() == pytest.approx(surplus, rel=tolerance)


@pytest.mark.parametrize("engine", ["auto", "scatter"])
@pytest.mark.parametrize("route_gamma", [0.0, 1.0])
@pytest.mark.parametrize("name", NAMES)
def test_trips_follow_their_model_at_their_own_skims(name, route_gamma, engine):
    given = model(name, PARTS)
    result = teq.solve(NETWORK, given, route_gamma=route_gamma, engine=engine, **EXACT)
    assert_follows(given, result)
    flows, demand = result.flows.numpy(), result.demand.numpy()
    assert judge.imbalance(NETWORK, flows, demand) < 1e-10
    if not route_gamma:
        costs = judge.bpr_times(NETWORK, flows)
        assert judge.excess(NETWORK, costs, flows, demand) < 1e-11
        np.testing.assert_allclose(result.skims, judge.skims(NETWORK, costs))


@pytest.mark.parametrize("method", ["routes", "frank-wolfe", "evans", "feedback", "ustm"])
@pytest.mark.parametrize("name", NAMES)
def test_the_gap_of_an_early_point_is_true(name, method):
    given = model(name, PARTS)
    early = teq.solve(NETWORK, given, method=method, max_iterations=2, strict=False)
    flows = early.flows.numpy()
    costs = judge.bpr_times(NETWORK, flows)
    integrals = NETWORK.delay.integral(NETWORK, early.flows).sum().item()
    dual = flows @ costs - integrals + respond(given, judge.skims(NETWORK, costs))[2]
    assert early.gap > 1e-8
    assert early.gap == pytest.approx((early.objective.item() + dual) / (flows @ costs), rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"route_gamma": 1.0}, {"engine": "scatter"}])
def test_each_class_has_its_own_model_in_a_batch_that_starts_warm(options):
    def classes(gamma):
        own = parts(TRIPS / 4) | {"gamma": gamma, "mode_gamma": gamma / 2}
        names = ["modes-gravity", "rows", "modes"]
        each = [teq.UserClass(x, model(x, own), pce=1 + k / 2) for k, x in enumerate(names)]
        return [*each, teq.UserClass("fixed", TRIPS / 4)]

    gamma = torch.tensor([8.0, 14.0], dtype=torch.float64)
    batch = teq.solve(NETWORK, classes(gamma), **EXACT, **options)
    for user in classes(gamma[1]):
        assert_follows(user.demand, batch[1].classes[user.name])
    assert_close(batch.surplus, sum(part.surplus for part in batch.classes.values()))
    assert_close(batch.modes["walk"], batch.classes["modes"].modes["walk"])
    again = teq.solve(NETWORK, classes(gamma), start=batch, **options)
    assert again.iterations.max() <= 1


@pytest.mark.parametrize("route_gamma", [0.0, 1.0])
@pytest.mark.parametrize("name", NAMES)
def test_derivatives_in_every_tensor_match_differences(name, route_gamma):
    torch.manual_seed(0)
    changes = {key: x * torch.randn_like(x) for key, x in PARTS.items()}

    def outputs(steps):
        own = {
            k: x + steps[..., j, *[None] * x.dim()] * changes[k]
            for j, (k, x) in enumerate(PARTS.items())
        }
        users = [teq.UserClass("a", model(name, own), pce=1.25)]
        result = teq.solve(NETWORK, users, route_gamma=route_gamma, **EXACT)
        matrices = [x.flatten(-2) for x in (result.demand, *result.modes.values())]
        sums = torch.stack([result.surplus, result.objective], -1) / 100
        return torch.cat([result.flows, *matrices, sums], -1)

    steps = 1e-5 * torch.eye(len(PARTS), dtype=torch.float64)
    ahead, behind = outputs(torch.stack([steps, -steps]))
    expected = (ahead - behind).T / 2e-5
    assert (expected.abs().amax(0) > 1).sum() >= 3
    jacobian = torch.func.jacfwd if route_gamma else torch.func.jacrev
    assert_close(jacobian(outputs)(0 * steps[0]), expected, rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("name", ["elastic", "modes-elastic"])
def test_a_steep_elastic_model_is_solved_on_a_jammed_network(name):
    """At free flow it would make more than e³⁰⁰ times its trips."""
    skims = teq.assign(NETWORK, 5 * TRIPS).skims
    given = model(
        name, PARTS | {"trips": 5 * TRIPS, "costs": skims, "transit": skims, "gamma": 0.5}
    )
    assert (skims - teq.assign(NETWORK, 0 * TRIPS).skims).nan_to_num().max() > 150
    assert_follows(given, teq.solve(NETWORK, given, gap=1e-13, residual=1e-8), 1e-7)
