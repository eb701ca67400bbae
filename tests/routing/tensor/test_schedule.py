"""Logit skims and duals on the scatter engine: no host read after a first call, and one graph."""

import copy
import itertools
import math

import pytest
import torch
from torch.testing import assert_close

import torcheq as teq
from tests.portability import Watch, portable
from tests.simulated_device import DEVICE, simulated
from tests.support import build, grid, random_network
from tests.turning import with_random_turns

ROUTE_SETS = {
    "walks": {},
    "efficient": {"route_set": "efficient"},
    "short": {"max_links": 6},
    "short and efficient": {"route_set": "efficient", "max_links": 6},
}
every_route_set = pytest.mark.parametrize("options", ROUTE_SETS.values(), ids=ROUTE_SETS)


@pytest.fixture(autouse=True)
def count_uploads(monkeypatch):
    """A tensor made from Python's numbers is copied to the device, which counts as a read."""
    dispatch = Watch.__torch_dispatch__

    def counted(self, func, types, args=(), kwargs=None):
        self.reads += func.overloadpacket.__name__ == "lift_fresh"
        return dispatch(self, func, types, args, kwargs)

    monkeypatch.setattr(Watch, "__torch_dispatch__", counted)


def town(elaborate):
    """A small network. An elaborate one has turns, and two samples with other links closed."""
    network, demand = random_network(0, nodes=7, zones=3)
    if not elaborate:
        return network, demand
    open_links = torch.ones(2, network.num_links, dtype=torch.bool)
    open_links[0, -1] = open_links[1, -4:-1] = False
    return with_random_turns(network).replace(open_links=open_links), demand


def with_gradients(function, *inputs):
    inputs = [x.detach().requires_grad_() for x in inputs]
    value = function(*inputs)
    return value, *torch.autograd.grad(value.nan_to_num(posinf=0.0).square().sum(), inputs)


def compiled(function):
    torch.compiler.reset()
    return torch.compile(function, backend="aot_eager", fullgraph=True)


def skim_of(network, engine="scatter", **options):
    return lambda costs, gamma=1.0: teq.skim(network, costs, gamma, engine=engine, **options)


def dual_of(kind, network, demand, engine="scatter", classes=False, **options):
    """A dual whose parameters are off their start, the same for every engine."""
    totals = demand.sum(1), demand.sum(0), 5.0
    stated = (demand,) if kind == "assignment" else totals
    if classes:
        trips = dict(zip(["departures", "arrivals", "gamma"], totals, strict=True))
        trips = {"demand": demand} if kind == "assignment" else trips
        lorries = teq.UserClass("lorry", **trips, pce=2.0, link_costs=network.length / 5)
        stated = ([teq.UserClass("car", **trips), lorries],)
    make = teq.AssignmentDual if kind == "assignment" else teq.TwoStageDual
    dual = make(network, *stated, route_gamma=1.0, engine=engine, **options)
    with torch.no_grad():
        for parameter in dual.parameters():
            parameter += torch.arange(parameter.numel()).view_as(parameter).sin().square()
    return dual


def value_and_gradients(dual, function=None):
    value = dual() if function is None else function()
    return value, *torch.autograd.grad(value.sum(), list(dual.parameters()))


@every_route_set
@pytest.mark.parametrize("elaborate", [False, True])
def test_a_skim_reads_nothing_after_its_first_call(options, elaborate):
    network, _ = town(elaborate)
    skim = skim_of(network, **options)
    costs, gamma = network.free_flow_time, torch.tensor([[0.5], [1.5]]).double()
    for inputs in ([costs], [costs, gamma]):
        skim(*inputs)
        inputs[0] = costs.flip(0) + 1
        with portable() as watch:
            found = with_gradients(skim, *inputs)
        assert watch.reads == 0
        assert_close(found, with_gradients(skim_of(network, "auto", **options), *inputs))


@every_route_set
@pytest.mark.parametrize("kind", ["assignment", "two stages"])
@pytest.mark.parametrize("elaborate", [False, True])
def test_a_dual_reads_nothing_after_its_first_call(options, kind, elaborate):
    dual, judge = (dual_of(kind, *town(elaborate), engine, elaborate, **options)
                   for engine in ("scatter", "auto"))  # fmt: skip
    dual()
    with portable() as watch:
        found = value_and_gradients(dual)
    assert watch.reads == 0
    assert_close(found, value_and_gradients(judge))


@pytest.mark.parametrize("engine", ["auto", "scatter"])
@pytest.mark.parametrize("gamma", [0.0, 1.0])
@pytest.mark.parametrize("held", [False, True])
def test_a_closed_link_is_as_good_as_removed(engine, gamma, held):
    links = [(1, 3, 1, 1), (3, 2, 1, 1), (1, 4, 5, 1), (4, 2, 1, 1)]
    whole = build(links, zones=2)
    network = whole.replace(open_links=torch.tensor([False, True, True, True]))
    # With the first link, node 4 is further than zone 2, and the other route is not efficient.
    skim = skim_of(network, engine, route_set=whole if held else "walks")
    skims, gradient = with_gradients(lambda costs: skim(costs, gamma), whole.free_flow_time)
    assert skims[0, 1].item() == pytest.approx(6)
    assert gradient.tolist() == pytest.approx([0, 0, 12, 12])


@every_route_set
def test_a_first_call_names_a_fault_and_a_later_one_spoils_its_sample(options):
    network, _ = town(False)
    skim, good = skim_of(network, **options), network.free_flow_time.repeat(2, 1)
    ones = torch.ones(2).double()
    faults = [(good.index_put((torch.tensor(1), torch.tensor(0)), ones[0] * cost), ones)
              for cost in (-0.1, math.nan, -math.inf)]  # fmt: skip
    faults += [(good, torch.tensor([1.0, gamma]).double()) for gamma in (-1, math.nan, math.inf)]
    for fault in faults:
        with pytest.raises(teq.InputError, match=r"costs (-|nan)|route_gamma is"):
            skim(*fault)
    expected = skim(good, ones)
    for costs, gamma in [*faults, (good, torch.tensor([1.0, 0.0]).double())]:
        costs = costs.clone().requires_grad_()
        skims = skim(costs, gamma)
        (flows,) = torch.autograd.grad(skims, costs, torch.ones_like(skims))
        assert torch.equal(skims[0], expected[0]) and flows[0].isfinite().all()
        assert (skims[1].isnan() | torch.eye(3).bool()).all() and flows[1].isnan().all()


def test_diverging_walks_are_an_error_at_first_and_nan_later():
    network, demand = grid.__wrapped__()
    skim, gammas = skim_of(network), torch.tensor([2.0, 4.0]).double()
    functions = skim, compiled(skim)
    for function in functions:
        with pytest.raises(teq.InputError, match="diverges"):
            function(network.free_flow_time, gammas)
    skim(network.free_flow_time, gammas / 2)
    for function in functions:
        skims = function(network.free_flow_time, gammas)
        assert skims[0].isfinite().all() and skims[1, 0, 1:].isnan().all()

    for kind in ("assignment", "two stages"):
        dual = dual_of(kind, network, demand)
        assert dual.smooth().isfinite()
        with torch.no_grad():
            dual.times.fill_(0.1)
        value, flows, *_ = value_and_gradients(dual, dual.smooth)
        assert value.isnan() and flows.isnan().all()


@pytest.mark.parametrize("options", [{}, {"max_links": 40}])
def test_efficient_routes_that_outgrow_their_schedule_give_nan_until_a_new_first_call(options):
    # Each node has a link of its own from the origin. Without those, the route has 20 links.
    chain = [1, *range(3, 22), 2]
    links = [(a, b, 1, 1) for a, b in itertools.pairwise(chain)]
    network = build(links + [(1, node, 1, 1) for node in chain[2:]], zones=2)
    network = network.replace(open_links=torch.ones(39, dtype=torch.bool))
    skim = skim_of(network, route_set="efficient", **options)
    assert skim(network.length)[0, 1].item() == pytest.approx(1)
    network.open_links[-1] = False
    assert skim(network.length)[0, 1].item() == pytest.approx(2)
    network.open_links[20:] = False
    assert skim(network.length)[0, 1].isnan()
    anew = skim_of(network.replace(), route_set="efficient", **options)
    assert [anew(network.length)[0, 1].item() for _ in range(2)] == pytest.approx([20, 20])


@every_route_set
def test_second_derivatives_forward_mode_and_vmap_follow_the_schedule(options):
    network, _ = town(False)
    at = torch.cat([torch.ones(1), network.free_flow_time])

    def transformed(engine):
        def total(x):
            return teq.skim(network, x[1:], x[0], engine=engine, **held).square().sum()

        total(at)
        return torch.func.hessian(total)(at), torch.func.vmap(total)(torch.stack([at, 2 * at]))

    held = options | ({"route_set": network} if "route_set" in options else {})
    assert_close(transformed("scatter"), transformed("auto"))


@pytest.mark.parametrize(("routes", "elaborate"), [("efficient", True), ("short", False)])
def test_a_skim_compiles_to_one_graph(routes, elaborate):
    (network, _), options = town(elaborate), ROUTE_SETS[routes]
    inputs = [network.free_flow_time + 1, torch.tensor([[0.5], [1.5]]).double()]
    skim = compiled(skim_of(network, **options))
    expected = with_gradients(skim_of(network, "auto", **options), *inputs)
    assert_close(with_gradients(skim, *inputs), expected)
    with torch.profiler.profile() as profile:  # a dispatch mode cannot see into an operator
        found = with_gradients(skim, *inputs)
    events = [event for event in profile.events() if event.name.startswith("torcheq::")]
    for event in events:  # which grows by what each has called
        events += event.cpu_children
    names = {event.name for event in events}
    assert {"torcheq::load", "aten::index_add_"} <= names
    assert not names & {"aten::_local_scalar_dense", "aten::nonzero", "aten::lift_fresh"}
    assert_close(found, expected)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="an older compiler may not trace replace")
def test_compiled_skims_have_gradients_in_turn_penalties_with_a_held_set():
    network, _ = town(True)

    def skim(penalty, engine="scatter"):
        changed = network.replace(turn_penalty=penalty)
        return teq.skim(changed, network.length, 1.0, route_set=network, engine=engine)

    penalty = 2 * network.turn_penalty
    expected = with_gradients(lambda x: skim(x, "auto"), penalty)
    assert expected[1].any()
    assert_close(with_gradients(compiled(skim), penalty), expected)


@pytest.mark.parametrize(
    ("kind", "elaborate", "options"),
    [("assignment", False, {}), ("two stages", True, {"route_set": "efficient"})],
)
def test_a_dual_compiles_to_one_graph(kind, elaborate, options):
    dual = copy.deepcopy(dual_of(kind, *town(elaborate), classes=elaborate, **options))
    judge = dual_of(kind, *town(elaborate), "auto", elaborate, **options)
    assert_close(value_and_gradients(dual, compiled(dual)), value_and_gradients(judge))
    with pytest.raises(teq.InputError, match="count twice"):
        dual.blocks()[0]["prox"](dual.times.detach(), 1.0)

    # The prox must learn that the loss is a mean.
    for module, smooth in ((dual, compiled(dual.smooth)), (judge, judge.smooth)):
        smooth().mean().backward()
        module.times.data = module.blocks()[0]["prox"](module.times.detach() + 5, 100.0)
    assert_close((dual.times, dual.times.grad), (judge.times, judge.times.grad))


def test_a_device_is_sent_nothing_and_asked_nothing_after_a_first_call():
    network, demand = town(True)
    expected = value_and_gradients(dual_of("two stages", network, demand, route_set="efficient"))
    dual = dual_of("two stages", network, demand, route_set="efficient")
    with simulated() as simulation:
        dual.to(DEVICE)()
        simulation.largest_download = 0
        found = value_and_gradients(dual)
        assert simulation.largest_download == 0
        assert_close([x.cpu() for x in found], expected)
