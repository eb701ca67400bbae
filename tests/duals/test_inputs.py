"""Duals with batches, classes, turns and any demand model, and their gradients in the inputs."""

import copy
import pickle

import pytest
import torch
from torch.func import functional_call
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torcheq as teq
from tests.demand import cases
from tests.duals.test_objective import both, shake
from tests.support import random_network
from tests.turning import with_random_turns
from torcheq.network import FACTORS, LINK_FIELDS
from torcheq.optim import ACRCD, USTM, Sinkhorn

NETWORK, DEMAND = random_network(1, nodes=6, zones=3)
NETWORK = NETWORK.replace(
    capacity=NETWORK.capacity / 2, background=2.0, toll=0.1, distance_factor=0.05
)
TURNS = with_random_turns(NETWORK, slowed=0.5)
FIELDS = [*LINK_FIELDS, "turn_penalty", *FACTORS]


def leaves(**values):
    return {
        name: torch.as_tensor(x, dtype=torch.float64).clone().requires_grad_()
        for name, x in values.items()
    }


def gradients(value, x):
    found = torch.autograd.grad(value, [*x.values()], materialize_grads=True, retain_graph=True)
    return dict(zip(x, found, strict=True))


def inputs(network=NETWORK):
    """Every tensor that a problem here is made of."""
    fields = {name: getattr(network, name) for name in FIELDS}
    ends = {"departures": DEMAND.sum(1), "arrivals": DEMAND.sum(0)}
    return leaves(**fields, **cases.parts(DEMAND), **ends, pce=2.0, own_toll=3.0, route_gamma=0.3)


def problem(name, x, network=NETWORK):
    network = network.replace(**{k: x[k] for k in FIELDS})
    if name == "classes":
        own = {"pce": x["pce"], "toll_factor": x["own_toll"], "closed_links": network.link_ids[-1:]}
        trucks = teq.UserClass("truck", x["trips"].mT / 5, **own)
        return network, [trucks, teq.UserClass("car", cases.model("modes-gravity", x))]
    if name == "totals":
        return network, teq.demand.Gravity(x["departures"], x["arrivals"], x["gamma"])
    return network, x["trips"] if name == "fixed" else cases.model(name, x)


def at_solution(dual, result):
    """With the result's times, and the potentials that suit them."""
    dual.times.data.copy_(result.times)
    if potentials := dual.blocks()[1:]:
        sinkhorn, skims = Sinkhorn(potentials), dual.skims().detach()
        while sinkhorn.error > 1e-12:
            sinkhorn.step(lambda: dual.smooth(skims).sum())
    return dual


def trips(name, x):
    total = x["departures" if name == "totals" else "trips"].sum()
    return total * (1.2 if name == "classes" else 1)


@pytest.mark.parametrize(
    ("name", "logit", "network"),
    [(name, False, NETWORK) for name in ("fixed", "totals", "prior", "rows", "modes-elastic")]
    + [("classes", True, NETWORK), ("classes", False, TURNS), ("fixed", True, TURNS)],
)
def test_at_the_solution_every_gradient_is_minus_the_objectives_per_trip(name, logit, network):
    x = inputs(network)
    options = {"route_gamma": x["route_gamma"]} if logit else {}
    result = teq.solve(*problem(name, x, network), gap=1e-13, residual=1e-10, **options)
    dual = at_solution(teq.AssignmentDual(*problem(name, x, network), **options), result)
    values = -dual() * trips(name, x), result.objective
    assert_close(*values)
    found, wanted = (gradients(value, x) for value in values)
    if not logit:  # where routes tie, the gradient in a fixed cost is just one loading of them
        for key in ("toll", "length", "own_toll", "toll_factor", "distance_factor", "turn_penalty"):
            found[key] = wanted[key] = None
    assert_close(found, wanted, rtol=1e-5, atol=1e-6)
    assert found["capacity"].min() < 0
    assert dual.primal().flows.shape == dual.times.shape == result.flows.shape
    if logit:
        assert_close(dual.primal()[:2], (result.flows, result.demand), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "delay", "system_optimum"),
    [
        ("classes", teq.delays.BPR(), False),
        ("fixed", teq.delays.Conical(), True),
        ("elastic", teq.delays.HardCapacity(), False),
    ],
)
def test_two_derivatives_in_the_inputs_match_differences(name, delay, system_optimum):
    network = NETWORK.replace(delay=delay, beta=4.0, capacity=10 * NETWORK.capacity)
    x = inputs(network)
    direction = {k: torch.linspace(1, 2, v.numel()).view_as(v) * v.detach() for k, v in x.items()}

    def make(step):
        moved = {name: value.detach() + step * direction[name] for name, value in x.items()}
        options = {"route_gamma": moved["route_gamma"], "system_optimum": system_optimum}
        return teq.AssignmentDual(*problem(name, moved, network), **options)

    def loss(step):
        values = {k: p + step for k, p in point.items()}
        return functional_call(make(step), values, ())

    point = {name: p.detach() for name, p in shake(make(0.0)).named_parameters()}
    (step,) = leaves(step=0.0).values()
    (first,) = torch.autograd.grad(loss(step), step, create_graph=True)
    below, at, above = (loss(step.detach() + d) for d in (-1e-4, 0.0, 1e-4))
    assert_close(first, (above - below) / 2e-4, rtol=1e-5, atol=0)
    (second,) = torch.autograd.grad(first, step)
    assert_close(second, (above - 2 * at + below) / 1e-8, rtol=1e-4, atol=0)


def test_under_hard_capacities_a_link_without_a_queue_has_its_flow_for_gradient():
    x = leaves(free_flow_time=NETWORK.free_flow_time, capacity=1e3 * NETWORK.capacity)
    network = NETWORK.replace(delay=teq.delays.HardCapacity(), **x)
    dual = teq.AssignmentDual(network, DEMAND)
    (-dual() * DEMAND.sum()).backward()
    assert_close(x["free_flow_time"].grad, dual.primal().flows)
    assert not x["capacity"].grad.any()


def test_transforms_reach_through_a_dual_made_inside_them():
    def loss(capacity, gamma):
        dual = teq.TwoStageDual(NETWORK.replace(capacity=capacity), *ends, gamma, 0.3)
        return functional_call(dual, {"times": 1.5 * NETWORK.free_flow_time}, ())

    ends, x = (DEMAND.sum(1), DEMAND.sum(0)), (*leaves(c=NETWORK.capacity, gamma=9.0).values(),)
    wanted = torch.autograd.grad(loss(*x), x)
    assert_close(torch.func.grad(loss, (0, 1))(*x), wanted)
    assert_close(torch.func.jacfwd(loss, (0, 1))(*x), wanted)
    with pytest.raises(NotImplementedError, match="as a batch"):
        torch.vmap(loss)(x[0][None], x[1][None])


@both
def test_a_checkpoint_changes_no_gradient(make):
    x = leaves(capacity=NETWORK.capacity)
    dual = shake(make(NETWORK.replace(**x), DEMAND, route_gamma=0.3))
    x["times"] = dual.times
    assert_close(gradients(checkpoint(dual, use_reentrant=False), x), gradients(dual(), x))


@both
def test_a_dual_follows_the_inputs_that_are_trained(make):
    (capacity,) = leaves(capacity=NETWORK.capacity).values()
    dual = shake(make(NETWORK.replace(capacity=capacity), DEMAND))
    adam = torch.optim.Adam([{"params": dual.parameters()}, {"params": capacity, "maximize": True}])
    for _ in range(3):
        adam.zero_grad()
        dual().backward()
        adam.step()
        dual.project_().average_()
    fresh = make(NETWORK.replace(capacity=capacity.detach()), DEMAND)
    fresh.load_state_dict(dual.state_dict())
    assert (capacity > NETWORK.capacity).all()
    for same in (dual, copy.deepcopy(dual), pickle.loads(pickle.dumps(dual))):
        assert_close(same.primal(), fresh.primal())
    capacity.data[2] = -1
    with pytest.raises(teq.InputError, match="has capacity -1"):
        dual()


def test_the_gap_and_sinkhorn_stay_true_when_trips_and_gamma_change():
    x = leaves(demand=DEMAND, gamma=10.0)
    dual = teq.TwoStageDual(NETWORK, [teq.UserClass("car", x["demand"])], gamma=x["gamma"])
    sinkhorn = Sinkhorn(dual.average_().blocks())
    x["demand"].data[0] *= 30
    x["gamma"].data /= 5
    for _ in range(40):
        sinkhorn.step(dual.smooth)
    assert sinkhorn.error < 1e-6
    demand, primal = x["demand"].detach(), dual.primal()
    least = teq.two_stage(NETWORK, demand.sum(1), demand.sum(0), 2.0).objective / demand.sum()
    assert -dual() <= least <= primal.objective
    assert_close(primal.demand.sum(1), demand.sum(1))


def test_a_learnt_delay_gets_its_gradient_in_every_step():
    (rise,) = leaves(rise=0.15).values()
    network = NETWORK.replace(delay=teq.delays.Custom(lambda ratio: 1 + rise * ratio**4))
    dual = teq.AssignmentDual(network, DEMAND)
    for rise.data in DEMAND.new_tensor([0.15, 0.6]):
        result = teq.assign(network, DEMAND, gap=1e-12)
        values = -at_solution(dual, result)() * DEMAND.sum(), result.objective
        assert_close(*(torch.autograd.grad(value, rise) for value in values), rtol=1e-6, atol=0)


@pytest.mark.parametrize("how", ["freed", "changed"])
def test_an_input_whose_graph_is_out_of_date_becomes_a_constant_with_a_warning(how):
    x = leaves(demand=DEMAND, tolls=NETWORK.toll[None])
    demand = x["demand"].sqrt() if how == "freed" else x["demand"] + 1
    dual = teq.AssignmentDual(NETWORK.replace(toll=x["tolls"][0]), demand)
    dual().backward(retain_graph=True)
    x["tolls"].detach().add_(1)  # a view follows
    dual().backward()
    if how == "changed":
        x["demand"].detach().add_(1)
    with pytest.warns(teq.InputWarning, match=r"shape \[3, 3\], is a constant"):
        value = dual()
    assert not gradients(value, x)["demand"].any()
    assert copy.deepcopy(dual)() == dual()


@pytest.mark.parametrize("name", ["prior", "rows", "modes"])
def test_a_sample_without_trips_leaves_float32_gradients_finite(name):
    x = {k: value.float().requires_grad_() for k, value in cases.parts(DEMAND).items()}
    days = x | {"trips": x["trips"] * torch.arange(2)[:, None, None]}
    dual = teq.AssignmentDual(NETWORK.to(torch.float32), cases.model(name, days)).average_()
    assert dual.duality_gap()[0].abs() < 1e-6 < dual.duality_gap()[1]
    assert all(found.abs().max() < 1e3 for found in gradients(dual().sum(), x).values())


def sample_classes(scale, gamma):
    trips = scale[..., None, None] * DEMAND
    return [teq.UserClass("car", trips, gamma=gamma), teq.UserClass("bus", DEMAND.T / 9, pce=3.0)]


@pytest.mark.parametrize(
    ("kind", "network"),
    [(USTM, NETWORK), (ACRCD, TURNS), (USTM, NETWORK.replace(delay=teq.delays.Custom(torch.exp)))],
)
def test_each_sample_of_a_batch_is_its_own_dual(kind, network):
    scale, gamma = DEMAND.new_tensor([[0.5], [1.0]]), DEMAND.new_tensor([4.0, 9.0])
    dual = teq.TwoStageDual(network, sample_classes(scale, gamma), gamma=7.0)
    assert dual.origin_potentials.shape == (2, 2, 2, 3)
    assert dual.skims().shape == (2, 2, 2, 3, 3)
    optimizer, first = kind(dual.blocks()), dual.duality_gap()
    for _ in range(20 if kind is USTM else 80):
        optimizer.step(lambda: dual.smooth().mean())
        dual.average_(optimizer)
    primal = dual.primal()
    assert ((primal.duality_gap > -1e-9) & (primal.duality_gap < first / 5 + 1e-6)).all()
    alone = teq.TwoStageDual(network, sample_classes(scale[1, 0], gamma[0]), gamma=7.0)
    alone.load_state_dict(
        {
            name: x[:, 1, 0] if name.startswith("mean") else x[1, 0] if x.dim() else x
            for name, x in dual.state_dict().items()
        }
    )
    assert_close(alone.primal(), [x[1, 0] for x in primal])
    dual.load_state_dict(dual.state_dict())


def test_a_batch_with_logit_routes_reaches_each_solution_and_its_gradients():
    x = leaves(capacity=NETWORK.capacity, scale=[0.7, 1.2], gamma=[4.0, 9.0], route=[0.3, 0.4])

    def arguments():
        return NETWORK.replace(capacity=x["capacity"]), sample_classes(x["scale"], x["gamma"])

    result = teq.two_stage(*arguments(), gamma=7.0, route_gamma=x["route"], residual=1e-10)
    dual = at_solution(teq.TwoStageDual(*arguments(), gamma=7.0, route_gamma=x["route"]), result)
    assert_close(dual.primal().flows, result.flows, rtol=1e-6, atol=1e-6)
    values = dual().sum(), -(result.objective / result.demand.sum((1, 2))).sum()
    assert_close(*(gradients(value, x) for value in values), rtol=1e-5, atol=1e-8)
