"""Custom delays in a batch, and with features for each sample and link."""

import copy
import pickle

import pytest
import torch
from torch.func import grad, jvp, vmap
from torch.nn.functional import softplus
from torch.testing import assert_close

import torcheq as teq
from tests import judge
from tests.delays.test_custom import davidson, roads, split
from tests.demand import cases
from tests.support import random_network, trips
from tests.turning import with_random_turns
from torcheq.delays import BPR, ByType, Custom, Delay

NETWORK, DEMAND = random_network(1, nodes=8, zones=4)
LINKS = NETWORK.num_links
TYPED = NETWORK.replace(link_type=tuple("abc"[link % 3] for link in range(LINKS)))
DAYS = torch.tensor([1.0, 2.0, 3.0])[:, None, None] * DEMAND


def bpr(ratio, x):
    return 1 + x[..., 0] * ratio ** x[..., 1]


def drawn(*batch, seed=0):
    """An alpha and a beta for each link."""
    generator = torch.Generator().manual_seed(seed)
    unit = torch.rand(*batch, LINKS, 2, generator=generator, dtype=torch.float64)
    return unit * torch.tensor([0.8, 2.0]) + torch.tensor([0.2, 2.0])


def featured(x, network=NETWORK):
    return network.replace(delay=Custom(bpr, features=x))


def built_in(x, network=NETWORK):
    return network.replace(alpha=x[..., 0], beta=x[..., 1])


def loss(result):
    return (result.flows - 5).square().sum() + result.total_time.sum() + result.objective.sum()


def assert_same(first, second, share=1e-5):
    assert_close(first, second, rtol=0, atol=share * second.abs().max().item())


def assert_like_bpr(solve, x, custom=featured, plain=built_in):
    """The same flows, and the same gradient in ``x``."""
    x = x.requires_grad_()
    results = [solve(network(x)) for network in (custom, plain)]
    assert_same(*(result.flows for result in results))
    assert_same(*(torch.autograd.grad(loss(result), x)[0] for result in results))


CLOSED = torch.arange(LINKS) != teq.assign(NETWORK, DEMAND).flows.topk(3).indices[:, None]
CLASSES = [teq.UserClass("car", DAYS), teq.UserClass("truck", DEMAND / 4, pce=2.0)]
SOLVES = {
    "only features are batched": lambda x: teq.assign(x, DEMAND),
    "two batch dimensions": lambda x: teq.assign(x, DAYS[:2, None]),
    "classes": lambda x: teq.assign(x.replace(background=1.0), CLASSES),
    "optimum": lambda x: teq.assign(x, DAYS, system_optimum=True),
    "logit": lambda x: teq.assign(x, DAYS, route_gamma=0.3),
    "scatter": lambda x: teq.assign(x, DAYS, engine="scatter"),
    "one at a time": lambda x: teq.assign(x, DEMAND, method="frank-wolfe", gap=1e-3),
    "turns": lambda x: teq.assign(with_random_turns(x, slowed=0.5), DAYS),
    "closures": lambda x: teq.assign(x.replace(open_links=CLOSED), DAYS, unreachable="drop"),
    "gravity": lambda x: teq.two_stage(x, DAYS.sum(-1), DAYS.sum(-2), gamma=5.0),
    "modes": lambda x: teq.solve(x, cases.model("modes-elastic", cases.parts(DEMAND))),
    "layer": lambda x: teq.nn.Assignment(NETWORK)(DAYS, **fields_of(x)),
}


def fields_of(network):
    return {name: getattr(network, name) for name in ("delay", "alpha", "beta")}


@pytest.mark.parametrize("name", SOLVES)
def test_features_that_imitate_bpr(name):
    assert_like_bpr(SOLVES[name], drawn(3))


def test_each_type_has_features_of_its_own():
    def custom(x):
        delays = {"a": Custom(bpr, features=x), "b": Custom(bpr, features=x[0]), "c": BPR()}
        return built_in(x[1], TYPED).replace(delay=ByType(delays))

    def plain(x):
        kind = torch.arange(LINKS)[:, None] % 3
        return built_in(x.where(kind == 0, x[0].where(kind == 1, x[1])))

    assert_like_bpr(lambda network: teq.assign(network, 2 * DEMAND), drawn(3), custom, plain)

    def dual(network):
        x = drawn(3).requires_grad_()
        module = teq.AssignmentDual(network(x), DEMAND)
        module.times.data = 1.3 * NETWORK.free_flow_time.expand_as(module.times)
        return torch.autograd.grad(module().sum(), x)[0]

    assert_same(dual(custom), dual(plain))
    results = vmap(lambda x: teq.assign(custom(x), DEMAND))(drawn(2, 2))
    assert_same(results.flows[1], teq.assign(plain(drawn(2, 2)[1]), DEMAND).flows)


class Slowdown(torch.nn.Module):
    """It rises with the load, by as much as the features say."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.weights = torch.nn.Linear(2, 3, dtype=torch.float64)
        self.calls = 0

    def forward(self, ratio, x):
        self.calls += 1
        return 1 + (softplus(self.weights(x)) * ratio[..., None] ** torch.arange(1, 4)).sum(-1)


def test_derivatives_against_finite_differences():
    module = Slowdown()

    def value(inputs):
        x, weight = inputs[:-6].view(2, LINKS, 2), inputs[-6:].view(3, 2)

        def function(*arguments):
            return torch.func.functional_call(module, {"weights.weight": weight}, arguments)

        return loss(teq.assign(NETWORK.replace(delay=Custom(function, features=x)), DAYS[:2]))

    at = torch.cat([drawn(2).flatten(), module.weights.weight.detach().flatten()])
    gradient = grad(value)(at)
    for part in (slice(-6), slice(-6, None)):  # the features, and the parameters
        step = torch.zeros_like(at)
        step[part] = 1e-5 * torch.randn_like(at)[part]
        (up, above), (down, below) = (
            torch.func.grad_and_value(value)(at + side * step) for side in (1, -1)
        )
        assert_same(gradient @ step, (above - below) / 2)
        assert_same(jvp(value, (at,), (step,))[1], (above - below) / 2)
        assert_same(jvp(grad(value), (at,), (step,))[1], (up - down) / 2)


def test_vmap_over_features():
    x = drawn(3)
    each = vmap(grad(lambda x: loss(teq.assign(featured(x), DEMAND))))(x)
    assert_same(each, grad(lambda x: loss(teq.assign(built_in(x), DEMAND)))(x))
    flows = vmap(lambda network: teq.assign(network, DEMAND).flows, in_dims=(only_features(x),))
    assert_same(flows(featured(x)), teq.assign(built_in(x), DEMAND).flows)


def only_features(x):
    return torch.utils._pytree.tree_map(lambda leaf: 0 if leaf is x else None, featured(x))


def test_a_batch_is_its_samples_and_shares_their_calls():
    module, x = Slowdown(), drawn(24)
    network = NETWORK.replace(delay=Custom(module, features=x))
    whole = teq.assign(network, DEMAND)
    calls, module.calls = module.calls, 0
    alone = teq.assign(NETWORK.replace(delay=Custom(module, features=x[5])), DEMAND)
    assert calls < 1.5 * module.calls
    assert_same(whole.flows[5], alone.flows, 1e-9)
    assert torch.equal(whole[5].network.delay.features, x[5])
    assert teq.assign(network, DEMAND, start=whole).iterations.max() == 0
    times = NETWORK.free_flow_time * module(whole.flows / NETWORK.capacity, x)
    for sample_times, flows in zip(times.detach(), whole.flows.detach(), strict=True):
        assert judge.excess(NETWORK, sample_times.numpy(), flows, DEMAND) < 1e-8


@pytest.mark.parametrize(
    ("shared", "engine"), [(True, "auto"), (False, "auto"), (False, "scatter")]
)
def test_each_sample_stays_below_its_own_poles(shared, engine):
    poles = torch.tensor([1.0] * 4 if shared else [0.5, 1.0, 1.0, 2.0], dtype=torch.float64)
    totals = 2000 * poles * torch.tensor([0.6, 0.995, 0.99, 1.1])
    delay = Custom(
        lambda x, pole: davidson(x / pole[..., 0]), features=poles.expand(2, 1, 4).permute(2, 0, 1)
    )
    network = roads(davidson) if shared else roads(davidson).replace(delay=delay)
    days = totals[:, None, None] * trips(2, {(1, 2): 1})
    result = teq.assign(network, days, gap=1e-11, strict=False, engine=engine)
    assert list(result.failures) == [(3,)] and "do not fit" in result.failures[3,]
    for pole, total, flows in zip(poles.tolist(), totals.tolist(), result.flows[:3], strict=False):
        expected = split(lambda x: davidson(x / pole), total, (pole, pole))  # noqa: B023
        assert flows[0].item() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("value", "reason"), [(torch.nan, "not finite"), (-0.05, "not increase")])
def test_an_invalid_sample_spoils_no_other(value, reason):
    def solved(x):
        weight = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)

        def function(ratio, x):  # which only a share below 1 suits
            return 1 + weight * x[..., 0] * (1 - x[..., 0]).sqrt() * ratio**2

        network = NETWORK.replace(delay=Custom(function, features=x.requires_grad_()))
        result = teq.assign(network, DEMAND, strict=False)
        return result, torch.autograd.grad(result.total_time[result.converged].sum(), (weight, x))

    x = drawn(3)
    clean, (by_weight, by_x) = solved(x[[0, 2]])
    x[1, :, 0] = value
    result, gradients = solved(x)
    assert list(result.failures) == [(1,)] and reason in result.failures[1,]
    assert result.flows[1].isnan().all() and not gradients[1][1].any()
    assert_same(result.flows[[0, 2]], clean.flows)
    assert_same(gradients[0], by_weight)
    assert_same(gradients[1][[0, 2]], by_x)


class ByPosition(Delay):
    """Its slope is right only without a batch."""

    def time(self, network, flows):
        return network.free_flow_time * (1 + flows / network.capacity)

    def slope(self, network, flows):
        return (network.free_flow_time / network.capacity)[: flows.shape[0]] + 0 * flows[:1]


def first_link_is_constant(ratio):
    factor = 1 + ratio**2
    factor[0] = 1.0
    return factor


def first_link_jams(ratio):
    factor = 1 + ratio**2
    factor[0] = factor[0] + (ratio[0] - 1).relu() ** 2
    return factor


FOR_ONE_SAMPLE = {
    "by position, in a jam": lambda x: Custom(first_link_jams),
    "by position": lambda x: Custom(first_link_is_constant),
    "a column": lambda x: Custom(lambda ratio: 1 + (ratio[:, None] ** torch.arange(1, 3)).sum(1)),
    "scaled features": lambda x: Custom(lambda ratio, x: bpr(ratio, 4 * x / x.max()), features=x),
    "a subclass": lambda x: ByPosition(),
}


@pytest.mark.parametrize("name", FOR_ONE_SAMPLE)
def test_a_function_written_for_one_sample(name):
    def solved(days, x):
        capacity = NETWORK.capacity.clone().requires_grad_()
        result = teq.assign(NETWORK.replace(capacity=capacity, delay=FOR_ONE_SAMPLE[name](x)), days)
        return result.flows, result.objective, torch.autograd.grad(loss(result), capacity)[0]

    x = drawn(2) * torch.tensor([1.0, 1.5])[:, None, None] + torch.tensor([0.0, 1.0])
    flows, objective, gradient = solved(DAYS[1:], x)
    alone = [torch.stack(parts) for parts in zip(*map(solved, DAYS[1:], x), strict=True)]
    assert_same(flows, alone[0])
    assert_same(objective, alone[1])
    assert_same(gradient, alone[2].sum(0))


def test_a_subclass_may_divide_by_a_closed_links_capacity():
    def network(capacity, **fields):
        return NETWORK.replace(capacity=capacity * CLOSED, open_links=CLOSED, **fields)

    assert_like_bpr(
        lambda network: teq.assign(network, DEMAND, unreachable="drop"),
        NETWORK.capacity.clone(),
        custom=lambda capacity: network(capacity, delay=ByPosition()),
        plain=lambda capacity: network(capacity, alpha=1, beta=1),
    )


def test_each_period_of_a_day_has_its_features():
    def vehicles(network):
        work = teq.demand.Purpose("work", 3 * DEMAND, outward={"am": 0.6}, returning={"pm": 0.4})
        periods = {"am": network(x[0]), "pm": network(x[1, 0])}
        return teq.solve_day(periods, [teq.UserClass("car", [work])]).vehicles

    x = drawn(2, 3).requires_grad_()
    found = [vehicles(network) for network in (featured, built_in)]
    assert_same(*found)
    assert_same(*(torch.autograd.grad(each.square().sum(), x)[0] for each in found))


def test_each_network_of_a_list_has_its_features():
    x = drawn(3).requires_grad_()
    found = [teq.assign([kind(x[0]), kind(x[1:])], [DEMAND] * 2) for kind in (featured, built_in)]
    assert_same(*(torch.autograd.grad(sum(map(loss, results)), x)[0] for results in found))


def test_a_dual_takes_a_batch_that_its_delay_refuses_whole():
    def table(ratio, x):
        if ratio.max() > 3:
            raise IndexError("beyond the table")
        return bpr(ratio, x)

    networks = NETWORK.replace(delay=Custom(table, features=drawn(3))), built_in(drawn(3))
    with torch.no_grad():
        assert_same(*(teq.assign(x, DAYS / 10).flows for x in networks), 1e-4)
        assert_same(*(teq.AssignmentDual(x, DAYS / 10)() for x in networks))


def test_coupling_in_one_sample_is_found():
    x = torch.tensor([0.0, 0.2, 0.0])[:, None, None].expand(3, LINKS, 1)
    delay = Custom(lambda ratio, x: 1 + ratio**2 + x[..., 0] * ratio.roll(1, -1), features=x)
    with pytest.warns(teq.InputWarning, match="couples links"):
        result = teq.assign(NETWORK.replace(delay=delay), DEMAND)
    assert_same(result.flows[2], teq.assign(NETWORK.replace(alpha=1, beta=2), DEMAND).flows, 1e-4)


def test_training_recovers_a_curve_that_depends_on_a_feature():
    def curve(weights):
        return lambda ratio, x: 1 + (weights[0] + weights[1] * x[..., 0]).exp() * ratio**3

    x, truth = drawn(3), torch.tensor([-1.0, 1.5], dtype=torch.float64)
    observed = teq.assign(NETWORK.replace(delay=Custom(curve(truth), features=x)), DAYS).flows
    weights = torch.zeros_like(truth, requires_grad=True)
    layer = teq.nn.Assignment(NETWORK.replace(delay=Custom(curve(weights), features=x)))
    optimizer = torch.optim.LBFGS([weights], max_iter=15, line_search_fn="strong_wolfe")

    def misfit():
        optimizer.zero_grad()
        error = (layer(DAYS).flows - observed).square().mean()
        error.backward()
        return error

    optimizer.step(misfit)
    assert_close(weights.detach(), truth, rtol=0, atol=1e-3)


def test_a_layer_trains_features_that_are_parameters():
    delay = Custom(Slowdown(), features=torch.nn.Parameter(drawn()))
    layer = copy.deepcopy(teq.nn.Assignment(NETWORK.replace(delay=delay))).float()
    assert len(list(layer.parameters())) == 3
    layer(DEMAND.float()).total_time.backward()
    assert all(parameter.grad.any() for parameter in layer.parameters())
    layer.delays[0] = Slowdown()
    assert layer.network.delay.features.shape == (LINKS, 2)


def test_whole_numbers_stay_whole():
    table, kinds = drawn()[:3], torch.arange(LINKS)[:, None] % 3
    network = NETWORK.replace(delay=Custom(lambda r, x: bpr(r, table[x[..., 0]]), features=kinds))
    assert network.to(torch.float32).delay.features.dtype == torch.int64
    assert_same(
        teq.assign(network, DAYS).flows, teq.assign(built_in(table[kinds[:, 0]]), DAYS).flows, 1e-4
    )


def test_features_are_copied_moved_and_stored(tmp_path):
    x = drawn(2)
    result = teq.assign(featured(x, with_random_turns(NETWORK, slowed=0.5)), DEMAND)
    x += 1
    assert result.to(torch.float32).network.delay.features.dtype == torch.float32
    result[1].save(tmp_path / "second")
    unpickled = pickle.loads(pickle.dumps(result))
    for stored in (unpickled[1], teq.load_result(tmp_path / "second")):
        assert torch.equal(stored.network.delay.features, drawn(2)[1])
    assert teq.assign(unpickled.network, DEMAND, start=unpickled).iterations.max() == 0


def test_features_follow_their_links():
    def with_links(network, links):
        names = ("tail", "head", *teq.network.LINK_FIELDS)
        fields = {name: getattr(network, name)[..., links] for name in names}
        return network.replace(link_ids=tuple(network.link_ids[k] for k in links), **fields)

    x, links = drawn(2), list(range(LINKS))[:0:-1]
    fewer = with_links(featured(x), links)
    assert torch.equal(fewer.delay.features, x[:, links])
    with pytest.raises(teq.InputError, match="is new, so the custom delay has no features"):
        fewer.replace(
            **{
                name: getattr(NETWORK, name)
                for name in ("tail", "head", "link_ids", *teq.network.LINK_FIELDS)
            }
        )


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (drawn()[:, 0], r"must be \[..., links, k\]"),
        (drawn().T, f"2 rows, but the network has {LINKS} links"),
        (drawn(2), r"do not broadcast: features \[2\]"),
        ("wide", "must be a tensor or an array of numbers"),
    ],
)
def test_features_of_the_wrong_shape(x, message):
    with pytest.raises(teq.InputError, match=message):
        teq.assign(featured(x), DAYS)
