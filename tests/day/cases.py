"""Days to solve, and a judge of them in NumPy and SciPy alone."""

import numpy as np
import torch

import torcheq as teq
from tests import judge
from tests.demand.oracle import respond
from torcheq.demand import Gravity, Purpose

WORK = {"outward": {"am": 0.4, "md": 0.1}, "returning": {"md": 0.05, "pm": 0.45}}
SHOP = {"outward": {"md": 0.3, "pm": 0.2}, "returning": {"am": 0.05, "md": 0.2, "pm": 0.25}}


def gravity(trips, gamma):
    return Gravity(trips.sum(-1), trips.sum(-2), gamma)


def periods(network):
    """Three periods, of which the last has tolls."""
    tolls = torch.arange(network.num_links).remainder(3).to(network.capacity)
    return {
        "am": network.replace(capacity=0.7 * network.capacity),
        "md": network,
        "pm": network.replace(capacity=0.9 * network.capacity, toll=0.3 * tolls),
    }


def turning(network, first, penalty):
    """The network, with a penalty on every fifth turn."""
    tail, head = network.tail.tolist(), network.head.tolist()
    turns = [(a, b) for a, x in enumerate(head) for b, y in enumerate(tail) if x == y]
    return network.replace(turn_links=turns[first::5], turn_penalty=penalty)


def cars(trips, work=None, **terms):
    """One class with two purposes."""
    work = gravity(trips, 8.0) if work is None else work
    purposes = [
        Purpose("work", work, **WORK, occupancy=1.1),
        Purpose("shop", gravity(0.8 * trips.mT, 4.0), **SHOP, occupancy=1.6),
    ]
    return teq.UserClass("car", purposes, **terms)


def check(day, networks, classes, gap=1e-8, error=1e-7):
    """Assert that each period is at equilibrium, and each purpose at the periods' own skims."""
    skims = {}
    for name, network in networks.items():
        period = day.periods[name]
        flows = {user.name: period.classes[user.name].flows.numpy() for user in classes}
        in_cars = sum(float(user.pce) * flows[user.name] for user in classes)
        assert np.allclose(period.flows, in_cars)
        paid = least = 0.0
        for user in classes:
            costs = judge.bpr_times(network, in_cars) + _fixed_costs(network, user, name)
            skims[name, user.name] = best = judge.skims(network, costs)
            trips = sum(_vehicles(x, day.trips[x.name].numpy(), name) for x in user.demand)
            assert np.allclose(period.classes[user.name].demand, trips, rtol=1e-12)
            assert judge.imbalance(network, flows[user.name], trips) < 1e-9
            used = flows[user.name] > 0
            paid += float(user.pce) * flows[user.name][used] @ costs[used]
            least += float(user.pce) * trips[trips > 0] @ best[trips > 0]
        assert 1 - least / paid <= gap + 1e-14
        assert abs(1 - least / paid - period.gap) < 1e-12

    surplus = 0.0
    for user in classes:
        for purpose in user.demand:
            felt = sum(x * skims[name, user.name] for name, x in purpose.outward.items())
            felt += sum(x * skims[name, user.name].T for name, x in purpose.returning.items())
            road, others, of_persons = respond(purpose.model, felt)
            part = day.purposes[purpose.name]
            assert np.allclose(part.skims, felt, rtol=1e-9)
            assert abs(part.demand.numpy() - road).sum() <= error * road.sum()
            for mode, trips in others.items():
                assert abs(part.modes[mode].numpy() - trips).sum() <= error * road.sum()
            surplus += of_persons / (purpose.occupancy or 1)
    assert np.isclose(day.surplus, surplus, rtol=1e-6)


def _vehicles(purpose, persons, period):
    out, back = (shares.get(period, 0) for shares in (purpose.outward, purpose.returning))
    return (out * persons + back * persons.T) / (purpose.occupancy or 1)


def _fixed_costs(network, user, period):
    def stated(value, otherwise):
        value = value.get(period) if isinstance(value, dict) else value
        return np.asarray(otherwise if value is None else value)

    factor = stated(user.toll_factor, network.toll_factor)
    costs = factor * stated(user.toll, network.toll) + stated(user.link_costs, 0.0)
    closed = np.isin(network.link_ids, stated(user.closed_links, []))
    return np.where(closed | ~stated(network.open_links, True), np.inf, costs)
