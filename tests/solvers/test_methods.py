"""Every method on every problem that it claims, judged by independent code and by differences."""

import functools
import itertools
import re
from typing import NamedTuple

import numpy as np
import pytest
import torch

import torcheq as teq
from tests import judge
from tests.support import random_network
from torcheq.solvers.methods import METHODS

# How many of the problems a method must take at least. One that is not listed must take one.
CLAIMS = {
    "routes": 8,
    "column-generation": 4,
    "newton": 8,
    "proximal": 8,
    "frank-wolfe": 8,
    "evans": 4,
    "feedback": 4,
    "ustm-sinkhorn": 8,
    "ustm": 16,
    "acrcd": 8,
}
FAST = {"routes", "column-generation", "newton", "proximal"}
LOOSE, ROUGH, TIGHT = 3e-3, 5e-2, 1e-12  # gaps; the second where the dual methods crawl
MAY_SWING = {"feedback"}  # it need not converge, but must still tell its gap truly
REFUSAL = re.compile("does not handle|No method handles")

PCE, TOLL_FACTOR, BARRED = 2.5, 3.0, 2  # of trucks, which may not use the link of that index
STEP, EXACT = 1e-4, {"gap": 1e-13, "residual": 1e-11}  # of the finite differences


class Case(NamedTuple):
    two_stage: bool
    logit: bool
    queues: bool = False
    classes: bool = False
    system_optimum: bool = False


# Every model, kind of routes, kind of links and number of classes. To save time the system optimum
# and the scatter engine get one class. Under hard capacities the optimum does not return its tolls,
# so its gap cannot be judged.
CASES = [Case(*flags) for flags in itertools.product([False, True], repeat=5)]
CASES = [case for case in CASES if not (case.system_optimum and (case.queues or case.classes))]
RUNS = [(case, "auto") for case in CASES]
RUNS += [(case, "scatter") for case in CASES if case == Case(case.two_stage, case.logit)]


@functools.cache
def town():
    return random_network(0, nodes=7, zones=4)


def inputs_of(case):
    """The tensors that the problem is differentiated in."""
    network, demand = town()
    rng = np.random.default_rng(0)
    inputs = {
        "free_flow_time": network.free_flow_time + 2,
        "capacity": network.capacity * (0.6 if case.queues and not case.two_stage else 0.3),
        "toll": torch.tensor(rng.uniform(0, 1, network.num_links)),
        "background": torch.tensor(rng.uniform(0, 1, network.num_links)),
        "car": demand * (0.7 if case.classes else 1.0),
    }
    if case.classes:
        inputs["truck"] = 0.3 * demand * torch.tensor(rng.uniform(0.5, 1.5, demand.shape)) / PCE
    if case.two_stage:
        inputs["gamma"] = demand.new_tensor(10.0)
    if case.logit:
        inputs["route_gamma"] = demand.new_tensor(1.5)
    return inputs


def network_of(case, inputs):
    fields = {name: inputs[name] for name in ("free_flow_time", "capacity", "toll", "background")}
    delay = teq.delays.HardCapacity() if case.queues else teq.delays.BPR()
    return town()[0].replace(**fields, delay=delay, toll_factor=1.0)


def solve(case, inputs, **options):
    network, demand = network_of(case, inputs), inputs["car"]
    options |= {"route_gamma": inputs.get("route_gamma", 0.0)}
    options |= {"system_optimum": case.system_optimum}
    if case.classes:
        truck = {"pce": PCE, "toll_factor": TOLL_FACTOR, "closed_links": [network.link_ids[BARRED]]}
        truck |= {"gamma": 2 * inputs["gamma"]} if case.two_stage else {}
        demand = [teq.UserClass("car", demand), teq.UserClass("truck", inputs["truck"], **truck)]
    if not case.two_stage:
        return teq.assign(network, demand, **options)
    totals = [demand] if case.classes else [demand.sum(1), demand.sum(0)]
    return teq.two_stage(network, *totals, gamma=inputs["gamma"], **options)


def travellers(case, inputs, result):
    """Each class of the result for the judge, once its trips and flows are seen to be feasible."""
    for name, part in (result.classes or {"car": result}).items():
        pce, factor, spread = (PCE, TOLL_FACTOR, 2) if name == "truck" else (1, 1, 1)
        flows, demand = pce * part.flows.detach().numpy(), pce * part.demand.detach().numpy()
        given, fixed_cost = pce * inputs[name].numpy(), factor * inputs["toll"].numpy()
        if name == "truck":
            assert flows[BARRED] == 0
            fixed_cost[BARRED] = np.inf
        if case.two_stage:
            assert demand.min() >= 0
            assert demand.sum(0) == pytest.approx(given.sum(0), rel=1e-8)
            assert demand.sum(1) == pytest.approx(given.sum(1), rel=1e-8)
        else:
            assert demand == pytest.approx(given, rel=1e-12)
        assert judge.imbalance(town()[0], flows, demand) < 1e-9
        gamma = spread * inputs["gamma"].item() if case.two_stage else None
        yield judge.Travellers(flows, demand, fixed_cost, gamma)


def check_gap(case, result):
    inputs = inputs_of(case)
    network = network_of(case, inputs)
    classes = list(travellers(case, inputs, result))
    flows, times = result.flows.detach().numpy(), result.times.detach().numpy()
    assert flows == pytest.approx(sum(part.flows for part in classes), rel=1e-12)
    queues = None
    if case.queues:
        queues = times - network.free_flow_time.numpy()
        assert queues.min() >= 0
        assert (flows + network.background.numpy() <= network.capacity.numpy() * (1 + 1e-8)).all()
    else:
        assert times == pytest.approx(judge.bpr_times(network, flows), rel=1e-12)

    route_gamma = float(inputs.get("route_gamma", 0.0))
    verdict = judge.duality(network, classes, route_gamma, case.system_optimum, queues)
    assert result.gap == pytest.approx(verdict.gap, rel=1e-6, abs=1e-11)
    assert result.objective.item() == pytest.approx(verdict.objective, rel=1e-9)
    for part, skims in zip(result.classes.values() or [result], verdict.skims, strict=True):
        assert part.skims.detach().numpy() == pytest.approx(skims, rel=1e-9)


def score(result):
    """A random mix of the outputs that are unique."""
    rng = np.random.default_rng(1)
    outputs = [result.flows, result.demand, result.skims]
    return sum((x * torch.tensor(rng.normal(size=x.shape))).sum() for x in outputs)


@functools.cache
def solution(case):
    return solve(case, inputs_of(case), **EXACT)


@functools.cache
def differences(case):
    """For each input a random direction, and the score's central difference along it."""
    inputs, rng, found = inputs_of(case), np.random.default_rng(2), {}
    exact = EXACT | {"start": solution(case)}
    for name, value in inputs.items():
        direction = value * torch.tensor(rng.uniform(0.2, 1.8, value.shape))
        ahead, behind = (
            score(solve(case, inputs | {name: value + step * direction}, **exact)).item()
            for step in (STEP, -STEP)
        )
        found[name] = direction, (ahead - behind) / (2 * STEP)
    return found


def check_gradient(case, inputs, result):
    if case.queues:
        with pytest.raises(NotImplementedError, match="hard capacities"):
            score(result).backward()
        return
    score(result).backward()
    slopes = differences(case)
    found = {name: (inputs[name].grad * along).sum().item() for name, (along, _) in slopes.items()}
    expected = {name: slope for name, (_, slope) in slopes.items()}
    # A gradient is as exact as the flows, whose error is of the order of the gap's root. The
    # backward pass may solve again to a gap of 1e-8, which leaves the first term.
    slack = (1e-4 + 5 * result.gap**0.5) * np.linalg.norm([*expected.values()])
    assert found == pytest.approx(expected, abs=slack)


def check(case, method, gap, **options):
    inputs = {name: x.clone().requires_grad_() for name, x in inputs_of(case).items()}
    result = solve(case, inputs, method=method, gap=gap, **options)
    assert result.method == method
    assert result.converged == (result.gap <= gap)
    check_gap(case, result)
    check_gradient(case, inputs, result)


def claims_and_solves(method, case, engine):
    """Whether the method takes the problem. If it does, what it returns is checked."""
    crawls = case.system_optimum or (case.queues and not case.logit)
    patience = {"max_iterations": 4, "strict": False} if method in MAY_SWING else {}
    try:
        check(case, method, ROUGH if crawls else LOOSE, engine=engine, **patience)
    except teq.InputError as error:
        if REFUSAL.search(str(error)):
            return False
        raise
    if method in FAST:
        check(case, method, TIGHT, engine=engine)
    elif not case.queues:  # a slow method has an exact gradient only after a good start
        check(case, method, TIGHT, engine=engine, start=solution(case))
    return True


@pytest.mark.parametrize("method", dict.fromkeys([*METHODS, *CLAIMS]))
def test_a_method_solves_and_differentiates_every_problem_that_it_claims(method):
    solved = 0
    for case, engine in RUNS:
        try:
            solved += claims_and_solves(method, case, engine)
        except (Exception, pytest.fail.Exception) as error:
            error.add_note(f"with engine={engine!r} on {case}")
            raise
    assert solved >= CLAIMS.get(method, 1)


@pytest.mark.parametrize("two_stage", [False, True])
@pytest.mark.parametrize("queues", [False, True])
def test_the_town_is_congested_enough_to_move_trips_off_their_free_routes(two_stage, queues):
    case = Case(two_stage, logit=False, queues=queues)
    inputs = inputs_of(case)
    result = solve(case, inputs)
    free = solve(case, inputs | {"capacity": 1e3 * inputs["capacity"]})
    assert (result.flows - free.flows).abs().sum() > 0.2 * free.flows.sum()
    assert (result.times > 1.2 * inputs["free_flow_time"]).sum() >= 3
