"""The derivatives under torch.func and torch.compile, by other methods, and where they end."""

import pytest
import torch
from torch.autograd import forward_ad
from torch.func import grad, jacfwd, jacrev, vmap
from torch.utils.checkpoint import checkpoint

import torcheq as teq
from tests.implicit.cases import EXACT, everything, leaves, number, town
from tests.portability import portable
from tests.support import DEVICES
from torcheq.delays import BPR, Custom, HardCapacity

NETWORK, DEMAND = town()
TOTALS = (DEMAND.sum(1), DEMAND.sum(0), 6.0)
SCALES = number([[1.0, 1.1, 0.9], [0.8, 1.0, 1.2]])

MODELS = {
    "assign": lambda x: teq.assign(NETWORK, DEMAND * x, gap=1e-12).flows,
    "two_stage": lambda x: (
        teq.two_stage(NETWORK, x * TOTALS[0], *TOTALS[1:], balance="arrivals").flows
    ),
    "logit": lambda x: teq.assign(NETWORK, DEMAND * x, route_gamma=x[0]).flows,
    "distribute": lambda x: teq.distribute(DEMAND * x[:, None], *TOTALS).flatten(),
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=list(MODELS))


@each_model
def test_every_way_to_a_jacobian_agrees(model):
    at, direction = SCALES
    expected = torch.autograd.functional.jacobian(model, at)
    assert expected.abs().max() > 0.1
    torch.testing.assert_close(jacrev(model)(at), expected)
    torch.testing.assert_close(jacfwd(model)(at), expected)
    with forward_ad.dual_level():
        change = forward_ad.unpack_dual(model(forward_ad.make_dual(at, direction))).tangent
    torch.testing.assert_close(change, expected @ direction)
    by_two_passes = torch.autograd.functional.jvp(model, at, direction)[1]
    torch.testing.assert_close(by_two_passes, expected @ direction)


@each_model
def test_vmap_inside_and_outside_a_gradient(model):
    def loss(x):
        return model(x).square().sum()

    expected = torch.stack([grad(loss)(x) for x in SCALES])
    torch.testing.assert_close(vmap(grad(loss))(SCALES), expected)
    torch.testing.assert_close(grad(lambda x: vmap(loss)(x).sum())(SCALES), expected)
    (scales,) = leaves(SCALES.T)
    vmap(loss, in_dims=1)(scales).sum().backward()
    torch.testing.assert_close(scales.grad.T, expected)


def test_vmap_over_a_batch_gives_a_status_for_each_sample():
    def solve(size):
        result = teq.assign(NETWORK, DEMAND * SCALES[:, :1, None] * size, strict=False)
        return result.total_time, result.converged

    times, converged = vmap(solve)(number([1.0, -1.0, 2.0]))
    assert converged.tolist() == [[True, True], [False, False], [True, True]]
    assert times[1].isnan().all()
    torch.testing.assert_close(times[2, 1], teq.assign(NETWORK, 1.6 * DEMAND).total_time)


def test_a_compiled_model_may_contain_the_layer():
    layer = teq.nn.Assignment(NETWORK, gap=1e-13)

    def model(x):
        return layer(DEMAND * x.exp(), toll=x.sum().abs()).flows.sin().sum()

    (x,) = leaves(SCALES[0] / 4)
    compiled = torch.compile(model, backend="aot_eager")
    torch.testing.assert_close(*(torch.autograd.grad(f(x), x) for f in (compiled, model)))


@pytest.mark.parametrize("delay", [BPR(), Custom(lambda x: 1 + x**3)], ids=["BPR", "Custom"])
def test_a_solve_may_be_checkpointed(delay):
    def loss(capacity):
        network = NETWORK.replace(capacity=capacity, delay=delay)
        return teq.assign(network, DEMAND, system_optimum=True, route_gamma=1.5).flows[0]

    at = leaves(NETWORK.capacity)
    values = checkpoint(loss, *at, use_reentrant=False), loss(*at)
    torch.testing.assert_close(*(torch.autograd.grad(value, at) for value in values))


def test_hard_capacities_solve_but_refuse_a_derivative():
    (capacity,) = leaves(2 * NETWORK.capacity)
    result = teq.assign(NETWORK.replace(capacity=capacity, delay=HardCapacity()), DEMAND)
    assert result.converged
    with pytest.raises(NotImplementedError, match="hard capacities"):
        (result.flows.sum() + capacity.sum()).backward()


def test_vmap_over_the_parameters_of_a_custom_delay_is_refused_clearly():
    def solve(alpha):
        return teq.assign(NETWORK.replace(delay=Custom(lambda x: 1 + alpha * x)), DEMAND).flows

    with pytest.raises(NotImplementedError, match="custom delay"):
        vmap(solve)(SCALES[0])


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (teq.assign, {"method": "frank-wolfe", "gap": 1e-5}),
        (teq.assign, {"method": "routes", "gap": 1e-4}),
        (teq.assign, {"method": "ustm", "gap": 1e-4, "route_gamma": 1.5}),
        (teq.two_stage, {"method": "evans", "gap": 1e-5}),
    ],
)
def test_any_method_gets_the_derivative_of_the_equilibrium(model, options):
    (toll,) = leaves(NETWORK.toll)
    at = (NETWORK.replace(toll=toll), *((DEMAND,) if model is teq.assign else TOTALS))
    results = (model(*at, **options), model(*at, **options | EXACT | {"method": "auto"}))
    gradients = (torch.autograd.grad(result.flows[0], toll) for result in results)
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-4)


def test_values_that_may_be_differentiated_are_the_settled_ones():
    for model, trips, error in ((teq.assign, (DEMAND,), 1e-12), (teq.two_stage, TOTALS, 1e-5)):
        settled = model(NETWORK, *leaves(trips[0]), *trips[1:])
        exact = model(NETWORK, *trips, **EXACT | {"gap": 1e-15}, strict=False)
        torch.testing.assert_close(everything(settled), everything(exact), rtol=error, atol=1e-6)


def test_the_backward_pass_ignores_later_changes_to_the_result():
    (toll,) = leaves(NETWORK.toll)
    results = [teq.two_stage(NETWORK.replace(toll=toll), *TOTALS) for _ in range(2)]
    for name in ("demand", "skims"):
        getattr(results[0], name).detach().zero_()
    torch.testing.assert_close(*(torch.autograd.grad(r.flows[0], toll) for r in results))


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("route_gamma", [0.0, 1.5])
def test_results_and_gradients_have_the_device_and_dtype_of_the_inputs(device, route_gamma):
    def gradient(*target):
        (demand,) = leaves(DEMAND.to(*target))
        at = (NETWORK.to(*target), demand.sum(1), demand.sum(0), 6.0)
        values = everything(teq.two_stage(*at, route_gamma=route_gamma))
        assert (values.device, values.dtype) == (demand.device, demand.dtype)
        return torch.autograd.grad(values.sum(), demand)[0]

    expected = gradient(torch.float64).to(device, torch.float32)
    torch.testing.assert_close(gradient(device, torch.float32), expected, rtol=1e-4, atol=1e-3)


def test_logit_gradients_of_a_batch_never_leave_the_device():
    (departures,) = leaves(TOTALS[0] * SCALES[:1] * number([0, 1, 1]))
    options = {"route_gamma": 1.5, "engine": "scatter", "balance": "departures"}
    with portable():
        teq.two_stage(NETWORK, departures, *TOTALS[1:], **options).total_time.sum().backward()
    (twin,) = leaves(departures)
    options["engine"] = "auto"
    teq.two_stage(NETWORK, twin, *TOTALS[1:], **options).total_time.sum().backward()
    torch.testing.assert_close(departures.grad, twin.grad)
