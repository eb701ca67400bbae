"""Bad input is refused with its place and its cause."""

import pytest
import torch

import torcheq as teq
from tests.support import build, nine_nodes, trips

NETWORK, DEMAND = nine_nodes()
ENDS = DEMAND.sum(1), DEMAND.sum(0)


def spoiled(tensor, place, value):
    tensor = tensor.clone()
    tensor[place] = value
    return tensor


@pytest.mark.parametrize("value", [torch.nan, -1.0, -torch.inf])
@pytest.mark.parametrize(
    "field", ["free_flow_time", "capacity", "alpha", "beta", "length", "background"]
)
def test_a_bad_link_value(field, value):
    network = NETWORK.replace(**{field: spoiled(getattr(NETWORK, field), 2, value)})
    with pytest.raises(teq.InputError, match=rf"link 3 \(2 -> 5\) has {field} {value:g}"):
        teq.assign(network, DEMAND)


@pytest.mark.parametrize("value", [torch.nan, -1.0, torch.inf])
def test_bad_trips(value):
    with pytest.raises(teq.InputError, match=f"demand from zone 2 to zone 3 is {value:g}"):
        teq.assign(NETWORK, spoiled(DEMAND, (1, 2), value))
    with pytest.raises(teq.InputError, match=f"arrivals at zone 4 is {value:g}"):
        teq.two_stage(NETWORK, ENDS[0], spoiled(ENDS[1], 3, value), 10.0)
    with pytest.raises(teq.InputError, match=f"gamma is {value:g}"):
        teq.two_stage(NETWORK, *ENDS, value)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: teq.assign(DEMAND, NETWORK), "must be a Network.*order of the arguments"),
        (lambda: teq.assign(NETWORK, ENDS[0]), r"demand has shape \[4\]"),
        (lambda: teq.assign(NETWORK, "trips.tntp"), "demand must be a tensor"),
        (lambda: teq.two_stage(NETWORK, 10.0, *ENDS), "departures has shape.*order"),
        (lambda: teq.two_stage(NETWORK, *ENDS), "gamma is missing"),
        (lambda: teq.two_stage(NETWORK, *ENDS[::-1], 10.0), "No matrix meets the totals"),
        (lambda: teq.two_stage(NETWORK, ENDS[0], 2 * ENDS[1], 1.0), "sum to 100 .* to 200"),
        (lambda: teq.distribute(ENDS[0], DEMAND, ENDS[1], 1.0), "costs has shape"),
        (lambda: teq.assign(NETWORK, DEMAND.T), "100 trips have no route: zone 3 to zone 1"),
        (lambda: teq.assign(NETWORK, DEMAND, gap=-1), "gap must be a number"),
        (lambda: teq.assign(NETWORK, DEMAND, method="dial"), "method must be one of"),
        (lambda: teq.assign(NETWORK, DEMAND, method="evans"), "does not handle assignment"),
        (lambda: teq.assign(NETWORK.replace(capacity=0), DEMAND), "link 1 .* has capacity 0"),
        (lambda: teq.assign(NETWORK.replace(toll=-7), DEMAND), "link 1 .* costs -2"),
        (lambda: NETWORK.replace(capacity=[1.0, 2.0]), "18 links"),
        (lambda: NETWORK.replace(speed=1), "no field speed"),
        (lambda: NETWORK.replace(delay=abs), "delays.Custom"),
        (lambda: teq.assign(NETWORK, [teq.UserClass("a", DEMAND)] * 2), "Two user classes"),
        (lambda: teq.assign(NETWORK, [teq.UserClass("a", DEMAND, pce=0)]), "pce of class 'a'"),
    ],
)
def test_a_bad_call(call, words):
    with pytest.raises(teq.InputError, match=words):
        call()


def test_a_start_from_another_graph():
    start = teq.assign(build([(1, 2, 1, 1)], zones=2), trips(2, {(1, 2): 1}))
    with pytest.raises(teq.InputError, match="another graph"):
        teq.assign(NETWORK, DEMAND, start=start)


def test_trips_are_dropped_only_on_request_and_with_a_warning():
    with pytest.warns(teq.InputWarning, match="7 trips have no route"):
        result = teq.assign(NETWORK, spoiled(DEMAND, (2, 0), 7.0), unreachable="drop")
    assert (result.dropped, result.demand.sum()) == (7, 100)
